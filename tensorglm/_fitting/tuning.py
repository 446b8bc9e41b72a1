"""Choosing the strengths of the penalties that were given none."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize

from tensorglm._fitting.choices import Path
from tensorglm._fitting.criteria import Criterion
from tensorglm._fitting.problem import Problem, Term
from tensorglm._fitting.search import best_fit, better
from tensorglm._fitting.solver import Options, Solution, descend
from tensorglm._fitting.starts import covariates_only
from tensorglm._fitting.units import divisors, in_standard_units
from tensorglm._fitting.walk import Stop, Walk, at_strength
from tensorglm._runtime import progress_bar, without_bars
from tensorglm._types import Array
from tensorglm.errors import InputError

_DISPERSION_ROUNDS = 4
_REML_ROUNDS = 10


def untuned(problem: Problem) -> list[int]:
    return [index for index, term in enumerate(problem.terms) if term.penalty._untuned]


def tuned_fit(
    problem: Problem,
    options: Options,
    criterion_for: Callable[[Term], Criterion],
    near: Solution | None = None,
) -> Solution:
    """Tune every term that asks for it, and fit at the strengths found.

    A strength means something only at one dispersion, so an estimated dispersion is held fixed
    while tuning, and the two are updated in turn until they agree. `near` is an earlier
    tuning of the same problem, in narrower spans.
    """
    null = covariates_only(problem)
    if null is None:
        raise InputError("Tuning starts from the covariates alone, which need an intercept here.")
    likelihood = null.problem.likelihood
    for _ in range(_DISPERSION_ROUNDS):
        held = problem.with_likelihood(likelihood.with_dispersion_fixed())
        stop, paths = tune_in_turn(held, null.eta, options, criterion_for, near)
        best = stop.solutions[0].iterate
        if not likelihood.family.estimates_dispersion:
            break
        refitted = likelihood.with_dispersion_fitted(best.eta)
        change = (
            refitted.working(best.eta).weight.diagonal.sum() / best.working.weight.diagonal.sum()
        )
        likelihood = refitted
        if abs(change - 1) < 0.1:
            break
    held = best.problem.with_likelihood(likelihood.with_dispersion_fixed())
    solution = descend(best.under(held), options)
    if options.n_starts not in ("auto", 1):
        solution = better(solution, best_fit(held, options))
    iterate = solution.iterate.under(held.with_likelihood(likelihood))
    return replace(solution, iterate=iterate, paths=paths)


def tune_in_turn(
    problem: Problem,
    null: Array,
    options: Options,
    criterion_for: Callable[[Term], Criterion],
    near: Solution | None = None,
) -> tuple[Stop, dict[int, Path]]:
    """One term at a time, twice round if there are several. `null` is the covariates' predictor."""
    indices = untuned(problem)
    criteria = {index: criterion_for(problem.terms[index]) for index in indices}
    scales = {i: near.paths[i].divisors if near else divisors(problem, i) for i in indices}
    references, paths = {}, {}
    for index in indices:
        problem = in_standard_units(problem, index, scales[index])
        if near is None:
            references[index] = _reference_strength(problem, index, null)
        else:
            references[index] = near.paths[index].alphas[0] / 100
        start = near.problem.terms[index].penalty._strength if near else references[index]
        problem = at_strength(problem, index, start)
    # The restricted likelihood is smooth, and its maximum is expected to some digits.
    precise = all(criterion.name == "reml" for criterion in criteria.values())
    rounds = 1 if len(indices) == 1 else _REML_ROUNDS if precise else 2
    with progress_bar("Tuning") as advance, without_bars():
        for _ in range(rounds):
            before = [problem.terms[index].penalty._strength for index in indices]
            for index in indices:
                walk = Walk(problem, index, criteria[index], options, advance, near)
                best = walk.run(references[index])
                walk.criterion.require_finite(best.score)
                problem = best.problem
                alphas, scores, dfs = np.array(sorted(walk.tried, reverse=True)).T
                standardised = problem.terms[index].penalty._power is None
                name = walk.criterion.name
                paths[index] = Path(name, alphas, scores, dfs, scales[index], standardised)
            after = [problem.terms[index].penalty._strength for index in indices]
            if precise and np.allclose(after, before, rtol=1e-3, atol=0):
                break
    return best, paths


def _reference_strength(problem: Problem, index: int, null: Array) -> float:
    """The strength at which the first step from B = 0 costs as much as it gains.

    It carries the data's units, so a path that hangs from it does not depend on them.
    """
    term = problem.terms[index]
    penalty, alone = term.penalty, problem.with_terms([term])
    working, structure = alone.likelihood.working(null), term.structure
    point = structure.truncate(alone.score_array(0, working.score))
    column = alone.contribution(0, structure.dense(point))
    slope, curvature = column @ working.score, working.weight.squares(column)
    if not curvature > 0 or slope == 0:
        return 1.0
    point = point.scaled(slope / curvature)
    values = point.core if term.is_full_ridge else term.chart(point).values
    gain = slope**2 / curvature / (2 * alone.likelihood.n)
    if penalty._power is not None:
        return float(gain / penalty._with(alpha=1.0)._value(values))

    def excess(log_alpha: float) -> float:
        return penalty._with(alpha=float(np.exp(log_alpha)))._value(values) - gain

    return float(np.exp(optimize.brentq(excess, -80, 80)))
