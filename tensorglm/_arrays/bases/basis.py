"""Bases: fixed or learned matrices that shrink each mode of an array before the fit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from tensorglm._arrays.bases.cells import averaging_matrix
from tensorglm._arrays.bases.transforms import cohort_mean
from tensorglm._arrays.cohorts.cohort import Cohort, widened
from tensorglm._limits import require_memory
from tensorglm._multilinear import unit_columns
from tensorglm._types import Array, Shape
from tensorglm.errors import InputError

Sizes = int | Sequence[int | None]
_EXTRA_LEVELS = 3
_PIECE = 2**18


@dataclass(frozen=True)
class ModeBasis:
    """One mode's reduced length, and how its matrix is made. With neither it is left alone."""

    size: int
    build: Callable[[], Array] | None = None
    learned: bool = False
    #: For `cells`, the voxels a side.
    side: int = 1


@dataclass(frozen=True, repr=False)
class Basis:
    """A recipe for one matrix per mode, as made by `cells`, `wavelet`, `dct` and the like.

    The fit sees each array multiplied by the matrices, and the coefficients are mapped back by
    the same matrices. Give it as `basis=`, alone or in a list with one entry per mode.

    Examples
    --------
    >>> import tensorglm as tg
    >>> basis = tg.wavelet("haar", 2)
    >>> basis
    wavelet('haar', 2)
    >>> basis.matrix(8).round(2)[:, 0] + 0
    array([0.5, 0.5, 0.5, 0.5, 0. , 0. , 0. , 0. ])
    """

    label: str
    sizes: int | tuple[int | None, ...] | None = None
    # From (p, q) to a matrix. None for a basis that is learned from the cohort.
    build: Callable[[int, int], Array] | None = field(default=None, compare=False)
    # The one mode that the basis acts on, if it names one.
    mode: int | None = None
    # For `cells`, whose `sizes` are voxels a side. Millimetres take their place if given.
    averages: bool = False
    millimetres: float | tuple[float | None, ...] | None = None

    def __repr__(self) -> str:
        return self.label

    def matrix(self, length: int) -> Array:
        """The (length, q) matrix of a fixed one-mode basis.

        Parameters
        ----------
        length : int
            The number of voxels along the mode.
        """
        if self.build is None and not self.averages:
            raise InputError(f"{self!r} is learned from a cohort, so it has no matrix of its own.")
        alone = self if self.mode is None else mirror(0)
        build = alone._entry(0, (length,), f"the mode has length {length}").build
        return np.eye(length) if build is None else build()

    def _along(self, mode: int, shape: Shape, context: str) -> ModeBasis:
        """What the basis does to one mode. `context` tells a message what the shape is."""
        p = shape[mode]
        q = self.sizes[mode % len(self.sizes)] if isinstance(self.sizes, tuple) else self.sizes
        if self.mode is not None:
            if not -len(shape) <= self.mode < len(shape):
                raise InputError(
                    f"{self!r} names a mode that does not exist: {context}, so the modes run "
                    f"from 0 to {len(shape) - 1}."
                )
            q = (p + 1) // 2 if self.mode % len(shape) == mode else None
        if self.millimetres is not None:
            raise InputError(
                f"{self!r} needs the size of the voxels, which only image files and nibabel "
                f"images state, before any other reduction; {context}. Give the voxels a side "
                "instead, as in cells(4)."
            )
        if self.averages and q is not None and (side := min(q, p)) > 1:
            require_memory(
                8 * p * p / side, f"{self!r} on a mode of length {p}", "Use larger cells."
            )
            return ModeBasis(-(-p // side), partial(averaging_matrix, p, side), side=side)
        if q is None or q == p == 1 or self.averages:
            return ModeBasis(p)
        if q > p:
            raise InputError(
                f"{self!r} asks for {q} functions along mode {mode}, but {context}. Ask for at "
                f"most {p}; an over-complete basis can be given as a matrix."
            )
        what = f"The basis {self!r} on a mode of length {p}"
        if self.build is None:
            require_memory(64 * p * p, what, "Reduce that mode with a fixed basis, such as dct.")
            return ModeBasis(q, learned=True)
        require_memory(64 * p * q, what, "Ask for fewer functions.")
        return ModeBasis(q, partial(self.build, p, q))

    def _entry(self, mode: int, shape: Shape, context: str) -> ModeBasis:
        """`_along`, for a basis that stands in this mode's place in a list."""
        if isinstance(self.sizes, tuple) and len(self.sizes) != 1:
            raise InputError(
                f"Entry {mode} of basis= is {self!r}, but an entry of a list acts on one mode. "
                "Give it one size, as in dct(10), or use it without the list."
            )
        along = self._along(mode, shape, context)
        if self.mode is not None and self.mode % len(shape) != mode:
            raise InputError(
                f"{self!r} stands in the place of mode {mode} in basis=. Move it to its own "
                f"mode's place, or write mirror({mode})."
            )
        return along


def cells(size: Sizes | None = None, *, mm: float | Sequence[float | None] | None = None) -> Basis:
    """Take the means over blocks of whole voxels.

    The blocks start at each mode's first voxel, and the last is shorter if the length does not
    divide evenly. A term's `transform` and ``mask=present(k)`` act on these means.

    Parameters
    ----------
    size : int or sequence of int
        The voxels a side for every mode, or one for each; None leaves a mode as it is.
    mm : float or sequence of float
        In place of `size`, the side in millimetres, for images with an affine. It is rounded to
        whole voxels, and one number leaves any mode after the third as it is.

    Returns
    -------
    Basis

    Examples
    --------
    >>> import numpy as np
    >>> import tensorglm as tg
    >>> np.asarray(tg.downsize([[1, 3, 0, 1, 7]], tg.cells(2)))
    array([[2. , 0.5, 7. ]])
    """
    if (size is None) == (mm is None):
        raise InputError("cells needs one of size and mm, as in cells(4) or cells(mm=8).")
    if size is not None:
        sizes = _sizes(size, "cells")
        return Basis(f"cells({sizes})", sizes, averages=True)
    several = isinstance(mm, list | tuple | np.ndarray)
    sides: Any = [*mm] if several else [mm]  # type: ignore[misc]
    if not sides or not all(
        s is None or (isinstance(s, Real) and 0 < float(s) < np.inf) for s in sides
    ):
        raise InputError(f"cells(mm={mm!r}) needs a positive number, or one for each mode.")
    sides = tuple(s and (int(s) if s == int(s) else float(s)) for s in sides)
    sides = sides if several else sides[0]
    return Basis(f"cells(mm={sides})", averages=True, millimetres=sides)


def wavelet(name: str, shape: Sizes) -> Basis:
    """Smooth each mode down to the given size with a wavelet's scaling functions.

    Parameters
    ----------
    name : str
        A discrete wavelet of PyWavelets, such as "haar" (local averages) or "db2" (Daubechies'
        D4). Wavelets longer than Haar's wrap round the edges.
    shape : int or sequence of int
        The reduced length of every mode, or one for each; None leaves a mode as it is. Any
        length up to the mode's own will do, not only a power of two.

    Returns
    -------
    Basis
        Orthonormal, and able to represent a constant exactly.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorglm as tg
    >>> tg.downsize(np.ones((3, 121, 145)), tg.wavelet("db2", (12, 14))).shape
    (3, 12, 14)
    """
    import pywt

    if not isinstance(name, str) or name.lower() not in pywt.wavelist(kind="discrete"):
        raise InputError(
            f"{name!r} is not the name of a discrete wavelet. Write wavelet('haar', shape), or "
            "use 'db2' (Daubechies' D4), 'sym4' or another of pywt.wavelist(kind='discrete')."
        )
    sizes = _sizes(shape, "wavelet")
    return Basis(f"wavelet({name!r}, {sizes})", sizes, partial(wavelet_matrix, name.lower()))


def dct(shape: Sizes) -> Basis:
    """Keep each mode's lowest frequencies of the discrete cosine transform (type II).

    Parameters
    ----------
    shape : int or sequence of int
        The number of cosines for every mode, or one for each; None leaves a mode as it is.

    Returns
    -------
    Basis
        Orthonormal.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorglm as tg
    >>> tg.downsize(np.ones((3, 20, 30)), [None, tg.dct(5)]).shape
    (3, 20, 5)
    """
    return _named("dct", shape, cosine_matrix)


def fourier(shape: Sizes) -> Basis:
    """Keep each mode's lowest frequencies, for modes that are periodic.

    Parameters
    ----------
    shape : int or sequence of int
        The number of functions for every mode, or one for each; None leaves a mode as it is.
        They are the constant, then a cosine and a sine of each frequency, so an odd number
        favours no phase.

    Returns
    -------
    Basis
        Real and orthonormal.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorglm as tg
    >>> tg.downsize(np.ones((3, 24, 7)), tg.fourier((5, None))).shape
    (3, 5, 7)
    """
    return _named("fourier", shape, fourier_matrix)


def pca(shape: Sizes) -> Basis:
    """Keep each mode's leading principal components, learned from the centred cohort.

    The response plays no part. In a list beside fixed bases, the components are learned after
    those have been applied.

    Parameters
    ----------
    shape : int or sequence of int
        The number of components for every mode, or one for each; None leaves a mode as it is.

    Returns
    -------
    Basis
        Orthonormal, with each component's largest entry positive.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorglm as tg
    >>> x = np.random.default_rng(0).normal(size=(30, 8, 9))
    >>> tg.downsize(x, tg.pca((2, 3))).shape
    (30, 2, 3)
    """
    return _named("pca", shape, None)


def mirror(mode: int) -> Basis:
    """Make the coefficients symmetric about the middle of one mode, as left and right.

    Parameters
    ----------
    mode : int
        The mode to fold in half, counted from 0 within one subject's array. The plane of
        symmetry is the middle of the array, whatever its affine.

    Returns
    -------
    Basis
        Orthonormal.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorglm as tg
    >>> tg.downsize(np.ones((3, 9, 4)), tg.mirror(0)).shape
    (3, 5, 4)
    """
    if not _is_integer(mode):
        raise InputError(f"mirror({mode!r}) needs the number of one mode, such as mirror(0).")
    return Basis(f"mirror({mode})", build=mirror_matrix, mode=int(mode))


BASES: dict[str, Callable[..., Basis]] = {
    function.__name__: function for function in (cells, wavelet, dct, fourier, pca, mirror)
}


def _named(name: str, shape: Sizes, build: Callable[[int, int], Array] | None) -> Basis:
    sizes = _sizes(shape, name)
    return Basis(f"{name}({sizes})", sizes, build)


def _is_integer(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def _sizes(shape: Any, name: str) -> int | tuple[int | None, ...]:
    several = isinstance(shape, list | tuple) or np.ndim(shape) == 1
    sizes = list(shape) if several else [shape]
    if not sizes or not all((several and q is None) or (_is_integer(q) and q > 0) for q in sizes):
        raise InputError(
            f"{name} was given the shape {shape!r}. It must be a positive integer, or one for "
            "each mode, such as (12, 14, 12)."
        )
    return tuple(None if q is None else int(q) for q in sizes) if several else int(shape)


def wavelet_matrix(name: str, p: int, q: int) -> Array:
    """q periodic scaling functions on p voxels, for any q, where a transform could only halve."""
    import pywt

    levels = math.ceil(math.log2(p / q))
    if q * 2**levels != p:
        levels += _EXTRA_LEVELS
    functions = np.eye(q)
    for _ in range(levels):
        functions = pywt.idwt(functions, None, name, mode="periodization", axis=0)
    # Average onto the voxels: differences of the integral, which is piecewise linear.
    integral = np.vstack([np.zeros(q), np.cumsum(functions, axis=0)])
    cell, part = np.divmod(np.arange(p + 1) * len(functions), p)
    inside = functions[np.minimum(cell, len(functions) - 1)] * (part / p)[:, np.newaxis]
    # The polar factor is the orthonormal matrix nearest to them, so each stays in its place.
    left, _, right = np.linalg.svd(np.diff(integral[cell] + inside, axis=0), full_matrices=False)
    return left @ right


def cosine_matrix(p: int, q: int) -> Array:
    return unit_columns(np.cos(np.pi / p * np.outer(np.arange(p) + 0.5, np.arange(q))))[0]


def fourier_matrix(p: int, q: int) -> Array:
    column = np.arange(q)
    angles = 2 * np.pi / p * np.outer(np.arange(p), (column + 1) // 2)
    cosine = (column % 2 == 1) | (column == 0)
    return unit_columns(np.where(cosine, np.cos(angles), np.sin(angles)))[0]


def mirror_matrix(p: int, q: int) -> Array:
    return unit_columns(np.eye(p, q) + np.eye(p, q)[::-1])[0]


def principal_matrices(cohort: Cohort, sizes: dict[int, int]) -> list[Array | None]:
    """For each mode in `sizes`, the leading eigenvectors of the centred cohort's covariance."""
    # Centring in a pass of its own keeps the precision of images with a large mean.
    mean = cohort_mean(cohort)
    lengths = [cohort.shape[mode] for mode in sizes]

    def scatter(block: Array) -> Array:
        grams = [np.zeros((p, p)) for p in lengths]
        for _, piece in widened(block, _PIECE):
            centred = piece - mean
            for gram, mode in zip(grams, sizes, strict=True):
                fibres = np.moveaxis(centred, mode + 1, -1).reshape(-1, len(gram))
                gram += fibres.T @ fibres
        return np.concatenate([gram.ravel() for gram in grams])

    packed = np.split(cohort.sum(scatter), np.cumsum(np.square(lengths))[:-1])
    matrices: list[Array | None] = [None] * len(cohort.shape)
    for (mode, q), p, gram in zip(sizes.items(), lengths, packed, strict=True):
        vectors = np.linalg.eigh(gram.reshape(p, p))[1][:, ::-1][:, :q]
        # The first entry near the largest is made positive; rounding must not break a tie.
        leading = (np.abs(vectors) >= (1 - 1e-6) * np.abs(vectors).max(axis=0)).argmax(axis=0)
        matrices[mode] = vectors * np.sign(vectors[leading, np.arange(q)])
    return matrices
