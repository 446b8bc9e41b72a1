"""Turn evaluated factors, their products or a matrix of covariates into named columns."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._design import grammar
from tensorglm._design.factors import Factor, LearnedFactor, Value
from tensorglm._design.rows import OFFSETS, WEIGHTS
from tensorglm._limits import MAX_PARAMETERS, require_memory
from tensorglm._tables.columns import as_column, is_polars, listing
from tensorglm._types import Array
from tensorglm.errors import DataWarning, FormulaError, InputError, LimitError, _warn


@dataclass(frozen=True)
class Coding:
    """How a factor becomes columns, in full (position 0) and beside an intercept (position 1).

    For categories, row i of each of `matrices` codes ``levels[i]``.
    """

    transform: LearnedFactor
    suffixes: tuple[list[str], list[str]]
    spans_intercept: bool = False
    levels: list[Any] | None = None
    matrices: tuple[Array, ...] = ()

    @classmethod
    def learn(cls, transform: LearnedFactor, column: Value) -> "Coding":
        declared = column.declared
        if declared is None and not column.is_categorical:
            fields = column.fields or range(column.values[0].size)
            suffixes = [f"[{name}]" for name in fields] if column.values.ndim > 1 else [""]
            return cls(transform, (suffixes, suffixes[1:]), column.spans_intercept)
        if column.values.ndim > 1:
            raise InputError(f"{column.name!r} has several columns of categories. Give just one.")
        if declared is None:
            column.refuse_stray_text()
        levels = column.levels()
        if declared is not None and declared.levels is not None:
            column.known_codes(declared.levels, "Its levels are given as {}: add it, or recode it.")
            seen = {level: level for level in levels}
            levels = [seen[level] for level in dict.fromkeys(declared.levels) if level in seen]
        _require_room(len(levels), 2 * len(levels), repr(column.name))
        if len(levels) == 1:
            _warn(
                f"{column.name!r} is {levels[0]!r} in every row that is used, so its effect "
                "cannot be estimated.",
                DataWarning,
            )
        contrasts = declared.contrasts if declared else None
        try:
            full = grammar.contrast_columns(contrasts, levels, reduced=False)
            reduced = grammar.contrast_columns(contrasts, levels, reduced=True)
        except (IndexError, TypeError, ValueError) as error:
            raise FormulaError(
                f"The contrasts of {column.name} do not fit the levels in the rows that are used, "
                f"which are {listing(levels)}: {error}"
            ) from error
        spans = declared is None or bool(declared.spans_intercept)
        return cls(transform, (full[0], reduced[0]), spans, levels, (full[1], reduced[1]))

    def stand_in(self, n: int) -> Value:
        """Any value that `encode` accepts, on n rows."""
        shape = n if self.levels else (n, len(self.suffixes[0]))
        values = np.full(shape, self.levels[0] if self.levels else 0.0)
        return Value(**vars(as_column(values, self.transform.factor.expression.text)))

    def encode(self, column: Value, *, reduced: bool) -> Array:
        """The columns, of shape (n, len(suffixes[reduced]))."""
        width = 1 if self.levels is not None else len(self.suffixes[0])
        if math.prod(column.values.shape[1:]) != width:
            raise InputError(
                f"{column.name!r} has shape {column.values.shape}, and had {width} column(s) "
                "when the model was fitted. Give the same columns."
            )
        if self.levels is None:
            numbers = column.numbers().reshape(-1, width)
            position = {f"[{name}]": i for i, name in enumerate(column.fields or ())}
            if set(position) == set(self.suffixes[0]):
                numbers = numbers[:, [position[suffix] for suffix in self.suffixes[0]]]
            return numbers[:, int(reduced) :]
        rule = (
            "The model was fitted with the levels {}, and has no coefficient for any other. "
            "Recode that level, or leave its rows out."
        )
        return self.matrices[reduced][column.known_codes(self.levels, rule)]


@dataclass(frozen=True)
class TensorCoding:
    """A tensor term, which has one coefficient array per column of `products`.

    `array` says how its array is computed from new data; if None it must be given under `name`.
    `key` tells arrays apart, so that terms on the same array share one source.
    """

    name: str
    key: str
    array: Factor | None
    products: tuple[grammar.Product, ...] = ()


def product_columns(
    products: Sequence[grammar.Product], codings: Sequence[Coding], values: Sequence[Value], n: int
) -> tuple[list[str], Array]:
    """A term's names and columns, on n rows. As in formulaic, the first factor varies fastest."""
    names: list[str] = []
    for product in products:
        texts = [codings[i].transform.factor.expression.text for i, _ in product]
        suffixes = [codings[i].suffixes[reduced] for i, reduced in product]
        _require_room(len(names) + math.prod(map(len, suffixes)), n, ":".join(texts))
        chosen = itertools.product(*reversed(suffixes))
        names += [":".join(map(str.__add__, texts, reversed(each))) for each in chosen]
    if n == 0 or not names:
        return names, np.zeros((n, len(names)))
    parts = [np.ones((n, 1)) for _ in products]
    for j, product in enumerate(products):
        for i, reduced in product:
            columns = codings[i].encode(values[i], reduced=reduced)
            parts[j] = (columns[:, :, None] * parts[j][:, None, :]).reshape(n, -1)
    return names, np.hstack(parts)


