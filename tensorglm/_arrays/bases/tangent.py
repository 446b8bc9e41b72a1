"""Covariance matrices in the tangent space at their mean, where straight lines make sense.

A matrix C becomes log(W C W), where W is the inverse square root of the cohort's geometric mean
(Varoquaux and others, 2010). The matrices lie along two modes, and any other modes list several.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from tensorglm._arrays.cohorts.cohort import Cohort
from tensorglm._types import Array

Modes = tuple[int, int]

#: A matrix is nearly singular if its correlations have an eigenvalue below this. The logarithm
#: would then be mostly rounding, so the matrix is moved this share of the way to its diagonal.
SINGULAR, SHRINKAGE = 1e-6, 0.05
_ASYMMETRY = 1e-4
_MOST_STEPS = 50


class NotCovariance(Exception):
    """(subject,) of a matrix that is not symmetric, or has a clearly negative eigenvalue."""


def least_eigenvalues(block: Array, modes: Modes) -> Array:
    """For each subject, the least eigenvalue of its correlations; -inf if there are none such."""
    return _least(_as_matrices(block, modes)).reshape(len(block), -1).min(axis=1, initial=np.inf)


def are_covariances(least: Array) -> Array:
    """From the least eigenvalues. Shrinkage repairs those that rounding has made negative."""
    return least > -SHRINKAGE / 2


def tangent_values(block: Array, whitener: Array, modes: Modes) -> Array:
    """`whitener` has the shape of one subject's array."""
    root = np.moveaxis(whitener, modes, (-2, -1))
    logarithms = _of_eigenvalues(np.log, root @ _shrunk(block, modes) @ root)
    return np.moveaxis(logarithms, (-2, -1), [mode + 1 for mode in modes])


def learned_whitener(cohort: Cohort, modes: Modes, tol: float) -> Array:
    """The inverse square root of the matrix about which the tangent values have a mean of zero."""
    mean = cohort.sum(lambda block: _shrunk(block, modes).sum(axis=0)) / len(cohort)
    step, before = 1.0, np.inf
    for _ in range(_MOST_STEPS):
        whitener = np.moveaxis(_of_eigenvalues(lambda v: v**-0.5, mean), (-2, -1), modes)
        total = cohort.sum(partial(_tangent_sum, whitener=whitener, modes=modes))
        gradient = np.moveaxis(total, modes, (-2, -1)) / len(cohort)
        distance = np.linalg.norm(gradient) / np.sqrt(gradient[..., 0].size)
        if distance < tol:
            break
        # Whole steps overshoot where the matrices are far apart.
        step, before = step / 2 if distance > 0.8 * before else step, distance
        root = _of_eigenvalues(np.sqrt, mean)
        mean = root @ _of_eigenvalues(np.exp, step * gradient) @ root
    return whitener


def _tangent_sum(block: Array, whitener: Array, modes: Modes) -> Array:
    return tangent_values(block, whitener, modes).sum(axis=0)


def _as_matrices(block: Array, modes: Modes) -> Array:
    return np.moveaxis(np.asarray(block, float), [mode + 1 for mode in modes], (-2, -1))


def _variances(matrices: Array) -> Array:
    """The diagonals. A channel with no signal is given the others' mean."""
    diagonals = np.diagonal(matrices, axis1=-2, axis2=-1)
    return np.where(diagonals > 0, diagonals, np.abs(diagonals).mean(axis=-1, keepdims=True))


def _least(matrices: Array) -> Array:
    sds = np.sqrt(_variances(matrices))
    valid = sds.all(axis=-1)
    sds[~valid] = 1.0
    correlations = matrices / sds[..., None] / sds[..., None, :]
    valid &= np.abs(correlations - correlations.swapaxes(-2, -1)).max(axis=(-2, -1)) < _ASYMMETRY
    return np.where(valid, np.linalg.eigvalsh(correlations)[..., 0], -np.inf)


def _shrunk(block: Array, modes: Modes) -> Array:
    matrices = _as_matrices(block, modes)
    least = _least(matrices)
    if not are_covariances(least).all():
        raise NotCovariance(int(np.argwhere(~are_covariances(least))[0, 0]))
    shares = SHRINKAGE * (least < SINGULAR)[..., None, None]
    diagonals = _variances(matrices)[..., None] * np.eye(matrices.shape[-1])
    return matrices + shares * (diagonals - matrices)


def _of_eigenvalues(function: Callable[[Array], Array], matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    # Rounding can take the least eigenvalue of an extreme matrix to zero.
    values = values if function is np.exp else np.maximum(values, 1e-15 * values[..., -1:])
    result = (vectors * function(values)[..., None, :]) @ vectors.swapaxes(-2, -1)
    return (result + result.swapaxes(-2, -1)) / 2
