"""The columns of a table, and batches of them."""

import contextlib
import operator
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pwl_numba.compression.bins import SMALL
from pwl_numba.core.jit import Floats, frozen, kernel
from pwl_numba.core.threads import thread_count
from pwl_numba.samples import binning
from pwl_numba.samples.pairing import is_dask
from pwl_numba.samples.sample import as_sample
from pwl_numba.samples.table import is_by_rows

_MANY_COLUMNS = 32
_LARGEST_BATCH = 32
_TALLIED_AT_ONCE = 16  # columns, whose tallies then share the last cache


def batches(columns: Mapping[Any, Any]) -> list[list[Any]]:
    """Group the names of short columns, if there are enough to repay compiling for them."""
    short: list[Any] = []
    others: list[Any] = []
    for name, column in columns.items():
        size = 0 if is_dask(column) else operator.length_hint(column)
        (short if 0 < size < SMALL else others).append(name)
    step = 1
    if len(short) >= _MANY_COLUMNS:  # a column's result does not depend on its company
        step = min(max(len(short) // (8 * thread_count()), 2), _LARGEST_BATCH)
    return [[name] for name in others] + [short[k : k + step] for k in range(0, len(short), step)]


@kernel
def _transposed(table: Floats, start: int, stop: int) -> Floats:
    columns = np.empty((stop - start, len(table)))
    for i in range(len(table)):
        for k in range(stop - start):
            columns[k, i] = table[i, np.uint64(start + k)]
    return columns


def gathered(table: Any, columns: Mapping[Any, Any], batch: list[Any]) -> dict[Any, Any]:
    """Return the columns of a batch. Those of a matrix stored by rows are copied in one pass."""
    if is_by_rows(table):
        return dict(zip(batch, _transposed(frozen(table), batch[0], batch[-1] + 1), strict=True))
    return {name: columns[name] for name in batch}


def by_rows(table: Floats, weights: Any, bits: int | None) -> Iterator[dict[int, Any]]:
    """Yield the columns of a long matrix that is stored by rows, a few at a time.

    With `bits` they come with their tallies, for which each row was read once. Otherwise, or if
    rows must be left out, they come as they are.
    """
    first, count = None, table.shape[1]
    with contextlib.suppress(TypeError, ValueError):  # the column's own attempt will say why
        first = (
            as_sample(table.ravel()[: len(table)], weights, screen=False)
            if bits and count
            else None
        )
    if first is None or first.values.size < len(table):
        yield dict(enumerate(table.T))
        return
    matrix, groups = frozen(table), -(-count // _TALLIED_AT_ONCE)
    for numbers in np.array_split(np.arange(count), groups):
        columns = {k: matrix[:, k] for k in numbers.tolist()}
        try:
            grids = [binning.plan_grid(column, bits or 0) for column in columns.values()]
        except ValueError:
            yield columns
            continue
        tallies = binning.tallies_by_rows(grids, matrix, int(numbers[0]), first.weights)
        parts = zip(columns.items(), grids, tallies, strict=True)
        yield {k: first._replace(values=x, tallied=(grid, own)) for (k, x), grid, own in parts}
