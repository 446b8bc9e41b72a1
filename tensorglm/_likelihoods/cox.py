"""Cox's proportional hazards, by the partial likelihood with Efron's correction for ties.

Sums over risk sets take O(n) a column. For them, a stratum's rows are sorted by falling time, with
the events at each time last. A *run* is the events at one time, or one censored row. Everyone
before a run's end is then at risk at its time.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from tensorglm._likelihoods.base import Family, Likelihood, Working
from tensorglm._likelihoods.concordance import KnownOrder
from tensorglm._likelihoods.weight import CentredWeight, Weight
from tensorglm._types import Array

# An estimate on its way to infinity spreads the predictors further than this.
_WIDE_SPREAD = 7.0
# Times this close differ only by rounding. R's survival package has the same tolerance.
_ROUNDING = np.sqrt(np.finfo(float).eps)
_ROUND_TIMES = (1, 1.5, 2, 3, 4, 5, 6, 8)


class TimeOrder:
    """What depends only on the times, the events and the frequencies."""

    def __init__(self, rows: Array, times: Array, events: Array, counts: Array) -> None:
        self.rows = rows[np.lexsort((events[rows], -times[rows]))]
        times, self.events, self.counts = times[self.rows], events[self.rows], counts[self.rows]
        tied = (times[1:] == times[:-1]) & self.events[:-1]
        first = np.append(True, ~tied)
        self.starts, self.run = np.flatnonzero(first), np.cumsum(first) - 1
        self.times = times[self.starts]
        # Efron takes d tied events in d steps. A whole frequency counts as so many rows.
        deaths = np.add.reduceat(self.counts * self.events, self.starts)
        whole = np.all(self.counts == np.rint(self.counts))
        steps = (deaths if whole else np.add.reduceat(1.0 * self.events, self.starts)).astype(int)
        self.step_run = np.repeat(np.arange(len(steps)), steps)
        taken = np.arange(len(self.step_run)) - (np.cumsum(steps) - steps)[self.step_run]
        #: At each step: the share of its run that is still at risk, and the events that it counts.
        self.remaining = 1 - taken / steps[self.step_run]
        self.step_weight = deaths[self.step_run] / steps[self.step_run]
        self.deaths = deaths
        #: The events that bias reduction has added to each row.
        self.added = np.zeros(len(rows))

    def with_added(self, by_row: Array, by_step: Array) -> "TimeOrder":
        order = copy(self)
        order.added, order.step_weight = by_row, self.step_weight + by_step
        return order

    def by_run(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts)

    def over_steps(self, values: Array) -> Array:
        """Each run's weighted sum of a value, or a row of values, for each step."""
        if values.ndim == 1:
            return np.bincount(self.step_run, self.step_weight * values, len(self.starts))
        result = np.zeros((len(self.starts), values.shape[1]))
        np.add.at(result, self.step_run, self.step_weight[:, None] * values)
        return result


def before(values: Array) -> Array:
    """The sums of the earlier rows."""
    return np.concatenate([np.zeros_like(values[:1]), np.cumsum(values[:-1], axis=0)])


def after(values: Array) -> Array:
    return before(values[::-1])[::-1]


