"""Give the text of a table's columns their types."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._tables.cells import Number, as_cell
from tensorglm._types import Array
from tensorglm.errors import DataWarning, InputError, _warn

_MISSING = {"", ".", "NA", "<NA>", "N.A.", "n.a."}
_MISSING_IN_ANY_CASE = {"n/a", "#n/a", "nan", "null"}
BOOLEANS = {"true": True, "false": False}
_SPACES = " \xa0\u202f'\u2019"
_IDENTIFIER = re.compile(r"(?i:(^|[\W_])id)$|[a-z]I[Dd]$")
# Either a decimal mark or a thousands separator.
_DOUBTFUL = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands}{_SPACES}]\d{{3}})+)"
    digits = rf"({whole}([{decimal}]\d*)?|[{decimal}]\d+)(e[-+]?\d+)?"
    return re.compile(rf"[-+]?({digits}|inf|infinity)", re.IGNORECASE | re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
# The typographic minus, and the full-width signs and digits of East Asian keyboards.
_TO_ASCII = {0x2212: "-", **{code: chr(code - 0xFEE0) for code in range(0xFF0B, 0xFF1A)}}
_TO_PYTHON = {
    ".": str.maketrans("", "", "," + _SPACES),
    ",": str.maketrans(",", ".", "." + _SPACES),
}


def to_number(text: str, decimal: str) -> float | None:
    if isinstance(text, Number):
        return float(text)
    text = text.translate(_TO_ASCII)
    return float(text.translate(_TO_PYTHON[decimal])) if _NUMBER[decimal].fullmatch(text) else None


def is_number(text: str) -> bool:
    return any(to_number(text, mark) is not None for mark in ".,")


def is_identifier(name: str) -> bool:
    return bool(_IDENTIFIER.search(name))


def recoded(name: str, cells: list[str], recode: Mapping[Any, Any]) -> list[str]:
    """The cells with some values replaced, all at once. A number matches however it is written."""
    replacements: dict[str, str] = {}
    for old, new in recode.items():
        matches = _matching(set(cells), {as_cell(old)})
        if not matches:
            _warn(
                f"Column {name!r} has no value {old!r} to recode. Check the spelling.", DataWarning
            )
        # The command line gives numbers as text, with a decimal point whatever the file has.
        text = as_cell(new)
        numeral = re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", text)
        replacements |= dict.fromkeys(matches, Number(text) if numeral else text)
    return [replacements.get(cell, cell) for cell in cells] if replacements else cells


def blank_missing(cells: Sequence[str], declared: Iterable[Any]) -> list[str | None]:
    """None for each cell that is missing. A declared number matches however it is written."""
    distinct = set(cells)
    absent = _matching(distinct, _MISSING | {str(value).strip() for value in declared})
    absent |= {cell for cell in distinct if cell.lower() in _MISSING_IN_ANY_CASE}
    return [None if cell in absent else cell for cell in cells]


def _matching(cells: set[str], texts: set[str]) -> set[str]:
    numbers = {to_number(text, ".") for text in texts} - {None}
    return {
        cell
        for cell in cells
        if cell in texts
        or (numbers and not re.match(r"0\d", cell) and _undoubted_number(cell) in numbers)
    }


def _undoubted_number(cell: str) -> float | None:
    mark = "," if "," in cell and not _DOUBTFUL.fullmatch(cell) else "."
    return to_number(cell, mark)


def possible_marks(name: str, cells: Sequence[str | None]) -> str:
    """The decimal marks under which every cell is a number; none for text and identifiers."""
    distinct = {cell for cell in cells if cell is not None}
    if any(re.fullmatch(r"0\d+|\d{16,}", cell) for cell in distinct):
        return ""
    if is_identifier(name) and not all(re.fullmatch(r"-?\d+([.,]0)?", c) for c in distinct):
        return ""
    return "".join(m for m in ".," if all(to_number(cell, m) is not None for cell in distinct))


def choose_mark(
    name: str, cells: Sequence[str | None], possible: str, proven: set[str], sep: str | None
) -> str | None:
    """A column's decimal mark, or None for text. `proven` holds those that other columns need."""
    if len(possible) < 2:
        # Among decimal points, a quoted "1,2" is more likely a list than a number.
        return None if possible == "," == sep and "." in proven else possible or None
    written = (cell for cell in cells if cell and not isinstance(cell, Number))
    doubtful = next((cell for cell in written if "." in cell or "," in cell), None)
    if doubtful is None:
        return "."
    if "." in doubtful and "," not in proven and (sep != ";" or "." in proven):
        return "."
    if "," in doubtful and proven == {","}:
        return ","
    if "," in doubtful and proven == {"."} and sep == ",":
        return "."
    raise InputError(
        f"In column {name!r}, {doubtful!r} could be a decimal or have a thousands separator. Say "
        'which the decimal mark is, with decimal="." or decimal=",".'
    )


def as_numbers(name: str, cells: Sequence[str | None], mark: str) -> Array:
    numbers = {cell: to_number(cell, mark) for cell in set(cells) if cell is not None}
    values = np.array([np.nan if cell is None else numbers[cell] for cell in cells], dtype=float)
    _warn_of_codes(name, values)
    whole = (np.abs(values) < 2**53).all() and (values == values.round()).all()
    return values.astype(np.int64) if whole and not any(mark in c for c in numbers) else values


def as_text(cells: Sequence[str | None], *, booleans: bool) -> pd.Series:
    if booleans and all(cell is None or cell.lower() in BOOLEANS for cell in cells):
        flags = [cell and BOOLEANS[cell.lower()] for cell in cells]
        return pd.Series(flags, dtype="boolean" if None in flags else bool)
    return pd.Series(cells)


def _warn_of_codes(name: str, values: Array) -> None:
    """Warn of the runs of nines that stand for "missing" in many studies."""
    certain, suspect = [-999, -9999, -99999, -999999], [-99, 999, 9999, 99999]
    others = values[np.isfinite(values) & ~np.isin(values, certain + suspect)]
    reach = np.abs(others).max() if len(others) else np.inf
    apart = [c for c in suspect if abs(c) > 3 * reach or (c < 0 and (others >= 0).all())]
    if found := [code for code in certain + apart if code in values]:
        _warn(
            f"Column {name!r} holds {' and '.join(map(str, found))} in "
            f"{np.isin(values, found).sum():,} row(s), which looks like a code for a missing "
            f"value but was read as a number. If it is one, pass missing={{{name!r}: {found}}}.",
            DataWarning,
        )
