"""Descent from one starting point: joint scoring, or block relaxation."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from numbers import Integral, Real
from typing import Any

from tensorglm._fitting.information import Information
from tensorglm._fitting.newton_step import Stepper, block_step
from tensorglm._fitting.problem import Problem
from tensorglm._fitting.sparse_step import sparse_step
from tensorglm._fitting.state import State
from tensorglm._runtime import progress_bar
from tensorglm.errors import InputError

_ITERATIONS = {"scoring": 300, "block": 3000}
# Past this, CP components are cancelling each other and further steps only waste time.
_HOPELESS_DIVERGENCE = 1e4


@dataclass(frozen=True)
class Options:
    """How a fit is searched for. A resample is fitted with the same options as the data."""

    method: str = "scoring"
    n_starts: Any = "auto"
    tol: float = 1e-8
    maxiter: int | None = None
    seed: Any = 0
    #: Take the last, negligible step too. It costs a pass and doubles the digits.
    polish: bool = True

    def __post_init__(self) -> None:
        if self.method not in _ITERATIONS:
            raise InputError(f"method={self.method!r} must be 'scoring' or 'block'.")
        if self.n_starts != "auto":
            require_count("n_starts", self.n_starts)
        if self.maxiter is not None:
            require_count("maxiter", self.maxiter)
        require_count("seed", self.seed, least=0)
        if not (isinstance(self.tol, Real) and 0 < self.tol < 1):
            raise InputError(f"tol={self.tol!r} must be a number between 0 and 1.")

    def rough(self, tol: float) -> "Options":
        """For fits that are only compared, not reported."""
        return replace(self, method="scoring", tol=max(tol, self.tol), polish=False)


def require_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name}={value!r} must be a whole number, at least {least}.")


@dataclass(frozen=True, eq=False)
class Solution:
    """Where a descent ended, with the deviance and objective at its start and after each step."""

    state: State
    converged: bool
    history: tuple[tuple[float, float], ...]
    #: The merit at the end of every start that was tried.
    optima: tuple[float, ...] = ()

    @property
    def problem(self) -> Problem:
        return self.state.problem

    @cached_property
    def information(self) -> Information:
        return Information(self.state)

    @property
    def df_resid(self) -> float:
        return self.problem.likelihood.n - self.information.df

    @cached_property
    def pearson_scale(self) -> float:
        chi2 = self.problem.likelihood.pearson_chi2(self.state.eta)
        return chi2 / self.df_resid if self.df_resid > 0 else float("nan")

    @property
    def natural_scale(self) -> float:
        """The family's own scale: 1, or Pearson's estimate."""
        return 1.0 if self.problem.likelihood.family.discrete else self.pearson_scale

    @property
    def exact(self) -> bool:
        """Is the response reproduced to rounding, so that no scale can be estimated from it?"""
        likelihood = self.problem.likelihood
        if likelihood.family.discrete:
            return 2 * self.information.separated > len(likelihood.y)
        return self.state.deviance <= 1e2 * _rounding(self.state)

    @cached_property
    def diverging(self) -> list[str]:
        """The terms whose components are growing and cancelling, so that no maximum exists."""
        limit = 100.0 if self.converged else 10.0
        return [name for name, ratio in _divergence(self.state).items() if ratio > limit]


def descend(state: State, options: Options, target: float = -inf) -> Solution:
    """Lower the objective until it settles, or it is clear on which side of `target` it will."""
    solution = _descend(state, options, target)
    if not state.problem.likelihood.family.estimates_dispersion:
        return solution
    for _ in range(50):
        state = solution.state
        likelihood = state.problem.likelihood.with_dispersion_fitted(state.eta)
        refreshed = state.under(replace(state.problem, likelihood=likelihood))
        if state.merit - refreshed.merit <= 1e-2 * options.tol * state.objective:
            return solution
        solution = _descend(refreshed, options, target)
    return replace(solution, converged=False)


def _descend(state: State, options: Options, target: float) -> Solution:
    history = [(state.deviance, state.objective)]
    if state.objective < target:
        return Solution(state, False, tuple(history))
    # An exact fit has no relative progress to judge, so the floor ends it.
    floor = 1e-12 * state.objective
    # An ordinary GLM's curvature needs no pass, so Newton's method costs it nothing extra.
    plain = state.problem.linear and not state.problem.penalised
    stepper, converged = Stepper(blend=0 if plain else None), False
    with progress_bar("Fitting") as advance:
        for _ in range(options.maxiter or _ITERATIONS[options.method]):
            before, enough = state, options.tol * (state.objective + floor)
            if target > -inf:
                enough = max(enough, (state.objective - target) / 10)
            state = _choose_zeros(state)
            gain = before.objective - state.objective
            if options.method == "block" and not state.problem.linear:
                state, predicted = _relax_blocks(state)
            else:
                state, predicted = stepper.step(state, enough, options.polish)
            advance()
            if state is not before:
                history.append((state.deviance, state.objective))
            converged = gain + predicted <= enough
            if not converged and state.objective >= before.objective:
                converged = predicted <= 1e-10 * before.objective + _rounding(state)
                break
            if converged or state.objective < target or _is_hopeless(state):
                break
    return Solution(state, converged, tuple(history))


def _choose_zeros(state: State) -> State:
    for index, term in enumerate(state.problem.terms):
        if term.quadratic:
            continue
        chart = state.charts[index]
        if chart.revives and chart.has_dead_components:
            charts = list(state.charts)
            charts[index] = chart.revived(state.score_array(index))
            # B has not changed, so neither may the predictor, even by rounding.
            state = replace(State.at(state.problem, state.gamma, charts, state), eta=state.eta)
        for block in chart.sparse_blocks():
            state = sparse_step(state, index, block)
    return state


def _relax_blocks(state: State) -> tuple[State, float]:
    """One cycle of Li, Zhou and Li's Algorithm 1: each factor in turn, then the core."""
    total = 0.0
    for index in range(len(state.charts)):
        for block in range(len(state.charts[index].relaxation_blocks())):
            state, gain = block_step(state, index, state.charts[index].relaxation_blocks()[block])
            total += gain
    return state, total


def _rounding(state: State) -> float:
    """The gain that errors in the last digits of the predictor could feign."""
    eta = state.eta + state.problem.likelihood.offset
    return 1e-22 * float(state.working.weight @ eta**2)


def _divergence(state: State) -> dict[str, float]:
    """Any penalty on the components themselves keeps them finite."""
    return {
        term.name: term.structure.diverging(point)
        for term, point in zip(state.problem.terms, state.points, strict=True)
        if term.penalty is None or term.penalty.on == "array"
    }


def _is_hopeless(state: State) -> bool:
    likelihood = state.problem.likelihood
    if likelihood.is_binary and state.objective < 1e-8:
        return True
    return any(ratio > _HOPELESS_DIVERGENCE for ratio in _divergence(state).values())
