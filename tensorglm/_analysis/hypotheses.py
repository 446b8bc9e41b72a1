"""Tests and intervals within one study: of covariates, contrasts and terms."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from tensorglm._analysis.analysis import DEFAULT_RESAMPLING, Analysis
from tensorglm._analysis.partial import dispute
from tensorglm._inference import wald
from tensorglm._inference.comparison import (
    arrays_disputed,
    bootstrap_term,
    compare,
    dropped_contrasts,
)
from tensorglm._inference.covariance import Covariance
from tensorglm._inference.fit import Derivatives
from tensorglm._inference.lack_of_fit import lack_of_fit_test
from tensorglm._inference.nesting import find_nesting
from tensorglm._inference.outcome import LEVEL, Outcome, interval, require_level
from tensorglm._inference.resampling import bootstrap_values, require_resampling
from tensorglm._inference.score import array_dispute
from tensorglm._types import Array
from tensorglm.errors import (
    InferenceWarning,
    InputError,
    InvalidTestError,
    LimitError,
    NoDataError,
    _warn,
)


def t_test(analysis: Analysis, hypothesis: Any) -> Outcome:
    matrix, values = _constraints(analysis, hypothesis)
    for row in range(len(matrix)):
        _require_same_rank(analysis, matrix[row : row + 1], values[row : row + 1])
    effect, covariance = matrix @ analysis.parameters.values, _covariance_of(analysis, matrix)
    test = wald.t_test(effect, values, covariance, _dfs(analysis, matrix))
    rejected = np.flatnonzero(np.atleast_1d(test.pvalue) <= LEVEL)
    doubts = [
        text for row in rejected for text in _disputes(analysis, matrix[[row]], values[[row]])
    ]
    return replace(test, warnings=(*analysis.wald_doubts(), *dict.fromkeys(doubts)))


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
    return tests | analysis.default_tests()


def wald_disputes(analysis: Analysis) -> list[str]:
    """The warning, if any, for the covariates that Wald's test rejects and the partial does not."""
    partials, names = analysis.partials, analysis.record.description.exog_names
    pairs = zip(names, analysis.parameters.covariate_pvalues(), strict=True)
    rejected = [name for name, pvalue in pairs if pvalue <= LEVEL and name in partials.columns]
    try:
        disputed = [name for name in rejected if partials.disputes(name)]
    except (LimitError, NoDataError) as error:
        return [_unchecked(error)]
    return [dispute(disputed)] if disputed else []


def partial_test(
    analysis: Analysis,
    name: str,
    n_resamples: int,
    seed: int,
    n_jobs: int | None,
    randomized: bool = False,
) -> Outcome:
    description, partials = analysis.record.description, analysis.partials
    arrays = list(analysis.record.tested_terms)
    if not isinstance(randomized, bool | np.bool_):
        raise InputError(f"randomized={randomized!r} must be True or False.")
    if name in arrays and randomized:
        raise InputError(
            f"randomized=True is for a covariate, and {name!r} is a tensor term. Leave it out."
        )
    if name in arrays:
        return term_test(analysis, name, "score", n_resamples, seed, n_jobs)
    columns = {own: [position] for position, own in enumerate(description.exog_names)}
    columns = {label: own for label, own in description.exog_terms.items() if own} | columns
    if not isinstance(name, str) or name not in columns:
        raise InputError(
            f"There is no covariate or tensor term {name!r}; this model has {[*columns, *arrays]}."
        )
    for label, own in analysis.record.splines.items():
        if name != label and columns[name][0] in own:
            raise InputError(f"{name!r} is one column of a spline. Test the whole, {label!r}.")
    if _wald_holds(analysis):
        matrix = np.eye(len(description.exog_names))[columns[name]]
        return t_test(analysis, matrix) if len(matrix) == 1 else wald_test(analysis, matrix, None)
    key = name if len(columns[name]) > 1 else description.exog_names[columns[name][0]]
    if key not in partials.columns:
        if not partials.columns:
            analysis.sample("A partial test that the file does not hold")
        raise InvalidTestError(
            f"{name!r} is the same for every subject, so it has no partial test: a B of full rank "
            "could move it anywhere. Use its Wald test."
        )
    if randomized:
        analysis.sample("A test with randomized=True")
    if isinstance(test := partials.randomized(key) if randomized else partials.named(key), str):
        raise InvalidTestError(test)
    return test


