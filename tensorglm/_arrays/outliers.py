"""Scans that lie far from their cohort, in size or in pattern. One such can decide a whole fit."""

from dataclasses import dataclass
from functools import partial
from math import prod

import numpy as np

from tensorglm._arrays.cohorts.cohort import Cohort
from tensorglm._arrays.passes.compiled import moments
from tensorglm._arrays.sources.source import Source
from tensorglm._remarks import Remark
from tensorglm._types import Array

# A scan is far if it lies so many robust standard deviations out on a log scale. In a cohort of
# very like scans that may be harmless, so it must also differ from the median by these factors.
_DEVIATIONS, _SIZE_FACTOR, _DISTANCE_FACTOR = 5.0, 3.0, 1.75
# With fewer subjects or entries than these, chance alone makes some far.
_FEWEST_SUBJECTS, _FEWEST_ENTRIES = 20, 20
_SAMPLE_SUBJECTS, _SAMPLE_VALUES = 33, 2**16
_MOST_NAMED = 5


@dataclass(frozen=True)
class Extents:
    """Each scan's norm, and its distance from a typical scan, both over the cohort's median."""

    sizes: Array
    distances: Array
    #: Most values are zero, as in lesion maps. A small or empty scan is then no fault.
    sparse: bool

    @property
    def far(self) -> Array:
        small = _far_above(1 / np.maximum(self.sizes, 1e-300), _SIZE_FACTOR) & (not self.sparse)
        large = _far_above(self.sizes, _SIZE_FACTOR)
        return np.asarray(small | large | _far_above(self.distances, _DISTANCE_FACTOR))

    def doubts(self, source: Source) -> list[str]:
        if not len(rows := np.flatnonzero(self.far)):
            return []
        named = "; ".join(map(partial(self._in_words, source), rows[:_MOST_NAMED]))
        return [
            Remark(
                f"{len(rows):,} of the {len(self.sizes):,} arrays of {source.name!r} "
                f"{'is' if len(rows) == 1 else 'are'} far from the others",
                f" ({named}{'; ...' * (len(rows) > _MOST_NAMED)})",
                ". One such array can decide the fit. Look for other units or failed processing, "
                "and leave a faulty one out with subset=. Nothing has been dropped.",
            )
        ]

    def _in_words(self, source: Source, row: int) -> str:
        if not 1 / _SIZE_FACTOR < self.sizes[row] < _SIZE_FACTOR:
            return f"{source.label(row)} has {self.sizes[row]:.2g} times the median size"
        return f"{source.label(row)} is {self.distances[row]:.2g} times as unlike them as most"


def extents_of(cohort: Cohort) -> Extents | None:
    """From one pass over arrays that have been read. None if they are too few or too small."""
    entries = prod(cohort.shape)
    if len(cohort) < _FEWEST_SUBJECTS or entries < _FEWEST_ENTRIES:
        return None
    count = min(len(cohort), int(np.clip(_SAMPLE_VALUES // entries, 5, _SAMPLE_SUBJECTS)))
    rows = np.linspace(0, len(cohort) - 1, count).astype(int)
    sample = cohort.take(rows).map(lambda block: block.reshape(len(block), -1).copy())
    used, typical = sample.any(axis=0), np.sort(sample, axis=0)[(count - 1) // 2].astype(float)
    sparse = 2 * np.count_nonzero(typical) < np.count_nonzero(used)
    del sample
    products, _, squares = cohort.map(partial(moments, vector=typical)).T
    with np.errstate(all="ignore"):
        # Where the scans are all but the same, rounding must not pass for a distance.
        gaps = np.maximum(squares - 2 * products + typical @ typical, 1e-12 * squares)
    if not (np.isfinite(gaps).all() and squares.any()):
        return None
    sizes, distances = (np.sqrt(each / np.median(each[each > 0])) for each in (squares, gaps))
    return Extents(sizes, distances, bool(sparse))


def _far_above(ratios: Array, factor: float) -> Array:
    """The spread is that of the upper half, since the logarithms are often skewed."""
    logs = np.log(ratios[ratios > 0])
    spread = np.quantile(logs, 0.841) - np.median(logs)
    return np.asarray(ratios > max(factor, np.exp(min(_DEVIATIONS * spread, 100.0))))