class RiskSets:
    """At one predictor. Arrays are in the sorted order, and matrices have two dimensions."""

    def __init__(self, order: TimeOrder, eta: Array) -> None:
        self.order, self.shift = order, eta.max()
        # Past this spread a row has no weight beside the others, and products would underflow.
        self.eta = np.maximum(eta - self.shift, -300.0)
        self.risk = order.counts * np.exp(self.eta)
        self.own = order.by_run(self.risk)
        self.earlier = before(self.own)
        self.totals = self.earlier[order.step_run] + order.remaining * self.own[order.step_run]
        #: The rise of the cumulative hazard at each run, and the hazard that its own rows have met.
        self.jumps = order.over_steps(1 / self.totals)
        self.later = after(self.jumps)
        self.hazard = self.later + order.over_steps(order.remaining / self.totals)

    @property
    def expected(self) -> Array:
        return self.risk * self.hazard[self.order.run]

    def deviances(self) -> Array:
        order = self.order
        logs = order.over_steps(np.log(self.totals)) / np.where(order.deaths > 0, order.deaths, 1)
        own = order.counts * order.events * (logs[order.run] - self.eta)
        return 2 * (own - order.added * self.eta)

    def score_rows(self, design: Array) -> Array:
        """Lin and Wei's score residuals."""
        order, means = self.order, self._step_means(design)
        at_death = order.over_steps(means) / np.where(order.deaths > 0, order.deaths, 1)[:, None]
        observed = (order.counts * order.events)[:, None] * (design - at_death[order.run])
        return observed - self.expected[:, None] * design + self._met(means)

    def leverages(self, spread: Array) -> tuple[Array, Array]:
        """Expected squared distances from each step's mean, summed by row and by step."""
        squares, means = np.square(spread).sum(axis=1)[:, None], self._step_means(spread)
        of_means = np.square(means).sum(axis=1)[:, None]
        by_row = self.expected * squares[:, 0] + self._met(of_means)[:, 0]
        by_row -= 2 * np.sum(spread * self._met(means), axis=1)
        return by_row, self.order.step_weight * (self._step_means(squares) - of_means)[:, 0]

    def _step_means(self, matrix: Array) -> Array:
        """Over those at risk at each step, weighted by their chances of its event."""
        order = self.order
        sums = order.by_run(self.risk[:, None] * matrix)
        steps = before(sums)[order.step_run] + order.remaining[:, None] * sums[order.step_run]
        return steps / self.totals[:, None]

    def _met(self, matrix: Array) -> Array:
        """For each row: the sum of a row for each step, weighted by its expected events there."""
        order, rates = self.order, matrix / self.totals[:, None]
        own = order.over_steps(order.remaining[:, None] * rates)
        return self.risk[:, None] * (after(order.over_steps(rates)) + own)[order.run]

    # The Hessian is a sum of variances over nested sets. Each splits into the spread within every
    # run and each run's distance from the mean of those before it, which gives a root with one
    # contrast for each row. A run's first row carries the run's own.

    def root(self, matrix: Array) -> Array:
        order, (within, between) = self.order, self._sizes
        means = order.by_run(self.risk[:, None] * matrix) / self.own[:, None]
        earlier = before(self.own[:, None] * means) / np.maximum(self.earlier, 1e-300)[:, None]
        result = np.zeros_like(matrix)
        if self._tied:
            # Within a run a reflection, about its first row, takes the mean out.
            scaled = np.sqrt(self.risk)[:, None] * (matrix - means[order.run])
            result = within[:, None] * self._reflected(scaled)
        result[order.starts] = between[:, None] * (means - earlier)
        return result

    def root_transposed(self, matrix: Array) -> Array:
        order, (within, between) = self.order, self._sizes
        contrasts = between[:, None] * matrix[order.starts]
        taken = after(contrasts / np.maximum(self.earlier, 1e-300)[:, None])
        result = self.risk[:, None] * (contrasts / self.own[:, None] - taken)[order.run]
        if self._tied:
            result += np.sqrt(self.risk)[:, None] * self._reflected(within[:, None] * matrix)
        return result

    def whitened(self, score: Array) -> Array:
        order, (within, between) = self.order, self._sizes
        sums, result = order.by_run(score), np.zeros_like(score)
        if self._tied:
            scaled = (score - self.risk * (sums / self.own)[order.run]) / np.sqrt(self.risk)
            result = self._reflected(scaled[:, None])[:, 0] / np.where(within > 0, within, np.inf)
        contrasts = (sums * self.earlier - self.own * before(sums)) / (self.earlier + self.own)
        result[order.starts] = contrasts / np.where(between > 0, between, np.inf)
        return result

    @property
    def _tied(self) -> bool:
        return len(self.own) < len(self.risk)

    @cached_property
    def _sizes(self) -> tuple[Array, Array]:
        order, shares = self.order, self.earlier / (self.earlier + self.own)
        own_steps = order.over_steps(
            order.remaining * (self.earlier[order.step_run] / self.totals) / self.totals
        )
        within = np.sqrt(self.hazard)[order.run]
        within[order.starts] = 0.0
        return within, np.sqrt(self.own * (shares * self.later + own_steps))

    def _reflected(self, matrix: Array) -> Array:
        """Householder's reflection of each run, which swaps its first row with its root risks."""
        order = self.order
        normal = np.sqrt(self.risk / self.own[order.run])
        normal[order.starts] += 1
        along = order.by_run(normal[:, None] * matrix) / normal[order.starts, None]
        return matrix - normal[:, None] * along[order.run]


