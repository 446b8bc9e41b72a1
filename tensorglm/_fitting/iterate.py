"""A problem evaluated at one value of its parameters."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tensorglm._fitting.blocks import Covariates
from tensorglm._fitting.problem import Problem
from tensorglm._likelihoods import Likelihood, Working
from tensorglm._structures import Chart, Point, slices
from tensorglm._types import Array


class PenaltyModel(NamedTuple):
    """Half of what a penalty adds to the deviance, to second order, for each coordinate."""

    slope: Array
    #: The second derivative, and one that is large enough for any step to be safe.
    curvature: Array
    upper: Array
    #: The part of `upper` that comes from holding factors at unit length.
    stiffness: Array
    #: False where a sparse penalty holds a coordinate at zero.
    active: Array

    @property
    def ridge(self) -> Array:
        """What the penalty adds to the information."""
        return np.maximum(self.curvature, 0) + self.stiffness


class _Coefficients(ABC):
    """A block's at one value. They add their design times `position` to the predictor."""

    @property
    @abstractmethod
    def position(self) -> Array: ...

    @abstractmethod
    def design(self) -> tuple[Array, Array]:
        """The predictor's derivative, (n, size), and the mean row that was taken out of it."""

    @abstractmethod
    def penalty(self) -> float:
        """What the block's penalty adds to the deviance."""

    @abstractmethod
    def penalty_model(self) -> PenaltyModel: ...

    def units(self, diagonal: Array) -> Array:
        """From the information's diagonal, which is not all zero, a typical entry for each.

        One value serves a whole block, so that directions the data cannot see keep their
        shortest value, zero, and rounding noise in them is not mistaken for information.
        """
        return np.full_like(diagonal, diagonal.mean())


@dataclass(frozen=True, eq=False)
class _CovariateCoefficients(_Coefficients):
    covariates: Covariates
    gamma: Array

    @property
    def position(self) -> Array:
        return self.gamma

    def design(self) -> tuple[Array, Array]:
        return self.covariates.design, np.zeros_like(self.gamma)

    def penalty(self) -> float:
        return float(self.covariates.ridge @ self.gamma**2)

    def penalty_model(self) -> PenaltyModel:
        ridge = self.covariates.ridge
        return PenaltyModel(ridge * self.gamma, ridge, ridge, 0 * ridge, np.ones(len(ridge), bool))


class _TermCoefficients(_Coefficients):
    """One term of a problem, in the coordinates of a chart."""

    def __init__(self, problem: Problem, index: int, chart: Chart) -> None:
        self.problem, self.index, self.chart = problem, index, chart
        self.term = problem.terms[index]

    @property
    def position(self) -> Array:
        return self.chart.position

    def design(self) -> tuple[Array, Array]:
        design = self.chart.design(self.term.arrays)
        mean = self.problem.shares[self.index] @ design
        return self.problem.centred(self.index, design, mean), mean

    def penalty(self) -> float:
        return 2 * self.problem.response.n * self.term.penalty._value(self.chart.values)

    def penalty_model(self) -> PenaltyModel:
        chart, n = self.chart, self.problem.response.n
        slope, curvature, upper, stiffness = np.zeros((4, len(self.position)))
        model = PenaltyModel(slope, curvature, upper, stiffness, np.ones(len(slope), bool))
        derivatives = n * np.array(self.term.penalty._derivatives(chart.values))
        if self.term.quadratic and not derivatives.any():
            return model
        for target, values in zip(model, derivatives, strict=False):
            target[chart.penalised] = values
        model.slope[chart.penalised] += chart.balancing_slopes(derivatives[0])
        model.stiffness[:] = chart.stiffness(derivatives[0])
        model.upper[:] += model.stiffness
        model.active[chart.penalised] = self.term.quadratic | (chart.values != 0)
        return model

    def units(self, diagonal: Array) -> Array:
        if self.chart.voxelwise:
            return np.where(diagonal > 1e-20 * diagonal.max(), diagonal, diagonal.mean())
        return super().units(diagonal)


