"""Figures of a covariate's curve, of the rows' influence, and of the scans' sizes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tensorglm._analysis.effects import Curve
from tensorglm._arrays.outliers import Extents
from tensorglm._inference.influence import RowInfluence
from tensorglm._reporting.canvas import BLUE, GREY, LITERAL, RED, axes_or_new, label
from tensorglm._types import Array

_MOST_NAMED = 5


def curves(by_class: Mapping[str, Curve], name: str, alpha: float, ax: Any = None) -> Any:
    ax, count = axes_or_new(ax), len(by_class)
    ax.axhline(0, color=GREY, linewidth=0.8)
    handles = []
    for k, found in enumerate(by_class.values()):
        band, colour = found.band, BLUE if count == 1 else f"C{k}"
        if found.categorical:
            ticks = np.arange(len(found.effect))
            places = ticks + 0.4 * (k - (count - 1) / 2) / count
            handles += ax.plot(places, found.effect, "o", color=colour)
            if band is not None:
                ax.vlines(places, *band, color=colour)
            ax.set_xticks(ticks, list(map(str, found.values)), **LITERAL)
            ax.margins(x=0.15)
        else:
            order = np.argsort(values := np.asarray(found.values, float))
            handles += ax.plot(values[order], found.effect[order], color=colour)
            if band is not None:
                ax.fill_between(values[order], *band[:, order], color=colour, alpha=0.2, lw=0)
    if any(by_class):
        ax.legend(handles, [key.replace("$", r"\$") for key in by_class], fontsize="small")
    bases = "; ".join(dict.fromkeys(each.basis for each in by_class.values()))
    title = f"{100 * (1 - alpha):g}% intervals ({bases})" if bases else ""
    label(ax, name, "change in the linear predictor", title)
    return ax


def influence(found: RowInfluence, labels: Sequence[Any], ax: Any = None) -> Any:
    ax, distances = axes_or_new(ax), np.nan_to_num(found.distances)
    areas = 6 + 200 * distances / (distances.max() or 1.0)
    ax.scatter(found.leverages, found.studentized, areas, BLUE, alpha=0.5, linewidths=0)
    ax.axhline(0, color=GREY, linewidth=0.8)
    for row in np.argsort(-distances)[:_MOST_NAMED]:
        _name(ax, str(labels[row]), found.leverages[row], found.studentized[row])
    label(ax, "leverage", "studentized residual", "Influence; the areas are Cook's distances")
    return ax


def extents(found: Extents, name: str, ax: Any = None) -> Any:
    """It names no row, because a report may be passed on."""
    ax, far = axes_or_new(ax), found.far
    sizes, distances = _for_log_axis(found.sizes), _for_log_axis(found.distances)
    ax.scatter(sizes[~far], distances[~far], 9, BLUE, alpha=0.5, linewidths=0)
    if far.any():
        ax.scatter(sizes[far], distances[far], 25, RED, marker="x", label="far from the others")
        ax.legend(fontsize="small")
    ax.set_xscale("log", base=2)
    ax.set_yscale("log", base=2)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:.3g}")
    label(ax, "size, over the median", "distance from a typical array", f"The arrays of {name}")
    return ax


def _for_log_axis(values: Array) -> Array:
    return np.where(values > 0, values, values[values > 0].min() / 3)


def _name(ax: Any, text: str, x: float, y: float) -> None:
    ax.annotate(text, (x, y), (5, 5), textcoords="offset points", fontsize="small", **LITERAL)
