"""The power penalty."""

from dataclasses import dataclass

from scipy import optimize

from tensorglm._penalties.base import Penalty, require
from tensorglm._types import Array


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

    An exponent of 1 or less gives exact zeros. `alpha` and `on` are as in `ridge`.

    Examples
    --------
    >>> import tensorglm as tg
    >>> tg.power(0.1)
    power(alpha=0.1, exponent=0.5)
    """
    return Power(alpha, on, exponent=exponent)
