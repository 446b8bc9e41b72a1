"""The calls that a formula reads instead of running: ``Surv(time, event)`` and ``strata(...)``."""

import ast
from typing import Any

from tensorglm._design.expressions import Expression
from tensorglm._design.scope import Scope
from tensorglm.errors import FormulaError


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
