"""From an atlas and a fitted term to tables of regions and of groups of them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tensorglm._analysis.terms import TermAnalysis
from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._arrays.cohorts.cohort import Cohort
from tensorglm._arrays.components import region_components
from tensorglm._arrays.io.atlases import Atlas, read_atlas
from tensorglm._arrays.io.mode_labels import atlas_along
from tensorglm._arrays.lattice import Lattice, upper_triangle
from tensorglm._arrays.measures import touched_regions
from tensorglm._arrays.parcels import RegionMeans, draw_parcels, region_means
from tensorglm._fitting import Covariates
from tensorglm._inference.assumptions import few_clusters
from tensorglm._inference.classes import Subset
from tensorglm._inference.outcome import interval, require_level
from tensorglm._inference.patterns import components_for, examine_patterns
from tensorglm._inference.regions import examine_regions
from tensorglm._inference.wald import adjusted, require_adjustment
from tensorglm._tables.columns import listing
from tensorglm._tables.lookup import names_of
from tensorglm._types import Array
from tensorglm.errors import DataWarning, InputError, InvalidTestError, _warn

_NUMBERS = ["effect", "se", "pvalue", "adjusted", "marginal_pvalue", "df"]
_CONSTANT = "the same in everyone"
OUTSIDE = "outside the regions"
_LEAST_PURITY, _LEAST_LEFT = 0.5, 0.005
_REDUNDANT = (
    "The regions' means all but determine a covariate, as they do plain volume(x), so that one "
    "region can hardly change while it and the others are held fixed. Leave that covariate out, "
    "or use a curved form such as np.cbrt(volume(x))."
)


@dataclass(frozen=True, eq=False)
class Regions:
    """What was found. `rows` gives each voxel's row of `table`, or its length for no region."""

    term: str
    geometry: Geometry
    rows: Array
    table: pd.DataFrame
    groups: pd.DataFrame
    #: The groups that were tested, whatever came of it.
    n_groups: int
    adjust: str
    alpha: float
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    least_squares: bool
    scale: str | None = None
    #: Where any pattern was tested for, the p-value of the whole array.
    whole: float | None = None
    #: In a multinomial model, the term's class and the baseline.
    classes: tuple[Any, Any] | None = None

    def on_grid(self, values: Any, outside: float = np.nan) -> Array:
        """A value for each region, at its voxels that are in use."""
        return np.append(np.asarray(values), outside)[self.rows]

    @property
    def standing(self) -> Array:
        """For each region: 0; or 1 if it is named and 3 if its group is, plus 1 if negative."""
        table = self.table
        standing = np.where(table["adjusted"] <= self.alpha, 1 + (table["effect"] < 0), 0)
        for group in self.groups.itertuples():
            standing[table["label"].isin(group.labels)] = 3 + (group.direction < 0)
        return standing

    def intervals(self, alpha: float) -> pd.DataFrame:
        low, high = interval(self.table["effect"], self.table["se"], self.table["df"], alpha)
        return pd.DataFrame({"low": low, "high": high})


class NamedAtlas(NamedTuple):
    """The regions' labels and names, each voxel's row among them, and what to say of the atlas."""

    table: pd.DataFrame
    rows: Array
    notes: list[str]
    what: str


def named_atlas(term: TermAnalysis, given: Any, names: Any) -> NamedAtlas:
    """From an atlas, labels along modes, or a number of parcels."""
    geometry, own = term.geometry, None
    if isinstance(given, Integral) and not isinstance(given, bool):
        arrays = term.analysis.sample().fit.solution.problem.terms[term.index].arrays
        atlas = draw_parcels(arrays.cohort, geometry, int(given))
    elif isinstance(given, Mapping):
        atlas, own = atlas_along(given, geometry.grid, term.pair)
    else:
        atlas = _mirrored(read_atlas(given, geometry.grid), term.pair)
    return _listed(atlas, own if own and names is None else names_of(names, atlas.labels))


