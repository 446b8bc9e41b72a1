"""From a formula and a table, or from arrays, to a design and the recipe that it has learned."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from tensorglm._arrays.prepare import prepare
from tensorglm._arrays.recognition import is_array_column
from tensorglm._design import grammar, safety
from tensorglm._design.coding import (
    Coding,
    TensorCoding,
    default_names,
    product_columns,
    split_exog,
)
from tensorglm._design.design import Design, Grouping, RandomCoding
from tensorglm._design.factors import Factor, LearnedFactor
from tensorglm._design.recipe import Recipe
from tensorglm._design.response import WITHOUT_INTERCEPT, Response, unanswered
from tensorglm._design.rows import Rows
from tensorglm._design.scope import Scope, call_of, response_sides, split_strata
from tensorglm._design.terms import TensorTerm
from tensorglm._tables.data import Data, length
from tensorglm.errors import FormulaError, InputError


class StatedBar(NamedTuple):
    """A random term's effects for one of its groupings."""

    text: str
    effects: tuple[grammar.Term, ...]
    group: list[Factor]
    independent: bool


@dataclass(frozen=True)
class Statement:
    """Terms refer to `factors` by position. Each tensor comes with those that multiply it."""

    formula: str | None
    response: list[Factor]
    factors: list[Factor]
    covariates: list[grammar.Term]
    tensors: list[tuple[TensorTerm, TensorCoding, grammar.Term]]
    kind: str
    event: Any
    arguments: Mapping[str, Any]
    random: Sequence[StatedBar] = ()
    strata: Sequence[Factor] = ()
    exog_labelled: bool = False

    def learn(self, rows: Rows) -> Design:
        if not len(rows):
            causes = ", ".join(f"{cause}: {count:,}" for cause, count in rows.dropped.items())
            raise InputError(
                f"No rows are left to fit ({causes or 'the data is empty'}). Check those columns, "
                "or leave them out of the model."
            )
        sides = [LearnedFactor.learn(factor, rows) for factor in self.response]
        if (skipped := unanswered(sides[0][1], self.kind)).any():
            return self.learn(rows.drop_missing(skipped, f"no answer in {sides[0][1].name}"))
        response, outcome = Response.learn(sides, self.kind, self.event)
        if outcome.trials is not None and not outcome.trials.all():
            return self.learn(rows.drop(outcome.trials == 0, "zero trials"))

        # Arrays take long to read, so any fault in a column is found first.
        learned = {}
        for i in sorted(range(len(self.factors)), key=lambda i: bool(self.factors[i].arrays)):
            transform, value = LearnedFactor.learn(self.factors[i], rows)
            learned[i] = Coding.learn(transform, value), value
        codings = [learned[i][0] for i in sorted(learned)]
        spanning = frozenset(i for i, coding in enumerate(codings) if coding.spans_intercept)
        texts = [factor.expression.text for factor in self.factors]
        labels = [":".join(texts[i] for i in term) or "Intercept" for term in self.covariates]
        require_distinct(labels)
        products = grammar.full_rank_products(tuple(self.covariates), spanning)
        values = [learned[i][1] for i in sorted(learned)]
        specs = [spec for spec, _, _ in self.tensors]
        covariates = dict(zip(labels, products, strict=True))
        if self.kind in WITHOUT_INTERCEPT:
            # A matrix of covariates brings its intercept as a constant column.
            constant = (t for t, v in zip(texts, values, strict=True) if _is_intercept(v.values))
            if (intercept := "Intercept" if self.formula else next(constant, None)) is not None:
                covariates[intercept] = ()
        recipe = Recipe(
            self.formula,
            response,
            codings,
            covariates,
            [self._multiplied(tensor, by, spanning) for _, tensor, by in self.tensors],
            {
                r: v if isinstance(v, str) else None
                for r, v in self.arguments.items()
                if v is not None
            },
            self.exog_labelled,
            self._random(rows, codings, spanning),
            Grouping.learn(self.strata, rows) if self.strata else None,
        )
        design = recipe.assemble(rows, outcome, values, specs, self.learn)
        require_distinct(design.exog_names)
        require_distinct([*design.exog_terms, *(term.name for term in design.terms)], "second")
        for name, count in Counter(effect.name for effect in design.random).items():
            if count > 1:
                raise FormulaError(f"Two random effects are named {name!r}. Leave one out.")
        return design

    def _random(
        self, rows: Rows, codings: list[Coding], spanning: frozenset[int]
    ) -> list[RandomCoding]:
        """One coding for each set of correlated effects, and one for the others of a grouping.

        Among those others, an effect that is written twice counts once.
        """
        found: dict[Any, RandomCoding] = {}
        for bar in self.random:
            products = sum(grammar.full_rank_products(bar.effects, spanning), ())
            several = len(product_columns(products, codings, [], 0)[0]) > 1
            correlated = several and not bar.independent
            key = frozenset(factor.expression for factor in bar.group), correlated and products
            earlier = found.get(key) or RandomCoding(
                Grouping.learn(bar.group, rows), (), correlated
            )
            found[key] = replace(
                earlier, products=tuple(dict.fromkeys(earlier.products + products))
            )
            if len(levels := earlier.grouping.levels) < 2:
                raise InputError(
                    f"{earlier.grouping.name!r} is {levels[0]!r} in every row that is used, and a "
                    f"variance between groups needs at least two. Leave {bar.text} out."
                )
        return list(found.values())

    def _multiplied(
        self, tensor: TensorCoding, by: grammar.Term, spanning: frozenset[int]
    ) -> TensorCoding:
        # As for a numeric variable, an array that stands alone is its multipliers' intercept.
        siblings: dict[frozenset[int], grammar.Term] = {}
        for _, other, term in self.tensors:
            if other.key == tensor.key:
                siblings.setdefault(frozenset(term), term)
        products = grammar.full_rank_products(tuple(siblings.values()), spanning)
        return replace(tensor, products=products[list(siblings).index(frozenset(by))])


