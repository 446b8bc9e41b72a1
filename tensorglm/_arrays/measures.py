"""What is kept of each subject's array: a few sums, and where it is not zero.

The sums tell whether an array is finite, repeated or changed. Arrays that stay with the user may
change or close, so every pass checks them. A basis blurs where an array is not zero, so that is
noted as it is read.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np

from tensorglm._arrays.bases.reduction import change_basis
from tensorglm._arrays.cohorts.cohort import Cohort, Kernel
from tensorglm._arrays.io.compressed import ZLIB
from tensorglm._arrays.passes.compiled import moments
from tensorglm._multilinear import columnwise
from tensorglm._runtime import running, this_call
from tensorglm._types import Array, Shape
from tensorglm.errors import NoDataError

# The columns of `measure`, and the two that `measure_fully` adds. The first three are sums: one
# with fixed random weights, one plain, and the count of values that are not finite.
FINGERPRINT, TOTAL, FLAWS, TOUCHED, PEAK = range(5)
_ROUNDING = 1e-12
# Up to this many voxels, weights that are written out stay in the cache, and are the quicker.
_FLAT = 2**17


def measure(block: Array) -> Array:
    """(b, 3). A NaN counts as zero, and an infinity reaches the total."""
    measures = np.zeros((len(block), 3))
    with np.errstate(all="ignore"):
        measures[:, :FLAWS] = _sums(block)
        # A sum is finite only if its terms are, so sound subjects need no closer look.
        for row in np.flatnonzero(~np.isfinite(measures).all(axis=1)):
            subject = block[row : row + 1]
            finite = np.isfinite(subject)
            measures[row, :FLAWS] = _sums(np.where(finite, subject, subject.dtype.type(0)))[0]
            measures[row, FLAWS] = subject.size - np.count_nonzero(finite)
            if np.isinf(subject).any():
                measures[row, TOTAL] = np.inf
    return measures


def measure_fully(block: Array, box: Any = (...,)) -> Array:
    """(b, 5): also the number of values other than zero and NaN, and the value furthest from zero.

    The arrays must be zero outside `box`.
    """
    measures, modes = measure(block), tuple(range(1, block.ndim))
    block = block[(slice(None), *box)]
    if measures[:, FLAWS].any():
        block = np.where(np.isnan(block), block.dtype.type(0), block)
    touched = [np.count_nonzero(subject) for subject in block]
    peaks = block.max(axis=modes).astype(float)
    if block.dtype.kind in "if":  # a mask of 255 that is read as signed bytes is -1
        lowest = block.min(axis=modes).astype(float)
        peaks = np.where(-lowest > peaks, lowest, peaks)
    return np.column_stack([measures, touched, peaks])


def alike(one: Array, other: Array, scale: Array) -> Array:
    """Row by row, whether two sets of measures agree but for the order of their additions."""
    size = np.abs(np.nan_to_num(scale[:, :FLAWS], posinf=0, neginf=0)).mean(axis=0).max()
    close = np.isclose(one[:, :FLAWS], other[:, :FLAWS], _ROUNDING, _ROUNDING * size, True)
    return np.asarray(close.all(axis=1) & (one[:, FLAWS] == other[:, FLAWS]))


def binary(measures: Array) -> Array:
    """From full measures, whether a subject's values other than zero are all the same."""
    level = np.isclose(measures[:, TOTAL], measures[:, TOUCHED] * measures[:, PEAK], 1e-9, 0)
    return np.asarray(level & np.isfinite(measures[:, TOTAL]))


def _sums(block: Array) -> Array:
    if block.dtype == float and block.flags.c_contiguous and 0 < block[:1].size <= _FLAT:
        return moments(block, _flat_weights(block.shape[1:]))[:, :2]
    sums = change_basis(block, _weights(block.shape[1:]))
    return sums.reshape(len(block), 2 ** (block.ndim - 1))[:, [0, -1]]


@lru_cache(maxsize=4)
def _flat_weights(shape: Shape) -> Array:
    return columnwise(_weights(shape), 2)[:, 0].copy()


