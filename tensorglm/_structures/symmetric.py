"""Arrays that are unchanged when two modes are exchanged, as a connectome's coefficients are.

A point keeps the plain structure's layout, with one factor in both modes and a symmetric core.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod, sqrt
from typing import Any, ClassVar

import numpy as np

from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._multilinear import contract, unit_columns
from tensorglm._structures.base import (
    Anchors,
    Chart,
    Point,
    Structure,
    are_rows,
    pack,
    reduction_note,
    slices,
)
from tensorglm._structures.cp import CP
from tensorglm._structures.full import Full
from tensorglm._structures.tucker import Tucker
from tensorglm._types import Array
from tensorglm.errors import InputError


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


@dataclass(frozen=True)
class _Symmetric(Structure):
    tied: tuple[int, int] = (0, 1)

    default_target = "core"
    _without: ClassVar[type[Structure]]

    @property
    def symmetry(self) -> tuple[int, int]:
        return self.tied

    @property
    def label(self) -> str:
        return f"symmetric {self._plain.label}"

    @property
    def in_words(self) -> str:
        return f"was symmetric in modes {self.tied}, and {self._plain.in_words}"

    @property
    def _plain(self) -> Structure:
        """The same ranks without the symmetry."""
        return self._without(self.shape, self.ranks)

    def saved(self) -> dict[str, Any]:
        return super().saved() | {"tied": self.tied}

    def is_valid(self) -> bool:
        if not (len(self.tied) == 2 and 0 <= self.tied[0] < self.tied[1] < len(self.shape)):
            return False
        a, b = self.tied
        return super().is_valid() and (self.shape[a], self.ranks[a]) == (
            self.shape[b],
            self.ranks[b],
        )

    @cached_property
    def mirrors(self) -> Array:
        positions = self.blocks(np.arange(self.n_entries))
        core, *factors = (block.copy() for block in positions)
        core = core.swapaxes(*self.tied) if core.ndim > 1 else core
        if factors:
            a, b = self.tied
            factors[a], factors[b] = factors[b], factors[a]
        return np.concatenate([block.ravel() for block in (core, *factors)])

    def symmetrised(self, point: Point) -> Point:
        """A member near a point of the plain structure."""
        return Point((point.core + point.core.swapaxes(*self.tied)) / 2, point.factors)

    def truncate(self, array: Array) -> Point:
        return self.symmetrised(self._plain.truncate((array + array.swapaxes(*self.tied)) / 2))

    def chart(self, point: Point, on: str | None = None, quadratic: bool = True) -> Chart:
        return TiedChart(self, self._plain.chart(self.symmetrised(point), on, quadratic))

    def contains(self, other: Structure) -> bool:
        return other.symmetry == self.tied and self._plain.contains(other)

    def free(self, anchors: Anchors) -> Array:
        return super().free(anchors) & (np.arange(self.n_entries) <= self.mirrors)  # type: ignore[safe-super]

    def _require_alike(self, anchors: Anchors) -> Anchors:
        if anchors[self.tied[0]] != anchors[self.tied[1]]:
            raise InputError(f"Modes {self.tied} share a factor, so give both the same anchors.")
        return anchors


@dataclass(frozen=True)
class SymmetricFull(_Symmetric, Full):
    """Each pair is one parameter. So is the diagonal, where a basis or smoothing fills it."""

    diagonal: bool = False

    kind = "symmetric full"
    _without = Full

    @cached_property
    def size(self) -> int:
        return int(self.free(()).sum())

    def saved(self) -> dict[str, Any]:
        return super().saved() | {"diagonal": self.diagonal}

    @cached_property
    def used(self) -> Array:
        """The entries that can differ from zero."""
        return self.diagonal | (np.arange(self.n_entries) != self.mirrors)

    def free(self, anchors: Anchors) -> Array:
        return super().free(anchors) & self.used

    def symmetrised(self, point: Point) -> Point:
        return Point(super().symmetrised(point).core * self.used.reshape(self.shape), ())

    def chart(self, point: Point, on: str | None = None, quadratic: bool = True) -> Chart:
        return TiedChart(self, self._plain.chart(self.symmetrised(point)), self.free(()))


@dataclass(frozen=True)
class SymmetricTucker(_Symmetric, Tucker):
    kind = "symmetric tucker"
    _without = Tucker

    @property
    def size(self) -> int:
        length, rank = self.shape[self.tied[0]], self.ranks[self.tied[0]]
        repeated = prod(self.ranks) // rank * (rank - 1) // 2 + (length - rank) * rank
        return super().size - repeated

    def symmetrised(self, point: Point) -> Point:
        (a, b), factors, core = self.tied, list(point.factors), point.core
        if not np.array_equal(factors[a], factors[b]):
            core = contract(core, np.linalg.lstsq(factors[a], factors[b])[0].T, b)
            factors[b] = factors[a]
        return super().symmetrised(Point(core, tuple(factors)))

    def feasible(self) -> "SymmetricTucker":
        """A symmetric core has fewer slices to give the other modes."""
        rank, ranks = self.ranks[self.tied[0]], list(self.ranks)
        for mode in set(range(len(ranks))) - set(self.tied):
            ranks[mode] = min(ranks[mode], prod(ranks) // ranks[mode] // rank * (rank + 1) // 2)
        return replace(self, ranks=tuple(ranks))

    def smaller(self) -> dict[Structure | None, float]:
        # The largest eigenvalue of symmetric noise is sqrt(2 p), where 2 sqrt(p) holds without.
        (a, b), levels = self.tied, dict[Structure | None, float]()
        spared = (
            (2 - sqrt(2))
            * sqrt(self.shape[a] - self.ranks[a] + 1)
            * (self.shape[a] > self.ranks[a])
        )
        for lower, level in super().smaller().items():
            if lower is None or lower.ranks[a] == lower.ranks[b]:
                lowered = lower is None or lower.ranks[a] < self.ranks[a]
                levels[lower.feasible() if isinstance(lower, SymmetricTucker) else None] = (
                    level - spared * lowered
                )
        return levels

    def larger(self) -> list[Structure]:
        (a, b), found = self.tied, super().larger()
        alike = (
            s.feasible()
            for s in found
            if isinstance(s, SymmetricTucker) and s.ranks[a] == s.ranks[b]
        )
        return [each for each in dict.fromkeys(alike) if each != self]

    def choose_anchors(self, point: Point, anchors: Any) -> Anchors:
        return self._require_alike(super().choose_anchors(point, anchors))


@dataclass(frozen=True)
class SymmetricCPMatrix(SymmetricTucker):
    """A symmetric matrix's components are its eigenvectors, with weights of either sign."""

    kind = "symmetric cp matrix"

    @property
    def argument(self) -> int:
        return self.ranks[0]

    @property
    def label(self) -> str:
        return f"symmetric cp {self.argument}"

    @property
    def in_words(self) -> str:
        return f"was symmetric, and had CP rank {self.argument}"

    def is_valid(self) -> bool:
        return super().is_valid() and len(self.shape) == 2

    def canonical(self, point: Point, keep_zeros: bool) -> Point:
        point = super().canonical(point, False)
        return Point(np.diag(point.core).copy(), point.factors)


