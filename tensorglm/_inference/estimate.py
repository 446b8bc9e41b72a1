"""An estimate and its uncertainty, freed from the solver's coordinates and from the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tensorglm._fitting import Solution
from tensorglm._inference.assumptions import Assumptions
from tensorglm._structures import Anchors, Point, Structure, slices
from tensorglm._types import Array
from tensorglm.errors import LimitError

# A quantity is not estimable if the undetermined directions carry this share of its variance.
_UNDETERMINED = 1e-9


@dataclass(frozen=True, eq=False)
class Covariance:
    """The uncertainty of some quantities, one for each column.

    Attributes
    ----------
    root : (r, size), whose cross-product is the covariance.
    null : (m, size), their changes along the directions that the data cannot see.
    """

    root: Array
    null: Array

    def mapped(self, linear: Callable[[Array], Array]) -> "Covariance":
        """The delta method: `linear` takes rows of changes to rows of changes."""
        both = linear(np.vstack([self.root, self.null]))
        return Covariance(both[: len(self.root)], both[len(self.root) :])

    @property
    def sd(self) -> Array:
        return standard_errors(np.square(self.root).sum(0), np.square(self.null).sum(0))

    @property
    def estimable(self) -> Array:
        return ~np.isnan(self.sd)


def standard_errors(variance: Array, undetermined: Array) -> Array:
    return np.where(undetermined > _UNDETERMINED * variance, np.nan, np.sqrt(variance))


class Estimate:
    """The covariates' coefficients, then each term's entries in its basis's coordinates.

    Parameters
    ----------
    covariance : Covariance, None or callable
        None if standard errors are `withheld`. A function is called once, when first needed.
    withheld : str or None
        Why there are no standard errors.
    """

    def __init__(
        self,
        gamma: Array,
        structures: Sequence[Structure],
        points: Sequence[Point],
        covariance: Callable[[], Covariance | None] | Covariance | None,
        df_denom: float | None,
        withheld: str | None,
    ) -> None:
        self.gamma, self.structures, self.points = gamma, list(structures), list(points)
        self._covariance, self.df_denom, self.withheld = covariance, df_denom, withheld
        self.slices = slices([len(gamma), *(structure.n_entries for structure in structures)])

    @cached_property
    def covariance(self) -> Covariance | None:
        return self._covariance() if callable(self._covariance) else self._covariance

    def detached(self) -> "Estimate":
        """The same, cut loose from the rows that its covariance would be computed from."""
        try:
            covariance, withheld = self.covariance, self.withheld
        except LimitError:
            covariance = None
            withheld = "the covariance did not fit in memory when the model was stored"
        return Estimate(
            self.gamma, self.structures, self.points, covariance, self.df_denom, withheld
        )

    def dense(self, index: int) -> Array:
        return self.structures[index].dense(self.points[index])

    def term_covariance(self, index: int) -> Covariance | None:
        part = self.slices[index + 1]
        return (
            None if self.covariance is None else self.covariance.mapped(lambda rows: rows[:, part])
        )

    def anchored(self, anchors: Sequence[Anchors], changes: Array) -> tuple[Array, Array]:
        """The identifiable parameters, and (m, size) changes carried over to them."""
        values, moves = [self.gamma], [changes[:, self.slices[0]]]
        for index, (structure, rows) in enumerate(zip(self.structures, anchors, strict=True)):
            point, move = structure.anchored(
                self.points[index], rows, changes[:, self.slices[index + 1]]
            )
            values.append(point.entries[structure.free(rows)])
            moves.append(move[:, structure.free(rows)])
        return np.concatenate(values), np.hstack(moves)

    def params(self, anchors: Sequence[Anchors]) -> Array:
        return self.anchored(anchors, np.zeros((0, self.slices[-1].stop)))[0]

    def points_at(self, anchors: Sequence[Anchors], params: Array) -> list[Point]:
        """Each term's anchored point for a vector laid out like `params`."""
        points, start = [], len(self.gamma)
        for structure, point, rows in zip(self.structures, self.points, anchors, strict=True):
            entries = structure.anchored(point, rows, np.zeros((0, structure.n_entries)))[0].entries
            entries[structure.free(rows)] = params[start : start + structure.size]
            points.append(structure.point(entries))
            start += structure.size
        return points


def estimate_from(
    solution: Solution, assumptions: Assumptions, sorted_like: Sequence[Point] | None = None
) -> Estimate:
    """A refit's components keep their labels if they are `sorted_like` the original's points."""
    iterate, problem = solution.iterate, solution.problem

    def carried(index: int, changes: Array) -> tuple[Structure, Array]:
        """The term's entries, with the changes below them."""
        structure, matrices = problem.terms[index].structure, problem.terms[index].arrays.matrices
        entries = np.vstack([iterate.points[index].entries, changes])
        if matrices is not None:
            entries = structure.transformed(entries, matrices)
        return structure.reported(entries, (sorted_like or iterate.points)[index])

    def lifted(steps: Array) -> Array:
        blocks = [steps @ iterate.covariate_map().T]
        for index, (chart, part) in enumerate(zip(iterate.charts, iterate.slices[1:], strict=True)):
            blocks.append(carried(index, chart.lift(steps[:, part]))[1][1:])
        return np.hstack(blocks)

    def covariance() -> Covariance | None:
        if withheld:
            return None
        unit = np.sqrt(assumptions.scale_of(solution))
        own = Covariance(
            assumptions.covariance_root(solution).T, solution.information.null.T * unit
        )
        own = own.mapped(lifted)
        aliased = np.zeros((problem.covariates.null.shape[1], own.root.shape[1]))
        aliased[:, : len(problem.covariates.null)] = problem.covariates.null.T
        typical = unit / np.sqrt(iterate.working.weight.diagonal.mean())
        return Covariance(own.root, np.vstack([own.null, aliased * typical]))

    withheld = _withheld(solution)
    reported = [
        carried(i, np.zeros((0, t.structure.n_entries))) for i, t in enumerate(problem.terms)
    ]
    return Estimate(
        iterate.covariate_params(),
        [structure for structure, _ in reported],
        [structure.point(entries[0]) for structure, entries in reported],
        covariance,
        assumptions.df_denom(solution),
        withheld,
    )


def _withheld(solution: Solution) -> str | None:
    if solution.diverging:
        return "the CP components diverge, so the likelihood has no maximum to measure them at"
    if not all(term.quadratic for term in solution.problem.terms):
        return (
            "a penalty that is not quadratic selects as it estimates, so the estimates are not "
            "normally distributed"
        )
    return None
