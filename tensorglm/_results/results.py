"""The result of a fit."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from tensorglm._inference.outcome import TestResult
from tensorglm._reporting.methods import methods
from tensorglm._reporting.report import write_report
from tensorglm._reporting.summary import summarise
from tensorglm._results.studies import Studies
from tensorglm._results.table import TestTable, tabulate
from tensorglm._results.term import TermResults
from tensorglm._results.term_output import draw_ranks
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
        return {term.name: TermResults(self, index) for index, term in terms}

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

    def methods(self) -> str:
        """A paragraph that states the model and its tests, for a paper's methods section.

        Examples
        --------
        >>> import tensorglm as tg
        >>> data = tg.datasets.simulate(n=200, shape=(6, 5), ranks=1).data
        >>> tg.glm("y ~ tucker(img, ranks=1)", data).fit().methods()[:33]
        'We modelled y in 200 observations'
        """
        return methods(self)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        threshold: float | None = None,
        adjust: str | None = "max-z",
        background: Any = None,
    ) -> None:
        """Write one self-contained HTML file: warnings, summary, plots and `methods`.

        A loaded result's report has no residuals. Any other's shows each subject as a dot.

        Parameters
        ----------
        path : str or path
            Any file there is replaced, once the new one is complete.
        title : str, optional
        threshold, adjust
            As in a term's `plot`, for the maps of the test statistic.
        background : array, nibabel image, path, or a dict of these by term, optional
        """
        write_report(self, path, title, threshold, adjust, background)

    def plot_residuals(self) -> Any:
        """Draw the response and the deviance residuals against the fit, and a quantile plot.

        Returns the matplotlib figure.
        """
        from tensorglm._reporting.plots import plot_residuals

        observed = self._study("A plot of residuals").design.endog
        residuals = self.resid_deviance.to_numpy() / np.sqrt(self.scale or 1.0)
        response = self._record.description.response
        return plot_residuals(self.fittedvalues.to_numpy(), observed, residuals, response)

    def plot_convergence(self, ax: Any = None) -> Any:
        """Draw the objective at each step of the best start; returns the matplotlib axes."""
        from tensorglm._reporting.plots import plot_convergence

        return plot_convergence(np.array(self.fit_history["objective"]), self.converged, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to exactly `path`, replacing any file there; `load` reads it.

        The file holds no pickle and no subject's data. The terms' default tests are run first
        and stored, so that a loaded result summarises, predicts, plots and replicates.
        """
        from tensorglm import _saving as saving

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

    def plot(self, ax: Any = None) -> Any:
        """Draw each candidate's criterion, best first; returns the matplotlib axes."""
        return draw_ranks(self.table, "Rank search", ax)

    def _repr_html_(self) -> str:
        return str(self.table.to_html(index=False))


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
        small, large = sorted(results[position - 1 : position + 1], key=_breadth)
        tests[position] = large.compare_lr_test(
            small, n_resamples=n_resamples, seed=seed, n_jobs=n_jobs
        )
    table = tabulate(tests)
    table.insert(0, "model", [result._record.description.formula for result in results])
    table.insert(1, "df_resid", np.array([result.df_resid for result in results]))
    table.insert(2, "deviance", [result.deviance for result in results])
    return table


def _breadth(result: TensorGLMResults) -> tuple[int, int]:
    """Orders nested models. Tucker contains CP even where they have as many parameters."""
    structures = result._record.estimate.structures
    return len(result.params), -sum(structure.kind == "cp" for structure in structures)
