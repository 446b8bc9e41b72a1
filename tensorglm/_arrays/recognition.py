"""Recognise what the user gave as a term's arrays, and open it if it is one array or image."""

import itertools
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from tensorglm._arrays.cohorts.arrays import MemoryCohort, StoreCohort, portable, release_pages
from tensorglm._arrays.cohorts.cohort import BlockCohort
from tensorglm._arrays.cohorts.scans import VolumeCohort
from tensorglm._arrays.cohorts.workers import from_dask_array
from tensorglm._arrays.downsized import Downsized, DownsizedSource, gathered
from tensorglm._arrays.io.formats import is_array_file, is_image, is_path, open_scan
from tensorglm._arrays.io.grid import Grid, check_shape, is_real
from tensorglm._arrays.io.images import RawData
from tensorglm._arrays.io.labels import Axes, Order, axes_of
from tensorglm._arrays.io.recordings import contents, is_epochs, is_recording, read_fif
from tensorglm._arrays.io.scan import explained, filled
from tensorglm._arrays.sources.columns import ColumnSource, is_absent
from tensorglm._arrays.sources.source import Source
from tensorglm._types import Array
from tensorglm.errors import InputError

__all__ = ["Source", "as_source", "is_array_column"]
_RUN_BYTES = 2**26


def as_source(x: Any, name: str) -> Source:
    """Wrap a cohort of any supported kind, without reading its files."""
    if isinstance(x, Source):
        return x
    if isinstance(x, Downsized):
        return DownsizedSource(x, name)
    if is_recording(x) or (is_path(x) and os.fspath(x).lower().endswith((".fif", ".fif.gz"))):
        return from_epochs(x, name)
    if is_path(x) or is_image(x):
        return from_one_file(x, name)
    if hasattr(x, "toarray"):
        raise InputError(f"{name!r} is a sparse matrix; pass {name}.toarray().")
    labels, subjects = axes_of(x)[1:] if len(getattr(x, "shape", ())) > 1 else (), None
    if hasattr(x, "dims") and hasattr(x, "coords"):  # xarray: keep a Dask array lazy
        x, subjects = x.data, x.indexes.get(x.dims[0]) if x.dims else None
    source = _source_of(x, name, labels)
    source.subjects = subjects
    return source


def _source_of(x: Any, name: str, labels: Axes) -> Source:
    if hasattr(x, "columns") and hasattr(x, "to_numpy"):
        x = np.asarray(x.to_numpy())
        x = x if is_real(x.dtype) else _as_floats(x, name)
    elif hasattr(x, "to_numpy") and hasattr(x, "to_list"):
        # polars hands over a column of fixed-size arrays as one array, with NaN for its nulls.
        x = x.to_numpy() if type(x.dtype).__name__ == "Array" else x.to_list()
    if is_dask(x) and np.isnan(x.shape).any():
        x = x.copy().compute_chunk_sizes()
    if isinstance(x, np.ma.MaskedArray):
        x = filled(x)
    if isinstance(x, np.ndarray) and x.dtype.kind in "OUT" and x.ndim == 1:
        x = x.tolist()
    elif isinstance(x, np.ndarray) and x.dtype == object:
        x = _as_floats(x, name)
    if isinstance(getattr(x, "dtype", None), np.dtype) and hasattr(x, "shape"):
        grid = Grid(tuple(map(int, x.shape[1:])), labels=labels)
        return ArraySource(np.asarray(x) if isinstance(x, np.ndarray) else x, name, grid)
    if isinstance(x, Iterable) and not isinstance(x, Mapping | set | frozenset | bytes):
        if hasattr(x, "__array__") and len(getattr(x, "shape", ())) > 1:
            return ArraySource(np.asarray(x), name)
        entries = list(x)
        if isinstance(_first_present(entries), int | float | np.number):
            check_shape((), name)
        column = ColumnSource(entries, name)
        downsized = gathered(entries, column.missing, name)
        return column if downsized is None else DownsizedSource(downsized, name)
    raise InputError(
        f"{name!r} is of type {type(x).__name__}. A tensor term needs an array with the subjects "
        "on axis 0, or a column or list with one array or one path for each subject."
    )


