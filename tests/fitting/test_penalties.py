import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import ElasticNet, LogisticRegression, Ridge
from studies import assert_close, fit, fit_term, flat, kron, simulate

import tensorglm as tg

PENALTIES = [tg.ridge, tg.smooth, tg.lasso, tg.elastic_net, tg.power, tg.scad, tg.mcp]
MIXTURES = [(tg.ridge, 0.0), (tg.lasso, 1.0), (tg.elastic_net, 0.5)]


def full_fit(data, penalty, family="gaussian", **model):
    term = tg.tucker(data["img"], "full", penalty=penalty, name="img")
    return tg.TensorGLM(data["y"], np.ones((len(data["y"]), 1)), term, family, **model).fit()


@pytest.mark.parametrize("n", [200, 25])
@pytest.mark.parametrize("penalty, l1", MIXTURES)
def test_gaussian_agrees_with_scikit_learn(penalty, l1, n):
    data, weights = simulate(n, (8, 5), correlation=0.5), np.arange(n) % 3 + 1.0
    ours = full_fit(data, penalty(0.1), freq_weights=weights)
    theirs = (
        ElasticNet(0.1, l1_ratio=l1, tol=1e-14, max_iter=10**6)
        if l1
        else Ridge(0.1 * weights.sum())
    )
    theirs.fit(flat(data["img"]), data["y"], sample_weight=weights)
    assert_close(ours.params, [theirs.intercept_, *theirs.coef_], 1e-6)
    assert np.array_equal(ours.tensors["img"].coef.ravel() == 0, theirs.coef_ == 0)


@pytest.mark.parametrize("penalty, l1", MIXTURES)
def test_logistic_agrees_with_scikit_learn(penalty, l1):
    data = simulate(200, (4, 3), family="binomial")
    theirs = LogisticRegression(
        C=1 / (200 * 0.03), l1_ratio=l1, solver="saga", tol=1e-12, max_iter=10**5
    )
    theirs.fit(flat(data["img"]), data["y"])
    assert_close(
        full_fit(data, penalty(0.03), "binomial").params,
        [*theirs.intercept_, *theirs.coef_[0]],
        1e-6,
    )


@pytest.mark.parametrize("penalty, l1", MIXTURES)
def test_poisson_with_an_offset_agrees_with_statsmodels(penalty, l1):
    data, offset = simulate(200, (3, 3), family="poisson"), np.linspace(-0.5, 0.5, 200)
    model = sm.GLM(
        data["y"], sm.add_constant(flat(data["img"])), sm.families.Poisson(), offset=offset
    )
    ours = full_fit(data, penalty(0.3), "poisson", offset=offset).params.to_numpy()
    # statsmodels never revisits a zero, so its own start could stop it short.
    theirs = model.fit_regularized(
        alpha=np.r_[0, [0.3] * 9],
        L1_wt=l1 or 1e-12,
        cnvrg_tol=1e-12,
        maxiter=500,
        start_params=model.fit().params,
    )
    assert_close(ours, theirs.params, 1e-5)


def scad_value(t, alpha=0.4, a=3.7):
    middle = (2 * a * alpha * t - t**2 - alpha**2) / (2 * (a - 1))
    return np.select([t <= alpha, t <= a * alpha], [alpha * t, middle], alpha**2 * (a + 1) / 2)


@pytest.mark.parametrize(
    "penalty, value",
    [
        (tg.scad(0.4), scad_value),
        (tg.mcp(0.4), lambda t: np.where(t <= 1.2, 0.4 * t - t**2 / 6, 0.24)),
        (tg.power(0.4), lambda t: 0.4 * t**0.5),
        (tg.power(0.4, 1.5), lambda t: 0.4 * t**1.5),
    ],
)
def test_an_orthonormal_design_gives_the_scalar_minimisers(penalty, value):
    noise = np.random.default_rng(0).normal(size=(100, 25))
    columns = np.linalg.qr(noise - noise.mean(0))[0] * 10
    targets = np.linspace(-2.1, 2.3, 24)
    data = {"y": columns @ [*targets, 1], "img": columns[:, :24].reshape(100, 6, 4)}
    grid = np.linspace(0, 2.5, 500_001)
    costs = value(grid)
    expected = [np.sign(z) * grid[np.argmin((grid - abs(z)) ** 2 / 2 + costs)] for z in targets]
    assert_close(full_fit(data, penalty).tensors["img"].coef.ravel(), expected, 1e-5)


