"""The names of an atlas's labels, from the lookup files that atlases ship with."""

import contextlib
import json
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree import ElementTree

import pandas as pd

from tensorglm._tables import text, workbooks
from tensorglm._tables.cells import PADDING, Row, as_cell
from tensorglm._tables.compression import unpacked
from tensorglm._tables.files import content_of
from tensorglm._tables.values import is_number, to_number
from tensorglm.errors import DataWarning, InputError, _warn

_BACKGROUND = re.compile(
    r"(?i).*background.*|bg|unknown|none|no region|unlabell?ed|unclassified|clear label|[?0-]*"
)
_LABEL_HEADER = re.compile(r"(?i)(.*[\W_])?(index|label|id|value|code|intensity)")
_NAME_HEADER = re.compile(r"(?i).*name.*|label|region|roi|structure")
_COLOUR = re.compile(r"(?i)#[0-9a-f]{6,8}")
_FREESURFER = re.compile(r"(\d+)\s+(\S+)(\s+\d+){4}\s*(#.*)?")
_REMEDY = "Give a table with a column of labels and a column of names, or a dict."


def names_of(names: Any, labels: Sequence[int]) -> dict[int, str]:
    """A name for each of an atlas's labels, from a mapping, a list, a data frame or a file."""
    if names is None:
        return {label: str(label) for label in labels}
    what = "names"
    if isinstance(names, str | os.PathLike) or hasattr(names, "read"):
        what, names = _read(names, labels)
    elif isinstance(names, pd.DataFrame):
        frame = names if isinstance(names.index, pd.RangeIndex) else names.reset_index()
        lines = [frame.columns, *frame.itertuples(index=False)]
        rows = [Row(line, list(map(as_cell, cells))) for line, cells in enumerate(lines)]
        names = _columns(rows, labels, what) or []
    elif isinstance(names, pd.Series) and not isinstance(names.index, pd.RangeIndex):
        names = names.to_dict()
    if isinstance(names, Mapping):
        found = {_key(key, what): as_cell(name) for key, name in names.items()}
    elif pd.api.types.is_list_like(names, allow_sets=False):
        found = _in_order(list(map(as_cell, names)), labels, what)
    else:
        raise InputError(f"names={names!r} must be a dict, a list or the path of a lookup file.")
    return _completed(found, labels, what)


def _completed(found: dict[int, str], labels: Sequence[int], what: str) -> dict[int, str]:
    lacking = [label for label in labels if not found.get(label)]
    if len(lacking) == len(labels):
        raise InputError(
            f"{what} names none of the atlas's labels, which run from {labels[0]} to "
            f"{labels[-1]}. Check that the two belong together."
        )
    if lacking == [labels[-1]] and not _BACKGROUND.fullmatch(found.get(0, "")):
        raise InputError(
            f"{what} calls label 0 {found[0]!r} and has no name for label {labels[-1]}, so it "
            "seems to count from 0 where the atlas counts from 1. Add 1 to its labels."
        )
    if lacking:
        shown = ", ".join(map(str, lacking[:5])) + ", ..." * (len(lacking) > 5)
        _warn(
            f"{what} has no name for {len(lacking)} of the atlas's {len(labels)} labels ({shown}), "
            "which keep their numbers. Check that the two belong together.",
            DataWarning,
        )
    return {label: found.get(label) or str(label) for label in labels}


def _key(key: Any, what: str) -> int:
    if (label := _whole(as_cell(key))) is None:
        raise InputError(f"{what} has the key {key!r}; its keys must be the atlas's whole numbers.")
    return label


def _in_order(names: list[str], labels: Sequence[int], what: str) -> dict[int, str]:
    """For the labels in use or for every number from 1, after any name for the background."""
    starts = [1, 0] if names and _BACKGROUND.fullmatch(names[0]) else [0]
    for start in starts:
        for numbers in (labels, range(1, labels[-1] + 1)):
            if len(numbers) == len(names) - start:
                return dict(zip(numbers, names[start:], strict=True))
    raise InputError(
        f"{what} lists {len(names)} names, and the atlas has {len(labels)} labels, from "
        f"{labels[0]} to {labels[-1]}. {_REMEDY}"
    )


def _read(source: Any, labels: Sequence[int]) -> tuple[str, Any]:
    what, content = content_of(source)
    content = unpacked(content.encode() if isinstance(content, str) else content, what)
    if content.startswith(workbooks.SIGNATURES):
        rows = workbooks.read(content, what, None)
        return what, _columns(rows, labels, what) or [row.cells[0] for row in rows]
    declared = re.match(rb"<\?xml[^>]*encoding=[\"']([\w-]+)", content)
    try:
        content.decode()
        encoding = None
    except UnicodeDecodeError:
        encoding = declared[1].decode() if declared else None
    whole = text.decode(content, what, encoding)
    if whole.lstrip().startswith("<"):
        return what, _xml(whole.strip(), what)
    with contextlib.suppress(ValueError):
        if isinstance(parsed := json.loads(whole), dict | list):
            records = isinstance(parsed, list) and all(isinstance(each, dict) for each in parsed)
            return what, names_of(pd.DataFrame(parsed), labels) if records else parsed
    return what, _delimited(whole, labels, what)


