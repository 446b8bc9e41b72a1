"""The grid that an array lies on, and whether two grids are the same."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from tensorglm._arrays.io.labels import Axes, Axis, Order, Unmatched, order_like
from tensorglm._limits import MAX_ORDER, MAX_VOXELS
from tensorglm._types import Array, Shape
from tensorglm.errors import InputError, LimitError

# Headers hold affines in single precision, and programs round them differently.
_VOXEL_FRACTION = 1e-3
_ROUNDING = 2e-5
MILLIMETRES = {None: 1.0, "mm": 1.0, "micron": 1e-3, "meter": 1e3}


@dataclass(frozen=True, eq=False)
class Grid:
    """A shape and, for an image, its place in the world."""

    shape: Shape
    affine: Array | None = None
    #: NIfTI's code for the space. With 0 the header gives the voxels a size and no orientation.
    space_code: int | None = None
    #: The unit of length that the header states. `affine` is in millimetres whatever it is.
    unit: str | None = None
    labels: Axes = ()
    #: For a CIFTI file, the XML that describes its axes.
    cifti: str | None = None
    #: Why the header cannot be trusted about left and right, as the end of a sentence.
    doubt: str | None = None

    @property
    def oriented(self) -> bool:
        return self.affine is not None and self.space_code != 0

    @property
    def axes(self) -> Axes:
        """The labels that are more than positions, with one entry for each mode."""
        axes = (*self.labels, *[None] * len(self.shape))[: len(self.shape)]
        return tuple(None if axis and _only_positions(axis) else axis for axis in axes)

    def mode_name(self, mode: int) -> str:
        axis = self.axes[mode]
        return axis.name if axis and axis.name else f"mode {mode}"

    def mode(self, key: Any, argument: str) -> int:
        """The mode that a key of this argument means, by its name or its number."""
        names = [axis and axis.name for axis in self.axes]
        if isinstance(key, str) and key in names:
            return names.index(key)
        if isinstance(key, Integral) and -len(names) <= int(key) < len(names):
            return int(key) % len(names)
        known = ", ".join(f"{d} ({name!r})" if name else str(d) for d, name in enumerate(names))
        raise InputError(f"{argument} has the key {key!r}, but the arrays' modes are {known}.")

    def matched(self, expected: "Grid") -> tuple[Order | None, str | None]:
        """How to put an array in the expected labels' order, and any difference that remains."""
        try:
            order = order_like(self.labels, expected.labels)
        except Unmatched as error:
            return None, str(error)
        moved = self if order is None else Grid(tuple(self.shape[mode] for mode in order.modes))
        return order, moved.difference(expected)

    def difference(self, expected: "Grid") -> str | None:
        """How this grid departs from the expected one, as the end of a sentence."""
        if trimmed(self.shape) != trimmed(expected.shape):
            return f"has shape {self.shape}, not {expected.shape}"
        if self.affine is None or expected.affine is None or self.affine is expected.affine:
            return None
        # A header that states no unit, as a mask's seldom does, is taken to share the other's.
        stated = self.unit and expected.unit
        ratio = 1 if stated else MILLIMETRES[expected.unit] / MILLIMETRES[self.unit]
        own, other = self.affine[:3] * ratio, expected.affine[:3]
        axes, wanted = own[:, :3], other[:, :3]
        tolerance = max(_ROUNDING, _VOXEL_FRACTION * np.linalg.norm(wanted, axis=0).min())
        if np.abs(own - other).max() <= tolerance:
            return None
        if np.abs(axes - wanted).max() <= tolerance:
            return f"is shifted by {np.linalg.norm(own[:, 3] - other[:, 3]):.3g} mm"
        flipped = np.flatnonzero(np.abs(axes + wanted).max(axis=0) <= tolerance)
        if len(flipped):
            return f"is flipped along mode {' and '.join(map(str, flipped))}"
        return "has another voxel size or orientation (its affine differs)"


def remedy_for(difference: str) -> str:
    if " labels " in difference or " modes " in difference:
        return "Give them the same labels, or pass plain arrays to match them by position."
    if " vertices of " in difference:
        return "To use one hemisphere for the other, pass the values as plain arrays."
    return "Resample them to it."


