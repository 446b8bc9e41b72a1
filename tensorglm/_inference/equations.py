"""The estimating equations of a covariate beside the arrays, and their standardised scores.

The arrays are taken out of the covariate and of the response, each by ridge. That leaves a bias
wherever the arrays' signal cannot be learned. A second equation is blind to it: its weights cancel
any covariance of covariate and response that is proportional to K. That one corrects too much if
the signal is smoother than the arrays, so the truth lies between the two.
"""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import special

from tensorglm._inference.covariance import cluster_sums, leverage_corrected
from tensorglm._inference.kernels import STRENGTHS, Spectrum
from tensorglm._inference.nuisance import Nuisance
from tensorglm._inference.thresholds import CERTAIN_GAIN, DAMPING, DETERMINED
from tensorglm._multilinear import span
from tensorglm._types import Array

_PROBES = 16
#: "efficient" is generalised least squares, for a covariate that the arrays cannot confound.
Weighting = Literal["blind", "ridge", "efficient"]


@dataclass(frozen=True, eq=False)
class Columns:
    """Orthonormal covariates in coordinates, each with the strength and scale of its own ridge.

    Attributes
    ----------
    gains : how much that ridge lowers the column's restricted deviance.
    """

    values: Array
    strengths: Array
    scales: Array
    gains: Array
    determined: Array

    def only(self, kept: Array) -> "Columns":
        return Columns(*(values[..., kept] for values in vars(self).values()))


class CovariateRidge:
    """On the same kernels as a nuisance, in the same shares.

    Every subject counts alike here. A covariate's own noise does not follow the response's weights,
    and under those weights it would pass for something that the arrays predict.
    """

    def __init__(self, nuisance: Nuisance, counts: Array) -> None:
        self.counts, self._roots = counts, np.sqrt(counts)[:, None]
        kernels = [k.whitened(lambda rows: rows * self._roots) for k in nuisance.kernels]
        self.spectrum = Spectrum(kernels, nuisance.shares, len(counts))
        self._squared_vectors = np.square(self.spectrum.vectors)

    def flattened(self, power: float) -> "CovariateRidge":
        other = copy(self)
        other.spectrum = self.spectrum.flattened(power)
        return other

    def coordinates_of(self, columns: Array) -> Array:
        return self.spectrum.coordinates(columns * self._roots)

    def columns_of(self, coordinates: Array) -> Array:
        return self.spectrum.rows(coordinates) / self._roots

    def fit(self, basis: Array, beside: Array) -> Columns:
        """From the least like the arrays to the most, so that the covariates' coding is nothing."""
        eigenvalues, size = self.spectrum.values, self.counts.sum()
        likeness = (basis.T * (eigenvalues / (1 + eigenvalues))) @ basis
        values = basis @ np.linalg.eigh(likeness)[1]
        criteria, scales = self.spectrum.profile(values, beside, size)
        gains = criteria[0] - criteria
        earned = gains - np.maximum(self._gains_from_sizes(values), 0.0)
        best, each = np.where(earned > 0, gains, 0.0).argmax(axis=0), np.arange(basis.shape[1])
        gains, scales = np.maximum(earned[best, each], 0.0), scales[best, each]
        left = scales * size
        determined = (left < DETERMINED) & ((gains > CERTAIN_GAIN * size) | (left < DETERMINED**2))
        return Columns(values, STRENGTHS[best], scales, gains, determined)

    def _gains_from_sizes(self, columns: Array) -> Array:
        """What unit columns would gain at each strength, (strengths, columns), with random signs.

        A rare exposure may happen to fall on the largest arrays, and that predicts nothing.
        """
        spectrum, size = self.spectrum, self.counts.sum()
        squares = spectrum.rows(columns) ** 2 / self.counts[:, None]
        squares = np.column_stack([squares, np.full(len(squares), 1 / size)])
        shrinkages = 1 / (1 + np.outer(STRENGTHS, spectrum.distinct[0]))
        outside = shrinkages[:, -1:] * (shrinkages.shape[1] > spectrum.rank)
        loads = self._squared_vectors.T @ squares
        left = np.log(outside + (shrinkages[:, : spectrum.rank] - outside) @ loads)
        return size * (left[:, -1:] - left[:, :-1])


