"""Coding the levels that a fit never saw, such as a new site, as the average of those it did."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from tensorglm._design.coding import Coding
from tensorglm._design.design import Design
from tensorglm._design.factors import Value
from tensorglm._design.recipe import Recipe
from tensorglm._types import Array


class _OpenCoding(Coding):
    def encode(self, column: Value, *, reduced: bool) -> Array:
        matrix = self.matrices[reduced]
        return np.vstack([matrix, matrix.mean(axis=0)])[column.codes(self.levels or ())]


def categories(recipe: Recipe) -> list[int]:
    """The positions of the codings that take a column's values as their levels."""
    plain = (
        coding.levels is not None
        and len((factor := coding.transform.factor).columns) == 1
        and (factor.expression.bare or factor.expression.text.startswith("C("))
        for coding in recipe.codings
    )
    return np.flatnonzero(list(plain)).tolist()


def opened(recipe: Recipe, positions: Collection[int]) -> Recipe:
    """The recipe in which these codings accept any level."""
    codings = list(recipe.codings)
    for position in positions:
        transform = codings[position].transform
        # The categories that a column declared would refuse a new one.
        kinds = {name: kind for name, kind in transform.kinds.items() if isinstance(kind, str)}
        coding = _OpenCoding(**vars(codings[position]))
        codings[position] = replace(coding, transform=replace(transform, kinds=kinds))
    return replace(recipe, codings=codings)


def values_of(design: Design, position: int) -> Value:
    """What one coding's factor is in the design's rows."""
    return design.recipe.codings[position].transform.apply(design._rows)