def commonest(grids: Sequence[Grid]) -> Grid:
    """The grid that most share, so that an odd file is blamed even when it comes first.

    Labels are in the order that more than half have them in, or else in the first one's.
    """
    core = Counter(trimmed(grid.shape) for grid in grids).most_common(1)[0][0]
    grids = [grid for grid in grids if trimmed(grid.shape) == core]
    shape = min((grid.shape for grid in grids), key=len)
    if placed := [g for g in grids if g.affine is not None]:
        grids = _most(
            placed, lambda g: (np.round(g.affine / MILLIMETRES[g.unit], 2) + 0.0).tobytes()
        )
        grids = _most(grids, lambda g: g.doubt)
    labelled = [g for g in grids if any(axis and not axis.weak for axis in g.labels)]
    labelled = labelled or [g for g in grids if any(g.labels)]
    if not labelled:
        return replace(grids[0], shape=shape)
    grids = _most(labelled, lambda g: frozenset(_label_sets(g)))
    usual = _most(grids, lambda g: g.labels)
    chosen = usual[0] if 2 * len(usual) > len(grids) else grids[0]
    # Weak labels that differ from one subject to the next are no labels of the cohort's.
    labels = tuple(
        None if axis and axis.weak and not _in_all(axis, mode, grids) else axis
        for mode, axis in enumerate(chosen.labels)
    )
    shape = shape if len(chosen.shape) > len(shape) else chosen.shape
    return replace(chosen, shape=shape, labels=chosen.labels if labels == chosen.labels else labels)


def _in_all(axis: Axis, mode: int, grids: list[Grid]) -> bool:
    wanted = set(axis.labels or ())
    others = (grid.labels[mode] for grid in grids if mode < len(grid.labels))
    return all(other is None or set(other.labels or ()) == wanted for other in others)


def _most(grids: list[Grid], key: Callable[[Any], Hashable]) -> list[Grid]:
    # The files of a cohort mostly share one parsed header, whose key is then made only once.
    keys = {identity: key(g) for identity, g in {id(g): g for g in grids}.items()}
    numbers = {each: number for number, each in enumerate(dict.fromkeys(keys.values()))}
    codes = {identity: numbers[each] for identity, each in keys.items()}
    best = Counter(codes[id(g)] for g in grids).most_common(1)[0][0]
    return [g for g in grids if codes[id(g)] == best]


def _label_sets(grid: Grid) -> Iterator[frozenset[Any]]:
    return (frozenset(axis.labels or ()) for axis in grid.labels if axis and not axis.weak)


def _only_positions(axis: Axis) -> bool:
    return axis.weak and axis.labels == tuple(range(len(axis.labels or ())))


def trimmed(shape: Shape, keep: int = 0) -> Shape:
    """`shape` without trailing modes of length 1, which programs add and drop freely."""
    while len(shape) > keep and shape[-1] == 1:
        shape = shape[:-1]
    return shape


def check_shape(shape: Shape, name: str) -> None:
    """Refuse one subject's shape if it is empty or past the limits."""
    if not shape:
        raise InputError(
            f"{name!r} has one number per subject, and a tensor term needs an array per subject. "
            "Use it as an ordinary covariate, or put the subjects on axis 0 of a larger array."
        )
    if min(shape) < 1:
        raise InputError(f"The arrays in {name!r} have shape {shape}; no mode may be empty.")
    if len(shape) > MAX_ORDER:
        raise LimitError(
            f"The arrays in {name!r} have {len(shape)} modes, and the limit is {MAX_ORDER}. "
            "Merge some modes with reshape."
        )
    if math.prod(shape) > MAX_VOXELS:
        raise LimitError(
            f"The arrays in {name!r} have shape {shape}, which is {math.prod(shape):,} entries "
            f"per subject, and the limit is {MAX_VOXELS:,}. Crop or resample them first."
        )


def is_real(dtype: Any) -> bool:
    return np.dtype(dtype).kind in "biuf"
