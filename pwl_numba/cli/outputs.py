"""Check where results are to go, before any work is done."""

import os
import sys
from pathlib import Path

from pwl_numba.storage import atomic

#: Suffixes that promise a format other than JSON or CSV.
_FOREIGN = {
    *(".xlsx", ".xls", ".xlsm", ".xlsb", ".ods", ".parquet", ".pq", ".feather", ".arrow", ".tsv"),
    *(".npy", ".npz", ".pkl", ".pickle", ".h5", ".hdf5", ".rds", ".mat", ".xml", ".html", ".yaml"),
    *(".gz", ".bz2", ".xz", ".zip", ".zst", ".png", ".pdf", ".svg", ".db", ".sqlite"),
}


def _identity(path: str) -> object:
    """Return what two names share if they lead to one file."""
    try:
        status = os.fstat(sys.stdin.fileno()) if path == "-" else os.stat(path)
    except (OSError, ValueError):
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def check(source: str, stored: str | None, picture: str | None) -> None:
    """Refuse outputs that cannot be written, or that would destroy an input."""
    if stored and Path(stored).suffix.lower() in _FOREIGN:
        raise ValueError(f"cannot write {Path(stored).suffix} files; end the name in .json or .csv")
    outputs = [path for path in (stored, picture) if path and path != "-"]
    inputs = map(str, Path(source).rglob("*")) if outputs and os.path.isdir(source) else [source]
    written = list(map(_identity, outputs))
    if len(set(written)) < len(written) or set(written) & set(map(_identity, inputs)):
        raise ValueError(
            "an output would overwrite the input or another output; choose another name"
        )
    for path in outputs:
        if not Path(path).absolute().parent.is_dir():
            raise ValueError(f"{path}: its folder does not exist")
        atomic.require_writable(path)
