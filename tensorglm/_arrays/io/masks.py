"""A `mask=` argument: which voxels are used."""

from typing import Any

import numpy as np

from tensorglm._arrays.io.formats import open_scan
from tensorglm._arrays.io.grid import Grid
from tensorglm._arrays.io.scan import Unusable, explained
from tensorglm._types import Array
from tensorglm.errors import InputError


def read_mask(mask: Any, grid: Grid, name: str) -> Array | None:
    """An array, image or path as booleans on `grid`; None if every voxel is used."""
    if mask is None:
        return None
    what = f"The mask of {name!r}"
    with explained(f"{what}, {mask!r:.200}, {{}}. Give an array, an image or a path."):
        scan = open_scan(mask)
    try:
        scan = scan.fitted_to(grid)
    except Unusable as difference:
        raise InputError(
            f"{what} {difference}. It must lie on the same grid as one subject's array; "
            "resample it to that grid."
        ) from None
    with explained(f"{what}, {mask!r:.200}, {{}}. Replace the file."):
        values = scan.read().reshape(grid.shape)
    used = (values != 0) & ~np.isnan(values)
    if not used.any():
        raise InputError(f"{what} is empty. It must be True, or 1, at the voxels to use.")
    low, high = values[used].min(), values[used].max()
    if low != high:
        raise InputError(
            f"{what} has values from {low:g} to {high:g} besides 0, and a mask must be binary. "
            "Say which voxels to use, as in values > 0.5."
        )
    return None if used.all() else np.ascontiguousarray(used)
