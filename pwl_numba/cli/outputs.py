"""Check where results are to go, before any work is done."""

import os
import sys
from pathlib import Path

from pwl_numba.storage import atomic, store


def _identity(path: str) -> object:
    """Return what two names share if they lead to one file."""
    try:
        status = os.fstat(sys.stdin.fileno()) if path == "-" else os.stat(path)
    except (OSError, ValueError):
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def check(source: str, stored: str | None, other: str | None) -> None:
    """Refuse outputs that cannot be written, or that would destroy an input.

    `stored` is for `save`, and `other` is a picture or a table.
    """
    if stored:
        store.require_suffix(stored)
    outputs = [path for path in (stored, other) if path and path != "-"]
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
