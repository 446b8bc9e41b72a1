"""The Tucker pass as a list of steps for the compiled kernel, which is optional.

Through BLAS, the pass is thousands of thin products that read X twice and take turns at Python's
lock. The kernel runs all of one subject's products in the cache, without the lock.
"""

from collections.abc import Sequence
from functools import lru_cache
from importlib import import_module
from math import prod
from typing import Any

import numpy as np

from tensorglm._types import Array, Shape

try:
    kernel: Any = import_module("tensorglm._arrays.passes._kernel")
except ImportError:
    kernel = None

# The kernel's vectors hold this many values, and may run that far past the end of a buffer.
_LANES = 4
_SUBJECT = -1


class Program:
    """Steps that read a subject's array or the workspace, and write to the workspace.

    The workspace holds the matrices and every intermediate array, from which the result is picked.
    """

    def __init__(self, shape: Shape, ranks: Shape, left_widths: Shape | None) -> None:
        self._ranks, self._size = ranks, 0
        self._steps: list[tuple[int, ...]] = []
        # Where each matrix goes, by (kind, mode, repeats).
        self._slots: dict[tuple[str, int, int], int] = {}
        self._known: dict[tuple[int, ...], tuple[int, Shape]] = {(): (_SUBJECT, shape)}

        # The two longest modes are contracted first. The last mode is the slowest to contract,
        # and the one before it reads memory in order.
        modes = range(len(shape))
        order = sorted(modes, key=lambda d: (min(shape[d], 8), d != modes[-1], d), reverse=True)
        partials = {d: self._contracted(tuple(e for e in order if e != d)) for d in order[::-1]}
        core = self._contracted(tuple(order))[0]
        blocks = []
        for mode in modes:
            source, sizes = partials[mode]
            dims = prod(sizes[:mode]), shape[mode], prod(sizes[mode + 1 :]), ranks[mode]
            right = self._slot("right", mode, 1, dims[0] * dims[2] * ranks[mode])
            blocks.append(self._step(True, source, right, *dims))
            if left_widths is not None:
                left = self._slot("left", mode, 1, shape[mode] * left_widths[mode])
                blocks[-1] = self._step(
                    True, left, blocks[-1], shape[mode], left_widths[mode], 1, ranks[mode]
                )
        widths = [prod(ranks), *(p * r for p, r in zip(left_widths or shape, ranks, strict=True))]
        spans = zip([core, *blocks], widths, strict=True)
        self._results = np.concatenate([start + np.arange(n, dtype=np.int64) for start, n in spans])
        self.width = len(self._results)
        self._table = np.array(self._steps, dtype=np.int64)

    def workspace(
        self, factors: Sequence[Array], rights: Sequence[Array], lefts: Sequence[Array] | None
    ) -> Array:
        work = np.zeros(self._size)
        matrices: Any = {"factor": factors, "right": rights, "left": lefts}
        for (kind, mode, repeats), start in self._slots.items():
            matrix = matrices[kind][mode]
            if repeats > 1:
                matrix = matrix[:, None, :, None] * np.eye(repeats)[:, None]
            work[start : start + matrix.size] = matrix.ravel()
        return work

    def run(self, piece: Array, work: Array, out: Array) -> None:
        """`piece` and `out` are contiguous float64, with one row for each subject."""
        kernel.run(piece, self._table, work, self._results, out, len(piece))

    def _contracted(self, modes: tuple[int, ...]) -> tuple[int, Shape]:
        """Where the array lies once these modes are contracted in turn, and its shape."""
        if modes not in self._known:
            source, sizes = self._contracted(modes[:-1])
            mode = modes[-1]
            before, length, after = prod(sizes[:mode]), sizes[mode], prod(sizes[mode + 1 :])
            rank = self._ranks[mode]
            # Too few trailing values to fill a vector are folded into the matrix.
            repeats = after if after < _LANES else 1
            matrix = self._slot("factor", mode, repeats, length * rank * repeats**2)
            if after < _LANES:
                target = self._step(True, source, matrix, 1, before, length * after, rank * after)
            else:
                target = self._step(False, source, matrix, before, length, after, rank)
            self._known[modes] = target, (*sizes[:mode], rank, *sizes[mode + 1 :])
        return self._known[modes]

    def _step(self, gather: bool, source: int, matrix: int, *dims: int) -> int:
        before, length, after, width = dims
        target = self._reserve(length * width if gather else before * width * after)
        self._steps.append((gather, source, matrix, target, *dims))
        return target

    def _slot(self, kind: str, mode: int, repeats: int, size: int) -> int:
        if (kind, mode, repeats) not in self._slots:
            self._slots[kind, mode, repeats] = self._reserve(size)
        return self._slots[kind, mode, repeats]

    def _reserve(self, size: int) -> int:
        self._size += size + _LANES
        return self._size - size - _LANES


program = lru_cache(maxsize=256)(Program)
