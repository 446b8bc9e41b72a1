"""Random-effects meta-analysis: REML between the studies, and Hartung and Knapp's t."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from tensorglm._types import Array


@dataclass(frozen=True)
class Pool:
    """The studies' `effects` and `sds`, (k,) each, and what they say together."""

    effects: Array
    sds: Array
    effect: float
    sd: float
    tau2: float
    i2: float
    #: Each study's share in the pooled effect.
    weights: Array
    #: Cochran's statistic, which is chi-square on k - 1 degrees of freedom if `tau2` is zero.
    q: float

    @property
    def df(self) -> float:
        """Of t: one fewer than the studies, unless one has over three quarters of the weight.

        The others then say too little about how far its own true effect may lie from the mean, so
        the degrees of freedom fall with the square of their share.
        """
        others = 1 - float(self.weights.max())
        return max((len(self.effects) - 1) * min(4 * others, 1.0) ** 2, 1.0)


def pool(effects: Array, sds: Array) -> Pool:
    variances, df = sds**2, len(effects) - 1
    tau2 = _variance_between(effects, variances)
    weights, precisions = 1 / (variances + tau2), 1 / variances
    effect = float(np.average(effects, weights=weights))
    # Studies that agree by chance would otherwise give a shorter interval than their own errors
    # allow, and with unequal sizes it would cover too seldom.
    spread = max(_squares(effects, weights) / df, 1.0)
    typical = df / (precisions.sum() - precisions @ precisions / precisions.sum())
    sd, i2 = float(np.sqrt(spread / weights.sum())), float(tau2 / (tau2 + typical))
    shares = weights / weights.sum()
    return Pool(effects, sds, effect, sd, tau2, i2, shares, _squares(effects, precisions))


def _squares(effects: Array, weights: Array) -> float:
    return float(weights @ (effects - np.average(effects, weights=weights)) ** 2)


def _variance_between(effects: Array, variances: Array) -> float:
    """The restricted likelihood can have several peaks, so a grid comes before the search."""

    def loss(tau2: Array | float) -> Array:
        weights = 1 / np.add.outer(tau2, variances)
        total = weights.sum(axis=-1)
        residuals = np.subtract.outer(weights @ effects / total, effects)
        return np.log(total) + np.sum(weights * residuals**2 - np.log(weights), axis=-1)

    largest = 2 * (np.ptp(effects) ** 2 + variances.max())
    grid = np.append(0.0, np.geomspace(1e-4 * variances.min(), largest, 100))
    best = int(np.argmin(loss(grid)))
    low, high = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = optimize.minimize_scalar(
        loss, bounds=(low, high), method="bounded", options={"xatol": 1e-10 * high}
    )
    return 0.0 if loss(0.0) <= found.fun + 1e-12 else float(found.x)
