"""What the solvers know of a penalty."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from tensorglm._types import Array, Shape
from tensorglm.errors import InputError


@dataclass(frozen=True, repr=False)
class Penalty(ABC):
    """A penalty for a tensor term, made by `ridge`, `smooth`, `lasso` and their kin.

    Attributes
    ----------
    alpha : float or None
        The strength; None asks for it to be tuned.
    on : str or None
        What is penalised; None is the structure's default.
    """

    alpha: float | None
    on: str | None
    # The penalty on t is `_height` times that on `_stretch * t`. Tuning sets these where no
    # change of alpha could undo a change of units.
    _stretch: float = 1.0
    _height: float = 1.0

    _name: ClassVar[str]

    def __post_init__(self) -> None:
        if self.alpha is not None:
            require(self._name, "alpha", self.alpha, lambda a: a >= 0, "at least 0, or left out")
        if self.on not in self._targets:
            raise InputError(f"{self._name}: on={self.on!r} must be 'core' or 'all'.")

    def __repr__(self) -> str:
        values = {"alpha": self.alpha, "on": self.on, **self._options}
        shown = [
            f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={value!r}"
            for name, value in values.items()
            if value is not None and value != "array"
        ]
        return f"{self._name}({', '.join(shown)})"

    # What a subclass defines, for sizes t > 0 (and t = 0 in `_unit_value`).

    _targets: ClassVar[tuple[str | None, ...]] = (None, "core", "all")
    _levels_off: ClassVar[bool] = False

    @property
    def _power(self) -> float | None:
        """k, if the penalty is alpha times a multiple of t^k."""
        return None

    @abstractmethod
    def _unit_value(self, t: Array, alpha: float) -> Array: ...

    @abstractmethod
    def _unit_slope(self, t: Array, alpha: float) -> Array: ...

    @abstractmethod
    def _unit_curvature(self, t: Array, alpha: float) -> Array: ...

    @abstractmethod
    def _unit_minimiser(self, z: float, h: float, alpha: float) -> float:
        """The t >= 0 that minimises h (t - z)^2 / 2 + the penalty, for z >= 0."""

    def _check(self, shape: Shape) -> None:
        """Raise if the options do not suit arrays of this shape."""
        return None

    def _coordinates(self, shape: Shape, bases: Sequence[Array | None]) -> tuple[Array, ...] | None:
        """For each mode, a matrix that takes the coordinates it penalises to the term's own."""
        return None

    # What the solvers call.

    @property
    def _quadratic(self) -> bool:
        return self._power == 2

    @property
    def _options(self) -> dict[str, Any]:
        """The keyword arguments of the penalty's function, beyond `alpha` and `on`."""
        names = [field.name for field in fields(self)][len(fields(Penalty)) :]
        return {name: getattr(self, name) for name in names}

    @property
    def _untuned(self) -> bool:
        return self.alpha is None

    @property
    def _brief(self) -> str:
        return f"{self._name} {self.alpha:.3g}"

    @property
    def _strength(self) -> float:
        assert self.alpha is not None
        return self.alpha

    def _value(self, values: Array) -> float:
        sizes = self._stretch * np.abs(values)
        return self._height * float(self._unit_value(sizes, self._strength).sum())

    def _derivatives(self, values: Array) -> tuple[Array, Array, Array]:
        """The slope, the curvature, and the curvature of the parabola that lies above.

        Unless the penalty is quadratic, all three are given as 0 where a value is 0.
        """
        present = (values != 0) | self._quadratic
        sizes = np.where(values != 0, self._stretch * np.abs(values), 1.0)
        factor = self._height * self._stretch**2 * present
        upper = factor * self._unit_slope(sizes, self._strength) / sizes
        return upper * values, factor * self._unit_curvature(sizes, self._strength), upper

    def _minimiser(self, z: float, h: float) -> float:
        """The t that minimises h (t - z)^2 / 2 + the penalty."""
        stretch = self._stretch
        h /= self._height * stretch * stretch
        return math.copysign(self._unit_minimiser(abs(z) * stretch, h, self._strength), z) / stretch

    def _best_of(self, candidates: Sequence[float], z: float, h: float, alpha: float) -> float:
        sizes = np.array(candidates)
        return float(sizes[np.argmin(h / 2 * (sizes - z) ** 2 + self._unit_value(sizes, alpha))])

    def _with(self, **changes: Any) -> "Penalty":
        return replace(self, **changes)


def require(penalty: str, name: str, value: Any, holds: Any, rule: str) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not (math.isfinite(value) and holds(value))
    ):
        raise InputError(f"{penalty}: {name}={value!r} must be a number that is {rule}.")
