"""From a design's labelled rows to the plain arrays that fitting and inference take."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._design.design import Design
from tensorglm._design.splines import covariates_of
from tensorglm._fitting import Problem, RandomEffect
from tensorglm._fitting.correlated import CorrelatedEffects
from tensorglm._likelihoods import Family, Likelihood
from tensorglm._types import Array
from tensorglm.errors import InputError


def likelihood_of(design: Design, family: Family) -> Likelihood:
    if not len(design.rows):
        raise InputError(f"No complete rows are left; dropped: {design.dropped}.")
    trials = np.ones(len(design.rows)) if design.trials is None else design.trials
    columns = design.endog, design.offset, design.freq_weights, design.var_weights, trials
    more = {name: getattr(design, name) for name in ("levels", "events", "strata")}
    more["baseline"] = design.recipe.response.baseline
    likelihood = family.likelihood(*columns, **{k: v for k, v in more.items() if v is not None})
    likelihood.check_range(design.endog_name, design.index)
    if family.response_kind == "multinomial" and design.offset.any():
        raise InputError(
            "An offset or exposure adds to one linear predictor, and a multinomial model has one "
            "for each class. Give it as a covariate."
        )
    if family.absorbs_intercept and (design.var_weights != 1).any():
        raise InputError(
            f"var_weights divide a variance, and the {family.name} family has none to divide. "
            "Use freq_weights for rows that stand for several subjects."
        )
    return likelihood


def problem_of(design: Design, family: Family) -> Problem:
    """The response with every block but the tensor terms, which need the arrays."""
    response = likelihood_of(design, family)
    covariates = covariates_of(design.exog, design.exog_terms, design.recipe)
    return Problem(response, (covariates, *random_blocks(design)))


def random_blocks(design: Design) -> list[RandomEffect]:
    """One for each independent effect, and one for each set of correlated ones."""
    starts = [i for i, each in enumerate(design.random) if not each.joins_previous]
    blocks = []
    for start, stop in pairwise([*starts, len(design.random)]):
        first, columns = design.random[start], design.random[start:stop]
        values = np.column_stack([each.values for each in columns])
        name, root = " + ".join(each.name for each in columns), np.zeros((len(columns),) * 2)
        kind = CorrelatedEffects if len(columns) > 1 else RandomEffect
        blocks.append(kind(name, first.group, first.codes, values, len(first.levels), root))
    return blocks


def cluster_argument(cov_kwds: Mapping[str, Any] | None) -> Any:
    allowed = ({"groups"}, {"groups", "correction"})
    if cov_kwds and (not isinstance(cov_kwds, Mapping) or set(cov_kwds) not in allowed):
        raise InputError(
            "cov_kwds takes 'groups' and may take 'correction', as in "
            "cov_kwds={'groups': 'site', 'correction': 'CR1'}."
        )
    return cov_kwds["groups"] if cov_kwds else None


def with_groups(design: Design, groups: Any, role: str) -> tuple[Design, Array | None]:
    """The design without the rows whose group is missing, and the groups as codes from 0."""
    if groups is None:
        return design, None
    codes = pd.factorize(design.column(groups))[0]
    cause = f"missing {groups if isinstance(groups, str) else role}"
    return design.without(codes < 0, cause), codes[codes >= 0]
