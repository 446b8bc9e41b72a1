"""Matrices as text, with or without a header row and a column of row names."""

import os
import re
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tensorglm._arrays.io import delimited
from tensorglm._arrays.io.compressed import read_all
from tensorglm._arrays.io.grid import Grid
from tensorglm._arrays.io.labels import Axis
from tensorglm._arrays.io.scan import Scan, Unusable
from tensorglm._limits import require_memory
from tensorglm._types import Array

_MISSING = ("", "na", "n/a", "null", "#n/a", "<na>")
_WHOLE = re.compile(r"\d+")


@dataclass(frozen=True)
class TextLayout:
    """Whether a file has a header, and whether its rows begin with names."""

    header: bool = False
    names: bool = False


def open_text(path: str) -> Scan:
    """Labels that are text are plain to see. Those that are numbers give further readings."""
    rows = _rows(path)
    top, body = rows[0], rows[1:]
    # R writes no corner, so its header is one short.
    if len(body) > 1 and all(len(row) == len(top) + 1 for row in body):
        return _scan(path, [["", *top], *body], TextLayout(True, True))
    if odd := [number for number, row in enumerate(rows, 1) if len(row) != len(top)]:
        raise Unusable(
            f"has {len(top)} cells in its first row and {len(rows[odd[0] - 1])} in row {odd[0]}"
        )
    plain = _evident_layout(top, body)
    readings = []
    for layout in dict.fromkeys(
        [TextLayout(True, True), TextLayout(True, plain.names), TextLayout(plain.header, True)]
    ):
        if layout != plain and (reading := _numbered(path, rows, plain, layout)) is not None:
            readings.append(reading)
    return replace(_scan(path, rows, plain), readings=tuple(readings))


def _evident_layout(top: list[str], body: list[list[str]]) -> TextLayout:
    if not body or len(top) == 1:
        return TextLayout(bool(body) and _is_text(top[0]))
    corner, first = top[0], [row[0] for row in body]
    both = len(top) > 2 and _distinct(first) and sorted(top[1:]) == sorted(first)
    if sum(map(_is_text, first)) > len(first) / 2:
        return TextLayout(both or not _is_text(corner) or any(map(_is_text, top[1:])), True)
    if any(map(_is_text, top)):
        return TextLayout(True, both or not corner or (_counts(first) and _has_fractions(body)))
    # An empty corner among numbers could be a missing value, unless the edges look like labels.
    whole = _distinct(first) and all(map(_WHOLE.fullmatch, first))
    cornered = not corner and (both or (whole and (_counts(first) or _has_fractions(body))))
    return TextLayout(cornered, cornered)


def _numbered(
    path: str, rows: list[list[str]], plain: TextLayout, layout: TextLayout
) -> Scan | None:
    """The reading in which numbers along the edges are labels, if they could be."""
    cells = [row[layout.names :] for row in rows[layout.header :]]
    new = [rows[0][layout.names :]] if layout.header and not plain.header else []
    new += [[row[0] for row in rows[layout.header :]]] if layout.names and not plain.names else []
    if not cells or not cells[0] or not all(map(_distinct, new)):
        return None
    square = len(cells) == len(cells[0])
    if not all(_could_label(labels, square) for labels in new):
        return None
    return replace(_scan(path, rows, layout), evident=square or _has_fractions(cells))


def _could_label(cells: list[str], square: bool) -> bool:
    """Whether numbers look like the codes of regions, or like a scale of times or frequencies."""
    if all(map(_WHOLE.fullmatch, cells)):
        return True
    try:
        values = np.array(cells, float)
    except ValueError:
        return False
    if len(values) < 3 or not np.isfinite(values).all():
        return False
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all() or (square and not (values % 1).any()))


def _scan(path: str, rows: list[list[str]], layout: TextLayout) -> Scan:
    body = rows[layout.header :]
    shape = (len(body), len(rows[0]) - layout.names)
    labels = (
        _axis([row[0] for row in body]) if layout.names else None,
        _axis(rows[0][layout.names :]) if layout.header else None,
    )
    # A square matrix with labels on one side only is a network, whose rows are its columns.
    if shape[0] == shape[1] and not all(labels):
        labels = (labels[0] or labels[1],) * 2
    modes = [mode for mode in (0, 1) if shape[mode] > 1] or [0]
    grid = Grid(tuple(shape[d] for d in modes), labels=tuple(labels[d] for d in modes))
    return Scan(grid, np.dtype(float), partial(_matrix, path, layout))


def _axis(labels: list[str]) -> Axis | None:
    axis = Axis.of(None, labels)
    return axis and replace(axis, weak=_counts(labels) and labels[0] == "0")


def _matrix(path: str, layout: TextLayout) -> Array:
    rows = [row[layout.names :] for row in _rows(path)[layout.header :]]
    try:
        return np.array(rows, float)
    except ValueError:
        for number, row in enumerate(rows, 1 + layout.header):
            for cell in filter(_is_text, row):
                raise Unusable(
                    f"has {cell!r:.40} in row {number}, and must hold only numbers, apart from one "
                    "header row and one column of row names"
                ) from None
        return np.array([["nan" if c.lower() in _MISSING else c for c in r] for r in rows], float)


def _rows(path: str) -> list[list[str]]:
    require_memory(16 * os.path.getsize(path), f"Reading {path}", "Save it as .npy.")
    text = delimited.decode(read_all(path), "it", None, quiet=True)
    text, mark = delimited.declared_separator(text)
    lines = [kept for line in text.splitlines() if (kept := _uncommented(line)).strip(" \t,;")]
    if not lines:
        raise Unusable("is empty")
    # The last line is surely numbers, whereas the names in a header may hold any mark.
    last = re.sub(r'"[^"]*"', "", lines[-1])
    mark = mark or delimited.find_separator(last.strip()[:500], "\t;,|")
    if not mark or (mark == "\t" and re.search(r"\d +[-\d]", last.partition("\t")[2])):
        mark, lines = " ", [" ".join(line.split()) for line in lines]
    rows = [row.cells for row in delimited.split_rows("\n".join(lines), "it", mark)]
    if mark == "\t":  # tabs may only indent the rows, or line up the columns
        packed = [list(filter(None, row)) for row in rows]
        rows = packed if len(set(map(len, rows))) > 1 and len(set(map(len, packed))) == 1 else rows
    for edge in (-1, 0):
        while all(len(row) > 1 and not row[edge] for row in rows[len(rows) > 2 and edge < 0 :]):
            rows = [(row[1:] if edge == 0 else row[:-1]) if not row[edge] else row for row in rows]
    if mark in ";\t" and "," in text:
        rows = [
            [re.sub(r"^([-+]?\d*),(\d+(?:[eE][-+]?\d+)?)$", r"\1.\2", c) for c in row]
            for row in rows
        ]
    return rows


def _uncommented(line: str) -> str:
    """A comment fills its line or follows the numbers. A name such as "ROI #3" holds none."""
    before, mark, after = line.partition("#")
    numbers = not mark or not any(map(_is_text, re.split(r"[\s,;|]+", before)))
    return before if numbers and not after.startswith("N/A") else line


def _is_text(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return cell.lower() not in _MISSING
    return False


def _has_fractions(rows: list[list[str]]) -> bool:
    return any("." in cell for row in rows for cell in row)


def _distinct(labels: list[str]) -> bool:
    return 1 < len(labels) == len(set(labels)) and all(labels)


def _counts(labels: list[str]) -> bool:
    """Whether they are 0, 1, 2... or 1, 2, 3..."""
    return any(labels == list(map(str, range(start, start + len(labels)))) for start in (0, 1))
