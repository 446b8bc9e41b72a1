"""The covariance K that arrays give to subjects if B is random, and its eigendecomposition."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
import scipy.linalg
from scipy import special

from tensorglm._arrays.cohorts.cohort import Cohort
from tensorglm._arrays.passes.boxes import Boxes, Levelling
from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._arrays.passes.gram import bordered_gram, count_sketches
from tensorglm._arrays.passes.scales import RescaledCohort, sampled_scales
from tensorglm._fitting import Problem, Term
from tensorglm._inference.outcome import LEVEL
from tensorglm._inference.thresholds import CLEAR, LEVELLING_POWER, MOST_ROUNDS, PIECE_POWERS
from tensorglm._limits import require_memory
from tensorglm._multilinear import gram, span
from tensorglm._types import Array

#: K is sketched where the subjects and the voxels both exceed this number, and from half as many
#: subjects where its products would take longer than the rest of a summary.
EXACT_SIZE = 3000
_EXACT_PRODUCTS = 2**36
#: The columns of the sketch. A third as many again measure what it misses.
SKETCH_WIDTH = 768
_EXACT_VALUES = 2**26
_SKETCH_VALUES = 2**24
_NEGLIGIBLE = 1e-11
# From so many fixed columns for each that is profiled, their products are worth keeping.
_MANY_FIXED, _KEPT_SPANS = 16, 4
#: The variances of the arrays' part, over that of the noise, among which REML chooses.
STRENGTHS = np.logspace(-4, 6, 41)

Whitening = Callable[[Array], Array]
# The boxes that are kept in memory for each term hold at most this many values.
_HELD_VALUES, _MOST_HELD = 2**22, 2048
# A curve is tried in so many of the boxes whose straight lines fit best.
_TRIED = 16


@dataclass(frozen=True, eq=False)
class Kernel:
    """K = X X' over its mean diagonal: as a matrix, or as `features` F with K = F F'.

    If F is only a sketch, `probes` is a second one. Being independent of F, it measures K without
    bias in the directions that F holds and in those that it misses.
    """

    matrix: Array | None = None
    features: Array | None = None
    probes: Array | None = None

    def times(self, vector: Array) -> Array:
        if self.features is None:
            return self.matrix @ vector
        return self.features @ (self.features.T @ vector)

    def whitened(self, whiten: Whitening) -> "Kernel":
        """R K R', where `whiten` multiplies by R."""
        if self.features is None:
            assert self.matrix is not None
            return Kernel(whiten(whiten(self.matrix).T))
        return Kernel(None, whiten(self.features), _if_any(whiten, self.probes))

    @property
    def dense(self) -> Array:
        return np.asarray(self.matrix) if self.features is None else self.features @ self.features.T

    @property
    def diagonal(self) -> Array:
        if self.features is None:
            return np.diagonal(self.dense)
        return np.einsum("nk,nk->n", self._unbiased, self._unbiased)

    def along(self, vectors: Array) -> Array:
        """u'Ku for each column u."""
        if self.features is None:
            return np.einsum("nk,nk->k", vectors, self.matrix @ vectors)
        return np.square(self._unbiased.T @ vectors).sum(axis=0)

    @property
    def _unbiased(self) -> Array:
        return np.asarray(self.features if self.probes is None else self.probes)


def kernels_of(problem: Problem, levelled: bool = True) -> list[Kernel]:
    """Of every term, whatever its ranks and penalty. A term whose arrays add nothing has none."""
    return [kernel for term in problem.terms for kernel in _term_kernels(problem, term, levelled)]


