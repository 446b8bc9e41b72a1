"""A whole cohort given as one image or one path."""

from dataclasses import replace
from typing import Any

import numpy as np

from tensorglm._arrays.cohorts.volumes import VolumeCohort
from tensorglm._arrays.io.formats import is_image, open_scan
from tensorglm._arrays.io.grid import Grid, check_shape
from tensorglm._arrays.io.images import RawData
from tensorglm._arrays.io.scan import explained
from tensorglm._arrays.sources.arrays import ArraySource
from tensorglm._arrays.sources.source import Source
from tensorglm.errors import InputError


def from_one_file(entry: Any, name: str) -> Source:
    where = (entry.get_filename() or "the image") if is_image(entry) else entry
    remedy = "Give a 4-D image of all the subjects, or a column with one path for each."
    with explained(f"{name!r} is {where}, which {{}}. {remedy}"):
        scan = open_scan(entry)
    if str(where).lower().endswith(".npy"):
        return ArraySource(np.load(where, mmap_mode="r", allow_pickle=False), name)
    shape = scan.grid.shape
    if len(shape) != 4 or not (is_image(entry) or scan.grid.affine is not None):
        raise InputError(
            f"{name!r} is {where}, of shape {shape}. A single file must be a 4-D image with the "
            "subjects on its last axis. Otherwise give a list with one path for each subject."
        )
    grid = replace(scan.grid, shape=shape[:3])
    if isinstance(scan.read, RawData):
        return VolumeSource(scan.read, grid, name)
    with explained(f"{name!r} is {where}, which {{}}. Replace the file."):
        values = scan.read().reshape(shape)
    return ArraySource(np.moveaxis(values, -1, 0), name, grid)


class VolumeSource(Source):
    """A 4-D image on disk."""

    def __init__(self, data: RawData, grid: Grid, name: str) -> None:
        check_shape(grid.shape, name)
        super().__init__(name, np.zeros(data.shape[3], bool))
        self._data, self.grid = data, grid

    def cohort(self) -> VolumeCohort:
        return VolumeCohort(self._data, self.rows)

    def label(self, position: int) -> str:
        return f"row {self.rows[position]} (of {self._data.path})"
