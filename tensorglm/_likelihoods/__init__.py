"""Likelihoods, computed from the linear predictor."""

from tensorglm._likelihoods.base import Family, Likelihood, Working
from tensorglm._likelihoods.registry import FAMILIES, FAMILY_NAMES, resolve_family
from tensorglm._likelihoods.weight import DiagonalWeight, Weight
