"""The result of a fit."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from tensorglm._analysis import hypotheses, sharing
from tensorglm._analysis.analysis import Analysis
from tensorglm._analysis.random_effects import covariances_of, tables_of
from tensorglm._analysis.terms import TermAnalysis
from tensorglm._inference.fit import Derivatives
from tensorglm._likelihoods import Likelihood, Multinomial
from tensorglm._reporting import figures
from tensorglm._reporting.methods import methods
from tensorglm._reporting.report import write_report
from tensorglm._reporting.summary import summarise, thresholds
from tensorglm._results.applying import ApplyingAFit
from tensorglm._results.association import AssociationResults
from tensorglm._results.predictions import CrossValidation
from tensorglm._results.reading import ReadingAFit
from tensorglm._results.regions import RegionResults
from tensorglm._results.term import TermResults
from tensorglm._results.testing import TestingAFit
from tensorglm._saving.fingerprint import fingerprint
from tensorglm._saving.writing import save
from tensorglm._types import Array
from tensorglm.errors import DataWarning, InferenceWarning, InputError, _warn


def _statistic(name: str, doc: str) -> Any:
    return property(lambda self: getattr(self._record.statistics, name), doc=doc)


def _described(name: str, doc: str) -> Any:
    return property(lambda self: copy.copy(getattr(self._record.description, name)), doc=doc)


def _residuals(kind: str, doc: str) -> Any:
    return property(lambda self: self._by_row(lambda rows, eta: rows.residuals(kind, eta)), doc=doc)


class TensorGLMResults(TestingAFit, ApplyingAFit, ReadingAFit):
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
        model = self._analysis.sample("The model").model
        # statsmodels' summary_col looks here for names, which depend on the ranks that were fitted.
        model.data = SimpleNamespace(param_names=self._analysis.parameters.names)
        return model

    @property
    def family(self) -> Any:
        """The statsmodels family; None for ordinal, multinomial and Cox models."""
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
        return thresholds(self._record)["coef"].rename(None)

    @property
    def thresholds_bse(self) -> pd.Series:
        """Their standard errors; NaN under a robust `cov_type`."""
        return thresholds(self._record)["std err"].rename(None)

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
    def random_covariances(self) -> dict[str, pd.DataFrame]:
        """For each grouping, the covariance of its effects, such as an intercept and a slope."""
        return covariances_of(self._record.random)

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

        Parameters
        ----------
        alpha : float
            The nominal level is 1 - alpha. Under a penalty the intervals are centred on the
            shrunken estimate; `TermResults.conf_int` says what they then cover.
        method : {"wald", "bootstrap"}
            The bootstrap refits to subjects (or clusters) drawn with replacement, at the same
            ranks, penalties and anchors, and takes percentiles.
        n_resamples, seed : int
            The bootstrap's number of refits, and its seed.
        n_jobs : int, optional
            Processes for the refits.
        """
        bounds = hypotheses.intervals(self._analysis, alpha, method, n_resamples, seed, n_jobs)
        return pd.DataFrame(bounds.T, self._analysis.parameters.names)

    def loglike(self, params: Any = None) -> float:
        """The log-likelihood at `params`, with `scale` held fixed.

        Parameters
        ----------
        params : array or series of shape (k,), optional
            Values in the order, or with the names, of the result's `params`. By default, the
            estimate.
        """
        return hypotheses.derivative(
            self._analysis, params, lambda at: at.problem.likelihood.loglike(at.eta, self.scale)
        )

    def score(self, params: Any = None) -> pd.Series:
        """The gradient of `loglike`, (k,).

        Parameters
        ----------
        params : array or series, optional
            As in `loglike`.
        """
        return self._derivative(params, Derivatives.score)

    def hessian(self, params: Any = None) -> pd.DataFrame:
        """The second derivative of `loglike`, (k, k).

        Parameters
        ----------
        params : array or series, optional
            As in `loglike`.
        """
        return self._derivative(params, Derivatives.hessian)

    def information(self, params: Any = None) -> pd.DataFrame:
        """The expected (Fisher) information, (k, k).

        Parameters
        ----------
        params : array or series, optional
            As in `loglike`.
        """
        return self._derivative(params, Derivatives.information)

    # Rows

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means, or a frame with each class's probability."""
        if isinstance(self._record.family, Multinomial):
            return self.predict()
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
        association: AssociationResults | Sequence[AssociationResults] | None = None,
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
        association : what a term's `association` returned, or a list of those, optional
            By default, each term's map by voxel is computed. An empty list leaves it out.
        regions : what a term's `regions` returned, or a list of those, optional
        cross_validation : what the model's `cross_validate` returned, optional
        """
        found = _found_by("regions", regions, RegionResults) or []
        maps = _found_by("association", association, AssociationResults)
        if not isinstance(cross_validation, CrossValidation | None):
            raise InputError("cross_validation must be what model.cross_validate() returns.")
        write_report(
            self._analysis,
            path,
            title,
            threshold,
            adjust,
            background,
            found,
            cross_validation,
            maps,
        )

    def plot_residuals(self) -> Any:
        """Draw the response and the deviance residuals against the fit, and a quantile plot.

        Returns the matplotlib figure.
        """
        return figures.residuals(self._analysis)

    def plot_convergence(self, ax: Any = None) -> Any:
        """Draw the objective at each step of the best start; returns the matplotlib axes.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw. By default, a new figure.
        """
        return figures.convergence(self._record, ax)

    def save(
        self, path: str | os.PathLike[str], *, shareable: bool = False, random_effects: bool = False
    ) -> None:
        """Write the model to exactly `path`, replacing any file there; `load` reads it.

        The file holds no pickle and no subject's row. The terms' default tests and the partial
        tests are run first and stored, so that a loaded result summarises, predicts, plots and
        replicates. The covariance of a full-rank term can give back the subjects' arrays, and a
        warning then says so.

        Parameters
        ----------
        path : str or path
            The file. No suffix is added.
        shareable : bool
            Leave out the covariance of the voxels, the counts and standard errors of voxels that
            fewer than ten subjects touch, and a Cox model's event times. `predict` gives the same
            values, but predictions have no intervals, and the voxels have no contrasts.
        random_effects : bool
            Keep the estimated random effects and their groups' labels, which may describe people.
            Without them, every group predicts at zero.
        """
        record = sharing.shareable(self._analysis) if shareable else self._analysis.completed()
        save(record, path, random_effects)
        for text in (*sharing.disclosures(record), *sharing.small_classes(self._analysis)):
            _warn(text, DataWarning)

    @property
    def fingerprint(self) -> str:
        """A SHA-256 hash of all that decides `predict`, apart from estimated random effects.

        Saving and loading do not change it, so a preregistration can quote it to fix the model.
        """
        return fingerprint(self._record)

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
        found, labels = values(iterate.problem.likelihood, iterate.predictor), sample.design.labels
        if isinstance(family := self._record.family, Multinomial):
            return pd.DataFrame(found, labels, family.levels)
        return pd.Series(found, labels, copy=True)

    def _derivative(self, params: Any, which: Callable[[Derivatives], Array]) -> Any:
        return self._by_parameter(hypotheses.derivative(self._analysis, params, which) / self.scale)


def _found_by(method: str, given: Any, kind: Any) -> list[Any] | None:
    each = given if isinstance(given, list | tuple) else [given]
    if given is not None and not all(isinstance(found, kind) for found in each):
        raise InputError(f"{method} must be what a term's {method}() returns, or a list.")
    return None if given is None else [found._found for found in each]
