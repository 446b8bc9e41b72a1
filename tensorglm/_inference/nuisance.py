"""Arrays as a nuisance of full rank: ridge on all their voxels, at its REML strength.

Ridge is the mixed model in which B is random, so that the working response has the covariance
scale * (I + strength * K) once it is whitened by the likelihood's weight. Tests of anything beside
an array start from here, because a low-rank fit leaves what it misses to its neighbours.

Other families are linearised where each subject would be predicted without their own response.
At the fit itself, a subject's weight and working response would follow that response.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from tensorglm._fitting import Covariates, Problem, RandomEffect
from tensorglm._fitting.starts import covariates_only
from tensorglm._inference.kernels import STRENGTHS, Kernel, Places, Spectrum, kernels_of
from tensorglm._inference.thresholds import (
    CLEAR,
    DAMPING,
    LEAST_SHARE,
    MOST_ROUNDS,
    PLAUSIBLE,
    SETTLED,
)
from tensorglm._likelihoods import Likelihood
from tensorglm._likelihoods.weight import Weight
from tensorglm._multilinear import span
from tensorglm._runtime import progress_bar
from tensorglm._types import Array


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
        self._fix(span(self.coordinates_of(setting.fixed.basis)))

    def beside(self, columns: Array) -> "Nuisance":
        """With more fixed columns, at the same weights."""
        model = copy(self)
        if columns.size:
            model._fix(span(self.coordinates_of(columns), self._fixed))
        return model

    def without(self, kept: Covariates, carriers: Array) -> "Nuisance | None":
        """Linearised again with only the `kept` covariates; None if the weights would not move.

        They are judged among the subjects who carry a test, each by their share in `carriers`.
        """
        if self._setting.likelihood.family.least_squares:
            return None
        model = copy(self)
        model._setting = self._setting.with_fixed(kept)
        model._fix(span(self.coordinates_of(model._setting.fixed.basis)))
        eta = model._next_eta()
        if model._weights_move(eta, carriers) < SETTLED:
            return None
        return Nuisance(model._setting, eta, self.variances, self.shares).settled()

    def cautious(self, columns: Array) -> "Nuisance":
        """Beside more fixed columns, at the largest strength that is plausible."""
        model = self.beside(columns)
        model._settle(model._largest_plausible)
        return model

    def flattened(self, power: float) -> "Nuisance":
        """With the same weights, and K raised to a power."""
        model = copy(self)
        model.spectrum = self.spectrum.flattened(power)
        model._fix(self._fixed)
        return model

    def without_features(self) -> tuple["Nuisance", float]:
        """At the same weights and strength, without the `features` that it was fitted with.

        The number is the variance that their coefficients had, over that of the noise.
        """
        model, weights = copy(self), self.shares * self._unit
        model.spectrum = Spectrum(self._kernels[1:], weights[1:], len(self.counts))
        model.coordinates, model._fixed = (
            model.spectrum.coordinates(self.spectrum.rows(each))
            for each in (self.coordinates, self._fixed)
        )
        model._settle(int(self._criteria.argmin()))
        return model, float(weights[0] * self.strength)

    @property
    def kernels(self) -> Sequence[Kernel]:
        return self._setting.kernels

    @property
    def deviance(self) -> float:
        """The restricted one, up to a constant, at the best strength."""
        return float(self._criteria.min())

    def _fix(self, basis: Array) -> None:
        self._fixed = basis
        self.df_resid = max(float(self.counts.sum()) - self._fixed.shape[1], 1.0)
        criteria, scales = self.spectrum.profile(
            self.coordinates[:, None], self._fixed, self.counts.sum()
        )
        self._criteria, self._scales = criteria[:, 0], scales[:, 0]
        self._settle(int(self._criteria.argmin()))

    def _settle(self, best: int) -> None:
        self.strength, self.scale = float(STRENGTHS[best]), float(self._scales[best])
        self.shrinkage = 1 / (1 + self.strength * self.spectrum.values)
        roots = np.sqrt(self.shrinkage)
        self._basis = span(self._fixed * roots[:, None])
        self._residuals = self._projected(self.coordinates * roots)

    @property
    def _largest_plausible(self) -> int:
        return int(np.flatnonzero(self._criteria <= self._criteria.min() + PLAUSIBLE)[-1])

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
    def free_variance(self) -> bool:
        return self._setting.likelihood.free_variance

    @property
    def exact(self) -> bool:
        """Do the fixed columns and the arrays leave nothing of the response but rounding?"""
        left = self._residuals @ self._residuals
        return bool(left <= 1e-22 * (self.coordinates @ self.coordinates))

    def damped(self, whitened: Array) -> Array:
        """From whitened residuals to errors that lean away from where the arrays are large."""
        errors = self.spectrum.times(self.shrinkage ** (DAMPING - 0.5), whitened)
        fixed = self.fixed_basis
        return errors - fixed @ (fixed.T @ errors)

    def coordinates_of(self, columns: Array) -> Array:
        """Of subjects' columns, whitened by the weights alone."""
        return self.spectrum.coordinates(self.noise.root(columns))

    def features(self, most: int) -> Array:
        """(n, k): the arrays' strongest components, whose coefficients have the variance `scale`.

        Those that add less than a small share to the variance of the noise are left out.
        """
        values = self.spectrum.values[: self.spectrum.rank]
        kept = np.argsort(-values)[: min(most, np.sum(self.strength * values > LEAST_SHARE))]
        scores = self.noise.root_transposed(self.spectrum.vectors[:, kept])
        return self._arrays_part(scores) / np.sqrt(self.strength * values[kept])

    def _arrays_part(self, scores: Array) -> Array:
        """What the arrays add to the predictor, where the subjects have these scores."""
        parts = zip(self.kernels, self.shares * self._unit * self.strength, strict=True)
        return sum((share * kernel.times(scores) for kernel, share in parts), np.zeros_like(scores))

    def missed(self, rng: np.random.Generator, count: int) -> Array | float:
        """Whitened draws, (rows, count), of as much signal as a sketch could be missing."""
        if not self.spectrum.sketched:
            return 0.0
        plausible = STRENGTHS[self._largest_plausible]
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
        margin = 1 + CLEAR * spread / max(self.spectrum.counts[outside].sum(), 1.0)
        factors[outside] = np.sqrt(margin * self.scale * plausible / (1 + plausible * rest))
        return self.spectrum.times(factors, np.asarray(draws))

    # The rounds

    def settled(self) -> "Nuisance":
        """After rounds that update the predictor, the rows' variances and the kernels' shares."""
        model = self
        with progress_bar("Fitting the arrays at full rank") as advance:
            for _ in range(MOST_ROUNDS if self._kernels and not self.exact else 0):
                eta, (variances, shares) = model._next_eta(), model._next_variances()
                counts = model.counts
                moves = (
                    model._weights_move(eta, counts[: len(eta)]),
                    _log_distance(variances, model.variances, counts),
                    np.abs(shares - model.shares).sum(),
                )
                if max(moves) < SETTLED:
                    break
                model = Nuisance(model._setting, eta, variances, shares)
                advance()
        return model

    def _weights_move(self, eta: Array, shares: Array) -> float:
        after = self._setting.likelihood.working(eta).weight.diagonal
        # Weights that are next to nothing may move freely.
        floor = 1e-3 * after.mean()
        return _log_distance(after + floor, self.diagonal + floor, shares)

    def _next_eta(self) -> Array:
        """The fit in which no subject's own response moves the arrays' part of their predictor.

        It is drawn back towards the covariates' own fit for as long as that lowers the deviance.
        """
        setting, errors = self._setting, self.errors
        if setting.held or setting.likelihood.family.least_squares:
            return self.eta
        scores, size = self.noise.root_transposed(errors), len(self.eta)
        arrays = self._arrays_part(scores)
        left = self.coordinates - self.spectrum.coordinates(errors) - self.coordinates_of(arrays)
        gamma = np.linalg.lstsq(self.coordinates_of(setting.fixed.basis), left)[0]
        unfitted = self.spectrum.diagonal(self.shrinkage)[:size]
        own = (1 / unfitted - 1) * scores / np.maximum(self.noise.diagonal, 1e-300)
        step = arrays - own + setting.fixed.basis @ gamma - setting.start
        trials = [setting.start + length * step for length in (0.0, *0.5 ** np.arange(MOST_ROUNDS))]
        return min(trials, key=lambda eta: setting.likelihood.working(eta).deviance)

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
        variances = np.maximum(variances / mean, LEAST_SHARE) if mean > 0 else self.variances
        if shares.any():
            return variances, np.maximum(shares / shares.sum(), LEAST_SHARE / len(shares))
        return variances, self.shares

    def _patterns(self) -> Array:
        """(rows, m): the rows' variances are a positive combination of these."""
        ones = np.ones((len(self.counts), 1))
        if not self.free_variance:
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
    """What stays the same from round to round. `start` is the predictor without the arrays."""

    problem: Problem
    start: Array
    kernels: Sequence[Kernel] = ()
    groups: Sequence[Array] = ()
    held: bool = False

    @property
    def likelihood(self) -> Likelihood:
        return self.problem.likelihood

    @property
    def fixed(self) -> Covariates:
        return self.problem.covariates

    def with_fixed(self, fixed: Covariates) -> "_Setting":
        problem = self.problem.with_covariates(fixed)
        fit = None if self.held else covariates_only(problem)
        return replace(self, problem=problem, start=self.start if fit is None else fit.eta)


