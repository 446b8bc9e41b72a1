"""Orthonormal directions among the voxels, few enough to solve a full-rank ridge in.

A ridge estimate is a weighted sum of the subjects' arrays, so their span holds it exactly.
"""

import copy
from abc import ABC, abstractmethod
from math import prod
from typing import Self

import numpy as np
from scipy.linalg import lapack, solve_triangular

from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._arrays.passes.gram import bordered_gram, products
from tensorglm._limits import require_memory
from tensorglm._types import Array

# An array adds no direction if the others leave this share of the largest sum of squares.
_DEPENDENT = 1e-13
_PROBES = 8


class Span(ABC):
    """r directions, and the `coordinates` (n, r) of some subjects' arrays along them."""

    coordinates: Array
    #: If the span leaves something out: (m, r), random signs that stand for all the voxels.
    probes: Array | None = None

    def __init__(self, arrays: Contractor) -> None:
        self.arrays = arrays
        #: Shared by the spans that `take` makes, in which coordinates mean the same.
        self.identity = object()

    @property
    def size(self) -> int:
        return int(self.coordinates.shape[1])

    @abstractmethod
    def expand(self, rows: Array) -> Array:
        """From (m, r) coordinates to (m, *shape) arrays."""

    @abstractmethod
    def reduce(self, batch: Array) -> Array:
        """The adjoint of `expand`."""

    def take(self, rows: Array) -> Self:
        """The same directions. They span these subjects too, so a fit to them is the same."""
        other = copy.copy(self)
        other.coordinates = self.coordinates[rows]
        return other


class RowSpan(Span):
    """The span of all the arrays, known through their Gram matrix and never written out."""

    def __init__(self, arrays: Contractor) -> None:
        super().__init__(arrays)
        gram = np.array(bordered_gram(arrays))
        # The mean array may be far longer than the differences from it, and must not hide them.
        largest, mean = gram.diagonal()[:-1].max(), gram[-1, -1]
        self._shrink = min(1.0, np.sqrt(largest / mean)) if largest > 0 and mean > 0 else 1.0
        gram[-1] *= self._shrink
        gram[:, -1] *= self._shrink
        tolerance = _DEPENDENT * gram.diagonal().max()
        factor, order, rank, _ = lapack.dpstrf(gram.T, tolerance, lower=1, overwrite_a=1)
        factor = np.tril(factor[:, :rank]) if rank else np.zeros((len(gram), 1))
        self._pivots = order[: max(rank, 1)] - 1
        self._triangle = factor[:rank].copy() if rank else np.ones((1, 1))
        factor = factor[np.argsort(order)]
        self.coordinates = factor[:-1] + factor[-1] / self._shrink

    def expand(self, rows: Array) -> Array:
        n = len(self.arrays.cohort)
        weights = np.zeros((n + 1, len(rows)))
        weights[self._pivots] = solve_triangular(self._triangle, rows.T, trans="T", lower=True)
        mean = (self._shrink * weights[-1] - weights[:-1].sum(axis=0)) / n
        return self.arrays.weighted_sums(weights[:-1] + mean)

    def reduce(self, batch: Array) -> Array:
        inner = products(self.arrays, batch)
        mean = inner.mean(axis=0)
        bordered = np.vstack([inner - mean, self._shrink * mean])
        return solve_triangular(self._triangle, bordered[self._pivots], lower=True).T


class GrowingSpan(Span):
    """Directions that an iterative solve adds to, beginning with seeded probes."""

    def __init__(self, arrays: Contractor, seed: int) -> None:
        super().__init__(arrays)
        size, rng = prod(arrays.shape), np.random.default_rng([seed, 0x5AA7])
        self._signs = rng.choice([-1.0, 1.0], (_PROBES, size))
        self._directions = np.zeros((0, size))
        self.coordinates = np.zeros((len(arrays.cohort), 0))
        self._add(self._signs)

    def expand(self, rows: Array) -> Array:
        return (rows @ self._directions).reshape(len(rows), *self.arrays.shape)

    def reduce(self, batch: Array) -> Array:
        return batch.reshape(len(batch), -1) @ self._directions.T

    def outside(self, batch: Array) -> Array:
        """What the span leaves out of each array, as (m, voxels)."""
        flat = batch.reshape(len(batch), -1)
        for _ in range(2):  # once is not orthogonal to rounding
            flat = flat - self.reduce(flat) @ self._directions
        return flat

    def extended(self, new: Array) -> "GrowingSpan":
        """With these (m, voxels) directions too, in one pass. Earlier coordinates come first."""
        other = copy.copy(self)
        other.identity = object()
        other._add(new)
        return other

    def _add(self, new: Array) -> None:
        size, (n, voxels) = self.size + len(new), (len(self.coordinates), new.shape[1])
        what = f"An iterative solve in {size:,} directions"
        require_memory(8.0 * size * (2 * voxels + 5 * n), what, "Use a basis, or a larger alpha.")
        new = self.outside(new / np.linalg.norm(new, axis=1, keepdims=True))
        _, sizes, new = np.linalg.svd(new, full_matrices=False)
        new = new[sizes > 1e-6]
        if len(new):
            along = products(self.arrays, new.reshape(len(new), *self.arrays.shape))
            self._directions = np.vstack([self._directions, new])
            self.coordinates = np.hstack([self.coordinates, along])
        self.probes = self.reduce(self._signs)
