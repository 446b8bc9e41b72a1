"""Whether reduced arrays are held in memory, and in what form."""

import math
from typing import Any

import numpy as np

from tensorglm._arrays.cohorts.cohort import Cohort
from tensorglm._arrays.cohorts.memory import MemoryCohort
from tensorglm._arrays.cohorts.scans import PackedCohort, packed
from tensorglm._limits import require_memory
from tensorglm._types import Array, Shape

_CHECK_EVERY = 2**26


class DenseHolder:
    """One array for all the subjects, allocated at once and filled block by block."""

    def __init__(self, name: str, shape: Shape, dtype: Any, reduced: bool) -> None:
        _require_room(math.prod(shape) * np.dtype(dtype).itemsize, name, shape, reduced)
        self._array = np.empty(shape, dtype)

    def put(self, positions: Array, block: Array) -> None:
        self._array[positions] = block

    def cohort(self) -> Cohort:
        return MemoryCohort(self._array)


class PackedHolder:
    """The subjects without their zeros. The room that they need is known only as they are read."""

    def __init__(self, name: str, shape: Shape, reduced: bool) -> None:
        self._name, self._shape, self._reduced = name, shape, reduced
        self._scans: dict[int, Any] = {}
        self._bytes = self._checked = 0

    def put(self, positions: Array, block: Array) -> None:
        for position, subject in zip(positions, block, strict=True):
            self._scans[position], size = packed(subject)
            self._bytes += size
        if self._bytes > self._checked + _CHECK_EVERY:
            self._checked, left = self._bytes, self._shape[0] / len(self._scans) - 1
            _require_room(self._bytes * left, self._name, self._shape, self._reduced)

    def cohort(self) -> Cohort:
        return PackedCohort(self._shape[1:], [self._scans[i] for i in range(self._shape[0])])


def _require_room(n_bytes: float, name: str, shape: Shape, reduced: bool) -> None:
    require_memory(
        n_bytes,
        f"Holding the {shape[0]:,} arrays of {name!r}, of shape {shape[1:]},",
        ("Use a smaller basis" if reduced else "Reduce them as they are read, with basis=")
        + ", store them in one Zarr or HDF5 array, or start a dask.distributed Client.",
    )
