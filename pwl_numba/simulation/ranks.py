"""Give simulated years the ranks of a copula's draws."""

from typing import Any

import numpy as np

from pwl_numba.core.checks import LARGEST
from pwl_numba.core.floats import clip, from_bits, to_bits
from pwl_numba.core.jit import Floats, Ints, frozen, kernel
from pwl_numba.samples import sorting
from pwl_numba.samples.sample import Sample

_MINUS_ZERO = np.float64(-0.0).view(np.int64)
_TIE_FACTOR = 2.0**14
_LEAST_SIZE = 1e-200  # stands for zero, whose last bits would make a subnormal number


@kernel
def _tagged(values: Floats, centre: float, mask: int) -> Floats:
    """Return each value less a centre, with its position in its last bits."""
    out = np.empty(values.size)
    for i in range(values.size):
        distance = clip(values[i] - centre, -LARGEST / 2, LARGEST / 2)
        distance = distance if abs(distance) > _LEAST_SIZE else _LEAST_SIZE
        out[i] = from_bits(to_bits(distance) & ~mask | i)
    return out


def order_of(values: Floats) -> Ints:
    """Return the positions of the values, from the least up.

    Values that agree to about nine digits of their distance from the middle count as tied. That
    lets one plain sort do, which is three times as fast as an `argsort`.
    """
    mask, centre = (1 << values.size.bit_length()) - 1, float(np.median(values[:99]))
    tagged = _tagged(frozen(values), centre, mask)
    return sorting.sort(Sample(frozen(tagged))).values.view(np.int64) & mask


def moves(rows: Floats, order: Ints) -> Ints:
    """Return indices such that the totals of ``rows[:, indices]`` have an `order_of`."""
    totals = rows.sum(axis=0)
    if len(rows) > 1:  # drop the last bits, or rounding would order totals that are tied on paper
        offset = _TIE_FACTOR * np.median(np.abs(rows[:, :999]).sum(axis=0))
        totals = (totals + offset) - offset
    sources = np.empty_like(order)
    sources[order] = order_of(totals)
    return sources


def in_order(values: Any, order: Ints, out: Any) -> None:
    """Arrange values of any real type so that they have an `order_of`."""
    if values.dtype == float and not (values.view(np.int64) == _MINUS_ZERO).any():
        out[order] = sorting.sort(Sample(frozen(values))).values
    else:  # the package's own sort would change their type, or a zero's sign
        out[order] = np.sort(values)
