"""The left side of a model: numbers, two levels, or successes and failures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tensorglm._design.factors import Transform, Value
from tensorglm._tables.columns import listing, plain
from tensorglm._tables.values import BOOLEANS, to_number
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

    def read(self, values: Sequence[Value]) -> tuple[Array, Array | None]:
        """The response, and the numbers of trials if it is a proportion of them."""
        columns = _split(values)
        if len(columns) == 1 and self.levels is None:
            return columns[0].numbers(), None
        if len(columns) == 1 and self.levels is not None:
            rule = "The model's response has the levels {}: recode it."
            return columns[0].known_codes(self.levels, rule).astype(float), None
        if not self.binomial or len(columns) > 2:
            raise InputError(
                f"The response {self.name!r} has {len(columns)} columns. Give one, or successes "
                'and failures with family="binomial". To model a sum, write I(a + b).'
            )
        rule = "Successes and failures cannot be negative: correct it."
        successes, failures = (column.nonnegative(rule) for column in columns)
        trials = successes + failures
        return successes / np.where(trials > 0, trials, 1), trials


def find_levels(values: Sequence[Value], *, binomial: bool, event: Any) -> list[Any] | None:
    """The levels of a two-level response, with the event last; None for numbers."""
    column, *others = _split(values)
    if not binomial or others:
        if event is not None:
            raise InputError(
                f"event={event!r} applies only to a response with two levels under "
                'family="binomial". Leave it out.'
            )
        if not others:
            column.refuse_text('A response must be numbers, or two levels with family="binomial".')
        return None
    if column.values.dtype == bool:
        levels = [False, True]
    elif column.is_categorical or column.declared or event is not None:
        levels = column.levels()
    else:
        _refuse_other_codes(column)
        return None
    if column.declared and column.declared.levels is not None:
        given = [plain(level) for level in column.declared.levels]
        levels.sort(key=lambda level: given.index(level) if level in given else -1)
    if len(levels) > 2:
        codes = column.codes(levels)
        column.refuse(
            codes == np.bincount(codes).argmin(),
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
    # The command line gives every event as text.
    for meaning in (plain(event), BOOLEANS.get(str(event).lower(), to_number(str(event), "."))):
        if meaning in levels:
            return sorted(levels, key=lambda level: level == meaning)
    raise InputError(
        f"event={event!r} is not a level of {column.name!r}. Choose one of {listing(levels)}."
    )


def _refuse_other_codes(column: Value) -> None:
    """Which of 1 and 2 is the event differs from study to study, so it is never guessed."""
    codes = np.unique(column.numbers())
    if len(codes) == 2 and (codes[0] < 0 or codes[1] > 1) and (codes == codes.round()).all():
        low, high = map(int, codes)
        raise InputError(
            f"The response {column.name!r} is coded {low} and {high}, not 0 and 1. Say which "
            f"code is the event, with event={high} or event={low}."
        )


def _split(values: Sequence[Value]) -> list[Value]:
    return [
        replace(value, values=part)
        for value in values
        for part in (value.values.T if value.values.ndim > 1 else [value.values])
    ]
