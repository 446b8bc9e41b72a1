"""The plots of a fit, its choices and its tests. matplotlib is imported when one is drawn."""

from typing import Any

import numpy as np
import pandas as pd

from tensorglm._analysis.analysis import Analysis
from tensorglm._analysis.record import Record, TermRecord
from tensorglm._inference.outcome import Outcome
from tensorglm.errors import InputError, InvalidTestError


def residuals(analysis: Analysis) -> Any:
    from tensorglm._reporting.plots import plot_residuals

    iterate, record = analysis.sample("A plot of residuals").fit.solution.iterate, analysis.record
    likelihood, eta = iterate.problem.likelihood, iterate.eta
    scaled = likelihood.residuals("deviance", eta) / np.sqrt(record.statistics.scale or 1.0)
    return plot_residuals(likelihood.mean(eta), likelihood.y, scaled, record.description.response)


def convergence(record: Record, ax: Any = None) -> Any:
    from tensorglm._reporting.plots import plot_convergence

    objective = np.array(record.description.history["objective"])
    return plot_convergence(objective, record.statistics.converged, ax)


def tuning_path(term: TermRecord, ax: Any = None) -> Any:
    from tensorglm._reporting.plots import plot_path

    name, path = term.name, term.path
    if path is None:
        raise InputError(
            f"{name!r} has no tuning path. Give it a penalty without alpha, such as ridge()."
        )
    title = f"{name}: tuning path"
    return plot_path(path.alphas, path.scores, path.dfs, path.criterion.upper(), title, ax)


def term_ranks(term: TermRecord, ax: Any = None) -> Any:
    if term.selection is None:
        raise InputError(
            f"The ranks of {term.name!r} were given, not searched. "
            'Use ranks="auto" or select_ranks.'
        )
    return rank_search(term.selection.table(), f"{term.name}: rank search", ax)


def rank_search(table: pd.DataFrame, title: str, ax: Any) -> Any:
    from tensorglm._reporting.plots import plot_ranks

    criterion = next(c for c in table if c not in ("ranks", "df", "deviance", "converged"))
    names = [
        f"{ranks}{'' if converged else ' (not converged)'}"
        for ranks, converged in zip(table["ranks"], table["converged"], strict=True)
    ]
    return plot_ranks(names, table[criterion].to_numpy(), criterion.upper(), title, ax)


def null_distribution(test: Outcome, ax: Any = None) -> Any:
    from tensorglm._reporting.plots import plot_null_distribution

    if test.null_distribution is None:
        raise InvalidTestError(
            f"This test ({test.method}) was not resampled, so it has no null distribution to "
            "draw. Those of term_test have one."
        )
    title = f"Null distribution ({test.method})"
    return plot_null_distribution(test.null_distribution, test.statistic, test.pvalue, title, ax)
