"""Follow lines: find where the sum crosses each threshold, and what lies beyond the last."""

import math
from typing import NamedTuple

import numpy as np

from pwl_numba.aggregation.methods.lines.tables import Tables, value_and_slope
from pwl_numba.core.jit import Floats, fused_helper, kernel, reordering_kernel

_END = 10.0  # a root beyond this has a normal tail under 1e-23
_STEP = 0.5  # of the rule along a line


class Lines(NamedTuple):
    """Line k is T = (t * direction + rests[k]) * scales[k], for a standard normal t."""

    direction: Floats
    rests: Floats
    scales: Floats
    weights: Floats  #: of importance sampling
    shifts: Floats  #: uniform; they move the rule along each line, which makes it unbiased


@reordering_kernel
def products(points: Floats, matrix: Floats) -> Floats:
    """Return ``points @ matrix.T``, without waking the threads of a BLAS."""
    out = np.empty((len(points), len(matrix)))
    for row in range(len(points)):
        for column in range(len(matrix)):
            total = 0.0
            for k in range(points.shape[1]):
                total += points[row, k] * matrix[column, k]
            out[row, column] = total
    return out


@fused_helper
def _total(tables: Tables, lines: Lines, k: int, t: float) -> tuple[float, float]:
    total, slope, scale = 0.0, 0.0, lines.scales[k]
    for risk in range(lines.direction.size):
        step = lines.direction[risk]
        value, rise = value_and_slope(tables, risk, (t * step + lines.rests[k, risk]) * scale)
        total, slope = total + value, slope + rise * step
    return total, slope * scale


@kernel
def crossings(
    tables: Tables, lines: Lines, thresholds: Floats, sign: float
) -> tuple[Floats, Floats]:
    """Return the summed weights beyond each increasing threshold, and each line's outermost root.

    Beyond means above if `sign` is 1, and at or below if it is -1.
    """
    sums, outermost = np.zeros(thresholds.size), np.empty(lines.scales.size)
    for k in range(lines.scales.size):
        low, t, previous, root, jump = -_END, 0.0, 1.0, 0.0, -np.inf
        total, slope = _total(tables, lines, k, t)
        for j in range(thresholds.size):
            # The sum is at most the threshold at `low` and above it at `high`; `total` is its value
            # at t. Newton's steps must shrink or bisection takes over, so steps and gaps are safe.
            high, last, start, above = _END, 4 * _END, t, np.inf
            straight = (thresholds[j] - total) / slope
            for turn in range(0 if thresholds[j] < jump else 100):  # the last root may serve again
                gap = thresholds[j] - total
                low, high = (max(low, t), high) if gap >= 0 else (low, t)
                step, above = gap / slope, above if gap >= 0 else total
                if turn and abs(step) < 5e-4 and slope > 0 and low <= t + step <= high:
                    root = t + step  # off by the square of the step
                    break
                if high - low < 1e-6:
                    root, jump = (low + high) / 2, above
                    break
                if not (low < t + step < high and abs(step) < 0.7 * last):
                    step = min(max((low + high) / 2 - t, -2.0), 2.0)
                elif turn == 0 and j > 1:  # correct for the bend that the last step showed
                    step = min(step * previous, high - t)
                t, last = t + step, abs(step) if turn else last
                total, slope = _total(tables, lines, k, t)
            previous = (root - start) / straight if 0.5 < (root - start) / straight < 2 else 1.0
            sums[j] += lines.weights[k] * math.erfc(sign * root * 0.5**0.5) / 2
            if sign > 0 or j == 0:
                outermost[k] = root
    return sums, outermost


@kernel
def moments(
    tables: Tables, lines: Lines, roots: Floats, centres: Floats, caps: Floats, sign: float
) -> Floats:
    """Return for each risk the weighted sum of E[(X - centre) beyond the root - (X past its cap)].

    Taking away what lies past the cap keeps the terms bounded however heavy the tail is. The caller
    adds its exact mean back. All is measured in the direction of `sign`.
    """
    sums = np.zeros(centres.size)
    for k in range(roots.size):
        # The rule starts at the root, so that no cell straddles the jump there. It runs inwards
        # from the far end, until no risk is past its cap: further in, none can be.
        root, scale = sign * roots[k], lines.scales[k]
        t = root + _STEP * (
            lines.shifts[k] + math.floor((min(max(root, 3.5), 7.0) + 2.5 - root) / _STEP)
        )
        counts = True
        while counts and t > -6:
            weight = lines.weights[k] * _STEP * math.exp(-t * t / 2) / math.sqrt(2 * math.pi)
            counts = t > root
            for risk in range(centres.size):
                variable = (sign * t * lines.direction[risk] + lines.rests[k, risk]) * scale
                value = value_and_slope(tables, risk, variable)[0]
                past = max(sign * (value - caps[risk]), 0.0)
                capped = sign * ((caps[risk] if past else value) - centres[risk])
                sums[risk] += weight * (capped if t > root else -past)
                counts = counts or past > 0
            t -= _STEP
    return sums
