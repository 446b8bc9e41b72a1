"""A model as it was stated, and the recipe that it learns from its rows."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from tensorglm._design import grammar
from tensorglm._design.coding import Coding, TensorCoding
from tensorglm._design.design import Design
from tensorglm._design.factors import Factor, Transform
from tensorglm._design.recipe import Recipe
from tensorglm._design.response import Response, find_levels
from tensorglm._design.rows import Rows
from tensorglm._design.terms import TensorTerm
from tensorglm.errors import FormulaError, InputError


@dataclass(frozen=True)
class Statement:
    """Terms refer to `factors` by position. Each tensor comes with those that multiply it."""

    formula: str | None
    response: list[Factor]
    factors: list[Factor]
    covariates: list[grammar.Term]
    tensors: list[tuple[TensorTerm, TensorCoding, grammar.Term]]
    binomial: bool
    event: Any
    arguments: Mapping[str, Any]
    exog_labelled: bool = False

    def learn(self, rows: Rows) -> Design:
        if not len(rows):
            causes = ", ".join(f"{cause}: {count:,}" for cause, count in rows.dropped.items())
            raise InputError(
                f"No rows are left to fit ({causes or 'the data is empty'}). Check those columns, "
                "or leave them out of the model."
            )
        transforms, sides = zip(*(Transform.learn(f, rows) for f in self.response), strict=True)
        levels = find_levels(sides, binomial=self.binomial, event=self.event)
        response = Response(transforms, self.binomial, levels)
        endog, trials = response.read(sides)
        if trials is not None and not trials.all():
            return self.learn(rows.drop(trials == 0, "zero trials"))

        learned = [Transform.learn(factor, rows) for factor in self.factors]
        codings = [Coding.learn(transform, value) for transform, value in learned]
        spanning = frozenset(i for i, coding in enumerate(codings) if coding.spans_intercept)
        texts = [factor.expression.text for factor in self.factors]
        labels = [":".join(texts[i] for i in term) or "Intercept" for term in self.covariates]
        require_distinct(labels)
        products = grammar.full_rank_products(tuple(self.covariates), spanning)
        recipe = Recipe(
            self.formula,
            response,
            codings,
            dict(zip(labels, products, strict=True)),
            [self._multiplied(tensor, by, spanning) for _, tensor, by in self.tensors],
            {
                r: v if isinstance(v, str) else None
                for r, v in self.arguments.items()
                if v is not None
            },
            self.exog_labelled,
        )
        values, specs = [value for _, value in learned], [spec for spec, _, _ in self.tensors]
        design = recipe.assemble(rows, endog, trials, values, specs, self.learn)
        require_distinct(design.exog_names)
        require_distinct([*design.exog_terms, *(term.name for term in design.terms)], "second")
        return design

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


def require_distinct(names: Sequence[str], new_name: str | None = None) -> None:
    """Refuse covariates with one name, or terms if a `new_name` can be offered for a tensor."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        what, remedy = "covariates", "Rename one of the columns."
        if new_name:
            what, remedy = "terms", f'Give a tensor term another, as in name="{new_name}".'
        raise FormulaError(f"Two {what} have the same name, {repeated[0]!r}. {remedy}")
