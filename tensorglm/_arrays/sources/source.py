"""A source: the arrays as the user gave them, before any of them is read."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tensorglm._arrays.cohorts.cohort import BlockCohort, as_index
from tensorglm._arrays.io.grid import Grid, remedy_for
from tensorglm._arrays.io.labels import Order
from tensorglm._types import Array, Shape
from tensorglm.errors import InputError


@dataclass
class _Memory:
    #: Each row's sum, or NaN until it has been read.
    totals: Array
    has_volume: bool = False
    #: The function, and its options, that will read the arrays for a term.
    expected: tuple[Any, ...] = ()
    #: The rows for which that call was made early, and its result.
    early: tuple[Array, Any] | None = None


class Source(ABC):
    """Some of the rows that the user gave. `rows` holds their original positions."""

    #: The grid that all these subjects share.
    grid: Grid
    #: The labels of the subjects, if they came with any.
    subjects: Any = None

    def __init__(self, name: str, absent: Array) -> None:
        self.name = name
        self.rows = np.arange(len(absent))
        self._absent = absent
        # Shared with every `take`, so that what one of them has read serves them all.
        self._memory = _Memory(np.full(len(absent), np.nan))

    @abstractmethod
    def cohort(self) -> BlockCohort:
        """The subjects as they are stored: unchecked, and not yet read."""

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def missing(self) -> Array:
        """Which subjects have no array, as far as is known without reading files."""
        return self._absent[self.rows]

    @property
    def shape(self) -> Shape:
        """One subject's original shape."""
        return self.grid.shape

    @property
    def stored_grid(self) -> Grid:
        """The grid of the cohort's arrays, which is another if they were reduced before."""
        return self.grid

    @property
    def dtype(self) -> np.dtype:
        return self.cohort().dtype

    @property
    def has_volume(self) -> bool:
        """Whether a formula uses the arrays' sums."""
        return self._memory.has_volume

    def remember(self, totals: Array) -> None:
        """Keep the sums that a reading found."""
        self._memory.totals[self.rows] = totals

    def expect(self, function: Callable[..., Any], *options: Any) -> None:
        """Say that `function(source, *options)` will read these arrays."""
        self._memory.expected = self._memory.expected or (function, *options)

    def totals(self) -> Array:
        """Each subject's sum. A reading that is expected is made now, and finds them on its way."""
        memory = self._memory
        memory.has_volume = True
        if np.isnan(memory.totals[self.rows]).any() and memory.expected:
            function, *options = memory.expected
            memory.early = self.rows, function(self, *options)
        return memory.totals[self.rows]

    def read_ahead(self, *call: Any) -> Any:
        """The result of this call, if it was made early for these rows. It is handed over once."""
        memory = self._memory
        same = len(call) == len(memory.expected) and all(map(operator.is_, call, memory.expected))
        if not same or memory.early is None or not np.array_equal(memory.early[0], self.rows):
            return None
        result, memory.early = memory.early[1], None
        return result

    def identity(self, position: int) -> Hashable:
        """What is equal for two rows that name the same scan."""
        return int(self.rows[position])

    def take(self, rows: Array) -> Self:
        """The subjects at these positions, or where a boolean array is True."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        other.rows = self.rows[as_index(rows)]
        return other

    def on_grid(self, expected: Grid) -> Self:
        """These subjects, checked against the grid of a fitted model."""
        order, difference = self.grid.matched(expected)
        if difference is None and len(self.shape) != len(expected.shape):
            difference = f"has shape {self.shape}, not {expected.shape}"
        if difference is not None:
            lone = (len(self._absent), *self.shape) == expected.shape
            raise InputError(
                f"Each array in {self.name!r} {difference}. New subjects must lie on the grid "
                "that the model was fitted on, with the subjects on axis 0. "
                + ("For one subject, pass x[np.newaxis]." if lone else remedy_for(difference))
            )
        return self if order is None else self._reordered(order, expected)

    def _reordered(self, order: Order, grid: Grid) -> Self:
        raise InputError(
            f"The labels of {self.name!r} are in another order than the model's. Pass the original "
            "arrays, or put them in the model's order before they are downsized."
        )

    def label(self, position: int) -> str:
        """How messages name one subject."""
        return f"row {self.rows[position]}"

    def doubts(self) -> list[str | None]:
        """For each subject, why its header cannot be trusted about left and right."""
        return [self.grid.doubt] * len(self)

    def name_unreadable(self) -> None:  # noqa: B027
        """After one file has failed, try them all, so that one error names every bad one."""

    def require_rows(self, n: int) -> None:
        """Refuse a source that has not one array for each of the table's `n` rows."""
        if len(self) != n:
            raise InputError(
                f"{self.name!r} has {len(self)} subjects, but the data have {n} rows. "
                + self._mismatch_remedy(n)
            )

    def _mismatch_remedy(self, n: int) -> str:
        return "Give one array for each row, in the order of the rows."
