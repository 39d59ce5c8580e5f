"""Keep the labels of a correlation matrix, and match them to the names of risks."""

import numbers
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pwl_numba.core import arrow, checks
from pwl_numba.core.jit import Floats

Labels = tuple[Any, ...]


class LabelledRows(tuple[tuple[float, ...], ...]):
    """The rows of a symmetric matrix, with a label for each."""

    labels: Labels

    def __new__(cls, rows: Any, labels: Labels) -> "LabelledRows":
        """Attach the labels."""
        made = super().__new__(cls, rows)
        made.labels = labels
        return made

    def __getnewargs__(self) -> tuple[Any, ...]:
        return tuple(self), self.labels

    def __eq__(self, other: object) -> bool:
        return tuple(self) == (
            tuple(other) if isinstance(other, tuple) else None
        ) and self.labels == getattr(other, "labels", self.labels)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(tuple(self))

    def __repr__(self) -> str:
        return repr(dict(zip(self.labels, self, strict=True)))


class LabelledArray(np.ndarray):
    """A symmetric matrix whose labels outlast copying and arithmetic, but not indexing."""

    labels: Labels = ()

    @classmethod
    def of(cls, values: Any, labels: Labels) -> "LabelledArray":
        """Attach labels to an array."""
        made = np.asarray(values).view(cls)
        made.labels = labels
        return made

    def __array_finalize__(self, source: Any) -> None:
        if getattr(source, "shape", None) == self.shape:
            self.labels = getattr(source, "labels", ())

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def take(self, *args: Any, **kwargs: Any) -> Any:
        """Do as for any array; the result has no labels."""
        return np.asarray(self).take(*args, **kwargs)

    def __reduce__(self) -> Any:
        return LabelledArray.of, (np.asarray(self), self.labels)


def _spelled(label: Any) -> str:
    """Return a label as text, so that 10 matches the "10" that a file makes of it."""
    return unicodedata.normalize("NFC", str(label))


def _is_default(labels: Sequence[Any]) -> bool:
    return list(map(_spelled, labels)) == [str(k) for k in range(len(labels))]


def _columns(table: Any) -> list[tuple[Any, Any]] | None:
    """Return the name and the entries of each column, if this is any kind of table."""
    if hasattr(table, "to_pandas") and hasattr(table, "dims"):  # xarray
        table = table.to_pandas() if table.ndim == 2 else np.asarray(table)
    if hasattr(table, "column_names"):
        return list(zip(table.column_names, table.columns, strict=True))
    if isinstance(table, Mapping) or (hasattr(table, "columns") and hasattr(table, "items")):
        return list(table.items())
    if hasattr(table, "columns"):
        return [(name, table[name]) for name in table.columns]
    if isinstance(table, list | tuple) and table and all(hasattr(row, "keys") for row in table):
        return list(enumerate(table))
    return None


def _entries(column: Any) -> tuple[list[Any], Any]:
    """Return a column's labels, which are its positions if it has none, and its values."""
    if hasattr(column, "compute"):
        column = column.compute()
    if isinstance(column, Mapping):
        return list(column), list(column.values())
    return list(column.index if hasattr(column, "keys") else range(len(column))), column


def _reordered(matrix: Floats, rows: list[Any], wanted: list[Any], name: str) -> Floats:
    places = {_spelled(label): k for k, label in enumerate(rows)}
    if len(rows) != len(wanted) or places.keys() != set(map(_spelled, wanted)):
        raise ValueError(
            f"{name} must have the same labels on its rows as on its columns, not "
            f"{rows!r:.80} and {wanted!r:.80}"
        )
    return matrix[[places[_spelled(label)] for label in wanted]]


def split_labels(table: Any, name: str) -> tuple[Any, Labels]:
    """Return a matrix with its rows in the order of its columns, and their labels if it has any."""
    if isinstance(table, LabelledRows | LabelledArray):
        return np.array(table), table.labels
    if not (columns := _columns(table)):
        return table, ()
    names, parts = [label for label, _ in columns], [_entries(each) for _, each in columns]
    rows = parts[0][0]
    if len(names) == len(rows) + 1:  # one column holds the labels of the rows
        stored = [arrow.as_arrow(values) for _, values in parts]
        plain = [
            np.asarray(values if kept is None else arrow.unpacked(kept)[0])
            for (_, values), kept in zip(parts, stored, strict=True)
        ]
        is_label = [each.dtype.kind not in "fiu" for each in plain]
        k = int(np.argmax(is_label)) if any(is_label) else -("__index" in str(names[-1]))
        labels = plain[k].tolist()
        del names[k], parts[k]
    else:
        labels = rows
    kinds = [np.asarray(values).dtype for _, values in parts]
    vectors = [checks.as_vector(values, name) for _, values in parts]
    if {each.size for each in vectors} != {len(names)}:
        raise ValueError(f"{name} must be a square matrix, with a row for each of its columns")
    matrix = np.column_stack(
        [
            each if own == rows else _reordered(each, own, rows, name)
            for each, (own, _) in zip(vectors, parts, strict=True)
        ]
    )
    # Labels on one side alone serve both, unless the diagonal shows that rows have moved.
    in_order = np.abs(matrix.diagonal() - 1).max() < 1e-6
    if in_order and _is_default(names):
        names = labels
    elif not (_is_default(labels) and (in_order or not _is_default(sorted(names, key=str)))):
        matrix = _reordered(matrix, labels, names, name)
    if len(set(map(_spelled, names))) < len(names):
        raise ValueError(f"{name} repeats a label; give each risk its own")
    single = any(kind == np.float32 for kind in kinds)  # its rounding is then forgiven
    return matrix.astype(np.float32) if single else matrix, tuple(names)


def order_of(names: Labels, labels: Labels) -> list[int] | None:
    """Return the place of each risk's name among a matrix's labels; None if it has none."""
    places = {_spelled(label): k for k, label in enumerate(labels)}
    if strangers := [name for name in names if _spelled(name) not in places]:
        # The labels 0, 1, 2, ... are what pandas gives a matrix that has none.
        numbered = all(isinstance(name, numbers.Integral) for name in names)
        if _is_default(labels) and not (numbered and list(names) != sorted(names)):
            return None
        raise ValueError(
            f"corr has no label {strangers[0]!r}, which marginals has; its labels are "
            f"{list(labels)!r:.200}. Use the same names in both, or pass corr as an array to "
            "match them by position"
        )
    order = [places[_spelled(name)] for name in names]
    if len(set(order)) < len(order):
        raise ValueError("two names in marginals match one label of corr; give each risk its own")
    return order


def labelled_like(source: Any, matrix: Floats, labels: Labels) -> Any:
    """Return a matrix with its labels: as a data frame, if it was made from one of pandas."""
    if not labels:
        return matrix
    if type(source).__module__.startswith("pandas"):
        return type(source)(matrix, list(labels), list(labels))
    return LabelledArray.of(matrix, labels)