class Bridge:
    """T, the linear map from the coordinates of a covariates' `ridge` to those of a `nuisance`."""

    def __init__(self, ridge: CovariateRidge, nuisance: Nuisance) -> None:
        self.ridge, self.nuisance = ridge, nuisance
        vectors = ridge.spectrum.vectors
        # A few random directions stand for all those that share the last eigenvalue.
        probes = np.random.default_rng(0).standard_normal((len(vectors), _PROBES))
        probes -= vectors @ (vectors.T @ probes)
        directions = np.hstack([vectors, probes / np.maximum(np.linalg.norm(probes), 1.0)])
        images = nuisance.coordinates_of(directions / np.sqrt(ridge.counts)[:, None])
        self._squares = nuisance.spectrum.pooled(images**2)
        # With an eigenvector for every row, that is T itself, which saves one product of two.
        self._matrix = images[:, : len(vectors)] if ridge.spectrum.rank == len(vectors) else None

    def between(self, ridge: CovariateRidge, nuisance: Nuisance) -> "Bridge":
        """For others that have the same eigenvectors and weights."""
        other = copy(self)
        other.ridge, other.nuisance = ridge, nuisance
        return other

    def forward(self, coordinates: Array) -> Array:
        if self._matrix is not None:
            return self._matrix @ coordinates
        return self.nuisance.coordinates_of(self.ridge.columns_of(coordinates))

    def back(self, coordinates: Array) -> Array:
        """By the transpose of T."""
        if self._matrix is not None:
            return self._matrix.T @ coordinates
        scores = self.nuisance.noise.root_transposed(self.nuisance.spectrum.rows(coordinates))
        return self.ridge.coordinates_of(scores / self.ridge.counts[:, None])

    def diagonal(self, factors: Array) -> Array:
        """Of T' diag(factors) T."""
        own = self.ridge.spectrum
        inside, outside = np.split(factors[: len(self._squares)] @ self._squares, [own.rank])
        return np.append(inside, np.full(len(own.values) - own.rank, outside.sum()))


class Adjustment:
    """What the tested columns are adjusted for, in the coordinates of the covariates' ridge.

    Attributes
    ----------
    others : the other covariates.
    free : the constant and the curves, each of which is its own instrument.
    images : both of those, in the nuisance's coordinates.
    basis : an orthonormal basis of both, as whitened rows.
    """

    def __init__(self, bridge: Bridge, others: Columns, free: Array) -> None:
        self.others, self.free, nuisance = others, free, bridge.nuisance
        self.images = bridge.forward(np.hstack([others.values, free]))
        whitened = self.images * np.sqrt(nuisance.shrinkage)[:, None]
        self.basis = nuisance.spectrum.rows(span(whitened))


