"""Share a sum's price under a distortion among its risks."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from pwl_numba.aggregation.methods.base import Method
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.aggregation.sharing.split import (
    Split,
    allowed_error,
    balanced,
    heaviest_atoms,
    settled,
)
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.distortions import Distortion
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.marginals.conditioned import Conditioned, probability_between
from pwl_numba.distributions.spectral import distorted_mean

#: The normal scores at which a total is first cut into cells.
_FIRST_CUTS = np.arange(-3, 4.6, 0.5)
_MOST_HALVINGS, _MOST_ATOMS = 4, 60
_TYPICAL_TAIL = 0.01


def _cuts(book: Book, total: Marginal, halvings: int) -> Floats:
    """Return thresholds that are evenly spaced in the normal score, and isolate heavy atoms."""
    step = 0.5 ** (halvings + 1)
    x = total.at_scores(np.arange(_FIRST_CUTS[0], _FIRST_CUTS[-1] + step / 2, step))
    heavy = heaviest_atoms(total, _MOST_ATOMS << halvings)
    reach = book.grid.unit / 2 if book.grid else 1e-9 * max(np.abs(x).max(), book.spread)
    x = np.unique(np.concatenate((x + reach, heavy - reach, heavy + reach)))
    x = x[(x > total.lower) & (x < total.upper)]
    tails = total.tail(x, True)
    kept = (tails > 1e-7) & (tails < 1 - 1e-7)
    return x[kept & (-np.diff(tails, prepend=1) > 1e-4 * np.minimum(tails, 1 - tails))]


def _ever_finer(book: Book, total: Marginal) -> Iterator[Floats]:
    """Yield every other one of the first cuts, then those cuts, and then finer ones."""
    yield _cuts(book, total, 0)[::2]
    yield from (_cuts(book, total, halvings) for halvings in range(_MOST_HALVINGS))


def _within_cells(total: Marginal, distortion: Distortion, x: Floats) -> Floats:
    """Return what the distortion adds to each cell's price by moving weight inside the cell."""
    ends = np.concatenate(([-np.inf], x, [np.inf]))
    tails = np.concatenate(([1], total.tail(x, True), [0]))
    # By parts, it is the area between g(sf) and the chord of g across the cell.
    with np.errstate(all="ignore"):
        weights = distortion._weight(tails, True)
    found = np.zeros(x.size + 1)
    for k, (low, high) in enumerate(itertools.pairwise(ends.tolist())):
        if weights[k] > weights[k + 1] and probability_between(total, low, high) > 0:
            cell = Conditioned(total, low, high)
            inside = _Stretch(distortion, tails[k + 1], tails[k])
            found[k] = (weights[k] - weights[k + 1]) * (distorted_mean(cell, inside) - cell.mean)
    return found


class _Stretch(Distortion):
    """The part of a distortion between two survival probabilities, scaled to run from 0 to 1."""

    def __init__(self, whole: Distortion, low: float, high: float) -> None:
        self._whole, self._ends = whole, np.array([low, high])

    def _weight(self, q: Floats, upper: bool) -> Floats:
        ends = self._ends if upper else 1 - self._ends[::-1]
        first, last = self._whole._weight(ends, upper)
        return (self._whole._weight(ends[0] + q * np.ptp(ends), upper) - first) / (last - first)

    def _power(self, upper: bool) -> float:
        return self._whole._power(upper)


def _priced(tails: Floats, moments: Floats, distortion: Distortion, within: Floats) -> Floats:
    """Return the shares, with each risk's mean given the total taken as straight in each cell."""
    tails = np.minimum.accumulate(np.clip(tails, 0, 1))
    with np.errstate(all="ignore"):
        masses, weights = -np.diff(tails), -np.diff(distortion._weight(tails, True))
    kept = masses > 0
    means = -np.diff(moments, axis=0)[kept] / masses[kept, None]
    if len(means) < 2:
        return means[0]
    rises = np.gradient(means, axis=0)
    totals = rises.sum(axis=1, keepdims=True)
    slopes = np.divide(rises, totals, out=0 * rises, where=totals > 0)
    return weights[kept] @ means + within[kept] @ slopes


def share_price(
    book: Book, method: Method, distortion: Distortion, total: Marginal, price: float, rtol: float
) -> Split:
    """Return the shares of a finite price. `total` is a table of the sum."""
    means, allowed = [risk.mean for risk in book.risks], allowed_error(book, price, rtol)

    def shares_at(x: Floats, within: Floats, effort: int) -> list[Floats] | None:
        rows = [method.tail_moments(np.array([each, each]), effort) for each in x.tolist()]
        if None in rows:
            return None
        return [
            _priced(
                np.array([1, *(each.probability[0] for each in replicate), 0]),
                np.array([means, *(each.moments[0] for each in replicate), [0] * book.dim]),
                distortion,
                within,
            )
            for replicate in (zip(*rows, strict=True) if rows else [()])
        ]

    shares, last = np.full(book.dim, np.inf), None
    for x in _ever_finer(book, total):
        previous = shares
        if last is None or not np.array_equal(x, last):
            at = functools.partial(shares_at, x, _within_cells(total, distortion, x))
            (shares, errors), last = settled(at, allowed / 3), x
        if (gaps := np.abs(shares - previous)).max() <= allowed / 3 or errors.max() > allowed:
            break
    errors = errors + np.where(gaps < np.inf, gaps, 0)

    def spectrum(q: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return distortion._weight(q, True)

    alone = functools.partial(distorted_mean, distortion=distortion)
    return balanced(book, Split(price, shares, errors, alone, _TYPICAL_TAIL, spectrum))
