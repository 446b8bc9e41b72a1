"""A problem evaluated at one value of its parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tensorglm._fitting.blocks import Block, CovariateBlock, PenaltyModel, TermBlock
from tensorglm._fitting.problem import Problem
from tensorglm._likelihoods import Likelihood, Working
from tensorglm._structures import Chart, Point, slices
from tensorglm._types import Array


@dataclass(frozen=True, eq=False)
class Iterate:
    """Coordinates are the covariates' (in their basis, for centred arrays), then each chart's.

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
        blocks, designs, means = _blocks(problem, gamma, charts), [], []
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
            for chart, part in zip(self.charts, self.slices[1:], strict=True)
        ]
        moved = Iterate.at(self.problem, self.gamma + step[self.slices[0]], charts, self)
        if moved.design is self.design and self.problem.likelihood.family.least_squares:
            self._share_information(moved)
        return moved

    def towards(self, eta: Array) -> "Iterate":
        """With the covariates' coefficients set to bring the predictor closest to `eta`."""
        basis = self.problem.covariates.basis
        change = basis.T @ (eta - self.eta)
        return replace(self, gamma=self.gamma + change, eta=self.eta + basis @ change)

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
    def blocks(self) -> list[Block]:
        return _blocks(self.problem, self.gamma, self.charts)

    @cached_property
    def slices(self) -> list[slice]:
        return slices([len(block.position) for block in self.blocks])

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
        total = sum(block.penalty() for block in self.blocks)
        return self.deviance + 2 * self.problem.likelihood.n * total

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
        parts = zip(*(block.penalty_model() for block in self.blocks), strict=True)
        return PenaltyModel(*map(np.concatenate, parts))

    @cached_property
    def units(self) -> Array:
        """A typical diagonal entry of the information for each coordinate; always positive."""
        units = self.working.weight.squares(self.design)
        for block, part in zip(self.blocks, self.slices, strict=True):
            units[part] = block.units(units[part]) if units[part].any() else 1.0
        return units

    @cached_property
    def score_arrays(self) -> dict[int, Array]:
        """Those of the terms that are not linear, by position: one pass each."""
        curved = (i for i, chart in enumerate(self.charts) if not chart.structure.linear)
        return {index: self.problem.score_array(index, self.working.score) for index in curved}

    def curvature(self, arrays: dict[int, Array] | None = None) -> Array:
        """The expected information minus the observed one. A neighbour may lend its `arrays`."""
        result = np.zeros((self.design.shape[1],) * 2)
        result += self.problem.likelihood.excess_information(self.eta, self.design)
        for index, array in (self.score_arrays if arrays is None else arrays).items():
            part = self.slices[index + 1]
            result[part, part] += self.charts[index].curvature(array)
        return result

    def covariate_map(self) -> Array:
        """(q, k): from coordinates to the covariates' coefficients for the uncentred arrays."""
        covariates = self.problem.covariates
        shifts = (
            -np.outer(covariates.basis.T @ term.multiplier, mean)
            for term, mean in zip(self.problem.terms, self.means[1:], strict=True)
        )
        return covariates.to_params @ np.hstack([np.eye(covariates.rank), *shifts])

    def covariate_params(self) -> Array:
        return self.covariate_map() @ np.concatenate([block.position for block in self.blocks])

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
        return self.eta + self.shift_gradient() @ np.concatenate([b.position for b in self.blocks])

    def for_held_out(self, other: Problem) -> tuple[Array, Likelihood]:
        """The predictor for other rows, and their likelihood under this fit."""
        return self.predict(other), self.problem.likelihood.held_out(
            other.likelihood, self.predictor
        )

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


def _blocks(problem: Problem, gamma: Array, charts: Sequence[Chart]) -> list[Block]:
    terms = (TermBlock(problem, index, chart) for index, chart in enumerate(charts))
    return [CovariateBlock(problem.covariates, gamma), *terms]
