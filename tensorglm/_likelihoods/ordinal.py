"""Proportional odds: P(y <= j) = expit(threshold_j - eta).

The thresholds are fitted anew for every predictor, so that the solvers see a likelihood of the
predictor alone. Its Hessian is a diagonal matrix less one of low rank.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from tensorglm._likelihoods.base import Family, Likelihood, Working
from tensorglm._likelihoods.side_by_side import SideBySide
from tensorglm._likelihoods.weight import CentredWeight, DiagonalWeight, Gram, Weight
from tensorglm._types import Array
from tensorglm.errors import InputError, LimitError

MAX_LEVELS = 500


class ThresholdCovariance(NamedTuple):
    """How the estimated thresholds vary: by themselves, and with the coefficients.

    Attributes
    ----------
    root : (r, thresholds), of their covariance were the coefficients known.
    slopes : (thresholds, entries), in the covariates' coefficients and then each term's entries.
    """

    root: Array
    slopes: Array


@dataclass(frozen=True, eq=False)
class Ordinal(Family):
    """Once fitted, it holds a threshold between each level and the next."""

    levels: Sequence[Any] = ()
    thresholds: Array | None = None
    errors: Array | None = None
    covariance: ThresholdCovariance | None = None
    #: The fewest subjects that the two levels beside any threshold have between them.
    fewest: int = 0

    name = "Ordinal"
    link_name = "Logit"
    response_kind = "ordinal"
    fixed_scale = canonical = absorbs_intercept = True

    def likelihood(self, *columns: Array, **more: Any) -> Likelihood:
        if len(levels := more["levels"]) > MAX_LEVELS:
            raise LimitError(
                f"The ordinal response has {len(levels):,} levels, and the limit is {MAX_LEVELS}. "
                "Merge levels, or use a family for numbers."
            )
        y, offset, counts, weights, trials = columns
        return OrdinalLikelihood(Ordinal(levels), y, offset, counts, weights, trials)

    @property
    def values(self) -> Array:
        """The levels if they are numbers, and otherwise their positions from 0."""
        numeric = all(isinstance(level, int | float) for level in self.levels)
        return np.array(self.levels if numeric else range(len(self.levels)), float)

    def probabilities(self, eta: Array) -> Array:
        """(n, levels)."""
        assert self.thresholds is not None
        return np.diff(special.expit(self.thresholds - eta[..., None]), prepend=0.0, append=1.0)

    def mean(self, eta: Array) -> Array:
        return self.probabilities(eta) @ self.values

    def mean_slope(self, eta: Array) -> Array:
        return self._rises(eta).sum(axis=1)

    def threshold_shares(self, eta: Array) -> Array:
        """(n, thresholds): for the mean, a rise in each is like this fall in the predictor."""
        if len(np.unique(np.sign(np.diff(self.values)))) > 1:
            raise InputError(
                "The levels are numbers that neither rise nor fall throughout, so their mean does "
                "not follow the predictor, and has no interval. Use which='linear'."
            )
        rises = self._rises(eta)
        return rises / rises.sum(axis=1, keepdims=True)

    def _rises(self, eta: Array) -> Array:
        """What the crossing of each threshold adds to the mean's slope."""
        assert self.thresholds is not None
        odds = np.exp(-np.minimum(np.abs(self.thresholds - eta[:, None]), 700.0))
        return np.diff(self.values) * odds / (1 + odds) ** 2


class _ThresholdDerivatives(NamedTuple):
    """Of each row's log-likelihood in its upper and lower threshold, but for the gap's part."""

    rows: Array
    upper: Array
    lower: Array
    upper_weight: Array
    lower_weight: Array


