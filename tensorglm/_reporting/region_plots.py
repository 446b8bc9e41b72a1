"""The regions that were named, in their place, above every region's effect with its interval."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from tensorglm._analysis.regions import Regions
from tensorglm._arrays.io.resampling import placed
from tensorglm._reporting.backgrounds import Background, read_background
from tensorglm._reporting.brain import Brain, require_cut_coords
from tensorglm._reporting.canvas import BLUE, GREY, LITERAL, RED, label, new_figure
from tensorglm._reporting.planes import index_planes, peak
from tensorglm._reporting.regions import p_cell, ranked
from tensorglm._reporting.slices import draw_plane, footnote, volume_at, volume_of
from tensorglm._types import Array
from tensorglm.errors import InputError

_SLICES, _MOST_LABELS, _LONGEST_NAME = 6, 32, 56
# In the order of `Regions.standing`.
_LEGEND = {
    "not named": GREY,
    "named, positive": RED,
    "named, negative": BLUE,
    "in a named group, positive": "#f0922b",
    "in a named group, negative": "#4fb3d9",
}
_COLOURS = list(_LEGEND.values())


def draw_regions(found: Regions, background: Any, cut_coords: Any, rows: int = 32) -> Any:
    from matplotlib.patches import Patch

    if not (isinstance(rows, Integral) and rows > 0):
        raise InputError(f"max_rows={rows!r} must be a positive whole number.")
    grid, standing = found.geometry.grid, found.standing
    under = read_background(background, grid)
    point = None if cut_coords is None else require_cut_coords(cut_coords, grid)
    table = ranked(found)
    table = table.iloc[np.argsort(standing[table.index] == 0, kind="stable")][:rows]
    # The clearest region decides where to cut when none is named.
    shown = np.flatnonzero(standing) if standing.any() else table.index[:1].to_numpy()
    heights = [2.5 if placed(grid) or len(grid.shape) < 2 else 3.4, 1.0 + 0.2 * len(table)]
    figure = new_figure(10.5, sum(heights) + 0.4)
    top, bottom = figure.subfigures(2, 1, height_ratios=heights)
    if placed(grid):
        _in_the_brain(top, found, standing, shown, under, point)
    else:
        _in_the_array(top, found, standing, table.index[:1].to_numpy(), under)
    _effects(bottom.add_subplot(), found, table, standing)
    present = [(text, colour) for i, (text, colour) in enumerate(_LEGEND.items()) if i in standing]
    handles = [Patch(color=colour, label=text) for text, colour in present]
    bottom.legend(handles=handles, loc="outside upper center", ncols=5, frameon=False)
    what = "regions" if standing.any() else "no region stands out"
    title = f"{found.term}: {what} at adjusted p \u2264 {found.alpha:g} ({found.adjust})"
    figure.suptitle(title, fontsize="medium", weight="bold", **LITERAL)
    figure.get_layout_engine().set(h_pad=0.07)
    footnote(top, under)
    return figure


def _in_the_brain(
    figure: Any, found: Regions, standing: Array, shown: Array, under: Background | None, point: Any
) -> None:
    affine, rows = found.geometry.affine, found.rows
    assert affine is not None
    further = _centre(rows, shown[:1])[3:] if rows.ndim > 3 else ()
    rows, known = (volume_at(each, further) for each in (rows, ~found.geometry.constant))
    brain = Brain(affine, known | (rows < len(standing)), volume_of(under, further))
    if point is None:
        cuts = [("z", level) for level in _levels(brain, rows, len(standing), shown)]
    else:
        cuts = list(zip("xyz", point, strict=True))
    widths = [brain.width(direction) for direction, _ in cuts]
    panels = figure.subplots(1, len(cuts), width_ratios=widths, squeeze=False)[0]
    for ax, (direction, coord) in zip(panels, cuts, strict=True):
        axes = brain.open(ax, direction, coord)
        picture = brain.volume.cut(axes, rows)
        image = brain.overlay(axes, _coloured(picture, standing), 0.85, _palette())
        _outline(ax, picture, image.get_extent(), found, standing)


def _levels(brain: Brain, rows: Array, count: int, shown: Array) -> Array:
    """Heights of axial slices: first enough to show each of these regions well, then a spread."""
    turned = np.append(count, rows)[brain.volume.numbers]
    areas = np.array([np.bincount(cut.ravel(), minlength=count + 1) for cut in turned.T])[:, :-1]
    quality, chosen = areas[:, shown] / np.maximum(areas[:, shown].max(axis=0), 1), list[int]()
    near = np.flatnonzero(quality.max(axis=1, initial=0) >= 0.25)
    wide = np.flatnonzero(areas.sum(axis=1) >= 0.35 * areas.sum(axis=1).max())
    while len(chosen) < _SLICES and quality.any():
        chosen.append(int(quality.sum(axis=1).argmax()))
        quality = quality * (quality[chosen[-1]] < 0.5)
    for free, least in ((near, max(len(wide) / 16, 1)), (wide, 1)):
        while len(chosen) < _SLICES and len(free):
            gaps = np.abs(free[:, None] - np.array(chosen or [-1])).min(axis=1)
            if gaps.max() < least:
                break
            chosen.append(int(free[gaps.argmax()]))
    return np.sort(chosen) * brain.volume.affine[2, 2] + brain.volume.affine[2, 3]


def _in_the_array(
    figure: Any, found: Regions, standing: Array, first: Array, under: Background | None
) -> None:
    planes = index_planes(found.rows.shape, _centre(found.rows, first))
    for ax, plane in zip(figure.subplots(1, len(planes), squeeze=False)[0], planes, strict=True):
        picture = plane.cut(found.rows)
        inside = np.where(picture < len(standing), 1.0, np.nan)
        below = inside if under is None else plane.cut(under.values)
        draw_plane(
            ax, plane, found.geometry.labels, below, _coloured(picture, standing), _palette()
        )
        _outline(ax, picture, plane.extent, found, standing, every=len(standing) <= _MOST_LABELS)


def _centre(rows: Array, chosen: Array) -> tuple[int, ...]:
    return peak(np.isin(rows, chosen).astype(np.float32))


def _coloured(picture: Array, standing: Array) -> Array:
    codes = np.append(standing, 0)[np.nan_to_num(picture, nan=len(standing)).astype(int)]
    return np.where(codes > 0, codes, np.nan)


def _palette() -> dict[str, Any]:
    from matplotlib.colors import ListedColormap

    return {"cmap": ListedColormap(_COLOURS), "vmin": -0.5, "vmax": len(_COLOURS) - 0.5}


def _outline(
    ax: Any, picture: Array, extent: Any, found: Regions, standing: Array, every: bool = False
) -> None:
    """Draw the regions' borders, and write the labels of the named ones, or of `every` one."""
    from matplotlib.collections import LineCollection
    from matplotlib.patheffects import withStroke

    rows = np.pad(np.nan_to_num(picture, nan=len(standing)), 1, constant_values=len(standing))
    left, right, bottom, top = extent
    steps = np.array([(right - left) / picture.shape[1], (bottom - top) / picture.shape[0]])
    lines = []
    for axis, along in ((0, (1, 0)), (1, (0, 1))):
        ends = np.argwhere(np.diff(rows, axis=axis))[:, ::-1]
        lines.append(np.stack([ends - along, ends], axis=1) * steps + (left, top))
    borders = LineCollection(list(np.vstack(lines)), colors="#333333", linewidths=0.35, alpha=0.7)
    ax.add_collection(borders, autolim=False)
    style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": "small"}
    style |= {"path_effects": [withStroke(linewidth=2, foreground="white")]}
    for row in np.unique(rows[rows < len(standing)]).astype(int):
        if every or standing[row]:
            deepest = peak(ndimage.distance_transform_edt(rows == row))
            x, y = (np.array(deepest[::-1]) - 0.5) * steps + (left, top)
            ax.text(x, y, str(found.table["label"][row]), **style)


