"""Does an effect found in one study appear in another? Both tests are ordinary GLMs.

A few subjects with extreme arrays can carry a sandwich, so a robust test flips signs instead.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from tensorglm._fitting import Covariates, Options, Problem, best_fit
from tensorglm._inference.assumptions import Assumptions, few_clusters
from tensorglm._inference.comparison import compare
from tensorglm._inference.estimate import estimate_from
from tensorglm._inference.fit import Fit
from tensorglm._inference.likelihood_ratio import overdispersion
from tensorglm._inference.outcome import LEVEL, Outcome, reference
from tensorglm._inference.residuals import Residuals
from tensorglm._inference.score import resampled_test
from tensorglm._inference.wald import t_test
from tensorglm._likelihoods import Likelihood
from tensorglm._types import Array
from tensorglm.errors import InvalidTestError


class Replication:
    """A new study's response and covariates, to which columns from the original fit are added."""

    def __init__(self, likelihood: Likelihood, covariates: Array, assumptions: Assumptions) -> None:
        self.likelihood, self.covariates, self.assumptions = likelihood, covariates, assumptions
        self.null = self._fit(covariates[:, :0], "covariates alone")

    def pattern(self, scores: Array) -> Outcome:
        """The slope on <B, X>. One-sided, because a reversed effect is no replication."""
        fit = self._fit(scores[:, None], "pattern test")
        estimate = estimate_from(fit.solution, self.assumptions)
        assert estimate.covariance is not None
        covariance = estimate.covariance.mapped(lambda rows: rows[:, -1:])
        dfs = estimate.contrast_dfs(np.eye(len(estimate.gamma))[-1:])
        result = t_test(estimate.gamma[-1:], np.zeros(1), covariance, dfs)
        doubts = few_clusters(self.assumptions.n_clusters)
        if not fit.without_likelihood:
            doubts += overdispersion(fit.solution)
        if fit.solution.information.separated:
            doubts.append(
                "The new study's responses are predicted perfectly, which makes the pattern's "
                "Wald p-value far too large. Rely on the subspace test."
            )
        pvalue = float(reference(result.df_denom).sf(result.statistic))
        result = replace(result, pvalue=pvalue, warnings=tuple(doubts))
        result = self._checked(result, lambda rows: (rows @ scores)[:, None])
        return replace(result, method=f"{result.method}, one-sided")

    def subspace(self, design: Array) -> Outcome:
        """That the core is zero when it is refitted within the original factors."""
        fit, residuals = self._fit(design, "subspace test"), self._residuals
        whitened = residuals.weight.root(design)
        whitened -= residuals.basis @ (residuals.basis.T @ whitened)
        columns = design @ Covariates(whitened).to_params
        if self.assumptions.robust:
            test = Outcome(np.nan, np.nan, columns.shape[1], "")
        else:
            test = compare(fit, self.null, n_resamples=1, seed=0)
        return self._checked(test, lambda rows: np.square(rows @ columns).sum(1, keepdims=True))

    @cached_property
    def _residuals(self) -> Residuals:
        null = self.null.solution.problem.with_likelihood(self.likelihood.by_subject())
        solution = replace(self.null.solution, iterate=self.null.solution.iterate.under(null))
        return Residuals.of_fit(solution, self.assumptions.clusters)

    def _checked(self, test: Outcome, statistic: Callable[[Array], Array]) -> Outcome:
        """Under a robust covariance, the resampled test. Otherwise `test`, checked against it."""
        if not self.assumptions.robust and test.pvalue > LEVEL:
            return test
        flips = resampled_test(self._residuals, statistic, False, 256, 999, 0)
        if self.assumptions.robust:
            doubts = tuple(dict.fromkeys([*test.warnings, *flips.warnings]))
            estimate = {"effect": test.effect, "sd": test.sd, "df_denom": test.df_denom}
            return replace(flips, df=test.df, warnings=doubts, **estimate)
        doubt = (
            "The replication test rejects, but one that allows for unequal variances does not. "
            "Report it with cov_type='HC3'."
        )
        # Where the variances are equal the two differ a little by chance.
        return replace(test, warnings=(*test.warnings, *[doubt] * (flips.pvalue > 2 * LEVEL)))

    def _fit(self, columns: Array, what: str) -> Fit:
        covariates = Covariates(np.hstack([self.covariates, columns]))
        if columns.size and covariates.rank == self.null.solution.problem.covariates.rank:
            raise InvalidTestError(
                f"The {what} has nothing to test: the original estimate is zero, or it does not "
                "vary between the new subjects beyond their covariates."
            )
        if covariates.rank >= len(self.likelihood):
            raise InvalidTestError(
                f"The new study's {len(self.likelihood)} subjects leave no residual degrees of "
                f"freedom for the {what}, with {covariates.matrix.shape[1]} coefficients."
            )
        solution = best_fit(Problem(self.likelihood, covariates), Options())
        return Fit(solution, Options(), self.assumptions)
