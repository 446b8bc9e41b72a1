"""A term's arrays with one value for each place, whatever basis the fit describes them in."""

import math
from dataclasses import dataclass

import numpy as np

from tensorglm._arrays.bases.cells import averaging_matrix, cell_means, cell_shape, on_voxels
from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._arrays.bases.reduction import ProjectedCohort, Reduction
from tensorglm._arrays.cohorts.cohort import Cohort
from tensorglm._types import Array, Shape

# What a basis represents is smooth, so a grid larger than this is looked at in blocks.
_MOST_PLACES = 2**17


@dataclass(frozen=True, eq=False)
class Lattice:
    """Each entry of the `cohort` stands for a block of the original grid, with these `sides`."""

    cohort: Cohort
    geometry: Geometry
    sides: Shape

    @classmethod
    def of(cls, cohort: Cohort, geometry: Geometry) -> "Lattice":
        """The voxels or cells themselves, or what a basis represents of them."""
        sides = list(geometry.cells or (1,) * len(geometry.shape))
        bases = {mode: m for mode, m in enumerate(geometry.after_cells) if m is not None}
        if not bases:
            return cls(cohort, geometry, tuple(sides))
        excess = math.prod(cell_shape(geometry.shape, geometry.cells)) / _MOST_PLACES
        inverses: list[Array | None] = [None] * len(sides)
        for mode, basis in bases.items():
            step = min(math.ceil(excess ** (1 / len(bases))), max(len(basis) // basis.shape[1], 1))
            inverse = np.linalg.pinv(basis)
            inverses[mode] = inverse if step == 1 else inverse @ averaging_matrix(len(basis), step)
            sides[mode] *= step
        return cls(ProjectedCohort(cohort, Reduction(matrices=inverses)), geometry, tuple(sides))

    @property
    def varying(self) -> Array:
        """The entries that hold a voxel which is in use and differs between subjects."""
        return np.asarray(cell_means(~self.geometry.constant[np.newaxis], self.sides)[0] > 0)

    def on_grid(self, values: Array, outside: float = np.nan) -> Array:
        """Each entry's value at those voxels."""
        geometry = self.geometry
        return np.where(geometry.constant, outside, on_voxels(values, geometry.shape, self.sides))


def upper_triangle(shape: Shape, pair: tuple[int, int] | None) -> Array:
    """One of each two entries that mirror each other in a pair of modes; without a pair, all."""
    indices = np.indices(shape, sparse=True)
    return np.broadcast_to(indices[pair[0]] <= indices[pair[1]] if pair else True, shape)
