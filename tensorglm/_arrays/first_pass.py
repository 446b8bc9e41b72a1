"""The one read of a source: check every value, note what varies, and reduce or hold it."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np

from tensorglm._arrays.bases.cells import occupied_box
from tensorglm._arrays.bases.geometry import Coverage
from tensorglm._arrays.bases.reduction import ProjectedCohort, Reduction
from tensorglm._arrays.bases.tangent import NotCovariance
from tensorglm._arrays.bases.transforms import TRANSFORMS, OutsideDomain
from tensorglm._arrays.cohorts.arrays import MemoryCohort
from tensorglm._arrays.cohorts.cohort import BlockCohort, Cohort
from tensorglm._arrays.cohorts.scans import PackedCohort, packed
from tensorglm._arrays.io.scan import ReadFailure
from tensorglm._arrays.measures import (
    FLAWS,
    TOTAL,
    Footprints,
    Watch,
    WatchedCohort,
    footprints_of,
    measure,
    measure_fully,
)
from tensorglm._arrays.screening import Details
from tensorglm._arrays.sources.source import Source
from tensorglm._arrays.symmetry import Asymmetric, Tied, require_symmetric
from tensorglm._limits import available_memory, require_memory
from tensorglm._runtime import progress_bar, running, this_call
from tensorglm._types import Array, Shape
from tensorglm.errors import InputError

# Below this, a reduced cohort is held in memory without a second thought.
_MODEST_BYTES = 2**28
_CHECK_EVERY = 2**26


class BadValue(Exception):
    """(position, voxel, value, a position with no NaN there). A voxel of None means all."""


@dataclass
class Survey:
    """What is known of some subjects. The maps have one subject's shape."""

    #: For each block, its positions, their measures, what `Surveyor.keep` returned, and their
    #: footprints if those were asked for.
    parts: list[tuple[Array, Array, Any, Array | None]]
    #: The first subject, and where any other differs from it, unless it is zero there.
    example: Array
    varies: Array | None
    #: How many subjects are not zero within `box`, outside which none is; and how many are NaN.
    box: Any
    touched: Array
    blank: Array | None

    @property
    def coverage(self) -> Coverage:
        """Of a survey that `Surveyor.merge` made."""
        overlap = self.touched.astype(np.min_scalar_type(self.touched.max()), order="C")
        same = True if self.varies is None else ~self.varies
        constant = np.where(self.example != 0, same, self.touched == 0)
        return Coverage(np.ascontiguousarray(constant), overlap)


@dataclass(frozen=True)
class Surveyor:
    """What is done to each block, and how the findings are merged."""

    count: int
    mask: Array | None = None
    #: Whether a NaN that all subjects share is allowed.
    training: bool = True
    reduction: Reduction = Reduction()
    #: Called with the positions and the reduced block.
    keep: Any = None
    tied: Tied | None = None
    records_footprints: bool = False

    def __call__(self, block: Array, positions: Array) -> Survey:
        box = occupied_box(block)
        measures, blank = measure_fully(block, box), None
        if self.mask is not None:
            mask = self._fortran_mask if block[0].flags.f_contiguous else self.mask
            block = np.where(mask, block, block.dtype.type(0))
        flags = self._checked_nans(block, positions) if measures[:, FLAWS].any() else None
        if self.tied is not None:
            require_symmetric(block, positions, self.tied)
        if flags is not None:
            block, blank = np.where(flags, block.dtype.type(0), block), self._counted(flags)
        reduced = replace(self.reduction, fill=False).of(block, positions)
        footprints = footprints_of(block) if self.records_footprints else None
        parts = [(positions, measures, self.keep and self.keep(positions, reduced), footprints)]
        example, varies = block[0], None
        if len(block) > 1:
            example, varies = example.copy("K"), np.asarray((block != example).any(axis=0))
        return Survey(
            parts, example, varies, box, self._counted(block[(slice(None), *box)] != 0), blank
        )

    def merge(self, surveys: Iterable[Survey]) -> Survey:
        surveys = iter(surveys)
        first = next(surveys)
        example = first.example
        varies = np.zeros_like(example, bool)
        touched = np.zeros_like(example, np.min_scalar_type(self.count))
        total = Survey([], example, varies, (...,), touched, None)
        for count, survey in enumerate(chain([first], surveys), 1):
            if count.bit_count() == 1:  # now and then, look where the first may still be like all
                inside = occupied_box(((example != 0) & ~varies)[np.newaxis])
            if not self.reduction.fill:
                _require_one_background(first, survey)
            total.parts += survey.parts
            touched[survey.box] += survey.touched
            varies[inside] |= survey.example[inside] != example[inside]
            if survey.varies is not None:
                varies |= survey.varies
            if survey.blank is not None:
                earlier = 0 if total.blank is None else total.blank
                total.blank = np.add(earlier, survey.blank, dtype=np.int32)
        return total

    @cached_property
    def _fortran_mask(self) -> Array:
        # Combining arrays of different layouts costs several times as much.
        return np.asfortranarray(self.mask)

    def _counted(self, flags: Array) -> Array:
        if len(flags) == 1:
            return flags[0].view(np.uint8)
        return flags.sum(axis=0, dtype=np.min_scalar_type(len(flags)))

    def _checked_nans(self, block: Array, positions: Array) -> Array:
        """Where the block is NaN, if that is allowed there."""
        blank = np.isnan(block)
        used = block[0].size if self.mask is None else np.count_nonzero(self.mask)
        for position, subject in zip(positions, blank, strict=True):
            if np.count_nonzero(subject) == used:
                raise BadValue(position, None, np.nan, position)
        allowed = blank if self.reduction.fill else blank.all(axis=0) & self.training
        if (flawed := ~(np.isfinite(block) | allowed)).any():
            where = _first_true(flawed)
            other = positions[blank[(slice(None), *where[1:])].argmin()]
            raise BadValue(positions[where[0]], where[1:], float(block[where]), other)
        return blank


