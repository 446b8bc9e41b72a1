"""Likelihoods, computed from the linear predictor."""

from tensorglm._families.base import Family
from tensorglm._families.likelihood import Likelihood, Working
from tensorglm._families.registry import (
    FAMILY_NAMES,
    family_from_state,
    family_key,
    family_to_state,
    resolve_family,
)

__all__ = [
    "FAMILY_NAMES",
    "Family",
    "Likelihood",
    "Working",
    "family_from_state",
    "family_key",
    "family_to_state",
    "resolve_family",
]
