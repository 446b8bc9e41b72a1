"""The Tucker and CP passes as lists of steps for the compiled kernel, which is optional.

Through BLAS, a pass is thousands of thin products that read X twice and take turns at Python's
lock. The kernel runs all of one subject's products in the cache, without the lock.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from importlib import import_module
from math import prod
from typing import Any, NamedTuple

import numpy as np

from tensorglm._arrays.cohorts.cohort import widened
from tensorglm._multilinear import columnwise
from tensorglm._types import Array, Shape

_VERSION = 3
# The kernel's vectors hold this many values.
_LANES = 4
_SUBJECT = -1
# A widened piece of this size stays in the cache.
_PIECE_VALUES = 24_000


def _loaded() -> Any:
    try:
        module = import_module("tensorglm._arrays.passes._kernel")
    except ImportError:
        return None
    # A checkout may still hold the kernel of an earlier version.
    return module if getattr(module, "VERSION", 1) == _VERSION else None


kernel: Any = _loaded()


class Matrices(NamedTuple):
    """The arguments of one pass, as `Contractor.tucker` or `Contractor.cp` takes them."""

    factors: Sequence[Array]
    rights: Sequence[Array]
    lefts: Sequence[Array] | None


Recipe = Callable[[Matrices], Array]


class Program:
    """Steps that read a subject's array or the workspace, and write to the workspace.

    Each sums over one axis against the rows of a matrix, and puts the new axis first. The
    workspace holds the matrices and every intermediate array, from which the result is picked.
    """

    def __init__(self, shape: Shape) -> None:
        self._voxels, self._size = prod(shape), 0
        self._steps: list[list[int]] = []
        self._recipes: list[tuple[int, int, Recipe]] = []
        self._picks: list[Array] = []

    def _finish(self) -> None:
        self._table = np.array(self._steps, np.int64)
        self._results = np.concatenate([pick.ravel() for pick in self._picks], dtype=np.int64)
        self.width = len(self._results)

    def workspace(self, matrices: Matrices) -> Array:
        work = np.zeros(max(start + size for start, size, _ in self._recipes))
        for start, size, recipe in self._recipes:
            work[start : start + size] = recipe(matrices).reshape(size)
        return work

    def run(self, arrays: Array, rows: Array, work: Array) -> Array:
        """One row of results for each of these subjects, whose `arrays` must be readable."""
        results = np.empty((len(rows), self.width))
        subjects = arrays, self._voxels, arrays.itemsize, _checked(rows, arrays, self._voxels)
        kernel.contract(*subjects, self._table, work, self._size, self._results, results)
        return results

    def _product(self, source: int, dims: Shape, width: int, recipe: Recipe) -> int:
        """From (before, length, after) and a recipe for (length, width), (width, before, after)."""
        # Too few trailing values to fill a vector are folded into the matrix.
        repeats = dims[2] if dims[2] < _LANES else 1
        matrix = self._slot(width * dims[1] * repeats**2, partial(_as_rows, recipe, repeats))
        return self._step(source, matrix, dims, width)

    def _from_left(self, source: int, length: int, count: int, width: int, recipe: Recipe) -> Array:
        """Where (count, length) times a (length, width) matrix lies, or itself if width < 0."""
        if width < 0:
            return source + np.arange(count * length).reshape(count, length)
        padded = max(width, _LANES)
        left = self._slot(length * padded, partial(_widened, recipe, padded))
        target = self._step(left, source, (1, length, padded), count)
        return target + np.arange(count * padded).reshape(count, padded)[:, :width]

    def _step(self, source: int, matrix: int, dims: Shape, width: int) -> int:
        target = self._reserve(width * dims[0] * dims[2])
        self._steps.append([source, matrix, target, *dims, width])
        return target

    def _slot(self, size: int, recipe: Recipe) -> int:
        self._recipes.append((self._reserve(size), size, recipe))
        return self._recipes[-1][0]

    def _reserve(self, size: int) -> int:
        start = self._size
        self._size += -(-size // _LANES) * _LANES
        return start


class TuckerProgram(Program):
    def __init__(self, shape: Shape, ranks: Shape, left_widths: Shape | None) -> None:
        super().__init__(shape)
        self._shape, self._ranks = shape, ranks
        self._known: dict[Shape, int] = {(): _SUBJECT}
        modes = range(len(shape))

        def cost(mode: int) -> tuple[int, float]:
            """Only the first two contractions read all of X. The last mode's is a little slower."""
            length = shape[mode]
            return -min(length, 8), ranks[mode] * (1 + (12 if mode == modes[-1] else 4) / length)

        order = tuple(sorted(modes, key=cost))
        core = self._contracted(order) + np.arange(prod(ranks))
        self._picks.append(
            core.reshape([ranks[d] for d in order[::-1]]).transpose(np.argsort(order[::-1]))
        )
        for mode in modes:
            others = tuple(d for d in order if d != mode)
            dims = 1, prod(ranks) // ranks[mode], shape[mode]
            right = partial(_right, mode, others[::-1])
            block = self._product(self._contracted(others), dims, ranks[mode], right)
            width, left = -1 if left_widths is None else left_widths[mode], partial(_left, mode, ())
            self._picks.append(self._from_left(block, shape[mode], ranks[mode], width, left).T)
        self._finish()

    def _contracted(self, modes: Shape) -> int:
        """Where the array lies once these modes are contracted in turn. The last comes first."""
        if modes not in self._known:
            *done, mode = modes
            sizes = [1 if d in done else length for d, length in enumerate(self._shape)]
            before = prod(self._ranks[d] for d in done) * prod(sizes[:mode])
            dims = before, sizes[mode], prod(sizes[mode + 1 :])
            source, factor = self._contracted(modes[:-1]), partial(_factor, mode)
            self._known[modes] = self._product(source, dims, self._ranks[mode], factor)
        return self._known[modes]


