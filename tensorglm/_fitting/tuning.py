"""Choosing the strengths of the penalties that were given none, in the data's own units."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import optimize

from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._fitting.blocks import Term
from tensorglm._fitting.choices import Divisors, PenaltyPath
from tensorglm._fitting.criteria import Criterion
from tensorglm._fitting.problem import Problem
from tensorglm._fitting.restarts import best_fit, better
from tensorglm._fitting.ridge_path import RidgePath, is_exact
from tensorglm._fitting.solver import Options, Solution, descend
from tensorglm._fitting.starts import Known, covariates_only, known_values, start_from
from tensorglm._runtime import progress_bar, without_bars
from tensorglm._types import Array
from tensorglm.errors import InputError

_DECADES = 11
# How closely each fit is made: by default, for a quick comparison, and for REML's determinant.
_PATH_TOL, _QUICK_TOL, _REML_TOL = 1e-5, 1e-3, 1e-12
# What this leaves in a low-rank fold's held-out deviance is far below the luck of the division.
_FOLD_TOL = 5e-4
_DISPERSION_ROUNDS = 4
_REML_ROUNDS = 10


class PathFit(NamedTuple):
    alpha: float
    score: float
    df: float
    #: On all the rows, unless the criterion is quick, then on each fold's training rows.
    solutions: list[Solution]
    #: The problem at this strength, and each fold's held-out rows.
    problem: Problem
    tests: list[Problem]


def at_strength(problem: Problem, index: int, alpha: float) -> Problem:
    penalty = problem.terms[index].penalty._with(alpha=float(alpha))
    return problem.changed_alike(index, penalty=penalty)


class PathSearch:
    """Down one term's path, on all the rows and on each fold, until the score has turned."""

    def __init__(
        self,
        problem: Problem,
        index: int,
        criterion: Criterion,
        options: Options,
        advance: Callable[[], object],
        near: Solution | None = None,
    ) -> None:
        self.index, self.criterion, self.advance = index, criterion, advance
        tol = (
            _REML_TOL if criterion.name == "reml" else _QUICK_TOL if criterion.quick else _PATH_TOL
        )
        self.options = replace(options.rough(tol), n_starts=1, polish=criterion.name == "reml")
        trains, self.tests = criterion.divide(problem)
        self.problem = problem
        folds = [in_standard_units(train, index) for train in trains]
        self.problems = folds if criterion.quick else [problem, *folds]
        term = problem.terms[index]
        self.size = term.structure.size * len(problem.alike(index))
        self.gradual = term.quadratic and (term.structure.linear or term.penalty.on != "all")
        self.per_decade = 2 if self.gradual else 5
        self.tried: list[tuple[float, float, float]] = []
        self.exact_paths = [self._exact_path(each, near) for each in self.problems]
        self.full = term.is_full_ridge

    def run(self, reference: float) -> PathFit:
        ratio = 10 ** (1 / self.per_decade)
        short = self.criterion.quick and self.gradual and not self.full
        best = stop = self._top((3 if short else 100) * reference)
        since_best = 0
        for _ in range(_DECADES * self.per_decade):
            previous, stop = stop, self._visit(stop.alpha / ratio, stop.solutions)
            since_best += 1
            # Along a plateau, rounding must not choose the winner.
            if stop.score < best.score - self._resolution(best):
                best, since_best = stop, 0
            elif stop.score < best.score:
                self.tried[-1] = (stop.alpha, best.score, stop.df)
            if short and not stop.score < (1 - _QUICK_TOL) * previous.score:
                return best
            if self._is_finished(previous, stop, best, since_best / self.per_decade):
                break
        if self.criterion.name == "reml":
            return self._minimum(best)
        for _ in range(0 if not self.gradual else 1 if self._low_rank_folds else 2):
            best = self._refined(best)
        return best

    @property
    def _low_rank_folds(self) -> bool:
        return bool(self.tests) and not self.problem.linear

    def _exact_path(self, problem: Problem, near: Solution | None) -> RidgePath | None:
        """An iterative solve has no other way to the degrees of freedom than its spectrum."""
        if not (is_exact(problem, self.index) or problem.terms[self.index].probes is not None):
            return None
        if near is not None:
            return RidgePath(
                start_from(problem, near.iterate.eta, known_values(near.iterate)), self.index
            )
        if not is_exact(problem, self.index):
            return RidgePath(best_fit(problem, self.options).iterate, self.index)
        null, cold = covariates_only(problem), list[Known]([None] * len(problem.terms))
        return None if null is None else RidgePath(start_from(problem, null.eta, cold), self.index)

    def _top(self, alpha: float) -> PathFit:
        """The first stop: for a penalty that can remove the term, about where it just does."""
        stop = self._visit(alpha, None)
        while stop.df < 1e-6 and len(self.tried) < 8:
            lower = self._visit(stop.alpha / 3, None)
            if lower.df >= 1e-6:
                break
            stop = lower
        self.tried = [stop[:3]]
        return stop

    def _visit(self, alpha: float, earlier: Sequence[Solution] | None) -> PathFit:
        solutions = []
        for position, problem in enumerate(self.problems):
            problem = at_strength(problem, self.index, alpha)
            if (path := self.exact_paths[position]) is not None:
                solutions.append(path.solve(problem))
                continue
            if earlier is None:
                solutions.append(best_fit(problem, self.options))
                continue
            iterate = earlier[position].iterate
            solution = descend(iterate.under(problem), self._onward(position))
            charts = (solution.iterate.charts[index] for index in problem.alike(self.index))
            if any(chart.has_dead_components and not chart.revives for chart in charts):
                solution = better(solution, best_fit(problem, self.options))
            solutions.append(solution)
        score = self.criterion.score(solutions[0], solutions[-len(self.tests) :], self.tests)
        df, problem = (
            solutions[0].df_alike(self.index),
            at_strength(self.problem, self.index, alpha),
        )
        stop = PathFit(alpha, score, df, solutions, problem, self.tests)
        self.tried.append(stop[:3])
        self.advance()
        return stop

    def _onward(self, position: int) -> Options:
        """How a fit is continued from the strength before."""
        if not self.gradual or self.problem.linear:
            return self.options
        options = replace(self.options, warm=True)
        # Beside folds, the fit to all the rows gives no score, only the degrees of freedom.
        return options.rough(_FOLD_TOL if position else _QUICK_TOL) if self.tests else options

    def _resolution(self, stop: PathFit) -> float:
        additive = self.criterion.name in ("aic", "bic", "reml")
        size = self.problems[0].likelihood.n if additive else stop.score
        return 1e-8 * size if np.isfinite(size) else 0.0

    def _is_finished(self, previous: PathFit, stop: PathFit, best: PathFit, decades: float) -> bool:
        solution = stop.solutions[0]
        n, deviance = solution.problem.likelihood.n, solution.iterate.deviance
        flat = abs(previous.solutions[0].iterate.deviance - deviance) < 1e-7 * deviance
        # Close to interpolation these criteria fall again, and mean nothing.
        most = {"bic": 0.5, "reml": 0.999}.get(self.criterion.name, 0.9)
        turned = decades >= 4 or (
            decades >= 1 and stop.df > min(1.5 * best.df + 5, 0.9 * self.size)
        )
        if self._low_rank_folds and decades >= 1 and stop.df > 0.75 * self.size:
            # Little is left to shrink, and the term predicts worse than when it was all but zero.
            turned = turned or stop.score > self.tried[0][1]
        if self.full:
            # An effect may lie where the arrays vary little, and show only at weak penalties.
            far = decades >= 1.5 and stop.df > min(2 * best.df + 30, 0.9 * self.size)
            turned = far and self.exact_paths[0] is None
        room = n - solution.problem.unpenalised_size
        spent = stop.df > most * n or stop.df > max(most, 0.95) * room
        return turned or spent or (flat and stop.df > 0.99 * self.size)

    def _minimum(self, best: PathFit) -> PathFit:
        """Between the best stop's neighbours, by Brent's method."""
        alphas, stops = sorted(alpha for alpha, _, _ in self.tried), [best]
        position = alphas.index(best.alpha)
        if not 0 < position < len(alphas) - 1:
            return best

        def score(log_ratio: float) -> float:
            stops.append(self._visit(best.alpha * np.exp(log_ratio), stops[-1].solutions))
            stops[:-1] = [min(stops[:-1], key=lambda stop: stop.score)]
            return stops[-1].score

        bounds = np.log(np.array(alphas[position - 1 : position + 2 : 2]) / best.alpha)
        tol = 1e-3 if self.exact_paths[0] is None else 1e-6
        optimize.minimize_scalar(score, bounds=bounds, method="bounded", options={"xatol": tol})
        return min(stops, key=lambda stop: stop.score)

    def _refined(self, best: PathFit) -> PathFit:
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


