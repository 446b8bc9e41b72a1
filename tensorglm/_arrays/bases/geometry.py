"""The link between the original grid and the coordinates that the fit works in."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tensorglm._arrays.bases.projection import Matrices, change_basis, multiply, projected_shape
from tensorglm._arrays.cohorts.blocks import sealed
from tensorglm._arrays.io.grid import Grid, check_shape, is_real
from tensorglm._limits import MAX_VOXELS, require_memory
from tensorglm._types import Array, Shape
from tensorglm.errors import InputError, ModelFileError


class Geometry:
    """A grid, a mask on it, and one (p, q) matrix or None for each mode.

    `constant` may be given as a function, which is called when it is first needed.
    """

    def __init__(
        self,
        shape: Shape,
        matrices: Matrices | None = None,
        mask: Array | None = None,
        *,
        affine: Array | None = None,
        space_code: int | None = None,
        constant: Array | Callable[[], Array] | None = None,
        description: str = "",
    ) -> None:
        self.shape = tuple(shape)
        self.matrices = (None,) * len(shape) if matrices is None else tuple(matrices)
        self.working_shape = projected_shape(self.shape, self.matrices)
        self.mask = mask
        self.affine = affine
        self.space_code = space_code
        self.description = description
        self._constant = constant

    @property
    def grid(self) -> Grid:
        return Grid(self.shape, self.affine, self.space_code)

    @property
    def constant(self) -> Array:
        """Where every subject has the same value. Masked voxels count, being zero in all."""
        if self._constant is None:
            self._constant = np.zeros(self.shape, bool) if self.mask is None else ~self.mask
        elif callable(self._constant):
            self._constant = self._constant()
        return self._constant

    def expand(self, batch: Array) -> Array:
        """Coefficients on the original grid: (m, *working_shape) to (m, *shape)."""
        require_memory(
            8 * len(batch) * math.prod(self.shape),
            f"{len(batch)} arrays of shape {self.shape}",
            "Ask for fewer at a time.",
        )
        arrays = multiply(batch, [None if m is None else m.T for m in self.matrices])
        return arrays if self.mask is None else np.where(self.mask, arrays, 0.0)

    def reduce(self, batch: Array) -> Array:
        """The adjoint of `expand`: (m, *shape) to (m, *working_shape)."""
        return change_basis(sealed(np.asarray(batch), self.mask), self.matrices)

    def same_voxels(self, other: "Geometry") -> bool:
        """Whether both use the same voxels of the same grid."""
        if self.shape != other.shape or self.grid.difference(other.grid):
            return False
        masks = [True if mask is None else mask for mask in (self.mask, other.mask)]
        return bool(np.all(masks[0] == masks[1]))

    def same_coordinates(self, other: "Geometry") -> bool:
        """Whether a working array means the same thing in both."""
        if self.working_shape != other.working_shape or not self.same_voxels(other):
            return False
        return all(map(same_matrix, self.matrices, other.matrices))

    def to_state(self) -> dict[str, Any]:
        """A flat dict of JSON values and arrays, with no subject's data."""
        arrays = {"affine": self.affine, "mask": self.mask, "constant": self.constant}
        arrays |= {f"matrix{mode}": matrix for mode, matrix in enumerate(self.matrices)}
        return {
            "shape": list(self.shape),
            "space_code": self.space_code,
            "description": self.description,
            **arrays,
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Geometry":
        """Rebuild what `to_state` gave, trusting none of it."""
        _require(isinstance(state, Mapping), "record")
        shape: Any = state.get("shape")
        _require(isinstance(shape, list | tuple) and all(type(p) is int for p in shape), "shape")
        shape = tuple(shape)
        try:
            check_shape(shape, "the saved model")
        except InputError as error:
            raise ModelFileError(str(error)) from None
        code, description = state.get("space_code"), state.get("description", "")
        _require(code is None or (type(code) is int and 0 <= code <= 5), "space code")
        _require(isinstance(description, str), "description")
        geometry = cls(
            shape,
            [_stored(state, f"matrix{mode}", (p, None), float) for mode, p in enumerate(shape)],
            _stored(state, "mask", shape, bool),
            affine=_stored(state, "affine", (4, 4), float),
            space_code=code,
            constant=_stored(state, "constant", shape, bool),
            description=description,
        )
        _require(0 < math.prod(geometry.working_shape) <= MAX_VOXELS, "basis")
        return geometry


def same_matrix(one: Array | None, other: Array | None) -> bool:
    """Whether two of a mode's matrices are equal, None being the identity."""
    if one is None:
        return other is None or same_matrix(other, None)
    if other is None:
        return one.shape[0] == one.shape[1] and same_matrix(one, np.eye(len(one)))
    return one.shape == other.shape and np.abs(one - other).max() <= 1e-10 * np.abs(one).max()


def _require(condition: bool, part: str) -> None:
    if not condition:
        raise ModelFileError(
            f"The saved model is damaged: the {part} of its image grid is not valid. "
            "Save the model again."
        )


def _stored(
    state: Mapping[str, Any], key: str, shape: tuple[int | None, ...], dtype: type
) -> Array | None:
    _require(key in state, key)
    value = state[key]
    if value is None:
        return None
    _require(isinstance(value, np.ndarray) and value.ndim == len(shape), key)
    _require(all(p in (None, size) for p, size in zip(shape, value.shape, strict=True)), key)
    _require(value.dtype == bool if dtype is bool else is_real(value.dtype), key)
    _require(bool(np.isfinite(value).all()), key)
    return np.asarray(value, dtype)
