"""The CP structure: a weighted sum of outer products."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations
from math import prod, sqrt
from typing import Any

import numpy as np

from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._limits import MAX_PARAMETERS
from tensorglm._multilinear import (
    columnwise,
    leading_vectors,
    peak_signs,
    project,
    unfold,
    unit_columns,
)
from tensorglm._structures.base import (
    Anchors,
    Chart,
    Point,
    Structure,
    are_rows,
    given_anchors,
    pack,
    reduction_note,
    unusable_anchors,
)
from tensorglm._structures.cp_charts import UnitColumnChart, WhitenedChart, congruence
from tensorglm._structures.entry_chart import EntryChart
from tensorglm._structures.tucker import Tucker
from tensorglm._types import Array, Shape

_SWEEPS = 60
# A component stands out if it is this many times the largest that noise would give, and this share
# of the first. Smaller ones are seen far better once the larger have been fitted.
_ABOVE_NOISE, _OF_FIRST = 1.15, 0.2
# Peaks are sought from so many random starts, if so many values hold them. Two are the same peak
# unless their cosine is below `_DISTINCT`.
_PEAK_STARTS, _PEAK_VALUES, _DISTINCT = 300, 2**22, 0.7


def largest_cp_rank(shape: Shape) -> int:
    """Past this rank there are more parameters than voxels, or some are redundant."""
    long = sorted(length for length in shape if length > 1)
    if len(long) < 3:
        return min(long) if len(long) == 2 else 1
    return min(prod(long[:-1]), prod(long) // (sum(long) - len(long) + 1))


@dataclass(frozen=True)
class _OneRank(Structure):
    """What is shown as a CP term."""

    default_target = "all"

    @property
    def argument(self) -> int:
        return self.ranks[0]

    @property
    def label(self) -> str:
        return f"cp {self.argument}"

    @property
    def in_words(self) -> str:
        return f"had CP rank {self.argument}"


@dataclass(frozen=True)
class CP(_OneRank):
    """The core is the vector of weights, and `ranks` repeats the one rank for each mode."""

    kind = "cp"
    generality = -1
    grows = True

    @classmethod
    def build(
        cls, ranks: Any, shape: Shape, name: str, on: str | None
    ) -> tuple[Structure, str | None]:
        rank = min(ranks, largest_cp_rank(shape))
        note = reduction_note(name, ranks, rank, f"the most for shape {shape}")
        if on == "all" or sum(length > 1 for length in shape) > 2:
            return cls(shape, (rank,) * len(shape)), note
        # Modes of length 1 aside, this is a matrix, whose CP components are not identified.
        matrix = CPMatrix if len(shape) == 2 else Tucker
        return matrix(shape, tuple(min(rank, length) for length in shape)), note

    def is_valid(self) -> bool:
        repeated = len(self.ranks) == len(self.shape) > 1 and len(set(self.ranks)) == 1
        return repeated and 1 <= self.rank <= MAX_PARAMETERS

    def accepts(self, anchors: Anchors) -> bool:
        return are_rows(anchors, self.shape[:-1], self.ranks, distinct=False)

    @property
    def rank(self) -> int:
        return self.ranks[0]

    @property
    def size(self) -> int:
        if len(self.shape) == 2:
            return self.rank * (sum(self.shape) - self.rank)
        return self.rank * (sum(self.shape) - len(self.shape) + 1)

    @property
    def core_shape(self) -> Shape:
        return (self.rank,)

    def dense(self, point: Point) -> Array:
        first, *rest = point.factors
        return ((first * point.core) @ columnwise(rest, self.rank).T).reshape(self.shape)

    def jacobian(self, arrays: Contractor, point: Point) -> Array:
        packed = arrays.cp(point.factors)
        core, *partials = (packed[:, part] for part in self.block_slices)
        by_row = (
            partial.reshape(-1, self.rank, length).transpose(0, 2, 1) * point.core
            for partial, length in zip(partials, self.shape, strict=True)
        )
        return pack([core, *by_row])

    def differential(self, point: Point, changes: Array) -> Array:
        weights, *moves = self.blocks(changes)
        total = np.zeros((len(changes), *self.shape))
        for mode, move in enumerate(moves):
            move = move * point.core + (point.factors[0] * weights[:, None] if mode == 0 else 0)
            others = [factor for d, factor in enumerate(point.factors) if d != mode]
            view = np.moveaxis(total, mode + 1, 1)
            view += (move @ columnwise(others, self.rank).T).reshape(view.shape)
        return total

    def curvature(self, point: Point, array: Array) -> dict[tuple[int, int], Array]:
        factors, identity = point.factors, np.eye(self.rank)

        def partial(*kept: int) -> Array:
            others = columnwise([f for d, f in enumerate(factors) if d not in kept], self.rank)
            front = np.moveaxis(array, kept, range(len(kept)))
            return front.reshape(*front.shape[: len(kept)], -1) @ others

        blocks = {
            (0, d + 1): np.einsum("ir,sr->sir", partial(d), identity).reshape(self.rank, -1)
            for d in range(len(factors))
        }
        for d, e in combinations(range(len(factors)), 2):
            block = np.einsum("ijr,rs->irjs", partial(d, e) * point.core, identity)
            blocks[d + 1, e + 1] = block.reshape(factors[d].size, -1)
        return blocks

    def truncate(self, array: Array) -> Point:
        """Alternating least squares within the leading subspaces, with a fading ridge."""
        bases = [leading_vectors(unfold(array, d), self.rank) for d in range(array.ndim)]
        small = project(array, bases)
        # The jitter only fills columns beyond a mode's length and breaks ties.
        jitter = np.random.default_rng(0).standard_normal((self.rank, self.rank))
        factors = [
            unit_columns(np.eye(length, self.rank) + 0.1 * np.roll(jitter, d, 0)[:length])[0]
            for d, length in enumerate(small.shape)
        ]
        unfolded = [unfold(small, d) for d in range(small.ndim)]
        ridges = np.geomspace(0.1, 1e-4, _SWEEPS if self.rank > 1 else 8)
        point = _alternated(unfolded, factors, ridges)
        return Point(point.core, tuple(map(np.matmul, bases, point.factors)))

    def adopt(self, other: Structure, point: Point, ascent: Array | None) -> Point:
        if not isinstance(other, CP):
            nearest = super().adopt(other, point, ascent)
            if ascent is not None or not self.grows:
                return nearest
            array = other.dense(point)
            both = nearest, self._one_by_one(array)
            return min(both, key=lambda each: float(np.linalg.norm(self.dense(each) - array)))
        point = other.canonical(point, keep_zeros=True)
        if ascent is None:
            # A component matters by the part of it that the others cannot stand in for.
            alone = 1 / np.diag(np.linalg.pinv(congruence(point.factors), hermitian=True))
            kept = np.argsort(-(point.core**2) * alone)[: self.rank]
            return Point(point.core[kept], tuple(factor[:, kept] for factor in point.factors))
        new = self._of_rank(self.rank - other.rank).truncate(ascent)
        weights = np.append(point.core, np.full(len(new.core), 1e-4 * point.core.max()))
        return Point(weights, tuple(map(np.hstack, zip(point.factors, new.factors, strict=True))))

    def _one_by_one(self, array: Array) -> Point:
        """As `truncate`, which can miss a component that is far smaller than the others."""
        point, rest = None, array
        unfolded = [unfold(array, mode) for mode in range(array.ndim)]
        for rank in range(1, self.rank + 1):
            factors = [
                *self.joined(point, next(_peaks(rest, _leading_pairs(rest), 2e-3)))[1].factors
            ]
            point = _alternated(unfolded, factors, np.geomspace(1e-3, 1e-7, _SWEEPS // 3))
            rest = array - self._of_rank(rank).dense(point)
        assert point is not None
        return point

    def next_components(self, ascent: Array, held: Point | None) -> Point:
        """The parts of `ascent` that stand out: at least one, and no more than `held` lacks."""
        found, rest = [], ascent
        level = _ABOVE_NOISE * sum(sqrt(length) for length in self.shape if length > 1)
        for _ in range(self.rank - (0 if held is None else len(held.core))):
            one = next(_peaks(rest, _leading_pairs(rest), tol=2e-3))
            rest = rest - self._of_rank(1).dense(one)
            found.append(one)
            if one.core[0] <= max(level * np.sqrt(np.mean(rest**2)), _OF_FIRST * found[0].core[0]):
                found = found[:-1] or found
                break
        return reduce(lambda one, other: self.joined(one, other)[1], found)

    def other_peaks(self, ascent: Array, known: Point, rng: np.random.Generator) -> Iterator[Point]:
        """Single components that match `ascent` locally best and are not `known`, largest first."""
        count = int(np.clip(_PEAK_VALUES * min(self.shape) // ascent.size, 4, _PEAK_STARTS))
        starts = [rng.standard_normal((length, count)) for length in self.shape]
        for one in _peaks(ascent, starts, tol=1e-4):
            wider = self.joined(known, one)[1]
            overlaps = congruence([unit_columns(factor)[0] for factor in wider.factors])
            if np.abs(overlaps[-1, :-1]).max() < _DISTINCT:
                known = wider
                yield one

    def joined(self, held: Point | None, new: Point) -> tuple[Structure, Point]:
        """The sum of two points, and the structure of this kind that holds it."""
        if held is not None:
            factors = tuple(map(np.hstack, zip(held.factors, new.factors, strict=True)))
            new = Point(np.append(held.core, new.core), factors)
        return self._of_rank(len(new.core)), new

    def chart(self, point: Point, on: str | None = None, quadratic: bool = True) -> Chart:
        if on == "all":
            return EntryChart.balanced(self, point, with_core=False)
        return WhitenedChart(self, point) if on == "array" else UnitColumnChart(self, point)

    def diverging(self, point: Point) -> float:
        overlaps = congruence(point.factors)
        whole = float(point.core @ overlaps @ point.core)
        return float(point.core**2 @ np.diag(overlaps)) / whole if whole > 0 else 1.0

    def smaller(self) -> dict[Structure | None, float]:
        level = sum(sqrt(length) for length in self.shape if length > 1)
        return {self._of_rank(self.rank - 1) if self.rank > 1 else None: level}

    def larger(self) -> list[Structure]:
        return [self._of_rank(self.rank + 1)] if self.rank < largest_cp_rank(self.shape) else []

    def contains(self, other: Structure) -> bool:
        needed = other.ranks[0] if isinstance(other, CP) else prod(other.ranks) // max(other.ranks)
        return needed <= self.rank

    def choose_anchors(self, point: Point, anchors: Any) -> Anchors:
        units = [np.abs(unit_columns(factor)[0]) for factor in point.factors[:-1]]
        if isinstance(anchors, str) and anchors == "pivot":
            return tuple(tuple(map(int, unit.argmax(axis=0))) for unit in units)
        chosen = given_anchors(anchors, self.shape[:-1], self.ranks[:-1], distinct=False)
        for mode, (unit, rows) in enumerate(zip(units, chosen, strict=True)):
            if unit[rows, range(self.rank)].min() < 1e-6:
                raise unusable_anchors(mode, rows)
        return chosen

    def anchored(self, point: Point, anchors: Anchors, changes: Array) -> tuple[Point, Array]:
        size_moves, *moves = self.blocks(changes)
        size, columns = point.core, np.arange(self.rank)
        factors, factor_moves = [], []
        for factor, move, rows in zip(point.factors, moves, anchors, strict=False):
            top, top_moves = factor[rows, columns], move[:, rows, columns]
            divisor = np.where(top == 0, np.inf, top)
            fixed = factor / divisor
            fixed[rows, columns] = 1.0
            factors.append(fixed)
            factor_moves.append((move - fixed * top_moves[:, None]) / divisor)
            size, size_moves = size * top, size_moves * top + size * top_moves
        factors.append(point.factors[-1] * size)
        factor_moves.append(moves[-1] * size + point.factors[-1] * size_moves[:, None])
        return Point(np.ones(self.rank), tuple(factors)), pack([0 * size_moves, *factor_moves])

    def free(self, anchors: Anchors) -> Array:
        free = np.ones(self.n_entries, dtype=bool)
        core, *factors = self.blocks(free)
        core[:] = False
        for block, rows in zip(factors, anchors, strict=False):
            block[rows, range(self.rank)] = False
        return free

    def loses_rank(self, point: Point, estimate: Point) -> bool:
        sizes, estimated = (np.linalg.norm(p.factors[-1], axis=0) for p in (point, estimate))
        if np.any(sizes <= 1e-6 * estimated):
            return True
        units = [unit_columns(factor)[0] for factor in point.factors]
        return any(
            np.linalg.eigvalsh(congruence(units[:d] + units[d + 1 :]))[0] < 1e-12
            for d in range(len(units))
        )

    def rank_carriers(self) -> list[int]:
        return list(range(self.size - self.rank, self.size)) if self.shape[-1] == 1 else []

    def reported(self, entries: Array, point: Point) -> tuple[Structure, Array]:
        weights, *factors = self.blocks(entries)
        sizes = np.abs(point.core) * np.prod([np.linalg.norm(f, axis=0) for f in point.factors], 0)
        order = np.argsort(-sizes, kind="stable")
        weights, factors = weights[:, order], [factor[..., order] for factor in factors]
        if len(self.shape) == 2:
            diagonal = weights[:, :, None] * np.eye(self.rank)
            return CPMatrix(self.shape, self.ranks), pack([diagonal, *factors])
        return self, pack([weights, *factors])

    def canonical(self, point: Point, keep_zeros: bool) -> Point:
        units, lengths = zip(*map(unit_columns, point.factors), strict=True)
        weights = point.core * np.prod(lengths, axis=0)
        signs = [peak_signs(unit) for unit in units[:-1]]
        signs.append(np.where(weights * np.prod(signs, axis=0) < 0, -1.0, 1.0))
        order = np.argsort(-np.abs(weights), kind="stable")
        factors = tuple((unit * sign)[:, order] for unit, sign in zip(units, signs, strict=True))
        return Point(np.abs(weights)[order], factors)

    def _of_rank(self, rank: int) -> Structure:
        return replace(self, ranks=(rank,) * len(self.shape))


@dataclass(frozen=True)
class CPMatrix(_OneRank, Tucker):
    """A CP matrix is a Tucker matrix, and is only shown differently."""

    kind = "cp matrix"

    def is_valid(self) -> bool:
        return super().is_valid() and len(self.shape) == 2 and len(set(self.ranks)) == 1

    def core_design(self, arrays: Contractor, point: Point) -> Array:
        return arrays.cp(self.canonical(point, keep_zeros=True).factors)[:, : self.ranks[0]]

    def canonical(self, point: Point, keep_zeros: bool) -> Point:
        if np.count_nonzero(point.core) > np.count_nonzero(np.diag(point.core)):
            left, sizes, right = np.linalg.svd(point.core)
            point = Point(np.diag(sizes), (point.factors[0] @ left, point.factors[1] @ right.T))
        if not keep_zeros:
            point = super().canonical(point, keep_zeros)
        return CP(self.shape, self.ranks).canonical(Point(np.diag(point.core), point.factors), True)


def _alternated(unfolded: list[Array], factors: list[Array], ridges: Array) -> Point:
    """One sweep of alternating least squares for each ridge."""
    rank = factors[0].shape[1]
    for ridge in ridges:
        for d, matrix in enumerate(unfolded):
            others = columnwise(factors[:d] + factors[d + 1 :], rank)
            gram = others.T @ others + ridge * np.eye(rank)
            factors[d], weights = unit_columns(np.linalg.solve(gram, (matrix @ others).T).T)
    return Point(weights, tuple(factors))


def _leading_pairs(array: Array) -> list[Array]:
    """Nine components: each pair of the last two modes' three leading directions."""
    turns = np.zeros((array.ndim, 9), int)
    turns[-2:] = np.divmod(np.arange(9), 3)
    leading = (leading_vectors(unfold(array, d), min(p, 3)) for d, p in enumerate(array.shape))
    return [v[:, turn % v.shape[1]] for v, turn in zip(leading, turns, strict=True)]


def _peaks(array: Array, factors: list[Array], tol: float) -> Iterator[Point]:
    """The components that power iteration leads to from each column, largest first."""
    unfolded, before = [unfold(array, mode) for mode in range(array.ndim)], 0.0
    for _ in range(_SWEEPS):
        for mode, matrix in enumerate(unfolded):
            others = columnwise(factors[:mode] + factors[mode + 1 :], factors[0].shape[1])
            factors[mode], sizes = unit_columns(matrix @ others)
        if sizes.sum() <= (1 + tol) * before:
            break
        before = sizes.sum()
    for k in np.argsort(-sizes, kind="stable"):
        yield Point(sizes[[k]], tuple(factor[:, [k]] for factor in factors))
