"""A record's identifiable parameters, with their names and their covariance."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np
import pandas as pd

from tensorglm._analysis.record import Record
from tensorglm._inference.estimate import Covariance
from tensorglm._inference.outcome import two_sided
from tensorglm._types import Array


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

    @property
    def errors(self) -> Array:
        return np.full(len(self.names), np.nan) if self.covariance is None else self.covariance.sd

    def pvalues(self) -> Array:
        """NaN where a zero would mean a loss of rank."""
        with np.errstate(all="ignore"):
            values = two_sided(self.values / self.errors, self._estimate.df_denom)
        start = len(self._estimate.gamma)
        for structure in self._estimate.structures:
            values[[start + position for position in structure.rank_carriers()]] = np.nan
            start += structure.size
        return values

    def covariance_matrix(self) -> Array:
        if self.covariance is None:
            return np.full((len(self.names),) * 2, np.nan)
        with self._running():
            root = np.where(self.covariance.estimable, self.covariance.root, np.nan)
            return root.T @ root
