"""An array of any order as a line, a heat map or slices."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from tensorglm._arrays.io.labels import Axes
from tensorglm._reporting.canvas import BLUE, GREY, LITERAL, RED, label, name_ticks, new_figure
from tensorglm._reporting.planes import Plane, index_planes, is_placed, peak, world_planes
from tensorglm._types import Array, Shape

_NO_VALUE = "#d9d9d9"


@dataclass(frozen=True)
class Map:
    """Values on a grid, NaN where there are none. Only those that are `kept` get a colour."""

    values: Array
    quantity: str
    title: str
    signed: bool = True
    affine: Array | None = None
    kept: Array | None = None
    background: Array | None = None
    #: Each mode's labels, if any has them.
    labels: Axes = ()


def plot_map(
    map_: Map, at: Shape | None = None, vmax: float | None = None, cmap: Any = None
) -> Any:
    """Slices across the first three modes, and a line along each further one, through `at`."""
    values, shape = map_.values, map_.values.shape
    shown = values if map_.kept is None else np.where(map_.kept, values, np.nan)
    at = at or peak(shown if np.isfinite(shown).any() else values)
    modes = [mode for mode, length in enumerate(shape) if length > 1] or [0]
    if map_.affine is not None and is_placed(shape, map_.affine):
        planes, lines = world_planes(shape, at, map_.affine), [mode for mode in modes if mode > 2]
    else:
        planes, lines = index_planes(shape, at, modes[:3]), modes[3:] if modes[1:] else modes

    figure = new_figure(10.5 if len(planes) > 1 else 5.6, 3.8 + 2.2 * bool(planes and lines))
    rows = figure.add_gridspec(2, 1, height_ratios=[3, 2]) if planes and lines else None
    if planes:
        vmax = vmax or float(np.nan_to_num(np.abs(values)).max()) or 1.0
        colours = {
            "cmap": cmap or ("RdBu_r" if map_.signed else "viridis"),
            "vmin": -vmax if map_.signed else 0.0,
            "vmax": vmax,
        }
        widths = [plane.extent[1] - plane.extent[0] if plane.sides else 1 for plane in planes]
        top = rows[0].subgridspec if rows else figure.add_gridspec
        axes = list(top(1, len(planes), width_ratios=widths).subplots(squeeze=False)[0])
        for ax, plane in zip(axes, planes, strict=True):
            image = _draw_plane(ax, plane, map_, shown, colours)
            if len(modes) > 2:
                ax.plot(*plane.mark, "P", color="white", mec="black", mew=0.5, markersize=6)
        if any(map_.labels) and not planes[0].sides:
            for ax, (down, across) in zip(axes, combinations(modes[:3], 2), strict=True):
                name_ticks(ax.yaxis, map_.labels[down])
                name_ticks(ax.xaxis, map_.labels[across])
        figure.colorbar(image, ax=axes, shrink=0.8).set_label(map_.quantity, **LITERAL)
    cells = rows[1].subgridspec(1, len(lines)) if rows else None
    for position, mode in enumerate(lines):
        cell = 111 if cells is None else cells[position]
        _draw_line(figure.add_subplot(cell), map_, at, mode, marked=bool(planes))
    figure.suptitle(map_.title, fontsize="medium", **LITERAL)
    return figure


def _draw_plane(ax: Any, plane: Plane, map_: Map, shown: Array, colours: dict[str, Any]) -> Any:
    square = plane.sides or max(plane.inside.shape) <= 3 * min(plane.inside.shape)
    placing = {
        "extent": plane.extent,
        "origin": "upper",
        "interpolation": "nearest",
        "aspect": "equal" if square else "auto",
    }
    picture, opacity = plane.cut(shown), None
    ax.set_facecolor(_NO_VALUE)
    ax.grid(False)
    if map_.background is not None:
        ax.imshow(plane.cut(map_.background), cmap="gray", **placing)
        # An opaque map would hide the anatomy, so small values fade.
        faded = np.sqrt(np.clip(np.nan_to_num(np.abs(picture)) / colours["vmax"], 0, 1))
        opacity = faded if map_.kept is None else None
    elif map_.kept is not None:
        tested = np.where(np.isnan(plane.cut(map_.values)), np.nan, 1.0)
        ax.imshow(tested, cmap="gray", vmin=0, vmax=1, **placing)
    image = ax.imshow(picture, alpha=opacity, **colours, **placing)
    label(ax, *plane.labels, plane.title)
    ax.locator_params(nbins=5, integer=not plane.sides, steps=[1, 2, 5, 10])
    places = [(0.04, 0.5), (0.96, 0.5), (0.5, 0.04), (0.5, 0.96)]
    box = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
    for letter, place in zip(plane.sides, places, strict=False):
        ax.text(*place, letter, transform=ax.transAxes, ha="center", va="center", bbox=box)
    return image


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
    if map_.labels:
        name_ticks(ax.xaxis, map_.labels[mode])
