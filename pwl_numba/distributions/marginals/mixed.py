"""A mixture of risks."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from pwl_numba.core.bisection import first_true
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.evaluate import level_slack
from pwl_numba.distributions.marginals.base import (
    BODY_LEVELS,
    SCORES,
    Atoms,
    Marginal,
    TailError,
    Unknown,
)
from pwl_numba.distributions.marginals.error_bound import ErrorBound

_SECANT_STEPS = 12  # from one cell of `edges`, enough for the last digits of a smooth tail


_FEW_PARTS = 4  # the edges of more parts are put on a common grid
_MOST_EDGES = 1000  # at which so many parts are all evaluated, to bracket quantiles


def _on_common_grid(x: Floats) -> Floats:
    """Round increasing values to multiples of a power of two that is below their own gaps.

    Parts of a like scale then share their points, whose number no longer grows with the parts.
    """
    if x.size < 3:
        return x
    gaps = np.minimum(x[1:-1] - x[:-2], x[2:] - x[1:-1])
    units = np.ldexp(1.0, np.frexp(gaps)[1] - 1)
    with np.errstate(over="ignore"):
        rounded = np.rint(x[1:-1] / units) * units
    return np.where((gaps > 0) & np.isfinite(rounded), rounded, x[1:-1])


class Mixed(Marginal):
    """Each of `parts` with its probability, which must be positive."""

    def __init__(self, parts: list[Marginal], weights: Floats, name: str) -> None:
        self.parts, self.weights, self.name = parts, weights / math.fsum(weights), name
        self.lower, self.upper = min(p.lower for p in parts), max(p.upper for p in parts)
        self.is_discrete = all(part.is_discrete for part in parts)
        self.is_estimate = any(part.is_estimate for part in parts)

    def _average(self, measure: Callable[[Marginal], Any]) -> Any:
        return sum(w * measure(p) for w, p in zip(self.weights.tolist(), self.parts, strict=True))

    def _union(self, measure: Callable[[Marginal], Floats]) -> Floats:
        return np.unique(np.concatenate([measure(part) for part in self.parts]))

    def _shared(self, points: Callable[[Marginal], Floats]) -> Floats:
        """Return values that are about as close together as each part's own points."""
        if len(self.parts) <= _FEW_PARTS:
            return self._union(points)
        own = [points(part) for part in self.parts]
        ends = min(x[0] for x in own), max(x[-1] for x in own)
        return np.unique(np.concatenate([ends, *map(_on_common_grid, own)]))

    def tail(self, x: Floats, upper: bool) -> Floats:
        return np.minimum(self._average(lambda part: part.tail(x, upper)), 1)

    @cached_property
    def _table(self) -> tuple[Floats, Floats, Floats]:
        """The `edges`, or some of many, with both sides of each atom; and the cdf and sf there."""
        edges, atoms = self.edges, self.atoms.values
        if len(self.parts) > _FEW_PARTS:
            edges = np.append(edges[:: 1 + edges.size // _MOST_EDGES], edges[-1])
        x = np.unique(np.concatenate((edges, atoms, np.nextafter(atoms, -np.inf))))
        cdf, sf = self.tail(x, False), self.tail(x, True)
        return x, np.maximum.accumulate(cdf), np.minimum.accumulate(sf)

    def _from_tail(self, q: Floats, upper: bool) -> Floats:
        """Find each level's cell among `edges`, then close in by false position."""
        x, heights = self._table[0], -self._table[2] if upper else self._table[1]
        target = -q if upper else q
        k = np.searchsorted(heights, target - level_slack(q))
        after, before = np.minimum(k, x.size - 1), np.maximum(k - 1, 0)
        low, high, below, above = x[before], x[after], heights[before], heights[after]
        is_open = (above > target) & (k > 0) & (np.nextafter(low, high) < high)
        below, above, kept = below - target, above - target, np.zeros(q.size)
        for _ in range(_SECANT_STEPS):
            if not (k := np.flatnonzero(is_open)).size:
                break
            guess = high[k] - (high[k] - low[k]) * (above[k] / (above[k] - below[k]))
            gap = self.tail(guess, upper) * (-1 if upper else 1) - target[k]
            is_open[k] = np.abs(gap) > 1e-14 * q[k]
            short = (gap < 0) & is_open[k]
            # An end that stays twice has its height halved, or false position would crawl.
            scale = np.where(kept[k] == np.where(short, 1, -1), 0.5, 1)
            low[k], below[k] = (
                np.where(short, guess, low[k]),
                np.where(short, gap, below[k] * scale),
            )
            high[k], above[k] = (
                np.where(short, high[k], guess),
                np.where(short, above[k] * scale, gap),
            )
            kept[k] = np.where(short, 1, -1)
        far = (target > heights[-1] + level_slack(q)) | (target < heights[0])
        low[far], high[far] = np.where(upper, x[-1], self.lower), np.where(upper, self.upper, x[0])
        if (k := np.flatnonzero(is_open | far)).size:
            sign, ends = -1 if upper else 1, np.clip([low[k], high[k]], -1e300, 1e300)
            high[k] = first_true(lambda v: sign * self.tail(v, upper) >= target[k], *ends)
        return np.where(q == 0, self.upper if upper else self.lower, np.maximum(high, self.lower))

    def quantile(self, q: Floats, upper: bool) -> Floats:
        values = np.empty(q.shape)
        for side, chosen in ((upper, q <= 0.5), (not upper, q > 0.5)):
            if chosen.any():
                values[chosen] = self._from_tail(np.minimum(q, 1 - q)[chosen], side)
        return values

    def _roughly(self, scores: Floats) -> Floats:
        """Return quantiles to within a cell of `edges`, with no search."""
        x, cdf, sf = self._table
        own = np.where(cdf < sf, special.ndtri(cdf), -special.ndtri(sf)).clip(-40, 40)
        return np.interp(scores, np.maximum.accumulate(own), x).clip(self.lower, self.upper)

    @cached_property
    def _body(self) -> Floats:
        return self._roughly(special.ndtri(BODY_LEVELS))

    @cached_property
    def outline(self) -> Floats:
        """Rough quantiles at `SCORES`, between ends that hold those of all the parts."""
        ends = self._union(lambda part: part.outline[[0, -1]])[[0, -1]]
        return np.concatenate((ends[:1], self._roughly(SCORES[1:-1]).clip(*ends), ends[1:]))

    def excess(self, x: Floats, upper: bool) -> Floats:
        return self._average(lambda part: part.excess(x, upper))

    def density(self, x: Floats) -> Floats:
        return self._average(lambda part: part.density(x))

    @cached_property
    def atoms(self) -> Atoms:
        """The atoms of all the parts."""
        values = self._union(lambda part: part.atoms.values)
        mass = self._average(
            lambda part: np.bincount(
                np.searchsorted(values, part.atoms.values), part.atoms.mass, values.size
            )
        )
        below = self.tail(np.nextafter(values, -np.inf), False)
        return Atoms(values, below, self.tail(values, True), mass)

    def tail_index(self, upper: bool) -> float:
        return min(part.tail_index(upper) for part in self.parts)

    def infinite_tail(self, upper: bool) -> bool:
        return any(part.infinite_tail(upper) for part in self.parts)

    def moment(self, order: int, centre: float) -> float:
        return self._average(lambda part: part.moment(order, centre))

    @cached_property
    def mean(self) -> float:
        """The mean."""
        return self._average(lambda part: part.mean)

    @cached_property
    def variance(self) -> float:
        """The variance."""
        if not math.isfinite(self.mean):
            return math.inf
        return self._average(lambda part: part.variance + (part.mean - self.mean) ** 2)

    @property
    def steps(self) -> Floats:
        is_stepped = all(part.steps.size for part in self.parts)
        return self._union(lambda part: part.steps) if is_stepped else np.empty(0)

    @cached_property
    def breaks(self) -> Floats:
        """The breaks of all the parts."""
        return self._union(lambda part: part.breaks)

    def cuts(self, density: float) -> Floats:
        return self._shared(lambda part: part.cuts(density))

    @cached_property
    def edges(self) -> Floats:
        return np.union1d(self._shared(lambda part: part.edges), self.breaks)

    @property
    def bound(self) -> ErrorBound:
        bounds = [part.bound for part in self.parts]
        means = [part.mean if any(b.stretch for b in bounds) else 0 for part in self.parts]
        return ErrorBound.mixed(bounds, self.weights, np.array(means))

    def error(self, q: Floats, upper: bool) -> TailError:
        pairs = zip(self.parts, self.weights, strict=True)
        errors = [part.error(np.minimum(q / weight, 0.5), upper) for part, weight in pairs]
        shifts, relatives, areas = np.swapaxes(np.array(errors), 0, 1)
        return TailError(
            shifts.max(axis=0), relatives.max(axis=0), np.tensordot(self.weights, areas, 1)
        )

    def unknown(self, upper: bool) -> Unknown:
        starts = [each.start for p in self.parts if (each := p.unknown(upper)).probability]
        if not starts:
            return super().unknown(upper)
        probability = self._average(lambda part: part.unknown(upper).probability)
        return Unknown(min(starts) if upper else max(starts), probability)


def mix(parts: list[Marginal], weights: Any, name: str) -> Marginal:
    """Return the mixture of the parts that have a weight, with inner mixtures opened up."""
    pairs: list[tuple[Marginal, float]] = []
    for part, weight in zip(parts, weights, strict=True):
        if isinstance(part, Mixed):
            pairs += zip(part.parts, weight * part.weights, strict=True)
        else:
            pairs.append((part, weight))
    kept, shares = zip(*(pair for pair in pairs if pair[1] > 0), strict=True)
    return Mixed(list(kept), np.array(shares), name) if len(kept) > 1 else kept[0]
