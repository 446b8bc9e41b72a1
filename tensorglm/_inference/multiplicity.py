"""P-values that allow for making many tests."""

from typing import Any

import numpy as np
from scipy import stats
from statsmodels.stats.multitest import multipletests, multitest_alias

from tensorglm._types import Array
from tensorglm.errors import InputError

_DRAWS = 19_999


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
