"""The left side of a model, read as its family asks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tensorglm._design.factors import Transform, Value
from tensorglm._tables.columns import listing, plain, quote
from tensorglm._tables.values import BOOLEANS, to_number
from tensorglm._types import Array
from tensorglm.errors import InputError

#: Numbers; two levels, or successes and failures; ordered levels; times with their events.
KINDS = ("numeric", "binomial", "ordinal", "survival")
#: Thresholds and baseline hazards take the intercept's place.
WITHOUT_INTERCEPT = ("ordinal", "survival")


class Outcome(NamedTuple):
    """The response on some rows: `Design`'s fields of the same names."""

    endog: Array
    trials: Array | None = None
    events: Array | None = None


@dataclass(frozen=True)
class Response:
    """How the response is read. Its `levels`, if it has any, are coded from 0."""

    transforms: tuple[Transform, ...]
    kind: str
    levels: list[Any] | None = None

    @classmethod
    def learn(
        cls, learned: Sequence[tuple[Transform, Value]], kind: str, event: Any
    ) -> tuple["Response", Outcome]:
        transforms, values = zip(*learned, strict=True)
        column, *others = _split(values)
        if event is not None and (kind != "binomial" or others):
            raise InputError(
                f"event={event!r} applies only to a response with two levels under "
                'family="binomial". Leave it out.'
            )
        levels = None
        if kind == "binomial" and not others:
            levels = _two_levels(column, event)
        elif kind == "ordinal" and not others:
            levels = _ordered_levels(column)
        elif kind == "numeric" and not others:
            column.refuse_text('A response must be numbers, or two levels with family="binomial".')
        response = cls(transforms, kind, levels)
        outcome = response.read(values)
        if outcome.events is not None and not outcome.events.any():
            raise InputError(
                f"{response.name} has no events: every time that is used is censored. An event "
                "is 1 or True; check the coding."
            )
        return response, outcome

    @property
    def name(self) -> str:
        texts = [transform.factor.expression.text for transform in self.transforms]
        timed = self.kind == "survival" and len(texts) == 2
        return f"Surv({', '.join(texts)})" if timed else " + ".join(texts)

    def read(self, values: Sequence[Value]) -> Outcome:
        columns = _split(values)
        if self.kind == "survival":
            return self._times(columns)
        if len(columns) > 1:
            return self._proportions(columns)
        if self.levels is None:
            return Outcome(columns[0].numbers())
        rule = "The model's response has the levels {}: recode it."
        return Outcome(columns[0].known_codes(self.levels, rule).astype(float))

    def _proportions(self, columns: list[Value]) -> Outcome:
        if self.kind != "binomial" or len(columns) > 2:
            raise InputError(
                f"The response {self.name!r} has {len(columns)} columns. Give one, or successes "
                'and failures with family="binomial". To model a sum, write I(a + b).'
            )
        rule = "Successes and failures cannot be negative: correct it."
        successes, failures = (column.nonnegative(rule) for column in columns)
        trials = successes + failures
        return Outcome(successes / np.where(trials > 0, trials, 1), trials)

    def _times(self, columns: list[Value]) -> Outcome:
        if len(columns) != 2:
            raise InputError(
                f'The response {self.name!r} has {len(columns)} column(s), and family="cox" needs '
                "times and events. Write Surv(time, event), or give endog of shape (n, 2)."
            )
        times, events = columns
        # False and True equal 0 and 1, and text equals neither.
        codes = events.codes([0, 1])
        events.refuse(
            codes < 0,
            "An event is 1 or True, and a censored time 0 or False. Recode it, or compare it, as "
            'in Surv(time, status == "dead").',
        )
        return Outcome(
            times.nonnegative("A time cannot be negative: correct it."), None, codes == 1
        )


def _two_levels(column: Value, event: Any) -> list[Any] | None:
    """The levels of a two-level response, with the event last; None for numbers."""
    if column.values.dtype == bool:
        levels = _as_declared(column, [False, True])
    elif column.is_categorical or column.declared or event is not None:
        levels = _as_declared(column, column.levels())
    else:
        _refuse_other_codes(column)
        return None
    if len(levels) > 2:
        codes = column.codes(levels)
        column.refuse(
            codes == np.bincount(codes).argmin(),
            f"A binomial response has two levels, and this one has {len(levels)}: "
            f"{listing(levels)}. Merge levels, or keep two of them with subset=.",
        )
    _require_several(column, levels, "A binomial response needs rows of both levels.")
    if event is None:
        return levels
    # The command line gives every event as text.
    for meaning in (plain(event), BOOLEANS.get(str(event).lower(), to_number(str(event), "."))):
        if meaning in levels:
            return sorted(levels, key=lambda level: level == meaning)
    raise InputError(
        f"event={event!r} is not a level of {column.name!r}. Choose one of {listing(levels)}."
    )


def _ordered_levels(column: Value) -> list[Any]:
    """The levels that occur, from the lowest."""
    levels = column.levels()
    if column.declared and column.declared.levels is not None:
        column.known_codes(column.declared.levels, "Its levels are given as {}: add or recode it.")
        levels = _as_declared(column, levels)
    elif not column.ordered:
        name = column.name if column.name.startswith("C(") else f"C({quote(column.name)})"
        column.refuse_text(
            "An ordinal response needs an order, and text has none. List the levels from the "
            f"lowest, as in {name[:-1]}, levels=[{listing(levels)}]), or use ordered categories."
        )
        numbers = column.numbers()
        column.refuse(
            numbers != numbers.round(),
            "An ordinal response is whole numbers or an ordered category. Make it one, or choose "
            "a family for measurements.",
        )
        levels = sorted(int(level) if isinstance(level, float) else level for level in levels)
    _require_several(column, levels, "An ordinal response needs rows of at least two levels.")
    return levels


def _as_declared(column: Value, levels: list[Any]) -> list[Any]:
    if not column.declared or column.declared.levels is None:
        return levels
    given = [plain(level) for level in column.declared.levels]
    return sorted(levels, key=lambda level: given.index(level) if level in given else -1)


def _require_several(column: Value, levels: list[Any], rule: str) -> None:
    if len(levels) < 2:
        raise InputError(
            f"The response {column.name!r} is {levels[0]!r} in every row that is used. {rule}"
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
