"""What a pass over raw arrays finds: flawed values, a NaN background, and what varies."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from tensorglm._arrays.bases.cells import occupied_box
from tensorglm._arrays.bases.geometry import Coverage
from tensorglm._arrays.bases.reduction import Reduction
from tensorglm._arrays.measures import FLAWS, measure_fully
from tensorglm._arrays.symmetry import Tied, require_symmetric
from tensorglm._types import Array


class BadValue(Exception):
    """(position, voxel, value, a position with no NaN there). A voxel of None means all."""


@dataclass
class Survey:
    """What is known of some subjects. The maps have one subject's shape."""

    #: For each block, its positions, their measures, and what `Surveyor.keep` returned.
    parts: list[tuple[Array, Array, Any]]
    #: The first subject, and where any other differs from it, unless it is zero there.
    example: Array
    varies: Array | None
    #: How many subjects are not zero within `box`, outside which none is; and how many are NaN.
    box: Any
    touched: Array
    blank: Array | None

    @property
    def coverage(self) -> Coverage:
        """Of a survey that `Surveyor.merge` made."""
        overlap = self.touched.astype(np.min_scalar_type(self.touched.max()), order="C")
        same = True if self.varies is None else ~self.varies
        constant = np.where(self.example != 0, same, self.touched == 0)
        return Coverage(np.ascontiguousarray(constant), overlap)


@dataclass(frozen=True)
class Surveyor:
    """What is done to each block, and how the findings are merged."""

    count: int
    mask: Array | None = None
    #: Whether a NaN that all subjects share is allowed.
    training: bool = True
    reduction: Reduction = Reduction()
    #: Called with the positions and the reduced block.
    keep: Any = None
    tied: Tied | None = None

    def __call__(self, block: Array, positions: Array) -> Survey:
        box = occupied_box(block)
        measures, blank = measure_fully(block, box), None
        if self.mask is not None:
            mask = self._fortran_mask if block[0].flags.f_contiguous else self.mask
            block = np.where(mask, block, block.dtype.type(0))
        flags = self._checked_nans(block, positions) if measures[:, FLAWS].any() else None
        if self.tied is not None:
            require_symmetric(block, positions, self.tied)
        if flags is not None:
            block, blank = np.where(flags, block.dtype.type(0), block), self._counted(flags)
        reduced = replace(self.reduction, fill=False).of(block, positions)
        parts = [(positions, measures, self.keep and self.keep(positions, reduced))]
        example, varies = block[0], None
        if len(block) > 1:
            example, varies = example.copy("K"), np.asarray((block != example).any(axis=0))
        return Survey(
            parts, example, varies, box, self._counted(block[(slice(None), *box)] != 0), blank
        )

    def merge(self, surveys: Iterable[Survey]) -> Survey:
        surveys = iter(surveys)
        first = next(surveys)
        example, inside = first.example, occupied_box(first.example[np.newaxis])
        varies = np.zeros_like(example, bool)
        touched = np.zeros_like(example, np.min_scalar_type(self.count))
        total = Survey([], example, varies, (...,), touched, None)
        for survey in chain([first], surveys):
            if not self.reduction.fill:
                _require_one_background(first, survey)
            total.parts += survey.parts
            touched[survey.box] += survey.touched
            varies[inside] |= survey.example[inside] != example[inside]
            if survey.varies is not None:
                varies |= survey.varies
            if survey.blank is not None:
                earlier = 0 if total.blank is None else total.blank
                total.blank = np.add(earlier, survey.blank, dtype=np.int32)
        return total

    @cached_property
    def _fortran_mask(self) -> Array:
        # Combining arrays of different layouts costs several times as much.
        return np.asfortranarray(self.mask)

    def _counted(self, flags: Array) -> Array:
        if len(flags) == 1:
            return flags[0].view(np.uint8)
        return flags.sum(axis=0, dtype=np.min_scalar_type(len(flags)))

    def _checked_nans(self, block: Array, positions: Array) -> Array:
        """Where the block is NaN, if that is allowed there."""
        blank = np.isnan(block)
        used = block[0].size if self.mask is None else np.count_nonzero(self.mask)
        for position, subject in zip(positions, blank, strict=True):
            if np.count_nonzero(subject) == used:
                raise BadValue(position, None, np.nan, position)
        allowed = blank if self.reduction.fill else blank.all(axis=0) & self.training
        if (flawed := ~(np.isfinite(block) | allowed)).any():
            where = _first_true(flawed)
            other = positions[blank[(slice(None), *where[1:])].argmin()]
            raise BadValue(positions[where[0]], where[1:], float(block[where]), other)
        return blank


def _require_one_background(one: Survey, other: Survey) -> None:
    for a, b in ((other, one), (one, other)):
        if a.blank is not None:
            own = a.blank > 0 if b.blank is None else (a.blank > 0) & (b.blank == 0)
            if own.any():
                raise BadValue(a.parts[0][0][0], _first_true(own), np.nan, b.parts[0][0][0])


def _first_true(flags: Array) -> Any:
    return tuple(map(int, np.unravel_index(flags.argmax(), flags.shape)))
