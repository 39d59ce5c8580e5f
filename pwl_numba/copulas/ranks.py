"""The ranks of a table's columns, and Kendall's tau between them."""

import itertools
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pwl_numba.copulas.labels import Labels, labelled_like
from pwl_numba.core.jit import Floats, Ints, kernel
from pwl_numba.core.threads import parallel_map
from pwl_numba.samples.lazy_table import LazyTable
from pwl_numba.samples.reader import read_table
from pwl_numba.samples.table import LossTable


class Ranked(NamedTuple):
    """One column. Its distinct values are numbered from 0, in rising order."""

    numbers: Ints  #: of each row's value
    order: Ints  #: the rows, by rising value
    ends: Ints  #: 0, then how many rows there are up to and including each distinct value

    @classmethod
    def of(cls, column: Floats) -> "Ranked":
        """Rank a column."""
        order = np.argsort(column)
        is_new, numbers = (
            np.append(True, np.diff(column[order]) > 0),
            np.empty(column.size, np.int64),
        )
        numbers[order] = np.cumsum(is_new) - 1
        return cls(numbers, order, np.append(np.flatnonzero(is_new), column.size))

    @property
    def untied(self) -> float:
        """The share of pairs of rows whose values differ."""
        size = float(self.order.size)
        return (size * size - float(np.square(np.diff(self.ends).astype(float)).sum())) / (
            size * (size - 1)
        )


def ranked_columns(table: Any, drops_keys: bool = True) -> tuple[list[Ranked], Labels]:
    """Check a table, and return its ranked lines and their names; none for an array."""
    source = read_table(table, drops_keys=drops_keys)
    checked = LossTable(source.computed() if isinstance(source, LazyTable) else source.lines)
    checked.screen()
    if len(checked.names) < 2 or checked.size < 2:
        raise ValueError("table needs at least two columns and two rows")
    columns = parallel_map(Ranked.of, checked.columns)
    for name, column in zip(checked.names, columns, strict=True):
        if column.ends.size == 2:
            raise ValueError(
                f"column {name!r} is constant, so it shows no dependence; leave it out"
            )
    is_named = hasattr(table, "columns") or isinstance(table, Mapping | str | os.PathLike)
    return columns, tuple(checked.names) * is_named


@kernel
def _concordance(order: Ints, ends: Ints, numbers: Ints, distinct: int) -> int:
    """Return the concordant pairs less the discordant ones.

    The rows are taken in the first column's order. A Fenwick tree counts those so far by their
    value in the second.
    """
    tree, equal, total = np.zeros(distinct + 1, np.int32), np.zeros(distinct, np.int32), 0
    values = np.empty(order.size, np.uint32)
    for i in range(order.size):
        values[i] = numbers[np.uint64(order[i])]
    for group in range(ends.size - 1):
        start, stop = ends[group], ends[group + 1]
        for i in range(np.uint64(start), np.uint64(stop)):
            k, less = np.int64(values[i]), 0
            while k > 0:
                less += tree[np.uint64(k)]
                k &= k - 1
            total += 2 * less + equal[values[i]] - start
        for i in range(np.uint64(start), np.uint64(stop)):
            equal[values[i]] += 1
            k = np.int64(values[i]) + 1
            while k <= distinct:
                tree[np.uint64(k)] += 1
                k += k & -k
    return total


def taus(columns: list[Ranked]) -> Floats:
    """Return Kendall's tau-b of each pair."""
    pairs, size = list(itertools.combinations(columns, 2)), columns[0].order.size
    counts = parallel_map(
        lambda p: _concordance(p[0].order, p[0].ends, p[1].numbers, p[1].ends.size - 1), pairs
    )
    matrix, roots = np.zeros([len(columns)] * 2), np.sqrt([each.untied for each in columns])
    matrix[np.triu_indices_from(matrix, 1)] = np.divide(counts, size * (size - 1) / 2)
    return np.clip((matrix + matrix.T) / np.outer(roots, roots), -1, 1) + np.eye(len(columns))


def kendall_matrix(table: Any) -> Any:
    """Return Kendall's tau between each two columns of a table, with the columns' names.

    Ties are treated as in `scipy.stats.kendalltau`. With many ties that is not the copula's own
    tau, so use `fit` to estimate a copula from such data.

    Examples
    --------
    >>> from pwl_numba import copulas
    >>> float(copulas.kendall_matrix({"a": [1, 2, 3, 4, 5], "b": [1, 3, 2, 5, 4]})[0, 1])
    0.6
    """
    columns, labels = ranked_columns(table, drops_keys=False)
    return labelled_like(table, taus(columns), labels)
