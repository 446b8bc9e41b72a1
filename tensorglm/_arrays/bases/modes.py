"""A `basis=` argument, checked against the arrays' shape and sorted out mode by mode."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tensorglm._arrays.bases.basis import Basis, ModeBasis
from tensorglm._arrays.io.grid import Grid, is_real
from tensorglm._limits import MAX_VOXELS
from tensorglm._types import Shape
from tensorglm.errors import InputError, LimitError

_HAAR = ("wavelet('haar'", "wavelet('db1'")


def mode_bases(basis: Any, grid: Grid, name: str) -> tuple[list[ModeBasis], str]:
    """What happens to each mode, and how the summary describes it."""
    shape = grid.shape
    if basis is None:
        return list(map(ModeBasis, shape)), ""
    context = f"the arrays in {name!r} have shape {shape}"
    if isinstance(basis, np.ndarray) and basis.ndim == 2 and len(shape) == 1:
        basis = [basis]
    if isinstance(basis, Basis):
        basis = _in_voxels(basis, grid)
        if isinstance(basis.sizes, tuple) and len(basis.sizes) != len(shape):
            raise InputError(
                f"{basis!r} has {len(basis.sizes)} sizes, but {context}. Give one size for each "
                f"of the {len(shape)} modes; the subjects' axis is not one of them."
            )
        modes = [basis._along(mode, shape, context) for mode in range(len(shape))]
        description = repr(basis)
    elif isinstance(basis, list | tuple):
        if len(basis) != len(shape):
            raise InputError(
                f"basis= has {len(basis)} entries, but {context}. Give one for each of the "
                f"{len(shape)} modes, with None for a mode that is left as it is."
            )
        basis = [_in_voxels(entry, grid, d) for d, entry in enumerate(basis)]
        modes = [_entry(entry, d, shape, context) for d, entry in enumerate(basis)]
        labels = [
            repr(entry) if entry is None or isinstance(entry, Basis) else f"{p} x {m.size} matrix"
            for entry, p, m in zip(basis, shape, modes, strict=True)
        ]
        description = f"[{', '.join(labels)}]" if set(labels) != {"None"} else ""
    else:
        raise InputError(
            f"basis={basis!r:.60} is not a basis. Use cells(size), wavelet('haar', shape), "
            "dct(shape), fourier(shape), pca(shape) or mirror(mode), or a list with one entry for "
            "each mode."
        )
    if math.prod(reduced := tuple(mode.size for mode in modes)) > MAX_VOXELS:
        raise LimitError(
            f"The basis makes arrays of shape {reduced}, and the limit is {MAX_VOXELS:,} "
            "entries per subject. Use fewer basis functions."
        )
    return modes, description


def seams(basis: Any, shape: Shape) -> bool:
    """Whether Haar's functions fail to end where voxels do, and so leak into their neighbours."""
    listed = basis if isinstance(basis, list | tuple) else [basis] * len(shape)
    return any(
        shape[mode] % each._along(mode, shape, "").size
        for mode, each in enumerate(listed)
        if isinstance(each, Basis) and each.label.lower().startswith(_HAAR)
    )


def _in_voxels(basis: Any, grid: Grid, mode: int | None = None) -> Any:
    """`cells(mm=)` with its sides as whole voxels: for all modes, or for its place in a list."""
    if not isinstance(basis, Basis) or basis.millimetres is None or grid.affine is None:
        return basis
    modes = range(len(grid.shape)) if mode is None else [mode]
    wanted = basis.millimetres
    if not isinstance(wanted, tuple):
        wanted = tuple(wanted if d < 3 or mode is not None else None for d in modes)
    if len(wanted) != len(modes) or any(mm and d > 2 for d, mm in zip(modes, wanted, strict=True)):
        raise InputError(
            f"{basis!r} does not suit images of shape {grid.shape}. Give one side for each mode "
            "that it acts on, and None for any after the third, which has no size in space."
        )
    voxel = np.linalg.norm(grid.affine[:3, :3], axis=0)
    sides = tuple(
        max(1, int(mm / voxel[d] + 0.501)) if mm else 1 for d, mm in zip(modes, wanted, strict=True)
    )
    label = f"{basis!r} ({' x '.join(map(str, sides))} voxels)"
    return replace(basis, label=label, sizes=sides, millimetres=None)


def _entry(entry: Any, mode: int, shape: Shape, context: str) -> ModeBasis:
    p = shape[mode]
    if entry is None:
        return ModeBasis(p)
    if isinstance(entry, Basis):
        return entry._entry(mode, shape, context)
    try:
        matrix = np.asarray(entry)
    except ValueError:
        matrix = np.empty(0, object)
    if matrix.ndim != 2 or not is_real(matrix.dtype) or not np.isfinite(matrix).all():
        raise InputError(
            f"Entry {mode} of basis= is {entry!r:.60}. It must be a matrix of finite real "
            f"numbers with {p} rows, a one-mode basis such as dct(10), or None."
        )
    if len(matrix) != p or not matrix.size:
        raise InputError(
            f"The matrix for mode {mode} has shape {matrix.shape}, but {context}. It needs {p} "
            "rows, and one column for each basis function"
            + (": transpose it." if matrix.shape[1] == p else ".")
        )
    return ModeBasis(matrix.shape[1], partial(np.array, matrix, float))
