"""Ridge regression under several priors, for every fold and strength, in shared passes over X.

A prior gives B the covariance S, so that the subjects' scores have the covariance K = X S X'. The
estimate is then B = S X' a, with one weight in `a` for each training subject. Lanczos' method finds
a few directions among the subjects that hold `a` for all strengths at once. It needs only products
with X and X', so it forms no subjects x subjects matrix, and it serves stores and clusters too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tensorglm._arrays.passes.held import HeldArrays
from tensorglm._fitting.criteria import Splits
from tensorglm._fitting.iterate import Iterate
from tensorglm._fitting.problem import Problem
from tensorglm._types import Array

#: Multiplies by S: from (fits, *shape) to the same, for a prior that may differ between the fits.
Prior = Callable[[Array], Array]

# The strengths, as shares of the largest eigenvalue, from one that leaves B all but zero.
_STRENGTHS = np.logspace(1, -9, 41)
# An effect may lie where the arrays vary little, so some steps are always taken.
_LEAST_STEPS, _MOST_STEPS, _CHECK_EVERY = 12, 120, 4
# A path is known once further steps change its best predictions by less than this share.
_SETTLED = 0.03
_ROUNDING = 1e-12


class LeastSquares:
    """The deviance of some rows to second order in the images' scores f: f'Wf - 2 f'g.

    The last `slopes` coordinates of `iterate` give the scores that it is taken about. Its other
    coordinates, and any random effects, are fitted again for each f. A `shift` moves those scores.
    """

    def __init__(
        self, iterate: Iterate, slopes: int, rows: Array | None = None, shift: Any = 0.0
    ) -> None:
        problem, model, kept = (
            iterate.problem,
            iterate.penalty_model,
            len(iterate.position) - slopes,
        )
        self._rows, eta = slice(None) if rows is None else rows, iterate.eta + shift
        problem = problem if rows is None else problem.with_terms(()).take(rows)
        _, score, self._weight = problem.likelihood.working(eta[self._rows])
        others = np.flatnonzero(model.active[:kept])
        units = np.sqrt(iterate.units[others])
        self._design = iterate.design[self._rows][:, others] / units
        self._weighted = self._weight.times(self._design)
        information = self._design.T @ self._weighted + np.diag(model.upper[others] / units**2)
        self._inverse = np.linalg.pinv(information, rtol=1e-12, hermitian=True)
        scores = iterate.design[:, kept:] @ iterate.position[kept:] + shift
        score = score + self._weight.times(scores[self._rows])
        step = self._inverse @ (self._design.T @ score - model.slope[others] / units)
        self._without = (eta - scores)[self._rows] + self._design @ step
        #: g, which is zero for the other rows.
        self.gradient = np.zeros(len(scores))
        self.gradient[self._rows] = score - self._weighted @ step

    def times(self, scores: Array) -> Array:
        """W times (n, m) scores, which is zero for the other rows."""
        own, result = scores[self._rows], np.zeros(scores.shape)
        taken = self._weighted @ (self._inverse @ (self._weighted.T @ own))
        result[self._rows] = self._weight.times(own) - taken
        return result

    def predictor(self, scores: Array) -> Array:
        """The whole linear predictor that goes with these rows' scores."""
        return self._without + scores - self._design @ (self._inverse @ (self._weighted.T @ scores))


class Folds:
    """The least squares of each fold's training rows, and last of all rows, about one iterate.

    `shifts`, (fits, n), take its held-out scores to each fit's own. Those depend on no response
    that the fit holds out.
    """

    def __init__(
        self, iterate: Iterate, slopes: int, splits: Splits, scale: float, shifts: Any = None
    ) -> None:
        self.whole, self.scale = LeastSquares(iterate, slopes), scale
        trains = [*(train for train, _ in splits), None]
        pairs = zip(trains, np.zeros(len(trains)) if shifts is None else shifts, strict=True)
        self.fits = [LeastSquares(iterate, slopes, *pair) for pair in pairs]
        self._free, self._tests = iterate.problem.covariates.free, [test for _, test in splits]
        # A fold that holds a row out again starts another repeat.
        self._repeats, seen = [0] * len(splits), np.zeros(len(iterate.eta), bool)
        for fold, test in enumerate(self._tests):
            if again := seen[test].any():
                seen[:] = False
            self._repeats[fold] = self._repeats[fold - 1] + int(again)
            seen[test] = True

    def held_out(self, scores: Array) -> Array:
        """From each fit's scores, (fits, n, m), to each row's when held out, (repeats, n, m).

        What the covariates explain is taken out first, since each fit has its own coefficients.
        """
        result = np.zeros((self._repeats[-1] + 1, *scores.shape[1:]))
        for own, test, repeat in zip(scores, self._tests, self._repeats, strict=False):
            result[repeat, test] = self.beyond_covariates(own, test)
        return result

    def beyond_covariates(self, scores: Array, rows: Any = slice(None)) -> Array:
        level, basis = scores.mean(axis=0) * self._free.beside_intercept, self._free.basis
        return scores[rows] - level - basis[rows] @ (basis.T @ scores)

    def loss(self, held_out: Array) -> Array:
        """For each column: the deviance, less that without the images, over the scale."""
        pairs = ((f, self.whole.times(f) - 2 * self.whole.gradient[:, None]) for f in held_out)
        return np.mean([np.sum(f * slope, axis=0) for f, slope in pairs], axis=0) / self.scale


