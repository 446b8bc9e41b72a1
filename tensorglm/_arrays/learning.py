"""The steps that are learned from the subjects: `present`, "standardize" and `pca`."""

from dataclasses import dataclass, replace

import numpy as np

from tensorglm._arrays.bases.cells import on_voxels
from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._arrays.bases.matrices import principal_matrices
from tensorglm._arrays.bases.presence import Present
from tensorglm._arrays.bases.projection import composed
from tensorglm._arrays.bases.reduction import Reduction
from tensorglm._arrays.bases.transforms import inverse_deviations
from tensorglm._arrays.cohorts.cohort import Cohort
from tensorglm._arrays.reading import explaining, reduce_further
from tensorglm._arrays.sources.source import Source
from tensorglm._runtime import running
from tensorglm._types import Array


@dataclass(frozen=True)
class Learner:
    """The subjects as far as they can be reduced without learning anything, and what remains."""

    source: Source
    cohort: Cohort
    #: Whether single precision holds the results of all but `pca` without rounding.
    single: bool
    #: The geometry that results, but for what is learned.
    geometry: Geometry
    present: Present | None
    #: The transform and the fixed matrices, if they come after something that is learned.
    rest: Reduction
    #: The number of principal components, by mode.
    components: dict[int, int]

    def take(self, rows: Array) -> "Learner":
        return replace(self, source=self.source.take(rows), cohort=self.cohort.take(rows))

    def learn(self, train: Array | None = None) -> tuple[Cohort, Geometry]:
        """Every subject, in coordinates that are learned from the rows `train`, or from all."""

        def training(cohort: Cohort) -> Cohort:
            return cohort if train is None else cohort.take(train)

        cohort, geometry, rest = self.cohort, self.geometry, self.rest
        with running(), explaining(self.source, replace(rest, cells=geometry.cells)):
            if self.present is not None:
                kept = self.present.kept(training(cohort), self.source.name)
                if geometry.tied:  # rounding may leave a zero on one side only
                    kept = kept | kept.swapaxes(*geometry.tied)
                mask = np.ascontiguousarray(on_voxels(kept, geometry.shape, geometry.cells))
                mask = mask if geometry.mask is None else mask & geometry.mask
                rest = replace(rest, kept=None if kept.all() else kept)
                geometry = replace(geometry, mask=None if mask.all() else mask)
            if rest.transform == "standardize":
                scale = inverse_deviations(training(cohort))
                rest = replace(rest, scale=scale if rest.kept is None else scale * rest.kept)
                geometry = replace(geometry, scale=rest.scale)
            if self.present is not None or rest.computes:
                cohort = reduce_further(cohort, rest, self.single)
            if self.components:
                learned = principal_matrices(training(cohort), self.components)
                if geometry.tied:
                    learned[geometry.tied[1]] = learned[geometry.tied[0]]
                cohort = reduce_further(cohort, Reduction(matrices=learned), single=False)
                geometry = replace(geometry, matrices=composed(geometry.matrices, learned))
        return cohort, geometry
