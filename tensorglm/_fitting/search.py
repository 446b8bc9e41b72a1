"""The best optimum at given ranks and penalties, from as many starts as it needs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tensorglm._fitting.iterate import Iterate
from tensorglm._fitting.problem import Problem
from tensorglm._fitting.rivals import rival_starts
from tensorglm._fitting.runners_up import best_of_peaks
from tensorglm._fitting.solver import Options, Solution, descend
from tensorglm._fitting.starts import (
    Known,
    covariates_only,
    known_values,
    start_from,
)
from tensorglm._fitting.support import unsupported
from tensorglm._likelihoods import MixedLikelihood
from tensorglm._types import Array
from tensorglm.errors import InputError

_MOST_STARTS = 5


def best_fit(problem: Problem, options: Options, given: Sequence[Known] | None = None) -> Solution:
    """Fit from the spectral start or the `given` values, then from more starts if in doubt."""
    null = covariates_only(problem)
    cold: list[Known] = [None] * len(problem.terms)
    if null is None:
        solution = _fit_without_null(problem, options)
    else:
        problem = problem.with_likelihood(null.problem.likelihood)
        solution = _resume_within_range(problem, null.eta, given or cold, options)
    if solution is None:
        family = problem.likelihood.family
        raise InputError(
            f"No starting value keeps every mean within the range of the {family.name} family "
            f"under the {family.link_name} link. Add an intercept, or use a "
            "link that has no bounds, such as the log."
        )
    if null is None or problem.linear:
        return solution
    found = [solution]
    automatic = options.n_starts == "auto"
    doubtful = automatic and given is None and _is_doubtful(solution)
    if automatic and given is None and solution.converged and not doubtful:
        rivals = (resume(problem, null.eta, known, options) for known in rival_starts(solution))
        found += [rival for rival in rivals if rival is not None]
    surveyed = best_of_peaks(solution, options) if doubtful else None
    found[0] = surveyed or solution
    if not automatic or doubtful or len(found) > 1:
        rng = np.random.default_rng(options.seed)
        for _ in range(1, _MOST_STARTS if automatic else options.n_starts):
            found.append(descend(start_from(problem, null.eta, cold, rng), options))
            merits = [each.iterate.merit for each in found]
            if automatic and times_best(merits, found[0].iterate) > 1:
                break
            if surveyed and merits[0] == min(merits):
                break
    best = found[0]
    for other in found[1:]:
        best = better(best, other)
    return replace(_or_zero(best, options), optima=tuple(s.iterate.merit for s in found))


def without_noise(solution: Solution, options: Options) -> Solution:
    """The fit that is left once every component that could be noise has been removed."""
    while smaller := unsupported(solution):
        index, lower = next(iter(smaller.items()))
        term = None if lower is None else replace(solution.problem.terms[index], structure=lower)
        solution = best_fit(solution.problem.with_term(index, term), options)
    return solution


def resume(
    problem: Problem, eta: Array, known: Sequence[Known], options: Options
) -> Solution | None:
    """Descend from earlier values; None if they put a mean outside the family's range."""
    start = start_from(problem, eta, known)
    return descend(start, options) if np.isfinite(start.objective) else None


def resume_from(problem: Problem, near: Iterate, options: Options) -> Solution | None:
    return resume(problem, near.eta, known_values(near), options)


def or_continued(solution: Solution, near: Solution, options: Options) -> Solution:
    """The better of a fit and one continued from a neighbour's, if their objectives agree."""
    if solution.problem.penalised or solution.adjusted is not None:
        return solution
    if isinstance(solution.problem.likelihood, MixedLikelihood):
        return solution
    return better(solution, resume_from(solution.problem, near.iterate, options))


def _resume_within_range(
    problem: Problem, eta: Array, known: Sequence[Known], options: Options
) -> Solution | None:
    """A given B comes without its covariate effects, and may need shortening to be valid."""
    for _ in range(10):
        if (solution := resume(problem, eta, known, options)) or not any(known):
            return solution
        known = [value and (value[0], value[1].scaled(0.5)) for value in known]
    return None


def better(first: Solution, second: Solution | None) -> Solution:
    """The lower of two solutions. Between equals, the one that converged, and then the first."""
    if second is None:
        return first
    gap = first.iterate.merit - second.iterate.merit
    if abs(gap) <= _same_within(first.iterate):
        return second if second.converged and not first.converged else first
    return second if gap > 0 else first


def times_best(optima: Sequence[float], iterate: Iterate) -> int:
    """How many starts ended at the lowest optimum."""
    return sum(value <= min(optima) + 100 * _same_within(iterate) for value in optima)


def _same_within(iterate: Iterate) -> float:
    return 1e-8 * iterate.objective


def _is_doubtful(solution: Solution) -> bool:
    if not solution.converged or solution.diverging:
        return not solution.information.separated
    return bool(solution.information.unidentified or unsupported(solution))


def _or_zero(solution: Solution, options: Options) -> Solution:
    """Under a penalty on all blocks, B = 0 is always a local optimum, and may be the best."""
    for index, term in enumerate(solution.problem.terms):
        if term.penalty.on == "all" and not term.structure.linear:
            iterate, known = solution.iterate, known_values(solution.iterate)
            known[index] = (term.structure, iterate.points[index].scaled(0.0))
            zero = resume(iterate.problem, iterate.eta, known, options)
            if zero is not None:
                solution = better(zero, solution)
    return solution


def _fit_without_null(problem: Problem, options: Options) -> Solution | None:
    linearised = problem.likelihood.linearised() if problem.terms else None
    if linearised is None:
        return None
    rough = best_fit(problem.with_likelihood(linearised), replace(options, n_starts=1)).iterate
    return resume_from(problem, rough, options)
