"""Symmetric terms beside models of each pair of nodes."""

import numpy as np
import pytest
import statsmodels.api as sm
from studies import assert_close, derivative, fit

import tensorglm as tg


def connectomes(n, shape, seed=0):
    rng = np.random.default_rng(seed)
    img = rng.standard_normal((n, *shape))
    img = img + img.swapaxes(1, 2)
    img[:, range(shape[0]), range(shape[0])] = 1
    u, v = rng.standard_normal((2, shape[0]))
    coef = np.multiply.outer(np.outer(u, u) - np.outer(v, v), np.ones(shape[2:]))
    if len(shape) > 2:
        coef += np.multiply.outer(np.outer(u, u), np.linspace(-1, 1, shape[2]))
    return {"y": np.tensordot(img, coef, len(shape)) + rng.standard_normal(n), "img": img}, coef


def test_full_rank_is_a_regression_on_each_pair_counted_once():
    data, pairs = connectomes(60, (4, 4))[0], np.triu_indices(4, 1)
    ours = fit('y ~ tucker(img, "full", symmetric=True)', data)
    theirs = sm.OLS(data["y"], sm.add_constant(2 * data["img"][:, *pairs])).fit()
    assert_close(ours.params, theirs.params)
    assert_close(ours.bse, theirs.bse)
    assert_close(ours.tensors["img"].bse[pairs], theirs.bse[1:])
    assert (ours.df_resid, ours.llf) == pytest.approx((theirs.df_resid, theirs.llf))


@pytest.mark.parametrize("n", [20, 120])
@pytest.mark.parametrize("penalty", ["ridge(0.3)", "smooth(0.3)"])
def test_a_full_rank_penalty_has_one_covariance_in_either_space(n, penalty, tmp_path):
    data = connectomes(n, (8, 8))[0]
    formula, weights = f'y ~ tucker(img, "full", symmetric=True, penalty={penalty})', np.tri(8)
    ours = fit(formula, data)
    ours.save(tmp_path / "model.tgm")
    # With every row given four times there are more rows than voxels.
    copied = fit(
        formula, {k: np.repeat(v, 4, axis=0) for k, v in data.items()}, scale=4 * ours.scale
    )
    for result in (ours, tg.load(tmp_path / "model.tgm")):
        assert_close(result.params, copied.params)
        assert_close(result.bse, copied.bse)
        assert_close(result.cov_params(), copied.cov_params())
        assert_close(result.tensors["img"].bse, copied.tensors["img"].bse)
        with pytest.warns(tg.InferenceWarning):
            errors = [each.tensors["img"].contrast(weights).sd for each in (result, copied)]
        assert_close(*errors)
        row = np.eye(len(result.params))[3]
        assert_close(result.t_test(row).sd, copied.bse.iloc[3])


@pytest.mark.parametrize(
    ("term", "shape", "df"),
    [
        ("tucker(img, 2", (6, 6), 11),
        ("cp(img, 2", (6, 6), 11),
        ("tucker(img, 2", (6, 6, 3), 16),
        ("cp(img, 2", (6, 6, 3), 16),
    ],
)
def test_low_ranks_recover_a_symmetric_array(term, shape, df):
    data, coef = connectomes(400, shape)
    result = fit(f"y ~ {term}, symmetric=True)", data)
    found, apart = result.tensors["img"], ~np.eye(6, dtype=bool)
    assert found.df == df == len(result.params) - 1
    assert_close(found.coef, found.coef.swapaxes(0, 1), 1e-12)
    assert np.abs((found.coef - coef) / found.bse)[apart].max() < 4
    assert np.isnan(found.bse[~apart]).all()
    near = result.params * 1.01
    assert_close(result.score(near), derivative(result.loglike, near), 1e-5)
    assert_close(result.hessian(near), derivative(result.score, near), 1e-5)
    assert_close(result.cov_params(), np.linalg.inv(result.information()), 1e-5)


def test_the_order_of_the_nodes_is_nothing():
    data, order = connectomes(200, (6, 6))[0], [3, 0, 5, 1, 4, 2]
    formula = "y ~ tucker(img, 2, symmetric=True)"
    one, other = fit(formula, data), fit(formula, data | {"img": data["img"][:, order][..., order]})
    assert_close(one.tensors["img"].coef[order][:, order], other.tensors["img"].coef, 1e-5)


def test_the_estimator_takes_symmetry():
    data = connectomes(100, (5, 5))[0]
    ours = tg.sklearn.TensorGLMRegressor(2, symmetric=True).fit(data["img"], data["y"])
    assert_close(ours.coef_, fit("y ~ tucker(img, 2, symmetric=True)", data).tensors["img"].coef)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_sparse_core_has_exact_zeros():
    data = connectomes(100, (6, 6))[0]
    term = fit("y ~ tucker(img, 3, symmetric=True, penalty=lasso(0.5))", data).tensors["img"]
    sizes = np.abs(term.core)
    assert (sizes == 0).any() and sizes[sizes > 0].min() > 1e-6
