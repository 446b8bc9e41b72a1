"""The left side of a model, read as its family asks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tensorglm._design.factors import LearnedFactor, Value
from tensorglm._likelihoods.cox import tied
from tensorglm._tables.columns import listing, plain, quote
from tensorglm._tables.values import BOOLEANS, to_number
from tensorglm._tables.wording import NO, YES, is_no_answer, warn_of_spellings
from tensorglm._types import Array
from tensorglm.errors import DataWarning, InputError, LimitError, _warn

#: Numbers; two levels, or successes and failures; ordered levels; classes; times with events.
KINDS = ("numeric", "binomial", "ordinal", "multinomial", "survival")
MAX_CLASSES = 50
#: Thresholds and baseline hazards take the intercept's place.
WITHOUT_INTERCEPT = ("ordinal", "survival")
_MORE_LEVELS = (
    'For more than two classes use family="multinomial", or "ordinal" if they are ranked.'
)


class ResponseValues(NamedTuple):
    """The response on some rows: `Design`'s fields of the same names."""

    endog: Array
    trials: Array | None = None
    events: Array | None = None


@dataclass(frozen=True)
class Response:
    """How the response is read. Its `levels`, if it has any, are coded from 0."""

    transforms: tuple[LearnedFactor, ...]
    kind: str
    levels: list[Any] | None = None
    #: The position of the class that a multinomial response's others are compared with.
    baseline: int | None = None

    @classmethod
    def learn(
        cls, learned: Sequence[tuple[LearnedFactor, Value]], kind: str, event: Any
    ) -> tuple["Response", ResponseValues]:
        """`event` is the level that the user singled out: the event, or the baseline class."""
        transforms, values = zip(*learned, strict=True)
        column, *others = _split(values)
        if event is not None and (kind not in ("binomial", "multinomial") or others):
            raise InputError(
                f"event={event!r} applies only to a response with two levels under "
                'family="binomial". Leave it out.'
            )
        levels, baseline = None, None
        if kind == "binomial" and not others:
            levels = _two_levels(column, event)
        elif kind == "ordinal" and not others:
            levels = _ordered_levels(column)
        elif kind == "multinomial" and not others:
            levels = _classes(column)
            baseline = 0 if event is None else _position_of(event, "reference", column, levels)
        elif kind == "numeric" and not others:
            column.refuse_text(
                'A response must be numbers, or two levels with family="binomial". For more '
                'levels, use family="multinomial" or "ordinal".'
            )
        response = cls(transforms, kind, levels, baseline)
        outcome = response.read(values)
        if outcome.events is not None and not outcome.events.any():
            raise InputError(
                f"{response.name} has no events: every time that is used is censored. An event "
                "is 1 or True; check the coding."
            )
        return response, outcome

    @property
    def width(self) -> int:
        """The number of linear predictors for each subject."""
        return len(self.levels or ()) - 1 if self.kind == "multinomial" else 1

    @property
    def name(self) -> str:
        texts = [transform.factor.expression.text for transform in self.transforms]
        timed = self.kind == "survival" and len(texts) == 2
        return f"Surv({', '.join(texts)})" if timed else " + ".join(texts)

    def read(self, values: Sequence[Value]) -> ResponseValues:
        columns = _split(values)
        if self.kind == "survival":
            return self._times(columns)
        if len(columns) > 1:
            return self._proportions(columns)
        if self.levels is None:
            return ResponseValues(columns[0].numbers())
        rule = "The model's response has the levels {}: recode it."
        return ResponseValues(columns[0].known_codes(self.levels, rule).astype(float))

    def _proportions(self, columns: list[Value]) -> ResponseValues:
        if self.kind != "binomial" or len(columns) > 2:
            raise InputError(
                f"The response {self.name!r} has {len(columns)} columns. Give one, or successes "
                'and failures with family="binomial". To model a sum, write I(a + b).'
            )
        rule = "Successes and failures cannot be negative: correct it."
        successes, failures = (column.nonnegative(rule) for column in columns)
        trials = successes + failures
        return ResponseValues(successes / np.where(trials > 0, trials, 1), trials)

    def _times(self, columns: list[Value]) -> ResponseValues:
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
        rule = "A time cannot be negative: correct it."
        return ResponseValues(tied(times.nonnegative(rule)), None, codes == 1)


