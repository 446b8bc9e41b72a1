"""Cox's proportional hazards, by the partial likelihood with Efron's correction for ties."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from tensorglm._likelihoods.base import Family, Likelihood, RowUse, Working
from tensorglm._likelihoods.risk_sets import Order, RiskSets
from tensorglm._likelihoods.weight import CentredWeight, Weight
from tensorglm._types import Array

# An estimate on its way to infinity spreads the predictors further than this.
_WIDE_SPREAD = 7.0


@dataclass(frozen=True, eq=False)
class Cox(Family):
    """Its mean is the hazard ratio. Once fitted, it holds each stratum's baseline.

    A baseline is (2, m): rising times, and the log of the cumulative hazard from each on, at a
    predictor of zero. The last time is the end of follow-up.
    """

    baselines: Sequence[Array] = ()

    name = "Cox"
    link_name = "Log"
    response_kind = "survival"
    fixed_scale = canonical = absorbs_intercept = True

    def likelihood(self, *columns: Array, **more: Any) -> Likelihood:
        strata = more.get("strata", np.zeros(len(columns[0]), int))
        y, offset, counts, weights, trials = columns
        return CoxLikelihood(Cox(), y, offset, counts, weights, trials, more["events"], strata)

    def mean(self, eta: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(eta)

    mean_slope = mean

    def survival(self, eta: Array, strata: Array, times: Array) -> Array:
        """(n, times). NaN past the end of a stratum's follow-up."""
        result = np.full((len(eta), len(times)), np.nan)
        for stratum, (steps, logs) in enumerate(self.baselines):
            hazards = np.append(-np.inf, logs)[np.searchsorted(steps, times, "right")]
            hazards[times > steps[-1]] = np.nan
            result[strata == stratum] = np.exp(-self.mean(eta[strata == stratum, None] + hazards))
        return result


