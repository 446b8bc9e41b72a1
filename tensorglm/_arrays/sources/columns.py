"""Cohorts given one subject at a time: a column of paths, images or arrays."""

import os
import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from tensorglm._arrays.cohorts.arrays import portable
from tensorglm._arrays.cohorts.cohort import BlockCohort
from tensorglm._arrays.cohorts.scans import ScanCohort
from tensorglm._arrays.cohorts.workers import from_scans
from tensorglm._arrays.io.formats import is_image, is_path, open_scan
from tensorglm._arrays.io.grid import Grid, check_shape, commonest
from tensorglm._arrays.io.scan import Scan, Unusable, reason
from tensorglm._arrays.sources.source import Source
from tensorglm._runtime import active_client, progress_bar, thread_map
from tensorglm._types import Array
from tensorglm.errors import InputError

# A subject's header, or why it has none, as the end of a sentence.
Header = Scan | str

_MOST_NAMED = 5


class ColumnSource(Source):
    """One path, image or array for each subject."""

    def __init__(self, entries: list[Any], name: str) -> None:
        super().__init__(name, np.array([is_absent(entry) for entry in entries], bool))
        self._entries = entries
        # Shared with every `take`, so that each header is read once.
        self._headers: dict[int, Scan | str] = {}
        # These subjects in the order of the grid's labels, once that is known.
        self._scans: list[Scan] = []

    def __getstate__(self) -> dict[str, Any]:
        # The headers, which may hold open datasets, are read again if they are needed.
        state: dict[str, Any] = vars(self) | {
            "_entries": portable(self._entries),
            "_headers": {},
            "_scans": [],
        }
        return {key: value for key, value in state.items() if key != "grid"}

    @cached_property
    def grid(self) -> Grid:  # type: ignore[override]
        return self._agreed(None)

    def take(self, rows: Array) -> Self:
        other = super().take(rows)
        vars(other).pop("grid", None)
        return other

    def on_grid(self, expected: Grid) -> Self:
        other = self.take(np.arange(len(self)))
        other.grid = other._agreed(expected)
        return other

    def label(self, position: int) -> str:
        entry = self._entries[self.rows[position]]
        path = entry.get_filename() if is_image(entry) else entry
        where = super().label(position)
        return f"{where} ({os.fspath(path)})" if is_path(path) else where

    def identity(self, position: int) -> Hashable:
        entry = self._entries[self.rows[position]]
        path = entry.get_filename() if is_image(entry) else entry
        return os.path.realpath(os.fspath(path).strip()) if is_path(path) else id(entry)

    def cohort(self) -> BlockCohort:
        files = ScanCohort(self.shape, self._scans)
        on_disk = all(is_path(self._entries[row]) for row in self.rows)
        return from_scans(files) if on_disk and active_client() is not None else files

    def doubts(self) -> list[str | None]:
        headers = map(self._header, self.rows.tolist())
        doubts = [each.grid.doubt if isinstance(each, Scan) else None for each in headers]
        entries = (self._entries[row] for row in self.rows)
        sides = [_side(os.path.basename(each)) if is_path(each) else None for each in entries]
        if {"left", "right"} <= set(sides):
            rarer = min("right", "left", key=sides.count)
            mixed = f"is named for the {rarer} hemisphere, unlike the others"
            return [mixed if s == rarer else doubt for s, doubt in zip(sides, doubts, strict=True)]
        return doubts

    def name_unreadable(self) -> None:
        def attempt(scan: Scan) -> str | None:
            try:
                scan.read().reshape(self.shape)
            except Exception as error:
                return reason(error)
            return None

        refuse(self, list(thread_map(attempt, self._scans)), "")

    def _header(self, row: int) -> Scan | str:
        if row not in self._headers:
            try:
                found = "is missing" if self._absent[row] else open_scan(self._entries[row])
            except Exception as error:  # each format's library has errors of its own
                found = reason(error)
            self._headers[row] = found
        return self._headers[row]

    def _agreed(self, expected: Grid | None) -> Grid:
        headers = []
        with progress_bar(f"Checking {self.name}", len(self)) as advance:
            for row in self.rows.tolist():
                headers.append(self._header(row))
                advance()
        rule = "the model's grid" if expected else "one grid"
        scans = [header for header in headers if isinstance(header, Scan)]
        grid = expected or (shared_grid(scans, self.name) if scans else Grid(()))
        fitted = [fitted_to(h, grid) for h in headers] if expected else on_one_grid(headers, grid)
        refuse(
            self,
            [each if isinstance(each, str) else None for each in fitted],
            f" and lie on {rule}",
        )
        if not scans:
            raise InputError(f"{self.name!r} has no subjects left; at least one is needed.")
        check_shape(grid.shape, self.name)
        self._scans = [each for each in fitted if isinstance(each, Scan)]
        return grid