def find_regions(
    term: TermAnalysis,
    given: Any,
    names: Any,
    test: str,
    scale: str | None,
    min_subjects: float,
    adjust: str,
    alpha: float,
) -> Regions:
    _require_options(test, scale, min_subjects, adjust, alpha)
    analysis, geometry = term.analysis, term.geometry
    subset, index = term.subset("A test of regions")
    problem = subset.problem
    with analysis.running():
        table, rows, notes, what = named_atlas(term, given, names)
        # What lies in no region is one more, which is allowed for and not tested.
        count = len(table)
        varies = np.bincount(rows[~geometry.constant], minlength=count + 1)[:-1] > 0
        if not varies.any():
            raise InputError(
                f"{what} misses the images: none of its regions has a voxel that is in use "
                "and varies between subjects. Check that both are in the same space, such as MNI."
            )
        in_use = rows if geometry.mask is None else np.where(geometry.mask, rows, count)
        table["voxels"] = np.bincount(in_use.ravel("K"), minlength=count + 1)[:-1]
        footprints = analysis.sample().footprints[term.index]
        touched = touched_regions(footprints, in_use, count + 1)[subset.subjects]
        counts = problem.likelihood.freq_weights * (problem.terms[index].multiplier != 0)
        table["subjects"] = np.rint(counts @ touched[:, :-1]).astype(int)
        reasons = np.where(varies, "", _CONSTANT).astype(object)
        reasons[table["subjects"] < min_subjects] = f"fewer than {min_subjects:g} subjects touch it"
        reasons[table["voxels"] == 0] = "outside the mask"
        reasons[~table.index.isin(pd.unique(rows.ravel("K")))] = "no voxel of the images is in it"
        if test == "any":
            found = _by_patterns(
                term, subset, table, rows, _tested(reasons, table, min_subjects), alpha
            )
        else:
            means = {
                position: region_means(cohort, own, rows, count + 1)
                for position, (cohort, own) in _on_same_grid(term, subset).items()
            }
            entered = means[index].means[:, :-1] * problem.terms[index].multiplier[:, None]
            level = np.ptp(entered, axis=0) <= 1e-12 * np.abs(entered).max(axis=0)
            reasons[level & (reasons == "")] = _CONSTANT
            tested = _tested(reasons, table, min_subjects)
            found = _by_means(subset, index, table, means, tested, adjust, alpha, scale)
    table = table.join(found.table)
    reasons[(reasons == "") & table["pvalue"].isna()] = "determined by other regions or covariates"
    table["reason"] = reasons
    if found.sketched:
        notes.append("The arrays were sketched, being too many and too large to compare exactly.")
    groups = pd.DataFrame(found.groups, columns=["labels", "names", "adjusted", "direction"])
    groups = groups.astype({"adjusted": float, "direction": int})
    n_clusters = None if subset.clusters is None else int(subset.clusters.max()) + 1
    return Regions(
        term.name,
        geometry,
        in_use,
        table,
        groups.sort_values("adjusted", ignore_index=True),
        found.n_groups,
        adjust,
        alpha,
        (*notes, *term.comparison),
        tuple(dict.fromkeys([*found.doubts, *few_clusters(n_clusters)])),
        problem.likelihood.family.least_squares,
        scale,
        found.whole,
        term.classes,
    )


def _require_options(test: Any, scale: Any, min_subjects: Any, adjust: str, alpha: float) -> None:
    require_adjustment("adjust", adjust)
    require_level(alpha)
    if not (isinstance(min_subjects, Real) and float(min_subjects) >= 0 and not min_subjects % 1):
        raise InputError(f"min_subjects={min_subjects!r} must be a whole number, such as 10.")
    if not (isinstance(test, str) and test in ("mean", "any")):
        raise InputError(f"test={test!r} must be 'mean' or 'any'.")
    if not (scale is None or (isinstance(scale, str) and scale == "sd")):
        raise InputError(f"scale={scale!r} must be 'sd' or None.")
    if test == "any" and scale:
        raise InputError("scale='sd' is for the effects of means, and test='any' estimates none.")
    if test == "any" and adjust != "holm":
        raise InputError(
            f"adjust={adjust!r} is for test='mean'. With test='any' the level is shared down a "
            "tree, in Holm's way. Leave it out."
        )


