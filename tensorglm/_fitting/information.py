"""What the information at an estimate says: degrees of freedom, and what is not determined."""

from functools import cached_property, partial

import numpy as np

from tensorglm._fitting.iterate import Iterate
from tensorglm._fitting.systems import SINGULAR, ParameterSystem, SubjectSystem, System, is_wide
from tensorglm._limits import require_memory
from tensorglm._multilinear import gram
from tensorglm._types import Array


class Information:
    """F + nS over the active coordinates, where S is the penalties' curvature."""

    def __init__(self, iterate: Iterate) -> None:
        self.iterate = iterate
        model = iterate.penalty_model
        self.active = model.active
        self.ridge = (np.maximum(model.curvature, 0) + model.stiffness)[self.active]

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
            df = max(float(leverages[owners == owner].sum()), 0.0)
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
        return self.iterate.problem.covariates.rank + sum(self.term_dfs)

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
        if not perfect.any():
            return 0
        design = iterate.design[:, np.flatnonzero(self.active)[self.ridge == 0]]
        design = design / self._scales[self.ridge == 0]
        if not design.size:
            return 0
        if iterate.problem.likelihood.family.absorbs_intercept:
            design = np.column_stack([design, np.full(len(design), np.abs(design).max() or 1.0)])
        left, sizes, _ = np.linalg.svd(design, full_matrices=False)
        basis = left[:, sizes > np.sqrt(SINGULAR) * sizes[0]]
        shares, directions = np.linalg.eigh(basis[~perfect].T @ basis[~perfect])
        moved = np.abs(basis @ directions[:, shares < 1e-8]).max(axis=1, initial=0.0)
        return int(np.sum(perfect & (moved > 1e-3 * moved.max())))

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
