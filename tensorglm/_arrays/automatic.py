"""What `tensor` settles from the arrays alone. Nothing here sees the response."""

import math
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from tensorglm._arrays.bases.basis import Basis, cells
from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._arrays.bases.reduction import Reduction
from tensorglm._arrays.bases.tangent import are_covariances, least_eigenvalues
from tensorglm._arrays.cohorts.cohort import Cohort
from tensorglm._arrays.first_pass import explaining
from tensorglm._arrays.io.grid import Grid
from tensorglm._arrays.sources.source import Source
from tensorglm._arrays.symmetry import Asymmetric, Tied, require_symmetric
from tensorglm._runtime import running
from tensorglm._types import Array

#: Arrays with more entries in use than the first are averaged in cells. Those grow until they are
#: as few as the second, but pass the third, in millimetres, only while they are too many.
_MOST_ENTRIES, _FEW_CELLS, _WIDEST_CELL = 2**16, 2**13, 8.01
_FEW_SUBJECTS, _FEW_VALUES = 16, 2**22
#: Along a longer mode, only so many positions are compared with each other.
LONGEST_MODE = 1024
# So many exact zeros show that zero is a floor, which no new subject will fall below.
_OFTEN_ZERO = 0.1


def first_subjects(source: Source) -> Array:
    """A few subjects' arrays, unchecked. There are none for images, which are read only once."""
    shape = source.stored_grid.shape
    if source.stored_grid.affine is not None or not len(source):
        return np.empty((0, *shape))
    count = int(np.clip(_FEW_VALUES // math.prod(shape), 2, _FEW_SUBJECTS))
    with running(), explaining(source, Reduction()):
        return source.take(np.arange(min(count, len(source)))).cohort().map(as_floats)


def as_floats(block: Array) -> Array:
    return block.astype(float)


def tied_modes(sample: Array, grid: Grid, mask: Array | None) -> Tied | None:
    """Two modes with the same labels, whose exchange leaves each array, and the mask, alone."""
    shape, labels = grid.shape, [axis and axis.labels for axis in grid.axes]
    # A diagonal is often infinite, and arrays that are flat say nothing.
    finite = np.nan_to_num(sample, posinf=0.0, neginf=0.0)
    if not len(sample) or not np.ptp(finite, axis=0).any():
        return None
    finite = finite if mask is None else np.concatenate([finite, mask[np.newaxis]])
    for a, b in combinations(range(len(shape)), 2):
        if 1 < shape[a] == shape[b] and (labels[a] == labels[b] or None in (labels[a], labels[b])):
            try:
                require_symmetric(finite, np.arange(len(finite)), (a, b))
            except Asymmetric:
                continue
            return a, b
    return None


def diagonal_matters(sample: Array, tied: Any) -> bool:
    """It does if it differs between subjects, or if the tangent transform could need it."""
    shape = sample.shape[1:]
    if not len(sample) or max(tied) >= len(shape) or shape[tied[0]] != shape[tied[1]]:
        return False
    diagonal = np.diagonal(sample, axis1=tied[0] + 1, axis2=tied[1] + 1)
    if not np.isfinite(diagonal).all():
        return False
    return bool(np.ptp(diagonal, axis=0).any() or _are_covariances(sample, tied).all())


def spatial_modes(grid: Grid) -> list[int]:
    """An image's axes, which are known to have an order."""
    return [] if grid.affine is None else [d for d, p in enumerate(grid.shape[:3]) if p > 1]


def possibly_ordered(grid: Grid, tied: Tied | None) -> list[int]:
    """The modes that could have an order: not those of nodes, or with names for labels."""
    named = [bool(axis and axis.labels and isinstance(axis.labels[0], str)) for axis in grid.axes]
    return [d for d, p in enumerate(grid.shape) if p > 2 and not named[d] and d not in (tied or ())]


def mode_covariance(centred: Array, mode: int) -> Array:
    """Between the positions along a mode, or its middle ones, over the subjects and other modes."""
    fibres = np.moveaxis(centred, mode + 1, -1)
    start = max(0, (fibres.shape[-1] - LONGEST_MODE) // 2)
    fibres = fibres[..., start : start + LONGEST_MODE]
    fibres = fibres.reshape(-1, fibres.shape[-1])
    return fibres.T @ fibres / len(fibres)


def shows_order(covariance: Array) -> bool:
    """Of three positions in a row, are the outer two mostly the least alike?"""
    correlations = _correlations(covariance)
    near, far = correlations.diagonal(1), correlations.diagonal(2)
    # By chance, a third of them are.
    return bool(np.count_nonzero(far < np.minimum(near[:-1], near[1:])) > 0.75 * len(far))


def is_uncorrelated(covariance: Array, count: int) -> bool:
    """Are the correlations, each from `count` pairs of values, no larger than chance makes them?"""
    correlations = _correlations(covariance)
    pairs = len(correlations) * (len(correlations) - 1)
    return bool(np.square(correlations).sum() - len(correlations) <= 4 * pairs / count)


def _correlations(covariance: Array) -> Array:
    """Between the positions that vary."""
    varies = np.flatnonzero(covariance.diagonal() > 0)
    sds = np.sqrt(covariance.diagonal()[varies])
    return covariance[np.ix_(varies, varies)] / sds / sds[:, None]


def automatic_cells(
    grid: Grid, mask: Array | None, sample: Array, tied: Tied | None, ordered: Any
) -> Basis | None:
    """If the entries in use are too many, the smallest cells that leave few enough.

    They lie along the modes that have an order. In an image they are nearly cubes.
    """
    used = math.prod(grid.shape) if mask is None else np.count_nonzero(mask)
    if used <= _MOST_ENTRIES:
        return None
    if not isinstance(ordered, str):
        modes = [mode for mode in ordered if mode not in (tied or ())]
    elif not (modes := spatial_modes(grid)):
        finite = np.nan_to_num(sample, posinf=0.0, neginf=0.0)
        centred = finite - finite.mean(axis=0)
        modes = [
            d for d in possibly_ordered(grid, tied) if shows_order(mode_covariance(centred, d))
        ]
    if not modes:
        return None
    sizes = np.ones(len(grid.shape))
    if grid.affine is not None:
        sizes[:3] = np.linalg.norm(grid.affine[:3, :3], axis=0)[: len(sizes)]
    shape, sides = np.array(grid.shape), np.ones(len(grid.shape), int)
    for steps in range(2, shape[modes].max() + 1):
        sides[modes] = np.clip(np.round(steps * sizes[modes].min() / sizes[modes]), 1, shape[modes])
        count = used * np.prod(np.ceil(shape / sides) / shape)
        widest = (steps + 1) * sizes[modes].min() > _WIDEST_CELL
        if count <= (_MOST_ENTRIES if widest else _FEW_CELLS):
            break
    return cells(int(sides[0]) if len(set(sides)) == 1 else tuple(map(int, sides)))


def suitable_transforms(cohort: Cohort, geometry: Geometry) -> tuple[str, ...]:
    """Those that every subject's values allow, and that often help with such values."""
    if geometry.transform or geometry.reduction.multiplies:
        return ()
    first = cohort.take(np.arange(1))
    if (tied := geometry.tied) and geometry.mask is None:
        test = partial(_are_covariances, tied=tied)
        if first.map(test).all() and cohort.map(test).all():
            return ("tangent",)
    if first.map(_extremes)[0, 0] < 0:
        return ()
    least, least_positive, largest, zeros = cohort.map(_extremes).T
    unused = 0.0 if geometry.kept is None else 1 - geometry.kept.mean()
    often_zero = zeros.mean() - unused > _OFTEN_ZERO * (1 - unused)
    graded = least_positive.min() < largest.max()
    return ("sqrt", "binary") if least.min() >= 0 and often_zero and graded else ()


def _are_covariances(block: Array, tied: Tied) -> Array:
    if not np.isfinite(block).all():
        return np.zeros(len(block), bool)
    return are_covariances(least_eigenvalues(block, tied))


def _extremes(block: Array) -> Array:
    """Each subject's least value, least positive one, largest one, and share of zeros."""
    flat = np.asarray(block, float).reshape(len(block), -1)
    positive = flat.min(axis=1, where=flat > 0, initial=np.inf)
    return np.column_stack([flat.min(axis=1), positive, flat.max(axis=1), (flat == 0).mean(axis=1)])
