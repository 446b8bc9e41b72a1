"""Know a table's format by its first bytes, and read those that record their columns' types.

They are Stata, SPSS, SAS, Arrow and JSON. Text and workbooks have readers of their own.
"""

import csv
import functools
import io
import json
import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from tensorglm._arrays.io import compressed, delimited
from tensorglm._tables import workbooks
from tensorglm._tables.cells import Cells, Labels, Row, as_cell, require_room
from tensorglm._tables.values import is_number
from tensorglm.errors import InputError

_Read = tuple[pd.DataFrame, dict[str, Labels]]


def read_cells(
    source: Any, *, sheet: str | int | None, encoding: str | None, sep: str | None
) -> tuple[str, Cells]:
    """What to call a path or an open file in messages, and its cells."""
    name, content = content_of(source)
    if isinstance(content, str):
        content, encoding = content.encode(), "utf-8"
    try:
        content = unpacked(content, name)
        if content.startswith(workbooks.SIGNATURES):
            cells = Cells(workbooks.read(content, name, sheet))
        elif sheet is not None:
            raise InputError(f"sheet={sheet!r} was given, but {name} is not a workbook.")
        elif re.match(rb"\x80[\x02-\x05]", content):
            raise InputError(
                f"{name} is a pickle, which could run any code when it is opened. If you trust "
                "it, open it with pandas.read_pickle and use that data frame."
            )
        elif (found := read_dataset(content, name, encoding)) is not None:
            cells = found
        else:
            decoded = delimited.decode(content, name, encoding)
            cells = read_json(decoded) or read_text(decoded, name, sep)
    except ImportError as error:
        raise InputError(
            f"Reading {name} needs a package that is not installed ({error}). Install it, as "
            "tensorglm's extra `tables` does, or save the table as CSV or xlsx."
        ) from error
    if not cells.rows:
        raise InputError(f"{name} is empty. A table needs a header and a row for each subject.")
    return name, cells


def read_text(text: str, name: str, sep: str | None) -> Cells:
    text, declared = delimited.declared_separator(text)
    sep = sep or declared or delimited.find_separator(text)
    sep = sep or (delimited.SPACES if _is_aligned(text) else ",")
    # The csv module's limit on a cell is the whole process's, and is low for a cell of notes.
    limit = csv.field_size_limit(2**31 - 1)
    try:
        return Cells(delimited.split_rows(text, name, sep), sep)
    finally:
        csv.field_size_limit(limit)


def _is_aligned(text: str) -> bool:
    """Whether spaces divide the text into a header over some numbers."""
    header, *lines = [line.split() for line in text[:100_000].strip().splitlines()[:200]] or [[]]
    widths = {len(cells) for cells in lines[:-1] if cells}
    aligned = len(header) > 1 and widths in ({len(header)}, {len(header) + 1})
    return aligned and any(map(is_number, lines[0]))


def unpacked(content: bytes, name: str) -> bytes:
    try:
        return compressed.unpacked(content, partial(require_room, name))
    except (InputError, ImportError):
        raise
    except compressed.SeveralFiles as error:
        raise InputError(f"{name} is {error}. Unpack it, and give the table's path.") from None
    except Exception as error:
        raise InputError(
            f"{name} is compressed, but damaged, cut short or encrypted ({error}). Copy or save "
            "it again."
        ) from error


