"""The entries of the core and factors as coordinates, for penalties on all of them."""

from functools import cached_property

import numpy as np

from tensorglm._arrays.passes.contractor import Contractor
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
        return EntryChart(self.structure, self._point_at(self.values + step), self.with_core)

    def centred_at(self, point: Point) -> Chart:
        return EntryChart(self.structure, point, self.with_core)

    def sparse_blocks(self) -> list[slice]:
        return self.slices if self.with_core else self.slices[1:]

    @property
    def has_dead_components(self) -> bool:
        largest = np.abs(self.values).max()
        return any((np.abs(f).max(axis=0) <= 1e-3 * largest).any() for f in self.point.factors)

    def held_balanced(self) -> Chart:
        return _BalancedChart(self, self.values)

    def _point_at(self, values: Array) -> Point:
        return self.structure.point(np.append(self.point.entries[: self._first], values))

    @cached_property
    def _rescalings(self) -> Array:
        """(size, m): +1 where a rescaling that leaves B alone multiplies, -1 where it divides."""
        columns = []
        for mode in range(not self.with_core, len(self.point.factors)):
            for r in range(self.structure.ranks[mode]):
                column = np.zeros(self.structure.n_entries)
                core, *factors = self.structure.blocks(column)
                factors[mode][:, r] = 1
                (np.moveaxis(core, mode, 0) if self.with_core else factors[0].T)[r] = -1
                columns.append(column[self._first :])
        return np.column_stack(columns)


class _BalancedChart(EntryChart):
    """Each column is kept as long as the column, or slice of the core, that it could trade with.

    A penalty that levels off has no minimum otherwise: one block grows for free without end,
    while the others shrink towards paying nothing.
    """

    def __init__(self, near: EntryChart, values: Array) -> None:
        self._rescalings = near._rescalings
        values = values.copy()
        sides = [(column > 0, column < 0) for column in self._rescalings.T]
        for _ in range(200):
            worst = 0.0
            for up, down in sides:
                ours, theirs = values[up] @ values[up], values[down] @ values[down]
                if ours and theirs:
                    factor = (theirs / ours) ** 0.25
                    values[up] *= factor
                    values[down] /= factor
                    worst = max(worst, abs(factor - 1))
                elif ours or theirs:
                    values[up | down], worst = 0.0, 1.0
            if worst < 1e-11:
                break
        super().__init__(near.structure, near._point_at(values), near.with_core)

    def move(self, step: Array) -> Chart:
        return _BalancedChart(self, self.values + step)

    def balancing_slopes(self, slopes: Array) -> Array:
        directions = self._rescalings * self.values[:, None]
        return -directions @ np.linalg.lstsq(directions, slopes)[0]
