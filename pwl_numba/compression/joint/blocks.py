"""Compress a table that is not in memory, in passes over its blocks.

The first pass summarises each line and the total. The second drops the rows into cells between
quantiles of the total, and keeps the far tails whole. The order inside such a cell is not known,
so its slack is the most that any order could give. A cell with too much is opened in a third pass.
"""

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from pwl_numba.compression.distributed import merged_summaries, reduced
from pwl_numba.compression.joint import runs
from pwl_numba.compression.joint.cells import BATCH, SLACK, TOTAL, WEIGHT, Layout, in_cells, widened
from pwl_numba.compression.summary import Summary
from pwl_numba.core.extras import require
from pwl_numba.core.floats import larger, smaller
from pwl_numba.core.jit import Flags, Floats, Ints, kernel
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.samples.pairing import is_dask
from pwl_numba.samples.table import Table, require_width

_WEIGHTS = "the weights of the rows"  # the name of their column
#: The most numbers in one block's tally, and in all the rows that are kept whole.
_MOST_SUMS, _MOST_WHOLE = 3 * 10**6, 4 * 10**7
#: Columns of a tally: the weight, the rows, the least and the greatest total; sums; then squares.
_MASS, _ROWS, _LOW, _HIGH, _SUMS = range(5)


def is_lazy(table: Any) -> bool:
    """Tell whether a table is a Dask collection or the path of Parquet files."""
    return is_dask(table) or isinstance(table, str | os.PathLike)


class Blocks:
    """A Dask data frame or array, with its weights as one more column."""

    def __init__(self, table: Any, weights: Any) -> None:
        if not is_dask(table):
            table = require("dask.dataframe", "dask").read_parquet(os.fspath(table))
        if table.ndim != 2:
            raise ValueError("table must have two dimensions, with a column for each line")
        self._is_array, self._weights = not hasattr(table, "columns"), None
        self.names = list(range(table.shape[1]) if self._is_array else table.columns)
        if isinstance(weights, str):
            if weights not in self.names:
                raise ValueError(f"weights names the column {weights!r}, which the table lacks")
            self.names.remove(weights)
            self._weights = weights
        elif weights is not None:
            table, self._weights = self._with_weights(table, weights), _WEIGHTS
        require_width(len(self.names))
        self._blocks = list(
            np.ravel((table.rechunk({1: -1}) if self._is_array else table).to_delayed())
        )

    def _with_weights(self, table: Any, weights: Any) -> Any:
        if self._is_array:
            array = require("dask.array", "dask")
            if np.shape(weights) != table.shape[:1] or math.isnan(table.shape[0]):
                raise ValueError(
                    "weights must have one entry for each row, and both a known length"
                )
            return array.hstack((table, array.asarray(weights)[:, None]))
        if not hasattr(weights, "expr") or weights.npartitions != table.npartitions:
            raise ValueError("weights must be a column of the Dask data frame, or the name of one")
        return table.assign(**{_WEIGHTS: weights})

    def reduce(self, work: Callable[[Table], Any], merge: Callable[..., Any]) -> Any:
        """Do some work on each block where it lives, and merge the results."""
        leaf = functools.partial(_on_block, work, self._is_array, self._weights)
        return reduced(leaf, merge, self._blocks)


def _on_block(
    work: Callable[[Table], Any], is_array: bool, weights: Any, number: int, block: Any
) -> Any:
    try:
        return work(
            Table(block[:, :-1], block[:, -1]) if is_array and weights else Table(block, weights)
        )
    except (TypeError, ValueError) as error:
        raise type(error)(f"in block {number}, {error}") from error


def _summaries(accuracy: float, sums: list[list[int]], table: Table) -> list[Summary]:
    found = [Summary(accuracy) for _ in sums]
    for summary, chosen in zip(found, sums, strict=True):
        summary.update(table.sums(chosen), table.weights if table.weights.size else None)
    return found


def _merged_lists(*parts: list[Summary]) -> list[Summary]:
    return [merged_summaries(*each) for each in zip(*parts, strict=True)]


def summaries(blocks: Blocks, accuracy: float, sums: list[list[int]]) -> list[Summary]:
    """Return a summary of each sum of columns."""
    return blocks.reduce(functools.partial(_summaries, accuracy, sums), _merged_lists)


@kernel
def _tally(rows: Floats, totals: Floats, weights: Floats, places: Ints, tally: Floats) -> None:
    width = rows.shape[1]
    for i in range(len(rows)):
        own, weight = tally[places[i]], weights[i]
        own[_MASS] += weight
        own[_ROWS] += 1
        own[_LOW], own[_HIGH] = smaller(own[_LOW], totals[i]), larger(own[_HIGH], totals[i])
        for k in range(width):
            own[_SUMS + k] += weight * rows[i, k]
            own[_SUMS + width + k] += weight * rows[i, k] ** 2


