"""The plain fields of each part of a manifest, with their types.

They are named here, and not found from the classes, so that no refactoring can change the format.
A list stands for a list of its entries' types.
"""

from typing import Any

NUMBER = (int, float)
NONE = type(None)
Layout = dict[str, Any]

DESCRIPTION: Layout = {
    "response": (str,),
    "event": (str, NONE),
    "exog_names": [str],
    "extras": [str],
    "method": (str,),
    "bias_reduction": (bool,),
    "n_starts": (int,),
    "scale_type": (str, *NUMBER, bool, NONE),
    "cov_type": (str,),
    "n_clusters": (int, NONE),
    "notes": [str],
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
}
PATH: Layout = {"criterion": (str,), "standardised": (bool,)}
DIVISORS: Layout = dict.fromkeys(("x", "y", "deviance"), NUMBER)
TRIAL: Layout = {"score": NUMBER, "df": NUMBER, "deviance": NUMBER, "converged": (bool,)}
TEST: Layout = {
    **dict.fromkeys(("statistic", "pvalue", "df"), NUMBER),
    **dict.fromkeys(("df_denom", "mc_error", "min_pvalue"), (*NUMBER, NONE)),
    **dict.fromkeys(("effect", "sd", "predictable"), (*NUMBER, NONE)),
    **dict.fromkeys(("n_resamples", "n_failed"), (int, NONE)),
    "method": (str,),
}
