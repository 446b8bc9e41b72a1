"""Does the effect that one study found appear in another?

With B frozen, the new study's model is an ordinary GLM in the image's score <B, X>.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from tensorglm._arrays.bases.masks import touch_counts
from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._arrays.screening import joined_codes
from tensorglm._fitting import Covariates, Options, Problem, Term, best_fit
from tensorglm._inference.assumptions import Assumptions, few_clusters
from tensorglm._inference.comparison import compare, overdispersion
from tensorglm._inference.covariance import cluster_sums, leverage_corrected
from tensorglm._inference.estimate import estimate_from
from tensorglm._inference.fit import Fit
from tensorglm._inference.groups import Grouped
from tensorglm._inference.outcome import LEVEL, Outcome, reference, two_sided
from tensorglm._inference.residuals import Residuals
from tensorglm._inference.score import array_test, resampled_test, test_from_residuals
from tensorglm._inference.wald import t_test
from tensorglm._likelihoods import Likelihood
from tensorglm._structures import Full
from tensorglm._types import Array
from tensorglm.errors import InvalidTestError

# Groups get an intercept each if they are few and large. Small ones would bias a non-linear fit.
_ALWAYS_FEW, _MOST_INTERCEPTS, _LEAST_ROWS = 5, 200, 10
# A sandwich often exceeds the likelihood's variance by less than this factor, by chance alone.
_EXCESS_VARIANCE = 1.25
_HELD_VALUES = 2**25
_CLOSELY = Options(tol=1e-10)


def are_large(groups: Array) -> bool:
    return bool(groups.max() < np.clip(len(groups) / _LEAST_ROWS, _ALWAYS_FEW, _MOST_INTERCEPTS))


def allowing_for(
    groupings: Sequence[Array], covariates: Array, likelihood: Likelihood
) -> tuple[Array, Array | None]:
    """The covariates with an intercept for each large group, and the small groups as clusters."""
    sized = [(each, are_large(each[:: likelihood.family.width])) for each in groupings]
    large = [likelihood.intercepts(each) for each, is_large in sized if is_large and each.any()]
    small = [each for each, is_large in sized if not is_large]
    return np.hstack([covariates, *large]), joined_codes(small)


def usual_cov_type(likelihood: Likelihood, clusters: Array | None) -> str:
    """The variance of a class or a rank follows from its mean. Any other may be wrong."""
    if clusters is not None:
        return "cluster"
    return "HC3" if likelihood.free_variance else "nonrobust"


def _on_touched_voxels(term: Term) -> Term:
    """At full rank the statistic is a sum over voxels, to which those of no lesion add nothing."""
    if not term.structure.linear:
        return term
    cohort = term.arrays.cohort
    touched = touch_counts(cohort) > 0
    count = int(touched.sum())
    if not 0 < count < touched.size / 2 or count * len(cohort) > _HELD_VALUES:
        return term
    values = cohort.map(partial(_selected, voxels=touched))
    return replace(term, arrays=Contractor.of(values), structure=Full((count,), (count,)))


def _selected(block: Array, voxels: Array) -> Array:
    return np.ascontiguousarray(block[:, voxels], float)


class _CorrectedResiduals(Residuals):
    """Resamples flip the residuals as HC3 corrects them.

    The score's slope follows the subjects with extreme arrays, and hides much of their noise.
    """

    def resampled(self, rng: np.random.Generator, count: int) -> Array:
        roots = np.sqrt(self.counts)
        whitened = (self.values * roots)[:, None]
        corrected = leverage_corrected(whitened, self.basis, self.clusters, self.counts, 1.0)
        return Residuals.resampled(replace(self, values=corrected[:, 0] / roots), rng, count)


class Replication:
    """A new study's response and covariates, to which columns from the original fit are added.

    A few subjects with extreme arrays can carry a sandwich, so no robust test rests on one.
    """

    def __init__(self, likelihood: Likelihood, covariates: Array, assumptions: Assumptions) -> None:
        self.likelihood, self.covariates, self.assumptions = likelihood, covariates, assumptions
        self.null = self._fit(covariates[:, :0], "covariates alone", new=False)
        self._scored: tuple[Array, Fit] | None = None

    def slope(self, scores: Array) -> Outcome:
        """The Wald test of the slope on a column."""
        return self._wald(self._with_score(scores))

    def signed_root(self, scores: Array) -> tuple[float, float | None]:
        """A normal deviate for the slope on a column, or a t with its degrees of freedom.

        It is the root of the likelihood ratio, or under a robust covariance the score over its
        standard deviation. That comes from the null model's residuals, since the fitted slope
        would follow the very subjects whose extreme arrays make them noisiest.
        """
        fit = self._with_score(scores)
        self.assumptions.require_residuals(self.null.solution)
        if self.assumptions.robust:
            return self._robust_deviate(scores), None
        large, small = fit.solution.iterate, self.null.solution.iterate
        scale = max(self.assumptions.scale_of(fit.solution), np.finfo(float).tiny)
        size = np.sqrt(max(small.merit - large.merit, 0.0) / scale)
        sign = np.sign(scores @ small.working.score)
        return float(sign * size), self.assumptions.df_denom(fit.solution)

    def replicates(self, scores: Array) -> Outcome:
        """That the slope is zero. One-sided, because a reversed effect is no replication."""
        test, root = self._of_no_slope(scores)
        fit = self._with_score(scores)
        slope, doubts = self._wald(fit), few_clusters(self.assumptions.n_clusters)
        if not fit.without_likelihood:
            doubts += overdispersion(fit.solution)
        if fit.solution.separated and not self.null.solution.separated:
            doubts.append(
                "The image's score predicts some responses perfectly, so its slope is infinite. "
                "The p-values hold, but the estimate and its interval mean nothing."
            )
        return replace(
            test,
            pvalue=float(reference(test.df_denom).sf(root)),
            method=f"{test.method}, one-sided",
            effect=slope.effect,
            sd=slope.sd,
            df_denom=slope.df_denom,
            warnings=tuple(doubts),
        )

    def calibrated(self, scores: Array) -> Outcome:
        """That the slope is one."""
        shifted = replace(self.likelihood, offset=self.likelihood.offset + scores)
        return Replication(shifted, self.covariates, self.assumptions)._of_no_slope(scores)[0]

    def checked(self, test: Callable[["Replication", Array], Outcome], scores: Array) -> Outcome:
        """`test`, or its robust form if a likelihood ratio rejects only by trusting the variance.

        Noise that grows with the image, such as a frailty, does that even to a class or a time.
        """
        plain = test(self, scores)
        if self.assumptions.robust or plain.pvalue > LEVEL:
            return plain
        fit, robust = self._with_score(scores), Assumptions(cov_type="HC3")
        ratio = self._wald(replace(fit, assumptions=robust)).sd / self._wald(fit).sd
        if not ratio**2 > _EXCESS_VARIANCE:
            return plain
        other = test(Replication(self.likelihood, self.covariates, robust), scores)
        if other.pvalue <= LEVEL:
            return plain
        doubt = (
            "A likelihood ratio rejects, but the slope varies more than the family allows, and a "
            "robust test does not confirm it. The robust test is given in its place."
        )
        return replace(other, warnings=(*other.warnings, doubt))

    def beyond(self, columns: Array, terms: Sequence[Term]) -> Outcome:
        """The score test that the arrays add nothing to the covariates and these columns."""
        null = self._fit(columns, "test of the arrays", new=False).solution
        clusters = self.assumptions.clusters
        terms = [_on_touched_voxels(terms[0])] if len(terms) == 1 else terms
        if self.assumptions.robust and self.likelihood.free_variance:
            residuals = _CorrectedResiduals.of_fit(null, clusters)
            test = test_from_residuals(residuals, Grouped(null.problem, clusters), terms, 999, 0)
        else:
            test = array_test(null.problem, terms, null.iterate.eta, clusters, Options(), 999, 0)
        return replace(test, df=np.nan)

    def _with_score(self, scores: Array) -> Fit:
        """Several tests ask for the same fit in turn."""
        if self._scored is None or self._scored[0] is not scores:
            self._scored = scores, self._fit(scores[:, None], "test of the image's score")
        return self._scored[1]

    def _of_no_slope(self, scores: Array) -> tuple[Outcome, float]:
        root, df_denom = self.signed_root(scores)
        method = "likelihood ratio"
        if self.assumptions.robust:
            method = "robust score" + " by cluster" * (self.assumptions.clusters is not None)
        return Outcome(root**2, float(two_sided(root, df_denom)), 1, method, df_denom), root

    def _robust_deviate(self, scores: Array) -> float:
        residuals, column = self._residuals, self._unexplained(scores[:, None])
        counts, clusters = residuals.counts, residuals.clusters
        whitened = (residuals.values * np.sqrt(counts))[:, None]
        parts = column * leverage_corrected(whitened, residuals.basis, clusters, counts, 0.5)
        parts = (
            parts / np.sqrt(counts)[:, None] if clusters is None else cluster_sums(parts, clusters)
        )
        return float(np.vdot(column, whitened) / (np.linalg.norm(parts) or np.inf))

    def _unexplained(self, columns: Array) -> Array:
        """Whitened, and less their regression on the covariates."""
        whitened, basis = self._residuals.weight.root(columns), self._residuals.basis
        return whitened - basis @ (basis.T @ whitened)

    def _wald(self, fit: Fit) -> Outcome:
        estimate = estimate_from(fit.solution, fit.assumptions)
        assert estimate.covariance is not None
        covariance = estimate.covariance.mapped(lambda rows: rows[:, -1:])
        dfs = estimate.contrast_dfs(np.eye(len(estimate.gamma))[-1:])
        return t_test(estimate.gamma[-1:], np.zeros(1), covariance, dfs)

    def pattern(self, scores: Array) -> Outcome:
        """As `replicates`, by Wald's test or by sign flips."""
        result = self._wald(fit := self._fit(scores[:, None], "pattern test"))
        doubts = few_clusters(self.assumptions.n_clusters)
        if not fit.without_likelihood:
            doubts += overdispersion(fit.solution)
        if fit.solution.separated > self.null.solution.separated:
            doubts.append(
                "The new study's responses are predicted perfectly, which makes the pattern's "
                "Wald p-value far too large. Rely on the subspace test."
            )
        pvalue = float(reference(result.df_denom).sf(result.statistic))
        result = replace(result, pvalue=pvalue, warnings=tuple(doubts))
        result = self._by_flips(result, lambda rows: (rows @ scores)[:, None])
        return replace(result, method=f"{result.method}, one-sided")

    def subspace(self, design: Array) -> Outcome:
        """That the core is zero when it is refitted within the original factors."""
        fit = self._fit(design, "subspace test")
        columns = design @ Covariates(self._unexplained(design)).to_params
        if self.assumptions.robust:
            test = Outcome(np.nan, np.nan, columns.shape[1], "")
        else:
            test = compare(fit, self.null, n_resamples=1, seed=0)
        return self._by_flips(test, lambda rows: np.square(rows @ columns).sum(1, keepdims=True))

    @cached_property
    def _residuals(self) -> Residuals:
        null = self.null.solution.problem.by_subject()
        solution = replace(self.null.solution, iterate=self.null.solution.iterate.under(null))
        return Residuals.of_fit(solution, self.likelihood.units_of(self.assumptions.clusters))

    def _by_flips(self, test: Outcome, statistic: Callable[[Array], Array]) -> Outcome:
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

    def _fit(self, columns: Array, what: str, new: bool = True) -> Fit:
        """Unless the `columns` must be `new`, the covariates may span them."""
        covariates = Covariates(np.hstack([self.covariates, columns]))
        if new and covariates.rank == self.null.solution.problem.covariates.rank:
            raise InvalidTestError(
                f"The {what} has nothing to test: the original estimate is zero, or it does not "
                "vary between the new subjects beyond their covariates."
            )
        if covariates.rank >= (n := len(self.likelihood) // self.likelihood.family.width):
            raise InvalidTestError(
                f"The new study's {n} subjects leave no residual degrees of "
                f"freedom for the {what}, with {covariates.matrix.shape[1]} coefficients."
            )
        solution = best_fit(Problem(self.likelihood, (covariates,)), _CLOSELY)
        return Fit(solution, Options(), self.assumptions)
