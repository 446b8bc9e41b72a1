"""A whole fit: choose the ranks, tune the penalties, and find the optimum."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tensorglm._fitting.criteria import Criterion, make_criterion
from tensorglm._fitting.problem import Problem
from tensorglm._fitting.search import best_fit, or_continued
from tensorglm._fitting.selection import select
from tensorglm._fitting.solver import Options, Solution
from tensorglm._fitting.starts import Known
from tensorglm._fitting.tuning import tuned_fit, untuned
from tensorglm._penalties import Penalty
from tensorglm._structures import Structure
from tensorglm._types import Array
from tensorglm.errors import InputError, TuningWarning, _warn


@dataclass(frozen=True)
class Procedure:
    """`groups` are integer codes, one for each row, that cross-validation keeps together."""

    options: Options
    tune: Any = None
    groups: Array | None = None
    quasi: bool = False

    def __post_init__(self) -> None:
        if self.tune is not None:
            require_criterion("tune", self.tune, ("gcv", "bic", "cv"))

    def fit(self, problem: Problem, given: Sequence[Known] | None = None) -> Solution:
        """Terms marked as `selected` have their ranks chosen by BIC first."""
        indices = [i for i, term in enumerate(problem.terms) if term.selected]
        if given is not None and (indices or untuned(problem)):
            _warn("`start` is not used while ranks or a penalty are being chosen.", TuningWarning)
        if indices:
            return self._selected(problem, indices * min(2, len(indices)), "bic")
        return self._at_ranks(problem, given)

    def select(
        self,
        problem: Problem,
        index: int,
        choice: Any,
        candidates: Sequence[Structure] | None,
        smallest: Structure,
    ) -> Solution:
        """Choose one term's ranks, after those of any other term that asks for it."""
        problem = problem.changed(index, structure=smallest)
        others = [i for i, term in enumerate(problem.terms) if term.selected and i != index]
        return self._selected(problem, [*others, index], choice, candidates)

    def _selected(
        self,
        problem: Problem,
        indices: Sequence[int],
        choice: Any,
        candidates: Sequence[Structure] | None = None,
    ) -> Solution:
        criterion = self._criterion(choice, problem)

        def fitter(part: Problem, options: Options, fold: int | None) -> Solution:
            inner = replace(self, options=options)
            if fold is not None:
                # Tuning within a fold divides that fold's own rows.
                rows = criterion.splits[fold][0]
                groups = self.groups
                groups = None if groups is None else np.unique(groups[rows], return_inverse=True)[1]
                listed = isinstance(self.tune, Sequence) and not isinstance(self.tune, str)
                inner = replace(inner, groups=groups, tune="cv" if listed else self.tune)
            return inner._at_ranks(part)

        selections = {}
        for index in indices:
            listed = candidates if index == indices[-1] else None
            leader, selections[index] = select(
                problem, index, criterion, self.options, fitter, listed
            )
            structure = selections[index].trials[0].structure
            problem = problem.changed(index, structure=structure, selected=True)
        solution = or_continued(self._at_ranks(problem), leader, self.options)
        return replace(solution, selections=selections)

    def _at_ranks(self, problem: Problem, given: Sequence[Known] | None = None) -> Solution:
        if not untuned(problem):
            return best_fit(problem, self.options, given)

        def criterion_for(penalty: Penalty) -> Criterion:
            default = "gcv" if penalty._quadratic and self._suits_gcv(problem) else "cv"
            return self._criterion(default if self.tune is None else self.tune, problem)

        return tuned_fit(problem, self.options, criterion_for)

    def _suits_gcv(self, problem: Problem) -> bool:
        """Here GCV comes close to cross-validation (benchmarks/tuning.py), and is quicker."""
        size = sum(term.structure.size for term in problem.terms if not term.structure.linear)
        roomy = problem.likelihood.n >= 5 * size
        return roomy and self.groups is None and not problem.likelihood.family.fixed_scale

    def _criterion(self, choice: Any, problem: Problem) -> Criterion:
        return make_criterion(choice, problem, self.groups, self.options.seed, self.quasi)


def require_criterion(argument: str, choice: Any, names: tuple[str, ...]) -> None:
    if isinstance(choice, str):
        known = choice in names
    else:
        known = hasattr(choice, "split") or isinstance(choice, Sequence)
    if not known:
        raise InputError(
            f"{argument}={choice!r} must be one of {', '.join(map(repr, names))}, a splitter with "
            "a split() method, or a list of (training, held-out) row positions."
        )
