"""A record, the rows behind it if they are still at hand, and what has been computed from them."""

import contextlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._analysis.partial import Partials
from tensorglm._analysis.profile import profile_of
from tensorglm._analysis.record import Profile, Record
from tensorglm._arrays.measures import Footprints
from tensorglm._arrays.outliers import Extents
from tensorglm._design.design import Design
from tensorglm._inference.assumptions import few_clusters
from tensorglm._inference.covariance import Covariance
from tensorglm._inference.estimate import Estimate
from tensorglm._inference.fit import Fit, rank_doubt
from tensorglm._inference.outcome import Outcome, two_sided
from tensorglm._inference.score import score_test
from tensorglm._inference.subspace import StoredErrors, StoredSpan, listed
from tensorglm._inference.voxels import Voxels
from tensorglm._limits import MAX_MODEL_BYTES
from tensorglm._runtime import Settings, running
from tensorglm._structures import slices
from tensorglm._types import Array
from tensorglm.errors import InputError, InvalidTestError, LimitError, NoDataError

# What a saved covariance may take; the rest of the file is small beside it.
_ROOM = MAX_MODEL_BYTES - 2**20
# A covariance of up to so many parameters is written out in full, even where a span would do.
_SMALL = 1000
#: The number of resamples and the seed of the tests that the summary shows and a file keeps.
DEFAULT_RESAMPLING = (999, 0)


class Parameters:
    """The covariates' coefficients, then each term's entries that its anchors leave free."""

    def __init__(self, record: Record, running: Callable[[], AbstractContextManager[None]]) -> None:
        self._record, self._estimate, self._running = record, record.estimate, running
        self.anchors = [term.anchors for term in record.terms]

    @cached_property
    def names(self) -> pd.Index:
        names = list(self._record.description.exog_names)
        for term, structure in zip(self._record.terms, self._estimate.structures, strict=True):
            entries = [
                f"{term.name}.{f'factor{block - 1}' if block else 'core'}[{','.join(map(str, at))}]"
                for block, shape in enumerate(structure.block_shapes)
                for at in np.ndindex(shape)
            ]
            names += compress(entries, structure.free(term.anchors))
        return pd.Index(names)

    @cached_property
    def values(self) -> Array:
        return self._estimate.params(self.anchors)

    @cached_property
    def covariance(self) -> Covariance | None:
        estimate = self._estimate
        with self._running():
            if estimate.covariance is None:
                return None
            return estimate.covariance.mapped(lambda rows: estimate.anchored(self.anchors, rows)[1])

    @cached_property
    def voxels(self) -> list[Voxels]:
        """For each term. There must be a covariance."""
        return [
            Voxels(self._estimate, i, term.geometry) for i, term in enumerate(self._record.terms)
        ]

    @cached_property
    def errors(self) -> Array:
        if self.covariance is None:
            return np.full(len(self.values), np.nan)
        estimate = self._estimate
        pairs = list(zip(estimate.structures, estimate.subspaces, strict=True))
        parts = slices([len(estimate.gamma), *(s.size if a is None else a.size for s, a in pairs)])
        errors = [self.covariance.sd[part] for part in parts]
        with self._running():
            for index in np.flatnonzero([subspace is not None for _, subspace in pairs]):
                structure, own = estimate.structures[index], self.voxels[index].entry_errors()
                errors[index + 1] = own.ravel()[structure.free(())] if structure.linear else own
        return np.concatenate(errors)

    @property
    def covariate_errors(self) -> Array:
        """The first of `errors`, without the cost of a large term's."""
        with self._running():
            covariance, count = self._estimate.covariance, len(self._estimate.gamma)
        if covariance is None:
            return np.full(count, np.nan)
        return Covariance(covariance.root[:, :count], covariance.null[:, :count]).sd

    def covariance_of(self, matrix: Array) -> Covariance | None:
        """Of the rows of `matrix` times the parameters."""
        if self.covariance is None:
            return None
        estimate = self._estimate
        parts = slices(
            [len(estimate.gamma), *(structure.size for structure in estimate.structures)]
        )
        gradients = [matrix[:, part] for part in parts]
        for index in np.flatnonzero([subspace is not None for subspace in estimate.subspaces]):
            free = estimate.structures[index].free(self.anchors[index])
            gradients[index + 1] = np.zeros((len(matrix), len(free)))
            gradients[index + 1][:, free] = matrix[:, parts[index + 1]]
        with self._running():
            return estimate.covariance_of(self.covariance, gradients)

    def dfs(self, size: int) -> Any:
        with self._running():
            return self._estimate.parameter_dfs(size)

    def covariate_pvalues(self) -> Array:
        gamma = self._estimate.gamma
        with np.errstate(all="ignore"):
            return two_sided(gamma / self.covariate_errors, self.dfs(len(gamma)))

    def pvalues(self) -> Array:
        """NaN where a zero would mean a loss of rank."""
        with np.errstate(all="ignore"):
            values = two_sided(self.values / self.errors, self.dfs(len(self.values)))
        start = len(self._estimate.gamma)
        for structure in self._estimate.structures:
            values[[start + position for position in structure.rank_carriers()]] = np.nan
            start += structure.size
        return values

    def covariance_matrix(self) -> Array:
        if self.covariance is None:
            return np.full((len(self.names),) * 2, np.nan)
        with self._running():
            covariance, estimate = self.covariance, self._estimate
            if any(estimate.subspaces):
                estimate = estimate.explicit()
                assert estimate.covariance is not None
                covariance = estimate.covariance.mapped(
                    lambda r: estimate.anchored(self.anchors, r)[1]
                )
            root = np.where(covariance.estimable, covariance.root, np.nan)
            return root.T @ root

    def stored(self) -> Estimate:
        """The estimate without the rows. Terms too large for a file keep only their errors."""
        estimate = self._estimate
        stored = any(isinstance(each, StoredErrors | StoredSpan) for each in estimate.subspaces)
        with self._running():
            if (covariance := estimate.covariance) is None or stored:
                return estimate.replaced(covariance, estimate.withheld, estimate.subspaces)
            size = estimate.n_entries
            if 8 * size**2 <= _ROOM or not any(estimate.subspaces):
                if size <= max(_SMALL, 2 * covariance.root.shape[1]):
                    return estimate.explicit()
                covariance, subspaces = listed(
                    covariance, estimate.slices, estimate.subspaces, estimate.structures
                )
                return estimate.replaced(covariance, None, subspaces)
            large = enumerate(estimate.subspaces)
            return estimate.with_errors(
                [self.stored_errors(i) if its else None for i, its in large]
            )

    def stored_errors(self, index: int) -> StoredErrors:
        """The standard errors of one term. There must be a covariance."""
        structures, voxels = self._estimate.structures, self.voxels[index]
        if structures[index].linear:
            return StoredErrors(voxels.entry_errors(), voxels.standard_errors())
        part = slices([len(self._estimate.gamma), *(s.size for s in structures)])[index + 1]
        return StoredErrors(self.errors[part], voxels.standard_errors())


