"""Each entry's association with the response given the covariates, and its family-wise p-value.

The statistic is the t of the entry as one more covariate. Its null distribution comes from the
resamples of the term test, which keep each subject's own variance where a permutation would not.
"""

from collections.abc import Callable
from functools import partial
from math import prod

import numpy as np

from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._arrays.cohorts.cohort import Cohort, widened
from tensorglm._arrays.lattice import Lattice
from tensorglm._arrays.passes.contractor import Contractor, centred_sums
from tensorglm._fitting import Covariates, Options
from tensorglm._fitting.iterate import Iterate
from tensorglm._inference.classes import Subset
from tensorglm._inference.groups import for_arrays
from tensorglm._inference.nesting import same_arrays
from tensorglm._inference.score import nothing_to_test, null_residuals
from tensorglm._limits import require_memory
from tensorglm._runtime import progress_bar, thread_map
from tensorglm._types import Array
from tensorglm.errors import InvalidTestError

# The resamples of a batch share one pass over the arrays. Their sums hold at most so many values.
_BATCH_VALUES, _BATCH = 2**24, 256
_SLAB_VALUES, _PIECE_VALUES = 2**26, 2**19
# An entry is not tested if the covariates leave less than this share of its sum of squares.
_DETERMINED = 1e-10
# Resamples may be in single precision, and a tie must count against the observed value.
_TIE = 1e-5


