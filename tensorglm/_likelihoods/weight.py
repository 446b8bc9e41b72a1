"""The working weight matrix W: minus the Hessian of a log-likelihood in its linear predictor."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tensorglm._multilinear import gram
from tensorglm._types import Array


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

    def squares(self, design: Array) -> Array:
        if design.ndim == 1:
            return self.values @ design**2
        return np.einsum("n,nk,nk->k", self.values, design, design)

    @cached_property
    def _roots(self) -> Array:
        return np.sqrt(self.values)
