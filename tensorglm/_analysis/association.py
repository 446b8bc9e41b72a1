"""From a fitted term to the map of what goes with the outcome, and the table of its clusters."""

from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from tensorglm._analysis.neighbours import given_graphs, neighbours_of
from tensorglm._analysis.regions import named_atlas
from tensorglm._analysis.terms import TermAnalysis
from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._arrays.io.atlases import placed
from tensorglm._arrays.io.grid import Grid
from tensorglm._arrays.io.writing import indexes
from tensorglm._arrays.lattice import Lattice, upper_triangle
from tensorglm._arrays.symmetry import Tied
from tensorglm._inference.association import EntryTests
from tensorglm._inference.assumptions import few_clusters
from tensorglm._inference.outcome import require_level
from tensorglm._inference.resampling import require_resampling
from tensorglm._types import Array
from tensorglm.errors import InputError

METHODS = ("voxel", "cluster", "tfce")
_COLUMNS = ("size", "statistic", "adjusted", "extent", "region", "cluster", "peak")


@dataclass(frozen=True, eq=False)
class Association:
    """What was found. The maps lie on the original grid."""

    term: str
    geometry: Geometry
    #: The two modes in which the arrays are symmetric, if they are.
    pair: Tied | None
    statistic: Array
    adjusted: Array
    #: Each voxel's row of `table`, counted from 1, or 0 for none.
    clusters: Array
    table: pd.DataFrame
    method: str
    alpha: float
    threshold: float
    #: How many tests there were, and whether each was of a cell of several entries.
    n_tested: int
    cells: bool
    df: float
    n_resamples: int
    #: In words: how the resamples were made, and which entries are neighbours.
    scheme: str
    neighbours: str
    least_squares: bool
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def extent(self) -> str:
        """Of all the clusters together."""
        return _extent(np.argwhere(self.clusters), self.geometry.grid, self.pair)

    def entries(self) -> pd.DataFrame:
        passing = (self.clusters > 0) & upper_triangle(self.geometry.shape, self.pair)
        table = places_of(np.argwhere(passing), self.geometry.grid)
        table["statistic"], table["adjusted"] = self.statistic[passing], self.adjusted[passing]
        table["cluster"] = self.clusters[passing]
        order = np.lexsort([-table["statistic"].abs(), table["adjusted"]])
        return table.iloc[order].reset_index(drop=True)


def find_association(
    term: TermAnalysis,
    method: str = "voxel",
    adjacency: Any = None,
    atlas: Any = None,
    names: Any = None,
    threshold: float = 0.001,
    alpha: float = 0.05,
    n_resamples: int = 999,
    seed: int = 0,
) -> Association:
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"method={method!r} must be 'voxel', 'cluster' or 'tfce'.")
    if not (isinstance(threshold, Real) and 0 < threshold < 1):
        raise InputError(f"threshold={threshold!r} must be a p-value between 0 and 1, like 0.001.")
    if atlas is None and names is not None:
        raise InputError("names belongs to an atlas. Give atlas= too, or leave it out.")
    require_level(alpha)
    require_resampling(n_resamples, seed)
    (subset, index), geometry = term.subset("An association map"), term.geometry
    graphs, terms = given_graphs(adjacency, geometry.grid), subset.problem.terms
    with term.analysis.running():
        regions = None if atlas is None else named_atlas(term, atlas, names)
        lattice, pair = Lattice.of(terms[index].arrays.cohort, geometry), term.pair
        wanted = lattice.varying & upper_triangle(lattice.cohort.shape, pair)
        tests = EntryTests(subset, index, lattice.cohort, wanted)
        numbers = np.where(tests.tested, np.cumsum(tests.tested).reshape(wanted.shape) - 1, -1)
        numbers = np.maximum(numbers, numbers.swapaxes(*pair)) if pair else numbers
        graph, rule = neighbours_of(lattice, numbers, pair, graphs)
        if method != "voxel" and not graph.links.size:
            raise InputError(
                f"method={method!r} needs neighbours, and the entries of {term.name!r} have none: "
                "a mode that is labelled by words has no order. Give adjacency=, or use 'voxel'."
            )
        masses = partial(graph.masses, threshold=stats.t.isf(threshold / 2, tests.df))
        scores: dict[str, Any] = {"voxel": np.abs, "cluster": masses, "tfce": graph.enhanced}
        adjusted = tests.adjusted(scores[method], n_resamples, seed)
    members = graph.clusters((np.sign(tests.observed) * (adjusted <= alpha))[None])[0]
    numbers = lattice.on_grid(numbers, -1)
    statistic, pvalues = (np.append(each, np.nan)[numbers] for each in (tests.observed, adjusted))
    clusters = np.append(_ranked(members, tests.observed, adjusted), 0)[numbers]
    table = _table(clusters * upper_triangle(geometry.shape, pair), statistic, pvalues, term)
    if regions is not None:
        known = [*regions.table["name"], ""]
        table["region"] = [known[regions.rows[peak]] for peak in table["peak"]]
    doubts = [*few_clusters(tests.n_clusters)]
    if (least := 1 / (n_resamples + 1)) > alpha:
        doubts.append(f"{n_resamples} resamples give no p-value below {least:.2g}. Use more.")
    return Association(
        term.name,
        geometry,
        pair,
        statistic,
        pvalues,
        clusters,
        table.drop(columns="peak"),
        method,
        alpha,
        threshold,
        graph.size,
        max(lattice.sides) > 1,
        tests.df,
        n_resamples,
        tests.residuals.scheme,
        rule,
        subset.problem.response.family.least_squares,
        _notes(term, lattice),
        tuple(doubts),
    )


