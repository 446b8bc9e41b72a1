"""Multiplying arrays by one matrix along each mode, without widening them whole."""

import math
from collections.abc import Sequence

import numpy as np

from tensorglm._arrays.bases.cells import occupied
from tensorglm._arrays.cohorts.cohort import widened
from tensorglm._multilinear import contract
from tensorglm._types import Array, Shape

Matrices = Sequence[Array | None]

# This many float64 values stay in the cache between being widened and being multiplied.
_PIECE = 2**16


def projected_shape(shape: Shape, matrices: Matrices) -> Shape:
    return tuple(p if m is None else m.shape[1] for p, m in zip(shape, matrices, strict=True))


def multiply(batch: Array, matrices: Matrices) -> Array:
    """(m, *p) to (m, *q) in float64, for matrices of shape (p, q). None leaves a mode alone."""
    batch = np.ascontiguousarray(batch, float)
    for axis in range(len(matrices), 0, -1):
        if (matrix := matrices[axis - 1]) is not None:
            batch = contract(batch, matrix, axis)
    return batch


def change_basis(block: Array, matrices: Matrices) -> Array:
    """`multiply`, a cache-sized piece at a time."""
    reduced = np.empty((len(block), *projected_shape(block.shape[1:], matrices)))
    if math.prod(block.shape[1:]) <= _PIECE or block.ndim == 2:
        for rows, piece in widened(block, _PIECE):
            reduced[rows] = multiply(piece, matrices)
            del piece  # or two would be alive while the next is widened
        return reduced
    for subject, out in zip(block, reduced, strict=True):
        if subject.flags.f_contiguous:
            out[...] = _project_large(subject.T, matrices[::-1]).T
        else:
            out[...] = _project_large(np.ascontiguousarray(subject), matrices)
    return reduced


def _project_large(subject: Array, matrices: Matrices) -> Array:
    first, rest = matrices[0], matrices[1:]
    slices = np.zeros((len(subject), *projected_shape(subject.shape[1:], rest)))
    used = np.flatnonzero(occupied(subject))
    step = max(1, _PIECE // subject[0].size)
    if len(used):
        for start in range(used[0], used[-1] + 1, step):
            slices[start : start + step] = multiply(subject[start : start + step], rest)
    return slices if first is None else np.tensordot(first, slices, (0, 0))


def composed(first: Matrices, second: Matrices) -> list[Array | None]:
    """The matrices that do one change of basis and then the other."""
    pairs = zip(first, second, strict=True)
    return [b if a is None else a if b is None else a @ b for a, b in pairs]