class View:
    """The subjects' arrays, as they would enter the predictor in the place of one term's.

    With several classes a fit has a map for each, and the terms are their differences from the
    baseline's. So no prior treats the baseline differently from the other classes.
    """

    def __init__(self, problem: Problem, index: int, arrays: HeldArrays) -> None:
        width, alike = problem.response.family.width, list(enumerate(problem.alike(index)))
        self.arrays = arrays
        #: (terms, maps): from one fit's maps to the terms' B.
        self.contrasts = np.eye(1) if width == 1 else np.c_[-np.ones(width), np.eye(width)]
        self._multipliers = np.array([problem.terms[i].multiplier[k::width] for k, i in alike])
        self._shares = np.array([problem.shares[i][k::width] for k, i in alike])

    def sums(self, weights: Array) -> Array:
        """X' times (fits, rows) weights, as (fits x maps, *shape)."""
        width, n = self._shares.shape
        weights = weights.reshape(-1, n, width).mT * self._multipliers
        weights -= weights.sum(axis=2, keepdims=True) * self._shares
        return self.arrays.sums((self.contrasts.T @ weights).reshape(-1, n))

    def scores(self, maps: Array) -> Array:
        """The transpose of `sums`."""
        count, n = self.contrasts.shape[1], self._shares.shape[1]
        scores = self.contrasts @ self.arrays.scores(maps).T.reshape(-1, count, n)
        scores -= np.sum(scores * self._shares, axis=2, keepdims=True)
        return (scores * self._multipliers).mT.reshape(len(scores), -1)


class Part(NamedTuple):
    """One term's share of a prior: `prior` times each fit's `variance`, on a view of its arrays."""

    view: View
    prior: Prior
    variance: Array


@dataclass(frozen=True)
class RidgeFit:
    """A prior for each term, at about the strength that predicts held-out rows best.

    Attributes
    ----------
    weights : (fits, n), the subjects' weights in each fit's maps.
    fitted : (fits, n, terms), each term's score in each fit.
    held_out : (repeats, n, terms), each term's score in the fit that had not seen the row.
    """

    parts: Sequence[Part]
    weights: Array
    fitted: Array
    held_out: Array

    def maps(self, term: int) -> Array:
        """Those of each fit, (fits x maps, *shape): one pass."""
        return _through(self.parts[term], self.parts[term].view.sums(self.weights))


def _through(part: Part, sums: Array) -> Array:
    return (part.prior(sums).T * part.variance).T


def ridge_fits(
    candidates: Sequence[Sequence[Part]], folds: Folds, advance: Callable[[], object]
) -> list[RidgeFit]:
    """Fit every candidate, which has one part for each term. They share each pass."""
    paths = [_Path(parts, folds) for parts in candidates]
    while active := [path for path in paths if path.best is None]:
        scores = _products(active)
        totals = scores.sum(axis=1).transpose(1, 2, 0)
        weighted = np.array([fit.times(own) for fit, own in zip(folds.fits, totals, strict=True)])
        for position, path in enumerate(active):
            path.extend(scores[position], weighted[..., position])
        advance()
    return [path.best for path in paths if path.best]


def _products(paths: Sequence["_Path"]) -> Array:
    """Each term's K times each path's next directions, as (paths, terms, fits, n)."""
    terms = range(len(paths[0].parts))
    result = np.empty((len(paths), len(terms), *paths[0].next.shape))
    for term in terms:
        for view in dict.fromkeys(path.parts[term].view for path in paths):
            users = [i for i, path in enumerate(paths) if path.parts[term].view is view]
            sums = np.split(view.sums(np.vstack([paths[i].next for i in users])), len(users))
            maps = [_through(paths[i].parts[term], own) for i, own in zip(users, sums, strict=True)]
            result[users, term] = np.split(view.scores(np.concatenate(maps)), len(users))
    return result


