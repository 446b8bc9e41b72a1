"""A name for each of an atlas's labels, from whatever the user gives as `names`, files included."""

import contextlib
import json
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any
from xml.etree import ElementTree

import pandas as pd

from tensorglm._arrays.io.delimited import PADDING, Row, decode
from tensorglm._tables import workbooks
from tensorglm._tables.cells import as_cell
from tensorglm._tables.columns import is_polars, listing
from tensorglm._tables.files import content_of, read_dataset, read_text, unpacked
from tensorglm._tables.lookup_tables import (
    BACKGROUND,
    LABEL_HEADER,
    NAME_HEADER,
    REMEDY,
    SIDE,
    Table,
    whole_number,
)
from tensorglm._tables.values import is_number
from tensorglm.errors import DataWarning, InputError, _warn

_Lines = list[tuple[int, str]]

_RGBA = r"(?:\s+\d+){4}\s*(?:#.*)?"
_FREESURFER = re.compile(rf"(\d+)\s+(\S+){_RGBA}")
# Between tabs, two words are one name.
_MRTRIX = re.compile(rf"(?!\d+\t\S+ \S+\t)(\d+)\s+(\S+)\s+(\S+){_RGBA}")
_WORKBENCH = re.compile(rf"(\d+){_RGBA}")
_AAL = re.compile(r"(\S+)\s+(\S+)\s+(\d+)")


def names_of(names: Any, labels: Sequence[int]) -> dict[int, str]:
    """From a mapping, a list, a data frame or a file. `labels` are sorted, and do not hold 0."""
    if names is None:
        return {label: str(label) for label in labels}
    what = "names"
    if isinstance(names, str | os.PathLike) or hasattr(names, "read"):
        what, names = read_lookup(names)
    if (table := _as_table(names)) is not None:
        names = table.names(labels, what)
    if isinstance(names, Mapping):
        found = {_key(key, what): as_cell(name) for key, name in names.items()}
    elif pd.api.types.is_list_like(names, allow_sets=False):
        found = _in_order(list(map(as_cell, names)), labels, what)
    else:
        raise InputError(f"names={names!r} must be a dict, a list or the path of a lookup file.")
    lacking = [label for label in labels if not found.get(label)]
    _check_counting(found, labels, what)
    if len(lacking) == len(labels):
        raise InputError(
            f"{what} names none of the atlas's labels, which run from {labels[0]} to "
            f"{labels[-1]}. Check that the two belong together."
        )
    if lacking:
        _warn(
            f"{what} has no name for {len(lacking)} of the atlas's {len(labels)} labels "
            f"({listing(lacking, 5)}), which keep their numbers. Check that the two belong "
            "together.",
            DataWarning,
        )
    return {label: found.get(label) or str(label) for label in labels}


def _as_table(names: Any) -> Table | None:
    """A frame, a series, or rows or columns in a list or a dict. None for anything else."""
    if isinstance(names, Table):
        return names
    if is_polars(names) and hasattr(names, "columns"):
        names = pd.DataFrame(names.to_dict(as_series=False))
    elif isinstance(names, pd.Series):
        names = names.to_frame("name")
    elif isinstance(names, Mapping) and _are_collections(list(names.values())):
        by_label = all(whole_number(as_cell(key)) is not None for key in names)
        frame = pd.DataFrame({key: pd.Series(each, dtype=object) for key, each in names.items()})
        names = frame.T.rename_axis("id") if by_label else frame
    elif isinstance(names, list | tuple) and _are_collections(names):
        names = pd.DataFrame(names)
    if not isinstance(names, pd.DataFrame):
        return None
    header = [name if isinstance(name, str) else "" for name in (*names.index.names, *names)]
    index = names.index.to_frame().itertuples(index=False)
    rows = enumerate(zip(index, names.to_numpy(dtype=object), strict=True), 1)
    return Table(header, [Row(n, [*map(as_cell, (*keys, *cells))]) for n, (keys, cells) in rows])


def _are_collections(values: Sequence[Any]) -> bool:
    return len(values) > 0 and all(map(pd.api.types.is_list_like, values))


