"""From a formula and a table, or from arrays, to a design."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from tensorglm._arrays.prepare import prepare
from tensorglm._arrays.recognition import is_array_column
from tensorglm._design import grammar, matrices, safety, specials
from tensorglm._design.coding import TensorCoding
from tensorglm._design.design import Design
from tensorglm._design.factors import Factor
from tensorglm._design.response import WITHOUT_INTERCEPT
from tensorglm._design.rows import Rows
from tensorglm._design.scope import Scope, data_names
from tensorglm._design.statement import StatedBar, Statement, require_distinct
from tensorglm._design.terms import TensorTerm
from tensorglm._tables.data import Data, length
from tensorglm.errors import FormulaError, InputError


def design_from_formula(
    formula: str,
    data: Any,
    *,
    kind: str,
    context: Mapping[str, Any],
    event: Any = None,
    subset: Any = None,
    missing: str = "drop",
    trusted: bool = True,
    **arguments: Any,
) -> Design:
    """Build the design of a formula.

    `kind` is that of the response, and `context` is the caller's scope. A formula that is not
    `trusted` cannot see it, and is refused before any of it runs unless it uses only known
    functions. `arguments` are the offsets and weights.
    """
    written = grammar.factors(formula)
    if not trusted:
        safety.require_safe_formula(formula)
    table = Data(data)
    scope = Scope(table, context, trusted)
    # Plain variables come first: what an expression uses may be knots instead of a column.
    ordered = sorted(written, key=lambda factor: (factor != written[0], not factor.bare))
    table.settle(scope[n] for factor in ordered for n in data_names(factor) if n in scope)
    others = _other_columns(formula, scope, [*arguments.values(), subset])
    left, terms, bars = grammar.parse(formula, others)
    terms, stratifiers = specials.split_strata(scope, terms, kind)
    if kind in WITHOUT_INTERCEPT:
        terms = [[], *filter(None, terms)]

    response = [scope.factor(side) for side in specials.response_sides(scope, left, kind)]
    used = dict.fromkeys(factor for term in terms for factor in term)
    stated = {factor: scope.tensor(factor) for factor in used if factor.tensor_kind}
    slopes = [factor for bar in bars for term in bar.effects for factor in term]
    coded = dict.fromkeys([*(factor for factor in used if factor not in stated), *slopes])
    position = {factor: i for i, factor in enumerate(coded)}
    covariates, tensors = [], []
    for term in terms:
        calls = [factor for factor in term if factor in stated]
        by = tuple(position[factor] for factor in term if factor not in stated)
        if len(calls) > 1:
            raise FormulaError(
                f"{calls[0].text} is multiplied by {calls[1].text}. A tensor term can interact "
                "only with ordinary variables: join the two with '+'."
            )
        if calls:
            tensors.append((*stated[calls[0]], by))
        else:
            covariates.append(by)
    factors = [scope.factor(expression) for expression in position]
    strata = [scope.factor(expression) for expression in stratifiers]
    random = [
        StatedBar(
            bar.text,
            tuple(tuple(position[factor] for factor in term) for term in bar.effects),
            [scope.factor(expression) for expression in group],
            bar.independent,
        )
        for bar in bars
        for group in bar.groups
    ]

    every = [*response, *factors, *strata, *(factor for bar in random for factor in bar.group)]
    variables = {name: scope[name] for factor in every for name in factor.columns}
    arrays = {tensor.key: spec.x for spec, tensor in stated.values()}
    arrays |= {name: scope[name] for factor in every for name in factor.arrays}
    rows = Rows.read(table, variables, arrays, arguments, subset, missing)
    for spec, tensor in stated.values():
        rows.sources[tensor.key].expect(
            prepare, spec.basis, spec.mask, spec.transform, spec.symmetric
        )
    return Statement(
        formula, response, factors, covariates, tensors, kind, event, arguments, random, strata
    ).learn(rows.with_lags(lag for factor in every for lag in factor.lags))


def design_from_arrays(
    endog: Any,
    exog: Any,
    tensors: TensorTerm | Sequence[TensorTerm] | None,
    *,
    kind: str,
    event: Any = None,
    missing: str = "drop",
    **arguments: Any,
) -> Design:
    """Build the design of a response, a matrix of covariates and tensor terms."""
    listed: Any = tensors if isinstance(tensors, list | tuple) else [tensors]
    specs: list[TensorTerm] = [] if tensors is None else list(listed)
    for spec in specs:
        if not isinstance(spec, TensorTerm):
            raise InputError(
                f"tensors holds a {type(spec).__name__}. Wrap each array in a term, as in "
                "tensors=[tucker(X, ranks=2)]."
            )
    if length(endog) is None:
        raise InputError(
            f"endog is a {type(endog).__name__}. Give one response per subject, or use glm() "
            "for a formula."
        )
    labels, columns = matrices.split_exog(exog)
    names = labels or matrices.default_names(columns)
    require_distinct(names)
    term_names = _term_names(specs, names)
    require_distinct(names + term_names, "img")
    label = getattr(endog, "name", None)
    endog_name = label if isinstance(label, str) and label else "y"
    while endog_name in names + term_names:
        endog_name += "_"

    raw = {endog_name: endog, **dict(zip(names, columns, strict=True))}
    table = Data(raw)
    table.settle([*raw.values(), *(s.x for s in specs if isinstance(s.x, pd.Series))])
    table.settle(arguments.values())
    arrays = {name: spec.x for name, spec in zip(term_names, specs, strict=True)}
    rows = Rows.read(table, raw, arrays, arguments, missing=missing)
    for name in names:
        if rows.variables[name].order is not None:
            raise InputError(
                f"The column {name!r} of exog holds categories. Code them as numbers, or use a "
                "formula."
            )
        rows[name].numbers()
    response, *factors = map(Factor.variable, raw)
    covariates: list[grammar.Term] = [(i,) for i in range(len(factors))]
    codings = [TensorCoding(name, name, Factor.variable(name)) for name in term_names]
    terms: list[Any] = [(spec, coding, ()) for spec, coding in zip(specs, codings, strict=True)]
    model = Statement(None, [response], factors, covariates, terms, kind, event, arguments)
    return replace(model, exog_labelled=labels is not None).learn(rows)


def _other_columns(formula: str, scope: Scope, arguments: list[Any]) -> tuple[str, ...]:
    """What a dot stands for: the columns that are no response, array, weight or group."""
    table, pieces = scope.data, grammar.pieces(formula)
    if not any(piece.text == "." and not piece.factor for piece in pieces):
        return ()
    taken = {name for name in arguments if isinstance(name, str)}
    # The depth of brackets at which a bar has been passed.
    on_left, depth, barred = True, 0, None
    for piece in pieces:
        if piece.factor is None:
            on_left = on_left and "~" not in piece.text
            depth += (piece.text == "(") - (piece.text == ")")
            barred = depth if "|" in piece.text else barred if depth >= (barred or 0) else None
        elif (
            on_left
            or barred
            or piece.factor.tensor_kind
            or specials.call_of(scope, piece.factor, "strata")
        ):
            taken.update(data_names(piece.factor))
    return tuple(
        name
        for name in table.names
        if name not in taken
        and length(values := table[name]) == len(table.index)
        and len(getattr(values, "shape", ())) < 2
        and not is_array_column(values)
    )


def _term_names(specs: Sequence[TensorTerm], exog_names: list[str]) -> list[str]:
    taken = {*exog_names, *(spec.name for spec in specs)}
    stem = "x"
    while True:
        names = [s.name or (f"{stem}{i}" if len(specs) > 1 else stem) for i, s in enumerate(specs)]
        if not any(name in taken for name, s in zip(names, specs, strict=True) if not s.name):
            return names
        stem = "tensor" if stem == "x" else stem + "_"
