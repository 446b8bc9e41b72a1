"""Least squares on whitened columns, with errors that suit columns held up by a few subjects."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tensorglm._fitting import Covariates
from tensorglm._inference.sandwich import cluster_sums, leverage_corrected
from tensorglm._types import Array


@dataclass(frozen=True, eq=False)
class Errors:
    """Of whitened rows: their variance, how many observations each stands for, and its cluster."""

    scale: float
    counts: Array
    clusters: Array | None


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Estimates, NaN where the design does not determine them, and their t distributions.

    `influence` is (rows, contrasts): its product with the response is `effect`.
    """

    effect: Array
    se: Array
    df: Array
    influence: Array


class LeastSquares:
    """A response, (rows,), on a design, (rows, k), whose columns may depend on each other."""

    def __init__(self, design: Array, response: Array, errors: Errors) -> None:
        self._columns, self._response, self._errors = Covariates(design), response, errors
        self.residuals = self.left_of(response)

    def left_of(self, columns: Array) -> Array:
        """What the design does not explain."""
        return columns - self._columns.basis @ (self._columns.basis.T @ columns)

    def contrasts(self, matrix: Array) -> Contrasts:
        """For each row of (contrasts, k), with the larger of two standard errors.

        The sandwich allows for any variances. But the few subjects with a rarely damaged region
        may agree by chance, as binary responses often do, and then only the model's error is right.
        """
        columns, errors = self._columns, self._errors
        influence = columns.basis @ (matrix @ columns.to_params).T
        scaled, null = matrix / columns.lengths, columns.null * columns.lengths[:, None]
        known = np.linalg.norm(scaled @ null, axis=1) < 1e-6 * np.linalg.norm(scaled, axis=1)
        influence[:, ~known] = np.nan
        squares = influence**2
        parts = influence * self._corrected[:, None]
        if errors.clusters is None:
            sandwich = (1 / errors.counts) @ parts**2
            df = squares.sum(axis=0) ** 2 / ((1 / errors.counts) @ squares**2)
        else:
            sandwich = np.square(cluster_sums(parts, errors.clusters)).sum(axis=0)
            apart = cluster_sums(squares, errors.clusters)
            together = cluster_sums(influence * np.sqrt(errors.counts)[:, None], errors.clusters)
            shares = apart + self._within_clusters * (together**2 - apart)
            df = shares.sum(axis=0) ** 2 / np.square(shares).sum(axis=0)
        variance = np.maximum(sandwich, errors.scale * squares.sum(axis=0))
        df = np.minimum(df, max(errors.counts.sum() - columns.rank, 1.0))
        return Contrasts(self._response @ influence, np.sqrt(variance), df, influence)

    @cached_property
    def _corrected(self) -> Array:
        """The residuals, enlarged by as much as the fit shrank them (HC2, or CR2 in clusters)."""
        basis, errors = self._columns.basis, self._errors
        residuals = self.residuals[:, None]
        return leverage_corrected(residuals, basis, errors.clusters, errors.counts, 0.5)[:, 0]

    @cached_property
    def _within_clusters(self) -> float:
        """The correlation of two residuals of one cluster."""
        clusters, counts, residuals = self._errors.clusters, self._errors.counts, self._corrected
        assert clusters is not None
        sizes, squares = np.bincount(clusters, counts), residuals @ residuals
        products = np.square(np.bincount(clusters, residuals * np.sqrt(counts))).sum() - squares
        pairs = sizes @ (sizes - 1)
        return float(np.clip(products / pairs / (squares / sizes.sum()), 0, 1)) if pairs else 0.0
