"""Coordinates for a full-rank array within a span, which stand in for all of its voxels."""

from functools import cached_property

import numpy as np

from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._arrays.passes.spans import Span
from tensorglm._structures.base import Chart, Point, Structure
from tensorglm._types import Array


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
