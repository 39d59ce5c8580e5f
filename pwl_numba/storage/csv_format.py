"""Points as an x, y table for spreadsheets. It holds no certificate."""

import csv
import io
from typing import Any

from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.storage.results import Stored
from pwl_numba.tables import layout, numbers

_HEADERS = (["x", "y"], ["name", "x", "y"])


def as_text(name: Any) -> str:
    """Put an apostrophe before anything that a spreadsheet might run or convert."""
    text = str(name)
    return text if text[:1].isalpha() else "'" + text


def dumps(stored: Stored) -> str:
    """Return the table; a collection has a first column of names."""
    named = isinstance(stored, dict)
    header = ",".join(_HEADERS[named])
    items: dict[Any, Any] = stored if isinstance(stored, dict) else {"": stored}
    if not items:
        raise ValueError("the collection is empty, which a .csv file cannot say; save as .json")
    if len(set(map(str, items))) < len(items):
        raise ValueError("two names are the same as text; rename one, or save as .json")
    out = io.StringIO()
    writer = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    for name, dist in items.items():
        if not isinstance(dist, PiecewiseLinear):
            raise TypeError(
                f"a .csv file holds only PiecewiseLinear, not {type(dist).__name__}; use .json or "
                "to_pwl"
            )
        writer.writerows(
            [as_text(name)] * named + point
            for point in map(list, zip(dist.x.tolist(), dist.y.tolist(), strict=True))
        )
    mark = "" if out.getvalue().isascii() else "\ufeff"  # tells Excel that names are UTF-8
    return f"{mark}{header}\n{out.getvalue()}"


def _table(text: str) -> list[layout.Row]:
    """Return the header and the rows below it, without empty cells at the right."""
    lines = io.StringIO(text, newline="\n").readlines()
    for start, line in enumerate(lines[:20]):
        for delimiter in ",;\t|":
            header = [cell.strip(' "\n').casefold() for cell in line.split(delimiter)]
            if (header := list(filter(None, header))) in _HEADERS:
                rows = layout.split(lines[start:], delimiter, start + 1)
                size = len(header)
                return [
                    (n, cells[:size] if layout.is_blank(cells[size:]) else cells)
                    for n, cells in rows
                ]
    raise ValueError("is not a pwl_numba table: it has no header 'x,y' or 'name,x,y'")


def loads(text: str) -> Stored:
    """Read the table, also after a spreadsheet has saved it in its own way."""
    (_, header), *rows = _table(text)
    mark, doubtful = numbers.decimal_mark((n, cell) for n, cells in rows for cell in cells[-2:])
    if any("," in cell for _, cell in doubtful):
        raise ValueError(
            f"line {doubtful[0][0]}: {doubtful[0][1]!r} can be read two ways; save without "
            "thousands separators"
        )
    points: dict[Any, list[list[float | None]]] = {}
    for line, cells in rows:
        point = [numbers.parse(cell, mark or ".") for cell in cells[-2:]]
        if len(cells) != len(header) or None in point:
            raise ValueError(
                f"line {line} has {cells!r:.80}, not {', '.join(header)} with numbers for x and y; "
                "is the file truncated, or edited?"
            )
        points.setdefault(cells[0].removeprefix("'") if len(header) == 3 else None, []).append(
            point
        )
    if not points:
        raise ValueError("is truncated: it has no points")
    for name, group in points.items():
        if group[-1][1] != 1:
            whose = "its levels y" if name is None else f"the levels y of {name!r:.60}"
            raise ValueError(f"is truncated, or not a distribution: {whose} do not end at 1")
    dists: dict[Any, Any] = {
        name: PiecewiseLinear(*zip(*group, strict=True)) for name, group in points.items()
    }
    return dists.get(None, dists)