def untuned(problem: Problem) -> list[int]:
    return problem.leaders(lambda term: term.penalty._untuned)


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
    problem = problem.with_response(null.problem.response)
    for _ in range(_DISPERSION_ROUNDS):
        held = problem.with_dispersion_fixed()
        stop, paths = tune_in_turn(held, null.eta, options, criterion_for, near)
        best = stop.solutions[0].iterate
        if not problem.response.family.estimates_dispersion:
            break
        problem = problem.with_dispersion_fitted(best.eta)
        weights = problem.likelihood.working(best.eta).weight.diagonal
        if abs(weights.sum() / best.working.weight.diagonal.sum() - 1) < 0.1:
            break
    tuned = best.problem.with_response(problem.response)
    held = tuned.with_dispersion_fixed()
    solution = descend(best.under(held), options)
    if options.n_starts not in ("auto", 1):
        solution = better(solution, best_fit(held, options))
    return replace(solution, iterate=solution.iterate.under(tuned), paths=paths)


def tune_in_turn(
    problem: Problem,
    null: Array,
    options: Options,
    criterion_for: Callable[[Term], Criterion],
    near: Solution | None = None,
) -> tuple[PathFit, dict[int, PenaltyPath]]:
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
                search = PathSearch(problem, index, criteria[index], options, advance, near)
                best = search.run(references[index])
                search.criterion.require_finite(best.score)
                problem = best.problem
                alphas, scores, dfs = np.array(sorted(search.tried, reverse=True)).T
                standardised = problem.terms[index].penalty._power is None
                name = search.criterion.name
                paths[index] = PenaltyPath(name, alphas, scores, dfs, scales[index], standardised)
            after = [problem.terms[index].penalty._strength for index in indices]
            if precise and np.allclose(after, before, rtol=1e-3, atol=0):
                break
    return best, problem.for_all_alike(paths)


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


