"""Penalties that may be concave: SCAD and MCP, which are flat for large values, and the powers."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from tensorglm._penalties.base import Penalty, require
from tensorglm._types import Array


@dataclass(frozen=True, repr=False)
class Scad(Penalty):
    a: float = 3.7
    _name = "scad"
    _levels_off = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self._name, "a", self.a, lambda a: a > 2, "greater than 2")

    def _unit_value(self, t: Array, alpha: float) -> Array:
        t = np.minimum(t, self.a * alpha)
        return alpha * t - np.maximum(t - alpha, 0) ** 2 / (2 * (self.a - 1))

    def _unit_slope(self, t: Array, alpha: float) -> Array:
        return np.clip((self.a * alpha - t) / (self.a - 1), 0, alpha)

    def _unit_curvature(self, t: Array, alpha: float) -> Array:
        return ((t > alpha) & (t < self.a * alpha)) / (1 - self.a)

    def _unit_minimiser(self, z: float, h: float, alpha: float) -> float:
        knee, concavity = self.a * alpha, 1 / (self.a - 1)
        soft = min(max(z - alpha / h, 0.0), alpha)
        if h <= concavity:
            return self._best_of((soft, max(z, knee)), z, h, alpha)
        if soft < alpha:
            return soft
        return z if z >= knee else (h * z - knee * concavity) / (h - concavity)


@dataclass(frozen=True, repr=False)
class Mcp(Penalty):
    gamma: float = 3.0
    _name = "mcp"
    _levels_off = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self._name, "gamma", self.gamma, lambda g: g > 1, "greater than 1")

    def _unit_value(self, t: Array, alpha: float) -> Array:
        t = np.minimum(t, self.gamma * alpha)
        return alpha * t - t * t / (2 * self.gamma)

    def _unit_slope(self, t: Array, alpha: float) -> Array:
        return np.maximum(alpha - t / self.gamma, 0)

    def _unit_curvature(self, t: Array, alpha: float) -> Array:
        return (t < self.gamma * alpha) / -self.gamma

    def _unit_minimiser(self, z: float, h: float, alpha: float) -> float:
        if h * self.gamma <= 1:
            return z if h * z * z > self.gamma * alpha * alpha else 0.0
        return z if z >= self.gamma * alpha else max(h * z - alpha, 0.0) / (h - 1 / self.gamma)


def scad(alpha: float | None = None, a: float = 3.7, *, on: str | None = None) -> Penalty:
    """Fan and Li's smoothly clipped absolute deviation, flat beyond ``a * alpha``.

    Parameters
    ----------
    alpha, on : optional
        As in `ridge`.
    a : float
        It must exceed 2. The larger it is, the closer the penalty is to the lasso.

    Examples
    --------
    >>> import tensorglm as tg
    >>> tg.scad(0.2)
    scad(alpha=0.2, a=3.7)
    """
    return Scad(alpha, on, a=a)


def mcp(alpha: float | None = None, gamma: float = 3, *, on: str | None = None) -> Penalty:
    """Zhang's minimax concave penalty, flat beyond ``gamma * alpha``.

    Parameters
    ----------
    alpha, on : optional
        As in `ridge`.
    gamma : float
        It must exceed 1. The larger it is, the closer the penalty is to the lasso.

    Examples
    --------
    >>> import tensorglm as tg
    >>> tg.mcp(0.2)
    mcp(alpha=0.2, gamma=3)
    """
    return Mcp(alpha, on, gamma=gamma)


@dataclass(frozen=True, repr=False)
class Power(Penalty):
    exponent: float = 0.5
    _name = "power"

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self._name, "exponent", self.exponent, lambda k: 0 < k <= 2, "in (0, 2]")

    @property
    def _power(self) -> float:
        return self.exponent

    def _unit_value(self, t: Array, alpha: float) -> Array:
        return alpha * t**self.exponent

    def _unit_slope(self, t: Array, alpha: float) -> Array:
        return alpha * self.exponent * t ** (self.exponent - 1)

    def _unit_curvature(self, t: Array, alpha: float) -> Array:
        return (self.exponent - 1) * self._unit_slope(t, alpha) / t

    def _unit_minimiser(self, z: float, h: float, alpha: float) -> float:
        k = self.exponent
        if k == 1 or z == 0:
            return max(z - alpha / h, 0.0)
        # Below exponent 1 the minimiser jumps from zero to `least`.
        least = (2 * alpha * (1 - k) / h) ** (1 / (2 - k)) if k < 1 else 0.0

        def slope(t: float) -> float:
            return h * (t - z) + alpha * k * t ** (k - 1)

        if slope(least) >= 0:
            return 0.0
        return float(optimize.brentq(slope, least, z, xtol=1e-15 * z))


def power(alpha: float | None = None, exponent: float = 0.5, *, on: str | None = None) -> Penalty:
    """Penalise by alpha times the sum of absolute values to a power in (0, 2].

    Parameters
    ----------
    alpha, on : optional
        As in `ridge`.
    exponent : float
        At 1 or less, the penalty gives exact zeros.

    Examples
    --------
    >>> import tensorglm as tg
    >>> tg.power(0.1)
    power(alpha=0.1, exponent=0.5)
    """
    return Power(alpha, on, exponent=exponent)
