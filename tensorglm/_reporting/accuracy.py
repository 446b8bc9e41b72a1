"""Held-out accuracy in words, and as a picture."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._reporting.canvas import BLUE, GREY, label, new_figure


def verdict(intervals: pd.DataFrame) -> str:
    low, high = intervals["deviance"]
    if high < 0:
        return "The image helps: it lowers the deviance of held-out subjects."
    if low > 0:
        return "The image does not help: held-out subjects are predicted better without it."
    return "It is not clear that the image helps: the interval for the deviance includes zero."


def rows(scores: pd.DataFrame, intervals: pd.DataFrame) -> pd.DataFrame:
    """The scores as text, with the differences' intervals below them."""

    def shown(name: str, value: float) -> str:
        return f"{value:.4g}" if name == "deviance" else f"{value:.3f}"

    columns = {
        name: [
            *(shown(name, v) for v in scores[name]),
            " to ".join(shown(name, v) for v in intervals[name]),
        ]
        for name in scores
    }
    return pd.DataFrame(columns, [*scores.index, "95% interval"])


def text(description: str, scores: pd.DataFrame, intervals: pd.DataFrame) -> str:
    table = rows(scores, intervals).to_string(col_space=18)
    return "\n".join([textwrap.fill(description, 78), table, textwrap.fill(verdict(intervals), 78)])


def plot(observed: pd.Series, predictions: Sequence[pd.Series], scores: pd.DataFrame) -> Any:
    figure, measure, name = new_figure(9.0, 4.0), scores.columns[1], str(observed.name)
    axes = figure.subplots(1, 2, sharex=True, sharey=True)
    titles = {"model": "With the image", "covariates": "Covariates alone"}
    for ax, predicted, row, colour in zip(axes, predictions, titles, (BLUE, GREY), strict=True):
        seen = predicted.notna().to_numpy()
        x, y = predicted.to_numpy()[seen], observed.to_numpy()[seen]
        title = f"{titles[row]}: {measure} = {scores.loc[row, measure]:.3f}"
        if measure == "auc":
            # Each distinct prediction is one threshold, so that ties make a diagonal.
            levels, codes = np.unique(-x, return_inverse=True)
            false, true = (
                np.append(0, np.bincount(codes, w, len(levels)).cumsum()) for w in (1 - y, y)
            )
            ax.plot(false / false[-1], true / true[-1], color=colour)
            label(ax, "false positive rate", "true positive rate", title)
        else:
            ax.scatter(x, y, s=9, color=colour, alpha=0.5, linewidths=0, rasterized=len(x) > 5000)
            label(ax, "held-out prediction", name, title)
        if measure != "concordance":
            ax.axline((y.mean(), y.mean()), slope=1, color=GREY, linewidth=0.8, linestyle=":")
    return figure
