"""Choosing ranks: by a criterion among neighbouring structures, or by held-out prediction."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tensorglm._fitting.choices import Selection, Trial
from tensorglm._fitting.criteria import Criterion
from tensorglm._fitting.problem import Problem
from tensorglm._fitting.restarts import best_fit, or_continued
from tensorglm._fitting.shortening import Shortened
from tensorglm._fitting.solver import Options, Solution
from tensorglm._fitting.spans import is_iterative, with_spans
from tensorglm._fitting.starts import covariates_only, known_values
from tensorglm._fitting.tuning import tune_in_turn, untuned
from tensorglm._runtime import progress_bar, without_bars
from tensorglm._structures import Structure
from tensorglm._types import Array
from tensorglm.errors import InputError

#: Fits a problem, tuning whatever it leaves open. The positions are its rows in the whole.
Fitter = Callable[[Problem, Options, int | None], Solution]
_RANKS = (1, 2, 3, 4, 6, 8, 12)
# Full rank makes no assumption, so a low rank must beat it by this many standard errors.
MARGIN = 1.0


def select(
    problem: Problem,
    index: int,
    criterion: Criterion,
    options: Options,
    fitter: Fitter,
    candidates: Sequence[Structure] | None = None,
) -> tuple[Solution, Selection]:
    """The best structure for one term. The walk starts from the structure that it has now."""
    options = replace(options.rough(1e-6), n_starts=1)
    trains, tests = criterion.divide(problem)
    problems = [problem, *trains]
    trials: dict[Structure, Trial] = {}
    leaders: list[Solution] = []

    def fit(fold: int, structure: Structure) -> Solution:
        part = _with_structure(problems[fold], index, structure)
        solution = fitter(part, options, fold - 1 if fold else None)
        return or_continued(solution, leaders[fold], options) if leaders else solution

    def leader() -> Trial:
        return min(trials.values(), key=lambda trial: trial.score)

    queue = list(candidates or [problem.terms[index].structure])
    with progress_bar("Selecting ranks") as advance, without_bars():
        while queue:
            for structure in queue:
                # The walk stays well clear of interpolation, where the criteria fall without end.
                room = 2 if trials and candidates is None else 1
                if not all(_has_room(part, index, structure, room) for part in problems):
                    continue
                fits = [fit(fold, structure) for fold in range(len(problems))]
                trials[structure] = Trial(
                    structure,
                    criterion.score(fits[0], fits[1:], tests),
                    fits[0].df_alike(index),
                    fits[0].iterate.deviance,
                    fits[0].converged,
                )
                if leader().structure == structure:
                    leaders = fits
                advance()
            if not trials:
                raise InputError(
                    f"Every candidate for {problem.terms[index].name!r} has at least as many "
                    "parameters as there are subjects to fit it. Use a basis or a penalty."
                )
            best = leader().structure
            around = (
                [] if candidates else [*best.larger(), *list(best.smaller())[: len(best.shape)]]
            )
            tried = {*trials, *queue}
            queue = [s for s in around if s is not None and s not in tried]
    ordered = tuple(sorted(trials.values(), key=lambda trial: trial.score))
    criterion.require_finite(ordered[0].score)
    return leaders[0], Selection(criterion.name, ordered)


def _with_structure(problem: Problem, index: int, structure: Structure) -> Problem:
    return problem.changed_alike(index, structure=structure, selected=True)


def _has_room(problem: Problem, index: int, structure: Structure, room: int) -> bool:
    size = _with_structure(problem, index, structure).unpenalised_size
    return room * size * problem.response.family.width < len(problem.likelihood)


class _ScoredRanks(NamedTuple):
    trial: Trial
    #: Each row's mean deviance over the times that it was held out.
    losses: Array


def choose_by_prediction(
    problem: Problem,
    index: int,
    criterion: Criterion,
    options: Options,
    fitter: Callable[[Problem, int | None], Solution],
) -> Selection:
    """Full rank, then ranks from 1 upwards while they improve; all on the same folds.

    `fitter` fits a fold, or all the rows, where the folds cannot tune the penalties themselves.
    """
    at_ranks = problem.terms[index].candidates
    assert at_ranks is not None
    with progress_bar("Selecting ranks") as advance, without_bars():
        full = _scored(problem, index, at_ranks("full"), criterion, options, fitter)
        low: list[_ScoredRanks] = []
        for rank in _RANKS:
            advance()
            structure = at_ranks(rank)
            if structure.size >= full.trial.structure.size:
                break
            low.append(_scored(problem, index, structure, criterion, options, fitter))
            if len(low) > 1 and not _is_promising(low[-2], low[-1], full):
                break
    ranked = sorted([full, *low], key=lambda candidate: candidate.trial.score)
    criterion.require_finite(ranked[0].trial.score)
    if not _is_clearly_better(ranked[0], full):
        ranked.sort(key=lambda candidate: candidate is not full)
    return Selection(criterion.name, tuple(candidate.trial for candidate in ranked))


def _is_promising(lower: _ScoredRanks, last: _ScoredRanks, full: _ScoredRanks) -> bool:
    """Did the last rank gain, and would one more gain as large bring it past full rank?"""
    gain = lower.trial.score - last.trial.score
    return _is_clearly_better(last, lower) and last.trial.score - gain < full.trial.score


def _is_clearly_better(candidate: _ScoredRanks, other: _ScoredRanks) -> bool:
    if not np.isfinite(other.trial.score + candidate.trial.score):
        return bool(np.isfinite(candidate.trial.score))
    gains = other.losses - candidate.losses
    return bool(gains.mean() > MARGIN * gains.std() / np.sqrt(len(gains)))


def _scored(
    problem: Problem,
    index: int,
    structure: Structure,
    criterion: Criterion,
    options: Options,
    fitter: Callable[[Problem, int | None], Solution],
) -> _ScoredRanks:
    problem = Shortened(problem.changed_alike(index, structure=structure)).problem
    problem = with_spans(problem, options.seed)
    if untuned(problem) and not is_iterative(problem) and (null := covariates_only(problem)):
        held = problem.with_response(null.problem.response).with_dispersion_fixed()
        stop = tune_in_turn(held, null.eta, options, lambda _: replace(criterion, quick=True))[0]
        folds, tests = stop.solutions, stop.tests
        whole = best_fit(
            stop.problem, replace(options.rough(1e-3), n_starts=1), known_values(folds[0].iterate)
        )
    else:
        trains, tests = criterion.divide(problem)
        whole, folds = fitter(problem, None), [fitter(part, k) for k, part in enumerate(trains)]
    losses, times = np.zeros((2, len(problem.likelihood)))
    for (_, rows), fold, test in zip(criterion.splits, folds, tests, strict=True):
        np.add.at(losses, rows, fold.iterate.held_out_deviances(test))
        np.add.at(times, rows, 1)
    score = float(losses.sum() / sum(test.likelihood.n for test in tests))
    trial = Trial(structure, score, whole.df_alike(index), whole.iterate.deviance, whole.converged)
    return _ScoredRanks(trial, losses[times > 0] / times[times > 0])