def tied(times: Array) -> Array:
    """Each time as the earliest of those that differ from it only by rounding."""
    distinct, positions = np.unique(times, return_inverse=True)
    new = np.append(True, np.diff(distinct) > _ROUNDING * np.median(distinct))
    return distinct[new][np.cumsum(new) - 1][positions]


@dataclass(frozen=True, eq=False)
class Cox(Family):
    """Its mean is the hazard ratio. Once fitted, it holds each stratum's baseline.

    A baseline is (2, m): rising times, and the log of the cumulative hazard from each on, at a
    predictor of zero. The last time is the end of follow-up.
    """

    baselines: Sequence[Array] = ()
    #: The times are round numbers from zero on, between which the cumulative hazard is straight.
    coarse: bool = False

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
            reached = np.searchsorted(steps, times * (1 + _ROUNDING), "right")
            hazards = np.append(-np.inf, logs)[reached]
            if self.coarse:
                with np.errstate(divide="ignore"):
                    top = max(logs[-1], np.finfo(float).min)
                    hazards = top + np.log(np.interp(times, steps, np.exp(logs - top)))
            hazards[times * (1 - _ROUNDING) > steps[-1]] = np.nan
            result[strata == stratum] = np.exp(-self.mean(eta[strata == stratum, None] + hazards))
        return result

    def coarsened(self) -> "Cox":
        """With the hazard at round times only, which do not show when anyone's event was."""
        baselines = []
        for steps, logs in self.baselines:
            times = _round_times(steps)
            reached = np.searchsorted(steps, times * (1 + _ROUNDING), "right")
            baselines.append(np.array([times, np.append(-np.inf, logs)[reached]]))
        return Cox(baselines, coarse=True)


def _round_times(steps: Array) -> Array:
    """Zero, round times from the steps' first decile on, and the last step to two digits."""
    if not (steps > 0).any():
        return np.zeros(1)
    first, last = np.quantile(steps[steps > 0], [0.1, 1.0])
    lowest, highest = np.floor(np.log10([first, last])).astype(int)
    end = np.floor(last / 10.0 ** (highest - 1) + 1e-9) * 10.0 ** (highest - 1)
    times = np.outer(10.0 ** np.arange(lowest, highest + 1), _ROUND_TIMES).ravel()
    return np.concatenate([[0.0], times[(times >= first) & (times < 0.9 * end)], [end]])


