"""Atlases: a whole number at each voxel, which is 0 outside every region."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._arrays.io.grid import Grid
from tensorglm._arrays.io.resampling import Opened, opened, read_for, resampled, spread_over
from tensorglm._types import Array
from tensorglm.errors import DataWarning, InputError, _warn

# Headers scale stored integers in single precision.
_ROUNDING = 1e-3
_FEWEST_LABELS = 3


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
    values, affine = read_for(scan, grid, what)
    values = _whole_numbers(values, what)
    labels = sorted(int(label) for label in pd.unique(values.ravel("K")) if label)
    if not labels:
        raise InputError(f"{what} is 0 everywhere. Its regions must have labels from 1 upwards.")
    if affine is None:
        return Atlas(spread_over(values, grid), labels, what)
    assert grid.affine is not None
    moved = resampled(values, affine, grid, "nearest")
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
    return Atlas(spread_over(moved, grid), labels, what, tuple(notes))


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
