"""No constraint on rank: the core is B, and the term is part of an ordinary GLM."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._multilinear import expand
from tensorglm._structures.base import Anchors, Chart, Point, Structure, pack
from tensorglm._types import Array, Shape


@dataclass(frozen=True)
class Full(Structure):
    kind = "full"
    linear = True

    @property
    def label(self) -> str:
        return "full"

    @property
    def in_words(self) -> str:
        return "was not constrained in rank"

    @property
    def size(self) -> int:
        return prod(self.shape)

    def is_valid(self) -> bool:
        return self.ranks == self.shape

    def accepts(self, anchors: Anchors) -> bool:
        return not anchors

    @cached_property
    def block_shapes(self) -> list[Shape]:
        return [self.shape]

    def dense(self, point: Point) -> Array:
        return point.core

    def jacobian(self, arrays: Contractor, point: Point) -> Array:
        return arrays.flat()

    def differential(self, point: Point, changes: Array) -> Array:
        return changes.reshape(-1, *self.shape)

    def curvature(self, point: Point, array: Array) -> dict[tuple[int, int], Array]:
        return {}

    def transformed(self, entries: Array, matrices: Sequence[Array]) -> Array:
        return pack([expand(entries.reshape(-1, *self.shape), matrices)])

    def truncate(self, array: Array) -> Point:
        return Point(array, ())

    def chart(self, point: Point, on: str | None = None, quadratic: bool = True) -> Chart:
        return _VoxelChart(self, point)

    def contains(self, other: Structure) -> bool:
        return True

    def choose_anchors(self, point: Point, anchors: Any) -> Anchors:
        return ()

    def anchored(self, point: Point, anchors: Anchors, changes: Array) -> tuple[Point, Array]:
        return point, changes

    def free(self, anchors: Anchors) -> Array:
        return np.ones(self.n_entries, dtype=bool)

    def canonical(self, point: Point, keep_zeros: bool) -> Point:
        return Point(point.core, tuple(np.eye(length) for length in self.shape))


class _VoxelChart(Chart):
    voxelwise = True

    def __init__(self, structure: Structure, point: Point) -> None:
        self.structure, self.point = structure, point
        self.position = self.values = point.core.ravel()
        self.penalised = slice(0, self.size)
        self.slices = [self.penalised]

    @property
    def lifts(self) -> list[Array]:
        return [np.eye(self.size)]

    def design(self, arrays: Contractor) -> Array:
        return arrays.flat()

    def lift(self, steps: Array) -> Array:
        return steps

    def move(self, step: Array) -> Chart:
        return _VoxelChart(self.structure, self.structure.point(self.position + step))