@pytest.mark.parametrize("alpha, rank", [(0.4, 4), (0.25, 5), (0.8, 2)])
def test_lasso_on_a_matrix_core_is_the_nuclear_norm(alpha, rank):
    data = simulate(120, (7, 6), 3, correlation=0.4)
    x, y = flat(data["img"]) - flat(data["img"]).mean(0), data["y"] - data["y"].mean()
    step, b = 120 / np.linalg.norm(x, 2) ** 2, np.zeros(42)
    for _ in range(3000):
        u, s, vt = np.linalg.svd((b + step * x.T @ (y - x @ b) / 120).reshape(7, 6), False)
        b = ((u * np.maximum(s - step * alpha, 0)) @ vt).ravel()
    needed = np.linalg.matrix_rank(b.reshape(7, 6), tol=1e-9)
    assert 0 < needed <= rank
    term = fit(f"y ~ tucker(img, {rank}, penalty=lasso({alpha}))", data).tensors["img"]
    assert_close(term.coef.ravel(), b, 1e-5)
    assert np.count_nonzero(np.abs(term.core) > 1e-6) == needed


@pytest.mark.parametrize("ranks", ["full", (4, 3, 2)])
@pytest.mark.parametrize("modes", [None, (0, 2)])
def test_smooth_is_a_generalised_ridge(ranks, modes):
    data = simulate(60, (4, 3, 2))
    differences = [
        np.diff(np.eye(p), axis=0) * (d in (modes or range(3))) for d, p in enumerate((4, 3, 2))
    ]
    s = np.zeros((26, 26))
    s[2:, 2:] = 0.2 * kron([np.eye(d.shape[1]) + 1.5 * d.T @ d for d in differences])
    design = np.column_stack([np.ones(60), data["age"], flat(data["img"])])
    inverse = np.linalg.inv(design.T @ design + 60 * s)
    beta, df = inverse @ design.T @ data["y"], np.trace(inverse @ design.T @ design)
    errors = np.sqrt(np.sum((data["y"] - design @ beta) ** 2) / (60 - df) * np.diag(inverse))
    result = fit_term(
        data,
        tg.tucker(data["img"], ranks, penalty=tg.smooth(0.2, length=1.5, modes=modes), name="img"),
    )
    term = result.tensors["img"]
    assert_close([*result.params[:2], *term.coef.ravel()], beta)
    assert_close([*result.bse[:2], *term.bse.ravel()], errors)
    assert term.df == pytest.approx(df - 2)


def test_a_wide_ridge_matches_the_dual_solution():
    data = simulate(40, (30, 20), 1)
    result = full_fit(data, tg.ridge(2.0))
    theirs = Ridge(80.0).fit(flat(data["img"]), data["y"])
    sizes = np.linalg.svd(flat(data["img"]) - flat(data["img"]).mean(0), compute_uv=False)
    assert_close(result.params, [theirs.intercept_, *theirs.coef_])
    assert result.tensors["img"].df == pytest.approx(np.sum(sizes**2 / (sizes**2 + 80)))


@pytest.mark.parametrize(
    "term",
    [
        "tucker(img, 2, penalty=ridge(0.3))",
        "cp(img, 2, penalty=ridge(0.1))",
        "cp(img, 2, penalty=smooth(0.1))",
        "cp(img, 2, penalty=ridge(0.3, on='core'))",
        "tucker(img, 2, penalty=lasso(0.1))",
        "cp(img, 2, penalty=lasso(0.03))",
    ],
)
def test_scoring_and_block_relaxation_agree(term):
    truth = np.zeros((5, 4, 3))
    truth[:2, :2, 0], truth[2:, 1:, 1:] = 1, -0.5
    data = simulate(200, coef=truth)
    one, other = (fit(f"y ~ age + {term}", data, method=m, tol=1e-12) for m in ("scoring", "block"))
    assert one.converged and other.converged
    assert_close(one.tensors["img"].coef, other.tensors["img"].coef, 1e-4)


def test_ridge_on_cp_factors_of_a_matrix_is_the_nuclear_norm():
    data = simulate(120, (7, 6), 2)
    factors, core = (
        fit(f"y ~ {t}", data).tensors["img"]
        for t in ("cp(img, 3, penalty=ridge(0.5))", "tucker(img, 3, penalty=lasso(0.5))")
    )
    assert_close(factors.coef, core.coef, 1e-4)