def partial_tests(analysis: Analysis) -> dict[str, Outcome | str]:
    """For each covariate, term of several columns and tensor term: its test or why it has none."""
    description, tests = analysis.record.description, dict[str, Outcome | str]()
    several = [label for label, own in description.exog_terms.items() if len(own) > 1]
    names = analysis.partials.columns or [*description.exog_names, *several]
    for name in names:
        with contextlib.suppress(InvalidTestError):
            known = analysis.partials.named(name) if analysis.partials.columns else None
            tests[name] = known or partial_test(analysis, name, *DEFAULT_RESAMPLING, None)
    return tests | analysis.default_tests()


def lack_of_fit(
    analysis: Analysis, name: str | None, n_resamples: int, seed: int, n_jobs: int | None
) -> Outcome:
    index = analysis.index(name)
    require_resampling(n_resamples, seed)
    with analysis.running(n_jobs):
        return lack_of_fit_test(analysis.sample("A new test").fit, index, n_resamples, seed)


def term_test(
    analysis: Analysis,
    name: str | None,
    method: str,
    n_resamples: int,
    seed: int,
    n_jobs: int | None,
) -> Outcome:
    name = analysis.tested(name)
    require_resampling(n_resamples, seed)
    require_method(method)
    with analysis.running(n_jobs):
        if (method, n_resamples, seed) == ("score", *DEFAULT_RESAMPLING):
            test = analysis.default_test(name, n_jobs)
        elif method == "score":
            test = analysis.score_test(name, n_resamples, seed)
        else:
            fit, indices = analysis.sample("A new test").fit, analysis.record.tested_terms[name]
            test = bootstrap_term(fit, indices, n_resamples, seed)
    if isinstance(test, str):
        raise InvalidTestError(test)
    return test


def require_method(method: str) -> None:
    if method not in ("score", "lr"):
        raise InputError(f"method={method!r} must be 'score' or 'lr'.")


def compare_fits(
    full: Analysis, restricted: Analysis, n_resamples: int, seed: int, n_jobs: int | None
) -> Outcome:
    require_resampling(n_resamples, seed)
    large, small = (each.sample("Comparing fits").fit for each in (full, restricted))
    with full.running(n_jobs):
        test = compare(large, small, n_resamples, seed)
        kept = small.solution.problem
        nesting = find_nesting(large.solution.problem, kept)
        if test.pvalue > LEVEL or nesting.lowered or "score" in test.method:
            return test
        # Where covariates and arrays go together, the partial test of either confirms the ratio.
        doubts = []
        if nesting.covariates:
            contrasts = dropped_contrasts(large, small)
            kind = "Wald test" if test.method.startswith("Wald") else "likelihood-ratio test"
            doubts = _disputes(full, contrasts, np.zeros(len(contrasts)), kind)
        if (nesting.dropped or nesting.merged) and (doubts or not nesting.covariates):
            disputed = arrays_disputed(large, nesting, kept, n_resamples, seed)
            doubts = [*doubts, array_dispute("term_test(name)")] if disputed else []
    return replace(test, warnings=(*test.warnings, *doubts))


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


def shrinkage_doubts(analysis: Analysis, what: str, index: int | None = None) -> list[str]:
    """For one term, or for any."""
    terms = analysis.record.terms if index is None else [analysis.record.terms[index]]
    return [
        f"{term.name!r} is penalised, so {what} the shrunken estimate, which the penalty biases. "
        f"That is no test of B. Use term_test({term.name!r}) for whether the array matters, and "
        "regions() for where."
        for term in terms
        if term.penalised
    ]