@dataclass(frozen=True)
class SymmetricCP(_Symmetric, CP):
    """Of three or more modes. Every factor is anchored, and the weights are parameters."""

    kind = "symmetric cp"
    grows = False
    _without = CP

    @property
    def size(self) -> int:
        return super().size - self.rank * (self.shape[self.tied[0]] - 1)

    def is_valid(self) -> bool:
        return super().is_valid() and len(self.shape) > 2

    def symmetrised(self, point: Point) -> Point:
        (a, b), factors, weights = self.tied, list(point.factors), point.core
        if np.allclose(factors[a], factors[b], rtol=1e-9, atol=0):
            factors[b] = factors[a]
        else:
            (one, its_length), (other, length) = unit_columns(factors[a]), unit_columns(factors[b])
            signs = np.where((one * other).sum(axis=0) < 0, -1.0, 1.0)
            factors[a] = factors[b] = unit_columns(one + signs * other)[0]
            weights = weights * signs * its_length * length
        # A shared factor cannot carry a sign, so another does.
        spare = max(set(range(len(factors))) - {a, b})
        factors[spare] = factors[spare] * np.where(weights < 0, -1.0, 1.0)
        return Point(np.abs(weights), tuple(factors))

    def adopt(self, other: Structure, point: Point, ascent: Array | None) -> Point:
        return self.symmetrised(super().adopt(other, point, ascent))

    def canonical(self, point: Point, keep_zeros: bool) -> Point:
        return self.symmetrised(super().canonical(point, keep_zeros))

    def accepts(self, anchors: Anchors) -> bool:
        return are_rows(anchors, self.shape, self.ranks, distinct=False)

    def choose_anchors(self, point: Point, anchors: Any) -> Anchors:
        widened = CP((*self.shape, 1), (*self.ranks, self.rank))
        return self._require_alike(widened.choose_anchors(self._widened(point), anchors))

    def anchored(self, point: Point, anchors: Anchors, changes: Array) -> tuple[Point, Array]:
        widened = CP((*self.shape, 1), (*self.ranks, self.rank))
        fixed, moves = widened.anchored(
            self._widened(point), anchors, np.pad(changes, ((0, 0), (0, self.rank)))
        )
        _, *factor_moves, weight_moves = widened.blocks(moves)
        return Point(fixed.factors[-1][0], fixed.factors[:-1]), pack([weight_moves, *factor_moves])

    def free(self, anchors: Anchors) -> Array:
        free = super().free(anchors)
        free[: self.rank] = True
        return free

    def loses_rank(self, point: Point, estimate: Point) -> bool:
        return bool(np.any(np.abs(point.core) <= 1e-6 * np.abs(estimate.core)))

    def rank_carriers(self) -> list[int]:
        return list(range(self.rank))

    def _widened(self, point: Point) -> Point:
        """With one more mode, of length 1, which plain CP's anchoring leaves the sizes in."""
        return Point(point.core, (*point.factors, np.ones((1, self.rank))))


def symmetric_form(
    plain: Structure, tied: tuple[int, int], name: str, diagonal: bool, as_cp: bool
) -> tuple[Structure, str | None]:
    """The symmetric structure at a plain one's ranks, and a note if they had to be reduced."""
    shape, ranks = plain.shape, plain.ranks
    if tied[1] >= len(shape) or shape[tied[0]] != shape[tied[1]] or shape[tied[0]] < 2:
        raise InputError(
            f"Term {name!r} is to be symmetric in modes {tied}, but each subject's array has shape "
            f"{shape} (after any basis). The two modes must have one length, of 2 or more."
        )
    if plain.linear:
        return SymmetricFull(shape, ranks, tied, diagonal), None
    if as_cp and len(shape) == 2:
        return SymmetricCPMatrix(shape, ranks, tied), None
    if isinstance(plain, CP):
        return SymmetricCP(shape, ranks, tied), None
    kept = SymmetricTucker(shape, ranks, tied).feasible()
    return kept, reduction_note(name, ranks, kept.ranks, "the most that a symmetric core can have")
