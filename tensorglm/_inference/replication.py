"""Does an effect found in one study appear in another? Both tests are ordinary GLMs."""

from dataclasses import replace

import numpy as np

from tensorglm._fitting import Covariates, Options, Problem, best_fit
from tensorglm._inference.assumptions import Assumptions, few_clusters
from tensorglm._inference.comparison import compare
from tensorglm._inference.estimate import estimate_from
from tensorglm._inference.fit import Fit
from tensorglm._inference.likelihood_ratio import overdispersion
from tensorglm._inference.outcome import Outcome, reference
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
        result = t_test(estimate.gamma[-1:], np.zeros(1), covariance, estimate.df_denom)
        doubts = few_clusters(self.assumptions.n_clusters)
        if not fit.without_likelihood:
            doubts += overdispersion(fit.solution)
        if fit.solution.information.separated:
            doubts.append(
                "The new study's responses are predicted perfectly, which makes the pattern's "
                "Wald p-value far too large. Rely on the subspace test."
            )
        pvalue = float(reference(estimate.df_denom).sf(result.statistic))
        return replace(
            result, pvalue=pvalue, method=f"{result.method}, one-sided", warnings=tuple(doubts)
        )

    def subspace(self, design: Array) -> Outcome:
        """That the core is zero when it is refitted within the original factors."""
        return compare(self._fit(design, "subspace test"), self.null, n_resamples=1, seed=0)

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
