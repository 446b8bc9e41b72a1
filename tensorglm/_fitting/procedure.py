"""A whole fit: choose the ranks, tune the penalties, and find the optimum."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tensorglm._fitting.averaging import averaged_fit
from tensorglm._fitting.blocks import Term
from tensorglm._fitting.choices import Selection
from tensorglm._fitting.criteria import Criterion, make_criterion
from tensorglm._fitting.firth import bias_reduced, evenly_adjusted
from tensorglm._fitting.problem import Problem
from tensorglm._fitting.ranks import choose_by_prediction, select
from tensorglm._fitting.reml import beside_covariates, with_variances
from tensorglm._fitting.restarts import best_fit, or_continued
from tensorglm._fitting.shortening import Shortened
from tensorglm._fitting.solver import Options, Solution
from tensorglm._fitting.spans import grown, is_iterative, with_shared_spans, with_spans
from tensorglm._fitting.starts import Known
from tensorglm._fitting.tuning import tuned_fit, untuned
from tensorglm._structures import Structure
from tensorglm._types import Array
from tensorglm.errors import InputError, LimitError, TuningWarning, _warn

_ROWS_HELD_OUT = 400
_TUNINGS_WITH_VARIANCES = 4


@dataclass(frozen=True)
class Procedure:
    """`groups` are integer codes, one for each row, that cross-validation keeps together."""

    options: Options
    tune: Any = None
    groups: Array | None = None
    quasi: bool = False

    def __post_init__(self) -> None:
        if self.tune is not None:
            require_criterion("tune", self.tune, ("gcv", "loo", "bic", "cv", "reml"))

    def fit(self, problem: Problem, given: Sequence[Known] | None = None) -> Solution:
        """Terms marked as `selected` have their ranks chosen first, by BIC or by prediction."""
        if any(term.averaging for term in problem.terms):
            return self._averaged(problem, given)
        indices = problem.leaders(lambda term: term.selected)
        if given is not None and (indices or untuned(problem)):
            _warn("`start` is not used while ranks or a penalty are being chosen.", TuningWarning)
        problem, selections = self._cross_validated(self._with_first_variances(problem), indices)
        if indices := [index for index in indices if index not in selections]:
            solution = self._selected(problem, indices * min(2, len(indices)), "bic")
        else:
            solution = self._at_ranks(problem, None if selections else given)
        if not selections:
            return solution
        return replace(solution, selections={**selections, **solution.selections})

    def within(self, rows: Array) -> "Procedure":
        """For a fit to these rows alone, whose tuning must divide them anew."""
        groups = (
            None if self.groups is None else np.unique(self.groups[rows], return_inverse=True)[1]
        )
        listed = isinstance(self.tune, Sequence) and not isinstance(self.tune, str)
        return replace(self, groups=groups, tune="cv" if listed else self.tune)

    def _averaged(self, problem: Problem, given: Sequence[Known] | None) -> Solution:
        if self.options.bias_reduction:
            raise InputError(
                "bias_reduction=True corrects a maximum-likelihood fit, and a tensor() term is "
                "already shrunk. Leave it out, or use tucker()."
            )
        if given is not None:
            _warn("`start` is not used in a model with a tensor() term.", TuningWarning)
        rest = self.fit(problem.with_terms([term for term in problem.terms if not term.averaging]))
        return averaged_fit(problem, rest, self.groups, self.tune, self.options, self.quasi)

    def _cross_validated(
        self, problem: Problem, indices: Sequence[int]
    ) -> tuple[Problem, dict[int, Selection]]:
        """The problem at the ranks that predict best, for each of these terms that asks."""
        selections: dict[int, Selection] = {}
        problem = with_shared_spans(problem) if indices else problem
        for index in (index for index in indices if problem.terms[index].candidates):
            choice = "cv" if self.tune is None or isinstance(self.tune, str) else self.tune
            # With few subjects, the luck of one division would outweigh the differences.
            subjects = len(problem.response) // problem.response.family.width
            repeats = int(np.clip(_ROWS_HELD_OUT // subjects, 1, 3))
            criterion = make_criterion(
                choice, problem, self.groups, self.options.seed, self.quasi, repeats
            )
            fitter = partial(
                self._fold_fit, criterion, replace(self.options.rough(1e-6), n_starts=1)
            )
            selections[index] = choose_by_prediction(
                problem, index, criterion, self.options, fitter
            )
            problem = problem.changed_alike(index, structure=selections[index].trials[0].structure)
        return problem, problem.for_all_alike(selections)

    def _fold_fit(
        self, criterion: Criterion, options: Options, part: Problem, fold: int | None
    ) -> Solution:
        inner = self if fold is None else self.within(criterion.splits[fold][0])
        return replace(inner, options=options)._at_ranks(part)

    def select(
        self,
        problem: Problem,
        index: int,
        choice: Any,
        candidates: Sequence[Structure] | None,
        smallest: Structure,
    ) -> Solution:
        """Choose one term's ranks, after those of any other term that asks for it."""
        problem = self._with_first_variances(problem).changed_alike(index, structure=smallest)
        others = [i for i in problem.leaders(lambda term: term.selected) if i != index]
        problem, selections = self._cross_validated(problem, others)
        order = [*(i for i in others if i not in selections), index]
        solution = self._selected(problem, order, choice, candidates)
        return replace(solution, selections={**selections, **solution.selections})

    def _selected(
        self,
        problem: Problem,
        indices: Sequence[int],
        choice: Any,
        candidates: Sequence[Structure] | None = None,
    ) -> Solution:
        criterion = self._criterion(choice, problem)

        def fitter(part: Problem, options: Options, fold: int | None) -> Solution:
            return self._fold_fit(criterion, options, part, fold)

        selections = {}
        for index in indices:
            listed = candidates if index == indices[-1] else None
            leader, selections[index] = select(
                problem, index, criterion, self.options, fitter, listed
            )
            structure = selections[index].trials[0].structure
            problem = problem.changed_alike(index, structure=structure, selected=True)
        solution = or_continued(self._at_ranks(problem), leader, self.options)
        return replace(solution, selections=problem.for_all_alike(selections))

    def _at_ranks(self, problem: Problem, given: Sequence[Known] | None = None) -> Solution:
        problem = with_spans(problem, self.options.seed)
        if is_iterative(problem):
            return self._iteratively(problem, given)
        criterion_for = partial(self._tuning_criterion, problem)
        start = evenly_adjusted(problem) if self.options.bias_reduction else problem
        solution = self._first_fit(start, criterion_for, given)
        # A strength means something only at given variances, so the two are found in turn.
        for _ in range(_TUNINGS_WITH_VARIANCES if untuned(start) and start.n_variances else 0):
            settled = with_variances(solution, self.options, self.quasi)
            solution = tuned_fit(
                settled.problem.with_terms(start.terms), self.options, criterion_for
            )
            if np.allclose(solution.strengths, settled.strengths, rtol=0.01, atol=0):
                break
        solution = with_variances(solution, self.options, self.quasi)
        if self.options.bias_reduction:
            return bias_reduced(problem, solution, self.options)
        return solution

    def _first_fit(
        self,
        problem: Problem,
        criterion_for: Callable[[Term], Criterion],
        given: Sequence[Known] | None,
    ) -> Solution:
        if untuned(problem):
            short = Shortened(problem)
            return short.continued(
                tuned_fit(short.problem, self.options, criterion_for), self.options
            )
        return best_fit(problem, self.options, given)

    def _with_first_variances(self, problem: Problem) -> Problem:
        """Those that go with the covariates alone, which every fit starts from."""
        problem = problem if self.options.reml else problem.unrestricted()
        return beside_covariates(problem, self.quasi) if problem.terms else problem

    def _iteratively(self, problem: Problem, given: Sequence[Known] | None) -> Solution:
        if self.options.bias_reduction or problem.n_variances or problem.response.family.width > 1:
            raise LimitError(
                "Subjects and voxels are both too many for an exact full-rank fit, which random "
                "effects, splines, several classes and bias reduction need. Use a basis, low "
                "ranks or tensor()."
            )
        criterion_for = partial(self._tuning_criterion, problem)
        solution = self._first_fit(problem, criterion_for, given)

        def retune(near: Solution) -> Solution:
            pairs = zip(problem.terms, near.problem.terms, strict=True)
            wider = problem.with_terms([replace(term, span=its.span) for term, its in pairs])
            return tuned_fit(wider, self.options, criterion_for, near)

        return grown(solution, self.options, retune if untuned(problem) else None)

    def _tuning_criterion(self, problem: Problem, term: Term) -> Criterion:
        choice = self.tune
        if is_iterative(problem):
            # The spans were grown from every row's response, so no row can be held out of them.
            choice = choice or ("reml" if term.quadratic else "bic")
            if choice not in ("reml", "gcv", "bic") or (
                self.tune is None and self.groups is not None
            ):
                raise LimitError(
                    "Subjects and voxels are both too many to cross-validate a full-rank penalty. "
                    "Use a basis, give alpha, or pass tune='reml', which takes rows as independent."
                )
        elif choice is None and term.quadratic and self._suits_reml(problem):
            choice = "reml"
        elif choice is None and term.is_full_ridge and self._suits_leaving_one_out(problem, term):
            choice = "loo"
        elif choice is None:
            choice = "gcv" if term.quadratic and self._suits_gcv(problem) else "cv"
        if isinstance(choice, str) and choice == "reml" and not term.quadratic:
            raise InputError(
                f"tune='reml' needs a quadratic penalty, and {term.name!r} has {term.penalty!r}. "
                "Use ridge() or smooth(), or tune='cv'."
            )
        if isinstance(choice, str) and choice in ("gcv", "loo") and not problem.response.rowwise:
            raise InputError(
                f"tune={choice!r} leaves out one row at a time, which needs rows that enter the "
                "likelihood each by itself. For this model, use 'cv', 'reml' or 'bic'."
            )
        return self._criterion(choice, problem)

    def _suits_reml(self, problem: Problem) -> bool:
        """Other variances are estimated by it, and it does not take grouped rows as independent."""
        return bool(problem.n_variances) and not (
            self.groups is not None and problem.likelihood.independent
        )

    def _suits_leaving_one_out(self, problem: Problem, term: Term) -> bool:
        """Many real voxels give rows very unequal leverages, and GCV then penalises too little."""
        many = bool(term.candidates) or 2 * term.structure.size > problem.likelihood.n
        exact = problem.linear and all(each.quadratic for each in problem.terms)
        return many and exact and self.groups is None and problem.likelihood.independent

    def _suits_gcv(self, problem: Problem) -> bool:
        """Here GCV comes close to cross-validation (benchmarks/tuning.py), and is quicker."""
        size = sum(term.structure.size for term in problem.terms if not term.structure.linear)
        roomy = problem.likelihood.n >= 5 * size
        return (
            roomy
            and self.groups is None
            and problem.likelihood.independent
            and not problem.likelihood.family.fixed_scale
        )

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
