"""Cohorts given one subject at a time: a column of paths, images or arrays."""

import os
from collections.abc import Hashable
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from tensorglm._arrays.cohorts.blocks import BlockCohort
from tensorglm._arrays.cohorts.scans import ScanCohort
from tensorglm._arrays.cohorts.stores import portable
from tensorglm._arrays.cohorts.workers import from_scans
from tensorglm._arrays.io.formats import is_image, is_path, open_scan
from tensorglm._arrays.io.grid import Grid, check_shape
from tensorglm._arrays.io.scan import Scan, reason
from tensorglm._arrays.sources.agreement import fitted_to, on_one_grid, refuse, shared_grid
from tensorglm._arrays.sources.source import Source
from tensorglm._runtime import active_client, progress_bar, thread_map
from tensorglm._types import Array
from tensorglm.errors import InputError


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
