"""Predictions with their uncertainty, and what cross-validation found."""

import html
from collections.abc import Callable
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._analysis.validation import Validated
from tensorglm._inference.accuracy import percentiles
from tensorglm._inference.calibration import binned
from tensorglm._inference.outcome import LEVEL, interval, require_level
from tensorglm._likelihoods import Family, Multinomial
from tensorglm._reporting import accuracy
from tensorglm._types import Array
from tensorglm.errors import InferenceWarning, InputError, _warn


class PredictionResults:
    """What `get_prediction` returns. Intervals are made on the scale of the link.

    Attributes
    ----------
    predicted_mean, se_mean : Series
        One entry for each row, or in a multinomial model for each row and class. The standard
        error is NaN where the fit does not determine the prediction, or withholds its errors.
    """

    def __init__(
        self, eta: pd.Series, sd: pd.Series, family: Family | None, df_denom: float | None
    ) -> None:
        self._eta, self._sd, self._family, self._df_denom = eta, sd, family, df_denom
        self.predicted_mean = self._mean(eta)
        with np.errstate(all="ignore"):
            self.se_mean = sd if family is None else sd * np.abs(family.mean_slope(eta.to_numpy()))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for the mean, as columns 0 and 1. At a link's pole, an end is infinite.

        Parameters
        ----------
        alpha : float
            The level of the intervals is 1 - alpha.
        """
        ends = np.column_stack(interval(self._eta, self._sd, self._df_denom, alpha))
        if self._family is not None:
            with np.errstate(all="ignore"):
                ends = self._family.mean_interval(self._eta.to_numpy(), ends)
        return pd.DataFrame(ends, self._eta.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Columns `mean`, `mean_se`, `mean_ci_lower` and `mean_ci_upper`.

        Parameters
        ----------
        alpha : float
            The level of the intervals is 1 - alpha.
        """
        frame = self.conf_int(alpha).set_axis(["mean_ci_lower", "mean_ci_upper"], axis=1)
        frame.insert(0, "mean", self.predicted_mean.to_numpy())
        frame.insert(1, "mean_se", self.se_mean.to_numpy())
        return frame

    def _mean(self, eta: pd.Series) -> pd.Series:
        if self._family is None:
            return eta
        with np.errstate(all="ignore"):
            return pd.Series(self._family.mean(eta.to_numpy()), eta.index)