def unanswered(column: Value, kind: str) -> Array:
    """The rows in which an ordinal response has a level such as "Don't know", which is no grade."""
    listed = column.declared and column.declared.levels is not None
    graded = kind == "ordinal" and column.ordered and not listed
    if not (graded and (levels := list(filter(is_no_answer, column.levels())))):
        return np.zeros(len(column.values), bool)
    rows = column.codes(levels) >= 0
    _warn(
        f"The response {column.name!r} is {listing(levels)} in {rows.sum():,} row(s). That is no "
        "grade, so it counts as missing. If it is one, list the grades in C(..., levels=[...]).",
        DataWarning,
    )
    return rows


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
            f"{listing(levels)}. {_MORE_LEVELS} Or merge levels, or keep two with subset=.",
        )
    _require_several(column, levels, "A binomial response needs rows of both levels.")
    if event is None:
        listed = column.declared and column.declared.levels is not None
        return levels if listed else _with_likely_event(column.name, levels)
    position = _position_of(event, "event", column, levels)
    return [levels[1 - position], levels[position]]


def _position_of(given: Any, argument: str, column: Value, levels: list[Any]) -> int:
    # The command line gives every level as text.
    for meaning in (plain(given), BOOLEANS.get(str(given).lower(), to_number(str(given), "."))):
        if meaning in levels:
            return levels.index(meaning)
    raise InputError(
        f"{argument}={given!r} is not a level of {column.name!r}. Choose one of {listing(levels)}."
    )


def _classes(column: Value) -> list[Any]:
    """Those that some row has, in the order of any categories, and otherwise sorted."""
    if column.values.dtype == float and not column.declared:
        numbers = column.numbers()
        column.refuse(
            numbers != numbers.round(),
            "A multinomial response is labels or whole numbers. For measurements, choose another "
            "family.",
        )
    levels = _as_declared(column, column.levels())
    _require_several(column, levels, "A multinomial response needs rows of at least two classes.")
    if len(levels) > MAX_CLASSES:
        raise LimitError(
            f"The response {column.name!r} has {len(levels):,} classes, and the limit is "
            f"{MAX_CLASSES}. Merge classes, or use a family for numbers."
        )
    if column.is_categorical:
        warn_of_spellings(column.name, levels)
    return [int(x) if isinstance(x, float) and x.is_integer() else x for x in levels]


def _with_likely_event(name: str, levels: list[Any]) -> list[Any]:
    """The last level is the event, unless it is the "No" of a survey that lists "Yes" first."""
    first, last = map(str, levels)
    if NO.fullmatch(last) and not NO.fullmatch(first):
        other, event = levels = levels[::-1] if YES.fullmatch(first) else levels
        _warn(
            f"The event of {name!r} is taken to be {event!r}, so a positive coefficient makes "
            f"{other!r} less likely. Say which you mean, with event={event!r} or event={other!r}.",
            DataWarning,
        )
    return levels


def _ordered_levels(column: Value) -> list[Any]:
    """The levels from the lowest. Words count by their position, so none may be left out."""
    seen = levels = column.levels()
    if column.declared and column.declared.levels is not None:
        column.known_codes(column.declared.levels, "Its levels are given as {}: add or recode it.")
        levels = list(dict.fromkeys(map(plain, column.declared.levels)))
    elif column.ordered:
        levels = [level for level in column.order or () if not is_no_answer(level)]
    else:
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
    _require_several(column, seen, "An ordinal response needs rows of at least two levels.")
    worded = any(isinstance(level, str) for level in seen)
    present = set(seen)
    return [level for level in levels if worded or level in present]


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
    if 2 < len(codes) <= MAX_CLASSES and codes[-1] > 1 and (codes == codes.round()).all():
        column.refuse(
            (column.numbers() < 0) | (column.numbers() > 1),
            f"A binomial response is 0 or 1, or a proportion. {_MORE_LEVELS} For counts out of "
            "some trials, write `successes + failures ~`.",
        )


def _split(values: Sequence[Value]) -> list[Value]:
    return [
        replace(value, values=part)
        for value in values
        for part in (value.values.T if value.values.ndim > 1 else [value.values])
    ]
