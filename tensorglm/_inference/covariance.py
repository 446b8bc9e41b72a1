"""A covariance as its root, with the directions that the data leave undetermined."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tensorglm._types import Array

# A quantity is not estimable if the undetermined directions carry this share of its variance.
_UNDETERMINED = 1e-9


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
