"""The likelihood of independent rows from an exponential family: an ordinary GLM's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from tensorglm._likelihoods.base import Likelihood, Working
from tensorglm._likelihoods.weight import DiagonalWeight
from tensorglm._multilinear import gram
from tensorglm._types import Array
from tensorglm.errors import InputError


@dataclass(frozen=True, eq=False)
class IndependentLikelihood(Likelihood):
    #: An `ExponentialFamily`, which gives each row's terms.
    family: Any
    independent = True

    def working(self, eta: Array) -> Working:
        with np.errstate(all="ignore"):
            deviances, score, weight = self.family.terms(self.y, eta + self.offset)
            deviance = float(self.weights @ deviances)
            if not np.isfinite(deviance + score.sum() + weight.sum()):
                deviance = np.inf
            weight = DiagonalWeight(self.weights * weight)
            return Working(max(deviance, 0.0), self.weights * score, weight)

    def loglike(self, eta: Array, scale: float) -> float:
        with np.errstate(all="ignore"):
            rows = self.family.loglike(
                self.y, eta + self.offset, self.var_weights, self.trials, scale
            )
            return float(np.sum(self.freq_weights * rows))

    @property
    def is_binary(self) -> bool:
        return (
            self.family.proportion
            and bool(np.all(self.var_weights * self.trials == 1))
            and bool(np.all((self.y == 0) | (self.y == 1)))
        )

    def check_range(self, name: str, labels: Sequence[Any]) -> None:
        family, y = self.family, self.y
        low = y < family.lowest if family.includes_lowest else y <= family.lowest
        outside = np.flatnonzero(low | (y > family.highest))
        if outside.size:
            rule = "at least 0" if family.includes_lowest else "positive"
            if family.proportion:
                rule = "two classes, proportions between 0 and 1, or `successes + failures`"
            raise InputError(
                f"The response {name!r} is {y[outside[0]]:g} in row {labels[outside[0]]} "
                f"({outside.size} such rows), but under the {family.name} family it must be "
                f"{rule}. Correct the value or choose another family."
            )

    def excess_information(self, eta: Array, design: Array) -> Array | float:
        if self.family.canonical:
            return 0.0
        observed = self.weights * self.family.observed_weight(self.y, eta + self.offset)
        return gram(design, self.working(eta).weight.diagonal - observed)

    def first_guesses(self) -> tuple[Array, Array]:
        family, y = self.family, self.y
        mean = float(np.average(y, weights=self.weights))
        with np.errstate(all="ignore"):
            inside = family.lowest < mean < family.highest
            if not (inside and np.isfinite(family.link(np.array([mean])))):
                mean = 0.5 if family.proportion else float(np.abs(y).mean()) or 0.5
            constant = family.link(np.full(len(y), mean))
            near = family.link((y + mean) / 2)
        return np.where(np.isfinite(near), near, constant) - self.offset, constant - self.offset

    def linearised(self) -> Likelihood | None:
        if self.family.least_squares:
            return None
        near = self.first_guesses()[0]
        weights = self.working(near).weight.diagonal / self.weights * self.var_weights
        family = self.family.on_the_link_scale()
        return replace(self, family=family, y=near + self.offset, var_weights=weights)

    def units(self) -> tuple[float, float]:
        if self.family.fixed_scale:
            return 1.0, 1.0
        mean = np.array([np.average(self.y, weights=self.weights)])
        squares = float(self.weights @ (self.y - mean) ** 2)
        with np.errstate(all="ignore"):
            y = (
                np.sqrt(squares / self.weights.sum()) * np.abs(self.family.link.deriv(mean))
            ).item()
            deviance = (squares / self.n / self.family.variance(mean)).item()
        return (y, deviance) if 0 < y * deviance < np.inf else (1.0, 1.0)

    def perfectly_fitted(self, eta: Array) -> Array:
        at_edge = (self.y == self.family.lowest) | (self.y == self.family.highest)
        return at_edge & (self._unit_deviances(eta) < 1e-3)

    def with_dispersion_fitted(self, eta: Array) -> Self:
        return replace(self, family=self.family.refitted(self.y, eta + self.offset, self.weights))

    def with_dispersion_fixed(self) -> Self:
        return (
            replace(self, family=self.family.held()) if self.family.estimates_dispersion else self
        )

    @cached_property
    def deviance_shift(self) -> float:
        if not self.family.estimates_dispersion:
            return 0.0
        return -2 * float(self.weights @ self.family.saturated(self.y))

    def bias_adjusted(self, hat_values: Array, eta: Array) -> Self:
        if (added := self.family.added_counts(eta + self.offset)) is None:
            return super().bias_adjusted(hat_values, eta)
        weights = self.weights + hat_values * added[1]
        y = (self.weights * self.y + hat_values * added[0]) / weights
        return replace(self, y=y, var_weights=self.var_weights * weights / self.weights)

    def left_out_deviance(self, eta: Array, hat_values: Array) -> float:
        _, score, weight = self.working(eta)
        hat = np.minimum(hat_values / self.freq_weights, 1 - 1e-12)
        residuals = score / np.maximum(weight.diagonal, np.finfo(float).tiny)
        return self.working(eta - residuals * hat / (1 - hat)).deviance

    def deviances(self, eta: Array) -> Array:
        return np.nan_to_num(self.weights * self._unit_deviances(eta), nan=np.inf, posinf=np.inf)

    def standardised_residuals(self, eta: Array) -> Array:
        # Far out the score and the weight both underflow, and their ratio does not.
        falling = self.family.mean_slope(eta + self.offset) < 0
        return np.where(falling, -1.0, 1.0) * self.residuals("pearson", eta)

    def reported_loglike(self, eta: Array, scale: float) -> float:
        return super().reported_loglike(eta, 1.0 if self.family.proportion else scale)

    def residuals(self, kind: str, eta: Array) -> Array:
        mu, weights = self.mean(eta), self.var_weights * self.trials
        if kind == "pearson":
            variance = np.maximum(self.family.variance(mu), np.finfo(float).tiny)
            return (self.y - mu) * np.sqrt(weights) / np.sqrt(variance)
        if kind == "deviance":
            return np.sign(self.y - mu) * np.sqrt(self._unit_deviances(eta) * weights)
        if kind == "working":
            return (self.y - mu) / self.family.mean_slope(eta + self.offset)
        if kind == "anscombe":
            return self.family.source.resid_anscombe(self.y, mu, var_weights=weights)
        return super().residuals(kind, eta)

    def drawn(self, eta: Array, scale: float, rng: np.random.Generator) -> Self:
        y = self.family.draw(self.mean(eta), self.var_weights * self.trials, scale, rng)
        return replace(self, y=y)

    def joined(self, other: Any, scales: Sequence[float]) -> Self:
        family = self.family.beside(other.family, (len(self), len(other)))
        return replace(super().joined(other, scales), family=family)

    def _unit_deviances(self, eta: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.maximum(self.family.terms(self.y, eta + self.offset)[0], 0.0)
