"""A problem evaluated at one value of its parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tensorglm._fitting.linalg import gram
from tensorglm._fitting.problem import Problem
from tensorglm._likelihoods import Working
from tensorglm._structures import Chart, Point, slices
from tensorglm._types import Array


class PenaltyModel(NamedTuple):
    """n times the penalties, to second order, for each coordinate."""

    slope: Array
    #: The second derivative, and one that is large enough for any step to be safe.
    bend: Array
    upper: Array
    #: The part of `upper` that comes from holding factors at unit length.
    stiffness: Array
    #: False where a sparse penalty holds a coordinate at zero.
    active: Array


@dataclass(frozen=True, eq=False)
class State:
    """Coordinates are the covariates' (in their basis, for centred arrays), then each chart's.

    Attributes
    ----------
    design : (n, k), the derivative of the predictor.
    means : for each term, the design of the mean array that was taken out of it.
    eta : (n,), the linear predictor without the offset.
    """

    problem: Problem
    gamma: Array
    charts: tuple[Chart, ...]
    design: Array
    means: tuple[Array, ...]
    eta: Array

    @classmethod
    def at(
        cls, problem: Problem, gamma: Array, charts: Sequence[Chart], near: "State | None" = None
    ) -> "State":
        """One pass over each term's arrays, but for designs that `near` already holds."""
        blocks, means, fresh = [problem.covariates.basis], [], near is None
        for index, (term, chart) in enumerate(zip(problem.terms, charts, strict=True)):
            if near is not None and (term.structure.linear or chart is near.charts[index]):
                blocks.append(near.design[:, near.slices[index + 1]])
                means.append(near.means[index])
            else:
                design, fresh = chart.design(term.arrays), True
                means.append(problem.shares[index] @ design)
                blocks.append(problem.centred(index, design))
        design = np.hstack(blocks) if fresh or near is None else near.design
        eta = design @ np.concatenate([gamma, *(chart.position for chart in charts)])
        return cls(problem, gamma, tuple(charts), design, tuple(means), eta)

    def moved(self, step: Array) -> "State":
        charts = [
            chart.move(step[part]) if step[part].any() else chart
            for chart, part in zip(self.charts, self.slices[1:], strict=True)
        ]
        return State.at(self.problem, self.gamma + step[self.slices[0]], charts, self)

    def towards(self, eta: Array) -> "State":
        """With the covariates' coefficients set to bring the predictor closest to `eta`."""
        basis = self.problem.covariates.basis
        change = basis.T @ (eta - self.eta)
        return replace(self, gamma=self.gamma + change, eta=self.eta + basis @ change)

    def under(self, problem: Problem) -> "State":
        """The same parameters under another response, dispersion or penalty strength."""
        state = replace(self, problem=problem)
        if problem.likelihood is self.problem.likelihood and "fisher" in self.__dict__:
            state.__dict__["fisher"] = self.fisher
        return state

    @cached_property
    def slices(self) -> list[slice]:
        return slices([len(self.gamma), *(chart.size for chart in self.charts)])

    @property
    def points(self) -> list[Point]:
        return [chart.point for chart in self.charts]

    @cached_property
    def working(self) -> Working:
        return self.problem.likelihood.working(self.eta)

    @property
    def deviance(self) -> float:
        return self.working.deviance

    @cached_property
    def objective(self) -> float:
        pairs = zip(self.problem.terms, self.charts, strict=True)
        total = sum(t.penalty._value(chart.values) for t, chart in pairs if t.penalty is not None)
        return self.deviance + 2 * self.problem.likelihood.n * total

    @property
    def merit(self) -> float:
        """The objective, in a form that can be compared across estimated dispersions."""
        return self.objective + self.problem.likelihood.deviance_shift

    @cached_property
    def fisher(self) -> Array:
        """The expected information at unit dispersion."""
        return gram(self.design, self.working.weight)

    def fisher_of(self, active: Array) -> Array:
        if active.all():
            return self.fisher
        return gram(self.design[:, active], self.working.weight)

    @cached_property
    def penalty_model(self) -> PenaltyModel:
        size, n = self.design.shape[1], self.problem.likelihood.n
        slope, bend, upper, stiffness = np.zeros((4, size))
        active = np.ones(size, dtype=bool)
        for term, chart, part in zip(self.problem.terms, self.charts, self.slices[1:], strict=True):
            if term.penalty is not None:
                derivatives = n * np.array(term.penalty._derivatives(chart.values))
                for target, values in zip((slope, bend, upper), derivatives, strict=True):
                    target[part][chart.penalised] = values
                slope[part][chart.penalised] += chart.tilt(derivatives[0])
                stiffness[part] = chart.stiffness(derivatives[0])
                active[part][chart.penalised] = term.quadratic | (chart.values != 0)
        return PenaltyModel(slope, bend, upper + stiffness, stiffness, active)

    @cached_property
    def units(self) -> Array:
        """A typical diagonal entry of the information for each coordinate; always positive.

        One value serves a whole term, so that directions the data cannot see keep their
        shortest value, zero, and rounding noise in them is not mistaken for information.
        """
        units = np.einsum("n,nk,nk->k", self.working.weight, self.design, self.design)
        for chart, part in zip((None, *self.charts), self.slices, strict=True):
            block = units[part]
            if not block.any():
                block[:] = 1.0
            elif chart is not None and chart.voxelwise:
                block[:] = np.where(block > 1e-20 * block.max(), block, block.mean())
            else:
                block[:] = block.mean()
        return units

    def score_array(self, index: int) -> Array:
        return self.problem.score_arrays(index, self.working.score[:, None])[0]

    def curvature(self) -> Array:
        """The expected information minus the observed one."""
        likelihood, size = self.problem.likelihood, self.design.shape[1]
        if likelihood.family.canonical:
            result = np.zeros((size, size))
        else:
            result = gram(self.design, self.working.weight - likelihood.observed_weight(self.eta))
        for index, (chart, part) in enumerate(zip(self.charts, self.slices[1:], strict=True)):
            if not chart.structure.linear:
                result[part, part] += chart.curvature(self.score_array(index))
        return result

    def covariate_map(self) -> Array:
        """(q, k): from coordinates to the covariates' coefficients for the uncentred arrays."""
        covariates = self.problem.covariates
        shifts = (
            -np.outer(covariates.basis.T @ term.multiplier, mean)
            for term, mean in zip(self.problem.terms, self.means, strict=True)
        )
        return covariates.to_params @ np.hstack([np.eye(covariates.rank), *shifts])

    def covariate_params(self) -> Array:
        position = np.concatenate([self.gamma, *(chart.position for chart in self.charts)])
        return self.covariate_map() @ position

    def predict(self, other: Problem) -> Array:
        """The predictor for other rows of the same model."""
        eta = other.covariates.matrix @ self.covariate_params()
        for term, chart in zip(other.terms, self.charts, strict=True):
            eta += term.multiplier * term.arrays.inner(chart.structure.dense(chart.point))
        return eta
