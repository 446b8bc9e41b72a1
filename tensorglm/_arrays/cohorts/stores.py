"""A cohort in a Zarr array or an HDF5 dataset."""

import os
from typing import Any

import numpy as np

from tensorglm._arrays.cohorts import blocks
from tensorglm._arrays.cohorts.blocks import BLOCK_BYTES, WIDE_BLOCK_BYTES, Block, BlockCohort, Rows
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
        return blocks.cut_at(self.rows, np.append(starts[starts < total], total))

    def _read(self, rows: Rows) -> Array:
        if isinstance(rows, slice):
            return np.asarray(self.store[rows])
        return np.asarray(self.store[int(rows[0]) : int(rows[-1]) + 1])[rows - rows[0]]
