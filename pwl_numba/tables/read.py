"""Read samples from a file of any supported kind, a batch at a time."""

import contextlib
import io
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast
from xml.etree.ElementTree import ParseError

import numpy as np

from pwl_numba.core.jit import NO_WEIGHTS, Floats
from pwl_numba.samples.sample import Sample
from pwl_numba.tables import binary, delimited
from pwl_numba.tables.layout import ReadOptions

_READERS = {
    b"\x93NUMPY": binary.read_npy,
    b"PAR1": binary.read_parquet,
    b"PK\x03\x04": binary.read_xlsx,
}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "is an old .xls workbook; save it as .xlsx or CSV",
    b"\x1f\x8b": "is compressed with gzip; unpack it, or pipe it in with gunzip -c and the name -",
}


@contextlib.contextmanager
def about(path: str | Path) -> Iterator[None]:
    """Put a file's name in front of what goes wrong with it."""
    name = "standard input" if path == "-" else str(path)
    try:
        yield
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name}: {error}") from error
    except (zipfile.BadZipFile, ParseError, EOFError, KeyError) as error:
        raise ValueError(
            f"{name}: is damaged, or not a kind of file that can be read ({error})"
        ) from error


def _open_table(path: str, stream: io.BufferedReader, options: ReadOptions) -> binary.Table:
    head = stream.peek(8)
    for magic, problem in _FOREIGN.items():
        if head.startswith(magic):
            raise ValueError(problem)
    for magic, reader in _READERS.items():
        if head.startswith(magic):
            source: str | IO[bytes] = (
                path if path != "-" and stream.seekable() else io.BytesIO(stream.read())
            )
            return reader(source, options)
    return delimited.read(stream, options)


def _samples(names: list[str], batch: Floats, done: int, has_gaps: bool) -> dict[str, Sample]:
    weights = batch[-1] if len(batch) > len(names) else NO_WEIGHTS
    if (weights < 0).any():
        k = int(np.argmax(weights < 0))
        raise ValueError(
            f"data row {done + k + 1} has the negative weight {weights[k]:g}; correct it"
        )
    samples = {}
    for name, values in zip(names, batch, strict=False):
        present = ~np.isnan(values + weights if weights.size else values) if has_gaps else ...
        samples[name] = Sample(values, weights).take(present)
    return samples


def read_batches(path: str, options: ReadOptions) -> Iterator[dict[str, Sample]]:
    """Yield the next rows of each wanted column. The path "-" is standard input."""
    with contextlib.ExitStack() as stack:
        stream = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        stack.enter_context(about(path))
        names, batches = _open_table(path, cast(io.BufferedReader, stream), options)
        rows, kept = 0, dict.fromkeys(names, 0)
        for batch in batches:
            samples = _samples(names, batch, rows, options.skip_invalid)
            rows += batch.shape[1]
            for name, sample in samples.items():
                kept[name] += sample.values.size
            yield samples
        for name, count in kept.items():
            if not count:
                raise ValueError(f"column {name!r} has no numbers")
            if count < rows:
                options.note(f"left out {rows - count:,} of {rows:,} cells of {name!r}")


def joined(parts: list[Sample]) -> tuple[Floats, Floats | None]:
    """Return the values of some batches, and their weights if they have any."""
    weights = np.concatenate([part.weights for part in parts])
    return np.concatenate([part.values for part in parts]), weights if weights.size else None
