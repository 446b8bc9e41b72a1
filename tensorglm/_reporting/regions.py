"""Tests of regions in words, as tables and as pictures."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from tensorglm._analysis.regions import Regions
from tensorglm._arrays.io.atlases import placed
from tensorglm._arrays.io.labels import Axes, Axis
from tensorglm._reporting.brain import Background, Brain, read_background, require_cut_coords
from tensorglm._reporting.canvas import (
    BLUE,
    GREY,
    LITERAL,
    RED,
    column,
    headline,
    label,
    new_figure,
    say,
)
from tensorglm._reporting.findings import Findings, direction, p_cell, p_is
from tensorglm._reporting.rendering import TextTable
from tensorglm._reporting.slices import (
    draw_plane,
    footnote,
    index_planes,
    outline,
    peak,
    volume_at,
    volume_of,
)
from tensorglm._types import Array
from tensorglm.errors import InputError

_MOST_NAMES = 6
_COLUMNS = {
    "label": "label",
    "subjects": "subjects",
    "effect": "effect",
    "se": "se",
    "pvalue": "p",
    "adjusted": "adjusted",
    "marginal_pvalue": "p alone",
}
_KEY = (
    "'p alone' ignores the other regions and is not adjusted, so it is also small for a region "
    "that only varies together with one that matters. 'like' is the label of the region that is "
    "hardest to tell from this one."
)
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


def ranked(found: Regions) -> pd.DataFrame:
    """The regions that were tested, the clearest first."""
    return found.table.dropna(subset="pvalue").sort_values(["adjusted", "pvalue"], kind="stable")


def named(found: Regions) -> pd.DataFrame:
    table = ranked(found)
    return table[table["adjusted"] <= found.alpha]


def answers(found: Regions) -> list[str]:
    """Where the effect is, in a sentence for the regions and one for each group."""
    singles = [
        f"{_called(row.label, row.name)} ({_signed(row.effect, ', ')}adjusted {p_is(row.adjusted)})"
        for row in named(found).itertuples()
    ]
    sentences = ["No single region stands out beside the others."]
    if singles:
        verb = "region matters" if len(singles) == 1 else "regions matter"
        sentences = [f"{len(singles)} {verb} beside all the others: {_listed(singles)}."]
    for group in found.groups.itertuples():
        members, pvalue = (
            _listed(list(map(_called, group.labels, group.names))),
            p_is(group.adjusted),
        )
        if found.whole is None:
            sentences.append(
                f"A {direction(group.direction)} effect lies within these {len(group.labels)} "
                f"regions, which vary together too closely to say which (adjusted {pvalue}): "
                f"{members}."
            )
        elif len(group.labels) >= len(found.table):
            outside = ", with what lies outside them," * (0 in group.labels)
            sentences.append(
                f"The smallest set that can be shown to matter is all {len(found.table)} regions"
                f"{outside} together (adjusted {pvalue})."
            )
        else:
            sentences.append(
                f"An effect lies within these {len(group.labels)} regions, and the data cannot "
                f"place it more closely (adjusted {pvalue}): {members}."
            )
    if singles or not found.groups.empty:
        return sentences
    if found.whole is not None:
        return [
            f"The array as a whole shows no effect ({p_is(found.whole)}), so no part of it is "
            "named. That does not show that none matters."
        ]
    return [
        "No region, and no group of regions, stands out beside the others. That does not show "
        "that none matters: see the intervals."
    ]


def heading(found: Regions) -> str:
    tested = f"{len(ranked(found))} of the {len(found.table)} regions of {found.term}"
    rate = "false discovery" if found.adjust.lower().startswith("fdr") else "family-wise error"
    level = f"at a {rate} rate of {100 * found.alpha:g}%"
    if found.whole is not None:
        return (
            f"{tested} were tested for any pattern, down a tree from the whole array "
            f"({p_is(found.whole)}), {level}."
        )
    groups = f" and {found.n_groups} group{'s'[: found.n_groups != 1]}" * (found.n_groups > 0)
    return f"{tested}{groups} were tested, {level} ({found.adjust})."


def grid(found: Regions) -> TextTable:
    labels = dict(zip(found.table["name"], found.table["label"], strict=True))
    keys = [key for key in _COLUMNS if found.whole is None or key not in ("effect", "se")]
    lines = [
        [
            *(_cell(key, row[key]) for key in keys),
            str(labels.get(row["most_like"], "-")),
            row["name"],
        ]
        for _, row in ranked(found).iterrows()
    ]
    header = [*(_COLUMNS[key] for key in keys), "like", "name"]
    return TextTable(None, header, lines, "r" * (len(keys) + 1) + "l")


def notes(found: Regions) -> Iterator[str]:
    change = "rises by one standard deviation" if found.scale else "goes from 0 to 1"
    tested = f"The effect is the change in the linear predictor when a region's mean {change}"
    if found.whole is not None:
        tested = "'p' tests whether any pattern within the region matters"
    yield f"{tested}, with all other regions held fixed. {_KEY}"
    untested = found.table[found.table["reason"] != ""]
    for reason, rows in untested.groupby("reason", sort=False):
        yield f"Not tested ({reason}): {_listed(list(map(_called, rows['label'], rows['name'])))}."
    if (found.table["adjusted"] > found.alpha).any():
        hint = " test='any' also finds effects that cancel in its mean." * (found.whole is None)
        yield f"A region that is not named may still matter.{hint}"
    yield from found.notes


def findings(found: Regions) -> Findings:
    sentences = [heading(found), *answers(found)]
    return Findings(sentences, grid(found), list(notes(found)), found.warnings)


def method(found: Regions) -> str:
    """For a paper's methods section."""
    if found.whole is not None:
        return (
            f"To localise the effect of {found.term}, we described each region by its leading "
            "principal components, with random coefficients whose variances were estimated by "
            "restricted maximum likelihood. A set of regions was tested by the score for its own "
            "variance beside all the others, with the larger of a normal-theory and a sign-flip "
            "p-value. The sets came from a hierarchical clustering of the regions, and were tested "
            "from the top down, with the level shared in proportion to their size (Meinshausen, "
            f"2008). {heading(found)}"
        )
    test = (
        "with the larger of its model-based and leverage-corrected sandwich standard errors"
        if found.least_squares
        else "by the modified signed root of the likelihood ratio (Barndorff-Nielsen's r*), scaled "
        "down where the leverage-corrected sandwich exceeded the model's variance"
    )
    return (
        f"To localise the effect of {found.term}, we entered the means of all its regions together "
        "as fixed effects, with the remaining variation between voxels as a random effect whose "
        f"variance was estimated by restricted maximum likelihood. Each region was tested {test}, "
        "on Satterthwaite's degrees of freedom, as was each group of regions in a hierarchical "
        f"clustering of their means. {heading(found)}"
    )


