"""Natural cubic splines: ``ns`` as R has it, and ``s`` with a penalty on its curvature.

Each column is kept as its values at the knots. Those determine it, and it is straight beyond them.
The outer knots are rounded outwards, since a saved model would otherwise hold two subjects' values.
"""

import ast
import copy
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline, CubicSpline

from tensorglm._fitting.blocks import Covariates, Variances
from tensorglm._types import Array
from tensorglm.errors import FormulaError

MOST_KNOTS = 100
# A curve's variance is searched for as log(1 + variance x the information on its smoothest bend).
# The least leaves it straight to eight digits. The first gives it about four degrees of freedom.
_LEAST, _FIRST, _LARGEST = 1e-8, 4.0, 25.0


def s(x: Any, k: int = 10, *, by: Any = None, _state: dict[str, Any]) -> dict[str, Array]:
    """A straight line and k - 2 bends, whose squared coefficients sum to the curve's roughness.

    That is the integral of its squared second derivative, with the range of x taken as 1. The knots
    are quantiles of the distinct values, and every column has a mean of zero. Each level of a
    category `by` gets its own curve. A number `by` multiplies a curve that keeps its constant.
    """
    values = _numbers(x)
    if not _state:
        _require_count("k", k, least=3)
        if len(distinct := np.unique(values)) < 3:
            raise ValueError("a curve needs three distinct values. Use the variable as it is")
        knots = np.quantile(distinct, np.linspace(0, 1, min(k, len(distinct))))
        knots[[0, -1]] = rounded_range(knots[0], knots[-1])
        _state.update(knots=knots, heights=_line_and_bends(values, knots), levels=_levels(by))
    columns = _evaluated(values, _state["knots"], _state["heights"])
    named = {str(number): column for number, column in enumerate(columns.T, 1)}
    if by is None:
        return named
    if _state["levels"] is None:
        factor = _numbers(by)
        return {"0": factor} | {name: factor * column for name, column in named.items()}
    labels = _labels(by)
    if len(unseen := labels[~labels.isin(_state["levels"])]):
        raise ValueError(f"the model was fitted without the level {unseen.iloc[0]!r}")
    return {
        f"{level}:{name}": (labels == level).to_numpy(float) * column
        for level in _state["levels"]
        for name, column in named.items()
    }


def ns(
    x: Any, df: int | None = None, knots: Sequence[float] | None = None, *, _state: dict[str, Any]
) -> dict[str, Array]:
    """R's basis without the constant. `knots` are the inner ones, and by default quantiles."""
    values = _numbers(x)
    if not _state:
        if (df is None) == (knots is None):
            raise ValueError("give either df or knots, as in ns(age, df=4)")
        if df is not None:
            _require_count("df", df, least=1)
            inner = np.quantile(values, np.linspace(0, 1, df + 1)[1:-1])
        else:
            inner = np.sort(np.ravel(np.asarray(knots, float)))
        whole = np.concatenate([[values.min()], inner, [values.max()]])
        if not (np.diff(whole) > 0).all():
            raise ValueError("the knots must differ and lie inside the data's range. Use fewer")
        whole[[0, -1]] = rounded_range(whole[0], whole[-1])
        splines = BSpline(np.pad(whole, 3, "edge"), np.eye(len(whole) + 2)[:, 1:], 3)
        straight_at_ends = np.linalg.qr(splines(whole[[0, -1]], 2).T, "complete").Q[:, 2:]
        _state.update(knots=whole, heights=splines(whole) @ straight_at_ends)
    columns = _evaluated(values, _state["knots"], _state["heights"])
    return {str(number): column for number, column in enumerate(columns.T, 1)}


# A formula hands such a function the state that it learned from the training rows.
s.__is_stateful_transform__ = ns.__is_stateful_transform__ = True  # type: ignore[attr-defined]


def rounded_range(low: float, high: float) -> tuple[float, float]:
    """A range widened to the multiples of a round step, which is 4 to 10% of its length.

    >>> rounded_range(18.3, 91.7)
    (15.0, 95.0)
    """
    if not low < high:
        return low, high
    exponent = math.floor(math.log10((high - low) / 10))
    digit = max(d for d in (1, 2, 5) if d == 1 or d * 10.0**exponent <= (high - low) / 10)
    step = digit * 10.0**exponent
    ends = math.floor(low / step + 1e-9) * step, math.ceil(high / step - 1e-9) * step
    return round(ends[0], -exponent), round(ends[1], -exponent)


