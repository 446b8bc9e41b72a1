"""Applying a fit to other subjects: prediction, and the comparison with another study."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._analysis import new_data as on_new_data
from tensorglm._analysis import prediction
from tensorglm._analysis.analysis import Analysis
from tensorglm._analysis.evaluation import evaluate
from tensorglm._analysis.record import Record
from tensorglm._likelihoods import Multinomial
from tensorglm._results.evaluation import Evaluation
from tensorglm._results.predictions import PredictionResults
from tensorglm._results.testing import analysis_of
from tensorglm._results.tests import (
    TestResult,
    TestTable,
    announce_once,
    announced,
    tabulate,
    with_effects,
)
from tensorglm.errors import InputError


class ApplyingAFit:
    """The methods of `TensorGLMResults` that take new rows."""

    _analysis: Analysis
    _record: Record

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
        which : {"mean", "linear", "prob", "terms"}
            The mean, or the linear predictor with its offset and any random effects. A Cox
            model's mean is the hazard ratio. An ordinal model's is the expected level, and "prob"
            gives a frame with one column for each level. "terms" gives each term's share of the
            linear predictor, the images' scores among them, in columns that add up to it. A
            multinomial model gives frames: every class's probability, or the log odds against the
            baseline of each of the others.
        tensors : dict, optional
            Arrays by name, for those that `data` does not hold.
        offset, exposure : array, optional
            Needed where the fit's were arrays. Those named by column are read from `data`.
        """
        given = {"tensors": tensors, "offset": offset, "exposure": exposure}
        _require_which(which, "mean", "linear", "prob", "terms")
        predictor = prediction.Predictor(self._analysis, data, given)
        if which == "terms":
            return predictor.by_term()
        if which == "prob" or (which == "mean" and isinstance(self._record.family, Multinomial)):
            return predictor.probabilities()
        eta = predictor.linear
        if which == "linear":
            return eta
        with np.errstate(all="ignore"):
            return pd.Series(self._record.family.mean(eta.to_numpy()), eta.index)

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

        It is NaN past the longest follow-up, about which the data say nothing.

        Parameters
        ----------
        data, tensors, offset, exposure
            As in `predict`.
        times : float or sequence of float
            In the units of the fit's times. None may be negative.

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
        """As `predict`, with standard errors and intervals for the mean.

        Parameters
        ----------
        data, tensors, offset, exposure
            As in `predict`.
        which : {"mean", "linear"}
            The mean, or the linear predictor.
        """
        given = {"tensors": tensors, "offset": offset, "exposure": exposure}
        _require_which(which, "mean", "linear")
        found = prediction.Predictor(self._analysis, data, given).with_errors(which == "mean")
        return PredictionResults(*found, self._record.estimate.df_denom)

    def evaluate(
        self,
        new_data: Any,
        groups: Any = None,
        cov_type: str | None = None,
        *,
        cov_kwds: Mapping[str, Any] | None = None,
        tensors: Mapping[str, Any] | None = None,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
    ) -> Evaluation:
        """Judge the frozen model on a new study: how well does it predict, and does it replicate?

        It warns of values that seem to be in other units, or that lie outside those of the fit.

        Parameters
        ----------
        new_data : data frame or dict
            The formula's variables in the new study, with the response.
        groups : column name or array, optional
            Sites, say, for `by_group`. They may be levels of a covariate that the fit never saw.
            In the tests, large groups get an intercept each, and small ones are clusters. So do
            the groups of the model's random effects, which predict zero here.
        cov_type : {"nonrobust", "HC0", "HC1", "HC3", "cluster"}, optional
            By default, likelihood ratios ("nonrobust") for independent binary, multinomial,
            ordinal and Cox responses, and robust tests otherwise. "cluster" takes the `groups` as
            clusters.
        cov_kwds : dict, optional
            As in `TensorGLM.fit`, for clusters other than the `groups`.
        tensors, offset, exposure, freq_weights, var_weights
            As in `replication_test`.

        Examples
        --------
        >>> import tensorglm as tg
        >>> first = tg.datasets.simulate(n=300, shape=(6, 5), ranks=1)
        >>> result = tg.glm("y ~ age + tucker(img, ranks=1)", first.data).fit()
        >>> found = result.evaluate(tg.datasets.simulate(n=100, coef=first.coef, seed=1).data)
        >>> bool(found.scores["r"] > 0.8), bool(found.tests.loc["replicates", "pvalue"] < 0.001)
        (True, True)
        """
        given = {"tensors": tensors, "offset": offset, "exposure": exposure}
        given |= {"freq_weights": freq_weights, "var_weights": var_weights}
        return Evaluation(evaluate(self._analysis, new_data, groups, cov_type, cov_kwds, given))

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

        Parameters
        ----------
        new_data : data frame or dict
            The formula's variables in the new study, with the response.
        term : str, optional
            The term; it may be left out if there is only one.
        cov_type, cov_kwds
            As in `TensorGLM.fit`, for the new study.
        tensors : dict, optional
            Arrays by name, for those that `new_data` does not hold.
        offset, exposure, freq_weights, var_weights : array, optional
            Needed where the fit's were arrays. Those named by column are read from `new_data`.

        Returns
        -------
        TestTable
            Row "pattern" regresses on <B, X> and is one-sided. Its slope (`effect`, `sd`,
            `conf_low`, `conf_high`) is a calibration, not a test of equal effects: noise in B
            pulls it below 1. Row "subspace" keeps the factors and refits the core. At full rank,
            with 500 voxels or more or too few subjects to refit them, it is the score test of the
            whole array. Under a robust `cov_type`, both p-values come from 999 sign flips.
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

        Covariate effects, thresholds and dispersion are free in both.

        Parameters
        ----------
        other : TensorGLMResults
            The same model, fitted to the other study.
        term : str, optional
            The tensor term, if there are several.
        method : {"score", "lr"}
            "score" is the partial test of the arrays times the study. It holds at any true rank,
            also for penalised and robust fits. "lr" is the likelihood ratio at the fitted ranks,
            referred to chi-square or F where both studies support them, and bootstrapped otherwise.
        n_resamples, seed, n_jobs
            As in `term_test`.
        """
        both = self._analysis, analysis_of(other)
        return announced(on_new_data.homogeneity(*both, term, method, n_resamples, seed, n_jobs))


def _require_which(which: Any, *allowed: str) -> None:
    if not isinstance(which, str) or which not in allowed:
        raise InputError(f"which={which!r} must be {' or '.join(map(repr, allowed))}.")
