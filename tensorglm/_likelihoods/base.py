"""What the solvers and tests know of a model for the response."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from tensorglm._likelihoods.concordance import KnownOrder
from tensorglm._likelihoods.weight import Weight
from tensorglm._types import Array
from tensorglm.errors import InputError, InvalidTestError


class Working(NamedTuple):
    """The deviance, and the score (n,) and Fisher weight of the predictor at unit scale."""

    deviance: float
    score: Array
    weight: Weight


class Family(ABC):
    """A kind of likelihood. It holds no data, so a saved model can predict with it."""

    name: str
    link_name = "Identity"
    #: The statsmodels family, if there is one.
    source: Any = None
    #: The scale is 1 unless the user asks for a quasi-likelihood.
    fixed_scale = False
    #: How the design reads the response: one of the design's `KINDS`.
    response_kind = "numeric"
    #: What two families differ in, if their `key` does.
    may_differ_in = "families or links"
    #: The response is a share of some trials.
    proportion = False
    #: Adding a constant to the predictor changes nothing, so the model has no intercept.
    absorbs_intercept = False
    #: The observed information equals the expected.
    canonical = False
    #: The deviance is a sum of squares, so that one step reaches its minimum.
    least_squares = False
    #: The likelihood has parameters of its own, estimated in turn with the coefficients.
    estimates_dispersion = False

    @abstractmethod
    def likelihood(self, *columns: Array, **more: Any) -> "Likelihood":
        """Of rows with a `Likelihood`'s columns, and any `levels`, `events` and `strata`."""

    @property
    def width(self) -> int:
        """How many linear predictors a subject has. They are in rows that follow each other."""
        return 1

    @property
    def key(self) -> tuple[Any, ...]:
        """Equal for two families exactly when they define the same likelihood."""
        return self.name, self.link_name

    def mean(self, eta: Array) -> Array:
        return eta

    def mean_slope(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def mean_interval(self, eta: Array, ends: Array) -> Array:
        """Intervals for the mean from those for the predictor `eta`, both of shape (n, 2)."""
        return np.sort(self.mean(ends), axis=1)


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """A response with its weights and offset, (n,) each. Predictors leave the offset out.

    A subclass needs only `working` and `loglike`, and overrides the rest where it knows better.
    """

    family: Family
    y: Array
    offset: Array
    freq_weights: Array
    var_weights: Array
    trials: Array

    #: Each row has a term of its own in the likelihood, given any parameters such as thresholds.
    rowwise: ClassVar[bool] = False
    #: There are no such parameters either, so that the weight is diagonal.
    independent: ClassVar[bool] = False

    @abstractmethod
    def working(self, eta: Array) -> Working:
        """The deviance is infinite where `eta` is not allowed."""

    @abstractmethod
    def loglike(self, eta: Array, scale: float) -> float:
        """The log-likelihood with its constants."""

    # Rows

    def __len__(self) -> int:
        return len(self.y)

    @cached_property
    def n(self) -> float:
        """The number of observations that the rows stand for."""
        return float(self.freq_weights.sum()) / self.family.width

    def rows_of(self, subjects: Array) -> Array:
        width = self.family.width
        return (width * subjects[:, None] + np.arange(width)).ravel()

    def units_of(self, clusters: Array | None) -> Array | None:
        """The rows that depend on each other: any clusters, or else a subject's several rows."""
        if clusters is None and self.family.width > 1:
            return np.arange(len(self)) // self.family.width
        return clusters

    def intercepts(self, groups: Array | None = None) -> Array:
        """A column for each linear predictor, in each of any groups, which are codes from 0."""
        width = self.family.width
        codes = np.arange(len(self)) % width + (0 if groups is None else width * groups)
        return np.eye(codes.max(initial=0) + 1)[codes]

    @cached_property
    def weights(self) -> Array:
        return self.freq_weights * self.var_weights * self.trials

    @property
    def is_binary(self) -> bool:
        """Is each observation one 0/1 trial?"""
        return False

    @property
    def classes(self) -> Array:
        """What cross-validation balances between its folds."""
        return self.y if self.is_binary else np.zeros(len(self))

    @property
    def free_variance(self) -> bool:
        """Can the variance differ from the family's? That of a class or a rank cannot."""
        return not self.is_binary

    @property
    def effective_size(self) -> float:
        """The number of observations that carry the information, such as events."""
        return self.n

    @property
    def n_own_parameters(self) -> int:
        """How many it estimates besides the coefficients and the scale."""
        return int(self.family.estimates_dispersion)

    def take(self, rows: Array) -> Self:
        return replace(self, **{name: column[rows] for name, column in self._columns.items()})

    def check_range(self, name: str, labels: Sequence[Any]) -> None:
        """Refuse a response that the family cannot give."""
        return None

    def difference(self, other: "Likelihood") -> str | None:
        """What keeps two likelihoods from being the same one, if anything."""
        ours, theirs = (len(each) // each.family.width for each in (self, other))
        if ours != theirs:
            return f"numbers of rows ({ours} and {theirs})"
        if self.family.key != other.family.key:
            return self.family.may_differ_in
        for name, column in self._columns.items():
            if not np.allclose(column, other._columns[name], rtol=1e-12, atol=0):
                return _IN_WORDS.get(name, name)
        return None

    # Fitting

    def excess_information(self, eta: Array, design: Array) -> Array | float:
        """The expected information of these columns minus the observed one."""
        return 0.0

    def first_guesses(self) -> tuple[Array, Array]:
        """Predictors to start from: one near the responses, and one with the same mean for all."""
        return -self.offset, -self.offset

    def linearised(self) -> "Likelihood | None":
        """Least squares that come close, for models whose covariates alone have no valid fit."""
        return None

    def units(self) -> tuple[float, float]:
        """The spread of the response on the scale of the predictor, and of the deviance."""
        return 1.0, 1.0

    def perfectly_fitted(self, eta: Array) -> Array:
        """The rows whose fit could improve only by an infinite predictor."""
        return np.zeros(len(self), bool)

    def as_contrasts(self, design: Array) -> Array:
        """A design's rows, as `perfectly_fitted` means them."""
        return design

    def with_dispersion_fitted(self, eta: Array) -> Self:
        return self

    def with_dispersion_fixed(self) -> Self:
        return self

    @property
    def deviance_shift(self) -> float:
        """What makes deviances at different estimated dispersions comparable."""
        return 0.0

    def bias_adjusted(self, hat_values: Array, eta: Array) -> "Likelihood":
        """With the responses whose score is Firth's adjusted one, at these leverages."""
        raise InputError(
            "bias_reduction=True is for the binomial, multinomial, ordinal, Poisson and Cox "
            "families. For others, a penalty such as ridge() keeps the estimates finite."
        )

    def readjusted(self, adjusted: "Likelihood", eta: Array, spread: Array) -> "Likelihood":
        """The same after a fit to `adjusted`, whose predictor has a covariance with this root."""
        return self.bias_adjusted(np.square(self.working(eta).weight.root(spread)).sum(axis=1), eta)

    def left_out_deviance(self, eta: Array, hat_values: Array) -> float:
        """The sum of each row's deviance in the fit without it, to first order."""
        raise InputError(
            "This likelihood has no leave-one-out formula here. Use tune='cv' or 'reml'."
        )

    # Held-out rows

    def held_out(self, other: "Likelihood", eta: Array) -> "Likelihood":
        """Other rows' likelihood, at whatever this one estimates for itself given its `eta`."""
        return other

    def deviances(self, eta: Array) -> Array:
        """Each row's share of the deviance."""
        return np.full(len(self), self.working(eta).deviance / len(self))

    @property
    def measures(self) -> tuple[str, ...]:
        """What judges predictions of this response, besides the deviance."""
        return ("auc",) if self.is_binary else ("r", "r2")

    def known_order(self) -> KnownOrder:
        """Which rows' responses are known to be above which others'."""
        return KnownOrder(self.y, np.ones(len(self), bool), np.zeros(len(self), int))

    def ranks(self, eta: Array) -> Array:
        """Higher for the rows that are expected to outrank others."""
        return self.mean(eta)

    # Inference

    def mean(self, eta: Array) -> Array:
        return self.family.mean(eta + self.offset)

    def fitted_family(self, eta: Array) -> Family:
        """With what it needs to predict, such as thresholds."""
        return self.family

    def own_errors(self, eta: Array) -> tuple[Array, Array] | None:
        """Of any m thresholds: their covariance's root given `eta`, and (n, m) slopes in it."""
        return None

    def by_subject(self) -> "Likelihood":
        """With the same score, and a weight whose whitened rows still stand for the subjects.

        Whatever flips or sums those rows needs this. The weight may err on the high side.
        """
        return self

    def score_rows(self, eta: Array, design: Array) -> Array | None:
        """Each row's part in the score of these columns; None where its whitened row gives it."""
        return None

    def standardised_residuals(self, eta: Array) -> Array:
        """The whitened score of one observation of each row."""
        _, score, weight = self.working(eta)
        return weight.whitened(score) / np.sqrt(self.freq_weights)

    def pearson_chi2(self, eta: Array) -> float:
        return float(self.freq_weights @ self.standardised_residuals(eta) ** 2)

    def reported_loglike(self, eta: Array, scale: float) -> float:
        """statsmodels' `llf`, for which least squares takes the maximum-likelihood scale."""
        if self.family.least_squares:
            scale = max(self.working(eta).deviance / self.n, np.finfo(float).tiny)
        return self.loglike(eta, scale)

    def residuals(self, kind: str, eta: Array) -> Array:
        """Those of statsmodels: "response", "pearson", "deviance", "working" or "anscombe"."""
        if kind != "response":
            raise InputError(f"The {self.family.name} family has no {kind} residuals.")
        return self.trials * (self.y - self.mean(eta))

    def drawn(self, eta: Array, scale: float, rng: np.random.Generator) -> Self:
        """A new response from the fitted model. Frequency weights must have been written out."""
        raise cannot_draw(self.family)

    def joined(self, other: Any, scales: Sequence[float]) -> "Likelihood":
        """Two studies as one, each held at its own scale and dispersion."""
        parts = [
            replace(part, var_weights=part.var_weights / scale)._columns
            for part, scale in zip((self, other), scales, strict=True)
        ]
        columns: dict[str, Any] = {k: np.concatenate([p[k] for p in parts]) for k in parts[0]}
        return replace(self, **columns)

    @property
    def _columns(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}


_IN_WORDS = {
    "y": "responses",
    "offset": "offsets",
    "freq_weights": "frequency weights",
    "var_weights": "variance weights",
}


def cannot_draw(family: Family) -> InvalidTestError:
    return InvalidTestError(
        f"This test needs a parametric bootstrap, and responses cannot be drawn from this "
        f"{family.name} family. term_test(name) needs no draws."
    )
