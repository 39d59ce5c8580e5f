"""Read CSV, TSV and plain text: with a kernel while the text is plain, then row by row."""

import functools
import io
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from typing import IO, Any

import numpy as np

from pwl_numba.core.jit import Floats
from pwl_numba.core.threads import parallel_map
from pwl_numba.tables import layout, numbers, text
from pwl_numba.tables.layout import ReadOptions
from pwl_numba.tables.parsing import MOST_POWER, parse_block
from pwl_numba.tables.rows import TOTAL_WORDS, RowReader

HEAD_LINES = 300
_GROUP = 8  # blocks parsed at once, across threads
_NO_MARK = 255


@functools.cache
def _powers_of_ten() -> Floats:
    """Return each power as a float and the rest, then as its first 26 bits and the rest."""
    rows = []
    for k in range(-MOST_POWER, MOST_POWER + 1):
        power = Fraction(10) ** k
        fraction, exponent = math.frexp(power)
        heads = float(power), math.ldexp(int(fraction * 2**26), exponent - 26)
        rows.append([part for head in heads for part in (head, float(power - Fraction(head)))])
    return np.array(rows)


def _lines(blocks: Iterable[tuple[int, bytes]]) -> Iterator[str]:
    for _, block in blocks:
        yield from io.StringIO(text.decode(block), newline="\n")


def _parse_plain(block: bytes, delimiter: str, reader: RowReader) -> Floats | None:
    fields, width = reader.layout.fields, reader.layout.width
    if len(fields) < width and any(word.encode() in block.lower() for word in TOTAL_WORDS):
        return None
    targets = np.full(width, -1, np.int64)
    targets[fields] = np.arange(len(fields))
    out = np.empty((len(fields), len(block) // (len(fields) + width) + 1))
    mark = ord(reader.decimal) if reader.decimal not in (None, delimiter) else _NO_MARK
    count = parse_block(
        np.frombuffer(block, np.uint8), ord(delimiter), mark, targets, _powers_of_ten(), out
    )
    return out[:, :count].copy() if count >= 0 else None


def _body(blocks: Iterator[tuple[int, bytes]], first_line: int) -> Iterator[tuple[int, bytes]]:
    for line, block in blocks:
        skip = max(first_line - line, 0)
        yield line + skip, b"".join(block.split(b"\n", skip)[skip:])


def _batches(
    blocks: Iterator[tuple[int, bytes]], delimiter: str, reader: RowReader
) -> Iterator[Floats]:
    def read_group() -> list[tuple[int, bytes]]:
        return list(itertools.islice(blocks, _GROUP))

    filled, ahead = None, read_group()
    while group := ahead:
        jobs: list[Callable[[], Any]] = [read_group]  # the next group is read meanwhile
        jobs += [functools.partial(_parse_plain, block, delimiter, reader) for _, block in group]
        ahead, *parsed = parallel_map(lambda job: job(), jobs)
        for k, values in enumerate(parsed):
            if values is None:
                reader.last_line = _last_line(filled)
                lines = _lines(itertools.chain(group[k:], ahead, blocks))
                yield from reader.batches(layout.split(lines, delimiter, group[k][0]))
                return
            if values.size:
                filled = group[k]
                yield values
    reader.last_line = _last_line(filled)


def _last_line(block: tuple[int, bytes] | None) -> int:
    return block[0] + text.count_lines(block[1].rstrip()) if block else 0


def read(stream: IO[bytes], options: ReadOptions) -> tuple[list[str], Iterator[Floats]]:
    """Return the samples' names, and arrays with a row for each and then one for the weights."""
    blocks = text.blocks(stream, options.encoding)
    head = list(itertools.islice(blocks, 2))
    lines = list(itertools.islice(_lines(head), HEAD_LINES + (options.header_line or 0))) or [""]
    delimiter = layout.find_delimiter(lines, options)
    rows = list(layout.split(lines, delimiter))
    reader = RowReader(layout.find_layout(rows, options), options, semicolons=delimiter == ";")
    if reader.decimal is None:
        body = [row for row in rows if row[0] >= reader.layout.first_line]
        reader.decimal = numbers.decimal_mark(reader.cells(body))[0]
    batches = _batches(
        _body(itertools.chain(head, blocks), reader.layout.first_line), delimiter, reader
    )
    return reader.layout.names, reader.without_total(batches)
