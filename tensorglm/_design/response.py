"""The left side of a model: numbers, two levels, or successes and failures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._design.factors import Transform, Value
from tensorglm._tables.columns import Column, listing, plain
from tensorglm._types import Array
from tensorglm.errors import InputError


@dataclass(frozen=True)
class Response:
    """How the response is read. `levels`, if it has any, are the ones coded 0 and 1."""

    transforms: tuple[Transform, ...]
    binomial: bool
    levels: list[Any] | None = None

    @property
    def name(self) -> str:
        return " + ".join(transform.factor.expression.text for transform in self.transforms)

    @property
    def event(self) -> str | None:
        return None if self.levels is None else str(self.levels[1])

    def read(self, values: Sequence[Value], index: pd.Index) -> tuple[Array, Array | None]:
        """The response, and the numbers of trials if it is a proportion of them."""
        columns = _split(values)
        if len(columns) > 1:
            return self._proportions(columns, index)
        column = columns[0]
        if self.levels is None:
            return column.numbers(index), None
        codes = column.codes(self.levels)
        rule = f"The model's response has the levels {listing(self.levels)}: recode it."
        column.refuse(codes < 0, index, rule)
        return codes.astype(float), None

    def _proportions(self, columns: list[Column], index: pd.Index) -> tuple[Array, Array]:
        if not self.binomial or len(columns) > 2:
            raise InputError(
                f"The response {self.name!r} has {len(columns)} columns. Give one, or successes "
                'and failures with family="binomial". To model a sum, write I(a + b).'
            )
        counts = [column.numbers(index) for column in columns]
        for column, count in zip(columns, counts, strict=True):
            column.refuse(
                count < 0, index, "Successes and failures cannot be negative: correct it."
            )
        trials = counts[0] + counts[1]
        return counts[0] / np.where(trials > 0, trials, 1), trials


def find_levels(
    values: Sequence[Value], index: pd.Index, *, binomial: bool, event: Any
) -> list[Any] | None:
    """The levels of a two-level response, with the event last; None for numbers."""
    columns = _split(values)
    if not binomial or len(columns) > 1:
        if event is not None:
            raise InputError(
                f"event={event!r} applies only to a response with two levels under "
                'family="binomial". Leave it out.'
            )
        if len(columns) == 1 and columns[0].values.dtype == object and not binomial:
            columns[0].refuse_stray_text(index)
            text = np.array([isinstance(value, str) for value in columns[0].values])
            rule = 'A response must be numbers, or two levels with family="binomial".'
            columns[0].refuse(text, index, rule)
        return None
    column, declared = columns[0], values[0].declared
    if column.values.dtype == bool:
        levels = [False, True]
    elif column.is_categorical or declared is not None or event is not None:
        levels = column.levels()
    else:
        return None
    if declared is not None and declared.levels is not None:
        given = [plain(level) for level in declared.levels]
        levels = sorted(levels, key=lambda level: given.index(level) if level in given else -1)
    if len(levels) > 2:
        codes = column.codes(levels)
        column.refuse(
            codes == np.bincount(codes).argmin(),
            index,
            f"A binomial response has two levels, and this one has {len(levels)}: "
            f"{listing(levels)}. Merge levels, or keep two of them with subset=.",
        )
    if len(levels) < 2:
        raise InputError(
            f"The response {column.name!r} is {levels[0]!r} in every row that is used. A binomial "
            "response needs rows of both levels."
        )
    if event is None:
        return levels
    matches = [level for level in levels if _is_event(level, plain(event))]
    if not matches:
        raise InputError(
            f"event={event!r} is not a level of {column.name!r}. Choose one of {listing(levels)}."
        )
    return sorted(levels, key=lambda level: level == matches[0])


def _is_event(level: Any, event: Any) -> bool:
    # The command line gives every event as text.
    spellings = [str(level), str(level).removesuffix(".0")] if not isinstance(level, str) else []
    return bool(level == event or event in spellings)


def _split(values: Sequence[Value]) -> list[Column]:
    columns = []
    for value in values:
        column = value.column
        if column.values.ndim == 1:
            columns.append(column)
        else:
            columns += [Column(column.name, part, column.missing) for part in column.values.T]
    return columns
