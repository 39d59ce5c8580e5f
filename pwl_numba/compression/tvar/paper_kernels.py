"""The loops of Arbenz and Guevara-Alarcón (2016), on a sorted sample.

All take ``deviation[k] = k·mean - (X_1 + ... + X_k)`` for the k from a segment's start to its
end. Every formula of the paper can be written in the height of that curve above its chord, which
unlike raw prefix sums does not depend on a shift of the sample.
"""

import math

import numpy as np

from pwl_numba.core.floats import INFINITY_BITS, add, difference, from_bits, to_bits
from pwl_numba.core.jit import Floats, helper, kernel, reordering_kernel

_BLOCK = 1024
_PRIME = 2**31 - 1  # above any number of blocks, so its multiples visit each block once


@kernel
def deviations(x: Floats, mean: float, rest: float, upper: bool, curve: Floats) -> None:
    """Sum a sample about ``mean + rest`` from one end as far as the curve's peak, into `curve`."""
    size, total, carry = x.size, 0.0, 0.0
    curve[size if upper else 0] = 0.0
    for count in range(1, size):
        k = size - count if upper else count
        if (x[k - 1] - mean < rest) == upper:
            break
        term = (x[k] - mean) - rest if upper else rest - (x[k - 1] - mean)
        total, carry = add(total, carry, term)
        curve[k] = total + carry


@helper
def _height(deviation: Floats, k: int, inverse: float) -> tuple[float, float]:
    """Return the curve's height above its chord at k, and -b_k of Theorem A.1."""
    size = deviation.size - 1
    count = np.float64(np.int32(k))  # unlike int64, int32 converts in vector registers
    before, after = count * inverse, (size - count) * inverse
    height = deviation[np.uint64(k)] - after * deviation[0] - before * deviation[size]
    return height, count * after


@kernel
def delta_range(deviation: Floats, accuracy: float) -> tuple[float, float]:
    """Return the least and greatest admissible delta (Theorems A.1 and A.2).

    The least is floored at 0. Once it passes the greatest the rest is not looked at.
    """
    size = deviation.size - 1
    inverse, least, greatest = 1 / size, 0, INFINITY_BITS
    blocks = (size + _BLOCK - 1) // _BLOCK
    for turn in range(blocks):
        # Blocks are visited in a scattered order, so that an empty range shows early.
        start = (turn * _PRIME % blocks) * _BLOCK
        for k in range(max(start, 1), min(start + _BLOCK, size)):
            height, bow = _height(deviation, k, inverse)
            slack, factor = accuracy * deviation[np.uint64(k)], 1 / bow
            least = max(least, to_bits((height - slack) * factor))
            greatest = min(greatest, to_bits((height + slack) * factor))
        if least > greatest:
            break
    return from_bits(least), from_bits(greatest)


@reordering_kernel
def regression_slope(deviation: Floats) -> float:
    """Return the least-squares delta (Theorem 5.7), summed by parts."""
    size = deviation.size - 1
    middle, area = (deviation[0] + deviation[size]) / 2, 0.0  # the chord's mean height
    for k in range(1, size):
        area += difference(deviation[k], middle)
    return max(0.0, 6 * area / size / size)


@helper
def _misfit(deviation: Floats, k: int, inverse: float, delta: float) -> float:
    height, bow = _height(deviation, k, inverse)
    return abs(height - delta * bow)


@kernel
def bisection_point(deviation: Floats, delta: float) -> int:
    """Return the first k at which the integrated error is largest (Algorithm 5.9).

    The error is a difference of two concave curves. Between a block's ends each leaves its chord
    by at most a quarter of the block times its change of slope, which rules out most blocks.
    """
    size, block = deviation.size - 1, 128
    inverse, floor, largest, best = 1 / size, 0.0, -1.0, 1
    for k in range(block, size, block):
        floor = max(floor, _misfit(deviation, k, inverse, delta))
    for start in range(0, size, block):
        stop = min(start + block, size)
        turn = (deviation[start + 1] - deviation[start]) - (deviation[stop] - deviation[stop - 1])
        sag = block * (max(turn, 2 * delta * block * inverse) / 4 + 1e-14 * deviation[start])
        first = _misfit(deviation, start, inverse, delta)
        if max(first, _misfit(deviation, stop, inverse, delta)) + sag >= floor:
            for k in range(max(start, 1), stop):
                misfit = _misfit(deviation, k, inverse, delta)
                if misfit > largest:
                    largest, best = misfit, k
    return best


@kernel
def strict_limit(deviation: Floats, accuracy: float) -> float:
    """Return the greatest delta that is admissible between the sample's levels too.

    An admissible segment passes the tests of Theorems B.1 and B.2 exactly when its delta is within
    this limit, which is the tangency condition of `compression.tvar.corridor.slope_range`.
    """
    size = deviation.size - 1
    most = INFINITY_BITS
    for k in range(size):
        slope, count = deviation[k + 1] - deviation[k], np.float64(np.int32(k))
        at_a = (1 + accuracy) * (deviation[k] - slope * count) - deviation[0]
        at_b = (1 + accuracy) * (deviation[k + 1] + slope * (size - 1 - count)) - deviation[size]
        root = math.sqrt(at_a if at_a > 0 else 0.0) + math.sqrt(at_b if at_b > 0 else 0.0)
        most = min(most, to_bits(root * root))
    return from_bits(most) / size


@kernel
def grid_error(deviation: Floats, x: Floats, y: Floats) -> float:
    """Return the left side of Equation 4.1 for centred points whose levels are multiples of 1/n."""
    n = deviation.size - 1
    worst = drift = 0.0
    for point in range(x.size - 1):
        start, stop = round(y[point] * n), round(y[point + 1] * n)
        if stop > start:
            part, size = deviation[start : stop + 1], stop - start
            step = part[0] - part[size] - size * (x[point] + x[point + 1]) / 2
            for k in range(1, min(size + 1, n - start)):
                height, bow = _height(part, k, 1 / size)
                error = drift + step * k / size + (x[point + 1] - x[point]) / 2 * bow - height
                worst = max(worst, abs(error) / part[k])
            drift += step
    return worst


@reordering_kernel
def block_excess(blocks: Floats) -> Floats:
    """Return each row's mean less its first value."""
    excess = np.empty(len(blocks))
    for row in range(len(blocks)):
        total = 0.0
        for k in range(blocks.shape[1]):
            total += difference(blocks[row, k], blocks[row, 0])
        excess[row] = total / blocks.shape[1]
    return excess
