"""The variances of random effects, by restricted likelihood on a fit's tangent design."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from tensorglm._fitting.iterate import Iterate
from tensorglm._fitting.newton_step import damped_factor
from tensorglm._fitting.problem import Problem
from tensorglm._fitting.solver import Options, Solution, descend
from tensorglm._fitting.starts import covariates_only
from tensorglm._fitting.systems import solve
from tensorglm._likelihoods import Likelihood, Weight, Working
from tensorglm._likelihoods.factors import Gram
from tensorglm._likelihoods.mixed import MixedLikelihood
from tensorglm._types import Array

_MOST_ROUNDS = 30
_SETTLED = 1e-4
# Of log(1 + variance x a level's information): linear near zero, and logarithmic far from it.
_LARGEST, _STEP = 25.0, 2e-6
_LOG_DISPERSIONS = (-16.0, 9.0)


def with_variances(
    solution: Solution, options: Options, quasi: bool, rough: bool = False
) -> Solution:
    """Update the variances and the coefficients in turn, until the variances have settled."""
    if not isinstance(solution.problem.likelihood, MixedLikelihood):
        return solution
    for _ in range(_MOST_ROUNDS):
        likelihood, change = RestrictedLikelihood(solution.iterate, quasi).best(rough)
        if change < _SETTLED:
            return solution
        again = descend(
            solution.iterate.under(solution.problem.with_likelihood(likelihood)), options
        )
        history = (*solution.history, *again.history[1:])
        solution = replace(
            solution, iterate=again.iterate, converged=again.converged, history=history
        )
    return replace(solution, converged=False)


def beside_covariates(problem: Problem, quasi: bool) -> Likelihood:
    """The likelihood at roughly the variances that go with the covariates alone."""
    if not isinstance(likelihood := problem.likelihood, MixedLikelihood):
        return likelihood
    null = covariates_only(problem.with_likelihood(likelihood.at([0.0] * len(likelihood.blocks))))
    return likelihood if null is None else RestrictedLikelihood(null, quasi).best(rough=True)[0]


class _Products(NamedTuple):
    """J'WJ, Z'WJ and Z'WZ."""

    fixed: Array
    across: Array
    random: Gram


