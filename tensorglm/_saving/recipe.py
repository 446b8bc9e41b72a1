"""A recipe as JSON values and arrays, and back again without trusting them."""

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tensorglm._design import grammar, safety
from tensorglm._design.coding import Coding, TensorCoding
from tensorglm._design.design import Grouping, RandomCoding
from tensorglm._design.expressions import Expression
from tensorglm._design.factors import Factor, LearnedFactor
from tensorglm._design.recipe import Recipe
from tensorglm._design.response import KINDS, Response
from tensorglm._design.rows import OFFSETS, WEIGHTS
from tensorglm.errors import FormulaError, ModelFileError, TensorGLMError


def write(recipe: Recipe, *, groups: bool = False) -> dict[str, Any]:
    """The state of a recipe. Refuses what `read` would refuse.

    The levels of random effects' groups may name people, so they are kept only with `groups`.
    """
    if not groups:
        unnamed = [replace(each, grouping=Grouping(each.grouping.name)) for each in recipe.random]
        recipe = replace(recipe, random=unnamed)
    formula = recipe.formula and safety.without_unsafe_options(recipe.formula)
    try:
        saved = {**_RECIPE.write(recipe), "formula": formula}
        _check_formula(formula, recipe)
    except FormulaError as error:
        raise FormulaError(f"This model cannot be saved. {error}") from None
    return saved


def read(saved: Mapping[str, Any]) -> Recipe:
    """Check a state that is not trusted, and rebuild its recipe. Nothing in it is run."""
    try:
        recipe = _RECIPE.read(saved)
        _check(recipe)
        return recipe
    except TensorGLMError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise ModelFileError(
            f"The saved formula is damaged ({type(error).__name__}: {error}). Save the model again."
        ) from error


def from_format_1(saved: Any) -> Any:
    """Format 1 had a flag in place of the response's kind, and no groups."""
    if not (isinstance(saved, dict) and isinstance(response := saved.get("response"), dict)):
        return saved
    if "binomial" in response:
        response = {**response, "kind": "binomial" if response["binomial"] else "numeric"}
    return {**saved, "response": response, "random": [], "strata": None}


def _check_formula(formula: str | None, recipe: Recipe) -> None:
    """The text is only ever shown, but one that could not be run is a sign of tampering."""
    transforms = [*recipe.response.transforms, *recipe.predictors]
    constants = {k: v for each in transforms for k, v in each.factor.constants.items()}
    if formula is not None:
        safety.require_safe_formula(formula, constants)


def _check(recipe: Recipe) -> None:
    """Check that the parts of a recipe, each of the right type, agree with each other."""
    kind, count = recipe.response.kind, len(recipe.response.levels or ())
    if kind not in KINDS:
        raise ValueError("the kind of response is not known")
    several = kind in ("ordinal", "multinomial")
    if not (count >= 2 if several else count == 0 or (count, kind) == (2, "binomial")):
        raise ValueError("a response has two levels, or more if it is ordinal or multinomial")
    if recipe.response.baseline not in (range(count) if kind == "multinomial" else [None]):
        raise ValueError("the baseline is not one of a multinomial response's classes")
    for grouping in filter(None, [recipe.strata, *(each.grouping for each in recipe.random)]):
        widths = {len(level) if isinstance(level, tuple) else 1 for level in grouping.levels}
        repeats = len(set(grouping.levels)) < len(grouping.levels)
        if repeats or (widths or {0}) != {len(grouping.transforms)}:
            raise ValueError("a group's levels do not match its factors")
    for coding in recipe.codings:
        levels, (full, reduced) = coding.levels, coding.suffixes
        shapes = [] if levels is None else [(len(levels), len(names)) for names in (full, reduced)]
        if [matrix.shape for matrix in coding.matrices] != shapes:
            raise ValueError("a factor's contrasts do not match its levels")
    for transform in [*recipe.response.transforms, *recipe.predictors]:
        for learned in transform.state.values():
            # A spline's knots are padded at both ends by its degree.
            if np.size(learned.get("knots", ())) > safety.MAX_KNOTS + 2 * safety.MAX_DEGREE + 2:
                raise ValueError("a spline has too many knots")
        if not transform.kinds.keys() <= set(transform.factor.variables):
            raise ValueError("a factor's variables do not match its text")
    multiplied: list[Any] = [*recipe.tensors, *recipe.random]
    for products in [*recipe.covariates.values(), *(each.products for each in multiplied)]:
        if not all(0 <= i < len(recipe.codings) for product in products for i, _ in product):
            raise ValueError("a term has a factor that is not listed")
    _check_formula(recipe.formula, recipe)


