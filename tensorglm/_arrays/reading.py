"""The one read of a source: check every value, note what varies, and reduce or hold it."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tensorglm._arrays.bases.geometry import Coverage
from tensorglm._arrays.bases.reduction import ProjectedCohort, Reduction
from tensorglm._arrays.bases.transforms import TRANSFORMS, OutsideDomain
from tensorglm._arrays.cohorts.blocks import BlockCohort
from tensorglm._arrays.cohorts.cohort import Cohort
from tensorglm._arrays.cohorts.memory import MemoryCohort
from tensorglm._arrays.cohorts.scans import PackedCohort
from tensorglm._arrays.holding import DenseHolder, PackedHolder
from tensorglm._arrays.io.scan import ReadFailure
from tensorglm._arrays.measures import FLAWS, TOTAL, measure, measure_fully
from tensorglm._arrays.screening import Details
from tensorglm._arrays.sources.source import Source
from tensorglm._arrays.survey import BadValue, Surveyor
from tensorglm._arrays.symmetry import Asymmetric, Tied
from tensorglm._arrays.watching import Watch, WatchedCohort
from tensorglm._limits import available_memory, require_memory
from tensorglm._runtime import progress_bar, running, this_call
from tensorglm._types import Array, Shape
from tensorglm.errors import InputError

# Below this, a reduced cohort is held in memory without a second thought.
_MODEST_BYTES = 2**28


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
        surveyor = replace(surveyor, keep=_sent_back if raw.remote else holder.put)
    elif surveyor.reduction.transform is None:  # then no later step has anything to check
        surveyor = replace(surveyor, reduction=Reduction(surveyor.reduction.fill))
    with progress_bar(f"Reading {name}", len(raw)) as advance:
        survey = raw.fold(surveyor, surveyor.merge, advance)
    measures, mask = np.empty((len(raw), 5)), surveyor.mask
    for positions, found, block in survey.parts:
        measures[positions] = found
        if block is not None:
            holder.put(positions, block)
    blank = survey.blank if survey.blank is not None and survey.blank.any() else None
    if blank is not None and not surveyor.reduction.fill:
        mask = np.ascontiguousarray((blank == 0) & (True if mask is None else mask))
    cohort = raw if holder is None else holder.cohort()
    return Reading(cohort, mask, survey.coverage, blank, measures, measures.__getitem__)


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
        reading = Reading(own, surveyor.mask, coverage, None, measures, partial(_details, own))
    cohort: Cohort = own.masked(reading.mask)
    fill = reduction.fill and reading.blank is not None
    if reduction.computes or fill:
        cohort = ProjectedCohort(cohort, replace(reduction, fill=fill))
    if copy is None and surveyor.training:
        cohort = WatchedCohort(cohort, watch)
    return replace(reading, cohort=cohort, watch=watch)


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