def _is_intercept(values: Any) -> bool:
    return bool(values.flat[0] and (values == values.flat[0]).all())


def require_distinct(names: Sequence[str], new_name: str | None = None) -> None:
    """Refuse covariates with one name, or terms if a `new_name` can be offered for a tensor."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        what, remedy = "covariates", "Rename one of the columns."
        if new_name:
            what, remedy = "terms", f'Give a tensor term another, as in name="{new_name}".'
        raise FormulaError(f"Two {what} have the same name, {repeated[0]!r}. {remedy}")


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
    table.settle(scope[n] for factor in ordered for n in scope.data_names(factor) if n in scope)
    others = _other_columns(formula, scope, [*arguments.values(), subset])
    left, terms, bars = grammar.parse(formula, others)
    terms, stratifiers = split_strata(scope, terms, kind)
    if kind in WITHOUT_INTERCEPT:
        terms = [[], *filter(None, terms)]

    response = [scope.factor(side) for side in response_sides(scope, left, kind)]
    used = dict.fromkeys(factor for term in terms for factor in term)
    stated = {factor: scope.tensor(factor) for factor in used if scope.is_tensor(factor)}
    slopes = [factor for bar in bars for term in bar.effects for factor in term]
    coded = dict.fromkeys([*(factor for factor in used if factor not in stated), *slopes])
    position = {factor: i for i, factor in enumerate(coded)}
    covariates, products = [], []
    for term in terms:
        calls = [factor for factor in term if factor in stated]
        by = tuple(position[factor] for factor in term if factor not in stated)
        if len(calls) > 1:
            raise FormulaError(
                f"{calls[0].text} is multiplied by {calls[1].text}. A tensor term can interact "
                "only with ordinary variables: join the two with '+'."
            )
        if calls:
            products.append((calls[0], by))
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
    stated = {call: (_settled(spec, c.key, rows), c) for call, (spec, c) in stated.items()}
    for spec, tensor in stated.values():
        rows.sources[tensor.key].expect(prepare, *spec._reading)
    tensors = [(*stated[call], by) for call, by in products]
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
    labels, columns = split_exog(exog)
    names = labels or default_names(columns)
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
    terms: list[Any] = [
        (_settled(s, c.key, rows), c, ()) for s, c in zip(specs, codings, strict=True)
    ]
    model = Statement(None, [response], factors, covariates, terms, kind, event, arguments)
    return replace(model, exog_labelled=labels is not None).learn(rows)


def _settled(spec: TensorTerm, key: str, rows: Rows) -> TensorTerm:
    return spec._settled(rows.sources[key].take(rows.positions)) if len(rows) else spec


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
            or scope.is_tensor(piece.factor)
            or call_of(scope, piece.factor, "strata")
        ):
            taken.update(scope.data_names(piece.factor))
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
