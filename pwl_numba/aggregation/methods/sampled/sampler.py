"""Draw Sobol points of any copula, more densely where a measure has its weight.

The copula's inputs are normals, drawn from a mixture of shifted normals. Any mixture gives unbiased
results, so its fit only reduces the variance.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from pwl_numba.aggregation.methods.lines.design import (
    Normals,
    em_step,
    first_centres,
    mixture_density,
    products,
)
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.copulas import Independence
from pwl_numba.core.jit import Floats
from pwl_numba.core.sobol import sobol_engine
from pwl_numba.simulation import tables

LEAST_SIZE = 1 << 12  #: points in one draw
_SLOTS, _SAFE_SLOTS = 64, 8  # equal parts of a draw: in all, and the fewest that are not shifted
_FITS = 3  # steps of the EM algorithm
_ACCURACY = 1e-6  # of the risks' tables
_BITS = 30
_TIE = 1e-12  # relative; totals so near are equal on paper
#: The numbers of draws: the fit uses the first few, then come a pilot and the replicates.
PILOT_DRAW = 1 + _FITS
FIRST_REPLICATE = PILOT_DRAW + 1
#: To cover all levels: how many of the fitted parts are moved further out, and by what factor.
_EVERY_FURTHER, _FURTHER = 3, 1.6
_LOWER_SLOTS, _LOWER_SCORE = 8, -2.3

#: Gives the weight that a measure puts on the upper tail of each probability.
Spectrum = Callable[[Floats], Floats]
#: Gives a risk's values from its normal or t variables, the copula's df, and the draw's number.
Lookup = Callable[[Floats, float, int], Floats]


def tvar_spectrum(tail: float) -> Spectrum:
    """Return the spectrum of the mean over an upper tail."""
    return lambda q: np.minimum(q / tail, 1)


class Points(NamedTuple):
    """A draw, with a row for each point."""

    inputs: Floats  #: independent normals; the first sets a t copula's scale
    probabilities: Floats  #: what each point stands for
    scales: Floats  #: the t copula's, as a column
    scores: Floats  #: each risk's normal or t variable
    values: Floats

    @property
    def totals(self) -> Floats:
        """The sum of the risks. NumPy's own is slow over short rows."""
        return products(self.values, np.ones((1, self.values.shape[1])))[:, 0]

    def weights(self, spectrum: Spectrum) -> Floats:
        """Return the weight that a spectrum gives each point. Tied totals share theirs pro rata."""
        totals = self.totals
        order = np.argsort(-totals)
        sizes = np.abs(totals[order]) + np.median(np.abs(self.values[::16]).sum(axis=1))
        ties = np.empty(order.size, np.int64)
        ties[order] = np.cumsum(np.append(False, -np.diff(totals[order]) > _TIE * sizes[1:]))
        masses = np.bincount(ties, self.probabilities)
        tails = np.append(0.0, np.cumsum(masses))
        return self.probabilities * (np.diff(spectrum(tails / tails[-1])) / masses)[ties]


