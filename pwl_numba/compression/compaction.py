"""Merge overlapping bins without letting them creep wider.

Each bin is given a level, and bins merge when they start in the same cell of width 2**level and end
in it or the next. The merged bin fits the same two cells, so merging again never widens it further.
"""

import math

import numpy as np

from pwl_numba.compression.bins import ATOM_SHARE, Bins
from pwl_numba.core.jit import Flags, Floats
from pwl_numba.samples import bin_table as kernels
from pwl_numba.samples.bin_table import EXCESS, HIGH, LOW, WEIGHT

_SHARE = 1 / 50  # of the accuracy that merging may use up
_MANY_ROWS = 30_000
_MOST_ROWS = 400_000
#: VaR is read in this upper share of the weight. Merging keeps the bins there narrower than
#: `_TAIL_WIDTH` times their distance from the median, which is about how they were counted.
_TAIL_SHARE, _TAIL_WIDTH = 0.1, 2.0**-10


def in_order(table: Floats) -> Floats:
    """Sort bins by their means."""
    return table[np.argsort(table[:, LOW] + table[:, EXCESS], kind="stable")]


def _sizes(bins: Bins) -> tuple[Floats, Flags]:
    """Return the arguments of `Bins.coarsened` for merges that no later value can spoil.

    The size is the smaller of E[(t - X)+] and E[(X - t)+], times the weight. Unlike D, those only
    grow as values arrive, and D is never below the smaller.
    """
    steps = np.diff(bins.means())
    below = np.cumsum(steps * np.cumsum(bins.weight)[:-1])
    above = np.cumsum(steps[::-1] * np.cumsum(bins.weight[::-1])[:-1])[::-1]
    sizes = np.minimum(np.append([0, 0], below), np.append(above, [0, 0]))
    return sizes, (bins.low == bins.high) & (bins.mass > ATOM_SHARE / 10)


def _widths_for_var(bins: Bins) -> Floats:
    """Return how wide each bin may become without blurring VaR at the usual levels."""
    levels, means = np.cumsum(bins.mass), bins.means()
    distance = means - means[levels.searchsorted(0.5)]
    return np.where(levels > 1 - _TAIL_SHARE, _TAIL_WIDTH * distance, np.inf)


def thinned(bins: Bins, accuracy: float) -> Bins:
    """Merge neighbours among the many disjoint bins of one chunk, which takes no sort."""
    if len(bins.table) < _MANY_ROWS:
        return bins
    return bins.coarsened(*_sizes(bins), _SHARE * accuracy / 2, _widths_for_var(bins))


def _allowed_widths(bins: Bins, tolerance: float) -> Floats:
    """Return how wide a bin may be at each mean."""
    means, (sizes, alone) = bins.means(), _sizes(bins)
    points = np.column_stack((bins.weight, means, means, np.zeros(means.size)))
    runs = kernels.coarsen(points, sizes, tolerance, alone, np.empty(0))[0]
    return (runs[:, HIGH] - runs[:, LOW])[np.searchsorted(runs[:, HIGH], means)] * ~alone


def _merged(bins: Bins, widths: Floats) -> Bins:
    span = np.maximum(bins.high - bins.low, widths)
    size = np.maximum(np.abs(bins.low), np.abs(bins.high))
    # Where no width is allowed the cell is finer than floats, so only equal values merge.
    cell = np.ldexp(0.5, np.frexp(np.maximum(span, np.maximum(size * 2.0**-55, 1e-322)))[1])
    cell[bins.high / cell > np.floor(bins.low / cell) + 2] *= 2
    index = np.floor(bins.low / cell)
    order = np.lexsort((index, cell))
    table, cell, index = bins.table[order], cell[order], index[order]
    first = np.append(True, (cell[1:] != cell[:-1]) | (index[1:] != index[:-1]))
    starts = np.flatnonzero(first)
    weight, low = (
        np.add.reduceat(table[:, WEIGHT], starts),
        np.minimum.reduceat(table[:, LOW], starts),
    )
    high, group = np.maximum.reduceat(table[:, HIGH], starts), np.cumsum(first) - 1
    shares = table[:, WEIGHT] / weight[group] * (table[:, LOW] - low[group] + table[:, EXCESS])
    excess = np.minimum(np.add.reduceat(shares, starts), high - low)
    longest = int(np.diff(np.append(starts, len(table))).max())
    return Bins(
        in_order(np.column_stack((weight, low, high, excess))),
        bins.depth + 2 * longest,
        bins.pivots,
    )


def compact(bins: Bins, accuracy: float) -> Bins:
    """Return fewer bins; if the sample leaves too many, give up accuracy to bound memory."""
    tolerance, most = _SHARE * accuracy, min(_MOST_ROWS, 2000 / math.sqrt(min(accuracy, 1e-3)))
    bins = _merged(bins, np.zeros(len(bins.table)))  # gathers each atom before it is weighed
    for attempt in range(40):
        widths = _allowed_widths(bins, tolerance * 4**attempt)
        bins = _merged(bins, np.minimum(widths, _widths_for_var(bins) * 2**attempt))
        if len(bins.table) <= most:
            break
    return bins
