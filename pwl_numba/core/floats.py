"""Floating-point building blocks."""

import math
from typing import Any

import numpy as np

from pwl_numba.core.jit import Floats, Integer, helper, kernel

#: The largest relative error of one rounding.
ROUNDOFF = 2.0**-53
#: Two amounts are equal on paper if they differ by at most so many roundings of their terms.
TIE_ROUNDINGS = 8
TIE = TIE_ROUNDINGS * ROUNDOFF
#: The same for a total, whose terms were rounded too.
SUM_TIE = 2 * TIE
_PAPER_DIGITS = 12  # the most that an amount is taken to be written with
INFINITY_BITS = 0x7FF0000000000000
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio, which scatters well


def past_ties(x: Any, size: Any = 0.0) -> Any:
    """Move thresholds up past the totals that equal them on paper; `size` is that of the terms."""
    return x + SUM_TIE * np.clip(np.abs(x), size, 1e300)


def on_paper(x: Floats, size: float) -> Floats:
    """Return the short decimals that values miss only by the rounding of terms of a size."""
    if not 1e-10 < size < 10.0**_PAPER_DIGITS:
        return x
    scale = 10.0 ** (_PAPER_DIGITS - math.ceil(math.log10(size)))
    short = np.rint(x * scale) / scale
    return np.where(np.abs(short - x) <= np.minimum(TIE * size, 1e-9 * np.abs(x)), short, x)


@helper
def to_bits(value: float) -> Any:
    """Read a float as an int64.

    Non-negative floats keep their order and negative ones come out negative. A minimum or maximum
    taken on these integers vectorises; on floats it would need the flag that assumes away NaN.
    """
    return np.float64(value).view(np.int64)


@helper
def from_bits(bits: Integer) -> Any:
    """Undo `to_bits`."""
    return np.int64(bits).view(np.float64)


@helper
def ordered_bits(value: float) -> Any:
    """Map floats to int64s in the same order, with both zeros as one."""
    bits = to_bits(value + 0.0)
    return bits ^ ((bits >> 63) & 0x7FFFFFFFFFFFFFFF)


@helper
def mixed(state: np.uint64, word: np.uint64) -> np.uint64:
    """Return the state of a hash after one more word."""
    state = (state ^ word ^ word >> np.uint64(32)) * _GOLDEN
    return state ^ state >> np.uint64(29)


@helper
def larger(a: float, b: float) -> float:
    """Return the larger in one instruction, which `max` is not; `b` if either is NaN."""
    return a if a > b else b


@helper
def smaller(a: float, b: float) -> float:
    """Mirror `larger`."""
    return a if a < b else b


@helper
def clip(value: float, low: float, high: float) -> float:
    """Return the point of [low, high] nearest to `value`."""
    value = high if value > high else value
    return low if value < low else value


@helper
def difference(a: float, b: float) -> float:
    """Subtract where reordering cannot reach, so that a common offset cancels exactly."""
    return a - b


@helper
def add(total: float, carry: float, term: float) -> tuple[float, float]:
    """Add to the compensated sum ``total + carry`` (Knuth's two-sum)."""
    result = total + term
    part = result - total
    return result, carry + ((total - (result - part)) + (term - part))


@kernel
def running_sum(terms: Floats) -> Floats:
    """Return 0 and the compensated partial sums of `terms`."""
    sums = np.empty(terms.size + 1)
    sums[0] = total = carry = 0.0
    for k in range(terms.size):
        total, carry = add(total, carry, terms[k])
        sums[k + 1] = total + carry
    return sums


@kernel
def centred_sum(x: Floats, weights: Floats, origin: float) -> float:
    """Return the compensated sum of ``x - origin``, weighted if there are weights."""
    total = carry = 0.0
    for i in range(x.size):
        total, carry = add(total, carry, (x[i] - origin) * (weights[i] if weights.size else 1.0))
    return total + carry
