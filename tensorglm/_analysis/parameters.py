"""A record's identifiable parameters, with their names and their covariance."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._analysis.record import Record
from tensorglm._inference.covariance import Covariance
from tensorglm._inference.estimate import Estimate
from tensorglm._inference.outcome import two_sided
from tensorglm._inference.subspace import StoredErrors, StoredSpan, listed
from tensorglm._inference.voxels import Voxels
from tensorglm._limits import MAX_MODEL_BYTES
from tensorglm._structures import slices
from tensorglm._types import Array

# What a saved covariance may take; the rest of the file is small beside it.
_ROOM = MAX_MODEL_BYTES - 2**20
# A covariance of up to so many parameters is written out in full, even where a span would do.
_SMALL = 1000


class Parameters:
    """The covariates' coefficients, then each term's entries that its anchors leave free."""

    def __init__(self, record: Record, running: Callable[[], AbstractContextManager[None]]) -> None:
        self._record, self._estimate, self._running = record, record.estimate, running
        self.anchors = [term.anchors for term in record.terms]

    @cached_property
    def names(self) -> pd.Index:
        names = list(self._record.description.exog_names)
        for term, structure in zip(self._record.terms, self._estimate.structures, strict=True):
            entries = np.array(structure.entry_names())[structure.free(term.anchors)]
            names += [f"{term.name}.{entry}" for entry in entries]
        return pd.Index(names)

    @cached_property
    def values(self) -> Array:
        return self._estimate.params(self.anchors)

    @cached_property
    def covariance(self) -> Covariance | None:
        estimate = self._estimate
        with self._running():
            if estimate.covariance is None:
                return None
            return estimate.covariance.mapped(lambda rows: estimate.anchored(self.anchors, rows)[1])

    @cached_property
    def voxels(self) -> list[Voxels]:
        """For each term. There must be a covariance."""
        return [
            Voxels(self._estimate, i, term.geometry) for i, term in enumerate(self._record.terms)
        ]

    @cached_property
    def errors(self) -> Array:
        if self.covariance is None:
            return np.full(len(self.values), np.nan)
        estimate = self._estimate
        pairs = list(zip(estimate.structures, estimate.subspaces, strict=True))
        parts = slices([len(estimate.gamma), *(s.size if a is None else a.size for s, a in pairs)])
        errors = [self.covariance.sd[part] for part in parts]
        with self._running():
            for index in np.flatnonzero([subspace is not None for _, subspace in pairs]):
                free = estimate.structures[index].free(())
                errors[index + 1] = self.voxels[index].entry_errors().ravel()[free]
        return np.concatenate(errors)

    @property
    def covariate_errors(self) -> Array:
        """The first of `errors`, without the cost of a large term's."""
        with self._running():
            covariance, count = self._estimate.covariance, len(self._estimate.gamma)
        if covariance is None:
            return np.full(count, np.nan)
        return Covariance(covariance.root[:, :count], covariance.null[:, :count]).sd

    def covariance_of(self, matrix: Array) -> Covariance | None:
        """Of the rows of `matrix` times the parameters."""
        if self.covariance is None:
            return None
        estimate = self._estimate
        parts = slices(
            [len(estimate.gamma), *(structure.size for structure in estimate.structures)]
        )
        gradients = [matrix[:, part] for part in parts]
        for index in np.flatnonzero([subspace is not None for subspace in estimate.subspaces]):
            free = estimate.structures[index].free(())
            gradients[index + 1] = np.zeros((len(matrix), len(free)))
            gradients[index + 1][:, free] = matrix[:, parts[index + 1]]
        with self._running():
            return estimate.covariance_of(self.covariance, gradients)

    def dfs(self, size: int) -> Any:
        with self._running():
            return self._estimate.parameter_dfs(size)

    def covariate_pvalues(self) -> Array:
        gamma = self._estimate.gamma
        with np.errstate(all="ignore"):
            return two_sided(gamma / self.covariate_errors, self.dfs(len(gamma)))

    def pvalues(self) -> Array:
        """NaN where a zero would mean a loss of rank."""
        with np.errstate(all="ignore"):
            values = two_sided(self.values / self.errors, self.dfs(len(self.values)))
        start = len(self._estimate.gamma)
        for structure in self._estimate.structures:
            values[[start + position for position in structure.rank_carriers()]] = np.nan
            start += structure.size
        return values

    def covariance_matrix(self) -> Array:
        if self.covariance is None:
            return np.full((len(self.names),) * 2, np.nan)
        with self._running():
            covariance, estimate = self.covariance, self._estimate
            if any(estimate.subspaces):
                estimate = estimate.explicit()
                assert estimate.covariance is not None
                covariance = estimate.covariance.mapped(
                    lambda r: estimate.anchored(self.anchors, r)[1]
                )
            root = np.where(covariance.estimable, covariance.root, np.nan)
            return root.T @ root

    def stored(self) -> Estimate:
        """The estimate without the rows. Terms too large for a file keep only their errors."""
        estimate = self._estimate
        stored = any(isinstance(each, StoredErrors | StoredSpan) for each in estimate.subspaces)
        with self._running():
            if (covariance := estimate.covariance) is None or stored:
                return estimate.replaced(covariance, estimate.withheld, estimate.subspaces)
            size = estimate.n_entries
            if 8 * size**2 <= _ROOM or not any(estimate.subspaces):
                if size <= max(_SMALL, 2 * covariance.root.shape[1]):
                    return estimate.explicit()
                covariance, subspaces = listed(
                    covariance, estimate.slices, estimate.subspaces, estimate.structures
                )
                return estimate.replaced(covariance, None, subspaces)
            kept, subspaces = np.ones(covariance.root.shape[1], bool), list(estimate.subspaces)
            for index in np.flatnonzero([subspace is not None for subspace in subspaces]):
                voxels, kept[estimate.slices[index + 1]] = self.voxels[index], False
                subspaces[index] = StoredErrors(voxels.entry_errors(), voxels.standard_errors())
            # The triangular root has no row for each subject.
            root = np.linalg.qr(covariance.root[:, kept]).R
            return estimate.replaced(Covariance(root, covariance.null[:, kept]), None, subspaces)
