"""What is drawn in grey under a map."""

from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from tensorglm._arrays.io.grid import Grid
from tensorglm._arrays.io.resampling import opened, placed, read_for
from tensorglm._types import Array
from tensorglm.errors import InputError

_ALIGNED, _MNI = 2, 4
# Points just inside the template's brain, on each side. Many grids cut off its lowest part.
_BRAIN = np.array(
    [(-62, -25, 5), (62, -25, 5), (0, -95, 5), (0, 62, 5), (0, -25, 72), (0, -45, -42)]
)


@dataclass(frozen=True, eq=False)
class Background:
    """`values` lie on the subjects' grid, unless they have an `affine` of their own."""

    values: Array
    affine: Array | None = None
    #: What the figure must say about it.
    note: str = ""


def read_background(given: Any, grid: Grid) -> Background | None:
    """An array, image, path or "mni". None chooses by the header, and False is no background."""
    if isinstance(given, Background):
        return given
    if given is None:
        return _by_header(grid)
    if given is False:
        return None
    if isinstance(given, str) and given.lower() == "mni":
        if not placed(grid):
            raise InputError(
                'background="mni" needs images of three or more modes whose headers give an '
                "orientation. Leave it out, or give an array of the same shape."
            )
        background, what = _template("as asked"), "The MNI template"
    else:
        what, scan = opened(given, "background")
        values, affine = read_for(scan, grid, what)
        background = Background(np.asarray(values, np.float32), affine)
    if background.affine is not None and grid.affine is not None:
        ours, its = (
            bounds(grid.shape, grid.affine),
            bounds(background.values.shape, background.affine),
        )
        if (ours[:, 0] >= its[:, 1]).any() or (its[:, 0] >= ours[:, 1]).any():
            raise InputError(f"{what} misses the images. Check that both are in the same space.")
    return background


def bounds(shape: tuple[int, ...], affine: Array) -> Array:
    """(3, 2): the least and the most millimetres that a volume reaches along x, y and z."""
    corners = np.array([*product(*[(-0.5, length - 0.5) for length in shape[:3]])])
    world = corners @ affine[:3, :3].T + affine[:3, 3]
    return np.column_stack([world.min(axis=0), world.max(axis=0)])


def _by_header(grid: Grid) -> Background | None:
    if grid.affine is None or not placed(grid):
        return None
    if grid.space_code == _MNI:
        return _template("as the header says")
    voxels = (_BRAIN - grid.affine[:3, 3]) @ np.linalg.inv(grid.affine[:3, :3]).T + 0.5
    if grid.space_code == _ALIGNED and ((voxels >= 0) & (voxels <= grid.shape[:3])).all():
        return _template("assumed: the header says only \u201caligned\u201d")
    return None


def _template(why: str) -> Background:
    return Background(*_mni152(), f"Background: MNI152 template ({why}).")


@cache
def _mni152() -> tuple[Array, Array]:
    from nilearn.datasets import load_mni152_template

    image = load_mni152_template(resolution=1)
    return np.asarray(image.dataobj, np.float32), image.affine
