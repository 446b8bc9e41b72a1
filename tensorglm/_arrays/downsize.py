"""Reduce a cohort once, for use in many models."""

import math
from typing import Any

import numpy as np

from tensorglm._arrays.cohorts.arrays import MemoryCohort
from tensorglm._arrays.downsized import Downsized, Origin, Subjects
from tensorglm._arrays.measures import recorded
from tensorglm._arrays.prepare import prepare, working_shape
from tensorglm._arrays.recognition import as_source
from tensorglm._limits import require_memory
from tensorglm._runtime import Settings, running

__all__ = ["Downsized", "downsize"]


def downsize(
    x: Any,
    basis: Any,
    *,
    mask: Any = None,
    transform: str | None = None,
    progress: bool | str = "auto",
    n_jobs: int | None = None,
) -> Downsized:
    """Read a cohort once and reduce it by a basis.

    A model on the result equals the model with `basis=` on the originals, without reading them
    again. A `pca` basis, `present` and "standardize" are learned here from all the subjects, so
    cross-validation on the result cannot learn them afresh in each fold. After `cells` alone, the
    term can still take `present` and any transform, and then it can.

    Parameters
    ----------
    x : array-like of shape (n, p_0, ..., p_D-1), or a column of arrays, images or paths
        Anything that a tensor term accepts. Missing subjects stay missing.
    basis : Basis or list
        As a term's `basis=`.
    mask : array of bool, image, path or `present`, optional
        The voxels to use; the others count as zero.
    transform : str, optional
        As a term's `transform=`.
    progress : bool or "auto"
        Whether to show a bar. "auto" shows one for long work in a terminal or notebook.
    n_jobs : int, optional
        The number of threads; by default, one for each core.

    Returns
    -------
    Downsized
        Of shape (n, q_0, ..., q_D-1). It can be indexed by rows and used as a term's `x`, and
        estimates still map back to the original grid.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorglm as tg
    >>> scans = [np.ones((8, 12)), None, np.zeros((8, 12))]
    >>> small = tg.downsize(scans, tg.wavelet("haar", (2, 3)))
    >>> small.shape
    (3, 2, 3)
    >>> np.asarray(small)[:, 0, 0].round(6)
    array([ 4., nan,  0.])
    """
    with running(Settings(n_jobs, progress)):
        source = as_source(x, "x")
        present = source.take(~source.missing)
        shape = (len(present), *working_shape(present, basis))
        require_memory(8 * math.prod(shape), f"A cohort of shape {shape}", "Use a smaller basis.")
        prepared = prepare(present, basis, mask, transform, narrow=False)
        geometry, cohort = prepared.geometry, prepared.cohort
        geometry.covered()  # found now, so that the originals can be let go
        if (
            isinstance(cohort, MemoryCohort)
            and cohort.dtype == float
            and cohort.array.flags.c_contiguous
        ):
            values = cohort.array
        else:
            values = cohort.map(lambda block: block.astype(float, order="C"))
        footprints = recorded(prepared.footprints)
    subjects = Subjects(
        values, np.arange(len(values)), prepared.scans, present.totals(), footprints
    )
    return Downsized(subjects, source.missing, Origin(geometry, tuple(prepared.notes), len(values)))
