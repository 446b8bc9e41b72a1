"""Give a table's columns their types, from their text or from a file's value labels."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._tables.cells import Labels, Number, as_cell
from tensorglm._tables.wording import is_no_answer
from tensorglm._types import Array
from tensorglm.errors import DataWarning, InputError, _warn

_MISSING = {"", ".", "NA", "<NA>", "N.A.", "n.a."}
_MISSING_IN_ANY_CASE = {"n/a", "#n/a", "nan", "null"}
BOOLEANS = {"true": True, "false": False}
_SPACES = " \xa0\u202f'\u2019"
_IDENTIFIER = re.compile(r"(?i:(^|[\W_])id)$|[a-z]I[Dd]$")
# Either a decimal mark or a thousands separator.
_DOUBTFUL = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_BOXES = {str(number) for number in range(1, 21)}
_FEW_NAMES = 20
# The codes that surveys keep for non-answers, such as 8, 9, 77, 88, 98 and 997.
_RESERVED = re.compile(r"[89]|9+\d|77+|88+")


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


def ticked_boxes(cells: Sequence[str | None]) -> str | None:
    """A cell such as "1,2", if every cell could list different choices among a few."""
    lists = [cell.split(",") for cell in dict.fromkeys(cells) if cell]
    if not all(len(set(each)) == len(each) and set(each) <= _BOXES for each in lists):
        return None
    # A column of wholes and halves is far more likely to hold numbers.
    return next((",".join(each) for each in lists if each[1:] not in ([], ["5"])), None)


def choose_mark(
    name: str, cells: Sequence[str | None], possible: str, proven: set[str], sep: str | None
) -> str | None:
    """A column's decimal mark, or None for text. `proven` holds those that other columns need."""
    if possible == "," and (boxes := ticked_boxes(cells)):
        decimals = "," in proven or (sep == ";" and not proven)
        if not decimals or any(cell and cell.isdigit() for cell in cells):
            _warn(
                f"In column {name!r}, {boxes!r} could be a decimal or a list of choices, and was "
                f'read as {"a number" if decimals else "text"}. Pass decimal="," for numbers, '
                f"or text={name!r} for text.",
                DataWarning,
            )
        return "," if decimals else None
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
    _warn_of_names(name, numbers)
    whole = (np.abs(values) < 2**53).all() and (values == values.round()).all()
    return values.astype(np.int64) if whole and not any(mark in c for c in numbers) else values


def as_text(cells: Sequence[str | None], *, booleans: bool) -> pd.Series:
    if booleans and all(cell is None or cell.lower() in BOOLEANS for cell in cells):
        flags = [cell and BOOLEANS[cell.lower()] for cell in cells]
        return pd.Series(flags, dtype="boolean" if None in flags else bool)
    return pd.Series(cells)


def _warn_of_names(name: str, numbers: Mapping[str, float | None]) -> None:
    """Warn of names that look like numbers: the well 1E5, or the versions 1.1 and 1.10."""
    cells = sorted(numbers) if len(numbers) <= _FEW_NAMES else []
    twins = [cell for cell in cells if re.search(r"[.,]\d+$", cell) and f"{cell}0" in numbers]
    if twins or (numbers and all(re.fullmatch(r"\d+E\d+", cell) for cell in numbers)):
        shown = f"{twins[0]!r} and {twins[0] + '0'!r}" if twins else repr(min(numbers))
        _warn(
            f"Column {name!r} was read as numbers, {shown} included. If it holds names or codes, "
            f"pass text={name!r}.",
            DataWarning,
        )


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


def relabelled(labels: Labels, recode: Mapping[Any, Any]) -> tuple[Labels, dict[Any, Any]]:
    """Recode what is named by its label. What is named by its code is returned, still to do."""
    given = {code: label for code, label in labels.names.items() if label != ""}
    names = {code: recode.get(label, label) for code, label in given.items()}
    left = {old: new for old, new in recode.items() if old not in given.values()}
    recoded = {code for code, label in given.items() if label in recode} | set(map(as_cell, left))
    return Labels(names, labels.ordered, frozenset(recoded)), left


def apply_labels(
    name: str, cells: Sequence[str | None], labels: Labels, declared: Sequence[Any]
) -> tuple[list[str | None], pd.Categorical | None]:
    """The cells without those labelled as missing, and their categories if all have a label."""
    codes = blank_missing(list(labels.names), declared)
    texts = blank_missing([str(label) for label in labels.names.values()], declared)
    names = {c: labels.names[c] for c, text in zip(codes, texts, strict=True) if c and text}
    cells = [None if cell in labels.names and cell not in names else cell for cell in cells]
    present = {cell for cell in cells if cell is not None}
    # What the user has recoded is taken as meant.
    own = {code: label for code, label in names.items() if code not in labels.recoded}
    unanswered = {code for code, label in own.items() if is_no_answer(label)}
    apart = _off_the_scale((present | names.keys()) - unanswered, names) & own.keys()

    def warn(codes: set[str], finding: str) -> None:
        if found := [code for code in own if code in codes & present]:
            shown = ", ".join(f"{code} ({own[code]!r})" for code in found)
            _warn(
                f"Column {name!r} holds {shown} in {sum(cell in found for cell in cells):,} "
                f"row(s), {finding} pass missing={{{name!r}: {found}}}.",
                DataWarning,
            )

    if present and present <= names.keys():
        if labels.ordered:
            finding = "which seems to be no point of its scale, but was kept as a level. If it"
            warn(unanswered | apart, f"{finding} means no value,")
        counts = Counter(own.values())
        names |= {code: f"{label} ({code})" for code, label in own.items() if counts[label] > 1}
        levels = dict.fromkeys(label for c, label in names.items() if c not in apart - present)
        return cells, pd.Categorical(
            [cell and names[cell] for cell in cells], list(levels), labels.ordered
        )
    if not all(isinstance(cell, Number) for cell in present):
        return cells, None
    warn(unanswered, "which is no score and was read as missing. Recode it, or to confirm this,")
    warn(apart, "which lies apart from its other values but was read as a number. If it is none,")
    return [None if cell in unanswered else cell for cell in cells], None


def _off_the_scale(codes: set[str], names: Mapping[str, Any]) -> set[str]:
    """Labelled codes at either end that look like non-answers, in whatever language."""
    if len(codes) < 2 or not all(isinstance(code, Number) for code in codes):
        return set()
    ranked = sorted(codes, key=float)
    values = list(map(float, ranked))
    apart = {code for code in codes if float(code) < 0}
    # A scale that reaches as far below zero as above it means its negative values.
    if not apart <= names.keys() or values[0] == -values[-1]:
        apart = set()
    lowest, scores = len(apart), not codes <= names.keys()
    for i in range(len(ranked) - 1, lowest + 1, -1):
        if ranked[i] not in names:
            break
        gap, span = values[i] - values[i - 1], values[i - 1] - values[lowest]
        if gap > 1 and (_RESERVED.fullmatch(ranked[i]) or (scores and gap > span)):
            apart.update(ranked[i:])
    return apart
