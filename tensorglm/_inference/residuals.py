"""A null model's whitened residuals and their resamples, subject by subject or in pools."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tensorglm._arrays.cohorts.cohort import Cohort
from tensorglm._arrays.passes.contractor import pooled_sums
from tensorglm._fitting import Solution
from tensorglm._inference.covariance import cluster_sums
from tensorglm._inference.nuisance import Nuisance
from tensorglm._likelihoods import Likelihood
from tensorglm._likelihoods.weight import Weight
from tensorglm._types import Array, Shape

_SKEWED = 4.0
#: Subjects are pooled where their number times that of the voxels exceeds this.
POOLED_FROM = 2**25
_FEWEST, _MOST_POOLS, _HELD_VALUES = 64, 512, 2**25


@dataclass(frozen=True, eq=False)
class Residuals:
    """They come as rows of scores, with the null design projected out and at length 1.

    Attributes
    ----------
    values : the whitened residual of one observation of each row.
    basis : of the null model's whitened design, orthonormal.
    """

    likelihood: Likelihood
    eta: Array
    weight: Weight
    values: Array
    basis: Array
    counts: Array
    clusters: Array | None
    nuisance: Nuisance | None = None

    @classmethod
    def of_fit(cls, null: Solution, clusters: Array | None) -> "Residuals":
        iterate, likelihood = null.iterate, null.problem.likelihood
        weight, values = iterate.working.weight, likelihood.standardised_residuals(iterate.eta)
        whitened = weight.root(iterate.design) / np.sqrt(iterate.units)
        left, sizes, _ = np.linalg.svd(whitened, full_matrices=False)
        basis = left[:, sizes > 1e-7 * sizes.max(initial=0.0)]
        return cls(
            likelihood, iterate.eta, weight, values, basis, likelihood.freq_weights, clusters
        )

    @classmethod
    def of_nuisance(
        cls, model: Nuisance, likelihood: Likelihood, clusters: Array | None, whiten: bool
    ) -> "Residuals":
        """The fit makes its errors dependent, which matters to arrays that resemble its own.

        For those, `whiten` undoes it. That mixes the rows, and so trusts their modelled variances.
        """
        weight, values, basis = (
            (model, model.residuals, model.basis)
            if whiten
            else (model.noise, model.errors, model.fixed_basis)
        )
        values = values / np.sqrt(model.counts)
        return cls(likelihood, model.eta, weight, values, basis, model.counts, clusters, model)

    @cached_property
    def draws(self) -> bool:
        """A rare event's residual is far from symmetric, and its distribution is known exactly.

        Not so beside a nuisance, whose fitted means have followed the events.
        """
        whole = bool(np.all(self.counts == np.rint(self.counts)))
        known = self.clusters is None and self.nuisance is None
        return self.likelihood.is_binary and known and whole

    @property
    def scheme(self) -> str:
        if self.draws:
            return "draws from the null model"
        return "sign flips" if self.clusters is None else "sign flips by cluster"

    @property
    def sketched(self) -> bool:
        return self.nuisance is not None and self.nuisance.spectrum.sketched

    def observed(self) -> Array:
        return self._scores((self.counts * self.values)[None], self.counts @ self.values**2)

    def resampled(self, rng: np.random.Generator, count: int) -> Array:
        sums, squares = (self._drawn if self.draws else self._flipped)(rng, count)
        missed = self.weight.missed(rng, count) if isinstance(self.weight, Nuisance) else 0.0
        return self._scores(sums, squares, missed)

    def doubts(self) -> list[str]:
        values = self.values
        if self.likelihood.family.absorbs_intercept:
            # An early event is far out on its own scale, and yet adds no more than 1 to a score.
            values = self.weight.root_transposed(values * np.sqrt(self.counts)) / self.counts
        second, third = (np.average(values**k, weights=self.counts) for k in (2, 3))
        if self.draws or abs(third) <= _SKEWED * second**1.5:
            return []
        return [
            f"The residuals are very skewed (skewness {third / second**1.5:.1f}), and flipping "
            "their signs may make the term's p-value too small. Consider another family or a "
            "transformed response."
        ]

    def _drawn(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        likelihood, counts, shape = self.likelihood, self.counts, (count, len(self.counts))
        mu, whole = likelihood.mean(self.eta), counts.astype(np.int64)
        rising = np.sign(likelihood.family.mean_slope(self.eta + likelihood.offset) + 1e-300)
        events = rng.random(shape) < mu if (whole == 1).all() else rng.binomial(whole, mu, shape)
        variance = np.maximum(mu * (1 - mu), 1e-300)
        squares = (events * (1 - mu) ** 2 + (counts - events) * mu**2) / variance
        return rising * (events - counts * mu) / np.sqrt(variance), squares.sum(axis=1)

    def _flipped(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        counts = self.counts
        if self.clusters is not None:
            signs = counts * random_signs(rng, (count, self.clusters.max() + 1))[:, self.clusters]
        elif (counts == 1).all():
            signs = random_signs(rng, (count, len(counts)))
        else:
            # A weight of k is k rows, each with its own sign, and a fraction is part of one more.
            whole = np.floor(counts).astype(np.int64)
            sizes = np.stack([whole, np.ones_like(whole)])
            heads = 2 * rng.binomial(sizes, 0.5, (count, *sizes.shape)) - sizes
            signs = heads[:, 0] + np.sqrt(counts - whole) * heads[:, 1]
        return signs * self.values, counts @ self.values**2

    def _scores(self, sums: Array, squares: Array | float, added: Any = 0.0) -> Array:
        """From each row's summed residuals. What is `added` does not count towards the length."""
        coordinates, weight = sums / np.sqrt(self.counts), self.weight
        within_rows = squares - np.square(coordinates).sum(axis=1)
        errors = self._errors(coordinates.T)
        # By the length of the errors themselves, a test holds even at too large a strength.
        lengths = np.sqrt(np.maximum(within_rows + np.square(errors).sum(axis=0), 0.0))
        lengths[lengths <= 1e-7 * np.sqrt(squares)] = np.inf
        if np.ndim(added):
            errors += self._errors(added)
        weight = weight.noise if isinstance(weight, Nuisance) else weight
        return weight.root_transposed(errors / lengths).T

    def _errors(self, columns: Array) -> Array:
        rest = columns - self.basis @ (self.basis.T @ columns)
        return self.weight.damped(rest) if isinstance(self.weight, Nuisance) else rest


