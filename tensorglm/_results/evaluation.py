"""What a frozen model did in a new study."""

import html
import json
import os
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._analysis.evaluation import Evaluated
from tensorglm._files import replacing
from tensorglm._inference.accuracy import percentiles
from tensorglm._inference.calibration import LEAST_ROWS
from tensorglm._inference.outcome import interval, require_level
from tensorglm._reporting import accuracy, evaluation
from tensorglm._results.tests import TestTable, tabulate, with_effects
from tensorglm._saving.fingerprint import fingerprint
from tensorglm._saving.paths import without_paths
from tensorglm._version import __version__
from tensorglm.errors import InputError

#: How the JSON text identifies itself.
FORMAT, VERSION = "tensorglm evaluation", 1


class Evaluation:
    """What `TensorGLMResults.evaluate` returns. Printed, it says whether the effect replicates.

    Attributes
    ----------
    nobs : int
        The number of new rows in use.
    warnings : list of str
        The ways in which the new study differs from the first, and reasons to doubt the tests.
    """

    def __init__(self, found: Evaluated) -> None:
        self._found, self.nobs = found, found.nobs
        self.warnings = list(found.warnings)

    @property
    def scores(self) -> pd.Series:
        """How well the model predicts, with nothing refitted.

        It has the mean `deviance` and, as the family suits, `r` and `r2`, `auc` and `brier`, or
        `concordance`. `calibration_intercept` and `calibration_slope` come from one regression of
        the response on the whole linear predictor, and are ideally 0 and 1. Ordinal, multinomial
        and Cox models have only the slope. A multinomial model also has `accuracy`.
        """
        found = self._found
        line = {name: values[0] for name, values in found.calibration.items()}
        return pd.Series(found.scorer.scores(found.predictions) | line)

    @property
    def tests(self) -> TestTable:
        """Three tests of the image's score, <B, X> summed over the terms, beside fresh covariates.

        `replicates`
            A small p-value says that the score adds to the covariates, in the original direction.
        `calibrated`
            A small p-value says that the score's slope is not 1.
        `complete`
            A small p-value says that the arrays hold more than the score has caught.

        In the first two rows, `effect` is the slope, with Wald's `sd`, `conf_low` and `conf_high`.
        """
        return with_effects(tabulate(self._found.tests), self._found.tests, 0.05)

    @property
    def confusion_matrix(self) -> pd.DataFrame:
        """For a multinomial response: each class's subjects, by their likeliest class."""
        return accuracy.confusion(self._found.scorer, self._found.predictions)

    @property
    def by_group(self) -> pd.DataFrame:
        """A row for each of the `groups`: `n`, its `scores`, `image_slope` and `image_slope_sd`.

        A group of fewer than ten rows has only `n`.
        """
        if (table := self._found.by_group) is None:
            raise InputError('There are no groups. Evaluate with them, as in groups="site".')
        return table.copy()

    @property
    def fingerprint(self) -> str:
        """That of the model which was evaluated."""
        return fingerprint(self._found.record)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for the `scores`, as columns `low` and `high`.

        Those of the calibration are Wald's. The others come from resampling the new subjects, or
        their clusters.

        Parameters
        ----------
        alpha : float
            The level of the intervals is 1 - alpha.
        """
        require_level(alpha)
        ends: dict[str, Any] = {k: percentiles(v, alpha) for k, v in self._found.resampled.items()}
        for name, (estimate, sd, df) in self._found.calibration.items():
            ends[name] = interval(estimate, sd, df, alpha)
        return pd.DataFrame(ends, ["low", "high"]).T

    def plot(self) -> Any:
        """Draw the calibration, and the slope of the image's score by group; returns the figure."""
        return evaluation.draw(self._found, self.tests)

    def methods(self) -> str:
        """A paragraph that states the evaluation, for a paper's methods section."""
        return evaluation.methods(self._found, self._fingerprint)

    def report(self, path: str | os.PathLike[str], *, title: str | None = None) -> None:
        """Write one self-contained HTML file, which shows no single subject.

        Parameters
        ----------
        path : str or path
            Any file there is replaced, once the new one is complete.
        title : str, optional
        """
        tables = self._scores_with_intervals, self.tests
        with replacing(path) as temporary:
            page = evaluation.page(self._found, *tables, self.methods(), title)
            temporary.write_text(page, encoding="utf-8", errors="replace")

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """The scores and tests as a small text for `meta`, with nothing of any single subject.

        Parameters
        ----------
        path : str or path, optional
            A file to write it to as well, replacing any that is there.
        """
        fields = without_paths(self._fields(), self._found.record.recipe)
        text = json.dumps(fields, indent=1, allow_nan=False)
        if path is not None:
            with replacing(path) as temporary:
                temporary.write_text(f"{text}\n", encoding="utf-8")
        return text

    def _fields(self) -> dict[str, Any]:
        found, groups = self._found, self._found.by_group
        return {
            "format": FORMAT,
            "version": VERSION,
            "written_by": __version__,
            "fingerprint": self._fingerprint,
            "response": found.record.description.response,
            "family": [found.record.family.name, found.record.family.link_name],
            "nobs": self.nobs,
            "scores": _as_records(self._scores_with_intervals),
            "tests": _as_records(self.tests),
            "by_group": None if groups is None else _as_records(groups[groups["n"] >= LEAST_ROWS]),
            "notes": found.notes,
            "warnings": found.warnings,
        }

    @property
    def _fingerprint(self) -> str | None:
        """A model that holds the user's own code has none."""
        try:
            return self.fingerprint
        except InputError:
            return None

    @property
    def _scores_with_intervals(self) -> pd.DataFrame:
        return self.scores.to_frame("estimate").join(self.conf_int())

    def __repr__(self) -> str:
        return evaluation.text(self._found, self._scores_with_intervals, self.tests)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _as_records(frame: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """JSON has no numbers that are not finite, so those become null."""
    return {
        str(label): {k: v if isinstance(v, str) or np.isfinite(v) else None for k, v in row.items()}
        for label, row in frame.to_dict("index").items()
    }
