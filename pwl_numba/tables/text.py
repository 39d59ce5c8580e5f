"""Decode a stream of bytes into whole lines, however it was saved."""

import codecs
import io
from collections.abc import Iterator
from typing import IO

import numpy as np

from pwl_numba.tables import parsing

#: The most bytes in one line.
LONGEST_LINE = 1 << 24
_CHUNK = 1 << 20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _marked_encoding(head: bytes) -> str | None:
    """Return the encoding that a byte-order mark or the zero bytes of UTF-16 give away."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0:2000:2].count(0), head[1:2000:2].count(0)
    if max(even, odd) > len(head[:2000]) // 4 + 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def decode(data: bytes) -> str:
    """Decode UTF-8, or failing that the Western Windows code page. Digits are the same in all."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def decode_whole(data: bytes) -> str:
    """Decode a stored file, whose names must not be guessed at; lines end in a plain newline."""
    try:
        text = data.decode(_marked_encoding(data) or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"line {line} is not Unicode text, so it is not a pwl_numba file, is truncated, or "
            "was saved again in a code page; if so, save it as UTF-8"
        ) from error
    first = text.find("\n")
    return (
        text
        if first > 0 and text[first - 1] != "\r"
        else text.replace("\r\n", "\n").replace("\r", "\n")
    )


def _chunks(stream: IO[bytes], encoding: str | None) -> Iterator[bytes]:
    chunk = stream.read(_CHUNK)
    encoding = _marked_encoding(chunk) or encoding
    if encoding in (None, "utf-8-sig"):
        chunk = chunk.removeprefix(codecs.BOM_UTF8)
        while chunk:
            yield chunk
            chunk = stream.read(_CHUNK)
        return
    try:
        io.TextIOWrapper(io.BytesIO(), encoding)
        decoder = codecs.getincrementaldecoder(encoding)()
        while chunk:
            yield decoder.decode(chunk).encode()
            chunk = stream.read(_CHUNK)
        decoder.decode(b"", final=True)
    except (LookupError, UnicodeError) as error:
        raise ValueError(
            f"cannot be read as {encoding} text ({error}); check --encoding"
        ) from error


def count_lines(block: bytes) -> int:
    """Count newlines."""
    return parsing.count_lines(np.frombuffer(block, np.uint8))


def blocks(stream: IO[bytes], encoding: str | None = None) -> Iterator[tuple[int, bytes]]:
    """Yield runs of whole lines that end in a newline, each with the number of its first line."""
    line, rest = 1, b""
    for chunk in _chunks(stream, encoding):
        if b"\0" in chunk:
            raise ValueError(
                "is not text, nor another kind of file that can be read; save it as CSV"
            )
        if b"\r" in chunk or b"\r" in rest:  # a last CR waits for the LF that may follow it
            chunk, rest = (rest + chunk).replace(b"\r\n", b"\n"), b""
            chunk = chunk[:-1].replace(b"\r", b"\n") + chunk[-1:]
        end = chunk.rfind(b"\n") + 1
        if len(rest) + (chunk.find(b"\n") if end else len(chunk)) > LONGEST_LINE:
            raise ValueError(f"line {line} is longer than the limit of {LONGEST_LINE:,} bytes")
        if end:
            block, rest = rest + memoryview(chunk)[:end], b""
            yield line, block
            line += count_lines(block)
        rest += chunk[end:]
    if rest := rest.rstrip(b"\r\x1a"):
        yield line, rest + b"\n"
