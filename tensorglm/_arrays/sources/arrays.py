"""One large array of all the subjects: in memory, mapped, or in a Zarr, HDF5 or Dask store."""

from typing import Any, Self

import numpy as np

from tensorglm._arrays.cohorts.blocks import BlockCohort
from tensorglm._arrays.cohorts.memory import MemoryCohort, release_pages
from tensorglm._arrays.cohorts.stores import StoreCohort, portable
from tensorglm._arrays.cohorts.workers import from_dask_array
from tensorglm._arrays.io.grid import Grid, check_shape, is_real
from tensorglm._arrays.io.labels import Order
from tensorglm._arrays.sources.source import Source
from tensorglm._types import Array
from tensorglm.errors import InputError

_RUN_BYTES = 2**26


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
        self.grid = grid or Grid(tuple(map(int, array.shape[1:])))
        check_shape(self.shape, name)
        super().__init__(name, _nan_throughout(array))
        self.array = array

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"array": portable(self.array)}

    def cohort(self) -> BlockCohort:
        if isinstance(self.array, np.ndarray):
            return MemoryCohort(self.array, self.rows)
        return (from_dask_array if is_dask(self.array) else StoreCohort)(self.array, self.rows)

    def _reordered(self, order: Order, grid: Grid) -> Self:
        other = self.take(np.arange(len(self)))
        other.array, other.grid = order(self.array), grid
        return other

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
    step = max(1, _RUN_BYTES * len(array) // max(1, array.nbytes))
    for start in range(0, len(array), step):
        rows = np.arange(start, min(start + step, len(array)))
        voxel: Any = (0,) * (array.ndim - 1)
        # A voxel at which one subject has a value clears most of the others too.
        while len(rows := rows[np.isnan(array[(rows, *voxel)])]):
            blank = np.isnan(array[rows[0]])
            absent[rows[0]], rows = blank.all(), rows[1:]
            voxel = np.unravel_index(blank.argmin(), blank.shape)
        release_pages(array)
    return absent
