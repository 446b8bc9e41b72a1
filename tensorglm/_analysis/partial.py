"""A fit's partial tests of covariates, and what they say about its Wald tests."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from functools import cached_property, partial
from typing import Any

import numpy as np

from tensorglm._analysis.record import Record
from tensorglm._inference.classes import classes_in, has_classes, over_pairs, pair_of, whole_of
from tensorglm._inference.fit import Fit
from tensorglm._inference.groups import by_subject, clusters_for
from tensorglm._inference.lack_of_fit import ranks_suffice
from tensorglm._inference.outcome import LEVEL, Outcome
from tensorglm._inference.partial import PartialTests
from tensorglm._runtime import progress_bar
from tensorglm._types import Array
from tensorglm.errors import InvalidTestError


class Partials:
    """They are computed when first asked for. Without the rows, only the stored ones are known."""

    def __init__(
        self, record: Record, fit: Fit | None, running: Callable[[], AbstractContextManager[None]]
    ) -> None:
        self._record, self._fit, self._running = record, fit, running
        self.known = dict(record.partial_tests)
        #: For all the subjects, or for each pair of classes.
        self._tests: dict[tuple[int, ...], PartialTests] = {}
        #: Whether every term's ranks are supported and show no lack of fit; None until needed.
        self.ranks_suffice = record.ranks_suffice

    def __getstate__(self) -> dict[str, Any]:
        """The nuisance model is large, and quick to fit again."""
        return {**vars(self), "_tests": {}}

    @cached_property
    def columns(self) -> dict[str, list[int]]:
        """Of each covariate but the intercept, and of each term of several columns.

        There are none where no rank or penalty could be wrong, since Wald's tests then hold.
        """
        description = self._record.description
        curved = {column for own in self._record.splines.values() for column in own}
        names = {name: [i] for i, name in enumerate(description.exog_names) if i not in curved}
        names |= {label: own for label, own in description.exog_terms.items() if len(own) > 1}
        if self._fit is None:
            return {name: own for name, own in names.items() if name in self.known}
        problem = self._fit.solution.problem
        matrix, width = problem.covariates.matrix, problem.response.family.width
        varies = np.any([np.ptp(matrix[k::width], axis=0) > 0 for k in range(width)], axis=0)
        kept = {name: own for name, own in names.items() if varies[own].all()}
        return {} if problem.ordinary else kept

    def named(self, name: str) -> Outcome | str:
        """The test of one of `columns`, or why there is none."""
        if name not in self.known:
            self.known[name] = self._run(self._matrix(name), np.zeros(len(self.columns[name])))
        return self.known[name]

    def each(self, names: Sequence[str]) -> dict[str, Outcome | str]:
        """The same for several. A factor with many levels has a test for each, which takes time."""
        missing = [name for name in names if name not in self.known]
        if missing:
            with self._running(), progress_bar("Partial tests", len(missing)) as advance:
                for name in missing:
                    self.named(name)
                    advance()
        return {name: self.known[name] for name in names}

    def randomized(self, name: str) -> Outcome | str:
        """The same for a covariate that was assigned at random. It needs the rows."""
        return self._run(self._matrix(name), np.zeros(len(self.columns[name])), randomized=True)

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
        for name in self.each(list(self.columns)):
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

    def _run(self, matrix: Array, values: Array, randomized: bool = False) -> Outcome | str:
        assert self._fit is not None
        problem, width = self._fit.solution.problem, self._record.family.width
        whole = problem, self._fit.solution.iterate.eta, self._fit.assumptions.clusters

        def test(rows: Array, *pair: int) -> Outcome:
            part, near, given, _, columns, _ = pair_of(*whole, *pair) if pair else whole_of(*whole)
            if pair not in self._tests:
                self._tests[pair] = PartialTests(by_subject(part), near)
            rows = rows[:, columns]
            clusters = clusters_for(part, part.covariates.matrix @ rows.T, given)
            return self._tests[pair].test(rows, values[: len(rows)], clusters, randomized)

        try:
            with self._running():
                if not has_classes(problem):
                    return test(matrix)
                classes, constraints = classes_in(matrix, values, width)
                of_pair = partial(test, np.tile(constraints, width))
                return over_pairs(problem, classes, of_pair, len(constraints))
        except InvalidTestError as error:
            return str(error)


def dispute(names: Iterable[str] | None, test: str = "Wald test") -> str:
    """The warning for covariates by name, or for another hypothesis about them."""
    what = "this hypothesis" if names is None else ", ".join(map(repr, names))
    return (
        f"The {test} of {what} rejects, but the partial test does not confirm it. What the ranks "
        "or the penalty miss of an array's signal passes to covariates that correlate with it. "
        "Report partial_test(name), which holds at any rank."
    )
