"""A meta-analysis in words, and as a forest plot. `pooled` is what `meta` returned."""

from typing import Any

import numpy as np

from tensorglm._reporting.accuracy import wrapped
from tensorglm._reporting.canvas import BLUE, GREY, LITERAL, RED, label, new_figure
from tensorglm._version import __version__


def text(pooled: Any, quantity: str) -> str:
    table, (low, high), (least, most) = (
        pooled.table,
        pooled.conf_int(),
        pooled.prediction_interval(),
    )
    sentences = (
        f"The mean is {pooled.effect:.3g} (95% interval {low:.3g} to {high:.3g}, "
        f"p = {pooled.pvalue:.2g}). In one more study, the true value would lie between "
        f"{least:.3g} and {most:.3g} with a chance of 95%. Between studies, tau2 = "
        f"{pooled.tau2:.3g} and I2 = {pooled.i2:.0%} (p = {pooled.heterogeneity_pvalue:.2g})."
    )
    if pooled.df < len(table) - 1:
        sentences += " One study has most of the weight, so the intervals were widened."
    elif len(table) < 4:
        sentences += " With so few studies, the intervals are wide."
    heading = f"Random-effects meta-analysis of the {quantity}: {len(table)} studies."
    rows = table.rename_axis(None).to_string(float_format="{:.3g}".format)
    return "\n".join([wrapped(heading), rows, wrapped(sentences)])


def methods(count: int, df: float, quantity: str) -> str:
    fewer = " (reduced, as one study had over three quarters of the weight)" * (df < count - 1)
    return (
        f"We pooled the {quantity} over {count} studies by random-effects meta-analysis, with "
        "inverse-variance weights and the variance between studies estimated by restricted "
        "maximum likelihood. Intervals and the test used Hartung and Knapp's standard error, but "
        f"at least the usual one, and Student's t with {df:.3g} degrees of freedom{fewer}. The "
        f"software was tensorglm {__version__}."
    )


def forest(pooled: Any, quantity: str, ideally_one: bool, ax: Any) -> Any:
    table, (low, high), further = pooled.table, pooled.conf_int(), pooled.prediction_interval()
    count = len(table)
    if ax is None:
        ax = new_figure(8.0, 1.9 + 0.32 * count).add_subplot()
    rows, mean = np.arange(count), count + 0.4
    ax.hlines(rows, table["conf_low"], table["conf_high"], BLUE)
    ax.scatter(
        table["effect"], rows, 130 * table["weight"] / table["weight"].max(), BLUE, marker="s"
    )
    ax.fill([low, pooled.effect, high, pooled.effect], mean + np.array([0, 0.3, 0, -0.3]), RED)
    ax.hlines(mean + 1, *further, RED, linewidth=2.5)
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    if ideally_one:
        ax.axvline(1, color=GREY, linewidth=0.8, linestyle=":", zorder=0)
    places = [*rows, mean, mean + 1]
    ax.set_yticks(places, [*map(str, table.index), "Mean", "One more study"], **LITERAL)
    ax.set_ylim(mean + 1.7, -0.7)
    # Enough decimals to show two digits of the mean's standard error.
    digits = int(np.clip(1 - np.floor(np.log10(pooled.sd)), 0, 12))

    def ends(first: float, last: float) -> str:
        return f"[{first:.{digits}f}, {last:.{digits}f}]"

    values = [
        f"{row.effect:.{digits}f} {ends(row.conf_low, row.conf_high)}   {row.weight:.0%}"
        for row in table.itertuples()
    ]
    values += [f"{pooled.effect:.{digits}f} {ends(low, high)}", ends(*further)]
    beside = ax.secondary_yaxis("right")
    beside.set_yticks(places, values)
    beside.spines["right"].set_visible(False)
    for axis in (ax, beside):
        axis.tick_params(axis="y", length=0)
    title = f"Random effects: p = {pooled.pvalue:.2g}, I² = {pooled.i2:.0%}"
    label(ax, f"{quantity}, with 95% interval", "", title)
    ax.spines["left"].set_visible(False)
    return ax
