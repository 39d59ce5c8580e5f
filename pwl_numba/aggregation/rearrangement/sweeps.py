"""Rearrange columns so that each is ordered oppositely to the sum of the others.

``values[j]`` holds risk j's quantiles in increasing order, and ``ranks[j, i]`` says which of them
row i has. Each such step lowers the variance of the rows' sums.
"""

import numpy as np
from numpy.typing import NDArray

from pwl_numba.core.jit import Floats, kernel

Ranks = NDArray[np.uint32]
_BITS = 11  # of the key in each of three passes
_DIGITS = 1 << _BITS


@kernel
def row_sums(values: Floats, ranks: Ranks) -> Floats:
    """Return each row's sum."""
    sums = np.zeros(ranks.shape[1])
    for j in range(len(ranks)):
        for i in range(sums.size):
            sums[i] += values[j, ranks[j, i]]
    return sums


@kernel
def sweep(values: Floats, ranks: Ranks, sums: Floats) -> None:
    """Rearrange each column once, keeping `sums` up to date.

    Rows are ordered by a radix sort on single-precision keys. Rows that it cannot tell apart differ
    by 1e-7 of their distance from the least sum, far less than the grid resolves.
    """
    size, mask = sums.size, np.uint64(_DIGITS - 1)
    items, spare = np.empty(size, np.uint64), np.empty(size, np.uint64)
    counts = np.empty((3, _DIGITS), np.uint32)
    for j in range(len(ranks)):
        least, most = np.inf, -np.inf
        for i in range(size):
            sums[i] -= values[j, ranks[j, i]]
            least, most = min(least, sums[i]), max(most, sums[i])
        counts[:] = 0
        scale = 1 / (most - least + 1e-300)
        for i in range(size):  # the bits of a non-negative float rise with it; the row rides below
            key = np.uint64(np.float32((sums[i] - least) * scale).view(np.uint32))
            items[i] = key << np.uint64(31) | np.uint64(i)
            for turn in range(3):
                counts[turn, key >> np.uint64(_BITS * turn) & mask] += 1
        for turn in range(3):
            start, shift = np.uint32(0), np.uint64(31 + _BITS * turn)
            for digit in range(_DIGITS):
                start, counts[turn, digit] = np.uint32(start + counts[turn, digit]), start
            for i in range(size):
                digit = items[i] >> shift & mask
                spare[counts[turn, digit]] = items[i]
                counts[turn, digit] += 1
            items, spare = spare, items
        for k in range(size):
            row = items[k] & np.uint64(2**31 - 1)
            ranks[j, row] = size - 1 - k
            sums[row] += values[j, size - 1 - k]
