"""Weighted normal equations."""

import numpy as np
from scipy.linalg import lapack

from tensorglm._runtime import thread_map
from tensorglm._types import Array

_THREADED_FLOPS = 2e7


def gram(design: Array, weights: Array) -> Array:
    """J' diag(weights) J, summed over a division of the rows that the threads do not affect."""
    n, k = design.shape

    def part(rows: slice) -> Array:
        block, w = design[rows], weights[rows]
        if w.min() < 0:
            return block.T @ (block * w[:, None])
        if (w != 1).any():
            block = block * np.sqrt(w)[:, None]
        return np.dot(block.T, block)

    if n * k * k < _THREADED_FLOPS or k > 4000:
        return part(slice(None))
    step = -(-n // min(16, 2 * max(1, n // 2000)))
    parts = thread_map(part, [slice(start, start + step) for start in range(0, n, step)])
    total = next(parts)
    for more in parts:
        total += more
    return total


def cholesky(matrix: Array, diagonal: Array | float = 0.0) -> Array | None:
    """The lower factor of matrix + diag(diagonal), or None if that is not positive definite."""
    work = matrix.copy()
    work.flat[:: len(work) + 1] += diagonal
    factor, failed = lapack.dpotrf(work.T, lower=1, overwrite_a=1)
    return None if failed else factor


def solve(factor: Array, right: Array) -> Array:
    return lapack.dpotrs(factor, right, lower=1)[0] if right.size else right


def is_wide(design: Array, diagonal: Array) -> bool:
    """Are there so many penalised columns that n x n equations are the smaller ones?"""
    return int(np.count_nonzero(diagonal)) > max(500, 1.5 * len(design))


class WideSystem:
    """J'WJ + diag(d), through the Woodbury identity in the columns where d > 0."""

    def __init__(self, design: Array, weights: Array, diagonal: Array) -> None:
        self.ridged = diagonal > 0
        self.roots = np.sqrt(diagonal[self.ridged])
        root_weights = np.sqrt(weights)[:, None]
        self.free = design[:, ~self.ridged] * root_weights
        self.scaled = design[:, self.ridged] * root_weights / self.roots
        kernel = gram(self.scaled.T, np.ones(len(self.roots)))
        self.inverse = np.linalg.inv(kernel + np.eye(len(kernel)))
        self.lengths = np.linalg.norm(self.free, axis=0)
        self.lengths[self.lengths == 0] = 1.0
        self.free /= self.lengths
        self.free_inverse = np.linalg.pinv(
            self.free.T @ self.inverse @ self.free, rtol=1e-13, hermitian=True
        )

    def solve(self, right: Array) -> Array:
        ridged = right[self.ridged] / self.roots
        pushed = self.scaled @ ridged
        free = self.free_inverse @ (
            right[~self.ridged] / self.lengths - self.free.T @ (self.inverse @ pushed)
        )
        result = np.empty_like(right)
        result[~self.ridged] = free / self.lengths
        ridged -= self.scaled.T @ (self.inverse @ (pushed + self.free @ free))
        result[self.ridged] = ridged / self.roots
        return result

    def residual_maker(self) -> Array:
        """The identity minus the hat matrix, (n, n)."""
        turned = self.inverse @ self.free
        return self.inverse - turned @ self.free_inverse @ turned.T

    def leverages(self) -> Array:
        """The diagonal of (J'WJ + diag(d))^-1 J'WJ."""
        turned, remaining = self.inverse @ self.free, self.residual_maker()
        result = np.empty(len(self.ridged))
        result[self.ridged] = np.einsum("nk,nk->k", self.scaled, remaining @ self.scaled)
        result[~self.ridged] = np.diag(self.free_inverse @ self.free.T @ turned)
        return result
