"""Small operations on dense arrays. Leading axes may hold a batch."""

from collections.abc import Sequence
from math import prod

import numpy as np
from scipy.linalg import lapack

from tensorglm._runtime import thread_map
from tensorglm._types import Array

_SMALL_PRODUCT = 10**6
_THREADED_FLOPS = 2e7
_FEW_COLUMNS = 16


def contract(array: Array, matrix: Array, axis: int, out: Array | None = None) -> Array:
    """Replace `axis`, of length p, by q, summing against the rows of a p x q matrix.

    Without `out`, that may be any object with a shape, a transpose and a product.
    """
    shape = array.shape
    p, q = matrix.shape
    before, after = prod(shape[:axis]), prod(shape[axis + 1 :])
    if not isinstance(matrix, np.ndarray):
        result = matrix.T @ array.reshape(before, p, after)
    elif after == 1:
        # BLAS has a fast path for small products, which a batch of them keeps to.
        batch = shape[0] if axis > 1 and before * p * q > _SMALL_PRODUCT else 1
        target: Array | None = None if out is None else out.reshape(batch, before // batch, q)
        result = np.matmul(array.reshape(batch, before // batch, p), matrix, out=target)
    else:
        target = None if out is None else out.reshape(before, q, after)
        left = np.ascontiguousarray(matrix.T)
        result = np.matmul(left, array.reshape(before, p, after), out=target)
    return result.reshape(*shape[:axis], q, *shape[axis + 1 :])


def project(array: Array, matrices: Sequence[Array | None], skip: Sequence[int] = ()) -> Array:
    """Contract the last axes with one p x q matrix each, but for `skip` and entries of None."""
    first = array.ndim - len(matrices)
    for mode, matrix in enumerate(matrices):
        if matrix is not None and mode not in skip:
            array = contract(array, matrix, first + mode)
    return array


def expand(array: Array, matrices: Sequence[Array | None], skip: Sequence[int] = ()) -> Array:
    """The adjoint of `project`: from q to p along each mode."""
    return project(array, [None if m is None else m.T for m in matrices], skip)


def to_front(array: Array, axis: int, position: int = 0) -> Array:
    """Move `axis` back to `position`, at a fraction of the overhead of `np.moveaxis`."""
    rest = [a for a in range(position, array.ndim) if a != axis]
    return array.transpose(*range(position), axis, *rest)


def unfold(array: Array, mode: int) -> Array:
    """The matrix with one row for each index of `mode`."""
    return to_front(array, mode).reshape(array.shape[mode], -1)


def columnwise(factors: Sequence[Array], rank: int) -> Array:
    """Column r is the outer product of the factors' columns r, flattened."""
    result = np.ones((1, rank))
    for factor in factors:
        result = (result[:, None] * factor).reshape(-1, rank)
    return result


def leading_vectors(matrix: Array, count: int) -> Array:
    """Orthonormal leading left singular vectors, completed if the matrix has too few."""
    if matrix.shape[0] > 2 * matrix.shape[1] >= 2 * count:
        return np.linalg.svd(matrix, full_matrices=False)[0][:, :count].copy()
    square, size = matrix @ matrix.T, len(matrix)
    if 0 < 8 * count <= size:  # a few vectors alone take half the time
        _, vectors, found, _, failed = lapack.dsyevr(square, range="I", il=size - count + 1)
        if found == count and not failed:
            return vectors[:, :count][:, ::-1].copy()
    return np.linalg.eigh(square)[1][:, ::-1][:, :count].copy()


def complement(orthonormal: Array) -> Array:
    """An orthonormal basis of what the columns do not span."""
    length, rank = orthonormal.shape
    reflectors = np.zeros((length, length), order="F")
    if rank:
        reflectors[:, :rank], scales = lapack.dgeqrf(orthonormal)[:2]
        return lapack.dorgqr(reflectors, scales, overwrite_a=1)[0][:, rank:]
    return np.eye(length)


def span(columns: Array, beside: Array | None = None) -> Array:
    """An orthonormal basis of the columns, which begins with any orthonormal ones `beside` them."""
    lengths = np.linalg.norm(columns, axis=0)
    unit = columns / np.where(lengths > 0, lengths, 1.0)
    if beside is not None:
        for _ in range(2):  # the second time takes out the rounding of the first
            unit -= beside @ (beside.T @ unit)
    elif unit.shape[1] > _FEW_COLUMNS:
        # Columns that are far from collinear need no singular value decomposition.
        factor, failed = lapack.dpotrf(unit.T @ unit)
        if not failed and np.linalg.norm(inverse := lapack.dtrtri(factor)[0]) < 100:
            return np.asarray(unit @ inverse)
    left, sizes, _ = np.linalg.svd(unit, full_matrices=False)
    return left[:, sizes > 1e-11] if beside is None else np.hstack([beside, left[:, sizes > 1e-11]])


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """For matrices so small that numpy's checks would cost more than the decomposition."""
    left, sizes, right, failed = lapack.dgesvd(matrix, full_matrices=0)
    if failed:
        raise np.linalg.LinAlgError("the singular value decomposition did not converge")
    return left, sizes, right


def unit_columns(matrix: Array) -> tuple[Array, Array]:
    """The columns at unit length, and their lengths. A zero column becomes the first axis."""
    lengths = np.linalg.norm(matrix, axis=0)
    unit = matrix / np.where(lengths > 0, lengths, 1.0)
    unit[0, lengths == 0] = 1.0
    return unit, lengths


def peak_signs(matrix: Array) -> Array:
    """For each column, the sign that makes its largest entry positive."""
    peaks = matrix[np.abs(matrix).argmax(axis=0), np.arange(matrix.shape[1])]
    return np.where(peaks < 0, -1.0, 1.0)


def truncation_energy(batch: Array, ranks: Sequence[int]) -> Array:
    """For each array of a batch, the sum of squares that its sequential HOSVD keeps.

    That depends on which mode is truncated first, so the order must not be the one in which the
    modes happen to be stored. Shorter modes go first, then those of lower rank, and among equals
    those whose slices differ most in their sums of squares.
    """
    if batch.ndim == 3:  # of matrices, the squared singular values are enough
        wide = batch if batch.shape[1] <= batch.shape[2] else batch.mT
        return np.linalg.eigvalsh(wide @ wide.mT)[:, -min(ranks) :].sum(axis=1)
    kinds = list(zip(batch.shape[1:], ranks, strict=True))
    keys = np.zeros((3, len(batch), len(kinds)))
    keys[2], keys[1] = np.transpose(kinds)
    for mode in range(len(kinds)):
        if kinds.count(kinds[mode]) > 1:
            axes = list(range(batch.ndim))
            slices = np.einsum(batch, axes, batch, axes, [0, mode + 1])
            keys[0, :, mode] = -slices.var(axis=1, dtype=float)
    orders, which = np.unique(np.lexsort(keys), axis=0, return_inverse=True)
    energies = np.empty(len(batch), batch.dtype)
    for number, order in enumerate(orders):
        rows = slice(None) if len(orders) == 1 else which.ravel() == number
        energies[rows] = _energy_in_order(batch[rows], ranks, order)
    return energies


def _energy_in_order(batch: Array, ranks: Sequence[int], order: Array) -> Array:
    count = len(batch)
    for mode in order:
        front, rank = to_front(batch, mode + 1, 1), ranks[mode]
        if rank >= min(front.shape[1], prod(front.shape[2:])):
            continue
        flat = front.reshape(count, front.shape[1], -1)
        if flat.shape[1] <= flat.shape[2]:
            kept = np.linalg.eigh(flat @ flat.swapaxes(1, 2))[1][:, :, -rank:].swapaxes(1, 2) @ flat
        else:  # the same rows, as right singular vectors, from the smaller Gram matrix
            squares, vectors = np.linalg.eigh(flat.swapaxes(1, 2) @ flat)
            kept = (vectors * np.sqrt(np.abs(squares[:, None])))[:, :, -rank:].swapaxes(1, 2)
        batch = np.moveaxis(kept.reshape(count, rank, *front.shape[2:]), 1, mode + 1)
    return np.square(batch).reshape(count, -1).sum(axis=1)


def gram(design: Array, weights: Array | None = None) -> Array:
    """J' diag(weights) J, summed over a division of the rows that the threads do not affect."""
    n, k = design.shape

    def part(rows: slice) -> Array:
        block, w = design[rows], np.ones(1) if weights is None else weights[rows]
        if w.min() < 0:
            return block.T @ (block * w[:, None])
        if (w != 1).any():
            block = block * np.sqrt(w)[:, None]
        return np.dot(block.T, block)

    if n * k * k < _THREADED_FLOPS or k > 4000:
        return part(slice(None))
    step = -(-n // min(16, 2 * max(1, n // 2000)))
    parts = thread_map(part, [slice(start, start + step) for start in range(0, n, step)])
    total = next(parts)
    for more in parts:
        total += more
    return total
