"""Read one sheet of a workbook."""

import html
import io
import itertools
import re
import zipfile
from collections.abc import Iterator
from decimal import Decimal
from typing import Any
from xml.etree import ElementTree

from pwl_numba.core.extras import require
from pwl_numba.tables import layout
from pwl_numba.tables.binary import Table
from pwl_numba.tables.delimited import HEAD_LINES
from pwl_numba.tables.layout import Row
from pwl_numba.tables.options import ReadOptions
from pwl_numba.tables.rows import RowReader

_UNSAVED = re.compile(rb"(?:</f>|<f [^>]*/>)(?:<v ?/>|<v></v>)?</c>|t=\"e\"")
_LONG_NUMBER = re.compile(rb"<v>-?(?:\d{16,}|\d\.\d{15,}[eE]\+1[5-9])</v>")
_CELL = re.compile(rb'<c [^>]*?r="([A-Z]+)(\d+)"[^>]*>(.*?)</c>', re.S)
_MOST_CELLS = 10**8


def _sheet_xml(data: bytes, title: str) -> bytes:
    """Return the XML of a sheet; nothing if the workbook is not an xlsx file."""
    if not zipfile.is_zipfile(io.BytesIO(data)):
        return b""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return b""
        book, links = (
            ElementTree.fromstring(archive.read(f"xl/{name}"))
            for name in ("workbook.xml", "_rels/workbook.xml.rels")
        )
        sheet = next(each for each in book.iterfind(".//{*}sheet") if each.get("name") == title)
        target = next(
            each.attrib["Target"]
            for each in links
            if each.get("Id") in [v for k, v in sheet.items() if k.endswith("}id")]
        )
        return archive.read(target.lstrip("/") if target.startswith("/") else f"xl/{target}")


def _hidden_cells(xml: bytes) -> dict[int, dict[int, str]]:
    """Return the cells that would be misread, by row and column.

    Errors and unsaved formulas would read as gaps, and long whole numbers would lose digits.
    """
    found: dict[int, dict[int, str]] = {}
    for hit in itertools.chain(_UNSAVED.finditer(xml), _LONG_NUMBER.finditer(xml)):
        cell = _CELL.match(xml, xml.rfind(b"<c ", 0, hit.start()))
        if cell and b't="str"' not in cell[0]:
            column = sum((letter - ord("@")) * 26**k for k, letter in enumerate(cell[1][::-1])) - 1
            if hit.re is _LONG_NUMBER:
                text = f"{Decimal(hit[0][3:-4].decode()):e}"  # marks it as a number, not as text
            else:
                text = re.sub(rb"<[^>]*>", b"", cell[3].replace(b"<f>", b"=")).decode()
            found.setdefault(int(cell[2]), {})[column] = html.unescape(text) or "="
    return found


def _rows(sheet: Any, hidden: dict[int, dict[int, str]]) -> Iterator[Row]:
    if sheet.end and (sheet.end[0] + 1) * (sheet.end[1] + 1) > _MOST_CELLS:
        raise ValueError(f"its sheet spans more than the limit of {_MOST_CELLS:,} cells")
    rows = sheet.to_python(skip_empty_area=False)
    rows += [[]] * (max(hidden, default=0) - len(rows))
    for line, values in enumerate(rows, 1):
        cells = [float(value) if type(value) in (int, float) else str(value) for value in values]
        for column, text in hidden.get(line, {}).items():
            cells += [""] * (column + 1 - len(cells))
            cells[column] = text
        if not layout.is_blank(cells):
            yield line, cells


def read(data: bytes, options: ReadOptions) -> Table:
    """Read the only sheet that has data, or the one asked for."""
    calamine = require("python_calamine", "tables")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        titles = [
            each.name
            for each in book.sheets_metadata
            if each.typ == calamine.SheetTypeEnum.WorkSheet
        ]
        asked = [
            t
            for t in titles
            if options.sheet is None or t.strip().casefold() == options.sheet.strip().casefold()
        ]
        sheets = {title: sheet for title in asked if (sheet := book.get_sheet_by_name(title)).end}
    except calamine.CalamineError as error:
        raise ValueError(f"is a damaged xlsx or xls workbook ({error}); save it again") from error
    if len(sheets) != 1:
        found = list(sheets) if sheets or options.sheet is None else titles
        raise ValueError(
            f"has data on the sheets {found}; choose one with --sheet" if found else "is empty"
        )
    [(title, sheet)] = sheets.items()
    rows = _rows(sheet, _hidden_cells(_sheet_xml(data, title)))
    head = list(itertools.islice(rows, HEAD_LINES))
    width = max((len(cells) for _, cells in head), default=0)
    reader = RowReader(
        layout.find_layout([(n, c + [""] * (width - len(c))) for n, c in head], options), options
    )
    body = (row for row in itertools.chain(head, rows) if row[0] >= reader.layout.first_line)
    return reader.layout.chosen, reader.without_total(reader.batches(body))
