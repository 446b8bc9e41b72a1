"""An array of any order as a line, a heat map or slices."""

import itertools
import textwrap
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tensorglm._arrays.io.atlases import placed
from tensorglm._arrays.io.grid import Grid
from tensorglm._arrays.io.labels import Axes
from tensorglm._reporting.brain import Background, Brain
from tensorglm._reporting.canvas import (
    BLUE,
    GREY,
    LITERAL,
    RED,
    headline,
    label,
    name_ticks,
    new_figure,
)
from tensorglm._types import Array, Shape

_NO_VALUE = "#d9d9d9"
_MARK: dict[str, Any] = {"marker": "P", "color": "white", "mec": "black", "mew": 0.5, "ms": 6}


@dataclass(frozen=True)
class Plane:
    """Two modes of an array, laid out as a matrix is printed, with the others held `at` a voxel."""

    #: None for a single row.
    down: int | None
    across: int
    shape: Shape
    at: Shape

    @property
    def _index(self) -> tuple[slice | int, ...]:
        shown = self.down, self.across
        return tuple(slice(None) if mode in shown else i for mode, i in enumerate(self.at))

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """Left, right, bottom and top."""
        rows = 1 if self.down is None else self.shape[self.down]
        return -0.5, self.shape[self.across] - 0.5, rows - 0.5, -0.5

    @property
    def title(self) -> str:
        spelled = (":" if isinstance(i, slice) else str(i) for i in self._index)
        return f"[{', '.join(spelled)}]" if len(self.shape) > 2 else ""

    def cut(self, array: Array) -> Array:
        return np.atleast_2d(array[self._index]).astype(float)


