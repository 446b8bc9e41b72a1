"""A cohort whose arrays are computed from another's, a block at a time, in each pass."""

from collections.abc import Callable
from functools import partial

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
