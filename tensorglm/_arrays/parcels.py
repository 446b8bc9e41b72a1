"""Dividing the voxels: regions are cut into pieces, and an atlas is drawn from the arrays alone."""

import warnings
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from tensorglm._arrays.bases.cells import averaging_matrix, cell_means, cell_shape, on_voxels
from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._arrays.bases.reduction import multiply
from tensorglm._arrays.cohorts.arrays import MemoryCohort
from tensorglm._arrays.cohorts.cohort import Cohort, widened
from tensorglm._arrays.cohorts.derived import Change, DerivedCohort
from tensorglm._arrays.io.atlases import Atlas
from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._types import Array, Shape
from tensorglm.errors import InputError

# A region is halved this many times at most, and less often where the pieces would be too many.
_HALVINGS, _MOST_PIECES, _MOST_VALUES = 5, 4096, 2**25
_BLOCK_VALUES, _CACHED_VALUES, _KEPT_VALUES = 2**20, 2**17, 2**24
ROUNDING = 1e-9
_MOST_BLOCKS, _MOST_CLUSTERED_VALUES = 20_000, 2**25
_MIXTURES = 192


@dataclass(frozen=True, eq=False)
class RegionMeans:
    """What the subjects' arrays hold in each region.

    Attributes
    ----------
    voxels : (regions,), those in the mask.
    means : (n, regions)
    halves : (n, regions, cuts)
        For each time that a piece was halved: what is added to the region's mean if one half
        counts double and the other not at all.
    purity : (regions,)
        With cells, how much of its cells a region fills, on average over its voxels. Otherwise 1.
    within
        The arrays without what their means say: a region's own effect has no part in them.
    """

    voxels: Array
    means: Array
    halves: Array
    purity: Array
    within: Cohort