def _require_one_background(one: Survey, other: Survey) -> None:
    for a, b in ((other, one), (one, other)):
        if a.blank is not None:
            own = a.blank > 0 if b.blank is None else (a.blank > 0) & (b.blank == 0)
            if own.any():
                raise BadValue(a.parts[0][0][0], _first_true(own), np.nan, b.parts[0][0][0])


def _first_true(flags: Array) -> Any:
    return tuple(map(int, np.unravel_index(flags.argmax(), flags.shape)))


@dataclass(frozen=True)
class Reading:
    """The cohort, and what was found on the way."""

    cohort: Cohort
    #: The voxels that were used, without any that are NaN in every subject.
    mask: Array | None
    coverage: Coverage | Callable[[], Coverage]
    #: How many subjects are NaN at each voxel, if any is.
    blank: Array | None
    measures: Array
    details: Details
    footprints: Footprints
    #: Set if the arrays were left where the user has them.
    watch: Watch | None = None


def read(
    source: Source,
    mask: Array | None,
    reduction: Reduction,
    *,
    training: bool,
    final: bool = True,
    single: bool = False,
    tied: Tied | None = None,
) -> Reading:
    """Read `source`. In training a NaN background that all share joins the mask.

    What is not `final` is only learned from and reduced further, so it is held more compactly.
    `single` allows a large result to be held in single precision. The arrays must be symmetric in
    the `tied` modes.
    """
    if not len(source):
        raise InputError(f"{source.name!r} has no subjects left; at least one is needed.")
    with running(), explaining(source, reduction, training):
        raw = source.cohort()
        # The first subject and two more are alive at once, with the flags that check them.
        require_memory(
            3 * raw.subject_bytes + 4 * math.prod(raw.shape),
            f"Reading arrays of shape {raw.shape} from {source.name!r}",
            "Crop or resample them first.",
        )
        holder = _holder(source.name, raw, reduction, final, single, tied is not None)
        surveyor = Surveyor(len(raw), mask, training, reduction, tied=tied)
        if holder is not None:
            reading = _surveyed(source.name, raw, surveyor, holder)
        else:
            reading = _left_in_place(source.name, raw.kept(), surveyor)
    source.remember(reading.measures[:, TOTAL])
    return reading


def _holder(
    name: str, raw: BlockCohort, reduction: Reduction, final: bool, single: bool, tied: bool
) -> Any:
    """None if the arrays stay where they are."""
    shape = (len(raw), *reduction.shape(raw.shape))
    dtype = _held_type(shape, single) if reduction.computes else raw.dtype
    n_bytes = math.prod(shape) * dtype.itemsize
    if raw.rereadable:
        # A store stays where it is if its reduction would not fit, or would hardly be smaller.
        smaller = 2 * n_bytes <= len(raw) * raw.subject_bytes or isinstance(raw, MemoryCohort)
        # A modest copy without its diagonal spares masking that on every pass.
        copied = tied and n_bytes <= _MODEST_BYTES
        if not (copied or (reduction.computes and _worth_holding(n_bytes, smaller and final))):
            return None
    elif not final and n_bytes > _MODEST_BYTES:
        return PackedHolder(name, shape, reduction.computes)
    return DenseHolder(name, shape, dtype, reduction.computes)


