"""The link between the original grid and the coordinates that the fit works in."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tensorglm._arrays.bases.cells import cell_means
from tensorglm._arrays.bases.reduction import (
    Matrices,
    Reduction,
    change_basis,
    multiply,
    projected_shape,
)
from tensorglm._arrays.cohorts.cohort import sealed
from tensorglm._arrays.io.grid import Grid
from tensorglm._limits import require_memory
from tensorglm._types import Array, Shape


class Coverage(NamedTuple):
    """Maps of a cohort on the original grid: where all agree, and how many are not zero."""

    constant: Array | None = None
    overlap: Array | None = None


@dataclass(eq=False)
class Geometry:
    """A grid, and what is done to the arrays on it before the fit sees them.

    The steps are: the mask, the means of the cells, the transform, and the rest of the matrices.
    """

    grid: Grid
    #: One (p, q) matrix or None for each mode. That of a mode with cells includes their averaging.
    matrices: Matrices = ()
    #: The voxels in use, on the original grid.
    mask: Array | None = None
    description: str = ""
    cells: Shape | None = None
    transform: str | None = None
    #: For "standardize", what each voxel or cell is multiplied by. For "tangent", the whitener.
    scale: Array | None = None
    #: The rule that chose the mask, if one did. A NaN then counts as zero.
    present: str = ""
    #: The value other than zero, if every subject's array is binary.
    coding: float | None = None
    #: A function is called when the maps are first needed.
    coverage: Coverage | Callable[[], Coverage] = Coverage()
    #: Two modes in which the arrays are symmetric. They have one matrix.
    tied: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        grid = self.grid
        self.shape, self.affine, self.space_code = grid.shape, grid.affine, grid.space_code
        self.unit, self.labels, self.oriented = grid.unit, grid.axes, grid.oriented
        self.matrices = tuple(self.matrices) or (None,) * len(self.shape)
        self.working_shape = projected_shape(self.shape, self.matrices)

    def covered(self) -> Coverage:
        if callable(self.coverage):
            self.coverage = self.coverage()
        return self.coverage

    @cached_property
    def constant(self) -> Array:
        """Where every subject has the same value. Masked voxels count, being zero in all."""
        constant = self.covered().constant
        constant = np.zeros(self.shape, bool) if constant is None else constant
        return constant if self.mask is None else constant | ~self.mask

    @property
    def overlap(self) -> Array | None:
        """How many subjects are neither zero nor NaN at each voxel, if that is known."""
        return self.covered().overlap

    @property
    def kept(self) -> Array | None:
        """The cells, or else the voxels, that have a voxel in the mask."""
        if self.mask is None or self.cells is None:
            return self.mask
        return np.asarray(cell_means(self.mask[np.newaxis], self.cells)[0] > 0)

    @property
    def after_cells(self) -> list[Array | None]:
        """The matrices that act on the cells' means. Adding up a cell's rows undoes its mean."""
        rest = list(self.matrices)
        for mode, side in enumerate(self.cells or ()):
            if side > 1 and (matrix := rest[mode]) is not None:
                summed = np.add.reduceat(matrix, np.arange(0, len(matrix), side))
                rest[mode] = None if same_matrix(summed, None) else summed
        return rest

    @property
    def reduction(self) -> Reduction:
        """The steps that follow the mask."""
        steps = self.cells, None, self.transform, self.scale, self.after_cells
        return Reduction(bool(self.present), *steps, self.tied)

    def region_weights(self, region: Array) -> Array:
        """Weights whose inner product with a working array is the mean over a region.

        `region` is boolean, on the original grid. The mean is over its voxels in the mask, as the
        basis represents them: a cell counts by its overlap. If it has none, the weights are zero.
        """
        weights, box = np.zeros(self.working_shape), _bounding_box(region)
        inside = region[box] if self.mask is None else region[box] & self.mask[box]
        if count := np.count_nonzero(inside):
            cuts = list(zip(self._duals, box, strict=True))
            duals = [None if dual is None else dual[rows] for dual, rows in cuts]
            place = tuple(rows if dual is None else slice(None) for dual, rows in cuts)
            weights[place] = multiply(inside[np.newaxis], duals)[0] / count
        return weights

    @cached_property
    def _duals(self) -> list[Array | None]:
        """For each mode, the matrix that takes a function on the grid to its least-squares fit."""
        duals = [None if m is None else np.linalg.pinv(m).T for m in self.matrices]
        # A cell that a region misses must weigh exactly nothing, or it would seem to be touched.
        return [None if d is None else d * (np.abs(d) > 1e-13 * np.abs(d).max()) for d in duals]

    def expand(self, batch: Array) -> Array:
        """Coefficients on the original grid: (m, *working_shape) to (m, *shape)."""
        require_memory(
            8 * len(batch) * math.prod(self.shape),
            f"{len(batch)} arrays of shape {self.shape}",
            "Ask for fewer at a time.",
        )
        arrays = multiply(batch, [None if m is None else m.T for m in self.matrices])
        return arrays if self.mask is None else np.where(self.mask, arrays, 0.0)

    def reduce(self, batch: Array) -> Array:
        """The adjoint of `expand`: (m, *shape) to (m, *working_shape)."""
        return change_basis(sealed(np.asarray(batch), self.mask), self.matrices)

    def same_voxels(self, other: "Geometry") -> bool:
        """Whether both use the same voxels of the same grid."""
        if self.shape != other.shape or self.grid.difference(other.grid):
            return False
        if self.labels != other.labels and any(self.labels) and any(other.labels):
            return False
        masks = [True if mask is None else mask for mask in (self.mask, other.mask)]
        return bool(np.all(masks[0] == masks[1]))

    def same_coordinates(self, other: "Geometry") -> bool:
        """Whether a working array means the same thing in both."""
        if self.working_shape != other.working_shape or not self.same_voxels(other):
            return False
        return self.same_values(other) and all(map(same_matrix, self.matrices, other.matrices))

    def same_values(self, other: "Geometry") -> bool:
        """Whether both transform the same things in the same way."""
        if self.transform != other.transform or (self.transform and self.cells != other.cells):
            return False
        ours, theirs = self.scale, other.scale
        return ours is None or theirs is None or np.allclose(ours, theirs, 1e-10, 0)


def _bounding_box(region: Array) -> tuple[slice, ...]:
    """The slices that hold every True. Each mode narrows the search of the next."""
    box = [slice(None)] * region.ndim
    for mode in np.argsort(np.abs(region.strides))[::-1]:
        others = tuple(d for d in range(region.ndim) if d != mode)
        used = np.flatnonzero(region[tuple(box)].any(axis=others))
        box[mode] = slice(used[0], used[-1] + 1) if len(used) else slice(0)
    return tuple(box)


def same_matrix(one: Array | None, other: Array | None) -> bool:
    """Whether two of a mode's matrices are equal, None being the identity."""
    if one is None:
        return other is None or same_matrix(other, None)
    if other is None:
        return one.shape[0] == one.shape[1] and same_matrix(one, np.eye(len(one)))
    return one.shape == other.shape and np.abs(one - other).max() <= 1e-10 * np.abs(one).max()
