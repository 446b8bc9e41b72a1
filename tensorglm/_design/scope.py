"""Decide what each name in a formula means: a column, something of the caller's, or our own."""

import ast
import builtins
import copy
import difflib
import inspect
import types
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._arrays.bases.basis import BASES
from tensorglm._design import grammar, safety
from tensorglm._design.coding import TensorCoding
from tensorglm._design.expressions import Expression, tensor_kind
from tensorglm._design.factors import Factor
from tensorglm._design.terms import (
    OPTION_FUNCTIONS,
    TERM_FUNCTIONS,
    YIELDING,
    TensorTerm,
    describe_shape,
)
from tensorglm._penalties import PENALTIES
from tensorglm._tables.data import Data, length
from tensorglm.errors import FormulaError, TensorGLMError

_HINTS = {
    "offset": "Pass an offset as offset=.",
    "Surv": "Surv(time, event) must be the whole left side.",
    "strata": "strata(...) must be a term by itself.",
}


class Scope:
    """The data and the caller's names, which an untrusted formula does not see."""

    def __init__(self, data: Data, context: Mapping[str, Any], trusted: bool) -> None:
        self.data, self.trusted = data, trusted
        self.context, self.builtins = (context, vars(builtins)) if trusted else ({}, {})
        self._arrays: dict[Expression, Any] = {}

    def __contains__(self, name: str) -> bool:
        return name in self.data or name in self.context

    def __getitem__(self, name: str) -> Any:
        return self.data[name] if name in self.data else self.context[name]

    def is_tensor(self, expression: Expression) -> bool:
        return not expression.bare and self._calls_term(expression.tree)

    def _calls_term(self, node: ast.AST) -> bool:
        """A caller's own `tensor`, such as PyTorch's, keeps its meaning."""
        if (kind := tensor_kind(node)) != "tensor":
            return kind is not None
        match node:
            case ast.Call(ast.Name()):
                own = self.context.get(kind)
                return not callable(own) or own is TERM_FUNCTIONS[kind]
            case ast.Call(ast.Attribute(ast.Name(owner))) if owner in self.context:
                return getattr(self.context[owner], kind, None) is TERM_FUNCTIONS[kind]
            case ast.Call(ast.Attribute(ast.Name(owner))):
                return owner in safety.PACKAGE_NAMES
        return False

    def data_names(self, expression: Expression) -> tuple[str, ...]:
        """The names in a factor that could be columns, which a tensor term's options cannot."""
        if not self.is_tensor(expression):
            return expression.names
        array = tensor_arguments(expression).get("x")
        return array.names if array else ()

    def factor(self, expression: Expression) -> Factor:
        """Sort an expression's names into per-row variables, constants and functions."""
        if expression.bare:
            return self._variable(expression.text)
        if any(map(self._calls_term, ast.walk(expression.tree))):
            raise FormulaError(
                f"{expression.text} uses a tensor term inside another expression. Add the term "
                "to the formula by itself, or multiply it by a variable with ':'."
            )
        variables, constants = [], {}
        ours = not callable(self.context.get("volume")) or self._is_ours("volume")
        for name in expression.names:
            summed = ours and name in expression.summed and name in self
            if summed or self._is_per_row(name, expression):
                variables.append(name)
            elif name in self.data or (name in self.context and not self._is_ours(name)):
                constants[name] = _snapshot(self[name])
            elif name not in grammar.TRANSFORMS and name not in self.builtins:
                raise self._unknown(name)
        functions = {}
        for name in expression.functions:
            if callable(self.context.get(name)) and not self._is_ours(name):
                functions[name] = self.context[name]
            elif name not in grammar.TRANSFORMS:
                if name not in self.builtins:
                    hint = _HINTS.get(name, "Import it first.")
                    raise FormulaError(f"The function {name!r} in the formula is not known. {hint}")
                functions[name] = self.builtins[name]
        return Factor(expression, tuple(variables), constants, functions, self.trusted)

    def _variable(self, name: str) -> Factor:
        if name not in self:
            raise self._unknown(name)
        if length(self[name]) is None:
            raise FormulaError(
                f"{name!r} is a {type(self[name]).__name__}, not a column with one value per "
                f"subject. {'' if name in self.data else self.data.suggest(name)}".strip()
            )
        return Factor.variable(name)

    def _is_per_row(self, name: str, expression: Expression) -> bool:
        if name in self.data and self.data.is_frame:
            return True
        if name not in self or name in _settings(expression):
            return False
        value = self[name]
        if isinstance(value, pd.DataFrame) and length(value) == len(self.data.index):
            raise FormulaError(
                f"{expression.text} reaches into the table {name!r}. Pass that table as the data, "
                "and name its columns directly."
            )
        if isinstance(value, pd.Series) and self.data.labelled and value.index.is_unique:
            return len(value) == len(self.data.index) or self.data.index.isin(value.index).all()
        return length(value) == len(self.data.index)

    def _is_ours(self, name: str) -> bool:
        """Whether the caller's `name` is a known transform, or patsy's version of one."""
        value = self.context[name]
        from_patsy = str(getattr(value, "__module__", "")).startswith(("patsy", "formulaic"))
        return name in grammar.TRANSFORMS and (value is grammar.TRANSFORMS[name] or from_patsy)

    def _unknown(self, name: str) -> FormulaError:
        where = " or a variable in scope" if self.trusted else ""
        return FormulaError(
            f"{name!r} in the formula is not a column of the data{where}. {self.data.suggest(name)}"
        )

    def tensor(self, expression: Expression) -> tuple[TensorTerm, TensorCoding]:
        """Evaluate a call of a term function, and say how to find its array in new data."""
        kind = str(expression.tensor_kind)
        (_, *ranks), named = _parameters(kind)
        given = tensor_arguments(expression)
        if "x" not in given:
            example = ", ".join(["img", *(f"{rank}=2" for rank in ranks)])
            raise FormulaError(f"{expression.text} names no array. Write {kind}({example}).")
        array = given.pop("x")
        x, factor = self._array(array)
        options = {key: self._option(value) for key, value in given.items() if key != "**"}
        options.update(self._option(given["**"]) if "**" in given else {})
        valid = [*ranks, *named]
        for key in options:
            if key not in valid:
                close = difflib.get_close_matches(key, valid, n=1)
                raise FormulaError(
                    f"{kind}() has no option {key!r}, in {expression.text}{describe_shape(x)}. "
                    + (f"Did you mean {close[0]!r}? " if close else "")
                    + f"Its options are {', '.join(valid)}."
                )
        for rank in set(ranks) - set(options):
            raise FormulaError(
                f"{expression.text} needs {rank}={describe_shape(x)}. Add {rank}=2, say, or "
                f'{rank}="auto".'
            )
        spec = TERM_FUNCTIONS[kind](x, **options)
        return spec, TensorCoding(spec.name or array.text, array.text, factor)

    def _array(self, array: Expression) -> tuple[Any, Factor | None]:
        if array.bare:
            if array.text not in self:
                raise self._unknown(array.text)
            return self[array.text], Factor.variable(array.text)
        if isinstance(array.tree, ast.Constant) and array.tree.value in self.data.names:
            raise FormulaError(
                f"The array {array.text} is in quotes. Write a column's name bare, or in backticks."
            )
        names = [name for name in array.names if name in self and self[name] is not np]
        if array not in self._arrays:
            self._arrays[array] = self._run(array, {name: self[name] for name in names})
        constants = {n: _snapshot(self[n]) for n in names if isinstance(self[n], int | float)}
        # Only what is known to work subject by subject can be repeated on new data.
        if safety.objection(array, constants) or array.functions or not set(names) - set(constants):
            return self._arrays[array], None
        variables = tuple(name for name in names if name not in constants)
        return self._arrays[array], Factor(array, variables, constants, {}, self.trusted)

    def _option(self, option: Expression) -> Any:
        """Evaluate an option. A table's columns are out of sight, so none can hide ``ranks=r``."""
        if isinstance(tree := option.tree, ast.Constant):
            return tree.value
        entries = [] if self.data.is_frame else [n for n in option.names if n in self.data]
        ours = {name: f for name, f in OPTION_FUNCTIONS.items() if name not in YIELDING}
        places = [ours, self.context, {name: self.data[name] for name in entries}, OPTION_FUNCTIONS]
        return self._run(option, *places)

    def _run(self, expression: Expression, *places: Any) -> Any:
        """Evaluate a tensor term's argument, taking each name from the first place that has it."""
        package = dict.fromkeys(safety.PACKAGE_NAMES, types.SimpleNamespace(**OPTION_FUNCTIONS))
        values = ChainMap[str, Any](*places, {"np": np}, package, self.builtins)
        own = {name: f for name in YIELDING if callable(f := self.context.get(name))}
        known = ChainMap[str, Any](own, OPTION_FUNCTIONS, self.context, self.builtins)  # type: ignore[arg-type]
        unknown = [name for name in expression.names if name not in values]
        if unknown := unknown + [name for name in expression.functions if name not in known]:
            raise FormulaError(
                f"{unknown[0]!r} in a tensor term is not known. The bases are {', '.join(BASES)}; "
                f'the penalties are {", ".join(PENALTIES)}; text, such as "auto", needs quotes.'
            )
        constants = {name: values[name] for name in expression.names}
        functions = {name: known[name] for name in expression.functions}
        try:
            return Factor(expression, (), constants, functions, self.trusted).run({}, {})
        except TensorGLMError:
            raise
        except Exception as error:
            raise FormulaError(
                f"Cannot compute {expression.text}: {type(error).__name__}: {error}"
            ) from error


