"""Rearrange columns so that each is ordered oppositely to the sum of the others.

Risk j's quantiles stand in `values` from ``starts[j]`` on, in increasing order, so that equal risks
can share them. ``ranks[j, i]`` says which of them row i has. Each step lowers the variance of the
rows' sums.
"""

import numpy as np
from numpy.typing import NDArray

from pwl_numba.core.floats import clip, larger
from pwl_numba.core.jit import Floats, Ints, kernel

Ranks = NDArray[np.uint32]
_BUCKETS_PER_ROW = 2
_GOLDEN = np.uint32(0x9E3779B1)  # a prime near 2**32 over the golden ratio


@kernel
def row_sums(values: Floats, starts: Ints, ranks: Ranks) -> Floats:
    """Return each row's sum."""
    sums = np.zeros(ranks.shape[1])
    for j in range(len(ranks)):
        column, rank = values[starts[j] :], ranks[j]
        for i in range(sums.size):
            sums[i] += column[rank[i]]
    return sums


@kernel
def split(ranks: Ranks, parts: int) -> Ranks:
    """Turn each row into `parts` rows, a power of two, which share out its cells at random."""
    dim, size = ranks.shape
    finer = np.empty((dim, parts * size), np.uint32)
    for j in range(dim):
        for k in range(parts):
            old, new = ranks[j], finer[j, k * size :]
            for i in range(size):  # a hash of the cell's place draws its turn
                turn = np.uint32(np.uint32(j * size + i) * _GOLDEN)
                turn = np.uint32((turn ^ turn >> np.uint32(15)) * _GOLDEN) >> np.uint32(24)
                new[i] = parts * old[i] + ((turn ^ k) & (parts - 1))
    return finer


@kernel
def sweep(
    values: Floats, starts: Ints, ranks: Ranks, sums: Floats, least: float, ceiling: float
) -> float:
    """Rearrange each column once, keeping `sums` up to date. Returns the widest bucket used.

    Rows are ordered by one counting sort on the sum of the other columns, so the least sum ends
    at most a bucket's width below that of an exact sort. `least` is the least sum now, and no
    arrangement's exceeds `ceiling`. A row that is above the ceiling even with the column's lowest
    value cannot be the least, so all such rows share the last bucket.
    """
    size, lowest, widest = sums.size, 0.0, 0.0
    for j in range(len(ranks)):
        lowest += values[starts[j]]
    keys, ends = np.empty(size, np.uint32), np.empty(_BUCKETS_PER_ROW * size, np.uint32)
    for j in range(len(ranks)):
        column, rank, last = values[starts[j] :], ranks[j], ends.size - 1.0
        floor = larger(lowest - column[0], least - column[size - 1])
        width = larger(ceiling - column[0] - floor, 1e-290) / last
        widest, scale = larger(widest, width), 1 / width
        for i in range(size):
            sums[i] -= column[rank[i]]
        for i in range(size):
            keys[i] = np.uint32(clip((sums[i] - floor) * scale, 0.0, last))
        for k in range(ends.size):
            ends[k] = 0
        for i in range(size):
            ends[keys[i]] += 1
        left = np.uint32(size)
        for k in range(ends.size):  # the lowest bucket takes the highest ranks
            ends[k], left = left, np.uint32(left - ends[k])
        for i in range(size):
            ends[keys[i]] = rank[i] = np.uint32(ends[keys[i]] - 1)
        for i in range(size):
            sums[i] += column[rank[i]]
    return widest
