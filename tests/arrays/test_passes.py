import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from studies import assert_close, flat, kron

from tensorglm._arrays.cohorts import arrays as array_cohorts
from tensorglm._arrays.passes import compiled
from tensorglm._arrays.passes.contractor import Contractor

shapes = st.lists(st.sampled_from([1, 2, 3, 4, 5, 9, 17, 23]), min_size=2, max_size=5).filter(
    lambda shape: np.prod(shape) < 6000
)


def arrays(shape, rng, dtype):
    return np.asfortranarray(rng.integers(-9, 9, (7, *shape)).astype(dtype))


@pytest.mark.parametrize("engine", ["compiled", "blas"])
@settings(max_examples=150)
@given(shapes, st.integers(0, 999), st.booleans(), st.sampled_from(["f8", "f4", ">i2"]))
def test_the_tucker_pass_is_the_kronecker_product(engine, shape, seed, with_lefts, dtype):
    if engine == "compiled" and compiled.kernel is None:
        pytest.skip("the optional kernel was not built")
    rng = np.random.default_rng(seed)
    x, ranks = arrays(shape, rng, dtype), [int(rng.integers(1, min(p, 7) + 1)) for p in shape]
    factors = [rng.normal(size=size) for size in zip(shape, ranks, strict=True)]
    rights = [rng.normal(size=(np.prod(ranks) // r, r)) for r in ranks]
    lefts = [rng.normal(size=(p, p - r)) for p, r in zip(shape, ranks, strict=True)]
    expected = [flat(x) @ kron(factors)]
    for d, length in enumerate(shape):
        unfolded = np.moveaxis(x, d + 1, 1).reshape(7, length, -1)
        block = unfolded @ kron(factors[:d] + factors[d + 1 :]) @ rights[d]
        expected.append(flat(lefts[d].T @ block if with_lefts else block))
    with pytest.MonkeyPatch.context() as patch:
        if engine == "blas":
            patch.setattr(compiled, "kernel", None)
        actual = Contractor.of(x).tucker(factors, rights, lefts if with_lefts else None)
    assert_close(actual, np.hstack(expected), 1e-12)


@pytest.mark.parametrize("engine", ["compiled", "blas"])
@settings(max_examples=80)
@given(shapes, st.integers(1, 7), st.booleans())
def test_the_cp_pass_is_the_kronecker_product_of_each_column(engine, shape, rank, with_lefts):
    if engine == "compiled" and compiled.kernel is None:
        pytest.skip("the optional kernel was not built")
    rng = np.random.default_rng(0)
    x, factors = arrays(shape, rng, "i1"), [rng.normal(size=(p, rank)) for p in shape]
    lefts = [rng.normal(size=(rank, p, p - 1)) if with_lefts else [np.eye(p)] * rank for p in shape]
    expected = [
        flat(x) @ kron([lefts[e][r] if e == d else f[:, [r]] for e, f in enumerate(factors)])
        for d in (None, *range(len(shape)))
        for r in range(rank)
    ]
    with pytest.MonkeyPatch.context() as patch:
        if engine == "blas":
            patch.setattr(compiled, "kernel", None)
        actual = Contractor.of(x).cp(factors, lefts if with_lefts else None)
    assert_close(actual, np.hstack(expected), 1e-12)


@pytest.mark.parametrize("dtype", ["f8", "f4", "i2"])
def test_chosen_rows_are_read_where_they_lie(dtype, monkeypatch):
    monkeypatch.setattr(array_cohorts, "_SMALL_BYTES", 0)
    rng = np.random.default_rng(0)
    x = rng.integers(-9, 9, (15, 5, 17, 19)).astype(dtype)
    rows, weights = rng.integers(0, 15, 11), rng.normal(size=(11, 9))
    factors = [rng.normal(size=(p, 1)) for p in x.shape[1:]]
    chosen, expected = Contractor.of(x).take(rows), flat(x)[rows].astype(float)
    for result in (chosen.cp(factors), chosen.tucker(factors, [np.ones((1, 1))] * 3)):
        assert_close(result[:, :1], expected @ kron(factors), 1e-12)
    for columns in (weights, weights[:, :1], weights[:, 2:5]):
        assert_close(flat(chosen.weighted_sums(columns)), columns.T @ expected, 1e-12)
    assert_close(flat(Contractor.of(x[rows]).weighted_sums(columns)), columns.T @ expected, 1e-12)


@pytest.mark.parametrize("engine", ["compiled", "blas"])
@pytest.mark.parametrize("dtype", ["f8", "f4", "u1"])
@pytest.mark.parametrize("shape", [(0, 3), (1, 3), (7, 5, 3), (8, 4, 4), (6, 30_001)])
def test_moments(engine, dtype, shape, monkeypatch):
    if engine == "blas":
        monkeypatch.setattr(compiled, "kernel", None)
    rng = np.random.default_rng(0)
    block, vector = (9 * rng.random(shape)).astype(dtype), rng.random(np.prod(shape[1:]))
    flat = block.reshape(len(block), len(vector)).astype(float)
    expected = np.column_stack([flat @ vector, flat.sum(axis=1), (flat**2).sum(axis=1)])
    for layout in (block, np.asfortranarray(block)):
        np.testing.assert_allclose(compiled.moments(layout, vector), expected, 1e-12)
