"""Read NumPy, Parquet and Feather files."""

import os
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from pwl_numba.core.checks import LARGEST, as_floats
from pwl_numba.core.extras import require
from pwl_numba.core.jit import Floats
from pwl_numba.tables.columns import Selection, select
from pwl_numba.tables.options import ReadOptions

#: The wanted columns, and batches with a row for each.
Table = tuple[Selection, Iterator[Floats]]
_BATCH_CELLS = 1 << 20


def _step(chosen: Selection) -> int:
    return max(_BATCH_CELLS // len(chosen.fields), 1000)


def _numbers(column: Any, title: str, is_text: bool, options: ReadOptions) -> Floats:
    if not is_text:
        return as_floats(column, f"column {title!r}")
    return options.labels.numbers("" if each is None else str(each) for each in column.tolist())


def _checked(
    batches: Iterator[list[Any]], chosen: Selection, options: ReadOptions
) -> Iterator[Floats]:
    done = 0
    for columns in batches:
        kinds = zip(columns, chosen.titles, chosen.is_text, strict=True)
        values = np.array([_numbers(*each, options) for each in kinds])
        if (bad := ~(np.abs(values) <= LARGEST)).any():
            row, column = np.argwhere(bad.T)[0]
            if not options.skip_invalid:
                raise ValueError(
                    f"row {done + row + 1}: column {chosen.titles[column]!r} has "
                    f"{values[column, row]}, "
                    "which is not a usable number; pass --skip-invalid to leave out such cells"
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


def read_arrow(source: str | IO[bytes], options: ReadOptions, kind: str = "parquet") -> Table:
    """Read a Parquet or Feather file, or a folder of Parquet files, a batch at a time."""
    arrow, datasets = require("pyarrow", "tables"), require("pyarrow.dataset", "tables")
    if isinstance(source, str):
        data = datasets.dataset(
            os.path.abspath(source),
            format=kind,
            partitioning="hive" if os.path.isdir(source) else None,
        )
        schemas = [part.physical_schema for part in data.get_fragments()]
        if not schemas:
            raise ValueError("is a directory with no Parquet files")
        if any(set(each.names) != set(schemas[0].names) for each in schemas):
            raise ValueError("its Parquet files have different columns; read them one at a time")
        schema = data.schema
    else:
        form = datasets.ParquetFileFormat() if kind == "parquet" else datasets.IpcFileFormat()
        data = form.make_fragment(arrow.py_buffer(source.read()))
        schemas = [schema := data.physical_schema]
    # What pandas stored as its index, and a folder's name as a partition, is not data.
    index = (schemas[0].pandas_metadata or {}).get("index_columns", [])
    tests = arrow.types.is_floating, arrow.types.is_integer, arrow.types.is_decimal
    own = set(schemas[0].names)
    numeric = [any(test(f.type) for test in tests) for f in schema]
    labels = {
        k
        for k, name in enumerate(schema.names)
        if name in index or name not in own or name.startswith("__index_level_")
    }
    chosen = select(schema.names, numeric, options, labels)
    wanted = [schema.names[k] for k in chosen.fields]
    batches = (
        [batch.column(name).to_numpy(zero_copy_only=False) for name in wanted]
        for batch in data.to_batches(
            columns=wanted, batch_size=_step(chosen), fragment_readahead=1, batch_readahead=2
        )
    )
    return chosen, _checked(batches, chosen, options)
