"""Hundreds of weighted sums of the arrays in one pass, as resampling needs them."""

from functools import partial
from math import prod

import numpy as np

from tensorglm._arrays.cohorts.cohort import Cohort
from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._runtime import thread_map
from tensorglm._types import Array

# Beyond this many products, single precision halves a wait. Resamples are only compared.
_LARGE = 2**31
_HELD_VALUES = 2**25
_VOXELS = 2048


def centred_sums(cohort: Cohort, weights: Array, centre: Array) -> Array:
    """sum_i weights[i, j] (X_i - centre) for each column j, as (m, *shape)."""
    size = prod(cohort.shape)
    if weights.size * size < _LARGE or cohort.remote:
        return Contractor(cohort).weighted_sums(weights) - np.multiply.outer(weights.sum(0), centre)
    sums = np.zeros((weights.shape[1], size), np.float32)
    # A product is quick only if it runs over many subjects, far more than a block holds.
    step = max(1, _HELD_VALUES // size)
    unit = float(np.abs(weights).max()) or 1.0
    for start in range(0, len(cohort), step):
        rows = np.arange(start, min(start + step, len(cohort)))
        held = cohort.take(rows).map(partial(_single, centre=centre))
        add = partial(_add, sums, (weights[rows].T / unit).astype(np.float32), held)
        list(thread_map(add, range(0, size, _VOXELS)))
    sums *= np.float32(unit)
    return sums.reshape(-1, *cohort.shape)


def _single(block: Array, centre: Array) -> Array:
    gaps = np.empty(block.shape, np.float32)
    return np.subtract(block, centre, out=gaps, casting="same_kind").reshape(len(block), -1)


def _add(sums: Array, weights: Array, held: Array, first: int) -> None:
    sums[:, first : first + _VOXELS] += weights @ held[:, first : first + _VOXELS]
