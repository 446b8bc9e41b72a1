"""Cohorts given one subject at a time: a column of paths, images or arrays."""

import os
import sys
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from tensorglm._arrays.cohorts.blocks import (
    WIDE_BLOCK_BYTES,
    Block,
    BlockCohort,
    Rows,
    cut_in_order,
)
from tensorglm._arrays.cohorts.source import Source
from tensorglm._arrays.io.formats import Scan, is_image, is_path, open_scan, reason
from tensorglm._arrays.io.grid import Grid, check_shape, commonest
from tensorglm._runtime import progress_bar, thread_map
from tensorglm._types import Array, Shape
from tensorglm.errors import InputError

# Blocks of files are small, so that the threads share the work evenly and the bar moves.
_FILE_BLOCK_BYTES = 2**20


class ReadFailure(InputError):
    """A file with a sound header could not be read."""


class ScanCohort(BlockCohort):
    """Subjects that are each read by their own `Scan`."""

    rereadable = False

    def __init__(self, scans: Sequence[Scan], shape: Shape) -> None:
        dtype = np.result_type(*{scan.dtype for scan in scans}).newbyteorder("=")
        super().__init__(shape, dtype, np.arange(len(scans)))
        self.scans = scans

    def _cut(self, wide: bool) -> list[Block]:
        size = (WIDE_BLOCK_BYTES if wide else _FILE_BLOCK_BYTES) // self.subject_bytes
        return cut_in_order(self.rows, size)

    def _read(self, rows: Rows) -> Array:
        scans = self.scans[rows] if isinstance(rows, slice) else [self.scans[i] for i in rows]
        return read_scans(scans, self.shape, self.dtype)


def read_scans(scans: Sequence[Scan], shape: Shape, dtype: np.dtype) -> Array:
    """Stack some subjects. A lone one keeps its own type and layout, which saves a copy."""
    try:
        if len(scans) == 1:
            return scans[0].read().reshape(shape)[np.newaxis]
        block = np.empty((len(scans), *shape), dtype)
        for subject, scan in zip(block, scans, strict=True):
            subject[...] = scan.read().reshape(shape)
    except MemoryError:
        raise
    except Exception as error:
        raise ReadFailure(f"A file {reason(error)}: {error}") from error
    return block


class ColumnSource(Source):
    """One path, image or array for each subject."""

    def __init__(self, entries: list[Any], name: str) -> None:
        super().__init__(name, np.array([is_absent(entry) for entry in entries], bool))
        self._entries = entries
        # Shared with every `take`, so that each header is read once.
        self._headers: dict[int, Scan | str] = {}

    @property
    def grid(self) -> Grid:
        return self._shared_grid

    @cached_property
    def _shared_grid(self) -> Grid:
        return self._agreed(None)

    def on_grid(self, expected: Grid) -> Self:
        other = self.take(np.arange(len(self)))
        vars(other)["_shared_grid"] = self._agreed(expected)
        return other

    def label(self, position: int) -> str:
        entry = self._entries[self.rows[position]]
        path = entry.get_filename() if is_image(entry) else entry
        where = super().label(position)
        return f"{where} ({os.fspath(path)})" if is_path(path) else where

    def cohort(self) -> BlockCohort:
        scans = [self._scan(position) for position in range(len(self))]
        if all(is_path(self._entries[row]) for row in self.rows) and active_client() is not None:
            from tensorglm._arrays.cohorts.workers import from_scans

            return from_scans(ScanCohort(scans, self.shape))
        # The first subject is needed before the pass, and is not decompressed again in it.
        scans[0] = Scan(scans[0].grid, scans[0].dtype, partial(np.asarray, self.first))
        return ScanCohort(scans, self.shape)

    def _read_first(self) -> Array:
        scan = self._scan(0)
        return read_scans([scan], self.shape, scan.dtype)[0]

    def name_unreadable(self) -> None:
        """After one file has failed, try them all, so that one error names every bad one."""

        def attempt(position: int) -> str | None:
            try:
                self._scan(position).read().reshape(self.shape)
            except Exception as error:
                return reason(error)
            return None

        self._refuse(list(thread_map(attempt, range(len(self)))), "")

    def _scan(self, position: int) -> Scan:
        scan = self._header(int(self.rows[position]))
        if isinstance(scan, str):
            raise InputError(f"In {self.name!r}, {self.label(position)} {scan}.")
        return scan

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
        grids = [header.grid for header in headers if isinstance(header, Scan)]
        rule = "the model's grid" if expected else "one grid"
        grid = expected or (commonest(grids) if grids else None)
        self._refuse(
            [h if isinstance(h, str) else h.grid.difference(grid or h.grid) for h in headers],
            f" and lie on {rule}",
        )
        if grid is None:
            raise InputError(f"{self.name!r} has no subjects left; at least one is needed.")
        check_shape(grid.shape, self.name)
        return grid

    def _refuse(self, problems: list[str | None], rule: str) -> None:
        lines = [f"  {self.label(i)} {problem}" for i, problem in enumerate(problems) if problem]
        if not lines:
            return
        where = ""
        if "does not exist" in problems:
            where = f" Relative paths start from {os.getcwd()}."
        raise InputError(
            f"{len(lines)} of the {len(self)} entries of {self.name!r} cannot be used:\n"
            + "\n".join(lines)
            + f"\nEvery subject's array must be readable{rule}. Replace these, or set them to "
            f"None to leave those subjects out.{where}"
        ) from None


def is_absent(entry: Any) -> bool:
    """Whether a column's entry stands for a subject with no array."""
    if entry is None or type(entry).__name__ in ("NAType", "NaTType"):
        return True
    if isinstance(entry, str):
        return not entry.strip()
    if is_image(entry):
        entry = entry.dataobj
    if isinstance(entry, list | tuple):
        return len(entry) > 0 and all(is_absent(part) for part in entry)
    if isinstance(entry, float | np.floating):
        return bool(np.isnan(entry))
    if not isinstance(entry, np.ndarray) or not entry.size:
        return False
    if np.ma.is_masked(entry):
        return bool(np.ma.getmaskarray(entry).all())
    return entry.dtype.kind == "f" and bool(np.isnan(entry.flat[0]) and np.isnan(entry).all())


def active_client() -> Any:
    """The current `distributed.Client`, or None. There is none unless the user imported it."""
    distributed = sys.modules.get("distributed")
    try:
        return None if distributed is None else distributed.default_client()
    except ValueError:
        return None
