"""A component that could be noise is one of several about as good, and each is an optimum."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from tensorglm._fitting.iterate import Iterate
from tensorglm._fitting.solver import Options, Solution, descend
from tensorglm._fitting.starts import known_values, start_from, with_components
from tensorglm._fitting.support import unsupported

_MOST = 10
_WITHOUT = Options(tol=1e-4, maxiter=8, polish=False)


def best_of_peaks(solution: Solution, options: Options) -> Solution | None:
    """The best of a fit and its runners-up, or None if it has none."""
    best = None
    for start in _starts(solution, np.random.default_rng([options.seed, 1])):
        best = best or solution
        target = best.iterate.objective * (1 - 1e-6)
        # Most are given up after a few steps, once it is clear that they will not get there.
        trial = descend(start, options.rough(0.0), target).iterate
        if trial.merit < best.iterate.merit - 1e-6 * best.iterate.objective:
            best = descend(trial, options)
    return best


def _starts(solution: Solution, rng: np.random.Generator) -> Iterator[Iterate]:
    """Starts with another peak of the residuals' score array in that component's place."""
    iterate, problem = solution.iterate, solution.problem
    held = problem.with_likelihood(problem.likelihood.with_dispersion_fixed())
    for index, lower in unsupported(solution).items():
        structure, known = problem.terms[index].structure, known_values(iterate)
        if lower is None or not structure.grows:
            continue
        without = start_from(held.changed(index, structure=lower), iterate.eta, known)
        if not np.isfinite(without.objective):
            continue
        without = descend(without, _WITHOUT).iterate
        ascent, known = problem.score_array(index, without.working.score), known_values(without)
        for one in islice(structure.other_peaks(ascent, iterate.points[index], rng), _MOST):
            known[index], eta = with_components(
                problem, without.eta, index, without.points[index], one
            )
            start = start_from(problem, eta, known)
            if np.isfinite(start.objective):
                yield start
