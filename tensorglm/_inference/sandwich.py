"""The parts of a sandwich covariance, and residuals corrected for their rows' pull on the fit."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from tensorglm._fitting import Solution
from tensorglm._likelihoods import MixedLikelihood
from tensorglm._multilinear import gram
from tensorglm._types import Array

# A direction with less than this share left is fitted exactly, and has no residual to correct.
_FITTED = 1e-9


class Sandwich:
    """A fit, whitened, in coordinates in which its penalised expected information is the identity.

    Attributes
    ----------
    basis : (n, k), whose product with its transpose is the hat matrix.
    """

    def __init__(self, solution: Solution) -> None:
        self._iterate, self.root = solution.iterate, solution.information.root
        likelihood, working = solution.problem.likelihood, solution.iterate.working
        subjects = likelihood.by_subject()
        _, score, self.weight = (
            working if subjects is likelihood else subjects.working(solution.iterate.eta)
        )
        self.basis = self.weight.root(solution.iterate.design @ self.root)
        self.residuals = self.weight.whitened(score)
        self.counts = solution.problem.likelihood.freq_weights

    @cached_property
    def bread(self) -> Array:
        """The observed information, with the curvature of the low-rank set."""
        return np.eye(self.root.shape[1]) - self.root.T @ self._iterate.curvature() @ self.root

    def meat(self, clusters: Array | None, power: float) -> Array:
        """The covariance of the score, from residuals times (I - H)^-power."""
        residuals = self.residuals[:, None]
        if power:
            residuals = leverage_corrected(residuals, self.basis, clusters, self.counts, power)
        rows, likelihood = self.basis * residuals, self._iterate.problem.likelihood
        if likelihood.family.absorbs_intercept and not isinstance(likelihood, MixedLikelihood):
            # A subject also moves the thresholds or the baseline, which the basis leaves out.
            exact = likelihood.score_rows(self._iterate.eta, self._iterate.design @ self.root)
            rows += exact - self.basis * self.residuals[:, None]
        if clusters is None:
            return gram(rows, 1 / self.counts)
        return gram(cluster_sums(rows, clusters))


def cluster_sums(rows: Array, clusters: Array) -> Array:
    """(clusters, k), from (n, k)."""
    members = (np.ones(len(clusters)), (clusters, np.arange(len(clusters))))
    return csr_array(members) @ rows


def leverage_corrected(
    values: Array, basis: Array, clusters: Array | None, counts: Array, power: float
) -> Array:
    """(I - H)^-power times `values`, (n, m), within each cluster or row, for H = basis basis'.

    A row that stands for several observations shares its leverage among them.
    """
    if clusters is None:
        return values * _inflation(np.square(basis).sum(axis=1) / counts, power)[:, None]
    result, sizes = values.copy(), np.bincount(clusters)
    order, starts = np.argsort(clusters, kind="stable"), np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]) if basis.size else ():
        rows = order[starts[sizes == size][:, None] + np.arange(size)]
        left, roots, _ = np.linalg.svd(basis[rows], full_matrices=False)
        inside = left.transpose(0, 2, 1) @ values[rows]
        result[rows] += left @ ((_inflation(roots**2, power) - 1)[:, :, None] * inside)
    return result


def _inflation(leverages: Array, power: float) -> Array:
    return np.where(1 - leverages > _FITTED, 1 - leverages, np.inf) ** -power
