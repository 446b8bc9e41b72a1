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
