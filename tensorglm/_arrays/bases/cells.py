"""Means over blocks of whole voxels. The last block of a mode may be shorter than the others."""

import math
from functools import reduce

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
    box = occupied_box(block)
    cells = [slice(each.start // k, -(-each.stop // k)) for each, k in zip(box, sides, strict=True)]
    whole = (slice(each.start * k, each.stop * k) for each, k in zip(cells, sides, strict=True))
    sums, dtype = block[:, *whole], _sum_type(block.dtype, sides)
    for axis, side in enumerate(sides, 1):
        sums = _sums_along(sums, axis, side, dtype)
    lengths = [cell_lengths(p, k)[each] for p, k, each in zip(shape, sides, cells, strict=True)]
    np.divide(sums, reduce(np.multiply.outer, lengths), out=means[:, *cells])
    return means


def occupied_box(block: Array) -> tuple[slice, ...]:
    """A slice for each mode, outside which a lone subject is zero. Several get the whole array.

    Brain images have empty margins, and lesion maps are mostly empty.
    """
    subject = block[0] if len(block) == 1 else None
    if subject is None or not subject.flags.forc or (subject.flat[0] and subject.flat[-1]):
        return tuple(slice(0, length) for length in block.shape[1:])
    if not subject.flags.c_contiguous:
        return occupied_box(subject.T[np.newaxis])[::-1]
    # As bytes, a NaN counts too, and the comparisons are the quickest.
    box, rest = [], subject.reshape(-1).view(np.uint8)
    for length in subject.shape:
        slices = rest.reshape(length, -1)
        used = np.flatnonzero(slices.max(axis=1))
        box.append(slice(int(used[0]), int(used[-1]) + 1) if len(used) else slice(0, 1))
        rest = slices[box[-1]].max(axis=0)
    return tuple(box)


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
