"""Are predictions of the right size? Their calibration, overall, by group and along their range."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.proportion import proportion_confint

from tensorglm._fitting import Covariates, Options, Problem, best_fit
from tensorglm._inference.accuracy import HeldOut, Scorer
from tensorglm._inference.assumptions import Assumptions
from tensorglm._inference.estimate import estimate_from
from tensorglm._likelihoods import Likelihood, Multinomial, Ordinal, resolve_family
from tensorglm._runtime import progress_bar
from tensorglm._types import Array
from tensorglm.errors import InputError

#: A group with fewer rows gets no scores. They would mean little, and could describe a person.
LEAST_ROWS = 10
_MOST_BINS, _ROWS_IN_A_BIN = 10, 20
_CLOSELY = Options(tol=1e-10)


def calibration(scorer: Scorer, model: HeldOut, assumptions: Assumptions) -> dict[str, Array]:
    """The response's regression on the linear predictor: each estimate, its error and their df.

    Thresholds, baseline hazards, classes and sites' own levels leave no single intercept.
    """
    lines = []
    for linear in model.linear.T:
        rows = np.flatnonzero(~np.isnan(linear))
        lines.append(_line(scorer.take(rows), linear[rows], assumptions, model.constant))
    intercept, slope = np.mean(lines, axis=0)
    family = scorer.likelihood.family
    if family.absorbs_intercept or family.width > 1 or scorer.sites is not None:
        return {"calibration_slope": slope}
    return {"calibration_intercept": intercept, "calibration_slope": slope}


def _line(scorer: Scorer, linear: Array, assumptions: Assumptions, constant: bool) -> Array:
    """(2, 3). It is NaN where the predictor does not vary, or the best line is not finite."""
    likelihood, unknown = scorer.likelihood, np.full((2, 3), np.nan)
    covariates = Covariates(np.column_stack([likelihood.intercepts(scorer.sites), linear]))
    if constant or covariates.null.size or covariates.rank >= len(linear):
        return unknown
    try:
        solution = best_fit(Problem(likelihood, (covariates,)), _CLOSELY)
    except InputError:
        return unknown
    estimate = estimate_from(solution, assumptions)
    width, present = likelihood.family.width, len(np.unique(likelihood.classes))
    # A class that nobody has takes an infinite intercept, and leaves the slope to the others.
    lacking = (width + 1 - present) * len(linear) // width if 1 < present <= width else 0
    if estimate.covariance is None or (solution.separated > lacking and scorer.sites is None):
        return unknown
    dfs = estimate.parameter_dfs(len(estimate.gamma))
    dfs = np.broadcast_to(np.inf if dfs is None else dfs, len(estimate.gamma))
    return np.column_stack([estimate.gamma, estimate.covariance.sd, dfs])[[0, -1]]


def at_own_level(likelihood: Likelihood, eta: Array) -> tuple[Array, Array]:
    """The means and deviances of one site's rows, at the intercept that suits them best."""
    if likelihood.family.absorbs_intercept:
        return likelihood.mean(eta), likelihood.deviances(eta)
    shifted = replace(likelihood, offset=likelihood.offset + eta)
    level = best_fit(Problem(shifted, (Covariates(shifted.intercepts()),)), _CLOSELY).iterate.eta
    return shifted.mean(level), shifted.deviances(level)


def by_group(
    scorer: Scorer,
    model: HeldOut,
    codes: Array,
    labels: Sequence[Any],
    more: Callable[[Array], dict[str, float]],
) -> pd.DataFrame:
    """Each group's size, scores and calibration, and `more` of its rows."""
    table, members = [], np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes)))
    with progress_bar("Scoring the groups", len(labels)) as advance:
        for rows in members[:-1]:
            table.append({"n": len(rows) / scorer.likelihood.family.width})
            if table[-1]["n"] >= LEAST_ROWS:
                own = Scorer(scorer.likelihood.take(rows))
                line = calibration(own, model.take(rows), Assumptions())
                table[-1] |= scores_within(scorer, model, rows)
                table[-1] |= {name: values[0] for name, values in line.items()} | more(rows)
            advance()
    frame = pd.DataFrame(table, pd.Index(labels, tupleize_cols=False))
    return frame.reindex(columns=list(dict.fromkeys(["n", *scorer.names, *frame]))).astype(
        {"n": int}
    )