@dataclass(frozen=True, eq=False)
class OrdinalLikelihood(Likelihood):
    """`y` holds positions among the family's levels. A family with thresholds keeps to them."""

    family: Ordinal
    subjectwise: bool = False

    def working(self, eta: Array) -> Working:
        eta = eta + self.offset
        thresholds = self._thresholds(eta)
        found = self._at(thresholds, eta)
        diagonal = np.maximum(self._by_row(found.upper_weight + found.lower_weight), 1e-300)
        score, deviance = self._by_row(found.lower - found.upper), -2 * float(found.rows.sum())
        if not np.isfinite(deviance):
            return Working(np.inf, score, DiagonalWeight(diagonal))
        # What is left of the thresholds' own score would be multiplied by the arrays' mean.
        score -= diagonal * (score.sum() / diagonal.sum())
        if self.subjectwise:
            chances = replace(self.family, thresholds=thresholds).probabilities(eta)
            expected = self.freq_weights * (1 - np.sum(chances**3, axis=1)) / 3
            return Working(deviance, score, CentredWeight(expected, np.zeros(len(self), int)))
        root = _inverse_root(self._threshold_information(thresholds, found))
        return Working(deviance, score, _Bordered(diagonal, self._border(found) @ root))

    def loglike(self, eta: Array, scale: float) -> float:
        return -float(self.deviances(eta).sum()) / 2

    def deviances(self, eta: Array) -> Array:
        eta = eta + self.offset
        return -2 * self._by_row(self._at(self._thresholds(eta), eta).rows)

    free_variance = False
    rowwise = True
    measures = ("concordance",)

    @property
    def classes(self) -> Array:
        return self.y

    @property
    def n_own_parameters(self) -> int:
        return len(self._present) - 1

    def perfectly_fitted(self, eta: Array) -> Array:
        return self.deviances(eta) < 1e-3 * self.freq_weights

    def fitted_family(self, eta: Array) -> Ordinal:
        """A level that no row has gets no probability."""
        if self.family.thresholds is not None:
            return self.family
        edges = np.concatenate([[-np.inf], self._thresholds(eta + self.offset), [np.inf]])
        sizes = np.bincount(np.searchsorted(self._present, self.y), minlength=len(self._present))
        fewest = int((sizes[1:] + sizes[:-1]).min(initial=len(self)))
        return replace(self.family, thresholds=edges[self._below], fewest=fewest)

    def own_errors(self, eta: Array) -> tuple[Array, Array]:
        eta = eta + self.offset
        thresholds = self._thresholds(eta)
        found = self._at(thresholds, eta)
        root = _inverse_root(self._threshold_information(thresholds, found))
        own = np.pad(root.T, ((0, 0), (1, 1)))[:, self._below]
        return own, self._border(found) @ root @ own

    def by_subject(self) -> Self:
        return replace(self, subjectwise=True)

    def mean(self, eta: Array) -> Array:
        return self.fitted_family(eta).mean(eta + self.offset)

    def held_out(self, other: Likelihood, eta: Array) -> Likelihood:
        """A level that these rows lack is scored as the nearest that they have."""
        nearest = np.abs(other.y[:, None] - self._present).argmin(axis=1)
        columns = other.offset, other.freq_weights, other.var_weights, other.trials
        return OrdinalLikelihood(self.fitted_family(eta), 1.0 * self._present[nearest], *columns)

    def residuals(self, kind: str, eta: Array) -> Array:
        response = self.family.values[self.y.astype(int)] - self.mean(eta)
        if kind == "deviance":
            return np.sign(response) * np.sqrt(self.deviances(eta) / self.freq_weights)
        return response if kind == "response" else super().residuals(kind, eta)

    def score_rows(self, eta: Array, design: Array) -> Array:
        eta = eta + self.offset
        thresholds = self._thresholds(eta)
        found = self._at(thresholds, eta)
        root = _inverse_root(self._threshold_information(thresholds, found))
        pulls = np.pad(root @ (root.T @ (self._border(found).T @ design)), ((1, 1), (0, 0)))
        gaps = self.freq_weights / np.expm1(self._gaps(thresholds))[self._codes]
        upper, lower = (found.upper + gaps)[:, None], (found.lower + gaps)[:, None]
        return upper * (pulls[self._codes + 1] - design) - lower * (pulls[self._codes] - design)

    def drawn(self, eta: Array, scale: float, rng: np.random.Generator) -> Self:
        latent = eta + self.offset + rng.logistic(size=len(self))
        codes = np.searchsorted(self._thresholds(eta + self.offset), latent)
        return replace(self, y=1.0 * self._present[codes])

    def bias_adjusted(self, hat_values: Array, eta: Array) -> "_Adjusted":
        """Each row's leverage is shared evenly among the levels."""
        return self._with_added(
            np.outer(hat_values, np.ones(len(self._present)) / len(self._present))
        )

    def readjusted(self, adjusted: Likelihood, eta: Array, spread: Array) -> "_Adjusted":
        """Kosmidis' adjustment, which moves counts across each threshold, towards the other side.

        How many depends on the variance of the threshold less the predictor, by the expected
        information, which is the observed one of rows that have their expected counts.
        """
        assert isinstance(adjusted, _Adjusted)
        whole = eta + self.offset
        thresholds = adjusted._thresholds(whole)
        below = special.expit(thresholds - whole[:, None])
        chances = np.maximum(np.diff(below, prepend=0.0, append=1.0), 1e-12)
        expected = self._with_counts(self.freq_weights[:, None] * chances)
        found = expected._at(thresholds, whole)
        root = _inverse_root(expected._threshold_information(thresholds, found))
        border = expected._border(found) @ root
        weight = _Bordered(expected._by_row(found.upper_weight + found.lower_weight), border)
        change = weight.gram(spread) - self.working(eta).weight.gram(spread)
        spread = spread @ _inverse_root(np.eye(len(change)) + change)
        carried = root @ (border.T @ spread)
        variances = np.square(root).sum(axis=1) + np.square(carried).sum(axis=1)
        variances = variances - 2 * spread @ carried.T + np.square(spread).sum(axis=1)[:, None]
        leverages = self.freq_weights[:, None] * variances * below * (1 - below)
        added = np.diff(leverages * (0.5 - below), prepend=0.0, append=0.0)
        # Counts in proportion to the chances have no score, and keep all the others positive.
        enough = leverages.sum(axis=1) + np.max(-added / chances, axis=1)
        return self._with_added(added + enough[:, None] * chances)

    def _with_added(self, counts: Array) -> "_Adjusted":
        return self._with_counts(
            counts + (self.y[:, None] == self._present) * self.freq_weights[:, None]
        )

    def _with_counts(self, counts: Array) -> "_Adjusted":
        columns = self.y, self.offset, self.freq_weights, self.var_weights, self.trials
        return _Adjusted(self.family, *columns, counts=counts, levels=tuple(self._present))

    def left_out_deviance(self, eta: Array, hat_values: Array) -> float:
        """The thresholds are held, since one row moves them alike whatever the penalty."""
        _, score, weight = self.working(eta)
        hat = np.minimum(hat_values / self.freq_weights, 1 - 1e-12)
        without = eta - score / weight.diagonal * hat / (1 - hat)
        return float(self.held_out(self, eta).deviances(without).sum())

    def joined(self, other: Any, scales: Sequence[float]) -> Likelihood:
        """Each study keeps its own thresholds."""
        return SideBySide.of(self, other)

    @cached_property
    def _present(self) -> Array:
        if self.family.thresholds is not None:
            return np.arange(len(self.family.levels))
        return np.unique(self.y).astype(int)

    @cached_property
    def _below(self) -> Array:
        """For each of the family's thresholds, how many of the levels present lie below it."""
        return np.searchsorted(self._present, np.arange(len(self.family.levels) - 1), "right")

    @cached_property
    def _codes(self) -> Array:
        return np.searchsorted(self._present, self.y)

    @property
    def _counts(self) -> Array:
        return self.freq_weights

    def _by_row(self, values: Array) -> Array:
        return values

    def _by_level(self, values: Array) -> Array:
        return np.bincount(self._codes, values, len(self._present))

    @staticmethod
    def _gaps(thresholds: Array) -> Array:
        """Each level's width. The outer ones have no end, and 700 is as good."""
        with np.errstate(invalid="ignore"):
            return np.minimum(np.diff(thresholds, prepend=-np.inf, append=np.inf), 700.0)

    def _at(self, thresholds: Array, eta: Array) -> _ThresholdDerivatives:
        edges = np.concatenate([[-np.inf], thresholds, [np.inf]])
        codes, counts = self._codes, self._counts
        above, below = edges[codes + 1] - eta, edges[codes] - eta
        with np.errstate(all="ignore"):
            widths = np.log(-np.expm1(-self._gaps(thresholds)))
        rows = special.log_expit(above) + special.log_expit(-below) + widths[codes]
        upper, lower = special.expit(-above), special.expit(below)
        weights = upper * special.expit(above), lower * special.expit(-below)
        return _ThresholdDerivatives(
            *(counts * values for values in (rows, upper, lower, *weights))
        )

    def _threshold_information(self, thresholds: Array, found: _ThresholdDerivatives) -> Array:
        gaps = self._gaps(thresholds)
        links = self._by_level(self._counts) / (np.expm1(gaps) * -np.expm1(-gaps))
        own = self._by_level(found.upper_weight)[:-1] + self._by_level(found.lower_weight)[1:]
        return (
            np.diag(own + links[:-1] + links[1:])
            - np.diag(links[1:-1], 1)
            - np.diag(links[1:-1], -1)
        )

    def _border(self, found: _ThresholdDerivatives) -> Array:
        """(n, thresholds): the mixed derivatives in the predictor and each threshold."""
        border, rows = np.zeros((len(self), len(self._present) + 1)), np.arange(len(self))
        border[rows, self._codes + 1], border[rows, self._codes] = (
            found.upper_weight,
            found.lower_weight,
        )
        return border[:, 1:-1]

    def _thresholds(self, eta: Array) -> Array:
        """By Newton's method. The likelihood is concave in them."""
        if self.family.thresholds is not None:
            return self.family.thresholds
        counts = self._by_level(self._counts)
        centre = np.average(eta, weights=self.freq_weights)
        spread = np.sqrt(1 + np.average((eta - centre) ** 2, weights=self.freq_weights) / 3)
        thresholds = centre + spread * special.logit(np.cumsum(counts)[:-1] / counts.sum())
        found = self._at(thresholds, eta)
        for _ in range(100 if len(thresholds) and np.isfinite(found.rows.sum()) else 0):
            pushes = counts / np.expm1(self._gaps(thresholds))
            gradient = (self._by_level(found.upper) + pushes)[:-1] - (
                self._by_level(found.lower) + pushes
            )[1:]
            root = _inverse_root(self._threshold_information(thresholds, found))
            step = root @ (root.T @ gradient)
            if gradient @ step <= 1e-12 * -found.rows.sum() and np.abs(step).max() < 1e-3:
                return thresholds + step
            step *= min(1.0, 5 * spread / np.abs(step).max(initial=1e-300))
            for _ in range(40):
                if (trial := self._at(thresholds + step, eta)).rows.sum() >= found.rows.sum():
                    break
                step /= 2
            else:
                break
            thresholds, found = thresholds + step, trial
        return thresholds


