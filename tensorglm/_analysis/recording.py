"""From a finished fit to its record."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tensorglm._analysis.arguments import warnings_of_arguments
from tensorglm._analysis.diagnostics import notes_about, warnings_about
from tensorglm._analysis.random_effects import notes_on_groups, random_records
from tensorglm._analysis.record import Description, Record, TermRecord
from tensorglm._analysis.statistics import fitted_family, statistics_of
from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._design.design import Design
from tensorglm._fitting import unsupported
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
    likelihood, random = problem.likelihood, random_records(design, fit)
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
        bool(fit.options.bias_reduction),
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