def intervals(
    analysis: Analysis, alpha: float, method: str, n_resamples: int, seed: int, n_jobs: int | None
) -> Array:
    """For the parameters, as (2, k)."""
    parameters = analysis.parameters
    resampled = wants_bootstrap(analysis, method, alpha, n_resamples, seed)
    shrunk = shrinkage_doubts(analysis, "bootstrap intervals describe") if resampled else []
    for text in (*wald_disputes(analysis), *shrunk):
        _warn(text, InferenceWarning)
    if not resampled:
        dfs = parameters.dfs(len(parameters.values))
        return np.array(interval(parameters.values, parameters.errors, dfs, alpha))
    anchors = parameters.anchors
    with analysis.running(n_jobs):
        fit = analysis.sample("The bootstrap").fit
        values = bootstrap_values(fit, lambda e: e.params(anchors), n_resamples, seed)
    bounds = np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=0)
    return np.where(np.isnan(parameters.errors), np.nan, bounds)


def derivative(analysis: Analysis, params: Any, which: Callable[[Derivatives], Any]) -> Any:
    """Something of the likelihood at `params`, which are by default the estimate."""
    solution, parameters = analysis.sample("The likelihood").fit.solution, analysis.parameters
    if isinstance(params, pd.Series) and set(params.index) == set(parameters.names):
        params = params[parameters.names]
    values = parameters.values if params is None else np.asarray(params, dtype=float)
    if values.shape != parameters.values.shape:
        raise InputError(
            f"params has shape {values.shape}; this model has {len(parameters.names)}."
        )
    with analysis.running():
        return which(Derivatives(solution, analysis.record.estimate, parameters.anchors, values))


def _joint_test(analysis: Analysis, matrix: Array, values: Array, use_f: bool | None) -> Outcome:
    matrix, values = wald.independent_rows(matrix, values)
    _require_same_rank(analysis, matrix, values)
    df_denom = None if use_f is not None and not use_f else _dfs(analysis, matrix)
    if use_f and df_denom is None:
        df_denom = analysis.record.statistics.df_resid
    gaps, n_clusters = (
        matrix @ analysis.parameters.values - values,
        analysis.record.description.n_clusters,
    )
    test = wald.joint_test(gaps, _covariance_of(analysis, matrix), df_denom, n_clusters)
    doubts = _disputes(analysis, matrix, values) if test.pvalue <= LEVEL else []
    return replace(test, warnings=(*analysis.wald_doubts(), *doubts))


def _dfs(analysis: Analysis, matrix: Array) -> Any:
    with analysis.running():
        return analysis.record.estimate.contrast_dfs(matrix)


def _disputes(
    analysis: Analysis, matrix: Array, values: Array, test: str = "Wald test"
) -> list[str]:
    """The warning, if any, for constraints that `test` rejects."""
    names = analysis.record.description.exog_names
    own = matrix[:, : len(names)]
    try:
        if matrix[:, len(names) :].any() or not analysis.partials.disputes_hypothesis(own, values):
            return []
    except (LimitError, NoDataError) as error:
        return [_unchecked(error)]
    involved = [names[column] for column in np.flatnonzero(own.any(axis=0))]
    return [dispute(involved if len(involved) == len(own) else None, test)]


def _unchecked(error: Exception) -> str:
    return f"The covariates' p-values could not be checked against partial tests. {error}"


def _wald_holds(analysis: Analysis) -> bool:
    """Is there no rank and no penalty that could be wrong?"""
    pairs = zip(analysis.record.terms, analysis.record.estimate.structures, strict=True)
    plain = all(structure.linear and not term.penalised for term, structure in pairs)
    return plain and not analysis.record.splines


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