def _held_type(shape: Shape, single: bool) -> np.dtype:
    return np.dtype("f4" if single and 8 * math.prod(shape) > _MODEST_BYTES else float)


def _worth_holding(n_bytes: int, smaller: bool) -> bool:
    return n_bytes <= _MODEST_BYTES or (smaller and 2 * n_bytes <= available_memory())


def _surveyed(name: str, raw: BlockCohort, surveyor: Surveyor, holder: Any = None) -> Reading:
    if holder is not None:
        surveyor = replace(
            surveyor,
            keep=_sent_back if raw.remote else holder.put,
            records_footprints=surveyor.training and surveyor.reduction.computes,
        )
    elif surveyor.reduction.transform is None:  # then no later step has anything to check
        surveyor = replace(surveyor, reduction=Reduction(surveyor.reduction.fill))
    with progress_bar(f"Reading {name}", len(raw)) as advance:
        survey = raw.fold(surveyor, surveyor.merge, advance)
    measures, mask = np.empty((len(raw), 5)), surveyor.mask
    recorded = np.empty(len(raw), object)
    for positions, found, block, own in survey.parts:
        measures[positions], recorded[positions] = found, own
        if block is not None:
            holder.put(positions, block)
    blank = survey.blank if survey.blank is not None and survey.blank.any() else None
    if blank is not None and not surveyor.reduction.fill:
        mask = np.ascontiguousarray((blank == 0) & (True if mask is None else mask))
    cohort = raw if holder is None else holder.cohort()
    footprints = recorded if surveyor.records_footprints else cohort
    return Reading(cohort, mask, survey.coverage, blank, measures, measures.__getitem__, footprints)


def _sent_back(positions: Array, block: Array) -> Array:
    return block


def _left_in_place(name: str, raw: BlockCohort, surveyor: Surveyor) -> Reading:
    """The cohort is a view of the user's arrays, unless they are small enough to copy."""
    reduction, in_memory = surveyor.reduction, isinstance(raw, MemoryCohort)
    copy = raw.owned() if isinstance(raw, MemoryCohort) and surveyor.training else None
    own = raw if copy is None else copy
    unchecked = reduction.transform is None and surveyor.tied is None
    measures = own.map(measure) if in_memory and unchecked else None
    if measures is None or measures[:, FLAWS].any():
        reading = _surveyed(name, own, surveyor)
        watch = Watch(name, raw, reading.measures, this_call())
    else:
        watch = Watch(name, raw, measures, this_call())
        coverage = partial(_coverage, own, surveyor.mask, watch if copy is None else None)
        reading = Reading(own, surveyor.mask, coverage, None, measures, partial(_details, own), own)
    unreduced: Cohort = own.masked(reading.mask)
    cohort = unreduced
    fill = reduction.fill and reading.blank is not None
    if reduction.computes or fill:
        cohort = ProjectedCohort(cohort, replace(reduction, fill=fill))
    if copy is None and surveyor.training:
        cohort, unreduced = WatchedCohort(cohort, watch), WatchedCohort(unreduced, watch)
    return replace(reading, cohort=cohort, footprints=unreduced, watch=watch)


def _details(cohort: Cohort, rows: Array) -> Array:
    return cohort.take(rows).map(measure_fully)


def _coverage(cohort: BlockCohort, mask: Array | None, watch: Watch | None) -> Coverage:
    with running():
        if watch is not None:
            watch.require_unchanged()
        surveyor = Surveyor(len(cohort), mask)
        return cohort.fold(surveyor, surveyor.merge).coverage


def reduce_further(cohort: Cohort, reduction: Reduction, single: bool) -> Cohort:
    """A cohort that has been read, after more steps."""
    shape = (len(cohort), *reduction.shape(cohort.shape))
    dtype = _held_type(shape, single)
    # Only what has been packed gains more from being held than the memory that it would take.
    smaller = reduction.computes or isinstance(cohort, PackedCohort)
    if _worth_holding(math.prod(shape) * dtype.itemsize, smaller and not cohort.remote):
        kernel = partial(_reduced, reduction, dtype)
        return MemoryCohort(cohort.map(kernel, np.arange(len(cohort))))
    if reduction.transform is not None:
        cohort.map(partial(_reduced, reduction, None), np.arange(len(cohort)))
    return ProjectedCohort(cohort, reduction)


