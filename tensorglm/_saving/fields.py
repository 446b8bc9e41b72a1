"""The plain fields of each part of a manifest, and typed access to a manifest that is not trusted.

The fields are named here, and not found from the classes, so that no refactoring can change the
format. A list stands for a list of its entries' types. A fault is a ValueError that says where.
"""

from typing import Any

import numpy as np

from tensorglm._remarks import Remark
from tensorglm._types import Array

NUMBER = (int, float)
NONE = type(None)
Layout = dict[str, Any]

DESCRIPTION: Layout = {
    "response": (str,),
    "event": (str, NONE),
    "exog_names": [str],
    "exog_dfs": [*NUMBER],
    "extras": [str],
    "method": (str,),
    "bias_reduction": (bool,),
    "reml": (bool,),
    "n_starts": (int,),
    "scale_type": (str, *NUMBER, bool, NONE),
    "cov_type": (str,),
    "n_clusters": (int, NONE),
    "notes": [str, Remark],
    "warnings": [str],
}
HISTORY: Layout = {"deviance": [*NUMBER], "objective": [*NUMBER], "iteration": (int,)}
STATISTICS: Layout = {
    "nobs": (int,),
    **dict.fromkeys(("df_model", "df_resid", "deviance", "null_deviance", "pearson_chi2"), NUMBER),
    **dict.fromkeys(("llf", "llnull", "aic", "bic", "scale"), NUMBER),
    "dispersion": (*NUMBER, NONE),
    "converged": (bool,),
    "separated": (bool,),
}
TERM: Layout = {"name": (str,), "df": NUMBER, "supported": (bool, NONE)}
RANDOM: Layout = {
    **dict.fromkeys(("name", "group", "column"), (str,)),
    "n_levels": (int,),
    "variance": NUMBER,
    "covariances": [*NUMBER],
}
PATH: Layout = {"criterion": (str,), "standardised": (bool,)}
DIVISORS: Layout = dict.fromkeys(("x", "y", "deviance"), NUMBER)
CANDIDATE: Layout = {"kind": (str,), "weight": NUMBER, "deviance": NUMBER}
TRIAL: Layout = {"score": NUMBER, "df": NUMBER, "deviance": NUMBER, "converged": (bool,)}
TEST: Layout = {
    **dict.fromkeys(("statistic", "pvalue", "df"), NUMBER),
    **dict.fromkeys(("df_denom", "mc_error", "min_pvalue"), (*NUMBER, NONE)),
    **dict.fromkeys(("effect", "sd", "predictable"), (*NUMBER, NONE)),
    **dict.fromkeys(("n_resamples", "n_failed"), (int, NONE)),
    "method": (str,),
}


class Fields:
    """One object of the manifest."""

    def __init__(self, values: Any, place: str = "") -> None:
        if not isinstance(values, dict):
            raise ValueError(f"{place.rstrip('.')} is not an object")
        self.values, self._place = values, place

    def require(self, holds: Any, key: str, fault: str) -> None:
        if not holds:
            raise ValueError(f"{self._place}{key} {fault}")

    def get(self, key: str, *kinds: type) -> Any:
        self.require(key in self.values, key, "is missing")
        value = self.values[key]
        self.require(type(value) in kinds, key, f"cannot be of type {type(value).__name__}")
        return value

    def has(self, key: str) -> bool:
        self.require(key in self.values, key, "is missing")
        return self.values[key] is not None

    def items(self, key: str, *kinds: type) -> list[Any]:
        values = self.get(key, list)
        self.require(all(type(v) in kinds for v in values), key, "holds a value of the wrong type")
        return list(values)

    def plain(self, layout: Layout) -> dict[str, Any]:
        return {
            key: (self.items if isinstance(kinds, list) else self.get)(key, *kinds)
            for key, kinds in layout.items()
        }

    def pairs(self, key: str, kind: type) -> dict[str, Any]:
        pairs = self.items(key, list)
        valid = all([type(part) for part in pair] == [str, kind] for pair in pairs)
        self.require(valid, key, "is not a list of names with their values")
        return dict(pairs)

    def child(self, key: str) -> "Fields":
        return Fields(self.get(key, dict), f"{self._place}{key}.")

    def children(self, key: str) -> list["Fields"]:
        listed = enumerate(self.get(key, list))
        return [Fields(values, f"{self._place}{key}[{i}].") for i, values in listed]

    def array(self, key: str, *shape: int | None, finite: bool = False) -> Array:
        """Floats of this shape, in which None is any length."""
        array = self.get(key, np.ndarray)
        fits = array.ndim == len(shape) and all(
            wanted in (None, length) for wanted, length in zip(shape, array.shape, strict=True)
        )
        wanted = str(shape).replace("None", "any")
        self.require(fits, key, f"has shape {array.shape}, where the model needs {wanted}")
        self.require(array.dtype.str[1:] == "f8", key, f"holds {array.dtype}, not float64")
        self.require(not finite or np.isfinite(array).all(), key, "is not finite")
        return np.asarray(array, float)