class Equations:
    """One for each covariate: its instrument's product with the response's residual is zero.

    They are solved together, since adjusting for the others first would bring their bias in.
    Columns are given in the coordinates of the covariates' ridge, and responses in the nuisance's.
    """

    def __init__(
        self,
        bridge: Bridge,
        columns: Columns,
        adjustment: Adjustment,
        weighting: Weighting,
        clusters: Array | None,
    ) -> None:
        others, free = adjustment.others, adjustment.free
        self._bridge, self._nuisance, self._free = bridge, bridge.nuisance, free
        self._others, self._basis = adjustment.images, adjustment.basis
        self._clusters, self._blind = clusters, weighting == "blind"
        shrinkage, power = self._nuisance.shrinkage, 1.0 if weighting == "efficient" else DAMPING
        self._roots, self._damping = np.sqrt(shrinkage)[:, None], shrinkage[:, None] ** power
        # How the response is damped and shrunk, along each of the covariates' coordinates.
        self._passed = np.maximum(bridge.diagonal(shrinkage**power), 1e-300)[:, None]
        self._shrinkage = 1 / (1 + self._nuisance.strength * bridge.ridge.spectrum.values[:, None])

        own, theirs = self._filters(columns, weighting), self._filters(others, weighting)
        if self._blind:
            # An equation with no hold on its own coefficient would pass its noise to the rest.
            weights, spectrum = theirs * self._passed, bridge.ridge.spectrum
            variances = others.scales * (1 + np.outer(spectrum.values, others.strengths))
            noise = np.sqrt(2 * spectrum.counts @ (weights * variances) ** 2)
            weak = others.determined | ((weights * others.values**2).sum(axis=0) <= noise)
            theirs[:, weak] = self._filters(others.only(weak), "ridge")
        instruments = self._damping * bridge.forward(np.hstack([theirs * others.values, free]))
        sizes = np.maximum(np.linalg.norm(instruments, axis=0), 1e-300)
        inverse = _inverse(instruments.T @ self._others / sizes[:, None]) / sizes
        self._solver = inverse, instruments
        plain = self._damping * bridge.forward(own * columns.values)
        mixing = inverse.T @ (self._others.T @ plain)
        self._instruments = plain - instruments @ mixing
        #: (rows, columns): the scores are their products with the whitened residuals.
        self._rows = self._nuisance.spectrum.rows(self._instruments / self._roots)

        self._every = np.hstack([columns.values, others.values])
        self._weights = np.hstack([own, theirs]) * self._passed
        self._mixing = np.vstack([np.eye(own.shape[1]), -mixing[: theirs.shape[1]]])
        self._precisions = self._shrinkage * np.hstack([self._left(columns), self._left(others)])

    def scores(self, y: Array) -> Array:
        return self._instruments.T @ y

    # One column

    def standardised(self, y: Array, tested: Array) -> Callable[[Array], Array]:
        """From supposed effects of the one `tested` column to their scores, as normal deviates."""
        both, counts = np.column_stack([y, tested]), self._nuisance.counts
        score, slope = self.scores(both)[0]
        residuals, a = self._residuals(both), self._rows[:, 0]
        signal = np.hstack([self._shared(column) for column in both.T])
        # The residuals of the smaller model say how skewed the responses are.
        third = np.sum(residuals[:, 0] ** 3 / np.sqrt(counts)) / counts.sum()
        second = max(residuals[:, 0] @ residuals[:, 0] / counts.sum(), 1e-300)
        skewness = np.sum(a**3 / np.sqrt(counts)) * third / max((a @ a) * second, 1e-200) ** 1.5
        clustered, free_variance = self._clusters is not None, self._nuisance.free_variance
        if clustered:
            parts = np.hstack([self._by_unit(column) for column in residuals.T])
        elif free_variance:
            excess, df = self._excess_variance(*residuals.T)

        def deviates(effects: Array) -> Array:
            supposed, scores = np.vstack([np.ones(len(effects)), -effects]), score - slope * effects

            def variances(rows: Array) -> Array:
                return np.maximum(np.sum(supposed * (rows.T @ rows @ supposed), axis=0), 1e-300)

            shared, pooled = variances(signal), (a @ a) * self._scale(variances(residuals))
            sizes = _allowing_for_skewness(np.abs(scores) / np.sqrt(pooled + shared), skewness)
            if clustered:
                by_cluster = np.abs(scores) / np.sqrt(variances(parts) + shared)
                sizes = by_cluster if free_variance else np.minimum(sizes, by_cluster)
            elif free_variance:
                tail = special.stdtr(df, -np.abs(scores) / np.sqrt(excess * pooled + shared))
                sizes = np.minimum(sizes, -special.ndtri(tail))
            return np.sign(scores) * sizes

        return deviates

    def _excess_variance(self, y: Array, tested: Array) -> tuple[float, float]:
        """The sandwich over the pooled variance, at least 1, and Satterthwaite's df of the product.

        The pooled part is known well, so only the excess rests on the few rows that may carry it.
        """
        counts, squares = self._nuisance.counts, self._rows[:, 0] ** 2
        unit = tested[:, None] / np.linalg.norm(tested)
        left = y[:, None] - unit @ (unit.T @ y[:, None])
        left = leverage_corrected(left, np.hstack([self._basis, unit]), None, counts, 0.5)[:, 0]
        pooled = squares.sum() * (left @ left) / counts.sum()
        ratio = max(float((squares / counts) @ left**2 / max(pooled, 1e-300)), 1.0)
        df = squares.sum() ** 2 / np.sum(squares**2 / counts)
        return ratio, float(df / max(1 - 1 / ratio, 1e-6) ** 2)

    # Several columns

    def covariance_roots(self, y: Array) -> list[Array]:
        """For each variance that has to hold: rows whose cross-product is that of the `scores`."""
        residuals, shared = self._residuals(y[:, None])[:, 0], self._shared(y)
        pooled = self._rows * np.sqrt(self._scale(residuals @ residuals))
        trusted = self._clusters is None or not self._nuisance.free_variance
        return [
            np.vstack([rows, shared]) for rows in (self._by_unit(residuals), pooled)[: 1 + trusted]
        ]

    # The parts of a variance

    def _scale(self, squares: Array) -> Array:
        """From sums of squared residuals. A family's own variance is the least that is assumed."""
        return np.maximum(
            squares / self._nuisance.df_resid, float(not self._nuisance.free_variance)
        )

    def _errors(self, y: Array) -> Array:
        inverse, instruments = self._solver
        return y - self._others @ (inverse @ (instruments.T @ y))

    def _residuals(self, y: Array) -> Array:
        """As whitened rows, which the model makes uncorrelated."""
        rows = self._nuisance.spectrum.rows(self._errors(y) * self._roots)
        return rows - self._basis @ (self._basis.T @ rows)

    def _by_unit(self, residuals: Array) -> Array:
        """What each row or cluster adds to the scores."""
        clusters, counts = self._clusters, self._nuisance.counts
        # A large cluster pulls the others' fit to itself, which only the jackknife's power undoes.
        power = 0.5 if clusters is None else 1.0
        rows = self._rows * leverage_corrected(
            residuals[:, None], self._basis, clusters, counts, power
        )
        return rows / np.sqrt(counts)[:, None] if clusters is None else cluster_sums(rows, clusters)

    def _shared(self, y: Array) -> Array:
        """Rows for the signal that a covariate shares with `y`, which cancels only on average."""
        spectrum = self._bridge.ridge.spectrum
        values = spectrum.values[:, None]
        errors = self._bridge.back(self._damping * self._errors(y)[:, None]) / self._passed
        weighted = self._precisions * values
        total = np.maximum(spectrum.counts @ (weighted * values), 1e-300)
        shared = self._blind * np.sum(errors * weighted * self._every, axis=0) / total
        spread = (self._weights * values * shared) @ self._mixing
        return spread * np.sqrt(spectrum.square_counts)[:, None]

    # The instruments

    def _left(self, columns: Columns) -> Array:
        """(coordinates, columns): the part of each that its own ridge leaves."""
        return 1 / (1 + np.outer(self._bridge.ridge.spectrum.values, columns.strengths))

    def _filters(self, columns: Columns, weighting: Weighting) -> Array:
        """The factors from the columns to their instruments, which are small where K is large."""
        left = self._left(columns)
        if weighting != "blind":
            return left ** (0.0 if weighting == "efficient" else DAMPING)
        filters = left**DAMPING
        tilt = self._bridge.ridge.spectrum.values[:, None] * np.sqrt(left * self._shrinkage)
        bias, cancelled = self._biases @ filters, self._biases @ (filters * tilt)
        # Where no amount of the tilt cancels the bias, the instrument is its limit. That points
        # against its column, and so leaves the effect unbounded.
        amounts = bias / np.where(cancelled > 0, cancelled, np.inf)
        return filters * np.where((cancelled > 0) | (bias == 0), 1 - amounts * tilt, -tilt)

    @cached_property
    def _biases(self) -> Array:
        """Each coordinate's expected part in a score, if covariate and response share a random B.

        Both have lost what the free columns explain of them.
        """
        bridge, free, spectrum = self._bridge, self._free, self._bridge.ridge.spectrum
        images = spectrum.values[:, None] * free
        passed, of_images = (bridge.back(self._damping * bridge.forward(x)) for x in (free, images))
        fitted = passed @ np.linalg.pinv(free.T @ passed, 1e-13)
        kept = spectrum.counts * self._passed[:, 0] - np.sum(fitted * passed, axis=1)
        lost = np.sum((of_images - fitted @ (passed.T @ images)) * free, axis=1)
        return spectrum.values * kept - lost


def _inverse(matrix: Array) -> Array:
    """The pseudo-inverse, which is the far quicker plain one unless the matrix is near singular."""
    with suppress(np.linalg.LinAlgError):
        inverse = np.linalg.inv(matrix)
        if np.linalg.norm(inverse) * np.linalg.norm(matrix) < 1e12:
            return inverse
    return np.linalg.pinv(matrix, 1e-13)


def _allowing_for_skewness(sizes: Array, skewness: float) -> Array:
    """Normal deviates with the same two tails as a gamma's, by Wilson and Hilferty's cube root.

    No deviate is enlarged.
    """
    skewness = max(abs(skewness), 1e-6)
    above, below = (
        6 / skewness * (np.cbrt(1 + skewness * z / 2) - 1) + skewness / 6 for z in (sizes, -sizes)
    )
    tails = np.logaddexp(special.log_ndtr(-above), special.log_ndtr(below))
    return np.minimum(sizes, -special.ndtri_exp(np.minimum(tails, 0.0) - np.log(2)))
