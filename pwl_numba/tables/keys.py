"""The values of key columns: periods, groups and filters.

A batch holds floats only, so each key has a code. A whole number of up to 15 digits is its own
code. Any other key is kept as text, and its code is its place in `Labels` plus one half.
"""

import enum
import math
import re
import threading
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

from pwl_numba.samples.column_names import fold
from pwl_numba.tables import numbers

#: Floats hold every whole number below this, and every decimal of as many digits.
LEAST_LONG = 10**15
#: A whole number as programs print one, also from a column of floats. Three zeros after a mark may
#: be a thousand, and 1E5 may be a code, so those stay as written.
_WHOLE = re.compile(r"-?(0|[1-9]\d*)([.,](00?|0{4,}))?|-?\d(\.\d+)?[eE]\+\d\d", re.ASCII)
_MISSING = re.compile(r"#?n/?a|<na>|nan|nat|null|none|-*", re.I)


class CellKind(enum.Enum):
    """What a column holds."""

    AMOUNT = enum.auto()  #: losses or weights
    NUMBER = enum.auto()  #: keys that are equal if their values are, as the numbers of periods
    CODE = enum.auto()  #: keys as written, of which none may be missing
    LABEL = enum.auto()  #: keys as written, where an empty one is a key too


def tidy(text: str) -> str:
    """Return text in Unicode's composed form, with single spaces and none at its ends."""
    return " ".join(unicodedata.normalize("NFC", text).split())


def likeness(text: str, point: str = ".") -> Decimal | str:
    """Return something that is equal for keys that a reader could take for the same."""
    for mark in (point, "," if point == "." else "."):
        if (value := numbers.exact(text, mark)) is not None:
            return value
    return fold(text).strip(" .,;:") or text


def _whole(value: Decimal | str | None) -> int | None:
    is_whole = isinstance(value, Decimal) and value.adjusted() < 100 and value == int(value)
    return int(value) if is_whole else None  # type: ignore[arg-type]


class Labels:
    """The codes of the keys in one table."""

    def __init__(self) -> None:
        self._texts: list[str] = []
        self._codes: dict[str, float] = {}
        self._alike: dict[Decimal | str, list[float]] = {}
        self._lock = threading.Lock()
        #: A key that the file itself holds with too few digits, if one was met.
        self.rounded: str | None = None

    def code(self, text: str, kind: CellKind, point: str = ".") -> float:
        """Return a key's code, or NaN if this kind of column cannot hold it."""
        if kind is CellKind.LABEL and (known := self._codes.get(text)) is not None:
            return known
        text, whole = tidy(text), None
        if kind is CellKind.NUMBER:
            if (value := numbers.exact(text, point)) is None:
                return math.nan
            whole = _whole(value)
        elif kind is CellKind.CODE and _MISSING.fullmatch(text):
            return math.nan
        elif _WHOLE.fullmatch(text):
            whole = _whole(Decimal(text.replace(",", ".")))
        if whole is not None:
            if abs(whole) < LEAST_LONG:
                return float(whole)
            self.rounded = text if "e" in text.lower() else self.rounded
            text = str(whole)
        with self._lock:
            alike = self._alike.setdefault(likeness(text, point), [])
            if kind is CellKind.NUMBER and alike:
                return alike[0]
            if text not in self._codes:
                self._codes[text] = len(self._texts) + 0.5
                self._texts.append(text)
                alike.append(self._codes[text])
            return self._codes[text]

    def text(self, code: float) -> str:
        """Return the key that has a code."""
        return self._texts[int(code)] if code % 1 else str(int(code))

    def alike(self, text: str, point: str = ".") -> list[float]:
        """Return the codes of the keys so far that could be taken for this one."""
        whole = _whole(key := likeness(text, point))
        own = [float(whole)] if whole is not None and abs(whole) < LEAST_LONG else []
        with self._lock:
            return own + self._alike.get(key, [])

    def lookalikes(self, codes: Iterable[float]) -> list[list[str]]:
        """Return each set of these keys that differ only in case, width or a number's spelling."""
        found: dict[Decimal | str, list[str]] = {}
        for text in sorted(map(self.text, codes)):
            found.setdefault(likeness(text), []).append(text)
        return [texts for texts in found.values() if len(texts) > 1]
