"""The columns of a table, and batches of them."""

import contextlib
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from pwl_numba.compression.bins import SMALL
from pwl_numba.core.jit import Floats, frozen, kernel
from pwl_numba.core.threads import thread_count
from pwl_numba.samples import binning
from pwl_numba.samples.pairing import is_dask
from pwl_numba.samples.sample import Sample, as_sample
from pwl_numba.samples.table import is_by_rows

_MANY_COLUMNS = 32
_LARGEST_BATCH = 32
_TALLIED_AT_ONCE = 16  # columns, whose tallies then share the last cache

#: Makes the one pass over several samples, and returns `Sample.tallied` for each.
Tallier = Callable[[list[Sample], binning.Reader], Sequence[Any]]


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


def by_rows(table: Floats, weights: Any, tally: Tallier | None) -> Iterator[dict[int, Any]]:
    """Yield the columns of a long matrix that is stored by rows, a few at a time.

    They come as samples with their tallies, for which each row was read once. A column that gets
    no tally comes as it is, and so do all if rows must be left out.
    """
    first, count = None, table.shape[1]
    if tally and count:
        with contextlib.suppress(TypeError, ValueError):  # the column's own attempt will say why
            first = as_sample(table.ravel()[: len(table)], weights, screen=False)
    if tally is None or first is None or first.values.size < len(table):
        yield dict(enumerate(table.T))
        return
    matrix, groups = frozen(table), -(-count // _TALLIED_AT_ONCE)
    for numbers in np.array_split(np.arange(count), groups):
        columns: dict[int, Any] = {k: matrix[:, k] for k in numbers.tolist()}
        samples = [first._replace(values=column) for column in columns.values()]
        read, found = partial(binning.read_by_rows, matrix, int(numbers[0]), numbers.size), []
        with contextlib.suppress(ValueError):
            found = list(zip(columns, samples, tally(samples, read), strict=True))
        yield columns | {k: sample._replace(tallied=own) for k, sample, own in found if own}
