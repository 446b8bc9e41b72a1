"""Read one sheet of a workbook: xlsx, xls or ods."""

import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from tensorglm._tables.cells import Number, Row, as_cell, require_room
from tensorglm._tables.columns import listing
from tensorglm.errors import InputError

_ZIP = b"PK\x03\x04"
SIGNATURES = (_ZIP, b"\xd0\xcf\x11\xe0")
_NOT_COMPUTED = re.compile(rb"""fullCalcOnLoad=["'](1|true)|calcCompleted=["'](0|false)""")
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_SECONDS = {"D": 86400, "H": 3600, "M": 60, "S": 1}


class _Sheet(NamedTuple):
    """Every row, blank or not, and the rows and columns of each merged block, counted from 0."""

    rows: list[list[str]]
    merged: list[tuple[range, range]]


def read(content: bytes, name: str, sheet: str | int | None) -> list[Row]:
    try:
        parts = zipfile.ZipFile(io.BytesIO(content)).infolist() if content[:4] == _ZIP else []
        # A workbook's markup takes less room than its cells would.
        require_room(name, sum(part.file_size for part in parts) // 4)
        with warnings.catch_warnings():
            # openpyxl remarks on styles and extensions, which do not affect the values.
            warnings.filterwarnings("ignore", module="openpyxl")
            members = [part.filename for part in parts]
            if index := next((m for m in members if re.fullmatch(r"xl/workbook\w*\.xml", m)), None):
                found = _xlsx(content, name, sheet, index)
            else:
                found = (_ods if parts else _xls)(content, name, sheet)
        return [Row(line, cells) for line, cells in enumerate(_unmerged(found), 1) if any(cells)]
    except (InputError, ImportError):
        raise
    except Exception as error:
        raise InputError(
            f"{name} is damaged or encrypted, or is not an .xlsx, .xls or .ods workbook ({error}). "
            "Save it again."
        ) from error


def _unmerged(sheet: _Sheet) -> list[list[str]]:
    """A merged value holds for all its rows, and among numbers for all its columns too.

    A row with nothing of its own is only the lower half of a tall one, and stays blank. Words that
    span the columns of a row with no number are a title.
    """
    for lines, columns in sheet.merged:
        rows = sheet.rows[lines.start : lines.stop]
        value = rows[0][columns.start] if rows and columns.start < len(rows[0]) else ""
        for cells in filter(any, rows if value else ()):
            width = len(columns) if any(isinstance(cell, Number) for cell in cells) else 1
            cells += [""] * (columns.start - len(cells))
            cells[columns.start : columns.start + width] = [value] * width
    return sheet.rows


def _xlsx(content: bytes, name: str, sheet: str | int | None, index: str) -> _Sheet:
    import openpyxl
    from openpyxl.utils import range_boundaries

    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
        for computed in (True, False)
    )
    for page in (*values.worksheets, *formulas.worksheets):
        # Some programs record a wrong size, which would cut the table short.
        page.reset_dimensions()
    pages = {p.title: p.values if p.sheet_state == "visible" else () for p in values.worksheets}
    title = _choose_sheet(pages, name, sheet)
    rows, results = [], defaultdict(list)
    for row, written in zip(values[title].rows, formulas[title].rows, strict=True):
        rows.append([as_cell(cell.value) for cell in row])
        for text, cell, source in zip(rows[-1], row, written, strict=True):
            if source.data_type == "f":
                if cell.value is None and cell.data_type == "n":
                    raise _no_result(f"Cell {source.coordinate}", name)
                results[source.column].append((source.coordinate, text))
            if isinstance(text, Number) and re.fullmatch("00+", cell.number_format or ""):
                text.digits = len(cell.number_format) if text.isdigit() else 0
    archive = zipfile.ZipFile(io.BytesIO(content))
    # Programs that cannot compute a formula save 0 for it, and ask whoever opens the file to do it.
    for column in results.values() if _NOT_COMPUTED.search(archive.read(index)) else ():
        if all(text in ("0", "") for _, text in column):
            raise _no_result(f"Cell {column[0][0]}", name)
    # openpyxl lists merged cells only if it holds the whole workbook in memory.
    markup = archive.read(values[title]._worksheet_path)
    blocks = (range_boundaries(block.decode()) for block in _MERGED.findall(markup))
    return _Sheet(rows, [(range(r0 - 1, r1), range(c0 - 1, c1)) for c0, r0, c1, r1 in blocks])


def _no_result(cell: str, name: str) -> InputError:
    return InputError(
        f"{cell} of {name} holds a formula with no saved result. Open the workbook in a "
        "spreadsheet program, recalculate it and save it again."
    )


