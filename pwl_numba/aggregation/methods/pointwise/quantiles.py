"""Invert an estimated cdf by bracketed root finding."""

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize

from pwl_numba.aggregation.methods.aep.joint import CopulaModel
from pwl_numba.aggregation.methods.pointwise.solver import Solver

_ROUGH = 0.02


def _first_bracket(solver: Solver, tail: float, upper: bool) -> tuple[float, float]:
    """Return bounds on the quantile that hold under any dependence, or a guess to widen."""
    model = solver.model
    if not isinstance(model, CopulaModel):
        return model.ends[0], model.ends[0] + max(1.0, abs(model.ends[0]))
    below, above = (1 - tail, tail) if upper else (tail, 1 - tail)
    low, high = (
        math.fsum(float(m.quantile(np.array([q / model.dim]), side)[0]) for m in model.marginals)
        for q, side in ((below, False), (above, True))
    )
    return low, min(high, 1e300)


class _Gap:
    """The log-odds of the estimated cdf less those of the level, remembering what it has seen."""

    def __init__(self, solver: Solver, tail: float, upper: bool, rtol: float, share: float) -> None:
        self._solver, self._rtol, self._share = solver, rtol, share
        self._target = math.log(tail / (1 - tail)) * (-1 if upper else 1)
        self.seen: dict[float, tuple[float, float]] = {}  # the gap and its error

    def __call__(self, s: float) -> float:
        if s not in self.seen:
            result = self._solver.estimates(np.array([s]), self._rtol, self._share)[0]
            cdf, sf = max(result.cdf, 1e-300), max(result.sf, 1e-300)
            self.seen[s] = math.log(cdf / sf) - self._target, result.error / min(cdf, sf)
        return self.seen[s][0]

    def _hits(self, s: float, close: float) -> bool:
        """Tell whether the gap is within `close`, or lost in an estimate that missed its aim."""
        gap, error = self(s), self.seen[s][1]
        return 0 < abs(gap) <= max(close, min(error, _ROUGH) / 8)

    def solve(self, low: float, high: float, floor: float, close: float, origin: float) -> float:
        """Widen the bracket until it holds, then narrow it until the gap is within `close`."""
        for _ in range(1100):
            width = max(high - low, 4 * np.spacing(abs(low) + abs(high)))
            if self(low) >= 0 and low <= floor:
                return floor
            if self(low) >= 0:
                low, high = max(low - 4 * width, floor), low
            elif self(high) < 0 and high < 1e300:
                low, high = high, high + 4 * width
            else:
                break
        if self(high) < 0:
            return math.inf
        scale = min(abs(low - origin), abs(high - origin)) or 1e-6 * (high - low)

        def place(y: float) -> float:
            return low if y <= a else high if y >= b else origin + scale * math.sinh(y)

        def gap(y: float) -> float:  # in this coordinate a power tail is a straight line
            return 0.0 if self._hits(place(y), close) else self(place(y)) or 1e-300

        a, b = (math.asinh((end - origin) / scale) for end in (low, high))
        if b > a:
            optimize.brentq(gap, a, b, xtol=min(close, b - a) / 64, maxiter=200, disp=False)
        nearest = min(self.seen, key=lambda s: abs(self(s)))
        if self._hits(nearest, close):
            return nearest
        return min(s for s in self.seen if self(s) >= 0)  # the cdf jumps over the level


def _slope(seen: dict[float, tuple[float, float]], root: float) -> float:
    """Return the change in the value for a unit of log-odds: the larger of the two sides'."""
    slopes = []
    for side in (-1, 1):
        clear = [(side * gap, s) for s, (gap, _) in seen.items() if side * gap > 5 * _ROUGH]
        if clear:
            gap, s = min(clear)
            slopes.append(abs(s - root) / min(gap, 3))
    return max(slopes, default=0.0)


def quantile(
    solver: Solver,
    tail: float,
    upper: bool,
    aim: Callable[[float, float], float],
    share: float = 1.0,
) -> tuple[float, float, float]:
    """Return the value with a given tail probability, its error, and that of the probability.

    ``aim(value, slope)`` gives the relative error allowed in the probability.
    """
    floor = solver.model.ends[0]
    low, high = _first_bracket(solver, tail, upper)
    if low >= high:
        return high, 0.0, 0.0
    origin = floor if math.isfinite(floor) else low
    rough = _Gap(solver, tail, upper, _ROUGH, share / 64)
    root = rough.solve(low, high, floor, _ROUGH / 4, origin)
    if not math.isfinite(root):
        return root, math.inf, math.inf
    step = 0.3 * (_slope(rough.seen, root) or high - low)
    rough(root + step), rough(max(root - step, floor))  # so that the slope is a local one
    slope = _slope(rough.seen, root)
    fine = _Gap(solver, tail, upper, rtol := aim(root, slope), share)
    step = _ROUGH * (slope or high - low)
    low, high = (root, root + step) if fine(root) < 0 else (max(root - step, floor), root)
    root = fine.solve(low, high, floor, rtol / 8, origin)
    if root not in fine.seen:
        return root, math.inf, math.inf
    gap, error = fine.seen[root]
    if gap > 2 * error + rtol:  # the cdf jumps over the level, here or just below
        short = [s for s, (other, doubt) in fine.seen.items() if other < -doubt]
        return root, root - max(short, default=root), error
    return root, slope * (abs(gap) + error), abs(gap) + error
