"""Evaluate a factor, learning its transforms once and then repeating them."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._design import grammar
from tensorglm._design.expressions import Expression
from tensorglm._tables.columns import Column, as_column
from tensorglm._tables.data import length
from tensorglm.errors import FormulaError, InputError


@dataclass(frozen=True)
class Factor:
    """An expression, with where each of its names comes from.

    `variables` are read from the data. `constants` and `functions` were found in the caller's
    scope, and every other name is a known transform.
    """

    expression: Expression
    variables: tuple[str, ...]
    constants: dict[str, Any] = field(default_factory=dict)
    functions: dict[str, Any] = field(default_factory=dict)
    trusted: bool = True

    @classmethod
    def variable(cls, name: str) -> "Factor":
        return cls(Expression(name, bare=True), (name,))

    def run(self, variables: Mapping[str, Any], state: dict[int, Any]) -> Any:
        known = grammar.TRANSFORMS
        values = {name: known[name] for name in self.expression.names if name in known}
        functions = {name: known[name] for name in self.expression.functions if name in known}
        return self.expression.run(
            {**values, **self.constants, **variables},
            {**functions, **self.functions},
            state,
            trusted=self.trusted,
        )


@dataclass(frozen=True)
class Value:
    """A factor evaluated on some rows. `declared` is set if it was wrapped in ``C(...)``."""

    column: Column
    declared: grammar.Categories | None = None
    spans_intercept: bool = False


@dataclass(frozen=True)
class Transform:
    """A factor and what it learned from the training rows.

    One that is not `repeatable` looks at other rows in a way that cannot be remembered.
    `kinds` says of each variable whether it held "numbers" or "text", or lists its categories.
    """

    factor: Factor
    state: dict[int, Any]
    repeatable: bool = True
    kinds: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def learn(
        cls, factor: Factor, variables: Mapping[str, Column], index: pd.Index
    ) -> tuple["Transform", Value]:
        state: dict[int, Any] = {}
        value = _evaluate(factor, state, variables, index)
        if factor.expression.bare:
            return cls(factor, state), value
        if _is_row_by_row(factor, state, variables, index, value.column):
            kinds = {name: variables[name].kind for name in factor.variables}
            return cls(factor, state, kinds=kinds), value
        # What it holds may be subjects' data, and is of no further use.
        return cls(replace(factor, constants={}), {}, repeatable=False), value

    def apply(self, variables: Mapping[str, Column], index: pd.Index) -> Value:
        if not self.repeatable:
            raise FormulaError(
                f"{self.factor.expression.text} cannot be computed for new data, because its "
                "value in one row depends on the other rows. Use center(...) or scale(...), which "
                "remember the training data, or compute it as a column before fitting."
            )
        recast = {name: variables[name].recast(kind, index) for name, kind in self.kinds.items()}
        return _evaluate(self.factor, copy.deepcopy(self.state), {**variables, **recast}, index)


def _evaluate(
    factor: Factor, state: dict[int, Any], variables: Mapping[str, Column], index: pd.Index
) -> Value:
    text = factor.expression.text
    if factor.expression.bare:
        return Value(variables[text])
    inputs = [variables[name] for name in factor.variables]
    try:
        result = factor.run(
            {name: variables[name].for_transforms() for name in factor.variables}, state
        )
    except Exception as error:
        for column in inputs:
            column.refuse_stray_text(index)
        raise FormulaError(f"Cannot compute {text}: {type(error).__name__}: {error}") from error
    declared = result if isinstance(result, grammar.Categories) else None
    result, fields, spans = grammar.unwrap(declared.values if declared else result)
    if length(result) != len(index):
        raise FormulaError(
            f"{text} does not give one value for each of the {len(index):,} rows in use. Build "
            "it from columns of the data."
        )
    if isinstance(result, pd.Series) and not result.index.equals(pd.RangeIndex(len(index))):
        raise FormulaError(f"{text} reorders or relabels the rows. Compute it as a column first.")
    column = as_column(result, text)
    if column.values.dtype == object and declared is None:
        # Arithmetic on numerals that are stored as text joins or repeats them.
        for name in set(factor.expression.operands) & set(factor.variables):
            variables[name].refuse_stray_text(index)
    bad = ~np.isfinite(column.values) if column.values.dtype == float else column.missing
    if bad.any() or column.missing.any():
        for given in inputs:
            if not given.is_categorical:
                given.numbers(index)
        shown = replace(column, values=np.where(column.missing, np.nan, column.values.T).T)
        shown.refuse(
            (bad.T | column.missing).T,
            index,
            "A transform must give a finite value wherever its inputs are present. Change the "
            "transform, or leave such rows out with subset=.",
        )
    return Value(replace(column, fields=fields or column.fields), declared, spans)


def _is_row_by_row(
    factor: Factor,
    state: dict[int, Any],
    variables: Mapping[str, Column],
    index: pd.Index,
    whole: Column,
) -> bool:
    """Whether parts of the data give the values that the whole gave, as ``x - x.mean()`` won't."""
    key = whole.codes(whole.levels()) if whole.is_categorical else whole.values
    order = np.argsort(key.reshape(len(index), -1)[:, 0], kind="stable")
    size = max(1, len(index) // 3)
    # The extremes are where a mean, a median or a range differs most from the whole's.
    for rows in (order[:size], order[-size:]):
        part = {name: variables[name].take(rows) for name in factor.variables}
        try:
            again = _evaluate(factor, copy.deepcopy(state), part, index[rows]).column.values
        except InputError:
            return False
        before = whole.values[rows]
        if again.shape != before.shape:
            return False
        if before.dtype == float and again.dtype != object:
            if np.abs(again - before).max() > 1e-9 * np.abs(whole.values).max():
                return False
        elif not np.array_equal(again, before):
            return False
    return True
