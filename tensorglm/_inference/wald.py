"""Tests of linear hypotheses from an estimate and its covariance, and p-values for many tests."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.stats.multitest import multipletests, multitest_alias

from tensorglm._inference.covariance import Covariance
from tensorglm._inference.outcome import Outcome, chi2_or_f, two_sided
from tensorglm._types import Array
from tensorglm.errors import InputError, InvalidTestError

_DRAWS = 19_999


def t_test(effect: Array, null_value: Array, covariance: Covariance, df_denom: Any) -> Outcome:
    """One test for each contrast; scalars if there is only one."""
    _require_estimable(covariance)
    sd = np.where(covariance.sd > 0, covariance.sd, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        z = (effect - null_value) / sd
    values = [z, two_sided(z, df_denom), effect, sd]
    statistic, pvalue, estimate, error = (v.item() if len(effect) == 1 else v for v in values)
    df_denom = df_denom.item() if np.shape(df_denom) == (1,) else df_denom
    method = "Wald, z" if df_denom is None else "Wald, t"
    return Outcome(statistic, pvalue, 1, method, df_denom, effect=estimate, sd=error)


def joint_test(
    gaps: Array, covariance: Covariance, df_denom: Any, n_clusters: int | None
) -> Outcome:
    """That independent contrasts, estimated `gaps` away from their null values, are all at them.

    Where each has its own degrees of freedom, the least of them is that of Hotelling's T squared.
    """
    _require_estimable(covariance)
    if n_clusters is not None and len(gaps) > n_clusters - 1:
        raise InvalidTestError(
            f"{n_clusters} clusters can test at most {n_clusters - 1} constraints at once, and "
            f"this hypothesis has {len(gaps)}. Test fewer at a time."
        )
    sd = np.where(covariance.sd > 0, covariance.sd, 1.0)
    _, sizes, directions = np.linalg.svd(covariance.root / sd, full_matrices=False)
    if len(sizes) < len(gaps) or sizes[-1] < 1e-7:
        raise InvalidTestError(
            "The covariance of these contrasts is singular, so they cannot be tested together. "
            "Leave out those that the others determine."
        )
    statistic = float(np.sum(np.square(directions @ (gaps / sd) / sizes)))
    if np.ndim(df_denom):
        least = max(float(np.min(df_denom)), len(gaps))
        df_denom = least - len(gaps) + 1
        statistic *= df_denom / least
    result = chi2_or_f(statistic, len(gaps), df_denom, "Wald")
    return result if df_denom is None else replace(result, statistic=statistic / len(gaps))


def independent_rows(matrix: Array, values: Array) -> tuple[Array, Array]:
    """The hypothesis `matrix @ params = values` without the rows that repeat it."""
    lengths = np.linalg.norm(matrix, axis=1)
    matrix, values = matrix / lengths[:, None], values / lengths
    left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    kept = sizes > 1e-10 * sizes[0]
    if kept.all():
        return matrix, values
    if not np.allclose(left[:, kept] @ (left[:, kept].T @ values), values):
        raise InvalidTestError("The constraints contradict each other.")
    return right[kept], left[:, kept].T @ values / sizes[kept]


def _require_estimable(covariance: Covariance) -> None:
    if (rows := np.flatnonzero(~covariance.estimable)).size:
        raise InvalidTestError(
            f"Contrast {rows[0]} is not estimable: other values of it fit the data exactly as "
            "well, through collinear covariates or parts of the array that the data do not vary "
            "in. Drop a redundant covariate, or test a combination that the data determine."
        )


def require_adjustment(argument: str, method: Any) -> None:
    if method != "max-z" and str(method).lower() not in multitest_alias:
        raise InputError(
            f"{argument}={method!r} must be 'max-z' or a method of statsmodels' multipletests, "
            "such as 'holm' or 'fdr_bh'."
        )


def adjusted(pvalues: Array, method: str, influence: Array) -> Array:
    """NaN stays NaN. The columns of `influence` have the correlation of the estimates."""
    result, tested = pvalues.copy(), ~np.isnan(pvalues)
    if tested.any() and method == "max-z":
        result[tested] = _step_down(pvalues[tested], influence[:, tested])
    elif tested.any():
        result[tested] = multipletests(pvalues[tested], method=method)[1]
    return result


def _step_down(pvalues: Array, influence: Array) -> Array:
    """Westfall and Young's, from normal draws. Holm's bound takes over below their resolution."""
    order = np.argsort(pvalues)
    root = np.linalg.qr((influence / np.linalg.norm(influence, axis=0))[:, order], mode="r")
    draws = np.abs(np.random.default_rng(0).standard_normal((_DRAWS, len(root))) @ root)
    largest = np.maximum.accumulate(draws[:, ::-1], axis=1)[:, ::-1]
    chances = ((largest >= stats.norm.isf(pvalues[order] / 2)).sum(axis=0) + 1) / (_DRAWS + 1)
    bounds = pvalues[order] * np.arange(len(order), 0, -1)
    return np.maximum.accumulate(np.clip(chances, pvalues[order], bounds))[np.argsort(order)]