@dataclass(frozen=True, eq=False)
class CoxLikelihood(Likelihood):
    """`y` holds the times, and `events` is False where one is censored."""

    events: Array
    strata: Array
    #: The predictor of a typical training row, which held-out rows are ranked against.
    centre: float = 0.0
    subjectwise: bool = False

    free_variance = False
    measures = ("concordance",)

    def working(self, eta: Array) -> Working:
        sets = self._risk_sets(eta)
        expected = _gathered(sets, lambda each: each.expected)
        deviance = sum(float(each.deviances().sum()) for each in sets)
        score = self._observed - expected
        weight = self._event_chances(eta) if self.subjectwise else _RiskWeight(sets, expected)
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

    def bias_adjusted(self, hat_values: Array, eta: Array) -> "_Adjusted":
        """Half of the leverages' sum is added as events, where and when they are expected."""
        share, sets = hat_values.sum() / 2 / (self.effective_size or 1.0), self._risk_sets(eta)
        return self._with_added([(share * s.expected, share * s.order.step_weight) for s in sets])

    def readjusted(self, adjusted: Likelihood, eta: Array, spread: Array) -> "_Adjusted":
        """At each step, each row at risk gains half its leverage as an event.

        The score of those events is the gradient of half the information's log-determinant.
        """
        parts = (each.leverages(spread[each.order.rows]) for each in self._risk_sets(eta))
        return self._with_added([(by_row / 2, by_step / 2) for by_row, by_step in parts])

    def _with_added(self, added: Sequence[tuple[Array, Array]]) -> "_Adjusted":
        orders = [order.with_added(*its) for order, its in zip(self._orders, added, strict=True)]
        return _Adjusted(self.family, **self._columns, plain=self, orders=orders)

    def held_out(self, other: Likelihood, eta: Array) -> Likelihood:
        centre = float(np.average(eta + self.offset, weights=self.freq_weights))
        return CoxLikelihood(other.family, **other._columns, centre=centre)

    def mean(self, eta: Array) -> Array:
        return self.family.mean(eta + self.offset)

    def ranks(self, eta: Array) -> Array:
        return eta + self.offset - self.centre

    def known_order(self) -> KnownOrder:
        """An event outranks whoever was known to outlast it in its stratum."""
        times = np.unique(self.y, return_inverse=True)[1]
        # Whoever is censored at the time of an event has outlasted it.
        return KnownOrder(self.events - 2 * times, self.events, self.strata)

    def residuals(self, kind: str, eta: Array) -> Array:
        """The "response" residuals are the martingale ones: events less their expected number."""
        martingale = self.working(eta).score / self.freq_weights
        if kind == "deviance":
            squares = -2 * (martingale + special.xlogy(self.events, self.events - martingale))
            return np.sign(martingale) * np.sqrt(np.maximum(squares, 0.0))
        return martingale if kind == "response" else super().residuals(kind, eta)

    def by_subject(self) -> Self:
        return replace(self, subjectwise=True)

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

    def joined(self, other: Any, scales: Sequence[float]) -> Likelihood:
        return super().joined(replace(other, strata=other.strata + self.strata.max() + 2), scales)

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
    def _observed(self) -> Array:
        observed = 1.0 * self.freq_weights * self.events
        for order in self._orders:
            observed[order.rows] += order.added
        return observed

    @cached_property
    def _orders(self) -> list[TimeOrder]:
        by_stratum = np.argsort(self.strata, kind="stable")
        parts = np.split(by_stratum, np.flatnonzero(np.diff(self.strata[by_stratum])) + 1)
        return [TimeOrder(rows, self.y, self.events, self.freq_weights) for rows in parts]

    def _risk_sets(self, eta: Array) -> list[RiskSets]:
        eta = eta + self.offset
        return [RiskSets(order, eta[order.rows]) for order in self._orders]


@dataclass(frozen=True, eq=False)
class _Adjusted(CoxLikelihood):
    """The `plain` likelihood, with the events that its `orders` add."""

    plain: CoxLikelihood = field(kw_only=True)
    orders: Sequence[TimeOrder] = ()

    @cached_property
    def _orders(self) -> list[TimeOrder]:
        return list(self.orders)

    def perfectly_fitted(self, eta: Array) -> Array:
        return np.zeros(len(self), bool)

    def take(self, rows: Array) -> "_Adjusted":
        """Other rows make other risk sets, among which their added events are dealt out anew."""
        added = (self._observed - self.plain._observed)[rows]
        return self.plain.take(rows).bias_adjusted(2 * added, -self.offset[rows])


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
