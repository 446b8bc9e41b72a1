"""A `basis=` argument, checked against the arrays' shape and sorted out mode by mode."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tensorglm._arrays.bases.basis import Basis
from tensorglm._arrays.io.grid import is_real
from tensorglm._limits import MAX_VOXELS, require_memory
from tensorglm._types import Array, Shape
from tensorglm.errors import InputError, LimitError


@dataclass(frozen=True)
class _Mode:
    size: int
    build: Callable[[], Array] | None = None
    learned: bool = False


@dataclass(frozen=True)
class Plan:
    """What happens to each mode."""

    modes: tuple[_Mode, ...]
    description: str

    @property
    def shape(self) -> Shape:
        return tuple(mode.size for mode in self.modes)

    @property
    def learned(self) -> dict[int, int]:
        """The number of components for each mode whose basis comes from the cohort."""
        return {d: mode.size for d, mode in enumerate(self.modes) if mode.learned}

    def matrices(self) -> list[Array | None]:
        """The fixed matrices; None for modes that are left alone or learned."""
        return [None if mode.build is None else mode.build() for mode in self.modes]


def plan_basis(basis: Any, shape: Shape, name: str) -> Plan:
    if basis is None:
        return Plan(tuple(map(_Mode, shape)), "")
    context = f"the arrays in {name!r} have shape {shape}"
    if isinstance(basis, np.ndarray) and basis.ndim == 2 and len(shape) == 1:
        basis = [basis]
    if isinstance(basis, Basis):
        plan = Plan(_whole(basis, shape, context), repr(basis))
    elif isinstance(basis, list | tuple):
        if len(basis) != len(shape):
            raise InputError(
                f"basis= has {len(basis)} entries, but {context}. Give one for each of the "
                f"{len(shape)} modes, with None for a mode that is left as it is."
            )
        modes = tuple(_entry(entry, d, shape, context) for d, entry in enumerate(basis))
        labels = [
            repr(entry) if entry is None or isinstance(entry, Basis) else f"{p} x {m.size} matrix"
            for entry, p, m in zip(basis, shape, modes, strict=True)
        ]
        plan = Plan(modes, f"[{', '.join(labels)}]" if set(labels) != {"None"} else "")
    else:
        raise InputError(
            f"basis={basis!r:.60} is not a basis. Use wavelet('haar', shape), dct(shape), "
            "fourier(shape), pca(shape) or mirror(mode), or a list with one entry for each mode."
        )
    if math.prod(plan.shape) > MAX_VOXELS:
        raise LimitError(
            f"The basis makes arrays of shape {plan.shape}, and the limit is {MAX_VOXELS:,} "
            "entries per subject. Use fewer basis functions."
        )
    return plan


def _whole(basis: Basis, shape: Shape, context: str) -> tuple[_Mode, ...]:
    if basis.mode is not None:
        chosen = _own_mode(basis, shape, context)
        sizes: Any = [(p + 1) // 2 if d == chosen else None for d, p in enumerate(shape)]
    else:
        sizes = [basis.sizes] * len(shape) if isinstance(basis.sizes, int) else basis.sizes
    if len(sizes) != len(shape):
        raise InputError(
            f"{basis!r} has {len(sizes)} sizes, but {context}. Give one size for each of the "
            f"{len(shape)} modes; the subjects' axis is not one of them."
        )
    return tuple(_sized(basis, d, p, sizes[d], context) for d, p in enumerate(shape))


def _own_mode(basis: Basis, shape: Shape, context: str) -> int:
    assert basis.mode is not None
    if not -len(shape) <= basis.mode < len(shape):
        raise InputError(
            f"{basis!r} names a mode that does not exist: {context}, so the modes run from 0 to "
            f"{len(shape) - 1}."
        )
    return basis.mode % len(shape)


def _sized(basis: Basis, mode: int, p: int, q: int | None, context: str) -> _Mode:
    if q is None or q == p == 1:
        return _Mode(p)
    if q > p:
        raise InputError(
            f"{basis!r} asks for {q} functions along mode {mode}, but {context}. Ask for at most "
            f"{p}; an over-complete basis can be given as a matrix."
        )
    what = f"The basis {basis!r} on a mode of length {p}"
    if basis.build is None:
        require_memory(64 * p * p, what, "Reduce that mode with a fixed basis, such as dct.")
        return _Mode(q, learned=True)
    require_memory(64 * p * q, what, "Ask for fewer functions.")
    return _Mode(q, partial(basis.build, p, q))


def _entry(entry: Any, mode: int, shape: Shape, context: str) -> _Mode:
    p = shape[mode]
    if entry is None:
        return _Mode(p)
    if isinstance(entry, Basis):
        if entry.mode is not None:
            if _own_mode(entry, shape, context) != mode:
                raise InputError(
                    f"{entry!r} stands in the place of mode {mode} in basis=. Move it to its "
                    f"own mode's place, or write mirror({mode})."
                )
            return _sized(entry, mode, p, (p + 1) // 2, context)
        sizes = entry.sizes if isinstance(entry.sizes, tuple) else (entry.sizes,)
        if len(sizes) != 1:
            raise InputError(
                f"Entry {mode} of basis= is {entry!r}, but an entry of a list acts on one mode. "
                "Give it one size, as in dct(10), or use it without the list."
            )
        return _sized(entry, mode, p, sizes[0], context)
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
    return _Mode(matrix.shape[1], partial(np.array, matrix, float))
