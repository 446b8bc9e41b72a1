"""The entries of the core and factors as coordinates, for penalties on all of them."""

from functools import cached_property

import numpy as np

from tensorglm._arrays.passes import Contractor
from tensorglm._structures.base import Chart, Point, Structure
from tensorglm._types import Array


class EntryChart(Chart):
    """Without `with_core`, the core is held at ones and the factors carry all the size."""

    def __init__(self, structure: Structure, point: Point, with_core: bool) -> None:
        self.structure, self.point, self.with_core = structure, point, with_core
        self._first = 0 if with_core else point.core.size
        self.values = point.entries[self._first :]
        self.penalised = slice(0, len(self.values))
        self.degree = len(point.factors) + with_core
        # B is linear in each block, so each block's design alone gives the whole predictor.
        self.position = self.values / self.degree

    @classmethod
    def balanced(cls, structure: Structure, point: Point, with_core: bool) -> "EntryChart":
        """Share B's size equally between the blocks, as a penalty on all of them would."""
        if with_core:
            blocks = [point.core, *point.factors]
            norms: list[Array] = [np.asarray(np.linalg.norm(block)) for block in blocks]
        else:
            blocks = [point.factors[0] * point.core, *point.factors[1:]]
            norms = [np.linalg.norm(block, axis=0) for block in blocks]
        common = np.prod(norms, axis=0) ** (1 / len(blocks))
        blocks = [b * common / np.where(n > 0, n, 1.0) for b, n in zip(blocks, norms, strict=True)]
        core = blocks.pop(0) if with_core else np.ones_like(point.core)
        return cls(structure, Point(core, tuple(blocks)), with_core)

    @cached_property
    def lifts(self) -> list[Array]:
        core, *factors = (np.eye(block.size) for block in (self.point.core, *self.point.factors))
        return [core if self.with_core else core[:, :0], *factors]

    def design(self, arrays: Contractor) -> Array:
        return self.structure.jacobian(arrays, self.point)[:, self._first :]

    def move(self, step: Array) -> Chart:
        entries = self.point.entries
        entries[self._first :] += step
        return EntryChart(self.structure, self.structure.point(entries), self.with_core)

    def sparse_blocks(self) -> list[slice]:
        return self.slices if self.with_core else self.slices[1:]

    @property
    def has_dead_components(self) -> bool:
        largest = np.abs(self.values).max()
        return any((np.abs(f).max(axis=0) <= 1e-3 * largest).any() for f in self.point.factors)
