"""Draw Sobol points of any copula, more densely where a measure has its weight.

The copula's inputs are normals, drawn from a mixture of shifted normals. Any mixture gives unbiased
results, so its fit only reduces the variance.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from pwl_numba.aggregation.methods.lines.design import (
    Normals,
    first_centres,
    mixture_density,
    products,
)
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.aggregation.sharing.split import Spectrum
from pwl_numba.core.jit import Floats
from pwl_numba.core.sobol import sobol_engine
from pwl_numba.simulation import tables

LEAST_SIZE = 1 << 12  #: points in one draw
_SLOTS, _SAFE_SLOTS = 64, 8  # equal parts of a draw: in all, and the fewest that are not shifted
_FITS = 3  # steps of the EM algorithm
_TABLE_ACCURACY = 1e-6
_BITS = 30


class Points(NamedTuple):
    """A draw, with a row for each point."""

    inputs: Floats  #: independent normals; the first sets a t copula's scale
    probabilities: Floats  #: what each point stands for
    scales: Floats  #: the t copula's, as a column
    scores: Floats  #: each risk's normal or t variable
    values: Floats

    def weights(self, spectra: list[Spectrum]) -> Floats:
        """Return a row of weights for each spectrum, by the ranks of the points' totals."""
        order = np.argsort(-self.values.sum(axis=1), kind="stable")
        tails = np.append(0.0, np.cumsum(self.probabilities[order]))
        weights = np.empty((len(spectra), order.size))
        weights[:, order] = [np.diff(spectrum(tails / tails[-1])) for spectrum in spectra]
        return weights


class TailSampler:
    """Draws a book's risks for one spectrum. Draws with different numbers are independent."""

    def __init__(self, book: Book, spectrum: Spectrum, seed: list[int]) -> None:
        self._book, self._seed = book, seed
        form = None if book.is_independent else book.copula._normal_form(book.dim)
        self.root = form.root() if form else None
        self.df = form.df if form else math.inf
        self.tables = tables.tabulate(book.risks, self.df, _TABLE_ACCURACY)[0]
        self._scales = tables.tabulate([], self.df, _TABLE_ACCURACY)[0]
        self._width = 1 + (
            book.copula._inputs(book.dim) if self.root is None else self.root.shape[1]
        )
        self._engine, self._digits = (
            sobol_engine(self._width, seed),
            np.empty((0, self._width), np.int32),
        )
        self._slots = np.zeros((_SLOTS, self._width))
        self._fit(spectrum)

    def prepare(self, size: int) -> None:
        """Make the Sobol points for draws up to a size. Threads may then draw at once."""
        if (more := size // _SLOTS * _SLOTS - len(self._digits)) > 0:
            digits = (self._engine.random(more) * 2.0**_BITS).astype(np.int32)
            self._digits = np.vstack((self._digits, digits))

    def _own_scores(self, normals: Floats) -> Floats:
        """Return the normal scores of a copula that has no normal form."""
        if self._book.is_independent:
            return normals
        rows = np.ascontiguousarray(normals.T).clip(-8, 8)
        with np.errstate(all="ignore"):
            draw = self._book.copula._draw(
                special.ndtr(rows), special.ndtr(-rows), self._book.dim, True
            )
        return -special.ndtri(np.clip(draw.tails.T, 1e-300, 1 - 2.0**-53))

    def draw(self, size: int, number: int) -> Points:
        """Return so many points, a power of two that was prepared."""
        shifts = np.random.default_rng([*self._seed, size, number]).integers(
            1 << _BITS, size=self._width, dtype=np.int32
        )
        inputs = special.ndtri(((self._digits[:size] ^ shifts) + 0.5) / 2.0**_BITS)
        inputs += np.repeat(self._slots, size // _SLOTS, axis=0)
        centres, counts = np.unique(self._slots, axis=0, return_counts=True)
        probabilities = 1 / mixture_density(inputs, centres, counts.astype(float) * size / _SLOTS)
        scales = np.ones((size, 1))
        if self.df < math.inf:
            scales = tables.look_up(self._scales, inputs[:, :1].clip(-tables.REACH, tables.REACH))
        if self.root is None:
            scores = np.ascontiguousarray(self._own_scores(inputs[:, 1:]))
        else:
            scores = products(inputs[:, 1:], self.root) * scales
        return Points(inputs, probabilities, scales, scores, tables.look_up(self.tables, scores))

    def _set_slots(self, centres: Floats, shares: Floats) -> None:
        ends = np.cumsum(shares) / shares.sum() * (_SLOTS - _SAFE_SLOTS)
        owners = np.searchsorted(ends, np.arange(_SLOTS - _SAFE_SLOTS) + 0.5)
        self._slots[_SAFE_SLOTS:] = centres[owners]

    def _directions(self) -> Floats:
        """Return the direction of the inputs in which each risk rises."""
        if self.root is not None:
            return self.root
        plain = self.draw(LEAST_SIZE, 0)
        slopes = products(plain.scores.clip(-5, 5).T, plain.inputs[:, 1:].T)
        return slopes / np.linalg.norm(slopes, axis=1, keepdims=True)

    def _fit(self, spectrum: Spectrum) -> None:
        size = LEAST_SIZE << min(self._book.dim // 8, 2)
        self.prepare(size)
        scores = np.arange(7, -7, -0.1)
        quartiles = np.interp(
            [0.25, 0.75], np.maximum.accumulate(spectrum(special.ndtr(-scores))), scores
        )
        score = max(quartiles.tolist(), key=abs)
        centres = first_centres(self._book, Normals(self._directions(), self.df), score)
        centres = np.vstack((0 * centres[0], centres[: _SLOTS // 2]))
        shares = np.append([0.1, 0.3], np.full(len(centres) - 2, 0.6 / (len(centres) - 2)))
        for step in range(_FITS):
            self._set_slots(centres, shares)
            points = self.draw(size, 1 + step)
            weights = np.maximum(points.weights([spectrum])[0], 0)
            logs = products(points.inputs, centres) - np.square(centres).sum(axis=1) / 2
            terms = shares * np.exp(logs - logs.max(axis=1, keepdims=True))
            owned = (terms * (weights / terms.sum(axis=1))[:, None]).T
            masses = owned.sum(axis=1) + 1e-300
            effective = masses**2 / (np.square(owned).sum(axis=1) + 1e-300)
            steps = products(owned, points.inputs.T) / masses[:, None] - centres
            # A step from few points in many dimensions is mostly noise.
            centres[1:] += (steps * (effective / (effective + self._width))[:, None])[1:]
            centres[:, 0] *= self.df < math.inf
            shares = 0.8 * masses / masses.sum() + 0.2 / masses.size
        self._set_slots(centres, shares)


#: The numbers of draws from this one up are free. The fit uses the others.
FIRST_NUMBER = 1 + _FITS
