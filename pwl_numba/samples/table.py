"""A user's table: a row for each year, and a column for each line."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from pwl_numba.core import arrow, checks
from pwl_numba.core.checks import as_floats
from pwl_numba.core.floats import mixed, to_bits
from pwl_numba.core.jit import NO_WEIGHTS, Floats, Ints, frozen, kernel
from pwl_numba.core.threads import chunks, parallel_map
from pwl_numba.core.vectors import prefetch
from pwl_numba.samples import by_rows
from pwl_numba.samples.pairing import aligned, is_lazy, paired
from pwl_numba.samples.sample import check_weights

MOST_LINES = 1000
_ROWS_AHEAD = 16
_STRETCH = 16_384  # rows
_FIRST_ROWS = 100  # that are looked at to tell what a column holds, not counting zeros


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
    array = table if isinstance(table, np.ndarray) else as_floats(table, "table")
    if array.ndim != 2:
        raise ValueError(f"table must be two-dimensional, not of shape {array.shape}; see compress")
    return dict(enumerate(np.asarray(array).T if isinstance(array, np.matrix) else array.T))


class FirstRows(NamedTuple):
    """What the start of a column shows, apart from its missing values."""

    size: int
    has_numbers: bool
    has_fractions: bool
    texts: list[str]
    is_category: bool

    @classmethod
    def of(cls, column: Any) -> "FirstRows":
        """Look at a column. One that is not in memory is judged by its type."""
        kind = _type_name(column)
        if is_lazy(column) or not (hasattr(column, "__getitem__") and np.iterable(column)):
            return cls(0, True, "int" not in kind, [], False)
        rows: Any = getattr(column, "iloc", column)
        start = rows[:_FIRST_ROWS]
        if kind.startswith(("float", "double")) or isinstance(start, list):
            start = _first_amounts(column, start)
        stored = arrow.as_arrow(start)
        values = (
            np.asarray(start, object).ravel().tolist() if stored is None else stored.to_pylist()
        )
        present = [x for x in values if x is not None and type(x).__name__ != "NAType" and x == x]
        numbers = [x for x in present if isinstance(x, Real | Decimal)]
        return cls(
            size=len(values),
            has_numbers=bool(numbers) or not present,
            has_fractions=any(x % 1 for x in numbers),
            texts=[x for x in present if isinstance(x, str)],
            is_category=kind.startswith(("categor", "dictionary")),
        )


def _first_amounts(column: Any, start: Any) -> Any:
    """Return the start of a column; or its first losses, if it starts with zeros alone."""
    with contextlib.suppress(TypeError, ValueError):  # it may hold text
        if not as_floats(start, "").any():
            values = as_floats(column, "").ravel()
            return np.append(values[:1], values[values != 0][:_FIRST_ROWS])
    return start


def _type_name(column: Any) -> str:
    return str(getattr(column, "dtype", getattr(column, "type", ""))).lower()


def is_single_precision(column: Any) -> bool:
    """Tell whether a column's numbers are stored in 32 bits."""
    return _type_name(column) in ("float32", ">f4", "float", "float[pyarrow]")


def matrix_by_rows(table: Any, columns: Mapping[Any, Any]) -> Floats | None:
    """Return a view of a table's floats, if those of each row lie side by side in memory.

    So they do in most NumPy matrices, in a slice of their columns, and in a pandas frame that
    wraps one. The floats may have single precision.
    """
    if not (type(table) is np.ndarray or hasattr(table, "iloc")) or len(columns) < 2:
        return None
    first = np.asarray(next(iter(columns.values())))
    if first.dtype not in (np.float32, np.float64) or not first.flags.aligned:
        return None
    if first.strides[0] < len(columns) * first.itemsize:
        return None
    for k, column in enumerate(map(np.asarray, columns.values())):
        place = first.dtype, first.strides, first.ctypes.data + k * first.itemsize
        if (column.dtype, column.strides, column.ctypes.data) != place:
            return None
    strides = first.strides[0], first.itemsize
    return as_strided(first, (first.size, len(columns)), strides, writeable=False)


def require_width(count: int) -> None:
    """Refuse a table with no columns, or too many."""
    if not 1 <= count <= MOST_LINES:
        raise ValueError(f"table must have from 1 to {MOST_LINES:,} columns, not {count:,}")


@kernel
def _row_sums(matrix: Floats, chosen: Ints, out: Floats) -> None:
    for i in range(len(matrix)):
        total = 0.0
        for k in chosen:
            total += matrix[i, np.uint64(k)]
        out[i] = total


@kernel
def _gather(column: Floats, index: Ints, out: Floats, place: int) -> None:
    for i in range(index.size):
        out[i, place] = column[np.uint64(index[i])]


@kernel
def _take_rows(matrix: Floats, index: Ints) -> Floats:
    """Return some rows. Each is asked for early, since they lie far apart in memory."""
    width = matrix.shape[1]
    out = np.empty((index.size, width))
    for i in range(index.size):
        later = index[min(i + _ROWS_AHEAD, index.size - 1)] * width
        for k in range(0, width + 7, 8):
            prefetch(matrix, later + min(k, width - 1), once=True)
        for k in range(np.uint64(width)):
            out[i, k] = matrix[np.uint64(index[i]), k]
    return out