@dataclass(frozen=True, eq=False)
class Iterate:
    """Coordinates are the covariates' (in their design, for centred arrays), then each chart's.

    Attributes
    ----------
    design : (n, k), the derivative of the predictor.
    means : for each block, the mean row that was taken out of its design.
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
        cls, problem: Problem, gamma: Array, charts: Sequence[Chart], near: "Iterate | None" = None
    ) -> "Iterate":
        """One pass over each term's arrays, but for designs that `near` already holds."""
        blocks, designs, means = _coefficients(problem, gamma, charts), [], []
        moved = [False] + [
            near is None or not (chart.structure.linear or chart is near.charts[index])
            for index, chart in enumerate(charts)
        ]
        for number, block in enumerate(blocks):
            if near is None or moved[number]:
                design, mean = block.design()
            else:
                design, mean = near.design[:, near.slices[number]], near.means[number]
            designs.append(design)
            means.append(mean)
        design = _side_by_side(designs) if near is None or any(moved) else near.design
        eta = design @ np.concatenate([block.position for block in blocks])
        return cls(problem, gamma, tuple(charts), design, tuple(means), eta)

    def moved(self, step: Array) -> "Iterate":
        charts = [
            chart.move(step[part]) if step[part].any() else chart
            for chart, part in zip(self.charts, self.term_slices, strict=True)
        ]
        moved = Iterate.at(self.problem, self.gamma + step[self.slices[0]], charts, self)
        if moved.design is self.design and self.problem.likelihood.family.least_squares:
            self._share_information(moved)
        return moved

    def towards(self, eta: Array) -> "Iterate":
        """With the covariates' coefficients set to bring the predictor closest to `eta`."""
        covariates = self.problem.covariates
        change = covariates.coordinates(eta - self.eta)
        return replace(self, gamma=self.gamma + change, eta=self.eta + covariates.design @ change)

    def under(self, problem: Problem) -> "Iterate":
        """The same parameters under another response, dispersion or penalty strength."""
        iterate = replace(self, problem=problem)
        if problem.likelihood is self.problem.likelihood:
            self._share_information(iterate, "score_arrays")
        return iterate

    def _share_information(self, other: "Iterate", *more: str) -> None:
        known = vars(self)
        vars(other).update({k: known[k] for k in ("fisher", "units", *more) if k in known})

    @cached_property
    def _parts(self) -> list[_Coefficients]:
        return _coefficients(self.problem, self.gamma, self.charts)

    @cached_property
    def slices(self) -> list[slice]:
        return slices([len(block.position) for block in self._parts])

    @property
    def term_slices(self) -> list[slice]:
        return self.slices[1:]

    @property
    def position(self) -> Array:
        return np.concatenate([part.position for part in self._parts])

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
    def penalty(self) -> float:
        return self._parts[0].penalty() + self.terms_penalty

    @cached_property
    def terms_penalty(self) -> float:
        return sum(part.penalty() for part in self._parts[1:])

    @property
    def objective(self) -> float:
        return self.deviance + self.penalty

    @property
    def merit(self) -> float:
        """The objective, in a form that can be compared across estimated dispersions."""
        return self.objective + self.problem.likelihood.deviance_shift

    @cached_property
    def fisher(self) -> Array:
        """The expected information at unit dispersion."""
        return self.working.weight.gram(self.design)

    def fisher_of(self, active: Array) -> Array:
        if active.all():
            return self.fisher
        return self.working.weight.gram(self.design[:, active])

    @cached_property
    def penalty_model(self) -> PenaltyModel:
        parts = zip(*(block.penalty_model() for block in self._parts), strict=True)
        return PenaltyModel(*map(np.concatenate, parts))

    @cached_property
    def units(self) -> Array:
        """A typical diagonal entry of the information for each coordinate; always positive."""
        units = self.working.weight.squares(self.design)
        for block, part in zip(self._parts, self.slices, strict=True):
            units[part] = block.units(units[part]) if units[part].any() else 1.0
        return units

    @cached_property
    def score_arrays(self) -> dict[int, Array]:
        """Those of the terms that are not linear, by position: one pass each."""
        curved = (i for i, chart in enumerate(self.charts) if not chart.structure.linear)
        return {index: self.problem.score_array(index, self.working.score) for index in curved}

    def curvature(self, arrays: dict[int, Array] | None = None) -> Array:
        """The expected information minus the observed one. `arrays` may be a neighbour's."""
        result = np.zeros((self.design.shape[1],) * 2)
        result += self.problem.likelihood.excess_information(self.eta, self.design)
        for index, array in (self.score_arrays if arrays is None else arrays).items():
            part = self.term_slices[index]
            result[part, part] += self.charts[index].curvature(array)
        return result

    def covariate_map(self) -> Array:
        """(q, k): from coordinates to the covariates' coefficients for the uncentred arrays."""
        covariates = self.problem.covariates
        shifts = (
            -np.outer(covariates.coordinates(term.multiplier), mean)
            for term, mean in zip(self.problem.terms, self.means[1:], strict=True)
        )
        return covariates.to_coefficients @ np.hstack([np.eye(len(self.gamma)), *shifts])

    def covariate_params(self) -> Array:
        return self.covariate_map() @ self.position

    def shift_gradient(self) -> Array:
        """(k,): of the constant that centring took from a model with no intercept to put it in."""
        covariates = self.problem.covariates
        if not covariates.beside_intercept:
            return np.zeros(self.design.shape[1])
        pairs = zip(self.problem.terms, self.means[1:], strict=True)
        own = [np.zeros_like(self.gamma), *(term.multiplier.mean() * mean for term, mean in pairs)]
        return covariates.matrix.mean(axis=0) @ self.covariate_map() + np.concatenate(own)

    @cached_property
    def predictor(self) -> Array:
        """`eta` as the reported coefficients give it, which it equals up to that constant."""
        return self.eta + self.shift_gradient() @ self.position

    def for_held_out(self, other: Problem) -> tuple[Array, Likelihood]:
        """The predictor for other rows, and their likelihood under this fit."""
        likelihood = self.problem.likelihood.held_out(other.likelihood, self.predictor)
        return self.predict(other), likelihood

    def held_out_deviances(self, other: Problem) -> Array:
        eta, likelihood = self.for_held_out(other)
        return likelihood.deviances(eta)

    def predict(self, other: Problem) -> Array:
        """The predictor for other rows of the same model."""
        eta = other.covariates.matrix @ self.covariate_params()
        for term, chart in zip(other.terms, self.charts, strict=True):
            eta += term.multiplier * chart.inner(term.arrays, term.span)
        return eta


def _side_by_side(designs: list[Array]) -> Array:
    used = [design for design in designs if design.size]
    return used[0] if len(used) == 1 else np.hstack(designs)


def _coefficients(problem: Problem, gamma: Array, charts: Sequence[Chart]) -> list[_Coefficients]:
    terms = (_TermCoefficients(problem, index, chart) for index, chart in enumerate(charts))
    return [_CovariateCoefficients(problem.covariates, gamma), *terms]
