"""Each subject's sums over boxes of every size, and arrays whose values level off."""

from dataclasses import dataclass
from functools import partial
from math import prod

import numpy as np

from tensorglm._arrays.cohorts.cohort import Cohort, widened
from tensorglm._arrays.cohorts.derived import DerivedCohort
from tensorglm._types import Array

_PIECE_VALUES = 2**17
_SAMPLED_VALUES, _FEWEST_SAMPLED = 2**21, 8


@dataclass(frozen=True)
class Levelling:
    """A concave function of the distance from a `baseline`, such as a lesion map's zero.

    Attributes
    ----------
    graded : the values away from the baseline differ, so that levelling them changes something.
    """

    baseline: float
    power: float
    graded: bool

    @classmethod
    def of(cls, cohort: Cohort, power: float) -> "Levelling | None":
        """None unless the voxels that vary have one and the same value most of the time."""
        count = max(_FEWEST_SAMPLED, _SAMPLED_VALUES // prod(cohort.shape))
        rows = np.unique(np.linspace(0, len(cohort) - 1, min(count, len(cohort))).astype(int))
        sample = cohort.take(rows).map(_flat)
        values = sample[:, np.ptp(sample, axis=0) > 0].ravel()
        if not values.size:
            return None
        baseline = float(np.median(values))
        others = values[values != baseline]
        if 2 * others.size >= values.size:
            return None
        return cls(baseline, power, bool(np.ptp(others) > 0))

    def applied_to(self, cohort: Cohort) -> Cohort:
        return DerivedCohort(cohort, self._of_block)

    def of_gaps(self, gaps: Array) -> Array:
        """Of distances from the baseline, most of which are zero."""
        levelled, away = np.zeros(gaps.shape), gaps != 0
        levelled[away] = np.copysign(np.abs(gaps[away]) ** self.power, gaps[away])
        return levelled

    def _of_block(self, block: Array) -> Array:
        return self.of_gaps(np.subtract(block, self.baseline, dtype=float))


@dataclass(frozen=True, eq=False)
class Boxes:
    """The single voxels, and boxes with sides of 2, 4, 8 and so on that overlap by half.

    A box's value is the sum of its voxels' distances from `origin`, which may then level off.
    """

    origin: Array | float
    levelling: Levelling | None

    def correlations(
        self, cohort: Cohort, multiplier: Array, counts: Array, columns: Array
    ) -> Array:
        """(columns, boxes), of each box times the multiplier, from one pass."""
        shares = counts / counts.sum()
        centred = columns - shares @ columns
        centred = centred / np.maximum(np.sqrt(shares @ centred**2), 1e-300)
        sums = cohort.sum(self._moments, multiplier, shares, centred)
        mean, square, products = sums[0], sums[1], sums[2:]
        varies = square - mean**2 > 1e-12 * square
        return products / np.sqrt(np.where(varies, square - mean**2, np.inf))

    def values(self, cohort: Cohort, chosen: Array) -> Array:
        """(n, chosen), from one pass."""
        return cohort.map(partial(self._chosen, chosen=chosen))

    def _moments(self, block: Array, multiplier: Array, shares: Array, columns: Array) -> Array:
        total = 0.0
        for rows, piece in widened(block, _PIECE_VALUES):
            values, weights = self._levelled(self._sums(piece)), shares[rows] * multiplier[rows]
            squares = (weights * multiplier[rows]) @ values**2
            total += np.vstack([weights @ values, squares, (columns[rows].T * weights) @ values])
        return np.asarray(total)

    def _chosen(self, block: Array, chosen: Array) -> Array:
        pieces = widened(block, _PIECE_VALUES)
        return self._levelled(np.vstack([self._sums(piece)[:, chosen] for _, piece in pieces]))

    def _sums(self, piece: Array) -> Array:
        cells = piece - self.origin
        found = [cells]
        while modes := [mode for mode in range(1, cells.ndim) if cells.shape[mode] > 1]:
            boxes = cells
            for mode in modes:
                before = (slice(None),) * mode
                boxes = boxes[(*before, slice(None, -1))] + boxes[(*before, slice(1, None))]
                cells = _in_pairs(cells, before)
            found.append(boxes)
        return np.hstack([each.reshape(len(piece), -1) for each in found])

    def _levelled(self, sums: Array) -> Array:
        return sums if self.levelling is None else self.levelling.of_gaps(sums)


def _in_pairs(cells: Array, before: tuple[slice, ...]) -> Array:
    """Sums of pairs along the axis that follows `before`. An odd last cell stays alone."""
    sums, second = cells[(*before, slice(0, None, 2))].copy(), cells[(*before, slice(1, None, 2))]
    sums[(*before, slice(second.shape[len(before)]))] += second
    return sums


def _flat(block: Array) -> Array:
    return block.reshape(len(block), -1).astype(float)
