"""The columns of a table, and batches of them."""

import contextlib
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pwl_numba.compression.bins import SMALL
from pwl_numba.core.checks import as_vector
from pwl_numba.core.jit import Floats, frozen, kernel
from pwl_numba.core.threads import thread_count
from pwl_numba.samples.by_rows import MOST_COLUMNS
from pwl_numba.samples.pairing import is_dask, paired
from pwl_numba.samples.sample import Sample, as_sample
from pwl_numba.samples.table import is_by_rows

_MANY_COLUMNS = 32
_LARGEST_BATCH = 32

#: Given a matrix's columns as samples, and the matrix, returns `Sample.tallied` for each.
Tallier = Callable[[list[Sample], Floats], Sequence[Any]]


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


def _blank(column: Any, weights: Any) -> Sample | None:
    """Return what the columns' samples share, or None if the weights are bad or drop rows."""
    if weights is None:
        return Sample(np.empty(0), observations=len(column))
    with contextlib.suppress(TypeError, ValueError):  # the column's own attempt will say why
        mass = as_vector(paired(column, weights, "sample")[1], "weights")
        blank = as_sample(mass, mass, screen=False)
        return blank if blank.values.size == mass.size == len(column) else None
    return None


def by_rows(
    matrix: Floats, columns: Mapping[Any, Any], weights: Any, tally: Tallier | None
) -> Iterator[Mapping[Any, Any]]:
    """Yield the columns of a long `matrix_by_rows`, a few at a time.

    They come as samples with their tallies, for which each row was read once. A column that gets
    no tally comes as it is, and so do all if rows must be left out.
    """
    names = list(columns)
    if tally is None or (blank := _blank(columns[names[0]], weights)) is None:
        yield columns
        return
    groups = -(-len(names) // MOST_COLUMNS)
    for k in range(groups):
        part = slice(k * len(names) // groups, (k + 1) * len(names) // groups)
        samples = [blank._replace(values=column) for column in matrix[:, part].T]
        found: Sequence[Any] = [None] * len(samples)
        with contextlib.suppress(ValueError):
            found = tally(samples, matrix[:, part])
        yield {
            name: sample._replace(tallied=own) if own else columns[name]
            for name, sample, own in zip(names[part], samples, found, strict=True)
        }
