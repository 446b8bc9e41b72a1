"""How well held-out predictions match the response, and how sure a difference between two is."""

from dataclasses import dataclass

import numpy as np

from tensorglm._likelihoods import Likelihood
from tensorglm._types import Array

_RESAMPLES = 1000
_PAIRS_AT_ONCE = 2**22


@dataclass(frozen=True)
class HeldOut:
    """One model's predictions, as (rows, repeats); NaN where a row was not predicted."""

    means: Array
    #: The linear predictors, signed so that a higher one expects a row to outrank others.
    ranks: Array
    deviances: Array
    #: It predicted one value for everyone in each fold, so it can tell no two subjects apart.
    constant: bool


def compared(
    likelihood: Likelihood, models: tuple[HeldOut, HeldOut], groups: Array | None, seed: int
) -> dict[str, Array]:
    """For each measure, (2, 1 + resamples): each model's value, then those in resampled cohorts.

    Subjects, or whole groups, are drawn with replacement; the predictions stay as they are.
    """
    units = np.arange(len(likelihood)) if groups is None else groups
    size, rng = units.max() + 1, np.random.default_rng([seed, 0xACC])
    counts = np.vstack([np.ones(size), rng.multinomial(size, np.full(size, 1 / size), _RESAMPLES)])
    weights = counts[:, units]
    predicted = ~np.isnan(models[0].deviances + models[1].deviances)

    def values(name: str, model: HeldOut) -> Array:
        each = [
            _measure(name, likelihood, model, k, weights * seen)
            for k, seen in enumerate(predicted.T)
        ]
        return np.mean(each, axis=0)

    with np.errstate(all="ignore"):
        names = ("deviance", *likelihood.measures)
        return {name: np.array([values(name, model) for model in models]) for name in names}


def _measure(
    name: str, likelihood: Likelihood, model: HeldOut, repeat: int, weights: Array
) -> Array:
    if name == "deviance":
        deviances = np.nan_to_num(model.deviances[:, repeat], posinf=np.inf)
        return weights @ deviances / (weights @ likelihood.freq_weights)
    if model.constant and name != "r2":
        # Its folds' means would correlate negatively with the rows left out of them.
        return np.full(len(weights), 0.0 if name == "r" else 0.5)
    if name in ("auc", "concordance"):
        return _concordance(likelihood, model.ranks[:, repeat], weights * likelihood.freq_weights)
    weights = weights * likelihood.weights
    weights /= weights.sum(axis=1, keepdims=True)
    y, mu = (np.nan_to_num(v - likelihood.y.mean()) for v in (likelihood.y, model.means[:, repeat]))

    def covariance(one: Array, other: Array) -> Array:
        return weights @ (one * other) - (weights @ one) * (weights @ other)

    if name == "r2":
        return 1 - weights @ (y - mu) ** 2 / covariance(y, y)
    return covariance(y, mu) / np.sqrt(covariance(y, y) * covariance(mu, mu))


def _concordance(likelihood: Likelihood, ranks: Array, weights: Array) -> Array:
    """The share of the pairs with a known order that the predictor puts in that order."""
    right, pairs = np.zeros((2, len(weights)))
    step = max(1, _PAIRS_AT_ONCE // len(ranks))
    for rows in (slice(start, start + step) for start in range(0, len(ranks), step)):
        above = likelihood.outranks(rows)
        agree = above * (1 + np.sign(np.nan_to_num(ranks[rows, None] - ranks))) / 2
        right += np.sum((weights @ agree.T) * weights[:, rows], axis=1)
        pairs += np.sum((weights @ above.T) * weights[:, rows], axis=1)
    return right / pairs
