"""Ranks that are too low leave a choice of what to fit, and each choice is an optimum."""

from collections.abc import Iterator
from math import prod

import numpy as np

from tensorglm._fitting.solver import Solution
from tensorglm._fitting.starts import Known, known_values
from tensorglm._fitting.support import weakest_rise
from tensorglm._multilinear import truncation_energy
from tensorglm._structures import Tucker
from tensorglm._types import Array

# The residuals hold signal if they stand out by this factor from so many flips of their signs.
_MARGIN, _FLIPS = 1.1, 8
# Residuals this many times smaller than every component hold nothing to replace one with.
_NEGLIGIBLE = 10.0


def rival_starts(solution: Solution) -> Iterator[list[Known]]:
    """For each term whose ranks miss a signal, a start that has it in place of a component."""
    iterate = solution.iterate
    for index, term in enumerate(solution.problem.terms):
        structure, point = term.structure, iterate.points[index]
        full = structure.linear or structure.size >= prod(structure.shape)
        if full or weakest_rise(solution, index) > _NEGLIGIBLE * iterate.deviance:
            continue
        fitted, missed = structure.dense(point), _missed(solution, index)
        if missed is not None and fitted.any():
            missed *= 1.5 * np.linalg.norm(fitted) / np.linalg.norm(missed)
            known = known_values(iterate)
            known[index] = structure, structure.truncate((fitted + missed) / 2)
            yield known


def _missed(solution: Solution, index: int) -> Array | None:
    """The leading component of the residuals' score array, unless noise could have made it."""
    iterate, problem = solution.iterate, solution.problem
    _, score, weight = iterate.working
    # What a penalty holds back is no fault of the ranks.
    residuals = weight.whitened(_unexplained(solution, score[:, None], 4)[:, 0])
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(residuals), _FLIPS))
    signs = np.column_stack([np.ones(len(signs)), signs])
    shape = problem.terms[index].structure.shape
    single, energies, observed = Tucker(shape, (1,) * len(shape)), list[float](), None
    # Noise is mostly known for what it is after two flips, which cost far less than all of them.
    for some in (signs[:, :3], signs[:, 3:]):
        scores = _unexplained(solution, weight.root_transposed(some * residuals[:, None]), 1)
        lengths = np.array([np.linalg.norm(weight.whitened(column)) for column in scores.T])
        if not lengths.all():
            return None
        arrays = problem.score_arrays(index, scores / lengths)
        observed = arrays[0] if observed is None else observed
        energies += list(truncation_energy(arrays, single.ranks))
        if energies[0] <= _MARGIN * max(energies[1:]):
            return None
    return single.dense(single.truncate(np.asarray(observed)))


def _unexplained(solution: Solution, scores: Array, rounds: int) -> Array:
    """Columns of scores, less what so many scoring steps would take from them."""
    iterate, system = solution.iterate, solution.information.system
    design = solution.information.design
    for _ in range(rounds):
        steps = np.column_stack([system.solve(column) for column in scores.T @ design])
        scores = scores - iterate.working.weight.times(design @ steps)
    return scores