class TailSampler:
    """Draws a book's risks for one spectrum. Draws with different numbers are independent.

    Risks are read from their tables, unless `lookups` has a function for their position.
    """

    def __init__(
        self,
        book: Book,
        spectrum: Spectrum,
        seed: list[int],
        lookups: Mapping[int, Lookup] | None = None,
    ) -> None:
        self._book, self._seed, self._lookups = book, seed, lookups or {}
        self._listed = [k for k in range(book.dim) if k not in self._lookups]
        form = None if isinstance(book.copula, Independence) else book.copula._normal_form(book.dim)
        self.root = form.root() if form else None
        self.df = form.df if form else math.inf
        self.tables = tables.tabulate([book.risks[k] for k in self._listed], self.df, _ACCURACY)[0]
        self._scales = tables.tabulate([], self.df, _ACCURACY)[0]
        self._width = 1 + (
            book.copula._inputs(book.dim) if self.root is None else self.root.shape[1]
        )
        self._engine, self._digits = (
            sobol_engine(self._width, seed),
            np.empty((0, self._width), np.int32),
        )
        self._place(np.zeros((_SLOTS - _SAFE_SLOTS, self._width)))
        self._fit(spectrum)

    def prepare(self, size: int) -> None:
        """Make the Sobol points for draws up to a size. Threads may then draw at once."""
        if (more := size - len(self._digits)) > 0:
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

    def draw(self, size: int, number: int, rows: slice = slice(None)) -> Points:
        """Return some rows of a draw. Its size is a power of two that was prepared."""
        shifts = np.random.default_rng([*self._seed, size, number]).integers(
            1 << _BITS, size=self._width, dtype=np.int32
        )
        inputs = special.ndtri(((self._digits[:size][rows] ^ shifts) + 0.5) / 2.0**_BITS)
        inputs += self._slots.take(np.arange(*rows.indices(size)) // (size // _SLOTS), axis=0)
        centres, counts = self._mixture
        probabilities = 1 / mixture_density(inputs, centres, counts.astype(float) * size / _SLOTS)
        scales = np.ones((len(inputs), 1))
        if self.df < math.inf:
            scales = tables.look_up(self._scales, inputs[:, :1].clip(-tables.REACH, tables.REACH))
        if self.root is None:
            scores = np.ascontiguousarray(self._own_scores(inputs[:, 1:]))
        else:
            scores = products(inputs[:, 1:], self.root) * scales
        return Points(inputs, probabilities, scales, scores, self.values(scores, number))

    def values(self, scores: Floats, number: int) -> Floats:
        """Return the risks' values at their scores, for the draw of a number."""
        if not self._lookups:
            return tables.look_up(self.tables, scores)
        values = np.empty(scores.shape)
        values[:, self._listed] = tables.look_up(self.tables, scores.take(self._listed, axis=1))
        for k, lookup in self._lookups.items():
            values[:, k] = lookup(scores[:, k], self.df, number)
        return values

    def cover_all_levels(self) -> None:
        """Move some of the points further into the upper tail, and some into the lower."""
        shifted = self._slots[_SAFE_SLOTS:]
        kept = shifted[np.linspace(0, len(shifted) - 1, len(shifted) - _LOWER_SLOTS).astype(int)]
        kept[::_EVERY_FURTHER] *= _FURTHER
        lower = first_centres(self._book, self._normals, _LOWER_SCORE)[: _LOWER_SLOTS // 2]
        shifted = np.vstack((kept, np.resize(lower, (_LOWER_SLOTS, self._width))))
        self._place(shifted[np.lexsort(shifted.T)])  # a long run of Sobol points is more even

    def _place(self, shifted: Floats) -> None:
        """Set the centres of the shifted slots."""
        self._slots = np.vstack((np.zeros((_SAFE_SLOTS, self._width)), shifted))
        self._mixture = np.unique(self._slots, axis=0, return_counts=True)

    def _set_slots(self, centres: Floats, shares: Floats) -> None:
        ends = np.cumsum(shares) / shares.sum() * (_SLOTS - _SAFE_SLOTS)
        owners = np.searchsorted(ends, np.arange(_SLOTS - _SAFE_SLOTS) + 0.5)
        self._place(centres[owners])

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
        self._normals = Normals(self._directions(), self.df)
        centres = first_centres(self._book, self._normals, score)
        centres = np.vstack((0 * centres[0], centres[: _SLOTS // 2]))
        shares = np.append([0.1, 0.3], np.full(len(centres) - 2, 0.6 / (len(centres) - 2)))
        for step in range(_FITS):
            self._set_slots(centres, shares)
            points = self.draw(size, 1 + step)
            weights = np.maximum(points.weights(spectrum), 0)
            logs = products(points.inputs, centres) - np.square(centres).sum(axis=1) / 2
            terms = shares * np.exp(logs - logs.max(axis=1, keepdims=True))
            owned = (terms * (weights / terms.sum(axis=1))[:, None]).T
            masses, steps = em_step(owned, points.inputs.T, centres)
            centres[1:] += steps[1:]
            centres[:, 0] *= self.df < math.inf
            shares = 0.8 * masses / masses.sum() + 0.2 / masses.size
        self._set_slots(centres, shares)