class _Path:
    """Lanczos' method for one candidate, in all fits side by side.

    The directions V are orthonormal under K, so a ridge on B is one on their coefficients, and K V
    is an ordinary design with a row for every subject, held out or not.
    """

    def __init__(self, parts: Sequence[Part], folds: Folds) -> None:
        self.parts, self._folds = parts, folds
        self.next = self._gradients = np.array([fit.gradient for fit in folds.fits])
        self.best: RidgeFit | None = None
        fits, n = self.next.shape
        self._size = 0
        # The largest eigenvalues of K and of the information, as far as they have shown.
        self._stretch, self._largest = np.zeros((2, fits))
        self._directions, self._design = np.zeros((fits, 0, n)), np.zeros((len(parts), fits, 0, n))
        self._information = np.zeros((fits, _MOST_STEPS, _MOST_STEPS))
        self._earlier: Array | None = None

    def extend(self, scores: Array, weighted: Array) -> None:
        """Take in `next`, given each term's K times it, and W times the sum of those."""
        size, squares = self._size, np.sum(self.next * scores.sum(axis=0), axis=1)
        if size == self._directions.shape[1]:
            room = ((0, 0), (0, max(_LEAST_STEPS, size // 2)), (0, 0))
            self._directions = np.pad(self._directions, room)
            self._design = np.pad(self._design, ((0, 0), *room))
        # A fit has run out of directions when K leaves little more than rounding of the next.
        lengths = np.square(self.next).sum(axis=1)
        stretches = squares / np.where(lengths > 0, lengths, np.inf)
        self._stretch = np.maximum(self._stretch, stretches)
        alive = stretches > _ROUNDING * self._stretch
        alive &= squares > np.square(_ROUNDING * self._largest)
        scales = (alive / np.sqrt(np.where(alive, squares, 1.0)))[:, None]
        self._directions[:, size], self._design[:, :, size] = scales * self.next, scales * scores
        self._size = size = size + 1
        directions, design = self._directions[:, :size], self._design[:, :, :size]
        design = design[0] if len(design) == 1 else design.sum(axis=0)
        self.next = scales * weighted
        self._information[:, size - 1, :size] = row = _times(design, self.next)
        self._largest = np.maximum(self._largest, row[:, -1])
        self.next -= _combined(row, directions)
        self.next -= _combined(_times(design, self.next), directions)
        if not alive.any() or (size >= _LEAST_STEPS - _CHECK_EVERY and not size % _CHECK_EVERY):
            self._check(design, last=not alive.any() or size == _MOST_STEPS)

    def _check(self, design: Array, last: bool) -> None:
        """Keep the fit, if the predictions about the best strength have settled."""
        size, folds = self._size, self._folds
        values, vectors = np.linalg.eigh(self._information[:, :size, :size])
        along = _combined(_times(design, self._gradients), vectors)
        strengths = (values.max() or 1.0) * _STRENGTHS
        coefficients = vectors @ (along[..., None] / (np.maximum(values, 0)[..., None] + strengths))
        predictions = folds.held_out(design.mT @ coefficients)
        losses, earlier = folds.loss(predictions), self._earlier
        self._earlier, weaker = predictions, min(int(losses.argmin()) + 2, len(strengths) - 1)
        if earlier is not None:
            change = np.linalg.norm(predictions[..., weaker] - earlier[..., weaker])
            last = last or bool(change <= _SETTLED * np.linalg.norm(predictions[..., weaker]))
        if last:
            # The strengths are averaged, as the kinds are. Each counts by its held-out likelihood,
            # and by how far it moves the predictions, so that a plateau counts only once.
            moves = np.linalg.norm(np.gradient(predictions, axis=-1), axis=1).mean(axis=0)
            shares = (moves + 1e-300) * np.exp((losses.min() - losses) / 2)
            chosen = coefficients @ (shares / shares.sum())
            by_term = _combined(chosen, self._design[:, :, :size]).transpose(1, 2, 0)
            weights = _combined(chosen, self._directions[:, :size])
            self.best = RidgeFit(self.parts, weights, by_term, folds.held_out(by_term))


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _combined(vectors: Array, matrices: Array) -> Array:
    return (vectors[..., None, :] @ matrices)[..., 0, :]
