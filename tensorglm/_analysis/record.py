"""What a result knows. A `Record` never changes, holds no row of data and is what is saved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._design.recipe import Recipe
from tensorglm._fitting.choices import Path, Selection
from tensorglm._inference.estimate import Estimate
from tensorglm._inference.outcome import Outcome
from tensorglm._likelihoods import Family
from tensorglm._penalties import Penalty
from tensorglm._structures import Anchors
from tensorglm._types import Array


@dataclass(frozen=True)
class Statistics:
    nobs: int
    df_model: float
    df_resid: float
    deviance: float
    null_deviance: float
    pearson_chi2: float
    llf: float
    llnull: float
    aic: float
    bic: float
    scale: float
    dispersion: float | None
    converged: bool
    separated: bool


@dataclass(frozen=True)
class Description:
    """The model and the way it was fitted, in words and numbers."""

    formula: str | None
    response: str
    event: str | None
    exog_names: list[str]
    exog_terms: dict[str, list[int]]
    #: Rows left out, by cause.
    dropped: dict[str, int]
    #: Which of "offset", "freq_weights", "var_weights" and "trials" are in use.
    extras: list[str]
    method: str
    bias_reduction: bool
    n_starts: int
    #: The `scale` argument: None, "x2", "dev" or a number.
    scale_type: Any
    cov_type: str
    n_clusters: int | None
    #: "deviance" and "objective" at the start and after each step, and "iteration", their count.
    history: dict[str, Any]
    notes: list[str]
    warnings: list[str]


@dataclass(frozen=True)
class TermRecord:
    name: str
    geometry: Geometry
    anchors: Anchors
    df: float
    penalty: Penalty
    #: None for a penalised term, to which the rule does not apply.
    supported: bool | None
    path: Path | None
    selection: Selection | None


@dataclass(frozen=True)
class RandomRecord:
    """One variance component. Its `effects` may describe people, so a file need not hold them."""

    name: str
    group: str
    column: str
    n_levels: int
    variance: float
    effects: Array | None


@dataclass(frozen=True)
class Record:
    description: Description
    statistics: Statistics
    family: Family
    recipe: Recipe
    estimate: Estimate
    terms: list[TermRecord]
    random: Sequence[RandomRecord]
    #: In a stored record, each term's default test, or the reason why it has none.
    tests: Mapping[str, Outcome | str] = field(default_factory=dict)
    #: Likewise the partial tests of the covariates, and whether the ranks show no fault.
    partial_tests: Mapping[str, Outcome | str] = field(default_factory=dict)
    ranks_suffice: bool | None = None
