import numpy as np
import pytest
from statsmodels.genmod import families as fam
from studies import assert_close, derivative, fit, fit_term, flat, kron, simulate

import tensorglm as tg

FAMILIES = ["gaussian", "binomial", "poisson", "gamma", "inverse_gaussian", "negative_binomial"]
FAMILIES += [fam.Binomial(fam.links.Probit()), fam.Gamma(fam.links.Log())]
TERMS = [
    "tucker(img, ranks=(3, 2, 2))",
    "cp(img, 2)",
    "cp(img[:, 0], 2, name='slice')",
    "sex:tucker(img, ranks=1)",
    "tucker(img, ranks=2, penalty=smooth(0.01)) + cp(other, 1)",
]


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize(
    "family", FAMILIES, ids=lambda f: f if isinstance(f, str) else type(f.link).__name__
)
def test_score_and_hessian_match_finite_differences(family, term):
    data = simulate(400, (4, 3, 3), family=family, signal=1.5)
    rng = np.random.default_rng(1)
    data["other"] = rng.normal(size=(400, 3, 2, 2)) + 1
    weights = {"var_weights": rng.uniform(0.5, 2, 400), "freq_weights": rng.integers(1, 3, 400)}
    result = fit(f"y ~ age + sex + {term}", data, family, model=weights, n_starts=1, maxiter=5)
    at = result.params.to_numpy() * rng.uniform(0.97, 1.03, len(result.params))
    assert_close(result.score(at), derivative(result.loglike, at, 1e-7), 1e-5)
    assert_close(result.hessian(at), derivative(result.score, at, 1e-7), 1e-5)


@pytest.mark.parametrize("term", TERMS[:4])
def test_the_covariance_inverts_the_information(term):
    truth = np.zeros((4, 3, 3))
    truth[0, 0, 0], truth[1:, 1:, 1] = 0.5, 0.2
    data = simulate(400, coef=truth, family="poisson")
    data["img"] += 3
    result = fit(f"y ~ age + sex + {term}", data, "poisson", tol=1e-13)
    assert_close(result.cov_params(), np.linalg.inv(result.information()), 1e-6)
    assert np.abs(result.score() * result.bse).max() < 1e-4
    assert result.loglike() == pytest.approx(result.llf)


@pytest.mark.parametrize(
    "kind, shape, ranks",
    [
        ("tucker", (5, 4, 3), (3, 2, 2)),
        ("tucker", (4, 3, 3, 2), (2, 2, 2, 1)),
        ("cp", (5, 4, 3), 2),
    ],
)
def test_voxel_errors_match_a_dense_delta_method(kind, shape, ranks):
    data = simulate(700, shape, ranks, family="binomial", signal=3)
    result = fit_term(data, getattr(tg, kind)(data["img"], ranks, name="img"), "binomial")
    term = result.tensors["img"]
    blocks = [term.core, *term.factors]

    def dense(vector):
        cuts = np.split(vector, np.cumsum([block.size for block in blocks])[:-1])
        core, *factors = (cut.reshape(block.shape) for cut, block in zip(cuts, blocks, strict=True))
        if kind == "cp":
            return np.einsum("r,ir,jr,kr->ijk", core, *factors).ravel()
        return kron(factors) @ core.ravel()

    # Every entry is a parameter here, and the pseudo-inverse takes care of the redundancy.
    at = np.concatenate([block.ravel() for block in blocks])
    jacobian = derivative(dense, at)
    design = np.column_stack([np.ones(700), data["age"], flat(data["img"]) @ jacobian])
    mu = result.fittedvalues.to_numpy()
    covariance = np.linalg.pinv(design.T @ (design * (mu * (1 - mu))[:, None]), rcond=1e-9)
    of_b = jacobian @ covariance[2:, 2:] @ jacobian.T
    assert_close(term.coef.ravel(), dense(at), 1e-10)
    np.testing.assert_allclose(term.bse.ravel(), np.sqrt(np.diag(of_b)), rtol=1e-6)
    assert_close(result.bse[:2], np.sqrt(np.diag(covariance)[:2]))
    assert len(result.params) == 2 + np.linalg.matrix_rank(jacobian, tol=1e-7) == 2 + term.df

    weights = np.random.default_rng(0).normal(size=shape)
    contrast = term.contrast(weights)
    assert contrast.effect == pytest.approx(np.sum(weights * term.coef))
    assert contrast.sd == pytest.approx(np.sqrt(weights.ravel() @ of_b @ weights.ravel()))
    expected = np.sqrt(np.einsum("nk,kl,nl->n", design, covariance, design))
    assert_close(result.get_prediction(which="linear").se_mean, expected)


def test_the_sandwich_uses_the_observed_hessian_where_the_rank_is_too_low():
    data = simulate(150, (4, 3), 2)
    robust = fit("y ~ age + tucker(img, ranks=1)", data, cov_type="HC0", tol=1e-13)
    at, rows = robust.params.to_numpy(), robust.tensors["img"].anchors

    def squares(params):
        u, v = np.insert(params[3:6], rows[0][0], 1), np.insert(params[6:], rows[1][0], 1)
        eta = params[0] + params[1] * data["age"] + params[2] * (u @ data["img"] @ v)
        return (data["y"] - eta) ** 2 / 2

    scores = derivative(squares, at)
    bread = np.linalg.inv(derivative(lambda p: derivative(squares, p).sum(0), at, 1e-4))
    assert_close(robust.cov_params(), bread @ scores.T @ scores @ bread, 1e-4)
