"""A fit on other subjects: prediction, replication and homogeneity."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._analysis.analysis import Analysis
from tensorglm._analysis.hypotheses import require_method
from tensorglm._analysis.record import Record
from tensorglm._analysis.rows import cluster_argument, likelihood_of, with_groups
from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._arrays.prepare import conform
from tensorglm._design.design import Design
from tensorglm._inference.assumptions import Assumptions
from tensorglm._inference.estimate import Estimate
from tensorglm._inference.homogeneity import homogeneity_test, partial_homogeneity_test
from tensorglm._inference.outcome import Outcome
from tensorglm._inference.replication import Replication
from tensorglm._inference.resampling import require_resampling
from tensorglm._types import Array
from tensorglm.errors import InferenceWarning, InvalidTestError, _warn

_GRADIENT_VALUES = 2**23


def linear_predictor(
    analysis: Analysis, data: Any, given: Mapping[str, Any], with_errors: bool
) -> tuple[pd.Series, pd.Series]:
    """For each row of `data`, or of the fit: the predictor, and its standard error or NaN."""
    record, estimate = analysis.record, analysis.record.estimate
    with analysis.running():
        if data is None and all(value is None for value in given.values()):
            sample = analysis.sample("Prediction without data")
            design = sample.design
            arrays = [Contractor(term.arrays.cohort) for term in sample.fit.solution.problem.terms]
        else:
            design = _design(record, data, **given)
            arrays = _conformed(record, design)
        eta = design.offset + design.exog @ estimate.gamma + _scores(record, design, arrays).sum(1)
        sd = np.full(len(eta), np.nan)
        if with_errors and estimate.covariance is not None and len(eta):
            sd = _errors(estimate, design, arrays)
    return _in_full(design, eta, data is not None), _in_full(design, sd, data is not None)


def _errors(estimate: Estimate, design: Design, arrays: list[Contractor]) -> Array:
    """Of each row's predictor, a few rows at a time if they have a gradient for every voxel."""
    assert estimate.covariance is not None
    errors, step = [], max(1, _GRADIENT_VALUES // estimate.n_entries)
    for rows in np.array_split(np.arange(len(design.rows)), -(-len(design.rows) // step)):
        gradients = [design.exog[rows]]
        for index, (term, x) in enumerate(zip(design.terms, arrays, strict=True)):
            x = x if len(rows) == len(design.rows) else x.take(rows)
            jacobian = estimate.structures[index].jacobian(x, estimate.points[index])
            gradients.append(
                jacobian if term.multiplier is None else jacobian * term.multiplier[rows, None]
            )
        errors.append(estimate.covariance_of(estimate.covariance, gradients).sd)
    return np.concatenate(errors)


def replicate(
    analysis: Analysis,
    new_data: Any,
    term: str | None,
    cov_type: str,
    cov_kwds: Mapping[str, Any] | None,
    given: Mapping[str, Any],
) -> tuple[Outcome, Outcome | str, int]:
    """The pattern test, the subspace test or why there is none, and the number of rows."""
    index, record = analysis.index(term), analysis.record
    design = _design(record, new_data, response=True, **given)
    _warn_if_not_new(analysis, design)
    design, clusters = with_groups(design, cluster_argument(cov_kwds), "cluster")
    assumptions = Assumptions.checked(record.description.scale_type, cov_type, clusters, cov_kwds)
    likelihood, estimate = likelihood_of(design, record.family), record.estimate
    with analysis.running():
        arrays = _conformed(record, design)
        scores = _scores(record, design, arrays)
        others = np.delete(scores, index, axis=1)
        study = Replication(likelihood, np.hstack([design.exog, others]), assumptions)
        pattern = study.pattern(scores[:, index])
        core = estimate.structures[index].core_design(arrays[index], estimate.points[index])
        try:
            return pattern, study.subspace(_times(design, index, core)), len(design.rows)
        except InvalidTestError as error:
            return (
                replace(pattern, warnings=(*pattern.warnings, str(error))),
                str(error),
                len(design.rows),
            )


def homogeneity(
    one: Analysis,
    other: Analysis,
    term: str | None,
    method: str,
    n_resamples: int,
    seed: int,
    n_jobs: int | None,
) -> Outcome:
    require_resampling(n_resamples, seed)
    require_method(method)
    both = one, other
    name = one.record.terms[one.index(term)].name
    indices = [each.index(name if term else None) for each in both]
    fits = [each.sample("homogeneity_test").fit for each in both]
    ours, theirs = one.record, other.record
    structures = [f.solution.problem.terms[i].structure for f, i in zip(fits, indices, strict=True)]
    differences = {
        "families or links": ours.family.key != theirs.family.key,
        "events": ours.description.event != theirs.description.event,
        "grids, masks or bases": not ours.terms[indices[0]].geometry.same_coordinates(
            theirs.terms[indices[1]].geometry
        ),
        "structures or ranks": method == "lr" and structures[0] != structures[1],
    }
    for what in (what for what, differs in differences.items() if differs):
        raise InvalidTestError(
            f"The two fits have different {what}, so one B cannot serve both. Fit the same "
            "model, with a basis that is not learned from the data, to each study."
        )
    _warn_if_not_new(one, other.sample("homogeneity_test").design)
    with one.running(n_jobs):
        test = homogeneity_test if method == "lr" else partial_homogeneity_test
        return test(fits, indices, n_resamples, seed)


def _warn_if_not_new(analysis: Analysis, design: Design) -> None:
    if analysis.has_rows and np.array_equal(design.endog, analysis.sample().design.endog):
        _warn(
            "These responses are the ones that the model was fitted to. The test needs an "
            "independent study, and its p-value means nothing here.",
            InferenceWarning,
        )


def _design(record: Record, data: Any, **given: Any) -> Design:
    geometries = {term.name: term.geometry for term in record.terms}
    return record.recipe.build(data, geometries=geometries, **given)


def _conformed(record: Record, design: Design) -> list[Contractor]:
    """Terms that share their arrays and coordinates read them once."""
    read: dict[tuple[int, int], Contractor] = {}
    arrays = []
    for new, term in zip(design.terms, record.terms, strict=True):
        first = next(t for t in record.terms if t.geometry.same_coordinates(term.geometry))
        key = id(new.source), id(first)
        if key not in read:
            read[key] = Contractor(conform(new.source, term.geometry))
        arrays.append(read[key])
    return arrays


def _scores(record: Record, design: Design, arrays: list[Contractor]) -> Array:
    """Each term's part of the predictor, as (n, terms)."""
    scores = np.zeros((len(design.rows), len(arrays)))
    for index, x in enumerate(arrays if len(scores) else ()):
        scores[:, index] = _times(design, index, x.inner(record.estimate.dense(index)))
    return scores


def _times(design: Design, index: int, values: Array) -> Array:
    multiplier = design.terms[index].multiplier
    return values if multiplier is None else (values.T * multiplier).T


def _in_full(design: Design, values: Array, all_rows: bool) -> pd.Series:
    if not all_rows:
        return pd.Series(values, design.index)
    full = np.full(design.n_total, np.nan)
    full[design.rows] = values
    return pd.Series(full, design.full_index)
