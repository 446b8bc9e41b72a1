"""The steps from a subject's array to the one that the fit sees, with the products they need."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from tensorglm._arrays.bases.cells import cell_lengths, cell_means, cell_shape, occupied_box
from tensorglm._arrays.bases.tangent import Modes, NotCovariance, learned_whitener, tangent_values
from tensorglm._arrays.bases.transforms import TRANSFORMS, OutsideDomain, inverse_deviations
from tensorglm._arrays.cohorts.cohort import WIDE_BLOCK_BYTES, Cohort, Kernel, sealed, widened
from tensorglm._multilinear import contract
from tensorglm._types import Array, Shape

Matrices = Sequence[Array | None]

# This many float64 values stay in the cache between being widened and being multiplied.
_PIECE = 2**16


def projected_shape(shape: Shape, matrices: Matrices) -> Shape:
    return tuple(p if m is None else m.shape[1] for p, m in zip(shape, matrices, strict=True))


def multiply(batch: Array, matrices: Matrices) -> Array:
    """(m, *p) to (m, *q) in float64, for matrices of shape (p, q). None leaves a mode alone."""
    batch = np.ascontiguousarray(batch, float)
    for axis in range(len(matrices), 0, -1):
        if (matrix := matrices[axis - 1]) is not None:
            batch = contract(batch, matrix, axis)
    return batch


def change_basis(block: Array, matrices: Matrices) -> Array:
    """`multiply`, a cache-sized piece at a time."""
    reduced = np.empty((len(block), *projected_shape(block.shape[1:], matrices)))
    if math.prod(block.shape[1:]) <= _PIECE or block.ndim == 2:
        for rows, piece in widened(block, _PIECE):
            reduced[rows] = multiply(piece, matrices)
            del piece  # or two would be alive while the next is widened
        return reduced
    for subject, out in zip(block, reduced, strict=True):
        if subject.flags.f_contiguous:
            out[...] = _project_large(subject.T, matrices[::-1]).T
        else:
            out[...] = _project_large(np.ascontiguousarray(subject), matrices)
    return reduced


def _project_large(subject: Array, matrices: Matrices) -> Array:
    """Only the box that is not zero is widened and multiplied, along the modes that are reduced."""
    pairs = list(zip(occupied_box(subject[np.newaxis]), matrices, strict=True))
    subject = subject[tuple(slice(None) if matrix is None else span for span, matrix in pairs)]
    first, *rest = (None if matrix is None else matrix[span] for span, matrix in pairs)
    step = max(1, _PIECE // subject[0].size)
    slices = np.concatenate(
        [multiply(subject[start : start + step], rest) for start in range(0, len(subject), step)]
    )
    return slices if first is None else np.tensordot(first, slices, (0, 0))


def composed(first: Matrices, second: Matrices) -> list[Array | None]:
    """The matrices that do one change of basis and then the other."""
    pairs = zip(first, second, strict=True)
    return [b if a is None else a if b is None else a @ b for a, b in pairs]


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
    #: For "tangent", the modes of the matrices, if they are not the first two.
    tied: Modes | None = None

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
        except (OutsideDomain, NotCovariance) as error:
            raise type(error)(positions[error.args[0]], *error.args[1:]) from None

    def __call__(self, block: Array) -> Array:
        if self.fill and block.dtype.kind == "f":
            block = np.where(np.isnan(block), block.dtype.type(0), block)
        if self.cells is not None:
            block = cell_means(block, self.cells)
        block = sealed(block, self.kept)
        if self.transform is not None:
            block = TRANSFORMS[self.transform](block)
        if self.scale is not None and self.transform == "tangent":
            block = tangent_values(block, self.scale, self.tied or (0, 1))
        elif self.scale is not None:
            block = block * self.scale
        return change_basis(block, self.matrices) if self.multiplies else block


def learned_reduction(
    transform: str, cohort: Cohort, tied: Modes | None, tol: float = 1e-8
) -> Reduction:
    """The transform alone, with whatever it learns from these subjects."""
    scale = inverse_deviations(cohort) if transform == "standardize" else None
    if transform == "tangent":
        scale = learned_whitener(cohort, tied or (0, 1), tol)
    return Reduction(transform=transform, scale=scale, tied=tied)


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
