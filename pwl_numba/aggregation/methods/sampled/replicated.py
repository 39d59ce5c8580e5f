"""A sum's whole distribution, from independent replicates of weighted Sobol points.

A replicate of a sum reads each inner sum from that sum's replicate of the same number. So the
spread of the replicates holds the sampling error of the whole tree, and errors that cancel on the
way up are not counted.
"""

from collections.abc import Mapping

import numpy as np
from scipy import ndimage, special

from pwl_numba.aggregation.methods.base import COVERAGE, REPLICATES
from pwl_numba.aggregation.methods.lines.thresholds import atom_width, repeated
from pwl_numba.aggregation.methods.sampled.sampler import (
    FIRST_REPLICATE,
    LEAST_SIZE,
    PILOT_DRAW,
    Lookup,
    TailSampler,
    tvar_spectrum,
)
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.copulas.special import t_ppf
from pwl_numba.core.cached import Memo
from pwl_numba.core.jit import Floats
from pwl_numba.core.threads import parallel_map
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.simulation.tables import REACH

#: The cdf is found at about these normal scores, and at so many more values that fill any gap.
_SCORES, _FILLING = np.arange(-4.6, 5.8, 0.008), 400
_FAR_SCORES = np.arange(-REACH, REACH, 0.05)
_AIM = 0.01  # the tail that the points are aimed at
EFFECT_TAILS = special.ndtr(np.arange(-4, 0.01, 0.05))
_EFFECT_SIZE = _CHUNK = 1 << 14
_WINDOW = 0.04  # the share of a tail, on each side of VaR, over which quantiles are averaged


def _variables(cdf: Floats, sf: Floats, df: float) -> Floats:
    """Return the normal or t variables of levels."""
    return np.where(cdf < sf, 1, -1) * t_ppf(np.maximum(np.minimum(cdf, sf), 1e-19), df)


def _sampler(book: Book, inner: Mapping[int, Lookup], size: int, seed: int) -> TailSampler:
    sampler = TailSampler(book, tvar_spectrum(_AIM), [seed], inner)
    sampler.cover_all_levels()
    sampler.prepare(size)
    return sampler


def effect_of_parts(book: Book, inner: Mapping[int, Lookup], seed: int) -> dict[bool, Floats]:
    """Return how far the sampled parts may move a book's VaR and TVaR, on each side.

    Each has a row, with an entry for each of the `EFFECT_TAILS`. All replicates of the parts are
    added to the same points, so only the parts' noise shows.
    """
    sampler = _sampler(book, inner, _EFFECT_SIZE, seed)
    points = sampler.draw(_EFFECT_SIZE, PILOT_DRAW)
    weights, q = points.probabilities / points.probabilities.sum(), EFFECT_TAILS
    figures: dict[bool, list[Floats]] = {False: [], True: []}
    for replicate in range(REPLICATES):
        totals = sampler.values(points.scores, FIRST_REPLICATE + replicate).sum(axis=1)
        order = np.argsort(totals)
        for upper, found in figures.items():
            inwards = order[::-1] if upper else order
            tails = np.append(0, np.cumsum(weights[inwards]))
            sums = np.append(0, np.cumsum((weights * (totals - book.middle))[inwards]))
            narrow, own, wide = (
                np.interp(q * k, tails, sums) for k in (1 - _WINDOW, 1, 1 + _WINDOW)
            )
            found.append(np.array([(wide - narrow) / (2 * _WINDOW * q), own / q]))
    variances = {upper: np.var(found, axis=0, ddof=1) for upper, found in figures.items()}
    return {
        k: COVERAGE * np.sqrt(ndimage.convolve1d(v, np.ones(3) / 3)) for k, v in variances.items()
    }


