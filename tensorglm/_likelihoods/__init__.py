"""Likelihoods, computed from the linear predictor."""

from tensorglm._likelihoods.base import Family
from tensorglm._likelihoods.likelihood import Likelihood, Working
from tensorglm._likelihoods.registry import (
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
