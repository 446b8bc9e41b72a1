"""Blocks: sets of coefficients, each with its design and a penalty that may be zero."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tensorglm._fitting.problem import Covariates, Problem
from tensorglm._structures import Chart
from tensorglm._types import Array


class PenaltyModel(NamedTuple):
    """n times a penalty, to second order, for each coordinate."""

    slope: Array
    #: The second derivative, and one that is large enough for any step to be safe.
    curvature: Array
    upper: Array
    #: The part of `upper` that comes from holding factors at unit length.
    stiffness: Array
    #: False where a sparse penalty holds a coordinate at zero.
    active: Array


class Block(ABC):
    """Coefficients at one value. They add their design times `position` to the predictor."""

    @property
    @abstractmethod
    def position(self) -> Array: ...

    @abstractmethod
    def design(self) -> tuple[Array, Array]:
        """The predictor's derivative, (n, size), and the mean row that was taken out of it."""

    def penalty(self) -> float:
        return 0.0

    def penalty_model(self) -> PenaltyModel:
        slope, curvature, upper, stiffness = np.zeros((4, len(self.position)))
        return PenaltyModel(slope, curvature, upper, stiffness, np.ones(len(slope), bool))

    def units(self, diagonal: Array) -> Array:
        """From the information's diagonal, which is not all zero, a typical entry for each.

        One value serves a whole block, so that directions the data cannot see keep their
        shortest value, zero, and rounding noise in them is not mistaken for information.
        """
        return np.full_like(diagonal, diagonal.mean())


@dataclass(frozen=True, eq=False)
class CovariateBlock(Block):
    covariates: Covariates
    gamma: Array

    @property
    def position(self) -> Array:
        return self.gamma

    def design(self) -> tuple[Array, Array]:
        return self.covariates.basis, np.zeros_like(self.gamma)


class TermBlock(Block):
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
        return self.term.penalty._value(self.chart.values)

    def penalty_model(self) -> PenaltyModel:
        model, chart = super().penalty_model(), self.chart
        derivatives = self.problem.likelihood.n * np.array(
            self.term.penalty._derivatives(chart.values)
        )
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
