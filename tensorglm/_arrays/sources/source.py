"""A source: the arrays as the user gave them, before any of them is read."""

import copy
from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from tensorglm._arrays.cohorts.blocks import BlockCohort, as_index
from tensorglm._arrays.io.grid import Grid
from tensorglm._types import Array, Shape
from tensorglm.errors import InputError


class Source(ABC):
    """Some of the rows that the user gave. `rows` holds their original positions."""

    #: The grid that all these subjects share.
    grid: Grid

    def __init__(self, name: str, absent: Array) -> None:
        self.name = name
        self.rows = np.arange(len(absent))
        self._absent = absent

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

    def take(self, rows: Array) -> Self:
        """The subjects at these positions, or where a boolean array is True."""
        other = copy.copy(self)
        other.rows = self.rows[as_index(rows)]
        return other

    def on_grid(self, expected: Grid) -> Self:
        """These subjects, checked against the grid of a fitted model."""
        difference = self.grid.difference(expected)
        if difference is None and self.shape != expected.shape:
            difference = f"has shape {self.shape}, not {expected.shape}"
        if difference is not None:
            lone = (len(self._absent), *self.shape) == expected.shape
            raise InputError(
                f"Each array in {self.name!r} {difference}. New subjects must lie on the grid "
                "that the model was fitted on, with the subjects on axis 0. "
                + ("For one subject, pass x[np.newaxis]." if lone else "Resample them to it.")
            )
        return self

    def label(self, position: int) -> str:
        """How messages name one subject."""
        return f"row {self.rows[position]}"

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
