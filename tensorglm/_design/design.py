"""The numbers that a model is fitted to or predicts from, and the groups that its rows fall in."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._arrays.recognition import Source
from tensorglm._design.factors import Factor, LearnedFactor
from tensorglm._design.grammar import Product
from tensorglm._design.rows import Rows
from tensorglm._design.terms import TensorTerm
from tensorglm._tables.columns import Column, as_column, listing
from tensorglm._tables.data import length
from tensorglm._tables.wording import warn_of_spellings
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
    #: Of one class's term in a multinomial model: its name without the class.
    stem: str | None = None

    def __getstate__(self) -> dict[str, Any]:
        """The source stands for the user's own object, which may not be one that pickles."""
        return {**vars(self), "spec": self.spec and replace(self.spec, x=None)}


@dataclass(frozen=True, eq=False)
class RandomColumn:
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
    #: It may correlate with the effect before it, and with any that that one may correlate with.
    joins_previous: bool = False


@dataclass(frozen=True, eq=False)
class Design:
    """A study's n kept rows as arrays. For a multinomial response, each is `width` rows here.

    Attributes
    ----------
    endog : ndarray of shape (n,)
        The response, as a proportion where there are `trials`, as codes from 0 where there are
        `levels`, and as times where there are `events`. NaN if it was not read.
    levels : list or None
        An ordinal response's levels, from the lowest, or a multinomial one's.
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
    random: list[RandomColumn]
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

    @property
    def width(self) -> int:
        return int(self.recipe.response.width)

    @property
    def labels(self) -> pd.Index:
        """Those of the kept rows of the table, each once."""
        return self.index[:: self.width]

    @property
    def response(self) -> Array:
        """As `endog`, but with a class as its position among the `levels`, in each of its rows."""
        if (baseline := self.recipe.response.baseline) is None:
            return self.endog
        others = self.endog.reshape(-1, self.width)
        codes = np.insert(others, baseline, 1 - others.sum(axis=1), axis=1).argmax(axis=1)
        return 1.0 * codes.repeat(self.width)

    @cached_property
    def by_subject(self) -> Array:
        """A row for each subject: the covariates of all its rows, and last its `response`."""
        exog = self.exog.reshape(len(self.labels), self.width, self.exog.shape[1]).sum(axis=1)
        return np.column_stack([exog, self.response[:: self.width]])

    def column(self, name_or_array: Any) -> Array:
        """A further column, such as clusters, on the kept rows, with None or NaN where missing."""
        given, positions = name_or_array, self._rows.positions
        if isinstance(given, pd.Series):
            cut = given.index.equals(self.labels) or not self._rows.data.labelled
        else:
            cut = not isinstance(given, str)
        if cut and length(given) == len(positions):
            column = as_column(given, "The column")
        else:
            column = self._rows.data.argument(given, "The column").take(positions)
        if column.values.ndim > 1:
            raise InputError(f"The column has shape {column.values.shape}. Give one value per row.")
        if column.is_categorical:
            warn_of_spellings(column.name, dict.fromkeys(column.values[~column.missing]))
        if not column.missing.any():
            return column.values.repeat(self.width)
        # Large integer identifiers would merge as floats.
        values = column.values if column.values.dtype == float else column.values.astype(object)
        values[column.missing] = np.nan if values.dtype == float else None
        return values.repeat(self.width)

    def without(self, bad: Array, cause: str) -> "Design":
        """The design as it would be had the rows flagged in `bad` (n,) been missing."""
        bad = np.asarray(bad, dtype=bool)[:: self.width]
        return self._rebuild(self._rows.drop_missing(bad, cause)) if bad.any() else self

    def within(self, rows: Array) -> "Design":
        """The design as it would be had only these kept rows been given."""
        return self._rebuild(self._only(rows))

    def coded_as(self, other: "Design", rows: Array) -> tuple[Array, "Design"]:
        """Those of these kept rows that `other`'s recipe can code as new data, and their design."""
        try:
            return rows, other.recipe._apply(self._only(rows), response=True)
        except InputError:
            middle = len(rows) // self.width // 2 * self.width
            halves = np.split(rows, [middle]) if middle else [rows[:0]]
            rows = np.concatenate([self.coded_as(other, half)[0] for half in halves])
            return rows, other.recipe._apply(self._only(rows), response=True)

    def _only(self, rows: Array) -> Rows:
        return replace(self._rows, positions=self.rows[rows[:: self.width]])


