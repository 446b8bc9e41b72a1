"""From a formula and a table, or from arrays, to a design."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from tensorglm._arrays.recognition import is_array_column
from tensorglm._design import grammar, matrices, safety
from tensorglm._design.coding import Coding
from tensorglm._design.design import Design, DesignTerm
from tensorglm._design.expressions import Expression
from tensorglm._design.factors import Factor, Transform
from tensorglm._design.recipe import Recipe, TensorBlock
from tensorglm._design.response import Response, find_levels
from tensorglm._design.rows import OFFSETS, WEIGHTS, Inputs, Kept
from tensorglm._design.scope import Scope, StatedTensor, data_names
from tensorglm._design.terms import TensorTerm
from tensorglm._tables.data import Data, length
from tensorglm.errors import FormulaError, InputError

__all__ = ["Design", "DesignTerm", "design_from_arrays", "design_from_formula", "formula_columns"]


@dataclass(frozen=True)
class _Plan:
    """A model as it was stated, before anything is learned from the rows.

    Each of `tensors` comes with the factors that multiply it.
    """

    formula: str | None
    response: list[Factor]
    factors: list[Factor]
    covariates: tuple[grammar.Term, ...]
    tensors: list[tuple[StatedTensor, grammar.Term]]
    binomial: bool
    event: Any
    arguments: dict[str, str | None]
    exog_labelled: bool = False

    def learn(self, inputs: Inputs) -> Design:
        kept = inputs.keep()
        while True:
            _require_rows(kept)
            variables, index = inputs.variables_at(kept.rows), inputs.data.index[kept.rows]
            learned = [Transform.learn(factor, variables, index) for factor in self.response]
            sides = [value for _, value in learned]
            levels = find_levels(sides, index, binomial=self.binomial, event=self.event)
            response = Response(tuple(each for each, _ in learned), self.binomial, levels)
            endog, trials = response.read(sides, index)
            if trials is None or trials.all():
                break
            kept = kept.drop(trials == 0, "zero trials")

        codings, values = {}, {}
        for factor in self.factors:
            transform, value = Transform.learn(factor, variables, index)
            if self.formula is None:
                value.column.numbers(index)
            codings[factor.expression] = Coding.learn(transform, value, index)
            values[factor.expression] = value
        spanning = frozenset(key for key, coding in codings.items() if coding.spans_intercept)
        labels = [":".join(f.text for f in term) or "Intercept" for term in self.covariates]
        _require_distinct(labels, "covariates", "Rename one of the columns.")
        products = grammar.full_rank_products(self.covariates, spanning)
        recipe = Recipe(
            self.formula,
            response,
            codings,
            dict(zip(labels, products, strict=True)),
            [self._block(tensor, by, spanning) for tensor, by in self.tensors],
            self.arguments,
            self.exog_labelled,
        )
        specs = [tensor.spec for tensor, _ in self.tensors]
        design = recipe.assemble(inputs, kept, endog, trials, values, specs, self.learn)
        _require_distinct(design.exog_names, "covariates", "Rename one of the columns.")
        names = [*design.exog_terms, *(term.name for term in design.terms)]
        _require_distinct(names, "terms", 'Give a tensor term another, as in name="second".')
        return design

    def _block(
        self, tensor: StatedTensor, by: grammar.Term, spanning: frozenset[Expression]
    ) -> TensorBlock:
        # As for a numeric variable, an array that stands alone is its multipliers' intercept.
        siblings: dict[frozenset[Expression], grammar.Term] = {}
        for other, term in self.tensors:
            if other.key == tensor.key:
                siblings.setdefault(frozenset(term), term)
        products = grammar.full_rank_products(tuple(siblings.values()), spanning)
        own = products[list(siblings).index(frozenset(by))]
        return TensorBlock(tensor.name, tensor.key, tensor.array, own)


def design_from_formula(
    formula: str,
    data: Any,
    *,
    binomial: bool,
    context: Mapping[str, Any],
    event: Any = None,
    offset: Any = None,
    exposure: Any = None,
    freq_weights: Any = None,
    var_weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    trusted: bool = True,
) -> Design:
    """Build the design of a formula.

    `context` is the caller's scope. A formula that is not `trusted` cannot see it, and is
    refused before any of it runs unless it uses only known functions.
    """
    written = grammar.factors(formula)
    if not trusted:
        safety.require_safe_formula(formula)
    given = _given(offset, exposure, freq_weights, var_weights)
    table = Data(data)
    scope = Scope(table, context, trusted)
    # Plain variables come first: what an expression uses may be knots instead of a column.
    ordered = sorted(written, key=lambda factor: (factor != written[0], not factor.bare))
    table.settle(scope[n] for factor in ordered for n in data_names(factor) if n in scope)
    parsed = grammar.parse(formula, _other_columns(formula, table, [*given.values(), subset]))

    response = [scope.factor(expression) for expression in parsed.response]
    covariates, tensors = [], []
    stated = {f: scope.tensor(f) for f in _factors_of(parsed.terms) if f.tensor_kind}
    for term in parsed.terms:
        arrays = [factor for factor in term if factor in stated]
        if len(arrays) > 1:
            raise FormulaError(
                f"{arrays[0].text} is multiplied by {arrays[1].text}. A tensor term can interact "
                "only with ordinary variables: join the two with '+'."
            )
        if arrays:
            tensors.append((stated[arrays[0]], tuple(f for f in term if f not in stated)))
        else:
            covariates.append(term)
    factors = [scope.factor(f) for f in _factors_of(parsed.terms) if f not in stated]

    names = dict.fromkeys(name for factor in response + factors for name in factor.variables)
    arrays_by_key = {tensor.key: tensor.spec.x for tensor in stated.values()}
    inputs = Inputs(
        table,
        {name: table.column(scope[name], name) for name in names},
        {key: table.source(x, key) for key, x in arrays_by_key.items()},
        {role: table.argument(value, role) for role, value in given.items()},
        None if subset is None else table.outside(subset),
        missing,
    )
    named = {role: value if isinstance(value, str) else None for role, value in given.items()}
    plan = _Plan(formula, response, factors, tuple(covariates), tensors, binomial, event, named)
    return plan.learn(inputs)


def design_from_arrays(
    endog: Any,
    exog: Any,
    tensors: TensorTerm | Sequence[TensorTerm] | None,
    *,
    binomial: bool,
    event: Any = None,
    offset: Any = None,
    exposure: Any = None,
    freq_weights: Any = None,
    var_weights: Any = None,
    missing: str = "drop",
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
    given = _given(offset, exposure, freq_weights, var_weights)
    labels, columns = matrices.split_exog(exog)
    names = labels or matrices.default_names(columns)
    _require_distinct(names, "covariates", "Rename one of the columns.")
    term_names = _term_names(specs, names)
    _require_distinct(names + term_names, "terms", 'Give a tensor term another, as in name="img".')
    label = getattr(endog, "name", None)
    endog_name = label if isinstance(label, str) and label else "y"
    while endog_name in names + term_names:
        endog_name += "_"

    raw = {endog_name: endog, **dict(zip(names, columns, strict=True))}
    table = Data(raw)
    table.settle([*raw.values(), *(s.x for s in specs if isinstance(s.x, pd.Series))])
    table.settle(given.values())
    variables = {name: table.column(values, name) for name, values in raw.items()}
    for name in names:
        if variables[name].order is not None:
            raise InputError(
                f"The column {name!r} of exog holds categories. Code them as numbers, or use a "
                "formula."
            )
    inputs = Inputs(
        table,
        variables,
        {name: table.source(spec.x, name) for name, spec in zip(term_names, specs, strict=True)},
        {role: table.argument(value, role) for role, value in given.items()},
        missing=missing,
    )
    factors = [Factor.variable(name) for name in names]
    plan = _Plan(
        None,
        [Factor.variable(endog_name)],
        factors,
        tuple((factor.expression,) for factor in factors),
        [
            (StatedTensor(spec, name, name, Factor.variable(name)), ())
            for name, spec in zip(term_names, specs, strict=True)
        ],
        binomial,
        event,
        {role: value if isinstance(value, str) else None for role, value in given.items()},
        labels is not None,
    )
    return plan.learn(inputs)


def formula_columns(formula: str) -> set[str]:
    """The names that a formula would look for in the data. Nothing is run."""
    return {
        name
        for factor in grammar.factors(formula)
        for name in data_names(factor)
        if factor.bare or name not in ("np", "contr", "Diff", "Helmert", "Poly", "Sum", "Treatment")
    }


def _given(*values: Any) -> dict[str, Any]:
    pairs = zip(OFFSETS + WEIGHTS, values, strict=True)
    return {role: value for role, value in pairs if value is not None}


def _factors_of(terms: Sequence[grammar.Term]) -> list[Expression]:
    return list(dict.fromkeys(factor for term in terms for factor in term))


def _other_columns(formula: str, table: Data, arguments: list[Any]) -> tuple[str, ...]:
    """What a dot stands for: the columns that are not the response, an array or a weight."""
    pieces = grammar.pieces(formula)
    if not any(piece.text == "." and not piece.factor for piece in pieces):
        return ()
    taken = {name for name in arguments if isinstance(name, str)}
    on_left = True
    for piece in pieces:
        if piece.factor is None:
            on_left = on_left and "~" not in piece.text
        elif on_left or piece.factor.tensor_kind:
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


def _require_distinct(names: Sequence[str], what: str, remedy: str) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise FormulaError(f"Two {what} have the same name, {repeated[0]!r}. {remedy}")


def _require_rows(kept: Kept) -> None:
    if not len(kept.rows):
        causes = ", ".join(f"{cause}: {count:,}" for cause, count in kept.dropped.items())
        raise InputError(
            f"No rows are left to fit ({causes or 'the data is empty'}). Check those columns, or "
            "leave them out of the model."
        )
