"""Participant tables as people save them, and the image files that go with their rows."""

import itertools
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import IO, Any

import pandas as pd

from tensorglm._arrays.io.matlab import split_variable
from tensorglm._tables import values
from tensorglm._tables.cells import Cells, Row
from tensorglm._tables.columns import listing
from tensorglm._tables.data import Data
from tensorglm._tables.files import read_cells
from tensorglm._tables.values import apply_labels, blank_missing, is_number, relabelled
from tensorglm.errors import DataWarning, InputError, _warn

# A number that a workbook shows as 007 stays a number, but names the file "007".
_DIGITS = "tensorglm.digits"
FIELD = re.compile(r"\{([^{}]+)\}")
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average|median|sd):?", re.IGNORECASE)
_UNIT = re.compile(
    r"[(\[].*[)\]]|(in )?(y(ea)?rs?|y|months?|weeks?|days?|h(ou)?rs?|min(ute)?s?|sec(ond)?s?|%|"
    r"points?|pts|score|counts?|units?|percent|a\.u\.|bpm|mm ?hg|°[cf]|lbs?|"
    r"[kcdmµμunp]?(g|m|l|s|mol|hz|v)\^?[23²³]?(/\S+)?)",
    re.IGNORECASE,
)


class MissingFilesError(InputError):
    """Some image files do not exist: those in `paths`."""

    def __init__(self, message: str, paths: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.paths = list(paths)


def read_table(
    path: str | os.PathLike[str] | IO[Any],
    *,
    missing: Any = (),
    recode: Mapping[str, Mapping[Any, Any]] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    text: str | Iterable[str] = (),
) -> pd.DataFrame:
    """Read a table with one row per subject.

    It may be delimited text, a workbook, or a Stata, SPSS, SAS, Parquet, Feather or JSON file,
    compressed or not. The format, encoding, separator, decimal mark and header line are found
    from the file. Blank rows, a title above the header and spaces round names and values are
    ignored. Identifiers keep their leading zeros. Where the file is ambiguous, an error names the
    option that settles it.

    Parameters
    ----------
    path : str, path or open file
    missing : value, list or dict, optional
        Values to read as missing, such as ``["89+", -999]``, or a dict of them by column. Empty
        cells, ``n/a``, ``NA``, ``NaN``, ``null`` and ``.`` always are.
    recode : dict, optional
        For some columns, values to replace and what replaces them: ``{"age": {"89+": 90}}``.
    sheet : str or int, optional
        The sheet of a workbook, by name or position from 0. Needed if several hold data.
    encoding : str, optional
        For text with no byte-order mark. The default is UTF-8, or else cp1252 with a warning.
    sep : str, optional
        The character between cells, if not a comma, tab, semicolon or bar, or ``r"\\s+"``
        for any run of spaces.
    decimal : {".", ","}, optional
        The decimal mark.
    header : int, optional
        The line that holds the names, counted from 1 as an editor or a spreadsheet shows it.
    text : str or list of str, optional
        Columns to keep as text even if they look like numbers.

    Returns
    -------
    pandas.DataFrame
        A column is numeric only if all of its values are. Dates and durations are text. Value
        labels make a category where every value has one. Among numbers, a code with a label such
        as "Don't know" is missing.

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
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal={decimal!r} is not a decimal mark. Use "." or ",".')
    recode = recode or {}
    if not (isinstance(recode, Mapping) and all(isinstance(v, Mapping) for v in recode.values())):
        raise InputError('recode must give the values by column, as in {"age": {"89+": 90}}.')
    file, found = read_cells(path, sheet=sheet, encoding=encoding, sep=sep)
    columns = find_columns(found, file, header)

    declared = missing if isinstance(missing, Mapping) else dict.fromkeys(columns, missing)
    kept_as_text = _as_list(text)
    if unknown := [name for name in [*declared, *kept_as_text, *recode] if name not in columns]:
        raise InputError(f"{file} has no column {unknown[0]!r}. It has {listing([*columns], 20)}.")
    cells, categories, digits = {}, {}, {}
    for name, written in columns.items():
        absent, new = _as_list(declared.get(name)), recode.get(name, {})
        widths = [getattr(cell, "digits", 0) for cell in written]
        if name in kept_as_text or values.is_identifier(name):
            written = [c.zfill(n) if n else c for c, n in zip(written, widths, strict=True)]
        elif any(widths):
            digits[name] = max(widths)
        labels = None if name in kept_as_text else found.labels.get(name)
        if labels is not None:
            labels, new = relabelled(labels, new)
        cells[name] = values.blank_missing(values.recoded(name, written, new), absent)
        if labels is not None:
            cells[name], categories[name] = apply_labels(name, cells[name], labels, absent)
    possible = {
        k: "" if k in kept_as_text else values.possible_marks(k, v) for k, v in cells.items()
    }
    proven = {m for k, m in possible.items() if len(m) == 1 and not values.ticked_boxes(cells[k])}
    typed: dict[str, Any] = {}
    for name, column in cells.items():
        mark = decimal or values.choose_mark(name, column, possible[name], proven, found.sep)
        if categories.get(name) is not None:
            typed[name] = categories[name]
        elif mark and mark in possible[name]:
            typed[name] = values.as_numbers(name, column, mark)
        else:
            typed[name] = values.as_text(column, booleans=name not in kept_as_text)
    table = pd.DataFrame(typed)
    if digits:
        table.attrs[_DIGITS] = digits
    return table


def _as_list(given: Any) -> list[Any]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [] if given is None else [given]
    return list(given)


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
    digits = getattr(table, "attrs", {}).get(_DIGITS, {})
    paths: list[str | None] = []
    for row in range(len(data.index)):
        parts[1::2] = [_spell(c.values[row]).zfill(digits.get(c.name, 0)) for c in columns]
        paths.append(None if any(column.missing[row] for column in columns) else "".join(parts))
    absent = dict.fromkeys(
        path for path in paths if path is not None and not os.path.exists(split_variable(path)[0])
    )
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


def find_columns(found: Cells, path: str, header: int | None) -> dict[str, list[str]]:
    """The subjects' cells under each name."""
    rows = found.rows
    start = 0 if found.named and header is None else _find_header(rows, path, header)
    names, body = rows[start], _without_totals(rows[start + 1 :], path)
    # With commas, a cell too many may be a decimal comma instead.
    if found.sep not in (None, ",") and _has_row_names(names, body):
        _warn(
            f"The header of {path} is one name short, so the first column was read as the names "
            "of the rows, as R writes them. If another name is missing, add it.",
            DataWarning,
        )
        names = Row(names.line, ["", *names.cells])
    return _split_columns(names, _without_units(body, path), path, ragged=found.sep is None)


def _has_row_names(header: Row, body: list[Row]) -> bool:
    longer = all(len(row.cells) == len(header.cells) + 1 for row in body)
    distinct = len({row.cells[0] for row in body}) == len(body)
    return longer and distinct and any(row.cells[-1] for row in body)


def _without_units(body: list[Row], path: str) -> list[Row]:
    """Leave out rows under the header that hold no number, and words above columns of numbers."""
    wordy = list(itertools.takewhile(lambda row: not any(map(is_number, row.cells)), body[:3]))
    below = [row.cells for row in body[len(wordy) : 200]]
    columns = [blank_missing(cells, ()) for cells in itertools.zip_longest(*below, fillvalue="")]
    numeric = {
        i
        for i, cells in enumerate(columns)
        if sum(is_number(cell) for cell in cells if cell) > 0.8 * sum(map(bool, cells))
    }
    for row in wordy:
        cells = enumerate(blank_missing(row.cells, ()))
        words = [cell for i, cell in cells if cell and i in numeric and cell not in columns[i]]
        # A subject's own remarks repeat, or are numbers with a sign: "pending", "89+", "<5".
        described = len({word for word in words if not re.match(r"\W*\d", word)}) > 1
        # A dash says that a column has no unit, and a subject's row would hold something else.
        dashes = words and not "".join(row.cells).strip("-\u2013\u2014")
        if not (described or dashes or any(map(_UNIT.fullmatch, words))):
            break
        _warn(
            f"Line {row.line} of {path} looks like a row of units or descriptions under the "
            f"header ({listing(words, 4)}), so it was left out. If it is a subject, move it down.",
            DataWarning,
        )
        body = body[1:]
    return body


def _find_header(rows: list[Row], path: str, line: int | None) -> int:
    """The position of the first row that is wide enough to name the columns."""
    if line is not None:
        if line not in (lines := [row.line for row in rows]):
            raise InputError(f"header={line!r} is not a line of {path} with text. Count from 1.")
        return lines.index(line)
    filled = [sum(map(bool, row.cells)) for row in rows[:200]]
    width = max(filled)
    if filled.count(1) > 0.9 * len(filled) and len(rows[0].cells) == 1:
        if _is_one_of_them(rows[0].cells[0], [row.cells[0] for row in rows[1:200]]):
            raise _no_header(rows[0], path)
        return 0
    for start, (row, below) in enumerate(zip(rows[:200], [*rows[1:201], None], strict=False)):
        # A data frame's index is saved under an empty name.
        unnamed_index = width == 2 and row.cells[0] == "" and len(row.cells) == 2
        if filled[start] <= width / 2 and not unnamed_index:
            continue
        numeric = [is_number(cell) for cell in row.cells]
        numeric_below = [is_number(cell) for cell in below.cells] if below else []
        if len(row.cells) < width == len(numeric_below) and not any(numeric_below):
            continue
        if any(numeric) and (numeric == numeric_below or sum(numeric) > filled[start] / 2):
            raise _no_header(row, path)
        return start
    return 0


def _is_one_of_them(first: str, others: list[str]) -> bool:
    """Whether the top of a lone column is a value: a number, missing, or like most below it."""
    if is_number(first.strip("<>=+~% ")) or blank_missing([first], ()) == [None]:
        return True
    shape, *shapes = (re.sub(r"\d+", "0", cell) for cell in (first, *others))
    return shapes.count(shape) > len(shapes) / 4 > 0.5


def _no_header(row: Row, path: str) -> InputError:
    return InputError(
        f"Line {row.line} of {path} looks like data, not names: {listing(row.cells, 5)}. "
        f"Add a header, or pass header={row.line} if these are the names."
    )


def _without_totals(body: list[Row], path: str) -> list[Row]:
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
    header: Row, body: list[Row], path: str, *, ragged: bool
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