class EntryTests:
    """The entries of one term, each beside the covariates alone.

    Where other terms multiply the same arrays, as in `sex * tucker(img)`, the entry's own effects
    in those terms are covariates too.

    Attributes
    ----------
    tested : which entries of the cohort have a statistic. Maps list these, in their flat order.
    """

    def __init__(self, subset: Subset, index: int, cohort: Cohort, wanted: Array) -> None:
        problem = subset.problem
        term, self._cohort = problem.terms[index], cohort
        self._grouped = for_arrays(problem.with_terms(()), [term], subset.clusters)
        (self.residuals,) = null_residuals(self._grouped, [term], subset.near, Options())
        others = [t for t in problem.terms if t is not term and same_arrays(t, term)]
        self._multipliers = np.column_stack([t.multiplier for t in (term, *others)])
        counts, rank = self.residuals.counts, self.residuals.basis.shape[1]
        absorbed = sum(block.size for block in self._grouped.within)
        own = len(others) + 1 + problem.likelihood.family.absorbs_intercept
        self.df = float(counts.sum()) - rank - own
        if self.df - absorbed < 1:
            raise InvalidTestError("The covariates leave no degree of freedom to test an entry.")
        centred = problem.covariates.spans(self._multipliers)
        self._centre = Contractor(cohort).weighted_sums(centred * counts[:, None] / counts.sum())[0]
        whole, left = self._products(np.flatnonzero(wanted))
        slopes = np.linalg.pinv(left[:, 1:, 1:], hermitian=True) @ left[:, 1:, :1]
        squares = left[:, 0, 0] - (left[:, :1, 1:] @ slopes)[:, 0, 0]
        kept = squares > _DETERMINED * whole
        if not kept.any():
            raise nothing_to_test(term.name)
        self.tested = np.zeros(cohort.shape, bool)
        self.tested[wanted] = kept
        #: (multipliers, entries): from an entry's scores to its correlation with the residuals.
        self._weights = np.vstack([np.ones(len(kept)), -slopes[..., 0].T])[:, kept]
        self._weights /= np.sqrt(squares[kept])
        self.observed = self._statistics(self.residuals.observed())[0]

    def adjusted(self, score: Callable[[Array], Array], n_resamples: int, seed: int) -> Array:
        """How often a resample's largest `score` reaches each entry's own.

        `score` takes maps of statistics, one a row, to maps that are large where they are extreme.
        """
        size, rows = prod(self._cohort.shape), len(self.residuals.counts)
        batch = int(np.clip(_BATCH_VALUES // max(size, rows), 16, _BATCH))
        require_memory(
            48.0 * batch * size, "The association map", "Use cells to shrink the arrays."
        )
        rng, largest = np.random.default_rng(seed), np.empty(n_resamples)
        with progress_bar("Resampling", n_resamples) as advance:
            for part in np.split(largest, range(batch, n_resamples, batch)):
                maps = self._statistics(self.residuals.resampled(rng, len(part)))
                part[:] = score(maps).max(axis=1)
                advance(len(part))
        below = np.searchsorted(np.sort(largest), score(self.observed[None])[0] * (1 - _TIE))
        # Flipping the signs of all the clusters leaves the map as it is.
        least = 2.0 ** (1 - self.n_clusters) if self.n_clusters else 0.0
        return np.maximum((n_resamples - below + 1) / (n_resamples + 1), least)

    @property
    def n_clusters(self) -> int | None:
        clusters = self.residuals.clusters
        return None if clusters is None else int(clusters.max()) + 1

    def _statistics(self, scores: Array) -> Array:
        columns, entries, correlations = self._grouped.centred(scores.T), self.tested.ravel(), 0
        for multiplier, weights in zip(self._multipliers.T, self._weights, strict=True):
            sums = centred_sums(self._cohort, columns * multiplier[:, None], self._centre)
            own = sums.reshape(len(scores), -1).compress(entries, axis=1)
            correlations = correlations + own * weights.astype(own.dtype)
        return correlations * np.sqrt(self.df / np.maximum(1 - np.square(correlations), 1e-15))

    def _products(self, entries: Array) -> tuple[Array, Array]:
        """Each entry's whitened sum of squares, and what the covariates leave of it.

        The second is (entries, k, k), the inner products of the entry times each multiplier.
        """
        residuals, multipliers = self.residuals, self._multipliers
        weight, basis, centre = residuals.weight, residuals.basis, self._centre.ravel()
        if residuals.likelihood.independent and not self._grouped.within:
            # Sums over subjects are enough, so a store is read once however large it is.
            pairs = np.einsum("n,na,nb->nab", weight.diagonal, multipliers, multipliers)
            shared = multipliers[:, :, None] * weight.root_transposed(basis)[:, None]
            kernel = partial(_moments, entries=entries, centre=centre[entries])
            sums = self._cohort.sum(kernel, *(x.reshape(len(x), -1) for x in (pairs, shared)))
            whole, inside = (
                part.reshape(len(entries), len(multipliers.T), -1)
                for part in np.split(sums.T, [pairs[0].size], axis=1)
            )
            return whole[:, 0, 0], whole - inside @ inside.swapaxes(1, 2)

        def of(values: Array, means: Array) -> tuple[Array, Array]:
            entered = (values - means) * multipliers.T[:, :, None]
            white = np.array([weight.root(self._grouped.centred(each)) for each in entered])
            white -= basis @ (basis.T @ white)
            return weight.diagonal @ entered[0] ** 2, np.einsum("anv,bnv->vab", white, white)

        found, n = list[tuple[Array, Array]](), len(multipliers)
        for slab in _cut(entries, _SLAB_VALUES // n):
            values = self._cohort.map(partial(_columns, entries=slab))
            cuts = (_cut(each, _PIECE_VALUES // n) for each in (values, centre[slab]))
            found += thread_map(lambda piece: of(*piece), zip(*cuts, strict=True))
        whole, left = map(np.concatenate, zip(*found, strict=True))
        return whole, left


def pattern_of(iterate: Iterate, index: int, geometry: Geometry) -> Array:
    """Each entry's covariance with a term's part of the predictor, given the covariates."""
    problem, chart = iterate.problem, iterate.charts[index]
    term, counts = problem.terms[index], problem.response.freq_weights
    roots = np.sqrt(counts)
    score = roots * (iterate.design[:, iterate.term_slices[index]] @ chart.position)
    basis = Covariates(np.column_stack([roots, problem.covariates.matrix * roots[:, None]])).basis
    weights = roots * (score - basis @ (basis.T @ score)) * term.multiplier
    lattice = Lattice.of(chart.seen(term.arrays).cohort, geometry)
    sums = Contractor(lattice.cohort).weighted_sums(weights[:, None])[0]
    left = problem.response.n - basis.shape[1] / problem.response.family.width
    return lattice.on_grid(sums / max(left, 1.0))


def _cut(values: Array, width: int) -> list[Array]:
    return np.split(values, range(max(width, 1), values.shape[-1], max(width, 1)), axis=-1)


def _columns(block: Array, entries: Array) -> Array:
    return block.reshape(len(block), -1).take(entries, axis=1)


def _moments(block: Array, second: Array, first: Array, entries: Array, centre: Array) -> Array:
    """The weighted sums of the entries' squares, and below them those of their values."""
    sums = np.zeros((second.shape[1] + first.shape[1], len(entries)))
    for rows, piece in widened(_columns(block, entries), max(_PIECE_VALUES, sums.size)):
        gaps = piece - centre
        sums += np.vstack([second[rows].T @ gaps**2, first[rows].T @ gaps])
    return sums
