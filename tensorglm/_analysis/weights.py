"""The weights of a contrast, from an array, an image or a file."""

from typing import Any

import numpy as np

from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._arrays.io.atlases import looks_like_atlas
from tensorglm._arrays.io.formats import is_image, is_path
from tensorglm._arrays.io.resampling import opened, values_of
from tensorglm._arrays.io.scan import Unusable
from tensorglm._types import Array
from tensorglm.errors import DataWarning, InputError, _warn


def read_weights(given: Any, geometry: Geometry, name: str) -> Array:
    """On the term's grid. An atlas is no contrast: its labels would be taken for weights."""
    what, scan = opened(given, "array of weights")
    image = is_path(given) or is_image(given)
    if atlas := looks_like_atlas(values_of(scan, what)):
        doubt = (
            f"{what} looks like an atlas: it holds several positive whole numbers, and a contrast "
            "multiplies each voxel by its number. To test the regions, use term.regions(atlas)."
        )
        if image:
            raise InputError(f"{doubt} If they are weights, pass them as a plain array.")
    try:
        if not image and not any(scan.grid.labels) and scan.grid.shape != geometry.shape:
            raise Unusable(f"has shape {scan.grid.shape}")
        weights = values_of(scan.fitted_to(geometry.grid), what).reshape(geometry.shape)
    except Unusable as difference:
        raise InputError(
            f"{what} {difference}; the weights must be numbers on the grid and with the shape of "
            f"{name!r}, {geometry.shape}. Resample them to it."
        ) from None
    if atlas:
        _warn(doubt, DataWarning)
    # Imaging programs write NaN outside a mask.
    weights = np.where(image & np.isnan(weights), 0.0, weights).astype(float)
    if not np.isfinite(weights).all() or not weights[~geometry.constant].any():
        raise InputError(
            "The weights must be finite, and not zero at every voxel that varies between "
            "subjects: elsewhere B is not estimable."
        )
    return weights
