"""What we need to know of statsmodels' links beyond their derivatives."""

from typing import Any

import numpy as np
from statsmodels.genmod.families import links

from tensorglm._types import Array


def _is_statsmodels(link: Any) -> bool:
    return type(link).__module__ == links.__name__


def modern(link: Any) -> Any:
    """The link itself, or for an old spelling such as `probit` the class that replaced it."""
    if _is_statsmodels(link) and type(link).__name__.islower():
        current: Any = object.__new__(type(link).__mro__[1])
        vars(current).update(vars(link))
        return current
    return link


def distribution(link: Any) -> tuple[Any, tuple[Any, ...], dict[str, Any]]:
    """The SciPy distribution behind a `CDFLink`, and the arguments that it was frozen with."""
    dbn = link.dbn
    return getattr(dbn, "dist", dbn), getattr(dbn, "args", ()), getattr(dbn, "kwds", {})


def link_key(link: Any) -> tuple[Any, ...]:
    """Equal for links that are one function, such as `Power(1)` and `Identity()`."""
    settings = [getattr(link, name, None) for name in ("power", "alpha")]
    if isinstance(link, links.CDFLink):
        # Copies of a distribution are not equal to each other, but their values are.
        settings += np.round(link.inverse(np.array([-2.0, -0.3, 0.1, 0.7, 3.0])), 14).tolist()
    general = [kind for kind in (links.Power, links.CDFLink) if isinstance(link, kind)]
    return (general[0] if general and _is_statsmodels(link) else type(link)).__name__, *settings


def at_zero(link: Any) -> float | None:
    """The size of the mean as the predictor nears 0, if the link breaks or turns back there."""
    if isinstance(link, links.NegativeBinomial):
        return np.inf
    if isinstance(link, links.Power) and link.power != 1:
        return np.inf if link.power < 0 else 0.0
    return None


def means_between(link: Any, eta: Array, ends: Array, means: Array) -> Array:
    """The `means` at the `ends` of intervals round `eta`, kept on the estimate's side of 0."""
    if (limit := at_zero(link)) is None:
        return means
    return np.where(ends * eta[:, None] <= 0, np.copysign(limit, link.inverse(eta))[:, None], means)
