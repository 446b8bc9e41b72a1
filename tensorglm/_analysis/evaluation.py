"""A frozen model judged on a new study."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._analysis.analysis import Analysis
from tensorglm._analysis.new_data import NOT_NEW, is_not_new, terms_of
from tensorglm._analysis.prediction import conformed, new_design, term_scores
from tensorglm._analysis.profile import differences, profile_of
from tensorglm._analysis.record import Record
from tensorglm._analysis.rows import cluster_argument, likelihood_of, with_groups
from tensorglm._arrays.screening import joined_codes
from tensorglm._design.design import Design
from tensorglm._design.new_levels import categories, opened, values_of
from tensorglm._fitting import Term
from tensorglm._inference.accuracy import HeldOut, Scorer
from tensorglm._inference.assumptions import Assumptions
from tensorglm._inference.calibration import by_group, calibration
from tensorglm._inference.outcome import Outcome
from tensorglm._inference.replication import Replication, allowing_for, usual_cov_type
from tensorglm._likelihoods import Family, Likelihood, Ordinal
from tensorglm._runtime import running
from tensorglm._tables.columns import listing
from tensorglm._types import Array
from tensorglm.errors import DataWarning, InferenceWarning, InputError, InvalidTestError, _warn


@dataclass(frozen=True)
class Groups:
    """Each row's position among the sorted `labels`."""

    name: str
    codes: Array
    labels: list[Any]

    @classmethod
    def of(cls, design: Design, given: Any) -> "Groups":
        codes, labels = pd.factorize(design.column(given), sort=True)
        return cls(given if isinstance(given, str) else "group", codes, labels.tolist())


@dataclass(frozen=True)
class Evaluated:
    """What was found. It holds the new study's rows, but none of their arrays."""

    record: Record
    study: Replication
    predictions: HeldOut
    #: Each row's sum of <B, X> over the terms.
    image_scores: Array
    groups: Groups | None
    dropped: dict[str, int]
    calibration: dict[str, Array]
    tests: dict[str, Outcome | str]
    notes: list[str]
    warnings: list[str]

    @property
    def nobs(self) -> int:
        return len(self.image_scores) // self.record.family.width

    @property
    def scorer(self) -> Scorer:
        return Scorer(self.study.likelihood, brier=True)

    @cached_property
    def resampled(self) -> dict[str, Array]:
        """For each measure, its values in cohorts that are drawn from this one."""
        with running():
            found = self.scorer.resampled([self.predictions], self.study.assumptions.clusters, 0)
        return {name: values[0, 1:] for name, values in found.items()}

    @cached_property
    def by_group(self) -> pd.DataFrame | None:
        if (groups := self.groups) is None:
            return None
        with running():
            table = by_group(
                self.scorer, self.predictions, groups.codes, groups.labels, self._slope
            )
        return table.rename_axis(groups.name)

    def _slope(self, rows: Array) -> dict[str, float]:
        """Of the image's score in one group, which may have several of the clusters."""
        likelihood, assumptions = self.study.likelihood.take(rows), self.study.assumptions
        if assumptions.clusters is not None:
            clusters = np.unique(assumptions.clusters[rows], return_inverse=True)[1]
            assumptions = replace(assumptions, clusters=clusters)
            if not clusters.any():
                assumptions = Assumptions(assumptions.scale, usual_cov_type(likelihood, None))
        try:
            study = Replication(likelihood, self.study.covariates[rows], assumptions)
            slope = study.slope(self.image_scores[rows])
        except InputError:
            return {"image_slope": np.nan, "image_slope_sd": np.nan}
        return {"image_slope": slope.effect, "image_slope_sd": slope.sd}


