"""Do the data support a term's ranks, or could its last component be noise?

A component of noise uses more degrees of freedom than it has parameters, and the usual
distributions fail. The ranks are supported when removing any one component would raise the
deviance by clearly more than noise could have lowered it.
"""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from tensorglm._fitting.linalg import cholesky
from tensorglm._fitting.solver import Options, Solution, descend
from tensorglm._fitting.starts import covariates_only, known_values, start_from
from tensorglm._fitting.state import State
from tensorglm._structures import Structure

# In standard deviations of the root likelihood ratio; benchmarks/calibration.py checks it.
_CLEARANCE = 1.0
_REFIT = Options(tol=1e-4, maxiter=8, polish=False)

_answers: WeakKeyDictionary[State, list[int]] = WeakKeyDictionary()


def unsupported(solution: Solution) -> list[int]:
    """The positions of the unpenalised terms whose ranks the data do not support."""
    state = solution.state
    if state not in _answers:
        terms = enumerate(state.problem.terms)
        _answers[state] = [i for i, t in terms if t.penalty is None and not _supported(solution, i)]
    return _answers[state]


def _supported(solution: Solution, index: int) -> bool:
    state, levels = solution.state, solution.problem.terms[index].structure.smaller()
    needs = {s: _needed_rise(solution, (level + _CLEARANCE) ** 2) for s, level in levels.items()}
    if not needs or _is_far_from_smaller(state, index, max(needs.values())):
        return True
    # An exact fit leaves a deviance of rounding errors, which any refit might exceed.
    floor = 1e-10 * float(state.working.weight @ (state.eta - state.eta.mean()) ** 2)
    cleared: dict[Structure, float] = {}
    for lower, needed in needs.items():
        needed = max(needed, floor)
        # Removing more cannot cost less.
        if lower and any(rise > 2 * needed and s.contains(lower) for s, rise in cleared.items()):
            continue
        rise = _objective_with(state, index, lower, state.objective + needed) - state.objective
        if rise < needed:
            return False
        if lower:
            cleared[lower] = rise
    return True


def _needed_rise(solution: Solution, ratio: float) -> float:
    """The rise in deviance that makes this likelihood ratio, allowing for a finite sample."""
    likelihood, left = solution.problem.likelihood, solution.df_resid
    if not left > 0 or ratio > 50 * left:
        return np.inf
    if not likelihood.family.discrete:
        return solution.pearson_scale * left * float(np.expm1(ratio / left))
    overdispersion = 1.0 if likelihood.is_binary else max(1.0, solution.pearson_scale)
    return ratio * overdispersion


def _is_far_from_smaller(state: State, index: int, needed: float) -> bool:
    """A shortcut without a pass: every step as long as the margin costs twice what is needed."""
    margin, part = state.charts[index].margin, state.slices[index + 1]
    if state.problem.penalised or not margin**2 * state.units[part.start] > 2 * needed:
        return False
    shift = np.zeros(len(state.units))
    shift[part] = -2 * needed / margin**2
    return cholesky(state.fisher, shift) is not None


def _objective_with(state: State, index: int, lower: Structure | None, target: float) -> float:
    problem, known = state.problem, known_values(state)
    problem = replace(problem, likelihood=problem.likelihood.with_dispersion_fixed())
    if lower is None:
        problem = problem.with_term(index, None)
        del known[index]
    else:
        problem = problem.with_term(index, replace(problem.terms[index], structure=lower))
    start = start_from(problem, state.eta, known)
    if not np.isfinite(start.objective):
        null = covariates_only(problem)
        if null is None:
            return np.inf
        start = start_from(problem, null.eta, [None] * len(known))
    return descend(start, _REFIT, target).state.objective
