"""Numbers as people write them."""

import math
import re
from collections.abc import Iterable
from decimal import Decimal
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
_CURRENCY = r"(?:US|[ACR]|NZ|HK)?\$|[€£¥₹₩₽₺]|USD|EUR|GBP|CHF|JPY|AUD|CAD|[DNS][EKO]K|kr\.?|zł"
_UNIT = re.compile(rf"([-+(]? *)({_CURRENCY}) *(.*)|(.*?) *({_CURRENCY}|%)( *[)-]?)", re.S)
_DASHES = {"-", "–", "—", "--"}
_DATE = re.compile(r"\s*((0?[1-9]|1[0-2])\.(19|20)\d\d|(19|20)\d\d\.(0[1-9]|1[0-2]))\s*")


def split_unit(text: str) -> tuple[str, str]:
    """Return a cell without its currency or percent sign, and that sign."""
    if (found := _UNIT.fullmatch(text.strip())) is None:
        return text.strip(), ""
    if found[2]:
        return found[1].strip() + found[3], found[2]
    return found[4] + found[6].strip(), found[5]


def is_dash(cell: Any) -> bool:
    """Tell whether a cell is a lone dash, which may mean zero or nothing."""
    return isinstance(cell, str) and cell.strip() in _DASHES


def is_month(cell: Any) -> bool:
    """Tell whether a cell could be a month with its year, such as 01.2024."""
    return isinstance(cell, str) and _DATE.fullmatch(cell) is not None


def parse(cell: Any, point: str) -> float | None:
    """Return a cell's number under a decimal mark, or None.

    Brackets or a trailing minus mean a negative amount, and a dash beside a currency sign is zero.
    """
    if not isinstance(cell, str):
        return cell
    text = (cell if cell.isascii() else cell.translate(_PLAIN)).strip()
    if _PATTERNS[point].fullmatch(text):
        return float(text.translate(_TO_FLOAT[point]))
    text, unit = split_unit(text)
    if unit and text in _DASHES:
        return 0.0
    if text[:1] == "(" and text[-1:] == ")":
        text = "-" + text[1:-1].strip()
    elif text[-1:] == "-" and text[-2:-1].isdigit():
        text = "-" + text[:-1]
    if not _PATTERNS[point].fullmatch(text):
        return None
    plain = text.translate(_TO_FLOAT[point])
    if unit != "%":
        return float(plain)
    return float(plain) / 100 if "e" in plain.lower() else float(plain + "e-2")


def exact(text: str, point: str) -> Decimal | None:
    """Do `parse`, keeping every digit of a plain number, and its trailing zeros."""
    if (value := parse(text, point)) is None or not math.isfinite(value):
        return None
    plain = text.translate(_PLAIN).strip()
    if (
        _PATTERNS[point].fullmatch(plain)
        and len(plain) < 400
        and (value or "e" not in text.lower())
    ):
        return Decimal(plain.translate(_TO_FLOAT[point]))
    return Decimal(repr(value))


def is_number(cell: Any) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def decimal_mark(cells: Iterable[tuple[int, Any]]) -> tuple[str | None, list[tuple[int, str]]]:
    """Return the first telling cell's mark; or None and the cells that read two ways."""
    doubtful = []
    for line, cell in cells:
        dot, comma = parse(cell, "."), parse(cell, ",")
        if (dot is None) != (comma is None) and not is_month(cell):
            return ("." if comma is None else ","), []
        if dot != comma and None not in (dot, comma):
            doubtful.append((line, cell))
    return None, doubtful
