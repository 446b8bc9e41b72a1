"""A symmetric map as a connectome, drawn by nilearn, with its edges in order of size."""

from typing import Any

import numpy as np
import pandas as pd

from tensorglm._arrays.io.writing import indexes
from tensorglm._arrays.symmetry import Tied
from tensorglm._reporting.canvas import (
    BLUE,
    GREY,
    LITERAL,
    RED,
    column,
    headline,
    label,
    name_ticks,
    new_figure,
)
from tensorglm._reporting.findings import p_cell
from tensorglm._reporting.slices import Map, peak
from tensorglm._types import Array
from tensorglm.errors import InputError

_MOST_LISTED, _MOST_DRAWN, _MOST_NAMED_NODES = 25, 100, 72


def plot_connectome(map_: Map, pair: Tied | None, coords: Any, vmax: Any, cmap: Any) -> Any:
    """The matrix and the largest edges, below a glass brain if the nodes have `coords`."""
    from nilearn import plotting

    grid, title = map_.grid, map_.title
    if pair is None:
        raise InputError("A connectome figure needs symmetric arrays. Fit with symmetric=True.")
    index: Any = list(peak(map_.shown))
    for mode, labels in enumerate(indexes(grid)):
        if mode in pair:
            index[mode] = slice(None)
        elif len(labels) > 1:
            title += f", at {grid.mode_name(mode)} {labels[index[mode]]}"
    nodes, axis = indexes(grid)[pair[0]], grid.axes[pair[0]]
    places = None if coords is None else _places(coords, nodes)
    values, shown = (each[tuple(index)] for each in (map_.values, map_.shown))
    # Where the term does not tie the modes, only the mean of an edge's two entries is determined.
    values, shown = (values + values.T) / 2, (shown + shown.T) / 2
    edges = np.argwhere(np.triu(np.nan_to_num(shown) != 0, 1))
    edges = edges[np.argsort(-np.abs(shown[tuple(edges.T)]), kind="stable")]
    limit = vmax or float(np.nan_to_num(np.abs(values)).max()) or 1.0
    low, cmap = -limit if map_.signed else 0.0, cmap or map_.cmap

    figure = new_figure(11.5, 7.0 + 3.2 * (places is not None))
    panel = figure
    if places is not None:
        top, panel = figure.subfigures(2, 1, height_ratios=[3.2, 7])
        drawn = np.zeros(values.shape)
        drawn[tuple(edges[:_MOST_DRAWN].T)] = shown[tuple(edges[:_MOST_DRAWN].T)]
        style = {"edge_cmap": cmap, "edge_vmin": low, "edge_vmax": limit, "colorbar": False}
        style |= {"node_color": "#444444", "node_size": 12, "edge_kwargs": {"linewidth": 1.8}}
        # nilearn places its own axes, in the top of the figure that the layout leaves free.
        plotting.plot_connectome(
            drawn + drawn.T, places, figure=figure, axes=(0.1, 0.67, 0.8, 0.27), **style
        )
        if len(edges) > _MOST_DRAWN:
            top.suptitle(f"the {_MOST_DRAWN} largest edges", fontsize="small", color=GREY)
    matrix, ranked = panel.subplots(1, 2, width_ratios=[3, 1])
    image = matrix.imshow(values, cmap=cmap, vmin=low, vmax=limit, interpolation="nearest")
    matrix.set_facecolor("#d9d9d9")
    for ticks in (matrix.xaxis, matrix.yaxis):
        name_ticks(ticks, axis, _MOST_NAMED_NODES)
    matrix.tick_params(labelsize=6 if len(nodes) > 36 else 8, length=2)
    if map_.kept is not None:
        matrix.plot(
            *np.vstack([edges, edges[:, ::-1]]).T, "o", color="white", mec="black", mew=0.4, ms=3
        )
        matrix.set_title("Dots mark the edges that pass.", fontsize="small", color=GREY)
    panel.colorbar(image, ax=matrix, shrink=0.6, pad=0.02).set_label(map_.quantity, **LITERAL)
    adjusted = None if map_.adjusted is None else map_.adjusted[tuple(index)]
    _ranked(ranked, edges, shown, adjusted, nodes, map_.short_quantity)
    headline(figure, title)
    return figure


def _places(coords: Any, nodes: pd.Index) -> Array:
    if (
        isinstance(coords, pd.DataFrame)
        and coords.index.is_unique
        and nodes.isin(coords.index).all()
    ):
        coords = coords.loc[nodes]
    try:
        places = np.asarray(coords, float)
    except (TypeError, ValueError):
        places = np.zeros(0)
    if places.shape != (len(nodes), 3) or not np.isfinite(places).all():
        raise InputError(
            f"coords must have x, y and z in MNI millimetres for each of the {len(nodes)} nodes."
        )
    return places


def _ranked(
    ax: Any, edges: Array, values: Array, adjusted: Array | None, nodes: pd.Index, quantity: str
) -> None:
    listed = tuple(edges[:_MOST_LISTED].T)
    rows, sizes = np.arange(len(listed[0])), values[listed]
    ax.barh(rows, sizes, color=np.where(sizes > 0, RED, BLUE), height=0.65)
    names = [f"{nodes[a]!s:.24} \u2013 {nodes[b]!s:.24}" for a, b in zip(*listed, strict=True)]
    ax.set_yticks(rows, names, fontsize="small", **LITERAL)
    ax.set_ylim(max(len(rows), _MOST_LISTED / 2) - 0.4, -1.4)
    ax.axvline(0, color="black", linewidth=0.7)
    some = f"the largest {len(rows)} of {len(edges):,}" if len(edges) > len(rows) else "by size"
    label(ax, quantity, "", f"Edges, {some}")
    ax.spines["left"].set_visible(False)
    ax.tick_params("y", length=0)
    if adjusted is not None:
        column(ax, 62, "adjusted p", map(p_cell, adjusted[listed]))
