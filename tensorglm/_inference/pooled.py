"""Sign flips of pools of subjects, so that a large cohort is read once for all resamples.

Flipping whole pools is as exact as flipping subjects. Every resample's score array is then a
combination of the pools' own and of one for each column of the null model.
"""

import numpy as np

from tensorglm._arrays.cohorts.cohort import Cohort
from tensorglm._arrays.passes.sums import pooled_sums
from tensorglm._inference.residuals import Residuals, random_signs
from tensorglm._inference.sandwich import cluster_sums
from tensorglm._types import Array

#: Subjects are pooled where their number times that of the voxels exceeds this.
POOLED_FROM = 2**25
_FEWEST, _MOST, _HELD_VALUES = 64, 512, 2**25


class Pooled:
    """As `Residuals`, but its rows are coefficients of the arrays that `sums` gives."""

    def __init__(self, residuals: Residuals, count: int) -> None:
        self.clusters, self.doubts, self._residuals = (
            residuals.clusters,
            residuals.doubts,
            residuals,
        )
        units = np.arange(len(residuals.values)) if self.clusters is None else self.clusters
        self._count = min(count, int(units.max()) + 1)
        self._codes = units * self._count // (units.max() + 1)
        self._whitened = residuals.values * np.sqrt(residuals.counts)
        self._whitened /= np.linalg.norm(self._whitened) or 1.0
        self._explained = cluster_sums(residuals.basis * self._whitened[:, None], self._codes)
        self.size = self._count + residuals.basis.shape[1]
        self.scheme = residuals.scheme
        if self._count <= units.max():
            self.scheme += f", in {self._count} pools"

    def sums(self, cohort: Cohort, multiplier: Array, centre: Array) -> Array:
        weight, basis = self._residuals.weight, self._residuals.basis
        own, shared = weight.root_transposed(self._whitened), weight.root_transposed(basis)
        return pooled_sums(
            cohort, self._codes, own * multiplier, shared * multiplier[:, None], centre
        )

    def observed(self) -> Array:
        return self._rows(np.ones((1, self._count)))

    def resampled(self, rng: np.random.Generator, count: int) -> Array:
        return self._rows(random_signs(rng, (count, self._count)))

    def _rows(self, signs: Array) -> Array:
        inside, squares = signs @ self._explained, self._whitened @ self._whitened
        lengths = np.sqrt(np.maximum(squares - np.square(inside).sum(axis=1), 0.0))
        lengths[lengths <= 1e-7 * np.sqrt(squares)] = np.inf
        return np.hstack([signs, -inside]) / lengths[:, None]


def pooled(residuals: Residuals, voxels: int, n_resamples: int) -> Pooled | None:
    """None where it would save little, or where a resample is not made of each row's own flip."""
    n, count = len(residuals.eta), int(np.clip(_HELD_VALUES // voxels, _FEWEST, _MOST))
    saves = (
        n * voxels > POOLED_FROM and n >= 2 * count and 4 * residuals.basis.shape[1] < n_resamples
    )
    whole = residuals.clusters is not None or bool((residuals.counts == 1).all())
    separate = residuals.likelihood.independent and residuals.weight is not residuals.nuisance
    return (
        Pooled(residuals, count) if saves and whole and separate and not residuals.draws else None
    )
