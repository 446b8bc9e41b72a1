"""From a source to a cohort in working coordinates, for fitting and for prediction."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tensorglm._arrays import symmetry
from tensorglm._arrays.bases.basis import ModeBasis, principal_matrices
from tensorglm._arrays.bases.cells import cell_shape, on_voxels
from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._arrays.bases.masks import Present, read_mask
from tensorglm._arrays.bases.modes import mode_bases, seams
from tensorglm._arrays.bases.reduction import Reduction, composed, learned_reduction
from tensorglm._arrays.bases.tangent import (
    SHRINKAGE,
    SINGULAR,
    NotCovariance,
    are_covariances,
    least_eigenvalues,
)
from tensorglm._arrays.bases.transforms import LEARNED, TRANSFORMS, check_transform
from tensorglm._arrays.cohorts.arrays import MemoryCohort
from tensorglm._arrays.cohorts.cohort import Cohort
from tensorglm._arrays.downsized import DownsizedSource
from tensorglm._arrays.first_pass import Reading, explaining, read, reduce_further
from tensorglm._arrays.measures import Footprints, Watch
from tensorglm._arrays.outliers import Extents, extents_of
from tensorglm._arrays.screening import (
    binary_levels,
    coding_doubt,
    joined_codes,
    one_coding,
    scan_codes,
    side_doubts,
)
from tensorglm._arrays.sources.source import Source
from tensorglm._runtime import running
from tensorglm._types import Array, Shape
from tensorglm.errors import DataWarning, InputError, _warn

# Under these a subject's coding makes no difference.
_SCALE_FREE = ("binary", "unit_length")


@dataclass(frozen=True)
class Learner:
    """The subjects as far as they can be reduced without learning anything, and what remains."""

    source: Source
    cohort: Cohort
    #: Whether single precision holds the results of all but `pca` without rounding.
    single: bool
    #: The geometry that results, but for what is learned.
    geometry: Geometry
    present: Present | None
    #: The transform and the fixed matrices, if they come after something that is learned.
    rest: Reduction
    #: The number of principal components, by mode.
    components: dict[int, int]

    def take(self, rows: Array) -> "Learner":
        return replace(self, source=self.source.take(rows), cohort=self.cohort.take(rows))

    def learn(self, train: Array | None = None) -> tuple[Cohort, Geometry]:
        """Every subject, in coordinates that are learned from the rows `train`, or from all."""

        def training(cohort: Cohort) -> Cohort:
            return cohort if train is None else cohort.take(train)

        cohort, geometry, rest = self.cohort, self.geometry, self.rest
        with running(), explaining(self.source, replace(rest, cells=geometry.cells)):
            if self.present is not None:
                kept = self.present.kept(training(cohort), self.source.name)
                if geometry.tied:  # rounding may leave a zero on one side only
                    kept = kept | kept.swapaxes(*geometry.tied)
                mask = np.ascontiguousarray(on_voxels(kept, geometry.shape, geometry.cells))
                mask = mask if geometry.mask is None else mask & geometry.mask
                rest = replace(rest, kept=None if kept.all() else kept)
                geometry = replace(geometry, mask=None if mask.all() else mask)
            if rest.transform in LEARNED:
                scale: Any = learned_reduction(rest.transform, training(cohort), rest.tied).scale
                rest = replace(rest, scale=scale if rest.kept is None else scale * rest.kept)
                geometry = replace(geometry, scale=rest.scale)
            if self.present is not None or rest.computes:
                cohort = reduce_further(cohort, rest, self.single)
            if self.components:
                learned = principal_matrices(training(cohort), self.components)
                if geometry.tied:
                    learned[geometry.tied[1]] = learned[geometry.tied[0]]
                cohort = reduce_further(cohort, Reduction(matrices=learned), single=False)
                geometry = replace(geometry, matrices=composed(geometry.matrices, learned))
        return cohort, geometry


@dataclass(frozen=True)
class Prepared:
    """A term's arrays, ready for the fit. `notes` are sentences for the summary."""

    cohort: Cohort
    geometry: Geometry
    notes: list[str]
    #: A code for each subject, equal for those that share a scan.
    scans: Array
    footprints: Footprints
    extents: Extents | None = None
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
        own = self.footprints
        footprints = own.take(rows) if isinstance(own, Cohort) else own[rows]
        return replace(
            self, cohort=cohort, scans=self.scans[rows], footprints=footprints, _learner=learner
        )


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
    diagonal: bool = False,
    *,
    narrow: bool = True,
) -> Prepared:
    """Read the arrays once, checking them and applying the mask, the transform and the basis.

    The arrays, the mask and the basis must be symmetric in the `tied` modes, whose diagonal is
    masked unless `diagonal` keeps it. With `narrow`, a large result is held in single precision if
    that rounds nothing.
    """
    if (done := source.read_ahead(prepare, basis, mask, transform, tied, diagonal)) is not None:
        return done
    check_transform(transform)
    if tied:
        symmetry.require_matching_modes(source.grid, tied, source.name)
    if transform == "tangent":
        _require_matrices(source, tied, mask)
    modes, description = mode_bases(basis, source.stored_grid, source.name)
    present = mask if isinstance(mask, Present) else None
    downsized = source if isinstance(source, DownsizedSource) else None
    if downsized is not None:
        downsized.check_options(mask, transform, any(mode.side > 1 for mode in modes))
    components = {d: mode.size for d, mode in enumerate(modes) if mode.learned}
    notes = list(side_doubts(source))
    with running():
        matrices = [None if mode.build is None else mode.build() for mode in modes]
        geometry = Geometry(
            source.stored_grid, matrices, None, description, _sides(modes), transform, tied=tied
        )
        geometry.present = repr(present) if present else ""
        # Whatever follows a step that is learned has to wait for it.
        first, rest = geometry.reduction, Reduction()
        if present or transform in LEARNED:
            first, rest = Reduction(first.fill, first.cells), replace(first, fill=False, cells=None)
        voxels = None if present else read_mask(mask, source.grid, source.name)
        if tied:
            symmetry.require_one_basis(matrices, tied, source.name, modes)
            if downsized is not None:
                downsized.check_tied(tied, diagonal)
            elif voxels is not None or not diagonal:
                off = symmetry.without_diagonal(voxels, source.shape, tied, source.name)
                voxels = voxels if diagonal else off
        learns = bool(present or transform in LEARNED or components)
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
        cohort, learner, extents = reading.cohort, None, extents_of(reading.cohort)
        if extents and downsized is None:
            notes += extents.doubts(source)
        shrunk = _shrinkage_notes(source, cohort, tied) if transform == "tangent" else []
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
    notes += [*_notes(source, reading, geometry, basis, present, transform), *shrunk]
    # A volume was computed from the arrays as they were, and must not meet them as they are.
    watch = None if source.has_volume else reading.watch
    footprints = reading.footprints if downsized is None else downsized.footprints
    return Prepared(cohort, geometry, notes, scans, footprints, extents, learner, watch)


