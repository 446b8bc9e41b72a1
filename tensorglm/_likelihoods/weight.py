"""The working weight matrix W: minus the Hessian of a log-likelihood in its linear predictor."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from tensorglm._likelihoods.factors import Gram
from tensorglm._limits import require_memory
from tensorglm._multilinear import gram
from tensorglm._types import Array
from tensorglm.errors import LimitError

MAX_DENSE_EFFECTS = 1000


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
