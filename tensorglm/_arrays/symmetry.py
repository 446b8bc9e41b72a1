"""Arrays with two tied modes, such as connectomes: their diagonal, and what must be symmetric."""

import numpy as np

from tensorglm._arrays.bases.geometry import same_matrix
from tensorglm._arrays.bases.modes import ModeBasis
from tensorglm._arrays.bases.reduction import Matrices
from tensorglm._arrays.io.grid import Grid
from tensorglm._types import Array, Shape
from tensorglm.errors import InputError

Tied = tuple[int, int]

# Relative to a subject's largest value. It allows for a computation in single precision.
_ROUNDING = 1e-5


class Asymmetric(Exception):
    """(position, entry, value, mirrored entry, its value, whether one triangle is empty)."""

    def explained(self, name: str, subject: str) -> str:
        _, entry, value, mirrored, other, triangular = self.args
        remedy = (
            "It has values on one side of the diagonal only: copy them to the other side."
            if triangular
            else "Average each array with its transpose, or fit without symmetric=."
        )
        return (
            f"In {name!r}, {subject} is {value:.7g} at entry {entry} but {other:.7g} at "
            f"{mirrored}, and a symmetric term needs the two to be equal. {remedy}"
        )


def require_symmetric(block: Array, positions: Array, tied: Tied) -> None:
    """Raise `Asymmetric` for the first subject that is. A NaN must face a NaN."""
    rounding = max(_ROUNDING, 2 * np.finfo(block.dtype).eps) if block.dtype.kind == "f" else 0
    for position, subject in zip(positions, block, strict=True):
        if np.array_equal(subject, subject.swapaxes(*tied)):
            continue
        blank, values = np.isnan(subject), np.nan_to_num(subject.astype(float))
        gaps = np.abs(values - values.swapaxes(*tied))
        gaps[blank != blank.swapaxes(*tied)] = np.inf
        if gaps.max() > rounding * np.abs(values).max():
            entry, mirrored = _facing(gaps, tied)
            triangular = not np.any(values * values.swapaxes(*tied), where=_off(gaps.shape, tied))
            pair = (entry, float(subject[entry]), mirrored, float(subject[mirrored]))
            raise Asymmetric(position, *pair, triangular)


def require_matching_modes(grid: Grid, tied: Tied, name: str) -> None:
    """The two modes must run over the same things in the same order."""
    if max(tied) >= len(grid.shape):
        raise InputError(
            f"symmetric= names mode {max(tied)}, but the arrays in {name!r} have shape "
            f"{grid.shape}. Give two of their modes, counted from 0."
        )
    first, second = tied
    if not 1 < grid.shape[first] == grid.shape[second]:
        raise InputError(
            f"symmetric= ties modes {first} and {second}, which need one length of at least 2, but "
            f"the arrays in {name!r} have shape {grid.shape}. Name another pair, or leave it out."
        )
    labels = [(axis.labels or ()) if axis and not axis.weak else () for axis in grid.axes]
    for place, (one, other) in enumerate(zip(labels[first], labels[second], strict=False)):
        if one != other:
            raise InputError(
                f"symmetric= ties modes {first} and {second} of {name!r}, but position {place} is "
                f"labelled {one!r} along one and {other!r} along the other. Give both modes the "
                "same labels in the same order."
            )


def require_one_basis(
    matrices: Matrices, tied: Tied, name: str, modes: list[ModeBasis] | None = None
) -> None:
    """`modes` tells apart the bases that are yet to be learned, and have no matrix."""
    first, second = tied
    kinds = {(modes[d].size, modes[d].learned, modes[d].side) for d in tied} if modes else ()
    if len(kinds) > 1 or not same_matrix(matrices[first], matrices[second]):
        raise InputError(
            f"symmetric= ties modes {first} and {second} of {name!r}, but they have different "
            "bases. Give both the same one, as in basis=dct(10), or leave both as they are."
        )


def without_diagonal(mask: Array | None, shape: Shape, tied: Tied, name: str) -> Array:
    """The entries of a symmetric mask, or of the whole array, that are off the diagonal."""
    used = _off(shape, tied) & (True if mask is None else mask)
    if (lone := used & ~used.swapaxes(*tied)).any():
        entry, mirrored = _facing(lone, tied)
        raise InputError(
            f"The mask of {name!r} has entry {entry} but not {mirrored}, and a symmetric term "
            "needs both or neither. It counts each pair once by itself, so give both triangles, "
            f"as in mask | mask.swapaxes{tied}."
        )
    if not used.any():
        raise InputError(
            f"The mask of {name!r} has only entries of the diagonal, which a symmetric term leaves "
            "out. Give a mask with entries off the diagonal."
        )
    return used


def require_masked_diagonal(mask: Array | None, shape: Shape, tied: Tied, name: str) -> None:
    """For a cohort that is downsized already, and whose diagonal can no longer be taken out."""
    if mask is None or (mask != without_diagonal(mask, shape, tied, name)).any():
        raise InputError(
            f"{name!r} was downsized with its diagonal, which a symmetric term leaves out. Give "
            "downsize a mask without it (for matrices, mask=~np.eye(p, dtype=bool)), or give the "
            "term the original arrays."
        )


def _off(shape: Shape, tied: Tied) -> Array:
    indices = np.indices(shape, sparse=True)
    return np.broadcast_to(indices[tied[0]] != indices[tied[1]], shape)


def _facing(sizes: Array, tied: Tied) -> tuple[Shape, Shape]:
    """The largest entry, and the one that faces it across the diagonal."""
    entry = [int(index) for index in np.unravel_index(sizes.argmax(), sizes.shape)]
    mirrored = list(entry)
    mirrored[tied[0]], mirrored[tied[1]] = entry[tied[1]], entry[tied[0]]
    return tuple(entry), tuple(mirrored)
