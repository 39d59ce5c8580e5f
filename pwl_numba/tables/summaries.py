"""Recognise rows that summarise others: totals, subtotals and statistics."""

import functools
import re

import numpy as np

from pwl_numba.tables.parsing import has_prefix

#: A label counts if it starts or ends with one of these, or is one of the statistics.
_TOTALS = (
    "totals?",
    "totale",
    "subtotals?",
    "sum",
    "summe",
    "gesamt",
    "gesamtsumme",
    "zwischensumme",
)
_STATISTICS = (
    *("mean", "average", "avg", "median", "max", "maximum", "min", "minimum", "count", "variance"),
    *("std", r"std\.? ?dev\.?", "stdev", "standard deviation", "mittelwert", "durchschnitt"),
    *("moyenne", "aal"),
)
_TOTAL = rf"(?:{'|'.join(_TOTALS)})"
# A total loss is a kind of claim, and a sum insured is no sum of rows.
_CELL = re.compile(
    rf"\s*((.{{1,60}}[ _-])?{_TOTAL}|{_TOTAL}[ _:-](?!loss\b|insured).{{1,60}}"
    rf"|({'|'.join(_STATISTICS)})( loss| value| claim)?)\s*:?\s*",
    re.I,
)


def is_label(cell: object) -> bool:
    """Tell whether a cell names a summary of other rows."""
    return isinstance(cell, str) and _CELL.fullmatch(cell) is not None


@functools.cache
def _prefixes() -> np.ndarray:
    table = np.zeros(1 << 15, bool)
    for a, b, c in (word[:3].encode() for word in _TOTALS + _STATISTICS):
        table[(a & 31) << 10 | (b & 31) << 5 | c & 31] = True
    return table


def may_hold_label(block: bytes, delimiter: str) -> bool:
    """Tell whether lines of text have such a cell. A kernel first looks for the words' starts."""
    if not has_prefix(np.frombuffer(block, np.uint8), _prefixes()):
        return False
    cells = set(
        block.replace(b"\n", delimiter.encode()).replace(b'"', b"").split(delimiter.encode())
    )
    return any(
        is_label(cell.decode("latin-1"))
        for cell in cells
        if not cell[-1:].isdigit() or not cell[:1].isdigit()
    )
