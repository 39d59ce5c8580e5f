"""Put the rows in order of their totals."""

import numpy as np

from pwl_numba.core.floats import ordered_bits
from pwl_numba.core.jit import Floats, Ints, kernel
from pwl_numba.core.threads import chunks, parallel_map


@kernel
def _pack(totals: Floats, centre: float, first: int, mask: int, keys: Ints) -> None:
    """Write integers that fall as the totals rise, with the rows' numbers as their last bits."""
    for i in range(totals.size):
        keys[i] = ordered_bits(centre - totals[i]) & ~mask | (first + i)


@kernel
def _disordered(keys: Ints, totals: Floats, mask: int) -> Ints:
    """Return the places at which two totals share a key, and are in the wrong order."""
    found, count = np.empty(64, np.int64), 0
    for i in range(1, keys.size):
        if (
            keys[i] | mask == keys[i - 1] | mask
            and totals[keys[i] & mask] > totals[keys[i - 1] & mask]
        ):
            if count == found.size:
                found = np.concatenate((found, found))
            found[count] = i
            count += 1
    return found[:count]


def rows_in_order(totals: Floats, centre: float) -> Ints:
    """Return the numbers of the rows, in order of falling totals.

    Sorting plain integers is several times as fast as `numpy.argsort`.
    """
    keys, mask = np.empty(totals.size, np.int64), (1 << totals.size.bit_length()) - 1
    parallel_map(lambda p: _pack(totals[p], centre, p.start, mask, keys[p]), chunks(totals.size))
    keys.sort()
    for key in np.unique(keys[_disordered(keys, totals, mask)] & ~mask).tolist():
        same = keys[keys.searchsorted(key) : keys.searchsorted(key | mask, "right")]
        same[:] = same[np.argsort(-totals[same & mask], kind="stable")]
    keys &= mask
    return keys
