"""From a finished fit to its record."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tensorglm._analysis.arguments import warnings_of_arguments
from tensorglm._analysis.diagnostics import notes_about, warnings_about
from tensorglm._analysis.record import Description, Record, Statistics, TermRecord
from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._design.design import Design
from tensorglm._fitting import Covariates, Options, Problem, best_fit, unsupported
from tensorglm._inference.estimate import estimate_from
from tensorglm._inference.fit import Fit
from tensorglm._penalties import Penalty
from tensorglm.errors import _warn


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
        terms.append(
            TermRecord(
                term.name,
                geometries[index],
                estimate.structures[index].choose_anchors(estimate.points[index], wanted),
                solution.information.term_dfs[index],
                stated[index] if stated[index].alpha == 0 else term.penalty,
                None if term.smaller() is None else index not in unsupported(solution),
                solution.paths.get(index),
                solution.selections.get(index),
            )
        )
    findings = warnings_about(fit, estimate, design.exog_names)
    findings += warnings_of_arguments(design, fit)
    for text, category in findings:
        _warn(text, category)
    likelihood = problem.likelihood
    in_use = {name: (getattr(likelihood, name) != 1).any() for name in _WEIGHTS}
    deviances, objectives = np.array(solution.history).T
    description = Description(
        design.formula,
        design.endog_name,
        design.event,
        design.exog_names,
        design.exog_terms,
        design.dropped,
        [name for name, used in {"offset": design.offset.any(), **in_use}.items() if used],
        fit.options.method,
        max(1, len(solution.optima)),
        assumptions.scale,
        assumptions.cov_type,
        assumptions.n_clusters,
        {
            "deviance": deviances.tolist(),
            "objective": (objectives / (2 * likelihood.n)).tolist(),
            "iteration": len(deviances) - 1,
        },
        [*notes, *notes_about(solution, estimate)],
        [text for text, _ in findings],
    )
    return Record(description, _statistics(fit), likelihood.family, design.recipe, estimate, terms)


_WEIGHTS = ("freq_weights", "var_weights", "trials")


def _statistics(fit: Fit) -> Statistics:
    solution, assumptions = fit.solution, fit.assumptions
    likelihood, eta = solution.problem.likelihood, solution.iterate.eta
    family, df, scale = likelihood.family, solution.information.df, assumptions.scale_of(solution)
    constant = Problem(likelihood, Covariates(np.ones((len(eta), 1))))
    null = at_our_dispersion = best_fit(constant, Options(tol=1e-12))
    if family.estimates_dispersion:
        fixed = constant.with_likelihood(likelihood.with_dispersion_fixed())
        at_our_dispersion = best_fit(fixed, Options(tol=1e-12))
    llf, counted = likelihood.reported_loglike(eta, scale), df + family.estimates_dispersion
    # A quasi-likelihood is only divided by its scale, so two can be compared only at the same one.
    null_scale = scale if fit.quasi else assumptions.scale_of(null)
    return Statistics(
        nobs=len(eta),
        df_model=df - 1,
        df_resid=solution.df_resid,
        deviance=solution.iterate.deviance,
        null_deviance=at_our_dispersion.iterate.deviance,
        pearson_chi2=likelihood.pearson_chi2(eta),
        llf=llf,
        llnull=null.problem.likelihood.reported_loglike(null.iterate.eta, null_scale),
        aic=-2 * llf + 2 * counted,
        bic=-2 * llf + float(np.log(likelihood.n)) * counted,
        scale=scale,
        dispersion=float(family.source.alpha) if family.estimates_dispersion else None,
        converged=solution.converged and not solution.diverging,
        separated=solution.information.separated > 0,
    )