def _cell(key: str, value: Any) -> str:
    if pd.isna(value):
        return "-"
    if key in ("label", "subjects"):
        return str(value)
    return f"{value:.3g}" if key in ("effect", "se") else p_cell(value)


def _signed(effect: float, end: str) -> str:
    return "" if np.isnan(effect) else direction(effect) + end


def _called(label: int, name: str) -> str:
    return f"region {label}" if name == str(label) else name


def _listed(items: list[str]) -> str:
    more = len(items) - _MOST_NAMES
    return "; ".join(items if more < 2 else [*items[:_MOST_NAMES], f"and {more} more"])


def draw_regions(found: Regions, background: Any, cut_coords: Any, rows: int = 32) -> Any:
    from matplotlib.patches import Patch

    if not (isinstance(rows, Integral) and rows > 0):
        raise InputError(f"max_rows={rows!r} must be a positive whole number.")
    grid, standing = found.geometry.grid, found.standing
    under = read_background(background, grid)
    point = None if cut_coords is None else require_cut_coords(cut_coords, grid)
    table = ranked(found)
    table = table.iloc[np.argsort(standing[table.index] == 0, kind="stable")][:rows]
    shown = np.flatnonzero(standing)
    # Nothing is placed if no region is named, or if only all of them together are.
    located = 0 < len(shown) < len(ranked(found)) or not named(found).empty
    height = 2.5 if placed(grid) or len(grid.shape) < 2 else 3.4
    height += 2.0 * (not placed(grid) and all(axis and axis.labels for axis in grid.axes[:2]))
    heights = [height if located else 0.7, 1.0 + 0.2 * len(table)]
    figure = new_figure(10.5, sum(heights) + 0.4)
    top, bottom = figure.subfigures(2, 1, height_ratios=heights)
    if not located:
        say(top, answers(found)[-1])
    elif placed(grid):
        _in_the_brain(top, found, standing, shown, under, point)
    else:
        _in_the_array(top, found, standing, table.index[:1].to_numpy(), under)
    _effects(bottom.add_subplot(), found, table, standing)
    present = [(text, colour) for i, (text, colour) in enumerate(_LEGEND.items()) if i in standing]
    signless = found.whole is not None
    handles = [
        Patch(color=c, label=text.split(",")[0] if signless else text) for text, c in present
    ]
    bottom.legend(handles=handles, loc="outside upper center", ncols=5, frameon=False)
    what = "regions" if standing.any() else "no region stands out"
    how = "any pattern" if signless else found.adjust
    title = f"{found.term}: {what} at adjusted p \u2264 {found.alpha:g} ({how})"
    headline(figure, title, weight="bold")
    figure.get_layout_engine().set(h_pad=0.07)
    footnote(top, under if located else None)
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
    widths = [brain.width(normal) for normal, _ in cuts]
    panels = figure.subplots(1, len(cuts), width_ratios=widths, squeeze=False)[0]
    for ax, (normal, coord) in zip(panels, cuts, strict=True):
        axes = brain.open(ax, normal, coord)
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
    rows, labels = found.rows, found.geometry.labels
    if found.geometry.tied and rows.ndim == 2 and under is None:
        rows, labels = _by_network(rows, labels)
    planes = index_planes(rows.shape, _centre(rows, first))
    for ax, plane in zip(figure.subplots(1, len(planes), squeeze=False)[0], planes, strict=True):
        picture = plane.cut(rows)
        inside = np.where(picture < len(standing), 1.0, np.nan)
        below = inside if under is None else plane.cut(under.values)
        draw_plane(ax, plane, labels, below, _coloured(picture, standing), _palette())
        _outline(ax, picture, plane.extent, found, standing, every=len(standing) <= _MOST_LABELS)


