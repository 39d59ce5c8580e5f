"""Compress a table that is not in memory, in passes over its blocks.

The first pass summarises each line and the total. The second drops the rows into cells between
quantiles of the total, and keeps the far tails whole. The order inside such a cell is not known,
so its slack is the most that any order could give. A cell with too much is opened in a third pass.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pwl_numba.compression.distributed import merged_lists
from pwl_numba.compression.joint.cells import (
    BATCH,
    SLACK,
    TOTAL,
    WEIGHT,
    Layout,
    deviations,
    in_cells,
    widened,
)
from pwl_numba.compression.joint.ties import exact_totals, first_of_ties
from pwl_numba.compression.summary import Summary
from pwl_numba.core.floats import larger, smaller
from pwl_numba.core.jit import Flags, Floats, Ints, kernel
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.samples.lazy_table import LazyTable
from pwl_numba.samples.subtotals import spread_out, telling_rows
from pwl_numba.samples.table import LossTable

#: The most numbers in one block's tally, and in all the rows that are kept whole.
_MOST_SUMS, _MOST_WHOLE = 3 * 10**6, 4 * 10**7
#: Columns of a tally: the weight, the rows, the least and the greatest total, and the greatest
#: tolerance for ties; sums; then squares.
_MASS, _ROWS, _LOW, _HIGH, _TOLERANCE, _SUMS = range(6)
#: An edge is moved up by this share of its size, so that it does not cut through a tie.
_PAST_TIES = 2.0**-40


class Passes:
    """Passes over a lazy table, which must all see the same rows."""

    def __init__(self, table: LazyTable) -> None:
        self._table = table
        self._fingerprints: set[int] = set()

    def reduce(self, work: Callable[[LossTable], Any], merge: Callable[..., Any]) -> Any:
        """Do some work on each block where it lives, and merge the results."""
        result, fingerprint = self._table.reduce(
            functools.partial(_with_fingerprint, work), functools.partial(_merged_pairs, merge)
        )
        self._fingerprints.add(fingerprint % 2**64)
        if len(self._fingerprints) > 1:
            raise ValueError(
                "the table changed between two passes over it, as one does that draws random "
                "numbers without a seed; persist or store it first"
            )
        return result


def _with_fingerprint(
    work: Callable[[LossTable], Any], columns: Mapping[Any, Any], weights: Any
) -> tuple[Any, int]:
    table = LossTable(columns, weights)
    return work(table), table.fingerprint()


def _merged_pairs(merge: Callable[..., Any], *pairs: tuple[Any, int]) -> tuple[Any, int]:
    results, fingerprints = zip(*pairs, strict=True)
    return merge(*results), sum(fingerprints)


def _first_look(
    accuracy: float, sums: list[list[int]], table: LossTable
) -> tuple[list[Summary], Floats]:
    totals = table.totals()
    found = [Summary(accuracy) for _ in range(1 + len(sums))]
    for summary, values in zip(
        found, itertools.chain([totals], map(table.sums, sums)), strict=True
    ):
        summary.update(values, table.weights_or_none)
    return found, telling_rows(table, totals)


def _merged_looks(*parts: tuple[list[Summary], Floats]) -> tuple[list[Summary], Floats]:
    lists, rows = zip(*parts, strict=True)
    return merged_lists(*lists), spread_out(np.concatenate(rows))


def first_pass(
    passes: Passes, accuracy: float, sums: list[list[int]]
) -> tuple[list[Summary], Floats]:
    """Return a summary of the total and of each sum of columns, and some `telling_rows`."""
    return passes.reduce(functools.partial(_first_look, accuracy, sums), _merged_looks)


class Units(NamedTuple):
    """Powers of two that bring the weights and the values near 1, so that squares stay finite."""

    weight: float
    value: float


class Whole(NamedTuple):
    """The rows that are kept whole: one cell for each distinct total, in rising order."""

    totals: Floats
    tolerances: Floats
    cells: Floats

    @classmethod
    def merged(cls, *parts: "Whole") -> "Whole":
        """Join the cells that have the same total."""
        totals, tolerances, cells = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(totals, kind="stable")
        starts = np.flatnonzero(np.diff(totals[order], prepend=-np.inf))
        if starts.size * cells.shape[1] > _MOST_WHOLE:
            raise ValueError(
                "the shares need too many single rows for a table that is not in memory: the lines "
                "nearly cancel, or the accuracy is very fine; ask for less, or compute the table "
                "first"
            )
        if not starts.size:
            return cls(totals, tolerances, cells)
        tolerances = np.maximum.reduceat(tolerances[order], starts)
        return cls(totals[order][starts], tolerances, np.add.reduceat(cells[order], starts))


@kernel
def _tally(
    rows: Floats, totals: Floats, tolerances: Floats, weights: Floats, places: Ints, tally: Floats
) -> None:
    width = rows.shape[1]
    for i in range(len(rows)):
        own, weight = tally[places[i]], weights[i]
        own[_MASS] += weight
        own[_ROWS] += 1
        own[_LOW], own[_HIGH] = smaller(own[_LOW], totals[i]), larger(own[_HIGH], totals[i])
        own[_TOLERANCE] = larger(own[_TOLERANCE], tolerances[i])
        for k in range(width):
            own[_SUMS + k] += weight * rows[i, k]
            own[_SUMS + width + k] += weight * rows[i, k] ** 2


def dropped(
    layout: Layout, units: Units, edges: Floats, whole: Flags, table: LossTable
) -> tuple[Floats, Whole]:
    """Return a block's tally, and its rows that fall into the cells flagged as `whole`."""
    (totals, tolerances), width = exact_totals(table), layout.centres.size
    weights = table.weights * units.weight if table.weights.size else np.ones(table.size)
    tally = np.zeros((edges.size + 1, _SUMS + 2 * width))
    tally[:, _LOW], tally[:, _HIGH] = np.inf, -np.inf
    kept = [Whole(np.empty(0), np.empty(0), np.empty((0, TOTAL + width)))]
    order = np.argsort(totals)  # so that the tally is written in order, which the cache likes
    order = order[weights[order] > 0]
    for start in range(0, order.size, BATCH):
        index = order[start : start + BATCH]
        own, tolerance, mass = totals[index], tolerances[index], weights[index]
        rows, places = widened(table.rows(index), own, layout), edges.searchsorted(own)
        _tally(rows * units.value, own, tolerance, mass, places, tally)
        if (chosen := whole[places]).any():
            distinct, firsts, ties = np.unique(own[chosen], return_index=True, return_inverse=True)
            cells = in_cells(rows[chosen], ties, mass[chosen], 0.0)
            kept.append(Whole(distinct, np.maximum.reduceat(tolerance[chosen], firsts), cells))
    return tally, Whole.merged(*kept)


