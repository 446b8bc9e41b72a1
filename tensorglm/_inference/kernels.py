"""The covariance K that arrays give to subjects if B is random, and its eigendecomposition."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
import scipy.linalg

from tensorglm._arrays.cohorts.cohort import Cohort
from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._arrays.passes.gram import bordered_gram
from tensorglm._arrays.passes.scales import RescaledCohort, sampled_scales
from tensorglm._arrays.passes.sketch import count_sketches
from tensorglm._fitting import Problem
from tensorglm._limits import require_memory
from tensorglm._multilinear import gram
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

Whitening = Callable[[Array], Array]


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


def kernels_of(problem: Problem, index: int) -> list[Kernel]:
    """A term's kernel, whatever its ranks and penalty; none if its arrays add nothing.

    Ridge cannot see voxels in far smaller units than the rest, so such arrays get a second kernel
    in which the units are evened out.
    """
    term, counts = problem.terms[index], problem.likelihood.freq_weights
    cohorts, scales = [term.arrays.cohort], sampled_scales(term.arrays.cohort, counts)
    centred = problem.covariates.spans(term.multiplier)
    if not term.multiplier.any() or (centred and not scales.variance.any()):
        return []
    if scales.mixed_units:
        cohorts.append(RescaledCohort(cohorts[0], scales.inverse_unit))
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
        other, raised = copy(self), self.parts**power
        vars(other).pop("distinct", None)
        totals = np.maximum(raised @ self.counts, 1e-300)
        other.parts = raised * (self.parts @ self.counts / totals)[:, None]
        other.values = self._shares @ other.parts
        return other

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

    def solved(self, coordinates: Array) -> Array:
        """The v for which the kernels' sum times v is this vector, within the eigenvectors."""
        return self.vectors @ (
            coordinates[: self.rank] / np.where(self._own > 0, self._own, np.inf)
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
