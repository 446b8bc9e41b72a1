"""Tests and intervals within one study: of covariates, contrasts and terms."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from tensorglm._analysis.analysis import DEFAULT_RESAMPLING, Analysis
from tensorglm._inference import wald
from tensorglm._inference.bootstrap import bootstrap_values
from tensorglm._inference.comparison import bootstrap_term, compare
from tensorglm._inference.covariance import Covariance
from tensorglm._inference.derivatives import Derivatives
from tensorglm._inference.outcome import Outcome, interval, require_level
from tensorglm._inference.resampling import require_resampling
from tensorglm._types import Array
from tensorglm.errors import InputError, InvalidTestError


def t_test(analysis: Analysis, hypothesis: Any) -> Outcome:
    matrix, values = _constraints(analysis, hypothesis)
    for row in range(len(matrix)):
        _require_same_rank(analysis, matrix[row : row + 1], values[row : row + 1])
    effect, covariance = matrix @ analysis.parameters.values, _covariance_of(analysis, matrix)
    test = wald.t_test(effect, values, covariance, analysis.record.estimate.df_denom)
    return replace(test, warnings=analysis.wald_doubts())


def wald_test(analysis: Analysis, hypothesis: Any, use_f: bool | None) -> Outcome:
    return _joint_test(analysis, *_constraints(analysis, hypothesis), use_f)


def tests_by_term(analysis: Analysis) -> dict[str, Outcome | str]:
    """For each term of the formula, its test or why there is none."""
    tests: dict[str, Outcome | str] = {}
    for label, columns in analysis.record.description.exog_terms.items():
        matrix = np.equal.outer(columns, np.arange(len(analysis.parameters.names))).astype(float)
        try:
            if columns:
                tests[label] = _joint_test(analysis, matrix, np.zeros(len(columns)), None)
        except InvalidTestError as error:
            tests[label] = str(error)
    return tests | {term.name: analysis.default_test(term.name) for term in analysis.record.terms}


def term_test(
    analysis: Analysis,
    name: str | None,
    method: str,
    n_resamples: int,
    seed: int,
    n_jobs: int | None,
) -> Outcome:
    index = analysis.index(name)
    require_resampling(n_resamples, seed)
    if method not in ("score", "lr"):
        raise InputError(f"method={method!r} must be 'score' or 'lr'.")
    with analysis.running(n_jobs):
        if (method, n_resamples, seed) == ("score", *DEFAULT_RESAMPLING):
            test = analysis.default_test(analysis.record.terms[index].name, n_jobs)
        elif method == "score":
            test = analysis.score_test(index, n_resamples, seed)
        else:
            test = bootstrap_term(analysis.sample("A new test").fit, index, n_resamples, seed)
    if isinstance(test, str):
        raise InvalidTestError(test)
    return test


def compare_fits(
    full: Analysis, restricted: Analysis, n_resamples: int, seed: int, n_jobs: int | None
) -> Outcome:
    require_resampling(n_resamples, seed)
    large, small = (each.sample("Comparing fits").fit for each in (full, restricted))
    with full.running(n_jobs):
        return compare(large, small, n_resamples, seed)


def wants_bootstrap(
    analysis: Analysis, method: str, alpha: float, n_resamples: int, seed: int
) -> bool:
    require_level(alpha)
    require_resampling(n_resamples, seed)
    if method not in ("wald", "bootstrap"):
        raise InputError(f"method={method!r} must be 'wald' or 'bootstrap'.")
    if method == "bootstrap" and (why := analysis.record.estimate.withheld):
        raise InvalidTestError(f"There are no valid intervals, because {why}.")
    return method == "bootstrap"


def intervals(
    analysis: Analysis, alpha: float, method: str, n_resamples: int, seed: int, n_jobs: int | None
) -> Array:
    """For the parameters, as (2, k)."""
    parameters = analysis.parameters
    if not wants_bootstrap(analysis, method, alpha, n_resamples, seed):
        df_denom = analysis.record.estimate.df_denom
        return np.array(interval(parameters.values, parameters.errors, df_denom, alpha))
    anchors = parameters.anchors
    with analysis.running(n_jobs):
        fit = analysis.sample("The bootstrap").fit
        values = bootstrap_values(fit, lambda e: e.params(anchors), n_resamples, seed)
    bounds = np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=0)
    return np.where(np.isnan(parameters.errors), np.nan, bounds)


def derivative(analysis: Analysis, params: Any, which: Callable[[Derivatives], Any]) -> Any:
    """Something of the likelihood at `params`, which are by default the estimate."""
    problem, parameters = (
        analysis.sample("The likelihood").fit.solution.problem,
        analysis.parameters,
    )
    if isinstance(params, pd.Series) and set(params.index) == set(parameters.names):
        params = params[parameters.names]
    values = parameters.values if params is None else np.asarray(params, dtype=float)
    if values.shape != parameters.values.shape:
        raise InputError(
            f"params has shape {values.shape}; this model has {len(parameters.names)}."
        )
    with analysis.running():
        return which(Derivatives(problem, analysis.record.estimate, parameters.anchors, values))


def _joint_test(analysis: Analysis, matrix: Array, values: Array, use_f: bool | None) -> Outcome:
    matrix, values = wald.independent_rows(matrix, values)
    _require_same_rank(analysis, matrix, values)
    df_denom = analysis.record.estimate.df_denom
    if use_f is not None:
        df_denom = (df_denom or analysis.record.statistics.df_resid) if use_f else None
    gaps, n_clusters = (
        matrix @ analysis.parameters.values - values,
        analysis.record.description.n_clusters,
    )
    test = wald.joint_test(gaps, _covariance_of(analysis, matrix), df_denom, n_clusters)
    return replace(test, warnings=analysis.wald_doubts())


def _covariance_of(analysis: Analysis, matrix: Array) -> Covariance:
    if (covariance := analysis.parameters.covariance_of(matrix)) is None:
        raise InvalidTestError(
            f"There are no Wald tests, because {analysis.record.estimate.withheld}."
        )
    return covariance


def _constraints(analysis: Analysis, given: Any) -> tuple[Array, Array]:
    size = len(analysis.parameters.names)
    names, n_covariates = list(analysis.parameters.names), len(analysis.record.estimate.gamma)
    try:
        rows = given[0] if isinstance(given, tuple) and len(given) == 2 else given
        if np.asarray(rows).dtype.kind in "biuf" and np.shape(rows)[-1:] == (n_covariates,):
            names = names[:n_covariates]
        constraint = patsy.DesignInfo(names).linear_constraint(given)
    except (patsy.PatsyError, ValueError, TypeError, AssertionError) as error:
        raise InputError(
            f"The hypothesis cannot be read: {error}\nGive a string in the names of `params`, "
            f"such as '{names[0]} = 0', or a matrix with {size} columns."
        ) from None
    matrix = np.pad(constraint.coefs, ((0, 0), (0, size - len(names))))
    if not (np.isfinite(matrix).all() and matrix.any(axis=1).all()):
        raise InputError("Each constraint must be finite and involve at least one parameter.")
    return matrix, constraint.constants.ravel()


def _require_same_rank(analysis: Analysis, matrix: Array, values: Array) -> None:
    """Refuse a hypothesis under which a typical parameter value has lost rank."""
    params, anchors = analysis.parameters.values, analysis.parameters.anchors
    estimate = analysis.record.estimate
    if not matrix[:, len(estimate.gamma) :].any():
        return
    typical = params * np.random.default_rng(0).uniform(0.5, 1.5, len(params))
    typical -= np.linalg.lstsq(matrix, matrix @ typical - values)[0]
    points, fitted = (estimate.points_at(anchors, p) for p in (typical, params))
    for index, term in enumerate(analysis.record.terms):
        if estimate.structures[index].loses_rank(points[index], fitted[index]):
            raise InvalidTestError(
                f"This hypothesis removes {term.name!r} or lowers its rank, and no chi-square, "
                f"t or F distribution holds there. Use term_test({term.name!r}), or "
                "compare_lr_test with a fit at smaller ranks."
            )
