"""Numbers as people write them."""

import re
from collections.abc import Iterable
from typing import Any


def _pattern(point: str, comma: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:(?P<mark>[{comma}' ])\d{{3}})(?:(?P=mark)\d{{3}})*"
    indian = rf"[1-9]\d?(?:[{comma}]\d\d)+[{comma}]\d{{3}}" if comma == "," else "(?!)"
    return re.compile(
        rf"[+-]?(?:(?:{grouped}|{indian})(?:[{point}]\d*)?|(?:\d+(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?)",
        re.ASCII,
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = str.maketrans("\u2212\u00a0\u202f\u2009\u2019", "-   '")
_PLAIN |= {code: code - 0xFEE0 for code in range(0xFF08, 0xFF1A)}  # full-width digits and marks
_TO_FLOAT = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}


def parse(cell: Any, point: str) -> float | None:
    """Return a cell's number under a decimal mark, or None. Brackets mean a negative amount."""
    if not isinstance(cell, str):
        return cell
    text = (cell if cell.isascii() else cell.translate(_PLAIN)).strip()
    if text[:1] == "(" and text[-1:] == ")":
        text = "-" + text[1:-1].strip()
    return float(text.translate(_TO_FLOAT[point])) if _PATTERNS[point].fullmatch(text) else None


def is_number(cell: Any) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def decimal_mark(cells: Iterable[tuple[int, Any]]) -> tuple[str | None, list[tuple[int, str]]]:
    """Return the first telling cell's mark; or None and the cells that read two ways."""
    doubtful = []
    for line, cell in cells:
        dot, comma = parse(cell, "."), parse(cell, ",")
        if (dot is None) != (comma is None):
            return ("." if comma is None else ","), []
        if dot != comma:
            doubtful.append((line, cell))
    return None, doubtful
