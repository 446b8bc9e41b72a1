"""From a finished fit to its record."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._design.design import Design
from tensorglm._fitting.problem import Covariates, Problem
from tensorglm._fitting.procedure import Fit
from tensorglm._fitting.search import best_fit
from tensorglm._fitting.solver import Options
from tensorglm._fitting.support import unsupported
from tensorglm._inference.comparison import Fitted
from tensorglm._inference.estimate import estimate_from
from tensorglm._penalties import Penalty
from tensorglm._results.diagnostics import notes_about, warnings_about
from tensorglm._results.record import Description, Record, Statistics, TermRecord
from tensorglm.errors import _warn


def assemble(
    design: Design,
    fit: Fit,
    fitted: Fitted,
    geometries: Sequence[Geometry],
    anchors: Any,
    notes: Sequence[str],
) -> Record:
    """Build the record, and give its warnings."""
    solution, assumptions = fit.solution, fitted.assumptions
    problem, estimate = solution.problem, estimate_from(solution, assumptions)
    terms = []
    for index, term in enumerate(problem.terms):
        wanted = anchors.get(term.name, "pivot") if isinstance(anchors, Mapping) else anchors
        spec = design.terms[index].spec
        asked: Penalty | None = None if spec is None else spec.penalty
        terms.append(
            TermRecord(
                term.name,
                geometries[index],
                estimate.structures[index].choose_anchors(estimate.points[index], wanted),
                solution.information.term_dfs[index],
                term.penalty or asked,
                None if term.penalty else index not in unsupported(solution),
                fit.paths.get(index),
                fit.selections.get(index),
            )
        )
    findings = warnings_about(fit, fitted, estimate, design.exog_names)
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
        fitted.options.method,
        max(1, len(solution.optima)),
        assumptions.scale,
        assumptions.cov_type,
        assumptions.n_clusters,
        {
            "deviance": deviances.tolist(),
            "objective": (objectives / (2 * likelihood.n)).tolist(),
            "iteration": len(deviances) - 1,
        },
        [*notes, *notes_about(fit, estimate)],
        [text for text, _ in findings],
    )
    return Record(
        description, _statistics(fitted), likelihood.family, design.recipe, estimate, terms
    )


_WEIGHTS = ("freq_weights", "var_weights", "trials")


def _statistics(fitted: Fitted) -> Statistics:
    solution, assumptions = fitted.solution, fitted.assumptions
    likelihood, eta = solution.problem.likelihood, solution.state.eta
    family, df, scale = likelihood.family, solution.information.df, assumptions.scale_of(solution)
    constant = Problem(likelihood, Covariates(np.ones((len(eta), 1))))
    null = at_our_dispersion = best_fit(constant, Options(tol=1e-12))
    if family.estimates_dispersion:
        fixed = replace(constant, likelihood=likelihood.with_dispersion_fixed())
        at_our_dispersion = best_fit(fixed, Options(tol=1e-12))
    llf, counted = likelihood.reported_loglike(eta, scale), df + family.estimates_dispersion
    return Statistics(
        nobs=len(eta),
        df_model=df - 1,
        df_resid=solution.df_resid,
        deviance=solution.state.deviance,
        null_deviance=at_our_dispersion.state.deviance,
        pearson_chi2=likelihood.pearson_chi2(eta),
        llf=llf,
        llnull=null.problem.likelihood.reported_loglike(null.state.eta, assumptions.scale_of(null)),
        aic=-2 * llf + 2 * counted,
        bic=-2 * llf + float(np.log(likelihood.n)) * counted,
        scale=scale,
        dispersion=float(family.source.alpha) if family.estimates_dispersion else None,
        converged=solution.converged and not solution.diverging,
        separated=solution.information.separated > 0,
    )
