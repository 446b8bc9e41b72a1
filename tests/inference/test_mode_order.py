"""The order in which an array's modes are stored is no part of the data."""

from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tensorglm as tg
from tensorglm._multilinear import truncation_energy

pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.TensorGLMWarning")


@pytest.mark.parametrize(
    ("shape", "ranks"),
    [
        ((6, 5, 4), (1, 1, 1)),
        ((5, 5, 5), (2, 2, 2)),
        ((5, 5, 5), (3, 2, 2)),
        ((4, 3, 4, 3), (2, 1, 2, 1)),
        ((5, 5), (2, 2)),
        ((7, 60), (3, 2)),
        ((3, 40, 20), (2, 2, 2)),
    ],
)
def test_the_energy_that_ranks_keep(shape, ranks):
    batch = np.random.default_rng(0).normal(size=(30, *shape))
    expected, sequences = truncation_energy(batch, ranks), []
    for order in permutations(range(len(shape))):
        turned = batch.transpose(0, *np.add(order, 1))
        assert_allclose(truncation_energy(turned, [ranks[mode] for mode in order]), expected)
        core = batch[0]
        for mode in order:
            unfolded = np.moveaxis(core, mode, 0).reshape(shape[mode], -1)
            left = np.linalg.svd(unfolded)[0][:, : ranks[mode]]
            core = np.moveaxis(np.tensordot(left.T, core, (1, mode)), 0, mode)
        sequences.append(np.sum(core**2))
    assert np.isclose(sequences, expected[0]).any()


@pytest.mark.parametrize(
    ("shape", "term"),
    [((5, 4, 3), "tucker(img, 1)"), ((4, 4, 4), "tucker(img, 2)"), ((4, 4, 4), "cp(img, 1)")],
)
def test_the_term_test(shape, term):
    data = tg.datasets.simulate(n=100, shape=shape, ranks=2, signal=0.4, correlation=0.4).data
    data["img"] *= np.random.default_rng(0).uniform(0.5, 2, shape)
    one, other = (
        tg.glm(f"y ~ age + {term}", data | {"img": img}).fit(n_starts=1).term_test(n_resamples=99)
        for img in (data["img"], data["img"].transpose(0, 3, 1, 2))
    )
    assert one.statistic == pytest.approx(other.statistic, rel=1e-3)
    assert one.pvalue == other.pvalue
