"""Evaluate a piecewise linear distribution.

Segment k carries the levels (z[k], z[k + 1]] on the values from left[k] to right[k].
"""

from typing import Any

import numpy as np

from pwl_numba.core.floats import ROUNDOFF, clip
from pwl_numba.core.jit import Floats, helper, kernel

CDF, SF, PDF = range(3)
_BLOCK = 256
#: The slack at a step is at most this share of the smaller tail, so that rare values stay apart.
STEP_SHARE = 2.0**-20


@helper
def step_slack(steps: int) -> float:
    """Return how far summing may have rounded a level: once for each step, and 32 times more.

    The cap is 1e-13, which a plain sum of ten thousand equal weights stays within.
    """
    return min(32 + steps, 1024) * ROUNDOFF


def level_slack(p: Any) -> Any:
    """Return the most that `at_levels` ever lets a level pass a step by."""
    return np.minimum(1024 * ROUNDOFF, STEP_SHARE * np.minimum(p, 1 - p))


_compiled_level_slack = helper(level_slack)


@kernel
def snapped(levels: Floats, edges: Floats) -> Floats:
    """Move each of some increasing levels onto an edge that differs from it by rounding alone."""
    result, k = np.empty(levels.size), 1
    for i in range(levels.size):
        level = levels[i]
        while k < edges.size - 1 and edges[k] < level:
            k += 1
        nearest = edges[k - 1] if level - edges[k - 1] < edges[k] - level else edges[k]
        result[i] = nearest if abs(nearest - level) <= _compiled_level_slack(nearest) else level
    return result


@helper
def cell_at(edges: Floats, level: float) -> int:
    """Return the first cell between two edges whose upper edge reaches a level, rounding aside."""
    lowered, low, high = level - _compiled_level_slack(level), 0, edges.size - 2
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if edges[middle + 1] < lowered else (low, middle)
    return low


@helper
def _locate(edges: Floats, points: Floats, closed: bool, found: np.ndarray) -> None:
    """Find the last edge below each point (or equal to it, if `closed`); 0 if there is none.

    The searches advance in step and without branches, so the processor overlaps them.
    """
    last, bits = np.uint64(edges.size - 1), 0
    while edges.size > 1 << bits:
        bits += 1
    for i in range(points.size):
        found[i] = 0
    for k in range(bits):
        # A shift, since the compiler would turn a product with a truth value into a branch.
        shift = np.uint64(bits - 1 - k)
        for i in range(points.size):
            edge = edges[min(found[i] + (np.uint64(1) << shift), last)]
            found[i] += np.uint64(edge <= points[i] if closed else edge < points[i]) << shift
    for i in range(points.size):
        found[i] = min(found[i], last)


@kernel
def at_values(z: Floats, left: Floats, right: Floats, x: Floats, kind: int, out: Floats) -> None:
    """Write the cdf, survival function or density at `x` to `out`."""
    found = np.empty(_BLOCK, np.uint64)
    for start in range(0, x.size, _BLOCK):
        points, results = x[start : start + _BLOCK], out[start : start + _BLOCK]
        _locate(left, points, True, found)
        for i in range(points.size):
            t, k = points[i], found[i]
            a, b, low, high = left[k], right[k], z[k], z[k + np.uint64(1)]
            if kind == CDF:
                inside = clip(low + (high - low) * ((t - a) / (b - a)), low, high)
                value = high if t >= b else (low if t < a else inside)
            elif kind == SF:
                inside = clip(1 - high + (high - low) * ((b - t) / (b - a)), 1 - high, 1 - low)
                value = 1 - high if t >= b else (1 - low if t < a else inside)
            else:
                value = (high - low) / (b - a) if a <= t < b else 0.0
            results[i] = value if t == t else np.nan


@kernel
def at_levels(z: Floats, left: Floats, right: Floats, p: Floats, upper: bool, out: Floats) -> None:
    """Write the lower quantile at level `p`, or at ``1 - p`` if `upper`, to `out`.

    A level that passes a step of the quantile function by rounding alone still finds that step.
    """
    slack = step_slack(left.size)
    found = np.empty(_BLOCK, np.uint64)
    levels = np.empty(_BLOCK)
    for start in range(0, p.size, _BLOCK):
        points, results = p[start : start + _BLOCK], out[start : start + _BLOCK]
        for i in range(points.size):
            levels[i] = 1 - points[i] if upper else points[i]
        _locate(z[:-1], levels[: points.size], False, found)
        for i in range(points.size):
            t, k = points[i], found[i]
            a, b, low, high = left[k], right[k], z[k], z[k + np.uint64(1)]
            if upper:
                value = a if t >= 1 - low else b - (b - a) * ((t - (1 - high)) / (high - low))
            else:
                value = b if t >= high else a + (b - a) * ((t - low) / (high - low))
            value, past = clip(value, a, b), levels[i] - low
            if past <= slack and k > 0 and past <= STEP_SHARE * min(low, 1 - low):
                below = right[k - np.uint64(1)]
                steps = below < a or below == left[k - np.uint64(1)]  # a gap, or an atom's top
                value = below if steps and past < high - levels[i] else value
            results[i] = value if 0 <= t <= 1 else np.nan
