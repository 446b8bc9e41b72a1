"""A cohort that has been reduced once and remembers its grid, and its use as a term's arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from tensorglm._arrays.bases.cells import on_voxels
from tensorglm._arrays.bases.geometry import Coverage, Geometry, same_matrix
from tensorglm._arrays.bases.masks import Present, touch_counts
from tensorglm._arrays.bases.reduction import Reduction, composed
from tensorglm._arrays.cohorts.arrays import MemoryCohort
from tensorglm._arrays.cohorts.cohort import as_index, as_slice
from tensorglm._arrays.io.grid import Grid
from tensorglm._arrays.sources.source import Source
from tensorglm._arrays.symmetry import Tied, require_masked_diagonal, require_one_basis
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
    """Reduced arrays, with each one's number, its scan, and its original sum and footprint."""

    values: Array
    numbers: Array
    scans: Array
    totals: Array
    footprints: Array

    def take(self, rows: Any) -> "Subjects":
        return Subjects(*(field[rows] for field in vars(self).values()))


class DownsizedRow(np.ndarray):
    """One subject's reduced array, which remembers its cohort in a list or a table's column.

    Whatever is computed from it is a plain array.
    """

    #: The cohort's `Origin`, then the subject's number, scan, sum and footprint.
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
    footprints = np.fromiter((tag[4] for tag in tags), object)
    origin = origins[0]
    if len(origins) > 1:
        scans = scans * len(origins) + [origins.index(tag[0]) for tag in tags]
        constant = np.all([each.geometry.constant for each in origins], axis=0)
        origin = Origin(replace(geometry, coverage=Coverage(constant)), origin.notes, 0)
    return Downsized(Subjects(np.array(rows), numbers, scans, totals, footprints), missing, origin)


class DownsizedSource(Source):
    """A `Downsized` as a term's arrays. Its grid is the original one; its cohort is reduced."""

    def __init__(self, downsized: Downsized, name: str) -> None:
        super().__init__(name, downsized.missing)
        self._downsized, self._earlier = downsized, downsized._geometry
        self.grid, self.notes = self._earlier.grid, downsized._origin.notes

    @property
    def stored_grid(self) -> Grid:
        return self.grid if self._on_voxels else Grid(self._earlier.working_shape)

    @property
    def scans(self) -> Array:
        return self._downsized._subjects.scans[self._places]

    @property
    def footprints(self) -> Array:
        return self._downsized._subjects.footprints[self._places]

    @property
    def _places(self) -> Array:
        return self._downsized._places[self.rows]

    @property
    def _on_voxels(self) -> bool:
        return all(matrix is None for matrix in self._earlier.matrices)

    def cohort(self) -> MemoryCohort:
        return MemoryCohort(self._downsized._subjects.values, self._places)

    def totals(self) -> Array:
        return self._downsized._subjects.totals[self._places]

    def check_options(self, mask: Any, transform: str | None, cells: bool) -> None:
        """Refuse what would have had to come before the steps that are done."""
        earlier = self._earlier
        untouched = not (earlier.transform or earlier.reduction.multiplies)
        allowed = untouched and not (cells and earlier.cells)
        if mask is not None and not (allowed and isinstance(mask, Present)):
            raise InputError(
                f"{self.name!r} is already downsized, so its voxels can no longer be masked. "
                "Give mask= to downsize instead."
            )
        if transform is not None and not allowed:
            raise InputError(
                f"{self.name!r} is already transformed, or downsized by more than one step of "
                "cells, so its values can no longer be transformed. Give transform= to downsize."
            )

    def check_tied(self, tied: Tied, diagonal: bool) -> None:
        """Refuse earlier steps that a symmetric term would not have taken."""
        if not (diagonal or self._earlier.transform == "tangent"):
            require_masked_diagonal(self._earlier.mask, self.shape, tied, self.name)
        require_one_basis(self._earlier.matrices, tied, self.name)

    def followed_by(self, later: Geometry) -> Geometry:
        """The geometry of both reductions, from the original grid."""
        earlier = self._earlier
        coverage: Any = earlier.covered()
        numbers = np.sort(self._downsized._subjects.numbers[self._places])
        if not np.array_equal(numbers, np.arange(self._downsized._origin.count)):
            coverage = partial(_coverage_of_part, self.cohort(), earlier)
        return replace(
            earlier,
            matrices=composed(earlier.matrices, later.matrices),
            description=", then ".join(filter(None, (earlier.description, later.description))),
            cells=later.cells if self._on_voxels and not earlier.transform else earlier.cells,
            transform=earlier.transform or later.transform,
            present=" and ".join(filter(None, (earlier.present, later.present))),
            coverage=coverage,
            tied=later.tied,
        )

    def remaining(self, model: Geometry) -> Reduction:
        """The steps that take the cohort the rest of the way to a model's coordinates."""
        own = self._earlier
        mismatch = InputError(
            f"{self.name!r} was downsized with another mask or basis ({_steps(own)}) than the "
            f"model uses ({_steps(model)}); what is learned, such as pca or present, differs "
            "between cohorts. Pass the original arrays or paths, or rows of the fit's own cohort."
        )
        if not (own.transform or own.reduction.multiplies) and own.cells in (None, model.cells):
            # The model's mask may go further than this one, but only by whole cells or voxels.
            kept = model.kept if own.cells else model.mask
            inside = np.ones(own.shape, bool) if own.mask is None else own.mask
            if kept is not None:
                inside = inside & on_voxels(kept, own.shape, own.cells)
            if not np.all(inside == (True if model.mask is None else model.mask)):
                raise mismatch
            if own.cells or kept is None or model.cells is None:
                return replace(model.reduction, cells=None if own.cells else model.cells, kept=kept)
            if own.same_voxels(model) or model.present:
                return replace(model.reduction, kept=model.kept)
        if not (own.same_voxels(model) and own.same_values(model)):
            raise mismatch
        steps: list[Array | None] = []
        for done, wanted in zip(own.matrices, model.matrices, strict=True):
            if same_matrix(done, wanted):
                steps.append(None)
            elif done is None:
                steps.append(wanted)
            else:
                wanted = np.eye(len(done)) if wanted is None else wanted
                steps.append(np.linalg.lstsq(done, wanted)[0])
                if not same_matrix(wanted, done @ steps[-1]):
                    raise mismatch
        return Reduction(matrices=steps)


def _steps(geometry: Geometry) -> str:
    steps = (geometry.description, geometry.present, geometry.transform)
    return ", ".join(filter(None, steps)) or "none"


def _coverage_of_part(cohort: MemoryCohort, geometry: Geometry) -> Coverage:
    """The voxels of these subjects are gone, so the overlap is by cell, or is not known."""
    if geometry.reduction.multiplies:
        return Coverage(geometry.constant)
    counts = on_voxels(touch_counts(cohort), geometry.shape, geometry.cells)
    return Coverage(geometry.constant | (counts == 0), counts)
