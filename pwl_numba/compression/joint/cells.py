"""Add up rows that are neighbours in the order of their totals."""

from typing import NamedTuple

import numpy as np

from pwl_numba.compression.joint.ties import Ranking
from pwl_numba.core.floats import larger
from pwl_numba.core.jit import Floats, Ints, reordering_kernel
from pwl_numba.core.threads import parallel_map
from pwl_numba.samples.table import LossTable

#: Columns of a cell: its weight; how far a running sum inside it can be from a straight line; and
#: the weighted sums of the total, the lines and the groups, each less its centre.
WEIGHT, SLACK, TOTAL, LINES = range(4)
BATCH = 8192  #: rows that are fetched at once
_LONGEST = 256  # distinct totals in one cell


class Layout(NamedTuple):
    """What is summed: the total, each line, and each group."""

    centres: Floats
    members: Ints  #: the lines of all groups, one group after another
    ends: Ints  #: where each group ends among them


@reordering_kernel
def widened(rows: Floats, totals: Floats, layout: Layout) -> Floats:
    """Return the rows with their totals and their groups, less the centres."""
    dim, centres = rows.shape[1], layout.centres
    out = np.empty((len(rows), centres.size))
    for i in range(len(rows)):
        out[i, 0] = totals[i] - centres[0]
        for k in range(np.uint64(dim)):
            out[i, k + np.uint64(1)] = rows[i, k] - centres[k + np.uint64(1)]
        start = 0
        for group in range(layout.ends.size):
            total = 0.0
            for k in range(start, layout.ends[group]):
                total += out[i, 1 + layout.members[k]]
            out[i, 1 + dim + group], start = total, layout.ends[group]
    return out


@reordering_kernel
def in_cells(rows: Floats, ties: Ints, weights: Floats, allowed: float) -> Floats:
    """Return cells of `widened` rows that are in order, each with a slack of at most `allowed`.

    Rows with the same entry of `ties` count as one, which shares a level inside them pro rata.
    """
    width = np.uint64(rows.shape[1])
    cells = np.empty((len(rows), TOTAL + rows.shape[1]))
    sums, masses = np.zeros((_LONGEST + 1, rows.shape[1])), np.zeros(_LONGEST + 1)
    gaps, count, i, length = np.empty(rows.shape[1]), 0, 0, _LONGEST if allowed > 0 else 1
    while i < len(rows):
        start, size = i, 0
        while i < len(rows) and (size < length or ties[i] == ties[i - 1]):
            before = size
            size += i == start or ties[i] != ties[i - 1]
            weight = weights[i] if weights.size else 1.0
            masses[size] = masses[before] + weight
            for k in range(width):
                sums[size, k] = sums[before, k] + weight * rows[i, k]
            i += 1
        for k in range(width):
            gaps[k] = 0.0
        for j in range(1, size):
            share = masses[j] / masses[size]
            for k in range(width):
                gaps[k] = larger(gaps[k], abs(sums[j, k] - share * sums[size, k]))
        slack = 0.0
        for k in range(width):
            slack = larger(slack, gaps[k])
        if slack > allowed:
            i, length = start, size // 2
        elif masses[size] > 0:
            cells[count, WEIGHT], cells[count, SLACK] = masses[size], slack
            for k in range(width):
                cells[count, np.uint64(TOTAL) + k] = sums[size, k]
            count += 1
            if slack < allowed / 2:
                length = min(2 * length, _LONGEST)
    return cells[:count].copy()


def deviations(weights: Floats, sums: Floats) -> Floats:
    """Return D (see `runs`) at the ends of cells.

    It is summed from the nearer end, so that both ends keep their digits.
    """
    terms = sums - weights * (sums.sum() / weights.sum())
    above, below = np.append(0.0, np.cumsum(terms)), np.append(-np.cumsum(terms[::-1])[::-1], 0.0)
    return np.maximum(np.where(np.append(terms > 0, False), above, below), 0)


def sorted_cells(
    table: LossTable, ranking: Ranking, weights: Floats, layout: Layout, share: float
) -> Floats:
    """Return the cells from the largest total down. Slack is about a `share` of `deviations`."""
    rows, totals, ties = ranking
    stops = np.unique(np.append(ties.searchsorted(ties[BATCH::BATCH], "right"), ties.size))
    starts = np.append(0, stops[:-1])
    centred = totals - layout.centres[0]
    if weights.size:
        masses = weights[rows]
        batch_weights = np.add.reduceat(masses, starts)
        centred *= masses
    else:
        masses = np.empty(0)
        batch_weights = (stops - starts).astype(float)
    sizes = deviations(batch_weights, np.add.reduceat(centred, starts))
    allowed = share * np.minimum(sizes[:-1], sizes[1:])
    del centred

    def cells_of(start: int, stop: int, slack: float) -> Floats:
        part = slice(start, stop)
        wide = widened(table.rows(rows[part]), totals[part], layout)
        return in_cells(wide, ties[part], masses[part], slack)

    def batch(k: int) -> list[Floats]:
        start, stop = starts[k], stops[k]
        if stop - start <= 2 * BATCH:
            return [cells_of(start, stop, allowed[k])]
        # A long tie is added up piece by piece, so that it is never in memory at once.
        tie = ties[stop - 1]
        pieces = [cells_of(j, min(j + BATCH, stop), 0.0) for j in range(tie, stop, BATCH)]
        whole = np.concatenate(pieces).sum(axis=0, keepdims=True)
        return [cells_of(start, tie, allowed[k]), whole[whole[:, WEIGHT] > 0]]

    parts = [part for found in parallel_map(batch, range(stops.size)) for part in found]
    return np.concatenate(parts)
