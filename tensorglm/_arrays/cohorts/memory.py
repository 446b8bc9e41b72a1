"""A cohort in an ndarray or a memory map."""

import mmap
import os
from types import SimpleNamespace
from typing import Any

import numpy as np

from tensorglm._arrays.cohorts import blocks
from tensorglm._arrays.cohorts.blocks import BLOCK_BYTES, WIDE_BLOCK_BYTES, Block, BlockCohort, Rows
from tensorglm._arrays.cohorts.cohort import Kernel, RowKernel
from tensorglm._types import Array

# Up to this size, one copy costs less than gathering and masking on every pass.
_SMALL_BYTES = 2**24
_WIDE_SUBJECTS = 64
_LARGE_MAP_BYTES = 2**28


class MemoryCohort(BlockCohort):
    """The subjects `array[rows]`, zero where `mask` is False. A large array is never copied."""

    def __init__(self, array: Array, rows: Array | None = None, mask: Array | None = None) -> None:
        array = np.asarray(array)
        everyone = np.arange(len(array))
        chosen = everyone if rows is None else everyone[rows]
        super().__init__(array.shape[1:], array.dtype, chosen, mask)
        span = slice(None) if rows is None else blocks.as_slice(chosen)
        n_bytes = len(chosen) * self.subject_bytes
        views = isinstance(span, slice) and mask is None
        if views or n_bytes <= _SMALL_BYTES:
            array = blocks.sealed(array[span], mask)
            self.rows, self.mask, self.copies = np.arange(len(array)), None, 0
        self.array = array
        self._single = not self.copies and n_bytes <= BLOCK_BYTES

    def __getstate__(self) -> dict[str, Any]:
        # joblib sends a view of a memory map as the file's name, and gets all but plain ones wrong.
        mapped = _memory_map(self.array)
        if mapped is None or (
            mapped.mode != "c"
            and self.array.flags.c_contiguous
            and mapped.flags.c_contiguous
            and os.path.isfile(mapped.filename or "")
        ):
            return vars(self)
        opaque = SimpleNamespace(__array_interface__=self.array.__array_interface__, of=self.array)
        return vars(self) | {"array": np.asarray(opaque)}

    def owned(self) -> "MemoryCohort | None":
        """A copy that nothing else can change, if the cohort is so small that it costs little."""
        small = not self.copies and self.array.nbytes <= _SMALL_BYTES
        return MemoryCohort(self.array.copy("K")) if small else None

    def take(self, rows: Array) -> "MemoryCohort":
        return MemoryCohort(self.array, self.rows[rows if len(rows) else slice(0)], self.mask)

    def masked(self, mask: Array | None) -> "MemoryCohort":
        return self if mask is None else MemoryCohort(self.array, self.rows, mask)

    def map(self, kernel: Kernel, *columns: Array) -> Array:
        return kernel(self.array, *columns) if self._single else super().map(kernel, *columns)

    def sum(self, kernel: Kernel, *columns: Array) -> Array:
        return kernel(self.array, *columns) if self._single else super().sum(kernel, *columns)

    def _cut(self, wide: bool) -> list[Block]:
        size = BLOCK_BYTES // self.subject_bytes
        if wide:
            affordable = WIDE_BLOCK_BYTES // self.subject_bytes
            viewed = max(_WIDE_SUBJECTS, min(2 * affordable, len(self) // 8))
            size = max(size, min(_WIDE_SUBJECTS, affordable) if self.copies else viewed)
        return blocks.cut_in_order(self.rows, size)

    def _run(self, job: Any, rows: Rows, columns: list[Array]) -> Any:
        if isinstance(job, RowKernel) and self.mask is None and not isinstance(rows, slice):
            release_pages(self.array)
            return job.on_rows(self.array, rows, *columns)
        return super()._run(job, rows, columns)

    def _read(self, rows: Rows) -> Array:
        release_pages(self.array)
        return self.array[rows]


def release_pages(array: Any) -> None:
    """Let go of a large memory map's pages, which would otherwise count as our own memory.

    They stay in the system's cache. A copy-on-write map is left alone: it would lose its changes.
    """
    if array.nbytes < _LARGE_MAP_BYTES or not hasattr(mmap, "MADV_DONTNEED"):
        return
    if (mapped := _memory_map(array)) is not None and mapped.mode != "c":
        mapped.base.madvise(mmap.MADV_DONTNEED)


def _memory_map(array: Any) -> Any:
    """The `np.memmap` that an array is a view of, if any."""
    while not isinstance(base := getattr(array, "base", None), mmap.mmap | None):
        array = base
    return array if isinstance(array, np.memmap) and base is not None else None
