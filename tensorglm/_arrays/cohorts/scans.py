"""A cohort that is read from scans: one for each subject, or one 4-D image that holds them all."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from tensorglm._arrays.cohorts.cohort import (
    BLOCK_BYTES,
    WIDE_BLOCK_BYTES,
    Block,
    BlockCohort,
    Job,
    Rows,
    T,
    cut_at,
    cut_in_order,
    sealed,
)
from tensorglm._arrays.io.compressed import drain, is_compressed, open_stream, read_exactly
from tensorglm._arrays.io.grid import Grid
from tensorglm._arrays.io.images import RawData
from tensorglm._arrays.io.scan import Scan, explained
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


class PackedCohort(ScanCohort):
    """Subjects held in memory as `packed` leaves them."""

    rereadable = True

    def _cut(self, wide: bool) -> list[Block]:
        size = (WIDE_BLOCK_BYTES if wide else BLOCK_BYTES) // self.subject_bytes
        return cut_in_order(self.rows, size)


def packed(subject: Array) -> tuple[Scan, int]:
    """A copy of one subject's array, without its zeros if they are most of it, and its size."""
    order: Any = "F" if subject.flags.f_contiguous else "C"
    flat = subject.ravel(order)
    places = np.flatnonzero(flat != 0)
    if 2 * len(places) * (4 + flat.itemsize) > flat.nbytes:
        read, size = partial(np.asarray, subject.copy(order)), flat.nbytes
    else:
        read = partial(_unpacked, places.astype(np.uint32), flat[places], subject.shape, order)
        size = len(places) * (4 + flat.itemsize)
    return Scan(Grid(subject.shape), subject.dtype, read), size


def _unpacked(places: Array, values: Array, shape: Shape, order: Any) -> Array:
    flat = np.zeros(math.prod(shape), values.dtype)
    flat[places] = values
    return flat.reshape(shape, order=order)


def read_scans(scans: Sequence[Scan], shape: Shape, dtype: np.dtype) -> Array:
    """Stack some subjects. A lone one keeps its own type and layout, which saves a copy."""
    with explained("A file {}."):
        if len(scans) == 1:
            return scans[0].read().reshape(shape)[np.newaxis]
        block = np.empty((len(scans), *shape), dtype)
        for subject, scan in zip(block, scans, strict=True):
            subject[...] = scan.read().reshape(shape)
    return block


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
