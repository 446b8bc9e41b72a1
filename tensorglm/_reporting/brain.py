"""Slices of the brain in millimetres, drawn by nilearn over a grey background.

The subject's left is on the left.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from tensorglm._arrays.io.atlases import opened, placed, read_for
from tensorglm._arrays.io.grid import Grid
from tensorglm._reporting.canvas import GREY
from tensorglm._types import Array, Shape
from tensorglm.errors import InputError

_ALIGNED, _MNI = 2, 4
# Points just inside the template's brain, on each side. Many grids cut off its lowest part.
_BRAIN = np.array(
    [(-62, -25, 5), (62, -25, 5), (0, -95, 5), (0, 62, 5), (0, -25, 72), (0, -45, -42)]
)
_MOST_PIXELS = 200
_SILHOUETTE = "#ececec"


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


def require_cut_coords(cut_coords: Any, grid: Grid) -> Array:
    """Three coordinates within the images."""
    if grid.affine is None or not placed(grid):
        raise InputError(
            "cut_coords is in millimetres, so it needs images of three or more modes whose "
            "headers give an orientation. Leave it out."
        )
    given = list(cut_coords) if np.iterable(cut_coords) else []
    low, high = bounds(grid.shape, grid.affine).T
    if len(given) == 3 and all(isinstance(value, Real) for value in given):
        point = np.array(given, float)
        if ((low <= point) & (point <= high)).all():
            return point
    spans = ", ".join(f"{a:g} to {b:g}" for a, b in zip(low, high, strict=True))
    raise InputError(f"cut_coords={cut_coords!r} must be (x, y, z) in millimetres, within {spans}.")


class Volume:
    """Where each pixel of a slice finds its voxel, however the grid is flipped or turned."""

    def __init__(self, shape: Shape, affine: Array) -> None:
        from nibabel import Nifti1Image
        from nilearn.image import reorder_img, resample_img

        # Voxel numbers are turned in place of values, so that one turning serves every layer.
        numbers = np.arange(1, np.prod(shape[:3]) + 1, dtype=np.int32).reshape(shape[:3])
        axes = np.abs(affine[:3, :3])
        if np.count_nonzero(axes > 1e-6 * axes.max()) == 3:
            square = np.array(affine)
            square[:3, :3] *= axes > 1e-6 * axes.max()
            # nilearn takes any entry below 0.001 for zero, as those of a microscope would be.
            unit = axes.max(axis=0).min()
            square[:3] /= unit
            image = reorder_img(Nifti1Image(numbers, square))
            self.affine = np.diag([unit, unit, unit, 1]) @ image.affine
        else:
            step = np.ptp(bounds(shape, affine), axis=1).max() / _MOST_PIXELS
            # A margin keeps the outer halves of the outermost voxels.
            shifted = affine @ np.vstack([np.c_[np.eye(3), -np.ones(3)], [0, 0, 0, 1]])
            padded = Nifti1Image(np.pad(numbers, 1), shifted)
            image = resample_img(padded, step * np.eye(3), interpolation="nearest")
            self.affine = image.affine
        self.numbers = np.asarray(image.dataobj)
        self.bounds = bounds(self.numbers.shape, self.affine)

    def cut(self, axes: Any, values: Array) -> Array:
        """The slice of a volume on the original grid that nilearn's axes show, or all NaN."""
        normal = "xyz".index(axes.direction)
        low, high = self.bounds[normal]
        if not low < axes.coord < high:
            return np.full(np.delete(self.numbers.shape, normal)[::-1], np.nan)
        numbers = axes.transform_to_2d(self.numbers, self.affine)
        voxels = np.unravel_index(np.maximum(numbers - 1, 0), values.shape)
        return np.where(numbers > 0, values[voxels], np.nan)

    def reach(self, used: Array) -> Array:
        """The bounds of the voxels that are True."""
        turned = np.append(False, used)[self.numbers]
        if not turned.any():
            return self.bounds
        along = [np.flatnonzero(turned.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
        ends = np.array([(each[0] - 0.5, each[-1] + 0.5) for each in along])
        return ends * np.diag(self.affine)[:3, None] + self.affine[:3, 3:]


class Brain:
    """Draws volumes of one grid over a background, or over the outline of the `known` voxels."""

    def __init__(self, affine: Array, known: Array, background: Background | None) -> None:
        self.volume = self._under = Volume(known.shape, affine)
        self.limits = self.volume.reach(known)
        if background is None:
            self._anatomy = np.where(known, 1.0, np.nan)
            self._greys = {"cmap": _one_colour(), "vmin": 0, "vmax": 1}
            return
        if background.affine is not None:
            self._under = Volume(background.values.shape, background.affine)
        visible = np.isfinite(background.values) & (background.values != 0)
        self._anatomy = np.where(visible, background.values, np.nan)
        sample = background.values[visible] if visible.any() else np.ones(1)
        low, high = np.percentile(sample[:: 1 + len(sample) // 100_000], [0.5, 99.5])
        span = (high - low) or 1.0
        # Light greys leave the dark end of the scale to the map.
        self._greys = {"cmap": "gray", "vmin": low - 0.7 * span, "vmax": high + 0.08 * span}
        both = np.hstack([self.limits, self._under.reach(visible)])
        self.limits = np.column_stack([both.min(axis=1), both.max(axis=1)])

    def width(self, direction: str) -> float:
        return float(np.ptp(self.limits[int(direction == "x")]))

    def open(self, ax: Any, direction: str, coord: float) -> Any:
        """nilearn's axes for one slice, with the background and the marks on them."""
        from nilearn.plotting.displays import CutAxes

        low, high = self.volume.bounds["xyz".index(direction)]
        margin = 1e-6 * (high - low)
        axes = CutAxes(ax, direction, float(np.clip(coord, low + margin, high - margin)))
        self._draw(axes, self._under, self._under.cut(axes, self._anatomy), None, self._greys)
        axes.draw_left_right(size=10, bg_color="white", color=GREY)
        ax.set_title(f"{direction} = {round(coord, 3) + 0.0:.4g} mm", fontsize="medium")
        ax.set_axis_off()
        return axes

    def overlay(self, axes: Any, picture: Array, opacity: Any, colours: dict[str, Any]) -> Any:
        """Draw what `volume.cut` gave; returns matplotlib's image."""
        return self._draw(axes, self.volume, picture, opacity, colours)

    def _draw(self, axes: Any, volume: Volume, picture: Array, opacity: Any, colours: Any) -> Any:
        margins = 0.04 * np.ptp(self.limits, axis=1, keepdims=True) * [-1, 1]
        style = {"transparency": opacity, "interpolation": "nearest", **colours}
        image = axes.draw_2d(picture, volume.bounds, self.limits + margins, **style)
        axes.ax.axis(axes.get_object_bounds())
        return image


def _one_colour() -> Any:
    from matplotlib.colors import ListedColormap

    return ListedColormap([_SILHOUETTE])
