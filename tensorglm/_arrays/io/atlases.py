"""Atlases, which have a whole number at each voxel, and how an image reaches the subjects' grid."""

import os
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tensorglm._arrays.io.formats import is_path, open_scan
from tensorglm._arrays.io.grid import Grid, trimmed
from tensorglm._arrays.io.scan import Scan, Unusable, explained, warn_of_sides
from tensorglm._types import Array
from tensorglm.errors import DataWarning, InputError, _warn

# Headers scale stored integers in single precision.
_ROUNDING = 1e-3
_FEWEST_LABELS = 3
# Affines are held in single precision, so a centre this near a voxel's face lies on it.
_ON_THE_FACE = 5e-5


@dataclass(frozen=True, eq=False)
class Atlas:
    """`values` lie on the subjects' grid. `labels` are those of the atlas as it was given."""

    values: Array
    labels: list[int]
    what: str
    notes: tuple[str, ...] = ()


def read_atlas(given: Any, grid: Grid) -> Atlas:
    """An array, image or path. One on another grid is resampled to the nearest voxel."""
    if isinstance(given, Atlas):
        return given
    what, scan = given if isinstance(given, Opened) else opened(given, "atlas")
    shape, grid = grid.shape, as_volume(grid)
    values, affine = read_for(scan, grid, what)
    values = _whole_numbers(values, what)
    labels = sorted(int(label) for label in pd.unique(values.ravel("K")) if label)
    if not labels:
        raise InputError(f"{what} is 0 everywhere. Its regions must have labels from 1 upwards.")
    if affine is None:
        return Atlas(spread_over(values, grid).reshape(shape), labels, what)
    assert grid.affine is not None
    moved = resampled(values, affine, grid)
    sizes = abs(np.linalg.det(grid.affine) / np.linalg.det(affine))
    inside = np.count_nonzero(moved) * sizes / np.count_nonzero(values)
    remedy = "Check that both are in the same space, such as MNI."
    if not inside:
        raise InputError(
            f"{what} misses the images: none of its regions lies within them. {remedy}"
        )
    notes = ["The atlas was resampled to the images' grid, by the nearest voxel."]
    if inside < 0.5:
        notes.append(f"Only {inside:.0%} of the atlas lies within the images. {remedy}")
        _warn(notes[-1], DataWarning)
    return Atlas(spread_over(moved, grid).reshape(shape), labels, what, tuple(notes))


def looks_like_atlas(values: Array) -> bool:
    """Whether an array holds several positive whole numbers, as weights seldom do."""
    distinct = pd.unique(values.ravel("K"))
    distinct = distinct[np.isfinite(distinct) & (distinct != 0)].astype(float)
    whole = np.all((distinct > 0.5) & (np.abs(distinct - np.rint(distinct)) < _ROUNDING))
    return bool(whole) and len(distinct) >= _FEWEST_LABELS


def _whole_numbers(values: Array, what: str) -> Array:
    if values.dtype.kind == "f":
        values = np.where(np.isnan(values), 0, values)
        with np.errstate(invalid="ignore"):
            fractional = ~(np.abs(values - np.rint(values)) < _ROUNDING)
        if fractional.any():
            raise InputError(
                f"{what} has fractional labels, such as {values[fractional][0]:.4g}; they must be "
                "whole numbers. If it was interpolated, give the original, which is resampled "
                "here. If it holds probabilities, give each voxel its likeliest region."
            )
        values = np.rint(values)
    low, high = float(values.min()), float(values.max())
    if low < 0 or high >= 2**31:
        raise InputError(
            f"{what} has the label {low if low < 0 else high:g}. Labels run from 1 to 2**31 - 1, "
            "with 0 for no region."
        )
    return values.astype(np.int32)


class Opened(NamedTuple):
    """What to call an array, image or path in messages, and its header."""

    what: str
    scan: Scan


def opened(given: Any, role: str) -> Opened:
    """Its values are read when they are first needed, and then kept."""
    what = f"The {role} {os.fspath(given)!r}" if is_path(given) else f"The {role}"
    with explained(f"{what} {{}}. Give an image, an array or a path."):
        scan = open_scan(given)
    warn_of_sides(scan, what)
    return Opened(what, replace(scan, read=cache(scan.read)))


def values_of(scan: Scan, what: str) -> Array:
    with explained(f"{what} {{}}. Replace the file."):
        return scan.read()


def placed(grid: Grid) -> bool:
    """Whether its first three modes have a place and a direction in the world."""
    if grid.affine is None or not grid.oriented or len(grid.shape) < 3:
        return False
    return bool(np.linalg.matrix_rank(grid.affine[:3, :3]) == 3)


def as_volume(grid: Grid) -> Grid:
    """An image of two modes is one slice of a volume."""
    flat = grid.affine is not None and len(grid.shape) == 2
    return replace(grid, shape=(*grid.shape, 1)) if flat else grid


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
    own = as_volume(scan.grid)
    if len(trimmed(own.shape, 3)) > 3 and placed(own):
        raise InputError(f"{what} has shape {own.shape}; it must be a single volume.")
    if not (placed(own) and placed(grid)):
        raise InputError(
            f"{what} {difference}, and only images whose headers give an orientation can be "
            "resampled. Resample it to the grid of the subjects' arrays."
        )
    return values_of(scan, what).reshape(own.shape[:3]), own.affine


def resampled(values: Array, affine: Array, grid: Grid) -> Array:
    """At each of the grid's centres, the value of the voxel that holds it, or zero if none does.

    nilearn would drop the centres in the outer halves of the outermost voxels.
    """
    from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation

    # A centre on a face between two voxels must go the same way however the volume is stored.
    orientation = io_orientation(affine)
    affine = affine @ inv_ornt_aff(orientation, values.shape)
    values = apply_orientation(values, orientation)
    assert grid.affine is not None
    to_voxels, lengths = np.linalg.solve(affine, grid.affine)[:3], np.array(values.shape)[:, None]
    plane = to_voxels[:, 1:3] @ np.indices(grid.shape[1:3]).reshape(2, -1) + to_voxels[:, 3:]
    moved = np.zeros((grid.shape[0], plane.shape[1]), values.dtype)
    for position, row in enumerate(moved):
        places = plane + position * to_voxels[:, :1] + 0.5 + _ON_THE_FACE
        inside = ((places >= 0) & (places <= lengths + 2 * _ON_THE_FACE)).all(axis=0)
        row[inside] = values[tuple(np.minimum(places[:, inside].astype(int), lengths - 1))]
    return moved.reshape(grid.shape[:3])


def spread_over(values: Array, grid: Grid) -> Array:
    """The same values at each position along the modes that they lack."""
    lacking = (1,) * (len(grid.shape) - values.ndim)
    return np.broadcast_to(values.reshape(*values.shape, *lacking), grid.shape)