def _require_room(n_columns: int, n_rows: int, what: str) -> None:
    remedy = "Merge rare levels, and check that no identifier is used as a covariate."
    if n_columns > MAX_PARAMETERS:
        raise LimitError(
            f"{what} would give {n_columns:,} columns, and the limit is {MAX_PARAMETERS:,}. "
            + remedy
        )
    require_memory(16 * n_columns * n_rows, f"Coding {n_columns:,} columns", remedy)


def split_exog(exog: Any) -> tuple[list[str] | None, list[Any]]:
    """The names of a matrix's columns, if it has any, and the columns."""
    if exog is None:
        return None, []
    names = None
    if hasattr(exog, "__wrapped__"):
        names, exog = list(exog.model_spec.column_names), exog.__wrapped__
    elif not isinstance(exog, pd.DataFrame) and getattr(exog, "design_info", None):
        names = list(exog.design_info.column_names)
    if isinstance(exog, pd.DataFrame):
        labelled = not exog.columns.equals(pd.RangeIndex(exog.shape[1]))
        return [str(name) for name in exog] if labelled else None, [v for _, v in exog.items()]
    if is_polars(exog) and hasattr(exog, "columns"):
        return list(exog.columns), exog.get_columns()
    if isinstance(exog, pd.Series) or is_polars(exog):
        return [exog.name] if isinstance(exog.name, str) and exog.name else None, [exog]
    if hasattr(exog, "toarray"):
        exog = exog.toarray()
    matrix = exog if isinstance(exog, np.ma.MaskedArray) else np.asarray(exog)
    if matrix.ndim not in (1, 2):
        raise InputError(
            f"exog has shape {matrix.shape}. Give a matrix with one row per subject, and pass "
            "arrays of higher order as tensor terms."
        )
    return names, [matrix] if matrix.ndim == 1 else list(matrix.T)


def default_names(columns: Sequence[Any]) -> list[str]:
    """As in statsmodels: "const" for the first constant column, and x1, x2... for the rest."""
    names = [f"x{i + 1}" for i in range(len(columns))]
    for i, values in enumerate(columns):
        column = as_column(values, names[i])
        present = column.values[~column.missing]
        if len(present) and present[0] != 0 and (present == present[0]).all():
            return [*names[:i], "const", *names[i:-1]]
    return names


def as_named_data(
    data: Any,
    exog_names: list[str],
    term_names: list[str],
    endog_name: str | None,
    *,
    labelled: bool,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """New data for a model made from arrays, as variables by name and arguments by role."""
    if not isinstance(data, Mapping):
        only_array = not exog_names and len(term_names) == 1 and data is not None
        data = {term_names[0] if only_array else "exog": data}
    names, columns = split_exog(data.get("exog"))
    if len(exog_names) > 1 and len(columns) == 1 and np.shape(data["exog"]) == (len(exog_names),):
        row = data["exog"]
        names = [str(name) for name in row.index] if isinstance(row, pd.Series) else None
        columns = [[value] for value in row]
    if labelled and names is not None:
        if absent := [name for name in exog_names if name not in names]:
            raise InputError(
                f"The new exog lacks {listing(absent)}. Give the columns that the model was "
                f"fitted with: {listing(exog_names)}."
            )
        columns = [columns[names.index(name)] for name in exog_names]
    if len(columns) != len(exog_names):
        raise InputError(
            f"The new exog has {len(columns)} columns and the model has {len(exog_names)} "
            f'({listing(exog_names)}). Give the same columns, in a dict under "exog".'
        )
    variables = {name: data[name] for name in term_names if name in data}
    variables.update(zip(exog_names, columns, strict=True))
    if endog_name is not None:
        if "endog" not in data:
            raise InputError('The new data has no response. Give a dict with it under "endog".')
        variables[endog_name] = data["endog"]
    return variables, {role: data.get(role) for role in OFFSETS + WEIGHTS}