def _tested(reasons: Array, table: pd.DataFrame, min_subjects: float) -> Array:
    if not (reasons == "").any():
        raise InvalidTestError(
            f"No region can be tested: the most subjects that touch one are "
            f"{table['subjects'].max()}, and min_subjects={min_subjects}. Use larger regions."
            if table["subjects"].max() < min_subjects
            else "No region can be tested: each one's mean is the same in everyone. Use test='any'."
        )
    return np.flatnonzero(reasons == "")


def _on_same_grid(term: TermAnalysis, subset: Subset) -> dict[int, tuple[Cohort, Geometry]]:
    """By position: the term's own arrays, and any others that the atlas divides in the same way."""
    records, grid = term.analysis.record.terms, term.geometry.grid
    return {
        position: (subset.problem.terms[position].arrays.cohort, each.geometry)
        for position, each in enumerate(records[index] for index in subset.terms)
        if each.geometry.shape == grid.shape and each.geometry.grid.difference(grid) is None
    }


class _Found(NamedTuple):
    """The columns of the regions that were tested, and the rows of the named groups."""

    table: pd.DataFrame
    groups: list[tuple[Any, ...]]
    n_groups: int
    sketched: bool
    doubts: list[str]
    whole: float | None = None


def _by_means(
    subset: Subset,
    index: int,
    table: pd.DataFrame,
    means: dict[int, RegionMeans],
    tested: Array,
    adjust: str,
    alpha: float,
    scale: str | None,
) -> _Found:
    problem, own, count = subset.problem, means[index].means, len(tested)
    # Ordinal and Cox models have no intercept among their covariates to take the means' level
    # out, and regions that only share a level must not be grouped as if they varied together.
    centred = {index: replace(means[index], means=own - problem.shares[index] @ own)}
    tests = examine_regions(problem, subset.near, subset.clusters, index, means | centred, tested)
    whole = own * problem.terms[index].multiplier[:, None]
    doubts = [_REDUNDANT] * (_least_left(problem.covariates.basis, whole) < _LEAST_LEFT)
    if np.isnan(tests.pvalues).all():
        cause = doubts or ["Each one's mean follows from the others' and the covariates."]
        raise InvalidTestError(f"No region can be tested beside the others. {cause[0]}")
    contrasts, counts = tests.contrasts, problem.response.freq_weights
    corrected = adjusted(tests.pvalues, adjust, contrasts.influence)
    gaps = own[:, tested] - np.average(own[:, tested], axis=0, weights=counts)
    unit = np.sqrt(counts @ gaps**2 / (counts.sum() - 1)) if scale else 1.0
    numbers = [contrasts.effect[:count] * unit, contrasts.se[:count] * unit, tests.pvalues]
    numbers += [corrected, tests.marginal, contrasts.df]
    found = _findings(numbers, np.abs(tests.correlation), table["name"][tested])
    nodes = [*([region] for region in range(count)), *tests.groups]
    groups = _smallest(nodes, corrected, np.sign(contrasts.effect), table.iloc[tested], alpha)
    doubts += _blurred(table.join(found), means[index].purity, alpha)
    return _Found(found, groups, int(np.isfinite(corrected[count:]).sum()), tests.sketched, doubts)


def _by_patterns(
    term: TermAnalysis,
    subset: Subset,
    table: pd.DataFrame,
    rows: Array,
    tested: Array,
    alpha: float,
) -> _Found:
    if isinstance(root := term.analysis.default_test(term.name), str):
        raise InvalidTestError(root)
    index, count, whole = subset.terms.index(term.index), len(tested), float(root.pvalue)
    # The regions that are not tested join what lies in none.
    lookup = np.full(len(table) + 1, count, rows.dtype)
    lookup[tested] = np.arange(count)
    once = np.where(upper_triangle(rows.shape, term.pair), lookup[rows], count + 1)
    arrays = _on_same_grid(term, subset)
    width = components_for(len(subset.near), (count + 1) * len(arrays))
    components = {
        position: region_components(
            Lattice.of(*each), once if position == index else lookup[rows], count + 1, width
        )
        for position, each in arrays.items()
    }
    tests = examine_patterns(subset.problem, subset.near, subset.clusters, index, components, whole)
    corrected = np.array([tests.adjusted.get((region,), 1.0) for region in range(count)])
    corrected = np.maximum(corrected, tests.pvalues)
    none = np.full(count, np.nan)
    numbers = [none, none, tests.pvalues, corrected, tests.marginal, none]
    found = _findings(numbers, tests.similarity, table["name"][tested])
    larger = sorted((node for node in tests.adjusted if node[1:]), key=len)
    nodes = [*([region] for region in range(count)), *map(list, larger)]
    pvalues = np.append(corrected, [tests.adjusted[node] for node in larger])
    groups = _smallest(nodes, pvalues, np.zeros(len(nodes)), table.iloc[tested], alpha)
    if whole <= alpha and not (pvalues <= alpha).any():
        outside = bool((rows[~term.geometry.constant] == len(table)).any())
        labels, names = [0] * outside + [*table["label"]], [OUTSIDE] * outside + [*table["name"]]
        groups = [(tuple(labels), tuple(names), whole, 0)]
    return _Found(found, groups, count - 1, tests.sketched, list(root.warnings), whole)


