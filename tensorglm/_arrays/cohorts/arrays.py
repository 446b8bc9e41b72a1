"""A cohort in one array: in memory, in a memory map, in a Zarr array or in an HDF5 dataset."""

import mmap
import os
from contextlib import suppress
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from tensorglm._arrays.cohorts.cohort import (
    BLOCK_BYTES,
    WIDE_BLOCK_BYTES,
    Block,
    BlockCohort,
    Kernel,
    RowKernel,
    Rows,
    as_slice,
    cut_at,
    cut_in_order,
    sealed,
)
from tensorglm._limits import require_memory
from tensorglm._types import Array

# Up to this size, one copy costs less than gathering and masking on every pass.
_SMALL_BYTES = 2**24
_WIDE_SUBJECTS = 64
_LARGE_MAP_BYTES = 2**28
# A chunk with more than this in its subjects is read in parts, although each decodes it again.
_LARGEST_BLOCK = 2**26


class MemoryCohort(BlockCohort):
    """The subjects `array[rows]`, zero where `mask` is False. A large array is never copied."""

    def __init__(self, array: Array, rows: Array | None = None, mask: Array | None = None) -> None:
        array = np.asarray(array)
        everyone = np.arange(len(array))
        chosen = everyone if rows is None else everyone[rows]
        super().__init__(array.shape[1:], array.dtype, chosen, mask)
        span = slice(None) if rows is None else as_slice(chosen)
        n_bytes = len(chosen) * self.subject_bytes
        views = isinstance(span, slice) and mask is None
        if views or n_bytes <= _SMALL_BYTES:
            array = sealed(array[span], mask)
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
        return cut_in_order(self.rows, size)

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


class StoreCohort(BlockCohort):
    """Rows of a Zarr array or an HDF5 dataset, read in runs of whole chunks."""

    # The decoded chunks exist beside the block that they are copied into.
    copies = 2

    def __init__(self, store: Any, rows: Array) -> None:
        super().__init__(store.shape[1:], store.dtype, rows)
        self.store = store

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"store": portable(self.store)}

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

    def _read(self, rows: Rows) -> Array:
        if isinstance(rows, slice):
            return np.asarray(self.store[rows])
        return np.asarray(self.store[int(rows[0]) : int(rows[-1]) + 1])[rows - rows[0]]


def portable(store: Any) -> Any:
    """What to pickle in a store's place. An HDF5 dataset cannot be, but can be opened by name."""
    if isinstance(store, list):
        return list(map(portable, store))
    if not type(store).__module__.startswith("h5py"):
        return store
    if not store:  # it has been closed
        return None
    file = store.file
    if file.driver in ("core", "fileobj") or not os.path.isfile(file.filename):
        require_memory(store.nbytes, "Copying an HDF5 file from memory", "Put it on disk.")
        return store[...]
    file.flush()
    return _ByName(os.path.abspath(file.filename), store.name)


class _ByName(NamedTuple):
    path: str
    name: str

    def __reduce__(self) -> Any:
        return _reopened, tuple(self)


def _reopened(path: str, name: str) -> Any:
    """None if the file is gone, so that only what needs its data is refused."""
    import h5py

    # Without the lock if the process that sent it has it open for writing.
    for locking in (None, False):
        with suppress(OSError, KeyError):
            return h5py.File(path, "r", locking=locking)[name]
    return None
