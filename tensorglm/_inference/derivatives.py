"""The log-likelihood's derivatives with respect to the identifiable parameters."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._fitting import Problem
from tensorglm._inference.estimate import Estimate
from tensorglm._structures import Anchors, slices
from tensorglm._types import Array


class Derivatives:
    """At `params`, at unit dispersion and without any penalty."""

    def __init__(
        self, problem: Problem, estimate: Estimate, anchors: Sequence[Anchors], params: Array
    ) -> None:
        self.problem, self.structures = problem, estimate.structures
        self.points = estimate.points_at(anchors, params)
        self.anchors = anchors
        self.arrays = [Contractor(term.arrays.cohort) for term in problem.terms]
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
            block = self.structures[index].by_parameter(block, self.anchors[index])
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
            half = structure.by_parameter(second + second.T, anchors)
            hessian[part, part] += structure.by_parameter(half.T, anchors)
        return hessian
