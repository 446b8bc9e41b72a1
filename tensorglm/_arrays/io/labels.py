"""The labels along an array's modes, and how one array is put in the order of another."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from tensorglm._types import Array

Label = str | int | float
# GIFTI's names for a hemisphere, which become the name of the mode of vertices.
_SIDED = re.compile(r"[A-Z][\w ]+(Left|Right)")


class Sensor(NamedTuple):
    """A channel's kind, such as "eeg", and its place on the head in metres: 0 if it is unknown."""

    kind: str
    place: tuple[float, ...]


@dataclass(frozen=True)
class Axis:
    """One mode's name and its labels, either of which may be unknown.

    `weak` labels, such as pandas' row numbers, may be mere positions. They put an array in order
    where they can, and are never an error.
    """

    name: str | None = None
    labels: tuple[Label, ...] | None = None
    weak: bool = field(default=False, compare=False)
    #: For a mode of channels, one for each. They may differ between subjects who share the labels.
    sensors: tuple[Sensor, ...] = field(default=(), compare=False)

    @classmethod
    def of(cls, name: Any, labels: Iterable[Any] | None, weak: bool = False) -> "Axis | None":
        """None if there is nothing to keep. A mode of length 1 has no order to get wrong."""
        plain = () if labels is None else tuple(map(_plain, labels))
        name = name if isinstance(name, str) and name else None
        return cls(name, plain if len(plain) > 1 else None, weak) if name or plain[1:] else None


Axes = tuple[Axis | None, ...]


class Unmatched(Exception):
    """How an array's labels differ from the expected ones, as the end of a sentence."""


@dataclass(frozen=True)
class Order:
    """Where to find each expected mode, and along it each expected label."""

    modes: tuple[int, ...]
    positions: tuple[Array | None, ...]

    def __call__(self, array: Any) -> Any:
        """Reorder the last axes of an ndarray or a Dask array."""
        first = array.ndim - len(self.modes)
        array = array.transpose(*range(first), *(first + mode for mode in self.modes))
        for axis, positions in enumerate(self.positions, first):
            if positions is not None:
                array = array[(*[slice(None)] * axis, positions)]
        return array


def order_like(axes: Axes, expected: Axes) -> Order | None:
    """How to bring an array into the expected order; None if it is in that order already."""
    if axes is expected or not any(axes) or not any(expected):
        return None
    modes = _modes(*([axis and axis.name for axis in each] for each in (axes, expected)))
    positions = tuple(
        _positions(axes[mode], expected[d] if d < len(expected) else None, d)
        for d, mode in enumerate(modes)
    )
    unchanged = modes == tuple(sorted(modes)) and all(each is None for each in positions)
    return None if unchanged else Order(modes, positions)


def _modes(names: list[Any], expected: list[Any]) -> tuple[int, ...]:
    if names[0] != expected[0] and all(
        _SIDED.fullmatch(each[0] or "") for each in (names, expected)
    ):
        raise Unmatched(f"has the vertices of {names[0]}, not of {expected[0]}")
    if not any(
        name and name in expected and name not in expected[d : d + 1]
        for d, name in enumerate(names)
    ):
        return tuple(range(len(names)))
    if len(names) == len(set(names)) == len(expected) and set(names) == set(expected):
        return tuple(map(names.index, expected))
    raise Unmatched(f"has the modes {tuple(names)}, not {tuple(expected)}")


def _positions(axis: Axis | None, expected: Axis | None, mode: int) -> Array | None:
    if not (axis and axis.labels and expected and expected.labels):
        return None
    if axis.labels is expected.labels or axis.labels == expected.labels:
        return None
    place = {label: position for position, label in enumerate(axis.labels)}
    wanted = set(expected.labels)
    if place.keys() == wanted and len(axis.labels) == len(expected.labels) == len(wanted):
        return np.array([place[label] for label in expected.labels])
    if axis.weak or expected.weak:
        return None
    if place.keys() == wanted:
        raise Unmatched(f"repeats labels along mode {mode}, so their order cannot be matched")
    lacks = [label for label in expected.labels if label not in place]
    extra = [label for label in axis.labels if label not in wanted]
    parts = [f"{verb} {_few(each)}" for verb, each in (("lacks", lacks), ("has", extra)) if each]
    raise Unmatched(f"has other labels along mode {mode} (it {' and '.join(parts)})")


def _few(labels: Sequence[Label]) -> str:
    more = f" and {len(labels) - 3:,} more" if len(labels) > 3 else ""
    return ", ".join(map(repr, labels[:3])) + more


def _plain(label: Any) -> Label:
    """A label as JSON holds it. The same label from a text file or in float32 compares equal."""
    if isinstance(label, np.timedelta64) or not isinstance(label, Real):
        text = str(label).strip()
        try:
            number = float(text)
        except ValueError:
            return text
        padded = text[0] == "0" and text[1:2].isdigit()  # such as the electrode "01"
        return text if padded or "_" in text or not abs(number) < 2**53 else _plain(number)
    if isinstance(label, Integral) or float(label).is_integer():
        return int(label)  # type: ignore[call-overload]
    return float(f"{label:.7g}") if np.isfinite(float(label)) else str(label)


def axes_of(value: Any) -> Axes:
    """The labels of a pandas or polars frame, a pandas series or an xarray, one for each axis."""
    if hasattr(value, "dims") and hasattr(value, "coords"):
        return tuple(
            Axis.of(None if str(dim).startswith("dim_") else dim, value.indexes.get(dim))
            for dim in value.dims
        )
    if hasattr(value, "iloc"):
        return tuple(map(_pandas_axis, value.axes))
    if hasattr(value, "columns") and hasattr(value, "height"):
        numbered = all(name == f"column_{i}" for i, name in enumerate(value.columns))
        return (None, None if numbered else Axis.of(None, value.columns))
    return ()


def _pandas_axis(index: Any) -> Axis | None:
    # Unnamed whole numbers with no gap are what pandas makes up, and what slicing leaves of them.
    counted = index.name is None and index.dtype.kind in "iu" and len(index) > 0
    weak = counted and index.is_unique and index.max() - index.min() == len(index) - 1
    return Axis.of(index.name, index, weak)
