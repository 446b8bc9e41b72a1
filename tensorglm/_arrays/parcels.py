"""An atlas drawn from the arrays alone: neighbours that vary together are joined."""

import warnings
from math import prod

import numpy as np

from tensorglm._arrays.bases.cells import averaging_matrix, cell_means, cell_shape, on_voxels
from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._arrays.bases.projection import multiply
from tensorglm._arrays.cohorts.cohort import Cohort
from tensorglm._arrays.io.atlases import Atlas
from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._types import Array, Shape
from tensorglm.errors import InputError

_MOST_BLOCKS, _MOST_VALUES = 20_000, 2**25
_MIXTURES = 192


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
    passes = min(mixtures.shape[1], 1 + mixtures.shape[1] * prod(cohort.shape) // _MOST_VALUES)
    sums = map(Contractor(cohort).weighted_sums, np.array_split(mixtures, passes, axis=1))
    sides = tuple(side * step for side, step in zip(cells, steps, strict=True))
    return sides, np.concatenate([multiply(each, matrices) for each in sums])
