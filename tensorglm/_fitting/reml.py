"""The restricted likelihood, and the variances of all blocks that maximise it.

The coefficients are integrated out by Laplace's approximation, with the expected information.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from tensorglm._fitting.blocks import Block
from tensorglm._fitting.information import solve
from tensorglm._fitting.iterate import Iterate
from tensorglm._fitting.problem import Problem
from tensorglm._fitting.random_effects import Roots, effects_at, joint_design
from tensorglm._fitting.solver import Options, Solution, alternate, descend
from tensorglm._fitting.starts import covariates_only
from tensorglm._fitting.steps import damped_factor
from tensorglm._likelihoods import Likelihood, Weight, Working
from tensorglm._likelihoods.weight import Gram
from tensorglm._structures import slices
from tensorglm._types import Array

_MOST_ROUNDS = 30
# In the coordinates of the variances: a change that ends the rounds, and a finite difference.
_SETTLED, _STEP = 1e-4, 2e-6
_NO_GAIN = 1e-9
_LOG_DISPERSIONS = (-16.0, 9.0)


def restricted_deviance(
    problem: Problem,
    objective: float,
    log_determinant: float,
    quasi: bool,
    at_scale: Callable[[float], float] | None = None,
) -> float:
    """Minus twice the restricted log-likelihood at its best scale, up to a constant.

    If the problem is not `restricted`, the unpenalised coefficients are maximised over instead.

    Parameters
    ----------
    objective : the least penalised deviance.
    log_determinant : of the penalised information, less that of the penalties.
    at_scale : minus twice the penalised log-likelihood as a function of the scale. Without it,
        the scale acts as it does on a Gaussian response.
    """
    response, free = problem.response, problem.unpenalised_size if problem.restricted else 0
    if response.family.fixed_scale and not quasi:
        return objective + response.deviance_shift + log_determinant
    left = response.n - free
    log_scale = np.log(max(objective / left, np.finfo(float).tiny))
    if at_scale is None or quasi or response.family.least_squares or not np.isfinite(at_scale(1.0)):
        return float(left * log_scale + log_determinant)
    best = optimize.minimize_scalar(
        lambda log: at_scale(float(np.exp(log))) - free * log,
        bounds=(log_scale - 3, log_scale + 3),
        method="bounded",
    )
    return float(best.fun + log_determinant)


def restricted_deviance_of(solution: Solution, quasi: bool) -> float:
    """For comparing the strengths of a tensor term's penalty, at the other blocks' variances."""
    iterate, problem = solution.iterate, solution.problem
    problem = problem if problem.restricted else replace(problem, restricted=True)

    def at_scale(scale: float) -> float:
        return iterate.penalty / scale - 2 * problem.likelihood.loglike(iterate.eta, scale)

    determinants = solution.information.log_determinant_ratio()
    return restricted_deviance(problem, iterate.objective, determinants, quasi, at_scale)


def with_variances(
    solution: Solution, options: Options, quasi: bool, rough: bool = False
) -> Solution:
    """Update the variances and the coefficients in turn, until the variances have settled."""

    def updated(solution: Solution) -> Problem | None:
        if solution.problem.likelihood.perfectly_fitted(solution.iterate.eta).all():
            return None  # the effects separate the rows, and their variance is infinite
        problem, change = RestrictedLikelihood(solution.iterate, quasi).best(rough)
        return None if change < _SETTLED else problem

    def refit(solution: Solution, problem: Problem) -> Solution:
        again = descend(solution.iterate.under(problem), options)
        history = (*solution.history, *again.history[1:])
        return replace(solution, iterate=again.iterate, converged=again.converged, history=history)

    if not solution.problem.n_variances:
        return solution
    # Under separation each round only moves further towards an infinite estimate.
    return alternate(solution, updated, refit, 2 if solution.separated else _MOST_ROUNDS)


def beside_covariates(problem: Problem, quasi: bool) -> Problem:
    """The problem at roughly the variances that go with the covariates alone."""
    if not problem.n_variances:
        return problem
    null = covariates_only(problem.with_blocks(block.reset() for block in problem.blocks))
    if null is None:
        return problem
    return RestrictedLikelihood(null, quasi).best(rough=True)[0].with_terms(problem.terms)


class _Products(NamedTuple):
    """J'WJ, Z'WJ and Z'WZ, for the dense design J and the sparse one Z."""

    dense: Array
    across: Array
    sparse: Gram


class Mode(NamedTuple):
    """The joint optimum of all blocks' coefficients, at some variances.

    Attributes
    ----------
    log_determinant : of the penalised information, less that of the penalties.
    factor : of the dense blocks' penalised information, once the sparse ones are eliminated.
    """

    objective: float
    log_determinant: float
    factor: Array


