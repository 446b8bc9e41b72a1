"""What `transform=` does to the values. All but "tangent" leave a zero as it is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tensorglm._arrays.cohorts.cohort import Cohort, widened
from tensorglm._types import Array
from tensorglm.errors import InputError

_PIECE = 2**18


class OutsideDomain(Exception):
    """(subject within the block, entry, value) of a value that the transform is not defined for."""


@dataclass(frozen=True)
class Transform:
    """`function` takes a float64 block. `outside` flags the values that break the `rule`."""

    in_words: str
    function: Callable[[Array], Array]
    outside: Callable[[Array], Array] | None = None
    rule: str = ""

    def __call__(self, block: Array) -> Array:
        block = np.asarray(block, float)
        if self.outside is not None and (flags := self.outside(block)).any():
            where = tuple(map(int, np.unravel_index(flags.argmax(), flags.shape)))
            raise OutsideDomain(where[0], where[1:], float(block[where]))
        return self.function(block)


def _unit_length(block: Array) -> Array:
    # Over its largest value first, so that no square overflows or vanishes.
    modes = tuple(range(1, block.ndim))
    largest = np.abs(block).max(axis=modes, keepdims=True)
    block = block / np.where(largest > 0, largest, 1)
    return np.asarray(block / np.sqrt(np.maximum(np.square(block).sum(modes, keepdims=True), 1)))


TRANSFORMS = {
    "sqrt": Transform("their square roots", np.sqrt, lambda x: x < 0, "at least 0"),
    "log1p": Transform("the logarithm of one plus each", np.log1p, lambda x: x <= -1, "above -1"),
    "binary": Transform("1 wherever they were not 0", lambda x: (x != 0).astype(float)),
    "fisher_z": Transform(
        "Fisher's z",
        np.arctanh,
        lambda x: np.abs(x) >= 1,
        "strictly between -1 and 1 (symmetric=True, or mask=~np.eye(p, dtype=bool), leaves out a "
        "diagonal of ones)",
    ),
    "unit_length": Transform("each subject's values over their Euclidean norm", _unit_length),
    # These two are applied by a `Reduction`, with what they have learned as its scale.
    "standardize": Transform("each over its standard deviation in the training data", np.asarray),
    "tangent": Transform(
        "the matrix logarithm, after whitening by the training subjects' geometric mean", np.asarray
    ),
}
LEARNED = ("standardize", "tangent")


def check_transform(name: Any) -> None:
    if name is not None and not (isinstance(name, str) and name in TRANSFORMS):
        raise InputError(
            f"transform={getattr(name, '__name__', name)!r:.60} is not known. Give the name of "
            f"one, in quotes: {', '.join(map(repr, TRANSFORMS))}."
        )


def cohort_mean(cohort: Cohort) -> Array:
    return cohort.sum(lambda block: block.sum(axis=0, dtype=float)) / len(cohort)


def inverse_deviations(cohort: Cohort) -> Array:
    """One over each entry's standard deviation, or zero for an entry that does not vary."""
    mean = cohort_mean(cohort)

    def squares(block: Array) -> Array:
        total = np.zeros(mean.shape)
        for _, piece in widened(block, _PIECE):
            total += np.square(piece - mean).sum(axis=0)
        return total

    sd = np.sqrt(cohort.sum(squares) / len(cohort))
    return np.asarray(1 / np.where(sd > 1e-11 * np.abs(mean), sd, np.inf))
