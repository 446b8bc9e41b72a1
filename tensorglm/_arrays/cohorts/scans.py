"""A cohort whose subjects are each read from their own file, image or array."""

from collections.abc import Sequence

import numpy as np

from tensorglm._arrays.cohorts.blocks import Block, BlockCohort, Rows, cut_in_order
from tensorglm._arrays.io.formats import Scan, explained
from tensorglm._types import Array, Shape

# Blocks of files are small, so that the threads share the work evenly and the bar moves.
_FILE_BLOCK_BYTES = 2**20


class ScanCohort(BlockCohort):
    """Subjects that are each read by their own `Scan`."""

    rereadable = False

    def __init__(self, shape: Shape, scans: Sequence[Scan]) -> None:
        dtype = np.result_type(*{scan.dtype for scan in scans}).newbyteorder("=")
        super().__init__(shape, dtype, np.arange(len(scans)))
        self.scans = scans

    def _cut(self, wide: bool) -> list[Block]:
        return cut_in_order(self.rows, _FILE_BLOCK_BYTES // self.subject_bytes)

    def _read(self, rows: Rows) -> Array:
        scans = self.scans[rows] if isinstance(rows, slice) else [self.scans[i] for i in rows]
        return read_scans(scans, self.shape, self.dtype)


def read_scans(scans: Sequence[Scan], shape: Shape, dtype: np.dtype) -> Array:
    """Stack some subjects. A lone one keeps its own type and layout, which saves a copy."""
    with explained("A file {}."):
        if len(scans) == 1:
            return scans[0].read().reshape(shape)[np.newaxis]
        block = np.empty((len(scans), *shape), dtype)
        for subject, scan in zip(block, scans, strict=True):
            subject[...] = scan.read().reshape(shape)
    return block
