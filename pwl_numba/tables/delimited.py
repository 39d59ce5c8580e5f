"""Read CSV, TSV and plain text: with a kernel while the text is plain, then row by row."""

import functools
import io
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from typing import IO, Any

import numpy as np

from pwl_numba.core.jit import Flags, Floats
from pwl_numba.core.threads import parallel_map
from pwl_numba.tables import layout, numbers, summaries, text
from pwl_numba.tables.columns import Selection
from pwl_numba.tables.keyed import all_whole, number_labels
from pwl_numba.tables.keys import CellKind
from pwl_numba.tables.options import ReadOptions
from pwl_numba.tables.parsing import MOST_POWER, SPAN, parse_block
from pwl_numba.tables.rows import RowReader

HEAD_LINES = 300
_GROUP = 8  # blocks parsed at once, across threads
_NO_MARK = 255
#: A comment, but not a column named # or an error such as #N/A.
_COMMENT = re.compile(r"#+\s*$|#+ |% |#[A-Za-z][a-z]")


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
    """Return a block's batch, or None if it takes the slower reader."""
    chosen, width, labels = reader.layout.chosen, reader.layout.width, reader.options.labels
    data, rows = np.frombuffer(block, np.uint8), np.arange(len(chosen.fields))
    mark = ord(reader.decimal) if reader.decimal not in (None, delimiter) else _NO_MARK

    def parse(as_text: Flags) -> Floats | None:
        targets = np.full(width, -1, np.int64)
        targets[chosen.fields] = np.where(as_text, -2 - rows, rows)
        out = np.empty((rows.size, len(block) // (np.count_nonzero(~as_text) + width) + 1))
        count = parse_block(data, ord(delimiter), mark, targets, _powers_of_ten(), out)
        return out[:, :count].copy() if count >= 0 else None

    as_text = np.array([kind in (CellKind.CODE, CellKind.LABEL) for kind in chosen.kinds])
    if (out := parse(as_text)) is None:
        return None
    numbered = [row for row in chosen.key_rows if chosen.kinds[row] is CellKind.NUMBER]
    if rounded := [row for row in numbered if not all_whole(out[row])]:
        as_text[rounded] = True  # floats may have made two of these keys equal
        if (out := parse(as_text)) is None:
            return None
    has_text = rows.size < width
    for row in rows[as_text]:
        spans = [divmod(span, SPAN) for span in number_labels(data, out[row]).tolist()]
        texts = [text.decode(block[start : start + length]) for start, length in spans]
        codes = np.array([labels.code(t, chosen.kinds[row], reader.decimal or ".") for t in texts])
        if np.isnan(codes).any():
            return None
        if texts:
            has_text, places = True, (-1 - out[row]).astype(np.int64)
            out[row] = np.where(places < 0, out[row], codes.take(places, mode="clip"))
    if has_text and reader.options.totals != "keep" and summaries.may_hold_label(block, delimiter):
        return None
    return out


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
                yield from reader.batches(
                    layout.split(lines, delimiter, group[k][0], reader.options.quotes)
                )
                return
            if values.size:
                filled = group[k]
                yield values
    reader.last_line = _last_line(filled)


def _last_line(block: tuple[int, bytes] | None) -> int:
    return block[0] + text.count_lines(block[1].rstrip()) if block else 0


def _without_comments(lines: list[str]) -> list[str]:
    """Blank the comments that open a file. The last is the header, if numbers come right after."""
    count = next((k for k, line in enumerate(lines) if not _COMMENT.match(line)), len(lines))
    if count in (0, len(lines)):
        return lines
    cells = [cell for cell in re.split(r"[\s,;|]+", lines[count]) if cell]
    names = lines[count - 1].lstrip("#% ")
    fits = len(re.split(r"[\s,;|]+", names.strip())) == len(cells) or any(
        0 < names.count(mark) == lines[count].count(mark) for mark in ",;|\t"
    )
    is_header = fits and any(map(numbers.is_number, cells))
    return ["\n"] * (count - 1) + [names if is_header else "\n"] + lines[count:]


def read(stream: IO[bytes], options: ReadOptions) -> tuple[Selection, Iterator[Floats]]:
    """Return the wanted columns, and arrays with a row for each."""
    blocks, head = text.blocks(stream, options.encoding), []
    for block in blocks:  # two blocks, or more if lines are very long
        head.append(block)
        if len(head) > 1 and block[0] > 6 + (options.header_line or 0):
            break
    lines = list(itertools.islice(_lines(head), HEAD_LINES + (options.header_line or 0))) or [""]
    plain = _without_comments(lines)
    if (k := (options.header_line or 0) - 1) in range(len(lines)) and _COMMENT.match(lines[k]):
        plain[k] = lines[k].lstrip("#% ")
    delimiter = layout.find_delimiter(plain, options)
    rows = list(layout.split(plain, delimiter, quotes=options.quotes))
    quoted = plain[-1].startswith('"') and not plain[-1].rstrip().endswith('"')
    reader = RowReader(layout.find_layout(rows, options, quoted), options, delimiter)
    if reader.decimal is None:
        body = [row for row in rows if row[0] >= reader.layout.first_line]
        reader.decimal = numbers.decimal_mark(reader.cells(body))[0]
    batches = _batches(
        _body(itertools.chain(head, blocks), reader.layout.first_line), delimiter, reader
    )
    return reader.layout.chosen, reader.without_total(batches)
