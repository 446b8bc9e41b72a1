"""One 4-D image that holds every subject, on its last axis."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from tensorglm._arrays.cohorts.blocks import BLOCK_BYTES, Block, BlockCohort, Job, T, cut_at, sealed
from tensorglm._arrays.io.compressed import drain, is_compressed, open_stream, read_exactly
from tensorglm._arrays.io.images import RawData
from tensorglm._arrays.io.scan import explained
from tensorglm._types import Array


class VolumeCohort(BlockCohort):
    """Volumes of one file. A compressed stream cannot jump, so they are read in order, once."""

    def __init__(self, data: RawData, rows: Array) -> None:
        super().__init__(data.shape[:3], data.dtype, rows)
        self.data = data
        self.rereadable = not is_compressed(data.path)

    def _cut(self, wide: bool) -> list[Block]:
        size = max(1, BLOCK_BYTES // self.subject_bytes)
        return cut_at(self.rows, np.arange(0, self.rows.max() + size + 1, size))

    def _results(
        self, job: Job[T], columns: Sequence[Array], blocks: list[Block], result_bytes: int = 0
    ) -> Iterator[T]:
        size = math.prod(self.shape) * self.data.stored.itemsize
        with open_stream(self.data.path) as stream:
            for where, rows in blocks:
                wanted = self.rows[where]
                first, count = int(wanted[0]), int(wanted[-1] - wanted[0]) + 1
                with explained(f"{self.data.path} {{}}. Replace the file."):
                    stream.seek(self.data.offset + first * size)
                    content = read_exactly(stream, count * size)
                    if where is blocks[-1][0] and not self.rereadable:
                        drain(stream)
                run = np.moveaxis(self.data.decode(content, (*self.shape, count)), -1, 0)
                run = run if isinstance(rows, slice) else run[rows - first]
                yield job(sealed(run, self.mask), *(column[where] for column in columns))
