"""Recognise what the user gave as a term's arrays."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from tensorglm._arrays.downsized import Downsized, gathered
from tensorglm._arrays.io.formats import is_array_file, is_image, is_path
from tensorglm._arrays.io.grid import Grid, check_shape, is_real
from tensorglm._arrays.io.labels import Axes, axes_of
from tensorglm._arrays.io.scan import filled
from tensorglm._arrays.sources.arrays import ArraySource, is_dask
from tensorglm._arrays.sources.columns import ColumnSource, is_absent
from tensorglm._arrays.sources.downsized import DownsizedSource
from tensorglm._arrays.sources.source import Source
from tensorglm._arrays.sources.volumes import from_one_file
from tensorglm._types import Array
from tensorglm.errors import InputError

__all__ = ["Source", "as_source", "is_array_column"]


def as_source(x: Any, name: str) -> Source:
    """Wrap a cohort of any supported kind, without reading its files."""
    if isinstance(x, Source):
        return x
    if isinstance(x, Downsized):
        return DownsizedSource(x, name)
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
    if isinstance(values, Source | Downsized) or is_image(values):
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
    return is_image(entry) or isinstance(entry, list | tuple) or bool(getattr(entry, "shape", ()))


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