@lru_cache(maxsize=8)
def _weights(shape: Shape) -> list[Array]:
    rng = np.random.default_rng(0x5CA7)
    return [np.column_stack([rng.uniform(-1, 1, p), np.ones(p)]) for p in shape]


@dataclass(eq=False)
class Watch:
    """The user's arrays, their measures when they were read, and the call that last saw them so."""

    name: str
    raw: Cohort
    measures: Array
    call: object

    def changed(self) -> bool:
        if self.call is this_call():
            return False
        try:
            with running():
                now = self.raw.map(measure)
        except MemoryError:
            raise
        except Exception as error:  # each store has errors of its own
            raise NoDataError(
                f"The arrays of {self.name!r} can no longer be read, perhaps because their file "
                f"or cluster was closed ({type(error).__name__}: {error!s:.200}). Open them and "
                "fit again, or ask for this before they are closed."
            ) from error
        same = alike(now, self.measures, self.measures).all()
        self.call = this_call() if same else None
        return not same

    def require_unchanged(self) -> None:
        if self.changed():
            raise NoDataError(
                f"The arrays of {self.name!r} have changed since they were read for the fit, and "
                "this needs them as they were. Fit again, or give the model a copy of its own."
            )


class WatchedCohort(Cohort):
    """A view of the user's arrays, which checks them before its first pass in each call."""

    def __init__(self, cohort: Cohort, watch: Watch) -> None:
        self.shape, self.remote = cohort.shape, cohort.remote
        self.cohort = cohort
        self.watch = watch

    def __len__(self) -> int:
        return len(self.cohort)

    def take(self, rows: Array) -> Cohort:
        return WatchedCohort(self.cohort.take(rows), self.watch)

    def map(self, kernel: Kernel, *columns: Array) -> Array:
        self.watch.require_unchanged()
        return self.cohort.map(kernel, *columns)

    def sum(self, kernel: Kernel, *columns: Array) -> Array:
        self.watch.require_unchanged()
        return self.cohort.sum(kernel, *columns)


class Footprint(NamedTuple):
    """One bit a voxel in this `order`, compressed, without the empty bytes at either end."""

    order: Literal["C", "F"]
    skipped_bytes: int
    bits: bytes


#: An array of each subject's `Footprint`, or the unreduced arrays if they are still at hand.
Footprints = Array | Cohort


def footprints_of(block: Array) -> Array:
    """(b,) objects. A NaN counts as zero."""
    return np.fromiter(map(_footprint, block), object, len(block))


def recorded(footprints: Footprints) -> Array:
    return footprints.map(footprints_of) if isinstance(footprints, Cohort) else footprints


def touched_regions(footprints: Footprints, regions: Array, count: int) -> Array:
    """(n, count): whether a subject is not zero somewhere in a region, numbered below `count`."""
    flat = {"C": regions.ravel("C"), "F": regions.ravel("F")}
    subjects = recorded(footprints)
    touched, first = np.zeros((len(subjects), count), bool), dict[Footprint, int]()
    for row, footprint in enumerate(subjects):
        if (earlier := first.setdefault(footprint, row)) < row:
            touched[row] = touched[earlier]
            continue
        labels = flat[footprint.order][8 * footprint.skipped_bytes :]
        flags = np.unpackbits(np.frombuffer(ZLIB.decompress(footprint.bits), np.uint8)).view(bool)
        touched[row, labels[: len(flags)][flags[: len(labels)]]] = True
    return touched


def _footprint(subject: Array) -> Footprint:
    order: Literal["C", "F"] = "F" if subject.flags.f_contiguous else "C"
    flags = (subject != 0) & (subject == subject) if subject.dtype.kind == "f" else subject
    bits = np.packbits(flags.ravel(order))
    used = np.flatnonzero(bits != 0)
    start, stop = (int(used[0]), int(used[-1]) + 1) if len(used) else (0, 0)
    return Footprint(order, start, _compressed(bits[start:stop].tobytes()))


# Dense images have one footprint between them, which is then compressed and held once.
@lru_cache(maxsize=2)
def _compressed(bits: bytes) -> bytes:
    return bytes(ZLIB.compress(bits, 1))
