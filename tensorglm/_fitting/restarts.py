"""The best optimum at given ranks and penalties, from as many starts as it needs.

A fit has several optima for two reasons. Ranks that are too low leave a choice of which signal to
fit. And a component that is noise is one of several that are about as good.

So a fit is doubtful if it does not converge, has unidentified directions or has unsupported ranks.
Noisy starts then follow until two agree, or until one fails to beat the best of the other peaks
that were tried in place of a CP term's last component. They also follow if the ranks miss a signal.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from math import prod

import numpy as np

from tensorglm._fitting.iterate import Iterate
from tensorglm._fitting.problem import Problem
from tensorglm._fitting.solver import Options, Solution, descend
from tensorglm._fitting.starts import (
    Known,
    covariates_only,
    known_values,
    start_from,
    with_components,
)
from tensorglm._fitting.support import unsupported, weakest_rise
from tensorglm._multilinear import truncation_energy
from tensorglm._structures import CP, Tucker
from tensorglm._types import Array
from tensorglm.errors import InputError

_MOST_STARTS = 5
# The residuals hold signal if they stand out by this factor from so many flips of their signs.
_MARGIN, _FLIPS = 1.1, 8
# Residuals this many times smaller than every component hold nothing to replace one with.
_NEGLIGIBLE = 10.0
_MOST_PEAKS = 10
_WITHOUT = Options(tol=1e-4, maxiter=8, polish=False)


def best_fit(problem: Problem, options: Options, given: Sequence[Known] | None = None) -> Solution:
    """Fit from the spectral start or the `given` values, then from more starts if in doubt."""
    null = covariates_only(problem)
    cold: list[Known] = [None] * len(problem.terms)
    if null is None:
        solution = _fit_without_null(problem, options)
    else:
        problem = problem.with_response(null.problem.response)
        solution = _resume_within_range(problem, null.eta, given or cold, options)
    if solution is None:
        family = problem.likelihood.family
        raise InputError(
            f"No starting value keeps every mean within the range of the {family.name} family "
            f"under the {family.link_name} link. Add an intercept, or use a "
            "link that has no bounds, such as the log."
        )
    if null is None or problem.linear:
        return solution
    found = [solution]
    automatic = options.n_starts == "auto"
    doubtful = automatic and given is None and _is_doubtful(solution)
    if automatic and given is None and solution.converged and not doubtful:
        others = (resume(problem, null.eta, k, options) for k in _missed_signal_starts(solution))
        found += [other for other in others if other is not None]
    surveyed = _best_of_peaks(solution, options) if doubtful else None
    found[0] = surveyed or solution
    if not automatic or doubtful or len(found) > 1:
        rng = np.random.default_rng(options.seed)
        for _ in range(1, _MOST_STARTS if automatic else options.n_starts):
            found.append(descend(start_from(problem, null.eta, cold, rng), options))
            merits = [each.iterate.merit for each in found]
            if automatic and times_best(merits, found[0].iterate) > 1:
                break
            if surveyed and merits[0] == min(merits):
                break
    best = found[0]
    for other in found[1:]:
        best = better(best, other)
    best = _or_zero(best, options)
    result = replace(best, optima=tuple(s.iterate.merit for s in found))
    if "information" in vars(best):  # it has been factorised, to judge the ranks
        vars(result)["information"] = best.information
    return result


def without_noise(solution: Solution, options: Options) -> Solution:
    """The fit that is left once every component that could be noise has been removed."""
    while smaller := unsupported(solution):
        index, lower = next(iter(smaller.items()))
        term = None if lower is None else replace(solution.problem.terms[index], structure=lower)
        solution = best_fit(solution.problem.with_term(index, term), options)
    return solution


def resume(
    problem: Problem, eta: Array, known: Sequence[Known], options: Options
) -> Solution | None:
    """Descend from earlier values; None if they put a mean outside the family's range."""
    start = start_from(problem, eta, known)
    return descend(start, options) if np.isfinite(start.objective) else None


def resume_from(problem: Problem, near: Iterate, options: Options) -> Solution | None:
    return resume(problem, near.eta, known_values(near), options)


