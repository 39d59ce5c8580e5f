"""A total that is one of several others, each moved by one of a few amounts."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pwl_numba.aggregation.portfolios.base import Portfolio, ValueGrid, common_unit
from pwl_numba.core.cached import cached_property
from pwl_numba.core.floats import SUM_TIE
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import TailError, Unknown
from pwl_numba.distributions.marginals.error_bound import ErrorBound


class Alternative(NamedTuple):
    """A total, the amounts that may be added to it, and the probability of each case."""

    calculation: Any  #: a `Calculation` of that total
    moment: Callable[[int], float]  #: gives its mean for order 1, and else a central moment
    shifts: Floats
    chances: Floats

    @property
    def portfolio(self) -> Portfolio:
        """The inputs of its total."""
        return self.calculation.portfolio


class Alternatives(Portfolio):
    """A mixture of totals, or a total plus an independent risk that has few values."""

    def __init__(self, parts: Sequence[Alternative], bound: Callable[[], ErrorBound]) -> None:
        self.parts, self._bound = parts, bound
        self.is_estimate = any(part.portfolio.is_estimate for part in self._estimated)
        self.ends = (
            min(part.portfolio.ends[0] + float(part.shifts.min()) for part in parts),
            max(part.portfolio.ends[1] + float(part.shifts.max()) for part in parts),
        )

    @property
    def _estimated(self) -> list[Alternative]:
        return [part for part in self.parts if part.portfolio.is_estimate]

    @cached_property
    def likeliest(self) -> tuple[Alternative, float]:
        """The total and the amount of the most probable case."""
        part = max(self.parts, key=lambda each: each.chances.max())
        return part, float(part.shifts[part.chances.argmax()])

    @cached_property
    def spread(self) -> float:
        """The mean of the spreads of the totals that vary. A certain one counts as 0."""
        varying = [part for part in self.parts if np.ptp(part.portfolio.ends) > 0]
        spread = sum(float(part.chances.sum()) * part.portfolio.spread for part in varying)
        return spread or self.ends[1] - self.ends[0] or 1.0

    @cached_property
    def grid(self) -> ValueGrid | None:
        """The grid on which all the totals and amounts lie, if there is one."""
        units, anchors = [], []
        for part in self.parts:
            (low, high), own = part.portfolio.ends, part.portfolio.grid
            if own is None and low < high:
                return None
            units += [own.unit] if own else []
            anchors += ((own.anchor if own else low) + part.shifts).tolist()
        gaps = np.append(units, np.subtract(anchors, min(anchors)))
        unit = common_unit(gaps) if gaps.any() else None
        return None if unit is None else ValueGrid(min(anchors), unit)

    def clearance(self, x: Floats) -> Floats:
        """See `Portfolio.clearance`. It covers that of each total, and the rounding of a shift."""
        found = np.zeros(x.shape)
        for part in self.parts:
            shifts = part.shifts.reshape(-1, *[1] * x.ndim)
            rounding = SUM_TIE * np.clip(np.abs(x), np.abs(shifts), 1e300)
            found = np.maximum(found, (part.portfolio.clearance(x - shifts) + rounding).max(axis=0))
        return 2 * found

    @cached_property
    def mean(self) -> float:
        """The mean of the cases' means."""
        return sum(float(part.chances @ (part.moment(1) + part.shifts)) for part in self.parts)

    def _central_moment(self, order: int) -> float:
        total = 0.0
        for part in self.parts:
            own = [1.0, 0.0, *map(part.moment, range(2, order + 1))]
            if not math.isfinite(own[order]):
                total += own[order]
                continue
            gaps = part.moment(1) + part.shifts - self.mean
            terms = (math.comb(order, k) * own[k] * gaps ** (order - k) for k in range(order + 1))
            total += float(part.chances @ sum(terms))
        return total

    def cumulant(self, order: int) -> tuple[float, float] | None:
        if not math.isfinite(self.mean):
            return None
        moment = self._central_moment(order)
        if order == 4 and moment < math.inf:
            moment -= 3 * self._central_moment(2) ** 2
        return moment, 0.0

    def tail_index(self, upper: bool) -> float:
        return min(part.portfolio.tail_index(upper) for part in self.parts)

    def infinite_tail(self, upper: bool) -> bool:
        return any(part.portfolio.infinite_tail(upper) for part in self.parts)

    @property
    def bound(self) -> ErrorBound:
        return self._bound()

    def error(self, q: Floats, upper: bool) -> TailError:
        """Take the largest of the totals' errors. A rare total counts from nearer its median."""
        total = TailError.none(q)
        for part in self._estimated:
            chance = float(part.chances.sum())
            own = part.portfolio.error(np.minimum(q / chance, 0.5), upper)
            shift, relative = np.maximum(total[:2], own[:2])
            total = TailError(shift, relative, total.area + chance * own.area)
        return total

    def unknown(self, upper: bool) -> list[Unknown]:
        return [
            Unknown(start + shift, chance * probability)
            for part in self.parts
            for start, probability in part.portfolio.unknown(upper)
            for shift, chance in zip(part.shifts.tolist(), part.chances.tolist(), strict=True)
        ]
