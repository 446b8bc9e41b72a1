"""A cohort: one array for each subject, reached through functions run on blocks of subjects."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any, Self, TypeVar

import numpy as np

from tensorglm._runtime import thread_map
from tensorglm._types import Array, Shape

# kernel(block, *columns): `block` is (b, *shape), read-only, finite and of any real dtype and
# layout; each column is cut to the same b subjects. Kernels widen it a little at a time.
Kernel = Callable[..., Array]
T = TypeVar("T")
Rows = slice | Array
# Where a block's subjects stand in the cohort, and where they stand in the store.
Block = tuple[Rows, Rows]
Job = Callable[..., T]
# Makes one result of several, and leaves them as they are. A cluster merges merged ones again.
Merge = Callable[[Iterable[T]], T]

BLOCK_BYTES = 2**23
WIDE_BLOCK_BYTES = 2**25
# What the blocks and results in flight may take together, however many cores there are.
_FLIGHT_BYTES = 2**28
_FIRST_WAVE = 4


class RowKernel(ABC):
    """A kernel that can also read chosen subjects of a larger array, which spares copying them."""

    @abstractmethod
    def __call__(self, block: Array, *columns: Array) -> Array: ...

    @abstractmethod
    def on_rows(self, arrays: Array, rows: Array, *columns: Array) -> Array:
        """The same as for the block `arrays[rows]`."""


class Cohort(ABC):
    """Arrays in the coordinates that the fit works in. Subclasses differ in who runs the blocks."""

    shape: Shape
    #: The blocks are held by a cluster's workers, out of reach of other processes.
    remote = False

    @abstractmethod
    def __len__(self) -> int:
        """The number of subjects."""

    @abstractmethod
    def take(self, rows: Array) -> "Cohort":
        """The subjects at these positions (any order, repeats allowed), without copying X."""

    @abstractmethod
    def map(self, kernel: Kernel, *columns: Array) -> Array:
        """Stack the kernel's per-subject results, (b, ...) each, in the order of the subjects."""

    @abstractmethod
    def sum(self, kernel: Kernel, *columns: Array) -> Array:
        """Add up the kernel's results, in an order that does not depend on the threads."""


def widened(block: Array, values: int) -> Iterator[tuple[slice, Array]]:
    """Runs of a block's subjects, of about this many values each, as contiguous float64."""
    step = max(1, values * len(block) // max(1, block.size))
    for start in range(0, len(block), step):
        rows = slice(start, start + step)
        yield rows, np.require(block[rows], np.float64, ["C", "A"])


class BlockCohort(Cohort):
    """Some rows of a store, with the voxels outside `mask` set to zero as they are read."""

    # Whether the subjects can be read again on every pass, and so need not be held in memory.
    rereadable = True
    # How many copies of a block exist while it is read.
    copies = 1

    def __init__(self, shape: Shape, dtype: Any, rows: Array, mask: Array | None = None) -> None:
        self.shape = tuple(shape)
        self.dtype = np.dtype(dtype)
        self.rows = rows
        self.mask = mask
        self._cuts: dict[bool, list[Block]] = {}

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
        vars(other).update(vars(self) | changes, _cuts={})
        return other

    def map(self, kernel: Kernel, *columns: Array) -> Array:
        blocks = self._blocks(False)
        if not blocks:
            return kernel(np.empty((0, *self.shape), self.dtype), *columns)
        results = self._results(kernel, columns, blocks)
        first = next(results)
        if len(blocks) == 1 and isinstance(blocks[0][0], slice):
            return first
        stacked = np.empty((len(self), *first.shape[1:]), first.dtype)
        stacked[blocks[0][0]] = first
        for (where, _), result in zip(blocks[1:], results, strict=True):
            stacked[where] = result
        return stacked

    def sum(self, kernel: Kernel, *columns: Array) -> Array:
        blocks = self._blocks(True)
        if not blocks:
            return self.map(kernel, *columns)
        # The first wave shows how large the results are, and so how many may be in flight. It
        # also makes the total our own: a kernel may return a view, or keep its result.
        total = reduce(operator.add, self._results(kernel, columns, blocks[:_FIRST_WAVE]))
        if rest := blocks[_FIRST_WAVE:]:
            for result in self._results(kernel, columns, rest, np.asarray(total).nbytes):
                total += result
        return total

    def fold(self, job: Job[T], merge: Merge[T], advance: Job[Any] = lambda count: None) -> T:
        """Merge the results of `job(block, positions)`, in the order of the blocks."""
        blocks = self._blocks(False)

        def counted(results: Iterator[T]) -> Iterator[T]:
            for (where, _), result in zip(blocks, results, strict=True):
                advance(count_rows(where))
                yield result

        return merge(counted(self._results(job, [np.arange(len(self))], blocks)))

    def _blocks(self, wide: bool) -> list[Block]:
        if wide not in self._cuts:
            self._cuts[wide] = self._cut(wide) if len(self) else []
        return self._cuts[wide]

    def _run(self, job: Job[T], rows: Rows, columns: list[Array]) -> T:
        return job(sealed(self._read(rows), self.mask), *columns)

    def _results(
        self, job: Job[T], columns: Sequence[Array], blocks: list[Block], result_bytes: int = 0
    ) -> Iterator[T]:
        def run(block: Block) -> T:
            where, rows = block
            return self._run(job, rows, [column[where] for column in columns])

        copied = self.copies * max(count_rows(rows) for _, rows in blocks) * self.subject_bytes
        return thread_map(run, blocks, max(2, _FLIGHT_BYTES // (1 + copied + 2 * result_bytes)))


def sealed(block: Array, mask: Array | None) -> Array:
    """A block as kernels get it: zero outside the mask, and read-only."""
    block = block.view() if mask is None else np.where(mask, block, block.dtype.type(0))
    block.flags.writeable = False
    return block


def as_index(rows: Any) -> Array:
    """Positions or a boolean selection, as an array that can index even when it is empty."""
    rows = np.asarray(rows)
    return rows if rows.size else rows.astype(np.intp)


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
    return [(slice(a, b), as_slice(rows[a:b])) for a, b in pairwise(edges)]


def cut_at(rows: Array, edges: Array) -> list[Block]:
    """Blocks in the order of the store, none of which crosses an edge."""
    order = np.argsort(rows, kind="stable")
    stops = np.searchsorted(rows[order], edges)
    most = 2 * int(np.diff(edges).max())
    # Repeated rows could otherwise make a block many times the size of its chunk.
    runs = (order[k : min(b, k + most)] for a, b in pairwise(stops) for k in range(a, b, most))
    return [(as_slice(where), as_slice(rows[where])) for where in runs]
