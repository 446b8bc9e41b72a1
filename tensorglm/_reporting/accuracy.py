"""Held-out accuracy in words, and as a picture."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._inference.accuracy import HeldOut, Scorer
from tensorglm._likelihoods import Family, Multinomial
from tensorglm._reporting.canvas import BLUE, GREY, LITERAL, axes_or_new, label, new_figure
from tensorglm.errors import InputError

_TITLES = {"model": "With the image", "covariates": "Covariates alone"}


def verdict(intervals: pd.DataFrame) -> str:
    low, high = intervals["deviance"]
    if high < 0:
        return "The image helps: it lowers the deviance of held-out subjects."
    if low > 0:
        return "The image does not help: held-out subjects are predicted better without it."
    return "It is not clear that the image helps: the interval for the deviance includes zero."


def shown(name: str, value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.4g}" if "deviance" in name else f"{value:.3f}"


def wrapped(text: str) -> str:
    """In lines that never break at an equals sign."""
    return textwrap.fill(text.replace(" = ", "\0=\0"), 78).replace("\0", " ")


def rows(scores: pd.DataFrame, intervals: pd.DataFrame) -> pd.DataFrame:
    """The scores as text, with the differences' intervals below them."""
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
    for ax, predicted, row, colour in zip(axes, predictions, _TITLES, (BLUE, GREY), strict=True):
        seen = predicted.notna().to_numpy()
        x, y = predicted.to_numpy()[seen], observed.to_numpy()[seen]
        title = f"{_TITLES[row]}: {measure} = {scores.loc[row, measure]:.3f}"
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


def confusion(scorer: Scorer, model: HeldOut) -> pd.DataFrame:
    if not isinstance(family := scorer.likelihood.family, Multinomial):
        raise InputError(
            'A confusion matrix is for family="multinomial", with two classes or more.'
        )
    counts = scorer.confusion(model)
    counts = counts.astype(int) if (counts % 1 == 0).all() else counts
    table = pd.DataFrame(counts, family.levels, family.levels)
    return table.rename_axis(index="observed", columns="predicted")


def plot_confusion(tables: Sequence[pd.DataFrame], scores: pd.DataFrame) -> Any:
    """A cell's colour is its share of the observed class."""
    figure = new_figure(9.0, 4.4)
    for ax, table, row in zip(figure.subplots(1, 2), tables, _TITLES, strict=True):
        shares = table.div(table.sum(axis=1), axis=0).to_numpy()
        ax.imshow(shares, cmap="Blues", vmin=0, vmax=1)
        for (y, x), count in np.ndenumerate(table.to_numpy()) if len(table) <= 12 else ():
            colour = "white" if shares[y, x] > 0.6 else "black"
            ax.text(x, y, f"{count:.0f}", ha="center", va="center", color=colour, size="small")
        names = list(map(str, table.index))
        turn = 90 * (len(names) * max(map(len, names)) > 36)
        ax.set_xticks(range(len(names)), names, rotation=turn, **LITERAL)
        ax.set_yticks(range(len(names)), names, **LITERAL)
        title = f"{_TITLES[row]}: accuracy = {scores.loc[row, 'accuracy']:.3f}"
        label(ax, "likeliest class when held out", "observed class", title)
    return figure


def plot_calibration(
    bins: Sequence[pd.DataFrame], slopes: pd.Series, family: Family, name: str
) -> Any:
    figure = new_figure(9.0, 4.0)
    axes = figure.subplots(1, 2, sharex=True, sharey=True)
    for ax, table, row, colour in zip(axes, bins, _TITLES, (BLUE, GREY), strict=True):
        title = f"{_TITLES[row]}: slope {shown('slope', slopes[row])}"
        draw_calibration(ax, table, family, name, title, colour)
    return figure


def draw_calibration(
    ax: Any, bins: pd.DataFrame, family: Family, name: str, title: str, colour: str = BLUE
) -> None:
    """A bin with no events has no log hazard ratio, and is left out."""
    bins = bins[np.isfinite(bins["observed"])]
    ax.vlines(bins["predicted"], bins["low"], bins["high"], colour, linewidth=1.2)
    ax.plot(bins["predicted"], bins["observed"], "o", color=colour, markersize=5)
    ends = [bins["predicted"].min(), bins["predicted"].max()]
    ax.update_datalim(np.column_stack([ends, ends]))
    ax.axline((ends[0], ends[0]), slope=1, color=GREY, linewidth=0.8, linestyle=":")
    what = {
        "survival": "log hazard ratio",
        "binomial": f"chance of {name}",
        "multinomial": "chance of a class",
    }.get(family.response_kind, f"mean of {name}")
    label(ax, f"predicted {what}", f"observed {what}", title)


def learning_curve(table: pd.DataFrame, measure: str, response: str, ax: Any) -> Any:
    ax, sizes = axes_or_new(ax), table["n"]
    ax.fill_between(
        sizes, table[f"{measure}_low"], table[f"{measure}_high"], color=BLUE, alpha=0.15, lw=0
    )
    ax.plot(sizes, table[measure], "o-", color=BLUE, label="with the image (95% band)")
    ax.plot(sizes, table[f"covariates_{measure}"], "s--", color=GREY, label="covariates alone")
    ax.set_xlim(left=0)
    ax.legend(fontsize="small", frameon=False)
    label(
        ax,
        "training subjects",
        f"held-out {measure.replace('auc', 'AUC')}",
        f"Learning curve for {response}",
    )
    return ax
