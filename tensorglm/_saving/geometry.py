"""The saved form of a term's grid, mask and basis."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._arrays.io.grid import check_shape, is_real
from tensorglm._limits import MAX_VOXELS
from tensorglm._types import Array
from tensorglm.errors import InputError, ModelFileError


def write(geometry: Geometry) -> dict[str, Any]:
    """A flat dict of JSON values and arrays, with no subject's data."""
    arrays = {"affine": geometry.affine, "mask": geometry.mask, "constant": geometry.constant}
    arrays |= {f"matrix{mode}": matrix for mode, matrix in enumerate(geometry.matrices)}
    return {
        "shape": list(geometry.shape),
        "space_code": geometry.space_code,
        "description": geometry.description,
        **arrays,
    }


def read(state: Mapping[str, Any]) -> Geometry:
    """Rebuild what `write` gave, trusting none of it."""
    shape: Any = state.get("shape")
    _require(isinstance(shape, list | tuple) and all(type(p) is int for p in shape), "shape")
    shape = tuple(shape)
    try:
        check_shape(shape, "the saved model")
    except InputError as error:
        raise ModelFileError(str(error)) from None
    code, description = state.get("space_code"), state.get("description", "")
    _require(code is None or (type(code) is int and 0 <= code <= 5), "space code")
    _require(isinstance(description, str), "description")
    geometry = Geometry(
        shape,
        [_stored(state, f"matrix{mode}", (p, None), float) for mode, p in enumerate(shape)],
        _stored(state, "mask", shape, bool),
        affine=_stored(state, "affine", (4, 4), float),
        space_code=code,
        constant=_stored(state, "constant", shape, bool),
        description=description,
    )
    _require(0 < math.prod(geometry.working_shape) <= MAX_VOXELS, "basis")
    return geometry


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
    return np.asarray(value, dtype)
