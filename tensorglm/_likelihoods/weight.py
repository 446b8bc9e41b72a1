"""The working weight matrix W, and the factors of I + Z'WZ for a sparse design Z.

W is minus the Hessian of a log-likelihood in its linear predictor.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import splu

from tensorglm._limits import require_memory
from tensorglm._multilinear import gram
from tensorglm._types import Array
from tensorglm.errors import LimitError

_DENSE_SIZE = 200
MAX_DENSE_EFFECTS = 1000


class Cholesky(ABC):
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

    def factorised(self) -> Cholesky:
        matrix, less = self
        if less is not None:
            return _Downdated(Gram(matrix).factorised(), less)
        if not sparse.issparse(matrix):
            return _Diagonal(matrix) if matrix.ndim == 1 else _Dense(matrix)
        return (
            _Dense(matrix.toarray()) if matrix.shape[0] <= _DENSE_SIZE else SparseCholesky(matrix)
        )


class _Downdated(Cholesky):
    """Of LL' - UU'. It is L, shortened along the few directions of L^-1 U."""

    def __init__(self, whole: Cholesky, less: Array) -> None:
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


class _Diagonal(Cholesky):
    def __init__(self, diagonal: Array) -> None:
        self._roots, self.log_determinant = np.sqrt(1 + diagonal), float(np.log1p(diagonal).sum())

    def lower(self, right: Array, shifted: bool = False) -> Array:
        return (right.T / (self._roots + shifted)).T

    upper = lower


class _Dense(Cholesky):
    def __init__(self, gram: Array) -> None:
        self._factor = np.linalg.cholesky(gram + np.eye(len(gram)))
        self.log_determinant = 2 * float(np.log(self._factor.diagonal()).sum())

    def lower(self, right: Array, shifted: bool = False, trans: int = 0) -> Array:
        factor = self._factor + np.eye(len(right)) if shifted else self._factor
        return scipy.linalg.solve_triangular(factor, right, trans, lower=True, check_finite=False)

    def upper(self, right: Array, shifted: bool = False) -> Array:
        return self.lower(right, shifted, 1)


class SparseCholesky(Cholesky):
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
        return SparseCholesky, (self._gram,)

    def lower(self, right: Array, shifted: bool = False, trans: str = "N") -> Array:
        solver = self._shifted if shifted else self._plain
        return solver.solve(right[self._order], trans)[self._place] if right.size else right

    def upper(self, right: Array, shifted: bool = False) -> Array:
        return self.lower(right, shifted, "T")

    @cached_property
    def inverse_diagonal(self) -> Array:
        """Of I + G, by Takahashi's recursion, which needs the inverse only where L has entries."""
        factor = sparse.csc_array(self._factor).sorted_indices()
        size, starts = factor.shape[0], factor.indptr
        # A column's rows after its first are also rows of its parent, which is the second of them.
        rows, children = np.split(factor.indices, starts[1:-1]), np.zeros(size, int)
        for own in rows:
            if len(own) > 1:
                rows[own[1]] = np.union1d(rows[own[1]], own[1:])
                children[own[1]] += 1
        blocks: dict[int, Array] = {}
        diagonal = np.empty(size)
        for column in reversed(range(size)):
            own, entries = rows[column], slice(starts[column], starts[column + 1])
            values, block = np.zeros(len(own)), np.zeros((len(own), len(own)))
            values[np.searchsorted(own, factor.indices[entries])] = factor.data[entries]
            if len(own) > 1:
                inside = np.searchsorted(rows[parent := own[1]], own[1:])
                block[1:, 1:] = blocks[parent][inside][:, inside]
                children[parent] -= 1
                if not children[parent]:
                    del blocks[parent]
            block[0, 1:] = block[1:, 0] = -block[1:, 1:] @ values[1:] / values[0]
            block[0, 0] = diagonal[column] = (1 / values[0] - block[0, 1:] @ values[1:]) / values[0]
            if children[column]:
                blocks[column] = block
        return diagonal[self._place]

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


