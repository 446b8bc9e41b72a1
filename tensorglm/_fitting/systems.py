"""The penalised normal equations, J'WJ + diag(d), in parameter space or in subject space."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from tensorglm._likelihoods import Weight
from tensorglm._multilinear import gram
from tensorglm._types import Array

# Eigenvalues of the information below this share of the largest count as zero.
SINGULAR = 1e-12


class System(ABC):
    """Where the equations are singular, answers refer to the directions that are determined."""

    @abstractmethod
    def solve(self, right: Array) -> Array: ...

    @abstractmethod
    def log_determinant(self) -> float: ...

    @abstractmethod
    def leverages(self) -> Array:
        """Each coefficient's share of the df: the diagonal of the inverse times J'WJ."""

    @abstractmethod
    def hat_values(self) -> Array:
        """Each whitened row's share of them."""


def is_wide(design: Array, diagonal: Array) -> bool:
    """Are there so many penalised columns that n x n equations are the smaller ones?"""
    return int(np.count_nonzero(diagonal)) > max(500, 1.5 * len(design))


class ParameterSystem(System):
    """By a factor of the k x k matrix, over its typical entries `scales` squared.

    `fisher` is J'WJ. `unweighted` gives it at even weights, and is called only if it is singular:
    under separation the weights vanish, which is not a fault of the design.

    Attributes
    ----------
    root : (k, rank), whose product with its transpose is the inverse.
    null : (k, nullity), the directions along which nothing changes, scaled like `root`.
    """

    def __init__(
        self,
        design: Array,
        weight: Weight,
        diagonal: Array,
        fisher: Array,
        scales: Array,
        unweighted: Callable[[], Array],
    ) -> None:
        self._design, self._weight, self._diagonal, self.scales = design, weight, diagonal, scales
        matrix, null = self._scaled(fisher), np.zeros((len(scales), 0))
        norm = np.abs(matrix).sum(axis=0).max(initial=0.0)
        factor = cholesky(matrix) if len(scales) else None
        if not len(scales):
            root = null
        elif factor is not None and lapack.dpocon(factor, norm, uplo="L")[0] > 1e3 * SINGULAR:
            root = lapack.dtrtri(factor, lower=1, overwrite_c=1)[0].T
        else:
            values, vectors = np.linalg.eigh(self._scaled(unweighted()))
            seen = values > SINGULAR * values[-1]
            null, basis = vectors[:, ~seen], vectors[:, seen]
            values, vectors = np.linalg.eigh(basis.T @ matrix @ basis)
            root = basis @ (vectors / np.sqrt(np.maximum(values, 1e-16 * norm)))
        self.root, self.null = root / scales[:, None], null / scales[:, None]

    def solve(self, right: Array) -> Array:
        return self.root @ (self.root.T @ right)

    def log_determinant(self) -> float:
        square = self.root.T @ self.root if self.null.size else self.root
        return -float(np.linalg.slogdet(square)[1]) * (1 if self.null.size else 2)

    def leverages(self) -> Array:
        leverages = 1 - np.square(self.null * self.scales[:, None]).sum(axis=1)
        if self._diagonal.any():
            leverages -= self._diagonal * np.square(self.root).sum(axis=1)
        return leverages

    def hat_values(self) -> Array:
        return np.square(self._weight.root(self._design @ self.root)).sum(axis=1)

    def _scaled(self, fisher: Array) -> Array:
        matrix = fisher / self.scales / self.scales[:, None]
        matrix.flat[:: len(matrix) + 1] += self._diagonal / self.scales**2
        return matrix


class SubjectSystem(System):
    """Through the Woodbury identity in the columns where d > 0."""

    def __init__(self, design: Array, weight: Weight, diagonal: Array) -> None:
        self._ridged = diagonal > 0
        self._roots = np.sqrt(diagonal[self._ridged])
        self._scaled = weight.root(design[:, self._ridged]) / self._roots
        self._inverse = np.linalg.inv(gram(self._scaled.T) + np.eye(len(self._scaled)))
        free = weight.root(design[:, ~self._ridged])
        self._lengths = np.linalg.norm(free, axis=0)
        self._lengths[self._lengths == 0] = 1.0
        self._free = free / self._lengths
        self._turned = self._inverse @ self._free
        self._free_inverse = np.linalg.pinv(self._free.T @ self._turned, rtol=1e-13, hermitian=True)

    def solve(self, right: Array) -> Array:
        ridged = right[self._ridged] / self._roots
        pushed = self._scaled @ ridged
        free = self._free_inverse @ (right[~self._ridged] / self._lengths - self._turned.T @ pushed)
        ridged -= self._scaled.T @ (self._inverse @ (pushed + self._free @ free))
        return self._joined(free / self._lengths, ridged / self._roots)

    def log_determinant(self) -> float:
        free = np.linalg.eigvalsh(self._free.T @ self._turned)
        free = free[free > 1e-13 * free.max(initial=0.0)]
        scales = 2 * np.log(self._roots).sum() + 2 * np.log(self._lengths).sum()
        return float(scales + np.log(free).sum() - np.linalg.slogdet(self._inverse)[1])

    def leverages(self) -> Array:
        ridged = np.einsum("nk,nk->k", self._scaled, self._residual_maker @ self._scaled)
        return self._joined(np.diag(self._free_inverse @ self._free.T @ self._turned), ridged)

    def hat_values(self) -> Array:
        return 1 - np.diag(self._residual_maker)

    @cached_property
    def _residual_maker(self) -> Array:
        return self._inverse - self._turned @ self._free_inverse @ self._turned.T

    def _joined(self, free: Array, ridged: Array) -> Array:
        result = np.empty(len(self._ridged))
        result[~self._ridged], result[self._ridged] = free, ridged
        return result


def cholesky(matrix: Array, diagonal: Array | float = 0.0) -> Array | None:
    """The lower factor of matrix + diag(diagonal), or None if that is not positive definite."""
    work = matrix.copy()
    work.flat[:: len(work) + 1] += diagonal
    routine = lapack.spotrf if work.dtype == np.float32 else lapack.dpotrf
    factor, failed = routine(work.T, lower=1, overwrite_a=1)
    return None if failed else factor


def solve(factor: Array, right: Array) -> Array:
    return lapack.dpotrs(factor, right, lower=1)[0] if right.size else right
