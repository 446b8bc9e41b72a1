"""A record, the rows behind it if they are still at hand, and what has been computed from them."""

import contextlib
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from tensorglm._analysis.parameters import Parameters
from tensorglm._analysis.partial import Partials
from tensorglm._analysis.record import Record
from tensorglm._design.design import Design
from tensorglm._inference.assumptions import few_clusters
from tensorglm._inference.estimate import Estimate
from tensorglm._inference.fit import Fit, rank_doubt
from tensorglm._inference.outcome import Outcome
from tensorglm._inference.score import score_test
from tensorglm._runtime import Settings, running
from tensorglm.errors import InputError, InvalidTestError, LimitError, NoDataError

#: The number of resamples and the seed of the tests that the summary shows and a file keeps.
DEFAULT_RESAMPLING = (999, 0)


@dataclass(frozen=True)
class Sample:
    """The rows behind a result, which a loaded one lacks."""

    model: Any
    design: Design
    fit: Fit
    settings: Settings


class Analysis:
    """Costly things are computed when first asked for, and kept. No answer ever changes."""

    def __init__(self, record: Record, sample: Sample | None = None) -> None:
        self.record, self._sample = record, sample
        self._tests = dict(record.tests)
        settings = None if sample is None else sample.settings
        fit = None if sample is None else sample.fit
        self.partials = Partials(record, fit, partial(running, settings))

    def __getstate__(self) -> dict[str, Any]:
        """The parameters refer to the estimate as it is here, and are quick to make again."""
        return {name: value for name, value in vars(self).items() if name != "parameters"}

    @property
    def has_rows(self) -> bool:
        return self._sample is not None

    def sample(self, what: str = "This") -> Sample:
        if self._sample is None:
            raise NoDataError(
                f"{what} needs the original rows, and a saved model does not hold them. "
                "Fit the model again where the data are."
            )
        return self._sample

    def running(self, n_jobs: int | None = None) -> AbstractContextManager[None]:
        settings = Settings() if self._sample is None else self._sample.settings
        return running(settings if n_jobs is None else Settings(n_jobs, settings.progress))

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters(self.record, self.running)

    def index(self, name: str | None) -> int:
        """The position of a tensor term, which needs no name if it is the only one."""
        names = [term.name for term in self.record.terms]
        if name is None and len(names) == 1:
            return 0
        if name not in names:
            asked = "Say which tensor term" if name is None else f"There is no tensor term {name!r}"
            raise InputError(f"{asked}; this model has {names or 'none'}.")
        return names.index(name)

    def score_test(self, index: int, n_resamples: int, seed: int) -> Outcome:
        fit = self.sample("A new test").fit
        return score_test(fit.solution, [index], fit.assumptions, fit.options, n_resamples, seed)

    def default_test(self, name: str, n_jobs: int | None = None) -> Outcome | str:
        """The test in the summary, or why there is none."""
        if name not in self._tests:
            try:
                with self.running(n_jobs):
                    self._tests[name] = self.score_test(self.index(name), *DEFAULT_RESAMPLING)
            except InvalidTestError as error:
                self._tests[name] = str(error)
        return self._tests[name]

    def known_test(self, name: str) -> Outcome | str | None:
        """The default test, if it takes no resampling to show it."""
        return self._tests.get(name)

    def wald_doubts(self) -> tuple[str, ...]:
        ranks = [rank_doubt(term.name) for term in self.record.terms if term.supported is False]
        return (*ranks, *few_clusters(self.record.description.n_clusters))

    def completed(self) -> Record:
        """The record as a file holds it: with every default test, and nothing left to compute."""
        for term in self.record.terms:
            self.default_test(term.name)
        self.partials.complete()
        return self._with_answers(self.parameters.stored())

    def detached(self) -> "Analysis":
        """With everything computed that fits in memory, so that nothing refers to a subject."""
        with self.running():
            for term in self.record.terms:
                _ = term.geometry.constant
                with contextlib.suppress(LimitError):
                    self.default_test(term.name)
            with contextlib.suppress(LimitError):
                self.partials.complete()
            try:
                estimate = self.parameters.stored()
            except LimitError:
                why = "the covariance did not fit in memory when the model was stored"
                estimate = self.record.estimate.replaced(None, why)
        return Analysis(self._with_answers(estimate))

    def _with_answers(self, estimate: Estimate) -> Record:
        return replace(
            self.record,
            estimate=estimate,
            tests=dict(self._tests),
            partial_tests=dict(self.partials.known),
            ranks_suffice=self.partials.ranks_suffice,
        )
