"""Likelihood ratios between nested fits, and their parametric bootstrap."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from tensorglm._fitting import Options, Problem, Solution, best_fit, better, resume, without_noise
from tensorglm._inference.assumptions import Assumptions
from tensorglm._inference.nesting import Nesting
from tensorglm._inference.outcome import Outcome
from tensorglm._inference.resampling import refits, sequential_test
from tensorglm._types import Array
from tensorglm.errors import InvalidTestError

BOOTSTRAP = "likelihood ratio, parametric bootstrap"
# A ratio is needed to a few digits only.
REFIT_TOL = 1e-6


@dataclass(frozen=True)
class Ratio:
    """The procedure that turns a response into a likelihood ratio."""

    nesting: Nesting
    assumptions: Assumptions
    full_options: Options
    restricted_options: Options

    def restarted(self, full: Solution, restricted: Solution) -> tuple[Solution, Solution]:
        """Start each fit from the other, so that a local optimum cannot turn the ratio negative."""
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
        return full, restricted

    def statistic(self, full: Solution, restricted: Solution) -> float:
        return (restricted.iterate.merit - full.iterate.merit) / self.assumptions.scale_of(full)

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
        small = replace(
            small, likelihood=replace(small.likelihood, family=world.problem.likelihood.family)
        )
        scale = self.assumptions.scale_of(world)
        rough = replace(
            self,
            full_options=self.full_options.rough(REFIT_TOL),
            restricted_options=self.restricted_options.rough(REFIT_TOL),
        )

        def resample(rng: np.random.Generator) -> tuple[float, bool]:
            drawn = small.likelihood.drawn(eta, scale, rng)
            fits = rough.restarted(
                best_fit(replace(large, likelihood=drawn), rough.full_options),
                best_fit(replace(small, likelihood=drawn), rough.restricted_options),
            )
            return rough.statistic(*fits), all(fit.converged for fit in fits)

        resamples = refits(resample, large, n_resamples, seed)
        observed = self.statistic(full, restricted)
        result = sequential_test(observed, resamples, n_resamples, df, BOOTSTRAP)
        return replace(result, warnings=(*overdispersion(full), *result.warnings))


def written_out(problem: Problem) -> tuple[Problem, Array]:
    """The problem with one row for each observation, and the rows that they came from."""
    counts = problem.likelihood.freq_weights
    if (counts != np.rint(counts)).any():
        raise InvalidTestError(
            "This test draws one response for each observation, so freq_weights must be whole "
            "numbers. Use var_weights for precisions, or term_test(name), which needs no draws."
        )
    rows = np.repeat(np.arange(len(counts)), counts.astype(np.int64))
    if len(rows) == len(counts):
        return problem.with_terms([replace(t, relearn=None) for t in problem.terms]), rows
    taken = problem.take(rows)
    return taken.with_likelihood(taken.likelihood.counted(np.ones(len(rows)))), rows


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
