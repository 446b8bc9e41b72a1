"""Cohorts in one large array: in memory, mapped, or in a Zarr, HDF5 or Dask store."""

import os
from typing import Any

import numpy as np

from tensorglm._arrays.cohorts.blocks import (
    BLOCK_BYTES,
    WIDE_BLOCK_BYTES,
    Block,
    BlockCohort,
    Rows,
    cut_at,
    first_voxel,
)
from tensorglm._arrays.cohorts.memory import MemoryCohort, release_pages
from tensorglm._arrays.cohorts.source import Source
from tensorglm._arrays.io.grid import Grid, check_shape, is_real
from tensorglm._types import Array
from tensorglm.errors import InputError

# A chunk with more than this in its subjects is read in parts, although each decodes it again.
_LARGEST_BLOCK = 2**26


class StoreCohort(BlockCohort):
    """Rows of a Zarr array or an HDF5 dataset, read in runs of whole chunks."""

    def __init__(self, store: Any, rows: Array) -> None:
        super().__init__(store.shape[1:], store.dtype, rows)
        self.store = store

    def __getstate__(self) -> dict[str, Any]:
        # An HDF5 dataset cannot be pickled, but another process can open it by name.
        if not type(self.store).__module__.startswith("h5py"):
            return vars(self)
        self.store.file.flush()
        return vars(self) | {"store": (os.path.abspath(self.store.file.filename), self.store.name)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(self.store, tuple):
            import h5py

            path, name = self.store
            try:
                file = h5py.File(path, "r")
            except OSError:  # the process that sent it has it open for writing
                file = h5py.File(path, "r", locking=False)
            self.store = file[name]

    def _cut(self, wide: bool) -> list[Block]:
        total = self.store.shape[0]
        chunk = (getattr(self.store, "chunks", None) or (1,))[0]
        if chunk * self.subject_bytes <= _LARGEST_BLOCK:
            wanted = WIDE_BLOCK_BYTES if wide else BLOCK_BYTES
            starts = np.arange(0, total, chunk * max(1, wanted // (chunk * self.subject_bytes)))
        else:
            part = max(1, _LARGEST_BLOCK // self.subject_bytes)
            starts = np.add.outer(np.arange(0, total, chunk), np.arange(0, chunk, part)).ravel()
        return cut_at(self.rows, np.append(starts[starts < total], total))

    def _copied_bytes(self, plan: list[Block]) -> int:
        # The decoded chunks exist beside the block that they are copied into.
        return 2 * super()._copied_bytes(plan)

    def _read(self, rows: Rows) -> Array:
        if isinstance(rows, slice):
            return np.asarray(self.store[rows])
        return np.asarray(self.store[int(rows[0]) : int(rows[-1]) + 1])[rows - rows[0]]


def is_dask(array: object) -> bool:
    return hasattr(array, "__dask_graph__") and hasattr(array, "rechunk")


class ArraySource(Source):
    """One array with the subjects on axis 0."""

    def __init__(self, array: Any, name: str, grid: Grid | None = None) -> None:
        if not is_real(array.dtype):
            remedy = "Use its real and imaginary parts, or its modulus, as separate terms."
            raise InputError(
                f"{name!r} holds values of type {array.dtype}, and must hold real numbers. "
                + (remedy if array.dtype.kind == "c" else "Convert it with .astype(float).")
            )
        shape = tuple(map(int, array.shape[1:]))
        check_shape(shape, name)
        super().__init__(name, _nan_throughout(array))
        self.array = array
        self._grid = grid or Grid(shape)

    @property
    def grid(self) -> Grid:
        return self._grid

    def cohort(self) -> BlockCohort:
        if isinstance(self.array, np.ndarray):
            return MemoryCohort(self.array, self.rows)
        if is_dask(self.array):
            from tensorglm._arrays.cohorts.workers import from_dask_array

            return from_dask_array(self.array, self.rows)
        return StoreCohort(self.array, self.rows)

    def _read_first(self) -> Array:
        return np.array(self.array[int(self.rows[0])])

    def _mismatch_remedy(self, n: int) -> str:
        shape = tuple(self.array.shape)
        if n not in shape[1:]:
            return f"Its shape is {shape}; axis 0 must have one subject for each row."
        last = shape[-1] == n
        axis = -1 if last else shape.index(n)
        return (
            f"Its shape is {shape}, so it seems that the subjects are on "
            f"{'the last axis' if last else f'axis {axis}'}. They must be on axis 0: "
            f"use np.moveaxis({self.name}, {axis}, 0)."
        )


def _nan_throughout(array: Any) -> Array:
    """Find the subjects that are all NaN, looking at little more than one voxel of the others."""
    absent = np.zeros(array.shape[0], bool)
    if not isinstance(array, np.ndarray) or array.dtype.kind != "f":
        return absent
    step = max(1, _LARGEST_BLOCK * len(array) // max(1, array.nbytes))
    for start in range(0, len(array), step):
        absent[start : start + step] = _all_nan(array[start : start + step])
        release_pages(array)
    return absent


def _all_nan(array: Array) -> Array:
    absent = np.zeros(len(array), bool)
    suspects = np.flatnonzero(np.isnan(first_voxel(array)))
    while len(suspects):
        row, suspects = suspects[0], suspects[1:]
        blank = np.isnan(array[row])
        absent[row] = blank.all()
        if not absent[row]:
            voxel = np.unravel_index(blank.argmin(), blank.shape)
            suspects = suspects[np.isnan(array[(suspects, *voxel)])]
    return absent