def tensor_arguments(expression: Expression) -> dict[str, Expression]:
    """The arguments of a call of a term function by name, not evaluated."""
    call: Any = expression.tree
    positional, named = _parameters(str(expression.tensor_kind))
    pairs = [*zip(positional, call.args, strict=False)]
    pairs += [(keyword.arg or "**", keyword.value) for keyword in call.keywords]
    if len(call.args) > len(positional) or len(dict(pairs)) < len(pairs):
        ranks = ", then the ranks once, as in ranks=(2, 3)" if positional[1:] else " and no ranks"
        raise FormulaError(
            f"{expression.text} has too many arguments. Give the array{ranks}; "
            f"{', '.join(named)} are given by name."
        )
    return {key: Expression.argument(node) for key, node in pairs}


def _parameters(kind: str) -> tuple[list[str], list[str]]:
    """A term function's positional parameters, and those that are given by name."""
    every = inspect.signature(TERM_FUNCTIONS[kind]).parameters
    named = [name for name, each in every.items() if each.kind is each.KEYWORD_ONLY]
    return [name for name in every if name not in named], named


def _settings(expression: Expression) -> set[str]:
    """Names given as knots or levels, which are not per row even if there are n of them."""
    return {
        node.value.id
        for node in ast.walk(expression.tree)
        if isinstance(node, ast.keyword)
        and node.arg in ("knots", "levels", "contrasts")
        and isinstance(node.value, ast.Name)
    }


