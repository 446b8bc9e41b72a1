"""How much each voxel varies between subjects, and the arrays with that evened out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from math import prod
from weakref import WeakKeyDictionary

import numpy as np

from tensorglm._arrays.cohorts.cohort import Cohort, widened
from tensorglm._arrays.cohorts.derived import DerivedCohort
from tensorglm._types import Array

_PIECE_VALUES, _RUN_VALUES = 2**18, 2**23
_SAMPLE, _RUNS, _LARGE = 2048, 32, 2**27
# Above this kurtosis a voxel varies little because it is seldom touched, not because of its units.
_SPARSE = 20.0
_QUIET, _QUIET_SHARE = 30.0, 0.02
# In one unit, the spread of a real spectrum can change 250-fold, but it does so gradually.
_FEW, _UNIT_JUMP, _UNIT_RANGE = 48, 30.0, 3000.0


@dataclass(frozen=True, eq=False)
class Scales:
    """Each voxel's mean, and its second and fourth moments about that."""

    mean: Array
    variance: Array
    fourth: Array

    @cached_property
    def inverse_sd(self) -> Array:
        """Zero where every subject has the same value."""
        return 1 / np.sqrt(np.where(self.variance > 0, self.variance, np.inf))

    @cached_property
    def inverse_unit(self) -> Array:
        """One over the size of a deviation where there is one, however rarely that is."""
        return np.sqrt(self.variance / np.where(self.fourth > 0, self.fourth, np.inf))

    @property
    def even(self) -> bool:
        """Do the voxels that vary at all vary about equally?"""
        varying = self.variance[self.variance > 0]
        return not varying.size or bool(varying.max() < 3 * varying.min())

    @property
    def mostly_dense(self) -> bool:
        """Do most voxels that vary do so in many subjects?"""
        dense = np.count_nonzero(self.fourth < _SPARSE * self.variance**2)
        return bool(2 * dense > np.count_nonzero(self.variance))

    @property
    def mixed_units(self) -> bool:
        """Are some voxels in far smaller units than others?"""
        dense = self.variance[self.fourth < _SPARSE * self.variance**2]
        quiet = np.sum(dense * _QUIET**2 < self.variance.max())
        return bool(quiet > _QUIET_SHARE * dense.size)


_known: WeakKeyDictionary[Cohort, dict[bytes, Scales]] = WeakKeyDictionary()


def voxel_scales(cohort: Cohort, counts: Array) -> Scales:
    """From one pass, with each subject counted so many times. They are kept with the cohort."""
    known, key = _known.setdefault(cohort, {}), counts.tobytes()
    if key not in known:
        known[key] = _computed(cohort, counts)
    return known[key]


def sampled_scales(cohort: Cohort, counts: Array) -> Scales:
    """The same from some runs of subjects, if there are very many. They only weigh the voxels."""
    rows = _sampled_rows(cohort, counts)
    if len(rows) == np.count_nonzero(counts):
        return voxel_scales(cohort, counts)
    known, key = _known.setdefault(cohort, {}), b"sample" + counts.tobytes()
    if key not in known:
        known[key] = _computed(cohort.take(rows), counts[rows])
    return known[key]


def voxel_slopes(cohort: Cohort, other: Cohort, counts: Array) -> Array:
    """Of each voxel on the same voxel of the `other` arrays, among the same subjects as above."""
    rows, scales = _sampled_rows(cohort, counts), sampled_scales(other, counts)
    centre, products = sampled_scales(cohort, counts).mean, np.zeros(cohort.shape)
    for run in np.array_split(rows, min(1 + len(rows) * products.size // _RUN_VALUES, len(rows))):
        ours, theirs = cohort.take(run).map(_copy), other.take(run).map(_copy)
        products += np.tensordot(counts[run], (ours - centre) * (theirs - scales.mean), 1)
    return products / counts[rows].sum() * scales.inverse_sd**2


def _sampled_rows(cohort: Cohort, counts: Array) -> Array:
    rows = np.flatnonzero(counts)
    if len(rows) < 2 * _SAMPLE or len(rows) * prod(cohort.shape) < _LARGE:
        return rows
    return np.concatenate([run[: _SAMPLE // _RUNS] for run in np.array_split(rows, _RUNS)])


def uneven_units(cohort: Cohort, modes: Sequence[int]) -> tuple[int, Array] | None:
    """The first of these modes whose positions seem to be in different units, and their spreads.

    A few subjects are enough to show that. A position that is constant or seldom touched has NaN.
    """
    rows = np.unique(np.linspace(0, len(cohort) - 1, _FEW).astype(int))
    scales = _computed(cohort.take(rows), np.ones(len(rows)))
    varies = scales.variance > np.square(1e-11 * scales.mean)
    dense = varies & (scales.fourth < len(rows) / 4 * scales.variance**2)
    for mode in modes:
        others = tuple(d for d in range(dense.ndim) if d != mode)
        spreads = np.sqrt(np.fmax.reduce(np.where(dense, scales.variance, np.nan), others))
        ranked = np.sort(spreads[~np.isnan(spreads)])
        jumps = ranked[1:] / ranked[:-1]
        if jumps.max(initial=1.0) > _UNIT_JUMP or jumps.prod() > _UNIT_RANGE:
            return mode, spreads
    return None


def _computed(cohort: Cohort, counts: Array) -> Scales:
    # About one subject's array, a voxel that never varies is exactly zero.
    origin = cohort.take(np.array([counts.argmax()])).map(_copy)[0]
    m1, m2, m3, m4 = cohort.sum(partial(_powers, origin=origin), counts / counts.sum())
    variance = np.maximum(m2 - m1**2, 0.0)
    fourth = np.maximum(m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4, variance**2)
    return Scales(origin + m1, variance, fourth)


class RescaledCohort(DerivedCohort):
    """A cohort with each voxel multiplied by its own factor."""

    def __init__(self, cohort: Cohort, factors: Array) -> None:
        super().__init__(cohort, partial(np.multiply, factors))


def _copy(block: Array) -> Array:
    return block.astype(float)


def _powers(block: Array, shares: Array, origin: Array) -> Array:
    sums = np.zeros((4, origin.size))
    for rows, piece in widened(block, max(_PIECE_VALUES, 8 * origin.size)):
        gaps = (piece - origin).reshape(len(piece), -1)
        squares = gaps * gaps
        sums[0] += shares[rows] @ gaps
        sums[1] += shares[rows] @ squares
        sums[2] += shares[rows] @ np.multiply(gaps, squares, out=gaps)
        sums[3] += shares[rows] @ np.square(squares, out=squares)
    return sums.reshape(4, *origin.shape)
