"""A model as it was stated, and the recipe that it learns from its rows."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from tensorglm._design import grammar
from tensorglm._design.coding import Coding, TensorCoding, product_columns
from tensorglm._design.design import Design
from tensorglm._design.factors import Factor, Transform
from tensorglm._design.groups import Grouping, RandomCoding
from tensorglm._design.recipe import Recipe
from tensorglm._design.response import WITHOUT_INTERCEPT, Response
from tensorglm._design.rows import Rows
from tensorglm._design.terms import TensorTerm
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
        sides = [Transform.learn(factor, rows) for factor in self.response]
        response, outcome = Response.learn(sides, self.kind, self.event)
        if outcome.trials is not None and not outcome.trials.all():
            return self.learn(rows.drop(outcome.trials == 0, "zero trials"))

        # Arrays take long to read, so any fault in a column is found first.
        learned = {}
        for i in sorted(range(len(self.factors)), key=lambda i: bool(self.factors[i].arrays)):
            transform, value = Transform.learn(self.factors[i], rows)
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
        """One coding for each grouping, in which an effect that is written twice counts once."""
        found: dict[frozenset[Any], RandomCoding] = {}
        for bar in self.random:
            products = sum(grammar.full_rank_products(bar.effects, spanning), ())
            if len(product_columns(products, codings, [], 0)[0]) > 1 and not bar.independent:
                raise FormulaError(
                    f"{bar.text} asks for correlated random effects, which are not supported. "
                    f"Write {'||'.join(bar.text.rsplit('|', 1))} for independent ones, and centre "
                    "the slope's variable."
                )
            key = frozenset(factor.expression for factor in bar.group)
            earlier = found.get(key) or RandomCoding(Grouping.learn(bar.group, rows), ())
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
