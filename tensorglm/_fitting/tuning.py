"""Choosing a penalty's strength along a warm-started path."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from tensorglm._fitting.choices import Path
from tensorglm._fitting.criteria import Criterion
from tensorglm._fitting.iterate import Iterate
from tensorglm._fitting.problem import Problem
from tensorglm._fitting.search import best_fit, better
from tensorglm._fitting.solver import Options, Solution, descend
from tensorglm._fitting.starts import covariates_only
from tensorglm._fitting.units import divisors, in_standard_units
from tensorglm._penalties import Penalty
from tensorglm._runtime import progress_bar, without_bars
from tensorglm._types import Array
from tensorglm.errors import InputError

_DECADES = 11
_DISPERSION_ROUNDS = 4
_PATH_TOL = 1e-5


class _Stop(NamedTuple):
    alpha: float
    score: float
    df: float
    #: On all the rows, then on each fold's training rows.
    solutions: list[Solution]


def untuned(problem: Problem) -> list[int]:
    return [index for index, term in enumerate(problem.terms) if term.penalty._untuned]


def tuned_fit(
    problem: Problem, options: Options, criterion_for: Callable[[Penalty], Criterion]
) -> Solution:
    """Tune every term that asks for it, and fit at the strengths found.

    A strength means something only at one dispersion, so an estimated dispersion is held fixed
    while tuning, and the two are updated in turn until they agree.
    """
    null = covariates_only(problem)
    if null is None:
        raise InputError("Tuning starts from the covariates alone, which need an intercept here.")
    likelihood = null.problem.likelihood
    for _ in range(_DISPERSION_ROUNDS):
        held = problem.with_likelihood(likelihood.with_dispersion_fixed())
        best, paths = _tune_in_turn(held, null.eta, options, criterion_for)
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


def _tune_in_turn(
    problem: Problem, null: Array, options: Options, criterion_for: Callable[[Penalty], Criterion]
) -> tuple[Iterate, dict[int, Path]]:
    """One term at a time, twice round if there are several. `null` is the covariates' predictor."""
    indices = untuned(problem)
    scales = {index: divisors(problem, index) for index in indices}
    references, paths = {}, {}
    for index in indices:
        problem = in_standard_units(problem, index, scales[index])
        references[index] = _reference_strength(problem, index, null)
        problem = _at(problem, index, references[index])
    with progress_bar("Tuning") as advance, without_bars():
        for index in indices * min(2, len(indices)):
            penalty = problem.terms[index].penalty
            walk = _Walk(problem, index, criterion_for(penalty), options, advance)
            best = walk.run(references[index])
            walk.criterion.require_finite(best.score)
            problem = best.solutions[0].problem
            alphas, scores, dfs = np.array(sorted(walk.tried, reverse=True)).T
            standardised = penalty._power is None
            paths[index] = Path(
                walk.criterion.name, alphas, scores, dfs, scales[index], standardised
            )
    return best.solutions[0].iterate, paths


def _at(problem: Problem, index: int, alpha: float) -> Problem:
    return problem.changed(index, penalty=problem.terms[index].penalty._with(alpha=float(alpha)))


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
    values = term.chart(point.scaled(slope / curvature)).values
    gain = slope**2 / curvature / (2 * alone.likelihood.n)
    if penalty._power is not None:
        return float(gain / penalty._with(alpha=1.0)._value(values))

    def excess(log_alpha: float) -> float:
        return penalty._with(alpha=float(np.exp(log_alpha)))._value(values) - gain

    return float(np.exp(optimize.brentq(excess, -80, 80)))


