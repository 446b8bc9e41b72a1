"""Sums by cluster, and residuals corrected for the pull of their own rows on the fit."""

import numpy as np
from scipy.sparse import csr_array

from tensorglm._types import Array

# A direction with less than this share left is fitted exactly, and has no residual to correct.
_FITTED = 1e-9


def cluster_sums(rows: Array, clusters: Array) -> Array:
    """(clusters, k), from (n, k)."""
    members = (np.ones(len(clusters)), (clusters, np.arange(len(clusters))))
    return csr_array(members) @ rows


def leverage_corrected(
    values: Array, basis: Array, clusters: Array | None, counts: Array, power: float
) -> Array:
    """(I - H)^-power times `values`, (n, m), within each cluster or row, for H = basis basis'.

    A row that stands for several observations shares its leverage among them.
    """
    if clusters is None:
        return values * _inflation(np.square(basis).sum(axis=1) / counts, power)[:, None]
    result, sizes = values.copy(), np.bincount(clusters)
    order, starts = np.argsort(clusters, kind="stable"), np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]) if basis.size else ():
        rows = order[starts[sizes == size][:, None] + np.arange(size)]
        left, roots, _ = np.linalg.svd(basis[rows], full_matrices=False)
        inside = left.transpose(0, 2, 1) @ values[rows]
        result[rows] += left @ ((_inflation(roots**2, power) - 1)[:, :, None] * inside)
    return result


def _inflation(leverages: Array, power: float) -> Array:
    return np.where(1 - leverages > _FITTED, 1 - leverages, np.inf) ** -power
