"""The penalised normal equations, J'WJ + diag(d), and what they say at an estimate.

They are solved in parameter space or in subject space. They give the degrees of freedom, and the
directions that the data do not determine.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy.linalg import lapack

from tensorglm._fitting.iterate import Iterate
from tensorglm._likelihoods import Weight
from tensorglm._limits import require_memory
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


class Information:
    """F + nS over the active coordinates, where S is the penalties' curvature."""

    def __init__(self, iterate: Iterate) -> None:
        self.iterate = iterate
        model = iterate.penalty_model
        self.active = model.active
        self.ridge = model.ridge[self.active]

    @property
    def root(self) -> Array:
        """(k, rank): its product with its transpose is the inverse, where there is one."""
        return self._padded(self._in_parameters.root)

    @property
    def null(self) -> Array:
        """(k, nullity): the directions along which nothing changes, scaled like `root`."""
        return self._padded(self._in_parameters.null)

    @cached_property
    def term_dfs(self) -> list[float]:
        """tr((F + nS)^-1 F) by term. Without a penalty, the rank that the term adds."""
        iterate = self.iterate
        if not iterate.charts:
            return []
        owners = np.repeat(range(len(iterate.slices)), [s.stop - s.start for s in iterate.slices])
        owners = owners[self.active]
        leverages, null = self.system.leverages(), None
        if isinstance(self.system, ParameterSystem):
            null = self.system.null * self._scales[:, None]
        dfs: list[float] = []
        for owner, term in enumerate(iterate.problem.terms, 1):
            df = max(float(leverages[owners == owner].sum()), iterate.charts[owner - 1].held_df)
            if term.probes is not None:
                shrunk = np.square(term.probes @ self.root[iterate.slices[owner]]).sum(axis=1)
                df = np.prod(term.arrays.shape) - float(
                    self.ridge[owners == owner][0] * shrunk.mean()
                )
            elif term.unpenalised_size and null is not None:
                # A direction shared with earlier columns is charged to the last term in it.
                df = (
                    term.structure.size - _rank(null[owners >= owner]) + _rank(null[owners > owner])
                )
            dfs.append(round(df) if term.unpenalised_size else df)
        return dfs

    @property
    def df(self) -> float:
        return float(self.covariate_dfs.sum()) + sum(self.term_dfs)

    @cached_property
    def covariate_dfs(self) -> Array:
        """For each column of the covariates' design: 1, or less under a penalty."""
        ridge = self.iterate.problem.covariates.ridge
        if not ridge.any():
            return np.ones(len(ridge))
        return np.where(ridge > 0, self.system.leverages()[: len(ridge)], 1.0)

    def hat_values(self) -> Array:
        """Each row's leverage. They add up to `df`."""
        return self.system.hat_values()

    def log_determinant_ratio(self) -> float:
        """log |F + nS| less the log of the product of nS's positive eigenvalues."""
        return self.system.log_determinant() - float(np.log(self.ridge[self.ridge > 0]).sum())

    @cached_property
    def unidentified(self) -> dict[str, int]:
        """For each unpenalised term that has any, the number of directions left undetermined."""
        return {
            term.name: term.unpenalised_size - int(df)
            for term, df in zip(self.iterate.problem.terms, self.term_dfs, strict=True)
            if df < term.unpenalised_size
        }

    @cached_property
    def separated(self) -> int:
        """The number of rows that some unpenalised direction fits perfectly, and only them."""
        iterate = self.iterate
        perfect = iterate.problem.likelihood.perfectly_fitted(iterate.eta)
        if not perfect.any() or self._others_inform_everything(perfect):
            return 0
        design = iterate.design[:, np.flatnonzero(self.active)[self.ridge == 0]]
        design = iterate.problem.response.as_contrasts(design / self._scales[self.ridge == 0])
        if not design.size:
            return 0
        if iterate.problem.likelihood.family.absorbs_intercept:
            design = np.column_stack([design, np.full(len(design), np.abs(design).max() or 1.0)])
        left, sizes, _ = np.linalg.svd(design, full_matrices=False)
        basis = left[:, sizes > np.sqrt(SINGULAR) * sizes[0]]
        shares, directions = np.linalg.eigh(basis[~perfect].T @ basis[~perfect])
        moved = np.abs(basis @ directions[:, shares < 1e-8]).max(axis=1, initial=0.0)
        return int(np.sum(perfect & (moved > 1e-3 * moved.max())))

    def _others_inform_everything(self, rows: Array) -> bool:
        """A quick proof that no direction moves only these rows. It need not succeed."""
        iterate, free = self.iterate, np.flatnonzero(self.active)[self.ridge == 0]
        if iterate.problem.response.family.absorbs_intercept or len(free) < len(self.active) / 2:
            return False
        # No weight exceeds twice its diagonal.
        design = iterate.problem.response.as_contrasts(iterate.design)[np.ix_(rows, free)]
        theirs = gram(design, 2 * iterate.working.weight.diagonal[rows])
        left = iterate.fisher[np.ix_(free, free)] - theirs
        return cholesky(left, -1e-6 * iterate.units[free]) is not None

    @cached_property
    def system(self) -> System:
        """In the smaller of the two spaces."""
        if is_wide(self.iterate.design, self.ridge):
            return SubjectSystem(self.design, self.iterate.working.weight, self.ridge)
        return self._in_parameters

    @cached_property
    def _scales(self) -> Array:
        return np.sqrt(self.iterate.units[self.active] + self.ridge)

    @property
    def design(self) -> Array:
        """The columns of the active coordinates."""
        return self.iterate.design if self.active.all() else self.iterate.design[:, self.active]

    @cached_property
    def _in_parameters(self) -> ParameterSystem:
        size, iterate, design = len(self.ridge), self.iterate, self.design
        require_memory(
            40.0 * size**2, f"The covariance of {size:,} parameters", "Use a basis or lower ranks."
        )
        weight, prior = iterate.working.weight, iterate.problem.likelihood.weights
        fisher, even = iterate.fisher_of(self.active), prior * weight.diagonal.sum() / prior.sum()
        # Strata, and the like, hide directions that even weights would show.
        separable = iterate.problem.likelihood.independent or self.separated
        return ParameterSystem(
            design,
            weight,
            self.ridge,
            fisher,
            self._scales,
            partial(gram, design, even) if separable else fisher.copy,
        )

    def _padded(self, matrix: Array) -> Array:
        if self.active.all():
            return matrix
        padded = np.zeros((len(self.active), matrix.shape[1]))
        padded[self.active] = matrix
        return padded


def _rank(rows: Array) -> int:
    return int(np.linalg.matrix_rank(rows, tol=1e-6)) if rows.size else 0
