"""Arrays as a nuisance of full rank: ridge on all their voxels, at its REML strength.

Ridge is the mixed model in which B is random, so that the working response has the covariance
scale * (I + strength * K) once it is whitened by the likelihood's weight. Tests of anything beside
an array start from here, because a low-rank fit leaves what it misses to its neighbours.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from tensorglm._fitting import Covariates, Problem
from tensorglm._fitting.starts import covariates_only
from tensorglm._inference.kernels import Kernel, Spectrum, kernels_of
from tensorglm._likelihoods import Likelihood, RandomBlock
from tensorglm._likelihoods.weight import Weight
from tensorglm._runtime import progress_bar
from tensorglm._types import Array

#: The variances of the arrays' part, over that of the noise, among which REML chooses.
STRENGTHS = np.logspace(-4, 6, 61)
_POWERS = (0.5, 0.25)
_MOST_ROUNDS = 12
# The weights have settled when their logarithms move by less than this, as a root mean square.
_SETTLED = 0.1
_LEAST_VARIANCE, _LEAST_SHARE = 0.1, 0.02


class Nuisance(Weight):
    """The mixed model, linearised at one predictor. As a `Weight` it is the inverse covariance.

    So `root(columns)` whitens a design, `root(columns)` against `response` is ordinary least
    squares with errors of variance `scale`, and `root_transposed` leads back to the subjects.

    Attributes
    ----------
    response : the whitened working response.
    basis : an orthonormal basis of the whitened fixed columns.
    noise : the inverse covariance without the arrays' part.
    residuals : the response with that basis projected out.
    counts : how many observations each whitened row stands for.
    strength, scale : by REML.
    shrinkage : 1 / (1 + strength * eigenvalue), at each of the `spectrum`'s coordinates.
    """

    def __init__(self, setting: "_Setting", eta: Array, variances: Array | None, shares: Array):
        self._setting, self.eta, self.shares = setting, eta, shares
        _, score, self._weight = setting.likelihood.working(eta)
        response = self._weight.root(eta) + self._weight.whitened(score)
        self.variances = np.ones(len(response)) if variances is None else variances
        self.noise = _Noise(self._weight, self.variances)
        frequencies = np.maximum(setting.likelihood.freq_weights, 1.0)
        self.counts = np.append(frequencies, np.ones(len(response) - len(frequencies)))
        self._constant = self._whitened_constant()
        self._kernels = [kernel.whitened(self._deflated) for kernel in setting.kernels]
        self.spectrum = Spectrum(self._kernels, shares * self._unit, len(response))
        #: The working response, whitened by the weights alone, in the spectrum's coordinates.
        self.coordinates = self.spectrum.coordinates(response / np.sqrt(self.variances))
        self._fix(self.coordinates_of(setting.fixed.basis), 0.0)

    def beside(self, columns: Array) -> "Nuisance":
        """With more fixed columns, at the same weights and with the same caution."""
        model = copy(self)
        vars(model).pop("flattened", None)
        model._fix(np.hstack([self._fixed, self.coordinates_of(columns)]), self._margin)
        return model

    def cautious(self, margin: float) -> "Nuisance":
        """At the largest strength whose restricted deviance is within `margin` of the best."""
        model = copy(self)
        model._settle(margin)
        return model

    @cached_property
    def flattened(self) -> list["Nuisance"]:
        """With the same weights, and K raised to ever lower powers."""
        models = [copy(self) for _ in _POWERS]
        for model, power in zip(models, _POWERS, strict=True):
            model.spectrum = self.spectrum.flattened(power)
            model._criteria, model._scales = model._profile()
            model._settle(0.0)
        return models

    @property
    def deviance(self) -> float:
        """The restricted one, up to a constant, at the best strength."""
        return float(self._criteria.min())

    def _fix(self, coordinates: Array, margin: float) -> None:
        self._fixed = Covariates(coordinates).basis
        self.df_resid = max(float(self.counts.sum()) - self._fixed.shape[1], 1.0)
        self._criteria, self._scales = self._profile()
        self._settle(margin)

    def _settle(self, margin: float) -> None:
        self._margin = margin
        best = self._largest_within(margin) if margin else int(self._criteria.argmin())
        self.strength, self.scale = float(STRENGTHS[best]), float(self._scales[best])
        self.shrinkage = 1 / (1 + self.strength * self.spectrum.values)
        roots = np.sqrt(self.shrinkage)
        self._basis = np.linalg.qr(self._fixed * roots[:, None])[0]
        self._residuals = self._projected(self.coordinates * roots)

    def _largest_within(self, margin: float) -> int:
        return int(np.flatnonzero(self._criteria <= self._criteria.min() + margin)[-1])

    # As a weight

    @property
    def diagonal(self) -> Array:
        return self._weight.diagonal

    def root(self, matrix: Array) -> Array:
        return self.spectrum.times(np.sqrt(self.shrinkage), self.noise.root(matrix))

    def root_transposed(self, matrix: Array) -> Array:
        return self.noise.root_transposed(self.spectrum.times(np.sqrt(self.shrinkage), matrix))

    def whitened(self, score: Array) -> Array:
        return self.spectrum.times(1 / np.sqrt(self.shrinkage), self.noise.whitened(score))

    # The fit

    @property
    def response(self) -> Array:
        return self.spectrum.rows(self.coordinates * np.sqrt(self.shrinkage))

    @property
    def basis(self) -> Array:
        return self.spectrum.rows(self._basis)

    @property
    def residuals(self) -> Array:
        return self.spectrum.rows(self._residuals)

    @property
    def errors(self) -> Array:
        """The response less the whole fit, whitened by `noise` alone."""
        return self.spectrum.rows(self._residuals * np.sqrt(self.shrinkage))

    @property
    def fixed_basis(self) -> Array:
        """As `basis`, of the fixed columns whitened by `noise` alone."""
        return self.spectrum.rows(self._fixed)

    @property
    def exact(self) -> bool:
        """Do the fixed columns and the arrays leave nothing of the response but rounding?"""
        left = self._residuals @ self._residuals
        return bool(left <= 1e-22 * (self.coordinates @ self.coordinates))

    @property
    def fullness(self) -> float:
        """From 0, where the arrays leave directions free, to 1, where they fill every one."""
        weights = self.spectrum.counts * self.shrinkage
        return float(np.interp(weights @ self.spectrum.values / weights.sum(), [0.1, 0.5], [0, 1]))

    def damped(self, whitened: Array) -> Array:
        """From whitened residuals to `errors`, or further from where the arrays are large.

        Where the arrays fill every direction, their fit leaves much of a smooth signal behind.
        """
        power = (1 + self.fullness) / 2
        errors, fixed = self.spectrum.times(self.shrinkage**power, whitened), self.fixed_basis
        return errors - fixed @ (fixed.T @ errors)

    def coordinates_of(self, columns: Array) -> Array:
        """Of subjects' columns, whitened by the weights alone."""
        return self.spectrum.coordinates(self.noise.root(columns))

    def own_strengths(self, coordinates: Array) -> tuple[Array, Array, Array]:
        """For columns as responses: REML's strength, its scale, and its gain in deviance."""
        values, counts = self.spectrum.distinct
        inflation = 1 + STRENGTHS[:, None] * values
        size = self.counts.sum() - self._constant.shape[1]
        scales = np.maximum((1 / inflation) @ self.spectrum.pooled(coordinates**2), 1e-300) / size
        criteria = (np.log(inflation) @ counts)[:, None] + size * np.log(scales)
        best, each = criteria.argmin(axis=0), np.arange(criteria.shape[1])
        return STRENGTHS[best], scales[best, each], criteria[0] - criteria[best, each]

    def missed(self, rng: np.random.Generator, count: int) -> Array | float:
        """Whitened draws, (rows, count), of as much signal as a sketch could be missing."""
        if not self.spectrum.sketched:
            return 0.0
        plausible = STRENGTHS[self._largest_within(4.0)]
        draws = sum(
            np.sqrt(share) * k.probes @ rng.standard_normal((count, k.probes.shape[1])).T
            for k, share in zip(self._kernels, self.shares * self._unit, strict=True)
            if k.probes is not None
        )
        rest = self.spectrum.values[-1]
        factors = np.zeros(len(self.shrinkage))
        # What one sketch misses of one B is a chi-square, which can far exceed its mean if its
        # degrees of freedom are few.
        outside = slice(self.spectrum.rank, None)
        spread = np.sqrt(2 * self.spectrum.square_counts[outside].sum())
        margin = 1 + 3 * spread / max(self.spectrum.counts[outside].sum(), 1.0)
        factors[outside] = np.sqrt(margin * self.scale * plausible / (1 + plausible * rest))
        return self.spectrum.times(factors, np.asarray(draws))

    # One round

    def _profile(self) -> tuple[Array, Array]:
        """Minus twice the restricted log-likelihood at each strength, and the scale there."""
        spectrum, fixed, likelihood = self.spectrum, self._fixed, self._setting.likelihood
        both = np.column_stack([fixed, self.coordinates - fixed @ (fixed.T @ self.coordinates)])
        inside, outside = both[: spectrum.rank], both[spectrum.rank :]
        rest, (values, counts) = outside.T @ outside, spectrum.distinct
        criteria, scales = np.zeros((2, len(STRENGTHS)))
        for position, strength in enumerate(STRENGTHS):
            shrinkage = 1 / (1 + strength * values)
            products = (inside.T * shrinkage[: len(inside)]) @ inside + shrinkage[-1] * rest
            within, across = products[:-1, :-1], products[:-1, -1]
            squares = max(products[-1, -1] - across @ np.linalg.solve(within, across), 1e-300)
            scale = squares / self.df_resid
            if likelihood.family.fixed_scale:
                scale = max(scale, 1.0) if self._setting.likelihood.free_variance else 1.0
            fit = self.df_resid * np.log(scale) + squares / scale
            criteria[position] = fit - counts @ np.log(shrinkage) + np.linalg.slogdet(within)[1]
            scales[position] = scale
        return criteria, scales

    def _next_eta(self) -> Array:
        """The fitted predictor, or as far towards it as is no worse than no arrays at all."""
        spectrum, setting = self.spectrum, self._setting
        if setting.likelihood.family.least_squares:
            return self.eta
        errors = self._residuals * np.sqrt(self.shrinkage)
        weights = spectrum.solved(self.strength * spectrum.values * errors)
        weights = self.noise.root_transposed(
            weights - self._constant @ (self._constant.T @ weights)
        )
        parts = zip(setting.kernels, self.shares * self._unit, strict=True)
        arrays = sum((share * k.times(weights) for k, share in parts), np.zeros(len(self.eta)))
        left = self.coordinates - errors - self.coordinates_of(arrays)
        gamma = np.linalg.lstsq(self.coordinates_of(setting.fixed.basis), left)[0]
        step = arrays + setting.fixed.basis @ gamma - self.eta
        for _ in range(20):
            if setting.likelihood.working(self.eta + step).deviance <= setting.worst_deviance:
                return self.eta + step
            step /= 2
        return self.eta

    def _next_variances(self) -> tuple[Array, Array]:
        """One step of average-information REML for the rows' variances and the kernels' shares.

        Noise that grows with the size of an array looks like signal, so it has its own component.
        """
        spectrum, roots = self.spectrum, np.sqrt(self.shrinkage)
        errors, fixed = self.errors, self._basis * roots[:, None]
        own = spectrum.diagonal(self.shrinkage) - np.square(spectrum.rows(fixed)).sum(axis=1)
        patterns = self._patterns() / self.variances[:, None]
        images = np.column_stack(
            [patterns * errors[:, None], *(k.times(errors) for k in self._kernels)]
        )
        traces = [*((own + self.counts - 1) @ patterns)]
        for kernel, part in zip(self._kernels, spectrum.parts, strict=True):
            whole = (spectrum.counts * self.shrinkage) @ part
            traces.append(whole - kernel.along(spectrum.rows(fixed)).sum())
        design = self._projected(spectrum.coordinates(images) * roots[:, None])
        lengths = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
        information = (design / lengths).T @ (design / lengths) + 1e-6 * np.eye(len(lengths))
        factor = np.linalg.cholesky(information)
        target = (2 * errors @ images - self.scale * np.array(traces)) / lengths
        components = nnls(factor.T, np.linalg.solve(factor, target))[0] / lengths
        noise, shares = np.split(components, [patterns.shape[1]])
        variances = (patterns @ noise) * self.variances
        mean = np.average(variances, weights=self.counts)
        variances = np.maximum(variances / mean, _LEAST_VARIANCE) if mean > 0 else self.variances
        if shares.any():
            return variances, np.maximum(shares / shares.sum(), _LEAST_SHARE)
        return variances, self.shares

    def _patterns(self) -> Array:
        """(rows, m): the rows' variances are a positive combination of these."""
        ones = np.ones((len(self.counts), 1))
        if not self._setting.likelihood.free_variance:
            return ones
        kernels = zip(self._kernels, self.shares, strict=True)
        sizes = sum(share * k.diagonal for k, share in kernels) * self.variances / self.counts
        groups = [np.resize(group, len(ones)) for group in self._setting.groups]
        return np.column_stack([ones, sizes, *groups])

    @cached_property
    def _unit(self) -> float:
        """Brings the whitened kernels to a mean diagonal near 1, whatever the weights' units."""
        total = sum(s * k.diagonal.sum() for k, s in zip(self._kernels, self.shares, strict=True))
        return float(self.counts.sum() / total) if total > 0 else 1.0

    def _whitened_constant(self) -> Array:
        ones = np.ones((len(self.eta), 1))
        column = self.noise.root(ones)
        length = np.linalg.norm(column)
        present = self._setting.fixed.spans(ones) and length**2 > 1e-12 * self.diagonal.sum()
        return column / length if present else column[:, :0]

    def _deflated(self, matrix: Array) -> Array:
        """Whitened, and centred under the weights where the intercept makes that free."""
        weighted = self.noise.root(matrix)
        return weighted - self._constant @ (self._constant.T @ weighted)

    def _projected(self, coordinates: Array) -> Array:
        return coordinates - self._basis @ (self._basis.T @ coordinates)


