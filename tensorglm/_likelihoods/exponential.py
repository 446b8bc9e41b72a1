"""An exponential family and its link. This form serves any statsmodels pair."""

from typing import Any

import numpy as np
from statsmodels.genmod import families

from tensorglm._likelihoods.base import Family, Likelihood, cannot_draw
from tensorglm._likelihoods.independent import IndependentLikelihood
from tensorglm._likelihoods.links import link_key, means_between
from tensorglm._types import Array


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