def _numbers(x: Any) -> Array:
    if np.ndim(x) != 1 or pd.Series(x).dtype.kind not in "biuf":
        raise TypeError("a spline is of one column of numbers. Give categories as by=")
    return np.asarray(x, float)


def _require_count(name: str, value: Any, least: int) -> None:
    if not (isinstance(value, Integral) and least <= int(value) <= MOST_KNOTS):
        raise ValueError(f"{name}={value!r} must be a whole number from {least} to {MOST_KNOTS}")


def _labels(by: Any) -> pd.Series:
    """Of a column, or of what ``C(...)`` makes of one."""
    return pd.Series(by.data if hasattr(by, "contrasts") else by)


def _levels(by: Any) -> list[Any] | None:
    if by is None or (not hasattr(by, "contrasts") and _labels(by).dtype.kind in "iuf"):
        return None
    levels = pd.Categorical(_labels(by)).remove_unused_categories().categories.tolist()
    if len(levels) > MOST_KNOTS:
        raise ValueError(f"by= has {len(levels):,} levels, and the limit is {MOST_KNOTS}")
    return list(levels)


def _evaluated(values: Array, knots: Array, heights: Array) -> Array:
    spline = CubicSpline(knots, heights, bc_type="natural")
    inside = np.clip(values, knots[0], knots[-1])
    return spline(inside) + (values - inside)[:, None] * spline(inside, 1)


def _line_and_bends(values: Array, knots: Array) -> Array:
    """(k, k - 1) heights. The columns are uncorrelated in the data, with the smoothest first."""
    gaps = np.diff(knots) / np.ptp(knots)
    # The second derivative is linear between knots, which gives the integral of its square.
    integral = np.diag(np.append(gaps, 0) + np.append(0, gaps)) / 3
    integral += (np.diag(gaps, 1) + np.diag(gaps, -1)) / 6
    unit_knots, identity = np.append(0, np.cumsum(gaps)), np.eye(len(knots))
    curvatures = CubicSpline(unit_knots, identity, bc_type="natural")(unit_knots, 2)
    # Curves that are zero at both ends leave out just the straight lines, which have no curvature.
    root = np.linalg.qr(np.linalg.cholesky(integral).T @ curvatures[:, 1:-1]).R
    bends = np.pad(np.linalg.inv(root), ((1, 1), (0, 0)))
    design = _evaluated(values, knots, identity)
    straight = np.column_stack([np.ones(len(knots)), knots - values.mean()])
    scaled = straight / [1, values.std()]
    bends -= scaled @ np.linalg.lstsq(design @ scaled, design @ bends)[0]
    turn = np.linalg.svd(design @ bends, full_matrices=False).Vh.T
    bends = bends @ turn
    return np.column_stack([straight[:, 1], bends * np.where(bends[0] < 0, -1, 1)])


def curves_of(recipe: Any, exog_terms: Mapping[str, list[int]]) -> dict[str, list[list[int]]]:
    """For each term ``s(...)`` of a `Recipe`, the penalised columns of each of its curves."""
    found = {}
    for position, coding in enumerate(recipe.codings):
        factor = coding.transform.factor
        if "s" not in factor.expression.functions or "s" in factor.functions:
            continue
        label, tree = factor.expression.text, factor.expression.tree
        others = [products for name, products in recipe.covariates.items() if name != label]
        others += [each.products for each in (*recipe.tensors, *recipe.random)]
        multiplied = any(i == position for each in others for product in each for i, _ in product)
        alone = isinstance(tree, ast.Call) and ast.unparse(tree.func) == "s"
        if multiplied or not alone or label not in exog_terms:
            raise FormulaError(
                f"{label} must stand by itself among the terms, joined to the others with '+'. "
                "For a curve that differs between groups, write s(age, by=sex)."
            )
        curves: dict[tuple[int, str], list[int]] = {}
        suffixes = [(k, each) for k in range(recipe.response.width) for each in coding.suffixes[0]]
        for column, (predictor, suffix) in zip(exog_terms[label], suffixes, strict=True):
            level, _, number = suffix[1:-1].rpartition(":")
            if number not in ("0", "1"):
                curves.setdefault((predictor, level), []).append(column)
        found[label] = list(curves.values())
    return found


