"""Which entries a slice of an array shows."""

import itertools
from dataclasses import dataclass

import numpy as np

from tensorglm._types import Array, Shape


@dataclass(frozen=True)
class Plane:
    """Two modes of an array, laid out as a matrix is printed, with the others held `at` a voxel."""

    #: None for a single row.
    down: int | None
    across: int
    shape: Shape
    at: Shape

    @property
    def _index(self) -> tuple[slice | int, ...]:
        shown = self.down, self.across
        return tuple(slice(None) if mode in shown else i for mode, i in enumerate(self.at))

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """Left, right, bottom and top."""
        rows = 1 if self.down is None else self.shape[self.down]
        return -0.5, self.shape[self.across] - 0.5, rows - 0.5, -0.5

    @property
    def title(self) -> str:
        spelled = (":" if isinstance(i, slice) else str(i) for i in self._index)
        return f"[{', '.join(spelled)}]" if len(self.shape) > 2 else ""

    def cut(self, array: Array) -> Array:
        return np.atleast_2d(array[self._index]).astype(float)


def peak(values: Array) -> Shape:
    """The voxel that is largest in size. A coarse basis ties many, and then it is a central one."""
    sizes = np.nan_to_num(np.abs(values))
    if not sizes.any():
        return tuple(length // 2 for length in values.shape)
    tied = np.argwhere(sizes >= sizes.max() * (1 - 1e-9))
    return tuple(tied[np.square(tied - tied.mean(axis=0)).sum(axis=1).argmin()].tolist())


def long_modes(shape: Shape) -> list[int]:
    return [mode for mode, length in enumerate(shape) if length > 1] or [0]


def index_planes(shape: Shape, at: Shape) -> list[Plane]:
    """Each pair of the first three modes that are longer than 1, or the only such mode."""
    modes = long_modes(shape)[:3]
    pairs = [Plane(down, across, shape, at) for down, across in itertools.combinations(modes, 2)]
    return pairs or [Plane(None, modes[0], shape, at)]