class _Walk:
    """Down one term's path, on all the rows and on each fold, until the score has turned."""

    def __init__(
        self,
        problem: Problem,
        index: int,
        criterion: Criterion,
        options: Options,
        advance: Callable[[], object],
    ) -> None:
        self.index, self.criterion, self.advance = index, criterion, advance
        self.options = replace(options.rough(_PATH_TOL), n_starts=1)
        trains, self.tests = criterion.divide(problem)
        self.problems = [problem, *(in_standard_units(train, index) for train in trains)]
        term = problem.terms[index]
        self.size = term.structure.size
        self.gradual = term.quadratic and (term.structure.linear or term.penalty.on != "all")
        self.per_decade = 2 if self.gradual else 5
        self.tried: list[tuple[float, float, float]] = []

    def run(self, reference: float) -> _Stop:
        ratio = 10 ** (1 / self.per_decade)
        best = stop = self._top(100 * reference)
        since_best = 0
        for _ in range(_DECADES * self.per_decade):
            previous, stop = stop, self._visit(stop.alpha / ratio, stop.solutions)
            since_best += 1
            # Along a plateau, rounding must not choose the winner.
            if stop.score < best.score - self._resolution(best):
                best, since_best = stop, 0
            elif stop.score < best.score:
                self.tried[-1] = (stop.alpha, best.score, stop.df)
            if self._is_finished(previous, stop, best, since_best / self.per_decade):
                break
        return self._refined(self._refined(best)) if self.gradual else best

    def _top(self, alpha: float) -> _Stop:
        """The first stop: for a penalty that can remove the term, about where it just does."""
        stop = self._visit(alpha, None)
        while stop.df < 1e-6 and len(self.tried) < 8:
            lower = self._visit(stop.alpha / 3, None)
            if lower.df >= 1e-6:
                break
            stop = lower
        self.tried = [stop[:3]]
        return stop

    def _visit(self, alpha: float, earlier: Sequence[Solution] | None) -> _Stop:
        solutions = []
        for position, problem in enumerate(self.problems):
            problem = _at(problem, self.index, alpha)
            if earlier is None:
                solutions.append(best_fit(problem, self.options))
                continue
            iterate = earlier[position].iterate
            solution = descend(iterate.under(problem), self.options)
            chart = solution.iterate.charts[self.index]
            if chart.has_dead_components and not chart.revives:
                solution = better(solution, best_fit(problem, self.options))
            solutions.append(solution)
        score = self.criterion.score(solutions[0], solutions[1:], self.tests)
        stop = _Stop(alpha, score, solutions[0].information.term_dfs[self.index], solutions)
        self.tried.append(stop[:3])
        self.advance()
        return stop

    def _resolution(self, stop: _Stop) -> float:
        additive = self.criterion.name in ("aic", "bic")
        size = self.problems[0].likelihood.n if additive else stop.score
        return 1e-8 * size if np.isfinite(size) else 0.0

    def _is_finished(self, previous: _Stop, stop: _Stop, best: _Stop, decades: float) -> bool:
        solution = stop.solutions[0]
        n, deviance = solution.problem.likelihood.n, solution.iterate.deviance
        flat = abs(previous.solutions[0].iterate.deviance - deviance) < 1e-7 * deviance
        # Close to interpolation the criteria fall again, and mean nothing.
        crowded = stop.df > (0.5 if self.criterion.name == "bic" else 0.9) * n
        turned = decades >= 4 or (
            decades >= 1 and stop.df > min(1.5 * best.df + 5, 0.9 * self.size)
        )
        return turned or crowded or (flat and stop.df > 0.99 * self.size)

    def _refined(self, best: _Stop) -> _Stop:
        """The vertex of the parabola through the best stop and its neighbours, if it is better."""
        tried = sorted(self.tried)
        position = tried.index(best[:3])
        if not 0 < position < len(tried) - 1:
            return best
        alphas, scores, _ = np.array(tried[position - 1 : position + 2]).T
        if not np.isfinite(scores).all():
            return best
        curvature, slope, _ = np.polyfit(np.log(alphas / best.alpha), scores - best.score, 2)
        if not curvature > 0 or abs(slope) < 0.1 * curvature:
            return best
        vertex = self._visit(best.alpha * np.exp(-slope / (2 * curvature)), best.solutions)
        return vertex if vertex.score < best.score else best
