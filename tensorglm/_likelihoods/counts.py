"""The Poisson and negative binomial families."""

from typing import Any

import numpy as np
from scipy import optimize, special
from statsmodels.genmod import families

from tensorglm._likelihoods.exponential import ExponentialFamily
from tensorglm._types import Array

_DISPERSIONS = (1e-7, 1e4)


class Poisson(ExponentialFamily):
    fixed_scale = True
    lowest = 0.0

    def __init__(self, source: Any) -> None:
        super().__init__(source)
        self._log_link = self.canonical = type(self.link) is families.links.Log

    def variance(self, mu: Array) -> Array:
        return mu

    def variance_slope(self, mu: Array) -> Array:
        return np.ones_like(mu)

    def unit_deviance(self, y: Array, mu: Array) -> Array:
        return self._deviance(y, mu, np.log(mu))

    def terms(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        if not self._log_link:
            return super().terms(y, eta)
        mu = np.exp(eta)
        damping = self._damping(mu)
        return self._deviance(y, mu, eta), (y - mu) * damping, mu * damping

    def observed_weight(self, y: Array, eta: Array) -> Array:
        if not self._log_link:
            return super().observed_weight(y, eta)
        mu = np.exp(eta)
        return mu * self._damping(mu) ** 2 / self._damping(y)

    def loglike(self, y: Array, eta: Array, weights: Array, trials: Array, scale: float) -> Array:
        return weights * (self.saturated(y) - self.terms(y, eta)[0] / 2) / scale

    def saturated(self, y: Array) -> Array:
        return special.xlogy(y, y) - y - special.gammaln(y + 1)

    def draw(self, mu: Array, weights: Array, scale: float, rng: np.random.Generator) -> Array:
        return rng.poisson(weights * mu) / weights

    def added_counts(self, eta: Array) -> tuple[Array, Array] | None:
        if self._log_link:
            return np.full_like(eta, 0.5), np.zeros_like(eta)
        events = self.link.inverse_deriv2(eta) * self.mean(eta) / self.mean_slope(eta) ** 2 / 2
        return events, np.zeros_like(eta)

    def _damping(self, mu: Array) -> Array | float:
        """The mean over the variance."""
        return 1.0

    def _deviance(self, y: Array, mu: Array, log_mu: Array) -> Array:
        return 2 * (special.xlogy(y, y) - y * log_mu - (y - mu))


class NegativeBinomial(Poisson):
    """Variance mu + alpha mu^2. `alpha` may be one value for each row."""

    def __init__(self, source: Any, estimated: bool = False, alpha: Any = None) -> None:
        super().__init__(source)
        self.canonical = False
        self.estimates_dispersion = estimated
        self.alpha = source.alpha if alpha is None else alpha

    def at(self, alpha: float, estimated: bool = True) -> "NegativeBinomial":
        return NegativeBinomial(families.NegativeBinomial(self.link, alpha=alpha), estimated)

    @property
    def key(self) -> tuple[Any, ...]:
        return *super().key, "estimated" if self.estimates_dispersion else self.alpha

    def added_counts(self, eta: Array) -> None:
        return None

    def held(self) -> "NegativeBinomial":
        return self.at(self.alpha, estimated=False)

    def beside(self, other: Any, sizes: tuple[int, int]) -> "NegativeBinomial":
        alphas = np.repeat([self.source.alpha, other.source.alpha], sizes)
        return NegativeBinomial(self.source, alpha=alphas)

    def refitted(self, y: Array, eta: Array, weights: Array) -> "NegativeBinomial":
        """The family at the dispersion that maximises the likelihood for these means."""

        def loss(log_alpha: float) -> float:
            trial = NegativeBinomial(self.source, alpha=np.exp(log_alpha))
            return -float(trial.loglike(y, eta, weights, weights, 1.0).sum())

        best = optimize.minimize_scalar(
            loss, bounds=np.log(_DISPERSIONS), method="bounded", options={"xatol": 1e-8}
        )
        return self.at(float(np.exp(best.x)))

    def variance(self, mu: Array) -> Array:
        return mu + self.alpha * mu**2

    def variance_slope(self, mu: Array) -> Array:
        return 1 + 2 * self.alpha * mu

    def saturated(self, y: Array) -> Array:
        size = 1 / self.alpha
        ways = -special.betaln(y + 1, size) - np.log(y + size)
        return ways + special.xlogy(y, self.alpha * y) - (y + size) * np.log1p(self.alpha * y)

    def draw(self, mu: Array, weights: Array, scale: float, rng: np.random.Generator) -> Array:
        return rng.poisson(rng.gamma(weights / self.alpha, self.alpha * mu)) / weights

    def _damping(self, mu: Array) -> Array:
        return 1 / (1 + self.alpha * mu)

    def _deviance(self, y: Array, mu: Array, log_mu: Array) -> Array:
        gap = np.log1p(self.alpha * y) - np.log1p(self.alpha * mu)
        return 2 * (special.xlogy(y, y) - y * log_mu - (y + 1 / self.alpha) * gap)
