"""The numbers that describe a whole fit: its likelihood, its deviances and their nulls."""

from dataclasses import replace

import numpy as np

from tensorglm._analysis.record import Statistics
from tensorglm._fitting import Covariates, Options, Problem, Solution, best_fit, with_variances
from tensorglm._inference.estimate import Estimate
from tensorglm._inference.fit import Fit
from tensorglm._likelihoods import Family, MixedLikelihood

_CLOSELY = Options(tol=1e-12)


def statistics_of(fit: Fit) -> Statistics:
    solution, assumptions = fit.solution, fit.assumptions
    likelihood, eta = solution.problem.likelihood, solution.iterate.eta
    family, df, scale = likelihood.family, solution.information.df, assumptions.scale_of(solution)
    constant = Problem(likelihood, Covariates(np.ones((len(eta), 1))))
    null = at_our_dispersion = best_fit(constant, _CLOSELY)
    if family.estimates_dispersion:
        fixed = constant.with_likelihood(likelihood.with_dispersion_fixed())
        at_our_dispersion = best_fit(fixed, _CLOSELY)
    null = with_variances(null, Options(), fit.quasi, rough=True)
    # A quasi-likelihood is only divided by its scale, so two can be compared only at the same one.
    null_scale = scale if fit.quasi else assumptions.scale_of(null)
    # Restricted likelihoods cannot be compared between models, so the criteria never use them.
    fit_term, counted = -2 * likelihood.reported_loglike(eta, scale), likelihood.n_own_parameters
    return Statistics(
        nobs=len(eta),
        df_model=df - (not family.absorbs_intercept),
        df_resid=solution.df_resid,
        deviance=solution.iterate.deviance,
        null_deviance=at_our_dispersion.iterate.deviance,
        pearson_chi2=np.nan if family.absorbs_intercept else likelihood.pearson_chi2(eta),
        llf=_loglike(solution, scale),
        llnull=_loglike(null, null_scale),
        aic=fit_term + 2 * (df + counted),
        bic=fit_term + float(np.log(likelihood.effective_size)) * (df + counted),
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
    variances, slopes = own
    gradients = slopes.T @ iterate.design + np.outer(slopes.sum(axis=0), iterate.shift_gradient())
    carried = np.square(gradients @ solution.information.root).sum(axis=1)
    return replace(family, errors=np.sqrt(variances + carried))  # type: ignore[type-var]


def _loglike(solution: Solution, scale: float) -> float:
    """A linear mixed model's is the restricted one. Low-rank or penalised terms stay fixed."""
    iterate, problem = solution.iterate, solution.problem
    likelihood, covariates = problem.likelihood, problem.covariates
    if not (isinstance(likelihood, MixedLikelihood) and likelihood.family.least_squares):
        return likelihood.reported_loglike(iterate.eta, scale)
    size = iterate.design.shape[1] if problem.ordinary else covariates.rank
    values = np.linalg.eigvalsh(iterate.working.weight.gram(iterate.design[:, :size]))
    values = values[size - (round(solution.information.df) if problem.ordinary else size) :]
    in_own_units = -2 * np.log(np.linalg.svd(covariates.to_params, compute_uv=False)).sum()
    volume = np.log(np.abs(values) / (2 * np.pi * scale)).sum() + in_own_units
    return likelihood.loglike(iterate.eta, scale) - float(volume) / 2
