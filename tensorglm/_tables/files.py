"""Know a table's format by its first bytes, and hand it to the reader of that format."""

import os
import re
from pathlib import Path
from typing import Any

from tensorglm._tables import datasets, text, workbooks
from tensorglm._tables.cells import Cells
from tensorglm._tables.compression import require_room, unpacked
from tensorglm.errors import InputError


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
        elif (found := datasets.read(content, name, encoding)) is not None:
            cells = found
        else:
            decoded = text.decode(content, name, encoding)
            cells = datasets.read_json(decoded) or text.read(decoded, name, sep)
    except ImportError as error:
        raise InputError(
            f"Reading {name} needs a package that is not installed ({error}). Install it, as "
            "tensorglm's extra `tables` does, or save the table as CSV or xlsx."
        ) from error
    if not cells.rows:
        raise InputError(f"{name} is empty. A table needs a header and a row for each subject.")
    return name, cells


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
