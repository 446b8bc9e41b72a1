"""What all cohorts share: they cut their subjects into blocks and run a function on each."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self, TypeVar

import numpy as np

from tensorglm._arrays.cohorts.cohort import Cohort, Kernel
from tensorglm._runtime import Settings, current, running, thread_map
from tensorglm._types import Array, Shape

T = TypeVar("T")
Rows = slice | Array
# Where a block's subjects stand in the cohort, and where they stand in the store.
Block = tuple[Rows, Rows]

BLOCK_BYTES = 2**23
WIDE_BLOCK_BYTES = 2**25
# What the blocks and results in flight may take together, however many cores there are.
_FLIGHT_BYTES = 2**28
_FIRST_WAVE = 4


class BlockCohort(Cohort):
    """Some rows of a store, with the voxels outside `mask` set to zero as they are read."""

    # Whether the subjects can be read again on every pass, and so need not be held in memory.
    rereadable = True

    def __init__(self, shape: Shape, dtype: Any, rows: Array, mask: Array | None = None) -> None:
        self.shape = tuple(shape)
        self.dtype = np.dtype(dtype)
        self.rows = rows
        self.mask = mask
        self._plans: dict[bool, list[Block]] = {}

    @abstractmethod
    def _cut(self, wide: bool) -> list[Block]:
        """Cut the rows into blocks. Wide ones spread the cost of a large result."""

    def _read(self, rows: Rows) -> Array:
        """These rows of the store. Cohorts that run their own blocks have no use for it."""
        raise NotImplementedError

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def subject_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def take(self, rows: Array) -> Self:
        return self._but(rows=self.rows[as_index(rows)])

    def masked(self, mask: Array | None) -> Self:
        """The same subjects, zero outside `mask`."""
        return self if mask is None else self._but(mask=mask)

    def kept(self) -> Self:
        """The same subjects, ready for many passes."""
        return self

    def _but(self, **changes: Any) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self) | changes, _plans={})
        return other

    def map(self, kernel: Kernel, *columns: Array) -> Array:
        plan = self._plan(False)
        if not plan:
            return self._on_nobody(kernel, columns)
        if len(plan) == 1 and isinstance(plan[0][0], slice):
            return next(self._results(kernel, columns, plan))
        stacked = None
        for (where, _), result in zip(plan, self._results(kernel, columns, plan), strict=True):
            if stacked is None:
                stacked = np.empty((len(self), *result.shape[1:]), result.dtype)
            stacked[where] = result
        assert stacked is not None
        return stacked

    def sum(self, kernel: Kernel, *columns: Array) -> Array:
        plan = self._plan(True)
        if not plan:
            return self._on_nobody(kernel, columns)
        # The first wave shows how large the results are, and so how many may be in flight.
        results = self._results(kernel, columns, plan[:_FIRST_WAVE])
        total = next(results)
        for count, result in enumerate(results):
            if count == 0:
                total = total + result  # the kernel may have returned a view, or kept its result
            else:
                total += result
        if len(plan) > _FIRST_WAVE:
            size = np.asarray(total).nbytes
            for result in self._results(kernel, columns, plan[_FIRST_WAVE:], size):
                total += result
        return total

    def fold(
        self,
        job: Callable[..., T],
        merge: Callable[[T, T], T],
        *columns: Array,
        advance: Callable[[int], Any] = lambda count: None,
    ) -> T:
        """Like `sum`, for results of any type. `merge` must leave its arguments as they are."""
        plan = self._plan(False)
        merged: list[T] = []
        for (where, _), result in zip(plan, self._results(job, columns, plan), strict=True):
            merged = [merge(merged[0], result) if merged else result]
            advance(count_rows(where))
        return merged[0]

    def _plan(self, wide: bool) -> list[Block]:
        if wide not in self._plans:
            self._plans[wide] = self._cut(wide) if len(self) else []
        return self._plans[wide]

    def _on_nobody(self, kernel: Kernel, columns: Sequence[Array]) -> Array:
        return kernel(np.empty((0, *self.shape), self.dtype), *columns)

    def _copied_bytes(self, plan: list[Block]) -> int:
        """The memory that reading one block takes."""
        return max(count_rows(rows) for _, rows in plan) * self.subject_bytes

    def _results(
        self,
        job: Callable[..., T],
        columns: Sequence[Array],
        plan: list[Block],
        result_bytes: int = 0,
    ) -> Iterator[T]:
        def run(block: Block) -> T:
            where, rows = block
            return job(sealed(self._read(rows), self.mask), *(column[where] for column in columns))

        settings = current()
        room = max(2, _FLIGHT_BYTES // (1 + self._copied_bytes(plan) + 2 * result_bytes))
        if settings.threads <= room:
            yield from thread_map(run, plan)
            return
        # thread_map reads the number of threads when it is first advanced.
        results = thread_map(run, plan)
        with running(Settings(room, settings.progress)):
            first = next(results)
        yield first
        del first
        yield from results


def sealed(block: Array, mask: Array | None) -> Array:
    """A block as kernels get it: zero outside the mask, and read-only."""
    block = block.view() if mask is None else np.where(mask, block, block.dtype.type(0))
    block.flags.writeable = False
    return block


def as_index(rows: Any) -> Array:
    """Positions or a boolean selection, as an array that can index even when it is empty."""
    rows = np.asarray(rows)
    return rows if rows.size else rows.astype(np.intp)


def first_voxel(array: Array) -> Array:
    """Each subject's first value."""
    return np.moveaxis(array, 0, -1)[(0,) * (array.ndim - 1)]


def count_rows(rows: Rows) -> int:
    return rows.stop - rows.start if isinstance(rows, slice) else len(rows)


def as_slice(rows: Array) -> Rows:
    """A slice where the rows are consecutive, because slicing does not copy."""
    if len(rows) and rows[-1] - rows[0] == len(rows) - 1 and (np.diff(rows) == 1).all():
        return slice(int(rows[0]), int(rows[-1]) + 1)
    return rows


def cut_in_order(rows: Array, size: int) -> list[Block]:
    """Blocks of nearly equal length, at most `size`, in the order of the subjects."""
    count = -(-len(rows) // max(1, size))
    edges = [len(rows) * k // count for k in range(count + 1)]
    return [(slice(a, b), as_slice(rows[a:b])) for a, b in zip(edges, edges[1:], strict=False)]


def cut_at(rows: Array, edges: Array) -> list[Block]:
    """Blocks in the order of the store, none of which crosses an edge."""
    order = np.argsort(rows, kind="stable")
    stops = np.searchsorted(rows[order], edges)
    size = int(np.diff(edges).max())
    plan: list[Block] = []
    for start, stop in zip(stops, stops[1:], strict=False):
        # Repeated rows could otherwise make a block many times the size of its chunk.
        for first in range(start, stop, 2 * size):
            where = order[first : min(stop, first + 2 * size)]
            plan.append((as_slice(where), as_slice(rows[where])))
    return plan
