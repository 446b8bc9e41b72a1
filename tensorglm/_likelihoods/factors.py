"""A factor of I + G, for a G that is diagonal, sparse, dense or nearly sparse."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import splu

from tensorglm._types import Array

_DENSE_SIZE = 200


class Factor(ABC):
    """LL' = I + G. With `shifted`, a solve is with L + I in place of L."""

    log_determinant: float

    @abstractmethod
    def lower(self, right: Array, shifted: bool = False) -> Array:
        """L^-1 times a vector or matrix."""

    @abstractmethod
    def upper(self, right: Array, shifted: bool = False) -> Array:
        """L^-T times a vector or matrix."""

    def solve(self, right: Array) -> Array:
        return self.upper(self.lower(right))


class Gram(NamedTuple):
    """G: a `matrix` (dense, sparse, or only its diagonal), less UU' for a few columns U."""

    matrix: Any
    less: Array | None = None

    def scaled(self, sizes: Array) -> "Gram":
        less = None if self.less is None else sizes[:, None] * self.less
        if self.matrix.ndim == 1:
            return Gram(self.matrix * sizes**2, less)
        return Gram(self.matrix * sizes * sizes[:, None], less)

    def factorised(self) -> Factor:
        matrix, less = self
        if less is not None:
            return _Downdated(Gram(matrix).factorised(), less)
        if not sparse.issparse(matrix):
            return _Diagonal(matrix) if matrix.ndim == 1 else _Dense(matrix)
        return _Dense(matrix.toarray()) if matrix.shape[0] <= _DENSE_SIZE else _Sparse(matrix)


class _Downdated(Factor):
    """Of LL' - UU'. It is L, shortened along the few directions of L^-1 U."""

    def __init__(self, whole: Factor, less: Array) -> None:
        self._directions, sizes, right = np.linalg.svd(whole.lower(less), full_matrices=False)
        self._whole, self._kept = whole, np.sqrt(np.maximum(1 - sizes**2, 1e-15))
        self.log_determinant = whole.log_determinant + 2 * float(np.log(self._kept).sum())
        #: The factor is L plus this times the directions' transpose.
        self._change = -(less @ right.T) * (sizes / (1 + self._kept))

    def lower(self, right: Array, shifted: bool = False) -> Array:
        solved = self._whole.lower(right, shifted)
        return solved + self._correction(shifted) @ (self._directions.T @ solved)

    def upper(self, right: Array, shifted: bool = False) -> Array:
        corrected = right + self._directions @ (self._correction(shifted).T @ right)
        return self._whole.upper(corrected, shifted)

    def _correction(self, shifted: bool) -> Array:
        return self._woodbury if shifted else self._directions * (1 / self._kept - 1)

    @cached_property
    def _woodbury(self) -> Array:
        solved = self._whole.lower(self._change, shifted=True)
        return -solved @ np.linalg.inv(np.eye(len(self._kept)) + self._directions.T @ solved)


class _Diagonal(Factor):
    def __init__(self, diagonal: Array) -> None:
        self._roots, self.log_determinant = np.sqrt(1 + diagonal), float(np.log1p(diagonal).sum())

    def lower(self, right: Array, shifted: bool = False) -> Array:
        return (right.T / (self._roots + shifted)).T

    upper = lower


class _Dense(Factor):
    def __init__(self, gram: Array) -> None:
        self._factor = np.linalg.cholesky(gram + np.eye(len(gram)))
        self.log_determinant = 2 * float(np.log(self._factor.diagonal()).sum())

    def lower(self, right: Array, shifted: bool = False, trans: int = 0) -> Array:
        factor = self._factor + np.eye(len(right)) if shifted else self._factor
        return scipy.linalg.solve_triangular(factor, right, trans, lower=True, check_finite=False)

    def upper(self, right: Array, shifted: bool = False) -> Array:
        return self.lower(right, shifted, 1)


class _Sparse(Factor):
    """Triangular in an order that keeps it sparse. SuperLU gives it when it does not pivot."""

    def __init__(self, gram: Any) -> None:
        self._gram = gram
        self._identity = sparse.eye_array(gram.shape[0], format="csc")
        found = _unpivoted(gram + self._identity, "MMD_AT_PLUS_A")
        pivots, self._place = found.U.diagonal(), found.perm_c.copy()
        self._factor, self._order = (
            found.L * 1.0 @ sparse.diags_array(np.sqrt(pivots)),
            np.argsort(self._place),
        )
        self.log_determinant = float(np.log(pivots).sum())

    def __reduce__(self) -> tuple[Any, ...]:
        return _Sparse, (self._gram,)

    def lower(self, right: Array, shifted: bool = False, trans: str = "N") -> Array:
        solver = self._shifted if shifted else self._plain
        return solver.solve(right[self._order], trans)[self._place] if right.size else right

    def upper(self, right: Array, shifted: bool = False) -> Array:
        return self.lower(right, shifted, "T")

    @cached_property
    def _plain(self) -> Any:
        return _unpivoted(self._factor, "NATURAL")

    @cached_property
    def _shifted(self) -> Any:
        return _unpivoted(self._factor + self._identity, "NATURAL")


def _unpivoted(matrix: Any, order: str) -> Any:
    return splu(
        sparse.csc_array(matrix), order, diag_pivot_thresh=0.0, options={"SymmetricMode": True}
    )
