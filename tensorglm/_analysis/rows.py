"""From a design's labelled rows to the plain arrays that fitting and inference take."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._design.design import Design
from tensorglm._likelihoods import Family, Likelihood, MixedLikelihood, RandomBlock
from tensorglm._types import Array
from tensorglm.errors import InputError


def likelihood_of(design: Design, family: Family) -> Likelihood:
    if not len(design.rows):
        raise InputError(f"No complete rows are left; dropped: {design.dropped}.")
    trials = np.ones(len(design.rows)) if design.trials is None else design.trials
    columns = design.endog, design.offset, design.freq_weights, design.var_weights, trials
    more = {name: getattr(design, name) for name in ("levels", "events", "strata")}
    likelihood = family.likelihood(*columns, **{k: v for k, v in more.items() if v is not None})
    likelihood.check_range(design.endog_name, design.index)
    if family.absorbs_intercept and (design.var_weights != 1).any():
        raise InputError(
            f"var_weights divide a variance, and the {family.name} family has none to divide. "
            "Use freq_weights for rows that stand for several subjects."
        )
    return MixedLikelihood.of(likelihood, random_blocks(design))


def random_blocks(design: Design) -> list[RandomBlock]:
    return [RandomBlock(e.name, e.group, e.codes, e.values, len(e.levels)) for e in design.random]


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