def _xml(whole: str, what: str) -> dict[int, str]:
    try:
        root = ElementTree.fromstring(whole)
    except ElementTree.ParseError as error:
        raise InputError(f"{what} is not well-formed XML ({error}). Replace the file.") from None
    # In FSL's probabilistic atlases an index counts volumes from 0, and their summaries add 1.
    shift = (root.findtext("header/type") or "").strip().lower().startswith("prob")
    found = {}
    for entry in root.iter("label"):
        label = _key(entry.get("index") or entry.findtext("index"), what)
        found[label + shift] = " ".join((entry.findtext("name") or entry.text or "").split())
    return found


def _delimited(whole: str, labels: Sequence[int], what: str) -> dict[int, str] | list[str]:
    whole = re.sub(r"(?m)^[ \t]*#.*", "", re.sub(r"\r\n?", "\n", whole))
    lines = [(n, line.strip(PADDING)) for n, line in enumerate(whole.split("\n"), 1)]
    lines = [(n, line) for n, line in lines if line]
    if not lines:
        raise InputError(f"{what} is empty. {_REMEDY}")
    matches = [(n, match) for n, line in lines if (match := _FREESURFER.fullmatch(line))]
    if len(matches) == len(lines):
        return _columns([Row(n, [m[1], m[2]]) for n, m in matches], labels, what) or {}
    for sep in "\t|;,":
        if whole.count(sep) >= len(lines) / 2 and (
            found := _columns(text.read(whole, what, sep).rows, labels, what)
        ):
            return found
    if found := _columns(_spaced(lines), labels, what):
        return found
    if len(lines) == 1 and len(labels) > 1:
        return [name.strip() for name in re.split(r"[\t|;,]", lines[0][1])]
    return [line.strip('"') for _, line in lines]


def _spaced(lines: list[tuple[int, str]]) -> list[Row]:
    """A label and a name, which may have spaces, without the columns of numbers round the name."""
    split = [(n, re.findall(r'"[^"]*"|\S+', line)) for n, line in lines]
    body = [words[1:] for _, words in split if _whole(words[0]) is not None]

    def numbers(step: int) -> int:
        runs = ([is_number(word) for word in words[::step]] + [False] for words in body)
        return min((run.index(False) for run in runs), default=0)

    before, after = numbers(1), numbers(-1)
    # A number that alone tells two names apart belongs to them, as in "Area 4" and "Area 6".
    if after < 3 and len({tuple(words[before : len(words) - after]) for words in body}) < len(body):
        after = 0
    return [
        Row(n, [words[0], " ".join(words[1 + before : len(words) - after]).strip('"')])
        for n, words in split
    ]


def _columns(rows: list[Row], labels: Sequence[int], what: str) -> dict[int, str] | None:
    """From the column of labels and the longest column of names, or None if there are none."""
    width = max((len(row.cells) for row in rows), default=0)
    rows = [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    numbers = [[_whole(row.cells[column]) for row in rows] for column in range(width)]
    header = next((r.cells for r in rows if sum(map(bool, r.cells)) > 1), [""] * width)
    header = [""] * width if any(map(is_number, header)) else header

    def suitability(column: int) -> tuple[int, bool]:
        return len({*numbers[column]} & {*labels}), bool(_LABEL_HEADER.fullmatch(header[column]))

    whole = [c for c in range(width) if 2 * numbers[c].count(None) <= len(rows)]
    if not whole:
        return None
    keys = numbers[max(whole, key=suitability)]
    body = [(key, row) for key, row in zip(keys, rows, strict=True) if key is not None]
    lengths = Counter[int]()
    for _, row in body:
        for column, cell in enumerate(row.cells):
            if cell and not is_number(cell) and not _COLOUR.fullmatch(cell):
                lengths[column] += len(cell)
    if not lengths:
        return None
    named = [column for column in lengths if _NAME_HEADER.fullmatch(header[column])]
    column, found = max(named or lengths, key=lengths.__getitem__), dict[int, str]()
    for key, row in body:
        name = " ".join(row.cells[column].split())
        if found.setdefault(key, name) != name:
            raise InputError(
                f"Line {row.line} of {what} calls label {key} {name!r}, and an earlier line calls "
                f"it {found[key]!r}. Give each label one name."
            )
    return found


def _whole(cell: str) -> int | None:
    number = to_number(cell, ".")
    number = to_number(cell, ",") if number is None else number
    return int(number) if number is not None and number.is_integer() else None
