"""An association map in words, as a table and as a picture."""

from importlib.util import find_spec
from typing import Any

import numpy as np

from tensorglm._analysis.association import Association
from tensorglm._arrays.io.atlases import placed
from tensorglm._reporting.brain import read_background, require_cut_coords
from tensorglm._reporting.findings import Findings, direction, p_cell, p_is
from tensorglm._reporting.maps import draw_map
from tensorglm._reporting.rendering import TextTable
from tensorglm._reporting.scalp import sensor_mode
from tensorglm._reporting.slices import Map, long_modes

_CORRECTIONS = {"voxel": "largest statistic", "cluster": "cluster mass", "tfce": "TFCE"}
_MOST_DESCRIBED = 3
_KEY = (
    "This map shows what goes with the outcome, given the covariates. An entry also goes with it "
    "if it only varies together with one that matters. regions() tests for that."
)
TWO_ANSWERS = (
    "There are two answers. A place goes with the outcome if it is associated with it when taken "
    "alone, which a harmless neighbour of a cause also is. A region matters beside the rest if it "
    "still tells something once all the others are known. The second is the stronger claim, and "
    "needs more subjects."
)
_CLUSTER_KEY = (
    "A p-value by cluster or TFCE says that an association lies in or round the cluster. It does "
    "not vouch for each entry, or for where the cluster begins and ends."
)


def _entries(found: Association, count: int) -> str:
    kind = "edge" if found.pair else "voxel" if found.geometry.affine is not None else "entry"
    return f"{count:,} {kind if count == 1 else kind.replace('y', 'ie') + 's'}"


def heading(found: Association) -> str:
    unit = "cells" if found.cells else _entries(found, 2)[2:]
    return (
        f"{found.n_tested:,} {unit} of {found.term} were tested one at a time, at a family-wise "
        f"error rate of {100 * found.alpha:g}% ({_CORRECTIONS[found.method]}, "
        f"{found.n_resamples:,} resamples)."
    )


def answers(found: Association) -> list[str]:
    """What goes with the outcome, in a sentence for the whole and one for each clear cluster."""
    table = found.table
    if table.empty:
        return [
            "No place goes with the outcome clearly enough to pass the correction (the smallest "
            f"adjusted {p_is(np.nanmin(found.adjusted))}). That does not show that none does."
        ]
    total, count = table["size"].sum(), len(table)
    sentences = [
        f"{_entries(found, total)} {'goes' if total == 1 else 'go'} with the outcome, in "
        f"{count:,} cluster{f's ({found.extent})' * (count > 1)}."
    ]
    place = table.columns[: table.columns.get_loc("size")]
    for number, row in table[:_MOST_DESCRIBED].iterrows():
        peak = ", ".join(f"{name} = {_cell(name, row[name])}" for name in place)
        region = f", in {row['region']}" if row.get("region") else ""
        sentences.append(
            f"Cluster {number} is {direction(row['statistic'])} (adjusted {p_is(row['adjusted'])}) "
            f"and has {_entries(found, row['size'])} ({row['extent']}). Its peak is at "
            f"{peak}{region}."
        )
    return sentences


def findings(found: Association) -> Findings:
    table = found.table.reset_index()
    rows = [[_cell(name, value) for name, value in row.items()] for row in table.to_dict("records")]
    align = "".join("l" if name in ("extent", "region") else "r" for name in table)
    notes = [_KEY, *[_CLUSTER_KEY] * (found.method != "voxel"), *found.notes]
    if found.neighbours and (rows or found.method != "voxel"):
        notes.append(f"Neighbours are {found.neighbours}.")
    grid = TextTable(None, list(table), rows, align)
    return Findings([heading(found), *answers(found)], grid, notes, found.warnings)


def _cell(column: Any, value: Any) -> str:
    if column in ("adjusted", "statistic"):
        return p_cell(value) if column == "adjusted" else f"{value:.2f}"
    return f"{value:g}" if isinstance(value, float) else str(value)


def method(found: Association) -> str:
    """For a paper's methods section."""
    statistic = "t statistic" if found.least_squares else "score statistic, scaled as a t,"
    scores = {
        "voxel": "absolute statistic",
        "cluster": "cluster mass, which is the sum of the absolute statistics over neighbours of "
        f"one sign with an uncorrected two-sided p below {found.threshold:g}",
        "tfce": "score of threshold-free cluster enhancement (Smith and Nichols, 2009; E = 0.5, "
        "H = 2, steps of 0.1)",
    }
    scheme = found.scheme.replace("flips", "flips of the covariates' residuals")
    neighbours = f" Neighbours were {found.neighbours}." * (found.method != "voxel")
    return (
        f"To map the association of {found.term} with the outcome, we computed the {statistic} of "
        "each entry beside the covariates and without the other entries. Family-wise p-values "
        f"came from {found.n_resamples:,} resamples ({scheme}), in each of which we took the "
        f"largest {scores[found.method]}.{neighbours} {heading(found)}"
    )


def draw(found: Association, kind: Any, coords: Any, background: Any, cut_coords: Any) -> Any:
    grid, kept = found.geometry.grid, found.clusters > 0
    level = f"family-wise p \u2264 {found.alpha:g} ({_CORRECTIONS[found.method]})"
    count = _entries(found, found.table["size"].sum())
    title = f"{found.term}: association with the outcome, {count} at {level}"
    if not kept.any():
        title = f"{found.term}: nothing goes with the outcome at {level}"
    under = read_background(background, grid)
    picture = Map(found.statistic, grid, "t statistic", title, True, kept, under, found.adjusted)
    point = None if cut_coords is None else require_cut_coords(cut_coords, grid)
    if kind is None and found.pair and len(long_modes(grid.shape)) <= 3 and not placed(grid):
        kind = "connectome"
    elif kind is None and (
        coords is not None or (sensor_mode(grid) is not None and find_spec("mne"))
    ):
        kind = "topomap"
    return draw_map(picture, kind or "slices", found.pair, coords, point=point)
