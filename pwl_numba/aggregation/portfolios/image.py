"""A monotone function of a total, or the total given a condition."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pwl_numba.aggregation.portfolios.base import Portfolio, ValueGrid
from pwl_numba.core.floats import SUM_TIE
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.error_bound import ErrorBound, times
from pwl_numba.distributions.transforms.base import Monotone


class Image(Portfolio):
    """A transform of another portfolio's total.

    `calculation` is that of the total, and `ask` answers questions about it with all their errors.
    """

    def __init__(self, calculation: Any, step: Monotone, ask: Callable[..., Any]) -> None:
        source: Portfolio = calculation.portfolio
        self.source, self.ask = source, ask
        self.atoms, self.fan_out = calculation._atoms_between, calculation.fan_out
        self.sign, self.threshold, self.ramp = step
        ends = np.maximum(self.sign * np.array(source.ends)[:: self.sign], self.threshold)
        if ends[1] <= self.threshold:
            raise ValueError(f"no value is above {self.threshold:g}; choose a lower threshold")
        self.ends = tuple(self.ramp(ends).tolist())
        inside = {slope for low, high, slope in self._pieces() if high > ends[0] and low < ends[1]}
        is_line = len(inside) == 1 and (
            self.threshold == -math.inf or self.threshold < source.ends[0]
        )
        #: The factor, if the transform is a straight line on all the total's values.
        self.factor = self.sign * inside.pop() if is_line else None

    def _pieces(self) -> list[tuple[float, float, float]]:
        ends = (-math.inf, *self.ramp.knots, math.inf)
        return list(zip(ends, ends[1:], self.ramp.slopes, strict=False))

    @property
    def spread(self) -> float:
        return min(max(self.ramp.slopes) * self.source.spread, self.ends[1] - self.ends[0]) or 1.0

    @property
    def negligible(self) -> float:
        """See `Portfolio.negligible`. It is a billionth of a layer's attachment."""
        knots = [abs(knot) for knot in self.ramp.knots if math.isfinite(knot)]
        return 1e-9 * min(filter(None, knots), default=0.0) * max(self.ramp.slopes)

    @property
    def grid(self) -> ValueGrid | None:
        if (own := self.source.grid) is None or not (self.factor and self.ramp.is_line):
            return own if self.threshold > -math.inf else None
        anchor = float(self.ramp(np.array(self.sign * own.anchor)))
        return ValueGrid(anchor, own.unit * abs(self.factor))

    def clearance(self, x: Floats) -> Floats:
        """See `Portfolio.clearance`.

        A change of sign moves the threshold back by the source's clearance, so this is larger.
        """
        ramp = self.ramp
        start = np.nan_to_num(ramp.preimage(x), posinf=ramp.knots[-1], neginf=ramp.knots[0])
        rounding = SUM_TIE * np.clip(np.abs(x), np.abs(ramp.values).max(), 1e300)
        return 4 * (max(ramp.slopes) * self.source.clearance(self.sign * start) + rounding)

    @property
    def mean(self) -> float | None:
        if self.factor is None or (own := self.source.mean) is None:
            return None
        return own if math.isnan(own) else float(self.ramp(np.array(self.sign * own)))

    def cumulant(self, order: int) -> tuple[float, float] | None:
        if self.factor is None or (own := self.source.cumulant(order)) is None:
            return None
        return times(self.factor**order, own[0]), abs(self.factor) ** order * own[1]

    def _is_open(self, upper: bool) -> bool:
        return math.isinf(self.ends[upper])

    def tail_index(self, upper: bool) -> float:
        return (
            self.source.tail_index(upper == (self.sign > 0)) if self._is_open(upper) else math.inf
        )

    def infinite_tail(self, upper: bool) -> bool:
        return self._is_open(upper) and self.source.infinite_tail(upper == (self.sign > 0))

    @property
    def bound(self) -> ErrorBound:
        own = self.source.bound
        if self.threshold > -math.inf:
            return own.lost()
        return (own if self.ramp.is_line else own.without_order()).scaled(max(self.ramp.slopes))