def _merged_drops(*parts: tuple[Floats, Whole]) -> tuple[Floats, Whole]:
    tallies, kept = zip(*parts, strict=True)
    tally = functools.reduce(np.add, tallies) + 0.0
    for column, choose in ((_LOW, np.minimum), (_HIGH, np.maximum), (_TOLERANCE, np.maximum)):
        tally[:, column] = functools.reduce(choose, (each[:, column] for each in tallies))
    return tally, Whole.merged(*kept)


def _tallied(tally: Floats, unit: float) -> Floats:
    """Return a cell for each row of a tally whose values were multiplied by `unit`."""
    mass, (sums, squares) = tally[:, [_MASS]], np.split(tally[:, _SUMS:], 2, axis=1)
    # No order takes a running sum further from its line than half the sum of the distances from
    # the mean. Cauchy and Schwarz bound that by the variance.
    spread = (mass * squares * (1 + 1e-7) - sums**2).max(axis=1, initial=0)
    slack = np.sqrt(spread) / 2 * (tally[:, _LOW] < tally[:, _HIGH])
    return np.column_stack((mass, slack / unit, sums / unit))


def _may_cut_a_tie(low: Floats, high: Floats, tolerances: Floats) -> Flags:
    """Flag those of some falling cells that hold several totals, and come close to a neighbour."""
    is_close = low[:-1] - high[1:] <= np.maximum(tolerances[:-1], tolerances[1:])
    return (low < high) & (np.append(False, is_close) | np.append(is_close, False))


def tallied_cells(
    passes: Passes, summary: Summary, layout: Layout, total: PiecewiseLinear, accuracy: float
) -> tuple[Floats, float]:
    """Return the cells from the largest total down, and the most additions behind any sum."""
    width, first = layout.centres.size, min(4 / accuracy / summary.size, 0.5)
    count = min(3 / accuracy * math.log(0.5 / first), _MOST_SUMS / 4 / width)
    tails = np.geomspace(first, 0.5, int(count) + 1)
    edges = np.append(total.ppf(tails), total.isf(tails))
    edges = np.unique(edges + _PAST_TIES * np.abs(edges))
    whole = np.isin(np.arange(edges.size + 1), [0, edges.size])
    magnitudes = [summary._weight / summary.size, np.ptp(total.support())]
    units = Units(*2.0 ** -np.frexp(magnitudes)[1])
    while True:
        work = functools.partial(dropped, layout, units, edges, whole)
        tally, kept = passes.reduce(work, _merged_drops)
        places = np.flatnonzero(~whole & (tally[:, _ROWS] > 0))
        order = np.argsort(-np.append(tally[places, _LOW], kept.totals), kind="stable")
        cells = np.vstack((_tallied(tally[places], units.value), kept.cells))[order]
        low, high = (np.append(tally[places, end], kept.totals)[order] for end in (_LOW, _HIGH))
        tolerances = np.append(tally[places, _TOLERANCE], kept.tolerances)
        sizes = deviations(cells[:, WEIGHT], cells[:, TOTAL])
        to_open = cells[:, SLACK] > 0.4 * accuracy * np.minimum(sizes[1:], sizes[:-1])
        to_open |= _may_cut_a_tie(low, high, tolerances[order])
        if not to_open.any():
            starts = np.unique(first_of_ties(low, tolerances, order))
            return np.add.reduceat(cells, starts), float(tally[:, _ROWS].max())
        whole = whole | np.isin(np.arange(whole.size), places[order[to_open]])
