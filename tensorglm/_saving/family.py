"""A family's saved form: its name and its numbers, never its code."""

from typing import Any

import numpy as np
from scipy import stats
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from tensorglm._analysis.sharing import FEWEST
from tensorglm._design.recipe import Recipe
from tensorglm._likelihoods import (
    FAMILIES,
    FAMILY_NAMES,
    Cox,
    Family,
    Multinomial,
    Ordinal,
    resolve_family,
)
from tensorglm._likelihoods.exponential import distribution
from tensorglm._likelihoods.ordinal import ThresholdCovariance
from tensorglm._saving.fields import Fields
from tensorglm.errors import InputError

# What a saved model may name, with the attributes that are also the constructor's arguments.
_SAVED_FAMILIES: dict[str, tuple[str, ...]] = {kind.__name__: () for kind in FAMILY_NAMES.values()}
_SAVED_FAMILIES |= {"NegativeBinomial": ("alpha",), "Tweedie": ("var_power", "eql")}
_PLAIN_LINKS = (
    "Cauchy CLogLog Identity InversePower InverseSquared Log LogC Logit LogLog Probit Sqrt"
)
_SAVED_LINKS: dict[str, tuple[str, ...]] = dict.fromkeys(_PLAIN_LINKS.split(), ())
_SAVED_LINKS |= {"Power": ("power",), "NegativeBinomial": ("alpha",)}


def write(family: Family) -> dict[str, Any]:
    if isinstance(family, Ordinal):
        # It holds sums over the subjects on both sides of a threshold, which only a crowd hides.
        kept = family.covariance if family.fewest >= FEWEST else None
        covariance = kept and kept._asdict()
        return {"thresholds": family.thresholds, "errors": family.errors, "covariance": covariance}
    if isinstance(family, Multinomial):
        return {}  # the recipe has its classes
    if isinstance(family, Cox):
        return {"baselines": [{"steps": steps} for steps in family.baselines]}
    if family.source is None:
        return {"registered": _registered_name(family)}
    return {
        "family": _describe(family.source, families, _SAVED_FAMILIES),
        "link": _describe_link(family.source.link),
        "estimates_dispersion": family.estimates_dispersion,
    }


def read(saved: Fields, recipe: Recipe, shareable: bool) -> Family:
    if (baseline := recipe.response.baseline) is not None:
        return Multinomial(recipe.response.levels or (), baseline)
    if "registered" in saved.values:
        family = resolve_family(FAMILIES[saved.get("registered", str)]())
        suits = family.response_kind == recipe.response.kind and not family.absorbs_intercept
        saved.require(suits, "registered", "does not suit the formula's response")
        return family
    if recipe.response.kind == "ordinal":
        return _ordinal(saved, recipe.response.levels or [])
    if recipe.response.kind == "survival":
        return _cox(saved, len(recipe.strata.levels) if recipe.strata else 1, shareable)
    state = saved.values
    link = _build_link(state["link"])
    family = resolve_family(
        _build(state["family"], families, _SAVED_FAMILIES, link=link, check_link=False)
    )
    family.estimates_dispersion = bool(state["estimates_dispersion"])
    return family


def _registered_name(family: Family) -> str:
    """Of an entry in the registry that makes this very family again."""
    for name, make in FAMILIES.items():
        if type(made := make()) is type(family) and made.key == family.key:
            return name
    raise InputError(
        f"A model with the custom family {family.name} cannot be saved, because a saved model "
        f"holds no code. These can: {', '.join(FAMILIES)}."
    )


def _ordinal(saved: Fields, levels: list[Any]) -> Ordinal:
    thresholds = saved.array("thresholds", len(levels) - 1)
    saved.require((thresholds[1:] >= thresholds[:-1]).all(), "thresholds", "do not rise")
    saved.require(not np.isnan(thresholds).any(), "thresholds", "are not numbers")
    errors = saved.array("errors", len(thresholds)) if saved.has("errors") else None
    if saved.values.get("covariance") is None:
        return Ordinal(levels, thresholds, errors)
    parts, count = saved.child("covariance"), len(thresholds)
    root = parts.array("root", None, count, finite=True)
    covariance = ThresholdCovariance(root, parts.array("slopes", count, None, finite=True))
    return Ordinal(levels, thresholds, errors, covariance, FEWEST)


def _cox(saved: Fields, n_strata: int, coarse: bool) -> Cox:
    baselines = [each.array("steps", 2, None) for each in saved.children("baselines")]
    saved.require(len(baselines) == n_strata, "baselines", f"must be the strata's {n_strata}")
    rising = all(steps.size and (steps[:, 1:] >= steps[:, :-1]).all() for steps in baselines)
    saved.require(rising, "baselines", "do not rise")
    return Cox(baselines, coarse)


def _describe_link(link: Any) -> dict[str, Any]:
    if type(link) is links.CDFLink:
        dbn, args, kwds = distribution(link)
        name = str(getattr(dbn, "name", ""))
        if isinstance(dbn, stats.rv_continuous) and type(getattr(stats, name, None)) is type(dbn):
            shapes = dict(zip(_parameters(dbn), args, strict=False)) | kwds
            numbers = {key: float(value) for key, value in shapes.items()}
            return {"name": "CDFLink", "distribution": name, "parameters": numbers}
    return _describe(link, links, _SAVED_LINKS)


def _build_link(state: dict[str, Any]) -> Any:
    if state["name"] != "CDFLink":
        return _build(state, links, _SAVED_LINKS)
    dbn, given = vars(stats)[state["distribution"]], dict(state["parameters"])
    if not isinstance(dbn, stats.rv_continuous):
        raise KeyError(state["distribution"])
    return links.CDFLink(dbn(**{key: float(value) for key, value in given.items()}))


def _parameters(dbn: Any) -> list[str]:
    return [*(dbn.shapes or "").replace(",", " ").split(), "loc", "scale"]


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
