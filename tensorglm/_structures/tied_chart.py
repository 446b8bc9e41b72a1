"""The coordinates of another chart that keep its array symmetric."""

from typing import Any

import numpy as np

from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._structures.base import Chart, Point, slices
from tensorglm._types import Array


class TiedChart(Chart):
    """Exchanging the two modes exchanges the plain chart's coordinates in pairs.

    Each pair is one coordinate here, scaled so that sums of squares stay the same. `used` may
    leave some out.
    """

    structure: Any

    def __init__(self, structure: Any, plain: Chart, used: Array | None = None) -> None:
        self.structure, self.point, self._used = structure, plain.point, used
        self._plain = plain = plain.mirrored(structure.tied)
        self.voxelwise, self.revives, self.degree = plain.voxelwise, plain.revives, plain.degree
        core, *factors = (np.arange(part.start, part.stop) for part in plain.slices)
        if factors:
            a, b = structure.tied
            factors[a], factors[b] = factors[b], factors[a]
        mirrors = np.concatenate([structure.mirrors[: len(core)], *factors])
        first = np.arange(len(mirrors)) <= mirrors if used is None else used
        self._first = np.flatnonzero(first)
        self._second = mirrors[self._first]
        self._shares = np.where(self._first == self._second, 0.5, np.sqrt(0.5))
        self.slices = slices([int(first[part].sum()) for part in plain.slices])
        self.penalised = slice(0, int(first[plain.penalised].sum()))
        self.position = self._tied(plain.position)
        self.values = self._tied(self._padded(plain.values, plain.size))[self.penalised]

    @property
    def lifts(self) -> list[Array]:
        raise NotImplementedError("a shared factor's coordinates move two blocks")

    def design(self, arrays: Contractor) -> Array:
        return self._tied(self._plain.design(arrays))

    def lift(self, steps: Array) -> Array:
        return self._plain.lift(self._untied(steps))

    def curvature(self, array: Array) -> Array:
        return self._tied(self._tied(self._plain.curvature(array)).T)

    def move(self, step: Array) -> Chart:
        untied = self._untied(step)
        # Rounding in the shares must not keep a value that a penalty removed from being zero.
        emptied = np.flatnonzero(self.values + step[self.penalised] == 0)
        for own in (self._first[emptied], self._second[emptied]):
            untied[own] = -self._plain.values[own]
        return self._retied(self._plain.move(untied))

    def stiffness(self, slopes: Array) -> Array:
        untied = self._untied(self._padded(slopes, self.size))[self._plain.penalised]
        return self._plain.stiffness(untied)[self._first]

    def relaxation_blocks(self) -> list[Array]:
        """B is not linear in the shared factor, so the core moves with each of the others."""
        *factors, core = super().relaxation_blocks()
        return [*(np.hstack([core, factor]) for factor in factors if factor.size), core]

    def sparse_blocks(self) -> list[slice]:
        inside = (part for part in self.slices if part.start < part.stop <= self.penalised.stop)
        return list(inside)

    @property
    def has_dead_components(self) -> bool:
        return self._plain.has_dead_components

    def revived(self, array: Array) -> Chart:
        plain = self._plain.revived(array)
        factors, (a, b) = list(plain.point.factors), self.structure.tied
        factors[b] = factors[a]
        return TiedChart(self.structure, plain.centred_at(Point(plain.point.core, tuple(factors))))

    def _retied(self, moved: Chart) -> Chart:
        point = moved.point
        if np.abs(point.entries - point.entries[self.structure.mirrors]).max() > 0:
            moved = moved.centred_at(self.structure.symmetrised(point))
        return TiedChart(self.structure, moved, self._used)

    def _tied(self, values: Array) -> Array:
        return (values[..., self._first] + values[..., self._second]) * self._shares

    def _untied(self, values: Array) -> Array:
        result = np.zeros((*values.shape[:-1], self._plain.size))
        result[..., self._first] = values * self._shares
        result[..., self._second] += values * self._shares
        return result

    @staticmethod
    def _padded(values: Array, size: int) -> Array:
        return np.pad(values, (0, size - len(values)))