def _xls(content: bytes, name: str, sheet: str | int | None) -> _Sheet:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            shown = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
            if cell.value < 1 or not re.search("[dy]", re.sub(r"\[.*?\]", "", shown.lower())):
                return datetime.timedelta(milliseconds=round(cell.value * 86_400_000))
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return None if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    pages = {page.name: (map(value, row) for row in page.get_rows()) for page in book.sheets()}
    page = book.sheet_by_name(_choose_sheet(pages, name, sheet))
    rows = [[as_cell(value(cell)) for cell in row] for row in page.get_rows()]
    return _Sheet(rows, [(range(r0, r1), range(c0, c1)) for r0, r1, c0, c1 in page.merged_cells])


def _ods(content: bytes, name: str, sheet: str | int | None) -> _Sheet:
    """pandas would lose the merged cells, and take a duration for the time of day that it shows."""
    from odf import opendocument, table

    pages = opendocument.load(io.BytesIO(content)).spreadsheet.getElementsByType(table.Table)
    lines = {page.getAttribute("name"): page.getElementsByType(table.TableRow) for page in pages}
    starts = {t: ([cell[1] for cell in _ods_cells(row)] for row in lines[t]) for t in lines}
    found, position, size = _Sheet([], []), 0, 0
    latest: dict[int, int] = {}
    for row in lines[_choose_sheet(starts, name, sheet)]:
        cells: list[str] = []
        for column, text, about in _ods_cells(row):
            if "formula" in about and not text and "value-type" not in about:
                raise _no_result(f"Row {position + 1}", name)
            if text:
                cells += [""] * (column - len(cells)) + [text]
            height, width = (int(about.get(f"number-{k}-spanned", 1)) for k in ("rows", "columns"))
            # pandas saves blocks with no width, which may reach over the next value below.
            if text and column in latest and "covered" not in about:
                down, across = found.merged[earlier := latest.pop(column)]
                found.merged[earlier] = range(down.start, min(down.stop, position)), across
            if max(height, width) > 1:
                latest[column], across = len(found.merged), range(column, column + max(width, 1))
                found.merged.append((range(position, position + height), across))
        repeats = int(_attributes(row).get("number-rows-repeated", 1))
        if cells:
            if repeats > 1:
                require_room(name, size := size + repeats * len(cells))
            found.rows.extend([] for _ in range(position - len(found.rows)))
            found.rows.extend(cells.copy() for _ in range(repeats))
        position += repeats
    return found


def _ods_cells(row: Any) -> Iterator[tuple[int, str, dict[str, str]]]:
    """The column, value and attributes of each cell. A run of empty ones is given once."""
    from odf.teletype import extractText

    column = 0
    for cell in (node for node in row.childNodes if node.tagName.endswith("table-cell")):
        about = _attributes(cell) | ({"covered": ""} if "covered" in cell.tagName else {})
        kind = about.get("value-type")
        if kind in ("float", "percentage", "currency"):
            value: Any = float(about["value"])
        elif kind == "time":
            # As in PT100H30M00S, whose hours pandas.Timedelta limits to two digits.
            parts = re.findall(r"([\d.]+)([DHMS])", about["time-value"])
            seconds = sum(float(count) * _SECONDS[unit] for count, unit in parts)
            value = datetime.timedelta(seconds=-seconds if "-" in about["time-value"] else seconds)
        elif kind == "date":
            value = about["date-value"].replace("T", " ")
        elif kind == "boolean":
            value = about["boolean-value"].lower() == "true"
        else:
            value = "\n".join(extractText(p) for p in cell.childNodes if p.tagName == "text:p")
        text, repeats = as_cell(value), int(about.get("number-columns-repeated", 1))
        yield from ((column + i, text, about) for i in range(repeats if text else 1))
        column += repeats


def _attributes(node: Any) -> dict[str, str]:
    return {key: value for (_namespace, key), value in node.attributes.items()}


def _choose_sheet(pages: dict[str, Any], name: str, sheet: str | int | None) -> str:
    titles = list(pages)
    if sheet is None:
        widths = {title: _filled_width(rows) for title, rows in pages.items()}
        # Notes are usually one column wide, and a study is wider.
        filled = [t for t in titles if widths[t] > 1] or [t for t in titles if widths[t]]
        if len(filled) > 1:
            raise InputError(
                f"{name} has several sheets: {listing(filled)}. Choose one, as in "
                f"sheet={filled[0]!r}."
            )
        return (filled or titles)[0]
    if isinstance(sheet, int) and 0 <= sheet < len(titles):
        return titles[sheet]
    if sheet not in titles:
        raise InputError(f"{name} has no sheet {sheet!r}. Its sheets are {listing(titles)}.")
    return str(sheet)


def _filled_width(rows: Iterable[Any]) -> int:
    first = itertools.islice(rows, 200)
    return max((sum(bool(as_cell(value)) for value in row) for row in first), default=0)