class Replicated:
    """The cdf of a book at fixed values, in each replicate. It is a `tabulation.Source`."""

    def __init__(self, book: Book, inner: Mapping[int, Lookup], size: int, seed: int) -> None:
        self._book = book
        sampler = _sampler(book, inner, size, seed)
        pilot = sampler.draw(LEAST_SIZE, PILOT_DRAW)
        totals = pilot.totals
        self._atoms = repeated(totals, book)
        self._x = self._knots(totals, pilot.probabilities)
        found = parallel_map(lambda k: self._replicate(sampler, size, k), range(REPLICATES))
        masses, self._areas = map(np.array, zip(*found, strict=True))
        for sign, k, cap in self._caps():  # this part is known exactly, however heavy the tail is
            self._areas[:, int(sign > 0)] += book.risks[k].excess(np.array([cap]), sign > 0)
        self._cdfs = np.cumsum(masses, axis=1)[:, :-1]
        self._sfs = np.cumsum(masses[:, ::-1], axis=1)[:, -2::-1]
        self._cdf, self._sf = self._cdfs.mean(axis=0), self._sfs.mean(axis=0)
        self._errors = COVERAGE * self._sfs.std(axis=0, ddof=1) + self._misfits()

    def _knots(self, totals: Floats, probabilities: Floats) -> Floats:
        book, order = self._book, np.argsort(totals)
        levels = np.cumsum(probabilities[order]) / probabilities.sum()
        scores = special.ndtri(np.clip(levels, 1e-16, 1 - 1e-16))
        x = np.interp(_SCORES, scores, totals[order])
        middle = np.interp(0, _SCORES, x)
        first, last = np.arcsinh((x[[0, -1]] - middle) / book.spread)
        x = np.union1d(x, middle + book.spread * np.sinh(np.linspace(first, last, _FILLING)))
        room = 100 * atom_width(x, book)
        is_clear = np.searchsorted(self._atoms, x - room) == np.searchsorted(self._atoms, x + room)
        x = x[is_clear & (np.diff(x, prepend=-np.inf) > room)]
        before = self._atoms - atom_width(self._atoms, book)
        return np.sort(np.concatenate((x, before, self._atoms)))

    def _caps(self) -> list[tuple[int, int, float]]:
        """Return the side, the position and a far value of each risk that has a heavy tail."""
        book, found = self._book, []
        for sign, end in ((-1, self._x[0]), (1, self._x[-1])):
            distance = max(sign * (end - book.middle), book.spread)
            heavy = (k for k, risk in enumerate(book.risks) if risk.tail_index(sign > 0) < np.inf)
            found += [(sign, k, book.risks[k].median + sign * distance) for k in heavy]
        return found

    def _replicate(self, sampler: TailSampler, size: int, number: int) -> tuple[Floats, Floats]:
        """Return the probability of each cell, and the mean excess beyond each end.

        That excess leaves out what lies beyond each risk's cap.
        """
        thresholds, caps = self._x + atom_width(self._x, self._book) / 2, self._caps()
        masses, areas = np.zeros(self._x.size + 1), np.zeros(2)
        for start in range(0, size, _CHUNK):
            points = sampler.draw(size, FIRST_REPLICATE + number, slice(start, start + _CHUNK))
            totals, weights = points.totals, points.probabilities
            masses += np.bincount(np.searchsorted(thresholds, totals), weights, masses.size)
            areas[0] += (weights * np.maximum(self._x[0] - totals, 0)).sum()
            areas[1] += (weights * np.maximum(totals - self._x[-1], 0)).sum()
            for sign, k, cap in caps:
                beyond = np.maximum(sign * (points.values[:, k] - cap), 0)
                areas[int(sign > 0)] -= (weights * beyond).sum()
        return masses / masses.sum(), areas

    def _misfits(self) -> Floats:
        """Return how far straight lines may miss the cdf, from lines that skip a value."""
        x, sf = self._x, self._sf
        lines = sf[:-2] + (sf[2:] - sf[:-2]) * (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
        is_jump = np.isin(x, self._atoms)
        gaps = np.abs(sf[1:-1] - lines) * ~(is_jump[1:-1] | is_jump[2:])
        return np.pad(gaps / 2, 1) if gaps.size else 0 * x

    def lookup(self, table: Marginal) -> Lookup:
        """Return what reads the replicates. Beyond their values, the tails of `table` go on."""
        memo, far = Memo(), table.at_scores(_FAR_SCORES)
        low, high = np.interp(
            [_SCORES[0], _SCORES[-1]], special.ndtri(self._cdf.clip(1e-16, 1 - 1e-16)), self._x
        )
        is_far = (far < low) | (far > high)
        inside = (self._x >= low) & (self._x <= high)
        order = np.argsort(np.append(far[is_far], self._x[inside]), kind="stable")
        x = np.append(far[is_far], self._x[inside])[order]

        def variables(df: float, replicate: int) -> Floats:
            scores = _FAR_SCORES[is_far]
            cdf = np.append(special.ndtr(scores), self._cdfs[replicate, inside])[order]
            sf = np.append(special.ndtr(-scores), self._sfs[replicate, inside])[order]
            return np.maximum.accumulate(_variables(cdf, sf, df))

        def values(t: Floats, df: float, number: int) -> Floats:
            replicate = max(number - FIRST_REPLICATE, 0)
            return np.interp(t, memo((df, replicate), lambda: variables(df, replicate)), x)

        return values

    def support(self) -> tuple[float, float]:
        return self._book.ends

    def _rough_quantiles(self, q: Floats, upper: bool) -> Floats:
        x = (
            np.interp(q, self._sf[::-1], self._x[::-1])
            if upper
            else np.interp(q, self._cdf, self._x)
        )
        return x.clip(*self.support())

    def _probabilities(self, x: Floats, allowed: Floats, top: float) -> tuple[Floats, ...]:
        return tuple(np.interp(x, self._x, each) for each in (self._cdf, self._sf, self._errors))

    def _atoms_between(self, low: float, high: float) -> tuple[Floats, Floats]:
        room = 2 * atom_width(self._atoms, self._book)
        atoms = self._atoms[(self._atoms + room >= low) & (self._atoms - room <= high)]
        places = np.searchsorted(self._x, atoms)
        return atoms, self._sf[places - 1] - self._sf[places]

    def _mean_excess(self, x: float, upper: bool, allowed: float) -> tuple[float, float]:
        knots = np.maximum(self._x, x) if upper else np.minimum(self._x, x)
        tails = self._sfs if upper else self._cdfs
        areas = (tails[:, 1:] + tails[:, :-1]) @ np.diff(knots) / 2 + self._areas[:, int(upper)]
        return max(float(areas.mean()), 0.0), COVERAGE * float(areas.std(ddof=1))
