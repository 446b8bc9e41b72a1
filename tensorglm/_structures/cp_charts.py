"""Coordinates round a CP array whose factors have unit columns."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

import numpy as np

from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._multilinear import columnwise, to_front, unit_columns
from tensorglm._structures.base import Chart, Point, Structure, Weakening, slices
from tensorglm._types import Array


def congruence(factors: Sequence[Array]) -> Array:
    """The inner products between the components that these factors make."""
    return np.prod([factor.T @ factor for factor in factors], axis=0)


class UnitColumnChart(Chart):
    """The weights, and each column's moves at right angles to itself, in the units of B."""

    def __init__(self, structure: Structure, point: Point) -> None:
        units, lengths = zip(*map(unit_columns, point.factors), strict=True)
        weights = point.core * np.prod(lengths, axis=0)
        self.structure, self.point = structure, Point(weights, units)
        self._alive = weights != 0
        self._inverse = self._alive / np.where(self._alive, weights, 1.0)
        # (R, p, p - 1) for each mode.
        self._complements = [
            np.linalg.qr(unit.T[:, :, None], mode="complete")[0][:, :, 1:] for unit in units
        ]
        self.slices = slices([len(weights), *(unit.size - len(weights) for unit in units)])
        self.values, self.penalised = weights, self.slices[0]
        self.position = np.zeros(self.slices[-1].stop)
        self.position[self.penalised] = weights

    @cached_property
    def lifts(self) -> list[Array]:
        rank, inverse = len(self.values), np.diag(self._inverse)
        return [np.eye(rank)] + [
            np.einsum("rij,rs->irsj", v, inverse).reshape(rank * v.shape[1], rank * v.shape[2])
            for v in self._complements
        ]

    def design(self, arrays: Contractor) -> Array:
        lefts = [v * self._alive[:, None, None] for v in self._complements]
        return arrays.cp(self.point.factors, lefts)

    def move(self, step: Array) -> Chart:
        weights = self.values + step[self.penalised]
        factors = []
        for unit, v, part in zip(
            self.point.factors, self._complements, self.slices[1:], strict=True
        ):
            change = np.einsum("rij,rj->ir", v, step[part].reshape(v.shape[::2]))
            factors.append(unit_columns(unit + change * self._inverse)[0])
        return UnitColumnChart(self.structure, Point(weights, tuple(factors)))

    def curvature(self, array: Array) -> Array:
        # Only coordinates of one component bend B together.
        units, rank, result = self.point.factors, len(self.values), np.zeros((self.size,) * 2)
        moves = [v * self._alive[:, None, None] for v in self._complements]
        places = [np.arange(part.start, part.stop).reshape(rank, -1) for part in self.slices]
        for d, e in combinations(range(len(units)), 2):
            others = columnwise([unit for k, unit in enumerate(units) if k not in (d, e)], rank)
            front = to_front(to_front(array, e), d + 1)
            pairs = to_front(front.reshape(*front.shape[:2], -1) @ others, 2)
            block = moves[d].transpose(0, 2, 1) @ pairs @ moves[e] * self._inverse[:, None, None]
            result[places[d + 1][:, :, None], places[e + 1][:, None]] = block
            for mode, partner, matrices in ((d, e, pairs), (e, d, pairs.transpose(0, 2, 1))):
                slopes = np.einsum("rij,jr->ri", matrices, units[partner])
                along = np.einsum("ri,rij->rj", slopes * self._inverse[:, None], moves[mode])
                result[places[0], places[mode + 1]] = along
        # Keeping the columns at unit length pulls each moved column back, to second order.
        gradient = np.einsum("ri,ir->r", slopes, units[mode])
        result = result + result.T
        result.flat[:: self.size + 1] -= self.stiffness(gradient)
        return result

    def stiffness(self, slopes: Array) -> Array:
        pulls = [np.repeat(slopes * self._inverse, length - 1) for length in self.structure.shape]
        return np.concatenate([np.zeros(len(slopes)), *pulls])

    def weakening(self, covariance: Array) -> Weakening:
        variances = np.diag(covariance)
        evidence = self.values**2 / np.where(variances > 0, variances, np.inf)

        def point_in(lower: Structure) -> Point:
            kept = np.argsort(-evidence)[: lower.ranks[0]]
            return Point(self.values[kept], tuple(f[:, kept] for f in self.point.factors))

        # Components can stand in for each other far from here, so no bound is offered.
        return Weakening(point_in)

    def relaxation_blocks(self) -> list[Array]:
        *factors, weights = super().relaxation_blocks()
        return [np.hstack([weights, factor]) for factor in factors]

    @property
    def has_dead_components(self) -> bool:
        return not self._alive.all()


class WhitenedChart(Chart):
    """The coordinates above, turned so that their sum of squares is that of B."""

    def __init__(self, structure: Structure, point: Point) -> None:
        self._plain = UnitColumnChart(structure, point)
        self.structure, self.point = structure, self._plain.point
        values, vectors = np.linalg.eigh(self._metric())
        roots = np.sqrt(np.maximum(values, 1e-12))
        self._whitening = (vectors / roots) @ vectors.T
        self.position = self.values = (vectors * roots) @ (vectors.T @ self._plain.position)
        self.slices, self.penalised = self._plain.slices, slice(0, self.size)

    @property
    def lifts(self) -> list[Array]:
        return self._plain.lifts

    def design(self, arrays: Contractor) -> Array:
        return self._plain.design(arrays) @ self._whitening

    def lift(self, steps: Array) -> Array:
        return self._plain.lift(steps @ self._whitening)

    def curvature(self, array: Array) -> Array:
        # The tangent part of the score is balanced by the penalty; only the rest bends B.
        tangent = self.lift(self.design(Contractor.of(array[None])))
        outside = array - self.structure.differential(self.point, tangent)[0]
        return self._whitening @ super().curvature(outside) @ self._whitening

    def move(self, step: Array) -> Chart:
        return WhitenedChart(self.structure, self._plain.move(self._whitening @ step).point)

    def _metric(self) -> Array:
        """The inner products between the changes in B that the plain coordinates make."""
        units, plain = self.point.factors, self._plain
        # Each coordinate is one outer product: a component with at most one column replaced.
        columns = []
        for mode, unit in enumerate(units):
            blocks = [unit] + [np.repeat(unit, len(other) - 1, axis=1) for other in units]
            blocks[mode + 1] = np.hstack(list(plain._complements[mode]))
            columns.append(np.hstack(blocks))
        return congruence(columns)
