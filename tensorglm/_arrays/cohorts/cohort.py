"""A cohort: one array per subject, reached only through functions run on blocks of subjects."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from tensorglm._types import Array, Shape

# kernel(block, *columns): `block` is (b, *shape), read-only, finite and of any real dtype and
# layout; each column is cut to the same b subjects. Kernels widen it a little at a time.
Kernel = Callable[..., Array]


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
