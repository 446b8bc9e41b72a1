"""A downsized cohort as a term's arrays: what may still be done to it, and what remains."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tensorglm._arrays.bases.cells import on_voxels
from tensorglm._arrays.bases.geometry import Coverage, Geometry, same_matrix
from tensorglm._arrays.bases.presence import Present, touch_counts
from tensorglm._arrays.bases.projection import composed
from tensorglm._arrays.bases.reduction import Reduction
from tensorglm._arrays.cohorts.memory import MemoryCohort
from tensorglm._arrays.downsized import Downsized
from tensorglm._arrays.io.grid import Grid
from tensorglm._arrays.sources.source import Source
from tensorglm._arrays.symmetry import Tied, require_masked_diagonal, require_one_basis
from tensorglm._types import Array
from tensorglm.errors import InputError


class DownsizedSource(Source):
    """A `Downsized` as a term's arrays. Its grid is the original one; its cohort is reduced."""

    def __init__(self, downsized: Downsized, name: str) -> None:
        super().__init__(name, downsized.missing)
        self._downsized, self._earlier = downsized, downsized._geometry
        self.grid, self.notes = self._earlier.grid, downsized._origin.notes

    @property
    def stored_grid(self) -> Grid:
        return self.grid if self._on_voxels else Grid(self._earlier.working_shape)

    @property
    def scans(self) -> Array:
        return self._downsized._subjects.scans[self._places]

    @property
    def _places(self) -> Array:
        return self._downsized._places[self.rows]

    @property
    def _on_voxels(self) -> bool:
        return all(matrix is None for matrix in self._earlier.matrices)

    def cohort(self) -> MemoryCohort:
        return MemoryCohort(self._downsized._subjects.values, self._places)

    def totals(self) -> Array:
        return self._downsized._subjects.totals[self._places]

    def check_options(self, mask: Any, transform: str | None, cells: bool) -> None:
        """Refuse what would have had to come before the steps that are done."""
        earlier = self._earlier
        untouched = not (earlier.transform or earlier.reduction.multiplies)
        allowed = untouched and not (cells and earlier.cells)
        if mask is not None and not (allowed and isinstance(mask, Present)):
            raise InputError(
                f"{self.name!r} is already downsized, so its voxels can no longer be masked. "
                "Give mask= to downsize instead."
            )
        if transform is not None and not allowed:
            raise InputError(
                f"{self.name!r} is already transformed, or downsized by more than one step of "
                "cells, so its values can no longer be transformed. Give transform= to downsize."
            )

    def check_tied(self, tied: Tied) -> None:
        """Refuse earlier steps that a symmetric term would not have taken."""
        require_masked_diagonal(self._earlier.mask, self.shape, tied, self.name)
        require_one_basis(self._earlier.matrices, tied, self.name)

    def followed_by(self, later: Geometry) -> Geometry:
        """The geometry of both reductions, from the original grid."""
        earlier = self._earlier
        coverage: Any = earlier.covered()
        numbers = np.sort(self._downsized._subjects.numbers[self._places])
        if not np.array_equal(numbers, np.arange(self._downsized._origin.count)):
            coverage = partial(_coverage_of_part, self.cohort(), earlier)
        return replace(
            earlier,
            matrices=composed(earlier.matrices, later.matrices),
            description=", then ".join(filter(None, (earlier.description, later.description))),
            cells=later.cells if self._on_voxels and not earlier.transform else earlier.cells,
            transform=earlier.transform or later.transform,
            present=" and ".join(filter(None, (earlier.present, later.present))),
            coverage=coverage,
            tied=later.tied,
        )

    def remaining(self, model: Geometry) -> Reduction:
        """The steps that take the cohort the rest of the way to a model's coordinates."""
        own = self._earlier
        mismatch = InputError(
            f"{self.name!r} was downsized with another mask or basis ({_steps(own)}) than the "
            f"model uses ({_steps(model)}); pca, present and 'standardize' differ from one cohort "
            "to the next. Pass the original arrays or paths, or rows of the cohort used in the fit."
        )
        if not (own.transform or own.reduction.multiplies) and own.cells in (None, model.cells):
            # The model's mask may go further than this one, but only by whole cells or voxels.
            kept = model.kept if own.cells else model.mask
            inside = np.ones(own.shape, bool) if own.mask is None else own.mask
            if kept is not None:
                inside = inside & on_voxels(kept, own.shape, own.cells)
            if not np.all(inside == (True if model.mask is None else model.mask)):
                raise mismatch
            if own.cells or kept is None or model.cells is None:
                return replace(model.reduction, cells=None if own.cells else model.cells, kept=kept)
            if own.same_voxels(model) or model.present:
                return replace(model.reduction, kept=model.kept)
        if not (own.same_voxels(model) and own.same_values(model)):
            raise mismatch
        steps: list[Array | None] = []
        for done, wanted in zip(own.matrices, model.matrices, strict=True):
            if same_matrix(done, wanted):
                steps.append(None)
            elif done is None:
                steps.append(wanted)
            else:
                wanted = np.eye(len(done)) if wanted is None else wanted
                steps.append(np.linalg.lstsq(done, wanted)[0])
                if not same_matrix(wanted, done @ steps[-1]):
                    raise mismatch
        return Reduction(matrices=steps)


def _steps(geometry: Geometry) -> str:
    steps = (geometry.description, geometry.present, geometry.transform)
    return ", ".join(filter(None, steps)) or "none"


def _coverage_of_part(cohort: MemoryCohort, geometry: Geometry) -> Coverage:
    """The voxels of these subjects are gone, so the overlap is by cell, or is not known."""
    if geometry.reduction.multiplies:
        return Coverage(geometry.constant)
    counts = on_voxels(touch_counts(cohort), geometry.shape, geometry.cells)
    return Coverage(geometry.constant | (counts == 0), counts)