def conform(source: Source, geometry: Geometry) -> Cohort:
    """New subjects in the coordinates of a fitted model."""
    if not len(source):
        return MemoryCohort(np.empty((0, *geometry.working_shape)))
    if (done := source.read_ahead(conform, geometry)) is not None:
        return done
    source = source.on_grid(geometry.grid)
    for note in side_doubts(source):
        _warn(note, DataWarning)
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


def _require_matrices(source: Source, tied: symmetry.Tied | None, mask: Any) -> None:
    shape = source.stored_grid.shape
    if mask is not None:
        raise InputError(
            f"transform='tangent' needs every entry of the matrices in {source.name!r}, so it "
            "cannot go with a mask. Take the unwanted rows and columns out of the matrices."
        )
    if not tied and (len(shape) < 2 or shape[0] != shape[1]):
        raise InputError(
            f"transform='tangent' needs square matrices, but the arrays in {source.name!r} have "
            f"shape {shape}. If two other modes hold them, name those, as in symmetric=(1, 2)."
        )


def _shrinkage_notes(source: Source, cohort: Cohort, tied: symmetry.Tied | None) -> list[str]:
    least = cohort.map(partial(least_eigenvalues, modes=tied or (0, 1)))
    with explaining(source, Reduction()):
        if not are_covariances(least).all():
            raise NotCovariance(are_covariances(least).argmin())
    if not (count := np.count_nonzero(least < SINGULAR)):
        return []
    return [
        f"The matrices of {count:,} of the {len(least):,} subjects in {source.name!r} are nearly "
        f"singular, and were shrunk by {SHRINKAGE:.0%} towards their diagonals."
    ]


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
