"""Turn rows of cells into numbers, never dropping or misreading one in silence."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator

import numpy as np

from pwl_numba.core.checks import LARGEST
from pwl_numba.core.jit import Floats
from pwl_numba.tables import numbers
from pwl_numba.tables.layout import Layout, ReadOptions, Row, is_blank

TOTAL_WORDS = ("total", "sum", "gesamt")
_TOTAL = re.compile(r"\s*((grand|sub)[ -]?)?(totals?|sum(me)?|gesamt(summe)?)\s*:?\s*", re.I)
_TOTALS_REMEDY = "pass --totals drop to leave it out, or --totals keep"
_BATCH_CELLS = 200_000


class RowReader:
    """Reads the wanted cells of one table."""

    def __init__(self, layout: Layout, options: ReadOptions, semicolons: bool = False) -> None:
        self.layout, self.options, self._semicolons = layout, options, semicolons
        self.decimal, self.last_line = options.decimal, 0

    def cells(self, rows: list[Row]) -> Iterator[tuple[int, object]]:
        """Yield the wanted cells, each with its line."""
        return ((line, row[k]) for line, row in rows for k in self.layout.fields if k < len(row))

    def _settle_decimal(self, rows: list[Row]) -> None:
        self.decimal, doubtful = numbers.decimal_mark(self.cells(rows))
        if not doubtful:
            return
        line, cell = doubtful[0]
        every = len(doubtful) == sum(numbers.is_number(c) for _, c in self.cells(rows))
        if self._semicolons or not every or any("," in text for _, text in doubtful):
            raise ValueError(
                f"line {line}: {cell.strip()!r} could have a decimal mark or a thousands "
                "separator, and no other number tells which; pass --decimal '.' or --decimal ','"
            )
        self.decimal = "."
        self.options.note(
            f"read the dot in {cell.strip()!r} as a decimal point; if not, pass --decimal ','"
        )

    def _values(self, line: int, cells: list[object]) -> list[float]:
        layout, values = self.layout, []
        if not is_blank(cells[layout.width :]):
            raise ValueError(
                f"line {line} has {len(cells)} fields, not {layout.width}; "
                "quote the field that holds the delimiter, or check --delimiter"
            )
        for name, k in zip([*layout.names, self.options.weights], layout.fields, strict=False):
            cell = cells[k] if k < len(cells) else ""
            value = numbers.parse(cell, self.decimal or ".")
            if value is None and numbers.is_number(cell):
                raise ValueError(
                    f"line {line}: {cell!r:.40} does not fit the decimal mark {self.decimal!r} of "
                    "the other numbers; correct it, or check --decimal"
                )
            if value is None or not abs(value) <= LARGEST:
                if not self.options.skip_invalid:
                    problem = (
                        "is empty"
                        if is_blank([cell])
                        else f"has {cell!r:.40}, which is not a usable number"
                    )
                    raise ValueError(
                        f"line {line}: column {name!r:.40} {problem}; correct it, or pass "
                        "--skip-invalid to leave out such cells (or --header-line if the table "
                        "starts later)"
                    )
                value = math.nan
            values.append(value)
        return values

    def _is_total(self, line: int, cells: list[object]) -> bool:
        if self.options.totals == "keep" or not any(
            isinstance(c, str) and _TOTAL.fullmatch(c) for c in cells
        ):
            return False
        if self.options.totals != "drop":
            raise ValueError(f"line {line} is labelled as a total; {_TOTALS_REMEDY}")
        self.options.note(f"left out the total on line {line}")
        return True

    def batches(self, rows: Iterable[Row]) -> Iterator[Floats]:
        """Yield arrays with a row for each wanted column."""
        stream = (row for row in rows if not self._is_total(*row))
        while batch := list(itertools.islice(stream, 1 + _BATCH_CELLS // self.layout.width)):
            if self.decimal is None:
                self._settle_decimal(batch)
            values = np.array([self._values(*row) for row in batch]).T
            self.last_line = batch[-1][0]
            yield values

    def without_total(self, batches: Iterable[Floats]) -> Iterator[Floats]:
        """Hold back the last row, and stop if it is the sum of the others."""
        held, total, count = None, np.zeros(len(self.layout.fields)), 0
        for batch in batches:
            if held is not None:
                yield held
            held, count = batch, count + batch.shape[1]
            total = total + (np.nansum if self.options.skip_invalid else np.sum)(batch, axis=1)
        if held is None:
            return
        last = held[:, -1]
        largest = np.abs(np.nan_to_num(held[:, :-1])).max(axis=1, initial=0)
        rest = total - last
        # A total is often rounded to cents, or to six digits, apart from its terms.
        matches = (
            (np.abs(rest - last) <= 1e-5 * np.abs(last)) & (last != 0) & (np.abs(last) != largest)
        )
        if self.options.totals != "keep" and count > 4 and matches.any():
            if self.options.totals != "drop":
                raise ValueError(
                    f"line {self.last_line} is the sum of the lines above it; {_TOTALS_REMEDY}"
                )
            self.options.note(f"left out the total on line {self.last_line}")
            held = held[:, :-1]
        yield held
