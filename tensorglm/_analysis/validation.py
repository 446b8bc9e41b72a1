"""What a cross-validation found, and what is computed from it on demand."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from tensorglm._analysis.evaluation import Groups
from tensorglm._inference.accuracy import HeldOut, Scorer
from tensorglm._inference.assumptions import Assumptions
from tensorglm._inference.calibration import by_group, calibration, scores_within
from tensorglm._inference.planning import Plan, plan_from
from tensorglm._runtime import running
from tensorglm._types import Array


@dataclass(frozen=True)
class Validated:
    """The held-out predictions of a model and of its covariates alone."""

    scorer: Scorer
    models: tuple[HeldOut, HeldOut]
    #: Their means as they were predicted, before any held-out site was given its own level.
    predicted: tuple[Array, Array]
    #: (rows, repeats): what the terms add to the covariates' linear predictor, at one spread in all
    #: folds. A fold that holds out much of the signal would otherwise be shrunk and count least.
    image_scores: Array
    #: For each measure, (2, 1 + resamples): each model's value, then those in resampled cohorts.
    measures: dict[str, Array]
    covariates: Array
    #: Every way in which the rows are known to be grouped, and the one that the user named.
    groupings: list[Array]
    groups: Groups | None
    #: The share of the rows that a fold was fitted to, on average.
    trained: float

    @cached_property
    def calibration(self) -> pd.DataFrame:
        with running():
            lines = [calibration(self.scorer, model, Assumptions()) for model in self.models]
        rows = [{name: values[0] for name, values in line.items()} for line in lines]
        return pd.DataFrame(rows, ["model", "covariates"])

    @cached_property
    def by_group(self) -> pd.DataFrame | None:
        if (groups := self.groups) is None:
            return None

        def alone(rows: Array) -> dict[str, float]:
            scores = scores_within(self.scorer, self.models[1], rows)
            return {f"covariates_{name}": value for name, value in scores.items()}

        with running():
            table = by_group(self.scorer, self.models[0], groups.codes, groups.labels, alone)
        return table.rename_axis(groups.name)

    @cached_property
    def plan(self) -> Plan:
        likelihood, scores = self.scorer.likelihood, self.image_scores
        with running():
            return plan_from(likelihood, self.covariates, self.groupings, scores, self.trained)
