"""A mask that is learned from the cohort: the voxels that enough subjects touch."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from tensorglm._arrays.cohorts.cohort import Cohort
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
