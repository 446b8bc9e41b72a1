"""What a result knows. A `Record` never changes, holds no row of data and is what is saved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._design.recipe import Recipe
from tensorglm._design.splines import curves_of
from tensorglm._fitting.choices import Average, PenaltyPath, Selection
from tensorglm._inference.estimate import Estimate
from tensorglm._inference.outcome import Outcome
from tensorglm._likelihoods import Family, Multinomial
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
    #: Each column's degrees of freedom, which are below 1 under a penalty.
    exog_dfs: list[float]
    #: Rows left out, by cause.
    dropped: dict[str, int]
    #: Which of "offset", "freq_weights", "var_weights" and "trials" are in use.
    extras: list[str]
    method: str
    bias_reduction: bool
    #: Any variances were estimated by the restricted likelihood.
    reml: bool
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
    path: PenaltyPath | None
    selection: Selection | None
    average: Average | None = None

    @property
    def penalised(self) -> bool:
        return bool(self.penalty.alpha or self.average)

    @property
    def tested_geometry(self) -> Geometry:
        """That of the arrays that tests use: without any transform that the response chose."""
        chosen = self.average and self.average.transforms
        return replace(self.geometry, transform=None, scale=None) if chosen else self.geometry


@dataclass(frozen=True)
class RandomRecord:
    """One variance component. Its `effects` may describe people, so a file need not hold them."""

    name: str
    group: str
    column: str
    n_levels: int
    variance: float
    #: With each of the effects just before it that it may correlate with, in their order.
    covariances: list[float]
    effects: Array | None


@dataclass(frozen=True)
class Profile:
    """What a fit's subjects were like, so that a new study can be checked against them."""

    #: (4, q + 1): the mean, the standard deviation and the two ends of a rounded range, for each
    #: covariate's column and then the response.
    columns: Array
    #: For each term, the typical size of a subject's values other than zero.
    magnitudes: Array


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
    #: A stored record has this in place of the rows, unless an earlier release wrote it.
    profile: Profile | None = None
    #: Whatever could give back a subject has been taken out of it.
    shareable: bool = False

    @property
    def splines(self) -> dict[str, list[int]]:
        """The columns of each penalised spline."""
        terms = self.description.exog_terms
        return {label: terms[label] for label in curves_of(self.recipe, terms)}

    @property
    def stems(self) -> dict[str, list[int]]:
        """Each tensor term by its name without any class, with the positions of its copies."""
        if not isinstance(family := self.family, Multinomial):
            return {term.name: [index] for index, term in enumerate(self.terms)}
        suffix, width = f"[{family.others[0]}]", family.width
        return {
            self.terms[first].name.removesuffix(suffix): [*range(first, first + width)]
            for first in range(0, len(self.terms), width)
        }

    @property
    def tested_terms(self) -> dict[str, list[int]]:
        """The `stems`, and then each class's own term."""
        return self.stems | {term.name: [index] for index, term in enumerate(self.terms)}
