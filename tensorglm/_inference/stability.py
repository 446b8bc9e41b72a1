"""How well maps agree when they are fitted to subjects that do not overlap."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._fitting import Problem, Procedure, make_splits
from tensorglm._inference.association import pattern_of
from tensorglm._inference.assumptions import Assumptions
from tensorglm._inference.estimate import estimate_from
from tensorglm._runtime import Settings, progress_bar, running, without_bars
from tensorglm._types import Array
from tensorglm.errors import InputError, InvalidTestError

_DIVISIONS = 3


def stability(
    problem: Problem,
    geometries: Sequence[Geometry],
    procedure: Procedure,
    seed: int,
    settings: Settings,
) -> pd.DataFrame:
    """For each term, the mean correlation between its maps from two halves of the subjects.

    The folds of a cross-validation share most of their training rows, so that their maps would
    agree even if they were noise. A mask or a basis is that of the whole study.
    """

    def maps(rows: Array) -> list[list[Array]]:
        try:
            solution = procedure.within(rows).fit(problem.take(rows))
        except InputError as error:
            raise InvalidTestError(f"Half of the subjects cannot be fitted. {error}") from error
        estimate = estimate_from(solution, Assumptions(scale=1.0))
        return [
            [
                geometry.expand(estimate.dense(index)[None])[0][~geometry.constant],
                pattern_of(solution.iterate, index, geometry)[~geometry.constant],
            ]
            for index, geometry in enumerate(geometries)
        ]

    found = []
    with running(settings), progress_bar("Fitting halves", _DIVISIONS) as advance, without_bars():
        for one, other in make_splits(2, problem.response, procedure.groups, seed, _DIVISIONS)[::2]:
            pairs = zip(maps(one), maps(other), strict=True)
            found.append([list(map(_correlation, *pair)) for pair in pairs])
            advance()
    names = pd.Index([term.name for term in problem.terms], name="term")
    return pd.DataFrame(np.mean(found, axis=0), names, ["coef", "pattern"])


def _correlation(one: Array, other: Array) -> float:
    """A map that a penalty has made zero agrees with nothing."""
    return float(np.corrcoef(one, other)[0, 1]) if np.ptp(one) and np.ptp(other) else 0.0
