"""An ordinary GLM: independent rows from an exponential family, under any of statsmodels' links."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from tensorglm._likelihoods.base import Family, Likelihood, Working, cannot_draw
from tensorglm._likelihoods.weight import DiagonalWeight
from tensorglm._multilinear import gram
from tensorglm._types import Array
from tensorglm.errors import InputError


@dataclass(frozen=True, eq=False)
class IndependentLikelihood(Likelihood):
    #: An `ExponentialFamily`, which gives each row's terms.
    family: Any
    rowwise = independent = True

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

    def bias_adjusted(self, hat_values: Array, eta: Array) -> Likelihood:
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

    def joined(self, other: Any, scales: Sequence[float]) -> Likelihood:
        family = self.family.beside(other.family, (len(self), len(other)))
        return replace(super().joined(other, scales), family=family)

    def _unit_deviances(self, eta: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.maximum(self.family.terms(self.y, eta + self.offset)[0], 0.0)


class ExponentialFamily(Family):
    """Everything is per unit of weight and of dispersion. Subclasses have stabler formulas."""

    lowest, highest = -np.inf, np.inf
    includes_lowest = True

    def __init__(self, source: Any) -> None:
        self.source = source
        self.link = source.link
        self.name = type(source).__name__
        self.link_name = type(source.link).__name__
        if isinstance(source, families.Gamma | families.InverseGaussian | families.Tweedie):
            power = getattr(source, "var_power", 2)
            self.lowest = 0.0 if power > 0 else -np.inf
            self.includes_lowest = power < 2

    def likelihood(self, *columns: Array, **more: Any) -> Likelihood:
        return IndependentLikelihood(self, *columns)

    @property
    def key(self) -> tuple[Any, ...]:
        return self.name, getattr(self.source, "var_power", None), *link_key(self.link)

    def added_counts(self, eta: Array) -> tuple[Array, Array] | None:
        """Firth's adjustment for each unit of leverage: events added, and weight added."""
        return None

    def on_the_link_scale(self) -> "Normal":
        return Normal(families.Gaussian())

    def beside(self, other: Any, sizes: tuple[int, int]) -> "ExponentialFamily":
        """The family of two studies with these numbers of rows, each at its own dispersion."""
        return self

    def mean(self, eta: Array) -> Array:
        return np.asarray(self.link.inverse(eta))

    def mean_slope(self, eta: Array) -> Array:
        return np.asarray(self.link.inverse_deriv(eta))

    def mean_interval(self, eta: Array, ends: Array) -> Array:
        return np.sort(means_between(self.link, eta, ends, self.mean(ends)), axis=1)

    def variance(self, mu: Array) -> Array:
        return np.asarray(self.source.variance(mu))

    def variance_slope(self, mu: Array) -> Array:
        return np.asarray(self.source.variance.deriv(mu))

    def unit_deviance(self, y: Array, mu: Array) -> Array:
        return np.square(self.source.resid_dev(y, mu))

    def terms(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        """Each row's deviance, score and Fisher weight. The deviance is NaN outside the range."""
        mu, slope = self.mean(eta), self.mean_slope(eta)
        ratio = slope / self.variance(mu)
        inside = (mu > self.lowest) & (mu < self.highest)
        return np.where(inside, self.unit_deviance(y, mu), np.nan), (y - mu) * ratio, slope * ratio

    def observed_weight(self, y: Array, eta: Array) -> Array:
        """Minus the second derivative of each row's log-likelihood."""
        mu, slope = self.mean(eta), self.mean_slope(eta)
        variance = self.variance(mu)
        second = self.link.inverse_deriv2(eta) - slope**2 * self.variance_slope(mu) / variance
        return (slope**2 - (y - mu) * second) / variance

    def loglike(self, y: Array, eta: Array, weights: Array, trials: Array, scale: float) -> Array:
        """Each row's log-likelihood, with its constants, as statsmodels defines it."""
        return self.source.loglike_obs(y, self.mean(eta), var_weights=weights, scale=scale)

    def draw(self, mu: Array, weights: Array, scale: float, rng: np.random.Generator) -> Array:
        """Responses with mean `mu` and variance `scale * V(mu) / weights`."""
        spread = scale / weights
        power = getattr(self.source, "var_power", None)
        if isinstance(self.source, families.Gaussian) or power == 0:
            return mu + np.sqrt(spread) * rng.standard_normal(len(mu))
        if isinstance(self.source, families.Gamma) or power == 2:
            return np.maximum(rng.gamma(1 / spread, mu * spread), np.finfo(float).tiny)
        if isinstance(self.source, families.InverseGaussian) or power == 3:
            return rng.wald(mu, 1 / spread)
        if power is not None and 1 < power < 2:
            events = rng.poisson(mu ** (2 - power) / (spread * (2 - power)))
            size = spread * (power - 1) * mu ** (power - 1)
            return rng.gamma(events * (2 - power) / (power - 1), size)
        raise cannot_draw(self)


class Normal(ExponentialFamily):
    """The Gaussian family with the identity link."""

    canonical = least_squares = True

    def mean(self, eta: Array) -> Array:
        return eta

    def terms(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        residual = y - eta
        return residual * residual, residual, np.ones_like(eta)

    def observed_weight(self, y: Array, eta: Array) -> Array:
        return np.ones_like(eta)


def _is_statsmodels(link: Any) -> bool:
    return type(link).__module__ == links.__name__


def modern(link: Any) -> Any:
    """The link itself, or for an old spelling such as `probit` the class that replaced it."""
    if _is_statsmodels(link) and type(link).__name__.islower():
        current: Any = object.__new__(type(link).__mro__[1])
        vars(current).update(vars(link))
        return current
    return link


def distribution(link: Any) -> tuple[Any, tuple[Any, ...], dict[str, Any]]:
    """The SciPy distribution behind a `CDFLink`, and the arguments that it was frozen with."""
    dbn = link.dbn
    return getattr(dbn, "dist", dbn), getattr(dbn, "args", ()), getattr(dbn, "kwds", {})


def link_key(link: Any) -> tuple[Any, ...]:
    """Equal for links that are one function, such as `Power(1)` and `Identity()`."""
    settings = [getattr(link, name, None) for name in ("power", "alpha")]
    if isinstance(link, links.CDFLink):
        # Copies of a distribution are not equal to each other, but their values are.
        settings += np.round(link.inverse(np.array([-2.0, -0.3, 0.1, 0.7, 3.0])), 14).tolist()
    general = [kind for kind in (links.Power, links.CDFLink) if isinstance(link, kind)]
    return (general[0] if general and _is_statsmodels(link) else type(link)).__name__, *settings


def at_zero(link: Any) -> float | None:
    """The size of the mean as the predictor nears 0, if the link breaks or turns back there."""
    if isinstance(link, links.NegativeBinomial):
        return np.inf
    if isinstance(link, links.Power) and link.power != 1:
        return np.inf if link.power < 0 else 0.0
    return None


def means_between(link: Any, eta: Array, ends: Array, means: Array) -> Array:
    """The `means` at the `ends` of intervals round `eta`, kept on the estimate's side of 0."""
    if (limit := at_zero(link)) is None:
        return means
    return np.where(ends * eta[:, None] <= 0, np.copysign(limit, link.inverse(eta))[:, None], means)
