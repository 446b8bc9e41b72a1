"""Small simulated studies, and dense computations that share no code with the package."""

import warnings
from functools import reduce

import numpy as np

import tensorglm as tg


def simulate(n=300, shape=(5, 4, 3), ranks=2, **options):
    return tg.datasets.simulate(n, shape, ranks, **options).data


def fit(formula, data, family="gaussian", *, model=None, **options):
    """Fit with our own warnings silenced; they stay in `result.warnings`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tg.TensorGLMWarning)
        return tg.glm(formula, data, family, **(model or {})).fit(**options)


def fit_term(data, term, family="gaussian", *, model=None, **options):
    """`y` on an intercept, `age` and one term or several."""
    exog = np.column_stack([np.ones(len(data["y"])), data["age"]])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tg.TensorGLMWarning)
        return tg.TensorGLM(data["y"], exog, term, family, **(model or {})).fit(**options)


def kron(matrices):
    return reduce(np.kron, matrices)


def flat(arrays):
    return arrays.reshape(len(arrays), -1)


def derivative(function, at, step=1e-5):
    """Central differences, with the argument's axis last."""
    at = np.asarray(at, dtype=float)
    columns = [
        (np.asarray(function(at + step * e)) - np.asarray(function(at - step * e))) / (2 * step)
        for e in np.eye(len(at))
    ]
    return np.stack(columns, axis=-1)


def assert_close(actual, expected, tolerance=1e-6):
    """Relative to the largest entry, with NaN in the same places."""
    expected = np.asarray(expected, dtype=float)
    size = np.nanmax(np.abs(expected), initial=0.0) or 1.0
    np.testing.assert_allclose(np.asarray(actual, float), expected, rtol=0, atol=tolerance * size)


def warned(result, words):
    return any(words in text for text in result.warnings)
