"""Which voxels are used: a mask that is given, or one that is learned from the cohort."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from tensorglm._arrays.cohorts.cohort import Cohort
from tensorglm._arrays.io.formats import open_scan
from tensorglm._arrays.io.grid import Grid
from tensorglm._arrays.io.scan import Unusable, explained, warn_of_sides
from tensorglm._types import Array
from tensorglm.errors import InputError


@dataclass(frozen=True, repr=False)
class Present:
    """The rule that `present` makes. `k` is a number of subjects or, as a float, a share."""

    k: int | float

    def __repr__(self) -> str:
        return f"present({self.k})"

    def kept(self, cohort: Cohort, name: str) -> Array:
        """The entries that enough of these subjects touch."""
        counts = touch_counts(cohort)
        least = self.k if isinstance(self.k, int) else math.ceil(self.k * len(cohort) - 1e-9)
        if counts.max() < (least := max(least, 1)):
            raise InputError(
                f"mask={self!r} keeps nothing of {name!r}: it asks for {least:,} subjects, and at "
                f"most {counts.max():,} of these {len(cohort):,} have a value other than zero in "
                "any one place. Ask for fewer."
            )
        return counts >= least


def present(k: int | float) -> Present:
    """A mask of the voxels that are neither zero nor NaN in at least `k` subjects.

    With `cells` as the basis it keeps or drops whole cells. Any NaN that is kept counts as zero.
    Cross-validation learns the mask again from each fold's training rows.

    Parameters
    ----------
    k : int or float
        A number of subjects or, if a float, a share of them: above 0 and at most 1.

    Returns
    -------
    A rule to give as a term's `mask=`.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorglm as tg
    >>> x = np.array([[1, 0, 5], [2, 0, np.nan], [3, 4, 6]])
    >>> np.asarray(tg.downsize(x, None, mask=tg.present(2)))
    array([[1., 0., 5.],
           [2., 0., 0.],
           [3., 0., 6.]])
    """
    if isinstance(k, Integral) and not isinstance(k, bool) and int(k) >= 1:
        return Present(int(k))
    if isinstance(k, Real) and not isinstance(k, Integral) and 0 < float(k) <= 1:
        return Present(float(k))
    raise InputError(
        f"present({k!r}) needs a whole number of subjects from 1, as in present(10), or a share "
        "above 0 and at most 1, as in present(0.05)."
    )


def touch_counts(cohort: Cohort) -> Array:
    """For each entry, the number of subjects in whom it is not zero."""
    return cohort.sum(lambda block: (block != 0).sum(axis=0, dtype=np.int32))


def read_mask(mask: Any, grid: Grid, name: str) -> Array | None:
    """An array, image or path as booleans on `grid`; None if every voxel is used."""
    if mask is None:
        return None
    what = f"The mask of {name!r}"
    with explained(f"{what}, {mask!r:.200}, {{}}. Give an array, an image or a path."):
        scan = open_scan(mask)
    warn_of_sides(scan, what)
    try:
        scan = scan.fitted_to(grid)
    except Unusable as difference:
        raise InputError(
            f"{what} {difference}. It must lie on the same grid as one subject's array; "
            "resample it to that grid."
        ) from None
    with explained(f"{what}, {mask!r:.200}, {{}}. Replace the file."):
        values = scan.read().reshape(grid.shape)
    used = (values != 0) & ~np.isnan(values)
    if not used.any():
        raise InputError(f"{what} is empty. It must be True, or 1, at the voxels to use.")
    low, high = values[used].min(), values[used].max()
    if low != high:
        raise InputError(
            f"{what} has values from {low:g} to {high:g} besides 0, and a mask must be binary. "
            "Say which voxels to use, as in values > 0.5."
        )
    return None if used.all() else np.ascontiguousarray(used)