class RestrictedLikelihood:
    """As a function of the variances, with the tensor terms held to their tangents at a fit.

    A negative binomial's dispersion is the last of its arguments.
    """

    def __init__(self, iterate: Iterate, quasi: bool) -> None:
        problem, active = iterate.problem, iterate.penalty_model.active
        self._iterate, self._quasi, self._active = iterate, quasi, active
        self._dense = iterate.design if active.all() else iterate.design[:, active]
        self._sparse = joint_design(problem.random, len(iterate.eta))
        # The last mode, from which the next is searched for.
        self._step, self._effects = (
            np.zeros(active.sum()),
            effects_at(problem.likelihood, iterate.eta),
        )
        self._last: tuple[Likelihood | None, Working | None] = None, None
        self._known: tuple[Weight, _Products] | None = None

        weights = iterate.working.weight.diagonal
        self._searched = [block for block in problem.blocks if block.n_variances]
        self._variances = [block.variances(weights) for block in self._searched]
        columns = [(v.current, v.start, v.bounds, v.sizes) for v in self._variances]
        if (family := problem.response.family).estimates_dispersion:
            log = np.log([family.source.alpha])
            columns.append((log, log, np.array([_LOG_DISPERSIONS]), np.array([len(weights)])))
        self.current, self._start, self._bounds, self._sizes = map(
            np.concatenate, zip(*columns, strict=True)
        )

    def best(self, rough: bool = False) -> tuple[Problem, float]:
        """The problem at the best variances, and how far they moved."""
        units, first = np.sqrt(self._sizes), self(self._start)

        def value_and_slope(scaled: Array) -> tuple[float, Array]:
            value = self(at := scaled / units)
            rises = np.array([self(at + step) - value for step in _STEP * np.eye(len(at))])
            return value - first, rises / _STEP / units

        found = optimize.minimize(
            value_and_slope,
            self._start * units,
            jac=True,
            method="L-BFGS-B",
            bounds=self._bounds * units[:, None],
            options={"ftol": 1e-12, "gtol": 1e-2 if rough else 1e-4, "maxls": 10},
        )
        at = found.x / units
        # A singular covariance has many coordinates, and moving among them is no progress.
        present = first if np.array_equal(self._start, self.current) else self(self.current)
        gained = present - (first + found.fun) > _NO_GAIN
        return self.problem_at(at), float(np.abs(at - self.current).max()) if gained else 0.0

    def problem_at(self, at: Array) -> Problem:
        problem = self._iterate.problem
        parts = slices([block.n_variances for block in self._searched])
        moved: dict[Block, Block] = {
            block: variances.block_at(at[part])
            for block, variances, part in zip(self._searched, self._variances, parts, strict=True)
        }
        response: Any = problem.response
        if response.family.estimates_dispersion:
            response = replace(response, family=response.family.at(float(np.exp(at[-1]))))
        blocks = tuple(moved.get(block, block) for block in problem.blocks)
        return replace(problem, response=response, blocks=blocks)

    def __call__(self, at: Array) -> float:
        problem = self.problem_at(at)
        mode = self.mode(problem)
        return restricted_deviance(problem, mode.objective, mode.log_determinant, self._quasi)

    def mode(self, problem: Problem) -> Mode:
        """By Newton's method, with the sparse blocks eliminated from each step."""
        response, roots = problem.response, Roots(problem.random)
        dense, sparse, iterate = self._dense, self._sparse, self._iterate
        units, penalty = iterate.units[self._active], iterate.terms_penalty
        # A term's penalty is known about its present value. That of the covariates is taken about
        # zero, since a large new strength would otherwise leave only rounding.
        model = iterate.penalty_model
        slope, ridge = model.slope[self._active], model.ridge[self._active]
        origin, count = np.zeros(len(slope)), len(iterate.gamma)
        slope[:count], ridge[:count], origin[:count] = 0.0, problem.covariates.ridge, iterate.gamma

        def evaluated(step: Array, effects: Array, working: Any = None) -> tuple[float, Any]:
            if working is None:
                shift = dense @ step + sparse @ roots.times(effects)
                working = response.working(iterate.eta + shift)
            at = origin + step
            penalties = penalty + at @ (2 * slope + ridge * at) + effects @ effects
            return working.deviance + penalties, working

        step, effects = self._step, roots.solved(self._effects)
        implausible = not effects @ effects < 100 * len(effects) + self._iterate.objective
        if response.family.least_squares or implausible:
            effects = np.zeros(len(effects))
        # Only the penalties have changed since the last mode, if the effects are as they were.
        unmoved = response is self._last[0] and np.allclose(
            roots.times(effects), self._effects, rtol=1e-13, atol=0
        )
        objective, working = evaluated(step, effects, self._last[1] if unmoved else None)
        gain = np.inf
        for _ in range(100):
            products = self._products(response, working.weight)
            inner = roots.around(products.sparse).factorised()
            across = inner.lower(roots.transposed_times(products.across))
            outer = damped_factor(products.dense - across.T @ across, ridge, units, 1e-12)
            own = inner.lower(roots.transposed_times(sparse.T @ working.score) - effects)
            gradient = dense.T @ working.score - slope - ridge * (origin + step) - across.T @ own
            change = solve(outer, gradient)
            shift = inner.upper(own - across @ change)
            before, gain = gain, gradient @ change + own @ own
            # Under separation there is no mode, and gains that are negligible cease to fall.
            if gain <= 1e-19 * objective or before / 2 < gain <= 1e-11 * objective:
                break
            for _ in range(40):
                trial = evaluated(step + change, effects + shift)
                if trial[0] <= objective * (1 + 1e-13):
                    break
                change, shift = change / 2, shift / 2
            else:
                break
            step, effects, (objective, working) = step + change, effects + shift, trial
            if response.family.least_squares:
                break
        self._step, self._effects, self._last = step, roots.times(effects), (response, working)
        integrated = outer if problem.restricted else np.linalg.qr(outer[ridge > 0].T).R
        log_determinant = inner.log_determinant + 2 * np.log(np.abs(integrated.diagonal())).sum()
        return Mode(objective, float(log_determinant - np.log(ridge[ridge > 0]).sum()), outer)

    def _products(self, response: Likelihood, weight: Weight) -> _Products:
        if self._known is None or not (response.family.least_squares or weight is self._known[0]):
            across = self._sparse.T @ weight.times(self._dense)
            inner = weight.sparse_gram(self._sparse) if len(across) else Gram(np.zeros(0))
            self._known = weight, _Products(weight.gram(self._dense), across, inner)
        return self._known[1]
