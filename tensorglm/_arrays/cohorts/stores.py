"""A cohort in a Zarr array or an HDF5 dataset."""

import os
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from tensorglm._arrays.cohorts import blocks
from tensorglm._arrays.cohorts.blocks import BLOCK_BYTES, WIDE_BLOCK_BYTES, Block, BlockCohort, Rows
from tensorglm._limits import require_memory
from tensorglm._types import Array

# A chunk with more than this in its subjects is read in parts, although each decodes it again.
_LARGEST_BLOCK = 2**26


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
        return blocks.cut_at(self.rows, np.append(starts[starts < total], total))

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