class SplineCovariates(Covariates):
    """Covariates of which some are the bends of curves, each curve with a variance of its own.

    The attributes of `Covariates` describe all the columns as if none were penalised.
    """

    def __init__(
        self,
        matrix: Array,
        curves: Sequence[list[int]],
        beside_intercept: bool = False,
        strengths: Array | None = None,
    ) -> None:
        """`strengths` are the inverses of the curves' variances, once those have been estimated."""
        super().__init__(matrix, beside_intercept)
        self._curves, self._strengths = curves, strengths
        self._bends = np.concatenate(curves)
        self._owners = np.repeat(np.arange(len(curves)), [len(curve) for curve in curves])
        self._straight = np.setdiff1d(np.arange(matrix.shape[1]), self._bends)
        self._free = Covariates(matrix[:, self._straight], beside_intercept)
        bends = matrix[:, self._bends] - beside_intercept * matrix[:, self._bends].mean(axis=0)
        # In the design, each bend has length 1 before the free columns are taken out of it.
        self._shared = self._free.basis.T @ bends / self.lengths[self._bends]
        own = bends / self.lengths[self._bends] - self._free.basis @ self._shared
        self._design = np.hstack([self._free.basis, own])

    def take(self, rows: Array) -> Covariates:
        matrix = self.matrix[rows]
        return SplineCovariates(matrix, self._curves, self.beside_intercept, self._strengths)

    def centred(self) -> Covariates:
        return SplineCovariates(self.matrix, self._curves, True, self._strengths)

    @property
    def penalised(self) -> bool:
        return True

    @property
    def n_variances(self) -> int:
        return len(self._curves)

    def variances(self, weights: Array) -> Variances:
        information, count = self._information(weights), self.n_variances
        current = np.log1p(information / self._present_strengths)
        start = np.full(count, _FIRST) if self._strengths is None else current
        bounds = np.tile([_LEAST, _LARGEST], (count, 1))
        return Variances(
            current, start, bounds, np.ones(count), lambda at: self._at(information / np.expm1(at))
        )

    def reset(self) -> Covariates:
        return self._at(None)

    @property
    def free(self) -> Covariates:
        return self._free

    @property
    def design(self) -> Array:
        return self._design

    @cached_property
    def ridge(self) -> Array:
        own = self._present_strengths[self._owners] / self.lengths[self._bends] ** 2
        return np.append(np.zeros(self._free.rank), own)

    @property
    def penalised_columns(self) -> Array:
        return self._bends

    @property
    def to_coefficients(self) -> Array:
        free, result = self._free, np.zeros((self.matrix.shape[1], self._design.shape[1]))
        result[self._straight] = free.to_params @ np.hstack([np.eye(free.rank), -self._shared])
        result[self._bends, free.rank :] = np.diag(1 / self.lengths[self._bends])
        return result

    @property
    def undetermined(self) -> Array:
        result = np.zeros((self.matrix.shape[1], self._free.null.shape[1]))
        result[self._straight] = self._free.null
        return result

    def coordinates(self, column: Array) -> Array:
        return np.linalg.lstsq(self._design, column, rcond=1e-8)[0]

    @property
    def _present_strengths(self) -> Array:
        if self._strengths is not None:
            return self._strengths
        return self._information(np.ones(len(self.matrix))) / np.expm1(_FIRST)

    def _information(self, weights: Array) -> Array:
        return np.array([(weights @ self.matrix[:, c] ** 2).max() or 1.0 for c in self._curves])

    def _at(self, strengths: Array | None) -> Covariates:
        other = copy.copy(self)
        other._strengths = strengths
        vars(other).pop("ridge", None)
        return other


def covariates_of(exog: Array, exog_terms: Mapping[str, list[int]], recipe: Any) -> Covariates:
    curves = [curve for term in curves_of(recipe, exog_terms).values() for curve in term]
    return SplineCovariates(exog, curves) if curves else Covariates(exog)