def _reduced(reduction: Reduction, dtype: np.dtype | None, block: Array, positions: Array) -> Array:
    """With no `dtype`, the values are only checked."""
    reduced = reduction.of(block, positions)
    return positions if dtype is None else reduced.astype(dtype, order="C")


@contextmanager
def explaining(source: Source, reduction: Reduction, training: bool = True) -> Iterator[None]:
    """Name the subject and the remedy, when a value or a file turns out to be unusable."""
    try:
        yield
    except BadValue as flaw:
        raise InputError(_explain(source, training, flaw)) from None
    except Asymmetric as flaw:
        raise InputError(flaw.explained(source.name, source.label(flaw.args[0]))) from None
    except OutsideDomain as flaw:
        position, entry, value = flaw.args
        raise InputError(
            f"In {source.name!r}, {source.label(position)} is {value:g} at "
            f"{'cell' if reduction.cells else 'voxel'} {entry}, and transform="
            f"{reduction.transform!r} needs values {TRANSFORMS[str(reduction.transform)].rule}. "
            "Use another transform, or mask such values out."
        ) from None
    except NotCovariance as flaw:
        raise InputError(
            f"In {source.name!r}, {source.label(flaw.args[0])} is not a covariance or correlation "
            "matrix, which transform='tangent' needs: it must be symmetric, have its diagonal, and "
            "have no negative eigenvalue. Fisher's z and thresholded matrices are not."
        ) from None
    except ReadFailure:
        source.name_unreadable()
        raise


def _explain(source: Source, training: bool, flaw: BadValue) -> str:
    position, voxel, value, other = flaw.args
    if voxel is None:
        return (
            f"In {source.name!r}, {source.label(position)} is NaN at every voxel used. Leave that "
            "subject out, with subset= or by setting its entry to None."
        )
    what = "NaN" if math.isnan(value) else "infinite"
    problem = f"{source.label(position)} is {what} at voxel {voxel}"
    if not training:
        return (
            f"In {source.name!r}, {problem}, which the model uses. Fill that value in, or leave "
            "the subject out."
        )
    remedy = "Pass mask= to leave such voxels out, or fill them in."
    if what == "NaN":
        problem += f", but {source.label(other)} is not"
        remedy += (
            " mask=present(1.0) keeps the voxels where every subject has a value, and "
            "mask=present(10) those where ten have one, counting the others' NaNs as zero."
        )
    return (
        f"In {source.name!r}, {problem}. Values must be finite, apart from a NaN background that "
        f"all subjects share. {remedy}"
    )


class DenseHolder:
    """One array for all the subjects, allocated at once and filled block by block."""

    def __init__(self, name: str, shape: Shape, dtype: Any, reduced: bool) -> None:
        _require_room(math.prod(shape) * np.dtype(dtype).itemsize, name, shape, reduced)
        self._array = np.empty(shape, dtype)

    def put(self, positions: Array, block: Array) -> None:
        self._array[positions] = block

    def cohort(self) -> Cohort:
        return MemoryCohort(self._array)


class PackedHolder:
    """The subjects without their zeros. The room that they need is known only as they are read."""

    def __init__(self, name: str, shape: Shape, reduced: bool) -> None:
        self._name, self._shape, self._reduced = name, shape, reduced
        self._scans: dict[int, Any] = {}
        self._bytes = self._checked = 0

    def put(self, positions: Array, block: Array) -> None:
        for position, subject in zip(positions, block, strict=True):
            self._scans[position], size = packed(subject)
            self._bytes += size
        if self._bytes > self._checked + _CHECK_EVERY:
            self._checked, left = self._bytes, self._shape[0] / len(self._scans) - 1
            _require_room(self._bytes * left, self._name, self._shape, self._reduced)

    def cohort(self) -> Cohort:
        return PackedCohort(self._shape[1:], [self._scans[i] for i in range(self._shape[0])])


def _require_room(n_bytes: float, name: str, shape: Shape, reduced: bool) -> None:
    require_memory(
        n_bytes,
        f"Holding the {shape[0]:,} arrays of {name!r}, of shape {shape[1:]},",
        ("Use a smaller basis" if reduced else "Reduce them as they are read, with basis=")
        + ", store them in one Zarr or HDF5 array, or start a dask.distributed Client.",
    )
