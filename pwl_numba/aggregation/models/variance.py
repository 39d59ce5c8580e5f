"""The variance of a total that has a short range, from its mean excesses.

Var S = 2 ∫ E(S - x)⁺ dx above the mean, plus 2 ∫ E(x - S)⁺ dx below it. Both curves are convex, so
the midpoint rule and the trapezoid rule bracket each integral, wherever the atoms lie.
"""

import math
from collections.abc import Callable

import numpy as np

from pwl_numba.aggregation.methods.base import Answer, Kind, Question
from pwl_numba.aggregation.portfolios.base import Portfolio
from pwl_numba.core.jit import Floats

#: Panels on each side of the mean, over the root of the tolerance: the rules differ by its square.
_PANELS = 6
_LONGEST = 1e100  # range, so that squares stay finite
_SHARE = 0.25  # of the tolerance, for the excesses on each side


def _panels(mean: float, end: float, spread: float, count: int) -> tuple[Floats, Floats]:
    """Return the ends and middles of panels that widen away from the mean, and their widths."""
    steps = np.linspace(0, math.asinh((end - mean) / spread), count + 1)
    edges = mean + spread * np.sinh(steps)
    x = np.interp(np.arange(2 * count + 1) / 2, np.arange(count + 1), edges)
    return x, np.abs(np.diff(edges))


def _simpson(values: Floats, widths: Floats) -> tuple[float, float]:
    """Return the integral of a convex function, and a bound on its error."""
    trapezoid, midpoint = widths @ (values[:-1:2] + values[2::2]) / 2, widths @ values[1::2]
    return float(trapezoid + 2 * midpoint) / 3, float(abs(trapezoid - midpoint)) * 2 / 3


def variance_from_excesses(
    portfolio: Portfolio,
    ask: Callable[[Question], Answer],
    mean: float,
    rtol: float,
    known: float = 0.0,
) -> float | None:
    """Return the variance; None if the range is too long, or the result misses the tolerance.

    `known` is an exact part of the variance that is to be added.
    """
    ends, count = portfolio.likely_ends, min(math.ceil(_PANELS / math.sqrt(rtol)), 10_000)
    if not ends[1] - ends[0] < _LONGEST:
        return None
    sides = [_panels(mean, end, portfolio.spread / 2, count) for end in ends]
    allowed = (ends[1] - ends[0]) ** 2  # any error: a first pass only finds the variance's size
    for _ in range(2):
        variance, error = known, 0.0
        for upper, (x, widths) in zip((False, True), sides, strict=True):
            if not widths.any():
                continue
            atol = (
                _SHARE
                * allowed
                / (2 * count * np.append(widths.repeat(2), widths[-1]).clip(1e-100))
            )
            found = ask(Question(Kind.EXCESS, x, upper, 0.0, atol, top=ends[1]))
            area, doubt = _simpson(found.value, widths)
            beyond = found.value[-1] * widths.sum()  # a light tail adds less than this
            variance += 2 * area
            error += 2 * (doubt + _simpson(found.error, widths)[0] + beyond)
        if error <= (allowed := rtol * variance):
            return variance
    return None
