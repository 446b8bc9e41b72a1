"""A cohort that has been reduced once, and remembers the grid it came from."""

from typing import Any

import numpy as np

from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._arrays.cohorts.blocks import as_index
from tensorglm._arrays.cohorts.memory import MemoryCohort
from tensorglm._arrays.sources.source import Source
from tensorglm._types import Array, Shape
from tensorglm.errors import InputError


class Downsized:
    """A cohort in the coordinates of a basis, as `downsize` returns it.

    Use it as a term's `x`: estimates still map back to the original grid. Indexing selects rows
    and gives another `Downsized`; one integer gives that subject's array.

    Attributes
    ----------
    shape : tuple of int
        The number of subjects, then one subject's reduced shape.
    original_shape : tuple of int
        One subject's shape before the reduction.
    missing : ndarray of bool, shape (n,)
        The subjects that had no array. Their rows are NaN.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorglm as tg
    >>> small = tg.downsize(np.ones((5, 8, 8)), tg.dct((2, 3)))
    >>> small[:2]
    <Downsized: 2 subjects, 8 x 8 reduced to 2 x 3 by dct((2, 3))>
    >>> np.asarray(small).shape
    (5, 2, 3)
    """

    def __init__(self, values: Array, geometry: Geometry, notes: tuple[str, ...] = ()) -> None:
        self._values = values.view()
        self._values.flags.writeable = False
        self._geometry = geometry
        self._notes = notes
        self.shape: Shape = values.shape
        self.original_shape = geometry.shape
        self.missing: Array = np.isnan(values.T[(0,) * (values.ndim - 1)])

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, rows: Any) -> Any:
        if isinstance(rows, int | np.integer):
            return self._values[rows]
        if isinstance(rows, tuple) and len(rows) == 2 and rows[1] is Ellipsis:
            rows = rows[0]  # as scikit-learn selects rows
        if not isinstance(rows, slice):
            if isinstance(rows, tuple) or np.ndim(rows) != 1:
                raise InputError(
                    "A downsized cohort is indexed by rows only: a slice, positions or booleans. "
                    "For its values, use np.asarray(...)."
                )
            rows = as_index(rows)
        return Downsized(self._values[rows], self._geometry, self._notes)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self._values, dtype, copy=copy)

    def __repr__(self) -> str:
        before, after = (" x ".join(map(str, s)) for s in (self.original_shape, self.shape[1:]))
        by = f" by {self._geometry.description}" if self._geometry.description else ""
        return f"<Downsized: {len(self)} subjects, {before} reduced to {after}{by}>"


class DownsizedSource(Source):
    """A `Downsized` as a term's arrays. Its grid is the original one; its cohort is reduced."""

    def __init__(self, downsized: Downsized, name: str) -> None:
        super().__init__(name, downsized.missing)
        self.downsized, self.grid = downsized, downsized._geometry.grid

    def cohort(self) -> MemoryCohort:
        return MemoryCohort(np.asarray(self.downsized), self.rows)