def _term_kernels(problem: Problem, term: Term, levelled: bool) -> list[Kernel]:
    """One of the arrays as they are, and one for each kind of effect that this one would miss.

    Those are effects of voxels in far smaller units than the rest, and effects that level off.
    """
    counts = problem.likelihood.freq_weights
    cohorts, scales = [term.arrays.cohort], sampled_scales(term.arrays.cohort, counts)
    centred = problem.covariates.spans(term.multiplier)
    if not term.multiplier.any() or (centred and not scales.variance.any()):
        return []
    if scales.mixed_units:
        cohorts.append(RescaledCohort(cohorts[0], scales.inverse_unit))
    levelling = Levelling.of(cohorts[0], LEVELLING_POWER) if levelled else None
    if levelling is not None and levelling.graded:
        cohorts.append(levelling.applied_to(cohorts[0]))
    found = (_kernel(cohort, term.multiplier, counts / counts.sum(), centred) for cohort in cohorts)
    return [kernel for kernel in found if kernel is not None]


def _kernel(cohort: Cohort, multiplier: Array, shares: Array, centred: bool) -> Kernel | None:
    n, size = len(cohort), prod(cohort.shape)

    def entered(values: Array) -> Array:
        return (values - centred * (shares @ values)) * multiplier[:, None]

    width = int(np.clip(_SKETCH_VALUES // n, min(96, SKETCH_WIDTH), SKETCH_WIDTH))
    if size < n and (size <= width or (size <= EXACT_SIZE and n * size <= _EXACT_VALUES)):
        flat = Contractor(cohort).flat()
        kernel = Kernel(features=entered(flat[:, flat.any(axis=0)]))
    elif n <= EXACT_SIZE / (1 if n * n * size <= _EXACT_PRODUCTS else 2):
        bordered = bordered_gram(Contractor(cohort))
        matrix, border = bordered[:-1, :-1], bordered[-1, :-1]
        if not centred:
            matrix = matrix + border + border[:, None] + bordered[-1, -1]
        kernel = Kernel(matrix).whitened(entered)
    else:
        require_memory(48.0 * n * width, f"A sketch of {n:,} subjects", "Use fewer subjects.")
        # Odd widths do not fall into step with the sides of an image.
        features, probes = count_sketches(cohort, [width | 1, (width // 3) | 1])
        kernel = Kernel(None, entered(features), entered(probes))
    mean = float(shares @ kernel.diagonal)
    return kernel.whitened(lambda values: values / np.sqrt(mean)) if mean > 0 else None


def _if_any(function: Whitening, values: Array | None) -> Array | None:
    return None if values is None else function(values)


class Spectrum:
    """The eigendecomposition of a weighted sum of whitened kernels.

    Where there are fewer eigenvectors than rows, the other directions share one eigenvalue: zero,
    or under a sketch the mean of what it misses. A vector's *coordinates* are its products with
    the eigenvectors, followed by what they leave of it, so that every function of K is diagonal.

    Attributes
    ----------
    values : the eigenvalue at each coordinate.
    counts : the number of directions that each coordinate stands for.
    square_counts : the same for sums of squared values, which count for more where the directions
        that a sketch misses are far from equal.
    parts : (kernels, coordinates), each kernel's own variance there, before it is weighted.
    """

    def __init__(self, kernels: Sequence[Kernel], shares: Array, n_rows: int) -> None:
        self.sketched = any(kernel.probes is not None for kernel in kernels)
        self._own, self.vectors = _decomposed(kernels, shares, n_rows, self.sketched)
        self.rank = len(self._own)
        self._spans: list[tuple[Array, Array, Array]] = []
        self._flattened: dict[float, Spectrum] = {}
        alone = len(kernels) == 1 and not self.sketched
        parts = [self._own / shares[0] if alone else k.along(self.vectors) for k in kernels]
        self.parts = np.maximum(parts, 0.0).reshape(len(kernels), self.rank)
        self.counts = np.ones(self.rank)
        if rest := n_rows - self.rank:
            missed = np.array([k.diagonal.sum() for k in kernels]) - self.parts.sum(axis=1)
            means = self.sketched * np.maximum(missed, 0.0) / rest
            self.parts = np.hstack([self.parts, np.tile(means[:, None], n_rows)])
            self.counts = np.append(self.counts, np.full(n_rows, rest / n_rows))
        self._shares, self.values = shares, shares @ self.parts
        self.square_counts = self.counts.copy()
        if self.sketched and rest and self.values[-1] > 0:
            squares = self._missed_squares(kernels) / self.values[-1] ** 2
            self.square_counts[self.rank :] = max(squares, rest) / n_rows

    def _missed_squares(self, kernels: Sequence[Kernel]) -> float:
        """The trace of the square of what the eigenvectors leave of K, from pairs of probes."""
        pairs = zip(kernels, self._shares, strict=True)
        probes = np.hstack(
            [np.sqrt(share) * k.probes for k, share in pairs if k.probes is not None]
        )
        inside = self.vectors.T @ probes
        products = gram(probes) - inside.T @ inside
        return float(np.square(products).sum() - np.square(np.diagonal(products)).sum())

    def flattened(self, power: float) -> "Spectrum":
        """Of K to a power below 1, as if B were larger in the arrays' finer detail."""
        if power in self._flattened:
            return self._flattened[power]
        other, raised = copy(self), self.parts**power
        self._flattened[power], other._flattened, other._spans = other, {}, []
        vars(other).pop("distinct", None)
        totals = np.maximum(raised @ self.counts, 1e-300)
        other.parts = raised * (self.parts @ self.counts / totals)[:, None]
        other.values = self._shares @ other.parts
        return other

    def profile(self, columns: Array, fixed: Array, count: float) -> tuple[Array, Array]:
        """The restricted deviance and the scale, (strengths, columns), of columns as responses.

        They are coordinates, as is the orthonormal basis `fixed` of what stands beside the arrays.
        `count` is the number of observations.
        """
        size, width = max(count - fixed.shape[1], 1.0), fixed.shape[1]
        left = columns - fixed @ (fixed.T @ columns)
        values, counts = self.distinct
        shrinkages = 1 / (1 + STRENGTHS[:, None] * values)
        few = 0 < _MANY_FIXED * left.shape[1] <= width
        if few and np.linalg.svd(left, compute_uv=False)[-1] > 1e-3 * np.linalg.norm(columns):
            squares, determinants = self._within_span(fixed, left, shrinkages)
        else:
            products = self._products(fixed, np.hstack([fixed, left]), shrinkages)
            within, across = products[..., :width], products[..., width:]
            explained = np.sum(across * np.linalg.solve(within, across), axis=1)
            squares = shrinkages @ self.pooled(left**2) - explained
            determinants = np.linalg.slogdet(within)[1]
        scales = np.maximum(squares, 1e-300) / size
        return size * np.log(scales) + (determinants - np.log(shrinkages) @ counts)[:, None], scales

    def _products(self, one: Array, other: Array, shrinkages: Array) -> Array:
        """(strengths, k, m): the inner products of two sets of coordinates under each shrinkage."""
        rank = self.rank
        rest = one[rank:].T @ other[rank:]
        return np.array(
            [(one[:rank].T * s[:rank]) @ other[:rank] + s[-1] * rest for s in shrinkages]
        )

    def _within_span(self, fixed: Array, columns: Array, shrinkages: Array) -> tuple[Array, Array]:
        """What `fixed` leaves of columns orthogonal to it, and its products' log-determinant.

        Each covariate's test divides the same span into that covariate and the others. So the
        inverse of the span's products is kept, and both results follow from one block of it.
        """
        own, lengths = np.linalg.qr(columns)
        whole = np.hstack([fixed, own])
        probe = whole @ np.sin(1.0 + np.arange(whole.shape[1]))
        for known in self._spans:
            basis = known[0]
            if basis.shape == whole.shape and np.abs(probe - basis @ (probe @ basis)).max() < 1e-11:
                break
        else:
            products = self._products(whole, whole, shrinkages)
            known = whole, np.linalg.inv(products), np.linalg.slogdet(products)[1]
        self._spans = [known, *(each for each in self._spans if each is not known)][:_KEPT_SPANS]
        basis, inverses, determinants = known
        inside = basis.T @ own
        block = inside.T @ (inverses @ inside)
        squares = np.sum(lengths * np.linalg.solve(block, lengths[None]), axis=1)
        return squares, determinants + np.linalg.slogdet(block)[1]

    def coordinates(self, matrix: Array) -> Array:
        inside = self.vectors.T @ matrix
        if len(self.values) == self.rank:
            return inside
        return np.concatenate([inside, matrix - self.vectors @ inside])

    def rows(self, coordinates: Array) -> Array:
        """The inverse of `coordinates`."""
        inside = self.vectors @ coordinates[: self.rank]
        return inside if len(self.values) == self.rank else inside + coordinates[self.rank :]

    def times(self, factors: Array, matrix: Array) -> Array:
        """The function of K that has these values at the coordinates, times `matrix`."""
        rest = self._outside(factors)
        inside = (matrix.T @ self.vectors) * (factors[: self.rank] - rest)
        return self.vectors @ inside.T + rest * matrix

    def diagonal(self, factors: Array) -> Array:
        """Of the same function of K."""
        rest = self._outside(factors)
        return (
            np.einsum("nk,nk,k->n", self.vectors, self.vectors, factors[: self.rank] - rest) + rest
        )

    @cached_property
    def distinct(self) -> tuple[Array, Array]:
        """The values and counts, with those of the directions that share one value joined."""
        return self.values[: self.rank + 1], self.pooled(self.counts)

    def pooled(self, values: Array) -> Array:
        """Values at the coordinates, added up as in `distinct`."""
        return np.add.reduceat(values, np.arange(min(self.rank + 1, len(values))))

    def _outside(self, factors: Array) -> float:
        return float(factors[-1]) if len(factors) > self.rank else 0.0


def _decomposed(
    kernels: Sequence[Kernel], shares: Array, n_rows: int, sketched: bool
) -> tuple[Array, Array]:
    pairs = list(zip(kernels, shares, strict=True))
    widths = [n_rows if k.features is None else k.features.shape[1] for k in kernels]
    if not kernels:
        return np.zeros(0), np.zeros((n_rows, 0))
    if sum(widths) >= n_rows and not sketched:
        total = sum(share * kernel.dense for kernel, share in pairs)
        values, vectors = scipy.linalg.eigh(total, overwrite_a=True, driver="evd")
        return np.where(values > _NEGLIGIBLE * values[-1], values, 0.0), vectors
    features = np.hstack([np.sqrt(share) * kernel.features for kernel, share in pairs])
    values, vectors = scipy.linalg.eigh(gram(features), driver="evd")
    kept = values > _NEGLIGIBLE * values[-1]
    return values[kept], features @ (vectors[:, kept] / np.sqrt(values[kept]))


class Places:
    """The boxes of some terms that go with any of the `targets`, which are columns (n, m).

    Ridge spreads its guess of B over every voxel, and its effects are straight lines. So it leaves
    behind much of an effect that is compact, or that levels off. A curve in the sum over the right
    box takes that up.
    """

    def __init__(self, terms: Sequence[Term], counts: Array, targets: Array) -> None:
        self._counts, self._threshold = counts, 0.0
        #: For each box that is held: its values, and its term's multiplier.
        self._boxes: list[tuple[Array, Array]] = []
        room = max(min(_HELD_VALUES // len(counts), _MOST_HELD) // targets.shape[1], MOST_ROUNDS)
        for term in terms:
            cohort = term.arrays.cohort
            levelling = Levelling.of(cohort, LEVELLING_POWER)
            origin = levelling.baseline if levelling else sampled_scales(cohort, counts).mean
            boxes = Boxes(origin, levelling)
            sizes = np.abs(boxes.correlations(cohort, term.multiplier, counts, targets))
            # Bonferroni's bound, over the boxes that vary.
            varying = max(int(sizes.any(axis=0).sum()), 1)
            threshold = -special.ndtri(LEVEL / 2 / varying)
            self._threshold = max(self._threshold, threshold)
            best = np.argsort(-sizes, axis=1)[:, :room]
            clear = np.take_along_axis(sizes, best, 1) * np.sqrt(counts.sum()) > threshold
            if clear.any():
                values = boxes.values(cohort, np.unique(best[clear]))
                self._boxes += [(column, term.multiplier) for column in values.T]

    def curves(self, target: Array, fixed: Array) -> Array:
        """(n, k): the curves that forward selection takes, beside the `fixed` columns."""
        found, roots = np.zeros((len(target), 0)), np.sqrt(self._counts)[:, None]
        if not self._boxes:
            return found
        candidates = np.column_stack([values * multiplier for values, multiplier in self._boxes])
        both = np.column_stack([target, candidates]) * roots
        whole = np.square(both).sum(axis=0)
        given = span(fixed * roots)
        for _ in range(MOST_ROUNDS):
            basis = span(np.hstack([roots, found * roots]), given)
            both -= basis @ (basis.T @ both)
            both *= np.square(both).sum(axis=0) > 1e-12 * whole
            if not self._statistics(both[:, 0], both[:, 1:]).max() > self._threshold:
                break
            lengths = np.maximum(np.linalg.norm(both[:, 1:], axis=0), 1e-300)
            likeliest = np.argsort(-np.abs(both[:, 0] @ both[:, 1:]) / lengths)[:_TRIED]
            fits = (
                self._fitted_curve(self._boxes[k], power, both[:, 0], basis)
                for k in likeliest
                for power in PIECE_POWERS
            )
            found = np.hstack([found, min(fits, key=lambda fit: fit[0])[1]])
        return found

    def _fitted_curve(
        self, box: tuple[Array, Array], power: float, target: Array, basis: Array
    ) -> tuple[float, Array]:
        """Akaike's criterion and the columns of a broken line, with any clear jump in it.

        The `target` and the orthonormal `basis` are weighted by the roots of the counts.
        """
        values, multiplier = box
        weights, size = np.sqrt(self._counts) * multiplier, self._counts.sum()
        columns = _broken_line(values, self._counts, power)
        weighted = columns * weights[:, None]
        left, sizes, _ = np.linalg.svd(weighted - basis @ (basis.T @ weighted), False)
        own = left[:, sizes > 1e-8 * np.linalg.norm(weighted)]
        rest = target - own @ (own.T @ target)
        order = np.argsort(values)
        sums = np.cumsum((np.column_stack([rest, basis, own]) * weights[:, None])[order], axis=0)
        whole = np.cumsum(weights[order] ** 2)
        free = whole - np.square(sums[:, 1:]).sum(axis=1)
        possible = (np.diff(values[order], append=np.inf) > 0) & (free > 1e-8 * whole)
        gains = sums[:, 0] ** 2 / np.where(possible, free, np.inf)
        squares = rest @ rest
        if gains.max() > CLEAR**2 * squares / size:
            columns = np.column_stack([columns, values > values[order[gains.argmax()]]])
            squares -= gains.max()
        criterion = size * np.log(max(squares, 1e-300)) + 2 * columns.shape[1]
        return criterion, columns * multiplier[:, None]

    def _statistics(self, target: Array, candidates: Array) -> Array:
        """Score statistics, each by the larger of the pooled and the robust variance."""
        squares = candidates**2
        pooled = squares.sum(axis=0) * (target @ target) / self._counts.sum()
        variances = np.maximum(pooled, (target**2 / self._counts) @ squares)
        return np.abs(target @ candidates) / np.sqrt(np.maximum(variances, 1e-300))


def _broken_line(values: Array, counts: Array, power: float) -> Array:
    """Its basis. The pieces share equally the subjects who are not at the baseline."""
    away = values != 0
    pieces = max(round(float(counts[away].sum()) ** power), 1)
    shares = np.arange(1, pieces) / pieces
    knots = np.quantile(values[away], shares, weights=counts[away], method="inverted_cdf")
    columns = np.column_stack([values, np.maximum(values[:, None] - np.unique(knots), 0.0)])
    return columns / np.abs(values).max()