def fit_nuisance(
    problem: Problem,
    near: Array,
    groups: Sequence[Array] = (),
    held: bool = False,
    within: Sequence[RandomEffect] = (),
    features: Array | None = None,
) -> Nuisance:
    """The problem's covariates as fixed columns, and linear effects of all its arrays as random.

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
    features : (n, k)
        Further random columns, whose squares add up to about 1 in an average row.
    """
    own = [] if features is None else [Kernel(features=features)]
    kernels = own + kernels_of(problem, levelled=False)
    return _fitted(_setting(problem, near, groups, held), kernels, within)


def fit_curved_nuisance(
    problem: Problem,
    near: Array,
    groups: Sequence[Array] = (),
    within: Sequence[RandomEffect] = (),
    targets: Array | None = None,
) -> tuple[Nuisance, Places, Array]:
    """As `fit_nuisance`, with effects that level off and with curves at the response's places.

    The curves, (n, k), are returned to be made fixed columns. Until then they are shrunk, so that
    they cannot separate the responses. The places also hold those that go with any `targets`.
    """
    setting, counts = _setting(problem, near, groups, False), problem.likelihood.freq_weights
    residuals = setting.likelihood.working(setting.start).score / counts
    targets = residuals[:, None] if targets is None else np.column_stack([residuals, targets])
    places = Places(problem.terms, counts, targets)
    curves, kernels = places.curves(residuals, setting.fixed.basis), kernels_of(problem)
    if curves.size and not setting.likelihood.family.least_squares:
        centred = curves - problem.covariates.spans(np.ones(len(counts))) * curves.mean(axis=0)
        kernels.append(Kernel(features=centred / np.sqrt(np.square(centred).sum(axis=1).mean())))
    return _fitted(setting, kernels, within), places, curves


def _setting(problem: Problem, near: Array, groups: Sequence[Array], held: bool) -> _Setting:
    ramps = [(group - group.min()) / np.ptp(group) for group in groups if np.ptp(group)]
    alone = problem.with_terms(()).with_dispersion_fixed()
    setting = _Setting(alone, near, groups=[*ramps, *(1 - ramp for ramp in ramps)], held=held)
    return setting.with_fixed(problem.covariates)


def _fitted(setting: _Setting, kernels: list[Kernel], within: Sequence[RandomEffect]) -> Nuisance:
    for block in within:
        centred = (kernel.whitened(block.left_of) for kernel in kernels)
        kernels = [kernel for kernel in centred if kernel.diagonal.mean() > 1e-8]
    shares = np.full(len(kernels), 1 / max(len(kernels), 1))
    return Nuisance(replace(setting, kernels=kernels), setting.start, None, shares).settled()


def _log_distance(one: Array, other: Array, shares: Array) -> float:
    return float(np.sqrt(np.average(np.log(one / other) ** 2, weights=shares)))