@kernel
def _mix_in(column: Floats, states: NDArray[np.uint64]) -> None:
    for i in range(column.size):
        states[i] = mixed(states[i] + np.uint64(1), np.uint64(to_bits(column[i])))


class LossTable:
    """Columns of floats, all of one length, with optional weights."""

    def __init__(self, lines: Mapping[Any, Any], weights: Any = None, source: Any = None) -> None:
        """Check the lines, which are read from `source` itself if that is a matrix by rows."""
        self.names = list(lines)
        require_width(len(self.names))
        matrix = matrix_by_rows(source, lines)
        is_packed = matrix is not None and matrix.dtype == float and matrix.flags.c_contiguous
        self.matrix = matrix if is_packed else None
        #: The names of the lines that were rounded to single precision.
        self.single = {name for name, column in lines.items() if is_single_precision(column)}
        # The columns may be series, each with its own labels.
        first = next((c for c in lines.values() if hasattr(c, "keys")), lines[self.names[0]])
        self.columns = [self._beside(first, name, column) for name, column in lines.items()]
        if self.matrix is None:
            pairs = zip(self.names, self.columns, strict=True)
            self.columns = [checks.as_vector(column, f"column {name!r}") for name, column in pairs]
        self.size = self.columns[0].size
        for name, column in zip(self.names, self.columns, strict=True):
            if column.size != self.size:
                raise ValueError(
                    f"column {name!r} has {column.size:,} rows, but column {self.names[0]!r} has "
                    f"{self.size:,}; each row must hold one year of every line"
                )
        self.weights = NO_WEIGHTS
        if weights is not None:
            self.weights = checks.as_vector(paired(first, weights, "table")[1], "weights")
            if self.weights.size != self.size:
                raise ValueError(
                    f"weights has {self.weights.size:,} entries but table has {self.size:,} rows"
                )
            if self.size:
                check_weights(self.weights, allow_zero=True)

    @staticmethod
    def _beside(first: Any, name: Any, column: Any) -> Any:
        try:
            return column if column is first else aligned(first, column, "the table")
        except ValueError as error:
            raise ValueError(str(error).replace("weights", f"column {name!r}")) from error

    @property
    def lines(self) -> dict[Any, Floats]:
        """The columns by name."""
        return dict(zip(self.names, self.columns, strict=True))

    @property
    def weights_or_none(self) -> Floats | None:
        """The weights as public functions take them."""
        return self.weights if self.weights.size else None

    def only(self, names: list[Any]) -> "LossTable":
        """Return some of the columns, in the given order."""
        lines = self.lines
        table = LossTable({name: lines[name] for name in names}, self.weights_or_none)
        table.single = self.single
        return table

    def screen(self) -> None:
        """Refuse a missing or infinite value, naming its column and its row."""
        for name, column in zip(self.names, self.columns, strict=True):
            try:
                checks.require_finite(column, f"column {name!r}", "remove that row")
            except ValueError as error:
                raise ValueError(str(error).replace("at position", "in row")) from error

    def sums(self, chosen: list[int]) -> Floats:
        """Return each row's sum of some columns, from left to right. Refuse a bad value."""
        out, index = np.zeros(self.size), np.array(chosen)

        def add(part: slice) -> bool:
            if self.matrix is not None:
                _row_sums(self.matrix[part], index, out[part])
            with np.errstate(all="ignore"):
                for k in chosen if self.matrix is None else ():
                    out[part] += self.columns[k][part]
            return bool(max(out[part].max(initial=0), -out[part].min(initial=0)) <= checks.LARGEST)

        if not all(parallel_map(add, chunks(self.size, 1 << 15, 1 << 12))):
            self.screen()
            checks.require_finite(out, "the total")
        return frozen(out)

    def totals(self) -> Floats:
        """Return `sums` of all columns."""
        return self.sums(list(range(len(self.names))))

    def stretches(self, part: slice) -> Iterator[tuple[slice, Any]]:
        """Yield runs of some rows, short enough for the cache, each with its columns."""
        if self.matrix is not None and len(self.names) <= by_rows.MOST_COLUMNS:
            yield from by_rows.blocks(self.matrix, part)
            return
        length = _STRETCH if self.matrix is None else max(_STRETCH * 8 // len(self.names), 256)
        for start in range(part.start, part.stop, length):
            rows = slice(start, min(start + length, part.stop))
            yield rows, [frozen(np.ascontiguousarray(column[rows])) for column in self.columns]

    def fingerprint(self) -> int:
        """Return a hash of the rows and their weights, which ignores the order of the rows."""
        states = np.zeros(self.size, np.uint64)
        for column in [*self.columns, self.weights]:
            _mix_in(frozen(np.ascontiguousarray(column)), states)
        return int(states.sum())

    def rows(self, index: Ints) -> Floats:
        """Return some rows."""
        if self.matrix is not None:
            return _take_rows(self.matrix, index)
        out = np.empty((index.size, len(self.columns)))
        for place, column in enumerate(self.columns):
            _gather(column, index, out, place)
        return out
