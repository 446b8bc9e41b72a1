"""What is assumed about the errors: the scale, and the kind of covariance."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from tensorglm._fitting import Problem, Solution
from tensorglm._inference.covariance import Sandwich
from tensorglm._likelihoods import Family
from tensorglm._multilinear import gram
from tensorglm._types import Array
from tensorglm.errors import InputError, InvalidTestError

COVARIANCE_TYPES = ("nonrobust", "HC0", "HC1", "HC3", "cluster")
FEW_CLUSTERS = 30
EXACT = "the model reproduces the response exactly, so its scale is only rounding error."


@dataclass(frozen=True, eq=False)
class Assumptions:
    """`scale` is None, "x2", "dev" or a number. `clusters` are codes from 0, one for each row."""

    scale: Any = None
    cov_type: str = "nonrobust"
    clusters: Array | None = None
    #: For clusters: "CR2", which corrects for leverage, or the plain "CR1".
    correction: str = "CR2"

    @classmethod
    def checked(
        cls, scale: Any, cov_type: Any, clusters: Array | None, cov_kwds: Any = None
    ) -> "Assumptions":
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
        correction = (cov_kwds or {}).get("correction", "CR2")
        if str(correction).upper() not in ("CR1", "CR2"):
            raise InputError(f"cov_kwds has correction={correction!r}; it must be 'CR2' or 'CR1'.")
        return cls(scale, cov_type, clusters, correction.upper())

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

    def require_suits(self, problem: Problem) -> None:
        family = problem.response.family
        if family.response_kind not in ("numeric", "binomial") and self.is_quasi(family):
            raise InputError(
                f"The {family.name} family has no variance for scale={self.scale!r} to multiply. "
                "For robust standard errors, use cov_type."
            )
        given = isinstance(self.scale, Real) and (self.is_quasi(family) or not family.fixed_scale)
        if given and problem.n_variances:
            raise InputError(
                f"Random effects and splines are estimated together with the scale, so "
                f"scale={self.scale!r} cannot fix it. Leave it out, or use scale='X2'."
            )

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
            return root * np.sqrt(self.scale_of(solution) * _search_allowance(solution))
        sandwich, n, count = Sandwich(solution), solution.problem.likelihood.n, self.n_clusters
        kind = self.cov_type if count is None else self.correction
        meat = sandwich.meat(self.clusters, {"HC3": 1.0, "CR2": 0.5}.get(kind, 0.0))
        if kind == "HC1":
            meat *= n / solution.df_resid
        elif kind == "CR1" and count:
            meat *= count / (count - 1) * (n - 1) / solution.df_resid
        if solution.information.ridge.any():
            # The scores tell how the estimate varies. The penalty, as a prior, adds its bias.
            information = solution.information
            meat += self.prior_scale(solution) * gram(root[information.active], information.ridge)
        values, vectors = np.linalg.eigh(meat)
        return root @ np.linalg.solve(sandwich.bread, vectors * np.sqrt(np.maximum(values, 0)))

    def prior_scale(self, solution: Solution) -> float:
        """The scale at which a penalty counts as a prior. A sandwich allows for overdispersion."""
        scale = self.scale_of(solution)
        free = self.robust and solution.problem.likelihood.free_variance
        return max(scale, solution.pearson_scale) if free else scale


def _search_allowance(solution: Solution) -> float:
    """Firth's correction takes a low-rank term's directions as given, but they were searched for.

    That costs the small samples that it serves about one observation for each parameter.
    """
    if solution.adjusted is None:
        return 1.0
    n, terms = solution.problem.likelihood.n, solution.problem.terms
    return n / (n - sum(term.structure.size for term in terms if term.smaller()))


def few_clusters(count: int | None) -> list[str]:
    if count is None or count >= FEW_CLUSTERS:
        return []
    return [
        f"There are only {count} clusters. Below {FEW_CLUSTERS}, cluster-robust p-values tend "
        f"to be too small, and flipping them gives no p-value below {2.0 ** (1 - count):.2g}."
    ]
