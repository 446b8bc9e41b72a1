"""An estimate and its uncertainty, freed from the solver's coordinates and from the data."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._fitting import Solution
from tensorglm._inference.assumptions import Assumptions
from tensorglm._inference.covariance import Covariance
from tensorglm._inference.satterthwaite import DegreesOfFreedom, Satterthwaite, VarianceDegrees
from tensorglm._inference.subspace import StoredErrors, Subspace, subspace_of, written_out
from tensorglm._limits import require_memory
from tensorglm._structures import Anchors, Point, Structure, slices
from tensorglm._types import Array


class Estimate:
    """The covariates' coefficients, then each term's entries in its basis's coordinates.

    Parameters
    ----------
    covariance : Covariance, None or callable
        None if standard errors are `withheld`. A function is called once, when first needed.
    df_denom : float, DegreesOfFreedom or None
        Of Student's t: one for all, or one for each contrast. None stands for the normal.
    withheld : str or None
        Why there are no standard errors.
    subspaces : list of Subspace or None, one for each term
        For a term that has one, the covariance's columns are coordinates in it, not entries.
    """

    def __init__(
        self,
        gamma: Array,
        structures: Sequence[Structure],
        points: Sequence[Point],
        covariance: Callable[[], Covariance | None] | Covariance | None,
        df_denom: float | DegreesOfFreedom | None,
        withheld: str | None,
        subspaces: Sequence[Subspace | None] = (),
    ) -> None:
        self.gamma, self.structures, self.points = gamma, list(structures), list(points)
        self._covariance, self.dfs, self.withheld = covariance, df_denom, withheld
        self.subspaces = list(subspaces) or [None] * len(structures)
        pairs = zip(structures, self.subspaces, strict=True)
        self.slices = slices(
            [len(gamma), *((s.n_entries if a is None else a.size) for s, a in pairs)]
        )

    @cached_property
    def covariance(self) -> Covariance | None:
        return self._covariance() if callable(self._covariance) else self._covariance

    @property
    def df_denom(self) -> float | None:
        """For whatever involves an array."""
        return self.dfs.rest if isinstance(self.dfs, DegreesOfFreedom) else self.dfs

    def parameter_dfs(self, size: int) -> Any:
        """For the first so many parameters: one for all, or one for each."""
        if not isinstance(self.dfs, DegreesOfFreedom):
            return self.dfs
        return np.append(self.dfs.covariates, np.full(size - len(self.gamma), self.dfs.rest))

    def contrast_dfs(self, matrix: Array) -> Any:
        """The same for rows over the parameters, or over the covariates alone."""
        if not isinstance(self.dfs, DegreesOfFreedom):
            return self.dfs
        own, arrays = matrix[:, : len(self.gamma)], matrix[:, len(self.gamma) :].any(axis=1)
        dfs = np.where(own.any(axis=1), self.dfs.of(own), np.inf)
        return np.minimum(dfs, self.dfs.rest, out=dfs, where=arrays) if arrays.any() else dfs

    @property
    def n_entries(self) -> int:
        return len(self.gamma) + sum(structure.n_entries for structure in self.structures)

    def replaced(
        self,
        covariance: Covariance | None,
        withheld: str | None = None,
        subspaces: Sequence[Subspace | None] = (),
    ) -> "Estimate":
        parts = self.gamma, self.structures, self.points
        dfs = self.dfs
        if isinstance(dfs, DegreesOfFreedom):
            dfs = None if withheld else DegreesOfFreedom(dfs.covariates, dfs.rest)
        return Estimate(*parts, covariance, dfs, withheld, subspaces)

    def with_errors(self, errors: Sequence[StoredErrors | None]) -> "Estimate":
        """With these standard errors in place of some terms' covariance."""
        covariance, kept = self.covariance, np.ones(self.slices[-1].stop, bool)
        assert covariance is not None
        for part, own in zip(self.slices[1:], errors, strict=True):
            kept[part] = own is None
        # The triangular root has no row for each subject.
        root = np.linalg.qr(covariance.root[:, kept]).R
        return self.replaced(Covariance(root, covariance.null[:, kept]), None, errors)

    def explicit(self) -> "Estimate":
        """The same, with the covariance of every entry written out, and nothing left to compute."""
        covariance, size = self.covariance, self.n_entries
        if covariance is not None and any(self.subspaces):
            require_memory(32.0 * size**2, f"The covariance of {size:,} parameters", "Use a basis.")
            covariance = written_out(covariance, self.slices, self.subspaces)
        return self.replaced(covariance, self.withheld)

    def covariance_of(self, covariance: Covariance, gradients: Sequence[Array]) -> Covariance:
        """Of m linear functions, from their (m, size) gradients in the covariates and each term.

        `covariance` is this estimate's, or that of its anchored parameters.
        """
        inside, outside = [gradients[0]], []
        for subspace, gradient in zip(self.subspaces, gradients[1:], strict=True):
            if subspace is None:
                inside.append(gradient)
            elif not gradient.any():
                inside.append(np.zeros((len(gradient), subspace.size)))
            else:
                coordinates, rest = subspace.split(gradient)
                inside.append(coordinates)
                outside.append(rest.T)
        mapped = covariance.mapped(lambda rows: rows @ np.hstack(inside).T)
        return Covariance(np.vstack([mapped.root, *outside]), mapped.null)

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
            own, free = changes[:, self.slices[index + 1]], structure.free(rows)
            # A subspace's coordinates are not entries, so the anchors leave them as they are.
            entries = np.zeros((0, structure.n_entries)) if self.subspaces[index] else own
            point, move = structure.anchored(self.points[index], rows, entries)
            values.append(point.entries[free])
            moves.append(own if self.subspaces[index] else move[:, free])
        return np.concatenate(values), np.hstack(moves)

    def params(self, anchors: Sequence[Anchors]) -> Array:
        return self.anchored(anchors, np.zeros((0, self.slices[-1].stop)))[0]

    def points_at(self, anchors: Sequence[Anchors], params: Array) -> list[Point]:
        """Each term's anchored point for a vector laid out like `params`."""
        points, start = [], len(self.gamma)
        for structure, point, rows in zip(self.structures, self.points, anchors, strict=True):
            entries = structure.anchored(point, rows, np.zeros((0, structure.n_entries)))[0].entries
            free, own = structure.free(rows), params[start : start + structure.size]
            entries[free] = entries[structure.mirrors[free]] = own
            points.append(structure.point(entries))
            start += structure.size
        return points


