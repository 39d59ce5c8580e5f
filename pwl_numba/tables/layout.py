"""Find the table in the first rows of a file: its delimiter, header and columns."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from pwl_numba.tables.numbers import is_number

#: A line number, and cells that are text or floats.
Row = tuple[int, list[Any]]
#: The delimiter of a file with one column.
SINGLE = "\x1f"
_BAD_VALUE = re.compile(
    r"[-+(<>~$€£.]*\s?\d[\w.,%]*\s?[%€$£)]?|#\S+|[+-]?(n/?a|nan|null|none|inf(inity)?|-*|\?)", re.I
)


@dataclass(frozen=True)
class ReadOptions:
    """What the user has said about a file; the fields are the command line's flags."""

    columns: tuple[str, ...] = ()
    weights: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    sheet: str | None = None
    totals: str | None = None
    skip_invalid: bool = False
    note: Callable[[str], object] = str  #: is told of whatever is left out or assumed


class Layout(NamedTuple):
    """Where the wanted numbers are."""

    names: list[str]  #: of the samples
    fields: list[int]  #: their positions, followed by that of the weights if there are any
    width: int
    first_line: int


def is_blank(cells: list[Any]) -> bool:
    """Tell whether a row has nothing in it."""
    return not any(not isinstance(cell, str) or cell.strip() for cell in cells)


def split(lines: Iterable[str], delimiter: str, first: int = 1) -> Iterator[Row]:
    """Yield the rows that are not blank."""
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            if not is_blank(cells):
                yield line, cells
            line = first + reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}; look for a quote that is never closed") from error


