"""The columns of a table, and batches of them."""

import operator
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from pwl_numba.compression.bins import SMALL
from pwl_numba.core.checks import as_floats
from pwl_numba.core.jit import Floats, frozen, kernel
from pwl_numba.core.threads import thread_count
from pwl_numba.samples.pairing import is_dask

_MANY_COLUMNS = 32
_LARGEST_BATCH = 32


def by_name(table: Any) -> Mapping[Any, Any]:
    """Return the columns of a table, without copying or checking their values."""
    if isinstance(table, Mapping):
        return table
    if callable(getattr(type(table), "collect", None)):
        raise TypeError(f"table is a lazy {type(table).__name__}; collect it with table.collect()")
    if hasattr(table, "columns"):
        names = list(table.column_names if hasattr(type(table), "column_names") else table.columns)
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise ValueError(f"table has more than one column named {repeated[0]!r}; rename them")
        return {name: table[name] for name in names}
    array = table if isinstance(table, np.ndarray) or is_dask(table) else as_floats(table, "table")
    if array.ndim != 2:
        raise ValueError(f"table must be two-dimensional, not of shape {array.shape}; see compress")
    return dict(enumerate(np.asarray(array).T if isinstance(array, np.matrix) else array.T))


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
    by_rows = type(table) is np.ndarray and table.flags.c_contiguous and table.flags.aligned
    if by_rows and table.dtype == np.float64:
        return dict(zip(batch, _transposed(frozen(table), batch[0], batch[-1] + 1), strict=True))
    return {name: columns[name] for name in batch}
