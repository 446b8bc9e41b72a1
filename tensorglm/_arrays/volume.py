"""The sum of each subject's array, as a covariate."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from tensorglm._arrays.bases.reduction import Reduction
from tensorglm._arrays.first_pass import explaining
from tensorglm._arrays.measures import FLAWS, TOTAL, measure_fully
from tensorglm._arrays.recognition import as_source
from tensorglm._arrays.screening import binary_levels, coding_doubt
from tensorglm._arrays.sources.source import Source
from tensorglm._runtime import progress_bar, running
from tensorglm._types import Array
from tensorglm.errors import DataWarning, InputError, _warn


def volume(x: Any, *, _state: dict[str, Any] | None = None) -> Array:
    """The sum of each subject's array: for a binary image, the volume that it marks.

    It is in millilitres for images with an affine. No mask or transform applies, and a NaN counts
    as zero. In a formula it shares the reading of the files with a tensor term on the same column.

    Parameters
    ----------
    x : array-like of shape (n, p_0, ..., p_D-1), or a column of arrays, images or paths
        Anything that a tensor term accepts.

    Returns
    -------
    ndarray of shape (n,)
        NaN for a subject with no array.

    Examples
    --------
    >>> import nibabel as nib, numpy as np
    >>> import tensorglm as tg
    >>> lesion = nib.Nifti1Image(np.ones((5, 5, 5)), np.diag([2.0, 2, 2, 1]))
    >>> tg.volume([lesion, None]).round(6)
    array([ 1., nan])
    """
    everyone = as_source(x, "x")
    volumes, source = np.full(len(everyone), np.nan), everyone.take(~everyone.missing)
    if len(source):
        totals = read_totals(source)
        volumes[~everyone.missing] = totals * _unit(source, {} if _state is None else _state)
    return volumes


# A formula gives such a function a place to remember what it learned from the training rows.
volume.__is_stateful_transform__ = True  # type: ignore[attr-defined]


def read_totals(source: Source) -> Array:
    """Each subject's sum, from a reading that is made only if no other has been or will be."""
    with running():
        if np.isnan(source.totals()).any():
            source.remember(_read(source))
    return source.totals()


def _read(source: Source) -> Array:
    with (
        explaining(source, Reduction()),
        progress_bar(f"Reading {source.name}", len(source)) as advance,
    ):
        parts = source.cohort().fold(_measured, _joined, advance)
    positions, measures = map(np.concatenate, zip(*parts, strict=True))
    measures = measures[np.argsort(positions)]
    for position in np.flatnonzero(measures[:, FLAWS] == math.prod(source.shape)).tolist():
        raise InputError(
            f"In {source.name!r}, {source.label(position)} has no finite value, and so no volume. "
            "Leave that subject out, with subset= or by setting its entry to None."
        )
    if doubt := coding_doubt(source, binary_levels(len(source), measures.__getitem__)):
        _warn(doubt, DataWarning)
    return measures[:, TOTAL]


def _measured(block: Array, positions: Array) -> list[tuple[Array, Array]]:
    return [(positions, measure_fully(block))]


def _joined(lists: Iterable[list[Any]]) -> list[Any]:
    return [part for parts in lists for part in parts]


def _unit(source: Source, state: dict[str, Any]) -> float:
    """What one voxel counts for. New subjects are measured in the units of the fit."""
    affine, shape = source.grid.affine, list(source.shape)
    own = None if affine is None else abs(float(np.linalg.det(affine[:3, :3]))) / 1000
    fitted = state.setdefault("millilitres", own)
    if fitted is None or own is not None:
        state.setdefault("shape", shape)
        return 1.0 if fitted is None else float(own or 0)
    if shape != state["shape"]:
        raise InputError(
            f"The model has the volume of {source.name!r} in millilitres, and the new arrays, of "
            f"shape {source.shape}, have no affine. Give images, or arrays on the model's grid."
        )
    return float(fitted)
