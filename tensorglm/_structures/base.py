"""What a low-rank structure must offer, and the local coordinates that the solvers step in."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._arrays.passes.spans import Span
from tensorglm._types import Array, Shape
from tensorglm.errors import InputError

Anchors = tuple[tuple[int, ...], ...]


@dataclass(frozen=True, eq=False)
class Point:
    """A decomposition. Its *entries* are those of the core, then of each factor, row by row."""

    core: Array
    factors: tuple[Array, ...]

    @property
    def entries(self) -> Array:
        return np.concatenate([block.ravel() for block in (self.core, *self.factors)])

    def scaled(self, factor: float) -> "Point":
        return Point(self.core * factor, self.factors)


@dataclass(frozen=True)
class Structure(ABC):
    """A set of coefficient arrays, each a multilinear function of a `Point`."""

    shape: Shape
    ranks: Shape

    kind: ClassVar[str]
    #: What a penalty acts on unless it says otherwise.
    default_target: ClassVar[str] = "core"
    #: Of two nested structures with as many parameters, the one with more of this is the larger.
    generality: ClassVar[int] = 0
    #: B is linear in the parameters, so that the term is part of an ordinary GLM.
    linear: ClassVar[bool] = False
    #: `truncate` is sure to come close to the nearest member.
    truncates_closely: ClassVar[bool] = False
    #: A start is best made a few components at a time, which only `CP` offers.
    grows: ClassVar[bool] = False

    # Names and the saved form

    @classmethod
    def build(
        cls, ranks: Any, shape: Shape, name: str, on: str | None
    ) -> tuple["Structure", str | None]:
        """From a term's ranks, for a penalty `on` some part; with a note if they were reduced."""
        return cls(shape, ranks), None

    @property
    def argument(self) -> Any:
        """The ranks as the term's function takes them."""
        return self.ranks

    @property
    def label(self) -> str:
        """Such as "tucker (2,2,3)", "cp 4" or "full"."""
        return f"{self.kind} ({','.join(map(str, self.ranks))})"

    @property
    def in_words(self) -> str:
        """What a methods section says of the coefficient array."""
        return f"had {self.kind.capitalize()} ranks ({', '.join(map(str, self.ranks))})"

    @property
    def symmetry(self) -> tuple[int, int] | None:
        """Two modes whose exchange leaves every member as it is."""
        return None

    def saved(self) -> dict[str, Any]:
        """The fields that, with the shape, make it again."""
        return {"kind": self.kind, "ranks": self.ranks}

    def is_valid(self) -> bool:
        """Do the ranks, which a file gave, suit the shape?"""
        pairs = zip(self.ranks, self.shape, strict=False)
        return len(self.ranks) == len(self.shape) and all(1 <= rank <= p for rank, p in pairs)

    # Size and layout

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of free parameters."""

    @property
    def core_shape(self) -> Shape:
        return self.ranks

    @cached_property
    def block_shapes(self) -> list[Shape]:
        return [self.core_shape, *zip(self.shape, self.ranks, strict=True)]

    @cached_property
    def block_slices(self) -> list[slice]:
        return slices([prod(shape) for shape in self.block_shapes])

    @property
    def n_entries(self) -> int:
        return int(self.block_slices[-1].stop)

    def blocks(self, entries: Array) -> list[Array]:
        """Cut (..., n_entries) into the core and the factors."""
        return [
            entries[..., part].reshape(*entries.shape[:-1], *shape)
            for part, shape in zip(self.block_slices, self.block_shapes, strict=True)
        ]

    def point(self, entries: Array) -> Point:
        core, *factors = self.blocks(entries)
        return Point(core, tuple(factors))

    # B and its derivatives with respect to the entries

    @abstractmethod
    def dense(self, point: Point) -> Array:
        """B itself."""

    @abstractmethod
    def jacobian(self, arrays: Contractor, point: Point) -> Array:
        """The derivative of each <B, X_i>, as (n, n_entries)."""

    @abstractmethod
    def differential(self, point: Point, changes: Array) -> Array:
        """The first-order change in B for each row of (m, n_entries), as (m, *shape)."""

    @abstractmethod
    def curvature(self, point: Point, array: Array) -> dict[tuple[int, int], Array]:
        """The blocks above the diagonal of the second derivative of <B, array>."""

    def gradient(self, point: Point, array: Array) -> Array:
        return self.jacobian(Contractor.of(array[None]), point)[0]

    def core_design(self, arrays: Contractor, point: Point) -> Array:
        """The design of the ordinary GLM that is left when the factors are held fixed."""
        return self.jacobian(arrays, point)[:, self.block_slices[0]]

    def transformed(self, entries: Array, matrices: Sequence[Array]) -> Array:
        """The entries, (m, n_entries), of B multiplied by a matrix along each mode."""
        core, *factors = self.blocks(entries)
        return pack([core, *(m @ f for m, f in zip(matrices, factors, strict=True))])

    # Fitting

    @abstractmethod
    def truncate(self, array: Array) -> Point:
        """A member that is close to `array`."""

    def adopt(self, other: "Structure", point: Point, ascent: Array | None) -> Point:
        """A member close to another structure's point, with any new components along `ascent`."""
        array = other.dense(point)
        if ascent is not None and (length := np.linalg.norm(ascent)) > 0:
            array = array + ascent * (1e-4 * (np.linalg.norm(array) or 1e-20) / length)
        return self.truncate(array)

    @abstractmethod
    def chart(self, point: Point, on: str | None = None, quadratic: bool = True) -> "Chart":
        """Coordinates at `point` in which a penalty `on` "core", "all" or "array" is separable."""

    def diverging(self, point: Point) -> float:
        """How many times the components' sum of squares exceeds that of B."""
        return 1.0

    # Relations between structures

    def smaller(self) -> dict["Structure | None", float]:
        """The structures one component down, largest first; None is B = 0.

        With each comes a bound on the root of the likelihood ratio that noise could give the
        component. There are none where rank is no constraint.
        """
        return {}

    def larger(self) -> list["Structure"]:
        return []

    @abstractmethod
    def contains(self, other: "Structure") -> bool:
        """Is every member of `other` a member of this?"""

    # Identifiable parameters

    @abstractmethod
    def choose_anchors(self, point: Point, anchors: Any) -> Anchors:
        """The anchor rows, from "pivot", "first" or the rows themselves."""

    @abstractmethod
    def anchored(self, point: Point, anchors: Anchors, changes: Array) -> tuple[Point, Array]:
        """The same B with its anchors fixed, and (m, n_entries) changes carried along."""

    @abstractmethod
    def free(self, anchors: Anchors) -> Array:
        """Which entries of an anchored point are parameters."""

    @cached_property
    def mirrors(self) -> Array:
        """For each entry, the one that symmetry makes equal to it; without any, itself."""
        return np.arange(self.n_entries)

    def accepts(self, anchors: Anchors) -> bool:
        """Are these, which a file gave, rows of the factors?"""
        return are_rows(anchors, self.shape, self.ranks, distinct=True)

    def loses_rank(self, point: Point, estimate: Point) -> bool:
        """Does this anchored point lie in a smaller structure, on the scale of the estimate?"""
        return False

    def rank_carriers(self) -> list[int]:
        """The positions of the parameters that lose rank by being zero on their own."""
        return []

    def reported(self, entries: Array, point: Point) -> tuple["Structure", Array]:
        """The structure that results are given in, and (m, n_entries) carried into it.

        Components that have no order of their own are sorted by their size at `point`.
        """
        return self, entries

    @abstractmethod
    def canonical(self, point: Point, keep_zeros: bool) -> Point:
        """The decomposition as users see it: normalised, sorted and with fixed signs."""


