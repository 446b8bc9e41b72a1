"""A fit's predictions for its own rows or for new ones, and their standard errors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._analysis.analysis import Analysis
from tensorglm._analysis.random_effects import random_part, random_parts
from tensorglm._analysis.record import Record
from tensorglm._analysis.rows import random_blocks
from tensorglm._arrays.cohorts.derived import repeated
from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._arrays.prepare import conform
from tensorglm._design.design import Design
from tensorglm._fitting.random_effects import shrinkage_of
from tensorglm._inference.covariance import Covariance
from tensorglm._inference.estimate import gradients_of_sums
from tensorglm._likelihoods import Cox, Family, Multinomial, Ordinal, resolve_family
from tensorglm._likelihoods.ordinal import ThresholdCovariance
from tensorglm._structures import slices
from tensorglm._types import Array
from tensorglm.errors import InputError, NoDataError

_GRADIENT_VALUES = 2**23


class Predictor:
    """The linear predictor of each complete row of `data`, or of the fit."""

    def __init__(self, analysis: Analysis, data: Any, given: Mapping[str, Any]) -> None:
        self._analysis, self._all_rows, record = analysis, data is not None, analysis.record
        with analysis.running():
            if data is None and all(value is None for value in given.values()):
                sample = analysis.sample("Prediction without data")
                design = sample.design
                arrays = sample.fit.solution.arrays
            else:
                design = new_design(record, data, **given)
                arrays = conformed(record, design)
            self._scores = term_scores(record, design, arrays)
            self._eta = design.offset + design.exog @ record.estimate.gamma
            self._eta += self._scores.sum(1) + random_part(record, design)
        self._design, self._arrays = design, arrays

    @property
    def linear(self) -> Any:
        """A series, or a frame with a column for each class but the baseline."""
        if isinstance(family := self._analysis.record.family, Multinomial):
            return self._in_full(self._eta.reshape(-1, family.width), family.others)
        return self._in_full(self._eta)

    def by_term(self) -> pd.DataFrame:
        record, design = self._analysis.record, self._design
        terms, gamma = record.description.exog_terms, record.estimate.gamma
        parts = {label: design.exog[:, own] @ gamma[own] for label, own in terms.items()}
        parts |= {name: self._scores[:, own].sum(axis=1) for name, own in record.stems.items()}
        parts |= dict(random_parts(record, design))
        if design.offset.any():
            parts["(offset)"] = design.offset
        values, names = np.column_stack(list(parts.values())), pd.Index(parts)
        if isinstance(family := record.family, Multinomial):
            names = pd.MultiIndex.from_product([family.others, names])
        return self._in_full(values.reshape(-1, len(names)), names)

    def probabilities(self) -> pd.DataFrame:
        if not isinstance(family := self._analysis.record.family, Ordinal | Multinomial):
            raise InputError(
                "which='prob' is for family='ordinal' or 'multinomial'. Use which='mean'."
            )
        return self._in_full(family.probabilities(self._eta), family.levels)

    def survival(self, family: Cox, times: Array) -> pd.DataFrame:
        design, recipe = self._design, self._analysis.record.recipe
        strata = np.zeros(len(self._eta), int) if design.strata is None else design.strata
        if recipe.strata and (strata < 0).any():
            raise InputError(
                f"Row {design.index[strata.argmin()]} is in a stratum of {recipe.strata.name!r} "
                "that the fit did not see, so it has no baseline hazard. "
                "predict(which='linear') needs none."
            )
        return self._in_full(family.survival(self._eta, strata, times), times)

    def with_errors(self, of_mean: bool) -> tuple[pd.Series, pd.Series, Family | None]:
        """A predictor, its standard errors, and any family that takes it to the mean.

        With classes it is labelled by row and class. A probability's predictor is its own logit.
        """
        family, n = self._analysis.record.family, len(self._design.labels)
        if not isinstance(family, Multinomial):
            link = family if of_mean else None
            return self.linear, self._in_full(self._errors(np.ones((n, 1, 1)), link)[:, 0]), link
        eta, names, link = self._eta.reshape(n, family.width), family.others, None
        slopes = np.broadcast_to(np.eye(family.width), (n, family.width, family.width))
        if of_mean:
            eta, slopes = family.logits(self._eta)
            names, link = list(family.levels), resolve_family("binomial")
        frames = (self._in_full(each, names) for each in (eta, self._errors(slopes, None)))
        values, errors = (frame.stack(future_stack=True) for frame in frames)
        return values, errors, link

    def _errors(self, slopes: Array, family: Family | None) -> Array:
        """Of some sums of each subject's predictors, which have these (n, sums, width) `slopes`.

        They are NaN where none is known. Subjects go a few at a time, as gradients may be large.
        """
        estimate, count = self._analysis.record.estimate, len(self._eta)
        errors, places = (
            np.full(slopes.shape[:2], np.nan),
            np.arange(count).reshape(-1, slopes.shape[2]),
        )
        trained = (
            self._analysis.record.statistics.nobs * self._design.width if self._grouped.any() else 1
        )
        width = max(estimate.n_entries, trained)
        with self._analysis.running():
            if estimate.covariance is not None and count:
                batches = -(-count // max(1, _GRADIENT_VALUES // width))
                for own in np.array_split(np.arange(len(errors)), min(batches, len(errors))):
                    rows = places[own].ravel()
                    variances = self._variances(rows, slopes[own], estimate.covariance, family)
                    errors[own] = np.sqrt(variances).reshape(len(own), -1)
        return errors

    def _variances(
        self, rows: Array, sums: Array, covariance: Covariance, family: Family | None
    ) -> Array:
        record = self._analysis.record
        shares = family.threshold_shares(self._eta[rows]) if isinstance(family, Ordinal) else None
        variances, falls = self._of_groups(rows, sums, shares)
        if shares is not None:
            root, slopes = _threshold_covariance(record)
            variances, falls = (
                variances + np.square(root @ shares.T).sum(0),
                falls + shares @ slopes,
            )
        gradients = [_summed(sums, each) for each in self._gradients(rows)]
        if np.ndim(falls):
            parts = slices([each.shape[1] for each in gradients])
            gradients = [each - falls[:, part] for each, part in zip(gradients, parts, strict=True)]
        return record.estimate.covariance_of(covariance, gradients).sd ** 2 + variances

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

    def _of_groups(self, rows: Array, sums: Array, shares: Array | None) -> tuple[Array, Any]:
        """The variance of the rows' random effects, and how they fall as the coefficients rise."""
        firsts = rows[:: self._design.width].repeat(sums.shape[1])
        analysis, grouped = self._analysis, self._grouped[firsts]
        if not (grouped.any() and analysis.has_rows):
            return np.where(grouped, np.nan, 0.0), 0.0
        solution, record = analysis.sample().fit.solution, analysis.record
        likelihood, eta = solution.problem.likelihood, solution.iterate.eta
        blocks = [
            replace(block, codes=block.codes[firsts], values=_summed(sums, block.values[rows]))
            for block in random_blocks(self._design)
        ]
        weights, variances = shrinkage_of(likelihood, eta, blocks, shares)
        falls = gradients_of_sums(solution, record.estimate, weights)
        return record.statistics.scale * variances, falls

    def _in_full(self, values: Array, columns: Any = None) -> Any:
        """From one value, or one row of values, for each subject."""
        design, index = self._design, self._design.labels
        if self._all_rows:
            full, index = np.full((design.n_total, *values.shape[1:]), np.nan), design.full_index
            full[design.rows[:: design.width]] = values
            values = full
        if columns is None:
            return pd.Series(values, index, copy=True)
        return pd.DataFrame(values, index, columns, copy=True)


def _summed(sums: Array, rows: Array) -> Array:
    """From (n x width, k) to (n x sums, k)."""
    n, count, width = sums.shape
    return (sums @ rows.reshape(n, width, rows.shape[1])).reshape(n * count, rows.shape[1])


def _threshold_covariance(record: Record) -> ThresholdCovariance:
    assert isinstance(record.family, Ordinal)
    if record.family.covariance is not None:
        return record.family.covariance
    if record.description.cov_type != "nonrobust":
        reason = "which is estimated only with cov_type='nonrobust'"
    else:
        reason = (
            "which is not kept for a very large term, or in a file that is shareable, is from an "
            "earlier release, or has levels with few subjects"
        )
    raise NoDataError(
        f"Intervals for an ordinal mean need the thresholds' covariance, {reason}. "
        "which='linear' does not need it."
    )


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
            read[key] = Contractor(repeated(conform(new.source, term.geometry), design.width))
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
