"""Tests as users get them: one at a time, or as a table."""

import html
import shutil
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._inference.outcome import Outcome, interval_of
from tensorglm._reporting import figures
from tensorglm._types import Array
from tensorglm.errors import InferenceWarning, InvalidTestError, _warn


class TestResult(Outcome):
    """The outcome of a test. It unpacks as ``statistic, pvalue, df``.

    Attributes
    ----------
    statistic, pvalue : float
        For `t_test` with several rows, arrays with one entry a row. The statistic of a
        likelihood-ratio test is the difference in deviance over the larger model's scale,
        whatever the reference distribution.
    df : float
        The number of constraints. Resampled tests report it and do not use it.
    df_denom : float or None
        The denominator's degrees of freedom, for t and F. With clusters, each row of a `t_test`
        has its own.
    method : str
        The test and its reference distribution.
    mc_error : float or None
        The standard error that resampling adds to the p-value.
    n_resamples : int or None
        The resamples that count. Resampling stops early once the p-value is clearly above 0.1.
    n_failed : int or None
        Refits that did not converge, or failed outright. Only the latter are left out.
    min_pvalue : float or None
        The smallest p-value that the resampling could have given.
    null_distribution : ndarray or None
        The resampled statistics.
    effect, sd : float, ndarray or None
        The estimate of a contrast, and its standard error.
    warnings : tuple of str
        Reasons to doubt the p-value.
    """

    __test__ = False  # despite the name, nothing for pytest to collect

    def __iter__(self) -> Any:
        return iter((self.statistic, self.pvalue, self.df))

    def __getitem__(self, position: int) -> Any:
        return tuple(self)[position]

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The interval for `effect`: shape (2,), or (rows, 2) for several rows.

        Parameters
        ----------
        alpha : float
            The level of the interval is 1 - alpha.
        """
        if self.effect is None:
            raise InvalidTestError(
                "Only t_test, contrast and the partial test of one column estimate an effect with "
                "an interval."
            )
        return interval_of(self, alpha)

    def plot(self, ax: Any = None) -> Any:
        """Draw the null distribution and the observed statistic; returns the matplotlib axes.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw. By default, a new figure.
        """
        return figures.null_distribution(self, ax)

    def _repr_html_(self) -> str:
        method, *lines = map(html.escape, repr(self).split("\n"))
        return "<br>".join([f"<p><b>{method}</b>", *lines]) + "</p>"

    def __repr__(self) -> str:
        names = ("effect", "sd", "statistic", "df", "df_denom", "pvalue", "mc_error", "n_resamples")
        shown = {name: getattr(self, name) for name in names} | {"n_failed": self.n_failed or None}
        parts = [
            f"{name} = " + ", ".join(f"{value:.4g}" for value in np.atleast_1d(values))
            for name, values in shown.items()
            if values is not None
        ]
        return "\n".join([self.method, "; ".join(parts), *(f"Warning: {w}" for w in self.warnings)])


class TestTable(pd.DataFrame):
    """A data frame with one test a row. Where a test is refused, `method` says why."""

    __test__ = False  # despite the name, nothing for pytest to collect

    @property
    def _constructor(self) -> type["TestTable"]:
        return TestTable

    @property
    def table(self) -> pd.DataFrame:
        """The plain data frame, under the name that statsmodels gives it."""
        return pd.DataFrame(self)

    def summary_frame(self) -> pd.DataFrame:
        """The same as `table`."""
        return self.table

    def __repr__(self) -> str:
        """Every column in full, where pandas would hide the p-value to fit the terminal."""
        table, width = self.table, shutil.get_terminal_size().columns
        below = []
        if max(map(len, _as_text(table, None).split("\n"))) > width:
            for name in table.select_dtypes(exclude=["number", "bool"]).columns:
                texts = table.pop(name).items()
                below += [f"{name} ({_joined(label)}): {text}" for label, text in texts if text]
        lines = [textwrap.fill(line, width, subsequent_indent="    ") for line in below]
        return "\n".join([_as_text(table, width), *lines])


def _joined(label: Any) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _as_text(table: pd.DataFrame, width: int | None) -> str:
    return str(table.to_string(line_width=width, na_rep="-", float_format="{:.6g}".format))


def tabulate(tests: Mapping[Any, Outcome | str]) -> TestTable:
    numbers = ("statistic", "pvalue", "df", "df_denom", "mc_error")
    rows = {}
    for label, test in tests.items():
        values = {name: getattr(test, name, None) for name in numbers}
        rows[label] = {name: np.nan if v is None else v for name, v in values.items()}
        rows[label]["method"] = test if isinstance(test, str) else test.method
    return TestTable(list(rows.values()), index=list(rows), columns=[*numbers, "method"])


def with_effects(table: TestTable, tests: Mapping[Any, Outcome | str], alpha: float) -> TestTable:
    """The table with each test's estimate and interval, where it has one, before the method."""
    rows = np.full((len(tests), 4), np.nan)
    for row, test in zip(rows, tests.values(), strict=True):
        if not isinstance(test, str) and test.effect is not None:
            row[:] = test.effect, test.sd, *TestResult(**vars(test)).conf_int(alpha)
    for name, values in zip(("effect", "sd", "conf_low", "conf_high"), rows.T, strict=True):
        table.insert(len(table.columns) - 1, name, values)
    return table


def announce_once(tests: Iterable[Outcome | str]) -> None:
    for text in dict.fromkeys(w for t in tests if not isinstance(t, str) for w in t.warnings):
        _warn(text, InferenceWarning)


def announced(test: Outcome) -> TestResult:
    """Give a test's warnings as it is handed over."""
    for text in test.warnings:
        _warn(text, InferenceWarning)
    return TestResult(**vars(test))
