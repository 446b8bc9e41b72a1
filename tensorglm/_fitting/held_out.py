"""Choosing between low ranks and full rank by how well each predicts held-out rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tensorglm._fitting.choices import Selection, Trial
from tensorglm._fitting.criteria import Criterion
from tensorglm._fitting.iterative import is_iterative
from tensorglm._fitting.problem import Problem
from tensorglm._fitting.search import best_fit
from tensorglm._fitting.solver import Options, Solution
from tensorglm._fitting.starts import covariates_only, known_values
from tensorglm._fitting.subject_space import with_spans
from tensorglm._fitting.tuning import tune_in_turn, untuned
from tensorglm._runtime import progress_bar, without_bars
from tensorglm._structures import Structure
from tensorglm._types import Array

_RANKS = (1, 2, 3, 4, 6, 8, 12)
# Full rank makes no assumption, so a low rank must beat it by this many standard errors.
MARGIN = 1.0


class _Candidate(NamedTuple):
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
        low: list[_Candidate] = []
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


def _is_promising(lower: _Candidate, last: _Candidate, full: _Candidate) -> bool:
    """Did the last rank gain, and would one more gain as large bring it past full rank?"""
    gain = lower.trial.score - last.trial.score
    return _is_clearly_better(last, lower) and last.trial.score - gain < full.trial.score


def _is_clearly_better(candidate: _Candidate, other: _Candidate) -> bool:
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
) -> _Candidate:
    problem = with_spans(problem.changed(index, structure=structure), options.seed)
    if untuned(problem) and not is_iterative(problem) and (null := covariates_only(problem)):
        held = problem.with_likelihood(null.problem.likelihood.with_dispersion_fixed())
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
    score = losses.sum() / (times @ problem.likelihood.freq_weights)
    df = whole.information.term_dfs[index]
    trial = Trial(structure, float(score), df, whole.iterate.deviance, whole.converged)
    return _Candidate(trial, losses[times > 0] / times[times > 0])
