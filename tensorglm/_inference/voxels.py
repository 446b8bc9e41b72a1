"""The delta method for every voxel of B, without anything of size voxels x voxels."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from math import prod

import numpy as np

from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._inference.covariance import Covariance, standard_errors
from tensorglm._inference.estimate import Estimate
from tensorglm._inference.subspace import StoredErrors
from tensorglm._multilinear import expand, project
from tensorglm._runtime import progress_bar, thread_map
from tensorglm._types import Array

_BATCH_VALUES = 2**21
# A batch of a subspace's arrays costs a pass, which is threaded itself.
_PASS_VALUES = 2**23


class Voxels:
    """One term's B on the grid of `geometry`. The estimate must have a covariance.

    Along a mode where voxels only repeat a cell's value, the work is done once for each cell.
    """

    def __init__(self, estimate: Estimate, index: int, geometry: Geometry) -> None:
        covariance = estimate.term_covariance(index)
        assert covariance is not None
        self.covariance, self.subspace = covariance, estimate.subspaces[index]
        self.structure, self.point = estimate.structures[index], estimate.points[index]
        self.geometry = geometry
        repeats = [m is not None and (m != 0).sum(axis=1).max() <= 1 for m in geometry.matrices]
        pairs = list(zip(geometry.matrices, repeats, strict=True))
        self._mixing = [None if repeated else m for m, repeated in pairs]
        self._squares = [m**2 if m is not None and repeated else None for m, repeated in pairs]

    def standard_errors(self) -> Array:
        """NaN where the data do not determine the voxel."""
        if isinstance(self.subspace, StoredErrors):
            return self.subspace.of_voxels
        variance, undetermined = (expand(part, self._squares) for part in self._by_cell)
        # Where a penalty has removed every component, the delta method has nothing to go on.
        unknown = self.geometry.constant | (variance == 0)
        return np.where(unknown, np.nan, standard_errors(variance, undetermined))

    def entry_errors(self) -> Array:
        """Those of B's entries in the basis's coordinates."""
        if isinstance(self.subspace, StoredErrors):
            return self.subspace.of_entries
        same = all(matrix is None for matrix in self._mixing)
        return standard_errors(
            *(self._by_cell if same else self._variances([None] * len(self._mixing)))
        )

    def largest_z(
        self, errors: Array, df_denom: float | None, n_resamples: int, seed: int
    ) -> Array:
        """Draws of the largest |z| over the voxels, for estimates that vary as this one does."""
        rng, root = np.random.default_rng(seed), self.covariance.root
        draws = rng.standard_normal((n_resamples, len(root))) @ root
        tested = project(1.0 * (errors > 0), self._squares) > 0
        weights = 1 / np.sqrt(np.where(tested, self._by_cell[0], np.inf))

        def peaks(rows: slice) -> Array:
            drawn = (
                self.subspace.drawn(draws[rows], rng)
                if self.subspace
                else self._arrays(draws[rows])
            )
            return np.abs(expand(drawn, self._mixing) * weights).reshape(len(drawn), -1).max(axis=1)

        largest = np.concatenate(list(self._batches(n_resamples, peaks)))
        if df_denom is None:
            return largest
        return largest / np.sqrt(rng.chisquare(df_denom, n_resamples) / df_denom)

    def contrast(self, weights: Array) -> Covariance:
        gradient = self.structure.gradient(self.point, self.geometry.reduce(weights[None])[0])
        if self.subspace is None:
            return self.covariance.mapped(lambda rows: rows @ gradient[:, None])
        coordinates, rest = self.subspace.split(gradient[None])
        inside = self.covariance.mapped(lambda rows: rows @ coordinates.T)
        return Covariance(np.vstack([inside.root, rest.T]), inside.null)

    @cached_property
    def _by_cell(self) -> tuple[Array, Array]:
        return self._variances(self._mixing)

    def _variances(self, matrices: Sequence[Array | None]) -> tuple[Array, Array]:
        """After these matrices: the variance, and that along undetermined directions."""
        zero = np.zeros(
            [
                q if m is None else len(m)
                for m, q in zip(matrices, self.structure.shape, strict=True)
            ]
        )

        def squares(changes: Array, weights: Array) -> Array:
            def total(rows: slice) -> Array:
                maps = expand(self._arrays(changes[rows]), matrices)
                return np.einsum("m,m...,m...->...", weights[rows], maps, maps)

            return sum(self._batches(len(changes), total), zero)

        root, null = self.covariance.root, self.covariance.null
        if self.subspace is None:
            variance = squares(root, np.ones(len(root)))
        else:
            variance = squares(*self.subspace.beyond_prior(root))
            variance = np.maximum(variance + self.subspace.prior_variances(matrices), 0.0)
        return variance, squares(null, np.ones(len(null)))

    def _arrays(self, changes: Array) -> Array:
        if self.subspace is None:
            return self.structure.differential(self.point, changes)
        return self.subspace.arrays(changes)

    def _batches(self, count: int, function: Callable[[slice], Array]) -> Iterator[Array]:
        pairs = zip(self._mixing, self.structure.shape, strict=True)
        size = prod(q if m is None else max(m.shape) for m, q in pairs)
        step = max(1, (_PASS_VALUES if self.subspace else _BATCH_VALUES) // size)
        parts = [slice(start, start + step) for start in range(0, count, step)]
        with progress_bar("Mapping", len(parts)) as advance:
            for result in map(function, parts) if self.subspace else thread_map(function, parts):
                advance()
                yield result
