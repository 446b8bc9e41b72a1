"""Participant tables as people save them, and the image files that go with their rows."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from tensorglm._tables import values
from tensorglm._tables.columns import listing
from tensorglm._tables.data import Data
from tensorglm._tables.files import Row, read_rows
from tensorglm.errors import DataWarning, InputError, _warn

_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average|median|sd):?", re.IGNORECASE)
FIELD = re.compile(r"\{([^{}]+)\}")


class MissingFilesError(InputError):
    """Some image files do not exist: those in `paths`."""

    def __init__(self, message: str, paths: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.paths = list(paths)


def read_table(
    path: str | os.PathLike[str],
    *,
    missing: Any = (),
    sheet: str | int | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    text: str | Iterable[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx table with one row per subject.

    The encoding, separator, decimal mark and header line are found from the file. Blank rows,
    a title above the header and spaces round names and values are ignored. Identifiers keep
    their leading zeros. Where the file is ambiguous, an error names the option that settles it.

    Parameters
    ----------
    path : str or path
        The file.
    missing : value, list or dict, optional
        Values to read as missing, such as ``["89+", -999]``, or a dict of them by column. Empty
        cells, ``n/a``, ``NA``, ``NaN``, ``null`` and ``.`` always are.
    sheet : str or int, optional
        The sheet of a workbook, by name or position from 0. Needed if several hold data.
    encoding : str, optional
        For text with no byte-order mark. The default is UTF-8, or else cp1252 with a warning.
    sep : str, optional
        The character between cells, if not a comma, tab, semicolon or bar.
    decimal : {".", ","}, optional
        The decimal mark.
    header : int, optional
        The line that holds the names, counted from 1 as an editor or a spreadsheet shows it.
    text : str or list of str, optional
        Columns to keep as text even if they look like numbers.

    Returns
    -------
    pandas.DataFrame
        A column is numeric only if all of its values are. Dates stay text.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import tensorglm as tg
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "people.csv")
    ...     _ = path.write_text("Wave 1\\n\\nid;age\\n007;61,5\\n012;89+\\n")
    ...     table = tg.read_table(path, missing=["89+"])
    >>> table.to_dict("list")
    {'id': ['007', '012'], 'age': [61.5, nan]}
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_table needs the path of a file, not a {type(path).__name__}.")
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal={decimal!r} is not a decimal mark. Use "." or ",".')
    path = Path(path).expanduser()
    rows, sep = read_rows(path, sheet=sheet, encoding=encoding, sep=sep)
    start = _find_header(rows, path, header)
    body = _without_totals(rows[start + 1 :], path)
    columns = _split_columns(rows[start], body, path, ragged=sep is None)

    declared = missing if isinstance(missing, Mapping) else dict.fromkeys(columns, missing)
    kept_as_text = _as_list(text)
    if unknown := [name for name in [*declared, *kept_as_text] if name not in columns]:
        raise InputError(f"{path} has no column {unknown[0]!r}. It has {listing([*columns], 20)}.")
    cells = {k: values.blank_missing(v, _as_list(declared.get(k))) for k, v in columns.items()}
    possible = {
        k: "" if k in kept_as_text else values.possible_marks(k, v) for k, v in cells.items()
    }
    proven = {marks for marks in possible.values() if len(marks) == 1}
    typed: dict[str, Any] = {}
    for name, column in cells.items():
        mark = decimal or values.choose_mark(name, column, possible[name], proven, sep)
        if mark and mark in possible[name]:
            typed[name] = values.as_numbers(name, column, mark)
        else:
            typed[name] = values.as_text(column, booleans=name not in kept_as_text)
    return pd.DataFrame(typed)


def _as_list(given: Any) -> list[Any]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [] if given is None else [given]
    return list(given)


def _find_header(rows: list[Row], path: Path, line: int | None) -> int:
    """The position of the first row that is wide enough to name the columns."""
    if line is not None:
        if line not in (lines := [row.line for row in rows]):
            raise InputError(f"header={line!r} is not a line of {path} with text. Count from 1.")
        return lines.index(line)
    filled = [sum(map(bool, row.cells)) for row in rows[:200]]
    width = max(filled)
    if filled.count(1) > 0.9 * len(filled) and len(rows[0].cells) == 1:
        return 0
    for start, (row, below) in enumerate(zip(rows[:200], [*rows[1:201], None], strict=False)):
        # A data frame's index is saved under an empty name.
        unnamed_index = width == 2 and row.cells[0] == "" and len(row.cells) == 2
        if filled[start] <= width / 2 and not unnamed_index:
            continue
        numeric = [values.is_number(cell) for cell in row.cells]
        numeric_below = [values.is_number(cell) for cell in below.cells] if below else []
        if len(row.cells) < width == len(numeric_below) and not any(numeric_below):
            continue
        if any(numeric) and (numeric == numeric_below or sum(numeric) > filled[start] / 2):
            raise InputError(
                f"Line {row.line} of {path} looks like data, not names: {listing(row.cells, 5)}. "
                f"Add a header, or pass header={row.line} if these are the names."
            )
        return start
    return 0


def _without_totals(body: list[Row], path: Path) -> list[Row]:
    """Leave out the totals or means at the foot of a spreadsheet, which are not subjects."""
    counts = Counter(row.cells[0] for row in body)
    while len(body) > 1 and _SUMMARY.fullmatch(label := body[-1].cells[0]) and counts[label] == 1:
        _warn(
            f"Line {body[-1].line} of {path} starts with {label!r}, so it was left out as a "
            "summary of the rows above it. If it is a subject, move it up or rename it.",
            DataWarning,
        )
        body = body[:-1]
    return body


def _split_columns(
    header: Row, body: list[Row], path: Path, *, ragged: bool
) -> dict[str, list[str]]:
    """The cells under each name. Only a workbook's rows may stop short."""
    width = len(header.cells)
    named = max(i for i, cell in enumerate(header.cells) if cell) + 1
    # Files that were joined end to end repeat their header.
    body = [row for row in body if row.cells != header.cells or width == 1]
    if not body:
        raise InputError(f"{path} has a header (line {header.line}) but no rows below it.")
    for row in body:
        if any(row.cells[width:]) or (len(row.cells) < named and not ragged):
            raise InputError(
                f"Line {row.line} of {path} has {len(row.cells)} cell(s), starting "
                f"{row.cells[0][:40]!r}, and the header (line {header.line}) has {width}. Complete "
                "or remove the line, quote values that hold the separator, or pass sep= or header=."
            )
    if repeated := [name for name, n in Counter(header.cells).items() if name and n > 1]:
        raise InputError(f"{path} has several columns named {repeated[0]!r}. Rename all but one.")
    columns = {}
    for i, name in enumerate(header.cells):
        cells = [_unwrap(row.cells[i]) if i < len(row.cells) else "" for row in body]
        if name or any(cells):
            columns[name or f"Unnamed: {i}"] = cells
    return columns


