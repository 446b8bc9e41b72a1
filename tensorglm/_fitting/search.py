"""The best optimum at given ranks and penalties, from as many starts as it needs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tensorglm._fitting.problem import Problem
from tensorglm._fitting.solver import Options, Solution, descend
from tensorglm._fitting.starts import (
    Known,
    covariates_only,
    known_values,
    linearised,
    start_from,
)
from tensorglm._fitting.state import State
from tensorglm._fitting.support import unsupported
from tensorglm._likelihoods.base import Normal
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
        problem = replace(problem, likelihood=null.problem.likelihood)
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
    if not automatic or (given is None and _is_doubtful(solution)):
        rng = np.random.default_rng(options.seed)
        for _ in range(1, _MOST_STARTS if automatic else options.n_starts):
            found.append(descend(start_from(problem, null.eta, cold, rng), options))
            if automatic and times_best([s.state.merit for s in found], found[0].state) > 1:
                break
    best = found[0]
    for other in found[1:]:
        best = better(best, other)
    return replace(_or_zero(best, options), optima=tuple(s.state.merit for s in found))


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
    gap = first.state.merit - second.state.merit
    if abs(gap) <= _same_within(first.state):
        return second if second.converged and not first.converged else first
    return second if gap > 0 else first


def times_best(optima: Sequence[float], state: State) -> int:
    """How many starts ended at the lowest optimum."""
    return sum(value <= min(optima) + 100 * _same_within(state) for value in optima)


def _same_within(state: State) -> float:
    return 1e-8 * state.objective


def _is_doubtful(solution: Solution) -> bool:
    if not solution.converged or solution.diverging:
        return not solution.information.separated
    return bool(solution.information.unidentified or unsupported(solution))


def _or_zero(solution: Solution, options: Options) -> Solution:
    """Under a penalty on all blocks, B = 0 is always a local optimum, and may be the best."""
    for index, term in enumerate(solution.problem.terms):
        if term.penalty is not None and term.penalty.on == "all" and not term.structure.linear:
            state, known = solution.state, known_values(solution.state)
            known[index] = (term.structure, state.points[index].scaled(0.0))
            zero = resume(state.problem, state.eta, known, options)
            if zero is not None:
                solution = better(zero, solution)
    return solution


def _fit_without_null(problem: Problem, options: Options) -> Solution | None:
    if not problem.terms or isinstance(problem.likelihood.family, Normal):
        return None
    rough = best_fit(linearised(problem), replace(options, n_starts=1)).state
    return resume(problem, rough.eta, known_values(rough), options)
