"""The files of a Parquet or Feather table, and which of their columns only label the rows."""

import os
from pathlib import Path
from typing import IO, Any, NamedTuple
from urllib.parse import unquote

from pwl_numba.core.extras import require

_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"  # the name of the folder for a missing key


def stored_index(names: list[Any], schema: Any = None) -> set[Any]:
    """Return the columns in which pandas or Dask stored a data frame's index."""
    listed = (getattr(schema, "pandas_metadata", None) or {}).get("index_columns", [])
    unnamed = "__index_level_", "__null_dask_index__"
    return {name for name in names if name in listed or str(name).startswith(unnamed)}


class Part(NamedTuple):
    """One file."""

    file: Any  #: a fragment of `pyarrow.dataset`
    schema: Any
    keys: dict[str, str | None]  #: that the names of its folders give, as they are written


def _parts(source: str | IO[bytes], kind: str) -> list[Part]:
    pyarrow, datasets = require("pyarrow", "tables"), require("pyarrow.dataset", "tables")
    if not isinstance(source, str):
        form = datasets.ParquetFileFormat() if kind == "parquet" else datasets.IpcFileFormat()
        file = form.make_fragment(pyarrow.py_buffer(source.read()))
        return [Part(file, file.physical_schema, {})]
    root, found = Path(os.path.abspath(source)), []
    for file in datasets.dataset(str(root), format=kind).get_fragments():
        folders = Path(file.path).relative_to(root).parts[:-1]
        pairs = (unquote(folder).partition("=") for folder in folders)
        keys = {name: None if key == _NO_PARTITION else key for name, mark, key in pairs if mark}
        found.append(Part(file, file.physical_schema, keys))
    return found


class ArrowFiles(NamedTuple):
    """A file, or a folder of files that have the same columns, perhaps in different types."""

    parts: list[Part]
    names: list[str]
    partitions: list[str]  #: those of the names whose values are in the names of folders

    @classmethod
    def open(cls, source: str | IO[bytes], kind: str = "parquet") -> "ArrowFiles":
        """Read what the files say of their columns."""
        if not (parts := _parts(source, kind)):
            raise ValueError("is a directory with no Parquet files")
        own = parts[0].schema.names
        partitions = [name for name in parts[0].keys if name not in own]
        for part in parts:
            if odd := {*part.schema.names, *part.keys} ^ {*own, *partitions}:
                raise ValueError(
                    f"its Parquet files have different columns: only some have {min(odd)!r}; read "
                    "them one at a time"
                )
        return cls(parts, own + partitions, partitions)

    @property
    def labels(self) -> set[str]:
        """The columns that are not data: a stored index, and the keys of partitions."""
        return stored_index(self.names, self.parts[0].schema).union(self.partitions)
