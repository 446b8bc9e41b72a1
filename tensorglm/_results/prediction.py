"""Predictions with their uncertainty."""

import numpy as np
import pandas as pd

from tensorglm._inference.outcome import interval
from tensorglm._likelihoods import Family


class PredictionResults:
    """What `get_prediction` returns. Intervals are made on the scale of the link.

    Attributes
    ----------
    predicted_mean, se_mean : Series
        One entry for each row. The standard error is NaN where the fit does not determine the
        prediction, or withholds its standard errors.
    """

    def __init__(
        self, eta: pd.Series, sd: pd.Series, family: Family | None, df_denom: float | None
    ) -> None:
        self._eta, self._sd, self._family, self._df_denom = eta, sd, family, df_denom
        self.predicted_mean = self._mean(eta)
        with np.errstate(all="ignore"):
            self.se_mean = sd if family is None else sd * np.abs(family.mean_slope(eta.to_numpy()))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for the mean, as columns 0 and 1. At a link's pole, an end is infinite."""
        ends = np.column_stack(interval(self._eta, self._sd, self._df_denom, alpha))
        if self._family is not None:
            with np.errstate(all="ignore"):
                ends = self._family.mean_interval(self._eta.to_numpy(), ends)
        return pd.DataFrame(ends, self._eta.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Columns `mean`, `mean_se`, `mean_ci_lower` and `mean_ci_upper`."""
        frame = self.conf_int(alpha).set_axis(["mean_ci_lower", "mean_ci_upper"], axis=1)
        frame.insert(0, "mean", self.predicted_mean.to_numpy())
        frame.insert(1, "mean_se", self.se_mean.to_numpy())
        return frame

    def _mean(self, eta: pd.Series) -> pd.Series:
        if self._family is None:
            return eta
        with np.errstate(all="ignore"):
            return pd.Series(self._family.mean(eta.to_numpy()), eta.index)
