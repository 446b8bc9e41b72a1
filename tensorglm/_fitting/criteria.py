"""How fits are compared: information criteria, and deviance on held-out rows.

Only rows that the others can predict are held out. A subject who is alone in a level has a
coefficient that no other row determines. So does one whose level's other subjects all have the
lowest response, say, since that coefficient is then infinite. Such a row's error is arbitrary, and
may outweigh those of all the others.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np

from tensorglm._fitting.blocks import Covariates, Term
from tensorglm._fitting.problem import Problem
from tensorglm._fitting.random_effects import left_out_deviance
from tensorglm._fitting.reml import restricted_deviance_of
from tensorglm._fitting.solver import Options, Solution, descend
from tensorglm._fitting.spans import with_spans
from tensorglm._fitting.starts import covariates_only
from tensorglm._likelihoods import Likelihood
from tensorglm._types import Array
from tensorglm.errors import InputError

_FOLDS = 5
# A low-rank term also searches for its directions, which its df does not count: a component of
# noise lowers the deviance by at least twice its parameters. GCV charges for that.
_SEARCH_COST = 2.0
Splits = tuple[tuple[Array, Array], ...]

_ROUNDING = 1e-8


@dataclass(frozen=True)
class Criterion:
    """Smaller is better. `splits` holds (training rows, held-out rows) for "cv"."""

    name: str
    splits: Splits = ()
    #: The scale is estimated although the family has none.
    quasi: bool = False
    #: The best score is wanted only to compare candidates by, and a coarse path will do.
    quick: bool = False
    #: For "loo" and "gcv", the rows that can be left out. The others keep their fitted values.
    predictable: Array | bool = True
    #: The arrays as each fold learned them, which serve every candidate.
    _learned: dict[Any, Any] = field(default_factory=dict, compare=False, repr=False)

    def score(
        self, solution: Solution, folds: Sequence[Solution], tests: Sequence[Problem]
    ) -> float:
        if self.name == "cv":
            pairs = zip(folds, tests, strict=True)
            total = sum(fit.iterate.held_out_deviances(test).sum() for fit, test in pairs)
            return total / sum(test.likelihood.n for test in tests)
        iterate, likelihood = solution.iterate, solution.problem.likelihood
        n, left = likelihood.n, solution.df_resid
        if not left > 0:
            return np.inf
        if self.name == "reml":
            return restricted_deviance_of(solution, self.quasi)
        # GCV sets all leverages equal. Near separation they are far from equal, and its own formula
        # would always choose the weakest penalty. It also needs rows that are independent.
        even = likelihood.independent and not likelihood.family.fixed_scale
        if self.name == "loo" or (self.name == "gcv" and not even):
            return (
                left_out_deviance(likelihood, iterate.eta, solution.information, self.predictable)
                / n
            )
        if self.name == "gcv":
            dfs = zip(solution.problem.terms, solution.information.term_dfs, strict=True)
            searched = sum(df for term, df in dfs if not term.structure.linear)
            charged = solution.information.df + (_SEARCH_COST - 1) * searched
            return iterate.deviance / n * (n / left) ** (2 * charged / (n - left or 1))
        if self.quasi and not likelihood.family.estimates_dispersion:
            misfit = n * np.log(iterate.deviance / n)
        else:
            misfit = -2 * likelihood.reported_loglike(iterate.eta, solution.natural_scale)
            if np.isnan(misfit):  # a family with a deviance and no density
                misfit = n * np.log(iterate.deviance / n)
        df = solution.information.df + likelihood.n_own_parameters
        return float(misfit + df * (np.log(n) if self.name == "bic" else 2.0))

    def require_finite(self, best: float) -> None:
        if not best < np.inf:
            raise InputError(
                f"No candidate has a finite {self.name.upper()} score, so there is none to choose: "
                "each predicts some held-out mean outside the family's range. Use a link that has "
                "no bounds, such as the log, or another criterion."
            )

    def divide(self, problem: Problem) -> tuple[list[Problem], list[Problem]]:
        """The training and held-out problems. What is learned is learned again for each."""
        trains, tests = [], []
        for train, test in self.splits:
            relearned = problem.with_terms([self._relearned(t, train) for t in problem.terms])
            if any(term.relearn for term in problem.terms):
                relearned = with_spans(relearned)
            trains.append(relearned.take(train))
            tests.append(relearned.take(test))
        return trains, tests

    def _relearned(self, term: Term, train: Array) -> Term:
        if term.relearn is None:
            return term
        if (key := (term.relearn, train.tobytes())) not in self._learned:
            self._learned[key] = term.relearn(train)
        return replace(term, arrays=self._learned[key], span=None)


def make_criterion(
    choice: Any, problem: Problem, groups: Array | None, seed: int, quasi: bool, repeats: int = 1
) -> Criterion:
    """From a name, a scikit-learn-style splitter, or (train, test) pairs of row positions."""
    if isinstance(choice, str) and choice in ("loo", "gcv"):
        return Criterion(choice, quasi=quasi, predictable=predictable_when_left_out(problem))
    if isinstance(choice, str) and choice != "cv":
        return Criterion(choice, quasi=quasi)
    folds = _FOLDS if isinstance(choice, str) else choice
    splits = make_splits(folds, problem.response, groups, seed, repeats)
    return Criterion("cv", with_predictable_rows(splits, problem))


def make_splits(
    choice: Any, likelihood: Likelihood, groups: Array | None, seed: int, repeats: int = 1
) -> Splits:
    """From a number of folds, which are drawn `repeats` times, a splitter, or the pairs.

    Those divide the subjects. The result lists each subject's rows.
    """
    width, rng = likelihood.family.width, np.random.default_rng(seed)
    classes, groups = likelihood.classes[::width], None if groups is None else groups[::width]
    n = len(classes)
    if isinstance(choice, Integral):
        drawn = (_folds(int(choice), classes, groups, rng) for _ in range(repeats))
        pairs: Iterable[Any] = [pair for each in drawn for pair in each]
    elif hasattr(choice, "split"):
        extra = {} if groups is None else {"groups": groups}
        coded = likelihood.family.response_kind in ("survival", "multinomial")
        target = classes if coded else likelihood.y
        try:
            pairs = list(choice.split(np.zeros((n, 1)), target, **extra))
        except ValueError as error:
            hint = " Pass groups= to fit()." if groups is None and "groups" in str(error) else ""
            raise InputError(f"The splitter {choice!r} failed: {error}{hint}") from error
    else:
        pairs = choice
    try:
        splits = tuple((np.arange(n)[train], np.arange(n)[test]) for train, test in pairs)
    except (TypeError, ValueError, IndexError):
        splits = ()
    if not splits or any(not a.size or not b.size or np.intersect1d(a, b).size for a, b in splits):
        raise InputError(
            f"Cross-validation needs a splitter, or pairs of training and held-out positions "
            f"among the {n} rows in use, which do not overlap and are not empty."
        )
    if likelihood.family.response_kind == "survival" and all(len(b) == 1 for _, b in splits):
        raise InputError(
            "These folds hold out one row at a time, and a Cox model's deviance compares the rows "
            "that are held out together. Use a few large folds, such as 5."
        )
    return tuple((likelihood.rows_of(train), likelihood.rows_of(test)) for train, test in splits)


def _folds(
    count: int, strata: Array, groups: Array | None, rng: np.random.Generator
) -> list[tuple[Array, Array]]:
    """Shuffled folds that keep groups whole, or else keep the classes balanced."""
    if groups is None:
        shuffled = rng.permutation(len(strata))
        labels = np.argsort(shuffled[np.argsort(strata[shuffled], kind="stable")]) % count
    else:
        labels = rng.permutation(groups.max() + 1)[groups] % count
    return [(labels != fold, labels == fold) for fold in np.unique(labels)]


def with_predictable_rows(splits: Splits, problem: Problem) -> Splits:
    """The folds, each holding out only the rows that its training rows can predict."""
    problem, matrix = problem.with_terms(()), problem.covariates.free.matrix
    width, kept = problem.response.family.width, []
    for train, test in splits:
        known = _determined(matrix[test], _informative(problem.take(train))[1])
        kept.append((train, test[known.reshape(-1, width).all(axis=1).repeat(width)]))
    # If most rows would go, as when whole sites are held out, the rest would be too few to judge.
    if 2 * sum(len(test) for _, test in kept) < sum(len(test) for _, test in splits):
        return splits
    return tuple((train, test) for train, test in kept if len(test))


def predictable_when_left_out(problem: Problem) -> Array:
    """For each row, whether all the others can predict it."""
    rows, covariates = _informative(problem)
    predictable = _determined(problem.covariates.free.matrix, covariates)
    leverages = np.square(covariates.basis).sum(axis=1)
    predictable[rows] = (leverages < 1 - _ROUNDING) | (problem.likelihood.freq_weights[rows] > 1)
    return predictable


def _informative(problem: Problem) -> tuple[Array, Covariates]:
    """The rows that the covariates alone do not predict perfectly, and their covariates."""
    rows, covariates = np.ones(len(problem.likelihood), bool), problem.covariates.free
    if (null := covariates_only(problem)) is not None:
        # A perfect prediction is approached slowly, so it shows only in a close fit.
        rows = ~problem.likelihood.perfectly_fitted(descend(null, Options(tol=1e-10)).iterate.eta)
    if rows.all() or not rows.any():
        return np.ones_like(rows), covariates
    matrix = problem.response.as_contrasts(covariates.matrix)
    return rows, Covariates(matrix[rows], covariates.beside_intercept)


def _determined(matrix: Array, known: Covariates) -> Array:
    """Which rows of `matrix` have a predictor that the known rows determine."""
    if known.beside_intercept:
        matrix = matrix - known.matrix.mean(axis=0)
    return np.asarray((np.abs(matrix @ known.null) <= _ROUNDING).all(axis=1))
