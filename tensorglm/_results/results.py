"""The result of a fit."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from tensorglm._analysis import hypotheses, prediction
from tensorglm._analysis import new_data as on_new_data
from tensorglm._analysis.analysis import Analysis
from tensorglm._analysis.random_effects import tables_of
from tensorglm._analysis.terms import TermAnalysis
from tensorglm._inference.derivatives import Derivatives
from tensorglm._inference.outcome import require_level
from tensorglm._likelihoods import Likelihood
from tensorglm._reporting import figures, models
from tensorglm._reporting.methods import methods
from tensorglm._reporting.report import write_report
from tensorglm._reporting.summary import summarise
from tensorglm._results.cross_validation import CrossValidation
from tensorglm._results.prediction import PredictionResults
from tensorglm._results.regions import RegionResults
from tensorglm._results.term import TermResults
from tensorglm._results.tests import (
    TestResult,
    TestTable,
    announce_once,
    announced,
    tabulate,
    with_effects,
)
from tensorglm._saving.writing import save
from tensorglm._types import Array
from tensorglm.errors import InferenceWarning, InputError, _warn


def _statistic(name: str, doc: str) -> Any:
    return property(lambda self: getattr(self._record.statistics, name), doc=doc)


def _described(name: str, doc: str) -> Any:
    return property(lambda self: copy.copy(getattr(self._record.description, name)), doc=doc)


def _residuals(kind: str, doc: str) -> Any:
    return property(lambda self: self._by_row(lambda rows, eta: rows.residuals(kind, eta)), doc=doc)


class TensorGLMResults:
    """What `TensorGLM.fit` and `load` return. Attributes follow statsmodels' `GLMResults`.

    Examples
    --------
    >>> import tensorglm as tg
    >>> study = tg.datasets.simulate(n=300, shape=(6, 5, 4), ranks=2)
    >>> result = tg.glm("y ~ age + tucker(img, ranks=2)", study.data).fit()
    >>> len(result.params), result.tensors["img"].coef.shape
    (28, (6, 5, 4))
    >>> result.term_test("img").pvalue
    0.001
    """

    def __init__(self, analysis: Analysis) -> None:
        self._analysis, self._record = analysis, analysis.record

    # The fit

    nobs = _statistic("nobs", "The number of rows in the fit.")
    df_model = _statistic("df_model", "The identified or effective parameters, less one.")
    df_resid = _statistic("df_resid", "The sum of the frequency weights, less the parameters.")
    deviance = _statistic("deviance", "The deviance, not divided by the scale.")
    null_deviance = _statistic("null_deviance", "The deviance of an intercept and the offset.")
    pearson_chi2 = _statistic("pearson_chi2", "The sum of the squared Pearson residuals.")
    llf = _statistic(
        "llf",
        "The log-likelihood as in statsmodels; for a linear mixed model, REML's.",
    )
    llnull = _statistic(
        "llnull",
        "The `llf` of an intercept and the offset: at its own scale, or for a quasi-likelihood at "
        "this fit's.",
    )
    aic = _statistic("aic", "Akaike's criterion, from the likelihood that is not restricted.")
    bic = _statistic("bic", "The Bayesian information criterion. A Cox model counts its events.")
    bic_llf = _statistic("bic", "The same as `bic`.")
    scale = _statistic("scale", "The dispersion that the standard errors use.")
    dispersion = _statistic("dispersion", "The negative binomial's estimated alpha, or None.")
    converged = _statistic("converged", "Whether the fit reached an optimum.")
    separated = _statistic("separated", "Whether some responses are predicted perfectly.")
    cov_type = _described("cov_type", "The kind of covariance.")
    dropped = _described("dropped", "The number of rows left out, by cause.")
    warnings = _described("warnings", "The reasons to doubt this fit, as the summary lists them.")
    fit_history = _described(
        "history",
        'Lists "deviance" and "objective" along the best start, and the count "iteration".',
    )

    @property
    def model(self) -> Any:
        """The `TensorGLM` that was fitted."""
        return self._analysis.sample("The model").model

    @property
    def family(self) -> Any:
        """The statsmodels family; None for ordinal and Cox models, which have none."""
        return self._record.family.source

    @property
    def use_t(self) -> bool:
        """Whether Wald tests refer to t and F, not to the normal and chi-square."""
        return self._record.estimate.dfs is not None

    @cached_property
    def tensors(self) -> Mapping[str, TermResults]:
        """Each tensor term's maps and decomposition, by name."""
        terms = enumerate(self._record.terms)
        return {term.name: TermResults(TermAnalysis(self._analysis, i)) for i, term in terms}

    # Parameters

    @property
    def params(self) -> pd.Series:
        """The covariates' coefficients, then each term's free parameters."""
        return self._by_parameter(self._analysis.parameters.values)

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for what is not estimable, and where they are withheld."""
        return self._by_parameter(self._analysis.parameters.errors)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values. NaN where a zero would mean a loss of rank.

        They are right when the ranks are. A warning names the covariates for which
        `partial_test` casts doubt on them.
        """
        for text in hypotheses.wald_disputes(self._analysis):
            _warn(text, InferenceWarning)
        return self._by_parameter(self._analysis.parameters.pvalues())

    @property
    def thresholds(self) -> pd.Series:
        """An ordinal model's cut points: P(y <= j) = expit(threshold_j - linear predictor)."""
        return models.thresholds(self._record)["coef"].rename(None)

    @property
    def thresholds_bse(self) -> pd.Series:
        """Their standard errors; NaN under a robust `cov_type`."""
        return models.thresholds(self._record)["std err"].rename(None)

    @property
    def variance_components(self) -> pd.Series:
        """The variance of each random effect, on the scale of the linear predictor.

        Examples
        --------
        >>> import numpy as np, tensorglm as tg
        >>> data = tg.datasets.simulate(n=200, shape=(6, 5), ranks=1).data
        >>> data["site"] = np.arange(200) % 10
        >>> result = tg.glm("y ~ age + (1 | site) + tucker(img, ranks=1)", data).fit()
        >>> list(result.variance_components.index), result.random_effects["site"].shape
        (['site'], (10, 1))
        """
        return pd.Series({each.name: each.variance for each in self._record.random}, dtype=float)

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each grouping, the most probable effects: one row a level, one column an effect."""
        return tables_of(self._record)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`; NaN for what is not estimable."""
        return self._by_parameter(self._analysis.parameters.covariance_matrix())

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        method: str = "wald",
        n_resamples: int = 999,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """Intervals for `params`, as columns 0 and 1.

        ``method="bootstrap"`` refits to subjects (or clusters) drawn with replacement, at the
        same ranks, penalties and anchors, and takes percentiles.
        """
        bounds = hypotheses.intervals(self._analysis, alpha, method, n_resamples, seed, n_jobs)
        return pd.DataFrame(bounds.T, self._analysis.parameters.names)

    def loglike(self, params: Any = None) -> float:
        """The log-likelihood at `params` (by default the estimate), with `scale` held fixed."""
        return hypotheses.derivative(
            self._analysis, params, lambda at: at.problem.likelihood.loglike(at.eta, self.scale)
        )

    def score(self, params: Any = None) -> pd.Series:
        """The gradient of `loglike`, (k,)."""
        return self._derivative(params, Derivatives.score)

    def hessian(self, params: Any = None) -> pd.DataFrame:
        """The second derivative of `loglike`, (k, k)."""
        return self._derivative(params, Derivatives.hessian)

    def information(self, params: Any = None) -> pd.DataFrame:
        """The expected (Fisher) information, (k, k)."""
        return self._derivative(params, Derivatives.information)

    # Rows

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means."""
        return self._by_row(lambda rows, eta: rows.mean(eta))

    resid_response = _residuals(
        "response", "The response less its mean; in successes where there are trials."
    )
    resid_pearson = _residuals("pearson", "Residuals over their standard deviation at unit scale.")
    resid_deviance = _residuals("deviance", "Signed roots of each row's deviance.")
    resid_working = _residuals(
        "working", "(y - mu) times the link's slope, with y a proportion where there are trials."
    )
    resid_anscombe_unscaled = _residuals(
        "anscombe", "Residuals transformed towards normality, at unit scale."
    )

    @property
    def resid_anscombe(self) -> pd.Series:
        """Residuals transformed towards normality, over the root of the scale."""
        return self.resid_anscombe_unscaled / np.sqrt(self.scale)

    resid_anscombe_scaled = resid_anscombe

    # Tests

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

        `r_matrix` is as in `t_test`. `scalar` is accepted as in statsmodels, and has no effect.
        """
        return announced(hypotheses.wald_test(self._analysis, r_matrix, use_f))

    def f_test(self, r_matrix: Any) -> TestResult:
        """`wald_test`, always referred to F."""
        return self.wald_test(r_matrix, use_f=True)

    def wald_test_terms(self, *, scalar: bool = True) -> TestTable:
        """One row for each term of the formula: Wald for covariates, `term_test` for arrays."""
        tests = hypotheses.tests_by_term(self._analysis)
        announce_once(tests.values())
        table = tabulate(tests)
        table.insert(2, "df_constraint", table["df"])
        return table

    def partial_test(
        self, name: str, *, n_resamples: int = 999, seed: int = 0, n_jobs: int | None = None
    ) -> TestResult:
        """Does this covariate or tensor term matter beside everything else, at any true rank?

        The other arrays enter as ridge on all their voxels, so the answer depends on neither the
        fitted ranks nor the penalties. Where there are none of those, it is the Wald test.

        Parameters
        ----------
        name : str
            A column such as ``"age"``, a term of several columns such as ``"C(site)"``, or a
            tensor term, for which this is `term_test`.
        n_resamples, seed, n_jobs
            As in `term_test`. Covariates need no resampling.

        Returns
        -------
        TestResult
            For one column it has `effect`, `sd` and `conf_int()`. The interval excludes zero when
            the test rejects, and is longer on the side where the arrays could have biased it.

        Examples
        --------
        >>> import tensorglm as tg
        >>> data = tg.datasets.simulate(n=300, shape=(6, 5), ranks=2).data
        >>> test = tg.glm("y ~ age + tucker(img, ranks=1)", data).fit().partial_test("age")
        >>> low, high = test.conf_int()
        >>> test.pvalue < 0.001, bool(low < 0.5 < high)
        (True, True)
        """
        return announced(hypotheses.partial_test(self._analysis, name, n_resamples, seed, n_jobs))

    def partial_tests(self, alpha: float = 0.05) -> TestTable:
        """`partial_test` of each covariate, each term of several columns and each tensor term.

        A single column's row also has `effect`, `sd`, `conf_low` and `conf_high`.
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

        A small p-value calls for higher ranks. A large one does not show that the ranks are
        right, since a faint signal can escape the test. The arguments are those of `term_test`.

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
            The term; it may be left out if there is only one.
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
        partial test casts doubt on that.
        """
        both = self._analysis, analysis_of(restricted)
        return announced(hypotheses.compare_fits(*both, n_resamples, seed, n_jobs))

    # Other subjects

    def predict(
        self,
        data: Any = None,
        which: str = "mean",
        *,
        tensors: Mapping[str, Any] | None = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> Any:
        """One prediction for each row of `data`; NaN where a row has a missing value.

        Parameters
        ----------
        data : data frame or dict, optional
            The formula's variables; for a model built from arrays, the new `exog`. By default,
            the rows of the fit.
        which : {"mean", "linear", "prob"}
            The mean, or the linear predictor with its offset and any random effects. A Cox
            model's mean is the hazard ratio. An ordinal model's is the expected level, and "prob"
            gives a frame with one column for each level.
        tensors : dict, optional
            Arrays by name, for those that `data` does not hold.
        offset, exposure : array, optional
            Needed where the fit's were arrays. Those named by column are read from `data`.
        """
        given = {"tensors": tensors, "offset": offset, "exposure": exposure}
        _require_which(which, "mean", "linear", "prob")
        predictor = prediction.Predictor(self._analysis, data, given)
        if which == "prob":
            return predictor.probabilities()
        eta = predictor.linear
        with np.errstate(all="ignore"):
            mean = self._record.family.mean(eta.to_numpy()) if which == "mean" else eta.to_numpy()
        return pd.Series(mean, eta.index)

    def survival(
        self,
        data: Any,
        times: Any,
        *,
        tensors: Mapping[str, Any] | None = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.DataFrame:
        """A Cox model's chance of no event yet: a row for each of `data`, a column for each time.

        It is NaN past the longest follow-up, about which the data say nothing. The other
        arguments are those of `predict`.

        Examples
        --------
        >>> import numpy as np, tensorglm as tg
        >>> data = tg.datasets.simulate(n=200, shape=(6, 5), ranks=1).data
        >>> data["years"], data["died"] = np.exp(-data["y"]), np.arange(200) % 4 > 0
        >>> result = tg.glm("Surv(years, died) ~ age + tucker(img, 1)", data, "cox").fit()
        >>> result.survival(data, [0.5, 1, 2]).shape
        (200, 3)
        """
        given = {"tensors": tensors, "offset": offset, "exposure": exposure}
        return prediction.survival(self._analysis, data, times, given)

    def get_prediction(
        self,
        data: Any = None,
        which: str = "mean",
        *,
        tensors: Mapping[str, Any] | None = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> PredictionResults:
        """As `predict`, with standard errors and intervals for the mean."""
        given = {"tensors": tensors, "offset": offset, "exposure": exposure}
        _require_which(which, "mean", "linear")
        family = self._record.family if which == "mean" else None
        if family and family.response_kind == "ordinal":
            raise InputError(
                "An ordinal model has intervals only for its linear predictor. Use "
                "which='linear', or predict(which='prob')."
            )
        found = prediction.Predictor(self._analysis, data, given)
        return PredictionResults(
            found.linear, found.errors(), family, self._record.estimate.df_denom
        )

    def replication_test(
        self,
        new_data: Any,
        *,
        term: str | None = None,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        tensors: Mapping[str, Any] | None = None,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
    ) -> TestTable:
        """Does a term's effect appear in a new, independent study?

        The covariates are fitted afresh. Any other tensor term enters as its original score.
        Offsets and weights that the fit named by column are read from `new_data`; those that it
        was given as arrays must be given again.

        Returns
        -------
        TestTable
            Row "pattern" regresses on <B, X> and is one-sided. Its slope (`effect`, `sd`,
            `conf_low`, `conf_high`) is a calibration, not a test of equal effects: noise in B
            pulls it below 1. Row "subspace" keeps the factors and refits the core. Under a robust
            `cov_type`, both p-values come from 999 sign flips.
        """
        given = {"tensors": tensors, "offset": offset, "exposure": exposure}
        given |= {"freq_weights": freq_weights, "var_weights": var_weights}
        pattern, subspace, nobs = on_new_data.replicate(
            self._analysis, new_data, term, cov_type, cov_kwds, given
        )
        tests = {"pattern": pattern, "subspace": subspace}
        announce_once(tests.values())
        table = with_effects(tabulate(tests).drop(columns="mc_error"), tests, 0.05)
        table.insert(len(table.columns) - 1, "nobs", nobs)
        return TestTable(table)

    def homogeneity_test(
        self,
        other: Any,
        *,
        term: str | None = None,
        method: str = "score",
        n_resamples: int = 999,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> TestResult:
        """Do this fit and `other`, to an independent study, share one B?

        Covariate effects and dispersion are free in both. "score" is the partial test of the
        arrays times the study, and holds at any true rank, also for penalised and robust fits.
        "lr" is the likelihood ratio at the fitted ranks, referred to chi-square or F where both
        studies support them, and bootstrapped otherwise.
        """
        both = self._analysis, analysis_of(other)
        return announced(on_new_data.homogeneity(*both, term, method, n_resamples, seed, n_jobs))

    # Output

    def summary(self, alpha: float = 0.05, *, full: bool = False, tests: bool = True) -> Summary:
        """The fit, the covariates, one row for each tensor term, then notes and warnings.

        Parameters
        ----------
        alpha : float
            Intervals cover 1 - alpha.
        full : bool
            List every parameter, not only the covariates.
        tests : bool
            False skips the terms' resampled tests and the covariates' partial tests.
        """
        return summarise(self._analysis, alpha, full, tests)

    def methods(self) -> str:
        """A paragraph that states the model and its tests, for a paper's methods section.

        Examples
        --------
        >>> import tensorglm as tg
        >>> data = tg.datasets.simulate(n=200, shape=(6, 5), ranks=1).data
        >>> tg.glm("y ~ tucker(img, ranks=1)", data).fit().methods()[:33]
        'We modelled y in 200 observations'
        """
        return methods(self._analysis)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        threshold: float | None = None,
        adjust: str | None = "max-z",
        background: Any = None,
        regions: RegionResults | Sequence[RegionResults] | None = None,
        cross_validation: CrossValidation | None = None,
    ) -> None:
        """Write one self-contained HTML file: answers, warnings, summary, plots and `methods`.

        It opens by saying whether the image helps, whether that is chance, and where the effect is.

        A loaded result's report has no residuals. Any other's shows each subject as a dot.

        Parameters
        ----------
        path : str or path
            Any file there is replaced, once the new one is complete.
        title : str, optional
        threshold, adjust
            As in a term's `plot`, for the maps of the test statistic.
        background : as in a term's `plot`, or a dict of these by term, optional
        regions : what a term's `regions` returned, or a list of those, optional
        cross_validation : what the model's `cross_validate` returned, optional
        """
        given = regions if isinstance(regions, list | tuple) else [regions] * (regions is not None)
        found = [each._found for each in given if isinstance(each, RegionResults)]
        if len(found) < len(given):
            raise InputError("regions must be what a term's regions(atlas) returns, or a list.")
        if not isinstance(cross_validation, CrossValidation | None):
            raise InputError("cross_validation must be what model.cross_validate() returns.")
        write_report(
            self._analysis, path, title, threshold, adjust, background, found, cross_validation
        )

    def plot_residuals(self) -> Any:
        """Draw the response and the deviance residuals against the fit, and a quantile plot.

        Returns the matplotlib figure.
        """
        return figures.residuals(self._analysis)

    def plot_convergence(self, ax: Any = None) -> Any:
        """Draw the objective at each step of the best start; returns the matplotlib axes."""
        return figures.convergence(self._record, ax)

    def save(self, path: str | os.PathLike[str], *, random_effects: bool = False) -> None:
        """Write the model to exactly `path`, replacing any file there; `load` reads it.

        The file holds no pickle and no subject's row. The terms' default tests and the partial
        tests are run first and stored, so that a loaded result summarises, predicts, plots and
        replicates. The covariance of a full-rank term with more voxels than subjects reveals
        parts of their arrays, so guard such a file as you guard the data.

        The estimated random effects and their groups' labels may describe people, so they are
        kept only with ``random_effects=True``. Without them, every group predicts at zero. A Cox
        model keeps its baseline hazard, which steps at the times of the events.
        """
        save(self._analysis.completed(), path, random_effects)

    def __repr__(self) -> str:
        formula = self._record.description.formula or self._record.description.response
        return f"<TensorGLMResults {formula!r}: {self.nobs} rows, deviance {self.deviance:.6g}>"

    def _repr_html_(self) -> str:
        # A notebook calls this unasked, so it must start no resampling.
        return str(summarise(self._analysis, 0.05, False, None).as_html())

    def _by_parameter(self, values: Array) -> Any:
        names = self._analysis.parameters.names
        return (
            pd.Series(values, names, copy=True)
            if values.ndim == 1
            else pd.DataFrame(values, names, names)
        )

    def _by_row(self, values: Callable[[Likelihood, Array], Array]) -> pd.Series:
        sample = self._analysis.sample()
        iterate = sample.fit.solution.iterate
        return pd.Series(
            values(iterate.problem.likelihood, iterate.predictor), sample.design.index, copy=True
        )

    def _derivative(self, params: Any, which: Callable[[Derivatives], Array]) -> Any:
        return self._by_parameter(hypotheses.derivative(self._analysis, params, which) / self.scale)


def _require_which(which: Any, *allowed: str) -> None:
    if not isinstance(which, str) or which not in allowed:
        raise InputError(f"which={which!r} must be {' or '.join(map(repr, allowed))}.")


def analysis_of(result: Any) -> Analysis:
    if not isinstance(result, TensorGLMResults):
        raise InputError(
            f"Expected the result of tg.glm(...).fit(), but got {type(result).__name__}."
        )
    return result._analysis
