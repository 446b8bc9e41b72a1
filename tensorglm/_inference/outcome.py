"""The one kind of object that every test returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from tensorglm._types import Array
from tensorglm.errors import InputError

#: The level at which one test is checked against another.
LEVEL = 0.05
#: How the method of a partial test ends where its nuisance was sketched.
SKETCHED = "; arrays sketched"


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """What a test found. Users see it as a `TestResult`, which describes the fields."""

    statistic: Any
    pvalue: Any
    df: float
    method: str
    df_denom: Any = None
    mc_error: float | None = None
    n_resamples: int | None = None
    n_failed: int | None = None
    min_pvalue: float | None = None
    null_distribution: Array | None = field(default=None)
    effect: Any = None
    sd: Any = None
    warnings: tuple[str, ...] = ()
    #: Of a partial test of one column: (2, m), rising effects and the p-value of each.
    profile: Array | None = None
    #: What a file of format 2 holds in its place: (2, 5), as `_pivot_values` takes them.
    pivots: Array | None = None
    #: Of a partial test of covariates: the p-value that the arrays do not predict them.
    predictable: float | None = None


def reference(df_denom: Any) -> Any:
    """Student's t where the scale is estimated, and the normal otherwise."""
    return stats.norm() if df_denom is None else stats.t(df_denom)


def two_sided(z: Any, df_denom: Any) -> Any:
    return 2 * (stats.norm.sf(np.abs(z)) if df_denom is None else stats.t.sf(np.abs(z), df_denom))


def interval(centre: Any, sd: Any, df_denom: Any, alpha: float) -> tuple[Any, Any]:
    require_level(alpha)
    half = reference(df_denom).isf(alpha / 2) * sd
    return centre - half, centre + half


def _pivot_values(pivots: Array, effects: Array) -> Array:
    """(pivots, effects): (a - b x) / sqrt(c - 2 d x + e x^2), for each row (a, b, c, d, e)."""
    a, b, c, d, e = pivots.T[:, :, None]
    return (a - b * effects) / np.sqrt(np.maximum(c - 2 * d * effects + e * effects**2, 1e-300))


def sum_of_tails(z: Array) -> Array:
    """The p-value for an effect that lies between two estimates, (2, m), after Imbens and Manski.

    It is two-sided where they agree, and one-sided where only the nearer could be wrong.
    """
    return np.minimum(np.minimum(special.ndtr(z).sum(axis=0), special.ndtr(-z).sum(axis=0)), 1.0)


def profile_interval(profile: Array, alpha: float) -> Array:
    """From the lowest to the highest effect that a partial test does not reject."""
    require_level(alpha)
    effects, ends = profile[0], np.array([-np.inf, np.inf])
    # As normal deviates, the p-values are nearly linear in the effect.
    margins = special.ndtri(np.maximum(profile[1], 1e-300) / 2) - special.ndtri(alpha / 2)
    inside = np.flatnonzero(margins >= min(0, margins.max(initial=-np.inf)))
    for side, step in ((0, -1), (-1, 1)) if inside.size else ():
        if 0 <= inside[side] + step < len(effects):
            pair = [inside[side] + step, inside[side]]
            ends[side] = np.interp(0, margins[pair], effects[pair])
    return ends


def pivot_interval(test: Outcome, alpha: float) -> Array:
    """The same for a test that was saved in format 2."""
    require_level(alpha)
    pivots, ends = test.pivots, np.array([-np.inf, np.inf])
    assert pivots is not None

    def margin(effects: Any) -> Any:
        return sum_of_tails(_pivot_values(pivots, np.atleast_1d(effects))).squeeze() - alpha

    for side, sign in enumerate((-1, 1)) if np.isfinite(test.sd) else ():
        grid = test.effect + sign * test.sd * np.append(0, np.geomspace(1e-3, 1e6, 200))
        last = np.flatnonzero(margin(grid) > 0).max(initial=-1)
        if last < 0:
            ends[side] = test.effect
        elif last + 1 < len(grid):
            ends[side] = optimize.brentq(margin, grid[last], grid[last + 1], xtol=1e-12 * test.sd)
    return ends


def interval_of(test: Outcome, alpha: float) -> Array:
    """For the effect that a test estimates."""
    if test.pivots is not None:
        return pivot_interval(test, alpha)
    if test.profile is not None:
        return profile_interval(test.profile, alpha)
    return np.stack(interval(test.effect, test.sd, test.df_denom, alpha), axis=-1)


def require_level(alpha: float) -> None:
    if not (isinstance(alpha, int | float | np.floating) and 0 < alpha < 1):
        raise InputError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives a 95% interval.")


def chi2_or_f(statistic: float, df: float, df_denom: float | None, test: str) -> Outcome:
    """Refer a statistic on the chi-square scale to chi-square, or over `df` to F."""
    if df_denom is None:
        return Outcome(statistic, float(stats.chi2.sf(statistic, df)), df, f"{test}, chi-square")
    pvalue = float(stats.f.sf(statistic / df, df, df_denom))
    return Outcome(statistic, pvalue, df, f"{test}, F", df_denom)