def _unwrap(cell: str) -> str:
    """Exports write ``="007"`` so that a spreadsheet keeps the zeros."""
    wrapped = re.fullmatch(r'="([^"]*)"', cell)
    return wrapped[1] if wrapped else cell


def image_paths(
    table: Any, pattern: str | os.PathLike[str], *, missing: str = "raise"
) -> pd.Series:
    """Make a column of file paths from a table's identifiers.

    Parameters
    ----------
    table : DataFrame or dict
        One row per subject.
    pattern : str or path
        A path with column names in braces, such as ``"scans/{participant_id}_T1.nii.gz"``. Each
        is replaced by the row's value; there are no wildcards or format codes.
    missing : {"raise", "drop"}
        What to do about files that do not exist: name them in an error, or leave their rows
        missing, so that a model drops and counts them.

    Returns
    -------
    pandas.Series
        One path per row, with the table's index. None where an identifier is missing.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import tensorglm as tg
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pathlib.Path(folder, "sub-7.npy").touch()
    ...     paths = tg.image_paths({"id": [7, 8]}, folder + "/sub-{id}.npy", missing="drop")
    >>> pathlib.Path(paths[0]).name, paths[1]
    ('sub-7.npy', None)
    """
    if missing not in ("raise", "drop"):
        raise InputError(f'missing={missing!r} is not known. Use "raise" or "drop".')
    parts = FIELD.split(os.path.expanduser(pattern))
    data = Data(table)
    if len(parts) == 1:
        raise InputError(
            f"The pattern {parts[0]!r} names no column, so every row would get the same file. Put "
            f'an identifier in braces, as in "scans/{{id}}.nii.gz". {data.suggest("id")}'
        )
    data.settle([*(data[name] for name in parts[1::2]), [0]])
    columns = [data.argument(name, name) for name in parts[1::2]]
    paths: list[str | None] = []
    for row in range(len(data.index)):
        parts[1::2] = [_spell(column.values[row]) for column in columns]
        paths.append(None if any(column.missing[row] for column in columns) else "".join(parts))
    absent = dict.fromkeys(path for path in paths if path is not None and not os.path.exists(path))
    if absent and missing == "raise":
        wanted = len(set(paths) - {None})
        hint = " Check the pattern and the working directory." if len(absent) == wanted else ""
        raise MissingFilesError(
            f"{len(absent):,} of the {wanted:,} files do not exist: {listing([*absent], 10)}."
            f'{hint} Pass missing="drop" to leave their rows missing.',
            [*absent],
        )
    return pd.Series([None if p in absent else p for p in paths], index=data.index, dtype=object)


def _spell(value: Any) -> str:
    """Integer identifiers become floats as soon as one of them is missing."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()
