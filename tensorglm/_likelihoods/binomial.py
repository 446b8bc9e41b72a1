"""The binomial family, on the log scale so that extreme predictors keep their accuracy."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod.families import links

from tensorglm._likelihoods.exponential import ExponentialFamily
from tensorglm._types import Array
from tensorglm.errors import InvalidTestError

# log P(1), log P(0), the log of the mean's slope, and the derivative of that log.
_Logs = tuple[Array, Array, Array, Array]


def _logit(eta: Array) -> _Logs:
    log_p = special.log_expit(eta)
    log_q = special.log_expit(-eta)
    return log_p, log_q, log_p + log_q, -np.tanh(eta / 2)


def _probit(eta: Array) -> _Logs:
    return special.log_ndtr(eta), special.log_ndtr(-eta), -(eta**2 + np.log(2 * np.pi)) / 2, -eta


def _cloglog(eta: Array) -> _Logs:
    hazard = np.exp(np.minimum(eta, 30.0))
    log_p = np.where(eta < -30, eta, np.log(-np.expm1(-np.maximum(hazard, 1e-300))))
    return log_p, -hazard, np.minimum(eta, 30.0) - hazard, 1 - hazard


def _loglog(eta: Array) -> _Logs:
    log_q, log_p, log_slope, growth = _cloglog(-eta)
    return log_p, log_q, log_slope, -growth


_LINKS: dict[type, Callable[[Array], _Logs]] = {
    links.Logit: _logit,
    links.Probit: _probit,
    links.CLogLog: _cloglog,
    links.LogLog: _loglog,
}


def _saturated(y: Array) -> Array | float:
    return special.xlogy(y, y) + special.xlogy(1 - y, 1 - y) if np.any(y * (1 - y)) else 0.0


def _logit_terms(y: Array, eta: Array) -> tuple[Array, Array, Array]:
    """With one exponential and one logarithm a row, which are most of a large fit's cost."""
    size, sign = np.abs(eta), np.copysign(1.0, eta)
    odds = np.exp(-size)
    likelier = 1 / (1 + odds)
    # The chance of the less likely outcome, and the share of the trials that had it.
    rarer, surprises = odds * likelier, (1 + sign) / 2 - sign * y
    deviance = 2 * (_saturated(y) + np.log1p(odds) + surprises * size)
    return deviance, sign * ((1 - surprises) * rarer - surprises * likelier), rarer * likelier


class Binomial(ExponentialFamily):
    """The response is a proportion; the number of trials is part of the weight."""

    response_kind = "binomial"
    fixed_scale = proportion = True
    lowest, highest = 0.0, 1.0

    def __init__(self, source: Any) -> None:
        super().__init__(source)
        self._logs = _LINKS.get(type(self.link))
        self.canonical = self._logs is _logit

    def mean(self, eta: Array) -> Array:
        return super().mean(eta) if self._logs is None else np.exp(self._logs(eta)[0])

    def mean_slope(self, eta: Array) -> Array:
        return super().mean_slope(eta) if self._logs is None else np.exp(self._logs(eta)[2])

    def variance(self, mu: Array) -> Array:
        return mu * (1 - mu)

    def variance_slope(self, mu: Array) -> Array:
        return 1 - 2 * mu

    def unit_deviance(self, y: Array, mu: Array) -> Array:
        return 2 * (_saturated(y) - special.xlogy(y, mu) - special.xlog1py(1 - y, -mu))

    def terms(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        if self._logs is None:
            return super().terms(y, eta)
        if self.canonical:
            return _logit_terms(y, eta)
        log_p, log_q, log_slope, _ = self._logs(eta)
        up, down = np.exp(log_slope - log_p), np.exp(log_slope - log_q)
        deviance = 2 * (_saturated(y) - y * log_p - (1 - y) * log_q)
        return deviance, y * up - (1 - y) * down, up * down

    def observed_weight(self, y: Array, eta: Array) -> Array:
        if self._logs is None:
            return super().observed_weight(y, eta)
        log_p, log_q, log_slope, growth = self._logs(eta)
        up, down = np.exp(log_slope - log_p), np.exp(log_slope - log_q)
        return y * up * (up - growth) + (1 - y) * down * (down + growth)

    def loglike(self, y: Array, eta: Array, weights: Array, trials: Array, scale: float) -> Array:
        ways = -np.log1p(trials) - special.betaln(trials * y + 1, trials * (1 - y) + 1)
        return weights * (ways + trials * (_saturated(y) - self.terms(y, eta)[0] / 2)) / scale

    def added_counts(self, eta: Array) -> tuple[Array, Array]:
        # The score gains half the slope's growth. Under the logit, half an event and half a
        # failure give just that; other links need a little more of one or the other.
        mu, slope = self.mean(eta), np.nan_to_num(self.mean_slope(eta))
        if self.canonical:
            return np.full_like(eta, 0.5), np.ones_like(eta)
        with np.errstate(all="ignore"):
            growth = (
                self.link.inverse_deriv2(eta) / slope if self._logs is None else self._logs(eta)[3]
            )
            lacking = (
                np.nan_to_num(growth / slope - (1 - 2 * mu) / self.variance(mu), posinf=0, neginf=0)
                / 2
            )
        events = 0.5 + np.maximum(lacking, 0) * mu
        return events, events + 0.5 + np.maximum(-lacking, 0) * (1 - mu)

    def draw(self, mu: Array, weights: Array, scale: float, rng: np.random.Generator) -> Array:
        trials = np.rint(weights)
        if not np.allclose(trials, weights):
            raise InvalidTestError(
                "This test draws binomial responses, so trials times var_weights must be whole "
                "numbers. term_test(name) needs no draws."
            )
        return rng.binomial(trials.astype(np.int64), mu) / trials