def evaluate(
    analysis: Analysis,
    new_data: Any,
    groups: Any,
    cov_type: str | None,
    cov_kwds: Mapping[str, Any] | None,
    given: Mapping[str, Any],
) -> Evaluated:
    record = analysis.record
    with analysis.running():
        design, sites, clusters = _new_study(record, new_data, groups, cov_kwds, given)
        likelihood = _response(design, record.family)
        levels, notes = _new_levels(record, design, sites)
        random, doubts = _random_groups(design)
        groupings = [*levels, *random, *([sites.codes] if sites else [])]
        if str(cov_type).lower() == "cluster" and clusters is None and sites:
            groupings, clusters = groupings[:-1], sites.codes
        covariates, small = allowing_for(groupings, design.exog, likelihood)
        if small is not None and str(cov_type).lower() in ("none", "cluster"):
            clusters = small if clusters is None else joined_codes([clusters, small])
        kind = cov_type or usual_cov_type(likelihood, clusters)
        assumptions = Assumptions.checked(record.description.scale_type, kind, clusters, cov_kwds)
        study = Replication(likelihood, covariates, assumptions)

        arrays = conformed(record, design)
        scores = term_scores(record, design, arrays).sum(axis=1)
        predictions = _predictions(
            record.family, likelihood, design.exog @ record.estimate.gamma + scores
        )
        line = calibration(Scorer(likelihood), predictions, assumptions)
        tests = _tests(study, scores, terms_of(record, design, arrays), cov_type is None)

        if (old := analysis.profile) is not None:
            new = profile_of(design, [each.cohort for each in arrays])
            doubts += differences(record, old, design, new)
        else:
            notes.append("The model's file is too old to check the new study's units against.")
    doubts += [*_lacking(design), *_reversed(design, line["calibration_slope"])]
    cautions = [NOT_NEW] * is_not_new(analysis, design)
    if clusters is None and not groupings:
        cautions += _dependence(record, scores[:: design.width])
    for test in tests.values():
        cautions += [test] if isinstance(test, str) else test.warnings
    cautions = list(dict.fromkeys(cautions))
    for texts, category in ((doubts, DataWarning), (cautions, InferenceWarning)):
        for text in texts:
            _warn(text, category)
    found = sites, design.dropped, line, tests, notes, doubts + cautions
    return Evaluated(record, study, predictions, scores, *found)


def _new_study(
    record: Record, data: Any, groups: Any, cov_kwds: Any, given: Mapping[str, Any]
) -> tuple[Design, Groups | None, Array | None]:
    """The rows that have a group and a cluster, with their own strata."""
    recipe = opened(record.recipe, categories(record.recipe))
    design = new_design(replace(record, recipe=recipe), data, response=True, **given)
    clustering = cluster_argument(cov_kwds)
    design = with_groups(with_groups(design, groups, "group")[0], clustering, "cluster")[0]
    if recipe.strata and len(design.rows):
        design = replace(design, strata=recipe.strata.own_codes(design._rows))
    sites = None if groups is None else Groups.of(design, groups)
    return design, sites, with_groups(design, clustering, "cluster")[1]


def _response(design: Design, family: Family) -> Likelihood:
    likelihood = likelihood_of(design, family)
    if design.events is not None and not design.events.any():
        raise InputError(f"{design.endog_name} has no events in the new study. Check its coding.")
    if design.events is None and not np.ptp(design.response):
        raise InputError(
            f"{design.endog_name!r} is the same in every row of the new study, so no prediction "
            "of it can be judged. Check its coding."
        )
    return likelihood


def _new_levels(
    record: Record, design: Design, sites: Groups | None
) -> tuple[list[Array], list[str]]:
    """The codes of each category with levels that the fit never saw, and a note on each.

    New sites are expected. Any other new level is more likely to be a fault in the coding.
    """
    groupings, notes = [], []
    for position in categories(record.recipe):
        coding, column = record.recipe.codings[position], values_of(design, position)
        unseen = column.codes(coding.levels or ()) < 0
        if not unseen.any():
            continue
        codes = column.codes(column.levels()).repeat(design.width)
        name = coding.transform.factor.columns[0]
        of_sites = sites and len(set(zip(sites.codes, codes, strict=True))) == len(sites.labels)
        column.refuse(
            unseen & bool(codes.any() and not of_sites),
            f"The model was fitted with the levels {listing(coding.levels or ())}. Recode it or, "
            f"if these are new sites or the like, pass groups={name!r}.",
        )
        groupings.append(codes)
        notes.append(
            f"{unseen.sum():,} rows have a level of {name!r} that the fit did not see. They are "
            "predicted at the average of its levels, and get their own intercept in the tests."
        )
        if not of_sites:
            _warn(notes[-1], DataWarning)
    return groupings, notes


