"""Descent from one starting point: joint scoring, or block relaxation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf
from numbers import Integral, Real
from typing import Any

import numpy as np

from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._fitting.choices import PenaltyPath, Selection
from tensorglm._fitting.information import Information
from tensorglm._fitting.iterate import Iterate
from tensorglm._fitting.problem import Problem
from tensorglm._fitting.steps import Stepper, block_step, sparse_step
from tensorglm._runtime import progress_bar
from tensorglm.errors import InputError

_ITERATIONS = {"scoring": 300, "block": 3000}
_DISPERSION_ROUNDS = 50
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
    bias_reduction: bool = False
    reml: bool = True
    #: The start is a neighbour's optimum, where Newton's method can be trusted at once.
    warm: bool = False

    def __post_init__(self) -> None:
        if self.method not in _ITERATIONS:
            raise InputError(f"method={self.method!r} must be 'scoring' or 'block'.")
        for name, flag in (("bias_reduction", self.bias_reduction), ("reml", self.reml)):
            if not isinstance(flag, bool | np.bool_):
                raise InputError(f"{name}={flag!r} must be True or False.")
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

    iterate: Iterate
    converged: bool
    history: tuple[tuple[float, float], ...]
    #: The merit at the end of every start that was tried.
    optima: tuple[float, ...] = ()
    #: The choices that led to it, by the position of their term.
    paths: Mapping[int, PenaltyPath] = field(default_factory=dict)
    selections: Mapping[int, Selection] = field(default_factory=dict)
    #: Under bias reduction, the same estimate as the optimum for the adjusted responses.
    adjusted: "Solution | None" = None

    @property
    def problem(self) -> Problem:
        return self.iterate.problem

    @property
    def arrays(self) -> list[Contractor]:
        """For each term, the arrays that its reported B refers to."""
        pairs = zip(self.iterate.charts, self.problem.terms, strict=True)
        return [chart.seen(Contractor(term.arrays.cohort)) for chart, term in pairs]

    def df_alike(self, index: int) -> float:
        """Of a term together with its copies for the other classes."""
        return sum(self.information.term_dfs[each] for each in self.problem.alike(index))

    @property
    def strengths(self) -> list[float]:
        """Of the penalties that were tuned."""
        return [self.problem.terms[index].penalty._strength for index in self.paths]

    @cached_property
    def information(self) -> Information:
        return Information(self.iterate)

    @property
    def separated(self) -> int:
        """How many rows have an infinite predictor. Bias reduction leaves none."""
        return 0 if self.adjusted else self.information.separated

    @property
    def df_resid(self) -> float:
        return self.problem.likelihood.n - self.information.df

    @cached_property
    def pearson_scale(self) -> float:
        likelihood = self.problem.likelihood
        chi2 = likelihood.pearson_chi2(self.iterate.eta)
        # Maximum likelihood makes no allowance for the coefficients that it maximises over.
        left = self.df_resid + (0 if self.problem.restricted else self.problem.unpenalised_size)
        left += (likelihood.family.width - 1) * likelihood.n
        return chi2 / left if self.df_resid > 0 else float("nan")

    @property
    def natural_scale(self) -> float:
        """The family's own scale: 1, or Pearson's estimate."""
        return 1.0 if self.problem.likelihood.family.fixed_scale else self.pearson_scale

    @property
    def exact(self) -> bool:
        """Is the response reproduced to rounding, so that no scale can be estimated from it?"""
        likelihood = self.problem.likelihood
        if likelihood.family.fixed_scale:
            return 2 * self.separated > len(likelihood)
        return self.iterate.deviance <= 1e2 * _rounding(self.iterate)

    @cached_property
    def diverging(self) -> list[str]:
        """The terms whose components are growing and cancelling, so that no maximum exists."""
        limit = 100.0 if self.converged else 10.0
        return [name for name, ratio in _divergence(self.iterate).items() if ratio > limit]


def descend(iterate: Iterate, options: Options, target: float = -inf) -> Solution:
    """Lower the objective until it settles, or it is clear on which side of `target` it will."""

    def updated(solution: Solution) -> Problem | None:
        iterate = solution.iterate
        problem = iterate.problem.with_dispersion_fitted(iterate.eta)
        gain = iterate.merit - iterate.under(problem).merit
        return problem if gain > 1e-2 * options.tol * iterate.objective else None

    def refit(solution: Solution, problem: Problem) -> Solution:
        return _descend(solution.iterate.under(problem), options, target)

    solution = _descend(iterate, options, target)
    if not iterate.problem.response.family.estimates_dispersion:
        return solution
    return alternate(solution, updated, refit, _DISPERSION_ROUNDS)


def alternate(
    solution: Solution,
    updated: Callable[[Solution], Problem | None],
    refit: Callable[[Solution, Problem], Solution],
    rounds: int,
) -> Solution:
    """Update the problem from its fit and the fit from its problem, until `updated` gives None."""
    for _ in range(rounds):
        if (problem := updated(solution)) is None:
            return solution
        solution = refit(solution, problem)
    return replace(solution, converged=False)


def _descend(iterate: Iterate, options: Options, target: float) -> Solution:
    history = [(iterate.deviance, iterate.objective)]
    if iterate.objective < target:
        return Solution(iterate, False, tuple(history))
    # An exact fit has no relative progress to judge, so the floor ends it.
    floor = 1e-12 * iterate.objective
    # An ordinary GLM's curvature needs no pass, so Newton's method costs it nothing extra.
    stepper, converged = Stepper(blend=0 if iterate.problem.ordinary else None), False
    stepper = Stepper.warm() if options.warm else stepper
    with progress_bar("Fitting") as advance:
        for _ in range(options.maxiter or _ITERATIONS[options.method]):
            before, enough = iterate, options.tol * (iterate.objective + floor)
            if target > -inf:
                enough = max(enough, (iterate.objective - target) / 10)
            iterate = _choose_zeros(iterate)
            gain = before.objective - iterate.objective
            if options.method == "block" and not iterate.problem.linear:
                iterate, predicted = _relax_blocks(iterate)
            else:
                iterate, predicted = stepper.step(iterate, enough, options.polish)
            advance()
            if iterate is not before:
                history.append((iterate.deviance, iterate.objective))
            converged = gain + predicted <= enough
            if not converged and iterate.objective >= before.objective:
                converged = predicted <= 1e-10 * before.objective + _rounding(iterate)
                break
            if converged or iterate.objective < target or _is_hopeless(iterate):
                break
    return Solution(iterate, converged, tuple(history))


def _choose_zeros(iterate: Iterate) -> Iterate:
    for index, term in enumerate(iterate.problem.terms):
        if term.quadratic:
            continue
        chart = iterate.charts[index]
        if chart.revives and chart.has_dead_components:
            charts = list(iterate.charts)
            charts[index] = chart.revived(iterate.problem.score_array(index, iterate.working.score))
            # B has not changed, so neither may the predictor, even by rounding.
            iterate = replace(
                Iterate.at(iterate.problem, iterate.gamma, charts, iterate), eta=iterate.eta
            )
        for block in chart.sparse_blocks():
            iterate = sparse_step(iterate, index, block)
    return iterate


def _relax_blocks(iterate: Iterate) -> tuple[Iterate, float]:
    """One cycle of Li, Zhou and Li's Algorithm 1: each factor in turn, then the core."""
    total = 0.0
    for index in range(len(iterate.charts)):
        for block in range(len(iterate.charts[index].relaxation_blocks())):
            iterate, gain = block_step(
                iterate, index, iterate.charts[index].relaxation_blocks()[block]
            )
            total += gain
    return iterate, total


def _rounding(iterate: Iterate) -> float:
    """The gain that errors in the last digits of the predictor could feign."""
    eta = iterate.eta + iterate.problem.likelihood.offset
    return 1e-22 * float(iterate.working.weight.diagonal @ eta**2)


def _divergence(iterate: Iterate) -> dict[str, float]:
    """Any penalty on the components themselves keeps them finite."""
    return {
        term.name: term.structure.diverging(point)
        for term, point in zip(iterate.problem.terms, iterate.points, strict=True)
        if term.penalty.on not in ("core", "all")
    }


def _is_hopeless(iterate: Iterate) -> bool:
    likelihood = iterate.problem.likelihood
    if likelihood.is_binary and iterate.objective < 1e-8:
        return True
    return any(ratio > _HOPELESS_DIVERGENCE for ratio in _divergence(iterate).values())
