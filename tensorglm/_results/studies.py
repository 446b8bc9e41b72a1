"""A result on other subjects: prediction, replication and homogeneity."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._arrays.prepare import conform
from tensorglm._design.design import Design
from tensorglm._inference.assumptions import Assumptions
from tensorglm._inference.homogeneity import homogeneity_test
from tensorglm._inference.outcome import TestResult
from tensorglm._inference.replication import Replication
from tensorglm._inference.resampling import require_resampling
from tensorglm._likelihoods import family_key
from tensorglm._results.hypotheses import Hypotheses
from tensorglm._results.prediction import PredictionResults
from tensorglm._results.rows import cluster_argument, likelihood_of, with_groups
from tensorglm._results.table import TestTable, announced, tabulate
from tensorglm._types import Array
from tensorglm.errors import InferenceWarning, InputError, InvalidTestError, _warn


class Studies(Hypotheses):
    """The part of a result that meets new data."""

    def predict(
        self,
        data: Any = None,
        which: str = "mean",
        *,
        tensors: Mapping[str, Any] | None = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.Series:
        """One prediction for each row of `data`; NaN where a row has a missing value.

        Parameters
        ----------
        data : data frame or dict, optional
            The formula's variables; for a model built from arrays, the new `exog`. By default,
            the rows of the fit.
        which : {"mean", "linear"}
            The mean, or the linear predictor with its offset.
        tensors : dict, optional
            Arrays by name, for those that `data` does not hold.
        offset, exposure : array, optional
            Needed where the fit's were arrays. Those named by column are read from `data`.
        """
        _require_which(which)
        with self._running():
            design, arrays = self._rows(data, tensors=tensors, offset=offset, exposure=exposure)
            eta = self._predictor(design, arrays)
        values = self._record.family.mean(eta) if which == "mean" else eta
        return _in_full(design, values, data is not None)

    def get_prediction(
        self,
        data: Any = None,
        which: str = "mean",
        *,
        tensors: Mapping[str, Any] | None = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> PredictionResults:
        """As `predict`, with standard errors and intervals for the mean."""
        _require_which(which)
        estimate = self._record.estimate
        with self._running():
            design, arrays = self._rows(data, tensors=tensors, offset=offset, exposure=exposure)
            eta = self._predictor(design, arrays)
            sd = np.full(len(eta), np.nan)
            if estimate.spread is not None and len(eta):
                blocks = [design.exog]
                for index, (structure, x) in enumerate(
                    zip(estimate.structures, arrays, strict=True)
                ):
                    blocks.append(
                        _times(design, index, structure.jacobian(x, estimate.points[index]))
                    )
                sd = estimate.spread.mapped(lambda rows: rows @ np.hstack(blocks).T).sd
        eta, sd = (_in_full(design, values, data is not None) for values in (eta, sd))
        family = self._record.family if which == "mean" else None
        return PredictionResults(eta, sd, family, estimate.df_denom)

    def replication_test(
        self,
        new_data: Any,
        *,
        term: str | None = None,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        tensors: Mapping[str, Any] | None = None,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
    ) -> TestTable:
        """Does a term's effect appear in a new, independent study?

        The covariates are fitted afresh. Any other tensor term enters as its original score.
        Offsets and weights that the fit named by column are read from `new_data`; those that it
        was given as arrays must be given again.

        Returns
        -------
        TestTable
            Row "pattern" regresses on <B, X> and is one-sided. Its slope (`effect`, `sd`,
            `conf_low`, `conf_high`) is a calibration, not a test of equal effects: noise in B
            pulls it below 1. Row "subspace" keeps the factors and refits the core.
        """
        index, record = self._index(term), self._record
        weights = {"freq_weights": freq_weights, "var_weights": var_weights}
        design = record.recipe.build(
            new_data, tensors=tensors, offset=offset, exposure=exposure, response=True, **weights
        )
        self._warn_if_not_new(design)
        design, clusters = with_groups(design, cluster_argument(cov_kwds), "cluster")
        assumptions = Assumptions.checked(record.description.scale_type, cov_type, clusters)
        likelihood, estimate = likelihood_of(design, record.family), record.estimate
        with self._running():
            arrays = self._conformed(design)
            scores = self._scores(design, arrays)
            others = np.delete(scores, index, axis=1)
            study = Replication(likelihood, np.hstack([design.exog, others]), assumptions)
            pattern = announced(study.pattern(scores[:, index]))
            core = estimate.structures[index].core_design(arrays[index], estimate.points[index])
            try:
                subspace: TestResult | str = study.subspace(_times(design, index, core))
            except InvalidTestError as error:
                subspace = str(error)
                announced(replace(pattern, warnings=(subspace,)))
        table = tabulate({"pattern": pattern, "subspace": subspace}).drop(columns="mc_error")
        slope = pattern.effect, pattern.sd, *pattern.conf_int()
        for name, value in zip(("effect", "sd", "conf_low", "conf_high"), slope, strict=True):
            table.insert(len(table.columns) - 1, name, [value, np.nan])
        table.insert(len(table.columns) - 1, "nobs", len(design.rows))
        return TestTable(table)

    def homogeneity_test(
        self,
        other: Any,
        *,
        term: str | None = None,
        n_resamples: int = 999,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> TestResult:
        """Do this fit and `other`, to an independent study, share one B?

        Covariate effects and dispersion are free in both. The likelihood ratio is referred to
        chi-square or F where both studies support the ranks, and is bootstrapped otherwise.
        """
        require_resampling(n_resamples, seed)
        results = self, self._peer(other)
        name = self._record.terms[self._index(term)].name
        indices = [result._index(name if term else None) for result in results]
        fits = [result._study("homogeneity_test").fitted for result in results]
        ours, theirs = (r._record for r in results)
        structures = [
            f.solution.problem.terms[i].structure for f, i in zip(fits, indices, strict=True)
        ]
        differences = {
            "families or links": family_key(ours.family) != family_key(theirs.family),
            "events": ours.description.event != theirs.description.event,
            "grids, masks or bases": not ours.terms[indices[0]].geometry.same_coordinates(
                theirs.terms[indices[1]].geometry
            ),
            "structures or ranks": structures[0] != structures[1],
        }
        for what in (what for what, differs in differences.items() if differs):
            raise InvalidTestError(
                f"The two fits have different {what}, so one B cannot serve both. Fit the same "
                "model, with a basis that is not learned from the data, to each study."
            )
        self._warn_if_not_new(results[1]._study("homogeneity_test").design)
        with self._running(n_jobs):
            return announced(homogeneity_test(fits, indices, n_resamples, seed))

    def _warn_if_not_new(self, design: Design) -> None:
        if self._live is not None and np.array_equal(design.endog, self._live.design.endog):
            _warn(
                "These responses are the ones that the model was fitted to. The test needs an "
                "independent study, and its p-value means nothing here.",
                InferenceWarning,
            )

    def _rows(self, data: Any, **given: Any) -> tuple[Design, list[Contractor]]:
        if data is None and all(value is None for value in given.values()):
            study = self._study("Prediction without data")
            terms = study.fitted.solution.problem.terms
            return study.design, [Contractor(term.arrays.cohort) for term in terms]
        design = self._record.recipe.build(data, **given)
        return design, self._conformed(design)

    def _conformed(self, design: Design) -> list[Contractor]:
        """Terms that share their arrays and coordinates read them once."""
        read: dict[tuple[int, int], Contractor] = {}
        arrays = []
        for new, term in zip(design.terms, self._record.terms, strict=True):
            first = next(
                t for t in self._record.terms if t.geometry.same_coordinates(term.geometry)
            )
            key = id(new.source), id(first)
            if key not in read:
                read[key] = Contractor(conform(new.source, term.geometry))
            arrays.append(read[key])
        return arrays

    def _scores(self, design: Design, arrays: list[Contractor]) -> Array:
        """Each term's part of the predictor, as (n, terms)."""
        scores = np.zeros((len(design.rows), len(arrays)))
        for index, x in enumerate(arrays if len(scores) else ()):
            scores[:, index] = _times(design, index, x.inner(self._record.estimate.dense(index)))
        return scores

    def _predictor(self, design: Design, arrays: list[Contractor]) -> Array:
        covariates = design.exog @ self._record.estimate.gamma
        return design.offset + covariates + self._scores(design, arrays).sum(axis=1)


def _require_which(which: str) -> None:
    if which not in ("mean", "linear"):
        raise InputError(f"which={which!r} must be 'mean' or 'linear'.")


def _times(design: Design, index: int, values: Array) -> Array:
    multiplier = design.terms[index].multiplier
    return values if multiplier is None else (values.T * multiplier).T


def _in_full(design: Design, values: Array, all_rows: bool) -> pd.Series:
    if not all_rows:
        return pd.Series(values, design.index)
    full = np.full(design.n_total, np.nan)
    full[design.rows] = values
    return pd.Series(full, design.full_index)
