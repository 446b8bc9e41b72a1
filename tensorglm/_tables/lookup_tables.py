"""Which column of a lookup table holds an atlas's labels, and which holds their names."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from tensorglm._arrays.io.delimited import Row
from tensorglm._tables.values import is_number, to_number
from tensorglm.errors import InputError

REMEDY = "Give a table with a column of labels and a column of names, or a dict."
BACKGROUND = re.compile(
    r"(?i).*background.*|bg|unknown|none|null|n/?a|no (region|label)|outside( brain)?|undefined|"
    r"unlabell?ed|unclassified|unassigned|clear label|empty|air|[?*.0-]*"
)
_THING = r"(roi|region|label|parcel(lation)?|area|structure|atlas|node)"
LABEL_HEADER = re.compile(
    rf"(?i){_THING}|({_THING}[\W_]?)?(index|idx|label|id|value|code|intensity|key|n[or]\.?|number)"
)
NAME_HEADER = re.compile(rf"(?i){_THING}s?|(({_THING}|full|long)[\W_]?)?(name|label)s?")
SIDE = re.compile(r"(?i)[lr]h?|(left|right)([\W_]hemisphere)?")
_SIDE_HEADER = re.compile(r"(?i)hemi(sphere)?|side|laterality")
_NEITHER_SIDE = re.compile(r"(?i)[bm-]?|both|bi(lateral)?|mid(line)?|none|n/?a")
_MEASURE_HEADER = re.compile(
    r"(?i)[rgbaxyz]|red|green|blue|alpha|opacity|colou?r|size|volume.*|(n_?)?voxels"
)
_UNNAMED = re.compile(r"(Unnamed: \d+|\.\.\.1)?")
_COLOUR = re.compile(r"(?i)#[0-9a-f]{6,8}|[(\[]?([\d.]+[ ,]+){2,3}[\d.]+[)\]]?")


def whole_number(cell: str) -> int | None:
    number = to_number(cell, ".")
    number = to_number(cell, ",") if number is None else number
    return int(number) if number is not None and number.is_integer() else None


@dataclass(frozen=True)
class Table:
    """Rows of equal length, and the names of the columns if there are any."""

    header: list[str] | None
    rows: list[Row]

    @classmethod
    def of(cls, rows: list[Row]) -> "Table":
        """Find the header among the rows that come before the first number."""
        first = next((i for i, row in enumerate(rows) if any(map(is_number, row.cells))), None)
        above = [row.cells for row in rows[: 1 if first is None else first]]
        known = [cells for cells in above if any(map(_is_heading, cells))]
        if first is None:
            first = len(known)
        header = max(known or above[:first], key=lambda c: sum(map(bool, c)), default=None)
        body = [row for row in rows[first:] if row.cells != header]
        width = max((len(row.cells) for row in body), default=0)
        if header is not None:
            # R writes no name over its row names.
            short = len(header) == width - 1 and all(any(row.cells[width - 1 :]) for row in body)
            header = ([""] * short + header + [""] * width)[:width]
        return cls(header, [Row(n, cells + [""] * (width - len(cells))) for n, cells in body])

    @property
    def has_columns(self) -> bool:
        """Whether it is more than a list of names that was cut at their commas or spaces."""
        headed = any(map(_is_heading, self.header or ())) and len(self._columns) > 1
        return bool(self._textual and (self._numbers or headed))

    def names(self, labels: Sequence[int], what: str) -> dict[int, str] | list[str]:
        """The name of each label, or the names in order if the table gives no labels."""
        if not self._textual:
            raise InputError(f"{what} has no column of names. {REMEDY}")
        names, columns = self._names(), self._label_columns(labels)
        readings = [self._named_by(column, names, what) for column in columns]
        if not readings:
            return names
        for column, reading in zip(columns, readings, strict=True):
            if any(reading.get(label) != readings[0].get(label) for label in labels):
                raise InputError(
                    f"In {what}, both {self._called(columns[0])} and {self._called(column)} could "
                    "hold the atlas's labels, and they give different names. Remove one of them, "
                    "or give a dict from labels to names."
                )
        counted = BACKGROUND.fullmatch(names[0]) and set(labels) <= readings[0].keys()
        return names if self._is_row_number(columns[0]) and not counted else readings[0]

    def _label_columns(self, labels: Sequence[int]) -> list[int]:
        """The columns that remain after each rule in turn. A rule that none passes is skipped."""
        numbers, wanted, names = self._numbers, set(labels), self._names()

        def distinct(column: int) -> bool:
            keys = [key for key in numbers[column] if key]
            return len(set(keys)) == len(keys)

        def keeps_zero_for_the_background(column: int) -> bool:
            zeros = (name for key, name in zip(numbers[column], names, strict=True) if key == 0)
            return all(map(BACKGROUND.fullmatch, zeros))

        columns = [c for c in numbers if not _MEASURE_HEADER.fullmatch(self._heading(c))]
        headed = [c for c in columns if LABEL_HEADER.fullmatch(self._heading(c))]
        if headed:
            columns = [c for c in columns if not _UNNAMED.fullmatch(self._heading(c))]
        elif any(distinct(c) and not self._is_row_number(c) for c in columns):
            columns = [c for c in columns if not self._is_row_number(c)]
        rules: list[Callable[[int], bool]] = [
            lambda c: self._is_row_number(c) or not wanted.isdisjoint(numbers[c]),
            lambda c: c in headed,
            distinct,
            keeps_zero_for_the_background,
            lambda c: wanted <= set(numbers[c]),
            # Without a header, three more columns of numbers are a colour or a place.
            lambda c: self.header is None and len(numbers) > 3 and c == min(numbers),
        ]
        for rule in rules:
            columns = list(filter(rule, columns)) or columns
        return columns

    def _names(self) -> list[str]:
        """From the column called "name", or else the one that tells most regions apart."""
        side = next((c for c in range(len(self._columns)) if self._is_side(c)), None)

        def merit(column: int) -> tuple[bool, bool, int, int]:
            heading, cells = self._heading(column), self._columns[column]
            named = heading.lower() == "name", bool(NAME_HEADER.fullmatch(heading))
            return *named, len(set(cells)), sum(map(len, cells))

        column = max([c for c in self._textual if c != side] or self._textual, key=merit)
        names = [" ".join(cell.split()) for cell in self._columns[column]]
        if side in (None, column):
            return names
        sides, pairs = defaultdict(set), list(zip(names, self._columns[side], strict=True))
        for name, cell in pairs:
            sides[name].add(cell)
        return [f"{name} {cell}".strip() if len(sides[name]) > 1 else name for name, cell in pairs]

    def _named_by(self, column: int, names: list[str], what: str) -> dict[int, str]:
        found: dict[int, str] = {}
        for row, key, name in zip(self.rows, self._numbers[column], names, strict=True):
            if key is not None and found.setdefault(key, name) != name and key:
                raise InputError(
                    f"Line {row.line} of {what} calls label {key} {name!r}, and an earlier line "
                    f"calls it {found[key]!r}. Give each label one name."
                )
        return found

    @cached_property
    def _columns(self) -> list[tuple[str, ...]]:
        return list(zip(*(row.cells for row in self.rows), strict=True))

    @cached_property
    def _numbers(self) -> dict[int, list[int | None]]:
        """The columns that hold whole numbers in at least half of the rows."""
        found = {c: list(map(whole_number, cells)) for c, cells in enumerate(self._columns)}
        whole = (c for c, keys in found.items() if 2 * keys.count(None) <= len(keys))
        return {c: found[c] for c in whole if self._heading(c).lower() != "name"}

    @cached_property
    def _textual(self) -> list[int]:
        return [
            column
            for column, cells in enumerate(self._columns)
            if self._heading(column).lower() == "name"
            or any(cell and not is_number(cell) and not _COLOUR.fullmatch(cell) for cell in cells)
        ]

    def _is_side(self, column: int) -> bool:
        sided = [cell for cell in self._columns[column] if not _NEITHER_SIDE.fullmatch(cell)]
        headed = _SIDE_HEADER.fullmatch(self._heading(column))
        return bool(headed or (sided and all(map(SIDE.fullmatch, sided))))

    def _is_row_number(self, column: int) -> bool:
        """Whether it counts the rows from 0 under no name, as a frame's own index does."""
        unnamed = self.header is not None and _UNNAMED.fullmatch(self.header[column])
        return bool(unnamed) and self._numbers[column] == list(range(len(self.rows)))

    def _heading(self, column: int) -> str:
        return self.header[column] if self.header else ""

    def _called(self, column: int) -> str:
        heading = self._heading(column)
        return f"column {heading!r}" if heading else f"the unnamed column {column + 1}"


def _is_heading(cell: str) -> bool:
    return bool(LABEL_HEADER.fullmatch(cell) or NAME_HEADER.fullmatch(cell))
