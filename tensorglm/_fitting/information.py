"""What the information at an estimate says: degrees of freedom, and what is not determined."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from tensorglm._fitting.linalg import WideSystem, cholesky, gram, is_wide
from tensorglm._fitting.state import State
from tensorglm._limits import require_memory
from tensorglm._types import Array

# Eigenvalues of the information below this share of the largest count as zero.
_SINGULAR = 1e-12


class Information:
    """F + nS over the active coordinates, where S is the penalties' curvature."""

    def __init__(self, state: State) -> None:
        self.state = state
        model = state.penalty_model
        self.active = model.active
        self.ridge = (np.maximum(model.bend, 0) + model.stiffness)[self.active]
        self._scales = np.sqrt(state.units[self.active] + self.ridge)

    @property
    def root(self) -> Array:
        """(k, rank): its product with its transpose is the inverse, where there is one."""
        return self._padded(self._decomposition[0])

    @property
    def null(self) -> Array:
        """(k, nullity): the directions along which nothing changes, scaled like `root`."""
        return self._padded(self._decomposition[1])

    @cached_property
    def term_dfs(self) -> list[float]:
        """tr((F + nS)^-1 F) by term. Without a penalty, the rank that the term adds."""
        state = self.state
        if not state.charts:
            return []
        owners = np.repeat(range(len(state.slices)), [s.stop - s.start for s in state.slices])
        owners = owners[self.active]
        if self._wide is not None:
            leverages, null = self._wide.leverages(), None
        else:
            root, null = self._decomposition
            null = null * self._scales[:, None]
            leverages = 1 - np.square(null).sum(axis=1)
            if self.ridge.any():
                leverages -= self.ridge * np.square(root).sum(axis=1)
        dfs: list[float] = []
        for owner, term in enumerate(state.problem.terms, 1):
            df = max(float(leverages[owners == owner].sum()), 0.0)
            if term.penalty is None and null is not None:
                # A direction shared with earlier columns is charged to the last term in it.
                lost = _rank(null[owners >= owner]) - _rank(null[owners > owner])
                df = term.structure.size - lost
            dfs.append(round(df) if term.penalty is None else df)
        return dfs

    @property
    def df(self) -> float:
        return self.state.problem.covariates.rank + sum(self.term_dfs)

    def hat_values(self) -> Array:
        """Each row's leverage. They add up to `df`."""
        if self._wide is not None:
            return 1 - np.diag(self._wide.residual_maker())
        return self.state.working.weight * np.square(self.state.design @ self.root).sum(axis=1)

    @cached_property
    def unidentified(self) -> dict[str, int]:
        """For each unpenalised term that has any, the number of directions left undetermined."""
        return {
            term.name: term.structure.size - int(df)
            for term, df in zip(self.state.problem.terms, self.term_dfs, strict=True)
            if term.penalty is None and df < term.structure.size
        }

    @cached_property
    def separated(self) -> int:
        """The number of rows that some unpenalised direction fits perfectly, and only them."""
        state = self.state
        likelihood, family = state.problem.likelihood, state.problem.likelihood.family
        at_edge = (likelihood.y == family.lowest) | (likelihood.y == family.highest)
        perfect = at_edge & (likelihood.unit_deviances(state.eta) < 1e-3)
        if not perfect.any():
            return 0
        design = state.design[:, np.flatnonzero(self.active)[self.ridge == 0]]
        design = design / self._scales[self.ridge == 0]
        if not design.size:
            return 0
        left, sizes, _ = np.linalg.svd(design, full_matrices=False)
        basis = left[:, sizes > np.sqrt(_SINGULAR) * sizes[0]]
        shares, directions = np.linalg.eigh(basis[~perfect].T @ basis[~perfect])
        moved = np.abs(basis @ directions[:, shares < 1e-8]).max(axis=1, initial=0.0)
        return int(np.sum(perfect & (moved > 1e-3 * moved.max())))

    @cached_property
    def _wide(self) -> WideSystem | None:
        design, weight = self.state.design, self.state.working.weight
        if not is_wide(design, self.ridge):
            return None
        return WideSystem(design[:, self.active], weight, self.ridge)

    @cached_property
    def _decomposition(self) -> tuple[Array, Array]:
        size, state = len(self.ridge), self.state
        if size == 0:
            return np.zeros((0, 0)), np.zeros((0, 0))
        require_memory(
            40.0 * size**2, f"The covariance of {size:,} parameters", "Use a basis or lower ranks."
        )
        matrix = self._scaled(state.fisher_of(self.active))
        null = np.zeros((size, 0))
        factor = cholesky(matrix)
        norm = np.abs(matrix).sum(axis=0).max()
        if factor is not None and lapack.dpocon(factor, norm, uplo="L")[0] > 1e3 * _SINGULAR:
            root = lapack.dtrtri(factor, lower=1, overwrite_c=1)[0].T
        else:
            # Under separation the weights vanish, which is not a fault of the design.
            weights = state.problem.likelihood.weights
            even = weights * state.working.weight.sum() / weights.sum()
            values, vectors = np.linalg.eigh(self._scaled(gram(state.design[:, self.active], even)))
            seen = values > _SINGULAR * values[-1]
            null, basis = vectors[:, ~seen], vectors[:, seen]
            values, vectors = np.linalg.eigh(basis.T @ matrix @ basis)
            root = basis @ (vectors / np.sqrt(np.maximum(values, 1e-16 * norm)))
        return root / self._scales[:, None], null / self._scales[:, None]

    def _scaled(self, fisher: Array) -> Array:
        matrix = fisher / self._scales / self._scales[:, None]
        matrix.flat[:: len(matrix) + 1] += self.ridge / self._scales**2
        return matrix

    def _padded(self, matrix: Array) -> Array:
        if self.active.all():
            return matrix
        padded = np.zeros((len(self.active), matrix.shape[1]))
        padded[self.active] = matrix
        return padded


def _rank(rows: Array) -> int:
    return int(np.linalg.matrix_rank(rows, tol=1e-6)) if rows.size else 0