def _random_groups(design: Design) -> tuple[list[Array], list[str]]:
    """The new study's own groups for each random effect, and a warning where it names none."""
    groupings, doubts = [], []
    for grouping in (each.grouping for each in design.recipe.random):
        names = grouping.name.split(":")
        if grouping.transforms:
            groupings.append(grouping.own_codes(design._rows).repeat(design.width))
        elif all(name in design._rows.data for name in names):
            # A model that was saved without its random effects knows only their name.
            parts = [pd.factorize(design.column(name))[0] for name in names]
            groupings.append(np.unique(parts, axis=1, return_inverse=True)[1].ravel())
        else:
            doubts.append(
                f"The model has random effects by {grouping.name}, which the new data lack. The "
                "tests take the rows as independent, unless groups or cov_kwds say otherwise."
            )
    return groupings, doubts


def _predictions(family: Family, likelihood: Likelihood, eta: Array) -> HeldOut:
    """At the fit's own thresholds and dispersion."""
    frozen = replace(likelihood, family=family) if isinstance(family, Ordinal) else likelihood
    with np.errstate(all="ignore"):
        means, ranks, deviances = frozen.mean(eta), frozen.ranks(eta), frozen.deviances(eta)
    # A mean outside the family's range is infinitely wrong, and not a row to leave out.
    deviances = np.where(np.isnan(deviances), np.inf, deviances)
    return HeldOut(
        means[:, None], ranks[:, None], deviances[:, None], eta[:, None], not np.ptp(eta)
    )


def _tests(
    study: Replication, scores: Array, terms: list[Term], checked: bool
) -> dict[str, Outcome | str]:
    def attempt(test: Callable[[Array], Outcome]) -> Outcome | str:
        try:
            return test(scores) if terms else "The model has no tensor term to test."
        except InvalidTestError as error:
            return str(error)
        except InputError as error:
            return f"The new study's model for this test cannot be fitted. {error}"

    replicates, calibrated = (
        attempt(partial(study.checked, test) if checked else partial(test, study))
        for test in (Replication.replicates, Replication.calibrated)
    )
    if isinstance(replicates, Outcome) and isinstance(calibrated, Outcome):
        slope = {name: getattr(replicates, name) for name in ("effect", "sd", "df_denom")}
        calibrated = replace(calibrated, **slope)
    complete = attempt(lambda column: study.beyond(column[:, None], terms))
    return {"replicates": replicates, "calibrated": calibrated, "complete": complete}


def _lacking(design: Design) -> Iterator[str]:
    if design.recipe.response.kind == "multinomial":
        levels = enumerate(design.levels or ())
        if absent := [level for code, level in levels if code not in design.response]:
            yield (
                f"The new study has no subject of the class {listing(absent)}. The tests compare "
                "the other classes, but in the scores the model still predicts them all."
            )


def _reversed(design: Design, slope: Array) -> Iterator[str]:
    if slope[0] < -3 * slope[1]:
        yield (
            f"The predictions clearly run against {design.endog_name!r}. Check that it is coded in "
            "the same direction as in the fit."
        )


def _dependence(record: Record, scores: Array) -> Iterator[str]:
    """Scores tie where scans are shared, and also where arrays are empty or nearly so."""
    counts = np.unique(scores, return_counts=True)[1]
    shared = counts[counts > 1].sum() - counts.max() > len(scores) / 2 and len(counts) >= 20
    if shared or record.description.n_clusters:
        why = "Most rows seem to share a scan" if shared else "The model was fitted with clusters"
        yield (
            f"{why}, but these tests take the new rows as independent. If they are not, name "
            "their clusters with groups."
        )
