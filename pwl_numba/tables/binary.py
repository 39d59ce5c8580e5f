"""Read .npy, Parquet and xlsx files."""

import io
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from pwl_numba.core.checks import LARGEST, as_floats
from pwl_numba.core.extras import require
from pwl_numba.core.jit import Floats
from pwl_numba.tables import layout
from pwl_numba.tables.delimited import HEAD_LINES
from pwl_numba.tables.layout import ReadOptions, Row
from pwl_numba.tables.rows import RowReader

Table = tuple[list[str], Iterator[Floats]]
_BATCH_CELLS = 1 << 20


def _checked(
    batches: Iterator[list[Any]], names: list[str], options: ReadOptions
) -> Iterator[Floats]:
    done, labels = 0, [*names, str(options.weights)]
    for columns in batches:
        values = np.array(
            [
                as_floats(column, f"column {name!r}")
                for column, name in zip(columns, labels, strict=False)
            ]
        )
        if (bad := ~(np.abs(values) <= LARGEST)).any():
            row, column = np.argwhere(bad.T)[0]
            if not options.skip_invalid:
                raise ValueError(
                    f"row {done + row + 1}: column {labels[column]!r} has {values[column, row]}, "
                    "which is not a usable number; pass --skip-invalid to leave out such cells"
                )
            values[bad] = np.nan
        done += values.shape[1]
        yield values


def read_npy(source: str | IO[bytes], options: ReadOptions) -> Table:
    """Read a vector, a matrix of columns or a record array. Pickled objects are refused."""
    array = np.load(source, mmap_mode="r" if isinstance(source, str) else None, allow_pickle=False)
    if array.ndim not in ((1,) if array.dtype.names else (1, 2)):
        raise ValueError(
            f"holds an array of shape {array.shape}; save a vector or a matrix of columns"
        )
    if array.dtype.names:
        columns = {name: array[name] for name in array.dtype.names}
    else:
        columns = {f"column {k + 1}": column for k, column in enumerate(np.atleast_2d(array.T))}
    listed = list(columns.values())
    names, fields = layout.select(
        list(columns), [c.dtype.kind in "fiub" and c.ndim == 1 for c in listed], options
    )
    step = 1 + _BATCH_CELLS // len(fields)
    batches = (
        [listed[k][start : start + step] for k in fields] for start in range(0, len(array), step)
    )
    return names, _checked(batches, names, options)


def read_parquet(source: str | IO[bytes], options: ReadOptions) -> Table:
    """Read a Parquet file a batch at a time."""
    file, types = (
        require("pyarrow.parquet", "tables").ParquetFile(source),
        require("pyarrow.types", "tables"),
    )
    schema = file.schema_arrow
    numeric = [
        (types.is_floating(f.type) or types.is_integer(f.type) or types.is_decimal(f.type))
        and not f.name.startswith("__index_level_")
        for f in schema
    ]
    names, fields = layout.select(schema.names, numeric, options)
    wanted = [schema.names[k] for k in fields]
    batches = (
        [batch.column(name).to_numpy(zero_copy_only=False) for name in wanted]
        for batch in file.iter_batches(1 + _BATCH_CELLS // len(fields), columns=wanted)
    )
    return names, _checked(batches, names, options)


def _sheet_rows(sheet: Any, formulas: Any) -> Iterator[Row]:
    """Yield rows of saved values. A formula without one shows as its text, not as a gap."""
    for each in (sheet, formulas):
        each.reset_dimensions()  # some programs state them wrongly
    pairs = zip(
        sheet.iter_rows(values_only=True), formulas.iter_rows(values_only=True), strict=True
    )
    for line, (values, sources) in enumerate(pairs, 1):
        cells = [
            float(value)
            if type(value) in (int, float)
            else str((source or "") if value is None else value)
            for value, source in zip(values, sources, strict=True)
        ]
        if not layout.is_blank(cells):
            yield line, cells


def read_xlsx(source: str | IO[bytes], options: ReadOptions) -> Table:
    """Read one sheet of a workbook."""
    data = source.read() if not isinstance(source, str) else Path(source).read_bytes()
    with warnings.catch_warnings(action="ignore"):  # about styles, which play no part
        books = [
            require("openpyxl", "tables").load_workbook(
                io.BytesIO(data), read_only=True, data_only=saved
            )
            for saved in (True, False)
        ]
    sheets = {
        sheet.title: _sheet_rows(sheet, books[1][sheet.title]) for sheet in books[0].worksheets
    }
    heads = {title: list(itertools.islice(rows, HEAD_LINES)) for title, rows in sheets.items()}
    titles = [title for title in heads if heads[title]]
    chosen = [
        t
        for t in titles
        if options.sheet is None or t.strip().casefold() == options.sheet.strip().casefold()
    ]
    if len(chosen) != 1:
        raise ValueError(
            f"has data on the sheets {titles}; choose one with --sheet" if titles else "is empty"
        )
    head, rows = heads[chosen[0]], sheets[chosen[0]]
    width = max(len(cells) for _, cells in head)
    reader = RowReader(
        layout.find_layout([(n, c + [""] * (width - len(c))) for n, c in head], options), options
    )
    body = (row for row in itertools.chain(head, rows) if row[0] >= reader.layout.first_line)
    return reader.layout.names, reader.without_total(reader.batches(body))
