"""A result's labelled estimates, fit statistics and residuals."""

from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._inference.bootstrap import bootstrap_values
from tensorglm._inference.derivatives import Derivatives
from tensorglm._inference.estimate import Spread
from tensorglm._inference.outcome import interval, require_level, two_sided
from tensorglm._inference.resampling import require_resampling
from tensorglm._likelihoods import Likelihood
from tensorglm._results.record import Record, Study
from tensorglm._runtime import Settings, running
from tensorglm._structures import Anchors
from tensorglm._types import Array
from tensorglm.errors import InputError, InvalidTestError, NoDataError


def _statistic(name: str, doc: str) -> Any:
    return property(lambda self: getattr(self._record.statistics, name), doc=doc)


class Parameters:
    """The part of a result that describes the fit."""

    def __init__(self, record: Record, study: Study | None = None) -> None:
        self._record, self._live = record, study

    nobs = _statistic("nobs", "The number of rows in the fit.")
    df_model = _statistic("df_model", "The identified or effective parameters, less one.")
    df_resid = _statistic("df_resid", "The sum of the frequency weights, less the parameters.")
    deviance = _statistic("deviance", "The deviance, not divided by the scale.")
    null_deviance = _statistic("null_deviance", "The deviance of an intercept and the offset.")
    pearson_chi2 = _statistic("pearson_chi2", "The sum of the squared Pearson residuals.")
    llf = _statistic("llf", "The log-likelihood, as statsmodels defines it.")
    llnull = _statistic("llnull", "The `llf` of an intercept and the offset, at its own scale.")
    aic = _statistic("aic", "Akaike's criterion, from `llf`.")
    bic = _statistic("bic", "The Bayesian information criterion, from `llf`.")
    bic_llf = _statistic("bic", "The same as `bic`.")
    scale = _statistic("scale", "The dispersion that the standard errors use.")
    dispersion = _statistic("dispersion", "The negative binomial's estimated alpha, or None.")
    converged = _statistic("converged", "Whether the fit reached an optimum.")
    separated = _statistic("separated", "Whether some responses are predicted perfectly.")

    @property
    def model(self) -> Any:
        """The `TensorGLM` that was fitted."""
        return self._study("The model").model

    @property
    def family(self) -> Any:
        """The statsmodels family."""
        return self._record.family.source

    @property
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self._record.description.cov_type

    @property
    def use_t(self) -> bool:
        """Whether Wald tests refer to t and F, not to the normal and chi-square."""
        return self._record.estimate.df_denom is not None

    @property
    def fit_history(self) -> dict[str, Any]:
        """Lists "deviance" and "objective" along the best start, and the count "iteration"."""
        return dict(self._record.description.history)

    @property
    def dropped(self) -> dict[str, int]:
        """The number of rows left out, by cause."""
        return dict(self._record.description.dropped)

    @property
    def warnings(self) -> list[str]:
        """The reasons to doubt this fit, as the summary lists them."""
        return list(self._record.description.warnings)

    @property
    def params(self) -> pd.Series:
        """The covariates' coefficients, then each term's free parameters."""
        return self._labelled(self._params)

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for what is not estimable, and where they are withheld."""
        spread = self._spread
        return self._labelled(np.full(len(self._names), np.nan) if spread is None else spread.sd)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values. NaN where a zero would mean a loss of rank."""
        estimate = self._record.estimate
        values = two_sided(self.tvalues.to_numpy(), estimate.df_denom)
        start = len(estimate.gamma)
        for structure in estimate.structures:
            values[[start + position for position in structure.rank_carriers()]] = np.nan
            start += structure.size
        return self._labelled(values)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`; NaN for what is not estimable."""
        spread, size = self._spread, len(self._names)
        matrix = np.full((size, size), np.nan)
        if spread is not None:
            with self._running():
                root = np.where(spread.estimable, spread.root, np.nan)
                matrix = root.T @ root
        return pd.DataFrame(matrix, self._names, self._names)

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
        if self._wants_bootstrap(method, alpha, n_resamples, seed):
            anchors = self._anchors
            with self._running(n_jobs):
                fitted = self._study("The bootstrap").fitted
                values = bootstrap_values(fitted, lambda e: e.params(anchors), n_resamples, seed)
            bounds = np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=0)
            bounds[:, self.bse.isna().to_numpy()] = np.nan
        else:
            sd = self.bse.to_numpy()
            bounds = np.array(interval(self._params, sd, self._record.estimate.df_denom, alpha))
        return pd.DataFrame(bounds.T, self._names)

    def loglike(self, params: Any = None) -> float:
        """The log-likelihood at `params` (by default the estimate), with `scale` held fixed."""
        with self._running():
            return self._likelihood.loglike(self._derivatives(params).eta, self.scale)

    def score(self, params: Any = None) -> pd.Series:
        """The gradient of `loglike`, (k,)."""
        with self._running():
            return self._labelled(self._derivatives(params).score() / self.scale)

    def hessian(self, params: Any = None) -> pd.DataFrame:
        """The second derivative of `loglike`, (k, k)."""
        with self._running():
            matrix = self._derivatives(params).hessian()
        return pd.DataFrame(matrix / self.scale, self._names, self._names)

    def information(self, params: Any = None) -> pd.DataFrame:
        """The expected (Fisher) information, (k, k)."""
        with self._running():
            matrix = self._derivatives(params).information()
        return pd.DataFrame(matrix / self.scale, self._names, self._names)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means."""
        return self._by_row(self._likelihood.mean(self._eta))

    @property
    def resid_response(self) -> pd.Series:
        """The response less its mean; in successes where there are trials."""
        return self._likelihood.trials * (self._likelihood.y - self.fittedvalues)

    @property
    def resid_pearson(self) -> pd.Series:
        """Residuals over their standard deviation at unit scale."""
        return self._by_row(self._likelihood.pearson_residuals(self._eta))

    @property
    def resid_deviance(self) -> pd.Series:
        """Signed roots of each row's deviance."""
        likelihood = self._likelihood
        squares = likelihood.unit_deviances(self._eta) * likelihood.var_weights * likelihood.trials
        return np.sign(self.resid_response) * np.sqrt(squares)

    @property
    def resid_working(self) -> pd.Series:
        """Residuals on the scale of the link. As in statsmodels, times the trials squared."""
        likelihood = self._likelihood
        slope = likelihood.family.mean_slope(self._eta + likelihood.offset)
        return self.resid_response * likelihood.trials / slope

    @property
    def resid_anscombe_unscaled(self) -> pd.Series:
        """Residuals transformed towards normality, at unit scale."""
        likelihood = self._likelihood
        weights = likelihood.var_weights * likelihood.trials
        mu = self.fittedvalues.to_numpy()
        return self._by_row(self.family.resid_anscombe(likelihood.y, mu, var_weights=weights))

    @property
    def resid_anscombe(self) -> pd.Series:
        """Residuals transformed towards normality, over the root of the scale."""
        return self.resid_anscombe_unscaled / np.sqrt(self.scale)

    resid_anscombe_scaled = resid_anscombe

    def _study(self, what: str) -> Study:
        if self._live is None:
            raise NoDataError(
                f"{what} needs the original rows, and a saved model holds no subject's data. "
                "Fit the model again where the data are."
            )
        return self._live

    def _running(self, n_jobs: int | None = None) -> AbstractContextManager[None]:
        settings = Settings() if self._live is None else self._live.settings
        return running(settings if n_jobs is None else Settings(n_jobs, settings.progress))

    def _wants_bootstrap(self, method: str, alpha: float, n_resamples: int, seed: int) -> bool:
        require_level(alpha)
        require_resampling(n_resamples, seed)
        if method not in ("wald", "bootstrap"):
            raise InputError(f"method={method!r} must be 'wald' or 'bootstrap'.")
        if method == "bootstrap" and (why := self._record.estimate.withheld):
            raise InvalidTestError(f"There are no valid intervals, because {why}.")
        return method == "bootstrap"

    @property
    def _likelihood(self) -> Likelihood:
        return self._study("This").fitted.solution.problem.likelihood

    @property
    def _eta(self) -> Array:
        return self._study("This").fitted.solution.state.eta

    @property
    def _anchors(self) -> list[Anchors]:
        return [term.anchors for term in self._record.terms]

    @cached_property
    def _names(self) -> pd.Index:
        names = list(self._record.description.exog_names)
        for term, structure in zip(
            self._record.terms, self._record.estimate.structures, strict=True
        ):
            entries = np.array(structure.entry_names())[structure.free(term.anchors)]
            names += [f"{term.name}.{entry}" for entry in entries]
        return pd.Index(names)

    @cached_property
    def _params(self) -> Array:
        return self._record.estimate.params(self._anchors)

    @cached_property
    def _spread(self) -> Spread | None:
        estimate = self._record.estimate
        with self._running():
            if estimate.spread is None:
                return None
            return estimate.spread.mapped(lambda rows: estimate.anchored(self._anchors, rows)[1])

    def _labelled(self, values: Array) -> pd.Series:
        return pd.Series(values, self._names, copy=True)

    def _by_row(self, values: Array) -> pd.Series:
        return pd.Series(values, self._study("This").design.index, copy=True)

    def _derivatives(self, params: Any) -> Derivatives:
        problem = self._study("The likelihood").fitted.solution.problem
        if isinstance(params, pd.Series) and set(params.index) == set(self._names):
            params = params[self._names]
        values = self._params if params is None else np.asarray(params, dtype=float)
        if values.shape != self._params.shape:
            raise InputError(f"params has shape {values.shape}; this model has {len(self._names)}.")
        return Derivatives(problem, self._record.estimate, self._anchors, values)
