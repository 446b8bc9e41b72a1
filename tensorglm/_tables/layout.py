"""Find the header and the subjects among a file's rows."""

import itertools
import re
from collections import Counter

from tensorglm._tables.cells import Cells, Row
from tensorglm._tables.columns import listing
from tensorglm._tables.values import blank_missing, is_number
from tensorglm.errors import DataWarning, InputError, _warn

_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average|median|sd):?", re.IGNORECASE)
_UNIT = re.compile(
    r"[(\[].*[)\]]|(in )?(y(ea)?rs?|y|months?|weeks?|days?|h(ou)?rs?|min(ute)?s?|sec(ond)?s?|%|"
    r"points?|pts|score|counts?|units?|percent|a\.u\.|bpm|mm ?hg|°[cf]|lbs?|"
    r"[kcdmµμunp]?(g|m|l|s|mol|hz|v)\^?[23²³]?(/\S+)?)",
    re.IGNORECASE,
)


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
            raise InputError(
                f"Line {row.line} of {path} looks like data, not names: {listing(row.cells, 5)}. "
                f"Add a header, or pass header={row.line} if these are the names."
            )
        return start
    return 0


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
