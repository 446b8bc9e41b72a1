"""From a name, a statsmodels family or a saved description to one of our families."""

import copy
from typing import Any

from statsmodels.genmod import families
from statsmodels.genmod.families import links

from tensorglm._likelihoods.base import Family, Normal
from tensorglm._likelihoods.binomial import Binomial
from tensorglm._likelihoods.counts import NegativeBinomial, Poisson
from tensorglm.errors import InputError

FAMILY_NAMES = {
    "gaussian": families.Gaussian,
    "binomial": families.Binomial,
    "poisson": families.Poisson,
    "gamma": families.Gamma,
    "inverse_gaussian": families.InverseGaussian,
    "negative_binomial": families.NegativeBinomial,
}

# What a saved model may name, with the attributes that are also the constructor's arguments.
_SAVED_FAMILIES: dict[str, tuple[str, ...]] = {kind.__name__: () for kind in FAMILY_NAMES.values()}
_SAVED_FAMILIES |= {"NegativeBinomial": ("alpha",), "Tweedie": ("var_power", "eql")}
_PLAIN_LINKS = (
    "Cauchy CLogLog Identity InversePower InverseSquared Log LogC Logit LogLog Probit Sqrt"
)
_SAVED_LINKS: dict[str, tuple[str, ...]] = dict.fromkeys(_PLAIN_LINKS.split(), ())
_SAVED_LINKS |= {"Power": ("power",), "NegativeBinomial": ("alpha",)}


def resolve_family(family: Any) -> Family:
    if isinstance(family, Family):
        return family
    if isinstance(family, str) and family.lower() in FAMILY_NAMES:
        if family.lower() == "negative_binomial":
            return NegativeBinomial(families.NegativeBinomial(alpha=1.0), estimated=True)
        family = FAMILY_NAMES[family.lower()]()
    if not isinstance(family, families.Family):
        raise InputError(
            f"family={family!r} is not known. Use one of {', '.join(FAMILY_NAMES)}, or a "
            "statsmodels family object such as sm.families.Gamma(sm.families.links.Log())."
        )
    source = copy.deepcopy(family)
    if isinstance(source, families.Binomial):
        source.n = 1  # statsmodels leaves an earlier model's trial counts on the object
        return Binomial(source)
    if isinstance(source, families.NegativeBinomial):
        return NegativeBinomial(source)
    if isinstance(source, families.Poisson):
        return Poisson(source)
    identity = isinstance(source.link, links.Power) and source.link.power == 1
    return Normal(source) if isinstance(source, families.Gaussian) and identity else Family(source)


def family_key(family: Family) -> tuple[Any, ...]:
    """Equal for two families exactly when they define the same likelihood."""
    settings = [getattr(family.source, "var_power", None)]
    settings += [getattr(family.link, name, None) for name in ("power", "alpha", "dbn")]
    if isinstance(family, NegativeBinomial):
        settings.append("estimated" if family.estimates_dispersion else family.alpha)
    return family.name, family.link_name, *settings


def family_to_state(family: Family) -> dict[str, Any]:
    return {
        "family": _describe(family.source, families, _SAVED_FAMILIES),
        "link": _describe(family.link, links, _SAVED_LINKS),
        "estimates_dispersion": family.estimates_dispersion,
    }


def family_from_state(state: dict[str, Any]) -> Family:
    link = _build(state["link"], links, _SAVED_LINKS)
    family = resolve_family(
        _build(state["family"], families, _SAVED_FAMILIES, link=link, check_link=False)
    )
    family.estimates_dispersion = bool(state["estimates_dispersion"])
    return family


def _describe(value: Any, module: Any, known: dict[str, tuple[str, ...]]) -> dict[str, Any]:
    name = type(value).__name__
    if name not in known or type(value) is not getattr(module, name):
        raise InputError(
            f"A model with the custom family or link {name} cannot be saved, because a saved "
            f"model holds no code. These can: {', '.join(known)}."
        )
    return {"name": name} | {key: float(getattr(value, key)) for key in known[name]}


def _build(state: dict[str, Any], module: Any, known: dict[str, Any], **extra: Any) -> Any:
    arguments = {key: float(state[key]) for key in known[state["name"]]}
    return getattr(module, state["name"])(**arguments, **extra)