@dataclass(frozen=True, eq=False)
class CoxLikelihood(Likelihood):
    """`y` holds the times, and `events` is False where one is censored."""

    events: Array
    strata: Array
    #: The predictor of a typical training row, which held-out rows are ranked against.
    centre: float = 0.0
    use: RowUse | None = None

    free_variance = False
    measures = ("concordance",)

    def working(self, eta: Array) -> Working:
        sets = self._risk_sets(eta)
        expected = _gathered(sets, lambda each: each.expected)
        deviance = sum(float(each.deviances().sum()) for each in sets)
        score = self.freq_weights * self.events - expected
        weight = self._weight(eta, sets, expected)
        return Working(max(deviance, 0.0) if np.isfinite(deviance) else np.inf, score, weight)

    def loglike(self, eta: Array, scale: float) -> float:
        return -self.working(eta).deviance / 2

    def deviances(self, eta: Array) -> Array:
        return _gathered(self._risk_sets(eta), RiskSets.deviances)

    @property
    def classes(self) -> Array:
        return self.events

    @property
    def effective_size(self) -> float:
        return float(self.freq_weights @ self.events)

    def perfectly_fitted(self, eta: Array) -> Array:
        """Censored rows with no hazard left, and events that had all of the hazard."""
        if np.ptp(eta + self.offset) < _WIDE_SPREAD:
            return np.zeros(len(self), bool)
        misfit = self.deviances(eta) + 2 * np.abs(self.working(eta).score)
        return misfit < 1e-3 * self.freq_weights

    def fitted_family(self, eta: Array) -> Cox:
        baselines = []
        for each in self._risk_sets(eta):
            kept, times = each.order.deaths > 0, each.order.times
            kept[0] = True
            with np.errstate(divide="ignore"):
                logs = np.log(each.later + each.jumps) - each.shift
            # Censored rows and events at the last time are separate runs, and the events count.
            logs[0] = logs[kept].max()
            baselines.append(np.array([times[kept][::-1], logs[kept][::-1]]))
        return Cox(baselines)

    def held_out(self, other: Likelihood, eta: Array) -> Likelihood:
        assert isinstance(other, CoxLikelihood)
        return replace(
            other, centre=float(np.average(eta + self.offset, weights=self.freq_weights))
        )

    def mean(self, eta: Array) -> Array:
        return self.family.mean(eta + self.offset)

    def ranks(self, eta: Array) -> Array:
        return eta + self.offset - self.centre

    def outranks(self, rows: slice) -> Array:
        """An event outranks whoever was known to outlast it in its stratum."""
        times = self.y[rows, None]
        outlast = (self.y > times) | ((self.y == times) & ~self.events)
        return self.events[rows, None] & outlast & (self.strata[rows, None] == self.strata)

    def residuals(self, kind: str, eta: Array) -> Array:
        """The "response" residuals are the martingale ones: events less their expected number."""
        martingale = self.working(eta).score / self.freq_weights
        if kind == "deviance":
            squares = -2 * (martingale + special.xlogy(self.events, self.events - martingale))
            return np.sign(martingale) * np.sqrt(np.maximum(squares, 0.0))
        return martingale if kind == "response" else super().residuals(kind, eta)

    def by_subject(self, use: RowUse = "flips") -> Self:
        return replace(self, use=use)

    def score_rows(self, eta: Array, design: Array) -> Array:
        return _gathered(
            self._risk_sets(eta), lambda each: each.score_rows(design[each.order.rows])
        )

    def drawn(self, eta: Array, scale: float, rng: np.random.Generator) -> Self:
        """The same times are dealt out anew: events by each row's hazard, and censoring by lot."""
        race = np.log(rng.exponential(size=len(self))) - eta - self.offset
        source = np.empty(len(self), int)
        for rows in (order.rows for order in self._orders):
            queues = (
                iter(rng.permutation(rows).tolist()),
                iter(rows[np.argsort(race[rows])].tolist()),
            )
            gone: set[int] = set()
            for row in rows[::-1].tolist():
                taker = next(each for each in queues[int(self.events[row])] if each not in gone)
                gone.add(taker)
                source[taker] = row
        return replace(self, y=self.y[source], events=self.events[source])

    def joined(self, other: Any, scales: Sequence[float]) -> Self:
        return super().joined(replace(other, strata=other.strata + self.strata.max() + 2), scales)

    def _weight(self, eta: Array, sets: Sequence[RiskSets], expected: Array) -> Weight:
        if self.use == "flips":
            return self._event_chances(eta)
        if self.use == "clusters":
            return CentredWeight(expected, np.unique(self.strata, return_inverse=True)[1])
        if self.use == "rows":
            # Without ties, each whitened row is one event's Schoenfeld residual.
            sets = [RiskSets(order, (eta + self.offset)[order.rows]) for order in self._untied]
        return _RiskWeight(sets, expected)

    def _event_chances(self, eta: Array) -> Weight:
        """A martingale residual's variance is its row's chance of an event.

        That is logistic in the predictor if events and censoring both come at steady rates.
        """
        strata, counts = np.unique(self.strata, return_inverse=True)[1], self.freq_weights
        sizes, events = np.bincount(strata, counts), np.bincount(strata, counts * self.events)
        target, eta = special.logit(np.clip(events / sizes, 1e-9, 1 - 1e-9)), eta + self.offset
        shifts = target - np.bincount(strata, counts * eta) / sizes
        for _ in range(6):
            chances = counts * special.expit(eta + shifts[strata])
            reached = np.clip(np.bincount(strata, chances) / sizes, 1e-12, 1 - 1e-12)
            shifts += target - special.logit(reached)
        return CentredWeight(chances, strata)

    @cached_property
    def _orders(self) -> list[Order]:
        by_stratum = np.argsort(self.strata, kind="stable")
        parts = np.split(by_stratum, np.flatnonzero(np.diff(self.strata[by_stratum])) + 1)
        return [Order(rows, self.y, self.events, self.freq_weights) for rows in parts]

    @cached_property
    def _untied(self) -> list[Order]:
        columns = self.y, self.events, self.freq_weights
        return [Order(order.rows, *columns, ties=False) for order in self._orders]

    def _risk_sets(self, eta: Array) -> list[RiskSets]:
        eta = eta + self.offset
        return [RiskSets(order, eta[order.rows]) for order in self._orders]


def _gathered(sets: Sequence[RiskSets], values: Callable[[RiskSets], Array]) -> Array:
    """Each stratum's values, back in the order of the rows."""
    parts = [values(each) for each in sets]
    result = np.empty((sum(map(len, parts)), *parts[0].shape[1:]))
    for each, part in zip(sets, parts, strict=True):
        result[each.order.rows] = part
    return result


class _RiskWeight(Weight):
    def __init__(self, sets: Sequence[RiskSets], expected: Array) -> None:
        self._sets, self._expected = sets, expected

    @property
    def diagonal(self) -> Array:
        return self._expected

    def root(self, matrix: Array) -> Array:
        return self._by_stratum(RiskSets.root, matrix)

    def root_transposed(self, matrix: Array) -> Array:
        return self._by_stratum(RiskSets.root_transposed, matrix)

    def whitened(self, score: Array) -> Array:
        return _gathered(self._sets, lambda each: each.whitened(score[each.order.rows]))

    def _by_stratum(self, product: Callable[[RiskSets, Array], Array], matrix: Array) -> Array:
        columns = np.asarray(matrix, float).reshape(len(matrix), matrix.size // len(matrix))
        found = _gathered(self._sets, lambda each: product(each, columns[each.order.rows]))
        return found.reshape(matrix.shape)
