"""Structures with no constraint on rank, whose terms are part of an ordinary GLM."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._arrays.passes.gram import products
from tensorglm._arrays.passes.spans import Span
from tensorglm._multilinear import expand
from tensorglm._structures.base import Anchors, Chart, Point, Structure, pack
from tensorglm._types import Array, Shape


@dataclass(frozen=True)
class LinearStructure(Structure):
    """B is a linear function of its parameters, which are all in the core and all identifiable.

    A subclass needs only `kind`, `size`, `differential` and `truncate`.
    """

    linear = True

    @cached_property
    def block_shapes(self) -> list[Shape]:
        return [(self.size,)]

    def dense(self, point: Point) -> Array:
        return self.differential(point, point.entries[None])[0]

    def jacobian(self, arrays: Contractor, point: Point) -> Array:
        return products(arrays, self.differential(point, np.eye(self.size)))

    def curvature(self, point: Point, array: Array) -> dict[tuple[int, int], Array]:
        return {}

    def chart(self, point: Point, on: str | None = None, quadratic: bool = True) -> Chart:
        return _CoreChart(self, point)

    def contains(self, other: Structure) -> bool:
        return other == self

    def choose_anchors(self, point: Point, anchors: Any) -> Anchors:
        return ()

    def accepts(self, anchors: Anchors) -> bool:
        return not anchors

    def anchored(self, point: Point, anchors: Anchors, changes: Array) -> tuple[Point, Array]:
        return point, changes

    def free(self, anchors: Anchors) -> Array:
        return np.ones(self.n_entries, dtype=bool)

    def canonical(self, point: Point, keep_zeros: bool) -> Point:
        return Point(self.dense(point), tuple(np.eye(length) for length in self.shape))


@dataclass(frozen=True)
class Full(LinearStructure):
    """The core is B."""

    kind = "full"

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

    @cached_property
    def block_shapes(self) -> list[Shape]:
        return [self.shape]

    def dense(self, point: Point) -> Array:
        return point.core

    def jacobian(self, arrays: Contractor, point: Point) -> Array:
        return arrays.flat()

    def differential(self, point: Point, changes: Array) -> Array:
        return changes.reshape(-1, *self.shape)

    def transformed(self, entries: Array, matrices: Sequence[Array]) -> Array:
        return pack([expand(entries.reshape(-1, *self.shape), matrices)])

    def truncate(self, array: Array) -> Point:
        return Point(array, ())

    def contains(self, other: Structure) -> bool:
        return True


class _CoreChart(Chart):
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
        return self.structure.jacobian(arrays, self.point)

    def lift(self, steps: Array) -> Array:
        return steps

    def move(self, step: Array) -> Chart:
        return _CoreChart(self.structure, self.structure.point(self.position + step))


class _SpannedPoint(Point):
    """B is written out, which costs a pass, only if something asks for it."""

    factors = ()
    span: Span
    coordinates: Array

    def __init__(self, span: Span, coordinates: Array) -> None:
        vars(self).update(span=span, coordinates=coordinates)

    @cached_property
    def core(self) -> Array:
        return self.span.expand(self.coordinates[None])[0]


class SpanChart(Chart):
    """The directions are orthonormal, so a ridge on B is one on the coordinates."""

    def __init__(self, structure: Structure, span: Span, position: Array) -> None:
        self.structure, self.span = structure, span
        self.point = _SpannedPoint(span, position)
        self.position = self.values = position
        self.penalised = slice(0, self.size)
        self.slices = [self.penalised]

    @classmethod
    def at(cls, structure: Structure, span: Span, point: Point) -> "SpanChart":
        """At the part of `point` that lies in the span."""
        if isinstance(point, _SpannedPoint) and point.span.identity is span.identity:
            return cls(structure, span, point.coordinates)
        nonzero = point.core.any()
        position = span.reduce(point.core[None])[0] if nonzero else np.zeros(span.size)
        return cls(structure, span, position)

    @property
    def lifts(self) -> list[Array]:
        return [self.lift(np.eye(self.size)).T]

    def design(self, arrays: Contractor) -> Array:
        return self.span.coordinates.copy()

    def inner(self, arrays: Contractor, span: Span | None) -> Array:
        if span is not None and span.identity is self.span.identity:
            return span.coordinates @ self.position
        return super().inner(arrays, span)

    def lift(self, steps: Array) -> Array:
        return self.span.expand(steps).reshape(len(steps), -1)

    def move(self, step: Array) -> Chart:
        return SpanChart(self.structure, self.span, self.position + step)