def _least_left(covariates: Array, means: Array) -> float:
    """The smallest share of a covariate's variance, or of a mixture's, that the means leave."""
    one, other = (Covariates(each, beside_intercept=True).basis for each in (covariates, means))
    return float(1 - np.linalg.svd(one.T @ other, compute_uv=False).max(initial=0) ** 2)


def _blurred(table: pd.DataFrame, purity: Array, alpha: float) -> list[str]:
    names = table["name"][(table["adjusted"] <= alpha) & (purity[:-1] < _LEAST_PURITY)].tolist()
    text = (
        f"The cells are too large for some named regions ({listing(names)}): most of what those "
        "cells hold lies in other regions, so the effect may be a neighbour's. Use smaller cells."
    )
    return [text] if names else []


def _mirrored(atlas: Atlas, pair: Any) -> Atlas:
    """In symmetric arrays, an entry without a label is in the region of its mirror image."""
    values = atlas.values
    if not pair or values.shape[pair[0]] != values.shape[pair[1]]:
        return atlas
    return replace(atlas, values=np.where(values > 0, values, values.swapaxes(*pair)))


def _listed(atlas: Atlas, names: dict[int, str]) -> NamedAtlas:
    """Labels with one name are one region."""
    labels = np.array(atlas.labels)
    codes, distinct = pd.factorize(np.array([names[label] for label in labels], object))
    first = labels[np.unique(codes, return_index=True)[1]].astype(int)
    table, notes = pd.DataFrame({"label": first, "name": list(distinct)}), list(atlas.notes)
    if len(table) < len(labels):
        shared = listing(list(distinct[np.bincount(codes) > 1]), 3)
        notes.append(
            f"Labels that share a name ({shared}) were merged: {len(labels)} labels make "
            f"{len(table)} regions, each listed under its lowest label."
        )
        _warn(f"{notes[-1]} To keep them apart, give each its own name.", DataWarning)
    lookup = np.append(len(table), codes).astype(np.min_scalar_type(len(table) + 1))
    rows = lookup[np.searchsorted(labels, atlas.values, "right")]
    return NamedAtlas(table, rows, notes, atlas.what)


def _findings(numbers: list[Array], likeness: Array, names: pd.Series) -> pd.DataFrame:
    """`numbers` may go on beyond the regions, to their groups."""
    count = len(names)
    columns = np.transpose([each[:count] for each in numbers])
    found = pd.DataFrame(columns, names.index, _NUMBERS)
    nearest = (likeness - 2 * np.eye(count)).argmax(axis=1)
    found.insert(5, "most_like", names.to_numpy()[nearest] if count > 1 else None)
    return found


def _smallest(
    nodes: list[list[int]], corrected: Array, signs: Array, tested: pd.DataFrame, alpha: float
) -> list[tuple[Any, ...]]:
    """The significant groups that hold no smaller significant node, which would come earlier."""
    named, found = set[int](), []
    for node, pvalue, sign in zip(nodes, corrected, signs, strict=True):
        if pvalue <= alpha and named.isdisjoint(node):
            named.update(node)
            labels, names = (tuple(tested[key].iloc[node].tolist()) for key in ("label", "name"))
            found += [(labels, names, pvalue, int(sign))] * (len(node) > 1)
    return found
