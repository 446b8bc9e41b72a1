"""What a pass over raw arrays finds: flawed values, a NaN background, and what varies."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tensorglm._arrays.bases.projection import Matrices, change_basis
from tensorglm._types import Array


class BadValue(Exception):
    """(position, voxel, value, a position with no NaN there). A voxel of None means all."""


@dataclass(frozen=True)
class Survey:
    """What is known of some subjects. The arrays have one subject's shape."""

    position: int
    #: The subject at `position`, and where any other differs from it.
    example: Array
    varies: Array | bool
    #: The voxels that are NaN in them all.
    background: Array | None
    #: The positions and reduced arrays that a worker sends back.
    parts: tuple[tuple[Array, Array], ...]

    def __add__(self, other: "Survey") -> "Survey":
        for a, b in ((other, self), (self, other)):
            if a.background is not None:
                own = a.background if b.background is None else a.background & ~b.background
                if own.any():
                    raise BadValue(a.position, _first_true(own), np.nan, b.position)
        varies = self.example != other.example
        for earlier in (self.varies, other.varies):
            if earlier is not False:
                varies |= earlier
        parts = self.parts + other.parts
        return Survey(self.position, self.example, varies, self.background, parts)


@dataclass(frozen=True)
class Surveyor:
    """What is done to each block. It writes to `out`, or on a worker returns its part."""

    mask: Array | None = None
    training: bool = True
    matrices: Matrices | None = None
    out: Array | None = None

    def __call__(self, block: Array, positions: Array) -> Survey:
        if self.mask is not None:
            mask = self._fortran_mask if block[0].flags.f_contiguous else self.mask
            block = np.where(mask, block, block.dtype.type(0))
        background = None
        if block.dtype.kind == "f" and not np.isfinite(block).all():
            background = self._background(block, positions)
            block = np.where(background, block.dtype.type(0), block)
        example, varies = block[0], False
        if len(block) > 1:
            example, varies = example.copy("K"), (block != example).any(axis=0)
        if self.matrices is not None:
            block = change_basis(block, self.matrices)
        if self.out is not None:
            self.out[positions] = block
        parts = ((positions, block),) if self.out is None and self.matrices is not None else ()
        return Survey(int(positions[0]), example, varies, background, parts)

    @cached_property
    def _fortran_mask(self) -> Array:
        # Combining arrays of different layouts costs several times as much.
        return np.asfortranarray(self.mask)

    def _background(self, block: Array, positions: Array) -> Array:
        """The voxels that are NaN throughout the block, which in training are no flaw."""
        blank = np.isnan(block)
        used = block[0].size if self.mask is None else np.count_nonzero(self.mask)
        for position, subject in zip(positions, blank, strict=True):
            if np.count_nonzero(subject) == used:
                raise BadValue(position, None, np.nan, position)
        background = np.asarray(blank.all(axis=0) & self.training)
        if (flawed := ~(np.isfinite(block) | background)).any():
            where = _first_true(flawed)
            other = positions[blank[(slice(None), *where[1:])].argmin()]
            raise BadValue(positions[where[0]], where[1:], float(block[where]), other)
        return background


def _first_true(flags: Array) -> Any:
    return tuple(map(int, np.unravel_index(flags.argmax(), flags.shape)))
