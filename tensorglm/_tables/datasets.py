"""Read files that record their columns' names and types: Stata, SPSS, SAS, Arrow and JSON."""

import functools
import io
import json
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._tables.cells import Cells, Labels, Row, as_cell
from tensorglm._tables.compression import require_room
from tensorglm.errors import InputError

_Read = tuple[pd.DataFrame, dict[str, Labels]]


def _readstat(function: str, content: bytes, encoding: str | None) -> _Read:
    import pyreadstat

    # ReadStat misses neither the value labels that end a Stata file nor SAS's last 80-byte cards.
    unclosed = content.startswith(b"<stata_dta>") and b"</stata_dta>" not in content[-4096:]
    if unclosed or (function == "read_xport" and len(content) % 80):
        raise ValueError("it is cut short")
    frame, about = getattr(pyreadstat, function)(io.BytesIO(content), encoding=encoding)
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


def read(content: bytes, name: str, encoding: str | None) -> Cells | None:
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
