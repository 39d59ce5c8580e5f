"""Write simulated years to CSV or Parquet, a batch at a time."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO

from pwl_numba.core.extras import require
from pwl_numba.core.jit import Floats
from pwl_numba.storage import atomic
from pwl_numba.storage.csv_format import as_text

_CELLS = 1 << 16  # that are turned into text at once


def _to_csv(stream: IO[bytes], names: Sequence[str], batches: Iterable[Floats]) -> None:
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(map(as_text, names))
    stream.write(header.getvalue().encode("utf-8" if header.getvalue().isascii() else "utf-8-sig"))
    line, step = ",".join(["%r"] * len(names)) + "\n", max(_CELLS // len(names), 1)
    for batch in batches:
        for start in range(0, batch.shape[1], step):
            rows = batch[:, start : start + step].T
            stream.write((line * len(rows) % tuple(rows.ravel().tolist())).encode())


def _to_parquet(stream: IO[bytes], names: Sequence[str], batches: Iterable[Floats]) -> None:
    arrow, parquet = require("pyarrow", "tables"), require("pyarrow.parquet", "tables")
    schema = arrow.schema([(name, arrow.float64()) for name in names])
    with parquet.ParquetWriter(stream, schema, use_dictionary=False) as writer:
        for batch in batches:
            writer.write_table(arrow.table(list(batch), schema=schema))


def write_years(path: str, names: Sequence[str], batches: Iterable[Floats]) -> None:
    """Write a row for each year. Each batch has a row of years for each name."""
    writers = {".csv": _to_csv, ".parquet": _to_parquet, ".pq": _to_parquet}
    if (writer := writers.get(Path(path).suffix.lower())) is None:
        raise ValueError(f"cannot write years to {path}; end the name in .csv or .parquet")
    with atomic.writing(path) as stream:
        writer(stream, names, batches)
