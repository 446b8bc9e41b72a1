"""Tests of contrasts among a few columns, which may be held up by a few subjects.

Least squares has errors that suit such columns. Other families use the signed root of the
likelihood ratio, with its third-order correction.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from tensorglm._fitting import Covariates, Problem
from tensorglm._fitting.starts import covariates_only
from tensorglm._inference.covariance import cluster_sums, leverage_corrected
from tensorglm._inference.kernels import Kernel, Spectrum
from tensorglm._likelihoods import Likelihood
from tensorglm._types import Array

_MOST_STEPS, _MOST_HALVINGS = 50, 30
# A fit stops when a further step would lower the deviance by less than this.
_TOLERANCE = 1e-5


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
    """A response, (rows,), on a design, (rows, k), whose columns may depend on each other.

    Any `random` columns have coefficients with the variance of the errors. All else is whitened
    for them.
    """

    def __init__(
        self, design: Array, response: Array, errors: Errors, random: Array | None = None
    ) -> None:
        kernels = [Kernel(features=random)] if random is not None and random.any() else []
        spectrum = Spectrum(kernels, np.ones(len(kernels)), len(response))
        self._whiten = partial(spectrum.times, 1 / np.sqrt(1 + spectrum.values))
        self._columns, self._errors = Covariates(self._whiten(design)), errors
        self._response, self.residuals = self._whiten(response), self.left_of(response)

    def left_of(self, columns: Array) -> Array:
        """What the design does not explain, whitened."""
        columns = self._whiten(columns)
        return columns - self._columns.basis @ (self._columns.basis.T @ columns)

    def contrasts(self, matrix: Array, scale: float | None = None) -> Contrasts:
        """For each row of (contrasts, k), with the larger of two standard errors.

        The sandwich allows for any variances. But the few subjects with a rarely damaged region
        may agree by chance, as binary responses often do, and then only the model's error is right.
        A `scale` replaces that of the errors.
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
        variance = np.maximum(sandwich, (scale or errors.scale) * squares.sum(axis=0))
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


class LikelihoodTests:
    """A `design` of fixed columns outside least squares.

    Where a few subjects carry a column, as in a rarely damaged region, the likelihood of a binary
    outcome is far from quadratic. Wald's statistic is then much too small, and the plain root too
    large. Barndorff-Nielsen's r* lies between them.

    A prior that is worth one observation keeps the estimates finite if a region separates.
    """

    def __init__(self, problem: Problem, near: Array, design: Array) -> None:
        self._likelihood, self._design = problem.with_dispersion_fixed().likelihood, design
        alone = covariates_only(problem)
        self._start = near if alone is None else alone.eta
        weight = self._likelihood.working(self._start).weight
        self._to_params = Covariates(weight.root(design)).to_params

    def fit(self, random: Array) -> "_PenalisedFit":
        columns, weak = self._design @ self._to_params, 1 / self._likelihood.n
        precisions = np.append(np.full(columns.shape[1], weak), np.ones(random.shape[1]))
        return _PenalisedFit(
            self._likelihood, self._start, np.hstack([columns, random]), precisions
        )

    def shrunk(self, random: Array) -> Array:
        """Random columns at the size, up to their own, with the best restricted likelihood.

        Least squares overrates them where the family fixes the variance. Subjects who are predicted
        almost surely then have small columns and small residuals, which looks like signal.
        """
        if self._likelihood.free_variance:
            return random
        trials = [random[:, :0], *(random / 2**k for k in range(3) if random.size)]
        return min(trials, key=lambda columns: self.fit(columns).restricted_deviance)

    def contrasts(self, matrix: Array, random: Array, errors: Errors) -> Contrasts:
        """Beside `random` columns, with the standard errors that r* implies."""
        likelihood, fit = self._likelihood, self.fit(random)
        # Least squares at the fit shows how far the responses vary beyond the family's variance.
        _, score, weight = likelihood.working(fit.eta)
        response = weight.root(fit.eta - self._start) + weight.whitened(score)
        linear = LeastSquares(weight.root(self._design), response, errors, weight.root(random))
        df = errors.counts.sum() - self._to_params.shape[1]
        scale = linear.residuals @ linear.residuals / df if likelihood.free_variance else 1.0
        found = linear.contrasts(matrix, scale)
        scales = found.se**2 / np.square(found.influence).sum(axis=0)
        if errors.clusters is None:
            # Only the sandwich's excess over the family's variance rests on a few subjects.
            excess = np.maximum(1 - scale / scales, 1e-6)
            found = replace(found, df=np.minimum(found.df / excess**2, df))

        rows = np.hstack([matrix @ self._to_params, np.zeros((len(matrix), random.shape[1]))])
        effect, se = np.where(np.isnan(scales), np.nan, rows @ fit.coefficients), found.se.copy()
        for k in np.flatnonzero(np.abs(effect) > 0.01 * se):
            se[k] = abs(effect[k]) / fit.root(rows[k], scales[k])
        return replace(found, effect=effect, se=se)