def _effects(ax: Any, found: Regions, table: pd.DataFrame, standing: Array) -> None:
    low, high = found.intervals(0.05).loc[table.index].to_numpy().T
    places, colours = np.arange(len(table)), [_COLOURS[code] for code in standing[table.index]]
    ax.axvline(0, color="black", linewidth=0.7)
    ax.hlines(places, low, high, colors=colours, linewidth=1.4)
    ax.scatter(table["effect"], places, color=colours, s=20, zorder=3)
    if len(table):
        # One rarely touched region's interval must not flatten all the others.
        reach = max(3 * np.median(high - low), 1.2 * np.abs(table["effect"]).max())
        ends = max(min(low.min(), 0), -reach), min(max(high.max(), 0), reach)
        ax.set_xlim(np.array(ends) + 0.02 * np.ptp(ends) * np.array([-1, 1]))
    names = [_tick(row.label, row.name) for row in table.itertuples()]
    ax.set_yticks(places, names, fontsize="small", **LITERAL)
    ax.set_ylim(len(table) - 0.4, -1.4)
    total = len(ranked(found))
    some = f"; the clearest {len(table)} of {total}" * (total > len(table))
    label(ax, f"effect beside all other regions, with its unadjusted 95% interval{some}", "")
    ax.spines["left"].set_visible(False)
    ax.tick_params("y", length=0)
    columns = {
        "subjects": map(str, table["subjects"]),
        "adjusted p": map(p_cell, table["adjusted"]),
    }
    if in_group := {k: p_cell(g.adjusted) for g in found.groups.itertuples() for k in g.labels}:
        columns["its group's"] = map(lambda k: in_group.get(k, ""), table["label"])
    columns["p alone"] = map(p_cell, table["marginal_pvalue"])
    style = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points"}
    style |= {"ha": "right", "va": "center", "fontsize": "small", "annotation_clip": False}
    offset = 0.0
    for title, texts in columns.items():
        offset += 12 + 5 * len(title)
        for place, text in enumerate([title, *texts], -1):
            ax.annotate(
                text, (1, place), (offset, 0), weight="bold" if place < 0 else None, **style
            )


def _tick(number: int, name: str) -> str:
    if len(name) > _LONGEST_NAME:
        # The side of the brain is at one end of a name or at the other.
        name = f"{name[: _LONGEST_NAME // 2]}\u2026{name[1 - _LONGEST_NAME // 2 :]}"
    return name if name == str(number) else f"{name} ({number})"
