"""The saved form of a term's grid, mask and basis."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from tensorglm._arrays.bases.cells import cell_shape
from tensorglm._arrays.bases.geometry import Coverage, Geometry
from tensorglm._arrays.bases.transforms import LEARNED, TRANSFORMS
from tensorglm._arrays.io.grid import MILLIMETRES, Grid, check_shape, is_real
from tensorglm._arrays.io.labels import Axes, Axis, Sensor
from tensorglm._limits import MAX_VOXELS
from tensorglm._types import Array, Shape
from tensorglm.errors import InputError, ModelFileError


def write(geometry: Geometry) -> dict[str, Any]:
    """A flat dict of JSON values and arrays, with no subject's data."""
    arrays = {
        key: getattr(geometry, key) for key in ("affine", "mask", "constant", "overlap", "scale")
    }
    arrays |= {f"matrix{mode}": matrix for mode, matrix in enumerate(geometry.matrices)}
    plain = ("space_code", "unit", "description", "transform", "present", "coding")
    return {
        "shape": list(geometry.shape),
        "cells": geometry.cells and list(geometry.cells),
        "labels": [
            axis and [axis.name, axis.labels and list(axis.labels), axis.weak]
            for axis in geometry.grid.labels[: len(geometry.shape)]
        ],
        "sensors": [
            [[sensor.kind, *sensor.place] for sensor in (axis.sensors if axis else ())]
            for axis in geometry.grid.labels[: len(geometry.shape)]
        ],
        "cifti": geometry.grid.cifti,
        "tied": geometry.tied and list(geometry.tied),
        **{key: getattr(geometry, key) for key in plain},
        **arrays,
    }


def from_format_1(state: Any) -> Any:
    """Format 1 had no cells, transforms, labels or units, and did not keep the overlap."""
    unknown = ("cells", "transform", "scale", "overlap", "coding", "unit", "labels", "cifti")
    return {**state, **dict.fromkeys(unknown), "present": ""} if isinstance(state, dict) else state


def read(state: Mapping[str, Any]) -> Geometry:
    """Rebuild what `write` gave, trusting none of it."""
    shape: Any = state.get("shape")
    _require(isinstance(shape, list | tuple) and all(type(p) is int for p in shape), "shape")
    shape = tuple(shape)
    try:
        check_shape(shape, "the saved model")
    except InputError as error:
        raise ModelFileError(str(error)) from None
    code = _plain(state, "space_code", int, lambda code: 0 <= code <= 5)
    unit = _plain(state, "unit", str, MILLIMETRES.__contains__)
    affine, cifti = _stored(state, "affine", (4, 4), float), _plain(state, "cifti", str)
    matrices = [_stored(state, f"matrix{d}", (p, None), float) for d, p in enumerate(shape)]
    cells = _cells(state, shape, matrices)
    transform = _plain(state, "transform", str, TRANSFORMS.__contains__)
    scale = _stored(state, "scale", cell_shape(shape, cells), float)
    _require((scale is not None) == (transform in LEARNED), "scale")
    geometry = Geometry(
        Grid(shape, affine, code, unit, _labels(state, shape), cifti),
        matrices,
        _stored(state, "mask", shape, bool),
        _plain(state, "description", str) or "",
        cells,
        transform,
        scale,
        _plain(state, "present", str) or "",
        _plain(state, "coding", float, math.isfinite),
        Coverage(_stored(state, "constant", shape, bool), _stored(state, "overlap", shape, int)),
        _tied(state, shape),
    )
    _require(0 < math.prod(geometry.working_shape) <= MAX_VOXELS, "basis")
    return geometry


def _plain(state: Mapping[str, Any], key: str, kind: type, valid: Any = lambda value: True) -> Any:
    value = state.get(key)
    _require(value is None or (type(value) is kind and valid(value)), key.replace("_", " "))
    return value


def _cells(state: Mapping[str, Any], shape: Shape, matrices: list[Array | None]) -> Shape | None:
    sides = _plain(state, "cells", list, lambda sides: len(sides) == len(shape))
    for side, p, matrix in zip(sides or (), shape, matrices, strict=False):
        _require(
            type(side) is int and (side == 1 or (1 < side <= p and matrix is not None)), "cells"
        )
    return sides and tuple(sides)


def _tied(state: Mapping[str, Any], shape: Shape) -> tuple[int, int] | None:
    modes = _plain(state, "tied", list, lambda modes: len(modes) == 2)
    if modes is None:
        return None
    _require(all(type(mode) is int and 0 <= mode < len(shape) for mode in modes), "symmetry")
    _require(modes[0] != modes[1] and shape[modes[0]] == shape[modes[1]], "symmetry")
    return modes[0], modes[1]


def _labels(state: Mapping[str, Any], shape: Shape) -> Axes:
    axes: list[Axis | None] = []
    entries = _plain(state, "labels", list, lambda entries: len(entries) <= len(shape))
    for entry, p in zip(entries or (), shape, strict=False):
        _require(entry is None or (isinstance(entry, list) and len(entry) == 3), "labels")
        named = dict(zip(("name", "labels"), entry or (), strict=False))
        labels = _plain(named, "labels", list, lambda labels, p=p: len(labels) == p)
        _require(all(type(label) in (str, int, float) for label in labels or ()), "labels")
        name, sensors = _plain(named, "name", str), _sensors(state, len(axes), p)
        axes.append(entry and Axis(name, labels and tuple(labels), entry[2] is True, sensors))
    return tuple(axes)


def _sensors(state: Mapping[str, Any], mode: int, length: int) -> tuple[Sensor, ...]:
    """Formats 1 and 2 had none."""
    modes = _plain(state, "sensors", list, lambda modes: len(modes) > mode)
    rows = modes[mode] if modes else []
    _require(isinstance(rows, list) and len(rows) in (0, length), "sensors")
    for row in rows:
        _require(isinstance(row, list) and [*map(type, row)] == [str, *[float] * 3], "sensors")
    return tuple(Sensor(kind, tuple(place)) for kind, *place in rows)


def _require(condition: bool, part: str) -> None:
    if not condition:
        raise ModelFileError(
            f"The saved model is damaged: the {part} of its image grid is not valid. "
            "Save the model again."
        )


def _stored(
    state: Mapping[str, Any], key: str, shape: tuple[int | None, ...], dtype: type
) -> Array | None:
    _require(key in state, key)
    value = state[key]
    if value is None:
        return None
    _require(isinstance(value, np.ndarray) and value.ndim == len(shape), key)
    _require(all(p in (None, size) for p, size in zip(shape, value.shape, strict=True)), key)
    _require(value.dtype == bool if dtype is bool else is_real(value.dtype), key)
    _require(bool(np.isfinite(value).all()), key)
    if dtype is int:
        _require(value.dtype.kind in "iu" and value.min() >= 0, key)
        return value
    return np.asarray(value, dtype)
