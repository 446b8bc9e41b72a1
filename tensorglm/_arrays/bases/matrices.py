"""The (p, q) matrices of the named bases. All have orthonormal columns."""

import math

import numpy as np

from tensorglm._arrays.bases.transforms import cohort_mean
from tensorglm._arrays.cohorts.cohort import Cohort, widened
from tensorglm._multilinear import unit_columns
from tensorglm._types import Array

_EXTRA_LEVELS = 3
_PIECE = 2**18


def wavelet_matrix(name: str, p: int, q: int) -> Array:
    """q periodic scaling functions on p voxels, for any q, where a transform could only halve."""
    import pywt

    levels = math.ceil(math.log2(p / q))
    if q * 2**levels != p:
        levels += _EXTRA_LEVELS
    functions = np.eye(q)
    for _ in range(levels):
        functions = pywt.idwt(functions, None, name, mode="periodization", axis=0)
    # Average onto the voxels: differences of the integral, which is piecewise linear.
    integral = np.vstack([np.zeros(q), np.cumsum(functions, axis=0)])
    cell, part = np.divmod(np.arange(p + 1) * len(functions), p)
    inside = functions[np.minimum(cell, len(functions) - 1)] * (part / p)[:, np.newaxis]
    # The polar factor is the orthonormal matrix nearest to them, so each stays in its place.
    left, _, right = np.linalg.svd(np.diff(integral[cell] + inside, axis=0), full_matrices=False)
    return left @ right


def cosine_matrix(p: int, q: int) -> Array:
    return unit_columns(np.cos(np.pi / p * np.outer(np.arange(p) + 0.5, np.arange(q))))[0]


def fourier_matrix(p: int, q: int) -> Array:
    column = np.arange(q)
    angles = 2 * np.pi / p * np.outer(np.arange(p), (column + 1) // 2)
    cosine = (column % 2 == 1) | (column == 0)
    return unit_columns(np.where(cosine, np.cos(angles), np.sin(angles)))[0]


def mirror_matrix(p: int, q: int) -> Array:
    return unit_columns(np.eye(p, q) + np.eye(p, q)[::-1])[0]


def principal_matrices(cohort: Cohort, sizes: dict[int, int]) -> list[Array | None]:
    """For each mode in `sizes`, the leading eigenvectors of the centred cohort's covariance."""
    # Centring in a pass of its own keeps the precision of images with a large mean.
    mean = cohort_mean(cohort)
    lengths = [cohort.shape[mode] for mode in sizes]

    def scatter(block: Array) -> Array:
        grams = [np.zeros((p, p)) for p in lengths]
        for _, piece in widened(block, _PIECE):
            centred = piece - mean
            for gram, mode in zip(grams, sizes, strict=True):
                fibres = np.moveaxis(centred, mode + 1, -1).reshape(-1, len(gram))
                gram += fibres.T @ fibres
        return np.concatenate([gram.ravel() for gram in grams])

    packed = np.split(cohort.sum(scatter), np.cumsum(np.square(lengths))[:-1])
    matrices: list[Array | None] = [None] * len(cohort.shape)
    for (mode, q), p, gram in zip(sizes.items(), lengths, packed, strict=True):
        vectors = np.linalg.eigh(gram.reshape(p, p))[1][:, ::-1][:, :q]
        # The first entry near the largest is made positive; rounding must not break a tie.
        leading = (np.abs(vectors) >= (1 - 1e-6) * np.abs(vectors).max(axis=0)).argmax(axis=0)
        matrices[mode] = vectors * np.sign(vectors[leading, np.arange(q)])
    return matrices