@dataclass(frozen=True)
class Sample:
    """The rows behind a result, which a loaded one lacks."""

    model: Any
    design: Design
    fit: Fit
    settings: Settings
    #: For each term, where each subject's original array is not zero.
    footprints: list[Footprints]
    #: For each array by its name, how far its subjects lie from each other, if that was measured.
    extents: dict[str, Extents] = field(default_factory=dict)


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

    def tested(self, name: str | None) -> str:
        """A key of `tested_terms`. With no name, it is the only term, for all classes together."""
        stems = self.record.stems
        if name is None and len(stems) == 1:
            return next(iter(stems))
        return str(name) if name in list(stems) else self.record.terms[self.index(name)].name

    def score_test(self, name: str, n_resamples: int, seed: int) -> Outcome:
        fit, indices = self.sample("A new test").fit, self.record.tested_terms[name]
        return score_test(fit.solution, indices, fit.assumptions, fit.options, n_resamples, seed)

    def default_tests(self) -> dict[str, Outcome | str]:
        return {name: self.default_test(name) for name in self.record.tested_terms}

    def default_test(self, name: str, n_jobs: int | None = None) -> Outcome | str:
        """The test in the summary, or why there is none."""
        if name not in self._tests:
            try:
                with self.running(n_jobs):
                    self._tests[name] = self.score_test(name, *DEFAULT_RESAMPLING)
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
        return replace(self.with_answers(), estimate=self.parameters.stored())

    def with_answers(self) -> Record:
        """The record with every default test, and its estimate as it is."""
        self.default_tests()
        self.partials.complete()
        return self._with_known(self.record.estimate)

    @cached_property
    def profile(self) -> Profile | None:
        if self._sample is None:
            return self.record.profile
        design = self._sample.design
        try:
            with self.running():
                return profile_of(
                    design, [each.cohort for each in self._sample.fit.solution.arrays]
                )
        except NoDataError:
            # The arrays have changed or been closed, which need not stop a save or an evaluation.
            return replace(profile_of(design, []), magnitudes=np.zeros(len(design.terms)))

    def detached(self) -> "Analysis":
        """With everything computed that fits in memory, so that nothing refers to a subject."""
        with self.running():
            for term in self.record.terms:
                _ = term.geometry.constant
            for name in self.record.tested_terms:
                with contextlib.suppress(LimitError):
                    self.default_test(name)
            with contextlib.suppress(LimitError):
                self.partials.complete()
            try:
                estimate = self.parameters.stored()
            except LimitError:
                why = "the covariance did not fit in memory when the model was stored"
                estimate = self.record.estimate.replaced(None, why)
        return Analysis(self._with_known(estimate))

    def _with_known(self, estimate: Estimate) -> Record:
        return replace(
            self.record,
            estimate=estimate,
            tests=dict(self._tests),
            partial_tests=dict(self.partials.known),
            ranks_suffice=self.partials.ranks_suffice,
            profile=self.profile,
        )
