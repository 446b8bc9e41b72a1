"""The smoothness penalty: ridge after a change of coordinates."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tensorglm._limits import require_memory
from tensorglm._penalties.base import Penalty, require
from tensorglm._penalties.convex import Ridge
from tensorglm._types import Array, Shape
from tensorglm.errors import InputError

# By default, the slowest wave along a mode is penalised 1 + this many times as much as a constant.
DEFAULT_ROUGHNESS = 0.05


@dataclass(frozen=True, repr=False)
class Smooth(Ridge):
    length: float | None = None
    modes: tuple[int, ...] | None = None
    _name = "smooth"
    _targets = ("array",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.length is not None:
            require(self._name, "length", self.length, lambda v: v >= 0, "at least 0")

    def _check(self, shape: Shape) -> None:
        if not all(0 <= mode < len(shape) for mode in self.modes or ()):
            raise InputError(
                f"smooth: modes={self.modes} must count from 0 within one subject's array, which "
                f"has shape {shape}."
            )
        what = f"Smoothing a mode of length {max(shape):,}"
        require_memory(64.0 * max(shape) ** 2, what, "Shorten it with a basis, or use ridge().")

    def _coordinates(self, shape: Shape, bases: Sequence[Array | None]) -> tuple[Array, ...]:
        modes = range(len(shape)) if self.modes is None else self.modes
        return tuple(
            self._inverse_root(np.eye(size) if basis is None else basis, mode in modes)
            for mode, (size, basis) in enumerate(zip(shape, bases, strict=True))
        )

    def _inverse_root(self, basis: Array, ordered: bool) -> Array:
        """(A' (I + length D'D) A)^(-1/2): differences are taken on the original grid."""
        left, sizes, right = np.linalg.svd(basis, full_matrices=False)
        kept = sizes > 1e-10 * sizes[0]
        differences = np.diff(left[:, kept], axis=0)
        roughness, waves = np.linalg.eigh(differences.T @ differences)
        length = self.length
        if length is None:
            length = DEFAULT_ROUGHNESS / roughness[1] if len(roughness) > 1 else 0.0
        root = (waves / np.sqrt(1 + ordered * length * np.maximum(roughness, 0))) @ waves.T
        return (right[kept].T / sizes[kept]) @ root @ right[kept]


def smooth(
    alpha: float | None = None,
    *,
    length: float | None = None,
    modes: int | Sequence[int] | None = None,
) -> Penalty:
    """Penalise the size of B and its differences between neighbouring voxels.

    The penalty is alpha / 2 times vec(B)' P vec(B), where P is the Kronecker product over modes
    of I + length D'D, and D takes first differences on the original grid.

    Parameters
    ----------
    alpha : float, optional
        The strength, in the data's own units. Left out, it is tuned.
    length : float, optional
        The square of the distance, in voxels, over which B is expected to stay alike. The
        default follows each mode's length, so that it does not depend on the resolution.
    modes : sequence of int, optional
        The modes that have an order. Leave out those that have none, such as electrodes.

    Examples
    --------
    >>> import tensorglm as tg
    >>> tg.smooth(modes=[1])
    smooth(modes=(1,))
    """
    try:
        ordered = None if modes is None else tuple(map(operator.index, np.atleast_1d(modes)))
    except TypeError:
        raise InputError(f"smooth: modes={modes!r} must be a list of integers.") from None
    return Smooth(alpha, "array", length=length, modes=ordered)
