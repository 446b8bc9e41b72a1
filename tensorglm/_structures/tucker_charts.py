"""Coordinates round a Tucker array whose factors are orthonormal."""

import copy
from functools import cached_property
from itertools import combinations

import numpy as np

from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._multilinear import (
    complement,
    contract,
    expand,
    leading_vectors,
    project,
    thin_svd,
    to_front,
    unfold,
)
from tensorglm._structures.base import Chart, Point, Structure, Weakening, slices
from tensorglm._types import Array, Shape


def hosvd(array: Array, ranks: Shape) -> Point:
    factors = tuple(leading_vectors(unfold(array, mode), rank) for mode, rank in enumerate(ranks))
    return Point(project(array, factors), factors)


class TangentChart(Chart):
    """An orthonormal basis of the tangent space, with truncation as the way back.

    With the core unfolded as W diag(s) Q' and V the complement of the factor, mode d's
    coordinates K change B by V K Q'. They do not involve s, so a weak component leaves the
    design well conditioned; and their sum of squares is that of B, so a ridge on B is one on them.
    """

    def __init__(self, structure: Structure, point: Point) -> None:
        self.structure, self.point = structure, point
        self._complements = [complement(factor) for factor in point.factors]
        self._svds = [thin_svd(unfold(point.core, mode)) for mode in range(point.core.ndim)]
        pairs = zip(self._complements, structure.ranks, strict=True)
        self.slices = slices([point.core.size, *(v.shape[1] * rank for v, rank in pairs)])
        self.position = self.values = np.zeros(self.slices[-1].stop)
        self.position[self.slices[0]] = point.core.ravel()
        self.penalised = slice(0, self.size)

    @cached_property
    def lifts(self) -> list[Array]:
        return [np.eye(self.point.core.size), *map(np.kron, self._complements, self._inverses)]

    def lift(self, steps: Array) -> Array:
        blocks = [steps[:, self.slices[0]]]
        for part, outside, inverse in zip(
            self.slices[1:], self._complements, self._inverses, strict=True
        ):
            moves = steps[:, part].reshape(len(steps), outside.shape[1], len(inverse))
            changes = outside @ moves @ inverse.T
            blocks.append(changes.reshape(len(steps), len(outside) * len(inverse)))
        return np.hstack(blocks)

    def design(self, arrays: Contractor) -> Array:
        rights = [np.ascontiguousarray(rows.T) for _, _, rows in self._svds]
        return arrays.tucker(self.point.factors, rights, self._complements)

    def move(self, step: Array) -> Chart:
        # In the basis of the factors and of their moves, each block fills its own corner.
        core, ranks = self.point.core, self.structure.ranks
        bases, moves = list(self._bases), []
        for mode, (part, rank) in enumerate(zip(self.slices[1:], ranks, strict=True)):
            move = step[part].reshape(-1, rank)
            if len(move) > 2 * rank:
                span, sizes, turn = thin_svd(move)
                bases[mode] = np.hstack([self.point.factors[mode], self._complements[mode] @ span])
                move = sizes[:, None] * turn
            moves.append(move)
        array = np.zeros([basis.shape[1] for basis in bases])
        array[self._corner()] = core + step[self.slices[0]].reshape(ranks)
        for mode, (move, (_, _, rows)) in enumerate(zip(moves, self._svds, strict=True)):
            corner = to_front(array[self._corner(mode)], mode)
            corner[...] = (move @ rows).reshape(corner.shape)
        turned = hosvd(array, ranks)
        factors = tuple(map(np.matmul, bases, turned.factors))
        return TangentChart(self.structure, Point(turned.core, factors))

    def mirrored(self, modes: tuple[int, int]) -> Chart:
        (a, b), shape, other = modes, self.point.core.shape, copy.copy(self)
        left, sizes, rows = self._svds[a]
        folded = np.moveaxis(rows.reshape(shape[a], *shape[:a], *shape[a + 1 :]), 0, a)
        other._svds = list(self._svds)
        other._svds[b] = left, sizes, unfold(folded.swapaxes(a, b), b)
        return other

    def curvature(self, array: Array) -> Array:
        # Only the part of the array outside the tangent space bends B.
        array, core, parts = project(array, self._bases), self.point.core, self.slices
        result = np.zeros((self.size, self.size))
        for d, (_, _, rows) in enumerate(self._svds):
            outside = array[self._corner(d)]
            if outside.size:
                outside = unfold(outside, d)
                outside = outside - (outside @ rows.T) @ rows
                block = self._inverses[d][:, None, None, :] * outside.T[:, :, None]
                target = unfold(np.arange(core.size).reshape(core.shape), d).ravel()
                result[target, parts[d + 1]] = block.reshape(core.size, -1)
        for d, e in combinations(range(core.ndim), 2):
            outside = to_front(to_front(array[self._corner(d, e)], e), d + 1)
            if outside.size:
                weights = contract(contract(core, self._inverses[d], d), self._inverses[e], e)
                weights = to_front(to_front(weights, e), d + 1)
                (i, j), (k, m) = outside.shape[:2], weights.shape[:2]
                block = outside.reshape(i * j, -1) @ weights.reshape(k * m, -1).T
                block = block.reshape(i, j, k, m).transpose(0, 2, 1, 3)
                result[parts[d + 1], parts[e + 1]] = block.reshape(i * k, j * m)
        return result + result.T

    def weakening(self, covariance: Array) -> Weakening:
        # In correlated images a component of noise can be the longest one, so the core is
        # whitened along each mode before it is truncated.
        core, order = self.point.core, self.point.core.ndim
        covariance = covariance.reshape(core.shape * 2)
        whiten, colour = [], []
        for mode, rank in enumerate(core.shape):
            rest = core.size // rank
            paired = np.moveaxis(covariance, (mode, order + mode), (0, order))
            values, vectors = np.linalg.eigh(
                np.einsum("aibi->ab", paired.reshape(rank, rest, rank, rest))
            )
            roots = np.sqrt(np.maximum(values / (values[-1] or 1.0), 1e-16))
            whiten.append(vectors / roots)
            colour.append(vectors * roots)
        white = project(core, whiten)
        noise = np.linalg.eigvalsh(project(covariance, whiten * 2).reshape(core.size, -1))[-1]
        sizes = [thin_svd(unfold(white, mode))[1] for mode in range(order)]

        def point_in(lower: Structure) -> Point:
            kept = hosvd(white, lower.ranks)
            columns = zip(self.point.factors, colour, kept.factors, strict=True)
            bases, triangles = zip(*(np.linalg.qr(a @ b @ c) for a, b, c in columns), strict=True)
            return Point(expand(kept.core, triangles), bases)

        def least_rise(lower: Structure) -> float:
            lost = max(
                np.square(s[rank:]).sum() for s, rank in zip(sizes, lower.ranks, strict=True)
            )
            return float(lost / noise) if noise > 0 else 0.0

        return Weakening(point_in, least_rise)

    @cached_property
    def _bases(self) -> list[Array]:
        pairs = zip(self.point.factors, self._complements, strict=True)
        return [np.concatenate(pair, axis=1) for pair in pairs]

    @cached_property
    def _inverses(self) -> list[Array]:
        """W / s for each mode: coordinates K move the factor by V K (W / s)'."""
        return [left / np.where(s > 1e-14 * s[0], s, np.inf) for left, s, _ in self._svds]

    def _corner(self, *outside: int) -> tuple[slice, ...]:
        ranks = enumerate(self.structure.ranks)
        return tuple(slice(r, None) if mode in outside else slice(r) for mode, r in ranks)

    def relaxation_blocks(self) -> list[Array]:
        # A whole factor is its own coordinates together with the core's along Q.
        *outside, core = super().relaxation_blocks()
        positions = np.arange(self.point.core.size).reshape(self.point.core.shape)
        blocks = []
        for mode, (block, (_, _, rows)) in enumerate(zip(outside, self._svds, strict=True)):
            along = np.kron(np.eye(len(rows)), rows.T)
            blocks.append(np.hstack([core[:, unfold(positions, mode).ravel()] @ along, block]))
        return [*blocks, core]