def region_means(cohort: Cohort, geometry: Geometry, regions: Array, count: int) -> RegionMeans:
    """From one pass. `regions` gives each voxel of the original grid a number below `count`."""
    local = all(matrix is None for matrix in geometry.after_cells)
    most = min(_MOST_PIECES, _MOST_VALUES // max(len(cohort), 1 if local else prod(cohort.shape)))
    depth = int(np.clip(np.log2(max(most, 1) / count), 1, _HALVINGS))
    used = np.ones(geometry.shape, bool) if geometry.mask is None else geometry.mask
    places = [along.astype(np.int32) for along in np.nonzero(used)]
    pieces = regions[used].astype(np.intp)
    for level in range(depth):
        pieces = 2 * pieces + _upper_half(places, pieces, count << level)
    sizes = np.bincount(pieces, minlength=count << depth)
    weights = (_by_overlap if local else _by_basis)(geometry, places, pieces, sizes)
    sums = cohort.map(partial(_products, weights=weights)).reshape(len(cohort), count, -1)
    sizes, halves = sizes.reshape(count, -1), []
    for _ in range(depth):
        lower, upper = sizes[:, ::2], sizes[:, 1::2]
        gaps = sums[..., ::2] / np.maximum(lower, 1) - sums[..., 1::2] / np.maximum(upper, 1)
        halves.append(gaps * np.sqrt(lower * upper))
        sums, sizes = sums[..., ::2] + sums[..., 1::2], lower + upper
    totals = np.maximum(sizes, 1)
    joined = sparse.kron(sparse.diags_array(1 / totals[:, 0]), np.ones((1, 1 << depth)), "csr")
    whole, purity = joined @ weights, np.ones(count)
    if local:
        filled = np.maximum(weights.sum(axis=0), 1)
        purity = sizes[:, 0] * (whole.multiply(whole) @ (1 / filled))
    means, within = (sums / totals)[..., 0], _within(cohort, whole)
    return RegionMeans(sizes[:, 0], means, np.dstack(halves) / totals, purity, within)


def _within(cohort: Cohort, weights: Any) -> Cohort:
    """Each array, less its projection on the rows of `weights`."""
    products = (weights @ weights.T) @ np.eye(weights.shape[0])
    inverse = np.linalg.pinv(products, rtol=1e-12, hermitian=True)
    return changed_cohort(cohort, partial(_less_projection, weights=weights, inverse=inverse))


def changed_cohort(cohort: Cohort, change: Change) -> Cohort:
    """A small one is kept, and a large one is computed again in each pass."""
    small = len(cohort) * prod(cohort.shape) <= _KEPT_VALUES
    return MemoryCohort(cohort.map(change)) if small else DerivedCohort(cohort, change)


def _less_projection(block: Array, weights: Any, inverse: Array) -> Array:
    result, transposed = np.empty(block.shape), weights.T
    for rows, run in widened(block, _CACHED_VALUES):
        columns = np.ascontiguousarray(run.reshape(len(run), -1).T)
        left = columns - transposed @ (inverse @ (weights @ columns))
        # What rounding leaves of a region of one voxel must not pass for a voxel in small units.
        left *= np.abs(left) > ROUNDING * np.abs(columns)
        result[rows] = left.T.reshape(run.shape)
    return result


def _upper_half(places: list[Array], pieces: Array, count: int) -> Array:
    """Whether each voxel lies past its piece's centre, along the mode where that is longest."""
    sizes = np.maximum(np.bincount(pieces, minlength=count), 1)
    upper, longest = np.zeros(len(pieces), bool), np.zeros(count)
    for along in places:
        gaps = along - (np.bincount(pieces, along, count) / sizes)[pieces]
        spreads = np.bincount(pieces, gaps * gaps, count)
        longer = spreads > longest * (1 + 1e-9)
        upper = np.where(longer[pieces], gaps > 0, upper)
        longest = np.where(longer, spreads, longest)
    return upper


def _by_overlap(geometry: Geometry, places: list[Array], pieces: Array, sizes: Array) -> Any:
    """(pieces, entries): weights that add up a working array over each piece's voxels."""
    sides = geometry.cells or [1] * len(places)
    cells = tuple(along // side for along, side in zip(places, sides, strict=True))
    entries = np.ravel_multi_index(cells, geometry.working_shape)
    shape = len(sizes), prod(geometry.working_shape)
    return sparse.csr_array((np.ones(len(pieces)), (pieces, entries)), shape)


def _by_basis(geometry: Geometry, places: list[Array], pieces: Array, sizes: Array) -> Array:
    """The same, as the basis represents each piece."""
    weights = np.zeros((len(sizes), prod(geometry.working_shape)))
    members = np.split(np.argsort(pieces, kind="stable"), np.cumsum(sizes)[:-1])
    for row, own in zip(weights, members, strict=True):
        if len(own):
            piece = np.zeros(geometry.shape, bool)
            piece[tuple(along[own] for along in places)] = True
            row[:] = len(own) * geometry.region_weights(piece).ravel()
    return weights


def _products(block: Array, weights: Any) -> Array:
    runs = widened(block, _BLOCK_VALUES)
    return np.vstack([(weights @ run.reshape(len(run), -1).T).T for _, run in runs])


def draw_parcels(cohort: Cohort, geometry: Geometry, count: int) -> Atlas:
    """Ward's clustering of voxels, or of blocks of them, by their correlation over subjects."""
    from sklearn.cluster import AgglomerativeClustering
    from sklearn.neighbors import kneighbors_graph

    sides, profiles = _profiles(cohort, geometry)
    lengths = np.linalg.norm(profiles, axis=0)
    varying = ~geometry.constant
    used = (cell_means(varying[np.newaxis], sides)[0] > 0) & (lengths > 1e-12 * lengths.max())
    mirrored = Contractor.of(profiles).symmetric_modes()
    if mirrored:
        positions = np.indices(used.shape)
        used &= positions[mirrored[0]] <= positions[mirrored[1]]
    if not 1 <= count <= used.sum():
        raise InputError(
            f"{count} parcels cannot be drawn from the {used.sum():,} places where the arrays "
            "vary. Ask for a number from 1 to that."
        )
    labels = used.astype(np.int32)
    if count > 1:
        places = np.argwhere(used)
        neighbours = kneighbors_graph(places, min(2 * used.ndim, len(places) - 1))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the number of connected components")
            ward = AgglomerativeClustering(count, connectivity=neighbours)
            found = ward.fit_predict((profiles[:, used] / lengths[used]).T)
        # Numbered in the order of their first voxels.
        labels[used] = np.argsort(np.argsort(np.unique(found, return_index=True)[1]))[found] + 1
    if mirrored:
        labels = np.maximum(labels, labels.swapaxes(*mirrored))
    note = f"The {count} parcels were drawn from the arrays alone, by Ward's clustering."
    values = on_voxels(labels, geometry.shape, sides) * varying
    return Atlas(values, list(range(1, count + 1)), "The parcels", (note,))


def _profiles(cohort: Cohort, geometry: Geometry) -> tuple[Shape, Array]:
    """The sides of the blocks, and the centred subjects, or random mixtures of them, in blocks."""
    cells = geometry.cells or (1,) * len(geometry.shape)
    shape, steps = cell_shape(geometry.shape, cells), [1] * len(cells)
    while prod(blocks := cell_shape(shape, tuple(steps))) > _MOST_BLOCKS:
        steps[int(np.argmax(blocks))] += 1
    matrices = []
    for matrix, length, step in zip(geometry.after_cells, shape, steps, strict=True):
        averages = averaging_matrix(length, step) if step > 1 else None
        if matrix is None:
            matrices.append(averages)
        else:
            matrices.append(matrix.T if averages is None else matrix.T @ averages)
    n = len(cohort)
    mixtures = np.eye(n) if n <= _MIXTURES else np.random.default_rng(0).normal(size=(n, _MIXTURES))
    mixtures -= mixtures.mean(axis=0)
    passes = min(
        mixtures.shape[1], 1 + mixtures.shape[1] * prod(cohort.shape) // _MOST_CLUSTERED_VALUES
    )
    sums = map(Contractor(cohort).weighted_sums, np.array_split(mixtures, passes, axis=1))
    sides = tuple(side * step for side, step in zip(cells, steps, strict=True))
    return sides, np.concatenate([multiply(each, matrices) for each in sums])
