"""Simulated studies whose truth is known."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tensorglm._likelihoods import resolve_family
from tensorglm._likelihoods.exponential import ExponentialFamily
from tensorglm._structures import build_structure
from tensorglm._types import Array
from tensorglm.errors import InputError


@dataclass(frozen=True)
class Study:
    """A simulated study.

    Attributes
    ----------
    data : dict
        "y", "age" (standardised), "sex" ("F" or "M") and "img", of shape ``(n, *shape)``.
    coef : ndarray
        The true B.
    params : dict
        The covariates' true coefficients.
    """

    data: dict[str, Array]
    coef: Array
    params: dict[str, float]


def simulate(
    n: int = 500,
    shape: tuple[int, ...] = (8, 8, 8),
    ranks: int | tuple[int, ...] = 2,
    *,
    family: Any = "gaussian",
    signal: float = 2.0,
    coef: Any = None,
    correlation: float = 0.0,
    seed: int = 0,
) -> Study:
    """Simulate ``y ~ age + sex + img`` with a B of low Tucker rank.

    Parameters
    ----------
    n : int
        The number of subjects.
    shape, ranks
        Of B. Its factors are random and its components about equally strong.
    family : str or statsmodels family
        As in `glm`.
    signal : float
        The norm of B in units of the noise: with independent voxels, roughly the standard
        deviation that the image adds to a response whose own is 1. Zero gives no effect.
    coef : ndarray, optional
        B itself, in place of `shape`, `ranks` and `signal`.
    correlation : float
        Between neighbouring voxels. Each voxel is standard normal.
    seed : int

    Examples
    --------
    >>> import tensorglm as tg
    >>> study = tg.datasets.simulate(n=100, shape=(5, 4), ranks=1, family="poisson")
    >>> study.data["img"].shape, study.coef.shape
    ((100, 5, 4), (5, 4))
    """
    if n < 1 or not -1 < correlation < 1:
        raise InputError(f"n={n} must be positive, and correlation={correlation} within (-1, 1).")
    rng, distribution = np.random.default_rng(seed), resolve_family(family)
    if not isinstance(distribution, ExponentialFamily):
        raise InputError(f"simulate cannot draw from the {distribution.name} family.")
    # The typical mean and dispersion, and from them one unit of noise on the scale of the link.
    mean = np.array([0.5 if distribution.highest == 1 else 0.0 if distribution.lowest < 0 else 4.0])
    scale = (
        1.0
        if distribution.fixed_scale or distribution.lowest < 0
        else 0.04 / distribution.variance(mean).item()
    )
    intercept = distribution.link(mean)
    unit = min(
        1.0,
        (
            np.sqrt(scale * distribution.variance(mean) / distribution.mean_slope(intercept) ** 2)
        ).item(),
    )
    unit = min(unit, 0.4) if distribution.highest > 1 and distribution.fixed_scale else unit
    if coef is None:
        coef = signal * unit * _low_rank(tuple(shape), ranks, rng)
    coef = np.array(coef, dtype=float)
    img = rng.standard_normal((n, *coef.shape))
    for axis in range(1, img.ndim if correlation else 0):
        along = np.moveaxis(img, axis, 0)
        for i in range(1, len(along)):
            along[i] = correlation * along[i - 1] + np.sqrt(1 - correlation**2) * along[i]
    age, male = rng.standard_normal(n), rng.random(n) < 0.5
    params = {"Intercept": intercept.item() + 0.0, "age": 0.5 * unit, "sex[T.M]": -0.3 * unit}
    eta = params["Intercept"] + params["age"] * age + params["sex[T.M]"] * male
    with np.errstate(all="ignore"):
        mu = distribution.mean(eta + img.reshape(n, -1) @ coef.ravel())
    if not np.all((mu >= distribution.lowest) & (mu <= distribution.highest)):
        raise InputError("The signal takes some means out of the family's range; lower it.")
    y = distribution.draw(mu, np.ones(n), scale, rng)
    return Study({"y": y, "age": age, "sex": np.where(male, "M", "F"), "img": img}, coef, params)


def _low_rank(shape: tuple[int, ...], ranks: Any, rng: np.random.Generator) -> Array:
    """An array of norm 1 whose singular values are about equal in each mode."""
    asked = ranks if isinstance(ranks, int) else tuple(ranks)
    structure = build_structure("tucker", asked, shape, "img")[0]
    core = rng.standard_normal(structure.ranks)
    for mode in list(range(core.ndim)) * 10:
        front = np.moveaxis(core, mode, 0)
        left, _, right = np.linalg.svd(front.reshape(len(front), -1), full_matrices=False)
        core = np.moveaxis((left @ right).reshape(front.shape), 0, mode)
    for mode, length in enumerate(shape):
        factor = np.linalg.qr(rng.standard_normal((length, core.shape[mode])))[0]
        core = np.moveaxis(np.tensordot(factor, core, (1, mode)), 0, mode)
    return core / np.linalg.norm(core)
