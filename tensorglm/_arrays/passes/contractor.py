"""The passes over X: every product of the subjects' arrays with anything is made here."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations
from math import prod

import numpy as np

from tensorglm._arrays.cohorts.arrays import MemoryCohort
from tensorglm._arrays.cohorts.cohort import Cohort, RowKernel, widened
from tensorglm._arrays.passes import compiled
from tensorglm._limits import require_memory
from tensorglm._multilinear import contract, expand, project, to_front
from tensorglm._runtime import thread_map
from tensorglm._types import Array, Shape

# A widened piece of this size stays in the cache between the two products that read it. Smaller
# ones make calls so short that threads spend their time waiting for Python's lock.
_PIECE_VALUES = 2**19
# From this size, a call for each subject costs less than copying the subjects together.
_ALONE_VALUES = 2**12
# With more weighted sums than these, BLAS is the quicker.
_FEW_COLUMNS = 8
# Beyond this many products, single precision halves a wait. Resamples are only compared.
_LARGE = 2**31
_HELD_VALUES = 2**25
_VOXELS = 2048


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

    def tucker(
        self,
        factors: Sequence[Array],
        rights: Sequence[Array],
        lefts: Sequence[Array] | None = None,
    ) -> Array:
        """Each subject contracted with all the factors, and with all but one, side by side.

        A row holds the prod R projections and then, for each mode d, lefts[d]' P rights[d], where
        P is the contraction with the other factors, unfolded along d.
        """
        lefts = self._written_out if lefts is None else self._through(lefts)
        matrices = compiled.Matrices(self._through(factors), rights, lefts)
        return self.cohort.map(_Contraction(matrices))

    def cp(self, factors: Sequence[Array], lefts: Sequence[Array] | None = None) -> Array:
        """As `tucker`, for matching columns only: R projections, then for each mode an R x q block.

        `lefts[d]` is (R, p_d, q), one matrix for each column. By default q is p_d.
        """
        lefts = self._written_out if lefts is None else self._through(lefts)
        return self.cohort.map(_Contraction(compiled.Matrices(self._through(factors), (), lefts)))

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
        return self.cohort.map(_Inner(coefficients.ravel()))

    def weighted_sums(self, weights: Array) -> Array:
        """sum_i weights[i, j] X_i for each column j, as (m, *shape)."""
        sums = self.cohort.sum(_WeightedSums(), weights).reshape(-1, *self.shape)
        return sums if self.matrices is None else project(sums, self.matrices)

    def squared_distances(self, centre: Array) -> Array:
        """Each subject's sum of squares about `centre`, without the matrices."""
        return self.cohort.map(partial(_squared_distances, centre=centre))

    def symmetric_modes(self) -> tuple[int, int] | None:
        """Two modes that can be exchanged in every subject's array, as in a connectome."""
        modes = [mode for mode, length in enumerate(self.shape) if length > 1]
        pairs = [(a, b) for a, b in combinations(modes, 2) if self.shape[a] == self.shape[b]]
        # The first subject rules out nearly every cohort, without a pass.
        for cohort in (self.cohort.take(np.arange(1)), self.cohort) if pairs else ():
            mix = Contractor(cohort).weighted_sums(np.sin(1.0 + np.arange(len(cohort)))[:, None])[0]
            size = 1e-6 * np.ptp(mix)
            pairs = [pair for pair in pairs if np.abs(mix - mix.swapaxes(*pair)).max() <= size]
            if not pairs:
                return None
        return pairs[0] if pairs and size else None

    @cached_property
    def _written_out(self) -> list[Array] | None:
        return None if self.matrices is None else [np.asarray(m) for m in self.matrices]

    def _through(self, factors: Sequence[Array]) -> list[Array]:
        if self.matrices is None:
            return [np.ascontiguousarray(factor) for factor in factors]
        return [m @ factor for m, factor in zip(self.matrices, factors, strict=True)]


def _pieces(block: Array) -> Iterator[tuple[slice, Array]]:
    """The block as contiguous float64, a few subjects at a time if that takes a copy."""
    ready = block.dtype == np.float64 and block.flags.c_contiguous and block.flags.aligned
    return widened(block, block.size if ready else _PIECE_VALUES)


