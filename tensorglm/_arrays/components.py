"""The leading principal components of the arrays within each region, and what they leave."""

from dataclasses import dataclass
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tensorglm._arrays.bases.cells import on_voxels
from tensorglm._arrays.cohorts.cohort import Cohort, widened
from tensorglm._arrays.lattice import Lattice
from tensorglm._arrays.parcels import ROUNDING, changed_cohort
from tensorglm._arrays.passes.scales import sampled_scales
from tensorglm._types import Array

_PIECE_VALUES = 2**20


class _Region(NamedTuple):
    """Its flat entries, the factor that each is multiplied by, and (entries, k) directions."""

    entries: Array
    factors: Array
    directions: Array

    def values(self, flat: Array) -> Array:
        return flat.take(self.entries, axis=1) * self.factors


@dataclass(frozen=True, eq=False)
class RegionComponents:
    """`scores` is (regions, n, k). The first of each region's is a multiple of its mean."""

    scores: Array
    left: Cohort


def region_components(lattice: Lattice, rows: Array, count: int, width: int) -> RegionComponents:
    """`rows` gives each voxel of the original grid its region below `count`, or else `count`.

    The components come from one step of subspace iteration. A cell that several regions share
    belongs to each of them, so that none has to stand in for another.
    """
    cohort, geometry, rng = lattice.cohort, lattice.geometry, np.random.default_rng(0)
    size, used = prod(cohort.shape), (rows < count) & ~geometry.constant
    entries = on_voxels(np.arange(size).reshape(cohort.shape), geometry.shape, lattice.sides)[used]
    shares = np.full(len(entries), 1 / prod(lattice.sides))
    overlaps = sparse.csr_array((shares, (rows[used], entries)), (count, size))
    scales = sampled_scales(cohort, np.ones(len(cohort)))
    units = scales.inverse_unit.ravel() if scales.mixed_units else np.ones(size)
    cuts = (np.split(each, overlaps.indptr[1:-1]) for each in (overlaps.indices, overlaps.data))
    regions = [
        _Region(own, np.sqrt(share) * units[own], rng.standard_normal((len(own), width - 1)))
        for own, share in zip(*cuts, strict=True)
    ]
    products = cohort.sum(partial(_covariances, regions=regions, centre=scales.mean.ravel()))
    for row, found in enumerate(np.split(products, overlaps.indptr[1:-1])):
        mean = np.sqrt(overlaps.data[overlaps.indptr[row] : overlaps.indptr[row + 1]])
        basis, triangle = np.linalg.qr(np.column_stack([mean, found]))
        basis = np.pad(basis * np.sign(triangle[:1, :1]), [(0, 0), (0, width - basis.shape[1])])
        regions[row] = regions[row]._replace(directions=basis)
    scores = cohort.map(partial(_scores, regions=regions)).swapaxes(0, 1)
    return RegionComponents(scores, changed_cohort(cohort, partial(_left, regions=regions)))


def _covariances(block: Array, regions: list[_Region], centre: Array) -> Array:
    """Each region's sums of squares and products, times its directions."""
    total = np.zeros((sum(len(each.entries) for each in regions), regions[0].directions.shape[1]))
    for _, piece in widened(block, max(_PIECE_VALUES, total.size)):
        flat = piece.reshape(len(piece), -1) - centre
        pairs = ((region.values(flat), region.directions) for region in regions)
        total += np.vstack([values.T @ (values @ directions) for values, directions in pairs])
    return total


def _scores(block: Array, regions: list[_Region]) -> Array:
    flats = (piece.reshape(len(piece), -1) for _, piece in widened(block, _PIECE_VALUES))
    return np.vstack([np.stack([r.values(f) @ r.directions for r in regions], 1) for f in flats])


def _left(block: Array, regions: list[_Region]) -> Array:
    result = np.zeros((len(block), prod(block.shape[1:])))
    for rows, piece in widened(block, _PIECE_VALUES):
        for region in regions:
            values = region.values(piece.reshape(len(piece), -1))
            left = values - values @ region.directions @ region.directions.T
            sizes = np.abs(values).max(axis=1, keepdims=True, initial=0.0)
            result[rows, region.entries] += left * (np.abs(left) > ROUNDING * sizes)
    return result.reshape(block.shape)
