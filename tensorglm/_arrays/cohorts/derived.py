"""Cohorts that are made from others: computed in each pass, end to end, or repeated."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from tensorglm._arrays.cohorts.cohort import Cohort, Kernel
from tensorglm._types import Array

Change = Callable[[Array], Array]


class DerivedCohort(Cohort):
    """`change` takes a block of subjects to another of the same shape."""

    def __init__(self, cohort: Cohort, change: Change) -> None:
        self.shape, self.remote = cohort.shape, cohort.remote
        self._cohort, self._change = cohort, change

    def __len__(self) -> int:
        return len(self._cohort)

    def take(self, rows: Array) -> Cohort:
        return DerivedCohort(self._cohort.take(rows), self._change)

    def map(self, kernel: Kernel, *columns: Array) -> Array:
        return self._cohort.map(partial(_changed, kernel, self._change), *columns)

    def sum(self, kernel: Kernel, *columns: Array) -> Array:
        return self._cohort.sum(partial(_changed, kernel, self._change), *columns)


def _changed(kernel: Kernel, change: Change, block: Array, *columns: Array) -> Array:
    return kernel(change(block), *columns)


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


class RepeatedCohort(Cohort):
    """Each row is the array of one of the `subjects`, and a pass reads each of those once.

    A kernel that is summed must be linear in the one column that it is given, if any.
    """

    def __init__(self, cohort: Cohort, subjects: Array) -> None:
        self.shape, self.remote = cohort.shape, cohort.remote
        self._cohort, self._subjects = cohort, subjects

    def __len__(self) -> int:
        return len(self._subjects)

    def take(self, rows: Array) -> Cohort:
        subjects = self._subjects[rows]
        distinct, places = np.unique(subjects, return_inverse=True)
        if len(distinct) == len(subjects):
            return self._cohort.take(subjects)
        return RepeatedCohort(self._cohort.take(distinct), places)

    def map(self, kernel: Kernel, *columns: Array) -> Array:
        if columns:
            return self._cohort.take(self._subjects).map(kernel, *columns)
        return self._cohort.map(kernel)[self._subjects]

    def sum(self, kernel: Kernel, *columns: Array) -> Array:
        if len(columns) != 1:
            return self._cohort.take(self._subjects).sum(kernel, *columns)
        totals = np.zeros((len(self._cohort), *columns[0].shape[1:]), columns[0].dtype)
        np.add.at(totals, self._subjects, columns[0])
        return self._cohort.sum(kernel, totals)


def repeated(cohort: Cohort, times: int) -> Cohort:
    """With each subject in so many rows that follow each other."""
    return cohort if times == 1 else RepeatedCohort(cohort, np.arange(len(cohort)).repeat(times))
