"""Read the cells of a delimited text file or a workbook, as text."""

import codecs
import csv
import io
import itertools
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from tensorglm._limits import require_memory
from tensorglm._tables.columns import listing
from tensorglm.errors import DataWarning, InputError, _warn

# UTF-32's mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# On a tie the comma loses, because it is also a decimal mark.
_SEPARATORS = "\t;|,"
_PADDING = " \t\r\n\xa0\u2007\u2009\u202f\u3000\u200b\ufeff"
_MEMORY_PER_BYTE = 30
# What other scripts, and UTF-8 with a damaged byte, look like when read as cp1252.
_NOT_WESTERN = re.compile("\ufffd|[^\x00-\x7f]{4}|\xc3[\xa0-\xbf]")


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_rows(
    path: Path, *, sheet: str | int | None, encoding: str | None, sep: str | None
) -> tuple[list[Row], str | None]:
    """The rows that are not blank, and the separator, which is None for a workbook."""
    try:
        _require_room(path, path.stat().st_size)
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if content.startswith(b"PK\x03\x04"):
        rows, sep = _workbook_rows(content, path, sheet), None
    elif sheet is not None:
        raise InputError(f"sheet={sheet!r} was given, but {path} is not an xlsx workbook.")
    else:
        text = _decode(content, path, encoding).lstrip("\ufeff").rstrip("\x1a")
        if declared := re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', text):
            text, sep = text[declared.end() :], sep or declared[1]
        sep = sep or _find_separator(text)
        rows = _text_rows(text, path, sep)
    if not rows:
        raise InputError(f"{path} is empty. A table needs a header and a row for each subject.")
    return rows, sep


def _require_room(path: Path, n_bytes: int) -> None:
    remedy = "Keep images in their own files, and only their paths in the table."
    require_memory(_MEMORY_PER_BYTE * n_bytes, f"Reading {path}", remedy)


def _decode(content: bytes, path: Path, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    known = marked or encoding
    start = content[:400]
    if known is None and start.count(0) > len(start) / 4:
        known = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if (known is None and 0 in content) or content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path} holds binary data and is not an xlsx workbook; it may be an old .xls file, "
            "or compressed, encrypted or damaged. Save it as CSV or xlsx."
        )
    try:
        return content.decode(known or "utf-8")
    except LookupError:
        raise InputError(f'encoding={encoding!r} is not known. Try "cp1252" or "utf-8".') from None
    except UnicodeDecodeError as error:
        position = error.start
    line = content.count(b"\n", 0, position) + 1
    fault = f"{path} is not {known or 'UTF-8'} text (line {line})"
    remedy = 'Name its encoding, as in encoding="cp1250", or save it as UTF-8.'
    text = content.decode("cp1252", errors="replace")
    if known is not None or _NOT_WESTERN.search(text):
        raise InputError(f"{fault}. {remedy}")
    _warn(
        f"{fault}, so it was read as Western European Windows text, giving "
        f"{text[max(0, position - 15) : position + 15]!r}. Is that wrong? {remedy}",
        DataWarning,
    )
    return text


def _reader(text: str, sep: str, *, strict: bool = False) -> Any:
    lines = io.StringIO(text, newline="")
    return csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=strict)


def _find_separator(text: str) -> str:
    """The separator that splits the most lines into the same number of cells."""

    def agreement(sep: str) -> int:
        try:
            rows = itertools.islice(filter(any, _reader(text[:1_000_000], sep)), 200)
            widths = Counter(map(len, rows))
        except csv.Error:
            return 0
        split = widths.total() - widths.pop(1, 0)
        return max(widths.values(), default=0) + split if split > 1 or len(text) < 1000 else 0

    best = max(_SEPARATORS, key=agreement)
    return best if agreement(best) else ","


def _text_rows(text: str, path: Path, sep: str) -> list[Row]:
    if len(sep) != 1:
        raise InputError(f'sep={sep!r} must be one character, such as ";" or "\\t".')
    # Spaces after a closing quote are harmless, but the strict reader would refuse them.
    text = re.sub(f'" +(?={re.escape(sep)}|\r|\n|$)', '"', text) if sep != " " else text
    reader, rows, line = _reader(text, sep, strict=True), [], 1
    try:
        for cells in reader:
            if any(cells := [cell.strip(_PADDING) for cell in cells]):
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {line} of {path} has a quotation mark that is not closed where its cell ends "
            f"({error}). Close it, or remove it."
        ) from None
    return rows


def _workbook_rows(content: bytes, path: Path, sheet: str | int | None) -> list[Row]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _require_room(path, sum(member.file_size for member in archive.infolist()) // 4)
        with warnings.catch_warnings():
            # openpyxl remarks on styles and extensions, which do not affect the values.
            warnings.filterwarnings("ignore", module="openpyxl")
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
                for computed in (True, False)
            )
            name = _choose_sheet(values, path, sheet)
            return list(_sheet_rows(values[name], formulas[name], path))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} is damaged, or is not an xlsx workbook ({error}). Save it again."
        ) from error


def _choose_sheet(book: Any, path: Path, sheet: str | int | None) -> str:
    names: list[str] = [page.title for page in book.worksheets]
    for page in book.worksheets:
        # Some programs record a wrong size, which would cut the table short.
        page.reset_dimensions()
    if sheet is None:
        filled = [
            page.title
            for page in book.worksheets
            if page.sheet_state == "visible" and _filled_width(page)
        ]
        # Notes are usually one column wide, and a study is wider.
        filled = [name for name in filled if _filled_width(book[name]) > 1] or filled
        if len(filled) > 1:
            raise InputError(
                f"{path} has several sheets: {listing(filled)}. Choose one, as in "
                f"sheet={filled[0]!r}."
            )
        return (filled or names)[0]
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return names[sheet]
    if sheet not in names:
        raise InputError(f"{path} has no sheet {sheet!r}. Its sheets are {listing(names)}.")
    return str(sheet)


def _filled_width(page: Any) -> int:
    rows = itertools.islice(page.iter_rows(values_only=True), 200)
    return max((sum(value is not None for value in row) for row in rows), default=0)


def _sheet_rows(values: Any, formulas: Any, path: Path) -> Iterator[Row]:
    formulas.reset_dimensions()
    for line, (row, written) in enumerate(zip(values.rows, formulas.rows, strict=True), start=1):
        for cell, source in zip(row, written, strict=True):
            if cell.value is None and source.data_type == "f" and cell.data_type == "n":
                raise InputError(
                    f"Cell {source.coordinate} of {path} holds a formula with no saved result. "
                    "Open the workbook in a spreadsheet program and save it again."
                )
        if any(cells := [_cell_text(cell) for cell in row]):
            yield Row(line, cells)


def _cell_text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, float) and re.fullmatch(r"-?\d+\.\d{3}", str(value)):
        # A number is never in doubt, whereas the text 1.234 can be.
        return f"{value}0"
    return str(value).strip(_PADDING).removesuffix(" 00:00:00")
