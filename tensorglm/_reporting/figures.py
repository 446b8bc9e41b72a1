"""The plots of a fit, its choices and its tests."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from tensorglm._analysis.analysis import Analysis
from tensorglm._analysis.record import Record, TermRecord
from tensorglm._inference.outcome import Outcome
from tensorglm._reporting.canvas import BLUE, GREY, RED, axes_or_new, label, new_figure
from tensorglm.errors import InputError, InvalidTestError

_MOST_CANDIDATES = 20


def residuals(analysis: Analysis) -> Any:
    iterate, record = analysis.sample("A plot of residuals").fit.solution.iterate, analysis.record
    likelihood, eta = iterate.problem.likelihood, iterate.predictor
    scaled = likelihood.residuals("deviance", eta) / np.sqrt(record.statistics.scale or 1.0)
    fitted, observed, name = likelihood.mean(eta), likelihood.y, record.description.response
    if record.family.absorbs_intercept:
        # Levels are compared with their expectation, and events with their expected number.
        events, residuals = analysis.sample().design.events, likelihood.residuals("response", eta)
        observed = fitted + residuals if events is None else 1.0 * events
        fitted, name = observed - residuals, name if events is None else "event"
    figure = new_figure(10.5, 3.4)
    left, middle, right = figure.subplots(1, 3)
    dots = {"s": 9, "color": BLUE, "alpha": 0.5, "linewidths": 0, "rasterized": len(fitted) > 5000}
    left.scatter(fitted, observed, **dots)
    left.plot(*[[fitted.min(), fitted.max()]] * 2, color=GREY, linewidth=0.8)
    label(left, "fitted mean", name, "Observed against fitted")

    middle.scatter(fitted, scaled, **dots)
    middle.axhline(0, color=GREY, linewidth=0.8)
    label(middle, "fitted mean", "scaled deviance residual", "Residuals against fitted")
    if len(fitted) >= 40:
        # Deviance residuals of a discrete response do not average zero, so the trend is the means'.
        bins = np.array_split(np.argsort(fitted), min(12, len(fitted) // 20))
        means = np.array([(fitted[rows].mean(), observed[rows].mean()) for rows in bins])
        left.plot(*means.T, "o-", color=RED, markersize=3, label="binned means")
        left.legend(fontsize="small")

    quantiles = stats.norm.ppf((np.arange(len(scaled)) + 0.5) / len(scaled))
    right.scatter(quantiles, np.sort(scaled), **dots)
    right.plot(*[quantiles[[0, -1]]] * 2, color=GREY, linewidth=0.8)
    label(right, "normal quantile", "scaled deviance residual", "Normal quantile plot")
    return figure


def convergence(record: Record, ax: Any = None) -> Any:
    objective = np.array(record.description.history["objective"])
    ax = axes_or_new(ax)
    ax.plot(objective, ".-", color=BLUE)
    ax.locator_params("x", integer=True, min_n_ticks=1)
    ax.ticklabel_format(axis="y", useOffset=False)
    steps = len(objective) - 1
    outcome = "Converged" if record.statistics.converged else "Not converged"
    label(ax, "step", "deviance / 2n + penalty", f"{outcome} after {steps} step{'s'[: steps != 1]}")
    return ax


def tuning_path(term: TermRecord, ax: Any = None) -> Any:
    name, path = term.name, term.path
    if path is None:
        raise InputError(
            f"{name!r} has no tuning path. Give it a penalty without alpha, such as ridge()."
        )
    ax, best = axes_or_new(ax), path.best
    ax.semilogx(
        path.alphas, np.where(np.isfinite(path.scores), path.scores, np.nan), ".-", color=BLUE
    )
    chosen = f"chosen: alpha {path.alphas[best]:.3g}, df {path.dfs[best]:.1f}"
    ax.axvline(path.alphas[best], color=RED, linestyle="--", label=chosen)
    ax.legend(fontsize="small")
    label(ax, "alpha", path.criterion.upper(), f"{name}: tuning path")
    return ax


def term_ranks(term: TermRecord, ax: Any = None) -> Any:
    if term.selection is None:
        raise InputError(
            f"The ranks of {term.name!r} were given, not searched. "
            'Use ranks="auto" or select_ranks.'
        )
    return rank_search(term.selection.table(), f"{term.name}: rank search", ax)


def rank_search(table: pd.DataFrame, title: str, ax: Any) -> Any:
    criterion = next(c for c in table if c not in ("ranks", "df", "deviance", "converged"))
    names = [
        f"{ranks}{'' if converged else ' (not converged)'}"
        for ranks, converged in zip(table["ranks"], table["converged"], strict=True)
    ]
    count = min(len(names), _MOST_CANDIDATES)
    ax = axes_or_new(ax, max(3.4, 1.0 + 0.2 * count))
    ax.scatter(table[criterion][:count], range(count), color=[RED] + [BLUE] * (count - 1), zorder=2)
    ax.set_yticks(range(count), names[:count])
    ax.set_ylim(count - 0.5, -0.5)
    ax.grid(axis="y", color="#e5e5e5")
    shown = "" if count == len(names) else f" (best {count} of {len(names)})"
    label(ax, f"{criterion.upper()} (lower is better)", "ranks", title + shown)
    return ax


def null_distribution(test: Outcome, ax: Any = None) -> Any:
    if test.null_distribution is None:
        raise InvalidTestError(
            f"This test ({test.method}) was not resampled, so it has no null distribution to "
            "draw. Those of term_test have one."
        )
    resampled = test.null_distribution
    ax = axes_or_new(ax)
    ax.hist(resampled, bins=30, color=BLUE, alpha=0.7, label=f"{len(resampled)} resamples")
    ax.axvline(test.statistic, color=RED, label=f"observed, p = {test.pvalue:.3g}")
    ax.legend(fontsize="small")
    label(ax, "statistic", "count", f"Null distribution ({test.method})")
    return ax
