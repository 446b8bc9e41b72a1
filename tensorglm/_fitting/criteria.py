"""How fits are compared: information criteria, and deviance on held-out rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np
from scipy import optimize

from tensorglm._fitting.problem import Problem, Term
from tensorglm._fitting.solver import Solution
from tensorglm._fitting.subject_space import with_spans
from tensorglm._likelihoods import Likelihood
from tensorglm._types import Array
from tensorglm.errors import InputError

_FOLDS = 5
# A low-rank term also searches for its directions, which its df does not count: a component of
# noise lowers the deviance by at least twice its parameters. GCV charges for that.
_SEARCH_COST = 2.0


@dataclass(frozen=True)
class Criterion:
    """Smaller is better. `splits` holds (training rows, held-out rows) for "cv"."""

    name: str
    splits: tuple[tuple[Array, Array], ...] = ()
    #: The scale is estimated although the family has none.
    quasi: bool = False
    #: The best score is wanted only to compare candidates by, and a coarse path will do.
    quick: bool = False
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
            return _restricted_deviance(solution, self.quasi)
        # GCV sets all leverages equal. Near separation they are far from equal, and its own formula
        # would always choose the weakest penalty.
        if self.name == "loo" or (self.name == "gcv" and likelihood.family.fixed_scale):
            hat_values = solution.information.hat_values()
            return likelihood.left_out_deviance(iterate.eta, hat_values) / n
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


def _restricted_deviance(solution: Solution, quasi: bool) -> float:
    """Minus twice the restricted log-likelihood at its best scale, up to a constant.

    The coefficients are integrated out by Laplace's approximation, with the expected information.
    """
    iterate, likelihood = solution.iterate, solution.problem.likelihood
    family, determinants = likelihood.family, solution.information.log_determinant_ratio()
    if family.fixed_scale and not quasi:
        return iterate.merit + determinants
    free = solution.problem.unpenalised_size
    left, penalty = likelihood.n - free, iterate.objective - iterate.deviance
    log_scale = np.log(max(iterate.objective / left, np.finfo(float).tiny))
    if quasi or family.least_squares or not np.isfinite(likelihood.loglike(iterate.eta, 1.0)):
        return float(left * log_scale + determinants)

    def at(log: float) -> float:
        scale = float(np.exp(log))
        return penalty / scale - 2 * likelihood.loglike(iterate.eta, scale) - free * log

    best = optimize.minimize_scalar(at, bounds=(log_scale - 3, log_scale + 3), method="bounded")
    return float(best.fun + determinants)


def make_criterion(
    choice: Any, problem: Problem, groups: Array | None, seed: int, quasi: bool, repeats: int = 1
) -> Criterion:
    """From a name, a scikit-learn-style splitter, or (train, test) pairs of row positions."""
    if isinstance(choice, str) and choice != "cv":
        return Criterion(choice, quasi=quasi)
    folds = _FOLDS if isinstance(choice, str) else choice
    return Criterion("cv", make_splits(folds, problem.likelihood, groups, seed, repeats))


def make_splits(
    choice: Any, likelihood: Likelihood, groups: Array | None, seed: int, repeats: int = 1
) -> tuple[tuple[Array, Array], ...]:
    """From a number of folds, which are drawn `repeats` times, a splitter, or the pairs."""
    n, rng = len(likelihood), np.random.default_rng(seed)
    if isinstance(choice, Integral):
        drawn = (_folds(int(choice), likelihood.classes, groups, rng) for _ in range(repeats))
        pairs: Iterable[Any] = [pair for each in drawn for pair in each]
    elif hasattr(choice, "split"):
        extra = {} if groups is None else {"groups": groups}
        try:
            pairs = list(choice.split(np.zeros((n, 1)), likelihood.y, **extra))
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
    return splits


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
