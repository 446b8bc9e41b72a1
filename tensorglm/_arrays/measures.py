"""A few numbers for each subject, which tell whether it is finite, repeated, or changed."""

from functools import lru_cache
from typing import Any

import numpy as np

from tensorglm._arrays.bases.projection import change_basis
from tensorglm._multilinear import columnwise
from tensorglm._types import Array, Shape

# The columns of `measure`, and the two that `measure_fully` adds. The first three are sums: one
# with fixed random weights, one plain, and the count of values that are not finite.
FINGERPRINT, TOTAL, FLAWS, TOUCHED, PEAK = range(5)
_ROUNDING = 1e-12
# Up to this many voxels, weights that are written out stay in the cache, and are the quicker.
_FLAT = 2**17


def measure(block: Array) -> Array:
    """(b, 3). A NaN counts as zero, and an infinity reaches the total."""
    measures = np.zeros((len(block), 3))
    with np.errstate(all="ignore"):
        measures[:, :FLAWS] = _sums(block)
        # A sum is finite only if its terms are, so sound subjects need no closer look.
        for row in np.flatnonzero(~np.isfinite(measures).all(axis=1)):
            subject = block[row : row + 1]
            finite = np.isfinite(subject)
            measures[row, :FLAWS] = _sums(np.where(finite, subject, subject.dtype.type(0)))[0]
            measures[row, FLAWS] = subject.size - np.count_nonzero(finite)
            if np.isinf(subject).any():
                measures[row, TOTAL] = np.inf
    return measures


def measure_fully(block: Array, box: Any = (...,)) -> Array:
    """(b, 5): also the number of values other than zero and NaN, and the value furthest from zero.

    The arrays must be zero outside `box`.
    """
    measures, modes = measure(block), tuple(range(1, block.ndim))
    block = block[(slice(None), *box)]
    if measures[:, FLAWS].any():
        block = np.where(np.isnan(block), block.dtype.type(0), block)
    touched = [np.count_nonzero(subject) for subject in block]
    peaks = block.max(axis=modes).astype(float)
    if block.dtype.kind in "if":  # a mask of 255 that is read as signed bytes is -1
        lowest = block.min(axis=modes).astype(float)
        peaks = np.where(-lowest > peaks, lowest, peaks)
    return np.column_stack([measures, touched, peaks])


def alike(one: Array, other: Array, scale: Array) -> Array:
    """Row by row, whether two sets of measures agree but for the order of their additions."""
    size = np.abs(np.nan_to_num(scale[:, :FLAWS], posinf=0, neginf=0)).mean(axis=0).max()
    close = np.isclose(one[:, :FLAWS], other[:, :FLAWS], _ROUNDING, _ROUNDING * size, True)
    return np.asarray(close.all(axis=1) & (one[:, FLAWS] == other[:, FLAWS]))


def binary(measures: Array) -> Array:
    """From full measures, whether a subject's values other than zero are all the same."""
    level = np.isclose(measures[:, TOTAL], measures[:, TOUCHED] * measures[:, PEAK], 1e-9, 0)
    return np.asarray(level & np.isfinite(measures[:, TOTAL]))


def _sums(block: Array) -> Array:
    if block.dtype == float and block.flags.c_contiguous and 0 < block[:1].size <= _FLAT:
        flat = block.reshape(len(block), -1)
        return np.column_stack([np.dot(flat, v) for v in _flat_weights(block.shape[1:])])
    sums = change_basis(block, _weights(block.shape[1:]))
    return sums.reshape(len(block), 2 ** (block.ndim - 1))[:, [0, -1]]


@lru_cache(maxsize=4)
def _flat_weights(shape: Shape) -> Array:
    return columnwise(_weights(shape), 2).T.copy()


@lru_cache(maxsize=8)
def _weights(shape: Shape) -> list[Array]:
    rng = np.random.default_rng(0x5CA7)
    return [np.column_stack([rng.uniform(-1, 1, p), np.ones(p)]) for p in shape]
