"""The result of a fit."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from tensorglm._inference.outcome import TestResult
from tensorglm._results.studies import Studies
from tensorglm._results.summary import summarise
from tensorglm._results.table import TestTable, tabulate
from tensorglm._results.term import TermResults
from tensorglm.errors import InputError


class TensorGLMResults(Studies):
    """What `TensorGLM.fit` and `load` return. Attributes follow statsmodels' `GLMResults`.

    Examples
    --------
    >>> import tensorglm as tg
    >>> study = tg.datasets.simulate(n=300, shape=(6, 5, 4), ranks=2)
    >>> result = tg.glm("y ~ age + tucker(img, ranks=2)", study.data).fit()
    >>> len(result.params), result.tensors["img"].coef.shape
    (28, (6, 5, 4))
    >>> result.term_test("img").pvalue
    0.001
    """

    @cached_property
    def tensors(self) -> Mapping[str, TermResults]:
        """Each tensor term's maps and decomposition, by name."""
        terms = enumerate(self._record.terms)
        return MappingProxyType({term.name: TermResults(self, index) for index, term in terms})

    def summary(self, alpha: float = 0.05, *, full: bool = False, tests: bool = True) -> Summary:
        """The fit, the covariates, one row for each tensor term, then notes and warnings.

        Parameters
        ----------
        alpha : float
            Intervals cover 1 - alpha.
        full : bool
            List every parameter, not only the covariates.
        tests : bool
            False skips the terms' resampled tests.
        """
        return summarise(self, alpha, full, tests)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to exactly `path`, replacing any file there; `load` reads it.

        The file holds no pickle and no subject's data. The terms' default tests are run first
        and stored, so that a loaded result summarises, predicts, plots and replicates.
        """
        from tensorglm._results import saving

        with self._running():
            for term in self._record.terms:
                self._default_test(term.name)
        saving.save(self._record, path)

    def __repr__(self) -> str:
        formula = self._record.description.formula or self._record.description.response
        return f"<TensorGLMResults {formula!r}: {self.nobs} rows, deviance {self.deviance:.6g}>"

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())


@dataclass(frozen=True)
class RankSelection:
    """What `TensorGLM.select_ranks` returns.

    Attributes
    ----------
    table : DataFrame
        Every candidate that was fitted, best first.
    ranks : tuple of int, or int for CP
        The winner.
    best : TensorGLMResults
        Its fit.
    """

    table: pd.DataFrame
    ranks: Any
    best: TensorGLMResults


def anova(
    *results: TensorGLMResults, n_resamples: int = 999, seed: int = 0, n_jobs: int | None = None
) -> TestTable:
    """Test each of several nested fits against the one before it, as `compare_lr_test` does.

    Parameters
    ----------
    *results : TensorGLMResults
        Fits to the same rows, from the smallest model to the largest or the reverse.

    Examples
    --------
    >>> import tensorglm as tg
    >>> data = tg.datasets.simulate(n=300, shape=(6, 5), ranks=1).data
    >>> small = tg.glm("y ~ tucker(img, ranks=1)", data).fit()
    >>> large = tg.glm("y ~ age + tucker(img, ranks=1)", data).fit()
    >>> tg.anova(small, large)["method"].iloc[1]
    'likelihood ratio, F'
    """
    if len(results) < 2:
        raise InputError("anova compares two or more fits. For one, use its wald_test_terms().")
    for result in results:
        TensorGLMResults._peer(result)
    tests: dict[Any, TestResult | str] = {0: ""}
    for position in range(1, len(results)):
        small, large = sorted(results[position - 1 : position + 1], key=lambda r: len(r.params))
        tests[position] = large.compare_lr_test(
            small, n_resamples=n_resamples, seed=seed, n_jobs=n_jobs
        )
    table = tabulate(tests)
    table.insert(0, "model", [result._record.description.formula for result in results])
    table.insert(1, "df_resid", np.array([result.df_resid for result in results]))
    table.insert(2, "deviance", [result.deviance for result in results])
    return table