def _notes(term: TermAnalysis, lattice: Lattice) -> tuple[str, ...]:
    notes = term.comparison
    if any(matrix is not None for matrix in term.geometry.after_cells):
        notes.append(
            "The entries are those that the term's basis represents, so an association spreads as "
            "far as the basis blurs. Fit without it for a sharper map."
        )
    if max(lattice.sides) > 1:
        sides = " x ".join(map(str, lattice.sides))
        notes.append(f"Each test is of a cell of {sides} entries. Sizes count the entries.")
    if len(term.analysis.record.stems) > 1:
        notes.append("The model's other arrays are not allowed for.")
    return tuple(notes)


def _ranked(members: Array, statistic: Array, adjusted: Array) -> Array:
    """The clusters numbered from 1 by their smallest p-value and then by their peak."""
    order = np.lexsort([-np.abs(statistic), adjusted])
    order, ranks = order[members[order] >= 0], np.zeros(len(members), np.int32)
    ranks[order] = 1 + pd.factorize(members[order])[0]
    return ranks


def _table(clusters: Array, statistic: Array, adjusted: Array, term: TermAnalysis) -> pd.DataFrame:
    grid, inside = term.geometry.grid, np.argwhere(clusters)
    own = clusters[tuple(inside.T)]
    groups = np.split(inside[np.argsort(own, kind="stable")], np.cumsum(np.bincount(own)))[1:-1]
    peaks = []
    for places in groups:
        sizes = np.abs(statistic[tuple(places.T)])
        # All the voxels of a cell tie, and then the peak is a central one.
        tied = places[sizes == sizes.max()]
        peaks.append(tuple(tied[np.square(tied - tied.mean(axis=0)).sum(axis=1).argmin()]))
    table = places_of(np.array(peaks, int).reshape(-1, len(grid.shape)), grid)
    table["size"] = np.array([len(places) for places in groups], int)
    table["statistic"] = np.array([statistic[peak] for peak in peaks], float)
    table["adjusted"] = np.array([adjusted[tuple(places.T)].min() for places in groups], float)
    table["extent"] = [_extent(places, grid, term.pair) for places in groups]
    table["peak"] = peaks
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="cluster"))


def places_of(voxels: Array, grid: Grid) -> pd.DataFrame:
    """Indices, (m, modes), as millimetres where the grid has them, and otherwise as labels."""
    columns: dict[str, Any] = {}
    if grid.affine is not None and placed(grid):
        world = np.round(voxels[:, :3] @ grid.affine[:3, :3].T + grid.affine[:3, 3], 6) + 0.0
        columns = dict(zip("xyz", world.T, strict=True))
    names = [grid.mode_name(mode) for mode in range(len(grid.shape))]
    for mode, labels in list(enumerate(indexes(grid)))[len(columns) :]:
        clashes = names.count(names[mode]) > 1 or names[mode] in (*columns, *_COLUMNS)
        columns[f"{names[mode]} {mode}" if clashes else names[mode]] = labels[voxels[:, mode]]
    return pd.DataFrame(columns)


def _extent(places: Array, grid: Grid, pair: Tied | None) -> str:
    """How far a cluster reaches along each mode, in words."""
    parts = [f"{len(np.unique(places[:, list(pair)]))} nodes"] if pair else []
    labels, first = indexes(grid), 3 * placed(grid)
    if first and grid.affine is not None:
        voxels = len(pd.unique(np.ravel_multi_index(tuple(places.T[:3]), grid.shape[:3])))
        parts.append(f"{voxels * abs(np.linalg.det(grid.affine)):,.7g} mm\u00b3")
    for mode in sorted(set(range(first, len(grid.shape))) - set(pair or ())):
        reached, name = np.unique(places[:, mode]), grid.mode_name(mode)
        low, high = labels[mode][reached[[0, -1]]]
        if len(reached) == 1:
            parts.append(f"{name}: {low}")
        elif isinstance(low, str) or np.ptp(reached) >= len(reached):
            parts.append(f"{name}: {len(reached)} of {grid.shape[mode]}")
        else:
            parts.append(f"{name}: {low} to {high}")
    return ", ".join(parts)
