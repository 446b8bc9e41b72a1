"""The one read of a source: check every value, note what varies, and reduce or hold it."""

import math
import operator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tensorglm._arrays.bases.projection import Matrices, ProjectedCohort, project, projected_shape
from tensorglm._arrays.cohorts.blocks import BlockCohort
from tensorglm._arrays.cohorts.cohort import Cohort
from tensorglm._arrays.cohorts.columns import ColumnSource, ReadFailure
from tensorglm._arrays.cohorts.memory import MemoryCohort
from tensorglm._arrays.cohorts.source import Source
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


class _Flaw(Exception):
    """(position, voxel, value): not finite, or finite where the first subject is NaN."""


@dataclass(frozen=True)
class _Found:
    varies: Array | None
    parts: tuple[tuple[Array, Array], ...]

    def __add__(self, other: "_Found") -> "_Found":
        varies = None if self.varies is None else self.varies | other.varies
        return _Found(varies, self.parts + other.parts)


@dataclass(frozen=True)
class _Inspector:
    """What is done to each block. It writes to `out`, or on a worker returns its part."""

    mask: Array | None
    background: Array | None
    first: Array | None
    matrices: Matrices | None
    out: Array | None

    def __call__(self, block: Array, positions: Array) -> _Found:
        if self.background is not None:
            _refuse_any(self.background & ~np.isnan(block), block, positions)
        if self.mask is not None:
            block = np.where(self.mask, block, block.dtype.type(0))
        if block.dtype.kind == "f" and not (finite := np.isfinite(block)).all():
            _refuse_any(~finite, block, positions)
        varies = None if self.first is None else _differs(block, self.first)
        if self.matrices is not None:
            block = project(block, self.matrices)
        if self.out is not None:
            self.out[positions] = block
        returned = self.out is None and self.matrices is not None
        return _Found(varies, ((positions, block),) if returned else ())


def _refuse_any(flawed: Array, block: Array, positions: Array) -> None:
    if flawed.any():
        subject, *voxel = map(int, np.unravel_index(flawed.argmax(), flawed.shape))
        raise _Flaw(int(positions[subject]), tuple(voxel), float(block[(subject, *voxel)]))


def _differs(block: Array, first: Array) -> Array:
    return block[0] != first if len(block) == 1 else (block != first).any(axis=0)


def find_constant(cohort: BlockCohort) -> Array:
    """Where all the subjects of a checked cohort agree."""
    with running():
        first = cohort.take(np.arange(1)).map(np.array)[0]
        return ~cohort.fold(partial(_differs, first=first), operator.or_)


def read(source: Source, mask: Array | None, matrices: Matrices, *, training: bool) -> Reading:
    """Read `source`. In training a NaN background that all share joins the mask."""
    if not len(source):
        raise InputError(f"{source.name!r} has no subjects left; at least one is needed.")
    try:
        with running():
            return _read(source, mask, matrices, training)
    except _Flaw as flaw:
        raise InputError(_explain(source, training, *flaw.args)) from None
    except ReadFailure:
        if isinstance(source, ColumnSource):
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
    if not hold:
        raw = raw.kept()

    background = _background(source, mask) if training and raw.dtype.kind == "f" else None
    if background is not None:
        mask = np.ascontiguousarray(~background if mask is None else mask & ~background)
    elif not hold and not raw.remote and _surely_finite(raw, mask):
        cohort = raw.masked(mask)
        lazy = ProjectedCohort(cohort, matrices) if reducing else cohort
        return Reading(lazy, mask, partial(find_constant, cohort), 0)

    inspector = _Inspector(
        _laid_out_like(source.first, mask),
        background,
        _first_inside(source, mask) if training else None,
        matrices if hold and reducing else None,
        None if raw.remote else out,
    )
    with progress_bar(f"Reading {source.name}", len(raw)) as advance:
        found = raw.fold(inspector, _Found.__add__, np.arange(len(raw)), advance=advance)
    if out is None:
        result = ProjectedCohort(raw.masked(mask), matrices) if reducing else raw.masked(mask)
    else:
        for positions, part in found.parts:
            out[positions] = part
        result = MemoryCohort(out)
    constant = None if found.varies is None else np.ascontiguousarray(~found.varies)
    return Reading(result, mask, constant, 0 if background is None else int(background.sum()))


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


def _background(source: Source, mask: Array | None) -> Array | None:
    """The first subject's NaN voxels, which must then be everyone's."""
    blank = np.isnan(source.first)
    if mask is not None:
        blank &= mask
    count = np.count_nonzero(blank)
    if count == (blank.size if mask is None else np.count_nonzero(mask)):
        raise InputError(_all_nan(source, 0))
    return blank if count else None


def _surely_finite(raw: BlockCohort, mask: Array | None) -> bool:
    """A quick proof that no value needs a closer look; a sum is finite only if its terms are."""
    if raw.dtype.kind != "f":
        return True
    if not isinstance(raw, MemoryCohort):
        return False
    with np.errstate(all="ignore"):
        finite = np.isfinite(raw.sum(_voxel_sums))
    return bool(finite.all() if mask is None else finite[mask].all())


def _voxel_sums(block: Array) -> Array:
    with np.errstate(all="ignore"):
        if block.flags.c_contiguous and block.dtype in (np.float32, np.float64):
            sums = np.ones(len(block), block.dtype) @ block.reshape(len(block), -1)
            return sums.reshape(block.shape[1:]) * 0
        return block.sum(axis=0, dtype=float) * 0


def _laid_out_like(subject: Array, mask: Array | None) -> Array | None:
    # Combining arrays of different layouts costs several times as much.
    return np.asfortranarray(mask) if mask is not None and subject.flags.f_contiguous else mask


def _first_inside(source: Source, mask: Array | None) -> Array:
    first, mask = source.first, _laid_out_like(source.first, mask)
    return first if mask is None else np.where(mask, first, first.dtype.type(0))


def _all_nan(source: Source, position: int) -> str:
    return (
        f"In {source.name!r}, {source.label(position)} is NaN at every voxel used. Leave that "
        "subject out, with subset= or by setting its entry to None."
    )


def _explain(source: Source, training: bool, position: int, voxel: Any, value: float) -> str:
    if math.isfinite(value):
        problem = f"{source.label(0)} is NaN at voxel {voxel}, but {source.label(position)} is not"
    else:
        if np.isnan(source.take(np.array([position])).first).all():
            return _all_nan(source, position)
        what = "NaN" if math.isnan(value) else "infinite"
        problem = f"{source.label(position)} is {what} at voxel {voxel}"
    if not training:
        return (
            f"In {source.name!r}, {problem}, which the model uses. Fill that value in, or leave "
            "the subject out."
        )
    return (
        f"In {source.name!r}, {problem}. Values must be finite, apart from a NaN background that "
        "all subjects share. Pass mask= to leave such voxels out, or fill them in."
    )
