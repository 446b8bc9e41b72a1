"""Do the data support a term's ranks, or could its last component be noise?

A component of noise uses more degrees of freedom than it has parameters, and the usual
distributions fail. The ranks are supported when removing any one component would raise the
deviance by clearly more than noise could have lowered it.
"""

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from tensorglm._fitting.iterate import Iterate
from tensorglm._fitting.solver import Options, Solution, descend
from tensorglm._fitting.starts import Known, covariates_only, known_values, start_from
from tensorglm._structures import Structure

# In standard deviations of the root likelihood ratio; benchmarks/calibration.py checks it.
_CLEARANCE = 1.0
# The bounds are only right to second order.
_SAFETY = 1.5
_LEVERAGE = 0.7
_REFIT = Options(tol=1e-4, maxiter=8, polish=False)

Smaller = dict[int, Structure | None]
_answers: WeakKeyDictionary[Iterate, dict[int, "_Weakest"]] = WeakKeyDictionary()


class _Weakest(NamedTuple):
    """The least rise in deviance from removing a component, and any structure as good."""

    rise: float
    as_good: tuple[Structure | None, ...] = ()


def unsupported(solution: Solution) -> Smaller:
    """The unpenalised terms whose ranks the data do not support, by position.

    With each comes a smaller structure that fits about as well; None is no term at all.
    """
    solution = solution.adjusted or solution
    return {index: lower for index, own in _weakest(solution).items() for lower in own.as_good}


def weakest_rise(solution: Solution, index: int) -> float:
    """About what the term's weakest component takes from the deviance; zero if it is penalised."""
    return _weakest(solution)[index].rise


def _weakest(solution: Solution) -> dict[int, _Weakest]:
    if solution.iterate not in _answers:
        indices = range(len(solution.problem.terms))
        _answers[solution.iterate] = {index: _assessed(solution, index) for index in indices}
    return _answers[solution.iterate]


def _assessed(solution: Solution, index: int) -> _Weakest:
    iterate, chart = solution.iterate, solution.iterate.charts[index]
    levels = solution.problem.terms[index].smaller()
    if not levels:
        return _Weakest(0.0)
    information, first = solution.information, iterate.term_slices[index].start
    core = slice(first, first + chart.slices[0].stop)
    root = np.hstack([information.root[core], 1e4 * information.null[core]])
    weakening = chart.weakening(root @ root.T)
    # An exact fit leaves a deviance of rounding errors, which any refit might exceed.
    floor = 1e-10 * float(iterate.working.weight.squares(iterate.eta - iterate.eta.mean()))
    cleared: dict[Structure, float] = {}
    least, inflation = np.inf, _inflation(solution, index)
    for lower, level in levels.items():
        needed = max(inflation * _needed_rise(solution, (level + _CLEARANCE) ** 2), floor)
        rise = 0.0
        if lower is not None:
            # Two lower bounds spare most refits. Removing more cannot cost less.
            known_rises = (r for larger, r in cleared.items() if larger.contains(lower))
            rise = max([weakening.least_rise(lower), *known_rises])
        if rise < _SAFETY * needed:
            known = None if lower is None else (lower, weakening.point_in(lower))
            rise = (
                _objective_with(iterate, index, known, iterate.objective + needed)
                - iterate.objective
            )
        if rise < needed:
            return _Weakest(rise, (lower,))
        least = min(least, rise)
        if lower is not None:
            cleared[lower] = rise
    return _Weakest(least)


def _inflation(solution: Solution, index: int) -> float:
    """The noise's variance where the term's leverage is high, over its mean; at least 1.

    Noise can feign more if the subjects with the most extreme arrays are also the noisiest.
    """
    iterate, likelihood = solution.iterate, solution.problem.likelihood
    if not (likelihood.independent and likelihood.free_variance):
        return 1.0
    counts, part = likelihood.freq_weights, iterate.term_slices[index]
    design = iterate.design[:, part]
    sizes = np.einsum("nk,nk,k->n", design, design, 1 / iterate.units[part])
    sizes *= iterate.working.weight.diagonal
    squares = likelihood.standardised_residuals(iterate.eta) ** 2
    if not (sizes.any() and squares.any()):
        return 1.0
    shares = sizes / sizes.sum()
    # The fit follows just those subjects. These leverages are rough, and cost no solve.
    leverages = np.minimum(solution.information.term_dfs[index] * shares / counts, _LEVERAGE)
    variances = squares / (1 - leverages)
    where_large = np.average(variances, weights=shares / (1 - leverages))
    return max(1.0, float(where_large / np.average(variances, weights=counts)))


def _needed_rise(solution: Solution, ratio: float) -> float:
    """The rise in deviance that makes this likelihood ratio, allowing for a finite sample."""
    likelihood, left = solution.problem.likelihood, solution.df_resid
    if not left > 0 or ratio > 50 * left:
        return np.inf
    if not likelihood.family.fixed_scale:
        return solution.pearson_scale * left * float(np.expm1(ratio / left))
    overdispersion = max(1.0, solution.pearson_scale) if likelihood.free_variance else 1.0
    return ratio * overdispersion


def _objective_with(iterate: Iterate, index: int, value: Known, target: float) -> float:
    """Refit with one term in a smaller structure, or without it."""
    problem, known = iterate.problem, known_values(iterate)
    problem = problem.with_dispersion_fixed()
    known[index : index + 1] = [] if value is None else [value]
    smaller = value and replace(problem.terms[index], structure=value[0])
    problem = problem.with_term(index, smaller)
    start = start_from(problem, iterate.eta, known)
    if not np.isfinite(start.objective):
        null = covariates_only(problem)
        if null is None:
            return np.inf
        start = start_from(problem, null.eta, [None] * len(known))
    return descend(start, _REFIT, target).iterate.objective
