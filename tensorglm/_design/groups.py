"""Groups of rows: the levels of random effects, and the strata of a survival model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tensorglm._design.design import RandomEffect
from tensorglm._design.factors import Factor, Transform
from tensorglm._design.grammar import Product
from tensorglm._design.rows import Rows
from tensorglm._tables.columns import Column, listing
from tensorglm._types import Array
from tensorglm.errors import InputError


@dataclass(frozen=True)
class Grouping:
    """The combinations of some factors that occur, as `levels`: tuples if there are several.

    One that was saved without its levels has no `transforms` either, and knows no row.
    """

    name: str
    transforms: tuple[Transform, ...] = ()
    levels: tuple[Any, ...] = ()

    @classmethod
    def learn(cls, factors: Sequence[Factor], rows: Rows) -> "Grouping":
        transforms, columns = zip(*(Transform.learn(f, rows) for f in factors), strict=True)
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
        position = {level: i for i, level in enumerate(self.levels)}
        keys = _joined([column.values.tolist() for column in columns])
        return np.array([position.get(key, -1) for key in keys])


@dataclass(frozen=True)
class RandomCoding:
    """The random effects of one grouping: one for each column of `products`."""

    grouping: Grouping
    products: tuple[Product, ...]

    def effects(self, names: list[str], columns: Array, codes: Array) -> list[RandomEffect]:
        group, levels = self.grouping.name, list(self.grouping.levels)
        return [
            RandomEffect(
                f"{group}:{name}" if name else group, group, name or "Intercept", codes, levels, x
            )
            for name, x in zip(names, columns.T.copy(), strict=True)
        ]


def _joined(parts: Sequence[Sequence[Any]]) -> tuple[Any, ...]:
    return tuple(zip(*parts, strict=True) if len(parts) > 1 else parts[0])


def _open_ended(transform: Transform) -> Transform:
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