def root_mean_square(problem: Problem, index: int) -> float:
    """Of a term's arrays as they enter the predictor: centred, and times their multiplier."""
    term, likelihood = problem.terms[index], problem.likelihood
    arrays = Contractor(term.arrays.cohort)
    if (span := term.span) is not None and span.probes is None and term.arrays.matrices is None:
        arrays = Contractor.of(span.coordinates)
    squares = arrays.squared_distances(arrays.weighted_sums(problem.shares[index][:, None])[0])
    total = (likelihood.freq_weights * term.multiplier**2) @ squares
    return float(np.sqrt(total / (likelihood.n * prod(term.arrays.shape)))) or 1.0


def divisors(problem: Problem, index: int) -> Divisors:
    return Divisors(root_mean_square(problem, index), *problem.response.units())


def in_standard_units(problem: Problem, index: int, known: Divisors | None = None) -> Problem:
    """Make a term's penalty act on the data over their divisors.

    A pure power needs nothing: for it, a change of units is only a change of alpha.
    """
    term = problem.terms[index]
    if term.penalty._power is not None:
        return problem
    x, y, deviance = known or divisors(problem, index)
    degree = term.chart(term.structure.truncate(np.ones(term.structure.shape))).degree
    penalty = term.penalty._with(_stretch=(x / y) ** (1 / degree), _height=deviance)
    return problem.changed_alike(index, penalty=penalty)