class Weakening(NamedTuple):
    """A point without the components that the data determine least, for any lower structure."""

    point_in: Callable[[Structure], Point]
    #: A lower bound, to second order, on the rise in deviance that any of its points brings.
    least_rise: Callable[[Structure], float] = lambda lower: 0.0


class Chart(ABC):
    """Coordinates round a point, in which one step of a solver is a linear model.

    They come in blocks, the core's and then each factor's, and all have the same units.
    """

    structure: Structure
    point: Point
    #: The point's own coordinates: <B, X> is the design times these.
    position: Array
    #: The coordinates that a penalty acts on, and their present values.
    penalised: slice
    values: Array

    #: Each coordinate is one voxel, so that their units may differ.
    voxelwise = False
    #: `revived` can bring back a component that a penalty removed.
    revives = False
    #: How many blocks share the size of B between them.
    degree = 1
    #: If B was found by other means and is only held here, the degrees of freedom that it took.
    held_df = 0.0

    @property
    def size(self) -> int:
        return len(self.position)

    @property
    @abstractmethod
    def lifts(self) -> list[Array]:
        """For each block, the matrix that takes its coordinates to changes in its entries."""

    @abstractmethod
    def move(self, step: Array) -> "Chart":
        """The chart at the point that a step leads to."""

    @cached_property
    def slices(self) -> list[slice]:
        return slices([lift.shape[1] for lift in self.lifts])

    def design(self, arrays: Contractor) -> Array:
        """The derivative of each <B, X_i>, as (n, size): one pass over X."""
        jacobian = self.structure.jacobian(arrays, self.point)
        parts = zip(self.structure.block_slices, self.lifts, strict=True)
        return np.hstack([jacobian[:, part] @ lift for part, lift in parts])

    def seen(self, arrays: Contractor) -> Contractor:
        """The arrays that B refers to: these, unless the fit chose a transform of them."""
        return arrays

    def inner(self, arrays: Contractor, span: Span | None) -> Array:
        """<B, X_i> for other subjects, whose coordinates in a `span` may be known."""
        return self.seen(arrays).inner(self.structure.dense(self.point))

    def lift(self, steps: Array) -> Array:
        """From (m, size) steps to (m, n_entries) changes."""
        parts = zip(self.slices, self.lifts, strict=True)
        return np.hstack([steps[:, part] @ lift.T for part, lift in parts])

    def curvature(self, array: Array) -> Array:
        """The second derivative of <B, array> in these coordinates."""
        result = np.zeros((self.size, self.size))
        for (a, b), block in self.structure.curvature(self.point, array).items():
            block = self.lifts[a].T @ block @ self.lifts[b]
            result[self.slices[a], self.slices[b]] = block
            result[self.slices[b], self.slices[a]] = block.T
        return result

    def relaxation_blocks(self) -> list[Array]:
        """Bases, (size, b) each, of the blocks that block relaxation updates in turn."""
        identity = np.eye(self.size)
        return [identity[:, part] for part in (*self.slices[1:], self.slices[0])]

    def weakening(self, covariance: Array) -> Weakening:
        """`covariance` is that of the core's coordinates."""
        return Weakening(lambda lower: lower.adopt(self.structure, self.point, None))

    def sparse_blocks(self) -> list[slice]:
        """The groups of penalised coordinates in each of which B is linear."""
        return [self.penalised]

    def stiffness(self, slopes: Array) -> Array:
        """The curvature that a penalty with these slopes lends to the other coordinates."""
        return np.zeros(self.size)

    def centred_at(self, point: Point) -> "Chart":
        """The same kind of chart at another point."""
        return type(self)(self.structure, point)  # type: ignore[call-arg]

    def mirrored(self, modes: tuple[int, int]) -> "Chart":
        """At a point symmetric in these modes, in coordinates that their exchange permutes."""
        return self

    def held_balanced(self) -> "Chart":
        """The chart for a penalty that levels off, in which blocks cannot trade their sizes."""
        return self

    def balancing_slopes(self, slopes: Array) -> Array:
        """What keeping the blocks balanced adds to a penalty's slopes."""
        return np.zeros_like(slopes)

    @property
    def has_dead_components(self) -> bool:
        """Has a penalty removed a component, leaving its direction without a gradient?"""
        return False

    def revived(self, array: Array) -> "Chart":
        """The same B and penalty, with dead components aimed where `array` is largest."""
        return self


