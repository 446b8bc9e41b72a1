"""How fits are compared: information criteria, and deviance on held-out rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tensorglm._fitting.problem import Problem
from tensorglm._fitting.solver import Solution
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

    def score(
        self, solution: Solution, folds: Sequence[Solution], tests: Sequence[Problem]
    ) -> float:
        if self.name == "cv":
            pairs = zip(folds, tests, strict=True)
            total = sum(
                test.likelihood.working(fit.iterate.predict(test)).deviance for fit, test in pairs
            )
            return total / sum(test.likelihood.n for test in tests)
        iterate, likelihood = solution.iterate, solution.problem.likelihood
        n, left = likelihood.n, solution.df_resid
        if not left > 0:
            return np.inf
        if self.name == "gcv" and likelihood.family.fixed_scale:
            # GCV sets all leverages equal. Near separation they are far from equal, and its own
            # formula would always choose the weakest penalty.
            hat_values = solution.information.system.hat_values()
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
        df = solution.information.df + likelihood.family.estimates_dispersion
        return float(misfit + df * (np.log(n) if self.name == "bic" else 2.0))

    def require_finite(self, best: float) -> None:
        if not best < np.inf:
            raise InputError(
                f"No candidate has a finite {self.name.upper()} score, so there is none to choose: "
                "each predicts some held-out mean outside the family's range. Use a link that has "
                "no bounds, such as the log, or another criterion."
            )

    def divide(self, problem: Problem) -> tuple[list[Problem], list[Problem]]:
        """The training and held-out problems. A learned basis is learned again for each."""
        trains, tests = [], []
        for train, test in self.splits:
            relearned = problem.with_terms(
                [
                    term
                    if term.relearn is None
                    else replace(term, arrays=replace(term.arrays, cohort=term.relearn(train)))
                    for term in problem.terms
                ]
            )
            trains.append(relearned.take(train))
            tests.append(relearned.take(test))
        return trains, tests


def make_criterion(
    choice: Any, problem: Problem, groups: Array | None, seed: int, quasi: bool
) -> Criterion:
    """From a name, a scikit-learn-style splitter, or (train, test) pairs of row positions."""
    if isinstance(choice, str) and choice != "cv":
        return Criterion(choice, quasi=quasi)
    likelihood = problem.likelihood
    n = len(likelihood)
    if isinstance(choice, str):
        pairs: Iterable[Any] = _folds(likelihood.classes, groups, seed)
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
    return Criterion("cv", splits)


def _folds(strata: Array, groups: Array | None, seed: int) -> list[tuple[Array, Array]]:
    """Shuffled folds that keep groups whole, or else keep the classes balanced."""
    rng = np.random.default_rng(seed)
    if groups is None:
        shuffled = rng.permutation(len(strata))
        labels = np.argsort(shuffled[np.argsort(strata[shuffled], kind="stable")]) % _FOLDS
    else:
        labels = rng.permutation(groups.max() + 1)[groups] % _FOLDS
    return [(labels != fold, labels == fold) for fold in np.unique(labels)]