def _side(name: str) -> str | None:
    """The hemisphere in a file's name, as FreeSurfer, BIDS or Workbench writes it."""
    found = re.search(r"(?:^|[._-])([lr])h[._]|hemi-([LR])|\.([LR])\.", name)
    return found and ("left" if "".join(found.groups("")) in "lL" else "right")


def is_absent(entry: Any) -> bool:
    """Whether a column's entry stands for a subject with no array."""
    if entry is None or type(entry).__name__ in ("NAType", "NaTType"):
        return True
    if isinstance(entry, str):
        return not entry.strip()
    if is_image(entry):
        entry = getattr(entry, "dataobj", ())
    elif isinstance(entry, pd.DataFrame | pd.Series):
        entry = entry.to_numpy()
    elif hasattr(entry, "dims") and hasattr(entry, "coords"):
        entry = entry.data
    if isinstance(entry, list | tuple):
        return len(entry) > 0 and all(is_absent(part) for part in entry)
    if isinstance(entry, float | np.floating):
        return bool(np.isnan(entry))
    if not isinstance(entry, np.ndarray) or not entry.size:
        return False
    if np.ma.is_masked(entry):
        return bool(np.ma.getmaskarray(entry).all())
    return entry.dtype.kind == "f" and bool(np.isnan(entry.flat[0]) and np.isnan(entry).all())


def shared_grid(scans: Sequence[Scan], name: str) -> Grid:
    """A first row or column of numbers is labels if it has the same numbers in every file."""
    for reading in scans[0].readings if len(scans) > 1 else ():
        fitted = [fitted_to(scan, reading.grid, labelled=True) for scan in scans]
        if any(isinstance(each, str) for each in fitted):
            continue
        if reading.evident:
            return commonest([_reading_like(scan, reading.grid).grid for scan in scans])
        if len(set(scans[0].grid.shape)) > 1 and _varied(reading.grid):
            raise InputError(
                f"Every file of {name!r} begins with the same row or column of numbers, "
                "which could be labels or data. If they are labels, write them as names (such as "
                "n1), or leave them out; if they are data, save the arrays as .npy files."
            )
    return commonest([scan.grid for scan in scans])


def _varied(grid: Grid) -> bool:
    return any(len(axis.labels or ()) > 2 for axis in grid.labels if axis)


def _reading_like(scan: Scan, grid: Grid) -> Scan:
    """The reading whose labels are those of `grid`, in any order."""
    wanted = [axis and set(axis.labels or ()) for axis in grid.labels]
    for reading in (scan, *scan.readings):
        if [axis and set(axis.labels or ()) for axis in reading.grid.labels] == wanted:
            return reading
    raise Unusable("has other labels")


def fitted_to(header: Header, grid: Grid, *, labelled: bool = False) -> Header:
    if isinstance(header, str):
        return header
    try:
        return (_reading_like(header, grid) if labelled else header).fitted_to(grid)
    except Unusable as difference:
        return str(difference)


def on_one_grid(headers: Sequence[Header], grid: Grid) -> list[Header]:
    """Each array in the grid's order. Where that order varies, one with no labels has no place."""
    fitted = [fitted_to(header, grid) for header in headers]
    if any(grid.axes) and any(isinstance(b, Scan) and b.grid.matched(grid)[0] for b in fitted):
        unplaced = "has no labels, although the labels of others come in different orders"
        return [unplaced if isinstance(b, Scan) and not any(b.grid.labels) else b for b in fitted]
    return fitted


def refuse(source: Source, problems: Sequence[str | None], rule: str) -> None:
    """Name the entries that cannot be used. A cause that many share is given once."""
    causes = defaultdict(list)
    for position, problem in enumerate(problems):
        if problem:
            causes[re.sub(r"\(.*\)|[-+.e\d]*\d|'.*'", "", problem)].append(position)
    lines = []
    for positions in causes.values():
        if len(positions) <= _MOST_NAMED:
            lines += [f"  {source.label(i)} {problems[i]}" for i in positions]
            continue
        others = ", ".join(map(source.label, positions[1:3]))
        lines.append(
            f"  {source.label(positions[0])} {problems[positions[0]]}; likewise "
            f"{len(positions) - 1:,} more, such as {others}"
        )
    if not lines:
        return
    hint = ""
    if "does not exist" in problems:
        hint = f" Relative paths start from {os.getcwd()}."
    elif any("labels along" in cause for cause in causes):
        hint = " Arrays with labels are matched by them; plain arrays are matched by position."
    elif any("vertices of" in cause for cause in causes):
        hint = " To pool the hemispheres on purpose, pass the values as plain arrays."
    raise InputError(
        f"{sum(map(len, causes.values())):,} of the {len(source):,} entries of {source.name!r} "
        "cannot be used:\n" + "\n".join(lines) + f"\nEvery subject's array must be readable{rule}. "
        f"Replace these, or set them to None to leave those subjects out.{hint}"
    ) from None
