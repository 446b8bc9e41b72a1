"""From a source to a cohort in working coordinates, for fitting and for prediction."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tensorglm._arrays import symmetry
from tensorglm._arrays.bases.basis import ModeBasis
from tensorglm._arrays.bases.cells import cell_shape
from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._arrays.bases.modes import mode_bases, seams
from tensorglm._arrays.bases.presence import Present
from tensorglm._arrays.bases.reduction import Reduction
from tensorglm._arrays.bases.transforms import TRANSFORMS, check_transform
from tensorglm._arrays.cohorts.cohort import Cohort
from tensorglm._arrays.cohorts.memory import MemoryCohort
from tensorglm._arrays.io.masks import read_mask
from tensorglm._arrays.learning import Learner
from tensorglm._arrays.reading import Reading, read
from tensorglm._arrays.screening import (
    binary_levels,
    coding_doubt,
    joined_codes,
    one_coding,
    scan_codes,
)
from tensorglm._arrays.sources.downsized import DownsizedSource
from tensorglm._arrays.sources.source import Source
from tensorglm._arrays.watching import Watch
from tensorglm._runtime import running
from tensorglm._types import Array, Shape
from tensorglm.errors import DataWarning, _warn

# Under these a subject's coding makes no difference.
_SCALE_FREE = ("binary", "unit_length")


@dataclass(frozen=True)
class Prepared:
    """A term's arrays, ready for the fit. `notes` are sentences for the summary."""

    cohort: Cohort
    geometry: Geometry
    notes: list[str]
    #: A code for each subject, equal for those that share a scan.
    scans: Array
    _learner: Learner | None = None
    _watch: Watch | None = None

    @property
    def learned(self) -> bool:
        """Whether a mask, a scale or a basis was learned from the subjects."""
        return self._learner is not None

    @property
    def outdated(self) -> bool:
        """Whether the cohort stands for arrays of the user's that have since been overwritten."""
        return self._watch is not None and self._watch.changed()

    def relearned(self, train_rows: Array) -> "Prepared":
        """Every subject, in coordinates learned from `train_rows` alone. No file is read."""
        if self._learner is None:
            return self
        cohort, geometry = self._learner.learn(train_rows)
        return replace(self, cohort=cohort, geometry=geometry)

    def take(self, rows: Array) -> "Prepared":
        """These subjects, in the same coordinates."""
        learner, cohort = self._learner and self._learner.take(rows), self.cohort.take(rows)
        return replace(self, cohort=cohort, scans=self.scans[rows], _learner=learner)


def shared_scans(terms: Sequence[Prepared]) -> Array | None:
    """Codes from 0 that are equal for rows that share any scan; None if no rows do."""
    return joined_codes([term.scans for term in terms])


def working_shape(source: Source, basis: Any) -> Shape:
    """The shape that the fit will see, known from the headers alone."""
    return tuple(mode.size for mode in mode_bases(basis, source.stored_grid, source.name)[0])