def estimate_from(
    solution: Solution, assumptions: Assumptions, sorted_like: Sequence[Point] | None = None
) -> Estimate:
    """A refit's components keep their labels if they are `sorted_like` the original's points."""
    terms, withheld = solution.problem.terms, _withheld(solution)
    subspaces = [subspace_of(solution, index, assumptions) for index in range(len(terms))]
    reported = [
        _carried(solution, index, np.zeros((0, term.structure.n_entries)), sorted_like)
        for index, term in enumerate(terms)
    ]
    dfs: float | DegreesOfFreedom | None = assumptions.df_denom(solution)
    if assumptions.clusters is not None and assumptions.correction == "CR2" and not withheld:
        dfs = Satterthwaite(solution, assumptions.clusters)
    if solution.problem.n_variances and not (assumptions.robust or withheld):
        free_scale = assumptions.estimates_scale(solution.problem.response.family)
        dfs = VarianceDegrees(solution, free_scale)
    return Estimate(
        solution.iterate.covariate_params(),
        [structure for structure, _ in reported],
        [structure.point(entries[0]) for structure, entries in reported],
        None if withheld else partial(_covariance, solution, assumptions, subspaces, sorted_like),
        dfs,
        withheld,
        subspaces,
    )


def gradients_of_sums(solution: Solution, estimate: Estimate, weights: Array) -> Array:
    """(m, entries): of m sums of the fit's predictors, with these (n, m) weights. One pass."""
    problem = solution.problem
    gradients = [weights.T @ problem.covariates.matrix]
    for term, structure, point in zip(
        problem.terms, estimate.structures, estimate.points, strict=True
    ):
        sums = Contractor(term.arrays.cohort).weighted_sums(weights * term.multiplier[:, None])
        gradients.append(structure.jacobian(Contractor.of(sums), point))
    return np.hstack(gradients)


def _carried(
    solution: Solution, index: int, changes: Array, sorted_like: Sequence[Point] | None
) -> tuple[Structure, Array]:
    """A term's entries as they are reported, with these changes in them below."""
    term, points = solution.problem.terms[index], solution.iterate.points
    entries = np.vstack([points[index].entries, changes])
    if term.arrays.matrices is not None:
        entries = term.structure.transformed(entries, term.arrays.matrices)
    return term.structure.reported(entries, (sorted_like or points)[index])


def _covariance(
    solution: Solution,
    assumptions: Assumptions,
    subspaces: Sequence[Subspace | None],
    sorted_like: Sequence[Point] | None,
) -> Covariance:
    iterate, covariates = solution.iterate, solution.problem.covariates
    draws: list[int] = []

    def lifted(steps: Array) -> Array:
        blocks = [steps @ iterate.covariate_map().T]
        for index, (chart, part) in enumerate(
            zip(iterate.charts, iterate.term_slices, strict=True)
        ):
            if (subspace := subspaces[index]) is None:
                changes = chart.lift(steps[:, part])
                blocks.append(_carried(solution, index, changes, sorted_like)[1][1:])
            else:
                blocks.append(np.pad(steps[:, part], ((0, 0), (0, subspace.n_draws))))
                stop = sum(block.shape[1] for block in blocks)
                draws.extend(range(stop - subspace.n_draws, stop))
        return np.hstack(blocks)

    unit = np.sqrt(assumptions.scale_of(solution))
    own = Covariance(assumptions.covariance_root(solution).T, solution.information.null.T * unit)
    own = own.mapped(lifted)
    size = own.root.shape[1]
    aliased = np.pad(covariates.undetermined.T, ((0, 0), (0, size - covariates.matrix.shape[1])))
    typical = unit / np.sqrt(iterate.working.weight.diagonal.mean())
    root = np.vstack([own.root, np.equal.outer(draws, np.arange(size))]) if draws else own.root
    return Covariance(root, np.vstack([own.null, aliased * typical]))


def _withheld(solution: Solution) -> str | None:
    if any(term.averaging for term in solution.problem.terms):
        return (
            "a tensor() term is an average of fits, whose uncertainty has no formula. Use "
            "partial_test for covariates, term_test for the image, and association() or regions() "
            "for places in it"
        )
    if solution.diverging:
        return "the CP components diverge, so the likelihood has no maximum to measure them at"
    if not (solution.problem.likelihood.family.fixed_scale or solution.df_resid > 1e-6):
        return "the fit passes through every subject, and leaves nothing to estimate the scale from"
    if not all(term.quadratic for term in solution.problem.terms):
        return (
            "a penalty that is not quadratic selects as it estimates, so the estimates are not "
            "normally distributed"
        )
    return None
