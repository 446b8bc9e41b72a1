"""From a finished fit to its record, with the numbers that describe the whole fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tensorglm._analysis.diagnostics import notes_about, warnings_about, warnings_of_arguments
from tensorglm._analysis.random_effects import notes_on_groups, random_records, reports_restricted
from tensorglm._analysis.record import Description, Record, Statistics, TermRecord
from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._design.design import Design
from tensorglm._fitting import (
    AveragedChart,
    Covariates,
    Options,
    Solution,
    best_fit,
    unsupported,
    with_variances,
)
from tensorglm._inference.estimate import Estimate, estimate_from, gradients_of_sums
from tensorglm._inference.fit import Fit
from tensorglm._likelihoods import Family
from tensorglm._likelihoods.ordinal import Ordinal, ThresholdCovariance
from tensorglm._penalties import Penalty
from tensorglm.errors import _warn

_CLOSELY = Options(tol=1e-12)
_MOST_SLOPES = 2**22


def record_of(
    design: Design,
    fit: Fit,
    geometries: Sequence[Geometry],
    anchors: Any,
    stated: Sequence[Penalty],
    notes: Sequence[str],
) -> Record:
    """Build the record, and give its warnings. `stated` are the penalties as the user gave them."""
    solution, assumptions = fit.solution, fit.assumptions
    problem, estimate = solution.problem, estimate_from(solution, assumptions)
    terms = []
    for index, term in enumerate(problem.terms):
        wanted = anchors.get(term.name, "pivot") if isinstance(anchors, Mapping) else anchors
        geometry, average = geometries[index], None
        if isinstance(chart := solution.iterate.charts[index], AveragedChart):
            average, chosen = chart.average, chart.reduction
            if chosen.transform:
                geometry = replace(geometry, transform=chosen.transform, scale=chosen.scale)
        terms.append(
            TermRecord(
                term.name,
                geometry,
                estimate.structures[index].choose_anchors(estimate.points[index], wanted),
                solution.information.term_dfs[index],
                stated[index] if stated[index].alpha == 0 else term.penalty,
                None if term.smaller() is None else index not in unsupported(solution),
                solution.paths.get(index),
                solution.selections.get(index),
                average,
            )
        )
    findings = warnings_about(fit, estimate, design.exog_names)
    findings += warnings_of_arguments(design, fit)
    for text, category in findings:
        _warn(text, category)
    likelihood, random = problem.likelihood, random_records(design, fit)
    in_use = {name: (getattr(likelihood, name) != 1).any() for name in _WEIGHTS}
    if design.events is not None:
        events, censored = (design.freq_weights[k].sum() for k in (design.events, ~design.events))
        notes = [f"There are {events:,.10g} events and {censored:,.10g} censored times.", *notes]
    deviances, objectives = np.array(solution.history).T
    covariates, exog_dfs = problem.covariates, np.ones(len(design.exog_names))
    exog_dfs[covariates.penalised_columns] = solution.information.covariate_dfs[
        covariates.unpenalised_size :
    ]
    description = Description(
        design.formula,
        design.endog_name,
        design.event,
        design.exog_names,
        design.exog_terms,
        exog_dfs.tolist(),
        design.dropped,
        [name for name, used in {"offset": design.offset.any(), **in_use}.items() if used],
        fit.options.method,
        bool(fit.options.bias_reduction),
        problem.restricted,
        max(1, len(solution.optima)),
        assumptions.scale,
        assumptions.cov_type,
        assumptions.n_clusters,
        {
            "deviance": deviances.tolist(),
            "objective": (objectives / (2 * likelihood.n)).tolist(),
            "iteration": len(deviances) - 1,
        },
        [*notes, *notes_about(solution, estimate), *notes_on_groups(fit, random)],
        [text for text, _ in findings],
    )
    family = fitted_family(fit, estimate)
    return Record(description, statistics_of(fit), family, design.recipe, estimate, terms, random)


_WEIGHTS = ("freq_weights", "var_weights", "trials")


def statistics_of(fit: Fit) -> Statistics:
    solution, assumptions = fit.solution, fit.assumptions
    likelihood, eta = solution.problem.likelihood, solution.iterate.eta
    family, df, scale = likelihood.family, solution.information.df, assumptions.scale_of(solution)
    constant = solution.problem.with_terms(()).with_covariates(Covariates(likelihood.intercepts()))
    null = at_our_dispersion = best_fit(constant, _CLOSELY)
    if family.estimates_dispersion:
        at_our_dispersion = best_fit(constant.with_dispersion_fixed(), _CLOSELY)
    null = with_variances(null, Options(), fit.quasi, rough=True)
    # A quasi-likelihood is only divided by its scale, so two can be compared only at the same one.
    null_scale = scale if fit.quasi else assumptions.scale_of(null)
    # Restricted likelihoods cannot be compared between models, so the criteria never use them.
    fit_term, counted = -2 * likelihood.reported_loglike(eta, scale), likelihood.n_own_parameters
    return Statistics(
        nobs=len(eta) // family.width,
        df_model=df - (not family.absorbs_intercept) * family.width,
        df_resid=solution.df_resid,
        deviance=solution.iterate.deviance,
        null_deviance=at_our_dispersion.iterate.deviance,
        pearson_chi2=np.nan if family.absorbs_intercept else likelihood.pearson_chi2(eta),
        llf=_loglike(solution, scale),
        llnull=_loglike(null, null_scale),
        aic=fit_term + 2 * (df + counted),
        bic=fit_term + float(np.log(solution.problem.response.effective_size)) * (df + counted),
        scale=scale,
        dispersion=float(family.source.alpha) if family.estimates_dispersion else None,
        converged=solution.converged and not solution.diverging,
        separated=solution.separated > 0,
    )


def fitted_family(fit: Fit, estimate: Estimate) -> Family:
    """With what it needs to predict, and the standard errors of any thresholds."""
    solution, assumptions = fit.solution, fit.assumptions
    iterate, likelihood = solution.iterate, solution.problem.likelihood
    family = likelihood.fitted_family(iterate.predictor)
    own = None if assumptions.robust or estimate.withheld else likelihood.own_errors(iterate.eta)
    if own is None:
        return family
    assert isinstance(family, Ordinal) and family.thresholds is not None
    root, slopes = own
    gradients = slopes.T @ iterate.design + np.outer(slopes.sum(axis=0), iterate.shift_gradient())
    carried = (gradients @ assumptions.covariance_root(solution)).T
    errors = np.linalg.norm(np.vstack([root, carried]), axis=0)
    family = replace(family, errors=np.where(np.isinf(family.thresholds), np.nan, errors))
    if len(errors) * estimate.n_entries > _MOST_SLOPES:
        return family
    covariance = ThresholdCovariance(root, gradients_of_sums(solution, estimate, slopes))
    return replace(family, covariance=covariance)


def _loglike(solution: Solution, scale: float) -> float:
    """A linear mixed model's is the restricted one. Low-rank or penalised terms stay fixed."""
    iterate, problem = solution.iterate, solution.problem
    likelihood, covariates = problem.likelihood, problem.covariates
    if not reports_restricted(problem):
        return likelihood.reported_loglike(iterate.eta, scale)
    size = iterate.design.shape[1] if problem.ordinary else covariates.rank
    values = np.linalg.eigvalsh(iterate.working.weight.gram(iterate.design[:, :size]))
    values = values[size - (round(solution.information.df) if problem.ordinary else size) :]
    in_own_units = -2 * np.log(np.linalg.svd(covariates.to_params, compute_uv=False)).sum()
    volume = np.log(np.abs(values) / (2 * np.pi * scale)).sum() + in_own_units
    return likelihood.loglike(iterate.eta, scale) - float(volume) / 2
