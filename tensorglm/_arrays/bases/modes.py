"""A `basis=` argument, checked against the arrays' shape and sorted out mode by mode."""

import math
from functools import partial
from typing import Any

import numpy as np

from tensorglm._arrays.bases.basis import Basis, ModeBasis
from tensorglm._arrays.io.grid import is_real
from tensorglm._limits import MAX_VOXELS
from tensorglm._types import Shape
from tensorglm.errors import InputError, LimitError


def mode_bases(basis: Any, shape: Shape, name: str) -> tuple[list[ModeBasis], str]:
    """What happens to each mode, and how the summary describes it."""
    if basis is None:
        return list(map(ModeBasis, shape)), ""
    context = f"the arrays in {name!r} have shape {shape}"
    if isinstance(basis, np.ndarray) and basis.ndim == 2 and len(shape) == 1:
        basis = [basis]
    if isinstance(basis, Basis):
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
        modes = [_entry(entry, d, shape, context) for d, entry in enumerate(basis)]
        labels = [
            repr(entry) if entry is None or isinstance(entry, Basis) else f"{p} x {m.size} matrix"
            for entry, p, m in zip(basis, shape, modes, strict=True)
        ]
        description = f"[{', '.join(labels)}]" if set(labels) != {"None"} else ""
    else:
        raise InputError(
            f"basis={basis!r:.60} is not a basis. Use wavelet('haar', shape), dct(shape), "
            "fourier(shape), pca(shape) or mirror(mode), or a list with one entry for each mode."
        )
    if math.prod(reduced := tuple(mode.size for mode in modes)) > MAX_VOXELS:
        raise LimitError(
            f"The basis makes arrays of shape {reduced}, and the limit is {MAX_VOXELS:,} "
            "entries per subject. Use fewer basis functions."
        )
    return modes, description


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
