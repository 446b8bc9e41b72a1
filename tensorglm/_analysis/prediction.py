"""A fit's predictions for its own rows or for new ones, and their standard errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tensorglm._analysis.analysis import Analysis
from tensorglm._analysis.random_effects import random_part
from tensorglm._analysis.record import Record
from tensorglm._analysis.rows import random_blocks
from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._arrays.prepare import conform
from tensorglm._design.design import Design
from tensorglm._likelihoods import Cox, MixedLikelihood, Ordinal
from tensorglm._types import Array
from tensorglm.errors import InputError

_GRADIENT_VALUES = 2**23


class Predictor:
    """The linear predictor of each complete row of `data`, or of the fit."""

    def __init__(self, analysis: Analysis, data: Any, given: Mapping[str, Any]) -> None:
        self._analysis, self._all_rows, record = analysis, data is not None, analysis.record
        with analysis.running():
            if data is None and all(value is None for value in given.values()):
                sample = analysis.sample("Prediction without data")
                design = sample.design
                arrays = [Contractor(t.arrays.cohort) for t in sample.fit.solution.problem.terms]
            else:
                design = new_design(record, data, **given)
                arrays = conformed(record, design)
            self._eta = design.offset + design.exog @ record.estimate.gamma
            self._eta += term_scores(record, design, arrays).sum(1) + random_part(record, design)
        self._design, self._arrays = design, arrays

    @property
    def linear(self) -> pd.Series:
        return self._in_full(self._eta)

    def probabilities(self) -> pd.DataFrame:
        if not isinstance(family := self._analysis.record.family, Ordinal):
            raise InputError("which='prob' is for family='ordinal'. Use which='mean'.")
        return self._in_full(family.probabilities(self._eta)).set_axis(family.levels, axis=1)

    def survival(self, family: Cox, times: Array) -> pd.DataFrame:
        design, recipe = self._design, self._analysis.record.recipe
        strata = np.zeros(len(self._eta), int) if design.strata is None else design.strata
        if recipe.strata and (strata < 0).any():
            raise InputError(
                f"Row {design.index[strata.argmin()]} is in a stratum of {recipe.strata.name!r} "
                "that the fit did not see, so it has no baseline hazard. "
                "predict(which='linear') needs none."
            )
        return self._in_full(family.survival(self._eta, strata, times)).set_axis(times, axis=1)

    def errors(self) -> pd.Series:
        """NaN where none is known. Rows go a few at a time, as gradients may be large."""
        estimate, count = self._analysis.record.estimate, len(self._eta)
        errors = np.full(count, np.nan)
        trained = self._analysis.record.statistics.nobs if self._grouped.any() else 1
        width = max(estimate.n_entries, trained)
        with self._analysis.running():
            if estimate.covariance is not None and count:
                batches = -(-count // max(1, _GRADIENT_VALUES // width))
                for rows in np.array_split(np.arange(count), batches):
                    gradients = self._gradients(rows)
                    own = self._allow_for_groups(rows, gradients)
                    sd = estimate.covariance_of(estimate.covariance, gradients).sd
                    errors[rows] = np.sqrt(sd**2 + own)
        return self._in_full(errors)

    def _gradients(self, rows: Array) -> list[Array]:
        estimate, design = self._analysis.record.estimate, self._design
        gradients = [design.exog[rows]]
        for index, (term, x) in enumerate(zip(design.terms, self._arrays, strict=True)):
            x = x if len(rows) == len(design.rows) else x.take(rows)
            jacobian = estimate.structures[index].jacobian(x, estimate.points[index])
            gradients.append(
                jacobian if term.multiplier is None else jacobian * term.multiplier[rows, None]
            )
        return gradients

    @property
    def _grouped(self) -> Array:
        """The rows that get some estimated random effect."""
        return sum((e.codes >= 0 for e in self._design.random), np.zeros(len(self._eta))) > 0

    def _allow_for_groups(self, rows: Array, gradients: list[Array]) -> Array:
        """The variance of the rows' random effects. They fall as the coefficients rise, too."""
        analysis, grouped = self._analysis, self._grouped[rows]
        if not (grouped.any() and analysis.has_rows):
            return np.where(grouped, np.nan, 0.0)
        iterate, estimate = analysis.sample().fit.solution.iterate, analysis.record.estimate
        problem, blocks = iterate.problem, random_blocks(self._design)
        assert isinstance(problem.likelihood, MixedLikelihood)
        members = sparse.hstack([block.take(rows).design() for block in blocks]).T.toarray()
        weights, variances = problem.likelihood.shrinkage(iterate.eta, members)
        gradients[0] = gradients[0] - weights.T @ problem.covariates.matrix
        for index, term in enumerate(problem.terms):
            sums = Contractor(term.arrays.cohort).weighted_sums(weights * term.multiplier[:, None])
            its = estimate.structures[index].jacobian(Contractor.of(sums), estimate.points[index])
            gradients[index + 1] = gradients[index + 1] - its
        return analysis.record.statistics.scale * variances

    def _in_full(self, values: Array) -> Any:
        design, kind = self._design, pd.Series if values.ndim == 1 else pd.DataFrame
        if not self._all_rows:
            return kind(values, design.index, copy=True)
        full = np.full((design.n_total, *values.shape[1:]), np.nan)
        full[design.rows] = values
        return kind(full, design.full_index)


def survival(analysis: Analysis, data: Any, times: Any, given: Mapping[str, Any]) -> pd.DataFrame:
    if not isinstance(family := analysis.record.family, Cox):
        raise InputError(f"survival() is for family='cox', and this model is {family.name}.")
    values = np.atleast_1d(times)
    if values.ndim > 1 or values.dtype.kind not in "iuf" or not (values >= 0).all():
        raise InputError(f"times={times!r} must be one or more numbers, none of them negative.")
    return Predictor(analysis, data, given).survival(family, values)


def new_design(record: Record, data: Any, **given: Any) -> Design:
    geometries = {term.name: term.geometry for term in record.terms}
    return record.recipe.build(data, geometries=geometries, **given)


def conformed(record: Record, design: Design) -> list[Contractor]:
    """Terms that share their arrays and coordinates read them once."""
    read: dict[tuple[int, int], Contractor] = {}
    arrays = []
    for new, term in zip(design.terms, record.terms, strict=True):
        first = next(t for t in record.terms if t.geometry.same_coordinates(term.geometry))
        key = id(new.source), id(first)
        if key not in read:
            read[key] = Contractor(conform(new.source, term.geometry))
        arrays.append(read[key])
    return arrays


def term_scores(record: Record, design: Design, arrays: list[Contractor]) -> Array:
    """Each term's part of the predictor, as (n, terms)."""
    scores = np.zeros((len(design.rows), len(arrays)))
    for index, x in enumerate(arrays if len(scores) else ()):
        scores[:, index] = multiplied(design, index, x.inner(record.estimate.dense(index)))
    return scores


def multiplied(design: Design, index: int, values: Array) -> Array:
    multiplier = design.terms[index].multiplier
    return values if multiplier is None else (values.T * multiplier).T
