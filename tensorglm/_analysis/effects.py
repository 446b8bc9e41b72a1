"""What the covariates do: their reported estimates, their marginal effects and their curves."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tensorglm._analysis.analysis import DEFAULT_RESAMPLING, Analysis
from tensorglm._analysis.hypotheses import partial_test, t_test
from tensorglm._analysis.random_effects import random_part
from tensorglm._design.coding import product_columns
from tensorglm._design.rows import Rows
from tensorglm._inference.outcome import Outcome, interval, interval_of
from tensorglm._likelihoods import Family, Multinomial
from tensorglm._tables.data import Data
from tensorglm._types import Array
from tensorglm.errors import InputError, InvalidTestError, NoDataError

#: The links under which the exponential of a coefficient is a ratio of odds, rates or hazards.
RATIO_LINKS = ("Logit", "Log", "CLogLog")
_CURVE_POINTS, _STEP = 101, 1e-5


def reported_tests(analysis: Analysis) -> dict[str, Outcome | str]:
    """For each covariate and each spline, the test to report, or why there is none."""
    record, tests = analysis.record, dict[str, Outcome | str]()
    names = record.description.exog_names
    owners = {column: label for label, own in record.splines.items() for column in own}
    for name in dict.fromkeys(owners.get(column, name) for column, name in enumerate(names)):
        try:
            if name in analysis.partials.columns or name in record.splines:
                tests[name] = partial_test(analysis, name, *DEFAULT_RESAMPLING, None)
            else:
                tests[name] = t_test(analysis, np.equal.outer([name], names).astype(float))
        except InvalidTestError as error:
            tests[name] = str(error)
    return tests


class Margins(NamedTuple):
    names: list[str]
    effects: Array
    errors: Array


def marginal_effects(analysis: Analysis, dummy: bool) -> Margins:
    """The mean over the subjects of the mean response's slope in each covariate's column."""
    record, sample = analysis.record, analysis.sample("get_margeff")
    if (family := record.family).absorbs_intercept:
        raise InputError(
            f"Marginal effects are changes in a mean, which the {family.name} family does not "
            "model. Report effects(exponentiate=True)."
        )
    design, solution, width = sample.design, sample.fit.solution, family.width
    iterate, shares = solution.iterate, design.freq_weights[::width] / solution.problem.response.n
    eta = (iterate.predictor + design.offset + random_part(record, design)).reshape(-1, width)
    step = _STEP * (np.abs(eta) + (np.abs(eta).mean() or 1.0)).max(axis=1, keepdims=True)
    to_gamma, q = iterate.covariate_map(), design.exog.shape[1] // width
    curved = {column for own in record.splines.values() for column in own}
    # The means are (subjects, outcomes), and their slopes (subjects, outcomes, linear predictors).
    suffixes, names = [""], design.exog_names
    mean: Callable[[Array], Array] = family.mean
    slopes: Callable[[Array], Array] = partial(_single_slopes, family)
    if isinstance(family, Multinomial):
        mean, slopes = family.probabilities, family.slopes
        suffixes = [f"[{level}]" for level in family.levels]
        names = [name.removesuffix(f"[{family.others[0]}]") for name in names]
    columns = [j for j in range(q) if np.ptp(design.by_subject[:, j]) and j not in curved]
    effects = np.empty((len(suffixes), len(columns)))
    gradients = np.empty((*effects.shape, to_gamma.shape[1]))
    for place, j in enumerate(columns):
        x, gamma = design.by_subject[:, [j]], record.estimate.gamma[j::q]
        if dummy and np.isin(x, (0, 1)).all():
            high, low = eta + (1 - x) * gamma, eta - x * gamma
            changes, by_eta = mean(high) - mean(low), slopes(high) - slopes(low)
            by_own = slopes(high) * (1 - x[..., None]) + slopes(low) * x[..., None]
        else:
            by_own, small = slopes(eta), step / (np.abs(gamma).max() or 1.0)
            by_eta = (slopes(eta + small * gamma) - slopes(eta - small * gamma)) / 2
            changes, by_eta = by_own @ gamma, by_eta / small[..., None]
        effects[:, place] = shares @ changes
        rows = np.einsum("n,nck->cnk", shares, by_eta).reshape(len(suffixes), -1)
        gradients[:, place] = (
            rows @ iterate.design + np.tensordot(shares, by_own, 1) @ to_gamma[j::q]
        )
    errors = np.linalg.norm(gradients @ sample.fit.assumptions.covariance_root(solution), axis=2)
    unknown = np.isnan(analysis.parameters.covariate_errors).reshape(width, q).any(axis=0)
    errors[:, np.asarray(unknown)[columns]] = np.nan
    labels = [names[j] + suffix for suffix in suffixes for j in columns]
    return Margins(labels, effects.ravel(), errors.ravel())


def _single_slopes(family: Family, eta: Array) -> Array:
    return family.mean_slope(eta)[..., None]


class Curve(NamedTuple):
    """A variable's part in the linear predictor: 0 at its first level, or on average over `values`.

    `band` is (2, m), and `basis` says in words what it rests on.
    """

    values: Any
    effect: Array
    band: Array | None
    basis: str
    categorical: bool


def curves_of(analysis: Analysis, name: str, values: Any, alpha: float) -> dict[str, Curve]:
    """One without a label, or one for each class but the baseline."""
    record = analysis.record
    recipe, description = record.recipe, record.description
    own = {i for i, each in enumerate(recipe.codings) if each.transform.factor.variables == (name,)}
    own = {i for i in own if not recipe.codings[i].transform.factor.arrays}
    terms = {
        label: products
        for label, products in recipe.covariates.items()
        if any(products) and all(i in own for product in products for i, _ in product)
    }
    if not terms:
        known = sorted({v for each in recipe.codings for v in each.transform.factor.columns})
        raise InputError(f"No term of this model has {name!r} alone. Its variables are {known}.")
    levels = next((recipe.codings[i].levels for i in own if recipe.codings[i].levels), None)
    values = _default_values(analysis, name, levels) if values is None else values
    table = Data({name: values})
    table.settle([values])
    rows = Rows.read(table, {name: values}, {}, {}, missing="raise")
    coded: Any = {i: recipe.codings[i].transform.apply(rows) for i in own}
    columns = [column for label in terms for column in description.exog_terms[label]]
    parts = [product_columns(each, recipe.codings, coded, len(rows))[1] for each in terms.values()]
    matrix = np.hstack(parts)
    matrix -= matrix[0].copy() if levels else matrix.mean(axis=0)
    family, curves = record.family, {}
    q = len(description.exog_names) // family.width
    for k, level in enumerate(family.others if isinstance(family, Multinomial) else [""]):
        found = _with_band(analysis, matrix, [j for j in columns if j // q == k], alpha)
        curves[str(level)] = Curve(values, *found, levels is not None)
    return curves


def _default_values(analysis: Analysis, name: str, levels: list[Any] | None) -> Any:
    if analysis.has_rows:
        seen = analysis.sample().design.column(name)
        if levels is None:
            return np.linspace(seen.min(), seen.max(), _CURVE_POINTS)
        return levels if set(seen) == set(levels) else list(pd.unique(np.sort(seen)))
    if levels is None:
        raise NoDataError(
            f"A saved model does not hold the range of {name!r}. Give the values to draw the "
            "curve at, as in values=np.linspace(40, 80)."
        )
    return levels


def _with_band(
    analysis: Analysis, matrix: Array, columns: list[int], alpha: float
) -> tuple[Array, Array | None, str]:
    estimate, names = analysis.record.estimate, analysis.record.description.exog_names
    if len(columns) == 1 and names[columns[0]] in analysis.partials.columns:
        test = analysis.partials.named(names[columns[0]])
        if isinstance(test, Outcome) and np.isfinite(ends := interval_of(test, alpha)).all():
            return matrix[:, 0] * test.effect, np.sort(np.outer(ends, matrix), 0), "partial test"
    effect = matrix @ estimate.gamma[columns]
    with analysis.running():
        if estimate.covariance is not None:
            root, basis = estimate.covariance.root[:, columns].T, "Wald"
        elif analysis.has_rows:
            fit, basis = analysis.sample().fit, "with the images' maps taken as known"
            root = fit.assumptions.covariance_root(fit.solution)
            root = fit.solution.iterate.covariate_map()[columns] @ root
        else:
            return effect, None, ""
    errors = np.linalg.norm(matrix @ root, axis=1)
    return effect, np.array(interval(effect, errors, estimate.df_denom, alpha)), basis