class RotatingChart(Chart):
    """The core's entries, and for each factor its rotations and moves out of its span.

    A penalty that is not quadratic changes when the factors rotate, so rotations are coordinates.
    """

    revives = True

    def __init__(self, structure: Structure, point: Point) -> None:
        self.structure, self.point = structure, point
        self.values = point.core.ravel()
        self.penalised = slice(0, len(self.values))
        self.position = np.zeros(self.slices[-1].stop)
        self.position[self.penalised] = self.values

    @cached_property
    def lifts(self) -> list[Array]:
        size = float(np.linalg.norm(self.point.core)) or np.inf
        lifts = [np.eye(self.point.core.size)]
        for factor in self.point.factors:
            rank = factor.shape[1]
            turns = np.zeros((*factor.shape, rank * (rank - 1) // 2))
            for k, (r, s) in enumerate(combinations(range(rank), 2)):
                turns[:, s, k], turns[:, r, k] = factor[:, r], -factor[:, s]
            outside = np.kron(complement(factor), np.eye(rank))
            lifts.append(np.hstack([turns.reshape(factor.size, turns.shape[2]), outside]) / size)
        return lifts

    def move(self, step: Array) -> Chart:
        core, *changes = self.structure.blocks(self.lift(step[None])[0])
        factors = []
        for factor, change in zip(self.point.factors, changes, strict=True):
            if change.any():
                left, _, right = np.linalg.svd(factor + change, full_matrices=False)
                factor = left @ right
            factors.append(factor)
        return RotatingChart(self.structure, Point(self.point.core + core, tuple(factors)))

    def curvature(self, array: Array) -> Array:
        result = super().curvature(array)
        for mode, pull in enumerate(self._pulls(project(array, self.point.factors)), 1):
            # Keeping the columns orthonormal pulls each moved factor back, to second order.
            lift = self.lifts[mode]
            pulled = (
                contract(lift.reshape(-1, len(pull), lift.shape[1]), pull, 1) if lift.size else lift
            )
            result[self.slices[mode], self.slices[mode]] -= lift.T @ pulled.reshape(lift.shape)
        return result

    def stiffness(self, slopes: Array) -> Array:
        result = np.zeros(self.size)
        for mode, pull in enumerate(self._pulls(slopes.reshape(self.point.core.shape)), 1):
            weights = np.tile(np.diag(pull), self.structure.shape[mode - 1])
            result[self.slices[mode]] = weights @ np.square(self.lifts[mode])
        return result

    @property
    def has_dead_components(self) -> bool:
        return not all(alive.all() for alive in self._alive())

    def revived(self, array: Array) -> Chart:
        factors = [factor.copy() for factor in self.point.factors]
        # The first sweep looks at the whole array, and the later ones refine its choice.
        for sweep in range(3):
            for mode, alive in enumerate(self._alive()):
                if not alive.all():
                    seen = project(array, factors, skip=(mode,)) if sweep else array
                    outside = complement(factors[mode][:, alive])
                    best = leading_vectors(outside.T @ unfold(seen, mode), int((~alive).sum()))
                    factors[mode][:, ~alive] = outside @ best
        return RotatingChart(self.structure, Point(self.point.core, tuple(factors)))

    def _alive(self) -> list[Array]:
        core = self.point.core
        return [np.abs(unfold(core, mode)).max(axis=1) > 0 for mode in range(core.ndim)]

    def _pulls(self, gradient: Array) -> list[Array]:
        core = self.point.core
        products = (unfold(gradient, mode) @ unfold(core, mode).T for mode in range(core.ndim))
        return [(product + product.T) / 2 for product in products]
