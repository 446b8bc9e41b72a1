"""Participant tables as people save them, and the image files that go with their rows."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import IO, Any

import pandas as pd

from tensorglm._arrays.io.matlab import split_variable
from tensorglm._tables import values
from tensorglm._tables.columns import listing
from tensorglm._tables.data import Data
from tensorglm._tables.files import read_cells
from tensorglm._tables.labels import apply_labels, relabelled
from tensorglm._tables.layout import find_columns
from tensorglm.errors import InputError

# A number that a workbook shows as 007 stays a number, but names the file "007".
_DIGITS = "tensorglm.digits"
FIELD = re.compile(r"\{([^{}]+)\}")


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
        A column is numeric only if all of its values are. Dates are text. Value labels make
        a category where every value has one.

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
    proven = {marks for marks in possible.values() if len(marks) == 1}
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
