"""Testing a fit: its covariates, its terms, and the fit against a smaller one."""

from typing import Any

from tensorglm._analysis import hypotheses
from tensorglm._analysis.analysis import Analysis
from tensorglm._inference.outcome import require_level
from tensorglm._results.tests import (
    TestResult,
    TestTable,
    announce_once,
    announced,
    tabulate,
    with_effects,
)
from tensorglm.errors import InputError


class TestingAFit:
    """The methods of `TensorGLMResults` that test something in its own rows."""

    _analysis: Analysis

    def t_test(self, r_matrix: Any) -> TestResult:
        """Test linear combinations of `params`, one at a time.

        Parameters
        ----------
        r_matrix : str, array of shape (m, k), or (array, values)
            A string such as ``"age = 0, hand[T.R] = 1"``, or the rows of R in R params = 0. A
            matrix may stop after the covariates' columns.
        """
        return announced(hypotheses.t_test(self._analysis, r_matrix))

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> TestResult:
        """Test linear constraints together: by F where the scale is estimated, else chi-square.

        Parameters
        ----------
        r_matrix : str, array or (array, values)
            As in `t_test`.
        use_f : bool, optional
            True asks for F and False for chi-square, whatever the scale.
        scalar : bool
            It is accepted as in statsmodels, and has no effect.
        """
        return announced(hypotheses.wald_test(self._analysis, r_matrix, use_f))

    def f_test(self, r_matrix: Any) -> TestResult:
        """`wald_test`, always referred to F.

        Parameters
        ----------
        r_matrix : str, array or (array, values)
            As in `t_test`.
        """
        return self.wald_test(r_matrix, use_f=True)

    def wald_test_terms(self, *, scalar: bool = True) -> TestTable:
        """One row for each term of the formula: Wald for covariates, `term_test` for arrays.

        Parameters
        ----------
        scalar : bool
            It is accepted as in statsmodels, and has no effect.
        """
        tests = hypotheses.tests_by_term(self._analysis)
        announce_once(tests.values())
        table = tabulate(tests)
        table.insert(2, "df_constraint", table["df"])
        return table

    def partial_test(
        self,
        name: str,
        *,
        randomized: bool = False,
        n_resamples: int = 999,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> TestResult:
        """Does this covariate or tensor term matter beside everything else, at any true rank?

        The other arrays enter as ridge on all their voxels, so the answer depends on neither the
        fitted ranks nor the penalties. Where there are none of those, it is the Wald test.

        Parameters
        ----------
        name : str
            A column such as ``"age"``, a term of several columns such as ``"C(site)"``, or a
            tensor term, for which this is `term_test`.
        randomized : bool
            Say True if the covariate was assigned at random, after the arrays were recorded. They
            cannot then confound it, so they only add precision, and the test has more power.
        n_resamples, seed, n_jobs
            As in `term_test`. Covariates need no resampling.

        Returns
        -------
        TestResult
            For one column it has `effect`, `sd` and `conf_int()`. The interval excludes zero when
            the test rejects, and is longer on the side where the arrays could have biased it.
            If the data cannot bound the effect, a warning says so and `sd` is infinite.

        Examples
        --------
        >>> import tensorglm as tg
        >>> data = tg.datasets.simulate(n=300, shape=(6, 5), ranks=2).data
        >>> test = tg.glm("y ~ age + tucker(img, ranks=1)", data).fit().partial_test("age")
        >>> low, high = test.conf_int()
        >>> test.pvalue < 0.001, bool(low < 0.5 < high)
        (True, True)
        """
        return announced(
            hypotheses.partial_test(self._analysis, name, n_resamples, seed, n_jobs, randomized)
        )

    def partial_tests(self, alpha: float = 0.05) -> TestTable:
        """`partial_test` of each covariate, each term of several columns and each tensor term.

        A single column's row also has `effect`, `sd`, `conf_low` and `conf_high`.

        Parameters
        ----------
        alpha : float
            The level of the intervals is 1 - alpha.
        """
        require_level(alpha)
        tests = hypotheses.partial_tests(self._analysis)
        announce_once(tests.values())
        return with_effects(tabulate(tests), tests, alpha)

    def lack_of_fit_test(
        self,
        name: str | None = None,
        *,
        n_resamples: int = 999,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> TestResult:
        """Does the array hold signal that these ranks miss?

        A small p-value calls for higher ranks. A large one does not show that the ranks are right,
        since a faint signal can escape the test.

        Parameters
        ----------
        name : str, optional
            The term; it may be left out if there is only one.
        n_resamples, seed, n_jobs
            As in `term_test`.

        Examples
        --------
        >>> import tensorglm as tg
        >>> data = tg.datasets.simulate(n=300, shape=(6, 5), ranks=2).data
        >>> tg.glm("y ~ tucker(img, ranks=1)", data).fit().lack_of_fit_test().pvalue
        0.001
        """
        return announced(hypotheses.lack_of_fit(self._analysis, name, n_resamples, seed, n_jobs))

    def term_test(
        self,
        name: str | None = None,
        *,
        method: str = "score",
        n_resamples: int = 999,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> TestResult:
        """Has this array any effect? The reference distribution is resampled, never chi-square.

        Parameters
        ----------
        name : str, optional
            The term; it may be left out if there is only one. For a multinomial response "img"
            tests all the classes together, and "img[class]" one against the baseline.
        method : {"score", "lr"}
            "score" needs no refit and holds under overdispersion, unequal variances, clusters
            and penalties. Beside other arrays it is the partial test. "lr" is the parametric
            bootstrap of the likelihood ratio: slower, and only as right as the family and the
            other terms' ranks.
        n_resamples, seed : int
            Resampling stops early once the p-value is clearly above 0.1.
        n_jobs : int, optional
            Processes for the refits. The answer does not depend on it.
        """
        return announced(
            hypotheses.term_test(self._analysis, name, method, n_resamples, seed, n_jobs)
        )

    def compare_lr_test(
        self, restricted: Any, *, n_resamples: int = 999, seed: int = 0, n_jobs: int | None = None
    ) -> TestResult:
        """Test a nested, smaller fit to the same rows against this one.

        The result's `method` says which test was valid: chi-square or F for covariates where the
        data support every term's ranks; the parametric bootstrap for a dropped term, smaller
        ranks, CP within Tucker, and covariates otherwise; and, for fits without a likelihood,
        the score test for a dropped term or Wald for covariates. It warns where it rejects and the
        partial test casts doubt on that. Mixed models are first refitted by maximum likelihood, and
        may also differ in their random effects.

        Parameters
        ----------
        restricted : TensorGLMResults
            The smaller fit.
        n_resamples, seed, n_jobs
            As in `term_test`, for the tests that resample.
        """
        both = self._analysis, analysis_of(restricted)
        return announced(hypotheses.compare_fits(*both, n_resamples, seed, n_jobs))


def analysis_of(result: Any) -> Analysis:
    if not isinstance(result, TestingAFit):
        raise InputError(
            f"Expected the result of tg.glm(...).fit(), but got {type(result).__name__}."
        )
    return result._analysis
