"""A finished fit, which every test starts from, and the derivatives of its log-likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tensorglm._fitting import Options, Solution, unsupported
from tensorglm._inference.assumptions import Assumptions
from tensorglm._inference.estimate import Estimate
from tensorglm._inference.nesting import Nesting, not_nested
from tensorglm._structures import Anchors, Structure, slices
from tensorglm._types import Array


@dataclass(frozen=True)
class Fit:
    """A solution, with how it was found and what is assumed about its errors."""

    solution: Solution
    options: Options
    assumptions: Assumptions

    @property
    def quasi(self) -> bool:
        return self.assumptions.is_quasi(self.solution.problem.likelihood.family)

    @property
    def maximises_likelihood(self) -> bool:
        """Is it the maximum of a likelihood, or a quasi-likelihood, whose variance is trusted?"""
        return self._obstacle is None

    @property
    def without_likelihood(self) -> str | None:
        """What keeps this fit from having a likelihood ratio, if anything."""
        return self._obstacle or ("a quasi-likelihood scale" if self.quasi else None)

    @property
    def _obstacle(self) -> str | None:
        if self.solution.problem.penalised:
            return "a penalty"
        if self.options.bias_reduction:
            return "bias reduction"
        return f"cov_type={self.assumptions.cov_type!r}" if self.assumptions.robust else None

    def require_penalties_of(self, restricted: "Fit", nesting: Nesting) -> None:
        smaller = restricted.solution.problem.terms
        for term, link in zip(self.solution.problem.terms, nesting.links, strict=True):
            if link and smaller[link[0]].penalised and not term.penalised:
                name = smaller[link[0]].name
                raise not_nested(f"{name!r} is penalised in the restricted model alone")

    def rank_doubts(self) -> list[str]:
        terms = self.solution.problem.terms
        return [rank_doubt(terms[index].name) for index in unsupported(self.solution)]


def rank_doubt(name: str) -> str:
    return (
        f"The data do not support the ranks of {name!r}: its weakest component could be noise. "
        "The scale, the standard errors and the Wald p-values of covariates and voxels may be too "
        "small. Lower the ranks, add a penalty, or test covariates with partial_test."
    )


class Derivatives:
    """At `params`, at unit dispersion and without any penalty."""

    def __init__(
        self, solution: Solution, estimate: Estimate, anchors: Sequence[Anchors], params: Array
    ) -> None:
        problem = solution.problem
        self.problem, self.structures = problem, estimate.structures
        self.points = estimate.points_at(anchors, params)
        self.anchors = anchors
        self.arrays = solution.arrays
        self.eta = problem.covariates.matrix @ params[: len(estimate.gamma)]
        for index, term in enumerate(problem.terms):
            dense = self.structures[index].dense(self.points[index])
            self.eta = self.eta + term.multiplier * self.arrays[index].inner(dense)
        self.working = problem.likelihood.working(self.eta)

    @cached_property
    def jacobian(self) -> Array:
        blocks = [self.problem.covariates.matrix]
        for index, term in enumerate(self.problem.terms):
            block = self.structures[index].jacobian(self.arrays[index], self.points[index])
            block = _by_parameter(self.structures[index], block, self.anchors[index])
            blocks.append(block * term.multiplier[:, None])
        return np.hstack(blocks)

    def score(self) -> Array:
        return self.jacobian.T @ self.working.score

    def information(self) -> Array:
        return self.working.weight.gram(self.jacobian)

    def hessian(self) -> Array:
        excess = self.problem.likelihood.excess_information(self.eta, self.jacobian)
        hessian = excess - self.information()
        parts = slices(
            [self.problem.covariates.matrix.shape[1], *(s.size for s in self.structures)]
        )
        for index, (term, structure) in enumerate(
            zip(self.problem.terms, self.structures, strict=True)
        ):
            weights = (term.multiplier * self.working.score)[:, None]
            array = self.arrays[index].weighted_sums(weights)[0]
            second, blocks = np.zeros((structure.n_entries,) * 2), structure.block_slices
            for (a, b), block in structure.curvature(self.points[index], array).items():
                second[blocks[a], blocks[b]] = block
            anchors, part = self.anchors[index], parts[index + 1]
            half = _by_parameter(structure, second + second.T, anchors)
            hessian[part, part] += _by_parameter(structure, half.T, anchors)
        return hessian


def _by_parameter(structure: Structure, derivatives: Array, anchors: Anchors) -> Array:
    """From derivatives in the entries, along the last axis, to those in the parameters."""
    free = np.flatnonzero(structure.free(anchors))
    mirrors = structure.mirrors[free]
    return derivatives[..., free] + derivatives[..., mirrors] * (mirrors != free)