def _snapshot(value: Any) -> Any:
    """A constant as it is now, so that changing it later does not change predictions."""
    if isinstance(value, np.generic):
        return value.item()
    return copy.copy(value) if isinstance(value, list | dict | set | np.ndarray) else value


def call_of(scope: Scope, expression: Expression, name: str) -> Any:
    """The expression's tree if it is a call of ours. A caller's own function comes first."""
    tree = expression.tree
    named = isinstance(tree, ast.Call) and getattr(tree.func, "id", None) == name
    return tree if named and not callable(scope.context.get(name)) else None


def response_sides(scope: Scope, left: list[Expression], kind: str) -> list[Expression]:
    """The response's factors, which for ``Surv`` are the times and the events."""
    call = call_of(scope, left[0], "Surv") if len(left) == 1 else None
    if call is None:
        if kind == "survival" and len(left) > 1:
            raise FormulaError('Under family="cox", write the response as Surv(time, event).')
        return left
    if kind != "survival":
        raise FormulaError(f'{left[0].text} is a censored time, which needs family="cox".')
    given = [*zip(("time", "event"), call.args, strict=False)]
    given += [(keyword.arg, keyword.value) for keyword in call.keywords]
    if len(call.args) > 2 or sorted(str(name) for name, _ in given) != ["event", "time"]:
        raise FormulaError(
            f"{left[0].text} must have a time and an event, as in Surv(time, event). Only "
            "censoring on the right is supported, with no times of entry."
        )
    return [Expression.argument(dict(given)[name]) for name in ("time", "event")]


def split_strata(
    scope: Scope, terms: list[list[Expression]], kind: str
) -> tuple[list[list[Expression]], list[Expression]]:
    """The other terms, and the factors whose combinations are the strata."""
    others = []
    strata: list[Expression] = []
    for term in terms:
        calls = [(f, call) for f in term if (call := call_of(scope, f, "strata")) is not None]
        if not calls:
            others.append(term)
            continue
        factor, call = calls[0]
        if kind != "survival":
            raise FormulaError(
                f'{factor.text} gives each group a baseline hazard, which needs family="cox". '
                "In another model, add the variable as a covariate or as (1 | site)."
            )
        if len(term) > 1 or call.keywords or not call.args:
            raise FormulaError(
                f"{factor.text} must stand by itself and name its columns, as in strata(site, "
                "sex). For an effect that differs between strata, write age:C(site)."
            )
        strata += map(Expression.argument, call.args)
    return others, list(dict.fromkeys(strata))