def _shrink_twice(block: Array, factors: Sequence[Array]) -> tuple[int, Array, int, Array]:
    """The only two products with X itself; every partial contraction follows from one of them.

    They run along the last two long modes, where BLAS streams through memory in order.
    """
    modes = sorted(range(len(factors)), key=lambda d: (min(len(factors[d]), 8), d))
    first, second = sorted(modes[-2:])
    results = [
        np.empty((*block.shape[: d + 1], factors[d].shape[1], *block.shape[d + 2 :]))
        for d in (first, second)
    ]
    for rows, piece in _pieces(block):
        contract(piece, factors[first], first + 1, out=results[0][rows])
        contract(piece, factors[second], second + 1, out=results[1][rows])
    return first, results[0], second, results[1]


class _Contraction(RowKernel):
    """A Tucker pass, or without `rights` a CP pass. Each worker uses the kernel if it has one."""

    def __init__(self, matrices: compiled.Matrices) -> None:
        self._matrices = matrices

    def __call__(self, block: Array, *_: Array) -> Array:
        factors, rights, lefts = self._matrices
        if compiled.kernel is None:
            by_blas = partial(_tucker_by_blas, rights=rights) if rights else _cp_by_blas
            return by_blas(block, factors=factors, lefts=lefts)
        program, work = self._compiled
        if _readable(block) or not len(block):
            return program.run(block, np.arange(len(block)), work)
        return np.concatenate([program.run(p, np.arange(len(p)), work) for _, p in _pieces(block)])

    def on_rows(self, arrays: Array, rows: Array, *_: Array) -> Array:
        if not _readable(arrays):
            return self(arrays[rows])
        program, work = self._compiled
        return program.run(arrays, rows, work)

    @cached_property
    def _compiled(self) -> tuple[compiled.Program, Array]:
        factors, rights, lefts = self._matrices
        shape, ranks = zip(*(factor.shape for factor in factors), strict=True)
        widths = None if lefts is None else tuple(left.shape[-1] for left in lefts)
        program = (
            compiled.tucker_program(shape, ranks, widths)
            if rights
            else compiled.cp_program(shape, ranks[0], widths)
        )
        return program, program.workspace(self._matrices)


class _WeightedSums(RowKernel):
    def __call__(self, block: Array, *columns: Array) -> Array:
        if _readable(block) and columns[0].shape[1] <= _FEW_COLUMNS:
            return self.on_rows(block, np.arange(len(block)), *columns)
        return _weighted_sums(block, *columns)

    def on_rows(self, arrays: Array, rows: Array, *columns: Array) -> Array:
        if _readable(arrays) and columns[0].shape[1] <= _FEW_COLUMNS:
            return compiled.weighted_sums(arrays, rows, *columns)
        return _weighted_sums(arrays[rows], *columns)


class _Inner(RowKernel):
    def __init__(self, vector: Array) -> None:
        self._vector = vector

    def __call__(self, block: Array, *_: Array) -> Array:
        pieces = (piece.reshape(len(piece), -1) for _, piece in _pieces(block))
        return np.concatenate([np.dot(piece, self._vector) for piece in pieces])

    def on_rows(self, arrays: Array, rows: Array, *_: Array) -> Array:
        if self._vector.size < _ALONE_VALUES:
            return self(arrays[rows])
        return np.array([np.dot(arrays[row].ravel(), self._vector) for row in rows])


def _readable(arrays: Array) -> bool:
    """Whether there is a compiled kernel, and it can read these arrays as they lie."""
    plain = arrays.flags.c_contiguous and arrays.flags.aligned
    return compiled.kernel is not None and plain and arrays.dtype in (np.float64, np.float32)


def _tucker_by_blas(
    block: Array, factors: Sequence[Array], rights: Sequence[Array], lefts: Sequence[Array] | None
) -> Array:
    count = len(block)
    first, without_first, second, without_second = _shrink_twice(block, factors)
    parts = []
    for mode, right in enumerate(rights):
        done, kept = (second, without_second) if mode == first else (first, without_first)
        kept = project(kept, factors, skip=(mode, done))
        part = contract(to_front(kept, mode + 1, 1).reshape(count, -1, len(right)), right, 2)
        parts.append(part if lefts is None else _from_left(part, lefts[mode]))
    parts.insert(0, contract(kept, factors[-1], len(factors)))
    return np.concatenate([part.reshape(count, -1) for part in parts], axis=1)


def _from_left(batch: Array, matrix: Array) -> Array:
    """matrix' times each (p, R) slice, as one product: many thin ones are far slower."""
    rows = batch.transpose(0, 2, 1).reshape(-1, len(matrix))
    return np.dot(rows, matrix).reshape(len(batch), batch.shape[2], -1).transpose(0, 2, 1)


