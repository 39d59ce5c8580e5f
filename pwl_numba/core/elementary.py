"""Elementary functions as inline polynomials, which unlike the library calls vectorise.

All are good to a few units in the last place; none handles NaN or subnormal numbers. Each is a
few short loops, which the processor overlaps far better than one long one.
"""

import functools
import math

import numpy as np

from pwl_numba.core.floats import from_bits, to_bits
from pwl_numba.core.jit import Floats, fused_helper
from pwl_numba.core.vectors import prefer_vectors

LANES = 64  #: the length of every array here

_LN2_HIGH = 6.93147180369123816490e-01  # ends in zero bits, so its multiples are exact
_LN2_LOW = 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52  # adding this leaves the nearest integer in the low bits
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD  # sqrt(1/2): mantissas end up between it and sqrt(2)
_TWO_TO_52_BITS = 0x4330000000000000  # adding a small integer to these bits adds it to 2**52
_CELL_BITS = 8  # of the mantissa; they choose an entry of `power_table`
_DROPPED = 52 - _CELL_BITS


def _shortened(series: list[float], low: float, high: float, size: int) -> tuple[float, ...]:
    """Return `size` coefficients that follow a power series on an interval.

    This is Chebyshev's economisation: each highest term in turn is traded for the polynomial of
    lower degree that is closest to it.
    """
    terms, slope, shift = np.array(series), 2 / (high - low), (low + high) / (low - high)
    chebyshev = [np.ones(1), np.array([shift, slope])]
    while len(chebyshev) < terms.size:
        doubled = np.convolve(chebyshev[-1], 2 * chebyshev[1])
        chebyshev.append(doubled - np.append(chebyshev[-2], [0, 0]))
    for top in reversed(chebyshev[size:]):
        terms = (terms - terms[-1] / top[-1] * top)[:-1]
    return tuple(terms.tolist())


#: (exp(r) - 1 - r) / r**2 for |r| < 0.347; it adds a relative error of 2e-17.
_E = _shortened([1 / math.factorial(k) for k in range(2, 16)], -0.347, 0.347, 10)
#: (2 atanh(s) - 2 s) / s**3 in s**2, for |s| < 0.172; it adds a relative error of 5e-18.
_L = _shortened([2 / (2 * k + 1) for k in range(1, 13)], 0.0, 0.172**2, 7)


@fused_helper
def exp(x: Floats, factor: float, spare: Floats) -> None:
    """Replace each x by exp(factor x), as 0 below exp(-700) and capped at exp(700)."""
    prefer_vectors()
    for m in range(LANES):
        y = factor * x[m]
        capped = y if y < 700.0 else 700.0
        capped = capped if capped > -700.0 else -700.0
        shifted = capped * (1 / math.log(2)) + _ROUNDER
        twos = shifted - _ROUNDER
        x[m] = (capped - twos * _LN2_HIGH) - twos * _LN2_LOW
        spare[m] = from_bits(((to_bits(shifted) + 1023) & 2047) << 52) if y > -700.0 else 0.0
    for m in range(LANES):
        r = x[m]
        r2 = r * r
        r4 = r2 * r2
        low = (_E[0] + r * _E[1]) + r2 * (_E[2] + r * _E[3])
        high = (_E[4] + r * _E[5]) + r2 * (_E[6] + r * _E[7]) + r4 * (_E[8] + r * _E[9])
        x[m] = spare[m] + spare[m] * (r + r2 * (low + r4 * high))


@fused_helper
def log(x: Floats, spare: Floats) -> None:
    """Replace each x by its logarithm; x must not be negative."""
    prefer_vectors()
    for m in range(LANES):
        y = x[m]
        biased = np.int64(np.uint64(to_bits(y) - _ROOT_HALF_BITS + (1023 << 52)) >> np.uint64(52))
        mantissa = from_bits(to_bits(y) - ((biased - 1023) << 52))
        twos = from_bits(biased + _TWO_TO_52_BITS) - (2.0**52 + 1023)
        spare[m] = (twos if y > 0 else -np.inf) if y < np.inf else np.inf
        x[m] = (mantissa - 1) / (mantissa + 1)
    for m in range(LANES):
        s = x[m]
        s2 = s * s
        s4 = s2 * s2
        low = (_L[0] + s2 * _L[1]) + s4 * (_L[2] + s2 * _L[3])
        high = (_L[4] + s2 * _L[5]) + s4 * _L[6]
        x[m] = spare[m] * math.log(2) + (2 * s + s * s2 * (low + s4 * s4 * high))


@functools.lru_cache(maxsize=8)
def power_table(exponent: float, octaves: int) -> Floats:
    """Return ``c**exponent`` at the centre c of each cell from 1 to ``2**octaves``, then a 0."""
    centres = 1 + (np.arange(1 << _CELL_BITS) + 0.5) / (1 << _CELL_BITS)
    return np.append(np.outer(2.0 ** np.arange(octaves), centres) ** exponent, 0.0)


@fused_helper
def power(x: Floats, exponent: float, table: Floats, spare: Floats) -> None:
    """Replace each x >= 0 by ``(1 + x)**exponent``, or by 0 beyond the end of `power_table`.

    Within a cell y = c (1 + r) with |r| <= 2**-9. For an exponent from -20 to 0, the binomial
    series of (1 + r) is then within 3e-18 after r**8.
    """
    prefer_vectors()
    first = 1023 << _CELL_BITS  # the leading bits of 1.0
    end = from_bits((first + table.size - 1) << _DROPPED)
    b2 = exponent * (exponent - 1) / 2
    b3 = b2 * (exponent - 2) * (1 / 3)
    b4 = b3 * (exponent - 3) * (1 / 4)
    b5 = b4 * (exponent - 4) * (1 / 5)
    b6 = b5 * (exponent - 5) * (1 / 6)
    b7 = b6 * (exponent - 6) * (1 / 7)
    b8 = b7 * (exponent - 7) * (1 / 8)
    for m in range(LANES):
        y = 1 + x[m]
        y = y if y < end else end
        spare[m] = from_bits(np.uint64(to_bits(y)) >> np.uint64(_DROPPED))  # the cell's number
        centre = from_bits(to_bits(y) & -(1 << _DROPPED) | 1 << (_DROPPED - 1))
        x[m] = (y - centre) / centre
    for m in range(LANES):
        r, near = x[m], table[np.uint64(to_bits(spare[m]) - first)]
        r2 = r * r
        low, high = (exponent + r * b2) + r2 * (b3 + r * b4), (b5 + r * b6) + r2 * (b7 + r * b8)
        x[m] = near + near * r * (low + r2 * r2 * high)


@fused_helper
def multiply(matrix: Floats, columns: Floats, out: Floats) -> None:
    """Set ``out = matrix @ columns``. Both sizes of the matrix are multiples of four."""
    prefer_vectors()
    for i in range(0, len(matrix), 2):
        first, second = out[i], out[i + 1]
        for m in range(LANES):
            first[m] = second[m] = 0.0
        for j in range(0, matrix.shape[1], 4):
            a, b, c, d = matrix[i, j], matrix[i, j + 1], matrix[i, j + 2], matrix[i, j + 3]
            e, f = matrix[i + 1, j], matrix[i + 1, j + 1]
            g, h = matrix[i + 1, j + 2], matrix[i + 1, j + 3]
            p, q, r, s = columns[j], columns[j + 1], columns[j + 2], columns[j + 3]
            for m in range(LANES):
                w, x, y, z = p[m], q[m], r[m], s[m]
                first[m] = first[m] + a * w + b * x + c * y + d * z
                second[m] = second[m] + e * w + f * x + g * y + h * z
