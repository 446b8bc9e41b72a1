"""One tensor term of a result: its maps, decomposition and contrasts."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests, multitest_alias

from tensorglm._fitting.selection import Selection
from tensorglm._inference import wald
from tensorglm._inference.bootstrap import bootstrap_values
from tensorglm._inference.comparison import rank_doubt
from tensorglm._inference.outcome import TestResult, interval, two_sided
from tensorglm._inference.resampling import require_resampling
from tensorglm._inference.voxels import Voxels
from tensorglm._penalties import Penalty
from tensorglm._results.hypotheses import Hypotheses
from tensorglm._results.table import announced
from tensorglm._results.term_output import TermOutput
from tensorglm._structures import Anchors, Point, Structure
from tensorglm._types import Array
from tensorglm.errors import InferenceWarning, InputError, InvalidTestError, _warn


class TermResults(TermOutput):
    """A fitted tensor term, found in ``result.tensors[name]``.

    Maps have the shape of one subject's original array, whatever the basis, and are computed on
    first use. All but `coef` are NaN at voxels that are masked, the same in everyone, or not
    determined by the data.
    """

    def __init__(self, result: Hypotheses, index: int) -> None:
        self._result, self._index = result, index
        self._term, self._estimate = result._record.terms[index], result._record.estimate
        self._structure, self._point = (
            self._estimate.structures[index],
            self._estimate.points[index],
        )

    def __repr__(self) -> str:
        return f"<TermResults {self.name!r}: {describe(self._structure)}, shape {self.shape}>"

    @property
    def name(self) -> str:
        """The term's key."""
        return self._term.name

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the maps."""
        return self._term.geometry.shape

    @property
    def ranks(self) -> tuple[int, ...]:
        """The rank in each mode; for CP, its one rank repeated."""
        return self._structure.ranks

    @property
    def df(self) -> float:
        """The identified parameters: an integer without a penalty, and effective with one."""
        return self._term.df

    @property
    def supported(self) -> bool | None:
        """Whether the weakest component stands clear of noise. None under a penalty."""
        return self._term.supported

    @property
    def anchors(self) -> Anchors:
        """The rows of each factor that `params` holds fixed."""
        return self._term.anchors

    @property
    def penalty(self) -> Penalty | None:
        """The penalty as used. Given to a new term, it repeats this fit without tuning."""
        return self._term.penalty

    @property
    def alpha(self) -> float | None:
        """The penalty's strength, or None without one.

        It is in the data's own units, except for a tuned elastic net, SCAD or MCP, whose shape
        depends on the units: theirs refers to X and y over the `divisors`.
        """
        return None if self.penalty is None else self.penalty.alpha

    @property
    def divisors(self) -> dict[str, float] | None:
        """For a tuned penalty, the root mean square of X and the spread of y."""
        path = self._term.path
        return None if path is None else {"x": path.divisors.x, "y": path.divisors.y}

    @property
    def path(self) -> pd.DataFrame | None:
        """For a tuned penalty, each `alpha` that was tried, its `df` and its criterion."""
        path = self._term.path
        if path is None:
            return None
        return pd.DataFrame({"alpha": path.alphas, "df": path.dfs, path.criterion: path.scores})

    @property
    def rank_table(self) -> pd.DataFrame | None:
        """For ranks chosen from the data, every candidate that was tried, best first."""
        return None if self._term.selection is None else rank_table(self._term.selection)

    @property
    def core(self) -> Array:
        """The core in the basis's coordinates; for CP, the weights from largest to smallest."""
        return self._canonical.core.copy()

    @property
    def factors(self) -> list[Array]:
        """One (p_d, R_d) matrix for each mode: orthonormal for Tucker, unit columns for CP.

        A sparse penalty on all blocks keeps its zeros, and its columns only have unit length.
        """
        return [factor.copy() for factor in self._canonical.factors]

    @property
    def coef(self) -> Array:
        """The estimate of B. It is finite, and its inner product with X gives the predictions."""
        return self._coef.copy()

    @property
    def bse(self) -> Array:
        """Each voxel's standard error."""
        return self._bse.copy()

    @property
    def tvalues(self) -> Array:
        """`coef` over `bse`."""
        return self.coef / np.where(self.bse > 0, self.bse, np.nan)

    @property
    def pvalues(self) -> Array:
        """Each voxel's own two-sided p-value. It warns where there may be no signal to map."""
        self._warn_of_doubts()
        return two_sided(self.tvalues, self._estimate.df_denom)

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        method: str = "wald",
        n_resamples: int = 999,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> tuple[Array, Array]:
        """The lower and the upper map of each voxel's interval; see the result's `conf_int`."""
        if not self._result._wants_bootstrap(method, alpha, n_resamples, seed):
            return interval(self.coef, self.bse, self._estimate.df_denom, alpha)
        fitted, index = self._result._study("The bootstrap").fitted, self._index
        with self._result._running(n_jobs):
            values = bootstrap_values(fitted, lambda e: e.dense(index), n_resamples, seed)
            bounds = np.quantile(self._term.geometry.expand(values), [alpha / 2, 1 - alpha / 2], 0)
        lower, upper = np.where(np.isnan(self.bse), np.nan, bounds)
        return lower, upper

    def adjusted_pvalues(
        self, method: str = "max-z", *, n_resamples: int = 999, seed: int = 0
    ) -> Array:
        """P-values that allow for testing every voxel.

        "max-z" controls the family-wise error using the estimates' correlation, from
        `n_resamples` normal draws. Any method of statsmodels' `multipletests` also works.
        """
        require_resampling(n_resamples, seed)
        if method != "max-z" and str(method).lower() not in multitest_alias:
            raise InputError(
                f"method={method!r} must be 'max-z' or a method of statsmodels' multipletests, "
                "such as 'holm' or 'fdr_bh'."
            )
        voxels, adjusted = self._voxels, self.pvalues
        tested = ~np.isnan(adjusted)
        if method == "max-z":
            with self._result._running():
                null = voxels.largest_z(self.bse, self._estimate.df_denom, n_resamples, seed)
            below = np.searchsorted(np.sort(null), np.abs(self.tvalues[tested]))
            resampled = (n_resamples - below + 1) / (n_resamples + 1)
            adjusted[tested] = np.maximum(resampled, adjusted[tested])
        elif tested.any():
            adjusted[tested] = multipletests(adjusted[tested], method=method)[1]
        return adjusted

    def contrast(self, weights: Any) -> TestResult:
        """Estimate and test <weights, B>, such as a region's total or left minus right.

        `weights` has the shape of `coef`. The result has `effect`, `sd` and `conf_int()`.
        """
        weights = np.asarray(weights)
        if weights.shape != self.shape or weights.dtype.kind not in "biuf":
            raise InputError(
                f"The weights are {weights.dtype} of shape {weights.shape}; they must be numbers "
                f"with the shape of {self.name!r}, {self.shape}."
            )
        weights, geometry = weights.astype(float), self._term.geometry
        if not np.isfinite(weights).all() or not weights[~geometry.constant].any():
            raise InputError(
                "The weights must be finite, and not zero at every voxel that varies between "
                "subjects: elsewhere B is not estimable."
            )
        with self._result._running():
            spread = self._voxels.contrast(weights)
        effect = np.array([np.vdot(weights, self.coef)])
        test = wald.t_test(effect, np.zeros(1), spread, self._estimate.df_denom)
        return announced(replace(test, warnings=self._result._wald_doubts()))

    @cached_property
    def _coef(self) -> Array:
        return self._term.geometry.expand(self._estimate.dense(self._index)[None])[0]

    @cached_property
    def _bse(self) -> Array:
        if self._estimate.withheld:
            return np.full(self.shape, np.nan)
        with self._result._running():
            return self._voxels.standard_errors()

    @cached_property
    def _canonical(self) -> Point:
        sparse = self.penalty is not None and bool(self.alpha) and not self.penalty._quadratic
        return self._structure.canonical(self._point, keep_zeros=sparse)

    @cached_property
    def _voxels(self) -> Voxels:
        spread = self._estimate.term_spread(self._index)
        if spread is None:
            raise InvalidTestError(f"There are no Wald tests, because {self._estimate.withheld}.")
        return Voxels(self._structure, self._point, self._term.geometry, spread)

    def _warn_of_doubts(self) -> None:
        if self._estimate.withheld or (self._structure.linear and not self.alpha):
            return
        test = self._result._default_test(self.name)
        if isinstance(test, str) or test.pvalue > 0.05:
            _warn(voxel_doubt(self.name), InferenceWarning)
        elif self.supported is False:
            _warn(rank_doubt(self.name), InferenceWarning)


def voxel_doubt(name: str) -> str:
    return (
        f"The test of {name!r} as a whole does not show an effect. Without a signal, a low-rank "
        "fit's voxel p-values are too small, so do not interpret its maps."
    )


def describe(structure: Structure) -> str:
    """Such as "tucker (2,2,3)", "cp 4" or "full"."""
    return "full" if structure.linear else f"{structure.kind.split()[0]} {structure.label}"


def ranks_argument(structure: Structure) -> Any:
    """The ranks as `tucker` or `cp` takes them."""
    return structure.ranks[0] if structure.kind.startswith("cp") else structure.ranks


def rank_table(selection: Selection) -> pd.DataFrame:
    rows = [
        (ranks_argument(t.structure), t.df, t.deviance, t.score, t.converged)
        for t in selection.trials
    ]
    return pd.DataFrame(rows, columns=["ranks", "df", "deviance", selection.criterion, "converged"])