def _cp_by_blas(block: Array, factors: Sequence[Array], lefts: Sequence[Array] | None) -> Array:
    first, without_first, second, without_second = _shrink_twice(block, factors)
    # With the component first, each further contraction is one matrix-vector product for each.
    by_component = {
        done: np.ascontiguousarray(to_front(kept, done + 1))
        for done, kept in ((first, without_first), (second, without_second))
    }
    parts = []
    for mode in range(len(factors)):
        done = second if mode == first else first
        kept, modes = by_component[done], [d for d in range(len(factors)) if d != done]
        for other in reversed([d for d in modes if d != mode]):
            vectors, length = factors[other].T.copy(), len(factors[other])
            if other > mode:
                kept = kept.reshape(len(vectors), -1, length) @ vectors[:, :, None]
            else:
                stacked = kept.reshape(len(vectors), -1, length, len(factors[mode]))
                kept = vectors[:, None, None] @ stacked
        kept = kept.reshape(-1, len(block), len(factors[mode]))
        parts.append(kept if lefts is None else kept @ lefts[mode])
    parts.insert(0, kept @ factors[-1].T[:, :, None])
    return np.concatenate([part.transpose(1, 0, 2).reshape(len(block), -1) for part in parts], 1)


def _flat(block: Array, matrices: Sequence[Array] | None) -> Array:
    wide = np.array(block, dtype=np.float64, order="C")
    return (wide if matrices is None else project(wide, matrices)).reshape(len(block), -1)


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


def centred_sums(cohort: Cohort, weights: Array, centre: Array) -> Array:
    """sum_i weights[i, j] (X_i - centre) for each column j, as (m, *shape)."""
    size = prod(cohort.shape)
    if weights.size * size < _LARGE or cohort.remote:
        return Contractor(cohort).weighted_sums(weights) - np.multiply.outer(weights.sum(0), centre)
    sums = np.zeros((weights.shape[1], size), np.float32)
    unit = float(np.abs(weights).max()) or 1.0
    # A product is quick only if it runs over many subjects, far more than a block holds.
    for rows in _runs(cohort):
        held = cohort.take(rows).map(partial(_single, centre=centre))
        add = partial(_add, sums, (weights[rows].T / unit).astype(np.float32), held)
        list(thread_map(add, range(0, size, _VOXELS)))
    sums *= np.float32(unit)
    return sums.reshape(-1, *cohort.shape)


def pooled_sums(cohort: Cohort, codes: Array, own: Array, shared: Array, centre: Array) -> Array:
    """As `centred_sums`, for the weights `own` within each pool, then for the columns `shared`.

    `codes` number the subjects' pools from 0. Each subject is read once, and added to one pool.
    """
    count = int(codes.max()) + 1
    sums = np.zeros((count + shared.shape[1], prod(cohort.shape)), np.float32)
    for rows in _runs(cohort):
        pools = np.unique(codes[rows])
        weights = np.hstack([np.equal.outer(codes[rows], pools) * own[rows, None], shared[rows]])
        sums[np.append(pools, np.arange(count, len(sums)))] += _sums_of(
            cohort, rows, weights, centre
        )
    return sums.reshape(-1, *cohort.shape)


def combined(weights: Array, arrays: Array) -> Array:
    """(m, *shape), from (m, k) weights of k single-precision arrays."""
    flat = arrays.reshape(len(arrays), -1)
    sums = np.zeros((len(weights), flat.shape[1]), np.float32)
    add = partial(_add, sums, weights.astype(np.float32), flat)
    list(thread_map(add, range(0, flat.shape[1], _VOXELS)))
    return sums.reshape(-1, *arrays.shape[1:])


def _sums_of(cohort: Cohort, rows: Array, weights: Array, centre: Array) -> Array:
    return cohort.take(rows).sum(partial(_product, centre=centre), weights.astype(np.float32))


def _product(block: Array, weights: Array, centre: Array) -> Array:
    used, sums = weights.any(axis=0), np.zeros((weights.shape[1], centre.size), np.float32)
    sums[used] = weights[:, used].T @ _single(block, centre)
    return sums


def _runs(cohort: Cohort) -> list[Array]:
    step = max(1, _HELD_VALUES // prod(cohort.shape))
    return np.split(np.arange(len(cohort)), range(step, len(cohort), step))


def _single(block: Array, centre: Array) -> Array:
    gaps, centre = (
        np.empty(block.shape, np.float32),
        centre.astype(np.promote_types(block.dtype, "f4")),
    )
    return np.subtract(block, centre, out=gaps, casting="same_kind").reshape(len(block), -1)


def _add(sums: Array, weights: Array, held: Array, first: int) -> None:
    sums[:, first : first + _VOXELS] += weights @ held[:, first : first + _VOXELS]
