"""One 4-D image that holds every subject, on its last axis."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from tensorglm._arrays.cohorts.blocks import (
    BLOCK_BYTES,
    Block,
    BlockCohort,
    Rows,
    T,
    cut_at,
    sealed,
)
from tensorglm._arrays.cohorts.source import Source
from tensorglm._arrays.cohorts.stores import ArraySource
from tensorglm._arrays.io.compressed import drain, is_compressed, open_stream, read_exactly
from tensorglm._arrays.io.formats import RawData, is_image, open_scan, reason
from tensorglm._arrays.io.grid import Grid, check_shape
from tensorglm._types import Array
from tensorglm.errors import InputError


def from_one_file(entry: Any, name: str) -> Source:
    """A whole cohort given as one image or one path."""
    where = (entry.get_filename() or "the image") if is_image(entry) else entry
    try:
        scan = open_scan(entry)
        if str(where).lower().endswith(".npy"):
            return ArraySource(np.load(where, mmap_mode="r", allow_pickle=False), name)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{name!r} is {where}, which {reason(error)}. Give a 4-D image of all the subjects, "
            "or a column with one path for each."
        ) from None
    shape = scan.grid.shape
    if len(shape) != 4 or not (is_image(entry) or isinstance(scan.read, RawData)):
        raise InputError(
            f"{name!r} is {where}, of shape {shape}. A single file must be a 4-D image with the "
            "subjects on its last axis. Otherwise give a list with one path for each subject."
        )
    grid = Grid(shape[:3], scan.grid.affine, scan.grid.space_code)
    if isinstance(scan.read, RawData):
        return VolumeSource(scan.read, grid, shape[3], name)
    return ArraySource(np.moveaxis(scan.read().reshape(shape), -1, 0), name, grid)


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
        self,
        job: Callable[..., T],
        columns: Sequence[Array],
        plan: list[Block],
        result_bytes: int = 0,
    ) -> Iterator[T]:
        with open_stream(self.data.path) as stream:
            for block in plan:
                where, rows = block
                volumes = self.volumes(stream, rows)
                if block is plan[-1] and not self.rereadable:
                    with self._explained():
                        drain(stream)
                yield job(sealed(volumes, self.mask), *(column[where] for column in columns))

    def volumes(self, stream: Any, rows: Rows) -> Array:
        first, stop = (rows.start, rows.stop) if isinstance(rows, slice) else rows[[0, -1]] + (0, 1)
        size = math.prod(self.shape) * self.data.stored.itemsize
        with self._explained():
            stream.seek(self.data.offset + int(first) * size)
            content = read_exactly(stream, int(stop - first) * size)
        run = np.moveaxis(self.data.decode(content, (*self.shape, int(stop - first))), -1, 0)
        return run if isinstance(rows, slice) else run[rows - first]

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:
            raise InputError(f"{self.data.path} {reason(error)}. Replace the file.") from None


class VolumeSource(Source):
    """A 4-D image on disk."""

    def __init__(self, data: RawData, grid: Grid, count: int, name: str) -> None:
        check_shape(grid.shape, name)
        super().__init__(name, np.zeros(count, bool))
        self._data = data
        self._grid = grid

    @property
    def grid(self) -> Grid:
        return self._grid

    def cohort(self) -> VolumeCohort:
        return VolumeCohort(self._data, self.rows)

    def label(self, position: int) -> str:
        return f"row {self.rows[position]} (of {self._data.path})"

    def _read_first(self) -> Array:
        with open_stream(self._data.path) as stream:
            return self.cohort().volumes(stream, self.rows[:1])[0]
