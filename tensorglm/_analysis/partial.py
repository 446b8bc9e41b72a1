"""A fit's partial tests of covariates, and what they say about its Wald tests."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from tensorglm._analysis.record import Record
from tensorglm._fitting import Covariates, Problem
from tensorglm._inference.fit import Fit
from tensorglm._inference.groups import clusters_for, for_covariates
from tensorglm._inference.lack_of_fit import ranks_suffice
from tensorglm._inference.nuisance import Nuisance, fit_nuisance
from tensorglm._inference.outcome import LEVEL, Outcome
from tensorglm._inference.partial import PartialTests
from tensorglm._types import Array
from tensorglm.errors import InvalidTestError

_SEPARATED = (
    "This covariate predicts some rows perfectly, so the partial test has a p-value, but no finite "
    "effect or interval."
)


class Partials:
    """They are computed when first asked for. Without the rows, only the stored ones are known."""

    def __init__(
        self, record: Record, fit: Fit | None, running: Callable[[], AbstractContextManager[None]]
    ) -> None:
        self._record, self._fit, self._running = record, fit, running
        self.known = dict(record.partial_tests)
        #: Whether every term's ranks are supported and show no lack of fit; None until needed.
        self.ranks_suffice = record.ranks_suffice

    def __getstate__(self) -> dict[str, Any]:
        """The nuisance model is large, and quick to fit again."""
        return {name: value for name, value in vars(self).items() if name != "_nuisance"}

    @cached_property
    def columns(self) -> dict[str, list[int]]:
        """Of each covariate but the intercept, and of each term of several columns.

        There are none where no rank or penalty could be wrong, since Wald's tests then hold.
        """
        description = self._record.description
        names = {name: [position] for position, name in enumerate(description.exog_names)}
        names |= {label: own for label, own in description.exog_terms.items() if len(own) > 1}
        if self._fit is None:
            return {name: own for name, own in names.items() if name in self.known}
        problem = self._fit.solution.problem
        varies = np.ptp(problem.covariates.matrix, axis=0) > 0
        kept = {name: own for name, own in names.items() if varies[own].all()}
        return {} if problem.ordinary else kept

    def named(self, name: str) -> Outcome | str:
        """The test of one of `columns`, or why there is none."""
        if name not in self.known:
            self.known[name] = self._run(self._matrix(name), np.zeros(len(self.columns[name])))
        return self.known[name]

    def disputes(self, name: str) -> bool:
        """Should a Wald test that rejects one of `columns` be doubted?"""
        return self._casts_doubt(self.named(name))

    def disputes_hypothesis(self, matrix: Array, values: Array) -> bool:
        """The same for any independent constraints on the covariates."""
        involved = np.flatnonzero(matrix.any(axis=0)).tolist()
        singles = {own[0]: name for name, own in self.columns.items() if len(own) == 1}
        if not set(involved) <= set(singles):
            return False
        for name, own in self.columns.items():
            if own == involved and len(matrix) == len(own) and not values.any():
                return self.disputes(name)
        if self._fit is None:
            return any(self.disputes(singles[column]) for column in involved)
        return self._casts_doubt(self._run(matrix, values))

    def complete(self) -> None:
        """Work out all that a file keeps."""
        for name in self.columns:
            self.disputes(name)

    def _casts_doubt(self, test: Outcome | str) -> bool:
        """A Wald test goes wrong where the ranks miss some signal and the covariate shares it.

        With no sign of either, a partial test that does not reject is only the less precise.
        """
        if isinstance(test, str):
            return True
        if test.pvalue <= LEVEL:
            return False
        if test.predictable is None or test.predictable <= LEVEL:
            return True
        if self.ranks_suffice is None and self._fit is not None:
            with self._running():
                self.ranks_suffice = ranks_suffice(self._fit)
        return not self.ranks_suffice

    def _matrix(self, name: str) -> Array:
        return np.eye(len(self._record.description.exog_names))[self.columns[name]]

    def _run(self, matrix: Array, values: Array) -> Outcome | str:
        assert self._fit is not None
        problem, given = self._fit.solution.problem, self._fit.assumptions.clusters
        design = problem.covariates.matrix
        try:
            with self._running():
                clusters = clusters_for(problem, design @ matrix.T, given)
                test = PartialTests(self._nuisance, design, clusters).test(matrix, values)
        except InvalidTestError as error:
            return str(error)
        if test.effect is None or not _separates(problem, self._nuisance.eta, matrix[0]):
            return test
        # The p-value stands, but the estimate is only where the iterations stopped.
        effect = float(np.copysign(np.inf, test.effect))
        return replace(test, effect=effect, sd=np.inf, warnings=(*test.warnings, _SEPARATED))

    @cached_property
    def _nuisance(self) -> Nuisance:
        assert self._fit is not None
        solution = self._fit.solution
        problem = for_covariates(solution.problem, self._fit.assumptions.clusters)
        return fit_nuisance(problem, solution.iterate.eta)


def _separates(problem: Problem, eta: Array, contrast: Array) -> bool:
    """Does this combination of the covariates rest on rows that are predicted perfectly?"""
    likelihood, covariates = problem.likelihood, problem.covariates
    perfect = likelihood.perfectly_fitted(eta)
    if not perfect.any() or perfect.all():
        return bool(perfect.any())
    rest = Covariates(covariates.matrix[~perfect], likelihood.family.absorbs_intercept)
    null, contrast = rest.null * rest.lengths[:, None], contrast / rest.lengths
    return bool(np.linalg.norm(contrast @ null) > 1e-7 * np.linalg.norm(contrast))


def dispute(names: Iterable[str] | None, test: str = "Wald test") -> str:
    """The warning for covariates by name, or for another hypothesis about them."""
    what = "this hypothesis" if names is None else ", ".join(map(repr, names))
    return (
        f"The {test} of {what} rejects, but the partial test does not confirm it. What the ranks "
        "or the penalty miss of an array's signal passes to covariates that correlate with it. "
        "Report partial_test(name), which holds at any rank."
    )
