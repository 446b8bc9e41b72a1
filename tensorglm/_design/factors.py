"""Evaluate a factor, learning its transforms once and then repeating them."""

import ast
import copy
import functools
import importlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._arrays.volume import read_totals
from tensorglm._design import grammar
from tensorglm._design.expressions import Expression, compile_with_hooks, quoted_name
from tensorglm._design.rows import Rows
from tensorglm._tables.columns import Column, as_column, listing, plain
from tensorglm._tables.data import length
from tensorglm._tables.wording import is_no_answer, warn_of_spellings
from tensorglm.errors import DataWarning, FormulaError, InputError, _warn

_BY_RANK = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)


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

    def __getstate__(self) -> dict[str, Any]:
        """Modules cannot be pickled, so one that the formula uses is imported again."""
        modules = {k: v.__name__ for k, v in self.constants.items() if isinstance(v, ModuleType)}
        return {**vars(self), "constants": {**self.constants, **modules}, "modules": [*modules]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name in state.pop("modules"):
            state["constants"][name] = importlib.import_module(state["constants"][name])
        vars(self).update(state)

    @property
    def arrays(self) -> tuple[str, ...]:
        """The variables that hold arrays, of which ``volume`` takes the sums."""
        summed = () if "volume" in self.functions else self.expression.summed
        return tuple(name for name in self.variables if name in summed)

    @property
    def columns(self) -> tuple[str, ...]:
        """The other variables."""
        return tuple(name for name in self.variables if name not in self.arrays)

    @property
    def lags(self) -> list[tuple[str, int]]:
        """The columns that ``lag`` shifts, each with its number of rows."""
        found = []
        ours = "lag" in self.expression.functions and "lag" not in self.functions
        for node in ast.walk(self.expression.tree) if ours else ():
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "lag":
                given = [*node.args, *(keyword.value for keyword in node.keywords)]
                name = getattr(given[0], "id", None) if given else None
                by = ", ".join(ast.unparse(each) for each in given[1:]) or "1"
                by = str(self.constants.get(by, by))
                if name not in self.variables or not re.fullmatch(r"-?\d{1,9}", by):
                    raise FormulaError(
                        f"In {self.expression.text}, lag takes a column and a whole number of "
                        "rows. Put any transform outside it, as in np.log(lag(x, 2))."
                    )
                found.append((str(name), int(by)))
        return found

    def run(self, variables: Mapping[str, Any], state: dict[int, Any]) -> Any:
        """Evaluate. Stateful transforms learn into `state`, or follow what it already holds."""
        values = {**grammar.TRANSFORMS, **self.constants, **variables}
        if self.expression.bare:
            return values[self.expression.text]

        def remembering(function: Any, position: int) -> Any:
            if getattr(function, "__is_stateful_transform__", False):
                return functools.partial(function, _state=state.setdefault(position, {}))
            return function

        values |= {f"{name}()": f for name, f in {**grammar.TRANSFORMS, **self.functions}.items()}
        values |= {"<call>": remembering, "<operand>": lambda value: value, "<power>": _power}
        if not self.trusted:
            values |= {"__builtins__": {}, "<operand>": _require_number}
        # What is not finite is reported afterwards, with its row.
        with np.errstate(all="ignore"):
            return eval(compile_with_hooks(self.expression.text), values)


def _require_number(value: Any) -> Any:
    """Multiplying text or a list repeats it, which could fill the memory."""
    kind: str = getattr(getattr(value, "dtype", None), "kind", "O")
    if isinstance(value, int | float) or kind in "biuf":
        return value
    raise TypeError("arithmetic needs numbers")


def _power(base: Any, exponent: Any) -> Any:
    """Integer columns would wrap round silently, and Python's integers grow without bound."""
    if all(isinstance(value, int) and abs(value) <= 64 for value in (base, exponent)):
        return base**exponent
    return (base * 1.0) ** exponent


@dataclass(frozen=True)
class Value(Column):
    """A factor evaluated on some rows. `declared` is set if it was wrapped in ``C(...)``."""

    declared: grammar.Categories | None = None
    spans_intercept: bool = False


@dataclass(frozen=True)
class LearnedFactor:
    """A factor and what it learned from the training rows.

    One that is not `repeatable` looks at other rows in a way that cannot be remembered.
    `kinds` says of each variable whether it held "numbers" or "text", or lists its categories.
    """

    factor: Factor
    state: dict[int, Any]
    repeatable: bool = True
    kinds: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def learn(cls, factor: Factor, rows: Rows) -> tuple["LearnedFactor", Value]:
        transform = cls(factor, {})
        value = transform._evaluate(rows, transform.state)
        if value.is_categorical and value.values.ndim == 1:
            warn_of_spellings(value.name, value.levels())
        if factor.expression.bare:
            return transform, value
        columns = {name: rows[name] for name in factor.columns}
        check_comparisons(factor.expression, columns, factor.constants)
        if transform._is_row_by_row(rows, value):
            kinds = {name: rows.variables[name].kind for name in factor.columns}
            return replace(transform, kinds=kinds), value
        # What it holds may be subjects' data, and is of no further use.
        return cls(replace(factor, constants={}), {}, repeatable=False), value

    def apply(self, rows: Rows) -> Value:
        if not self.repeatable:
            raise FormulaError(
                f"{self.factor.expression.text} cannot be computed for new data, because its "
                "value in one row depends on the other rows. Use center(...) or scale(...), which "
                "remember the training data, or compute it as a column before fitting."
            )
        return self._evaluate(rows, copy.deepcopy(self.state))

    def _evaluate(self, rows: Rows, state: dict[int, Any]) -> Value:
        expression, text = self.factor.expression, self.factor.expression.text
        if expression.bare:
            return Value(**vars(rows[text]))
        inputs = {name: rows[name] for name in self.factor.columns}
        inputs |= {name: inputs[name].recast(kind) for name, kind in self.kinds.items()}
        factor = self.factor
        if factor.lags:
            factor = replace(factor, functions={**factor.functions, "lag": rows.lag})
        arrays = {name: rows.sources[name].take(rows.positions) for name in factor.arrays}
        for source in arrays.values():
            read_totals(source)  # a fault in a file is not the formula's
        try:
            result = factor.run({k: v.for_transforms() for k, v in inputs.items()} | arrays, state)
        except Exception as error:
            for column in inputs.values():
                column.refuse_stray_text()
            if "bs" in expression.functions and "extend beyond" in str(error):
                raise FormulaError(
                    f"Cannot compute {text}: some values lie beyond its range, which is that of "
                    "the training rows unless lower_bound and upper_bound say otherwise. Fit with "
                    "wider bounds, or with ns() or s(), which go on in a straight line."
                ) from error
            raise FormulaError(f"Cannot compute {text}: {type(error).__name__}: {error}") from error
        declared = result if isinstance(result, grammar.Categories) else None
        result, fields, spans = grammar.unwrap(declared.data if declared else result)
        if length(result) != len(rows):
            raise FormulaError(
                f"{text} does not give one value for each of the {len(rows):,} rows in use. Build "
                "it from columns of the data."
            )
        if isinstance(result, pd.Series) and not result.index.equals(pd.RangeIndex(len(rows))):
            raise FormulaError(
                f"{text} reorders or relabels the rows. Compute it as a column first."
            )
        value = Value(**vars(as_column(result, text, rows.index)))
        if value.values.dtype == object and declared is None:
            # Arithmetic on numerals that are stored as text joins or repeats them.
            for name in inputs.keys() & expression.operands:
                inputs[name].refuse_stray_text()
        bad = ~np.isfinite(value.values) if value.values.dtype == float else value.missing
        if bad.any() or value.missing.any():
            for column in inputs.values():
                if not column.is_categorical:
                    column.numbers()
            replace(value, values=np.where(value.missing, np.nan, value.values.T).T).refuse(
                (bad.T | value.missing).T,
                "A transform must give a finite value wherever its inputs are present. Change the "
                "transform, or leave such rows out with subset=.",
            )
        fields = fields or value.fields
        # Formulas may compare any categories, so those that they return only seem to be ordered.
        ordered = value.ordered and all(c.ordered for c in inputs.values() if c.order)
        return replace(
            value, fields=fields, ordered=ordered, declared=declared, spans_intercept=spans
        )

    def _is_row_by_row(self, rows: Rows, whole: Value) -> bool:
        """Whether parts of the rows give what the whole gave, as ``x - x.mean()`` does not."""
        key = whole.codes(whole.levels()) if whole.is_categorical else whole.values
        order = np.argsort(key.reshape(len(rows), -1)[:, 0], kind="stable")
        size = max(1, len(rows) // 3)
        # The extremes are where a mean, a median or a range differs most from the whole's.
        for part in (order[:size], order[-size:]):
            try:
                again = self.apply(replace(rows, positions=rows.positions[part])).values
            except InputError:
                return False
            before = whole.values[part]
            if before.dtype == float and again.dtype != object and again.shape == before.shape:
                if np.abs(again - before).max() > 1e-9 * np.abs(whole.values).max():
                    return False
            elif not np.array_equal(again, before):
                return False
        return True


def check_comparisons(
    expression: Expression, columns: Mapping[str, Column], constants: Mapping[str, Any]
) -> None:
    """A label never equals its code, and "Don't know" is not above "mild"."""
    for sides, ranked in _comparisons(expression.tree):
        names = [getattr(side, "id", None) or quoted_name(side) or "" for side in sides]
        values = [value for side in sides for value in _values(side, constants)]
        for column in (columns[name] for name in names if name in columns):
            if not column.is_categorical:
                if words := [value for value in values if isinstance(value, str)]:
                    raise FormulaError(
                        f"{expression.text} compares {column.name!r}, which holds numbers, with "
                        f"the text {words[0]!r}. Compare it with a number."
                    )
                continue
            whole = column.whole or column
            levels = column.order or whole.take(~whole.missing).levels()
            warn_of_spellings(column.name, column.levels())
            if ranked and column.order:
                column.refuse(
                    column.codes(list(filter(is_no_answer, levels))) >= 0,
                    f"That has no rank, so {expression.text} cannot be answered. Make it missing, "
                    "or leave those rows out with subset=.",
                )
            if ranked or not (absent := [value for value in values if value not in levels]):
                continue
            fault = f"{expression.text} compares {column.name!r} with {absent[0]!r}, which is not"
            if not isinstance(absent[0], str) and all(isinstance(each, str) for each in levels):
                column.refuse_stray_text()
                raise FormulaError(
                    f"{fault} text as its levels are: {listing(levels)}. Compare it with one of "
                    "those, in quotes, and not with its code."
                )
            _warn(f"{fault} one of its levels: {listing(levels)}. Check the spelling.", DataWarning)


def _comparisons(tree: ast.expr) -> Iterator[tuple[list[ast.expr], bool]]:
    """The sides of each comparison or ``isin``, and whether it asks which is the greater."""
    for node in ast.walk(tree):
        match node:
            case ast.Compare(left, operators, others):
                yield [left, *others], isinstance(operators[0], _BY_RANK)
            case ast.Call(ast.Attribute(owner, "isin" | "eq" | "ne"), arguments):
                yield [owner, *arguments], False


def _values(node: ast.expr, constants: Mapping[str, Any]) -> list[Any]:
    """The numbers and texts that one side spells out, or names."""
    try:
        given = constants.get(node.id) if isinstance(node, ast.Name) else ast.literal_eval(node)
    except ValueError:
        return []
    values = given if isinstance(given, list | tuple | set | range | np.ndarray) else [given]
    return [plain(value) for value in values if isinstance(value, str | int | float | np.number)]