@settings(max_examples=60)
@given(
    st.integers(0, 1000),
    st.sampled_from(PENALTIES),
    st.sampled_from([tg.tucker, tg.cp]),
    st.sampled_from(["core", "all"]),
    st.sampled_from(["gaussian", "binomial", "poisson", "gamma"]),
    st.sampled_from(["scoring", "block"]),
    st.sampled_from([20, 120]),
)
def test_the_objective_never_rises(seed, penalty, kind, on, family, method, n):
    data = simulate(n, family=family, seed=seed, signal=1)
    chosen = penalty(0.02) if penalty is tg.smooth else penalty(0.02, on=on)
    model = {"var_weights": np.linspace(1, 2, n), "offset": np.linspace(0, 0.01, n)}
    result = fit_term(
        data,
        kind(data["img"], 2, penalty=chosen),
        family,
        model=model,
        method=method,
        maxiter=15,
        n_starts=1,
    )
    history = np.array(result.fit_history["objective"])
    assert np.all(np.diff(history) <= 1e-13 * history[0])
    assert history[-1] >= result.deviance / (2 * n) * (1 - 1e-12)
    assert np.isfinite(result.params).all()


@given(st.integers(0, 1000), st.sampled_from(PENALTIES), st.sampled_from([tg.tucker, tg.cp]))
def test_alpha_zero_is_no_penalty(seed, penalty, kind):
    data = simulate(seed=seed, ranks=1)
    plain, zero, tiny = (
        fit_term(data, kind(data["img"], 1, penalty=p)) for p in (None, penalty(0), penalty(1e-9))
    )
    assert_close(zero.params, plain.params, 1e-12)
    assert_close(zero.bse, plain.bse, 1e-12)
    assert_close(tiny.fittedvalues, plain.fittedvalues, 1e-4)


@pytest.mark.parametrize(
    "term",
    [
        "tucker(img, 2, penalty=lasso(50))",
        "tucker(img, 'full', penalty=scad(50))",
        "cp(img, 2, penalty=ridge(50))",
        "cp(img, 2, penalty=mcp(50))",
        "tucker(img, 2, penalty=power(50, on='all'))",
        "cp(img, 2, penalty=lasso(50, on='core'))",
    ],
)
def test_a_penalty_may_remove_the_whole_term(term):
    data = simulate()
    result, without = fit(f"y ~ age + {term}", data), fit("y ~ age", data)
    assert not result.tensors["img"].coef.any() and not result.tensors["img"].core.any()
    assert result.converged and result.tensors["img"].df == pytest.approx(0, abs=1e-9)
    assert_close(result.predict(data), without.fittedvalues)
    assert result.term_test().pvalue == 0.001
    assert "img" in result.summary(full=True).as_text()


def test_sparse_factors_have_exact_zeros_and_no_wald_tests():
    truth = np.zeros((8, 6, 5))
    truth[2:4, 1:3, :2] = 1
    result = fit("y ~ age + cp(img, 1, penalty=scad(0.4))", simulate(200, coef=truth))
    assert np.array_equal(result.tensors["img"].coef != 0, truth != 0)
    assert np.count_nonzero(result.tensors["img"].factors[0]) == 2
    assert result.pvalues.isna().all() and np.isnan(result.tensors["img"].pvalues).all()
    assert "no standard errors or Wald p-values" in " ".join(result.summary().as_text().split())
    with pytest.raises(tg.InvalidTestError, match="no Wald tests"):
        result.t_test("age = 0")


def test_basis_pursuit_finds_a_spike_and_a_wave():
    wave = np.cos(np.pi * np.outer(np.arange(8) + 0.5, np.arange(8)) / 8)
    atoms = np.hstack([np.eye(8), wave / np.linalg.norm(wave, axis=0)])
    core = np.zeros((16, 16))
    core[2, 5], core[9, 11] = 4, -4
    data = simulate(100, coef=atoms @ core @ atoms.T)
    result = fit_term(
        data, tg.tucker(data["img"], "full", basis=[atoms, atoms], penalty=tg.mcp(0.5), name="img")
    )
    assert np.array_equal(result.tensors["img"].core != 0, core != 0)
    assert_close(result.tensors["img"].core, core, 0.1)


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: tg.ridge(-1), "at least 0"),
        (lambda: tg.lasso(np.nan), "alpha"),
        (lambda: tg.lasso("big"), "alpha"),
        (lambda: tg.scad(1, a=2), "greater than 2"),
        (lambda: tg.mcp(1, gamma=1), "greater than 1"),
        (lambda: tg.power(1, exponent=3), r"\(0, 2\]"),
        (lambda: tg.elastic_net(1, l1_ratio=2), "between 0 and 1"),
        (lambda: tg.ridge(1, on="factors"), "'core' or 'all'"),
        (lambda: tg.smooth(length=-1), "length"),
        (
            lambda: tg.glm("y ~ tucker(img, 1, penalty=smooth(modes=[3]))", simulate()),
            "count from 0",
        ),
    ],
)
def test_bad_penalties_are_refused_at_once(make, words):
    with pytest.raises(tg.InputError, match=words):
        make()
