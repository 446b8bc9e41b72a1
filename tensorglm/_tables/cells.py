"""What every kind of file is read into: rows of cells, as text."""

import datetime
import math
import numbers
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from tensorglm._arrays.io.delimited import PADDING, Row
from tensorglm._limits import require_memory

_MEMORY_PER_BYTE = 30


class Number(str):
    """A cell that its file marks as a number, so that its decimal point is never in doubt."""

    #: A display format pads it with zeros to this many digits.
    digits = 0


class Labels(NamedTuple):
    """What a column's codes stand for, in their order, and whether that order has a meaning."""

    names: dict[str, Any]
    ordered: bool
    #: The codes to which the user has given a new label or value.
    recoded: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Cells:
    """A file's rows that are not blank.

    `sep` is the separator of a text file. `named` says that the first row is known to hold the
    names, and `labels` are by column.
    """

    rows: list[Row]
    sep: str | None = None
    named: bool = False
    labels: dict[str, Labels] = field(default_factory=dict)


def require_room(name: str, n_bytes: int) -> None:
    remedy = "Keep images in their own files, and only their paths in the table."
    require_memory(_MEMORY_PER_BYTE * n_bytes, f"Reading {name}", remedy)


def as_cell(value: Any) -> str:
    """A value from a file that records types."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if value is None or pd.isna(value) is True:
        return ""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        whole = math.isfinite(value) and abs(float(value)) < 1e15 and value == math.floor(value)
        return Number(math.floor(value) if whole else value)
    if isinstance(value, datetime.timedelta):
        sign = "-" * (value < datetime.timedelta(0))
        hours, rest = divmod(abs(value), datetime.timedelta(hours=1))
        return f"{sign}{hours:02}:{(datetime.datetime.min + rest).time().isoformat()[3:]}"
    return str(value).strip(PADDING).removesuffix(" 00:00:00")