def _check_counting(found: dict[int, str], labels: Sequence[int], what: str) -> None:
    """A table that is off by one gives label 0 to a region, or label 1 to the background."""
    if not BACKGROUND.fullmatch(found.get(0, "")) and all(label - 1 in found for label in labels):
        if labels[-1] not in found:
            raise InputError(
                f"{what} calls label 0 {found[0]!r} and has no name for label {labels[-1]}, so it "
                "seems to count from 0 where the atlas counts from 1. Add 1 to its labels."
            )
        _warn(
            f"{what} calls label 0 {found[0]!r}, but in an atlas 0 is no region. If it counts from "
            "0 where the atlas counts from 1, every name is wrong: add 1 to its labels. If not, "
            'call label 0 "Background".',
            DataWarning,
        )
    elif 0 not in found and found.get(1, "").lower() == "background":
        _warn(
            f"{what} calls label 1 {found[1]!r}, which in an atlas is label 0. If its numbers "
            "only count the rows, every name is wrong: subtract 1 from them.",
            DataWarning,
        )


def _key(key: Any, what: str) -> int:
    if (label := whole_number(as_cell(key))) is None:
        raise InputError(f"{what} has the key {key!r}; its keys must be the atlas's whole numbers.")
    return label


def _in_order(names: list[str], labels: Sequence[int], what: str) -> dict[int, str]:
    """For the labels in use or for every number from 1, after any name for the background."""
    listed = f"{len(names)} names"
    if names and BACKGROUND.fullmatch(names[0]):
        listed, names = f"{len(names) - 1} names after {names[0]!r}", names[1:]
    counts = (
        f"{what} lists {listed}, and the atlas has {len(labels)} labels, from {labels[0]} to "
        f"{labels[-1]}."
    )
    if len(names) == len(labels):
        return dict(zip(labels, names, strict=True))
    if len(names) != labels[-1]:
        raise InputError(f"{counts} {REMEDY}")
    _warn(
        f"{counts} The names were given to 1, 2, 3 and so on. Is that wrong? {REMEDY}", DataWarning
    )
    return dict(enumerate(names, 1))


def read_lookup(source: Any) -> tuple[str, Any]:
    """What to call a path or an open file in messages, and what it holds."""
    what, content = content_of(source)
    content = unpacked(content.encode() if isinstance(content, str) else content, what)
    if content.startswith(workbooks.SIGNATURES):
        return what, Table.of(workbooks.read(content, what, None))
    if (cells := read_dataset(content, what, None)) is not None:
        return what, Table.of(cells.rows)
    declared = re.match(rb"<\?xml[^>]*encoding=[\"']([\w-]+)", content)
    try:
        content.decode()
        encoding = None
    except UnicodeDecodeError:
        encoding = declared[1].decode() if declared else None
    text = decode(content, what, encoding)
    if text.lstrip().startswith("<"):
        return what, _fsl(text.strip(), what)
    with contextlib.suppress(ValueError):
        if isinstance(parsed := json.loads(text), dict | list):
            return what, parsed
    return what, _text(text, what)


def _fsl(text: str, what: str) -> dict[Any, str]:
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"{what} is not well-formed XML ({error}). Replace the file.") from None
    # In every type of atlas but "Label", an index counts volumes from 0 and the image adds 1.
    shift = (root.findtext("header/type") or "label").strip().lower() != "label"
    found = {}
    for entry in root.iter("label"):
        index = entry.get("index") or entry.findtext("index") or ""
        label = whole_number(index.strip())
        name = " ".join((entry.findtext("name") or entry.text or "").split())
        found[index if label is None else label + shift] = name
    return found


def _text(text: str, what: str) -> dict[int, str] | list[str] | Table:
    text = re.sub(r"(?m)^[ \t]*#.*", "", re.sub(r"\r\n?", "\n", text))
    lines = [(n, line.strip(PADDING)) for n, line in enumerate(text.split("\n"), 1)]
    lines = [(n, line) for n, line in lines if line]
    if not lines:
        raise InputError(f"{what} is empty. {REMEDY}")
    if pairs := _of_a_known_tool([line for _, line in lines]):
        return _joined(pairs)
    for rows in _divisions(text, lines, what):
        if (table := Table.of(rows)).has_columns:
            return table
    if len(lines) == 1:
        lines = [(lines[0][0], name.strip()) for name in re.split(r"[\t|;,]", lines[0][1])]
    names = [line.strip('"') for _, line in lines]
    return names[1:] if NAME_HEADER.fullmatch(names[0]) else names


