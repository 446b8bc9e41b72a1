"""Choosing ranks: a greedy walk between neighbouring structures, or a given list."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from tensorglm._fitting.choices import Selection, Trial
from tensorglm._fitting.criteria import Criterion
from tensorglm._fitting.problem import Problem
from tensorglm._fitting.search import or_continued
from tensorglm._fitting.solver import Options, Solution
from tensorglm._runtime import progress_bar, without_bars
from tensorglm._structures import Structure
from tensorglm.errors import InputError

#: Fits a problem, tuning whatever it leaves open. The positions are its rows in the whole.
Fitter = Callable[[Problem, Options, int | None], Solution]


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
                    fits[0].information.term_dfs[index],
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
    return problem.changed(index, structure=structure, selected=True)


def _has_room(problem: Problem, index: int, structure: Structure, room: int) -> bool:
    size = _with_structure(problem, index, structure).unpenalised_size
    return room * size < len(problem.likelihood)
