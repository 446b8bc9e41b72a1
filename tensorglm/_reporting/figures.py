"""The plots of a fit: its factors, its choices and its tests."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from tensorglm._analysis.analysis import Analysis
from tensorglm._analysis.record import Record, TermRecord
from tensorglm._analysis.terms import TermAnalysis
from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._arrays.io.labels import Axis
from tensorglm._inference.covariance import Covariance
from tensorglm._inference.outcome import Outcome, interval, require_level
from tensorglm._likelihoods import Multinomial
from tensorglm._reporting.canvas import (
    BLUE,
    GREY,
    LITERAL,
    MOST_WORDS,
    RED,
    axes_or_new,
    label,
    name_ticks,
    new_figure,
)
from tensorglm._types import Array
from tensorglm.errors import InputError, InvalidTestError

_MOST_CANDIDATES = 20
# In standard errors: far below any curvature, and far above rounding.
_STEP = 1e-5
# Components of nearly equal strength can turn into each other. Past this standard error of the
# angle, in radians, two of them span the whole quarter turn and a band would mean nothing.
_LOOSEST_TURN = np.pi / 8


def residuals(analysis: Analysis) -> Any:
    iterate, record = analysis.sample("A plot of residuals").fit.solution.iterate, analysis.record
    likelihood, eta = iterate.problem.likelihood, iterate.predictor
    scaled = likelihood.residuals("deviance", eta) / np.sqrt(record.statistics.scale or 1.0)
    fitted, observed, name = likelihood.mean(eta), likelihood.y, record.description.response
    if isinstance(family := record.family, Multinomial):
        scaled, name = scaled.ravel(), "is of the class"
        fitted, observed = (family.by_class(each, 1.0).ravel() for each in (fitted, observed))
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
    quantity = f"{criterion.upper()} (lower is better)"
    if table["ranks"].iloc[0] == "full" and table[criterion].min() < table[criterion].iloc[0]:
        quantity += "\nFull rank was chosen: it assumes least, and no"
        quantity += "\nlow rank beat it by one standard error."
    label(ax, quantity, "ranks", title + shown)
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


def draw_profiles(term: TermAnalysis, alpha: float) -> Any:
    require_level(alpha)
    if term.structure.linear:
        raise InputError(f"{term.name!r} has full ranks, so it has no factors. Use its plot().")
    geometry = term.geometry
    with term.analysis.running():
        values, errors = profiles(term)
    margins = [interval(0.0, sd, term.estimate.df_denom, alpha)[1] for sd in errors]
    banded = np.concatenate([np.isfinite(sd).any(axis=0) for sd in errors])
    remark = f"with pointwise {100 * (1 - alpha):g}% bands"
    if not banded.any():
        unknown = term.estimate.withheld or term.estimate.subspaces[term.index]
        remark = f"(no bands: {'no standard errors' if unknown else 'not determined'})"
    elif not banded.all():
        remark += " (dashed: not determined)"
    positions = [_positions(geometry, mode) for mode in range(len(values))]
    return _panels(positions, values, margins, f"{term.name}: factors {remark}")


def profiles(term: TermAnalysis) -> tuple[list[Array], list[Array]]:
    """For each mode, the (p, R) profiles and their standard errors, NaN where there are none."""
    matrices, factors = term.geometry.matrices, term.canonical.factors
    values = [f if m is None else m @ f for m, f in zip(matrices, factors, strict=True)]
    covariance = term.estimate.term_covariance(term.index)
    # A shareable file has a subspace with nothing in it in place of the factors' covariance.
    if covariance is None or term.estimate.subspaces[term.index]:
        return values, [np.full(profile.shape, np.nan) for profile in values]
    errors = []
    roots, nulls = _changes(term, covariance.root), _changes(term, covariance.null)
    for matrix, factor, root, null in zip(matrices, factors, roots, nulls, strict=True):
        turns = np.sqrt(np.square(factor.T @ root).sum(axis=0)).max(axis=0)
        loose = (turns > _LOOSEST_TURN) | (np.square(root).sum(axis=(0, 1)) > 1)
        if matrix is not None:
            root, null = matrix @ root, matrix @ null
        errors.append(np.where(loose, np.nan, Covariance(root, null).sd))
    return values, errors


def _changes(term: TermAnalysis, rows: Array) -> list[Array]:
    """For each mode, (m, q, R): the canonical factor's derivative along each row of entries."""
    structure, entries, factors = term.structure, term.point.entries, term.canonical.factors
    changes = [np.zeros((len(rows), *factor.shape)) for factor in factors]
    for number, row in enumerate(rows):
        for step in (_STEP, -_STEP):
            moved = structure.canonical(structure.point(entries + step * row), keep_zeros=False)
            for change, factor, new in zip(changes, factors, moved.factors, strict=True):
                signs = np.where((factor * new).sum(axis=0) < 0, -1.0, 1.0)
                change[number] += new * signs / (2 * step)
    return changes


def _positions(geometry: Geometry, mode: int) -> tuple[Axis, Array]:
    """What to write along a mode, and where its entries lie.

    That is at their labels if those are rising numbers, such as times; at their millimetres along
    an anatomical axis; and otherwise at their indices.
    """
    index, affine = np.arange(geometry.shape[mode]), geometry.affine
    own = geometry.labels[mode] or Axis("index")
    if own.labels:
        values = np.array(own.labels)
        rising = values.dtype.kind in "if" and (np.diff(values) > 0).all()
        return (Axis(own.name), values) if rising else (own, index)
    if affine is not None and geometry.oriented and mode < 3:
        sizes = np.abs(affine[:3, mode])
        axis = int(sizes.argmax())
        if sizes.sum() < 1.001 * sizes[axis]:
            name = ("x (mm), left to right", "y (mm), back to front", "z (mm), bottom to top")[axis]
            return Axis(name), affine[axis, mode] * index + affine[axis, 3]
    return own, index


def _panels(
    positions: Sequence[tuple[Axis, Array]],
    profiles: Sequence[Array],
    margins: Sequence[Array],
    title: str,
) -> Any:
    """One panel a mode. Profiles and margins are (p, R); a NaN margin leaves the band out."""
    # A mode with many labels, such as an EEG's channels, needs the figure's whole width.
    crowded = any(len(axis.labels or ()) > MOST_WORDS for axis, _ in positions)
    columns = 1 if crowded else min(len(profiles), 3)
    rows = -(-len(profiles) // columns)
    figure = new_figure(10.5 if columns > 1 or crowded else 5.2, 3.0 * rows + 0.4)
    for mode, ((axis, x), profile, margin) in enumerate(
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
        label(ax, "", "" if mode % columns else "loading", f"mode {mode}")
        ax.locator_params("x", nbins=6, integer=bool(np.all(x % 1 == 0)))
        name_ticks(ax.xaxis, axis, MOST_WORDS * (3 if crowded else 1))
        if 1 < profile.shape[1] <= 10:
            ax.legend(title="component", fontsize="small", title_fontsize="small", ncols=3)
    figure.suptitle(title, fontsize="medium", **LITERAL)
    return figure
