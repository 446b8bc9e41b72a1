"""Ridge, lasso and the elastic net between them."""

from dataclasses import dataclass

import numpy as np

from tensorglm._penalties.base import Penalty, require
from tensorglm._types import Array


@dataclass(frozen=True, repr=False)
class _Mixture(Penalty):
    @property
    def _l1(self) -> float:
        return 0.0

    @property
    def _power(self) -> float | None:
        return {0.0: 2.0, 1.0: 1.0}.get(self._l1)

    def _unit_value(self, t: Array, alpha: float) -> Array:
        return alpha * (self._l1 * t + (1 - self._l1) * t * t / 2)

    def _unit_slope(self, t: Array, alpha: float) -> Array:
        return alpha * (self._l1 + (1 - self._l1) * t)

    def _unit_curvature(self, t: Array, alpha: float) -> Array:
        return np.full_like(t, alpha * (1 - self._l1))

    def _unit_minimiser(self, z: float, h: float, alpha: float) -> float:
        return max(h * z - alpha * self._l1, 0.0) / (h + alpha * (1 - self._l1))


@dataclass(frozen=True, repr=False)
class Ridge(_Mixture):
    _name = "ridge"


@dataclass(frozen=True, repr=False)
class Lasso(_Mixture):
    _name = "lasso"

    @property
    def _l1(self) -> float:
        return 1.0


@dataclass(frozen=True, repr=False)
class ElasticNet(_Mixture):
    l1_ratio: float = 0.5
    _name = "elastic_net"

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self._name, "l1_ratio", self.l1_ratio, lambda r: 0 <= r <= 1, "between 0 and 1")

    @property
    def _l1(self) -> float:
        return self.l1_ratio


@dataclass(frozen=True, repr=False)
class _Zero(_Mixture):
    """The penalty of a term that has none: it is false, and a ridge of no strength."""

    _name, _brief, _untuned, _strength = "none", "-", False, 0.0

    def __bool__(self) -> bool:
        return False

    def __repr__(self) -> str:
        return self._name


NO_PENALTY: Penalty = _Zero(None, None)


def ridge(alpha: float | None = None, *, on: str | None = None) -> Penalty:
    """Penalise by alpha / 2 times the sum of squares.

    A fit minimises deviance / (2 n) plus its penalties. Covariates are never penalised.

    Parameters
    ----------
    alpha : float, optional
        The strength, in the data's own units. Left out, it is tuned.
    on : {"core", "all"}, optional
        "core" (Tucker's default) holds the factors orthonormal, so that ridge acts on the norm
        of B. "all" (CP's default) penalises the entries of the factors too.

    Examples
    --------
    >>> import tensorglm as tg
    >>> tg.ridge(0.5)
    ridge(alpha=0.5)
    """
    return Ridge(alpha, on)


def lasso(alpha: float | None = None, *, on: str | None = None) -> Penalty:
    """Penalise by alpha times the sum of absolute values, which gives exact zeros.

    On the core of a matrix this is the nuclear norm; with ``ranks="full"`` it is the ordinary
    lasso.

    Parameters
    ----------
    alpha, on : optional
        As in `ridge`.

    Examples
    --------
    >>> import tensorglm as tg
    >>> tg.lasso(on="all")
    lasso(on='all')
    """
    return Lasso(alpha, on)


def elastic_net(
    alpha: float | None = None, l1_ratio: float = 0.5, *, on: str | None = None
) -> Penalty:
    """Penalise by `l1_ratio` parts of `lasso` and the rest of `ridge`.

    Parameters
    ----------
    alpha, on : optional
        As in `ridge`.
    l1_ratio : float
        From 0, which is ridge, to 1, which is the lasso.

    Examples
    --------
    >>> import tensorglm as tg
    >>> tg.elastic_net(0.1, l1_ratio=0.9)
    elastic_net(alpha=0.1, l1_ratio=0.9)
    """
    return ElasticNet(alpha, on, l1_ratio=l1_ratio)
