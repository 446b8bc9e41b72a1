"""The one kind of object that every test returns."""

import html
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

from tensorglm._types import Array
from tensorglm.errors import InputError, InvalidTestError


@dataclass(frozen=True, eq=False, repr=False)
class TestResult:
    """The outcome of a test. It unpacks as ``statistic, pvalue, df``.

    Attributes
    ----------
    statistic, pvalue : float
        For `t_test` with several rows, arrays with one entry a row. The statistic of a
        likelihood-ratio test is the difference in deviance over the larger model's scale,
        whatever the reference distribution.
    df : float
        The number of constraints. Resampled tests report it and do not use it.
    df_denom : float or None
        The denominator's degrees of freedom, for t and F.
    method : str
        The test and its reference distribution.
    mc_error : float or None
        The standard error that resampling adds to the p-value.
    n_resamples : int or None
        The resamples that count. Resampling stops early once the p-value is clearly above 0.1.
    n_failed : int or None
        Refits that did not converge, or failed outright. Only the latter are left out.
    min_pvalue : float or None
        The smallest p-value that the resampling could have given.
    null_distribution : ndarray or None
        The resampled statistics.
    effect, sd : float, ndarray or None
        The estimate of a contrast, and its standard error.
    warnings : tuple of str
        Reasons to doubt the p-value.
    """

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

    __test__ = False  # despite the name, nothing for pytest to collect

    def __iter__(self) -> Any:
        return iter((self.statistic, self.pvalue, self.df))

    def __getitem__(self, position: int) -> Any:
        return tuple(self)[position]

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The interval for `effect`: shape (2,), or (rows, 2) for several rows."""
        if self.effect is None:
            raise InvalidTestError("Only t_test and contrast estimate an effect with an interval.")
        return np.stack(interval(self.effect, self.sd, self.df_denom, alpha), axis=-1)

    def plot(self, ax: Any = None) -> Any:
        """Draw the null distribution and the observed statistic; returns the matplotlib axes."""
        from tensorglm._reporting.plots import plot_null_distribution

        if self.null_distribution is None:
            raise InvalidTestError(
                f"This test ({self.method}) was not resampled, so it has no null distribution to "
                "draw. Those of term_test have one."
            )
        title = f"Null distribution ({self.method})"
        return plot_null_distribution(
            self.null_distribution, self.statistic, self.pvalue, title, ax
        )

    def _repr_html_(self) -> str:
        method, *lines = map(html.escape, repr(self).split("\n"))
        return "<br>".join([f"<p><b>{method}</b>", *lines]) + "</p>"

    def __repr__(self) -> str:
        names = ("effect", "sd", "statistic", "df", "df_denom", "pvalue", "mc_error", "n_resamples")
        shown = {name: getattr(self, name) for name in names} | {"n_failed": self.n_failed or None}
        parts = [
            f"{name} = " + ", ".join(f"{value:.4g}" for value in np.atleast_1d(values))
            for name, values in shown.items()
            if values is not None
        ]
        return "\n".join([self.method, "; ".join(parts), *(f"Warning: {w}" for w in self.warnings)])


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


def chi2_or_f(statistic: float, df: float, df_denom: float | None, test: str) -> TestResult:
    """Refer a statistic on the chi-square scale to chi-square, or over `df` to F."""
    if df_denom is None:
        return TestResult(statistic, float(stats.chi2.sf(statistic, df)), df, f"{test}, chi-square")
    pvalue = float(stats.f.sf(statistic / df, df, df_denom))
    return TestResult(statistic, pvalue, df, f"{test}, F", df_denom)
