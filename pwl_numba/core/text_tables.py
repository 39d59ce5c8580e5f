"""Lay out rows of text, for a terminal or a notebook."""

import html
from collections.abc import Sequence

Rows = Sequence[Sequence[str]]


def as_text(rows: Rows) -> str:
    """Align the first column to the left, and the others to the right."""
    first, *widths = (max(map(len, column)) + 2 for column in zip(*rows, strict=True))
    lines = (name.ljust(first) + "".join(map(str.rjust, cells, widths)) for name, *cells in rows)
    return "\n".join(line.rstrip() for line in lines)


def as_html(rows: Rows) -> str:
    """Return a table in which every cell stays text."""
    is_indented = any(row[0].startswith(" ") for row in rows)
    first = '<td style="text-align: left; white-space: pre">' if is_indented else "<td>"
    texts = ([html.escape(cell, quote=False) for cell in row] for row in rows)
    cells = (first + "</td><td>".join(row) + "</td>" for row in texts)
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in cells) + "</table>"
