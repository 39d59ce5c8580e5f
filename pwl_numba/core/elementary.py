"""Exponential and logarithm as inline polynomials, which unlike the library calls vectorise.

Both are good to a few units in the last place; neither handles NaN or subnormal numbers. Each is
two short loops, which the processor overlaps far better than one long one.
"""

import math

import numpy as np

from pwl_numba.core.floats import from_bits, to_bits
from pwl_numba.core.jit import Floats, fused_helper
from pwl_numba.core.vectors import use_wide_vectors

LANES = 64  #: the length of every array here

_LN2_HIGH = 6.93147180369123816490e-01  # ends in zero bits, so its multiples are exact
_LN2_LOW = 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52  # adding this leaves the nearest integer in the low bits
_E = tuple(1 / math.factorial(k) for k in range(14))  # for |r| < 0.35 the next term is 4e-18
_L = tuple(2 / (2 * k + 1) for k in range(10))  # of 2 atanh(s), for |s| < 0.172
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD  # sqrt(1/2): mantissas end up between it and sqrt(2)
_TWO_TO_52_BITS = 0x4330000000000000  # adding a small integer to these bits adds it to 2**52


@fused_helper
def exp(x: Floats, factor: float, spare: Floats) -> None:
    """Replace each x by exp(factor x), as 0 below exp(-700) and capped at exp(700)."""
    use_wide_vectors()
    for m in range(LANES):
        y = factor * x[m]
        capped = y if y < 700.0 else 700.0
        capped = capped if capped > -700.0 else -700.0
        shifted = capped * (1 / math.log(2)) + _ROUNDER
        power = shifted - _ROUNDER
        x[m] = (capped - power * _LN2_HIGH) - power * _LN2_LOW
        spare[m] = from_bits(((to_bits(shifted) + 1023) & 2047) << 52) if y > -700.0 else 0.0
    for m in range(LANES):
        r = x[m]
        r2 = r * r
        r4 = r2 * r2
        low = (_E[2] + r * _E[3]) + r2 * (_E[4] + r * _E[5])
        middle = (_E[6] + r * _E[7]) + r2 * (_E[8] + r * _E[9])
        high = (_E[10] + r * _E[11]) + r2 * (_E[12] + r * _E[13])
        x[m] = spare[m] + spare[m] * (r + r2 * (low + r4 * (middle + r4 * high)))


@fused_helper
def log(x: Floats, shift: float, spare: Floats) -> None:
    """Replace each x by log(x + shift), which must not be negative."""
    use_wide_vectors()
    for m in range(LANES):
        y = x[m] + shift
        biased = np.int64(np.uint64(to_bits(y) - _ROOT_HALF_BITS + (1023 << 52)) >> np.uint64(52))
        mantissa = from_bits(to_bits(y) - ((biased - 1023) << 52))
        power = from_bits(biased + _TWO_TO_52_BITS) - (2.0**52 + 1023)
        spare[m] = (power if y > 0 else -np.inf) if y < np.inf else np.inf
        x[m] = (mantissa - 1) / (mantissa + 1)
    for m in range(LANES):
        s = x[m]
        s2 = s * s
        s4 = s2 * s2
        low = (_L[1] + s2 * _L[2]) + s4 * (_L[3] + s2 * _L[4])
        high = (_L[5] + s2 * _L[6]) + s4 * (_L[7] + s2 * _L[8] + s4 * _L[9])
        x[m] = spare[m] * math.log(2) + (2 * s + s * s2 * (low + s4 * s4 * high))
