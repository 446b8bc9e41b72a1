"""Arrays that hundreds of products will follow, held in the form that makes those quickest."""

from functools import partial
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from tensorglm._arrays.cohorts.cohort import Cohort
from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._arrays.passes.gram import products
from tensorglm._limits import available_memory
from tensorglm._types import Array

_MOST_BYTES = 2**30
# With fewer values than this share not zero, a sparse product beats a dense one.
_SPARSE_SHARE = 0.12


class HeldArrays:
    """One matrix, sparse if that is quicker, without the entries that are zero in everyone.

    A cohort that is too large for that, or that lies with a cluster's workers, is left as it is.
    """

    def __init__(self, cohort: Cohort, beside: int = 0) -> None:
        """`beside` is the number of other cohorts that share the room."""
        self.cohort, n = cohort, len(cohort)
        first = cohort.take(np.arange(1)).map(_flat)[0]
        differing, counts, totals = cohort.sum(partial(_column_totals, first=first))
        #: The entries that differ between the subjects.
        self.varies = differing.reshape(cohort.shape) > 0
        self._used = np.flatnonzero(counts)
        dense = counts.sum() > _SPARSE_SHARE * n * len(self._used)
        # Centring first keeps the precision of arrays with a large mean.
        self._centre = dense * totals[self._used] / n
        self._matrix: Any = None
        room = min(_MOST_BYTES, available_memory() / 3) / (1 + beside)
        if not cohort.remote and 8 * n * len(self._used) <= room:
            matrix = cohort.map(lambda block: _flat(block)[:, self._used] - self._centre)
            self._matrix = matrix if dense else sparse.csr_array(matrix)

    def sums(self, weights: Array) -> Array:
        """From (m, n) weights of the subjects to their weighted sums, (m, *shape)."""
        if self._matrix is None:
            return Contractor(self.cohort).weighted_sums(weights.T)
        sums = np.zeros((len(weights), prod(self.cohort.shape)))
        means = np.outer(weights.sum(axis=1), self._centre)
        sums[:, self._used] = weights @ self._matrix + means
        return sums.reshape(-1, *self.cohort.shape)

    def scores(self, maps: Array) -> Array:
        """From (m, *shape) maps to each subject's inner product with each, (n, m)."""
        if self._matrix is None:
            return products(Contractor(self.cohort), maps)
        used = maps.reshape(len(maps), -1)[:, self._used]
        return self._matrix @ used.T + used @ self._centre


def _flat(block: Array) -> Array:
    return block.reshape(len(block), -1)


def _column_totals(block: Array, first: Array) -> Array:
    flat = _flat(block)
    return np.array([(flat != first).any(axis=0), (flat != 0).sum(axis=0), flat.sum(0, float)])