def _of_a_known_tool(lines: list[str]) -> list[tuple[str, str]]:
    """The labels and names in a layout of FreeSurfer, Workbench, MRtrix or AAL; else none."""
    if found := _each(_FREESURFER, lines):
        return [(label, name) for label, name in found]
    if len(lines) % 2 == 0 and (found := _each(_WORKBENCH, lines[1::2])):
        return [(label, name) for (label,), name in zip(found, lines[::2], strict=True)]
    entries = _each(_MRTRIX, lines)
    if not entries and (found := _each(_AAL, lines)) and len({e[0] for e in found}) == len(found):
        entries = [(label, short, name) for short, name, label in found if not is_number(short)]
    # These two give an abbreviation and then a name, which must not be confused with two words.
    pairs = [(label, name) for label, _, name in entries]
    abbreviated = sum(len(name) - len(short) for _, short, name in entries) > 0
    words = any(SIDE.fullmatch(short) or is_number(name) for _, short, name in entries)
    distinct = len({name for _, name in pairs}) == len(set(pairs))
    return pairs if len(pairs) == len(lines) and abbreviated and distinct and not words else []


def _each(pattern: re.Pattern[str], lines: list[str]) -> list[tuple[str, ...]]:
    """The groups of every line, or none unless every line matches."""
    found = [match.groups() for line in lines if (match := pattern.fullmatch(line))]
    return found if len(found) == len(lines) else []


def _joined(pairs: Iterable[tuple[str, str]]) -> dict[int, str]:
    """MRtrix lists a label once for each of the structures, or spellings, that it stands for."""
    names = defaultdict(set)
    for label, name in pairs:
        names[int(label)].add(name.strip('"'))
    return {label: " / ".join(sorted(each)) for label, each in names.items()}


def _divisions(text: str, lines: _Lines, what: str) -> Iterator[list[Row]]:
    """The ways to divide the lines into cells, the likeliest first."""
    for sep in "\t|;,":
        if text.count(sep) >= len(lines) / 2:
            yield read_text(text, what, sep).rows
    rows = [Row(n, re.findall(r'"[^"]*"|\S+', line)) for n, line in lines]
    header, widths = rows[0].cells, {len(row.cells) for row in rows[1:]}
    headed = any(LABEL_HEADER.fullmatch(word.strip('"')) for word in header)
    headed |= any(NAME_HEADER.fullmatch(word.strip('"')) for word in header)
    headed &= not any(map(is_number, header)) and any(is_number(c) for c in rows[-1].cells)
    # A saved row index has no name, and so makes every other line one longer than the header.
    indexed = widths == {len(header) + 1} and (
        len(header) == 1 or all(sum(is_number(c.strip('"')) for c in r.cells) > 1 for r in rows[1:])
    )
    if headed and (widths == {len(header)} or indexed):
        yield [Row(n, [cell.strip('"') for cell in cells]) for n, cells in rows]
    yield _label_and_words(rows)


def _label_and_words(rows: list[Row]) -> list[Row]:
    """A label, a name that may have spaces, and any columns of numbers round the name."""
    rows = [row for row in rows if whole_number(row.cells[0].strip('"')) is not None]
    body = [words[1:] for _, words in rows]

    def numbers(step: int) -> int:
        runs = ([is_number(word) for word in words[::step]] + [False] for words in body)
        return min((run.index(False) for run in runs), default=0)

    before, after = numbers(1), numbers(-1)
    # A number that alone tells two names apart belongs to them, as in "Area 4" and "Area 6".
    if after < 3 and len({tuple(words[before : len(words) - after]) for words in body}) < len(body):
        after = 0
    divided = []
    for n, words in rows:
        start, end = 1 + before, len(words) - after
        cells = [*words[:start], " ".join(words[start:end]), *words[end:]]
        divided.append(Row(n, [cell.strip('"') for cell in cells]))
    return divided
