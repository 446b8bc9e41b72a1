"""Several tests as one table."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from tensorglm._inference.outcome import TestResult
from tensorglm.errors import InferenceWarning, _warn


class TestTable(pd.DataFrame):
    """A data frame with one test a row. Where a test is refused, `method` says why."""

    __test__ = False  # despite the name, nothing for pytest to collect

    @property
    def table(self) -> pd.DataFrame:
        """The plain data frame, under the name that statsmodels gives it."""
        return pd.DataFrame(self)

    def summary_frame(self) -> pd.DataFrame:
        """The same as `table`."""
        return self.table


def tabulate(tests: Mapping[str, TestResult | str]) -> TestTable:
    numbers = ("statistic", "pvalue", "df", "df_denom", "mc_error")
    rows = {}
    for label, test in tests.items():
        values = {name: getattr(test, name, None) for name in numbers}
        rows[label] = {name: np.nan if v is None else v for name, v in values.items()}
        rows[label]["method"] = test if isinstance(test, str) else test.method
    return TestTable(list(rows.values()), index=list(rows), columns=[*numbers, "method"])


def announced(test: TestResult) -> TestResult:
    """Give a test's warnings as it is handed over."""
    for text in test.warnings:
        _warn(text, InferenceWarning)
    return test
