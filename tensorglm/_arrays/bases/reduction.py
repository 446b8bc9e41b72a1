"""The steps from a subject's array to the one that the fit sees."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from tensorglm._arrays.bases.cells import cell_lengths, cell_means, cell_shape
from tensorglm._arrays.bases.projection import Matrices, change_basis, projected_shape
from tensorglm._arrays.bases.transforms import TRANSFORMS, OutsideDomain
from tensorglm._arrays.cohorts.blocks import WIDE_BLOCK_BYTES, sealed
from tensorglm._arrays.cohorts.cohort import Cohort, Kernel
from tensorglm._types import Array, Shape


@dataclass(frozen=True, eq=False)
class Reduction:
    """Steps that act on one subject at a time, in this order. Each may be left out."""

    #: Whether a NaN counts as zero.
    fill: bool = False
    #: The voxels a side of the cells whose means are taken.
    cells: Shape | None = None
    #: The voxels or cells that are not set to zero.
    kept: Array | None = None
    transform: str | None = None
    scale: Array | None = None
    matrices: Matrices = ()

    @property
    def multiplies(self) -> bool:
        return any(matrix is not None for matrix in self.matrices)

    @property
    def computes(self) -> bool:
        """Whether it does more than set some values to zero."""
        return bool(self.cells or self.transform or self.multiplies)

    def shape(self, original: Shape) -> Shape:
        entries = cell_shape(original, self.cells)
        return projected_shape(entries, self.matrices) if self.multiplies else entries

    def exact_in_single(self, original: Shape, dtype: np.dtype) -> bool:
        """Whether float32 holds the results without rounding, as for lesions in cells of 2."""
        if self.multiplies or self.transform is not None:
            return not self.multiplies and self.transform == "binary"
        sides = self.cells or (1,) * len(original)
        lengths = np.concatenate(list(map(cell_lengths, original, sides)))
        small = dtype.kind != "f" and 256**dtype.itemsize * math.prod(sides) <= 2**24
        return small and not (lengths & (lengths - 1)).any()

    def of(self, block: Array, positions: Array) -> Array:
        """The reduced block. An error names the subject by its position in the cohort."""
        try:
            return self(block)
        except OutsideDomain as error:
            raise OutsideDomain(positions[error.args[0]], *error.args[1:]) from None

    def __call__(self, block: Array) -> Array:
        if self.fill and block.dtype.kind == "f":
            block = np.where(np.isnan(block), block.dtype.type(0), block)
        if self.cells is not None:
            block = cell_means(block, self.cells)
        block = sealed(block, self.kept)
        if self.transform is not None:
            block = TRANSFORMS[self.transform](block)
        if self.scale is not None:
            block = block * self.scale
        return change_basis(block, self.matrices) if self.multiplies else block


class ProjectedCohort(Cohort):
    """A cohort that is reduced again on every pass, because the result is too large to hold."""

    def __init__(self, cohort: Cohort, reduction: Reduction) -> None:
        self.shape = reduction.shape(cohort.shape)
        self.remote = cohort.remote
        self._cohort = cohort
        self._reduction = reduction

    def __len__(self) -> int:
        return len(self._cohort)

    def take(self, rows: Array) -> "ProjectedCohort":
        return ProjectedCohort(self._cohort.take(rows), self._reduction)

    def map(self, kernel: Kernel, *columns: Array) -> Array:
        return self._cohort.map(partial(_stacked, self._reduction, kernel), *columns)

    def sum(self, kernel: Kernel, *columns: Array) -> Array:
        return self._cohort.sum(partial(_summed, self._reduction, kernel), *columns)


def _stacked(reduction: Reduction, kernel: Kernel, *arrays: Array) -> Array:
    return np.concatenate(list(_in_pieces(reduction, kernel, *arrays)))


def _summed(reduction: Reduction, kernel: Kernel, *arrays: Array) -> Array:
    return reduce(np.add, _in_pieces(reduction, kernel, *arrays))


def _in_pieces(
    reduction: Reduction, kernel: Kernel, block: Array, *columns: Array
) -> Iterator[Array]:
    """Widened whole, a block of small integers would take many times its own memory."""
    step = max(1, WIDE_BLOCK_BYTES // (8 * math.prod(cell_shape(block.shape[1:], reduction.cells))))
    for start in range(0, max(1, len(block)), step):
        rows = slice(start, start + step)
        yield kernel(reduction(block[rows]), *(column[rows] for column in columns))