@dataclass(frozen=True, eq=False)
class _Candidate:
    """Coefficients, with the penalised deviance there and the gradient of minus half of it."""

    coefficients: Array
    deviance: float
    score: Array


class _PenalisedFit:
    """The predictor `start + design @ b`, where b has independent normal priors around zero.

    Parameters
    ----------
    precisions : (k,)
        Of the priors, in the units of the likelihood's information.
    """

    def __init__(
        self, likelihood: Likelihood, start: Array, design: Array, precisions: Array
    ) -> None:
        self._likelihood, self._start = likelihood, start
        self._design, self._precisions = design, precisions
        origin = self._point(np.zeros(len(precisions)))
        self._best, self._covariance = self._descend(origin, self._covariance_at(origin), None)
        self.coefficients = self._best.coefficients
        self.eta = start + design @ self.coefficients
        # By Laplace's approximation.
        self.restricted_deviance = self._best.deviance - np.linalg.slogdet(self._covariance)[1]

    def root(self, contrast: Array, scale: float) -> float:
        """The size of r* for `contrast @ b = 0`, if the deviance is `scale` times too large."""
        effect, towards = contrast @ self.coefficients, self._covariance @ contrast
        variance = contrast @ towards
        guess = self._point(self.coefficients - towards * effect / variance)
        if not np.isfinite(guess.deviance):
            guess = self._point(np.zeros(len(contrast)))
        null, covariance = self._descend(guess, self._covariance, contrast)
        plain = np.sqrt(max(null.deviance - self._best.deviance, 1e-300) / scale)
        # Wald's statistic, allowing for how the other coefficients' information has changed.
        change = np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(self._covariance)[1]
        wald = abs(effect) * np.exp(change / 2) / np.sqrt(scale * contrast @ covariance @ contrast)
        # Below one standard deviation the correction is faded out, since it divides by the root.
        corrected = plain + np.log(max(wald, 1e-300) / plain) * plain / max(plain**2, 1.0)
        return float(np.clip(corrected, min(plain, wald), max(plain, wald)))

    def _descend(
        self, point: _Candidate, covariance: Array, held: Array | None
    ) -> tuple[_Candidate, Array]:
        """Newton's steps, which leave any `held` contrast as it is."""
        for _ in range(_MOST_STEPS):
            step = covariance @ point.score
            if held is not None:
                towards = covariance @ held
                step -= towards * (held @ step) / (held @ towards)
            if step @ point.score < _TOLERANCE:
                break
            trials = (self._point(point.coefficients + step / 2**k) for k in range(_MOST_HALVINGS))
            better = next((trial for trial in trials if trial.deviance < point.deviance), None)
            if better is None:
                break
            point, covariance = better, self._covariance_at(better)
        return point, covariance

    def _point(self, coefficients: Array) -> _Candidate:
        with np.errstate(all="ignore"):
            deviance, score, _ = self._likelihood.working(self._start + self._design @ coefficients)
        pull = self._precisions * coefficients
        return _Candidate(coefficients, deviance + pull @ coefficients, score @ self._design - pull)

    def _covariance_at(self, point: _Candidate) -> Array:
        weight = self._likelihood.working(self._start + self._design @ point.coefficients).weight
        return np.linalg.inv(weight.gram(self._design) + np.diag(self._precisions))
