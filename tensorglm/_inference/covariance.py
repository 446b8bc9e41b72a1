"""A covariance as its root, and the parts of a sandwich estimate of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from tensorglm._fitting import Solution
from tensorglm._multilinear import gram
from tensorglm._types import Array

# A quantity is not estimable if the undetermined directions carry this share of its variance.
_UNDETERMINED = 1e-9
# A direction with less than this share left is fitted exactly, and has no residual to correct.
_FITTED = 1e-9


@dataclass(frozen=True, eq=False)
class Covariance:
    """The uncertainty of some quantities, one for each column.

    Attributes
    ----------
    root : (r, size), whose cross-product is the covariance.
    null : (m, size), their changes along the directions that the data cannot see.
    """

    root: Array
    null: Array

    def mapped(self, linear: Callable[[Array], Array]) -> "Covariance":
        """The delta method: `linear` takes rows of changes to rows of changes."""
        both = linear(np.vstack([self.root, self.null]))
        return Covariance(both[: len(self.root)], both[len(self.root) :])

    @property
    def sd(self) -> Array:
        return standard_errors(np.square(self.root).sum(0), np.square(self.null).sum(0))

    @property
    def estimable(self) -> Array:
        return ~np.isnan(self.sd)


def standard_errors(variance: Array, undetermined: Array) -> Array:
    return np.where(undetermined > _UNDETERMINED * variance, np.nan, np.sqrt(variance))


class Sandwich:
    """A fit, whitened, in coordinates in which its penalised expected information is the identity.

    Attributes
    ----------
    basis : (n, k), whose product with its transpose is the hat matrix.
    """

    def __init__(self, solution: Solution) -> None:
        self._iterate, self.root = solution.iterate, solution.information.root
        iterate, subjects = solution.iterate, solution.problem.by_subject()
        same = subjects is solution.problem
        _, score, self.weight = iterate.working if same else iterate.under(subjects).working
        self.basis = self.weight.root(solution.iterate.design @ self.root)
        self.residuals = self.weight.whitened(score)
        self.counts = solution.problem.likelihood.freq_weights

    @cached_property
    def bread(self) -> Array:
        """The observed information, with the curvature of the low-rank set."""
        return np.eye(self.root.shape[1]) - self.root.T @ self._iterate.curvature() @ self.root

    def meat(self, clusters: Array | None, power: float) -> Array:
        """The covariance of the score, from residuals times (I - H)^-power."""
        likelihood, residuals = self._iterate.problem.likelihood, self.residuals[:, None]
        units = likelihood.units_of(clusters)
        if power:
            basis = self.basis if units is clusters else self.basis / np.sqrt(self.counts)[:, None]
            residuals = leverage_corrected(residuals, basis, units, self.counts, power)
        rows = self.basis * residuals
        if likelihood.family.absorbs_intercept:
            # A subject also moves the thresholds or the baseline, which the basis leaves out.
            exact = likelihood.score_rows(self._iterate.eta, self._iterate.design @ self.root)
            if exact is not None:
                rows += exact - self.basis * self.residuals[:, None]
        rows = rows / np.sqrt(self.counts)[:, None] if clusters is None else rows
        return gram(rows if units is None else cluster_sums(rows, units))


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
