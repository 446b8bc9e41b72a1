"""Likelihoods, computed from the linear predictor."""

import copy
from collections.abc import Callable
from typing import Any

from statsmodels.genmod import families
from statsmodels.genmod.families import links

from tensorglm._likelihoods.base import Family, Likelihood, Working
from tensorglm._likelihoods.binomial import Binomial
from tensorglm._likelihoods.counts import NegativeBinomial, Poisson
from tensorglm._likelihoods.cox import Cox
from tensorglm._likelihoods.exponential import ExponentialFamily, Normal, modern
from tensorglm._likelihoods.multinomial import Multinomial
from tensorglm._likelihoods.ordinal import Ordinal
from tensorglm._likelihoods.weight import DiagonalWeight, Weight
from tensorglm.errors import InputError

FAMILY_NAMES = {
    "gaussian": families.Gaussian,
    "binomial": families.Binomial,
    "poisson": families.Poisson,
    "gamma": families.Gamma,
    "inverse_gaussian": families.InverseGaussian,
    "negative_binomial": families.NegativeBinomial,
}

#: What `family=` may name. Each entry makes one of our families, or one of statsmodels'.
FAMILIES: dict[str, Callable[[], Any]] = {
    **FAMILY_NAMES,
    "negative_binomial": lambda: NegativeBinomial(families.NegativeBinomial(alpha=1.0), True),
    "ordinal": Ordinal,
    "multinomial": Multinomial,
    "cox": Cox,
}


def resolve_family(family: Any) -> Family:
    if isinstance(family, str) and family.lower() in FAMILIES:
        family = FAMILIES[family.lower()]()
    if isinstance(family, Family):
        return family
    if not isinstance(family, families.Family):
        raise InputError(
            f"family={family!r} is not known. Use one of {', '.join(FAMILIES)}, or a "
            "statsmodels family object such as sm.families.Gamma(sm.families.links.Log())."
        )
    source = copy.deepcopy(family)
    source._link = modern(source.link)
    if isinstance(source, families.Binomial):
        source.n = 1  # statsmodels leaves an earlier model's trial counts on the object
        return Binomial(source)
    if isinstance(source, families.NegativeBinomial):
        return NegativeBinomial(source)
    if isinstance(source, families.Poisson):
        return Poisson(source)
    identity = isinstance(source.link, links.Power) and source.link.power == 1
    return (
        Normal(source)
        if isinstance(source, families.Gaussian) and identity
        else ExponentialFamily(source)
    )
