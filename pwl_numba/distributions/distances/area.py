"""The area between two quantile functions, which is their Wasserstein distance."""

import math
from typing import NamedTuple

import numpy as np

from pwl_numba.core.floats import add, difference
from pwl_numba.core.jit import Floats, Integer, helper, kernel, reordering_kernel

#: A level and a value, then another level and value.
Line = tuple[float, float, float, float]


class QuantileCurve(NamedTuple):
    """A quantile function: cell k runs from left[k] to right[k] over the levels z[k] to z[k + 1].

    A sorted sample is a curve whose `left` and `right` are one array.
    """

    z: Floats
    left: Floats
    right: Floats


@kernel
def even_levels(z: Floats, start: int, stop: int) -> None:
    """Fill a part of `z` with the levels between values of equal weight."""
    for k in range(np.uint64(start), np.uint64(stop)):
        z[k] = k / (z.size - 1)


@helper
def mean_gap(start: float, end: float) -> float:
    """Return the mean absolute value of a linear function from its two ends."""
    a, b = abs(start), abs(end)
    # Across a zero the mean is (a² + b²) / (2 (a + b)), written so that no square can overflow.
    return (a + b) / 2 - (a * (b / (a + b)) if (start < 0) != (end < 0) else 0.0)


@helper
def cell_at(z: Floats, level: float, k: Integer) -> Integer:
    """Walk from cell k to the cell that holds a level."""
    while k > 0 and z[k] > level:
        k -= 1
    while k < z.size - 2 and z[k + 1] <= level:
        k += 1
    return k


@reordering_kernel
def line_area(curve: QuantileCurve, i: Integer, j: Integer, line: Line) -> float:
    """Return the area between cells i to j and a line above them."""
    a, start, b, end = line
    z, left, right = curve
    inverse, rise, total = 1 / (b - a), end - start, 0.0
    for k in range(np.uint64(i), np.uint64(j + 1)):
        bottom, top = z[k], z[k + np.uint64(1)]
        low, high = a if a > bottom else bottom, b if b < top else top
        base, climb, scale = (
            difference(left[k], start),
            difference(right[k], left[k]),
            1 / (top - bottom),
        )
        first = base + climb * share_of(low, bottom, scale) - rise * share_of(low, a, inverse)
        last = base + climb * share_of(high, bottom, scale) - rise * share_of(high, a, inverse)
        area = difference(high, low) * mean_gap(first, last)
        total += area if high > low else 0.0
    return total


@helper
def share_of(level: float, origin: float, scale: float) -> float:
    """Return ``(level - origin) * scale`` where reordering cannot reach."""
    return (level - origin) * scale


@kernel
def area_between(fine: QuantileCurve, coarse: QuantileCurve) -> float:
    """Return the area between two curves over the levels that `coarse` covers."""
    total = carry = 0.0
    j: Integer = 0
    for k in range(coarse.left.size):
        a, b = coarse.z[k], coarse.z[k + 1]
        i = j = cell_at(fine.z, a, j)
        stride = 1  # gallop, then bisect, to the last cell j that starts below b
        while j + stride < fine.left.size and fine.z[j + stride] < b:
            j, stride = j + stride, 2 * stride
        while stride > 1:
            stride >>= 1
            if j + stride < fine.left.size and fine.z[j + stride] < b:
                j += stride
        line = (a, coarse.left[k], b, coarse.right[k])
        total, carry = add(total, carry, line_area(fine, np.int64(i), j, line))
    return total + carry


@reordering_kernel
def bridge_integral(z: Floats, x: Floats) -> float:
    """Return the integral of sqrt(F (1 - F)) for a sorted sample (Equation 4.5)."""
    total = 0.0
    for k in range(1, x.size):
        total += math.sqrt(z[k] * (1 - z[k])) * difference(x[k], x[k - 1])
    return total
