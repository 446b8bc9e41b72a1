"""A fit against another study: replication and homogeneity."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tensorglm._analysis.analysis import Analysis
from tensorglm._analysis.hypotheses import require_method
from tensorglm._analysis.prediction import conformed, multiplied, new_design, term_scores
from tensorglm._analysis.rows import cluster_argument, likelihood_of, with_groups
from tensorglm._design.design import Design
from tensorglm._inference.assumptions import Assumptions
from tensorglm._inference.homogeneity import homogeneity_test, partial_homogeneity_test
from tensorglm._inference.outcome import Outcome
from tensorglm._inference.replication import Replication
from tensorglm._inference.resampling import require_resampling
from tensorglm.errors import InferenceWarning, InvalidTestError, _warn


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
    design = new_design(record, new_data, response=True, **given)
    _warn_if_not_new(analysis, design)
    design, clusters = with_groups(design, cluster_argument(cov_kwds), "cluster")
    assumptions = Assumptions.checked(record.description.scale_type, cov_type, clusters, cov_kwds)
    design = _with_own_groups(design, clusters is not None)
    likelihood, estimate = likelihood_of(design, record.family), record.estimate
    with analysis.running():
        arrays = conformed(record, design)
        scores = term_scores(record, design, arrays)
        others = np.delete(scores, index, axis=1)
        study = Replication(likelihood, np.hstack([design.exog, others]), assumptions)
        pattern = study.pattern(scores[:, index])
        core = estimate.structures[index].core_design(arrays[index], estimate.points[index])
        try:
            return pattern, study.subspace(multiplied(design, index, core)), len(design.rows)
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


def _with_own_groups(design: Design, clustered: bool) -> Design:
    """A new study has its own strata, and its clusters stand in for any random effects."""
    if design.random and not clustered:
        raise InvalidTestError(
            "The model has random effects, and a new study has its own groups. Name them as "
            f"clusters: cov_type='cluster', cov_kwds={{'groups': {design.random[0].group!r}}}."
        )
    strata = design.recipe.strata
    return replace(design, random=[], strata=strata and strata.own_codes(design._rows))
