"""Cholesky factors, without the checks and copies that would cost more than they do."""

from scipy.linalg import lapack

from tensorglm._types import Array


def cholesky(matrix: Array, diagonal: Array | float = 0.0) -> Array | None:
    """The lower factor of matrix + diag(diagonal), or None if that is not positive definite."""
    work = matrix.copy()
    work.flat[:: len(work) + 1] += diagonal
    factor, failed = lapack.dpotrf(work.T, lower=1, overwrite_a=1)
    return None if failed else factor


def solve(factor: Array, right: Array) -> Array:
    return lapack.dpotrs(factor, right, lower=1)[0] if right.size else right
