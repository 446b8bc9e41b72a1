"""What is assumed about the errors: the scale, and the kind of covariance."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from tensorglm._fitting import Solution
from tensorglm._inference.sandwich import cluster_sums
from tensorglm._likelihoods import Family
from tensorglm._multilinear import gram
from tensorglm._types import Array
from tensorglm.errors import InputError, InvalidTestError

COVARIANCE_TYPES = ("nonrobust", "HC0", "HC1", "cluster")
FEW_CLUSTERS = 30
EXACT = "the model reproduces the response exactly, so its scale is only rounding error."


@dataclass(frozen=True, eq=False)
class Assumptions:
    """`scale` is None, "x2", "dev" or a number. `clusters` are codes from 0, one for each row."""

    scale: Any = None
    cov_type: str = "nonrobust"
    clusters: Array | None = None

    @classmethod
    def checked(cls, scale: Any, cov_type: Any, clusters: Array | None) -> "Assumptions":
        scale = scale.lower() if isinstance(scale, str) else scale
        if scale not in (None, "x2", "dev") and not (
            isinstance(scale, Real) and 0 < float(scale) < np.inf
        ):
            raise InputError(f"scale={scale!r} must be None, 'X2', 'dev' or a positive number.")
        names = {name.lower(): name for name in COVARIANCE_TYPES}
        if str(cov_type).lower() not in names:
            raise InputError(f"cov_type={cov_type!r} must be one of {', '.join(COVARIANCE_TYPES)}.")
        cov_type = names[cov_type.lower()]
        if (cov_type == "cluster") != (clusters is not None):
            raise InputError(
                "cov_type='cluster' and cov_kwds={'groups': ...} go together; give both or neither."
            )
        if clusters is not None and clusters.max() == 0:
            raise InputError("All rows are in one cluster; cov_type='cluster' needs at least two.")
        return cls(scale, cov_type, clusters)

    @property
    def robust(self) -> bool:
        return self.cov_type != "nonrobust"

    @property
    def n_clusters(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1

    def estimates_scale(self, family: Family) -> bool:
        return isinstance(self.scale, str) or (self.scale is None and not family.fixed_scale)

    def is_quasi(self, family: Family) -> bool:
        """Is there a scale that no distribution of the family has?"""
        return family.fixed_scale and self.scale not in (None, 1)

    def scale_of(self, solution: Solution) -> float:
        if self.scale is None:
            return solution.natural_scale
        if self.scale == "dev":
            return solution.iterate.deviance / solution.df_resid
        return solution.pearson_scale if self.scale == "x2" else float(self.scale)

    def require_residuals(self, solution: Solution) -> None:
        if self.estimates_scale(solution.problem.likelihood.family) and solution.exact:
            raise InvalidTestError(f"There is no likelihood ratio: {EXACT}")

    def df_denom(self, solution: Solution) -> float | None:
        if self.n_clusters is not None:
            return self.n_clusters - 1
        return (
            solution.df_resid if self.estimates_scale(solution.problem.likelihood.family) else None
        )

    def covariance_root(self, solution: Solution) -> Array:
        """(k, r): times its transpose, the covariance of the solver's coordinates."""
        root = solution.information.root
        if not self.robust:
            return root * np.sqrt(self.scale_of(solution))
        iterate, likelihood = solution.iterate, solution.problem.likelihood
        # In these coordinates the expected information is the identity.
        scores = (iterate.design @ root) * iterate.working.score[:, None]
        bread = np.eye(root.shape[1]) - root.T @ iterate.curvature() @ root
        n, factor = likelihood.n, 1.0
        if self.clusters is None:
            meat = gram(scores, 1 / likelihood.freq_weights)
            factor = n / solution.df_resid if self.cov_type == "HC1" else 1.0
        else:
            totals = cluster_sums(scores, self.clusters)
            meat = totals.T @ totals
            factor = len(totals) / (len(totals) - 1) * (n - 1) / solution.df_resid
        values, vectors = np.linalg.eigh(meat)
        return root @ np.linalg.solve(bread, vectors * np.sqrt(factor * np.maximum(values, 0)))


def few_clusters(count: int | None) -> list[str]:
    if count is None or count >= FEW_CLUSTERS:
        return []
    return [
        f"There are only {count} clusters. Below {FEW_CLUSTERS}, cluster-robust p-values tend "
        f"to be too small, and flipping them gives no p-value below {2.0 ** (1 - count):.2g}."
    ]
