"""The delta method for every voxel of B, without anything of size voxels x voxels."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import prod

import numpy as np

from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._inference.estimate import Covariance, standard_errors
from tensorglm._runtime import progress_bar, thread_map
from tensorglm._structures import Point, Structure
from tensorglm._types import Array

_BATCH_VALUES = 2**21


@dataclass(frozen=True)
class Voxels:
    """One term's B on the original grid. `covariance` is over the point's entries."""

    structure: Structure
    point: Point
    geometry: Geometry
    covariance: Covariance

    def standard_errors(self) -> Array:
        """NaN where the data do not determine the voxel."""
        variance, undetermined = np.zeros((2, *self.geometry.shape))
        for total, rows in ((variance, self.covariance.root), (undetermined, self.covariance.null)):
            for part in self._batches(rows, lambda m: np.einsum("m...,m...->...", m, m)):
                total += part
        # Where a penalty has removed every component, the delta method has nothing to go on.
        unknown = self.geometry.constant | (variance == 0)
        return np.where(unknown, np.nan, standard_errors(variance, undetermined))

    def largest_z(
        self, errors: Array, df_denom: float | None, n_resamples: int, seed: int
    ) -> Array:
        """Draws of the largest |z| over the voxels, for estimates that vary as this one does."""
        rng = np.random.default_rng(seed)
        draws = rng.standard_normal((n_resamples, len(self.covariance.root))) @ self.covariance.root
        weights = 1 / np.where(errors > 0, errors, np.inf)

        def peaks(maps: Array) -> Array:
            return np.abs(maps * weights).reshape(len(maps), -1).max(axis=1)

        largest = np.concatenate(list(self._batches(draws, peaks)))
        if df_denom is None:
            return largest
        return largest / np.sqrt(rng.chisquare(df_denom, n_resamples) / df_denom)

    def contrast(self, weights: Array) -> Covariance:
        gradient = self.structure.gradient(self.point, self.geometry.reduce(weights[None])[0])
        return self.covariance.mapped(lambda rows: rows @ gradient[:, None])

    def _batches(self, changes: Array, reduce: Callable[[Array], Array]) -> Iterator[Array]:
        size = max(prod(self.geometry.shape), prod(self.structure.shape))
        step = max(1, _BATCH_VALUES // size)

        def run(start: int) -> Array:
            working = self.structure.differential(self.point, changes[start : start + step])
            return reduce(self.geometry.expand(working))

        starts = range(0, len(changes), step)
        with progress_bar("Mapping", len(starts)) as advance:
            for result in thread_map(run, starts):
                advance()
                yield result
