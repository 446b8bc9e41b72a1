"""Comparing nested fits: their likelihood ratio, its bootstrap, and the choice of a valid test."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from tensorglm._fitting import (
    Options,
    Problem,
    Solution,
    best_fit,
    better,
    resume,
    unsupported,
    with_variances,
    without_noise,
)
from tensorglm._inference.assumptions import Assumptions, few_clusters
from tensorglm._inference.estimate import estimate_from
from tensorglm._inference.fit import Fit
from tensorglm._inference.nesting import Nesting, find_nesting
from tensorglm._inference.outcome import LEVEL, Outcome, chi2_or_f
from tensorglm._inference.resampling import refits, sequential_test
from tensorglm._inference.score import array_dispute, array_test, score_test
from tensorglm._inference.wald import joint_test
from tensorglm._types import Array
from tensorglm.errors import InvalidTestError

BOOTSTRAP = "likelihood ratio, parametric bootstrap"
# A ratio is needed to a few digits only.
REFIT_TOL = 1e-6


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
    if nesting.variances:
        raise InvalidTestError(
            f"Random effects are tested by a likelihood ratio, which a fit with {obstacle} does "
            "not have. Compare plain fits, at ranks fixed in advance."
        )
    if nesting.lowered:
        raise InvalidTestError(
            f"Ranks are tested by a likelihood ratio, which a fit with {obstacle} does not have. "
            "Compare plain fits at ranks fixed in advance, or use select_ranks."
        )
    if nesting.dropped and not (nesting.covariates or nesting.merged):
        return score_test(
            full.solution, nesting.dropped, full.assumptions, full.options, n_resamples, seed
        )
    # Quasi-likelihoods can be compared only at one scale, and other variances would change it.
    if not (nesting.dropped or full.solution.problem.n_variances) and full.maximises_likelihood:
        return _likelihood_ratio(full, restricted, nesting, n_resamples, seed)
    if nesting.dropped or nesting.merged:
        raise InvalidTestError(
            f"With {obstacle}, the models may differ in covariates or in dropped tensor terms, "
            "but not in both or in any other way. Compare them in steps."
        )
    return _covariate_wald(full, restricted)


def bootstrap_term(full: Fit, indices: list[int], n_resamples: int, seed: int) -> Outcome:
    """The likelihood-ratio test that the terms at these positions are zero."""
    problem = full.solution.problem
    obstacle = full.without_likelihood
    if obstacle or problem.terms[indices[0]].selected:
        raise InvalidTestError(
            f"A fit with {obstacle or 'ranks that were chosen from the data'} has no valid "
            "likelihood ratio. Use method='score'."
        )
    others = [i for i in range(len(problem.terms)) if i not in indices]
    smaller = problem.with_terms([problem.terms[i] for i in others])
    restricted = replace(full, solution=best_fit(smaller, full.options))
    links = [None if i in indices else (others.index(i), 1.0) for i in range(len(problem.terms))]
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
    if null.ordinary and not null.n_variances:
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
    first = ratio.maximised(full.solution), ratio.maximised(restricted.solution)
    large, small = ratio.restarted(*first)
    full.assumptions.require_residuals(large)
    df = large.information.df - small.information.df + nesting.variances
    doubts = []
    if large is not first[0] or small is not first[1]:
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
        df_denom = _df_denom(replace(full, solution=large), restricted, nesting)
        result = chi2_or_f(ratio.statistic(large, small), df, df_denom, "likelihood ratio")
        doubts += (
            replace(full, solution=large).rank_doubts() if full.quasi else overdispersion(large)
        )
    else:
        result = ratio.bootstrap(large, small, df, n_resamples, seed)
    return replace(result, warnings=(*result.warnings, *doubts))


def _df_denom(full: Fit, restricted: Fit, nesting: Nesting) -> float | None:
    """Estimated variances make the chi-square too small where the groups are few."""
    if not full.solution.problem.n_variances:
        return full.assumptions.df_denom(full.solution)
    problem = replace(full.solution.problem, restricted=True)
    solution = replace(full.solution, iterate=full.solution.iterate.under(problem))
    estimate = estimate_from(with_variances(solution, full.options, False), full.assumptions)
    dfs = [estimate.df_denom] if nesting.dropped or nesting.merged else []
    if nesting.covariates:
        dfs += list(estimate.contrast_dfs(dropped_contrasts(full, restricted)))
    return min(filter(None, dfs), default=None)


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


@dataclass(frozen=True)
class Ratio:
    """The procedure that turns a response into a likelihood ratio."""

    nesting: Nesting
    assumptions: Assumptions
    full_options: Options
    restricted_options: Options

    def maximised(self, fit: Solution) -> Solution:
        """Restricted likelihoods cannot be compared, so any variances are estimated again."""
        if not fit.problem.n_variances:
            return fit
        fit = replace(fit, iterate=fit.iterate.under(fit.problem.unrestricted()))
        return with_variances(fit, self.full_options, quasi=False)

    def restarted(self, full: Solution, restricted: Solution) -> tuple[Solution, Solution]:
        """Start each fit from the other, so that a local optimum cannot turn the ratio negative."""
        given = full, restricted
        if restricted.problem.linear and full.iterate.merit <= restricted.iterate.merit:
            return full, restricted
        for attempt in range(3):
            near, earlier = full.iterate, restricted
            known = self.nesting.downward(near)
            again = resume(restricted.problem, near.eta, known, self.restricted_options)
            restricted = better(restricted, again)
            if attempt and restricted is earlier:
                break
            known, before = self.nesting.upward(restricted.iterate), full
            full = better(
                full, resume(full.problem, restricted.iterate.eta, known, self.full_options)
            )
            if full is before:
                break
        return (
            full if full is given[0] else self.maximised(full),
            restricted if restricted is given[1] else self.maximised(restricted),
        )

    def statistic(self, full: Solution, restricted: Solution) -> float:
        if not full.problem.n_variances:
            return (restricted.iterate.merit - full.iterate.merit) / self.assumptions.scale_of(full)
        large, small = (
            fit.problem.likelihood.reported_loglike(fit.iterate.eta, fit.natural_scale)
            for fit in (full, restricted)
        )
        return max(2 * (large - small), 0.0)

    def bootstrap(
        self, full: Solution, restricted: Solution, df: float, n_resamples: int, seed: int
    ) -> Outcome:
        large, rows = written_out(full.problem)
        # Fit noise would be real signal in the resamples. Only a test of rank must keep it,
        # since that component is what its null hypothesis is about.
        world = (
            restricted
            if self.nesting.lowered
            else without_noise(restricted, self.restricted_options)
        )
        small, eta = written_out(restricted.problem)[0], world.iterate.eta[rows]
        small = small.with_response(replace(small.response, family=world.problem.response.family))
        scale = self.assumptions.scale_of(world)
        rough = replace(
            self,
            full_options=self.full_options.rough(REFIT_TOL),
            restricted_options=self.restricted_options.rough(REFIT_TOL),
        )

        def resample(rng: np.random.Generator) -> tuple[float, bool]:
            drawn = small.drawn(eta, scale, rng)
            fits = rough.restarted(
                rough.maximised(best_fit(large.with_response(drawn), rough.full_options)),
                rough.maximised(best_fit(small.with_response(drawn), rough.restricted_options)),
            )
            return rough.statistic(*fits), all(fit.converged for fit in fits)

        resamples = refits(resample, large, n_resamples, seed)
        observed = self.statistic(full, restricted)
        result = sequential_test(observed, resamples, n_resamples, df, BOOTSTRAP)
        return replace(result, warnings=(*overdispersion(full), *result.warnings))


def written_out(problem: Problem) -> tuple[Problem, Array]:
    """The problem with one row for each observation, and the rows that they came from."""
    counts = problem.response.freq_weights[:: problem.response.family.width]
    if (counts != np.rint(counts)).any():
        raise InvalidTestError(
            "This test draws one response for each observation, so freq_weights must be whole "
            "numbers. Use var_weights for precisions, or term_test(name), which needs no draws."
        )
    rows = problem.response.rows_of(np.repeat(np.arange(len(counts)), counts.astype(np.int64)))
    if len(rows) == len(problem.response):
        return problem.with_terms([replace(t, relearn=None) for t in problem.terms]), rows
    taken = problem.take(rows)
    return taken.with_response(replace(taken.response, freq_weights=np.ones(len(rows)))), rows


def overdispersion(solution: Solution) -> list[str]:
    likelihood, ratio = solution.problem.likelihood, solution.pearson_scale
    if not likelihood.family.fixed_scale or not likelihood.free_variance or not ratio > 1.2:
        return []
    if stats.chi2.sf(ratio * solution.df_resid, solution.df_resid) > 0.005:
        return []
    return [
        f"The response is overdispersed: it varies {ratio:.2f} times as much as the "
        f"{likelihood.family.name} family allows, so p-values from the likelihood or its "
        "parametric bootstrap are too small. Use scale='X2', cov_type='HC1' or another family."
    ]
