"""Share a sum's TVaR or price among its risks."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pwl_numba.aggregation.estimate import warn
from pwl_numba.aggregation.methods.base import Method, TailMoments
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.core.jit import Floats, frozen
from pwl_numba.distributions.allocation import Allocation
from pwl_numba.distributions.distortions import Distortion
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.marginals.conditioned import Conditioned, probability_between
from pwl_numba.distributions.risk import Risk
from pwl_numba.distributions.spectral import Blend, distorted_mean

#: A share may be off by this many times `rtol` of the total. It has no second-order cancellation,
#: as TVaR has, so the same digits would cost a hundred times the work.
_LOOSER = 10
#: The normal scores at which a total is first cut into cells, to share a price.
_FIRST_CUTS = np.arange(-3, 4.6, 0.5)
_MOST_HALVINGS, _MOST_ATOMS = 4, 60


def _settled(
    shares_at: Callable[[int], list[Floats] | None], allowed: float
) -> tuple[Floats, Floats]:
    """Raise the effort until the replicates agree; return the shares and their errors."""
    for effort in itertools.count():
        if (found := shares_at(effort)) is None:
            break
        shares, *others = found
        errors = np.sqrt(np.square(np.subtract(others or [shares], shares)).mean(axis=0))
        if errors.max() <= allowed:
            break
    return shares, errors


def _balanced(
    book: Book, shares: Floats, errors: Floats, total: float, tail: float, rtol: float
) -> tuple[Floats, Floats, bool]:
    """Make the shares add up, and check their errors.

    The total is known better than the shares, so those that are least sure make up the difference.
    """
    size = max(abs(total), book.spread)
    doubts = errors + 1e-9 * size
    change = (total - math.fsum(shares)) * doubts / doubts.sum()
    shift, relative, _ = np.hstack([each.error(np.array([tail]), True) for each in book.risks])
    errors = doubts + np.abs(change) + shift + relative * np.abs(shares)
    if not (converged := bool(errors.max() <= _LOOSER * rtol * size)):
        warn("a share", errors.max() / size / _LOOSER, rtol)
    return frozen(shares + change), frozen(errors), converged


def _tail_shares(found: TailMoments, tail: float, var: float) -> Floats:
    """Take so much of what lies between the two thresholds that the tail has its probability.

    An atom at VaR is thus shared pro rata.
    """
    (more, less), (inner, outer) = found
    if more - less > 1e-13 * tail:
        return (outer + (tail - less) / (more - less) * (inner - outer)) / tail
    return outer * (1 + (tail - less) * var / (outer.sum() or math.inf)) / tail


def share_tvar(
    book: Book, method: Method, names: tuple[Any, ...], p: float, risk: Risk, rtol: float
) -> Allocation:
    """Return the allocation, given the sum's VaR and TVaR at a level below 1."""
    var, size = risk.value_at_risk, max(abs(risk.tvar), book.spread)
    reach = 2 * risk.value_at_risk_error + (book.grid.unit / 2 if book.grid else 1e-9 * size)

    def shares_at(effort: int) -> list[Floats] | None:
        found = method.tail_moments(var + np.array([-reach, reach]), effort)
        return None if found is None else [_tail_shares(each, 1 - p, var) for each in found]

    alone = frozen(np.array([each.tail_mean(p, True) for each in book.risks]))
    shares, errors = _settled(shares_at, _LOOSER * rtol * size / 2) if p else (alone, 0 * alone)
    shares, errors, converged = _balanced(book, shares, errors, risk.tvar, 1 - p, rtol)
    return Allocation(p, names, shares, errors, alone, risk.tvar, converged)


def blended(blend: Blend, allocate: Callable[[float], Allocation]) -> Allocation:
    """Return the allocation of a blend of TVaRs, which is the same blend of their allocations."""
    used = blend.weights > 0
    weights, parts = blend.weights[used], list(map(allocate, blend.levels[used].tolist()))
    shares, errors, alone, total = (
        np.average([getattr(part, name) for part in parts], axis=0, weights=weights)
        for name in ("shares", "errors", "standalone", "total")
    )
    columns = frozen(shares), frozen(errors), frozen(alone)
    converged = all(part.converged for part in parts)
    return Allocation(math.nan, parts[0].names, *columns, float(total), converged, blend)


def _cuts(book: Book, total: Marginal, halvings: int) -> Floats:
    """Return thresholds that are evenly spaced in the normal score, and isolate heavy atoms."""
    step, atoms = 0.5 ** (halvings + 1), total.atoms
    x = total.at_scores(np.arange(_FIRST_CUTS[0], _FIRST_CUTS[-1] + step / 2, step))
    heavy = atoms.values[np.argsort(-atoms.mass / (atoms.above + atoms.mass) ** 0.5)]
    heavy = heavy[: _MOST_ATOMS << halvings]
    reach = book.grid.unit / 2 if book.grid else 1e-9 * max(np.abs(x).max(), book.spread)
    x = np.unique(np.concatenate((x + reach, heavy - reach, heavy + reach)))
    x = x[(x > total.lower) & (x < total.upper)]
    tails = total.tail(x, True)
    kept = (tails > 1e-7) & (tails < 1 - 1e-7)
    return x[kept & (-np.diff(tails, prepend=1) > 1e-4 * np.minimum(tails, 1 - tails))]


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
    book: Book,
    method: Method,
    names: tuple[Any, ...],
    distortion: Distortion,
    total: Marginal,
    price: float,
    rtol: float,
) -> Allocation:
    """Return the allocation of a finite price. `total` is a table of the sum."""
    means, allowed = (
        [risk.mean for risk in book.risks],
        _LOOSER * rtol * max(abs(price), book.spread),
    )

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
    for halvings in range(-1, _MOST_HALVINGS):
        x, previous = _cuts(book, total, max(halvings, 0))[:: 1 + (halvings < 0)], shares
        if last is None or not np.array_equal(x, last):
            at = functools.partial(shares_at, x, _within_cells(total, distortion, x))
            (shares, errors), last = _settled(at, allowed / 3), x
        if (gaps := np.abs(shares - previous)).max() <= allowed / 3 or errors.max() > allowed:
            break
    errors = errors + np.where(gaps < np.inf, gaps, 0)
    shares, errors, converged = _balanced(book, shares, errors, price, 0.01, rtol)
    alone = frozen(np.array([distorted_mean(risk, distortion) for risk in book.risks]))
    return Allocation(math.nan, names, shares, errors, alone, price, converged, distortion)
