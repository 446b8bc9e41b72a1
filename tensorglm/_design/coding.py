"""Turn evaluated factors, and products of them, into named columns of numbers."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._design import grammar
from tensorglm._design.expressions import Expression
from tensorglm._design.factors import Transform, Value
from tensorglm._limits import MAX_PARAMETERS, require_memory
from tensorglm._tables.columns import listing
from tensorglm._types import Array
from tensorglm.errors import DataWarning, FormulaError, InputError, LimitError, _warn


@dataclass(frozen=True)
class Coding:
    """How a factor becomes columns, in full (position 0) and beside an intercept (position 1).

    For categories, row i of each of `matrices` codes ``levels[i]``.
    """

    transform: Transform
    suffixes: tuple[list[str], list[str]]
    spans_intercept: bool = False
    levels: list[Any] | None = None
    matrices: tuple[Array, ...] = ()

    @classmethod
    def learn(cls, transform: Transform, value: Value, index: pd.Index) -> "Coding":
        column, declared = value.column, value.declared
        if declared is None and not column.is_categorical:
            fields = column.fields or range(column.values[0].size)
            suffixes = [f"[{name}]" for name in fields] if column.values.ndim > 1 else [""]
            return cls(transform, (suffixes, suffixes[1:]), value.spans_intercept)
        if column.values.ndim > 1:
            raise InputError(f"{column.name!r} has several columns of categories. Give just one.")
        if declared is None:
            column.refuse_stray_text(index)
        levels = column.levels()
        if declared is not None and declared.levels is not None:
            rule = f"Its levels are given as {listing(declared.levels)}: add it, or recode it."
            column.refuse(column.codes(declared.levels) < 0, index, rule)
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
        return cls(transform, (full[0], reduced[0]), True, levels, (full[1], reduced[1]))

    def encode(self, value: Value, index: pd.Index, *, reduced: bool) -> Array:
        """The columns, of shape (n, len(suffixes[reduced]))."""
        column = value.column
        width = 1 if self.levels is not None else len(self.suffixes[0])
        if math.prod(column.values.shape[1:]) != width:
            raise InputError(
                f"{column.name!r} has shape {column.values.shape}, and had {width} column(s) "
                "when the model was fitted. Give the same columns."
            )
        if self.levels is None:
            numbers = column.numbers(index).reshape(len(index), width)
            if column.fields:
                position = {f"[{name}]": i for i, name in enumerate(column.fields)}
                if set(position) == set(self.suffixes[0]):
                    numbers = numbers[:, [position[suffix] for suffix in self.suffixes[0]]]
            return numbers[:, int(reduced) :]
        codes = column.codes(self.levels)
        if (codes < 0).any():
            column.refuse(
                codes < 0,
                index,
                f"The model was fitted with the levels {listing(self.levels)}, and has no "
                "coefficient for any other. Recode that level, or leave its rows out.",
            )
        return self.matrices[reduced][codes]


def product_names(
    products: Sequence[grammar.Product], codings: Mapping[Expression, Coding]
) -> list[str]:
    """The names of a term's columns. As in formulaic, the first factor varies fastest."""
    names: list[str] = []
    for product in products:
        parts = [
            [factor.text + suffix for suffix in codings[factor].suffixes[reduced]]
            for factor, reduced in product
        ]
        label = ":".join(factor.text for factor, _ in product)
        _require_room(len(names) + math.prod(map(len, parts)), 0, label)
        names += [":".join(reversed(chosen)) for chosen in itertools.product(*reversed(parts))]
    return names


def product_columns(
    products: Sequence[grammar.Product],
    codings: Mapping[Expression, Coding],
    values: Mapping[Expression, Value],
    index: pd.Index,
) -> Array:
    """A term's columns, in the order of `product_names`."""
    n = len(index)
    width = len(product_names(products, codings))
    _require_room(width, n, "A term")
    if n == 0 or width == 0:
        return np.zeros((n, width))
    blocks = []
    for product in products:
        block = np.ones((n, 1))
        for factor, reduced in product:
            columns = codings[factor].encode(values[factor], index, reduced=reduced)
            block = (columns[:, :, None] * block[:, None, :]).reshape(n, -1)
        blocks.append(block)
    return np.hstack(blocks)


def _require_room(n_columns: int, n_rows: int, what: str) -> None:
    remedy = "Merge rare levels, and check that no identifier is used as a covariate."
    if n_columns > MAX_PARAMETERS:
        raise LimitError(
            f"{what} would give {n_columns:,} columns, and the limit is {MAX_PARAMETERS:,}. "
            + remedy
        )
    require_memory(16 * n_columns * n_rows, f"Coding {n_columns:,} columns", remedy)
