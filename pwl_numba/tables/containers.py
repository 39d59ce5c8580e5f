"""Unpack compressed files as a stream, with a limit on how far they may expand."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from typing import IO, Any

#: A file may expand to the larger of so many bytes and so many times its own size.
FREE_BYTES, MOST_EXPANSION = 256 << 20, 200
_OPENERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY|\x17rE)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}


def check_expansion(unpacked: int, packed: int) -> None:
    """Refuse a file that has expanded too far."""
    if unpacked > max(FREE_BYTES, MOST_EXPANSION * packed):
        raise ValueError(
            f"expands past the limit of {FREE_BYTES >> 20} MiB and {MOST_EXPANSION} times its "
            "size; if it is sound, unpack it first"
        )


class _Counted(io.RawIOBase):
    """Counts the bytes of a stream, and holds them to the limit against those of its source."""

    def __init__(self, stream: IO[bytes], source: "_Counted | None" = None) -> None:
        self._stream, self._source, self.count = stream, source, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._stream.read(len(buffer))
        buffer[: len(data)] = data
        self.count += len(data)
        if self._source:
            check_expansion(self.count, self._source.count)
        return len(data)


def unpacked(stream: io.BufferedReader) -> io.BufferedReader:
    """Return what a gzip, bz2 or xz stream holds; any other stream as it is."""
    for magic, opener in _OPENERS.items():
        if re.match(magic, stream.peek(10)):
            source = _Counted(stream)
            return io.BufferedReader(_Counted(opener(source), source), 1 << 16)
    return stream


def members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """Return the files of a zip archive, without the clutter that systems add."""
    every = archive.infolist()
    check_expansion(
        sum(each.file_size for each in every), sum(each.compress_size for each in every)
    )
    if any(each.flag_bits & 1 for each in every):
        raise ValueError("is encrypted; unpack it first")
    return [
        each
        for each in every
        if not (each.is_dir() or re.search(r"(^|/)(\.|__MACOSX/)", each.filename))
    ]
