"""One term's path of penalty strengths, each fit starting from the one before."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from tensorglm._fitting.criteria import Criterion
from tensorglm._fitting.problem import Problem
from tensorglm._fitting.search import best_fit, better
from tensorglm._fitting.solver import Options, Solution, descend
from tensorglm._fitting.spectrum import Spectrum, is_exact
from tensorglm._fitting.starts import Known, covariates_only, known_values, start_from
from tensorglm._fitting.units import in_standard_units

_DECADES = 11
# How closely each fit is made: by default, for a quick comparison, and for REML's determinant.
_PATH_TOL, _QUICK_TOL, _REML_TOL = 1e-5, 1e-3, 1e-12
# What this leaves in a low-rank fold's held-out deviance is far below the luck of the division.
_FOLD_TOL = 5e-4


class Stop(NamedTuple):
    alpha: float
    score: float
    df: float
    #: On all the rows, unless the walk is quick, then on each fold's training rows.
    solutions: list[Solution]
    #: The problem at this strength, and each fold's held-out rows.
    problem: Problem
    tests: list[Problem]


def at_strength(problem: Problem, index: int, alpha: float) -> Problem:
    return problem.changed(index, penalty=problem.terms[index].penalty._with(alpha=float(alpha)))


class Walk:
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
        self.problems = [problem][criterion.quick :] + [in_standard_units(t, index) for t in trains]
        term = problem.terms[index]
        self.size = term.structure.size
        self.gradual = term.quadratic and (term.structure.linear or term.penalty.on != "all")
        self.per_decade = 2 if self.gradual else 5
        self.tried: list[tuple[float, float, float]] = []
        self.spectra = [self._spectrum(each, near) for each in self.problems]
        self.full = term.is_full_ridge

    def run(self, reference: float) -> Stop:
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

    def _spectrum(self, problem: Problem, near: Solution | None) -> Spectrum | None:
        """An iterative solve has no other way to the degrees of freedom than its spectrum."""
        if not (is_exact(problem, self.index) or problem.terms[self.index].probes is not None):
            return None
        if near is not None:
            return Spectrum(
                start_from(problem, near.iterate.eta, known_values(near.iterate)), self.index
            )
        if not is_exact(problem, self.index):
            return Spectrum(best_fit(problem, self.options).iterate, self.index)
        null, cold = covariates_only(problem), list[Known]([None] * len(problem.terms))
        return None if null is None else Spectrum(start_from(problem, null.eta, cold), self.index)

    def _top(self, alpha: float) -> Stop:
        """The first stop: for a penalty that can remove the term, about where it just does."""
        stop = self._visit(alpha, None)
        while stop.df < 1e-6 and len(self.tried) < 8:
            lower = self._visit(stop.alpha / 3, None)
            if lower.df >= 1e-6:
                break
            stop = lower
        self.tried = [stop[:3]]
        return stop

    def _visit(self, alpha: float, earlier: Sequence[Solution] | None) -> Stop:
        solutions = []
        for position, problem in enumerate(self.problems):
            problem = at_strength(problem, self.index, alpha)
            if (spectrum := self.spectra[position]) is not None:
                solutions.append(spectrum.solve(problem))
                continue
            if earlier is None:
                solutions.append(best_fit(problem, self.options))
                continue
            iterate = earlier[position].iterate
            solution = descend(iterate.under(problem), self._onward(position))
            chart = solution.iterate.charts[self.index]
            if chart.has_dead_components and not chart.revives:
                solution = better(solution, best_fit(problem, self.options))
            solutions.append(solution)
        score = self.criterion.score(solutions[0], solutions[-len(self.tests) :], self.tests)
        df, problem = (
            solutions[0].information.term_dfs[self.index],
            at_strength(self.problem, self.index, alpha),
        )
        stop = Stop(alpha, score, df, solutions, problem, self.tests)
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

    def _resolution(self, stop: Stop) -> float:
        additive = self.criterion.name in ("aic", "bic", "reml")
        size = self.problems[0].likelihood.n if additive else stop.score
        return 1e-8 * size if np.isfinite(size) else 0.0

    def _is_finished(self, previous: Stop, stop: Stop, best: Stop, decades: float) -> bool:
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
            turned = far and self.spectra[0] is None
        room = n - solution.problem.unpenalised_size
        spent = stop.df > most * n or stop.df > max(most, 0.95) * room
        return turned or spent or (flat and stop.df > 0.99 * self.size)

    def _minimum(self, best: Stop) -> Stop:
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
        tol = 1e-3 if self.spectra[0] is None else 1e-6
        optimize.minimize_scalar(score, bounds=bounds, method="bounded", options={"xatol": tol})
        return min(stops, key=lambda stop: stop.score)

    def _refined(self, best: Stop) -> Stop:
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
