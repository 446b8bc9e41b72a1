"""The grid that an array lies on, and whether two grids are the same."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tensorglm._limits import MAX_ORDER, MAX_VOXELS
from tensorglm._types import Array, Shape
from tensorglm.errors import InputError, LimitError

# Headers hold affines in single precision, and programs round them differently.
_VOXEL_FRACTION = 1e-3
_ROUNDING = 2e-5


@dataclass(frozen=True, eq=False)
class Grid:
    """A shape and, for an image, its place in the world."""

    shape: Shape
    affine: Array | None = None
    space_code: int | None = None

    def difference(self, expected: "Grid") -> str | None:
        """How this grid departs from the expected one, as the end of a sentence."""
        if trimmed(self.shape) != trimmed(expected.shape):
            return f"has shape {self.shape}, not {expected.shape}"
        if self.affine is None or expected.affine is None or self.affine is expected.affine:
            return None
        axes, wanted = self.affine[:3, :3], expected.affine[:3, :3]
        tolerance = max(_ROUNDING, _VOXEL_FRACTION * np.linalg.norm(wanted, axis=0).min())
        if np.abs(self.affine - expected.affine).max() <= tolerance:
            return None
        if np.abs(axes - wanted).max() <= tolerance:
            shift = np.linalg.norm(self.affine[:3, 3] - expected.affine[:3, 3])
            return f"is shifted by {shift:.3g} mm"
        flipped = np.flatnonzero(np.abs(axes + wanted).max(axis=0) <= tolerance)
        if len(flipped):
            return f"is flipped along mode {' and '.join(map(str, flipped))}"
        return "has another voxel size or orientation (its affine differs)"


def commonest(grids: Sequence[Grid]) -> Grid:
    """The grid that most share, so that an odd file is blamed even when it comes first."""
    core = Counter(trimmed(grid.shape) for grid in grids).most_common(1)[0][0]
    grids = [grid for grid in grids if trimmed(grid.shape) == core]
    shape = min((grid.shape for grid in grids), key=len)
    placed = [(np.round(g.affine, 2) + 0.0, g) for g in grids if g.affine is not None]
    if not placed:
        return Grid(shape)
    key = Counter(affine.tobytes() for affine, _ in placed).most_common(1)[0][0]
    chosen = next(grid for affine, grid in placed if affine.tobytes() == key)
    return Grid(shape, chosen.affine, chosen.space_code)


def trimmed(shape: Shape, keep: int = 0) -> Shape:
    """`shape` without trailing modes of length 1, which programs add and drop freely."""
    while len(shape) > keep and shape[-1] == 1:
        shape = shape[:-1]
    return shape


def check_shape(shape: Shape, name: str) -> None:
    """Refuse one subject's shape if it is empty or past the limits."""
    if not shape:
        raise InputError(
            f"{name!r} has one number per subject, and a tensor term needs an array per subject. "
            "Use it as an ordinary covariate, or put the subjects on axis 0 of a larger array."
        )
    if min(shape) < 1:
        raise InputError(f"The arrays in {name!r} have shape {shape}; no mode may be empty.")
    if len(shape) > MAX_ORDER:
        raise LimitError(
            f"The arrays in {name!r} have {len(shape)} modes, and the limit is {MAX_ORDER}. "
            "Merge some modes with reshape."
        )
    if math.prod(shape) > MAX_VOXELS:
        raise LimitError(
            f"The arrays in {name!r} have shape {shape}, which is {math.prod(shape):,} entries "
            f"per subject, and the limit is {MAX_VOXELS:,}. Crop or resample them first."
        )


def is_real(dtype: Any) -> bool:
    return np.dtype(dtype).kind in "biuf"