class CPProgram(Program):
    def __init__(self, shape: Shape, rank: int, left_widths: Shape | None) -> None:
        super().__init__(shape)
        self._shape = shape
        self._vectors: dict[tuple[int, int], int] = {}
        self._halve(_SUBJECT, range(len(shape)), range(rank))
        for r in range(rank):
            first = partial(_columns, range(1), range(r, r + 1))
            self._picks.append(
                np.array(self._product(self._vectors[0, r], (1, shape[0], 1), 1, first))
            )
        for mode, length in enumerate(shape):
            width = -1 if left_widths is None else left_widths[mode]
            for r in range(rank):
                left = partial(_left, mode, (r,))
                self._picks.append(self._from_left(self._vectors[mode, r], length, 1, width, left))
        self._finish()

    def _halve(self, source: int, modes: range, components: range) -> None:
        """Sum over the later modes and over the earlier ones; each result is halved again."""
        if len(modes) == 1:
            self._vectors[modes[0], components[0]] = source
            return
        sizes = [self._shape[d] for d in modes]
        cut = min(range(1, len(modes)), key=lambda k: prod(sizes[:k]) + prod(sizes[k:]))
        front, back = prod(sizes[:cut]), prod(sizes[cut:])
        for kept, summed, dims in (
            (modes[:cut], modes[cut:], (front, back, 1)),
            (modes[cut:], modes[:cut], (1, front, back)),
        ):
            recipe = partial(_columns, summed, components)
            target = self._product(source, dims, len(components), recipe)
            for k, r in enumerate(components):
                self._halve(target + k * dims[0] * dims[2], kept, range(r, r + 1))


tucker_program = lru_cache(maxsize=256)(TuckerProgram)
cp_program = lru_cache(maxsize=256)(CPProgram)


def weighted_sums(arrays: Array, rows: Array, weights: Array) -> Array:
    """Of these subjects, flattened, for each column of weights. The `arrays` must be readable."""
    voxels, width = prod(arrays.shape[1:]), weights.shape[1]
    totals = np.zeros((width, voxels))
    weights = np.ascontiguousarray(weights, float).reshape(len(rows), width)
    kernel.accumulate(
        arrays, voxels, arrays.itemsize, _checked(rows, arrays, voxels), weights, totals
    )
    return totals


def moments(block: Array, vector: Array) -> Array:
    """(b, 3): each subject's product with a flat vector, its sum, and its sum of squares."""
    results, vector = np.empty((len(block), 3)), np.require(vector, float, ["C", "A"])
    built = hasattr(kernel, "moments")  # a checkout may hold a kernel from before it had them
    whole = built and block.dtype == float and block.flags.c_contiguous
    for rows, piece in widened(block, block.size if whole else _PIECE_VALUES):
        flat = piece.reshape(len(piece), len(vector))
        if built:
            kernel.moments(flat, vector, results[rows])
        else:
            with np.errstate(all="ignore"):
                results[rows].T[:] = flat @ vector, flat.sum(axis=1), np.vecdot(flat, flat)
    return results


def _checked(rows: Array, arrays: Array, voxels: int) -> Array:
    """The kernel trusts what it is given, and would read any memory."""
    rows = np.ascontiguousarray(rows, np.int64)
    inside = not len(rows) or rows.view(np.uint64).max() < len(arrays)
    if not (inside and arrays.size == len(arrays) * voxels):
        raise IndexError("the rows or the shape do not match the arrays")
    return rows


def _factor(mode: int, matrices: Matrices) -> Array:
    return matrices.factors[mode]


def _columns(modes: range, components: range, matrices: Matrices) -> Array:
    chosen = slice(components.start, components.stop)
    first, *rest = (matrices.factors[d][:, chosen] for d in modes)
    return columnwise([first, *rest], len(components)) if rest else first


def _right(mode: int, others: Shape, matrices: Matrices) -> Array:
    """With its rows in the order in which the steps leave the other modes."""
    ranks = [matrices.factors[d].shape[1] for d in sorted(others)]
    axes = [sorted(others).index(d) for d in others]
    right = matrices.rights[mode]
    return right.reshape(*ranks, -1).transpose(*axes, len(axes)).reshape(right.shape)


def _left(mode: int, component: Shape, matrices: Matrices) -> Array:
    left = (matrices.lefts or ())[mode]
    return left if left.ndim == 2 else left[component]


def _as_rows(recipe: Recipe, repeats: int, matrices: Matrices) -> Array:
    rows = recipe(matrices).T
    return rows if repeats == 1 else rows[:, None, :, None] * np.eye(repeats)[:, None]


def _widened(recipe: Recipe, width: int, matrices: Matrices) -> Array:
    matrix = recipe(matrices)
    return (
        matrix
        if matrix.shape[1] == width
        else np.pad(matrix, [(0, 0), (0, width - matrix.shape[1])])
    )
