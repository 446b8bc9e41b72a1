"""Profiles, residuals, and the course of a fit, a search or a test."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator
from scipy import stats

from tensorglm._reporting.plots.canvas import (
    BLUE,
    GREY,
    LITERAL,
    RED,
    axes_or_new,
    label,
    new_figure,
)
from tensorglm._types import Array

_MOST_CANDIDATES = 20


def plot_profiles(
    positions: Sequence[tuple[str, Array]],
    profiles: Sequence[Array],
    margins: Sequence[Array],
    title: str,
) -> Any:
    """One panel a mode. Profiles and margins are (p, R); a NaN margin leaves the band out."""
    columns = min(len(profiles), 3)
    rows = -(-len(profiles) // columns)
    figure = new_figure(10.5 if columns > 1 else 5.2, 3.0 * rows + 0.4)
    for mode, ((unit, x), profile, margin) in enumerate(
        zip(positions, profiles, margins, strict=True)
    ):
        ax = figure.add_subplot(rows, columns, mode + 1)
        ax.axhline(0, color=GREY, linewidth=0.6)
        for number, (y, half) in enumerate(zip(profile.T, margin.T, strict=True)):
            banded = bool(np.isfinite(half).any())
            dashes = "-" if banded or not any(np.isfinite(m).any() for m in margins) else "--"
            marker = "." if len(x) <= 20 else None
            (line,) = ax.plot(x, y, linestyle=dashes, marker=marker, label=str(number))
            if banded:
                ax.fill_between(x, y - half, y + half, color=line.get_color(), alpha=0.2, lw=0)
        label(ax, unit, "" if mode % columns else "loading", f"mode {mode}")
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        if 1 < profile.shape[1] <= 10:
            ax.legend(title="component", fontsize="small", title_fontsize="small", ncols=3)
    figure.suptitle(title, fontsize="medium", **LITERAL)
    return figure


def plot_residuals(fitted: Array, observed: Array, residuals: Array, response: str) -> Any:
    figure = new_figure(10.5, 3.4)
    left, middle, right = figure.subplots(1, 3)
    dots = {"s": 9, "color": BLUE, "alpha": 0.5, "linewidths": 0, "rasterized": len(fitted) > 5000}
    left.scatter(fitted, observed, **dots)
    left.plot(*[[fitted.min(), fitted.max()]] * 2, color=GREY, linewidth=0.8)
    label(left, "fitted mean", response, "Observed against fitted")

    middle.scatter(fitted, residuals, **dots)
    middle.axhline(0, color=GREY, linewidth=0.8)
    label(middle, "fitted mean", "scaled deviance residual", "Residuals against fitted")
    if len(fitted) >= 40:
        # Deviance residuals of a discrete response do not average zero, so the trend is the means'.
        bins = np.array_split(np.argsort(fitted), min(12, len(fitted) // 20))
        means = np.array([(fitted[rows].mean(), observed[rows].mean()) for rows in bins])
        left.plot(*means.T, "o-", color=RED, markersize=3, label="binned means")
        left.legend(fontsize="small")

    quantiles = stats.norm.ppf((np.arange(len(residuals)) + 0.5) / len(residuals))
    right.scatter(quantiles, np.sort(residuals), **dots)
    right.plot(*[quantiles[[0, -1]]] * 2, color=GREY, linewidth=0.8)
    label(right, "normal quantile", "scaled deviance residual", "Normal quantile plot")
    return figure


def plot_convergence(objective: Array, converged: bool, ax: Any = None) -> Any:
    ax = axes_or_new(ax)
    ax.plot(objective, ".-", color=BLUE)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False)
    steps = len(objective) - 1
    outcome = "Converged" if converged else "Not converged"
    label(ax, "step", "deviance / 2n + penalty", f"{outcome} after {steps} step{'s'[: steps != 1]}")
    return ax


def plot_path(
    alphas: Array, scores: Array, dfs: Array, criterion: str, title: str, ax: Any = None
) -> Any:
    ax, best = axes_or_new(ax), int(np.argmin(scores))
    ax.semilogx(alphas, np.where(np.isfinite(scores), scores, np.nan), ".-", color=BLUE)
    chosen = f"chosen: alpha {alphas[best]:.3g}, df {dfs[best]:.1f}"
    ax.axvline(alphas[best], color=RED, linestyle="--", label=chosen)
    ax.legend(fontsize="small")
    label(ax, "alpha", criterion, title)
    return ax


def plot_ranks(
    names: Sequence[str], scores: Array, criterion: str, title: str, ax: Any = None
) -> Any:
    """The candidates come best first."""
    count = min(len(names), _MOST_CANDIDATES)
    ax = axes_or_new(ax, max(3.4, 1.0 + 0.2 * count))
    ax.scatter(scores[:count], range(count), color=[RED] + [BLUE] * (count - 1), zorder=2)
    ax.set_yticks(range(count), names[:count])
    ax.set_ylim(count - 0.5, -0.5)
    ax.grid(axis="y", color="#e5e5e5")
    shown = "" if count == len(names) else f" (best {count} of {len(names)})"
    label(ax, f"{criterion} (lower is better)", "ranks", title + shown)
    return ax


def plot_null_distribution(
    resampled: Array, observed: float, pvalue: float, title: str, ax: Any = None
) -> Any:
    ax = axes_or_new(ax)
    ax.hist(resampled, bins=30, color=BLUE, alpha=0.7, label=f"{len(resampled)} resamples")
    ax.axvline(observed, color=RED, label=f"observed, p = {pvalue:.3g}")
    ax.legend(fontsize="small")
    label(ax, "statistic", "count", title)
    return ax
