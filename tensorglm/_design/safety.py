"""What a formula may do when it comes from a file or the command line."""

import ast
import copy
import operator
from collections.abc import Mapping
from typing import Any

from tensorglm._design import grammar
from tensorglm._design.expressions import Expression, quoted_name
from tensorglm._design.terms import OPTION_FUNCTIONS, TERM_FUNCTIONS
from tensorglm.errors import FormulaError

MAX_DEGREE = 100
MAX_KNOTS = 1000
PACKAGE_NAMES = ("tg", "tensorglm")

_NUMPY = (
    "abs absolute arccos arcsin arcsinh arctan arctanh cbrt ceil clip cos cosh e exp exp2 expm1 "
    "floor inf log log10 log1p log2 maximum minimum pi power round sign sin sinh sqrt square tan "
    "tanh where"
)
_MEMBERS = {
    "np": _NUMPY.split(),
    "contr": ["SAS", "custom", "diff", "helmert", "poly", "sum", "treatment"],
}
# Where the arguments that set the amount of work stand, when given by position.
_SIZES = {"poly": (1,), "bs": (1, 3), "cr": (1,), "cs": (1,), "cc": (1,)}
_ARITHMETIC: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
_PLAIN = (ast.Constant, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Dict)


class _Refused(Exception):
    """Says what an expression does that it may not."""


def objection(expression: Expression, constants: Mapping[str, Any] | None = None) -> str | None:
    """Why an untrusted expression may not run, or None if it may."""
    try:
        if not expression.bare:
            _check(expression.tree, constants or {})
    except _Refused as refused:
        return str(refused)
    except RecursionError:
        return "is nested too deeply"
    return None


def require_safe(expression: Expression, constants: Mapping[str, Any] | None = None) -> None:
    """Refuse an untrusted expression unless it uses only what is known."""
    if reason := objection(expression, constants):
        known = ", ".join(sorted(set(grammar.TRANSFORMS) - set(_MEMBERS), key=str.lower))
        raise FormulaError(
            f"{expression.text[:200]} is not allowed: it {reason}. A formula in a saved model or "
            "on the command line may use only columns, numbers, arithmetic, tensor terms with "
            f"their bases and penalties, functions such as np.log, and the transforms {known}. "
            "Compute anything else as a column of the table."
        )


def require_safe_formula(formula: str, constants: Mapping[str, Any] | None = None) -> None:
    """Check every factor of an untrusted formula. Nothing is run."""
    for factor in grammar.factors(formula):
        require_safe(factor, constants)


def without_unsafe_options(formula: str) -> str:
    """The formula with ``...`` for tensor terms' arguments that a load would refuse, or paths."""
    for piece in reversed(grammar.pieces(formula)):
        if not (piece.factor and piece.factor.tensor_kind):
            continue
        call: Any = copy.deepcopy(piece.factor.tree)
        paths = [k for k in call.keywords if k.arg == "mask" and _is_text(k.value)]
        for keyword in paths:
            keyword.value = ast.Constant(...)
        if paths or objection(piece.factor):
            call.func = ast.Name(piece.factor.tensor_kind, ast.Load())
            call.args = [_or_ellipsis(argument) for argument in call.args]
            call.keywords = [
                ast.keyword(k.arg, _or_ellipsis(k.value)) for k in call.keywords if k.arg
            ]
            opening = "{" if formula[piece.start] == "{" else ""
            text = opening + Expression.of(call).text
            formula = formula[: piece.start] + text + formula[piece.stop :]
    return formula


