"""Read one sheet of a workbook: xlsx, or through pandas xls and ods."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd

from tensorglm._tables.cells import Number, Row, as_cell
from tensorglm._tables.columns import listing
from tensorglm.errors import InputError

_ZIP = b"PK\x03\x04"
SIGNATURES = (_ZIP, b"\xd0\xcf\x11\xe0")


def read(content: bytes, name: str, sheet: str | int | None) -> list[Row]:
    try:
        members = zipfile.ZipFile(io.BytesIO(content)).namelist() if content[:4] == _ZIP else []
        with warnings.catch_warnings():
            # openpyxl remarks on styles and extensions, which do not affect the values.
            warnings.filterwarnings("ignore", module="openpyxl")
            xlsx = any(re.fullmatch(r"xl/workbook\w*\.xml", member) for member in members)
            lines = enumerate((_xlsx if xlsx else _other)(content, name, sheet), start=1)
            return [Row(line, cells) for line, cells in lines if any(cells)]
    except (InputError, ImportError):
        raise
    except Exception as error:
        raise InputError(
            f"{name} is damaged or encrypted, or is not an .xlsx, .xls or .ods workbook ({error}). "
            "Save it again."
        ) from error


def _xlsx(content: bytes, name: str, sheet: str | int | None) -> Iterator[list[str]]:
    import openpyxl

    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
        for computed in (True, False)
    )
    for page in (*values.worksheets, *formulas.worksheets):
        # Some programs record a wrong size, which would cut the table short.
        page.reset_dimensions()
    pages = {p.title: p.values if p.sheet_state == "visible" else () for p in values.worksheets}
    title = _choose_sheet(pages, name, sheet)
    for row, written in zip(values[title].rows, formulas[title].rows, strict=True):
        cells = [as_cell(cell.value) for cell in row]
        for text, cell, source in zip(cells, row, written, strict=True):
            if cell.value is None and source.data_type == "f" and cell.data_type == "n":
                raise InputError(
                    f"Cell {source.coordinate} of {name} holds a formula with no saved result. "
                    "Open the workbook in a spreadsheet program and save it again."
                )
            if isinstance(text, Number) and re.fullmatch("00+", cell.number_format or ""):
                text.digits = len(cell.number_format) if text.isdigit() else 0
        yield cells


def _other(content: bytes, name: str, sheet: str | int | None) -> Iterator[list[str]]:
    frames = pd.read_excel(io.BytesIO(content), None, header=None, dtype=object, na_filter=False)
    pages = {title: frame.to_numpy() for title, frame in frames.items()}
    return (list(map(as_cell, row)) for row in pages[_choose_sheet(pages, name, sheet)])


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
