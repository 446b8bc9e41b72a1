"""Several cohorts of one shape, one after the other."""

from collections.abc import Sequence

import numpy as np

from tensorglm._arrays.cohorts.cohort import Cohort, Kernel
from tensorglm._types import Array


class JoinedCohort(Cohort):
    """`rows` picks subjects from the parts laid end to end; by default, all in order."""

    def __init__(self, parts: Sequence[Cohort], rows: Array | None = None) -> None:
        self.shape = parts[0].shape
        self.remote = any(part.remote for part in parts)
        self._parts = parts
        self._starts = np.cumsum([0, *map(len, parts)])
        self._rows = np.arange(self._starts[-1]) if rows is None else rows
        self._picked = [
            (np.flatnonzero(inside), part if rows is None else part.take(rows[inside] - start))
            for part, start in zip(parts, self._starts, strict=False)
            if (inside := (self._rows >= start) & (self._rows < start + len(part))).any()
        ]

    def __len__(self) -> int:
        return len(self._rows)

    def take(self, rows: Array) -> Cohort:
        return JoinedCohort(self._parts, self._rows[rows])

    def map(self, kernel: Kernel, *columns: Array) -> Array:
        results = [part.map(kernel, *(c[at] for c in columns)) for at, part in self._picked]
        return np.concatenate(results)[np.argsort(np.concatenate([at for at, _ in self._picked]))]

    def sum(self, kernel: Kernel, *columns: Array) -> Array:
        results = [part.sum(kernel, *(c[at] for c in columns)) for at, part in self._picked]
        return np.sum(results, axis=0)
