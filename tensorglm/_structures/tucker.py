"""The Tucker structure: a core multiplied by one factor along each mode."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from math import prod, sqrt
from typing import Any

import numpy as np
import scipy.linalg

from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._multilinear import (
    contract,
    expand,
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
    given_anchors,
    pack,
    reduction_note,
    unusable_anchors,
)
from tensorglm._structures.entry_chart import EntryChart
from tensorglm._structures.tucker_charts import RotatingChart, TangentChart, hosvd
from tensorglm._types import Array, Shape
from tensorglm.errors import InputError

_REFINING_SWEEPS = 3


def feasible_ranks(ranks: Sequence[int]) -> Shape:
    """No mode's rank can exceed the product of the others'."""
    return tuple(min(rank, prod(ranks) // rank) for rank in ranks)


@dataclass(frozen=True)
class Tucker(Structure):
    kind = "tucker"
    truncates_closely = True

    @classmethod
    def build(
        cls, ranks: Any, shape: Shape, name: str, on: str | None
    ) -> tuple[Structure, str | None]:
        asked = tuple(min(ranks, length) for length in shape) if isinstance(ranks, int) else ranks
        but = f"but each subject's array has shape {shape} (after any basis)."
        if len(asked) != len(shape):
            raise InputError(
                f"Term {name!r} has {len(asked)} ranks, {asked}, {but} Give one rank for each of "
                f"its {len(shape)} modes."
            )
        for mode, (rank, length) in enumerate(zip(asked, shape, strict=True)):
            if rank > length:
                raise InputError(
                    f"Term {name!r} asks for rank {rank} in mode {mode}, {but} A rank cannot "
                    "exceed its mode's length."
                )
        kept = feasible_ranks(asked) if len(shape) > 1 else asked
        why = "since no mode's rank can exceed the product of the others"
        return cls(shape, kept), reduction_note(name, asked, kept, why)

    @property
    def size(self) -> int:
        pairs = zip(self.shape, self.ranks, strict=True)
        return prod(self.ranks) + sum((length - rank) * rank for length, rank in pairs)

    def dense(self, point: Point) -> Array:
        return expand(point.core, point.factors)

    def jacobian(self, arrays: Contractor, point: Point) -> Array:
        rights = [unfold(point.core, mode).T for mode in range(len(self.shape))]
        return arrays.tucker(point.factors, rights)

    def differential(self, point: Point, changes: Array) -> Array:
        core, *factors = self.blocks(changes)
        return _product_rule(point.core, point.factors, core, factors)

    def curvature(self, point: Point, array: Array) -> dict[tuple[int, int], Array]:
        core, factors = point.core, point.factors
        order, blocks = core.ndim, {}
        for d, (length, rank) in enumerate(zip(self.shape, self.ranks, strict=True)):
            partial = np.moveaxis(project(array, factors, skip=(d,)), d, -1)
            block = np.multiply.outer(partial, np.eye(rank))
            blocks[0, d + 1] = np.moveaxis(block, -2, d).reshape(core.size, length * rank)
        for d, e in combinations(range(order), 2):
            others = [mode for mode in range(order) if mode not in (d, e)]
            block = np.tensordot(project(array, factors, skip=(d, e)), core, (others, others))
            blocks[d + 1, e + 1] = block.transpose(0, 2, 1, 3).reshape(factors[d].size, -1)
        return blocks

    def truncate(self, array: Array) -> Point:
        factors = list(hosvd(array, self.ranks).factors)
        for _ in range(_REFINING_SWEEPS if array.ndim > 2 else 0):
            for mode, rank in enumerate(self.ranks):
                partial = project(array, factors, skip=(mode,))
                factors[mode] = leading_vectors(unfold(partial, mode), rank)
        return Point(project(array, factors), tuple(factors))

    def chart(self, point: Point, on: str | None = None, quadratic: bool = True) -> Chart:
        if on == "all":
            return EntryChart.balanced(self, point, with_core=True)
        return TangentChart(self, point) if quadratic else RotatingChart(self, point)

    def smaller(self) -> dict[Structure | None, float]:
        # Gordon's inequality: the best rank-one part of white noise in an a x b x ... array is
        # expected to be smaller than sqrt(a) + sqrt(b) + ... A component that is new in some
        # modes ranges over the room left in each of those, and over the core in the rest.
        if self.size == prod(self.shape):
            return {}
        room = [sqrt(p - r + 1) * (p > r) for p, r in zip(self.shape, self.ranks, strict=True)]
        modes = tuple(mode for mode, rank in enumerate(self.ranks) if rank > 1)
        levels: dict[Structure | None, float] = {}
        for group in (*combinations(modes, 1), *combinations(modes, 2), modes):
            lower = replace(self, ranks=feasible_ranks(self._shifted(group, -1))) if group else None
            rest = prod(rank for mode, rank in enumerate(self.ranks) if mode not in group)
            level = sum(room) if group == modes else sum(room[d] for d in group) + sqrt(rest)
            levels[lower] = max(level, levels.get(lower, 0.0))
        return levels

    def larger(self) -> list[Structure]:
        modes = [d for d, length in enumerate(self.shape) if self.ranks[d] < length]
        groups = [*combinations(modes, 1), *combinations(modes, 2), tuple(modes)]
        higher = dict.fromkeys(feasible_ranks(self._shifted(group, 1)) for group in groups)
        return [replace(self, ranks=ranks) for ranks in higher if ranks != self.ranks]

    def contains(self, other: Structure) -> bool:
        needed = feasible_ranks(tuple(map(min, other.ranks, other.shape)))
        return all(ours >= theirs for ours, theirs in zip(self.ranks, needed, strict=True))

    def choose_anchors(self, point: Point, anchors: Any) -> Anchors:
        bases = _orthonormal(point).factors
        if isinstance(anchors, str) and anchors == "pivot":
            pivots = (scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1] for basis in bases)
            return tuple(
                tuple(sorted(map(int, rows[:rank])))
                for rows, rank in zip(pivots, self.ranks, strict=True)
            )
        chosen = given_anchors(anchors, self.shape, self.ranks, distinct=True)
        for mode, (basis, rows) in enumerate(zip(bases, chosen, strict=True)):
            if np.linalg.svd(basis[list(rows)], compute_uv=False)[-1] < 1e-6:
                raise unusable_anchors(mode, rows)
        return chosen

    def anchored(self, point: Point, anchors: Anchors, changes: Array) -> tuple[Point, Array]:
        core, *moves = self.blocks(changes)
        tops, top_moves, factors, factor_moves = [], [], [], []
        for factor, move, rows in zip(point.factors, moves, map(list, anchors), strict=True):
            basis = np.linalg.qr(factor)[0]
            fixed = np.linalg.solve(basis[rows].T, basis.T).T
            fixed[rows] = np.eye(len(rows))
            tops.append(factor[rows])
            top_moves.append(move[:, rows])
            factors.append(fixed)
            factor_moves.append((move - fixed @ move[:, rows]) @ np.linalg.pinv(factor[rows]))
        core_moves = _product_rule(point.core, tops, core, top_moves)
        return Point(expand(point.core, tops), tuple(factors)), pack([core_moves, *factor_moves])

    def free(self, anchors: Anchors) -> Array:
        free = np.ones(self.n_entries, dtype=bool)
        for block, rows in zip(self.blocks(free)[1:], anchors, strict=True):
            block[list(rows)] = False
        return free

    def loses_rank(self, point: Point, estimate: Point) -> bool:
        tiny = 1e-9 * np.linalg.norm(estimate.core)
        return any(
            np.linalg.matrix_rank(unfold(point.core, mode), tol=tiny) < rank
            for mode, rank in enumerate(self.ranks)
        )

    def rank_carriers(self) -> list[int]:
        return [0] if max(self.ranks) == 1 else []

    def canonical(self, point: Point, keep_zeros: bool) -> Point:
        if keep_zeros:
            units, lengths = zip(*map(unit_columns, point.factors), strict=True)
            core = project(point.core, [np.diag(length) for length in lengths])
            turns = [
                np.eye(rank)[:, np.argsort(-np.square(unfold(core, mode)).sum(1), kind="stable")]
                for mode, rank in enumerate(self.ranks)
            ]
        else:
            orthonormal = _orthonormal(point)
            core, units = orthonormal.core, orthonormal.factors
            turns = [np.linalg.svd(unfold(core, mode))[0] for mode in range(core.ndim)]
        turns = [turn * peak_signs(unit @ turn) for unit, turn in zip(units, turns, strict=True)]
        factors = tuple(unit @ turn for unit, turn in zip(units, turns, strict=True))
        return Point(project(core, turns), factors)

    def _shifted(self, modes: Sequence[int], by: int) -> list[int]:
        return [rank + by * (mode in modes) for mode, rank in enumerate(self.ranks)]


def _orthonormal(point: Point) -> Point:
    bases, triangles = zip(*map(np.linalg.qr, point.factors), strict=True)
    return Point(expand(point.core, triangles), bases)


def _product_rule(
    core: Array, factors: Sequence[Array], core_moves: Array, factor_moves: Sequence[Array]
) -> Array:
    """The change in core x factors for a batch of changes in each, one mode at a time."""
    total = core_moves
    for mode, (factor, move) in enumerate(zip(factors, factor_moves, strict=True)):
        own = np.moveaxis(np.tensordot(move, core, (2, mode)), 1, mode + 1)
        total = contract(total, factor.T, mode + 1) + own
        core = contract(core, factor.T, mode)
    return total