class RestrictedLikelihood:
    """As a function of the variances. Coefficients and effects are at their joint mode for each.

    A negative binomial's dispersion is the last of its arguments, since effects that had been
    fitted would hide some of it.
    """

    def __init__(self, iterate: Iterate, quasi: bool) -> None:
        likelihood, model = iterate.problem.likelihood, iterate.penalty_model
        assert isinstance(likelihood, MixedLikelihood)
        self._iterate, self._likelihood, active = iterate, likelihood, model.active
        self._design = iterate.design if active.all() else iterate.design[:, active]
        self._slope, self._units = model.slope[active], iterate.units[active]
        self._ridge = (np.maximum(model.curvature, 0) + model.stiffness)[active]
        self._penalty = iterate.objective - iterate.deviance
        self._free_scale = quasi or not likelihood.family.fixed_scale
        self._effects = np.concatenate(likelihood.effects(iterate.eta))
        self._step = np.zeros(len(self._slope))
        weight = iterate.working.weight.diagonal
        self._information = np.array(
            [weight @ b.values**2 / b.size or 1.0 for b in likelihood.blocks]
        )
        self._last: tuple[Likelihood | None, Working | None] = None, None
        self._known: tuple[Weight, _Products] | None = None
        self.start = np.log1p(self._information * [b.sd**2 for b in likelihood.blocks])
        if likelihood.family.estimates_dispersion:
            self.start = np.append(self.start, np.log(likelihood.family.source.alpha))

    def best(self, rough: bool = False) -> tuple[MixedLikelihood, float]:
        """The likelihood at the best variances, and how far they moved."""
        bounds = [(0.0, _LARGEST)] * len(self._information) + [_LOG_DISPERSIONS]
        low, high = np.transpose(bounds[: len(self.start)])
        # Curvatures grow with the numbers of levels, which would make the first step a leap.
        sizes = [block.size for block in self._likelihood.blocks] + [len(self._design)]
        units = np.sqrt(sizes[: len(self.start)])

        def value_and_slope(scaled: Array) -> tuple[float, Array]:
            value = self(at := scaled / units)
            rises = np.array([self(at + step) - value for step in _STEP * np.eye(len(at))])
            return value - first, rises / _STEP / units

        first = self(self.start)
        found = optimize.minimize(
            value_and_slope,
            self.start * units,
            jac=True,
            method="L-BFGS-B",
            bounds=list(zip(low * units, high * units, strict=True)),
            options={"ftol": 1e-12, "gtol": 1e-2 if rough else 1e-4, "maxls": 10},
        )
        return self.likelihood_at(found.x / units), float(
            np.abs(found.x / units - self.start).max()
        )

    def likelihood_at(self, at: Array) -> MixedLikelihood:
        plain: Any = self._likelihood.plain
        if len(at) > len(self._information):
            plain = replace(plain, family=plain.family.at(float(np.exp(at[-1]))))
        variances = np.expm1(at[: len(self._information)]) / self._information
        return self._likelihood.at(np.sqrt(variances), plain)

    def __call__(self, at: Array) -> float:
        """Minus twice the restricted log-likelihood, up to a constant."""
        likelihood = self.likelihood_at(at)
        objective, log_determinant, _ = self.mode(likelihood)
        if not self._free_scale:
            return objective + likelihood.deviance_shift + log_determinant
        left = likelihood.n - self._iterate.problem.unpenalised_size
        return float(left * np.log(max(objective, 1e-300)) + log_determinant)

    def mode(self, likelihood: MixedLikelihood) -> tuple[float, float, Array]:
        """The least objective, with the Hessian's log-determinant and the coefficients' factor."""
        plain, sds = likelihood.plain, likelihood.sds
        design, random = self._design, self._likelihood.design

        def evaluated(step: Array, effects: Array, working: Any = None) -> tuple[float, Any]:
            if working is None:
                shift = design @ step + random @ (sds * effects)
                working = plain.working(self._iterate.eta + shift)
            penalty = self._penalty + step @ (2 * self._slope + self._ridge * step)
            return working.deviance + penalty + effects @ effects, working

        step, effects = self._step, self._effects / np.where(sds > 0, sds, np.inf)
        if (
            plain.family.least_squares
            or not effects @ effects < 100 * len(effects) + self._iterate.objective
        ):
            effects = np.zeros(len(sds))
        # Only the effects' penalty has changed since the last mode, if they are as they were.
        unmoved = np.array_equal(effects == 0, self._effects == 0) and plain is self._last[0]
        objective, working = evaluated(step, effects, self._last[1] if unmoved else None)
        for _ in range(100):
            products = self._products(plain, working.weight)
            inner = products.random.scaled(sds).factorised()
            across = inner.lower(sds[:, None] * products.across)
            outer = damped_factor(
                products.fixed - across.T @ across, self._ridge, self._units, 1e-12
            )
            own = inner.lower(sds * (random.T @ working.score) - effects)
            gradient = design.T @ working.score - self._slope - self._ridge * step - across.T @ own
            change = solve(outer, gradient)
            shift = inner.upper(own - across @ change)
            if gradient @ change + own @ own <= 1e-19 * objective:
                break
            for _ in range(40):
                trial = evaluated(step + change, effects + shift)
                if trial[0] <= objective * (1 + 1e-13):
                    break
                change, shift = change / 2, shift / 2
            else:
                break
            step, effects, (objective, working) = step + change, effects + shift, trial
            if plain.family.least_squares:
                break
        self._step, self._effects, self._last = step, sds * effects, (plain, working)
        return objective, inner.log_determinant + 2 * float(np.log(outer.diagonal()).sum()), outer

    def _products(self, plain: Likelihood, weight: Weight) -> _Products:
        if self._known is None or not (plain.family.least_squares or weight is self._known[0]):
            random = self._likelihood.design
            across = random.T @ weight.times(self._design)
            found = _Products(weight.gram(self._design), across, weight.sparse_gram(random))
            self._known = weight, found
        return self._known[1]
