"""The standard normal's quantile and tail, in forms that vectorise."""

import functools

import numpy as np
from scipy import special

from pwl_numba.core.elementary import LANES, exp
from pwl_numba.core.floats import from_bits, larger, smaller, to_bits
from pwl_numba.core.jit import Floats, fused_helper
from pwl_numba.core.vectors import prefer_vectors

_OCTAVES, _CELL_BITS = 100, 4  # of the table of quantiles
_DROPPED = 52 - _CELL_BITS
_LEAST = 2.0**-_OCTAVES
_FIRST_CELL = int(np.float64(_LEAST).view(np.int64)) >> _DROPPED
#: The tail beyond z is exp(-z**2 / 2) times a smooth function of s = 1 / (z + _SHIFT).
_SHIFT, _LAST = 4.0, 12.0
_MIDDLE = (1 / _SHIFT + 1 / (_LAST + _SHIFT)) / 2


def chebyshev_places(count: int) -> Floats:
    """Return Chebyshev's places for interpolation between 0 and 1."""
    return (1 - np.cos((np.arange(count) + 0.5) * np.pi / count)) / 2


def _tail_polynomial() -> tuple[float, ...]:
    """Interpolate that function over s, for z from 0 to `_LAST`; the highest power comes first."""
    s = _MIDDLE + (2 * chebyshev_places(17) - 1) * (1 / _SHIFT - _MIDDLE)
    values = special.erfcx((1 / s - _SHIFT) * 0.5**0.5) / (2 * s)
    return tuple(np.linalg.solve(np.vander(s - _MIDDLE), values).tolist())


_TAIL = _tail_polynomial()


@fused_helper
def normal_tail(z: Floats, room: Floats) -> None:
    """Replace each z by the probability beyond it. Up to |z| = 12 the relative error is 1e-13.

    `room` has three rows.
    """
    prefer_vectors()
    squares, s, sums = room[0], room[1], room[2]
    for m in range(LANES):
        squares[m], s[m] = z[m] * z[m], 1 / (abs(z[m]) + _SHIFT)
    exp(squares, -0.5, sums)
    for m in range(LANES):
        sums[m] = 0.0
    for term in _TAIL:
        for m in range(LANES):
            sums[m] = sums[m] * (s[m] - _MIDDLE) + term
    for m in range(LANES):
        tail = sums[m] * s[m] * squares[m]
        z[m] = tail if z[m] > 0 else 1 - tail


@functools.cache
def normal_table() -> Floats:
    """Return a cubic for the normal quantile on each cell of floats up to 1/2; good to 1e-8."""
    cells = _FIRST_CELL + np.arange(((_OCTAVES - 1) << _CELL_BITS) + 2)
    starts = (cells << _DROPPED).view(float)
    places = chebyshev_places(4)
    values = special.ndtri(starts[:-1] + places[:, None] * np.diff(starts))
    cubics = np.linalg.solve(np.vander(places, increasing=True), values)
    return np.ascontiguousarray((cubics / np.diff(starts) ** np.arange(4)[:, None]).T)


@fused_helper
def normal_quantile(table: Floats, p: float) -> float:
    """Return the standard normal quantile."""
    tail = larger(smaller(p, 1 - p), _LEAST)
    cell = to_bits(tail) >> _DROPPED
    row, d = np.uint64(cell - _FIRST_CELL), tail - from_bits(cell << _DROPPED)
    z = table[row, 0] + d * (table[row, 1] + d * (table[row, 2] + d * table[row, 3]))
    return np.copysign(z, p - 0.5)
