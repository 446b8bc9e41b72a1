"""The one kind of object that every test returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

from tensorglm._types import Array
from tensorglm.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """What a test found. Users see it as a `TestResult`, which describes the fields."""

    statistic: Any
    pvalue: Any
    df: float
    method: str
    df_denom: float | None = None
    mc_error: float | None = None
    n_resamples: int | None = None
    n_failed: int | None = None
    min_pvalue: float | None = None
    null_distribution: Array | None = field(default=None)
    effect: Any = None
    sd: Any = None
    warnings: tuple[str, ...] = ()


def reference(df_denom: float | None) -> Any:
    """Student's t where the scale is estimated, and the normal otherwise."""
    return stats.norm() if df_denom is None else stats.t(df_denom)


def two_sided(z: Any, df_denom: float | None) -> Any:
    return 2 * (stats.norm.sf(np.abs(z)) if df_denom is None else stats.t.sf(np.abs(z), df_denom))


def interval(centre: Any, sd: Any, df_denom: float | None, alpha: float) -> tuple[Any, Any]:
    require_level(alpha)
    half = reference(df_denom).isf(alpha / 2) * sd
    return centre - half, centre + half


def require_level(alpha: float) -> None:
    if not (isinstance(alpha, int | float | np.floating) and 0 < alpha < 1):
        raise InputError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives a 95% interval.")


def chi2_or_f(statistic: float, df: float, df_denom: float | None, test: str) -> Outcome:
    """Refer a statistic on the chi-square scale to chi-square, or over `df` to F."""
    if df_denom is None:
        return Outcome(statistic, float(stats.chi2.sf(statistic, df)), df, f"{test}, chi-square")
    pvalue = float(stats.f.sf(statistic / df, df, df_denom))
    return Outcome(statistic, pvalue, df, f"{test}, F", df_denom)