@dataclass(frozen=True)
class Grouping:
    """The combinations of some factors that occur, as `levels`: tuples if there are several.

    One that was saved without its levels has no `transforms` either, and knows no row.
    """

    name: str
    transforms: tuple[LearnedFactor, ...] = ()
    levels: tuple[Any, ...] = ()

    @classmethod
    def learn(cls, factors: Sequence[Factor], rows: Rows) -> "Grouping":
        transforms, columns = zip(*(LearnedFactor.learn(f, rows) for f in factors), strict=True)
        for column in columns:
            _require_labels(column)
        orders = [column.levels() for column in columns]
        keys = np.column_stack([c.codes(order) for c, order in zip(columns, orders, strict=True)])
        seen = np.unique(keys, axis=0) if len(columns) > 1 else np.unique(keys)[:, None]
        parts = [[order[i] for i in key] for order, key in zip(orders, seen.T, strict=True)]
        name = ":".join(factor.expression.text for factor in factors)
        return cls(name, tuple(map(_open_ended, transforms)), _joined(parts))

    def own_codes(self, rows: Rows) -> Array:
        """Each row's position among the levels that these rows have."""
        return self.learn([transform.factor for transform in self.transforms], rows).codes(rows)

    def codes(self, rows: Rows) -> Array:
        """Each row's position in the levels, or -1 for one that the fit did not see."""
        if not (self.transforms and len(rows)):
            return np.full(len(rows), -1)
        columns = [transform.apply(rows) for transform in self.transforms]
        known = zip(*self.levels, strict=True) if len(columns) > 1 else [self.levels]
        for column, levels in zip(columns, known, strict=True):
            _require_labels(column)
            _require_same_type(column, levels)
            # A group that the fit saw would pass for a new one if it were spelt another way.
            if column.is_categorical and (new := set(column.levels()) - set(levels)):
                warn_of_spellings(column.name, [*levels, *sorted(new, key=str)])
        position = {level: i for i, level in enumerate(self.levels)}
        keys = _joined([column.values.tolist() for column in columns])
        return np.array([position.get(key, -1) for key in keys])


@dataclass(frozen=True)
class RandomCoding:
    """The random effects of one grouping: one for each column of `products`."""

    grouping: Grouping
    products: tuple[Product, ...]
    #: Only a fit needs to know this, so it is not saved.
    correlated: bool = False

    def effects(self, names: list[str], columns: Array, codes: Array) -> list[RandomColumn]:
        group, levels, effects = self.grouping.name, list(self.grouping.levels), []
        for position, (name, values) in enumerate(zip(names, columns.T.copy(), strict=True)):
            label = f"{group}:{name}" if name else group
            joins = self.correlated and position > 0
            effects.append(
                RandomColumn(label, group, name or "Intercept", codes, levels, values, joins)
            )
        return effects


def _joined(parts: Sequence[Sequence[Any]]) -> tuple[Any, ...]:
    return tuple(zip(*parts, strict=True) if len(parts) > 1 else parts[0])


def _open_ended(transform: LearnedFactor) -> LearnedFactor:
    """A group may be new at prediction, so a column's declared categories do not bind it."""
    return replace(
        transform, kinds={k: v for k, v in transform.kinds.items() if isinstance(v, str)}
    )


def _require_labels(column: Column) -> None:
    if column.values.ndim > 1:
        raise InputError(f"{column.name!r} has several columns. A group needs one label a row.")
    if column.values.dtype == float:
        column.numbers()


def _require_same_type(column: Column, levels: Sequence[Any]) -> None:
    """The site 7 read as "7" would otherwise pass for a new site."""
    was_text = {isinstance(level, str) for level in levels}
    if column.values.dtype.kind in "biuf" and False in was_text:
        return
    column.refuse(
        np.array([isinstance(value, str) not in was_text for value in column.values.tolist()]),
        f"Its levels were {listing(levels, 3)} when the model was fitted: give them as "
        f"{'text' if True in was_text else 'numbers'} again.",
    )
