"""The kinds of B that `tensor` tries, each as the covariance of a normal prior.

Some are fixed by the arrays. The others adapt to an earlier estimate, which each fit has made from
its own training rows.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from scipy.ndimage import gaussian_filter1d

from tensorglm._arrays import automatic
from tensorglm._arrays.passes.held import HeldArrays
from tensorglm._arrays.passes.scales import Scales
from tensorglm._fitting.blocks import Averaging
from tensorglm._fitting.krylov import Prior
from tensorglm._multilinear import contract, project
from tensorglm._types import Array

#: From each fit's earlier map, and whether that came from a fixed kind, to a prior.
Adaptive = Callable[[Array, bool], Prior]

_SAMPLE_VALUES = 2**22
# The narrow blur's standard deviation grows with a mode's length, from one position up to a limit.
_POSITIONS_PER_WIDTH, _WIDEST, _WIDER = 64, 10, 2.5
# Along a longer mode, a filter is quicker than a product with its matrix.
_LONGEST_MATRIX = 600
# A sparse prior's variances are the squares of the earlier map. A dense map is first sharpened.
_SHARPENING = 2.5
_RANKS = (1, 3)
# A Tucker component's prior standard deviation is its earlier size to this power.
_FADING = 1.5


class Priors:
    """For one cohort. `order` lists its rows in a way that does not depend on how they came."""

    def __init__(self, arrays: HeldArrays, options: Averaging, order: Array) -> None:
        self._cohort, self._options, self._order = arrays.cohort, options, order
        self._shape = arrays.cohort.shape
        self._used = arrays.varies if options.masked else np.ones(self._shape, bool)
        self.ridge: Prior = partial(np.multiply, self._used)

    @cached_property
    def ordered(self) -> tuple[int, ...]:
        """A mode whose positions are unrelated may have an order too: the folds will tell."""
        found = [
            mode
            for mode in self._options.possibly_ordered
            if automatic.shows_order(covariance := self._covariances[mode])
            or automatic.is_uncorrelated(covariance, self._sample.size // self._shape[mode])
        ]
        return tuple(sorted([*self._options.ordered, *found]))

    def fixed(self) -> dict[str, Prior]:
        kinds, squares = {"ridge": self.ridge}, np.square(self._sample)
        scales = Scales(np.zeros(self._shape), squares.mean(0), np.square(squares).mean(0))
        # An entry that is seldom touched, as in a lesion map, is small for that reason alone.
        if scales.mostly_dense and not scales.even:
            kinds["standardized"] = partial(np.multiply, self._used * scales.inverse_unit**2)
        if self.ordered:
            kinds["smooth"] = partial(self._smooth, _Blur(self._shape, self.ordered, 1.0))
            kinds["very smooth"] = partial(self._smooth, _Blur(self._shape, self.ordered, _WIDER))
        if sum(length > 1 for length in self._shape) > 1:
            pairs = zip(self._covariances, self._shape, strict=True)
            matrices = [_inverse_root(c) if len(c) == length else None for c, length in pairs]
            kinds["whitened"] = lambda sums: self._used * project(self._used * sums, matrices)
        return kinds

    def adaptive(self) -> dict[str, Adaptive]:
        kinds: dict[str, Adaptive] = {"sparse": partial(self._sparse, _Blur(self._shape, (), 1.0))}
        if self.ordered:
            kinds["local"] = partial(self._sparse, _Blur(self._shape, self.ordered, 1.0))
        for rank in _RANKS:
            if sum(length > rank for length in self._shape) > 1:
                kinds[f"Tucker rank {rank}"] = partial(self._low_rank, rank)
        return kinds

    @cached_property
    def _sample(self) -> Array:
        """Some subjects' arrays about their mean, which are enough to shape a prior by."""
        count = int(np.clip(_SAMPLE_VALUES // self._used.size, 8, len(self._order)))
        rows = self._order[np.linspace(0, len(self._order) - 1, count).astype(int)]
        sample = self._cohort.take(rows).map(automatic.as_floats)
        sample -= sample[0].copy()
        return np.asarray(sample - sample.mean(axis=0))

    @cached_property
    def _covariances(self) -> list[Array]:
        return [automatic.mode_covariance(self._sample, mode) for mode in range(len(self._shape))]

    def _smooth(self, blur: "_Blur", sums: Array) -> Array:
        return self._used * blur(blur(self._used * sums))

    def _sparse(self, blur: "_Blur", maps: Array, first: bool) -> Prior:
        """Large where each fit's map is large: by itself, or together with its neighbours."""
        sizes = _over_largest(blur(np.square(_over_largest(maps))))
        return partial(np.multiply, self._used * sizes ** (_SHARPENING if first else 1.0))

    def _low_rank(self, rank: int, maps: Array, first: bool) -> Prior:
        """Changes of one factor at a time in each fit's map, once that is cut to Tucker ranks.

        A fit under this prior is a Gauss-Newton step of Tucker regression with a ridge on the
        factors. Weak components get small variances, so they fade unless the data need them.
        """
        rights = _right_factors(_over_largest(maps), rank)

        def prior(sums: Array) -> Array:
            sums, result = self._used * sums, np.zeros(sums.shape)
            for mode, right in enumerate(rights):
                view = np.moveaxis(result, mode + 1, 1)
                view += (_unfolded(sums, mode) @ right.mT @ right).reshape(view.shape)
            return self._used * result

        return prior


class _Blur:
    """A Gaussian filter along some modes, so many times the narrow one. Its matrix is symmetric."""

    def __init__(self, shape: Sequence[int], modes: Sequence[int], times: float) -> None:
        self._widths = {
            mode: times * float(np.clip(shape[mode] / _POSITIONS_PER_WIDTH, 1, _WIDEST))
            for mode in modes
        }
        self._matrices = {
            mode: gaussian_filter1d(np.eye(shape[mode]), width)
            for mode, width in self._widths.items()
            if shape[mode] <= _LONGEST_MATRIX
        }

    def __call__(self, maps: Array) -> Array:
        for mode, width in self._widths.items():
            if mode in self._matrices:
                maps = contract(np.ascontiguousarray(maps), self._matrices[mode], mode + 1)
            else:
                maps = gaussian_filter1d(maps, width, mode + 1)
        return maps


def _over_largest(maps: Array) -> Array:
    largest = np.abs(maps).max(axis=tuple(range(1, maps.ndim)), keepdims=True)
    return np.asarray(maps / np.where(largest > 0, largest, 1.0))


def _inverse_root(covariance: Array) -> Array:
    """As a prior's covariance, it whitens the mode halfway. A floor keeps rounding out."""
    values, vectors = np.linalg.eigh(covariance / (covariance.diagonal().mean() or 1.0))
    return np.asarray(vectors / np.sqrt(np.maximum(values, 0) + 1e-3) @ vectors.T)


def _right_factors(maps: Array, rank: int) -> list[Array]:
    """For each mode, (fits, rank, other entries): what its factor multiplies in a Tucker cut.

    The cut is found by the higher-order orthogonal iteration, for all the fits at once.
    """
    modes = list(range(maps.ndim - 1))
    factors = [_leading(_unfolded(maps, mode), rank) for mode in modes]
    for mode in 2 * modes if len(modes) > 2 else ():
        others = _multiplied(maps, [factor.mT for factor in factors], skip=mode)
        factors[mode] = _leading(_unfolded(others, mode), rank)
    core, rights = _multiplied(maps, [factor.mT for factor in factors]), []
    for mode in modes:
        left, sizes, _ = np.linalg.svd(_unfolded(core, mode), full_matrices=False)
        faded = (left * sizes[:, None] ** (_FADING - 1)).mT
        matrices = [*factors[:mode], faded, *factors[mode + 1 :]]
        rights.append(_unfolded(_multiplied(core, matrices), mode))
    return rights


def _unfolded(maps: Array, mode: int) -> Array:
    return np.moveaxis(maps, mode + 1, 1).reshape(len(maps), maps.shape[mode + 1], -1)


def _multiplied(maps: Array, matrices: Sequence[Array], skip: int | None = None) -> Array:
    """Each fit's map times its own (q, p) matrix along each mode."""
    for mode, matrix in enumerate(matrices):
        if mode != skip:
            rest = [length for d, length in enumerate(maps.shape[1:]) if d != mode]
            product = (matrix @ _unfolded(maps, mode)).reshape(len(maps), -1, *rest)
            maps = np.moveaxis(product, 1, mode + 1)
    return maps


def _leading(matrices: Array, count: int) -> Array:
    """The first left singular vectors of each."""
    if matrices.shape[1] > matrices.shape[2]:
        return np.linalg.svd(matrices, full_matrices=False)[0][..., :count]
    return np.linalg.eigh(matrices @ matrices.mT)[1][..., : -count - 1 : -1]