def _is_text(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _or_ellipsis(node: ast.expr) -> ast.expr:
    refused = isinstance(node, ast.Starred) or objection(Expression.of(node))
    return ast.Constant(...) if refused else node


def _check(node: ast.AST, constants: Mapping[str, Any]) -> None:
    children = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
    if isinstance(node, ast.Name):
        if node.id.startswith("__"):
            raise _Refused(f"uses the name {node.id}")
    elif isinstance(node, ast.Attribute):
        if not _is_known_member(node):
            raise _Refused(f"uses {ast.unparse(node)[:80]}")
    elif isinstance(node, ast.Call):
        _check_call(node, constants)
        children = [*node.args, *(keyword.value for keyword in node.keywords)]
    elif isinstance(node, ast.BinOp):
        _check_arithmetic(node, constants)
    elif isinstance(node, ast.Subscript):
        literal = (ast.Constant, ast.Slice, ast.Tuple, ast.UnaryOp, ast.USub, ast.Load)
        if not isinstance(node.value, ast.Name) or not all(
            isinstance(part, literal) for part in ast.walk(node.slice)
        ):
            raise _Refused("uses a computed index")
        children = [node.value]
    elif not isinstance(node, _PLAIN) or (isinstance(node, ast.Dict) and None in node.keys):
        raise _Refused(f"uses Python's {type(node).__name__} syntax")
    for child in children:
        _check(child, constants)


def _is_known_member(node: ast.expr) -> bool:
    match node:
        case ast.Attribute(ast.Name(owner), member) if owner in PACKAGE_NAMES:
            return member in (*OPTION_FUNCTIONS, *TERM_FUNCTIONS)
        case ast.Attribute(ast.Name(owner), member):
            return member in _MEMBERS.get(owner, ())
    return False


def _check_call(node: ast.Call, constants: Mapping[str, Any]) -> None:
    name = getattr(node.func, "id", "")
    known = name in (*grammar.TRANSFORMS, *OPTION_FUNCTIONS, *TERM_FUNCTIONS, "Surv", "strata")
    if name in _MEMBERS or not (known or _is_known_member(node.func) or quoted_name(node)):
        raise _Refused(f"calls {ast.unparse(node.func)[:80]}, which is not a known function")
    for keyword in node.keywords:
        if keyword.arg is None or keyword.arg.startswith("_") or keyword.arg == "out":
            raise _Refused(f"passes the argument {keyword.arg or '**'}")
    if name not in _SIZES:
        return
    sizes = [node.args[i] for i in _SIZES[name] if i < len(node.args)]
    sizes += [keyword.value for keyword in node.keywords if keyword.arg in ("df", "degree")]
    for size in sizes:
        value = _fold(size, constants)
        if ast.unparse(size) != "None" and (value is None or not abs(value) <= MAX_DEGREE):
            raise _Refused(f"has a degree or df that is not a number up to {MAX_DEGREE}")
    for part in ast.walk(node):
        held = constants.get(getattr(part, "id", ""), getattr(part, "elts", ()))
        if getattr(held, "size", len(held) if isinstance(held, list | tuple) else 0) > MAX_KNOTS:
            raise _Refused(f"has more than {MAX_KNOTS} knots")


def _check_arithmetic(node: ast.BinOp, constants: Mapping[str, Any]) -> None:
    if type(node.op) not in _ARITHMETIC and not isinstance(node.op, ast.BitAnd | ast.BitOr):
        raise _Refused(f"uses the operator {type(node.op).__name__}")
    for side in (node.left, node.right):
        if isinstance(side, ast.List | ast.Tuple) or (
            isinstance(side, ast.Constant) and not isinstance(side.value, int | float)
        ):
            raise _Refused("does arithmetic on text or a list")
    if isinstance(node.op, ast.Pow) and abs(_fold(node.right, constants) or 0) > MAX_DEGREE:
        raise _Refused(f"has a power above {MAX_DEGREE}")
    _fold(node, constants)


def _fold(node: ast.expr, constants: Mapping[str, Any]) -> float | None:
    """The value of arithmetic on numbers alone, in floats so that it cannot take long."""
    try:
        match node:
            case ast.Constant(int(value) | float(value)):
                return float(value)
            case ast.Name(name) if isinstance(constants.get(name), int | float):
                return float(constants[name])
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                inner = _fold(operand, constants)
                return -inner if inner and isinstance(sign, ast.USub) else inner
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                sides = _fold(left, constants), _fold(right, constants)
                return None if None in sides else float(_ARITHMETIC[type(op)](*sides))
    except (ArithmeticError, TypeError):
        raise _Refused("holds a number that is too large or undefined") from None
    return None
