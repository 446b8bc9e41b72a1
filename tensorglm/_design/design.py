"""The numbers that a model is fitted to, or predicts from."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._arrays.recognition import Source
from tensorglm._design.rows import Rows
from tensorglm._design.terms import TensorTerm
from tensorglm._tables.columns import as_column
from tensorglm._tables.data import length
from tensorglm._types import Array
from tensorglm.errors import InputError


@dataclass(frozen=True, eq=False)
class DesignTerm:
    """One coefficient array, which acts on `source` times `multiplier` (n,), if there is one.

    `spec` is None for new data, where a term's options are not evaluated again.
    """

    name: str
    spec: TensorTerm | None
    source: Source
    multiplier: Array | None

    def __getstate__(self) -> dict[str, Any]:
        """The source stands for the user's own object, which may not be one that pickles."""
        return {**vars(self), "spec": self.spec and replace(self.spec, x=None)}


@dataclass(frozen=True, eq=False)
class RandomEffect:
    """One variance component: row i gets ``values[i]`` times the effect of ``levels[codes[i]]``.

    `name` is such as "site" or "subject:time", of which `group` is the first part, and `column`
    the second or "Intercept". A level that the fit did not see has the code -1.
    """

    name: str
    group: str
    column: str
    codes: Array
    levels: list[Any]
    values: Array


@dataclass(frozen=True, eq=False)
class Design:
    """A study's n kept rows as arrays.

    Attributes
    ----------
    endog : ndarray of shape (n,)
        The response, as a proportion where there are `trials`, as codes from 0 where there are
        `levels`, and as times where there are `events`. NaN if it was not read.
    levels : list or None
        An ordinal response's levels, from the lowest.
    events : ndarray of bool, of shape (n,), or None
        False where a time is censored.
    strata : ndarray of int, of shape (n,), or None
        Positions in ``recipe.strata.levels``, or -1 for a stratum that the fit did not see.
    event : str or None
        The level of the response that counts as 1.
    exog : ndarray of shape (n, q)
        The covariates. `exog_terms` maps each term of the formula to its columns.
    offset : ndarray of shape (n,)
        The offset plus the logarithm of the exposure.
    index, rows
        The labels and positions of the kept rows, among the `n_total` of `full_index`.
    dropped : dict
        The number of rows left out, each counted under its first cause.
    recipe : Recipe
        Codes new data as these rows were coded.
    """

    endog: Array
    trials: Array | None
    events: Array | None
    levels: list[Any] | None
    strata: Array | None
    endog_name: str
    event: str | None
    exog: Array
    exog_names: list[str]
    exog_terms: dict[str, list[int]]
    terms: list[DesignTerm]
    random: list[RandomEffect]
    offset: Array
    freq_weights: Array
    var_weights: Array
    index: pd.Index
    rows: Array
    n_total: int
    full_index: pd.Index
    dropped: dict[str, int]
    formula: str | None
    recipe: Any
    _rows: Rows = field(repr=False)
    _rebuild: Callable[[Rows], "Design"] = field(repr=False)

    def column(self, name_or_array: Any) -> Array:
        """A further column, such as clusters, on the kept rows, with None or NaN where missing."""
        given = name_or_array
        if isinstance(given, pd.Series):
            cut = given.index.equals(self.index) or not self._rows.data.labelled
        else:
            cut = not isinstance(given, str)
        if cut and length(given) == len(self.rows):
            column = as_column(given, "The column")
        else:
            column = self._rows.data.argument(given, "The column").take(self.rows)
        if column.values.ndim > 1:
            raise InputError(f"The column has shape {column.values.shape}. Give one value per row.")
        if not column.missing.any():
            return column.values
        # Large integer identifiers would merge as floats.
        values = column.values if column.values.dtype == float else column.values.astype(object)
        values[column.missing] = np.nan if values.dtype == float else None
        return values

    def without(self, bad: Array, cause: str) -> "Design":
        """The design as it would be had the rows flagged in `bad` (n,) been missing."""
        bad = np.asarray(bad, dtype=bool)
        return self._rebuild(self._rows.drop_missing(bad, cause)) if bad.any() else self

    def within(self, rows: Array) -> "Design":
        """The design as it would be had only these kept rows been given."""
        return self._rebuild(self._only(rows))

    def coded_as(self, other: "Design", rows: Array) -> tuple[Array, "Design"]:
        """Those of these kept rows that `other`'s recipe can code as new data, and their design."""
        try:
            return rows, other.recipe._apply(self._only(rows), response=True)
        except InputError:
            halves = np.array_split(rows, 2) if len(rows) > 1 else [rows[:0]]
            rows = np.concatenate([self.coded_as(other, half)[0] for half in halves])
            return rows, other.recipe._apply(self._only(rows), response=True)

    def _only(self, rows: Array) -> Rows:
        return replace(self._rows, positions=self._rows.positions[rows])