@dataclass(frozen=True, eq=False)
class _Adjusted(OrdinalLikelihood):
    """Each row has `counts` at all the `levels` in use. Derivatives are then (levels, n)."""

    counts: Array = field(kw_only=True)
    levels: tuple[int, ...] = ()

    @cached_property
    def _present(self) -> Array:
        return np.array(self.levels)

    @cached_property
    def _codes(self) -> Array:
        return np.arange(len(self.levels))[:, None]

    @property
    def _counts(self) -> Array:
        return self.counts.T

    def _by_row(self, values: Array) -> Array:
        return values.sum(axis=0)

    def _by_level(self, values: Array) -> Array:
        return values.sum(axis=1)

    def _border(self, found: _ThresholdDerivatives) -> Array:
        return (found.upper_weight[:-1] + found.lower_weight[1:]).T


def _inverse_root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.sqrt(np.maximum(values, 1e-15 * values.max(initial=1e-280)))


class _Bordered(Weight):
    """diag(d) - BB'."""

    def __init__(self, diagonal: Array, border: Array) -> None:
        self._plain, self._border = DiagonalWeight(diagonal), border

    @property
    def diagonal(self) -> Array:
        return self._plain.values

    def times(self, matrix: Array) -> Array:
        return self._plain.times(matrix) - self._border @ (self._border.T @ matrix)

    def root(self, matrix: Array) -> Array:
        return self._scaled(self._plain.root(matrix), self._directions[1])

    def root_transposed(self, matrix: Array) -> Array:
        return self._plain.root(self._scaled(matrix, self._directions[1]))

    def sparse_gram(self, design: Any) -> Gram:
        return Gram(self._plain.sparse_gram(design).matrix, design.T @ self._border)

    def whitened(self, score: Array) -> Array:
        kept = self._directions[1]
        return self._scaled(self._plain.whitened(score), 1 / np.where(kept > 0, kept, np.inf))

    @cached_property
    def _directions(self) -> tuple[Array, Array]:
        """Where the thresholds take up some of a change in the predictor, and what they leave."""
        left, sizes, _ = np.linalg.svd(self._border / np.sqrt(self.diagonal)[:, None], False)
        # They take up a constant whole.
        return left, np.sqrt(np.where(1 - sizes**2 > 1e-11, 1 - sizes**2, 0.0))

    def _scaled(self, matrix: Array, factors: Array) -> Array:
        directions = self._directions[0]
        return matrix + (directions * (factors - 1)) @ (directions.T @ matrix)
