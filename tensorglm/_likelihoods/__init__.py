"""Likelihoods, computed from the linear predictor."""

from tensorglm._likelihoods.base import Family, Likelihood, Working
from tensorglm._likelihoods.cox import Cox
from tensorglm._likelihoods.mixed import MixedLikelihood, RandomBlock
from tensorglm._likelihoods.ordinal import Ordinal
from tensorglm._likelihoods.registry import FAMILIES, FAMILY_NAMES, resolve_family
from tensorglm._likelihoods.weight import DiagonalWeight, Weight
