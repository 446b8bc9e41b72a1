"""The one read of a source: check every value, note what varies, and reduce or hold it."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tensorglm._arrays.bases.projection import Matrices, ProjectedCohort, projected_shape
from tensorglm._arrays.cohorts.blocks import BlockCohort
from tensorglm._arrays.cohorts.cohort import Cohort
from tensorglm._arrays.cohorts.memory import MemoryCohort
from tensorglm._arrays.io.formats import ReadFailure
from tensorglm._arrays.sources.source import Source
from tensorglm._arrays.survey import BadValue, Survey, Surveyor
from tensorglm._limits import available_memory, require_memory
from tensorglm._runtime import progress_bar, running
from tensorglm._types import Array
from tensorglm.errors import InputError

# Below this, a reduced cohort is held in memory without a second thought.
_MODEST_BYTES = 2**28


@dataclass(frozen=True)
class Reading:
    """The cohort, the voxels that were used, and how many were dropped for being NaN in all."""

    cohort: Cohort
    mask: Array | None
    constant: Any
    n_background: int


def read(source: Source, mask: Array | None, matrices: Matrices, *, training: bool) -> Reading:
    """Read `source`. In training a NaN background that all share joins the mask."""
    if not len(source):
        raise InputError(f"{source.name!r} has no subjects left; at least one is needed.")
    try:
        with running():
            return _read(source, mask, matrices, training)
    except BadValue as flaw:
        raise InputError(_explain(source, training, flaw)) from None
    except ReadFailure:
        source.name_unreadable()
        raise


def _read(source: Source, mask: Array | None, matrices: Matrices, training: bool) -> Reading:
    raw = source.cohort()
    reducing = any(matrix is not None for matrix in matrices)
    # The first subject and two more are alive at once, with the flags that check them.
    require_memory(
        3 * raw.subject_bytes + 4 * math.prod(raw.shape),
        f"Reading arrays of shape {raw.shape} from {source.name!r}",
        "Crop or resample them first.",
    )
    shape = (len(raw), *projected_shape(raw.shape, matrices))
    hold = _worth_holding(raw, 8 * math.prod(shape)) if reducing else not raw.rereadable
    out = (
        _allocate(source.name, shape, float if reducing else raw.dtype, reducing) if hold else None
    )
    n_background = 0
    if not hold:
        raw = raw.kept()
    if not hold and not raw.remote and _surely_finite(raw, mask):
        constant: Any = partial(_find_constant, raw.masked(mask))
    else:
        applied = matrices if hold and reducing else None
        surveyor = Surveyor(mask, training, applied, None if raw.remote else out)
        with progress_bar(f"Reading {source.name}", len(raw)) as advance:
            survey = raw.fold(surveyor, Survey.__add__, advance)
        constant = _constant(survey)
        if survey.background is not None:
            n_background = int(survey.background.sum())
            mask = np.ascontiguousarray(~survey.background & (True if mask is None else mask))
        if out is not None:
            for positions, part in survey.parts:
                out[positions] = part
            return Reading(MemoryCohort(out), mask, constant, n_background)
    cohort = ProjectedCohort(raw.masked(mask), matrices) if reducing else raw.masked(mask)
    return Reading(cohort, mask, constant, n_background)


def _find_constant(cohort: BlockCohort) -> Array:
    with running():
        return _constant(cohort.fold(Surveyor(), Survey.__add__))


def _constant(survey: Survey) -> Array:
    return np.ascontiguousarray(~np.broadcast_to(survey.varies, survey.example.shape))


def _worth_holding(raw: BlockCohort, n_bytes: int) -> bool:
    """A store stays where it is if its reduction would not fit, or would hardly be smaller."""
    if not raw.rereadable or n_bytes <= _MODEST_BYTES:
        return True
    smaller = 2 * n_bytes <= len(raw) * raw.subject_bytes or isinstance(raw, MemoryCohort)
    return smaller and 2 * n_bytes <= available_memory()


def _allocate(name: str, shape: tuple[int, ...], dtype: Any, reduced: bool) -> Array:
    require_memory(
        math.prod(shape) * np.dtype(dtype).itemsize,
        f"Holding the {shape[0]:,} arrays of {name!r}, of shape {shape[1:]},",
        ("Use a smaller basis" if reduced else "Reduce them as they are read, with basis=")
        + ", store them in one Zarr or HDF5 array, or start a dask.distributed Client.",
    )
    return np.empty(shape, dtype)


def _surely_finite(raw: BlockCohort, mask: Array | None) -> bool:
    """Whether no value needs a closer look, where that is quick to find out."""

    def finite(block: Array) -> Array:
        with np.errstate(all="ignore"):  # a sum is finite only if its terms are
            sound = np.isfinite(block.sum(axis=0))
        return np.full(len(block), sound.all(where=True if mask is None else mask))

    return raw.dtype.kind != "f" or (isinstance(raw, MemoryCohort) and bool(raw.map(finite).all()))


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
    if what == "NaN":
        problem += f", but {source.label(other)} is not"
    return (
        f"In {source.name!r}, {problem}. Values must be finite, apart from a NaN background that "
        "all subjects share. Pass mask= to leave such voxels out, or fill them in."
    )