def _write_factor(factor: Factor) -> dict[str, Any]:
    expression = factor.expression
    safety.require_safe(expression, factor.constants)
    for name in factor.functions:
        raise FormulaError(
            f"{expression.text} calls your own function {name!r}, which a saved model cannot "
            "hold. Compute it as a column of the table, and fit again."
        )
    constants = [[name, _pack(value, name)] for name, value in factor.constants.items()]
    return {**vars(expression), "variables": list(factor.variables), "constants": constants}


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


def _read_level(saved: Any) -> Any:
    """A level of an interaction of groups is a tuple."""
    level = _unpack(saved)
    if not all(
        isinstance(x, str | int | float) for x in (level if type(level) is tuple else [level])
    ):
        raise TypeError("levels are numbers or text")
    return level


def _read_arguments(saved: Mapping[str, Any]) -> dict[str, str | None]:
    return {role: _optional(_TEXT).read(saved[role]) for role in OFFSETS + WEIGHTS if role in saved}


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


class _Form(NamedTuple):
    """How a value is written, and how it is read."""

    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


def _each(form: _Form, kind: type = tuple) -> _Form:
    return _Form(lambda v: list(map(form.write, v)), lambda v: kind(map(form.read, v)))


def _optional(form: _Form) -> _Form:
    return _Form(*(lambda v, f=f: None if v is None else f(v) for f in form))


def _record(make: type, **forms: _Form) -> _Form:
    return _Form(
        lambda value: {key: form.write(getattr(value, key)) for key, form in forms.items()},
        lambda saved: make(**{key: form.read(saved[key]) for key, form in forms.items()}),
    )


_TEXT, _FLAG, _PACKED = _Form(str, _text), _Form(bool, bool), _Form(_pack, _unpack)
_FACTOR = _Form(_write_factor, _read_factor)
_LEVEL = _Form(_pack, _read_level)
_LEVELS = _optional(_each(_LEVEL, list))
_PRODUCTS = _each(_each(_Form(list, lambda pair: (operator.index(pair[0]), bool(pair[1])))))
_TRANSFORM = _record(LearnedFactor, factor=_FACTOR, state=_PACKED, repeatable=_FLAG, kinds=_PACKED)
_CODING = _record(
    Coding,
    transform=_TRANSFORM,
    suffixes=_each(_each(_TEXT, list)),
    spans_intercept=_FLAG,
    levels=_LEVELS,
    matrices=_each(_Form(np.array, lambda matrix: np.asarray(matrix, dtype=float))),
)
_TENSOR = _record(TensorCoding, name=_TEXT, key=_TEXT, array=_optional(_FACTOR), products=_PRODUCTS)
_GROUPING = _record(Grouping, name=_TEXT, transforms=_each(_TRANSFORM), levels=_each(_LEVEL))
_RECIPE = _record(
    Recipe,
    formula=_optional(_TEXT),
    response=_record(
        Response,
        transforms=_each(_TRANSFORM),
        kind=_TEXT,
        levels=_LEVELS,
        baseline=_optional(_Form(int, operator.index)),
    ),
    codings=_each(_CODING, list),
    covariates=_Form(
        lambda terms: [[label, _PRODUCTS.write(products)] for label, products in terms.items()],
        lambda saved: {_text(label): _PRODUCTS.read(products) for label, products in saved},
    ),
    tensors=_each(_TENSOR, list),
    arguments=_Form(dict, _read_arguments),
    exog_labelled=_FLAG,
    random=_each(_record(RandomCoding, grouping=_GROUPING, products=_PRODUCTS), list),
    strata=_optional(_GROUPING),
)
