"""An atlas or a background, brought onto the subjects' grid."""

import os
import warnings
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from tensorglm._arrays.io.formats import is_path, open_scan
from tensorglm._arrays.io.grid import Grid, trimmed
from tensorglm._arrays.io.scan import Scan, Unusable, explained
from tensorglm._types import Array
from tensorglm.errors import InputError


class Opened(NamedTuple):
    """What to call an array, image or path in messages, and its header."""

    what: str
    scan: Scan


def opened(given: Any, role: str) -> Opened:
    """Its values are read when they are first needed, and then kept."""
    what = f"The {role} {os.fspath(given)!r}" if is_path(given) else f"The {role}"
    with explained(f"{what} {{}}. Give an image, an array or a path."):
        scan = open_scan(given)
    return Opened(what, replace(scan, read=cache(scan.read)))


def values_of(scan: Scan, what: str) -> Array:
    with explained(f"{what} {{}}. Replace the file."):
        return scan.read()


def placed(grid: Grid) -> bool:
    """Whether its first three modes have a place and a direction in the world."""
    if grid.affine is None or not grid.oriented or len(grid.shape) < 3:
        return False
    return bool(np.linalg.matrix_rank(grid.affine[:3, :3]) == 3)


def read_for(scan: Scan, grid: Grid, what: str) -> tuple[Array, Array | None]:
    """The values, and their affine if they still have to be resampled to the grid.

    A volume serves every position along the modes that follow the third.
    """
    volume = Grid(grid.shape[:3], grid.affine, grid.space_code, grid.unit)
    for target in (grid, volume) if grid.affine is not None else (grid,):
        try:
            return values_of(scan.fitted_to(target), what).reshape(target.shape), None
        except Unusable as error:
            difference = str(error)
    if len(trimmed(scan.grid.shape, 3)) > 3 and placed(scan.grid):
        raise InputError(f"{what} has shape {scan.grid.shape}; it must be a single volume.")
    if not (placed(scan.grid) and placed(grid)):
        raise InputError(
            f"{what} {difference}, and only images whose headers give an orientation can be "
            "resampled. Resample it to the grid of the subjects' arrays."
        )
    return values_of(scan, what).reshape(scan.grid.shape[:3]), scan.grid.affine


def resampled(values: Array, affine: Array, grid: Grid, interpolation: str) -> Array:
    """A volume on the grid's first three modes, zero where it does not reach."""
    from nibabel import Nifti1Image
    from nilearn.image import resample_img
    from nilearn.image.resampling import BoundingBoxError

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Resampling binary images|Casting data")
        image = Nifti1Image(values, affine, dtype=values.dtype)
        try:
            moved = resample_img(image, grid.affine, grid.shape[:3], interpolation)
        except BoundingBoxError:
            return np.zeros(grid.shape[:3], values.dtype)
    return np.asarray(moved.dataobj)


def spread_over(values: Array, grid: Grid) -> Array:
    """The same values at each position along the modes that they lack."""
    lacking = (1,) * (len(grid.shape) - values.ndim)
    return np.broadcast_to(values.reshape(*values.shape, *lacking), grid.shape)
