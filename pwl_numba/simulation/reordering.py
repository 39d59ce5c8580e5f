"""Impose a copula on columns that were simulated apart."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pwl_numba.copulas.base import as_copula
from pwl_numba.core import accuracy, checks
from pwl_numba.core.threads import parallel_map
from pwl_numba.samples.column_names import is_identifier, listed
from pwl_numba.samples.pairing import is_lazy
from pwl_numba.samples.table import by_name, require_width
from pwl_numba.simulation import ranks, streams
from pwl_numba.simulation.scores import Place, ScoreSampler

_CHUNK = 1 << 15  # rows of scores from one stream


def _numbers(column: Any, name: Any) -> np.ndarray:
    """Return a column in its own type if NumPy has that, and else as floats."""
    title = f"column {name!r}"
    if is_lazy(column):
        raise TypeError(f"{title} is lazy, but all rows are needed at once; compute it first")
    floats = checks.as_vector(column, title)
    checks.require_finite(floats, title)
    own = np.asarray(column)
    is_other = own.dtype != float and own.dtype.kind in "fiub" and own.shape == floats.shape
    return own if is_other else floats


def _like(table: Any, columns: dict[Any, np.ndarray], matrix: np.ndarray) -> Any:
    """Return new columns in the form of the table that they came from."""
    if isinstance(table, Mapping):
        return columns
    if hasattr(table, "iloc"):
        return type(table)(columns, index=table.index, copy=False).set_axis(table.columns, axis=1)
    if hasattr(type(table), "from_pydict"):
        return type(table).from_pydict(columns)
    if hasattr(table, "columns"):
        return type(table)(columns)
    is_in_place = all(np.shares_memory(column, matrix[k]) for k, column in columns.items())
    return matrix.T if is_in_place else np.column_stack(list(columns.values()))


def reorder(table: Any, copula: Any, random_state: Any = None) -> Any:
    """Reorder each column of a table, so that together they have the ranks of a copula's draws.

    Each column keeps its values exactly. The rows come in random order, and so do tied values.

    Parameters
    ----------
    table : mapping, data frame or two-dimensional array
        From 2 to 1,000 columns of numbers, of one length.
    copula : Copula
        One of `pwl_numba.copulas`. A labelled matrix is matched to the columns' names.
    random_state : int, Generator or RandomState, optional
        A seed gives the same result on any number of threads.

    Returns
    -------
    dict, data frame or array
        A new table of the same form.

    References
    ----------
    Arbenz, Hummel and Mainik (2012), Copula based hierarchical risk aggregation through sample
    reordering, Insurance: Mathematics and Economics 51(1).

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> found = pwl.reorder({"a": [1, 2, 3], "b": [30, 10, 20]}, pwl.copulas.Comonotone(), 0)
    >>> (found["b"] / found["a"]).tolist()
    [10.0, 10.0, 10.0]
    """
    given = by_name(table)
    if len(given) < 2:
        raise ValueError(f"table needs two or more columns, not {len(given)}")
    require_width(len(given))
    names, is_named = tuple(given), isinstance(table, Mapping) or hasattr(table, "columns")
    sampler = ScoreSampler(as_copula(copula, names, is_named), len(names), {})
    columns = parallel_map(lambda name: _numbers(given[name], name), names)
    if len(sizes := {column.size for column in columns}) > 1:
        raise ValueError(f"the columns must be equally long, not from {min(sizes)} to {max(sizes)}")
    if identifiers := [name for name in names if is_identifier(name)]:
        message = f"reordered as risks: {listed(identifiers)}; drop what only names the rows"
        accuracy.warn(message, accuracy.InputWarning)
    size = sizes.pop()
    scores, rows = np.empty((len(names), size)), np.arange(len(names))
    streams.run(
        lambda chunk, stream: sampler.fill(Place(scores, 0, chunk.start, chunk.size), rows, stream),
        streams.chunks_of(size, _CHUNK, streams.seed_of(random_state)),
    )

    def arranged(k: int) -> np.ndarray:
        out = scores[k] if columns[k].dtype == float else np.empty_like(columns[k])
        if size:
            ranks.in_order(columns[k], ranks.order_of(scores[k]), out)
        return out

    return _like(
        table, dict(zip(names, parallel_map(arranged, range(len(names))), strict=True)), scores
    )
