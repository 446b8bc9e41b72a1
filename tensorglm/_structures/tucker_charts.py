"""Coordinates round a Tucker array whose factors are orthonormal."""

from functools import cached_property
from itertools import combinations

import numpy as np

from tensorglm._arrays.passes import Contractor
from tensorglm._multilinear import (
    complement,
    contract,
    expand,
    leading_vectors,
    project,
    to_front,
    unfold,
)
from tensorglm._structures.base import Chart, OrthonormalChart, Point, Structure, slices
from tensorglm._types import Array, Shape


def hosvd(array: Array, ranks: Shape) -> Point:
    factors = tuple(leading_vectors(unfold(array, mode), rank) for mode, rank in enumerate(ranks))
    return Point(project(array, factors), factors)


class TangentChart(OrthonormalChart):
    """An orthonormal basis of the tangent space, with truncation as the way back.

    With the core unfolded as W diag(s) Q' and V the complement of the factor, mode d's
    coordinates K change B by V K Q'. They do not involve s, so a weak component leaves the
    design well conditioned.
    """

    def __init__(self, structure: Structure, point: Point) -> None:
        self.structure, self.point = structure, point
        self._complements = [complement(factor) for factor in point.factors]
        self._svds = [
            np.linalg.svd(unfold(point.core, mode), full_matrices=False)
            for mode in range(point.core.ndim)
        ]
        pairs = zip(self._complements, structure.ranks, strict=True)
        self.slices = slices([point.core.size, *(v.shape[1] * rank for v, rank in pairs)])
        self.position = self.values = np.zeros(self.slices[-1].stop)
        self.position[self.slices[0]] = point.core.ravel()
        self.penalised = slice(0, self.size)
        self.margin = min(float(svd.S[-1]) for svd in self._svds)

    @cached_property
    def lifts(self) -> list[Array]:
        lifts = [np.eye(self.point.core.size)]
        for outside, (left, sizes, _) in zip(self._complements, self._svds, strict=True):
            kept = sizes > 1e-14 * sizes[0]
            lifts.append(np.kron(outside, left * kept / np.where(kept, sizes, 1.0)))
        return lifts

    def design(self, arrays: Contractor) -> Array:
        rights = [np.ascontiguousarray(svd.Vh.T) for svd in self._svds]
        return arrays.tucker(self.point.factors, rights, self._complements)

    def move(self, step: Array) -> Chart:
        core, factors = self.point.core, self.point.factors
        array = expand(core + step[self.slices[0]].reshape(core.shape), factors)
        for mode, (outside, svd) in enumerate(zip(self._complements, self._svds, strict=True)):
            change = outside @ step[self.slices[mode + 1]].reshape(-1, core.shape[mode])
            rows = np.moveaxis(svd.Vh.reshape(to_front(core, mode).shape), 0, mode)
            array += expand(rows, [*factors[:mode], change, *factors[mode + 1 :]])
        return TangentChart(self.structure, hosvd(array, self.structure.ranks))

    def relaxation_blocks(self) -> list[Array]:
        # A whole factor is its own coordinates together with the core's along Q.
        *outside, core = super().relaxation_blocks()
        positions = np.arange(self.point.core.size).reshape(self.point.core.shape)
        blocks = []
        for mode, (block, svd) in enumerate(zip(outside, self._svds, strict=True)):
            along = np.kron(np.eye(len(svd.Vh)), svd.Vh.T)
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