def random_signs(rng: np.random.Generator, shape: Shape) -> Array:
    return np.where(rng.random(shape) < 0.5, -1.0, 1.0)


class Pooled:
    """As `Residuals`, but its rows are coefficients of the arrays that `sums` gives.

    Flipping whole pools is as exact as flipping subjects. Every resample's score array is then a
    combination of the pools' own and of one for each column of the null model, so that a large
    cohort is read once for all resamples.
    """

    def __init__(self, residuals: Residuals, count: int) -> None:
        self._residuals = residuals
        self.clusters, self.doubts = residuals.clusters, residuals.doubts
        units = np.arange(len(residuals.values)) if self.clusters is None else self.clusters
        self._count = min(count, int(units.max()) + 1)
        self._codes = units * self._count // (units.max() + 1)
        self._whitened = residuals.values * np.sqrt(residuals.counts)
        self._whitened /= np.linalg.norm(self._whitened) or 1.0
        self._explained = cluster_sums(residuals.basis * self._whitened[:, None], self._codes)
        self.size = self._count + residuals.basis.shape[1]
        self.scheme = residuals.scheme
        if self._count <= units.max():
            self.scheme += f", in {self._count} pools"

    def sums(self, cohort: Cohort, multiplier: Array, centre: Array) -> Array:
        weight, basis = self._residuals.weight, self._residuals.basis
        own, shared = weight.root_transposed(self._whitened), weight.root_transposed(basis)
        return pooled_sums(
            cohort, self._codes, own * multiplier, shared * multiplier[:, None], centre
        )

    def observed(self) -> Array:
        return self._rows(np.ones((1, self._count)))

    def resampled(self, rng: np.random.Generator, count: int) -> Array:
        return self._rows(random_signs(rng, (count, self._count)))

    def _rows(self, signs: Array) -> Array:
        inside, squares = signs @ self._explained, self._whitened @ self._whitened
        lengths = np.sqrt(np.maximum(squares - np.square(inside).sum(axis=1), 0.0))
        lengths[lengths <= 1e-7 * np.sqrt(squares)] = np.inf
        return np.hstack([signs, -inside]) / lengths[:, None]


def pooled(residuals: Residuals, voxels: int, n_resamples: int) -> Pooled | None:
    """None where it would save little, or where a resample is not made of each row's own flip."""
    n, count = len(residuals.eta), int(np.clip(_HELD_VALUES // voxels, _FEWEST, _MOST_POOLS))
    saves = (
        n * voxels > POOLED_FROM and n >= 2 * count and 4 * residuals.basis.shape[1] < n_resamples
    )
    whole = residuals.clusters is not None or bool((residuals.counts == 1).all())
    separate = residuals.likelihood.independent and residuals.weight is not residuals.nuisance
    return (
        Pooled(residuals, count) if saves and whole and separate and not residuals.draws else None
    )
