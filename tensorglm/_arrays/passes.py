"""The passes over X: every product of the subjects' arrays with anything is made here."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from string import ascii_lowercase

import numpy as np

from tensorglm._arrays.cohort import Cohort
from tensorglm._arrays.memory import MemoryCohort
from tensorglm._limits import require_memory
from tensorglm._multilinear import contract, expand, project, to_front
from tensorglm._types import Array, Shape

# A piece this large stays in a core's own cache between the two products that read it.
_PIECE_VALUES = 2**17


@dataclass(frozen=True)
class Contractor:
    """A cohort, optionally seen through a square matrix on each mode.

    The matrices are applied to the factors and to the small results, never to X.
    """

    cohort: Cohort
    matrices: tuple[Array, ...] | None = None

    @classmethod
    def of(cls, batch: Array) -> "Contractor":
        return cls(MemoryCohort(batch))

    @property
    def shape(self) -> Shape:
        return self.cohort.shape

    def take(self, rows: Array) -> "Contractor":
        return replace(self, cohort=self.cohort.take(rows))

    def tucker(self, factors: Sequence[Array], rights: Sequence[Array]) -> list[Array]:
        """Each subject contracted with all the factors, and with all but one.

        Returns the (n, prod R) projections, then for each mode d an (n, p_d, R_d) array: the
        contraction with the other factors, unfolded and multiplied by `rights[d]`.
        """
        kernel = partial(_tucker, factors=self._through(factors), rights=rights)
        return self._split(self.cohort.map(kernel), factors)

    def cp(self, factors: Sequence[Array]) -> list[Array]:
        """As `tucker`, for matching columns only: (n, R), then (n, p_d, R) for each mode."""
        return self._split(self.cohort.map(partial(_cp, factors=self._through(factors))), factors)

    def flat(self) -> Array:
        """The arrays themselves as an (n, voxels) design."""
        require_memory(
            24.0 * len(self.cohort) * prod(self.shape),
            "A design with one column for each voxel",
            "Use a basis, or low ranks in place of ranks='full'.",
        )
        return self.cohort.map(partial(_flat, matrices=self.matrices))

    def inner(self, coefficients: Array) -> Array:
        """<B, X_i> for each subject."""
        if self.matrices is not None:
            coefficients = expand(coefficients, self.matrices)
        return self.cohort.map(partial(_inner, vector=coefficients.ravel()))

    def weighted_sums(self, weights: Array) -> Array:
        """sum_i weights[i, j] X_i for each column j, as (m, *shape)."""
        sums = self.cohort.sum(_weighted_sums, weights).reshape(-1, *self.shape)
        return sums if self.matrices is None else project(sums, self.matrices)

    def squared_distances(self, centre: Array) -> Array:
        """Each subject's sum of squares about `centre`, without the matrices."""
        return self.cohort.map(partial(_squared_distances, centre=centre))

    def _through(self, factors: Sequence[Array]) -> list[Array]:
        if self.matrices is None:
            return [np.ascontiguousarray(factor) for factor in factors]
        return [m @ factor for m, factor in zip(self.matrices, factors, strict=True)]

    def _split(self, packed: Array, factors: Sequence[Array]) -> list[Array]:
        start = packed.shape[1] - sum(factor.size for factor in factors)
        parts = [packed[:, :start]]
        for mode, factor in enumerate(factors):
            part = packed[:, start : start + factor.size].reshape(-1, *factor.shape)
            parts.append(part if self.matrices is None else self.matrices[mode].T @ part)
            start += factor.size
        return parts


def _pieces(block: Array) -> Iterator[tuple[slice, Array]]:
    """The block a few subjects at a time, as float64: all the widening that ever happens."""
    step = max(1, _PIECE_VALUES // prod(block.shape[1:]))
    for start in range(0, len(block), step):
        rows = slice(start, start + step)
        yield rows, np.ascontiguousarray(block[rows], dtype=np.float64)


def _shrink_twice(block: Array, factors: Sequence[Array]) -> tuple[int, Array, int, Array]:
    """The only two products with X itself; every partial contraction follows from one of them.

    They run along the last two long modes, where BLAS streams through memory in order.
    """
    modes = sorted(range(len(factors)), key=lambda d: (min(len(factors[d]), 8), d))
    first, second = sorted(modes[-2:])
    results = []
    for mode in (first, second):
        shape = list(block.shape)
        shape[mode + 1] = factors[mode].shape[1]
        results.append(np.empty(shape))
    for rows, piece in _pieces(block):
        contract(piece, factors[first], first + 1, out=results[0][rows])
        contract(piece, factors[second], second + 1, out=results[1][rows])
    return first, results[0], second, results[1]


def _tucker(block: Array, factors: Sequence[Array], rights: Sequence[Array]) -> Array:
    count = len(block)
    first, without_first, second, without_second = _shrink_twice(block, factors)
    parts = []
    for mode, right in enumerate(rights):
        if mode == first:
            kept = project(without_second, factors, skip=(mode, second))
        else:
            kept = project(without_first, factors, skip=(mode, first))
        parts.append(to_front(kept, mode + 1, 1).reshape(-1, len(right)) @ right)
    parts.insert(0, contract(kept, factors[-1], len(factors)))
    return np.concatenate([part.reshape(count, -1) for part in parts], axis=1)


def _cp(block: Array, factors: Sequence[Array]) -> Array:
    first, without_first, second, without_second = _shrink_twice(block, factors)
    parts = []
    for mode in range(len(factors)):
        done, kept = (second, without_second) if mode == first else (first, without_first)
        axes = ascii_lowercase[: len(factors)].replace(ascii_lowercase[done], "R")
        for other, factor in enumerate(factors):
            if other not in (mode, done):
                letter = ascii_lowercase[other]
                rest = axes.replace(letter, "")
                kept = np.einsum(f"N{axes},R{letter}->N{rest}", kept, factor.T.copy())
                axes = rest
        parts.append(kept if axes[1] == "R" else kept.transpose(0, 2, 1))
    parts.insert(0, np.einsum("npr,pr->nr", parts[0], factors[0]))
    return np.concatenate([part.reshape(len(block), -1) for part in parts], axis=1)


def _flat(block: Array, matrices: Sequence[Array] | None) -> Array:
    wide = np.array(block, dtype=np.float64, order="C")
    return (wide if matrices is None else project(wide, matrices)).reshape(len(block), -1)


def _inner(block: Array, vector: Array) -> Array:
    if block.dtype == np.float64 and block.flags.c_contiguous:
        return np.dot(block.reshape(len(block), -1), vector)
    return np.concatenate([np.dot(p.reshape(len(p), -1), vector) for _, p in _pieces(block)])


def _weighted_sums(block: Array, weights: Array) -> Array:
    flat, weights = block.reshape(len(block), -1), np.ascontiguousarray(weights.T)
    if flat.dtype == np.float64 and flat.flags.c_contiguous:
        return np.dot(weights, flat)
    sums = np.empty((len(weights), flat.shape[1]))
    step = max(1, _PIECE_VALUES // len(flat))
    for start in range(0, flat.shape[1], step):
        voxels = slice(start, start + step)
        sums[:, voxels] = np.dot(weights, flat[:, voxels].astype(np.float64))
    return sums


def _squared_distances(block: Array, centre: Array) -> Array:
    gaps = ((piece - centre).reshape(len(piece), -1) for _, piece in _pieces(block))
    return np.concatenate([np.einsum("nv,nv->n", gap, gap) for gap in gaps])
