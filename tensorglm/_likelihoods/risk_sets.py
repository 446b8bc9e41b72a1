"""Sums over the risk sets of one stratum, and the Hessian that they make, in O(n) a column.

Rows are sorted by falling time, with the events at each time last. A *run* is the events at one
time, or one censored row. Everyone before a run's end is then at risk at its time.
"""

from functools import cached_property

import numpy as np

from tensorglm._types import Array


class Order:
    """What depends only on the times, the events and the frequencies."""

    def __init__(
        self, rows: Array, times: Array, events: Array, counts: Array, ties: bool = True
    ) -> None:
        self.rows = rows[np.lexsort((events[rows], -times[rows]))]
        times, self.events, self.counts = times[self.rows], events[self.rows], counts[self.rows]
        tied = (times[1:] == times[:-1]) & self.events[:-1] & ties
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

    def by_run(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts)

    def over_steps(self, values: Array) -> Array:
        """Each run's weighted sum of a value for each step."""
        return np.bincount(self.step_run, self.step_weight * values, len(self.starts))


def before(values: Array) -> Array:
    """The sums of the earlier rows."""
    return np.concatenate([np.zeros_like(values[:1]), np.cumsum(values[:-1], axis=0)])


def after(values: Array) -> Array:
    return before(values[::-1])[::-1]


class RiskSets:
    """At one predictor. Arrays are in the sorted order, and matrices have two dimensions."""

    def __init__(self, order: Order, eta: Array) -> None:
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
        return 2 * order.counts * order.events * (logs[order.run] - self.eta)

    def score_rows(self, design: Array) -> Array:
        """Lin and Wei's score residuals."""
        order, runs = self.order, self.order.run
        sums = order.by_run(self.risk[:, None] * design)
        steps = before(sums)[order.step_run] + order.remaining[:, None] * sums[order.step_run]
        means = steps / self.totals[:, None]

        def over_steps(weights: Array | float) -> Array:
            result = np.zeros_like(sums)
            np.add.at(result, order.step_run, (order.step_weight * weights)[:, None] * means)
            return result

        at_death = over_steps(1.0) / np.where(order.deaths > 0, order.deaths, 1)[:, None]
        met = after(over_steps(1 / self.totals)) + over_steps(order.remaining / self.totals)
        observed = (order.counts * order.events)[:, None] * (design - at_death[runs])
        return observed - self.expected[:, None] * design + self.risk[:, None] * met[runs]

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
