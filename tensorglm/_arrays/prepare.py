"""From a source to a cohort in working coordinates, for fitting and for prediction."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tensorglm._arrays.bases.basis import ModeBasis
from tensorglm._arrays.bases.geometry import Geometry, same_matrix
from tensorglm._arrays.bases.matrices import principal_matrices
from tensorglm._arrays.bases.modes import mode_bases
from tensorglm._arrays.bases.projection import Matrices, change_basis, projected_shape
from tensorglm._arrays.cohorts.cohort import Cohort
from tensorglm._arrays.cohorts.memory import MemoryCohort
from tensorglm._arrays.downsized import DownsizedSource
from tensorglm._arrays.io.masks import read_mask
from tensorglm._arrays.reading import read
from tensorglm._arrays.sources.source import Source
from tensorglm._limits import require_memory
from tensorglm._runtime import running
from tensorglm._types import Array, Shape
from tensorglm.errors import DataWarning, InputError, _warn


@dataclass(frozen=True)
class Prepared:
    """A term's arrays, ready for the fit. `notes` are sentences for the summary."""

    cohort: Cohort
    geometry: Geometry
    notes: list[str]
    # For a basis learned from the cohort: what it was learned from, and its size in each mode.
    _unlearned: Cohort
    _sizes: dict[int, int]

    @property
    def learned(self) -> bool:
        return bool(self._sizes)

    def relearned(self, train_rows: Array) -> Cohort:
        """Every subject, in a basis learned from `train_rows` alone."""
        if not self.learned:
            return self.cohort
        with running():
            matrices = principal_matrices(self._unlearned.take(train_rows), self._sizes)
            return _reduced(self._unlearned, matrices)


def working_shape(source: Source, basis: Any) -> Shape:
    """The shape that the fit will see, known from the headers alone."""
    return tuple(mode.size for mode in _mode_bases(source, basis)[0])


def prepare(source: Source, basis: Any = None, mask: Any = None) -> Prepared:
    """Read the arrays once, checking them and applying the mask and the basis."""
    modes, description = _mode_bases(source, basis)
    components = {d: mode.size for d, mode in enumerate(modes) if mode.learned}
    earlier = source.downsized._geometry if isinstance(source, DownsizedSource) else None
    if earlier is not None and mask is not None:
        raise InputError(
            f"{source.name!r} is already downsized, so its voxels can no longer be masked. "
            "Give mask= to downsize instead."
        )
    with running():
        matrices = [None if mode.build is None else mode.build() for mode in modes]
        reading = read(source, read_mask(mask, source.grid, source.name), matrices, training=True)
        cohort = reading.cohort
        if components:
            learned = principal_matrices(cohort, components)
            cohort = _reduced(cohort, learned)
            matrices = _composed(matrices, learned)

    notes = list(source.downsized._notes) if isinstance(source, DownsizedSource) else []
    if reading.n_background:
        notes.append(
            f"{reading.n_background:,} of the {math.prod(source.shape):,} voxels of "
            f"{source.name!r} are NaN in every subject, and were masked."
        )
        _warn(notes[-1], DataWarning)
    descriptions = (earlier.description if earlier else "", description)
    geometry = Geometry(
        source.shape,
        _composed(earlier.matrices, matrices) if earlier else matrices,
        earlier.mask if earlier else reading.mask,
        affine=source.grid.affine,
        space_code=source.grid.space_code,
        constant=earlier.constant if earlier else reading.constant,
        description=", then ".join(filter(None, descriptions)),
    )
    return Prepared(cohort, geometry, notes, reading.cohort, components)


def conform(source: Source, geometry: Geometry) -> Cohort:
    """New subjects in the coordinates of a fitted model."""
    if not len(source):
        return MemoryCohort(np.empty((0, *geometry.working_shape)))
    source = source.on_grid(geometry.grid)
    if isinstance(source, DownsizedSource):
        return read(source, None, _remaining(source, geometry), training=False).cohort
    return read(source, geometry.mask, geometry.matrices, training=False).cohort


def _mode_bases(source: Source, basis: Any) -> tuple[list[ModeBasis], str]:
    shape = source.downsized.shape[1:] if isinstance(source, DownsizedSource) else source.shape
    return mode_bases(basis, shape, source.name)


def _reduced(cohort: Cohort, matrices: Matrices) -> MemoryCohort:
    shape = projected_shape(cohort.shape, matrices)
    require_memory(
        8 * len(cohort) * math.prod(shape),
        f"Holding {len(cohort):,} arrays of shape {shape}",
        "Use fewer components.",
    )
    return MemoryCohort(cohort.map(lambda block: change_basis(block, matrices)))


def _composed(first: Matrices, second: Matrices) -> list[Array | None]:
    return [
        b if a is None else a if b is None else a @ b for a, b in zip(first, second, strict=True)
    ]


def _remaining(source: DownsizedSource, geometry: Geometry) -> list[Array | None]:
    """The matrices that take a downsized cohort the rest of the way to the model's basis."""
    own = source.downsized._geometry
    mismatch = InputError(
        f"{source.name!r} was downsized with another mask or basis ({own.description or 'none'}) "
        f"than the model uses ({geometry.description or 'none'}); pca differs from one cohort to "
        "the next. Pass the original arrays or paths, or rows of the cohort used in the fit."
    )
    if not own.same_voxels(geometry):
        raise mismatch
    steps: list[Array | None] = []
    for done, wanted in zip(own.matrices, geometry.matrices, strict=True):
        if same_matrix(done, wanted):
            steps.append(None)
        elif done is None:
            steps.append(wanted)
        else:
            wanted = np.eye(len(done)) if wanted is None else wanted
            steps.append(np.linalg.lstsq(done, wanted)[0])
            if not same_matrix(wanted, done @ steps[-1]):
                raise mismatch
    return steps