def prepare(
    source: Source,
    basis: Any = None,
    mask: Any = None,
    transform: Any = None,
    tied: symmetry.Tied | None = None,
    *,
    narrow: bool = True,
) -> Prepared:
    """Read the arrays once, checking them and applying the mask, the transform and the basis.

    The arrays, the mask and the basis must be symmetric in the `tied` modes, whose diagonal is
    masked. With `narrow`, a large result is held in single precision if that rounds nothing.
    """
    if (done := source.read_ahead(prepare, basis, mask, transform, tied)) is not None:
        return done
    check_transform(transform)
    if tied:
        symmetry.require_matching_modes(source.grid, tied, source.name)
    modes, description = mode_bases(basis, source.stored_grid, source.name)
    present = mask if isinstance(mask, Present) else None
    downsized = source if isinstance(source, DownsizedSource) else None
    if downsized is not None:
        downsized.check_options(mask, transform, any(mode.side > 1 for mode in modes))
    components = {d: mode.size for d, mode in enumerate(modes) if mode.learned}
    notes: list[str] = []
    with running():
        matrices = [None if mode.build is None else mode.build() for mode in modes]
        geometry = Geometry(
            source.stored_grid, matrices, None, description, _sides(modes), transform, tied=tied
        )
        geometry.present = repr(present) if present else ""
        # Whatever follows a step that is learned has to wait for it.
        first, rest = geometry.reduction, Reduction()
        if present or transform == "standardize":
            first, rest = Reduction(first.fill, first.cells), replace(first, fill=False, cells=None)
        voxels = None if present else read_mask(mask, source.grid, source.name)
        if tied:
            symmetry.require_one_basis(matrices, tied, source.name, modes)
            if downsized is None:
                voxels = symmetry.without_diagonal(voxels, source.shape, tied, source.name)
            else:
                downsized.check_tied(tied)
        learns = bool(present or transform == "standardize" or components)
        stored = source.stored_grid.shape, source.dtype
        single = narrow and first.exact_in_single(*stored)
        reading = read(
            source, voxels, first, training=True, final=not learns, single=single, tied=tied
        )
        geometry = replace(geometry, mask=reading.mask, coverage=reading.coverage)
        if downsized is None:
            scans = scan_codes(source, reading.measures, reading.details)
            if transform not in _SCALE_FREE or source.has_volume:
                levels = binary_levels(len(source), reading.details)
                geometry.coding = one_coding(levels)
                notes += filter(None, [coding_doubt(source, levels)])
        else:
            geometry, scans = downsized.followed_by(geometry), downsized.scans
        cohort, learner = reading.cohort, None
        if learns:
            single = narrow and geometry.reduction.exact_in_single(source.shape, stored[1])
            learner = Learner(source, cohort, single, geometry, present, rest, components)
            cohort, geometry = learner.learn()

    if reading.blank is not None and not present:
        notes.append(
            f"{np.count_nonzero(reading.blank):,} of the {math.prod(source.shape):,} voxels of "
            f"{source.name!r} are NaN in every subject, and were masked."
        )
    for note in notes:
        _warn(note, DataWarning)
    notes += _notes(source, reading, geometry, basis, present, transform)
    # A volume was computed from the arrays as they were, and must not meet them as they are.
    watch = None if source.has_volume else reading.watch
    return Prepared(cohort, geometry, notes, scans, learner, watch)


def conform(source: Source, geometry: Geometry) -> Cohort:
    """New subjects in the coordinates of a fitted model."""
    if not len(source):
        return MemoryCohort(np.empty((0, *geometry.working_shape)))
    if (done := source.read_ahead(conform, geometry)) is not None:
        return done
    source = source.on_grid(geometry.grid)
    if isinstance(source, DownsizedSource):
        return read(
            source, None, source.remaining(geometry), training=False, tied=geometry.tied
        ).cohort
    with running():
        reading = read(
            source, geometry.mask, geometry.reduction, training=False, tied=geometry.tied
        )
        levels = binary_levels(len(source), reading.details) if geometry.coding else None
    if doubt := coding_doubt(source, levels, geometry.coding):
        _warn(doubt, DataWarning)
    return reading.cohort


def _sides(modes: list[ModeBasis]) -> Shape | None:
    sides = tuple(mode.side for mode in modes)
    return sides if max(sides) > 1 else None


def _notes(
    source: Source, reading: Reading, geometry: Geometry, basis: Any, present: Any, transform: Any
) -> list[str]:
    name, mask = repr(source.name), geometry.mask
    entries = "cells" if geometry.cells else "voxels"
    notes = list(source.notes) if isinstance(source, DownsizedSource) else []
    if present:
        total = math.prod(cell_shape(geometry.shape, geometry.cells))
        kept = total if (flags := geometry.kept) is None else np.count_nonzero(flags)
        notes.append(f"mask={present!r} kept {kept:,} of the {total:,} {entries} of {name}.")
        if reading.blank is not None:
            count = int(reading.blank.sum(where=True if mask is None else mask))
            notes[-1] += f" In them, {count:,} values were NaN and counted as zero." * (count > 0)
    if transform:
        notes.append(
            f"The {entries} of {name} were replaced by {TRANSFORMS[transform].in_words} "
            f"(transform={transform!r}); its coefficients refer to the transformed values."
        )
    if seams(basis, source.stored_grid.shape):
        notes.append(
            f"The Haar functions of {name} do not cover whole voxels, because their number does "
            "not divide the length, and they leave seams in the maps. basis=cells(size) has none."
        )
    return notes
