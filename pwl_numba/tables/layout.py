"""Find the table in the first rows of a file: its delimiter, header and columns."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from pwl_numba.samples.column_names import fold
from pwl_numba.tables.columns import Selection, select
from pwl_numba.tables.numbers import exact, is_dash, is_month, is_number
from pwl_numba.tables.options import ReadOptions

#: A line number, and cells that are text or floats.
Row = tuple[int, list[Any]]
#: The delimiter of a file with one column.
SINGLE = "\x1f"
_BAD_VALUE = re.compile(
    r"[-+(<>~$€£.]*\s?\d[\w.,%]*\s?[%€$£)]?|#\S+|[+-]?(n/?a|nan|null|none|inf(inity)?|-*|\?)", re.I
)


class FileLayout(NamedTuple):
    """Where the wanted numbers are."""

    chosen: Selection
    width: int
    first_line: int
    #: Whether rows always fill their last field. If not, a row that is too long may look right.
    ends_full: bool
    #: One past the last column of numbers; a shorter row has lost a field.
    least_width: int


def is_blank(cells: list[Any]) -> bool:
    """Tell whether a row has nothing in it."""
    return not any(not isinstance(cell, str) or cell.strip() for cell in cells)


def split(
    lines: Iterable[str], delimiter: str, first: int = 1, quotes: str | None = None
) -> Iterator[Row]:
    """Yield the rows that are not blank. A lone pair of quotes is a row with an empty cell."""
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    last = [""]

    def watched() -> Iterator[str]:
        for last[0] in lines:
            yield last[0]

    reader = csv.reader(
        watched(),
        delimiter=delimiter,
        skipinitialspace=True,
        quoting=csv.QUOTE_NONE if quotes == "ignore" else csv.QUOTE_MINIMAL,
    )
    line = first
    try:
        for cells in reader:
            if not is_blank(cells) or (line > 1 and last[0].strip() == '""'):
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
    whole = {k + 1: line.strip().strip('"') for k, line in enumerate(lines) if line.strip()}
    if options.delimiter or not whole:
        return options.delimiter or SINGLE
    present = set("".join(lines))
    for delimiter in filter(present.__contains__, "\t;|, "):
        rows = list(split(lines, delimiter, quotes=options.quotes))
        width, share = _usual_width(rows) if rows else (1, 0)
        if width == 1 or share < 0.6:
            continue
        numbers = [line for line, text in whole.items() if is_number(text)]
        if delimiter not in ", " or len(numbers) < 0.8 * (len(whole) - 3) or not numbers:
            return delimiter
        # In a short, even table, one row of numbers that is not one number settles it.
        plain = [line for line, cells in rows if all(map(is_number, cells))]
        even = all(len(cells) == width for _, cells in rows) and options.decimal != delimiter
        if even and (set(plain) - set(numbers) or (delimiter == "," and _is_numbered_header(rows))):
            return delimiter
        # Each line also reads as one number. A header with as many fields, or one, settles it.
        widths = {line: len(cells) for line, cells in rows}
        above = [line for line in widths if line <= (options.header_line or numbers[0] - 1)]
        # Words, though, have spaces between them whether they name one column or several.
        spaced = delimiter == " " and above and widths[above[-1]] == width
        if spaced and len(numbers) < len(whole) - len(above):
            return delimiter
        if above and options.decimal != delimiter and not spaced:
            return (
                delimiter
                if widths[above[-1]] == width or (widths[above[-1]] > 1 and delimiter == ",")
                else SINGLE
            )
        if options.decimal or len({widths[line] for line in numbers}) > 1:
            return SINGLE
        raise ValueError(
            f"line {numbers[0]}: {whole[numbers[0]]!r} could be one number or {width} columns; "
            f"pass --decimal ',' or --decimal '.' for one number, or --delimiter '{delimiter}'"
        )
    return SINGLE


def label(cell: Any) -> str:
    """Return a cell as a name."""
    return " ".join(cell.split()) if isinstance(cell, str) else repr(cell).removesuffix(".0")


def _rivals(first: Row, second: Row, width: int) -> bool:
    """Tell whether two rows of text could be a header and a bad row, not a title and a header."""
    if width > 1:
        filled = [sum(not is_blank([cell]) for cell in cells) for _, cells in (first, second)]
        return filled[0] >= max(filled[1], width)
    title, name = label(first[1][0]), label(second[1][0])
    has_number = any(is_number(word) for word in name.split())
    return second[0] == first[0] + 1 and (" " not in title or has_number)


def _is_numbered_header(rows: list[Row]) -> bool:
    """Tell whether a first row of numbers looks like names: years, or pandas' 0, 1, 2, ..."""
    first = [label(cell) for cell in rows[0][1] if not is_blank([cell])]
    later = [label(cell) for _, cells in rows[1:] for cell in cells]
    if first == [str(k) for k in range(len(first))]:
        return bool(later) and (len(rows[0][1]) > 1 or "0" not in later)
    years = [bool(re.fullmatch(r"(19|20)\d\d", cell)) for cell in first + later]
    return all(years[: len(first)]) and sum(years[len(first) :]) < len(later) / 4