def content_of(source: Any) -> tuple[str, str | bytes]:
    if hasattr(source, "read"):
        return str(getattr(source, "name", "The open file")), source.read()
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"read_table needs the path of a file, not a {type(source).__name__}.")
    path = Path(source).expanduser()
    try:
        require_room(str(path), path.stat().st_size)
        return str(path), path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def _readstat(function: str, content: bytes, encoding: str | None) -> _Read:
    import pyreadstat

    # ReadStat misses neither the value labels that end a Stata file nor SAS's last 80-byte cards.
    unclosed = content.startswith(b"<stata_dta>") and b"</stata_dta>" not in content[-4096:]
    if unclosed or (function == "read_xport" and len(content) % 80):
        raise ValueError("it is cut short")
    reader = functools.partial(getattr(pyreadstat, function), encoding=encoding)
    frame, about = reader(io.BytesIO(content))
    # pyreadstat makes a duration a time of day, which starts again after 24 hours.
    if timed := [name for name, column in frame.items() if infer_dtype(column) == "time"]:
        counts = reader(io.BytesIO(content), disable_datetime_conversion=True)[0][timed]
        frame[timed] = counts.apply(pd.to_timedelta, unit="ms" if function == "read_dta" else "s")
    single = [name for name, kind in about.readstat_variable_types.items() if kind == "float"]
    labels = {
        name: Labels(
            {as_cell(code): as_cell(names[code]) for code in sorted(names, key=_numbers_first)},
            about.variable_measure.get(name) != "nominal",
        )
        for name, names in about.variable_value_labels.items()
    }
    return frame.astype(dict.fromkeys(single, np.float32)), labels


def _numbers_first(code: Any) -> tuple[bool, Any]:
    return isinstance(code, str), code


def _arrow(function: str, content: bytes, encoding: str | None) -> _Read:
    frame = getattr(pd, function)(io.BytesIO(content))
    frame = frame.reset_index() if any(frame.index.names) else frame
    labels = {
        as_cell(name): Labels({as_cell(c): c for c in values.cat.categories}, values.cat.ordered)
        for name, values in frame.select_dtypes("category").items()
    }
    return frame, labels


#: Each format's first bytes, and its reader.
FORMATS: dict[str, tuple[bytes, Callable[[bytes, str | None], _Read]]] = {
    "Stata": (rb"<stata_dta>|[h-s][\x01\x02]\x01", functools.partial(_readstat, "read_dta")),
    "SPSS": (rb"\$FL[23]", functools.partial(_readstat, "read_sav")),
    "SAS": (rb"\0{12}\xc2\xea\x81\x60", functools.partial(_readstat, "read_sas7bdat")),
    "SAS transport": (rb"HEADER RECORD\*{7}LIB", functools.partial(_readstat, "read_xport")),
    "Parquet": (rb"PAR1\x15", functools.partial(_arrow, "read_parquet")),
    "Feather": (rb"(ARROW1|FEA1)\0", functools.partial(_arrow, "read_feather")),
}


def read_dataset(content: bytes, name: str, encoding: str | None) -> Cells | None:
    """The cells of a file in one of `FORMATS`, or None if it is in none of them."""
    for kind, (signature, reader) in FORMATS.items():
        if re.match(signature, content):
            try:
                frame, labels = reader(content, encoding)
            except ImportError:
                raise
            except Exception as error:
                raise InputError(
                    f"{name} starts as a {kind} file, but cannot be read ({error}). Save it "
                    'again; if its text is at fault, name the encoding, as in encoding="cp1252".'
                ) from error
            require_room(name, 4 * frame.size)
            return _cells(frame, labels)
    return None


def read_json(text: str) -> Cells | None:
    """Records, one record a line, or columns, as pandas writes them. None for other text."""
    if not re.match(r'\s*(\[\s*)?\{\s*"', text):
        return None
    try:
        try:
            content = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            content = [json.loads(line) for line in re.split("[\r\n]", text) if line.strip()]
        if isinstance(content, dict) and "data" in content and {"columns", "schema"} & {*content}:
            frame = pd.DataFrame(content["data"], columns=content.get("columns"), dtype=object)
        else:
            frame = pd.DataFrame(content, dtype=object)
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(
            f"The JSON is not a table ({error}). Give a list with a record for each subject."
        ) from error
    return _cells(frame, {})


def _cells(frame: pd.DataFrame, labels: dict[str, Labels]) -> Cells:
    # numpy's own scalars print a single-precision 61.3 as 61.3, where Python's would not.
    columns = [
        [as_cell(name), *map(as_cell, column.to_numpy() if column.dtype == "f4" else column)]
        for name, column in frame.items()
    ]
    lines = enumerate(zip(*columns, strict=True), start=1)
    rows = [Row(line, list(cells)) for line, cells in lines if any(cells)]
    return Cells(rows, named=True, labels=labels)