def scores_within(scorer: Scorer, model: HeldOut, rows: Array) -> dict[str, float]:
    """A Cox model's deviance compares rows with each other, so it is taken among these alone."""
    scorer, model = scorer.take(rows), model.take(rows)
    if not scorer.likelihood.rowwise and not np.isnan(model.linear).any():
        deviances = np.column_stack([scorer.likelihood.deviances(eta) for eta in model.linear.T])
        model = replace(model, deviances=deviances)
    return scorer.scores(model)


def binned(likelihood: Likelihood, model: HeldOut) -> pd.DataFrame:
    """For rows with like predictions: `predicted`, `observed` and its 95% `low` and `high`.

    For a Cox model these are log hazard ratios, and otherwise means of the response. The chances of
    a multinomial response's classes are pooled.
    """
    rows = np.flatnonzero(~np.isnan(model.linear).all(axis=1))
    likelihood, model = likelihood.take(rows), model.take(rows)
    timed = likelihood.family.response_kind == "survival"
    predicted = np.nanmean(model.linear + likelihood.offset[:, None] if timed else model.means, 1)
    if isinstance(family := likelihood.family, Multinomial):
        predicted, y = (family.by_class(each, 1.0).ravel() for each in (predicted, likelihood.y))
        counts = likelihood.freq_weights[:: family.width].repeat(family.width + 1)
        likelihood = resolve_family("binomial").likelihood(y, 0 * y, counts, *np.ones((2, len(y))))
    count = int(np.clip(len(rows) // _ROWS_IN_A_BIN, 3, _MOST_BINS))
    edges = np.quantile(predicted, np.arange(1, count) / count)
    bins = np.unique(np.searchsorted(edges, predicted), return_inverse=True)[1]
    weights = likelihood.weights

    def mean(values: Array) -> Array:
        return np.bincount(bins, weights * values) / np.bincount(bins, weights)

    with np.errstate(all="ignore"):
        if timed:
            centres = mean(predicted - np.average(predicted, weights=weights))
            columns = centres + _log_rate_ratios(likelihood, predicted, bins)
            return _frame(centres, *columns)
        y, family = likelihood.y, likelihood.family
        y = family.values[y.astype(int)] if isinstance(family, Ordinal) else y
        observed, sizes = mean(y), np.bincount(bins, likelihood.freq_weights)
        if likelihood.is_binary:
            ends = proportion_confint(observed * sizes, sizes, method="wilson")
            return _frame(mean(predicted), observed, *ends)
        errors = np.sqrt(mean((y - observed[bins]) ** 2) / (sizes - 1))
        margins = stats.t.isf(0.025, sizes - 1) * errors
        return _frame(mean(predicted), observed, observed - margins, observed + margins)


def _log_rate_ratios(likelihood: Likelihood, predicted: Array, bins: Array) -> Array:
    """(3, bins): each bin's events over their expected number, with a Poisson interval."""
    events = np.bincount(bins, likelihood.freq_weights * likelihood.classes)
    expected = events - np.bincount(bins, likelihood.working(predicted - likelihood.offset).score)
    counts = [events, stats.gamma.ppf(0.025, events), stats.gamma.ppf(0.975, events + 1)]
    return np.log(np.nan_to_num(counts) / expected)


def _frame(predicted: Array, observed: Array, low: Array, high: Array) -> pd.DataFrame:
    return pd.DataFrame({"predicted": predicted, "observed": observed, "low": low, "high": high})
