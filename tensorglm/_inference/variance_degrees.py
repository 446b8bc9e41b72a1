"""Satterthwaite's degrees of freedom for a model whose random effects' variances are estimated."""

from functools import cached_property

import numpy as np

from tensorglm._fitting import RestrictedLikelihood, Solution
from tensorglm._inference.satterthwaite import Satterthwaite
from tensorglm._types import Array

# In the arguments of the restricted likelihood, which are about logarithms.
_STEP, _AT_ZERO = 1e-2, 1e-4


class VarianceDegrees(Satterthwaite):
    """Two over the variance of the log of a contrast's variance, by the delta method."""

    def __init__(self, solution: Solution, free_scale: bool) -> None:
        super().__init__(solution, np.arange(len(solution.problem.likelihood)))
        self._free_scale = free_scale

    def _along(self, directions: Array) -> Array:
        changes, covariance = self._sensitivity
        squares = np.maximum(np.square(directions).sum(axis=1), 1e-300)
        slopes = np.sum((directions @ changes) * directions, axis=-1) / squares
        spread = np.sum(slopes * (covariance @ slopes), axis=0)
        spread += 2 / self._solution.df_resid if self._free_scale else 2e-6
        return np.maximum(2 / spread, 1.0)

    @cached_property
    def _sensitivity(self) -> tuple[Array, Array]:
        """The covariance's slope in each variance that is not zero, and the covariance of those."""
        information = self._solution.information
        criterion = RestrictedLikelihood(self._solution.iterate, self._free_scale)
        at, root = criterion.start, information.root[information.active]
        inside = np.abs(at) > _AT_ZERO
        sizes = np.minimum(_STEP, np.abs(at[inside]) / 3)
        steps = np.eye(len(at))[inside] * sizes[:, None]

        def precision(point: Array) -> Array:
            objective, _, factor = criterion.mode(criterion.likelihood_at(point))
            turned = factor.T @ root
            return turned.T @ turned - self._free_scale * np.log(objective) * np.eye(root.shape[1])

        changes = np.zeros((len(steps), root.shape[1], root.shape[1]))
        hessian = np.zeros((len(steps), len(steps)))
        for i, step in enumerate(steps):
            changes[i] = (precision(at - step) - precision(at + step)) / (2 * sizes[i])
            for j, other in enumerate(steps[: i + 1]):
                corners = [criterion(at + a * step + b * other) for a in (1, -1) for b in (1, -1)]
                second = np.dot(corners, [1, -1, -1, 1]) / (4 * sizes[i] * sizes[j])
                hessian[i, j] = hessian[j, i] = second
        values, vectors = np.linalg.eigh(hessian)
        return changes, 2 * (vectors / np.maximum(values, 1e-3)) @ vectors.T
