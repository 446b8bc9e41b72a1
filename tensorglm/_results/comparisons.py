"""Several fits side by side: a search for ranks, and a sequence of nested models."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._reporting import figures
from tensorglm._results.results import TensorGLMResults
from tensorglm._results.testing import analysis_of
from tensorglm._results.tests import TestResult, TestTable, tabulate
from tensorglm.errors import InputError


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
        """Draw each candidate's criterion, best first; returns the matplotlib axes.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw. By default, a new figure.
        """
        return figures.rank_search(self.table, "Rank search", ax)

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
    n_resamples, seed, n_jobs
        As in `TensorGLMResults.term_test`, for the comparisons that need the bootstrap.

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
        analysis_of(result)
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


def _breadth(result: TensorGLMResults) -> tuple[int, int, int]:
    """Orders nested models. Tucker contains CP even where they have as many parameters."""
    structures = result._record.estimate.structures
    variances = sum(1 + len(each.covariances) for each in result._record.random)
    return len(result.params), sum(structure.generality for structure in structures), variances