def _header_index(rows: list[Row], numeric: list[bool], options: ReadOptions) -> int:
    """Return the index of the header among the rows, or -1."""
    if options.header_line is not None:
        lines = [line for line, _ in rows]
        if options.header_line and options.header_line not in lines:
            raise ValueError(f"--header-line {options.header_line} is empty, or too far down")
        return lines.index(options.header_line) if options.header_line else -1
    wanted = {fold(name) for name in options.columns if not is_number(name)}
    for k, (line, cells) in enumerate(rows):
        own = [
            cell
            for cell, number in zip(cells, numeric, strict=False)
            if number and not is_blank([cell])
        ]
        if wanted and wanted <= set(map(fold, cells)):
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
            if _is_numbered_header(rows[k:]) and (k == 0 or len(rows[k - 1][1]) < len(numeric)):
                if len(cells) > 1 and is_blank(cells[:1]):  # above an index
                    return k
                raise ValueError(
                    f"line {line} could be numbers or the names of the columns; pass "
                    f"--header-line {line} for names, or --header-line 0 for numbers"
                )
            return k - 1
    return 0


def find_layout(rows: list[Row], options: ReadOptions, quoted_labels: bool = False) -> FileLayout:
    """Locate the table among the first rows that are not blank.

    `quoted_labels` says that rows start with a quoted cell and end with a bare one.
    """
    if not rows:
        raise ValueError("is empty")
    width, body = _usual_width(rows)[0], rows[len(rows) // 2 :][-50:]
    numeric = []
    for k in range(width):
        for part in (body, rows):  # a short column ends before the body starts
            cells = [row[k] for _, row in part if k < len(row) and not is_blank([row[k]])]
            if cells:
                break
        count = sum(map(is_number, cells))
        # A number alone in a last column is more likely a field that has moved.
        moved = k == width - 1 and count == 1 and any(len(row) > width for _, row in rows)
        mostly = count and not moved and 2 * (count + sum(map(is_dash, cells))) >= len(cells)
        numeric.append(bool(mostly) and not all(map(is_month, filter(is_number, cells))))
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
        names = [label(cell) for cell in rows[index][1]]
        labels = [label(cells[0]) for _, cells in rows[index + 1 :]]
        counted = labels == [str(k + 1) for k in range(len(labels))] or (
            quoted_labels and len(set(labels)) == len(labels)
        )
        if len(names) == len(numeric) - 1 and (counted or not numeric[0]):  # R's row names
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
    width = max(width, len(names))
    ends_full = not any(is_blank(cells[len(names) - 1 :]) for _, cells in rows[index + 1 :])
    least = max((k + 1 for k, is_numeric in enumerate(numeric) if is_numeric), default=0)
    chosen, (line, first) = select(names, numeric, options), rows[index + 1]
    if chosen.roles.weight is not None:
        cell = "".join(map(label, first[chosen.fields[chosen.roles.weight] :][:1]))
        if weight := exact(cell, ".") or exact(cell, ","):
            chosen = chosen._replace(weight_decimals=-int(weight.as_tuple().exponent))
    return FileLayout(chosen, width, line, ends_full, least)