def _by_network(rows: Array, labels: Axes) -> tuple[Array, Axes]:
    """With the nodes of each network side by side, if that gives the regions fewer borders."""
    order = np.lexsort(np.sort(rows, axis=1).T[::-1])
    moved = rows[np.ix_(order, order)]
    if np.count_nonzero(np.diff(moved)) >= np.count_nonzero(np.diff(rows)):
        return rows, labels
    names = (labels[0] and labels[0].labels) or range(len(rows))
    return moved, (Axis("node", tuple(str(names[node]) for node in order)),) * 2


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
    from matplotlib.patheffects import withStroke

    rows = np.pad(np.nan_to_num(picture, nan=len(standing)), 1, constant_values=len(standing))
    steps = outline(ax, rows, extent, colors="#333333", linewidths=0.35, alpha=0.7)
    style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": "small"}
    style |= {"path_effects": [withStroke(linewidth=2, foreground="white")]}
    for row in np.unique(rows[rows < len(standing)]).astype(int):
        if every or standing[row]:
            deepest = peak(ndimage.distance_transform_edt(rows == row))
            x, y = (np.array(deepest[::-1]) - 0.5) * steps + (extent[0], extent[3])
            ax.text(x, y, str(found.table["label"][row]), **style)


def _effects(ax: Any, found: Regions, table: pd.DataFrame, standing: Array) -> None:
    places, colours = np.arange(len(table)), [_COLOURS[code] for code in standing[table.index]]
    ax.axvline(0, color="black", linewidth=0.7)
    if found.whole is not None:
        quantity = "evidence for any pattern beside all other regions, as unadjusted -log10 p"
        ax.barh(places, -np.log10(np.maximum(table["pvalue"], 1e-300)), 0.65, color=colours)
    else:
        unit = " of one SD" * bool(found.scale)
        quantity = f"effect{unit} beside all other regions, with its unadjusted 95% interval"
        low, high = found.intervals(0.05).loc[table.index].to_numpy().T
        ax.hlines(places, low, high, colors=colours, linewidth=1.4)
        ax.scatter(table["effect"], places, color=colours, s=20, zorder=3)
        # One rarely touched region's interval must not flatten all the others.
        reach = max(3 * np.median(high - low), 1.2 * np.abs(table["effect"]).max())
        ends = max(min(low.min(), 0), -reach), min(max(high.max(), 0), reach)
        ax.set_xlim(np.array(ends) + 0.02 * np.ptp(ends) * np.array([-1, 1]))
    names = [_tick(row.label, row.name) for row in table.itertuples()]
    ax.set_yticks(places, names, fontsize="small", **LITERAL)
    ax.set_ylim(len(table) - 0.4, -1.4)
    total = len(ranked(found))
    some = f"; the clearest {len(table)} of {total}" * (total > len(table))
    label(ax, quantity + some, "")
    ax.spines["left"].set_visible(False)
    ax.tick_params("y", length=0)
    columns = {
        "subjects": map(str, table["subjects"]),
        "adjusted p": map(p_cell, table["adjusted"]),
    }
    if in_group := {k: p_cell(g.adjusted) for g in found.groups.itertuples() for k in g.labels}:
        columns["its group's"] = map(lambda k: in_group.get(k, ""), table["label"])
    columns["p alone"] = map(p_cell, table["marginal_pvalue"])
    offset = 0.0
    for title, texts in columns.items():
        offset += 12 + 5 * len(title)
        column(ax, offset, title, texts)


def _tick(number: int, name: str) -> str:
    if len(name) > _LONGEST_NAME:
        # The side of the brain is at one end of a name or at the other.
        name = f"{name[: _LONGEST_NAME // 2]}\u2026{name[1 - _LONGEST_NAME // 2 :]}"
    return name if name == str(number) else f"{name} ({number})"
