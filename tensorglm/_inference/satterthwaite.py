"""Satterthwaite's degrees of freedom: for a CR2 standard error, and for estimated variances."""

from functools import cached_property

import numpy as np

from tensorglm._fitting import RestrictedLikelihood, Solution
from tensorglm._inference.covariance import Sandwich, cluster_sums, leverage_corrected
from tensorglm._types import Array

# A term's value is the lower decile over so many of its coordinates.
_SAMPLED = 20
# In the arguments of the restricted likelihood, which are about logarithms.
_STEP, _AT_ZERO = 1e-2, 1e-4


class DegreesOfFreedom:
    """What a file keeps: each covariate's, and a low value for whatever involves an array."""

    def __init__(self, covariates: Array, rest: float) -> None:
        self._kept = covariates, rest

    @property
    def covariates(self) -> Array:
        return self._kept[0]

    @property
    def rest(self) -> float:
        return self._kept[1]

    def of(self, contrasts: Array) -> Array:
        """For (m, q) combinations of the covariates: the least of those that each involves."""
        return np.where(contrasts != 0, self.covariates, np.inf).min(axis=1)


class Satterthwaite(DegreesOfFreedom):
    """From the rows, under a working covariance with one correlation within clusters."""

    def __init__(self, solution: Solution, clusters: Array) -> None:
        self._solution, self._clusters = solution, clusters

    @cached_property
    def _kept(self) -> tuple[Array, float]:  # type: ignore[override]
        iterate, root = self._solution.iterate, self._solution.information.root
        covariates = self.of(np.eye(len(iterate.covariate_map())))
        lows = []
        for part in (part for part in iterate.term_slices if part.stop > part.start):
            rows = root[np.unique(np.linspace(part.start, part.stop - 1, _SAMPLED).astype(int))]
            lows += [np.quantile(self._along(rows), 0.1)] if rows.any() else []
        return covariates, float(min(lows or covariates, default=self._clusters.max()))

    def of(self, contrasts: Array) -> Array:
        iterate, root = self._solution.iterate, self._solution.information.root
        return self._along(contrasts @ iterate.covariate_map() @ root)

    def _along(self, directions: Array) -> Array:
        """For rows in the coordinates of the information's root."""
        sandwich, clusters = Sandwich(self._solution), self._clusters
        basis, ones = sandwich.basis, sandwich.weight.root(np.ones(len(clusters)))
        noise, shared = _components(sandwich.residuals, ones, clusters, sandwich.counts)
        influences = basis @ np.linalg.solve(sandwich.bread, directions.T)
        influences = leverage_corrected(influences, basis, clusters, sandwich.counts, 0.5)
        totals, identity = cluster_sums(basis * ones[:, None], clusters), np.eye(basis.shape[1])
        middle = shared * totals.T @ totals - noise * (2 * identity - basis.T @ basis)
        core = np.block([[middle, -shared * identity], [-shared * identity, 0 * identity]])
        dfs = []
        for influence in influences.T:
            # The clusters' scores have the covariance diag(own) + sides core sides'.
            sums = np.bincount(clusters, influence * ones)
            own = noise * np.bincount(clusters, influence**2) + shared * sums**2
            pulls = cluster_sums(basis * influence[:, None], clusters)
            sides = np.hstack([pulls, sums[:, None] * totals])
            turned = sides @ core
            diagonal = np.einsum("gk,gk->g", turned, sides)
            small = turned @ sides.T if len(sides) < len(core) else sides.T @ turned
            squares = own @ (own + 2 * diagonal) + np.sum(small * small.T)
            dfs.append((own + diagonal).sum() ** 2 / squares if squares > 0 else np.inf)
        return np.clip(dfs, 1.0, clusters.max())


def _components(
    residuals: Array, ones: Array, clusters: Array, counts: Array
) -> tuple[float, float]:
    """The variances of a row's own noise and of what its cluster shares, by moments.

    Each cluster has one vote. Counted by its pairs, a large one would decide, and the fit has
    absorbed most of what that one shares.
    """
    products, squares = residuals * ones, ones**2
    totals = np.bincount(clusters, squares) ** 2
    pairs = totals - np.bincount(clusters, squares**2 / counts)
    together = np.bincount(clusters, products) ** 2 - np.bincount(clusters, products**2 / counts)
    several = pairs > 1e-9 * totals
    votes = pairs[several] / totals[several]
    shared = (
        max(np.average(together[several] / pairs[several], weights=votes), 0.0)
        if votes.size
        else 0.0
    )
    noise = max(residuals @ residuals - shared * squares.sum(), 0.0) / counts.sum()
    return (noise, shared) if noise + shared > 0 else (1.0, 0.0)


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
        at, root = criterion.current, information.root[information.active]
        inside = np.abs(at) > _AT_ZERO
        # A spline's strength is taken as known, as that of any other penalty is.
        inside[: self._solution.problem.covariates.n_variances] = False
        sizes = np.minimum(_STEP, np.abs(at[inside]) / 3)
        steps = np.eye(len(at))[inside] * sizes[:, None]

        def precision(point: Array) -> Array:
            objective, _, factor = criterion.mode(criterion.problem_at(point))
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