def peak(values: Array) -> Shape:
    """The voxel that is largest in size. A coarse basis ties many, and then it is a central one."""
    sizes = np.nan_to_num(np.abs(values))
    if not sizes.any():
        return tuple(length // 2 for length in values.shape)
    tied = np.argwhere(sizes >= sizes.max() * (1 - 1e-9))
    return tuple(tied[np.square(tied - tied.mean(axis=0)).sum(axis=1).argmin()].tolist())


def long_modes(shape: Shape) -> list[int]:
    return [mode for mode, length in enumerate(shape) if length > 1] or [0]


def index_planes(shape: Shape, at: Shape) -> list[Plane]:
    """Each pair of the first three modes that are longer than 1, or the only such mode."""
    modes = long_modes(shape)[:3]
    pairs = [Plane(down, across, shape, at) for down, across in itertools.combinations(modes, 2)]
    return pairs or [Plane(None, modes[0], shape, at)]


@dataclass(frozen=True)
class Map:
    """Values on a grid, NaN where there are none. Only those that are `kept` get a colour."""

    values: Array
    grid: Grid
    quantity: str
    title: str
    signed: bool = True
    kept: Array | None = None
    background: Background | None = None
    #: Family-wise p-values, where the values are those of a test.
    adjusted: Array | None = None

    @property
    def shown(self) -> Array:
        return self.values if self.kept is None else np.where(self.kept, self.values, np.nan)

    @property
    def cmap(self) -> str:
        return "RdBu_r" if self.signed else "viridis"

    @property
    def short_quantity(self) -> str:
        return textwrap.fill(self.quantity, 20)


def plot_map(map_: Map, at: Shape | None, point: Array | None, vmax: Any, cmap: Any) -> Any:
    """Slices across the first three modes, and a line along each further one.

    They pass through the voxel `at`, or a `point` in millimetres, or else the peak.
    """
    values, shown, grid = map_.values, map_.shown, map_.grid
    at = at or peak(shown if np.isfinite(shown).any() else values)
    modes, brain = long_modes(grid.shape), placed(grid)
    lines = [mode for mode in modes if mode > 2] if brain else modes[3:] if modes[1:] else modes
    if point is not None and grid.affine is not None:
        voxel = np.rint(np.linalg.solve(grid.affine, [*point, 1])[:3]).astype(int)
        at = (*np.clip(voxel, 0, np.array(grid.shape[:3]) - 1).tolist(), *at[3:])
    sliced = brain or len(modes) > 1
    width, height = (5.6, 3.8) if map_.adjusted is None else (7.2, 5.6 if sliced else 3.8)
    width, height = (10.5, 3.8) if len(modes) > 2 else (width, height)
    figure = new_figure(width, height + 2.2 * bool(sliced and lines))
    rows = figure.add_gridspec(2, 1, height_ratios=[3, 2]) if sliced and lines else None
    if sliced:
        vmax = vmax or float(np.nan_to_num(np.abs(values)).max()) or 1.0
        cmap = cmap or map_.cmap
        colours = {"cmap": cmap, "vmin": -vmax if map_.signed else 0.0, "vmax": vmax}
        layout = rows[0].subgridspec if rows else figure.add_gridspec
        if brain:
            images = _draw_brain(layout, map_, shown, at, point, colours)
        else:
            images = _draw_planes(layout, map_, shown, at, colours)
        bar = figure.colorbar(images[0], ax=[image.axes for image in images], shrink=0.8)
        bar.set_label(map_.quantity, **LITERAL)
    cells = rows[1].subgridspec(1, len(lines)) if rows else None
    for position, mode in enumerate(lines):
        cell = 111 if cells is None else cells[position]
        _draw_line(figure.add_subplot(cell), map_, at, mode, marked=sliced)
    headline(figure, map_.title)
    footnote(figure, map_.background)
    if map_.adjusted is not None and sliced and not brain:
        figure.supxlabel(
            "What passes is outlined. The rest is paler.", fontsize="small", color=GREY
        )
    return figure


def volume_at(values: Array, further: Shape) -> Array:
    """The first three modes, at these positions along any others."""
    index: Any = (..., *further)
    return values[index]


def volume_of(background: Background | None, further: Shape) -> Background | None:
    if background is None or background.values.ndim == 3:
        return background
    return replace(background, values=volume_at(background.values, further))


def footnote(figure: Any, background: Background | None) -> None:
    if background is not None and background.note:
        figure.supxlabel(background.note, fontsize="small", color=GREY)


def draw_plane(
    ax: Any, plane: Plane, labels: Axes, below: Array | None, picture: Array, style: dict[str, Any]
) -> Any:
    """A picture over another in grey, which is white if it is flat; returns matplotlib's image."""
    square = max(picture.shape) <= 3 * min(picture.shape)
    placing = {
        "origin": "upper",
        "interpolation": "nearest",
        "aspect": "equal" if square else "auto",
    }
    ax.set_facecolor(_NO_VALUE)
    ax.grid(False)
    if below is not None:
        flat = np.all(np.isnan(below) | (below == 1))
        ax.imshow(below, cmap="gray", vmin=0 if flat else None, vmax=1 if flat else None, **placing)
    image = ax.imshow(picture, **style, **placing)
    label(ax, f"mode {plane.across}", f"mode {plane.down}" * (plane.down is not None), plane.title)
    ax.locator_params(nbins=5, integer=True, steps=[1, 2, 5, 10])
    name_ticks(ax.xaxis, labels[plane.across])
    if plane.down is None:
        ax.set_yticks([])
    else:
        name_ticks(ax.yaxis, labels[plane.down])
    return image


def outline(ax: Any, padded: Array, extent: Any, **style: Any) -> Array:
    """Draw where a picture, padded by one pixel, changes value; returns a pixel's size."""
    from matplotlib.collections import LineCollection

    left, right, bottom, top = extent
    steps = np.array([right - left, bottom - top]) / (np.array(padded.shape[::-1]) - 2)
    lines = []
    for axis, along in ((0, (1, 0)), (1, (0, 1))):
        ends = np.argwhere(np.diff(padded, axis=axis))[:, ::-1]
        lines.append(np.stack([ends - along, ends], axis=1) * steps + (left, top))
    ax.add_collection(LineCollection(list(np.vstack(lines)), **style), autolim=False)
    return steps


def _draw_brain(
    layout: Any, map_: Map, shown: Array, at: Shape, point: Array | None, colours: dict[str, Any]
) -> list[Any]:
    """Sagittal, coronal and axial slices."""
    affine, further = map_.grid.affine, at[3:]
    assert affine is not None
    known = ~np.isnan(volume_at(map_.values, further))
    brain = Brain(affine, known, volume_of(map_.background, further))
    point = (affine @ [*at[:3], 1])[:3] if point is None else point
    lengths = brain.volume.numbers.shape
    normals = [k for k in range(3) if min(np.delete(lengths, k)) > 1] or [2]
    widths = [brain.width("xyz"[normal]) for normal in normals]
    panels, images = layout(1, len(normals), width_ratios=widths).subplots(squeeze=False)[0], []
    for ax, normal in zip(panels, normals, strict=True):
        axes = brain.open(ax, "xyz"[normal], point[normal])
        picture = brain.volume.cut(axes, volume_at(shown, further))
        images.append(brain.overlay(axes, picture, _opacity(map_, picture, colours), colours))
        if len(normals) > 1:
            ax.plot(*np.delete(point, normal), **_MARK)
    return images


def _draw_planes(layout: Any, map_: Map, shown: Array, at: Shape, colours: Any) -> list[Any]:
    planes, images = index_planes(shown.shape, at), []
    for ax, plane in zip(layout(1, len(planes)).subplots(squeeze=False)[0], planes, strict=True):
        picture, below = plane.cut(shown), None
        if map_.background is not None:
            below = plane.cut(map_.background.values)
        elif map_.kept is not None:
            below = np.where(np.isnan(plane.cut(map_.values)), np.nan, 1.0)
        style = {"alpha": _opacity(map_, picture, colours), **colours}
        if map_.adjusted is not None:
            # A test's whole map is worth seeing, so what does not pass is only paler.
            passing, picture = np.isfinite(picture), plane.cut(map_.values)
            style["alpha"] = np.where(passing, 1.0, 0.45)
            outline(ax, np.pad(passing, 1), plane.extent, colors="black", linewidths=0.8)
        images.append(draw_plane(ax, plane, map_.grid.axes, below, picture, style))
        if len(long_modes(shown.shape)) > 2:
            ax.plot(at[plane.across], at[plane.down or 0], **_MARK)
    return images


def _opacity(map_: Map, picture: Array, colours: dict[str, Any]) -> Array | None:
    """An opaque map would hide the anatomy, so small values fade."""
    if map_.background is None or map_.kept is not None:
        return None
    return np.sqrt(np.clip(np.nan_to_num(np.abs(picture)) / colours["vmax"], 0, 1))


def _draw_line(ax: Any, map_: Map, at: Shape, mode: int, marked: bool) -> None:
    along: Any = (*at[:mode], slice(None), *at[mode + 1 :])
    values = map_.values[along]
    ax.plot(values, ".-", color=BLUE if map_.kept is None else GREY)
    if map_.kept is not None:
        ax.plot(np.where(map_.kept[along], values, np.nan), "o", color=RED)
    ax.axhline(0, color=GREY, linewidth=0.6)
    if marked:
        ax.axvline(at[mode], color=GREY, linestyle=":")
    ax.locator_params("x", integer=True, min_n_ticks=1)
    label(ax, f"mode {mode}", map_.quantity, "at the marked voxel" if marked else "")
    name_ticks(ax.xaxis, map_.grid.axes[mode])
