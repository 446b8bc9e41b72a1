"""What is reported of thresholds and random effects, which only some models have."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd

from tensorglm._analysis.record import Record
from tensorglm._likelihoods import Ordinal
from tensorglm.errors import InputError

_NAMES = {
    "ordinal": "a proportional-odds model",
    "survival": "Cox's proportional-hazards model, with Efron's correction for ties",
}


def thresholds(record: Record) -> pd.DataFrame:
    if not isinstance(family := record.family, Ordinal):
        raise InputError(f"Only family='ordinal' has thresholds, and this model is {family.name}.")
    columns = {
        "coef": family.thresholds,
        "std err": np.nan if family.errors is None else family.errors,
    }
    return pd.DataFrame(columns, [f"{a}/{b}" for a, b in pairwise(family.levels)], copy=True)


def kind_of_model(record: Record) -> str:
    family, strata = record.family, record.recipe.strata
    if family.response_kind in _NAMES:
        return _NAMES[family.response_kind] + (f", stratified by {strata.name}" if strata else "")
    quasi = family.fixed_scale and record.description.scale_type not in (None, 1)
    return (
        f"a generalised linear model with the {'quasi-' * quasi}{family.name} family and the "
        f"{family.link_name} link"
    )


def random_effects_in_words(record: Record) -> Iterator[str]:
    if not record.random:
        return
    listed = "; ".join(
        f"{'an intercept' if each.name == each.group else f'a slope on {each.column}'} for each of "
        f"{each.n_levels:,} levels of {each.group}, with variance {each.variance:.3g}"
        for each in record.random
    )
    laplace = "" if record.family.least_squares else " with Laplace's approximation"
    yield (
        f"The model had independent normal random effects ({listed}), whose variances were "
        f"estimated by restricted maximum likelihood{laplace}."
    )


def notes_on_model(record: Record) -> Iterator[str]:
    kind = record.family.response_kind
    if kind == "ordinal":
        yield "A positive coefficient raises the odds of the higher levels, by exp(coef) times."
    if kind == "survival":
        yield "A positive coefficient raises the hazard, by exp(coef) times."
    if record.random and record.family.least_squares:
        yield "The log-likelihood is the restricted one (REML). AIC and BIC use the ordinary one."
    if any(each.effects is None for each in record.random):
        yield "The estimated random effects were not saved, so every group is predicted at zero."
