"""Turn rows of cells into numbers, never dropping or misreading one in silence."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from pwl_numba.core.checks import LARGEST
from pwl_numba.core.jit import Floats
from pwl_numba.tables import numbers, summaries
from pwl_numba.tables.keys import CellKind
from pwl_numba.tables.layout import FileLayout, Row, is_blank, label
from pwl_numba.tables.options import ReadOptions

_TOTALS_REMEDY = "pass --totals drop to leave it out, or --totals keep"
_BATCH_CELLS = 200_000


class RowReader:
    """Reads the wanted cells of one table."""

    def __init__(self, layout: FileLayout, options: ReadOptions, delimiter: str = "") -> None:
        """`delimiter` is empty for a sheet, whose cells cannot run together."""
        self.layout, self.options, self._delimiter = layout, options, delimiter
        self.decimal, self.last_line, self._other_lines = options.decimal, 0, 0
        chosen = layout.chosen
        self._columns = list(zip(chosen.titles, chosen.fields, chosen.kinds, strict=True))
        self._numeric = [
            k for _, k, kind in self._columns if kind in (CellKind.AMOUNT, CellKind.NUMBER)
        ]
        self._units: dict[int, str] = {}

    def cells(self, rows: list[Row]) -> Iterator[tuple[int, object]]:
        """Yield the wanted cells of numbers, each with its line."""
        return ((line, row[k]) for line, row in rows for k in self._numeric if k < len(row))

    def _settle_decimal(self, rows: list[Row]) -> None:
        self.decimal, doubtful = numbers.decimal_mark(self.cells(rows))
        if not doubtful:
            return
        line, cell = doubtful[0]
        every = len(doubtful) == sum(numbers.is_number(c) for _, c in self.cells(rows))
        if self._delimiter == ";" or not every or any("," in text for _, text in doubtful):
            raise ValueError(
                f"line {line}: {cell.strip()!r} could have a decimal mark or a thousands "
                "separator, and no other number tells which; pass --decimal '.' or --decimal ','"
            )
        self.decimal = "."
        self.options.note(
            f"read the dot in {cell.strip()!r} as a decimal point; if not, pass --decimal ','"
        )

    def _check_shape(self, line: int, cells: list[Any]) -> None:
        """Refuse a row whose fields may have moved, or which has swallowed other rows."""
        layout, delimiter = self.layout, self._delimiter
        *inner, _ = delimiter.join(cells).split("\n") if delimiter else [""]
        self._other_lines += len(inner)
        for fields in (text.split(delimiter) for text in inner if self.options.quotes is None):
            if len(fields) == layout.width and all(
                numbers.is_number(fields[k]) for k in self._numeric
            ):
                raise ValueError(
                    f"line {line} opens a quote that takes in what look like rows; pass --quotes "
                    "ignore if quotes are plain text here, or --quotes keep"
                )
        long = len(cells) > layout.width and (
            not is_blank(cells[layout.width :]) or (delimiter and not layout.ends_full)
        )
        short = delimiter and max(self._numeric) < len(cells) < layout.least_width
        if long or (short and (delimiter == " " or not self.options.skip_invalid)):
            raise ValueError(
                f"line {line} has {len(cells)} fields, not {layout.width}; "
                + ("quote the field that holds the delimiter" if long else "add the missing one")
                + ", or check --delimiter"
            )

    def _check_unit(self, line: int, name: str, field: int, cell: str) -> None:
        """Refuse a column that mixes currencies, or percentages with plain numbers."""
        unit = numbers.split_unit(cell)[1]
        if unit != (earlier := self._units.get(field, unit)) and (
            "%" in (unit, earlier) or (unit and earlier)
        ):
            raise ValueError(
                f"line {line}: column {name!r:.40} has {cell!r:.40} after numbers in "
                f"{earlier or 'no unit'}; convert the column to one unit"
            )
        self._units[field] = unit or earlier

    def _number(self, line: int, name: str, field: int, cell: Any) -> float:
        value = numbers.parse(cell, self.decimal or ".")
        if value is None and numbers.is_number(cell):
            raise ValueError(
                f"line {line}: {cell!r:.40} does not fit the decimal mark {self.decimal!r} of "
                "the other numbers; correct it, or check --decimal"
            )
        if value is not None and abs(value) <= LARGEST:
            if value and isinstance(cell, str):
                self._check_unit(line, name, field, cell)
            return value
        if numbers.is_dash(cell) and self.options.dash_is_zero:
            return 0.0
        return self._invalid(line, name, cell, "number")

    def _key(self, line: int, name: str, kind: CellKind, cell: Any) -> float:
        point = (self.decimal or ".") if isinstance(cell, str) else "."
        code = self.options.labels.code(label(cell), kind, point)
        if not math.isnan(code):
            return code
        if kind is CellKind.NUMBER and numbers.is_dash(cell) and self.options.dash_is_zero:
            return 0.0
        return self._invalid(line, name, cell, "number" if kind is CellKind.NUMBER else "label")

    def _invalid(self, line: int, name: str, cell: Any, wanted: str) -> float:
        if not self.options.skip_invalid:
            problem = (
                "is empty"
                if is_blank([cell])
                else f"has {cell!r:.40}, which is not a usable {wanted}"
            )
            remedies = ["correct it"] + ["pass --dash-is-zero"] * numbers.is_dash(cell)
            if not self.options.choose:  # a table of events cannot do without a cell
                remedies.append("pass --skip-invalid to leave out such cells")
            raise ValueError(
                f"line {line}: column {name!r:.40} {problem}; {', or '.join(remedies)} "
                "(--header-line if the table starts later)"
            )
        return math.nan

    def _values(self, line: int, cells: list[Any]) -> list[float]:
        self._check_shape(line, cells)
        values = []
        for name, k, kind in self._columns:
            cell = cells[k] if k < len(cells) else ""
            values.append(
                self._number(line, name, k, cell)
                if kind is CellKind.AMOUNT
                else self._key(line, name, kind, cell)
            )
        return values

    def _is_total(self, line: int, cells: list[object]) -> bool:
        if self.options.totals == "keep" or not any(map(summaries.is_label, cells)):
            return False
        if self.options.totals != "drop":
            raise ValueError(f"line {line} is labelled as a total or a statistic; {_TOTALS_REMEDY}")
        self.options.note(f"left out the total or statistic on line {line}")
        self._other_lines += 1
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
        held, total, count = None, np.zeros(len(self._columns)), 0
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
        if len(self._columns) == 1 == self.layout.width:
            # An empty line there may be an empty cell, so the user should know of it.
            empty = self.last_line - self.layout.first_line + 1 - count - self._other_lines
            if empty > 0:
                self.options.note(f"skipped {empty:,} empty lines among the numbers")
        matches = matches[: len(self.layout.chosen.names)]
        if self.options.totals != "keep" and count > 4 and matches.any():
            if self.options.totals != "drop":
                raise ValueError(
                    f"line {self.last_line} is the sum of the lines above it; {_TOTALS_REMEDY}"
                )
            self.options.note(f"left out the total on line {self.last_line}")
            held = held[:, :-1]
        yield held
