"""The record of what a fit chose from the data: strengths, ranks, and an average's weights."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from tensorglm._structures import Structure
from tensorglm._types import Array


class Divisors(NamedTuple):
    """The root mean square of X, and the spread of y on the scale of the link and of the deviance.

    For a Gaussian response the last two are its standard deviation and variance. For binomial
    and count responses, which have no units, they are 1.
    """

    x: float
    y: float
    deviance: float


@dataclass(frozen=True)
class PenaltyPath:
    """The strengths that were tried, strongest first, with each one's score and df."""

    criterion: str
    alphas: Array
    scores: Array
    dfs: Array
    divisors: Divisors
    #: The strengths act on the data over the divisors, not on the data as they are.
    standardised: bool

    @property
    def best(self) -> int:
        return int(np.argmin(self.scores))


class Candidate(NamedTuple):
    kind: str
    weight: float
    #: For each observation, when it was held out.
    deviance: float


@dataclass(frozen=True)
class Average:
    """What a `tensor` term settled as it was fitted."""

    candidates: tuple[Candidate, ...]
    ordered: tuple[int, ...]
    #: The transforms that were compared with none. The term's geometry has the one in use.
    transforms: tuple[str, ...]
    #: The number of entries that differ between the subjects.
    n_varying: int

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.candidates, columns=Candidate._fields)


@dataclass(frozen=True)
class Trial:
    structure: Structure
    score: float
    df: float
    deviance: float
    converged: bool


@dataclass(frozen=True)
class Selection:
    """Every structure that was tried for one term: the chosen one, then the rest by score."""

    criterion: str
    trials: tuple[Trial, ...]

    def table(self) -> pd.DataFrame:
        rows = [
            (
                "full" if t.structure.linear else t.structure.argument,
                t.df,
                t.deviance,
                t.score,
                t.converged,
            )
            for t in self.trials
        ]
        return pd.DataFrame(rows, columns=["ranks", "df", "deviance", self.criterion, "converged"])