def or_continued(solution: Solution, near: Solution, options: Options) -> Solution:
    """The better of a fit and one continued from a neighbour's, if their objectives agree."""
    if solution.adjusted is not None or any(block.penalised for block in solution.problem.blocks):
        return solution
    return better(solution, resume_from(solution.problem, near.iterate, options))


def _resume_within_range(
    problem: Problem, eta: Array, known: Sequence[Known], options: Options
) -> Solution | None:
    """A given B comes without its covariate effects, and may need shortening to be valid."""
    for _ in range(10):
        if (solution := resume(problem, eta, known, options)) or not any(known):
            return solution
        known = [value and (value[0], value[1].scaled(0.5)) for value in known]
    return None


def better(first: Solution, second: Solution | None) -> Solution:
    """The lower of two solutions. Between equals, the one that converged, and then the first."""
    if second is None:
        return first
    gap = first.iterate.merit - second.iterate.merit
    if abs(gap) <= _same_within(first.iterate):
        return second if second.converged and not first.converged else first
    return second if gap > 0 else first


def times_best(optima: Sequence[float], iterate: Iterate) -> int:
    """How many starts ended at the lowest optimum."""
    return sum(value <= min(optima) + 100 * _same_within(iterate) for value in optima)


def _same_within(iterate: Iterate) -> float:
    return 1e-8 * iterate.objective


def _is_doubtful(solution: Solution) -> bool:
    if not solution.converged or solution.diverging:
        return not solution.information.separated
    return bool(solution.information.unidentified or unsupported(solution))


def _or_zero(solution: Solution, options: Options) -> Solution:
    """Under a penalty on all blocks, B = 0 is always a local optimum, and may be the best."""
    for index, term in enumerate(solution.problem.terms):
        if term.penalty.on == "all" and not term.structure.linear:
            iterate, known = solution.iterate, known_values(solution.iterate)
            known[index] = (term.structure, iterate.points[index].scaled(0.0))
            zero = resume(iterate.problem, iterate.eta, known, options)
            if zero is not None:
                solution = better(zero, solution)
    return solution


def _fit_without_null(problem: Problem, options: Options) -> Solution | None:
    linearised = problem.likelihood.linearised() if problem.terms else None
    if linearised is None:
        return None
    rough = best_fit(problem.with_response(linearised), replace(options, n_starts=1)).iterate
    return resume_from(problem, rough, options)


def _missed_signal_starts(solution: Solution) -> Iterator[list[Known]]:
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
    residuals = weight.whitened(_unexplained(solution, score[:, None], 4 * problem.penalised)[:, 0])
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


def _best_of_peaks(solution: Solution, options: Options) -> Solution | None:
    """The best of a fit and those from other peaks of the score array; None if there are none."""
    best = None
    for start in _starts_from_other_peaks(solution, np.random.default_rng([options.seed, 1])):
        best = best or solution
        target = best.iterate.objective * (1 - 1e-6)
        # Most are given up after a few steps, once it is clear that they will not get there.
        trial = descend(start, options.rough(0.0), target).iterate
        if trial.merit < best.iterate.merit - 1e-6 * best.iterate.objective:
            best = descend(trial, options)
    return best


def _starts_from_other_peaks(solution: Solution, rng: np.random.Generator) -> Iterator[Iterate]:
    """Starts with another peak of the residuals' score array in that component's place."""
    iterate, problem = solution.iterate, solution.problem
    held = problem.with_dispersion_fixed()
    for index, lower in unsupported(solution).items():
        structure, known = problem.terms[index].structure, known_values(iterate)
        if lower is None or not (isinstance(structure, CP) and structure.grows):
            continue
        without = start_from(held.changed(index, structure=lower), iterate.eta, known)
        if not np.isfinite(without.objective):
            continue
        without = descend(without, _WITHOUT).iterate
        ascent, known = problem.score_array(index, without.working.score), known_values(without)
        for one in islice(structure.other_peaks(ascent, iterate.points[index], rng), _MOST_PEAKS):
            known[index], eta = with_components(
                problem, without.eta, index, without.points[index], one
            )
            start = start_from(problem, eta, known)
            if np.isfinite(start.objective):
                yield start
