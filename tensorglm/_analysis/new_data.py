"""A fit against another study: replication and homogeneity."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tensorglm._analysis.analysis import Analysis
from tensorglm._analysis.hypotheses import require_method
from tensorglm._analysis.prediction import conformed, multiplied, new_design, term_scores
from tensorglm._analysis.random_effects import left_to_clusters
from tensorglm._analysis.record import Record
from tensorglm._analysis.rows import cluster_argument, likelihood_of, with_groups
from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._design.design import Design
from tensorglm._fitting import Term
from tensorglm._inference.assumptions import Assumptions
from tensorglm._inference.outcome import Outcome
from tensorglm._inference.replication import Replication
from tensorglm._inference.resampling import require_resampling
from tensorglm._inference.two_studies import homogeneity_test, partial_homogeneity_test
from tensorglm.errors import InferenceWarning, InvalidTestError, _warn

# A full-rank term's core is all its voxels. Past so many, a score test takes the place of a refit.
_MOST_REFITTED = 500
NOT_NEW = (
    "These responses are the ones that the model was fitted to. The test needs an independent "
    "study, and its p-value means nothing here."
)


def replicate(
    analysis: Analysis,
    new_data: Any,
    term: str | None,
    cov_type: str,
    cov_kwds: Mapping[str, Any] | None,
    given: Mapping[str, Any],
) -> tuple[Outcome, Outcome | str, int]:
    """The pattern test, the subspace test or why there is none, and the number of rows."""
    record = analysis.record
    indices = record.tested_terms[analysis.tested(term)]
    design = new_design(record, new_data, response=True, **given)
    _warn_if_not_new(analysis, design)
    design, clusters = with_groups(design, cluster_argument(cov_kwds), "cluster")
    assumptions = Assumptions.checked(record.description.scale_type, cov_type, clusters, cov_kwds)
    strata = design.recipe.strata and design.recipe.strata.own_codes(design._rows)
    design = replace(left_to_clusters(design, clusters), strata=strata)
    likelihood, estimate = likelihood_of(design, record.family), record.estimate
    with analysis.running():
        arrays = conformed(record, design)
        scores = term_scores(record, design, arrays)
        others = np.delete(scores, indices, axis=1)
        study = Replication(likelihood, np.hstack([design.exog, others]), assumptions)
        pattern = study.pattern(scores[:, indices].sum(axis=1))
        structure, n = estimate.structures[indices[0]], len(design.labels)
        room = (n - study.covariates.shape[1]) / len(indices)
        try:
            if structure.linear and structure.size >= min(room, _MOST_REFITTED):
                terms = terms_of(record, design, arrays)
                return pattern, study.beyond(scores[:, :0], [terms[i] for i in indices]), n
            cores = [
                multiplied(design, i, structure.core_design(arrays[i], estimate.points[i]))
                for i in indices
            ]
            return pattern, study.subspace(np.hstack(cores)), n
        except InvalidTestError as error:
            return replace(pattern, warnings=(*pattern.warnings, str(error))), str(error), n


def terms_of(record: Record, design: Design, arrays: list[Contractor]) -> list[Term]:
    """The new study's arrays, as the score test takes them."""
    terms = []
    for index, old in enumerate(record.terms):
        structure = record.estimate.structures[index]
        multiplier = multiplied(design, index, np.ones(len(design.rows)))
        selected = old.selection is not None and not structure.linear
        terms.append(Term(old.name, arrays[index], structure, multiplier, selected=selected))
    return terms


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
        ours.family.may_differ_in: ours.family.key != theirs.family.key,
        "events": ours.description.event != theirs.description.event,
        "grids, masks or bases": not ours.terms[indices[0]].tested_geometry.same_coordinates(
            theirs.terms[indices[1]].tested_geometry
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


def is_not_new(analysis: Analysis, design: Design) -> bool:
    """A saved model knows its rows by their number, and by each column's mean and spread."""
    if analysis.has_rows:
        return np.array_equal(design.endog, analysis.sample().design.endog)
    profile, columns = analysis.record.profile, design.by_subject
    if profile is None or len(design.labels) != analysis.record.statistics.nobs:
        return False
    # Two studies may well have the same numbers in each class.
    telling = any(len(np.unique(column)) > 2 for column in columns.T)
    moments = [columns.mean(axis=0), columns.std(axis=0)]
    return telling and np.allclose(moments, profile.columns[:2], rtol=1e-12, atol=1e-12)


def _warn_if_not_new(analysis: Analysis, design: Design) -> None:
    if is_not_new(analysis, design):
        _warn(NOT_NEW, InferenceWarning)
