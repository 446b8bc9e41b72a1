"""Scores and Hessians of the new likelihoods, and of symmetric charts, by finite differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from studies import assert_close, derivative

from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._fitting.random_effects import RandomEffect, eliminated
from tensorglm._likelihoods import resolve_family
from tensorglm._likelihoods import weight as weight_module
from tensorglm._structures import build_structure

SEEDS = st.integers(0, 10**6)


def likelihood_of(family, rng, n=14):
    counts = rng.choice([np.ones(n), rng.integers(1, 4, n), rng.uniform(0.5, 2, n)]).astype(float)
    y, more = rng.permutation(np.arange(n) % rng.choice([2, 4, n])).astype(float), {}
    if family == "ordinal":
        more = {"levels": list(range(int(y.max()) + 1))}
    elif family == "cox":
        more = {"events": rng.random(n) < 0.7, "strata": rng.integers(0, rng.integers(1, 3), n)}
    elif family == "binomial":
        y %= 2
    ones = np.ones(n)
    return resolve_family(family).likelihood(y, rng.normal(size=n), counts, ones, ones, **more)


def check(likelihood, rng):
    eta, identity = rng.normal(size=len(likelihood)), np.eye(len(likelihood))
    _, score, weight = likelihood.working(eta)
    assert_close(score, derivative(lambda at: -likelihood.working(at).deviance / 2, eta))
    hessian, root = -derivative(lambda at: likelihood.working(at).score, eta), weight.root(identity)
    assert_close(weight.times(identity), hessian)
    assert_close(root.T @ root, hessian)
    assert_close(weight.root_transposed(identity), root.T, 1e-10)
    assert_close(root.T @ weight.whitened(score), score, 1e-8)
    return eta, score


@pytest.mark.parametrize("family", ["ordinal", "cox"])
@given(SEEDS)
def test_a_likelihood(family, seed):
    rng = np.random.default_rng(seed)
    likelihood = likelihood_of(family, rng)
    eta, score = check(likelihood, rng)
    assert_close(likelihood.by_subject().working(eta).score, score, 1e-6)
    design = rng.normal(size=(len(eta), 2))
    assert_close(likelihood.score_rows(eta, design).sum(axis=0), design.T @ score, 1e-8)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "ordinal", "cox"])
@settings(max_examples=8)
@given(SEEDS, st.integers(1, 3), st.sampled_from([0, 200]))
def test_a_likelihood_with_random_effects(family, seed, count, dense_size):
    rng = np.random.default_rng(seed)
    blocks = []
    for m in rng.integers(1, 3, count):
        codes, values = rng.integers(-1, 4, 14), rng.normal(size=(14, m))
        root = np.tril(rng.choice([0, 0.5, 2], (m, m)))
        blocks.append(RandomEffect("", "", codes, values, 4, root))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(weight_module, "_DENSE_SIZE", dense_size)
        check(eliminated(likelihood_of(family, rng), blocks), rng)


@pytest.mark.parametrize(
    ("kind", "ranks", "shape", "tied", "on", "quadratic"),
    [
        ("tucker", 2, (5, 5), (0, 1), None, True),
        ("tucker", (2, 3, 2), (4, 3, 4), (0, 2), None, True),
        ("tucker", 2, (3, 4, 4), (1, 2), "core", False),
        ("tucker", 2, (4, 4, 3), (0, 1), "all", True),
        ("cp", 2, (3, 4, 4), (1, 2), None, True),
        ("cp", 2, (4, 4, 3), (0, 1), "all", True),
        ("cp", 2, (4, 3, 4), (0, 2), "array", True),
        ("tucker", "full", (3, 3, 2), (0, 1), None, True),
    ],
)
@settings(max_examples=4)
@given(seed=SEEDS)
def test_a_symmetric_chart(kind, ranks, shape, tied, on, quadratic, seed):
    rng = np.random.default_rng(seed)
    structure = build_structure(kind, ranks, shape, "x", on, tied)[0]
    chart = structure.chart(structure.truncate(rng.normal(size=shape)), on, quadratic)
    arrays, origin = rng.normal(size=(70, *shape)), np.zeros(chart.size)

    def dense(step):
        return structure.dense(chart.move(step).point)

    design = chart.design(Contractor.of(arrays))
    assert_close(
        design, derivative(lambda step: np.tensordot(arrays, dense(step), len(shape)), origin)
    )
    assert_close(design @ chart.position, np.tensordot(arrays, dense(origin), len(shape)))
    assert np.linalg.matrix_rank(design, 1e-8) == structure.size
    step = rng.normal(size=chart.size)
    assert_close(dense(step / 10), dense(step / 10).swapaxes(*tied), 1e-12)
    if on != "array" and not structure.linear:
        along = [np.vdot(arrays[0], dense(t * 1e-4 * step)) for t in (-1, 0, 1)]
        second = step @ chart.curvature(arrays[0]) @ step
        assert np.diff(along, 2)[0] / 1e-8 == pytest.approx(second, rel=1e-3, abs=1e-3)
