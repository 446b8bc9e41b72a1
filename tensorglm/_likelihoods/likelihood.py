"""A response with its family, weights and offset."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tensorglm._likelihoods.base import Family, Normal
from tensorglm._likelihoods.binomial import Binomial
from tensorglm._likelihoods.counts import NegativeBinomial
from tensorglm._likelihoods.registry import family_key
from tensorglm._types import Array
from tensorglm.errors import InputError


class Working(NamedTuple):
    """The deviance, and each row's score and Fisher weight at unit dispersion."""

    deviance: float
    score: Array
    weight: Array


@dataclass(frozen=True, eq=False)
class Likelihood:
    """All arrays are (n,). Linear predictors passed in here leave the offset out."""

    family: Family
    y: Array
    offset: Array
    freq_weights: Array
    var_weights: Array
    trials: Array

    @cached_property
    def weights(self) -> Array:
        return self.freq_weights * self.var_weights * self.trials

    @cached_property
    def n(self) -> float:
        """The number of observations that the rows stand for."""
        return float(self.freq_weights.sum())

    @property
    def is_binary(self) -> bool:
        """Is each observation one 0/1 trial?"""
        return (
            isinstance(self.family, Binomial)
            and bool(np.all(self.var_weights * self.trials == 1))
            and bool(np.all((self.y == 0) | (self.y == 1)))
        )

    @cached_property
    def deviance_shift(self) -> float:
        """What makes deviances at different estimated dispersions comparable."""
        if isinstance(self.family, NegativeBinomial) and self.family.estimates_dispersion:
            return -2 * float(self.weights @ self.family.saturated(self.y))
        return 0.0

    def working(self, eta: Array) -> Working:
        """The deviance is infinite where a mean leaves the family's range."""
        with np.errstate(all="ignore"):
            deviances, score, weight = self.family.terms(self.y, eta + self.offset)
            deviance = float(self.weights @ deviances)
            if not np.isfinite(deviance + score.sum() + weight.sum()):
                deviance = np.inf
            return Working(max(deviance, 0.0), self.weights * score, self.weights * weight)

    def unit_deviances(self, eta: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.maximum(self.family.terms(self.y, eta + self.offset)[0], 0.0)

    def observed_weight(self, eta: Array) -> Array:
        return self.weights * self.family.observed_weight(self.y, eta + self.offset)

    def mean(self, eta: Array) -> Array:
        return self.family.mean(eta + self.offset)

    def pearson_residuals(self, eta: Array) -> Array:
        """The residual of one observation of each row."""
        mu = self.mean(eta)
        variance = np.maximum(self.family.variance(mu), np.finfo(float).tiny)
        return (self.y - mu) * np.sqrt(self.var_weights * self.trials) / np.sqrt(variance)

    def pearson_chi2(self, eta: Array) -> float:
        return float(self.freq_weights @ self.pearson_residuals(eta) ** 2)

    def loglike(self, eta: Array, scale: float) -> float:
        with np.errstate(all="ignore"):
            rows = self.family.loglike(
                self.y, eta + self.offset, self.var_weights, self.trials, scale
            )
            return float(np.sum(self.freq_weights * rows))

    def reported_loglike(self, eta: Array, scale: float) -> float:
        """statsmodels' `llf`: least squares takes the ML scale, and the binomial takes none."""
        if isinstance(self.family, Normal):
            scale = max(self.working(eta).deviance / self.n, np.finfo(float).tiny)
        return self.loglike(eta, 1.0 if isinstance(self.family, Binomial) else scale)

    def take(self, rows: Array) -> "Likelihood":
        return Likelihood(self.family, *(column[rows] for column in self._columns))

    def drawn(self, eta: Array, scale: float, rng: np.random.Generator) -> "Likelihood":
        """A new response from the fitted model. Frequency weights must have been written out."""
        y = self.family.draw(self.mean(eta), self.var_weights * self.trials, scale, rng)
        return replace(self, y=y)

    def with_dispersion_fitted(self, eta: Array) -> "Likelihood":
        assert isinstance(self.family, NegativeBinomial)
        return replace(self, family=self.family.refitted(self.y, eta + self.offset, self.weights))

    def with_dispersion_fixed(self) -> "Likelihood":
        if isinstance(self.family, NegativeBinomial):
            return replace(self, family=self.family.at(self.family.alpha, estimated=False))
        return self

    def difference(self, other: "Likelihood") -> str | None:
        """What keeps two likelihoods from being the same one, if anything."""
        if len(self.y) != len(other.y):
            return f"numbers of rows ({len(self.y)} and {len(other.y)})"
        if family_key(self.family) != family_key(other.family):
            return "families or links"
        names = ("responses", "offsets", "frequency weights", "variance weights", "trials")
        for name, ours, theirs in zip(names, self._columns, other._columns, strict=True):
            if not np.allclose(ours, theirs, rtol=1e-12, atol=0):
                return name
        return None

    @staticmethod
    def joined(parts: Sequence["Likelihood"], scales: Sequence[float]) -> "Likelihood":
        """Several studies as one, each held at its own scale and dispersion."""
        family = parts[0].family
        if isinstance(family, NegativeBinomial):
            alphas = [np.full(len(part.y), part.family.source.alpha) for part in parts]
            family = NegativeBinomial(family.source, alpha=np.concatenate(alphas))
        scaled = [
            replace(part, var_weights=part.var_weights / scale)._columns
            for part, scale in zip(parts, scales, strict=True)
        ]
        return Likelihood(family, *map(np.concatenate, zip(*scaled, strict=True)))

    def check_range(self, name: str, labels: Sequence[Any]) -> None:
        family, y = self.family, self.y
        low = y < family.lowest if family.includes_lowest else y <= family.lowest
        outside = np.flatnonzero(low | (y > family.highest))
        if outside.size:
            rule = "at least 0" if family.includes_lowest else "positive"
            if isinstance(family, Binomial):
                rule = "two classes, proportions between 0 and 1, or `successes + failures`"
            raise InputError(
                f"The response {name!r} is {y[outside[0]]:g} in row {labels[outside[0]]} "
                f"({outside.size} such rows), but under the {family.name} family it must be "
                f"{rule}. Correct the value or choose another family."
            )

    @property
    def _columns(self) -> tuple[Array, ...]:
        return self.y, self.offset, self.freq_weights, self.var_weights, self.trials
