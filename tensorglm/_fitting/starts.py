"""Starting points."""

from collections.abc import Sequence

import numpy as np

from tensorglm._fitting.iterate import Iterate
from tensorglm._fitting.problem import Problem
from tensorglm._fitting.solver import Options, descend
from tensorglm._fitting.steps import block_step
from tensorglm._structures import CP, Point, Structure
from tensorglm._types import Array

#: A term's value in an earlier fit, or None to start it from the score array.
Known = tuple[Structure, Point] | None

_STAGE = Options(tol=0.1, maxiter=4, polish=False)


def known_values(iterate: Iterate) -> list[Known]:
    return [(chart.structure, chart.point) for chart in iterate.charts]


def covariates_only(problem: Problem) -> Iterate | None:
    """The fit without tensor terms, or None if no start puts every mean in the family's range."""
    problem = problem.with_terms(())
    iterate = Iterate.at(problem, np.zeros(len(problem.covariates.ridge)), ())
    near, constant = problem.response.first_guesses()
    best = min(iterate.towards(near), iterate.towards(constant), key=lambda s: s.objective)
    if not np.isfinite(best.objective):
        # Offsets can put a least-squares guess out of range, where a larger or smaller one is in.
        shifts = (s * np.ptp(constant) for s in (0.5, 1.0, -0.5, -1.0))
        best = min((iterate.towards(constant + s) for s in shifts), key=lambda s: s.objective)
    return descend(best, Options(tol=1e-6)).iterate if np.isfinite(best.objective) else None


def start_from(
    problem: Problem, eta: Array, known: Sequence[Known], rng: np.random.Generator | None = None
) -> Iterate:
    """An iterate near the predictor `eta`, in which the `known` terms have their earlier values.

    Each other term starts from the truncated score array, at the length that fits best. `rng`
    adds noise to that array, for further starts.
    """
    fresh = [i for i, t in enumerate(problem.terms) if known[i] is None and not t.structure.linear]
    # Grown starts all end much alike, so further starts are of the other kind.
    if rng is None and len(fresh) == 1 and problem.terms[fresh[0]].grows:
        return _grown_start(problem, eta, known, fresh[0])
    points: list[Point] = []
    changed = []
    for index, (term, value) in enumerate(zip(problem.terms, known, strict=True)):
        structure = term.structure
        if value is None:
            points.append(structure.point(np.zeros(structure.n_entries)))
        elif value[0] == structure:
            points.append(value[1])
        elif structure.linear or not structure.contains(value[0]):
            points.append(structure.adopt(*value, None))
        else:
            ascent = problem.score_array(index, problem.likelihood.working(eta).score)
            points.append(structure.adopt(*value, ascent))
            changed.append(index)
    if fresh:
        spectral, eta = _spectral_start(problem, eta, fresh, rng)
        for index, point in zip(fresh, spectral, strict=True):
            points[index] = point
    charts = [term.chart(point) for term, point in zip(problem.terms, points, strict=True)]
    iterate = Iterate.at(problem, np.zeros(len(problem.covariates.ridge)), charts).towards(eta)
    for index in changed:
        # New components have a direction and no size yet.
        chart = iterate.charts[index]
        if np.isfinite(iterate.objective):
            iterate = block_step(iterate, index, np.eye(chart.size, chart.slices[0].stop))[0]
    return iterate


def _grown_start(problem: Problem, eta: Array, known: Sequence[Known], index: int) -> Iterate:
    """Add the components that stand out in the score array, fit them roughly, and look again.

    The noise in that array is as large as what is still unfitted, so a weak component shows only
    after the strong ones are gone. Started too early, it wanders for dozens of steps.
    """
    structure, known, point = problem.terms[index].structure, list(known), None
    assert isinstance(structure, CP)
    held = problem.with_dispersion_fixed()
    while True:
        ascent = problem.score_array(index, problem.likelihood.working(eta).score)
        new = structure.next_components(ascent, point)
        (stage, point), eta = with_components(problem, eta, index, point, new)
        known[index] = stage, point
        if stage == structure:
            return start_from(problem, eta, known)
        iterate = start_from(held.changed(index, structure=stage), eta, known)
        if np.isfinite(iterate.objective):
            iterate = descend(iterate, _STAGE).iterate
            eta, known = iterate.eta, known_values(iterate)
        point = iterate.points[index]


def with_components(
    problem: Problem, eta: Array, index: int, held: Point | None, new: Point
) -> tuple[tuple[Structure, Point], Array]:
    """A term's value with more components, at the length that fits best, and the predictor."""
    structure = problem.terms[index].structure
    assert isinstance(structure, CP)
    column = problem.contribution(index, structure.joined(None, new)[0].dense(new))
    (length,), eta = _best_lengths(problem, eta, column[:, None])
    return structure.joined(held, new.scaled(length)), eta


def _spectral_start(
    problem: Problem, base: Array, indices: Sequence[int], rng: np.random.Generator | None
) -> tuple[list[Point], Array]:
    """Truncated score arrays at the lengths that fit best, and the predictor that they give."""
    score, points, columns = problem.likelihood.working(base).score, [], []
    for index in indices:
        structure, array = problem.terms[index].structure, problem.score_array(index, score)
        points.append(structure.truncate(array if rng is None else _noisy(array, rng)))
        columns.append(problem.contribution(index, structure.dense(points[-1])))
    lengths, eta = _best_lengths(problem, base, np.column_stack(columns))
    return [point.scaled(length) for point, length in zip(points, lengths, strict=True)], eta


def _noisy(array: Array, rng: np.random.Generator) -> Array:
    """Voxels that the data never see stay at zero, so that no start gives them a value."""
    seen = np.abs(array) > 1e-9 * np.abs(array).max()
    return array + seen * rng.standard_normal(array.shape) * 2 * np.sqrt(np.mean(array**2))


def _best_lengths(problem: Problem, eta: Array, columns: Array) -> tuple[Array, Array]:
    """One scoring step in the covariates and these columns; their coefficients and the new eta."""
    working = problem.likelihood.working(eta)
    design = np.hstack([problem.covariates.free.basis, columns])
    sizes = np.abs(design).max(axis=0)
    design = design / np.where(sizes > 0, sizes, 1.0)
    fisher = design.T @ working.weight.times(design)
    step = np.linalg.lstsq(fisher, design.T @ working.score, rcond=1e-12)[0]
    for _ in range(40):
        if problem.likelihood.working(eta + design @ step).deviance <= working.deviance:
            break
        step /= 2
    return (step / np.where(sizes > 0, sizes, 1.0))[-columns.shape[1] :], eta + design @ step
