"""Add up rows that are neighbours in the order of their totals."""

from typing import NamedTuple

import numpy as np

from pwl_numba.compression.joint.ties import Ranking
from pwl_numba.core.floats import larger
from pwl_numba.core.jit import Floats, Ints, helper, kernel, reordering_kernel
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


@helper
def _sums_and_slack(
    rows: Floats, weights: Floats, is_last: Floats, mass: float, cell: Floats
) -> float:
    """Write the weighted sums of some rows to a cell; return how far they stray from their lines.

    Four columns are taken at a time, which stay in registers. Past the last column, it is
    repeated. `is_last` is 1 where a tie ends.
    """
    last, slack = rows.shape[1] - 1, 0.0
    for first in range(0, last + 1, 4):
        j, k = np.uint64(first), np.uint64(min(first + 1, last))
        m, n = np.uint64(min(first + 2, last)), np.uint64(min(first + 3, last))
        a = b = c = d = 0.0
        for i in range(len(rows)):
            w = weights[i]
            a, b, c, d = (
                a + w * rows[i, j],
                b + w * rows[i, k],
                c + w * rows[i, m],
                d + w * rows[i, n],
            )
        cell[j], cell[k], cell[m], cell[n] = a, b, c, d
        means = a / mass, b / mass, c / mass, d / mass
        a = b = c = d = 0.0
        for i in range(len(rows) - 1):
            w = weights[i]
            a, b = a + w * (rows[i, j] - means[0]), b + w * (rows[i, k] - means[1])
            c, d = c + w * (rows[i, m] - means[2]), d + w * (rows[i, n] - means[3])
            gap = larger(larger(abs(a), abs(b)), larger(abs(c), abs(d)))
            slack = larger(slack, gap * is_last[i])
    return slack


@kernel
def in_cells(rows: Floats, ties: Ints, weights: Floats, allowed: float) -> Floats:
    """Return cells of `widened` rows that are in order, each with a slack of at most `allowed`.

    Rows with the same entry of `ties` count as one, which shares a level inside them pro rata.
    """
    cells = np.empty((len(rows), TOTAL + rows.shape[1]))
    masses, is_last = np.ones(len(rows)), np.ones(len(rows))
    for i in range(len(rows) - 1):
        is_last[i] = ties[i] != ties[i + 1]
    for i in range(weights.size):
        masses[i] = weights[i]
    count, start, length = 0, 0, _LONGEST if allowed > 0 else 1
    while start < len(rows):
        stop, size, mass = start, 0, 0.0
        while stop < len(rows) and size < length:
            stop, size, mass = stop + 1, size + int(is_last[stop]), mass + masses[stop]
        own, slack = slice(start, stop), 0.0
        if mass > 0:
            slack = _sums_and_slack(
                rows[own], masses[own], is_last[own], mass, cells[count, TOTAL:]
            )
        if slack > allowed:
            length = size // 2
            continue
        cells[count, WEIGHT], cells[count, SLACK] = mass, slack
        count, start = count + (mass > 0), stop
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
