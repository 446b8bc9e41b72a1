"""From an atlas and a fitted term to tables of regions and of groups of them."""

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._analysis.analysis import Analysis
from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._arrays.io.atlases import Atlas, read_atlas
from tensorglm._arrays.parcels import draw_parcels
from tensorglm._arrays.pieces import region_means
from tensorglm._fitting import Covariates
from tensorglm._inference.assumptions import few_clusters
from tensorglm._inference.multiplicity import adjusted, require_adjustment
from tensorglm._inference.outcome import interval, require_level
from tensorglm._inference.regions import RegionTests, examine_regions
from tensorglm._tables.columns import listing
from tensorglm._tables.lookup import names_of
from tensorglm._types import Array
from tensorglm.errors import InputError, InvalidTestError

_NUMBERS = ["effect", "se", "pvalue", "adjusted", "marginal_pvalue"]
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


def find_regions(
    analysis: Analysis,
    index: int,
    given: Any,
    names: Any,
    min_subjects: float,
    adjust: str,
    alpha: float,
) -> Regions:
    require_adjustment("adjust", adjust)
    require_level(alpha)
    if not (isinstance(min_subjects, Real) and min_subjects >= 0 and not min_subjects % 1):
        raise InputError(f"min_subjects={min_subjects!r} must be a whole number, such as 10.")
    fit, records = analysis.sample("A test of regions").fit, analysis.record.terms
    problem, geometry = fit.solution.problem, records[index].geometry
    with analysis.running():
        if isinstance(given, Integral) and not isinstance(given, bool):
            atlas = draw_parcels(problem.terms[index].arrays.cohort, geometry, int(given))
        else:
            pair = geometry.tied or problem.terms[index].arrays.symmetric_modes()
            atlas = _mirrored(read_atlas(given, geometry.grid), pair)
        table, rows, notes = _listed(atlas, names_of(names, atlas.labels))
        if (rows[~geometry.constant] == len(table)).all():
            raise InputError(
                f"{atlas.what} misses the images: none of its regions has a voxel that is in use "
                "and varies between subjects. Check that both are in the same space, such as MNI."
            )
        # What lies in no region is one more, which is allowed for and not tested.
        means = {
            position: region_means(term.arrays.cohort, record.geometry, rows, len(table) + 1)
            for position, (term, record) in enumerate(zip(problem.terms, records, strict=True))
            if position == index or _same_places(record.geometry, geometry)
        }
        entered = means[index].means[:, :-1] * problem.terms[index].multiplier[:, None]
        table["voxels"] = means[index].voxels[:-1]
        table["subjects"] = _touching(entered, problem.likelihood.freq_weights)
        reasons = _reasons(table, entered, min_subjects)
        tested = np.flatnonzero(reasons == "")
        if not len(tested):
            raise InvalidTestError(
                f"No region can be tested: the most subjects that touch one are "
                f"{table['subjects'].max()}, and min_subjects={min_subjects}. Use larger regions."
            )
        clusters, near = fit.assumptions.clusters, fit.solution.iterate.eta
        tests = examine_regions(problem, near, clusters, index, means, tested)

    whole = means[index].means * problem.terms[index].multiplier[:, None]
    doubts = [_REDUNDANT] * (_least_left(problem.covariates.basis, whole) < _LEAST_LEFT)
    if np.isnan(tests.pvalues).all():
        cause = doubts or ["Each one's mean follows from the others' and the covariates."]
        raise InvalidTestError(f"No region can be tested beside the others. {cause[0]}")
    corrected = adjusted(tests.pvalues, adjust, tests.contrasts.influence)
    table = table.join(_findings(tests, corrected, table["name"][tested]))
    reasons[tested[table["effect"][tested].isna()]] = "determined by other regions or covariates"
    table["reason"] = reasons
    doubts += _blurred(table, means[index].purity, alpha)
    if tests.sketched:
        notes.append("The arrays were sketched, being too many and too large to compare exactly.")
    if geometry.mask is not None:
        rows = np.where(geometry.mask, rows, len(table))
    return Regions(
        records[index].name,
        geometry,
        rows,
        table,
        _smallest_groups(tests, corrected, table.iloc[tested], alpha),
        int(np.isfinite(corrected[len(tested) :]).sum()),
        adjust,
        alpha,
        tuple(notes),
        (*doubts, *few_clusters(fit.assumptions.n_clusters)),
    )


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


def _listed(atlas: Atlas, names: dict[int, str]) -> tuple[pd.DataFrame, Array, list[str]]:
    """The regions, each voxel's row among them, and notes. Labels with one name are one region."""
    labels = np.sort(pd.unique(atlas.values.ravel("K")))
    labels = labels[labels > 0]
    codes, distinct = pd.factorize(np.array([names[label] for label in labels], object))
    first = labels[np.unique(codes, return_index=True)[1]].astype(int)
    table, notes = pd.DataFrame({"label": first, "name": list(distinct)}), list(atlas.notes)
    if len(table) < len(labels):
        notes.append(
            f"Labels that share a name were merged: {len(labels)} labels make {len(table)} "
            "regions, each listed under its lowest label."
        )
    lookup = np.append(len(table), codes).astype(np.min_scalar_type(len(table) + 1))
    return table, lookup[np.searchsorted(labels, atlas.values, "right")], notes


def _same_places(one: Geometry, other: Geometry) -> bool:
    return one.shape == other.shape and one.grid.difference(other.grid) is None


def _touching(means: Array, counts: Array) -> Array:
    sizes = np.abs(means)
    return np.rint(counts @ (sizes > 1e-12 * sizes.max(axis=0))).astype(int)


def _reasons(table: pd.DataFrame, means: Array, min_subjects: float) -> Array:
    """Why each region is not tested, or "" if it is."""
    reasons = np.full(len(table), "", object)
    reasons[np.ptp(means, axis=0) <= 1e-12 * np.abs(means).max(axis=0)] = "the same in everyone"
    reasons[table["subjects"] < min_subjects] = f"fewer than {min_subjects:g} subjects touch it"
    reasons[table["voxels"] == 0] = "outside the mask"
    return reasons


def _findings(tests: RegionTests, corrected: Array, names: pd.Series) -> pd.DataFrame:
    contrasts, count = tests.contrasts, len(names)
    columns = [contrasts.effect, contrasts.se, tests.pvalues, corrected, tests.marginal]
    found = pd.DataFrame(np.transpose([each[:count] for each in columns]), names.index, _NUMBERS)
    nearest = (np.abs(tests.correlation) - 2 * np.eye(count)).argmax(axis=1)
    found["most_like"] = names.to_numpy()[nearest] if count > 1 else None
    found["df"] = contrasts.df[:count]
    return found


def _smallest_groups(
    tests: RegionTests, corrected: Array, tested: pd.DataFrame, alpha: float
) -> pd.DataFrame:
    """The significant groups that hold no significant region, and no smaller such group."""
    count, found = len(tested), []
    named = set(np.flatnonzero(corrected[:count] <= alpha).tolist())
    for position, group in enumerate(tests.groups, count):
        if corrected[position] <= alpha and named.isdisjoint(group):
            named.update(group)
            labels, names = (tuple(tested[key].iloc[group].tolist()) for key in ("label", "name"))
            direction = int(np.sign(tests.contrasts.effect[position]))
            found.append((labels, names, corrected[position], direction))
    frame = pd.DataFrame(found, columns=["labels", "names", "adjusted", "direction"])
    frame = frame.astype({"adjusted": float, "direction": int})
    return frame.sort_values("adjusted", ignore_index=True)
