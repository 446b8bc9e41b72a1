"""A cohort that has been reduced once, and remembers the grid it came from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tensorglm._arrays.bases.geometry import Coverage, Geometry
from tensorglm._arrays.cohorts.blocks import as_index, as_slice
from tensorglm._types import Array, Shape
from tensorglm.errors import InputError


@dataclass(frozen=True, eq=False)
class Origin:
    """What `downsize` did, and to how many subjects."""

    geometry: Geometry
    notes: tuple[str, ...]
    count: int


@dataclass(frozen=True, eq=False)
class Subjects:
    """Reduced arrays, with each one's number among those downsized, its scan and its first sum."""

    values: Array
    numbers: Array
    scans: Array
    totals: Array

    def take(self, rows: Any) -> "Subjects":
        return Subjects(*(field[rows] for field in vars(self).values()))


class DownsizedRow(np.ndarray):
    """One subject's reduced array, which remembers its cohort in a list or a table's column.

    Whatever is computed from it is a plain array.
    """

    #: The cohort's `Origin`, then the subject's number, scan and sum.
    tag: tuple[Any, ...] = ()

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)

    def __repr__(self) -> str:
        return repr(self.view(np.ndarray))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _tagged, (self.view(np.ndarray), self.tag)

    def __deepcopy__(self, memo: Any) -> "DownsizedRow":
        return _tagged(np.array(self), self.tag)


def _tagged(values: Array, tag: tuple[Any, ...]) -> DownsizedRow:
    row = values.view(DownsizedRow)
    row.tag = tag
    return row


class Downsized:
    """A cohort in the coordinates of a basis, as `downsize` returns it.

    Use it as a term's `x`: estimates still map back to the original grid. Indexing selects rows
    and gives another `Downsized`; one integer gives that subject's array. It can be stored as a
    column of a pandas table, whose rows may then be filtered or sorted.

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

    def __init__(self, subjects: Subjects, missing: Array, origin: Origin) -> None:
        subjects.values.flags.writeable = False
        self._subjects, self._origin, self._geometry = subjects, origin, origin.geometry
        self.shape: Shape = (len(missing), *subjects.values.shape[1:])
        self.original_shape = origin.geometry.shape
        self.missing = missing
        # Missing subjects take no room, so this is where each row's array is.
        self._places = np.cumsum(~missing) - 1

    def __len__(self) -> int:
        return len(self.missing)

    def __iter__(self) -> Iterator[Array]:
        return (self[row] for row in range(len(self)))

    def __getitem__(self, rows: Any) -> Any:
        if isinstance(rows, int | np.integer):
            if self.missing[rows]:
                return np.broadcast_to(np.nan, self.shape[1:])
            values, *rest = vars(self._subjects.take(self._places[rows])).values()
            return _tagged(values, (self._origin, *rest))
        if isinstance(rows, tuple) and len(rows) == 2 and rows[1] is Ellipsis:
            rows = rows[0]  # as scikit-learn selects rows
        if not isinstance(rows, slice):
            if isinstance(rows, tuple) or np.ndim(rows) != 1:
                raise InputError(
                    "A downsized cohort is indexed by rows only: a slice, positions or booleans. "
                    "For its values, use np.asarray(...)."
                )
            rows = as_index(rows)
        places = as_slice(self._places[rows][~self.missing[rows]])
        return Downsized(self._subjects.take(places), self.missing[rows], self._origin)

    # With `__array__` in its place, pandas would not split the cohort into a column of subjects.
    @property
    def __array_interface__(self) -> dict[str, Any]:
        return self._values.__array_interface__

    @cached_property
    def _values(self) -> Array:
        if not self.missing.any():
            return self._subjects.values
        values = np.full(self.shape, np.nan)
        values[~self.missing] = self._subjects.values
        values.flags.writeable = False
        return values

    def __repr__(self) -> str:
        before, after = (" x ".join(map(str, s)) for s in (self.original_shape, self.shape[1:]))
        by = f" by {self._geometry.description}" if self._geometry.description else ""
        return f"<Downsized: {len(self)} subjects, {before} reduced to {after}{by}>"


def gathered(entries: Sequence[Any], missing: Array, name: str) -> Downsized | None:
    """The cohort of a column whose entries came from `downsize`; None for any other column."""
    rows = [entry for entry, absent in zip(entries, missing, strict=True) if not absent]
    tags = [row.tag for row in rows if isinstance(row, DownsizedRow) and row.tag]
    if not tags:
        return None
    origins = list({id(tag[0]): tag[0] for tag in tags}.values())
    geometry = origins[0].geometry
    if len(tags) < len(rows) or not all(geometry.same_coordinates(o.geometry) for o in origins):
        raise InputError(
            f"Some entries of {name!r} were downsized, and others were not, or by another mask, "
            "transform or basis. Downsize all the subjects in one call."
        )
    numbers, scans, totals = (np.array([tag[i] for tag in tags]) for i in (1, 2, 3))
    origin = origins[0]
    if len(origins) > 1:
        scans = scans * len(origins) + [origins.index(tag[0]) for tag in tags]
        constant = np.all([each.geometry.constant for each in origins], axis=0)
        origin = Origin(replace(geometry, coverage=Coverage(constant)), origin.notes, 0)
    return Downsized(Subjects(np.array(rows), numbers, scans, totals), missing, origin)