class CrossValidation:
    """What `TensorGLM.cross_validate` returns. Printed, it says whether the image helps.

    Attributes
    ----------
    predictions : DataFrame
        The mean response that each row was given when it was held out: one row for each row in
        use, and one column for each repeat. For a multinomial response, each repeat has a column
        for each class's probability.
    covariate_predictions : DataFrame
        The same for the model without its tensor terms.
    observed : Series
        The response.
    scores : DataFrame
        Rows `model`, `covariates` (no tensor term) and their `difference`. The columns are the mean
        `deviance`, for which lower is better, and as the family suits `r` and `r2`, `auc` or
        `concordance`. A multinomial response has `accuracy`, and the mean `auc` of each class
        against the rest. Each is computed from all of a repeat's predictions, then averaged over
        the repeats. If whole levels of a covariate were held out, such as sites, rows are compared
        only within their level.
    """

    def __init__(
        self,
        observed: pd.Series,
        found: Validated,
        description: str,
        halves: Callable[[], pd.DataFrame],
    ) -> None:
        self._halves = halves
        self.observed, self._found, self._description = observed, found, description
        self.predictions, self.covariate_predictions = map(self._labelled, found.predicted)
        if isinstance(family := found.scorer.likelihood.family, Multinomial):
            self.observed = observed.astype(int).map(dict(enumerate(family.levels)))
        columns = {k: [*v[:, 0], v[0, 0] - v[1, 0]] for k, v in found.measures.items()}
        self.scores = pd.DataFrame(columns, ["model", "covariates", "difference"])

    def _labelled(self, means: Array) -> pd.DataFrame:
        family, index = self._found.scorer.likelihood.family, self.observed.index
        if not isinstance(family, Multinomial):
            return pd.DataFrame(means, index, copy=True).rename_axis(columns="repeat")
        each = (pd.DataFrame(family.by_class(own, 1.0), index, family.levels) for own in means.T)
        return pd.concat(dict(enumerate(each)), axis=1, names=["repeat", "class"])

    @property
    def confusion_matrix(self) -> pd.DataFrame:
        """For a multinomial response: each class's subjects, by their likeliest held-out class.

        With several repeats, the counts are averages.
        """
        return accuracy.confusion(self._found.scorer, self._found.models[0])

    @property
    def calibration(self) -> pd.DataFrame:
        """Rows `model` and `covariates`: the response regressed on the held-out linear predictor.

        `calibration_intercept` and `calibration_slope` are ideally 0 and 1. A slope below 1 says
        that the predictions are too extreme. Ordinal and Cox models, and scores within held-out
        sites, have no intercept.
        """
        return self._found.calibration.copy()

    @cached_property
    def stability(self) -> pd.Series | pd.DataFrame:
        """How well maps fitted to separate subjects agree: a correlation for `coef` and `pattern`.

        On first use, the model is fitted to both halves of three random divisions of the subjects.
        With several tensor terms it is a frame, with a row for each.
        """
        table = self._halves()
        return table.iloc[0] if len(table) == 1 else table

    @property
    def by_group(self) -> pd.DataFrame:
        """A row for each of the `groups`: `n`, the model's scores and its calibration.

        The scores of the covariates alone follow, as `covariates_deviance` and so on. A group of
        fewer than ten rows has only `n`.
        """
        if (table := self._found.by_group) is None:
            raise InputError('There are no groups. Cross-validate with them, as in groups="site".')
        return table.copy()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for the `difference`: rows `low` and `high`, and the columns of `scores`.

        They come from resampling the subjects, or groups, with their predictions. They leave out
        how the fits would vary, so they are a guide and no test: for that, use `term_test`.

        Parameters
        ----------
        alpha : float
            The level of the intervals is 1 - alpha.
        """
        require_level(alpha)
        ends = {k: percentiles(v[0, 1:] - v[1, 1:], alpha) for k, v in self._found.measures.items()}
        return pd.DataFrame(ends, ["low", "high"])

    def power(self, n: int) -> pd.Series:
        """The chance that this model, fitted to all its rows, replicates in `n` like subjects.

        That is the chance that the `replicates` test of `evaluate` rejects at 5%. The Series has
        the `estimate`, and `conf_low` and `conf_high` of a 95% interval.

        Parameters
        ----------
        n : int
            The number of rows in the new study. Any clusters in it are like those here.
        """
        plan = self._found.plan
        if not (isinstance(n, Real) and plan.spent + 2 <= float(n) < np.inf and n % 1 == 0):
            raise InputError(f"n={n!r} must be a whole number of at least {plan.spent + 2}.")
        return self._planned(plan.power(n), f"power with {n:,.0f} subjects")

    def sample_size(self, power: float = 0.8) -> pd.Series:
        """The number of like subjects that gives a replication this power.

        The Series has the `estimate`, and `conf_low` and `conf_high` of a 95% interval. If the
        held-out effect may be zero, `conf_high` is infinite, and a warning says that no size can
        be promised.

        Parameters
        ----------
        power : float
            As in the method `power`: above 0.05 and below 1.

        Examples
        --------
        >>> import tensorglm as tg
        >>> data = tg.datasets.simulate(n=400, shape=(6, 5), ranks=1, signal=0.5).data
        >>> scores = tg.glm("y ~ age + tucker(img, ranks=1)", data).cross_validate()
        >>> n = scores.sample_size(power=0.9)["estimate"]
        >>> bool(scores.power(n)["estimate"] >= 0.9)
        True
        """
        if not (isinstance(power, Real) and LEVEL < float(power) < 1):
            raise InputError(f"power={power!r} must lie between 0.05 and 1, such as 0.8.")
        sizes = self._found.plan.sizes(power)[[0, 2, 1]]
        return self._planned(sizes, f"subjects for a power of {power:g}")

    def _planned(self, values: Array, name: str) -> pd.Series:
        if self._found.plan.effects[1] <= 0:
            name += "; no size can be promised"
            _warn(
                "The image's held-out effect may be zero, so no size can be promised: a "
                "replication may fail however large it is. More subjects in this study would "
                "settle it.",
                InferenceWarning,
            )
        return pd.Series(values, ["estimate", "conf_low", "conf_high"], name=name)

    def plot(self, kind: str = "predictions") -> Any:
        """Draw the response against both models' held-out predictions; returns the figure.

        Parameters
        ----------
        kind : {"predictions", "calibration"}
            Each subject, the ROC curve or the confusion matrix; or the mean response, with its
            95% interval, in groups of subjects with like predictions.
        """
        if kind == "calibration":
            likelihood, name = self._found.scorer.likelihood, str(self.observed.name)
            bins = [binned(likelihood, model) for model in self._found.models]
            slopes = self.calibration["calibration_slope"]
            return accuracy.plot_calibration(bins, slopes, likelihood.family, name)
        if kind != "predictions":
            raise InputError(f"kind={kind!r} must be 'predictions' or 'calibration'.")
        if isinstance(self._found.scorer.likelihood.family, Multinomial):
            tables = [accuracy.confusion(self._found.scorer, each) for each in self._found.models]
            return accuracy.plot_confusion(tables, self.scores)
        both = self.predictions, self.covariate_predictions
        return accuracy.plot(self.observed, [each.mean(axis=1) for each in both], self.scores)

    def __repr__(self) -> str:
        text = accuracy.text(self._description, self.scores, self.conf_int())
        if isinstance(self._found.scorer.likelihood.family, Multinomial):
            text += f"\n\n{self.confusion_matrix.to_string(float_format='{:.4g}'.format)}"
        return text

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


class LearningCurve:
    """What `TensorGLM.learning_curve` returns.

    Attributes
    ----------
    table : DataFrame
        A row for each size: `n`, the mean number of training rows, and each held-out score of
        `CrossValidation`. For `r`, say, `r_low` and `r_high` are a 95% interval, and
        `covariates_r` is the score without the image.
    """

    def __init__(self, table: pd.DataFrame, measures: tuple[str, ...], response: str) -> None:
        self.table, self._measures, self._response = table, measures, response

    def plot(self, measure: str | None = None, ax: Any = None) -> Any:
        """Draw one score against the number of training subjects; returns the matplotlib axes.

        Parameters
        ----------
        measure : str, optional
            By default `r`, `auc` or `concordance`, as the family suits.
        ax : matplotlib axes, optional
            Where to draw. By default, a new figure.
        """
        if measure not in (None, *self._measures):
            raise InputError(f"measure={measure!r} must be one of {', '.join(self._measures)}.")
        return accuracy.learning_curve(self.table, measure or self._measures[1], self._response, ax)

    def __repr__(self) -> str:
        name = self._measures[1]
        columns = ["n", name, f"{name}_low", f"{name}_high", f"covariates_{name}"]
        rows = self.table[columns].to_string(index=False, float_format="{:.3f}".format)
        return f"Held-out prediction of {self._response} by the number of training rows:\n{rows}"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
