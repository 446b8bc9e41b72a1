"""A result's tests of covariates, contrasts and terms."""

from dataclasses import replace
from typing import Any

import numpy as np
import patsy

from tensorglm._inference import wald
from tensorglm._inference.assumptions import few_clusters
from tensorglm._inference.comparison import bootstrap_term, compare, rank_doubt
from tensorglm._inference.estimate import Spread
from tensorglm._inference.outcome import TestResult
from tensorglm._inference.resampling import require_resampling
from tensorglm._inference.score import score_test
from tensorglm._results.parameters import Parameters
from tensorglm._results.table import TestTable, announced, tabulate
from tensorglm._types import Array
from tensorglm.errors import InputError, InvalidTestError

_DEFAULT_TEST = ("score", 999, 0)


class Hypotheses(Parameters):
    """The part of a result that tests hypotheses within one study."""

    def t_test(self, r_matrix: Any) -> TestResult:
        """Test linear combinations of `params`, one at a time.

        Parameters
        ----------
        r_matrix : str, array of shape (m, k), or (array, values)
            A string such as ``"age = 0, hand[T.R] = 1"``, or the rows of R in R params = 0. A
            matrix may stop after the covariates' columns.
        """
        matrix, values = self._constraints(r_matrix)
        for row in range(len(matrix)):
            self._require_same_rank(matrix[row : row + 1], values[row : row + 1])
        df_denom = self._record.estimate.df_denom
        test = wald.t_test(matrix @ self._params, values, self._spread_of(matrix), df_denom)
        return announced(replace(test, warnings=self._wald_doubts()))

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> TestResult:
        """Test linear constraints together: by F where the scale is estimated, else chi-square.

        `r_matrix` is as in `t_test`. `scalar` is accepted as in statsmodels, and has no effect.
        """
        return announced(self._joint_test(*self._constraints(r_matrix), use_f))

    def f_test(self, r_matrix: Any) -> TestResult:
        """`wald_test`, always referred to F."""
        return self.wald_test(r_matrix, use_f=True)

    def wald_test_terms(self, *, scalar: bool = True) -> TestTable:
        """One row for each term of the formula: Wald for covariates, `term_test` for arrays."""
        tests: dict[str, TestResult | str] = {}
        for label, columns in self._record.description.exog_terms.items():
            matrix = np.equal.outer(columns, np.arange(len(self._names))).astype(float)
            try:
                if columns:
                    tests[label] = self._joint_test(matrix, np.zeros(len(columns)), None)
            except InvalidTestError as error:
                tests[label] = str(error)
        tests |= {term.name: self._default_test(term.name) for term in self._record.terms}
        for test in {t.warnings: t for t in tests.values() if not isinstance(t, str)}.values():
            announced(test)
        table = tabulate(tests)
        table.insert(2, "df_constraint", table["df"])
        return table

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
            The term; it may be left out if there is only one.
        method : {"score", "lr"}
            "score" needs no refit and holds under overdispersion, unequal variances, clusters
            and penalties. "lr" is the parametric bootstrap of the likelihood ratio: slower, and
            only as right as the family.
        n_resamples, seed : int
            Resampling stops early once the p-value is clearly above 0.1.
        n_jobs : int, optional
            Processes for the refits. The answer does not depend on it.
        """
        index = self._index(name)
        require_resampling(n_resamples, seed)
        if method not in ("score", "lr"):
            raise InputError(f"method={method!r} must be 'score' or 'lr'.")
        with self._running(n_jobs):
            if (method, n_resamples, seed) == _DEFAULT_TEST:
                test = self._default_test(self._record.terms[index].name, n_jobs)
            elif method == "score":
                test = self._score_test(index, n_resamples, seed)
            else:
                test = bootstrap_term(self._study("A new test").fitted, index, n_resamples, seed)
        if isinstance(test, str):
            raise InvalidTestError(test)
        return announced(test)

    def compare_lr_test(
        self, restricted: Any, *, n_resamples: int = 999, seed: int = 0, n_jobs: int | None = None
    ) -> TestResult:
        """Test a nested, smaller fit to the same rows against this one.

        The result's `method` says which test was valid: chi-square or F for covariates where the
        data support every term's ranks; the parametric bootstrap for a dropped term, smaller
        ranks, CP within Tucker, and covariates otherwise; and, for fits without a likelihood,
        the score test for a dropped term or Wald for covariates.
        """
        require_resampling(n_resamples, seed)
        studies = [result._study("Comparing fits") for result in (self, self._peer(restricted))]
        with self._running(n_jobs):
            return announced(compare(studies[0].fitted, studies[1].fitted, n_resamples, seed))

    @staticmethod
    def _peer(other: Any) -> "Hypotheses":
        if not isinstance(other, Hypotheses):
            raise InputError(
                f"Expected the result of tg.glm(...).fit(), but got {type(other).__name__}."
            )
        return other

    def _index(self, name: str | None) -> int:
        names = [term.name for term in self._record.terms]
        if name is None and len(names) == 1:
            return 0
        if name not in names:
            asked = "Say which tensor term" if name is None else f"There is no tensor term {name!r}"
            raise InputError(f"{asked}; this model has {names or 'none'}.")
        return names.index(name)

    def _default_test(self, name: str, n_jobs: int | None = None) -> TestResult | str:
        """The test in the summary, or why there is none."""
        if name not in self._record.tests:
            try:
                with self._running(n_jobs):
                    self._record.tests[name] = self._score_test(
                        self._index(name), *_DEFAULT_TEST[1:]
                    )
            except InvalidTestError as error:
                self._record.tests[name] = str(error)
        return self._record.tests[name]

    def _score_test(self, index: int, n_resamples: int, seed: int) -> TestResult:
        fitted = self._study("A new test").fitted
        return score_test(
            fitted.solution, [index], fitted.assumptions, fitted.options, n_resamples, seed
        )

    def _wald_doubts(self) -> tuple[str, ...]:
        ranks = [rank_doubt(term.name) for term in self._record.terms if term.supported is False]
        return (*ranks, *few_clusters(self._record.description.n_clusters))

    def _joint_test(self, matrix: Array, values: Array, use_f: bool | None) -> TestResult:
        matrix, values = wald.independent_rows(matrix, values)
        self._require_same_rank(matrix, values)
        df_denom = self._record.estimate.df_denom
        if use_f is not None:
            df_denom = (df_denom or self.df_resid) if use_f else None
        gaps, n_clusters = matrix @ self._params - values, self._record.description.n_clusters
        test = wald.joint_test(gaps, self._spread_of(matrix), df_denom, n_clusters)
        return replace(test, warnings=self._wald_doubts())

    def _spread_of(self, matrix: Array) -> Spread:
        if self._spread is None:
            raise InvalidTestError(
                f"There are no Wald tests, because {self._record.estimate.withheld}."
            )
        return self._spread.mapped(lambda rows: rows @ matrix.T)

    def _constraints(self, given: Any) -> tuple[Array, Array]:
        names, n_covariates = list(self._names), len(self._record.estimate.gamma)
        try:
            rows = given[0] if isinstance(given, tuple) and len(given) == 2 else given
            if np.asarray(rows).dtype.kind in "biuf" and np.shape(rows)[-1:] == (n_covariates,):
                names = names[:n_covariates]
            constraint = patsy.DesignInfo(names).linear_constraint(given)
        except (patsy.PatsyError, ValueError, TypeError, AssertionError) as error:
            raise InputError(
                f"The hypothesis cannot be read: {error}\nGive a string in the names of `params`, "
                f"such as '{names[0]} = 0', or a matrix with {len(self._names)} columns."
            ) from None
        matrix = np.pad(constraint.coefs, ((0, 0), (0, len(self._names) - len(names))))
        if not (np.isfinite(matrix).all() and matrix.any(axis=1).all()):
            raise InputError("Each constraint must be finite and involve at least one parameter.")
        return matrix, constraint.constants.ravel()

    def _require_same_rank(self, matrix: Array, values: Array) -> None:
        """Refuse a hypothesis under which a typical parameter value has lost rank."""
        estimate = self._record.estimate
        if not matrix[:, len(estimate.gamma) :].any():
            return
        typical = self._params * np.random.default_rng(0).uniform(0.5, 1.5, len(self._params))
        typical -= np.linalg.lstsq(matrix, matrix @ typical - values)[0]
        points, fitted = (estimate.points_at(self._anchors, p) for p in (typical, self._params))
        for index, term in enumerate(self._record.terms):
            if estimate.structures[index].loses_rank(points[index], fitted[index]):
                raise InvalidTestError(
                    f"This hypothesis removes {term.name!r} or lowers its rank, and no chi-square, "
                    f"t or F distribution holds there. Use term_test({term.name!r}), or "
                    "compare_lr_test with a fit at smaller ranks."
                )