def is_array_column(values: Any) -> bool:
    """Whether a column's entries are arrays, images or the paths of array files."""
    if isinstance(values, Source | Downsized) or is_image(values) or is_recording(values):
        return True
    if len(getattr(values, "shape", ())) > 1:
        return True
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and is_real(dtype):
        return False
    several = isinstance(values, Iterable) and not isinstance(values, str)
    entry = _first_present(values) if several else values
    if is_path(entry):
        return is_array_file(entry)
    if is_image(entry) or is_recording(entry):
        return True
    return isinstance(entry, list | tuple) or bool(getattr(entry, "shape", ()))


def _first_present(entries: Iterable[Any]) -> Any:
    return next(itertools.filterfalse(is_absent, entries), None)


def _as_floats(values: Array, name: str) -> Array:
    numbers = np.empty(values.shape)
    for index, value in np.ndenumerate(values):
        if is_absent(value):
            numbers[index] = np.nan
        elif isinstance(value, int | float | np.integer | np.floating | np.bool_):
            numbers[index] = value
        else:
            raise InputError(
                f"{name!r} holds {value!r:.80} at {index}, and must hold only numbers. Leave out "
                "columns of labels; give paths or arrays as a single column."
            )
    return numbers


def is_dask(array: object) -> bool:
    return hasattr(array, "__dask_graph__") and hasattr(array, "rechunk")


class ArraySource(Source):
    """One array with the subjects on axis 0."""

    def __init__(self, array: Any, name: str, grid: Grid | None = None) -> None:
        if not is_real(array.dtype):
            remedy = "Use its real and imaginary parts, or its modulus, as separate terms."
            raise InputError(
                f"{name!r} holds values of type {array.dtype}, and must hold real numbers. "
                + (remedy if array.dtype.kind == "c" else "Convert it with .astype(float).")
            )
        self.grid = grid or Grid(tuple(map(int, array.shape[1:])))
        check_shape(self.shape, name)
        super().__init__(name, _nan_throughout(array))
        self.array = array

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"array": portable(self.array)}

    def cohort(self) -> BlockCohort:
        if isinstance(self.array, np.ndarray):
            return MemoryCohort(self.array, self.rows)
        return (from_dask_array if is_dask(self.array) else StoreCohort)(self.array, self.rows)

    def _reordered(self, order: Order, grid: Grid) -> Self:
        other = self.take(np.arange(len(self)))
        other.array, other.grid = order(self.array), grid
        return other

    def _mismatch_remedy(self, n: int) -> str:
        shape = tuple(self.array.shape)
        if n not in shape[1:]:
            return f"Its shape is {shape}; axis 0 must have one subject for each row."
        last = shape[-1] == n
        axis = -1 if last else shape.index(n)
        return (
            f"Its shape is {shape}, so it seems that the subjects are on "
            f"{'the last axis' if last else f'axis {axis}'}. They must be on axis 0: "
            f"use np.moveaxis({self.name}, {axis}, 0)."
        )


def _nan_throughout(array: Any) -> Array:
    """Find the subjects that are all NaN, looking at little more than one voxel of the others."""
    absent = np.zeros(array.shape[0], bool)
    if not isinstance(array, np.ndarray) or array.dtype.kind != "f":
        return absent
    step = max(1, _RUN_BYTES * len(array) // max(1, array.nbytes))
    for start in range(0, len(array), step):
        rows = np.arange(start, min(start + step, len(array)))
        voxel: Any = (0,) * (array.ndim - 1)
        # A voxel at which one subject has a value clears most of the others too.
        while len(rows := rows[np.isnan(array[(rows, *voxel)])]):
            blank = np.isnan(array[rows[0]])
            absent[rows[0]], rows = blank.all(), rows[1:]
            voxel = np.unravel_index(blank.argmin(), blank.shape)
        release_pages(array)
    return absent


def from_epochs(given: Any, name: str) -> Source:
    """MNE's epochs, or their file, with one epoch for each row."""
    with explained(f"{name!r} {{}}."):
        epochs = read_fif(os.fspath(given)) if is_path(given) else given
        values, grid = contents(epochs)
    if not is_epochs(epochs):
        raise InputError(
            f"{name!r} is one recording. Give a list with one for each subject, or MNE's Epochs "
            "with one epoch for each row."
        )
    return ArraySource(values, name, grid)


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