def _usual_width(rows: list[Row]) -> tuple[int, float]:
    widths = Counter(len(cells) for _, cells in reversed(rows[len(rows) // 2 :]))
    width, count = widths.most_common(1)[0]
    return width, count / widths.total()


def find_delimiter(lines: list[str], options: ReadOptions) -> str:
    """Return the delimiter of a text file from its first lines."""
    if declared := re.fullmatch(r'"?sep=(.)"?\n?', lines[0]):
        return options.delimiter or declared[1]
    whole = list(split(lines, SINGLE))
    if options.delimiter or not whole:
        return options.delimiter or SINGLE
    present = set("".join(lines))
    for delimiter in filter(present.__contains__, "\t;|, "):
        rows = list(split(lines, delimiter))
        width, share = _usual_width(rows) if rows else (1, 0)
        if width == 1 or share < 0.6:
            continue
        numbers = [line for line, cells in whole if is_number(cells[0])]
        if delimiter not in ", " or len(numbers) < 0.8 * (len(whole) - 3) or not numbers:
            return delimiter
        # Each line also reads as one number. A header with as many fields, or one, settles it.
        widths = {line: len(cells) for line, cells in rows}
        above = [line for line in widths if line <= (options.header_line or numbers[0] - 1)]
        if above and options.decimal != delimiter:
            return (
                delimiter
                if widths[above[-1]] == width or (widths[above[-1]] > 1 and delimiter == ",")
                else SINGLE
            )
        if options.decimal or len({widths[line] for line in numbers}) > 1:
            return SINGLE
        raise ValueError(
            f"line {whole[0][0]}: {whole[0][1][0]!r} could be one number or {width} columns; "
            f"pass --decimal ',' or --decimal '.' for one number, or --delimiter '{delimiter}'"
        )
    return SINGLE


def _key(name: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def _label(cell: Any) -> str:
    return " ".join(cell.split()) if isinstance(cell, str) else f"{cell:.15g}"


def select(
    names: list[str], numeric: list[bool], options: ReadOptions
) -> tuple[list[str], list[int]]:
    """Return the wanted names and positions: those asked for, or every named column of numbers."""
    places: dict[str, list[int]] = {}
    for k, name in enumerate(names):
        places.setdefault(_key(name), []).append(k)

    def find(wanted: str) -> int:
        found = places.get(_key(wanted), [])
        found = [k for k in found if names[k] == wanted] or found
        if len(found) > 1:
            raise ValueError(
                f"several columns are named {wanted!r}; pick one by number, as --column "
                f"{found[0] + 1}"
            )
        if not found and not (wanted.isdecimal() and 1 <= int(wanted) <= len(names)):
            raise ValueError(
                f"has no column {wanted!r}; its columns are {', '.join(map(repr, names)):.300}"
            )
        return found[0] if found else int(wanted) - 1

    weights = [] if options.weights is None else [find(options.weights)]
    fields = list(dict.fromkeys(map(find, options.columns)))
    if not fields:
        fields = [
            find(name) for k, name in enumerate(names) if name and numeric[k] and k not in weights
        ]
        if not fields:
            raise ValueError(
                "has no column of numbers; name one with --column to see what is wrong with it"
            )
        if left := [
            name or f"column {k + 1}"
            for k, name in enumerate(names)
            if k not in fields + weights and (name or numeric[k])
        ]:
            options.note(
                f"left out {', '.join(map(repr, left)):.300}: not named columns of numbers"
            )
    if set(weights) & set(fields):
        raise ValueError(f"column {options.weights!r} cannot be both a sample and its weights")
    repeats = Counter(names[k] for k in fields)
    return [
        names[k] if names[k] and repeats[names[k]] == 1 else f"column {k + 1}" for k in fields
    ], fields + weights


def _rivals(first: Row, second: Row, width: int) -> bool:
    """Tell whether two rows of text could be a header and a bad row, not a title and a header."""
    if width > 1:
        filled = [sum(not is_blank([cell]) for cell in cells) for _, cells in (first, second)]
        return filled[0] >= max(filled[1], width)
    title, name = _label(first[1][0]), _label(second[1][0])
    has_number = any(is_number(word) for word in name.split())
    return second[0] == first[0] + 1 and (" " not in title or has_number)


def _header_index(rows: list[Row], numeric: list[bool], options: ReadOptions) -> int:
    """Return the index of the header among the rows, or -1."""
    if options.header_line is not None:
        lines = [line for line, _ in rows]
        if options.header_line and options.header_line not in lines:
            raise ValueError(f"--header-line {options.header_line} is empty, or too far down")
        return lines.index(options.header_line) if options.header_line else -1
    wanted = {_key(name) for name in options.columns if not is_number(name)}
    for k, (line, cells) in enumerate(rows):
        own = [
            cell
            for cell, number in zip(cells, numeric, strict=False)
            if number and not is_blank([cell])
        ]
        if wanted and wanted <= set(map(_key, cells)):
            return k
        if (
            own
            and len(cells) >= len(numeric)
            and all(is_number(c) or _BAD_VALUE.fullmatch(c.strip()) for c in own)
        ):
            if k >= 2 and _rivals(rows[k - 2], rows[k - 1], len(numeric)):
                raise ValueError(
                    f"lines {rows[k - 2][0]} and {rows[k - 1][0]} both look like a header above "
                    f"the numbers on line {line}; say which is with --header-line"
                )
            return k - 1
    return 0


def find_layout(rows: list[Row], options: ReadOptions) -> Layout:
    """Locate the table among the first rows that are not blank."""
    if not rows:
        raise ValueError("is empty")
    width, body = _usual_width(rows)[0], rows[len(rows) // 2 :][-50:]
    numeric = []
    for k in range(width):
        for part in (body, rows):  # a short column ends before the body starts
            cells = [row[k] for _, row in part if k < len(row) and not is_blank([row[k]])]
            if cells:
                break
        numeric.append(bool(cells) and 2 * sum(map(is_number, cells)) >= len(cells))
    while (
        len(numeric) > 1
        and not numeric[-1]
        and all(is_blank(row[len(numeric) - 1 :]) for _, row in rows)
    ):
        numeric.pop()
    index = _header_index(rows, numeric, options)
    if index + 1 == len(rows):
        raise ValueError("has a header but no numbers")
    if index < 0:
        names = [f"column {k + 1}" for k in range(len(numeric))]
    else:
        names = [_label(cell) for cell in rows[index][1]]
        if len(names) == len(numeric) - 1 and not numeric[0]:  # R leaves its row labels unnamed
            names.insert(0, "")
        elif len(names) < len(numeric):
            raise ValueError(
                f"line {rows[index][0]} has {len(names)} names for {len(numeric)} columns; "
                "check --delimiter, or say where the header is with --header-line"
            )
        if index > 0:
            options.note(
                f"took line {rows[index][0]} as the header, and what is above it as a title"
            )
    numeric += [False] * (len(names) - len(numeric))
    return Layout(*select(names, numeric, options), max(width, len(names)), rows[index + 1][0])
