"""Find the lines of a user's table, whichever way it is given.

The rules on names are those of the command line. Python can also look at a column's values first,
so a column of amounts is kept even if it has the name of an identifier.
"""

import functools
import os
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from pwl_numba.core import accuracy
from pwl_numba.core.extras import require
from pwl_numba.samples import column_names, pairing
from pwl_numba.samples.arrow_files import stored_index
from pwl_numba.samples.lazy_table import LazyTable
from pwl_numba.samples.table import FirstRows, by_name

_NUMBER_AS_TEXT = re.compile(r"\W*\d[\d\W]*([eE]\W?\d+)?\W*")


class Columns(NamedTuple):
    """The lines of a table in memory, with their values not yet checked."""

    lines: Mapping[Any, Any]
    weights: Any


def read_table(
    table: Any, weights: Any = None, *, together: bool = True, drops_keys: bool = True
) -> Columns | LazyTable:
    """Return a table's lines and its weights, which may be given as a column's name.

    A stored index and the keys of partitions are always left out. Other columns that are not losses
    are left out with a warning. Where each column gets a result of its own, an identifier harms no
    other column, and with ``drops_keys=False`` it only gets the warning. `together` says that the
    columns are read row by row, so that their rows must match.
    """
    weights_name = weights if isinstance(weights, str) else None
    if isinstance(table, str | os.PathLike) or pairing.is_dask(table):
        lazy = _lazy(table, None if weights_name is not None else weights)
        head = functools.cache(lazy.head)
        names = _lines(lazy.names, lazy.labels, lambda name: head()[name], weights, drops_keys)
        return lazy._replace(names=names, weights_name=weights_name)
    columns = by_name(table)
    if together:
        columns, weights = _computed_together(columns, weights)
    labels = stored_index(list(columns), table.schema if hasattr(type(table), "schema") else None)
    names = _lines(list(columns), labels, lambda n: FirstRows.of(columns[n]), weights, drops_keys)
    if weights_name is not None:
        weights = columns[weights_name]
    return Columns({name: columns[name] for name in names}, weights)


def _lazy(table: Any, weights: Any) -> LazyTable:
    if pairing.is_dask(table):
        return LazyTable.of_dask(table, weights)
    if weights is not None:
        raise ValueError("with a path, weights must be the name of a column")
    if os.path.exists(path := os.fspath(table)):
        return LazyTable.of_files(path)
    if not re.search(r"://|[*?[]", path):
        raise FileNotFoundError(f"table is the path {path!r}, which does not exist")
    frame = require("dask.dataframe", "dask").read_parquet(path)  # it takes URLs and patterns
    return LazyTable.of_dask(frame, None)


def _computed_together(columns: Mapping[Any, Any], weights: Any) -> tuple[Mapping[Any, Any], Any]:
    """Compute a mapping's lazy columns in one go, or refuse if their rows could come apart."""
    lazy = {name: column for name, column in columns.items() if pairing.is_lazy(column)}
    if not lazy:
        return columns, weights
    for name, column in lazy.items():
        if pairing.is_shuffled(column) or pairing.is_shuffled(weights):
            raise ValueError(
                f"column {name!r} cannot be matched with the other columns, as Dask shuffles the "
                "rows of each by itself; pass the data frame itself, with the weights as a column"
            )
    computed, weights = require("dask", "dask").compute(lazy, weights)
    return {**columns, **computed}, weights


def _lines(
    names: list[Any],
    labels: set[Any],
    first_rows: Callable[[Any], FirstRows],
    weights: Any,
    drops_keys: bool,
) -> list[Any]:
    """Return the names of the columns to read, and warn of those that are not losses."""
    if isinstance(weights, str):
        if weights not in names:
            raise ValueError(f"weights names the column {weights!r}, which the table lacks")
        labels = {*labels, weights}
    names = [name for name in names if name not in labels]
    texts = [name for name in names if isinstance(_title(name), str)]
    if weights is None:
        column_names.require_sample(map(_title, texts))
    if not drops_keys:
        if keys := [name for name in texts if _is_key(name, first_rows)]:
            accuracy.warn(
                f"the result includes {column_names.listed(keys)}. Such a column looks like an "
                "identifier, not a loss; leave it out, or rename it if it is a line",
                accuracy.InputWarning,
            )
        return names
    reasons = {name: why for name in texts if (why := _why_not_a_line(name, first_rows))}
    if reasons:
        left_out = "; ".join(f"{name!r:.60}, {why}" for name, why in reasons.items())
        if len(reasons) == len(names):
            raise ValueError(f"table has no column of losses: it has {left_out:.400}")
        accuracy.warn(
            f"left out {left_out:.400}. Each row counts as one year. Pass only the lines; if such "
            "a column is one, change its name or its type",
            accuracy.InputWarning,
        )
    return [name for name in names if name not in reasons]


def _title(name: Any) -> Any:
    """Return a name of several levels, as a pivot table has, by its one level that is filled in."""
    filled = [level for level in name if level != ""] if isinstance(name, tuple) else []
    return filled[0] if len(filled) == 1 else name


def _is_key(name: Any, first_rows: Callable[[Any], FirstRows]) -> bool:
    return (not name or column_names.is_identifier(_title(name))) and not first_rows(
        name
    ).has_fractions


def _why_not_a_line(name: Any, first_rows: Callable[[Any], FirstRows]) -> str | None:
    if _is_key(name, first_rows):
        return "an identifier by its name"
    if column_names.is_not_a_loss(_title(name)):
        return "not a loss by its name"
    rows = first_rows(name)
    if rows.is_category and not rows.has_fractions:
        return "a category, such as the key of a partition"
    # A number that is stored as text is an error to report, not a reason to drop the line.
    if not (rows.has_numbers or any(map(_NUMBER_AS_TEXT.fullmatch, rows.texts))):
        return "not numbers"
    return None
