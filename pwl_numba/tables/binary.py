"""Read NumPy, Parquet and Feather files."""

from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from pwl_numba.core import arrow
from pwl_numba.core.checks import LARGEST, as_floats
from pwl_numba.core.extras import require
from pwl_numba.core.jit import Floats
from pwl_numba.samples.arrow_files import ArrowFiles
from pwl_numba.samples.table import is_single_precision
from pwl_numba.tables.columns import Selection, select
from pwl_numba.tables.keyed import all_whole
from pwl_numba.tables.keys import CellKind, Labels
from pwl_numba.tables.numbers import is_number, parse
from pwl_numba.tables.options import ReadOptions

#: The wanted columns, and batches with a row for each.
Table = tuple[Selection, Iterator[Floats]]
_BATCH_CELLS = 1 << 20


def _step(chosen: Selection) -> int:
    return max(_BATCH_CELLS // len(chosen.fields), 1000)


def _key_text(value: Any) -> str:
    """Write a key as a text file would have it."""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, np.datetime64):
        coarse = value.astype("M8[us]")  # finer times would come out as plain numbers
        value = coarse.item() if value.dtype == "M8[ns]" and coarse == value else value.item()
    if isinstance(value, np.floating) and value.is_integer():
        value = int(value)
    return "" if value is None else str(value)


def _codes(values: np.ndarray, kind: CellKind, labels: Labels) -> Floats:
    """Return the codes of a key column."""
    if values.dtype.kind == "O":
        known = {each: labels.code(_key_text(each), kind) for each in set(values.tolist())}
        return np.array([known[each] for each in values.tolist()], float)
    if values.dtype.kind == "b":
        values = values.astype(np.int8)
    if values.dtype.kind == "f":
        largest = np.abs(values).max(initial=0, where=np.isfinite(values))
        if largest > 2 / np.finfo(values.dtype).eps:  # it has more digits than its type holds
            labels.rounded = str(largest)
    if values.dtype.kind in "fiu" and all_whole(floats := values.astype(float)):
        return floats
    distinct, places = np.unique(values, return_inverse=True)
    return np.array([labels.code(_key_text(each), kind) for each in distinct])[places]


def _row(column: Any, title: str, kind: CellKind, labels: Labels) -> Floats:
    """Return a column as a row of a batch, with NaN for what is missing."""
    if kind is CellKind.AMOUNT:
        return as_floats(column, f"column {title!r}")
    values, missing = (column, None) if isinstance(column, np.ndarray) else arrow.unpacked(column)
    if values.dtype.kind == "b" and not isinstance(column, np.ndarray):
        values = values.astype(object)  # as Arrow shows them: True and False
    codes = _codes(values, kind, labels)
    return codes if missing is None else np.where(missing, labels.code("", kind), codes)


def _checked(
    batches: Iterator[list[Any]], chosen: Selection, options: ReadOptions
) -> Iterator[Floats]:
    done = 0
    for columns in batches:
        for column, title in zip(columns, chosen.titles, strict=True):
            if is_single_precision(column):
                options.note_single(title)
        kinds = zip(columns, chosen.titles, chosen.kinds, strict=True)
        values = np.array([_row(*each, options.labels) for each in kinds])
        if (bad := ~(np.abs(values) <= LARGEST)).any():
            row, column = np.argwhere(bad.T)[0]
            if not options.skip_invalid:
                wanted = "number" if chosen.kinds[column] is CellKind.AMOUNT else "key"
                raise ValueError(
                    f"row {done + row + 1}: column {chosen.titles[column]!r} has "
                    f"{values[column, row]}, "
                    f"which is not a usable {wanted}; pass --skip-invalid to leave out such cells"
                )
            values[bad] = np.nan
        done += values.shape[1]
        yield values


def _columns(array: np.ndarray, name: str = "") -> dict[str, np.ndarray]:
    if array.ndim not in ((1,) if array.dtype.names else (1, 2)):
        raise ValueError(
            f"holds an array of shape {array.shape}; save a vector or a matrix of columns"
        )
    if array.dtype.names:
        return {f"{name} {field}".strip(): array[field] for field in array.dtype.names}
    if name and array.ndim == 1:
        return {name: array}
    return {
        f"{name or 'column'} {k + 1}": column for k, column in enumerate(np.atleast_2d(array.T))
    }


def read_numpy(source: str | IO[bytes], options: ReadOptions) -> Table:
    """Read vectors, matrices of columns or record arrays. Pickled objects are refused."""
    loaded = np.load(source, mmap_mode="r" if isinstance(source, str) else None, allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        columns = _columns(loaded)
    else:
        with loaded:
            arrays = {name: loaded[name] for name in loaded.files}
        if lone := [name for name, array in arrays.items() if array.ndim == 0]:
            options.note(f"left out the single values {', '.join(map(repr, lone)):.200}")
        columns = {
            k: v
            for name, array in arrays.items()
            if array.ndim
            for k, v in _columns(array, name).items()
        }
    listed = list(columns.values())
    chosen = select(
        list(columns), [c.dtype.kind in "fiub" and c.ndim == 1 for c in listed], options
    )
    if len(lengths := {len(listed[k]) for k in chosen.fields}) > 1:
        raise ValueError("its arrays differ in length; choose among them with --column")
    starts = range(0, lengths.pop(), step := _step(chosen))
    batches = ([listed[k][start : start + step] for k in chosen.fields] for start in starts)
    return chosen, _checked(batches, chosen, options)


def _is_number(kind: Any) -> bool:
    """Tell whether an Arrow type holds numbers, in any encoding."""
    types = require("pyarrow", "tables").types
    if types.is_dictionary(kind) or types.is_run_end_encoded(kind):
        return _is_number(kind.value_type)
    return any(test(kind) for test in (types.is_floating, types.is_integer, types.is_decimal))


def read_arrow(source: str | IO[bytes], options: ReadOptions, kind: str = "parquet") -> Table:
    """Read a Parquet or Feather file, or a folder of Parquet files, a batch at a time.

    Each file is read in its own types. Casting them to those of the first could lose digits.
    """
    files = ArrowFiles.open(source, kind)
    names, schemas = files.names, [part.schema for part in files.parts]
    counted = {field.name for schema in schemas for field in schema if _is_number(field.type)}
    counted.update(
        name
        for name in files.partitions
        if all(is_number(part.keys.get(name) or "0") for part in files.parts)
    )
    labels = {k for k, name in enumerate(names) if name in files.labels}
    chosen = select(names, [name in counted for name in names], options, labels)
    wanted = [names[k] for k in chosen.fields]

    def repeated(text: str | None, kind: CellKind, count: int) -> np.ndarray:
        return np.full(count, parse(text or "", ".") if kind is CellKind.AMOUNT else text, object)

    def batches() -> Iterator[list[Any]]:
        for file, schema, keys in files.parts:
            stored = set(schema.names)
            for batch in file.to_batches(
                columns=[name for name in wanted if name in stored],
                batch_size=_step(chosen),
                batch_readahead=2,
            ):
                yield [
                    batch.column(name) if name in stored else repeated(keys[name], kind, len(batch))
                    for name, kind in zip(wanted, chosen.kinds, strict=True)
                ]

    return chosen, _checked(batches(), chosen, options)
