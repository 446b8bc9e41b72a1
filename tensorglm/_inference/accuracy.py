"""How well predictions match the responses of rows that the fit did not see."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tensorglm._likelihoods import Likelihood, Multinomial
from tensorglm._likelihoods.concordance import KnownOrder, concordance
from tensorglm._runtime import progress_bar
from tensorglm._types import Array

RESAMPLES = 1000
# The resamples come in batches of about so many weights. Each batch sorts the rows anew.
_BATCH_VALUES, _LEAST_BATCH = 2**22, 32


@dataclass(frozen=True)
class HeldOut:
    """One model's predictions, as (rows, repeats); NaN where a row was not predicted."""

    means: Array
    #: The linear predictors, signed so that a higher one expects a row to outrank others.
    ranks: Array
    deviances: Array
    #: The linear predictors as they are, without the offset.
    linear: Array
    #: It predicted one value for everyone in each fold, so it can tell no two subjects apart.
    constant: bool

    def take(self, rows: Array) -> "HeldOut":
        arrays = (self.means, self.ranks, self.deviances, self.linear)
        means, ranks, deviances, linear = (values[rows] for values in arrays)
        return HeldOut(means, ranks, deviances, linear, self.constant)


@dataclass(frozen=True)
class Scorer:
    """A response. With `sites`, as codes from 0, rows are compared only within their site."""

    likelihood: Likelihood
    sites: Array | None = None
    #: A binary response also gets the mean squared error of its probabilities.
    brier: bool = False

    def take(self, rows: Array) -> "Scorer":
        sites = None if self.sites is None else np.unique(self.sites[rows], return_inverse=True)[1]
        return Scorer(self.likelihood.take(rows), sites, self.brier)

    @cached_property
    def names(self) -> tuple[str, ...]:
        measures = self.likelihood.measures
        return "deviance", *measures, *["brier"] * (self.brier and "auc" in measures)

    def scores(self, model: HeldOut) -> dict[str, float]:
        weights = np.ones((1, len(self.likelihood)))
        return {name: float(self._averaged(name, model, weights)[0]) for name in self.names}

    def resampled(
        self, models: Sequence[HeldOut], groups: Array | None, seed: int
    ) -> dict[str, Array]:
        """For each measure, (models, 1 + resamples): the value, then those in resampled cohorts.

        Subjects, or whole groups, are drawn with replacement; the predictions stay as they are.
        """
        batches = [
            [[self._averaged(name, model, weights) for model in models] for name in self.names]
            for weights in _drawn(len(self.likelihood), self.likelihood.units_of(groups), seed)
        ]
        return dict(zip(self.names, np.concatenate(batches, axis=-1), strict=True))

    def _averaged(self, name: str, model: HeldOut, weights: Array) -> Array:
        predicted = enumerate(~np.isnan(model.deviances).T)
        with np.errstate(all="ignore"):
            return np.mean([self._measure(name, model, k, weights * p) for k, p in predicted], 0)

    def _measure(self, name: str, model: HeldOut, repeat: int, weights: Array) -> Array:
        likelihood = self.likelihood
        if name == "deviance":
            deviances = np.nan_to_num(model.deviances[:, repeat], posinf=np.inf)
            counts = weights @ likelihood.freq_weights / likelihood.family.width
            return weights @ deviances / counts
        if model.constant and name not in ("r2", "brier", "accuracy"):
            # Its folds' means would correlate negatively with the rows left out of them.
            return np.full(len(weights), 0.0 if name == "r" else 0.5)
        if isinstance(family := likelihood.family, Multinomial):
            counts = (weights * likelihood.freq_weights)[:, :: family.width]
            return self._of_classes(name, family.by_class(model.means[:, repeat], 1.0), counts)
        if name in ("auc", "concordance"):
            order = likelihood.known_order()
            if self.sites is not None:
                order = order._replace(strata=order.strata * len(likelihood) + self.sites)
            return concordance(order, model.ranks[:, repeat], weights * likelihood.freq_weights)
        weights = weights * likelihood.weights
        weights /= weights.sum(axis=1, keepdims=True)
        means = model.means[:, repeat]
        y, mu = (self._centred(values, ~np.isnan(means)) for values in (likelihood.y, means))

        def covariance(one: Array, other: Array) -> Array:
            return weights @ (one * other) - (weights @ one) * (weights @ other)

        if name != "r":
            squares = weights @ np.nan_to_num(likelihood.y - means) ** 2
            return squares if name == "brier" else 1 - squares / covariance(y, y)
        return covariance(y, mu) / np.sqrt(covariance(y, y) * covariance(mu, mu))

    def confusion(self, model: HeldOut) -> Array:
        """The subjects of each class by their likeliest class, on average over the repeats."""
        family = self.likelihood.family
        assert isinstance(family, Multinomial)
        classes, counts = self._subjects
        table = np.zeros((len(family.levels),) * 2)
        for means in model.means.T:
            chances = family.by_class(means, 1.0)
            np.add.at(table, (classes, chances.argmax(axis=1)), counts * ~np.isnan(chances[:, 0]))
        return table / model.means.shape[1]

    @property
    def _subjects(self) -> tuple[Array, Array]:
        width = self.likelihood.family.width
        return self.likelihood.classes[::width], self.likelihood.freq_weights[::width]

    def _of_classes(self, name: str, chances: Array, weights: Array) -> Array:
        """The AUC is the mean over the classes that occur, of each against all the others."""
        chances, classes = np.nan_to_num(chances), self._subjects[0]
        indicators = np.equal.outer(classes, range(chances.shape[1]))
        if name != "auc":
            squares = np.square(indicators - chances).sum(axis=1)
            values = squares if name == "brier" else chances.argmax(axis=1) == classes
            return weights @ values / weights.sum(axis=1)
        sites = 0 * classes if self.sites is None else self.sites[:: self.likelihood.family.width]
        known = np.ones(len(classes), bool)
        areas = np.ma.masked_invalid(
            [
                concordance(KnownOrder(1.0 * own, known, sites), its, weights)
                for own, its in zip(indicators.T, chances.T, strict=True)
            ]
        )
        return np.asarray(areas.mean(axis=0).filled(np.nan))

    def _centred(self, values: Array, predicted: Array) -> Array:
        sites = np.zeros(len(values), int) if self.sites is None else self.sites
        weights, values = self.likelihood.weights * predicted, np.nan_to_num(values)
        means = np.bincount(sites, weights * values) / np.bincount(sites, weights)
        return np.nan_to_num(values - means[sites])


def _drawn(n: int, groups: Array | None, seed: int) -> Iterator[Array]:
    """Batches of how often each row counts: first once, and then in each resample."""
    units = np.arange(n) if groups is None else groups
    size, rng = units.max() + 1, np.random.default_rng([seed, 0xACC])
    step = max(_BATCH_VALUES // n, _LEAST_BATCH)
    yield np.ones((1, n))
    with progress_bar("Resampling the scores", RESAMPLES) as advance:
        for count in (min(step, RESAMPLES - start) for start in range(0, RESAMPLES, step)):
            yield 1.0 * rng.multinomial(size, np.full(size, 1 / size), count).take(units, axis=1)
            advance(count)


def percentiles(values: Array, alpha: float) -> Array:
    """NaN if no resample has a value, as when nobody has an event."""
    known = values[~np.isnan(values)]
    ends = [alpha / 2, 1 - alpha / 2]
    return np.quantile(known, ends, method="nearest") if len(known) else np.full(2, np.nan)
