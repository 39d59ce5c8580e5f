"""Read samples from a file of any supported kind, a batch at a time."""

import contextlib
import io
import lzma
import os
import sys
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, cast
from xml.etree.ElementTree import ParseError

import numpy as np

from pwl_numba.core.jit import NO_WEIGHTS, Floats
from pwl_numba.samples.sample import Sample
from pwl_numba.tables import binary, containers, delimited, events, periods, workbooks
from pwl_numba.tables.binary import Table
from pwl_numba.tables.columns import Selection
from pwl_numba.tables.options import ReadOptions

_DAMAGE = (
    zipfile.BadZipFile,
    ParseError,
    EOFError,
    KeyError,
    zlib.error,
    lzma.LZMAError,
    NotImplementedError,
)
_LEAST_ROWS = 1000  # in a batch, so that a wide table is not handed on a few cells at a time


@contextlib.contextmanager
def about(path: str | Path) -> Iterator[None]:
    """Put a file's name in front of what goes wrong with it."""
    name = "standard input" if path == "-" else str(path)
    try:
        yield
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name}: {' '.join(str(error).splitlines())}") from error
    except (*_DAMAGE, OSError) as error:
        if getattr(error, "errno", None):
            raise
        cause = " ".join(str(error).splitlines())
        raise ValueError(
            f"{name}: is damaged, or not a kind of file that can be read ({cause})"
        ) from error


def _open_zip(source: str | IO[bytes], options: ReadOptions) -> Table:
    archive = zipfile.ZipFile(source)
    names = [each.filename for each in containers.members(archive)]
    if {"[Content_Types].xml", "mimetype"} & set(names):
        return workbooks.read(
            Path(source).read_bytes()
            if isinstance(source, str)
            else cast(io.BytesIO, source).getvalue(),
            options,
        )
    if names and all(name.endswith(".npy") for name in names):
        if not isinstance(source, str):
            source.seek(0)
        return binary.read_numpy(source, options)
    if len(names) != 1:
        raise ValueError(f"holds {len(names)} files, not one: {', '.join(names):.200}; unpack it")
    return _open_table(None, io.BufferedReader(archive.open(names[0])), options, inside=True)  # type: ignore[arg-type]


def _open_table(
    path: str | None, stream: io.BufferedReader, options: ReadOptions, inside: bool = False
) -> Table:
    """Tell the kind of file by its first bytes. `path` is None if it cannot be opened again."""
    if not inside and (content := containers.unpacked(stream)) is not stream:
        return _open_table(None, content, options, inside=True)
    head = stream.peek(8)

    def source() -> str | IO[bytes]:
        return path or io.BytesIO(stream.read())

    if head.startswith(b"\x93NUMPY"):
        return binary.read_numpy(source(), options)
    if head.startswith((b"PAR1", b"ARROW1")):
        return binary.read_arrow(
            source(), options, "parquet" if head.startswith(b"P") else "feather"
        )
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        return workbooks.read(stream.read(), options)
    if head.startswith(b"PK\x03\x04"):
        data = source()
        if inside and not {"[Content_Types].xml", "mimetype"} & set(
            zipfile.ZipFile(data).namelist()
        ):
            raise ValueError("is an archive inside an archive; unpack it")
        return _open_zip(data, options)
    return delimited.read(stream, options)


def _enlarged(batches: Iterable[Floats]) -> Iterator[Floats]:
    held, rows = [], 0
    for batch in batches:
        held.append(batch)
        if (rows := rows + batch.shape[1]) >= _LEAST_ROWS:
            yield held[0] if len(held) == 1 else np.hstack(held)
            held, rows = [], 0
    if held:
        yield np.hstack(held)


def _by_row(
    batches: Iterable[Floats], chosen: Selection, options: ReadOptions
) -> Iterator[dict[str, Sample]]:
    """Yield each group's values, one for each row."""
    if options.periods or options.occurrence or options.samples:
        raise ValueError(
            "--periods, --samples and --occurrence need --period, the column of periods"
        )
    weighted, done, groups = options.weights is not None, 0, events.Groups(chosen, options)
    if options.joint and options.by:
        raise ValueError("--joint with --by needs --period, to tell which rows belong together")
    for batch in events.Filter(chosen, options)(batches) if chosen.key_rows else batches:
        if weighted and (negative := batch[len(chosen.names)] < 0).any():
            k = int(np.argmax(negative))
            raise ValueError(
                f"data row {done + k + 1} has the negative weight "
                f"{batch[len(chosen.names), k]:g}; correct it"
            )
        done, samples = done + batch.shape[1], {}
        for suffix, part in groups(batch):
            weights = part[len(chosen.names)] if weighted else NO_WEIGHTS
            for name, values in zip(chosen.names, part, strict=False):
                needed = (
                    part[: len(chosen.names)].sum(axis=0)
                    if options.joint and options.skip_invalid
                    else values
                )
                present = (
                    ~np.isnan(needed + weights if weighted else needed)
                    if options.skip_invalid
                    else ...
                )
                samples[name + suffix] = Sample(values, weights).take(present)
        yield samples
    groups.report()


def _counting_gaps(
    batches: Iterable[Floats], chosen: Selection, options: ReadOptions
) -> Iterator[Floats]:
    rows, gaps = 0, np.zeros(len(chosen.fields), int)
    for batch in batches:
        rows += batch.shape[1]
        gaps += np.isnan(batch).sum(axis=1) if options.skip_invalid else 0
        yield batch
    for name, count in zip(chosen.titles, gaps.tolist(), strict=True):
        if count == rows:
            raise ValueError(f"column {name!r} has no numbers")
        if count:
            options.note(f"left out {count:,} of {rows:,} cells of {name!r}")


def read_batches(path: str, options: ReadOptions) -> Iterator[dict[str, Sample]]:
    """Yield the next values of each wanted sample. The path "-" is standard input."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(about(path))
        if path != "-" and os.path.isdir(path):
            if not any(Path(path).rglob("*.parq*")):
                raise ValueError("is a directory with no Parquet files")
            chosen, batches = binary.read_arrow(path, options)
        else:
            stream = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
            again = path if path != "-" and stream.seekable() else None
            chosen, batches = _open_table(again, cast(io.BufferedReader, stream), options)
        batches = _counting_gaps(_enlarged(batches), chosen, options)
        sizes: Counter[str] = Counter()
        for samples in (periods.by_period if chosen.roles.period else _by_row)(
            batches, chosen, options
        ):
            sizes.update({name: part.values.size for name, part in samples.items()})
            if len(sizes) > max(events.MOST_GROUPS, len(chosen.names)):
                raise ValueError(f"--by makes more than the limit of {events.MOST_GROUPS:,} groups")
            yield samples
        if empty := [name for name, size in sizes.items() if not size]:
            raise ValueError(f"column {empty[0]!r} has no numbers")
        if options.labels.rounded:
            options.note(
                f"the file holds the key {options.labels.rounded} as a rounded number, so "
                "different keys may have become one; export such keys as text"
            )


def joined(parts: list[Sample]) -> tuple[Floats, Floats | None]:
    """Return the values of some batches, and their weights if they have any."""
    weights = np.concatenate([part.weights for part in parts])
    return np.concatenate([part.values for part in parts]), weights if weights.size else None
