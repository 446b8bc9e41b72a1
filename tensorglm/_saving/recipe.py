"""A recipe as JSON values and arrays, and back again without trusting them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from tensorglm._design import grammar, safety
from tensorglm._design.coding import Coding
from tensorglm._design.expressions import Expression
from tensorglm._design.factors import Factor, Transform
from tensorglm._design.recipe import Recipe, TensorBlock
from tensorglm._design.response import Response
from tensorglm._design.rows import OFFSETS, WEIGHTS
from tensorglm.errors import FormulaError, ModelFileError, TensorGLMError


def write(recipe: Recipe) -> dict[str, Any]:
    """The state of a recipe. Products refer to factors by their position in "codings"."""
    position = {factor: i for i, factor in enumerate(recipe.codings)}

    def products(given: tuple[grammar.Product, ...]) -> list[Any]:
        return [[[position[f], bool(reduced)] for f, reduced in product] for product in given]

    formula = recipe.formula and safety.without_unsafe_options(recipe.formula)
    try:
        saved = {
            "formula": formula,
            "response": {
                "transforms": [_write_transform(each) for each in recipe.response.transforms],
                "binomial": bool(recipe.response.binomial),
                "levels": _pack(recipe.response.levels),
            },
            "codings": [
                {
                    "transform": _write_transform(coding.transform),
                    "suffixes": [list(names) for names in coding.suffixes],
                    "spans_intercept": coding.spans_intercept,
                    "levels": _pack(coding.levels),
                    "matrices": [np.array(matrix) for matrix in coding.matrices],
                }
                for coding in recipe.codings.values()
            ],
            "covariates": [[label, products(p)] for label, p in recipe.covariates.items()],
            "tensors": [
                {
                    "name": block.name,
                    "key": block.key,
                    "array": block.array and _write_factor(block.array),
                    "products": products(block.products),
                }
                for block in recipe.tensors
            ],
            "arguments": dict(recipe.arguments),
            "exog_labelled": recipe.exog_labelled,
        }
        _check_formula(formula, recipe)
    except FormulaError as error:
        raise FormulaError(f"This model cannot be saved. {error}") from None
    return saved


def _check_formula(formula: str | None, recipe: Recipe) -> None:
    """The text is only ever shown, but one that could not be run is a sign of tampering."""
    transforms = [*recipe.response.transforms, *(c.transform for c in recipe.codings.values())]
    constants = {k: v for each in transforms for k, v in each.factor.constants.items()}
    if formula is not None:
        safety.require_safe_formula(formula, constants)


def _write_transform(transform: Transform) -> dict[str, Any]:
    return {
        "factor": _write_factor(transform.factor),
        "state": _pack(transform.state),
        "repeatable": transform.repeatable,
        "kinds": _pack(transform.kinds),
    }


def _write_factor(factor: Factor) -> dict[str, Any]:
    expression = factor.expression
    safety.require_safe(expression, factor.constants)
    for name in factor.functions:
        raise FormulaError(
            f"{expression.text} calls your own function {name!r}, which a saved model cannot "
            "hold. Compute it as a column of the table, and fit again."
        )
    return {
        "text": expression.text,
        "bare": expression.bare,
        "variables": list(factor.variables),
        "constants": [[name, _pack(value, name)] for name, value in factor.constants.items()],
    }


def read(saved: Mapping[str, Any]) -> Recipe:
    """Check a state and rebuild its recipe."""
    try:
        recipe = _read(saved)
        _check_formula(recipe.formula, recipe)
        return recipe
    except TensorGLMError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise ModelFileError(
            f"The saved formula is damaged ({type(error).__name__}: {error}). Save the model again."
        ) from error


def _read(saved: Mapping[str, Any]) -> Recipe:
    codings = [_read_coding(coding) for coding in saved["codings"]]
    factors = dict(enumerate(coding.transform.factor.expression for coding in codings))

    def products(given: list[Any]) -> tuple[grammar.Product, ...]:
        return tuple(tuple((factors[i], bool(reduced)) for i, reduced in each) for each in given)

    response = saved["response"]
    levels = _read_levels(response["levels"])
    if levels is not None and len(levels) != 2:
        raise ValueError("a response has two levels")
    return Recipe(
        saved["formula"],
        Response(
            tuple(map(_read_transform, response["transforms"])), bool(response["binomial"]), levels
        ),
        dict(zip(factors.values(), codings, strict=True)),
        {_text(label): products(given) for label, given in saved["covariates"]},
        [
            TensorBlock(
                _text(block["name"]),
                _text(block["key"]),
                None if block["array"] is None else _read_factor(block["array"]),
                products(block["products"]),
            )
            for block in saved["tensors"]
        ],
        {
            role: None if saved["arguments"][role] is None else _text(saved["arguments"][role])
            for role in OFFSETS + WEIGHTS
            if role in saved["arguments"]
        },
        bool(saved["exog_labelled"]),
    )


def _read_coding(saved: Mapping[str, Any]) -> Coding:
    full, reduced = ([_text(name) for name in names] for names in saved["suffixes"])
    levels = _read_levels(saved["levels"])
    matrices = tuple(np.asarray(matrix, dtype=float) for matrix in saved["matrices"])
    shapes = [] if levels is None else [(len(levels), len(names)) for names in (full, reduced)]
    if [matrix.shape for matrix in matrices] != shapes:
        raise ValueError("a factor's contrasts do not match its levels")
    transform = _read_transform(saved["transform"])
    return Coding(transform, (full, reduced), bool(saved["spans_intercept"]), levels, matrices)


def _read_levels(saved: Any) -> list[Any] | None:
    levels = _unpack(saved)
    if levels is not None and not all(isinstance(level, str | int | float) for level in levels):
        raise TypeError("levels are numbers or text")
    return None if levels is None else list(levels)


def _read_transform(saved: Mapping[str, Any]) -> Transform:
    state = dict(_unpack(saved["state"]))
    for learned in state.values():
        # A spline's knots are padded at both ends by its degree.
        if np.size(learned.get("knots", ())) > safety.MAX_KNOTS + 2 * safety.MAX_DEGREE + 2:
            raise ValueError("a spline has too many knots")
    factor, kinds = _read_factor(saved["factor"]), _unpack(saved["kinds"])
    if not kinds.keys() <= set(factor.variables):
        raise ValueError("a factor's variables do not match its text")
    return Transform(factor, state, bool(saved["repeatable"]), kinds)


def _read_factor(saved: Mapping[str, Any]) -> Factor:
    expression = Expression(_text(saved["text"]), bool(saved["bare"]))
    if len(expression.text) > grammar.MAX_FORMULA_LENGTH:
        raise ValueError("a factor is too long")
    constants = {_text(name): _unpack(value) for name, value in saved["constants"]}
    safety.require_safe(expression, constants)
    variables = tuple(_text(name) for name in saved["variables"])
    if not {*variables, *constants} <= set(expression.names) or (expression.bare and not variables):
        raise ValueError("a factor's variables do not match its text")
    return Factor(expression, variables, constants, trusted=False)


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError(f"expected text, found {type(value).__name__}")
    return value


def _pack(value: Any, name: str = "a transform's state") -> Any:
    """Tag what JSON would lose: tuples, keys that are not text, and numbers that are not finite."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.ndim:
        return value.copy()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | range):
        return [_pack(item, name) for item in value]
    if isinstance(value, tuple):
        return {"tuple": [_pack(item, name) for item in value]}
    if isinstance(value, dict):
        return {"dict": [[_pack(key, name), _pack(item, name)] for key, item in value.items()]}
    raise FormulaError(
        f"The formula uses {name!r}, which holds a {type(value).__name__}; only numbers, text, "
        "lists and arrays can be saved. Write its value in the formula, or compute a column."
    )


def _unpack(value: Any) -> Any:
    match value:
        case None | str() | int() | float():
            return value
        case np.ndarray() if value.dtype.kind in "biuf":
            return value
        case list():
            return [_unpack(item) for item in value]
        case {"float": text}:
            return float(text)
        case {"tuple": items}:
            return tuple(_unpack(item) for item in items)
        case {"dict": pairs}:
            return {_unpack(key): _unpack(item) for key, item in pairs}
    raise TypeError(f"unexpected {type(value).__name__}")
