"""One subject's array before it is read, and what is said when it cannot be."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import issparse

from tensorglm._arrays.io.grid import Grid, is_real
from tensorglm._arrays.io.labels import Order, axes_of
from tensorglm._limits import require_memory
from tensorglm._types import Array, Shape
from tensorglm.errors import DataWarning, InputError, LimitError, _warn


@dataclass(frozen=True, eq=False)
class Scan:
    """One array whose header is known, and how to read the rest. `read` must be picklable."""

    grid: Grid
    dtype: np.dtype
    read: Callable[[], Array]
    #: For a text matrix whose first row or column of numbers may be labels, those other readings.
    readings: tuple["Scan", ...] = ()
    #: Whether, as such a reading, it is told from the plain one by the way the file is written.
    evident: bool = True

    def fitted_to(self, expected: Grid) -> "Scan":
        """This array in the order of the expected labels. Raises `Unusable` on any other grid."""
        order, difference = self.grid.matched(expected)
        if difference is None:
            if order is None:
                return self
            return replace(self, read=partial(_reordered, self.read, self.grid.shape, order))
        for reading in self.readings:
            if reading.grid.matched(expected)[1] is None:
                return reading.fitted_to(expected)
        raise Unusable(difference)


def _reordered(read: Callable[[], Array], shape: Shape, order: Order) -> Array:
    return np.asarray(order(read().reshape(shape)))


class Unusable(Exception):
    """Why a file or an entry cannot be used, as the end of a sentence."""


class ReadFailure(InputError):
    """A file could not be read."""


def warn_of_sides(scan: Scan, what: str) -> None:
    if scan.grid.doubt:
        _warn(f"{what} {scan.grid.doubt}. Check that it is not mirrored.", DataWarning)


def require_real(dtype: np.dtype) -> None:
    if not is_real(dtype):
        raise Unusable(f"holds values of type {dtype}, not real numbers")


def from_array(value: Any) -> Scan:
    """An array, or nested lists, in memory or in a store, with any labels that it has."""
    labels = axes_of(value)
    if issparse(value):
        require_real(value.dtype)
        return Scan(Grid(value.shape), value.dtype, value.toarray)
    if hasattr(value, "iloc") and value.isna().to_numpy().any():
        value = value.to_numpy(na_value=np.nan, dtype=object)
    if not isinstance(getattr(value, "dtype", None), np.dtype) or value.dtype == object:
        try:
            value = np.asarray(value)
            if value.dtype == object:
                value = value.astype(float)
        except (TypeError, ValueError):
            raise Unusable("is not a rectangular array of numbers") from None
    if not value.shape:
        raise Unusable(f"is the single value {value.item()!r}, not an array or a file's path")
    require_real(value.dtype)
    dtype = np.result_type(value.dtype, np.float32) if np.ma.is_masked(value) else value.dtype
    return Scan(Grid(tuple(value.shape), labels=labels), dtype, partial(filled, value))


def filled(value: Any) -> Array:
    """An ndarray, with NaN in any masked entries, which are then treated as any NaN is."""
    if not np.ma.is_masked(value) or not is_real(value.dtype):
        return np.asarray(value)
    dtype = np.result_type(value.dtype, np.float32)
    remedy = "Pass its .data, and the voxels to use as mask=."
    require_memory(value.size * dtype.itemsize, "Filling a masked array", remedy)
    return np.where(value.mask, dtype.type(np.nan), value.data)


def reason(error: Exception) -> str:
    """What went wrong with a file, as the end of a sentence."""
    if isinstance(error, Unusable):
        return str(error)
    if isinstance(error, FileNotFoundError):
        return "does not exist"
    if isinstance(error, EOFError):
        return "is cut short"
    if isinstance(error, zlib.error) or type(error).__name__ == "BadGzipFile":
        return f"is corrupt ({error})"
    return f"cannot be read ({error})"


@contextmanager
def explained(sentence: str) -> Iterator[None]:
    """Turn whatever a format's library raises into an error, with its reason in place of {}."""
    try:
        yield
    except (MemoryError, LimitError):
        raise
    except Exception as error:
        raise ReadFailure(reason(error).join(sentence.rsplit("{}", 1))) from None
