"""What cross-validation found."""

import html
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._inference.outcome import require_level
from tensorglm._reporting import accuracy
from tensorglm._types import Array


class CrossValidation:
    """What `TensorGLM.cross_validate` returns. Printed, it says whether the image helps.

    Attributes
    ----------
    predictions : DataFrame
        The mean response that each row was given when it was held out: one row for each row in
        use, and one column for each repeat.
    covariate_predictions : DataFrame
        The same for the model without its tensor terms.
    observed : Series
        The response.
    scores : DataFrame
        Rows `model`, `covariates` (no tensor term) and their `difference`. The columns are the mean
        `deviance`, for which lower is better, and as the family suits `r` and `r2`, `auc` or
        `concordance`. Each is computed from all of a repeat's predictions, then averaged over
        the repeats.
    """

    def __init__(
        self,
        observed: pd.Series,
        predictions: tuple[Array, Array],
        measures: Mapping[str, Array],
        description: str,
    ) -> None:
        self.observed, self._description = observed, description
        self.predictions, self.covariate_predictions = (
            pd.DataFrame(each, observed.index).rename_axis(columns="repeat") for each in predictions
        )
        self._differences = {name: each[0, 1:] - each[1, 1:] for name, each in measures.items()}
        columns = {name: [*each[:, 0], each[0, 0] - each[1, 0]] for name, each in measures.items()}
        self.scores = pd.DataFrame(columns, ["model", "covariates", "difference"])

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for the `difference`: rows `low` and `high`, and the columns of `scores`.

        They come from resampling the subjects, or groups, with their predictions. They leave out
        how the fits would vary, so they are a guide and no test: for that, use `term_test`.
        """
        require_level(alpha)
        levels = [alpha / 2, 1 - alpha / 2]
        ends = {
            k: np.nanquantile(v, levels, method="nearest") for k, v in self._differences.items()
        }
        return pd.DataFrame(ends, ["low", "high"])

    def plot(self) -> Any:
        """Draw the response against both models' held-out predictions; returns the figure."""
        both = self.predictions, self.covariate_predictions
        return accuracy.plot(self.observed, [each.mean(axis=1) for each in both], self.scores)

    def __repr__(self) -> str:
        return accuracy.text(self._description, self.scores, self.conf_int())

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