def _distinct(totals: Floats, cells: Floats) -> tuple[Floats, Floats]:
    """Return one cell for each distinct total, in rising order."""
    order = np.argsort(totals, kind="stable")
    starts = np.flatnonzero(np.diff(totals[order], prepend=-np.inf))
    if starts.size * cells.shape[1] > _MOST_WHOLE:
        raise ValueError(
            "the shares need too many single rows for a table that is not in memory: the lines "
            "nearly cancel, or the accuracy is very fine; ask for less, or compute the table first"
        )
    return totals[order][starts], np.add.reduceat(cells[order], starts) if starts.size else cells


def dropped(
    layout: Layout, unit: Floats, edges: Floats, whole: Flags, table: Table
) -> tuple[Floats, ...]:
    """Return a block's tally; and the totals and the cells of the rows that are kept whole."""
    totals, width = table.sums(list(range(len(table.names)))), layout.centres.size
    weights = table.weights * unit[0] if table.weights.size else np.ones(table.size)
    tally, kept = (
        np.zeros((edges.size + 1, _SUMS + 2 * width)),
        [(np.empty(0), np.empty((0, TOTAL + width)))],
    )
    tally[:, _LOW], tally[:, _HIGH] = np.inf, -np.inf
    order = np.argsort(totals)  # so that the tally is written in order, which the cache likes
    order = order[weights[order] > 0]
    for start in range(0, order.size, BATCH):
        index = order[start : start + BATCH]
        own, mass = totals[index], weights[index]
        rows, places = widened(table.rows(index), own, layout), edges.searchsorted(own)
        _tally(rows * unit[1], own, mass, places, tally)
        if (chosen := whole[places]).any():
            kept.append(
                (np.unique(own[chosen]), in_cells(rows[chosen], own[chosen], mass[chosen], 0.0))
            )
    return tally, *_distinct(*map(np.concatenate, zip(*kept, strict=True)))


def _merged_drops(*parts: tuple[Floats, ...]) -> tuple[Floats, ...]:
    tallies, totals, cells = zip(*parts, strict=True)
    tally = functools.reduce(np.add, tallies) + 0.0
    tally[:, _LOW] = functools.reduce(np.minimum, (each[:, _LOW] for each in tallies))
    tally[:, _HIGH] = functools.reduce(np.maximum, (each[:, _HIGH] for each in tallies))
    return tally, *_distinct(np.concatenate(totals), np.concatenate(cells))


def tallied_cells(
    blocks: Blocks, summary: Summary, layout: Layout, total: PiecewiseLinear, accuracy: float
) -> tuple[Floats, float]:
    """Return the cells from the largest total down, and the most additions behind any sum."""
    width, first = layout.centres.size, min(4 / accuracy / summary.size, 0.5)
    count = min(3 / accuracy * math.log(0.5 / first), _MOST_SUMS / 4 / width)
    tails = np.geomspace(first, 0.5, int(count) + 1)
    edges = np.unique(np.append(total.ppf(tails), total.isf(tails)))
    whole = np.isin(np.arange(edges.size + 1), [0, edges.size])
    # Powers of two bring the weights and the values near 1, so that squares stay finite.
    unit = 2.0 ** -np.frexp([summary._weight / summary.size, np.ptp(total.support())])[1]
    while True:
        work = functools.partial(dropped, layout, unit, edges, whole)
        tally, totals, exact = blocks.reduce(work, _merged_drops)
        if tally[:, _ROWS].sum() != summary.size:
            raise ValueError(
                "the table changed between two passes over it; persist or store it first"
            )
        places = np.flatnonzero(~whole & (tally[:, _ROWS] > 0))
        mass, (sums, squares) = tally[places, :1], np.split(tally[places, _SUMS:], 2, axis=1)
        # No order takes a running sum further from its line than half the sum of the distances
        # from the mean. Cauchy and Schwarz bound that by the variance.
        spread = (mass * squares * (1 + 1e-7) - sums**2).max(axis=1, initial=0)
        slack = np.sqrt(spread) / 2 * (tally[places, _LOW] < tally[places, _HIGH])
        order = np.argsort(-np.append(tally[places, _LOW], totals), kind="stable")
        cells = np.vstack((np.column_stack((mass, slack / unit[1], sums / unit[1])), exact))[order]
        sizes = runs.deviations(cells[:, WEIGHT], cells[:, TOTAL])
        if not (
            loose := cells[:, SLACK] > 0.4 * accuracy * np.minimum(sizes[1:], sizes[:-1])
        ).any():
            return cells, float(tally[:, _ROWS].max())
        whole = whole | np.isin(np.arange(whole.size), places[order[loose]])
