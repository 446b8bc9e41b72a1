"""Proportional odds: P(y <= j) = expit(threshold_j - eta).

The thresholds are fitted anew for every predictor, so that the solvers see a likelihood of the
predictor alone. Its Hessian is a diagonal matrix less one of low rank.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from tensorglm._likelihoods.base import Family, Likelihood, RowUse, Working
from tensorglm._likelihoods.factors import Gram
from tensorglm._likelihoods.weight import CentredWeight, DiagonalWeight, Weight
from tensorglm._types import Array
from tensorglm.errors import InvalidTestError, LimitError

MAX_LEVELS = 500


@dataclass(frozen=True, eq=False)
class Ordinal(Family):
    """Once fitted, it holds a threshold between each level and the next."""

    levels: Sequence[Any] = ()
    thresholds: Array | None = None
    errors: Array | None = None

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
        return np.diff(special.expit(self.thresholds - eta[:, None]), prepend=0.0, append=1.0)

    def mean(self, eta: Array) -> Array:
        return self.probabilities(eta) @ self.values


class _Derivatives(NamedTuple):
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
        diagonal = np.maximum(found.upper_weight + found.lower_weight, 1e-300)
        score, deviance = found.lower - found.upper, -2 * float(found.rows.sum())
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
        return -2 * self._at(self._thresholds(eta), eta).rows

    free_variance = False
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
        return replace(self.family, thresholds=edges[self._below])

    def own_errors(self, eta: Array) -> tuple[Array, Array]:
        eta = eta + self.offset
        thresholds = self._thresholds(eta)
        found = self._at(thresholds, eta)
        root = _inverse_root(self._threshold_information(thresholds, found))
        variances = np.pad(np.square(root).sum(axis=1), 1, constant_values=np.nan)
        slopes = np.pad(self._border(found) @ root @ root.T, ((0, 0), (1, 1)))
        return variances[self._below], slopes[:, self._below]

    def by_subject(self, use: RowUse = "flips") -> Self:
        return replace(self, subjectwise=True)

    def mean(self, eta: Array) -> Array:
        return self.fitted_family(eta).mean(eta + self.offset)

    def held_out(self, other: Likelihood, eta: Array) -> Likelihood:
        """A level that these rows lack is scored as the nearest that they have."""
        nearest = np.abs(other.y[:, None] - self._present).argmin(axis=1)
        return replace(other, family=self.fitted_family(eta), y=1.0 * self._present[nearest])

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

    def joined(self, other: Any, scales: Sequence[float]) -> Self:
        raise InvalidTestError(
            "Two ordinal studies would each need their own thresholds in one fit. Pool them and "
            "test study * tucker(...), or use replication_test."
        )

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

    def _by_level(self, values: Array) -> Array:
        return np.bincount(self._codes, values, len(self._present))

    @staticmethod
    def _gaps(thresholds: Array) -> Array:
        """Each level's width. The outer ones have no end, and 700 is as good."""
        with np.errstate(invalid="ignore"):
            return np.minimum(np.diff(thresholds, prepend=-np.inf, append=np.inf), 700.0)

    def _at(self, thresholds: Array, eta: Array) -> _Derivatives:
        edges, codes, counts = (
            np.concatenate([[-np.inf], thresholds, [np.inf]]),
            self._codes,
            self.freq_weights,
        )
        above, below = edges[codes + 1] - eta, edges[codes] - eta
        with np.errstate(all="ignore"):
            widths = np.log(-np.expm1(-self._gaps(thresholds)))
        rows = special.log_expit(above) + special.log_expit(-below) + widths[codes]
        upper, lower = special.expit(-above), special.expit(below)
        weights = upper * special.expit(above), lower * special.expit(-below)
        return _Derivatives(*(counts * values for values in (rows, upper, lower, *weights)))

    def _threshold_information(self, thresholds: Array, found: _Derivatives) -> Array:
        gaps = self._gaps(thresholds)
        links = self._by_level(self.freq_weights) / (np.expm1(gaps) * -np.expm1(-gaps))
        own = self._by_level(found.upper_weight)[:-1] + self._by_level(found.lower_weight)[1:]
        return (
            np.diag(own + links[:-1] + links[1:])
            - np.diag(links[1:-1], 1)
            - np.diag(links[1:-1], -1)
        )

    def _border(self, found: _Derivatives) -> Array:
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
        counts = self._by_level(self.freq_weights)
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
