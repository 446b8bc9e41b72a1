"""Means over blocks of whole voxels. The last block of a mode may be shorter than the others."""

import math
from functools import reduce
from typing import Any

import numpy as np

from tensorglm._types import Array, Shape


def cell_shape(shape: Shape, sides: Shape | None) -> Shape:
    """The number of cells along each mode."""
    return shape if sides is None else tuple(-(-p // k) for p, k in zip(shape, sides, strict=True))


def cell_lengths(p: int, side: int) -> Array:
    return np.minimum(side, p - np.arange(0, p, side))


def averaging_matrix(p: int, side: int) -> Array:
    """The (p, q) matrix whose columns take the means of a mode's cells."""
    lengths = cell_lengths(p, side)
    return np.repeat(np.diag(1 / lengths), lengths, axis=0)


def cell_means(block: Array, sides: Shape) -> Array:
    """(m, *p) to (m, *q) in float64. Integers are added as integers, which is exact and quick."""
    shape = block.shape[1:]
    if len(block) == 1 and block.flags.f_contiguous and not block.flags.c_contiguous:
        return cell_means(block[0].T[np.newaxis], sides[::-1])[0].T[np.newaxis]
    means = np.zeros((len(block), *cell_shape(shape, sides)))
    # Brain images have empty margins, and lesion maps are mostly empty.
    used = np.flatnonzero(occupied(block[0])) if len(block) == 1 else np.array([0, shape[0] - 1])
    if len(used):
        first, stop = used[0] // sides[0], used[-1] // sides[0] + 1
        sums, dtype = block[:, first * sides[0] : stop * sides[0]], _sum_type(block.dtype, sides)
        for axis, side in enumerate(sides, 1):
            sums = _sums_along(sums, axis, side, dtype)
        lengths = [cell_lengths(p, side) for p, side in zip(shape, sides, strict=True)]
        voxels = reduce(np.multiply.outer, [lengths[0][first:stop], *lengths[1:]])
        np.divide(sums, voxels, out=means[:, first:stop])
    return means


def occupied(subject: Array) -> Array:
    """Which slices along the first mode hold anything but zeros."""
    slices = np.ascontiguousarray(subject).reshape(len(subject), -1)
    return np.asarray(slices.view(np.uint8).max(axis=1) > 0)


def occupied_box(block: Array) -> Any:
    """An index into a lone subject's array that leaves out the empty slices at its ends."""
    subject = block[0]
    if len(block) > 1 or subject.ndim < 2 or not subject.flags.forc:
        return (...,)
    turned = not subject.flags.c_contiguous
    used = np.flatnonzero(occupied(subject.T if turned else subject))
    span = slice(used[0], used[-1] + 1) if len(used) else slice(1)
    return (..., span) if turned else (span, ...)


def on_voxels(values: Array, shape: Shape, sides: Shape | None) -> Array:
    """Give each voxel the value of its cell."""
    for axis, side in enumerate(sides or ()):
        values = np.repeat(values, cell_lengths(shape[axis], side), axis)
    return values


def _sum_type(dtype: np.dtype, sides: Shape) -> np.dtype:
    if dtype.kind == "f" or dtype.itemsize > 2:
        return np.dtype(float)
    largest = 256**dtype.itemsize * math.prod(sides)
    return np.min_scalar_type(-largest if dtype.kind == "i" else largest - 1)


def _sums_along(array: Array, axis: int, side: int, dtype: np.dtype) -> Array:
    if side == 1:
        return array
    before = (slice(None),) * axis
    sums = array[(*before, slice(0, None, side))].astype(dtype)
    for offset in range(1, side):
        part = array[(*before, slice(offset, None, side))]
        sums[(*before, slice(part.shape[axis]))] += part
    return sums
