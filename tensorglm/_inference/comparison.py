"""Comparing nested fits: the choice of a valid test and of its reference distribution."""

from dataclasses import replace

import numpy as np

from tensorglm._fitting import Problem, best_fit, unsupported
from tensorglm._inference.assumptions import few_clusters
from tensorglm._inference.estimate import estimate_from
from tensorglm._inference.fit import Fit
from tensorglm._inference.likelihood_ratio import Ratio, overdispersion
from tensorglm._inference.nesting import Nesting, find_nesting
from tensorglm._inference.outcome import LEVEL, Outcome, chi2_or_f
from tensorglm._inference.score import array_dispute, array_test, score_test
from tensorglm._inference.wald import joint_test
from tensorglm._types import Array
from tensorglm.errors import InvalidTestError


def compare(full: Fit, restricted: Fit, n_resamples: int, seed: int) -> Outcome:
    terms = full.solution.problem.terms
    nesting = find_nesting(full.solution.problem, restricted.solution.problem)
    full.require_penalties_of(restricted, nesting)
    if (restricted.assumptions.robust and not full.assumptions.robust) or (
        restricted.quasi and not full.quasi
    ):
        raise InvalidTestError(
            "The test follows the larger fit's cov_type and scale, but only the restricted fit "
            "sets them. Fit both in the same way."
        )
    obstacle = full.without_likelihood
    selected = any(terms[index].selected for index in nesting.dropped) or (
        nesting.lowered and any(t.selected for t in (*terms, *restricted.solution.problem.terms))
    )
    obstacle = obstacle or ("ranks that were chosen from the data" if selected else None)
    if obstacle is None:
        return _likelihood_ratio(full, restricted, nesting, n_resamples, seed)
    if nesting.lowered:
        raise InvalidTestError(
            f"Ranks are tested by a likelihood ratio, which a fit with {obstacle} does not have. "
            "Compare plain fits at ranks fixed in advance, or use select_ranks."
        )
    if nesting.dropped and not (nesting.covariates or nesting.merged):
        return score_test(
            full.solution, nesting.dropped, full.assumptions, full.options, n_resamples, seed
        )
    if not nesting.dropped and full.maximises_likelihood:
        return _likelihood_ratio(full, restricted, nesting, n_resamples, seed)
    if nesting.dropped or nesting.merged:
        raise InvalidTestError(
            f"With {obstacle}, the models may differ in covariates or in dropped tensor terms, "
            "but not in both or in any other way. Compare them in steps."
        )
    return _covariate_wald(full, restricted)


def bootstrap_term(full: Fit, index: int, n_resamples: int, seed: int) -> Outcome:
    """The likelihood-ratio test that one term is zero."""
    problem = full.solution.problem
    obstacle = full.without_likelihood
    if obstacle or problem.terms[index].selected:
        raise InvalidTestError(
            f"A fit with {obstacle or 'ranks that were chosen from the data'} has no valid "
            "likelihood ratio. Use method='score'."
        )
    restricted = replace(full, solution=best_fit(problem.with_term(index, None), full.options))
    links = [None if i == index else (i - (i > index), 1.0) for i in range(len(problem.terms))]
    nesting = Nesting(tuple(links))
    test = _likelihood_ratio(full, restricted, nesting, n_resamples, seed)
    kept = restricted.solution.problem
    if test.pvalue <= LEVEL and arrays_disputed(full, nesting, kept, n_resamples, seed):
        return replace(test, warnings=(*test.warnings, array_dispute("term_test(name)")))
    return test


def dropped_contrasts(full: Fit, restricted: Fit) -> Array:
    """The combinations of the full model's covariates, one a row, that the other holds at zero."""
    large, small = full.solution.problem.covariates, restricted.solution.problem.covariates
    beyond = large.basis - small.basis @ (small.basis.T @ large.basis)
    directions = np.linalg.svd(beyond, full_matrices=False)[0][:, : large.rank - small.rank]
    contrasts = directions.T @ large.matrix
    return np.where(np.abs(contrasts) > 1e-10 * large.lengths, contrasts, 0.0)


def arrays_disputed(
    full: Fit, nesting: Nesting, kept: Problem, n_resamples: int, seed: int
) -> bool:
    """Does the partial test find nothing in the terms that a restricted model drops or merges?"""
    problem, owners = full.solution.problem, [link and link[0] for link in nesting.links]
    pairs = zip(problem.terms, owners, strict=True)
    tested = [term for term, owner in pairs if owner is None or owners.count(owner) > 1]
    null, near = problem.with_terms(kept.terms), full.solution.iterate.eta
    if null.ordinary:
        return False
    try:
        clusters = full.assumptions.clusters
        test = array_test(null, tested, near, clusters, full.options, n_resamples, seed)
    except InvalidTestError:
        return True
    return bool(test.pvalue > LEVEL)


def _likelihood_ratio(
    full: Fit, restricted: Fit, nesting: Nesting, n_resamples: int, seed: int
) -> Outcome:
    ratio = Ratio(nesting, full.assumptions, full.options, restricted.options)
    large, small = ratio.restarted(full.solution, restricted.solution)
    full.assumptions.require_residuals(large)
    df = large.information.df - small.information.df
    doubts = []
    if large is not full.solution or small is not restricted.solution:
        doubts.append(
            "Starting each fit from the other found a better optimum, which the test uses. "
            "Refit with a larger n_starts to see it."
        )
    terms = large.problem.terms
    regular = not nesting.lowered and all(terms[i].structure.linear for i in nesting.dropped)
    supported = regular and not (unsupported(large) or large.diverging)
    if regular and df <= 0:
        raise InvalidTestError("The data cannot tell the two models apart: their df are equal.")
    if full.quasi and nesting.merged and not supported:
        raise InvalidTestError(
            "The data do not support the ranks, so comparing coefficient arrays needs a parametric "
            "bootstrap, which a quasi-likelihood cannot give. Use a family with a dispersion."
        )
    if supported or full.quasi:
        df_denom = full.assumptions.df_denom(large)
        result = chi2_or_f(ratio.statistic(large, small), df, df_denom, "likelihood ratio")
        doubts += (
            replace(full, solution=large).rank_doubts() if full.quasi else overdispersion(large)
        )
    else:
        result = ratio.bootstrap(large, small, df, n_resamples, seed)
    return replace(result, warnings=(*result.warnings, *doubts))


def _covariate_wald(full: Fit, restricted: Fit) -> Outcome:
    """That the full model's covariate effect lies in the span of the restricted covariates."""
    estimate = estimate_from(full.solution, full.assumptions)
    if estimate.covariance is None:
        raise InvalidTestError(f"The covariates have no Wald test, because {estimate.withheld}.")
    contrasts = dropped_contrasts(full, restricted).T
    covariance = estimate.covariance.mapped(lambda rows: rows[:, : len(contrasts)] @ contrasts)
    assumptions = full.assumptions
    result = joint_test(
        estimate.gamma @ contrasts,
        covariance,
        estimate.contrast_dfs(contrasts.T),
        assumptions.n_clusters,
    )
    return replace(result, warnings=(*full.rank_doubts(), *few_clusters(assumptions.n_clusters)))