@dataclass(frozen=True, eq=False)
class _Noise(Weight):
    """A likelihood's weight, with a variance of its own for each whitened row."""

    weight: Weight
    variances: Array

    @property
    def diagonal(self) -> Array:
        return self.weight.diagonal / self.variances[: len(self.weight.diagonal)]

    def root(self, matrix: Array) -> Array:
        return (self.weight.root(matrix).T / np.sqrt(self.variances)).T

    def root_transposed(self, matrix: Array) -> Array:
        return self.weight.root_transposed((matrix.T / np.sqrt(self.variances)).T)

    def whitened(self, score: Array) -> Array:
        return self.weight.whitened(score) * np.sqrt(self.variances)


@dataclass(frozen=True, eq=False)
class _Setting:
    likelihood: Likelihood
    fixed: Covariates
    kernels: Sequence[Kernel]
    groups: Sequence[Array]
    worst_deviance: float


def fit_nuisance(
    problem: Problem,
    near: Array,
    groups: Sequence[Array] = (),
    held: bool = False,
    within: Sequence[RandomBlock] = (),
) -> Nuisance:
    """The problem's covariates as fixed columns, and every one of its terms as a nuisance.

    Parameters
    ----------
    near : (n,)
        A valid predictor, which is the start only if the covariates alone have no valid fit.
    groups : sequence of (n,)
        Columns along which the variance of the noise may change, such as a tested multiplier.
    held
        Linearise at `near` and stay there, so that the fit is one step from it.
    within
        Random effects that take the arrays' group means, which may be confounded, on themselves.
    """
    likelihood = problem.likelihood.with_dispersion_fixed()
    start = None if held else covariates_only(problem.with_likelihood(likelihood))
    eta = near if start is None else start.eta
    kernels = [k for index in range(len(problem.terms)) for k in kernels_of(problem, index)]
    for block in within:
        centred = (kernel.whitened(block.left_of) for kernel in kernels)
        kernels = [kernel for kernel in centred if kernel.diagonal.mean() > 1e-8]
    ramps = [(group - group.min()) / np.ptp(group) for group in groups if np.ptp(group)]
    worst = np.inf if start is None else 1.01 * start.deviance
    setting = _Setting(
        likelihood,
        problem.covariates,
        kernels,
        [*ramps, *(1 - r for r in ramps)],
        min(worst, 1e300),
    )
    model = Nuisance(setting, eta, None, np.full(len(kernels), 1 / max(len(kernels), 1)))
    with progress_bar("Fitting the arrays at full rank") as advance:
        for _ in range(_MOST_ROUNDS if kernels and not model.exact else 0):
            eta, (variances, shares) = eta if held else model._next_eta(), model._next_variances()
            if _change(model, likelihood.working(eta).weight, variances, shares) < _SETTLED:
                break
            model = Nuisance(setting, eta, variances, shares)
            advance()
    return model


def _change(model: Nuisance, weight: Weight, variances: Array, shares: Array) -> float:
    before, after = (np.maximum(w.diagonal, 1e-3 * w.diagonal.mean()) for w in (model, weight))
    moves = [
        np.average(np.log(new / old) ** 2, weights=model.counts[: len(new)])
        for new, old in ((after, before), (variances, model.variances))
    ]
    return float(max(np.sqrt(max(moves)), np.abs(shares - model.shares).max()))