class Weight(ABC):
    """W = R'R, known only through its products. Arguments are vectors or matrices."""

    @property
    @abstractmethod
    def diagonal(self) -> Array:
        """W's diagonal, (n,), or a guide to its size: it sets scales and never an estimate."""

    @abstractmethod
    def root(self, matrix: Array) -> Array:
        """R times a matrix with n rows."""

    @abstractmethod
    def root_transposed(self, matrix: Array) -> Array:
        """R' times a matrix with a row for each of R's."""

    @abstractmethod
    def whitened(self, score: Array) -> Array:
        """Residuals r with R'r = score, which the model makes uncorrelated."""

    def times(self, matrix: Array) -> Array:
        return self.root_transposed(self.root(matrix))

    def gram(self, design: Array) -> Array:
        """J'WJ."""
        return gram(self.root(design))

    def sparse_gram(self, design: Any) -> Gram:
        """Z'WZ for a Z in sparse rows. It is sparse itself only where W allows."""
        what = f"With this family, {design.shape[1]:,} random effects"
        remedy = "Use cov_type='cluster' in place of the largest grouping."
        if design.shape[1] > MAX_DENSE_EFFECTS:
            raise LimitError(f"{what} are too many; the limit is {MAX_DENSE_EFFECTS:,}. {remedy}")
        require_memory(40.0 * design.shape[0] * design.shape[1], what, remedy)
        return Gram(design.T @ self.times(design.toarray()))

    def squares(self, design: Array) -> Array:
        """The diagonal of J'WJ."""
        return np.square(self.root(design)).sum(axis=0)


@dataclass(frozen=True, eq=False)
class DiagonalWeight(Weight):
    """Of independent rows."""

    values: Array

    @property
    def diagonal(self) -> Array:
        return self.values

    def root(self, matrix: Array) -> Array:
        return (matrix.T * self._roots).T

    root_transposed = root

    def whitened(self, score: Array) -> Array:
        return score / np.where(self._roots > 0, self._roots, 1.0)

    def times(self, matrix: Array) -> Array:
        return (matrix.T * self.values).T

    def gram(self, design: Array) -> Array:
        return gram(design, self.values)

    def sparse_gram(self, design: Any) -> Gram:
        if (entries := np.diff(design.indptr)).max() <= 1:
            squares = self.values[entries > 0] * design.data**2
            return Gram(np.bincount(design.indices, squares, design.shape[1]))
        return Gram(design.T @ (sparse.diags_array(self.values) @ design))

    def squares(self, design: Array) -> Array:
        if design.ndim == 1:
            return self.values @ design**2
        if (self.values == 1).all():
            return np.einsum("nk,nk->k", design, design)
        return np.einsum("n,nk,nk->k", self.values, design, design)

    @cached_property
    def _roots(self) -> Array:
        return np.sqrt(self.values)


class CentredWeight(Weight):
    """Of independent rows, once an intercept has been fitted in each of the `strata`."""

    def __init__(self, values: Array, strata: Array) -> None:
        self._plain = DiagonalWeight(values := np.maximum(values, 1e-100))
        shares = np.sqrt(values / np.bincount(strata, values)[strata])
        self._constants = sparse.csr_array((shares, (np.arange(len(values)), strata)))

    @property
    def diagonal(self) -> Array:
        return self._plain.values

    def root(self, matrix: Array) -> Array:
        return self._centred(self._plain.root(matrix))

    def root_transposed(self, matrix: Array) -> Array:
        return self._plain.root(self._centred(matrix))

    def whitened(self, score: Array) -> Array:
        return self._plain.whitened(score)

    def sparse_gram(self, design: Any) -> Gram:
        totals = design.T @ sparse.diags_array(np.sqrt(self.diagonal)) @ self._constants
        return Gram(self._plain.sparse_gram(design).matrix, totals.toarray())

    def _centred(self, matrix: Array) -> Array:
        return matrix - self._constants @ (self._constants.T @ matrix)
