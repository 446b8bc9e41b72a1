"""Smoothing over a graph, beside a dense generalised ridge."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from studies import assert_close, fit_term, flat, kron, simulate

import tensorglm as tg
from tensorglm._penalties import smoothing

pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.TensorGLMWarning")


def graph(size, seed=0):
    """Weighted, with a diagonal to ignore and a node that has no neighbour."""
    rng = np.random.default_rng(seed)
    weights = np.triu(rng.uniform(size=(size, size)) * (rng.random((size, size)) < 4 / size))
    weights[0] = 0
    return weights + weights.T + np.eye(size)


def line(size):
    return np.eye(size, k=1) + np.eye(size, k=-1)


def precision(adjacency, length):
    return np.eye(len(adjacency)) + length * (np.diag(adjacency.sum(axis=1)) - adjacency)


@pytest.fixture(params=["dense", "sparse"], autouse=True)
def route(request, monkeypatch):
    if request.param == "sparse":
        monkeypatch.setattr(smoothing, "LARGEST_DENSE", 0)


@pytest.mark.parametrize(("shape", "mode"), [((130,), 0), ((30, 4), 0), ((3, 9), 1), ((3, 40), 1)])
def test_a_graph_gives_a_generalised_ridge(shape, mode, tmp_path):
    data, adjacency = simulate(n=60, shape=shape, ranks=1), graph(shape[mode])
    penalty = tg.smooth(0.3, length=2.0, adjacency=sparse.csr_matrix(adjacency))
    result = fit_term(data, tg.tucker(data["img"], "full", penalty=penalty, name="img"))
    parts = [precision(adjacency if d == mode else line(p), 2.0) for d, p in enumerate(shape)]
    design = np.column_stack([np.ones(60), data["age"], flat(data["img"])])
    inverse = np.linalg.inv(design.T @ design + np.pad(60 * 0.3 * kron(parts), (2, 0)))
    result.save(tmp_path / "model")
    for each in (result, tg.load(tmp_path / "model"), pickle.loads(pickle.dumps(result))):
        term = each.tensors["img"]
        assert_close(term.coef.ravel(), (inverse @ design.T @ data["y"])[2:])
        assert_close(term.bse.ravel(), np.sqrt(result.scale * inverse.diagonal()[2:]))
        assert term.penalty == penalty and each.term_test().pvalue == result.term_test().pvalue


@pytest.mark.parametrize(("make", "ranks"), [(tg.tucker, "full"), (tg.tucker, 2), (tg.cp, 1)])
@pytest.mark.parametrize("basis", [None, tg.dct((6, 3))])
def test_the_graph_of_a_line_is_the_usual_smoothing(make, ranks, basis):
    data = simulate(n=100, shape=(120, 3), ranks=1)
    ours, usual = (
        fit_term(data, make(data["img"], ranks, penalty=p, basis=basis, name="img"), tol=1e-13)
        for p in (tg.smooth(0.5, adjacency={0: line(120)}), tg.smooth(0.5))
    )
    assert_close(ours.tensors["img"].coef, usual.tensors["img"].coef, 1e-4)
    assert_close(ours.tensors["img"].bse, usual.tensors["img"].bse, 1e-4)


def test_reordering_the_nodes_reorders_a_tuned_fit():
    data, adjacency = simulate(n=80, shape=(50, 3), ranks=1), graph(50)
    order = np.random.default_rng(1).permutation(50)
    one = tg.glm("y ~ tucker(img, 'full', penalty=smooth(adjacency=adjacency))", data).fit()
    data, adjacency = data | {"img": data["img"][:, order]}, adjacency[order][:, order]
    other = tg.glm("y ~ tucker(img, 'full', penalty=smooth(adjacency=adjacency))", data).fit()
    assert_close(other.tensors["img"].coef, one.tensors["img"].coef[order], 1e-5)
    assert other.term_test().statistic == pytest.approx(one.term_test().statistic, rel=1e-4)


@pytest.mark.parametrize(
    ("adjacency", "words"),
    [
        (np.triu(graph(6)), "symmetric"),
        (-graph(6), "at least 0"),
        (np.eye(6), "joins no two"),
        ((graph(6), list("abcdef")), "first part"),
        (line(5), "not the length of any mode"),
        ({2: line(6)}, "not the length of mode 2"),
        ({"sensors": line(6)}, "keys"),
        (line(6), "Say which"),
    ],
)
def test_neighbours_that_do_not_suit_the_arrays_are_refused(adjacency, words):
    data = simulate(n=50, shape=(6, 6, 2), ranks=1)
    with pytest.raises(tg.InputError, match=words):
        fit_term(data, tg.tucker(data["img"], 1, penalty=tg.smooth(1.0, adjacency=adjacency)))
