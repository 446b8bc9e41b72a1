"""The fit of `tensor` terms: several kinds of B, averaged by how well they predict held-out rows.

Each kind is a ridge regression under its own prior, fitted in every fold and to all rows. Outside
least squares it is a scoring step from that fit's own average so far. The average is then held
fixed, while the rest of the model is fitted beside it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
from scipy.optimize import nnls

from tensorglm._arrays.bases.reduction import ProjectedCohort, Reduction, learned_reduction
from tensorglm._arrays.cohorts.cohort import Cohort
from tensorglm._arrays.first_pass import reduce_further
from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._arrays.passes.held import HeldArrays
from tensorglm._fitting.blocks import Term
from tensorglm._fitting.choices import Average, Candidate
from tensorglm._fitting.criteria import Splits, make_splits, with_predictable_rows
from tensorglm._fitting.iterate import Iterate
from tensorglm._fitting.krylov import Folds, LeastSquares, Part, Prior, RidgeFit, View, ridge_fits
from tensorglm._fitting.priors import Priors
from tensorglm._fitting.problem import Problem
from tensorglm._fitting.reml import with_variances
from tensorglm._fitting.restarts import resume
from tensorglm._fitting.solver import Options, Solution, descend
from tensorglm._fitting.starts import known_values
from tensorglm._penalties import ridge
from tensorglm._runtime import progress_bar, without_bars
from tensorglm._structures import Chart, Full, Point, Structure
from tensorglm._types import Array
from tensorglm.errors import InputError

# With few subjects the folds are drawn up to three times, until so many rows have been held out.
_FOLDS, _ROWS_HELD_OUT = 5, 400
# These are in held-out deviance over the scale, as a chi-square is. A transform, or one more round
# of a kind, must gain the first. The others are what a fixed and an adaptive kind must gain over
# plain ridge to take all of its weight: among several kinds, some win by luck.
_WORTHWHILE, _FIXED_TOLL, _ADAPTIVE_TOLL = 2.0, 4.0, 16.0
# Weights from a noisy predictor do more harm than good, so at this gain they follow it halfway.
_TRUSTED_GAIN = 200.0
_MOST_ROUNDS = 6
# Plain ridge takes another scoring step while the last left less than this share of the deviance.
_STILL_FALLING = 0.8
# Each image's share of the prior is tried at these multiples of the others'.
_SHARES = (1.0, 1 / 30, 1 / 5, 5.0, 30.0)
_PROBES, _PERTURBATIONS = 4, 50
# An image that seems not to help keeps this much of its map, so that it still ranks the subjects.
_LEAST_SLOPE = 0.1
# Any matrix near the mean serves the tangent transform, so one that is only tried is found roughly.
_REFERENCE_TOL = 0.02


def averaged_fit(
    problem: Problem, rest: Solution, groups: Array | None, tune: Any, options: Options, quasi: bool
) -> Solution:
    """`rest` is the fit without the averaged terms. `tune` may give the folds."""
    first = next(term for term in problem.terms if term.averaging)
    order = _canonical_order(problem, first.arrays)
    splits = _splits(problem, order, groups, tune, options.seed)
    with progress_bar("Averaging") as advance, without_bars():
        search = _Search(problem, _Calibration(rest, splits, options, quasi), order, advance)
        search.choose_transforms_and_shares()
        search.try_fixed_kinds()
        search.try_adaptive_kinds()
        return search.solution()


def _canonical_order(problem: Problem, arrays: Contractor) -> Array:
    """The rows by their response and then their array, so that shuffling them changes no fold."""
    sums = arrays.inner(np.random.default_rng(0).standard_normal(arrays.shape))
    sums = np.round((sums - sums.mean()) / (sums.std() or 1.0), 7)
    response, width = problem.response, problem.response.family.width
    keys = [*problem.covariates.matrix.T, sums, response.y if width == 1 else response.classes]
    return response.rows_of(np.lexsort([key[::width] for key in keys]))


def _splits(problem: Problem, order: Array, groups: Array | None, tune: Any, seed: int) -> Splits:
    if not (tune is None or isinstance(tune, str)):
        return with_predictable_rows(make_splits(tune, problem.response, groups, seed), problem)
    if groups is not None:
        firsts = np.unique(groups[order], return_index=True)[1]
        groups = np.argsort(np.argsort(firsts))[groups[order]]
    repeats = int(np.clip(_ROWS_HELD_OUT * problem.response.family.width // len(order), 1, 3))
    splits = make_splits(_FOLDS, problem.response.take(order), groups, seed, repeats)
    in_place = tuple((np.sort(order[train]), np.sort(order[test])) for train, test in splits)
    return with_predictable_rows(in_place, problem)


class _Calibration:
    """The rest of the model, fitted with each image's held-out score as one more covariate.

    That gives the weights, variances and scale without the optimism of fitted scores. The scores'
    slopes have a standard normal prior, which matters only where an image helps little.
    """

    def __init__(self, rest: Solution, splits: Splits, options: Options, quasi: bool) -> None:
        self.rest, self.options, self._splits, self._quasi = rest, options, splits, quasi
        self.solution, self.scores = rest, np.zeros((len(rest.iterate.eta), 0))
        self.folds = Folds(rest.iterate, 0, splits, self.scale)

    @property
    def scale(self) -> float:
        scale = self.solution.pearson_scale if self.rest.problem.response.free_variance else 1.0
        return scale if 0 < scale < np.inf else 1.0

    @property
    def slopes(self) -> Array:
        return self.solution.iterate.position[-self.scores.shape[1] :]

    @property
    def moves_weights(self) -> bool:
        problem = self.rest.problem
        return bool(problem.n_variances) or not problem.response.family.least_squares

    def update(self, scores: Array, fitted: Array) -> None:
        """From held-out `scores`, (n, averaged terms), and those that each fit gives its rows."""
        last, count = self.solution, len(self.rest.problem.terms)
        penalty = ridge(self.scale / last.problem.likelihood.n, on="core")
        slopes = [
            Term("", Contractor.of(score[:, None]), Full((1,), (1,)), np.ones(len(score)), penalty)
            for score in scores.T
        ]
        problem = last.problem.with_terms([*last.problem.terms[:count], *slopes])
        known = [*known_values(last.iterate)[:count], *[None] * len(slopes)]
        options = self.options.rough(1e-6)
        solution = resume(problem, self.rest.iterate.eta, known, options) or _out_of_range(problem)
        self.solution = with_variances(solution, options, self._quasi, rough=True)
        self.scores = scores
        if self.moves_weights:
            trusted = self._trusted()
            own = np.array([self.folds.beyond_covariates(each) for each in fitted])
            shifts = (own - scores) @ trusted.position[-len(slopes) :]
            self.folds = Folds(trusted, len(slopes), self._splits, self.scale, shifts)
        self.folds.scale = self.scale

    def _trusted(self) -> Iterate:
        """A predictor on the way to the one with the scores: the further, the more they gain.

        It never stretches the scores, because a scoring step from beyond the optimum overshoots.
        """
        iterate, without = self.solution.iterate, self.rest.iterate
        gain = max(0.0, without.under(iterate.problem).deviance - iterate.deviance) / self.scale
        back = np.zeros(len(iterate.position))
        back[: len(iterate.gamma)] = without.gamma - iterate.gamma
        back[-len(self.slopes) :] = -self.slopes
        share = min(gain / (_TRUSTED_GAIN + gain), 1 / max(self.slopes.max(), 1.0))
        return iterate.moved(back * (1 - share))

    def deviance(self, scores: Array) -> float:
        """For each observation, were the images to add (n,) `scores`, with the rest refitted."""
        iterate = self.solution.iterate
        eta = LeastSquares(iterate, len(self.slopes)).predictor(scores)
        return iterate.problem.likelihood.working(eta).deviance / iterate.problem.likelihood.n


def _out_of_range(problem: Problem) -> NoReturn:
    family = problem.response.family
    raise InputError(
        f"The images' scores put some means outside the range of the {family.name} family under "
        f"the {family.link_name} link. Use a link that has no bounds, such as the log."
    )


def under_each_transform(term: Term) -> list[Term]:
    """The term, and the same with its arrays under each transform that its fit would try."""
    names = term.averaging.transforms if term.averaging else ()
    return [term, *(replace(term, arrays=Contractor(_transformed(term, k)[1])) for k in names)]


def _transformed(term: Term, transform: str | None) -> tuple[Reduction, Cohort]:
    cohort, tied = term.arrays.cohort, term.structure.symmetry
    if transform is None:
        return Reduction(), cohort
    reduction = learned_reduction(transform, cohort, tied, _REFERENCE_TOL)
    return reduction, reduce_further(cohort, reduction, single=True)


class _Image:
    """One term's arrays under one transform, with the priors that suit them."""

    def __init__(
        self, problem: Problem, index: int, transform: str | None, order: Array, probes: Array
    ) -> None:
        self.term = term = problem.terms[index]
        assert term.averaging is not None
        self.options, width = term.averaging, problem.response.family.width
        subjects = term if width == 1 else term.take(np.arange(0, len(order), width))
        self.reduction, cohort = _transformed(subjects, transform)
        views = sum(1 + len(t.averaging.transforms) for t in problem.terms if t.averaging) // width
        self.view = View(problem, index, HeldArrays(cohort, beside=views - 1))
        self.priors = Priors(self.view.arrays, self.options, order[::width] // width)
        self._probes = self.view.sums(probes)[: max(_PROBES, width + 1)]

    def part(self, prior: Prior, share: float, fits: int) -> Part:
        """The prior, scaled so that in each fit it expects scores of the size `share`."""
        sizes = np.zeros(fits * self.view.contrasts.shape[1])
        for probe in self._probes:
            maps = prior(np.broadcast_to(probe, (len(sizes), *probe.shape)))
            sizes += maps.reshape(len(sizes), -1) @ probe.ravel()
        return Part(self.view, prior, share / np.where(sizes > 0, sizes, np.inf))


class _Search:
    """The kinds that have been fitted so far. A kind has a prior for every averaged term."""

    def __init__(
        self, problem: Problem, calibration: _Calibration, order: Array, advance: Callable[[], Any]
    ) -> None:
        self.problem, self.calibration, self.advance = problem, calibration, advance
        self.indices = problem.leaders(lambda term: term.averaging)
        noise = np.random.default_rng(calibration.options.seed).normal(size=(len(order), _PROBES))
        noise = noise[np.argsort(order)] / np.sqrt(problem.response.weights)[:, None]
        self._reading = order, calibration.folds.whole.times(noise).T
        self.images = [_Image(problem, index, None, *self._reading) for index in self.indices]
        self.shares = np.ones(len(self.indices))
        self.fits: dict[str, RidgeFit] = {}
        self.tolls: dict[str, float] = {"ridge": 0.0}

    def choose_transforms_and_shares(self) -> None:
        """By plain ridge, for one term at a time."""
        factors = _SHARES if len(self.indices) > 1 else (1.0,)
        for position, index in enumerate(self.indices):
            images, candidates = [self.images[position]], []
            for name in images[0].options.transforms:
                images.append(_Image(self.problem, index, name, *self._reading))
            trials = [(image, factor) for image in images for factor in factors]
            for trial in trials:
                self.images[position], self.shares[position] = trial
                candidates.append(self._parts([image.priors.ridge for image in self.images]))
            fits = ridge_fits(candidates, self.calibration.folds, self.advance)
            losses = np.array([self._loss(fit) for fit in fits])
            losses[len(factors) :] += _WORTHWHILE
            self.images[position], self.shares[position] = trials[losses.argmin()]
            self.fits["ridge"] = fits[losses.argmin()]

    def try_fixed_kinds(self) -> None:
        kinds = [image.priors.fixed() for image in self.images]
        names = list(dict.fromkeys(name for own in kinds for name in own))
        self.tolls |= dict.fromkeys(names[1:], _FIXED_TOLL)
        if self.calibration.moves_weights:
            self._calibrate()
            self._approach()
        else:
            names.remove("ridge")
        self.fits |= self._fitted({k: [own.get(k, own["ridge"]) for own in kinds] for k in names})
        self._calibrate()

    def _approach(self) -> None:
        """Where the images all but decide the response, a few scoring steps are not enough."""
        calibration = self.calibration
        before = calibration.rest.iterate.deviance
        for _ in range(0 if self.problem.response.family.least_squares else _MOST_ROUNDS):
            if calibration.solution.iterate.deviance > _STILL_FALLING * before:
                break
            before = calibration.solution.iterate.deviance
            self.fits |= self._fitted({"ridge": [image.priors.ridge for image in self.images]})
            self._calibrate()

    def try_adaptive_kinds(self) -> None:
        """Each adapts to a fixed kind's map, and then to its own for as long as that helps."""
        kinds = [image.priors.adaptive() for image in self.images]
        names = dict.fromkeys(name for own in kinds for name in own)
        self.tolls |= dict.fromkeys(names, _ADAPTIVE_TOLL)
        # Smoothing and whitening bring out a low-rank map, but they blur or scatter a sparse one.
        best = min(self.fits.values(), key=self._loss)
        earlier = {name: best if "Tucker" in name else self.fits["ridge"] for name in names}
        for number in range(_MOST_ROUNDS):
            priors = {
                name: [
                    own[name](fit.maps(t), not number) if name in own else image.priors.ridge
                    for t, (image, own) in enumerate(zip(self.images, kinds, strict=True))
                ]
                for name, fit in earlier.items()
            }
            earlier = self._promising(self._fitted(priors))
            if self.calibration.moves_weights or not earlier or number == _MOST_ROUNDS - 1:
                self._calibrate()
            if not earlier:
                break

    def _promising(self, fits: dict[str, RidgeFit]) -> dict[str, RidgeFit]:
        """Keep each fit that improves on its kind's last. Return those that could become the best.

        That takes three more such improvements, or after a first round half of the best's gain.
        """
        before = {name: self._loss(self.fits[name]) for name in fits if name in self.fits}
        losses = {name: self._loss(fit) for name, fit in fits.items()}
        self.fits |= {name: fits[name] for name in fits if losses[name] < before.get(name, np.inf)}
        least, promising = min(map(self._loss, self.fits.values())), {}
        for name, loss in losses.items():
            gain = before[name] - loss if name in before else _WORTHWHILE + max(0.0, -least) / 6
            if gain >= _WORTHWHILE and loss - 3 * gain <= least:
                promising[name] = fits[name]
        return promising

    def solution(self) -> Solution:
        """The average of the fits to all rows, with the rest of the model fitted beside it."""
        rest, calibrated = self.calibration.rest, self.calibration.solution.iterate
        count = len(rest.problem.terms)
        terms, charts = list(calibrated.problem.terms[:count]), list(calibrated.charts[:count])
        for position, index in enumerate(self.indices):
            terms[index:index] = [self.problem.terms[i] for i in self.problem.alike(index)]
            charts[index:index] = self._charts(position)
        problem = calibrated.problem.with_terms(terms)
        start = Iterate.at(problem.with_dispersion_fixed(), calibrated.gamma, charts)
        if not np.isfinite((start := start.towards(calibrated.eta)).objective):
            _out_of_range(problem)
        solution = descend(start, replace(self.calibration.options, method="scoring"))
        others = [index for index, term in enumerate(terms) if not term.averaging]
        return replace(
            solution,
            iterate=solution.iterate.under(problem),
            paths={others[i]: path for i, path in rest.paths.items()},
            selections={others[i]: each for i, each in rest.selections.items()},
        )

    def _charts(self, position: int) -> list["AveragedChart"]:
        """One for each class, if there are classes."""
        image, calibration = self.images[position], self.calibration
        slope = max(calibration.slopes[position], _LEAST_SLOPE)
        weights, held_out = self.weights[position], calibration.scores * calibration.slopes
        pairs = zip(weights, self.fits.values(), strict=True)
        count, structure = image.view.contrasts.shape[1], image.term.structure
        maps = slope * np.sum([w * fit.maps(position)[-count:] for w, fit in pairs if w], axis=0)
        coefs = list(np.tensordot(image.view.contrasts, maps, 1))
        if tied := structure.symmetry:
            coefs = [(coef + coef.swapaxes(*tied)) / 2 for coef in coefs]
        others = held_out.sum(axis=1) - held_out[:, position]
        candidates = []
        for (kind, fit), weight in zip(self.fits.items(), weights, strict=True):
            deviances = [calibration.deviance(others + own) for own in fit.held_out[..., position]]
            candidates.append(Candidate(kind, float(weight), float(np.mean(deviances))))
        varying = int(image.view.arrays.varies.sum())
        average = Average(
            tuple(candidates), image.priors.ordered, image.options.transforms, varying
        )
        terms = [self.problem.terms[i] for i in self.problem.alike(self.indices[position])]
        charts = [
            AveragedChart(structure, coef, image.reduction, average, term.arrays)
            for coef, term in zip(coefs, terms, strict=True)
        ]
        fitted = sum(t.multiplier * chart.scores for t, chart in zip(terms, charts, strict=True))
        # A row's fitted score exceeds its held-out one by its leverage times its residual.
        optimism = fitted - slope * calibration.scores[:, position]
        df = optimism @ calibration.solution.iterate.working.score / calibration.scale
        room = 0.95 * calibration.rest.df_resid / len(self.indices)
        for chart in charts:
            chart.held_df = float(np.clip(df, 0, min(room, varying * len(charts)))) / len(charts)
        return charts

    def _parts(self, priors: Sequence[Prior]) -> list[Part]:
        fits = len(self.calibration.folds.fits)
        each = zip(self.images, priors, self.shares, strict=True)
        return [image.part(prior, share, fits) for image, prior, share in each]

    def _fitted(self, priors: dict[str, list[Prior]]) -> dict[str, RidgeFit]:
        candidates = [self._parts(own) for own in priors.values()]
        fits = ridge_fits(candidates, self.calibration.folds, self.advance)
        return dict(zip(priors, fits, strict=True))

    def _loss(self, fit: RidgeFit) -> float:
        return float(self.calibration.folds.loss(fit.held_out.sum(axis=2, keepdims=True))[0])

    def _calibrate(self) -> None:
        held_out = np.stack([fit.held_out for fit in self.fits.values()], axis=-1)
        tolls = np.array([self.tolls[name] for name in self.fits])
        rng = np.random.default_rng(self.calibration.options.seed)
        self.weights = _stacked(held_out, tolls, self.calibration.folds, rng)
        fitted = np.stack([fit.fitted for fit in self.fits.values()], axis=-1)
        self.calibration.update(*(np.sum(x * self.weights, -1) for x in (held_out.mean(0), fitted)))


def _stacked(held_out: Array, tolls: Array, folds: Folds, rng: np.random.Generator) -> Array:
    """(terms, kinds): weights from 0, adding up to 1 for each term, with the least loss and toll.

    They are averaged over draws of the noise in the held-out losses. That spreads the weight over
    kinds that the folds cannot tell apart. `held_out` is (repeats, n, terms, kinds).
    """
    terms, kinds = held_out.shape[2:]
    columns = held_out.reshape(*held_out.shape[:2], -1)
    gram = np.mean([own.T @ folds.whole.times(own) for own in columns], axis=0) / folds.scale
    linear = folds.whole.gradient @ columns.mean(axis=0) / folds.scale - np.tile(tolls, terms) / 2
    # As least squares, with rows that outweigh the others to hold each term's sum at 1.
    root = np.linalg.cholesky(gram + (1e-9 * np.trace(gram) + 1e-3) * np.eye(len(gram)))
    target = np.linalg.solve(root, linear)
    heavy = 1e3 * (np.abs(root).max() + np.abs(target).max())
    design = np.vstack([root.T, heavy * np.kron(np.eye(terms), np.ones(kinds))])
    noise = rng.standard_normal((_PERTURBATIONS // 2, len(gram)))
    draws = [
        nnls(design, np.append(target + each, np.full(terms, heavy)), maxiter=50 * len(gram))[0]
        for each in np.vstack([noise, -noise])
    ]
    weights = np.mean(draws, axis=0).reshape(terms, kinds)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


class AveragedChart(Chart):
    """A map that no solver moves: its one coordinate is held, as a sparse penalty holds a zero.

    The map refers to the term's `arrays` after `reduction`.
    """

    def __init__(
        self,
        structure: Structure,
        coef: Array,
        reduction: Reduction,
        average: Average,
        arrays: Contractor,
    ) -> None:
        self.structure, self.point = structure, Point(coef, ())
        self.reduction, self.average = reduction, average
        self.position, self.values, self.penalised = np.ones(1), np.zeros(1), slice(0, 1)
        self.scores = self.inner(arrays, None)

    @property
    def lifts(self) -> list[Array]:
        return [self.point.core.reshape(-1, 1)]

    def design(self, arrays: Contractor) -> Array:
        return self.scores[:, None].copy()

    def seen(self, arrays: Contractor) -> Contractor:
        if self.reduction.transform is None:
            return arrays
        return Contractor(ProjectedCohort(arrays.cohort, self.reduction))

    def move(self, step: Array) -> Chart:
        return self

    def sparse_blocks(self) -> list[slice]:
        return []
