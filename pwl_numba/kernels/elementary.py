"""Exponential and logarithm as inline polynomials, which unlike the library calls vectorise.

Both are good to a few units in the last place. Neither handles NaN or subnormal numbers.
"""

import math

import numpy as np

from pwl_numba.kernels.floats import from_bits, to_bits
from pwl_numba.kernels.jit import fused_helper

_LN2_HIGH = 6.93147180369123816490e-01  # ends in zero bits, so its multiples are exact
_LN2_LOW = 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52  # adding this leaves the nearest integer in the low bits
_E = tuple(1 / math.factorial(k) for k in range(14))
_L = tuple(2 / (2 * k + 1) for k in range(10))
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


@fused_helper
def exp(x: float) -> float:
    """Return e**x, as 0 below -700 and capped at e**700."""
    capped = x if x < 700.0 else 700.0
    shifted = (capped if capped > -700.0 else -700.0) * (1 / math.log(2)) + _ROUNDER
    power = shifted - _ROUNDER
    r = (capped - power * _LN2_HIGH) - power * _LN2_LOW
    r2 = r * r
    even = _E[2] + r2 * (_E[4] + r2 * (_E[6] + r2 * (_E[8] + r2 * (_E[10] + r2 * _E[12]))))
    odd = _E[3] + r2 * (_E[5] + r2 * (_E[7] + r2 * (_E[9] + r2 * (_E[11] + r2 * _E[13]))))
    scale = from_bits(((to_bits(shifted) + 1023) & 2047) << 52)
    return (1 + (r + r2 * (even + r * odd))) * scale if x > -700.0 else 0.0


@fused_helper
def log(x: float) -> float:
    """Return the logarithm of a non-negative number; about -709 for 0 and 710 for infinity."""
    biased = np.int64(np.uint64(to_bits(x) - _ROOT_HALF_BITS + (1023 << 52)) >> np.uint64(52))
    mantissa = from_bits(to_bits(x) - ((biased - 1023) << 52))
    power = from_bits(biased + 0x4330000000000000) - (2.0**52 + 1023)
    s = (mantissa - 1) / (mantissa + 1)
    s2 = s * s
    s4 = s2 * s2
    first = _L[1] + s4 * (_L[3] + s4 * (_L[5] + s4 * (_L[7] + s4 * _L[9])))
    second = _L[2] + s4 * (_L[4] + s4 * (_L[6] + s4 * _L[8]))
    return power * _LN2_HIGH + (2 * s + (s * s2 * (first + s2 * second) + power * _LN2_LOW))
