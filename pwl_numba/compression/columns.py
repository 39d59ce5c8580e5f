"""The columns of a table, and batches of them."""

import contextlib
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pwl_numba.compression.bins import SMALL
from pwl_numba.core.checks import as_vector
from pwl_numba.core.jit import Floats
from pwl_numba.core.threads import thread_count
from pwl_numba.samples.by_rows import MOST_COLUMNS, transposed
from pwl_numba.samples.pairing import is_dask, paired
from pwl_numba.samples.sample import Sample, as_sample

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


def gathered(matrix: Floats | None, columns: Mapping[Any, Any], batch: list[Any]) -> list[Any]:
    """Return the columns of a batch. Those of a `matrix_by_rows` are copied in one pass."""
    if matrix is None:
        return [columns[name] for name in batch]
    first = operator.indexOf(columns, batch[0])
    return list(transposed(matrix[:, first : first + len(batch)]))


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