def reduction_note(name: str, asked: Any, kept: Any, why: str) -> str | None:
    return (
        None
        if kept == asked
        else f"The ranks of {name!r} were reduced from {asked} to {kept}, {why}."
    )


def slices(sizes: Sequence[int]) -> list[slice]:
    """Consecutive slices of these lengths."""
    result, start = [], 0
    for size in sizes:
        result.append(slice(start, start + size))
        start += size
    return result


def pack(blocks: Sequence[Array]) -> Array:
    """Batches of blocks, (m, ...) each, side by side as (m, total)."""
    return np.hstack([block.reshape(len(block), prod(block.shape[1:])) for block in blocks])


def are_rows(anchors: Anchors, shape: Shape, ranks: Shape, distinct: bool) -> bool:
    """Is there one row for each column of each factor? Tucker needs `distinct` rows, CP not."""
    return len(anchors) == len(shape) and all(
        len(rows) == rank
        and all(type(row) is int and 0 <= row < length for row in rows)
        and (not distinct or len(set(rows)) == rank)
        for rows, length, rank in zip(anchors, shape, ranks, strict=False)
    )


def given_anchors(anchors: Any, shape: Shape, ranks: Shape, distinct: bool) -> Anchors:
    if isinstance(anchors, str) and anchors == "first":
        return tuple(tuple(range(rank)) if distinct else (0,) * rank for rank in ranks)
    try:
        chosen = tuple(tuple(map(operator.index, rows)) for rows in anchors)
    except TypeError:
        chosen = ()
    if not are_rows(chosen, shape, ranks, distinct):
        raise InputError(
            f"anchors={anchors!r} must be 'pivot', 'first', or {len(shape)} lists of "
            f"{'different ' if distinct else ''}rows, of lengths {ranks}, within {shape}."
        )
    return chosen


def unusable_anchors(mode: int, rows: tuple[int, ...]) -> InputError:
    return InputError(
        f"Rows {rows} of mode {mode} cannot be anchors: the fitted factor is singular there, as "
        "it is in an image's background. Use anchors='pivot'."
    )
