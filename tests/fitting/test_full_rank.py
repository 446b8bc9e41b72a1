"""Full-rank ridge and smoothing, in either space, against dense algebra and scikit-learn."""

import pickle
import tracemalloc

import dask.array as da
import h5py
import numpy as np
import pytest
import zarr
from scipy import optimize, special
from sklearn.linear_model import LogisticRegression, Ridge, RidgeCV
from studies import assert_close, fit, flat, kron, simulate

import tensorglm as tg
from tensorglm._analysis import analysis
from tensorglm._fitting import spans

SHAPES = {"narrow": (4, 3), "wide": (8, 6, 3)}
pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.TensorGLMWarning")
both = pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)


def study(shape, family="gaussian", n=70, seed=0):
    data = simulate(n, shape, 2, family=family, correlation=0.5, seed=seed)
    rng = np.random.default_rng(seed + 1)
    extras = {"w": rng.uniform(0.5, 2, n), "o": rng.normal(0, 0.2, n), "g": rng.normal(size=n)}
    return data | extras | {"img": data["img"] + 3, "b": rng.normal(size=(n, 3, 2))}


def smoothing(shape, length):
    steps = (np.diff(np.eye(p), axis=0) for p in shape)
    return kron([np.eye(d.shape[1]) + length * d.T @ d for d in steps])


def dense(data, penalty, weights=None):
    """The design, and n times the penalty's matrix."""
    design = np.column_stack([np.ones(len(data["y"])), data["age"], flat(data["img"])])
    return design, len(design) * np.pad(penalty, (2, 0))


@both
def test_gaussian_ridge_agrees_with_scikit_learn(shape):
    data = study(shape)
    result = fit("y ~ tucker(img, 'full', penalty=ridge(0.3))", data, model={"var_weights": "w"})
    peer = Ridge(70 * 0.3).fit(flat(data["img"]), data["y"], data["w"])
    assert_close(result.params, [peer.intercept_, *peer.coef_], 1e-9)


@both
def test_logistic_ridge_agrees_with_scikit_learn(shape):
    data = study(shape, "binomial")
    result = fit("y ~ tucker(img, 'full', penalty=ridge(0.1))", data, "binomial")
    peer = LogisticRegression(C=1 / 7, solver="newton-cholesky", tol=1e-12)
    peer.fit(flat(data["img"]), data["y"])
    assert_close(result.params, [*peer.intercept_, *peer.coef_[0]], 1e-7)


@both
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_smoothing_and_all_its_errors_equal_a_dense_generalised_ridge(shape, cov_type, tmp_path):
    data, arguments = study(shape), {"var_weights": "w", "offset": "o"}
    formula = "y ~ age + tucker(img, 'full', penalty=smooth(0.2, length=1.5))"
    result = fit(formula, data, model=arguments, cov_type=cov_type)
    design, penalty = dense(data, 0.2 * smoothing(shape, 1.5))
    weighted, y = design.T * data["w"], data["y"] - data["o"]
    inverse = np.linalg.inv(weighted @ design + penalty)
    params, df = inverse @ weighted @ y, np.trace(inverse @ weighted @ design)
    residuals = y - design @ params
    scale = (data["w"] @ residuals**2) / (70 - df)
    covariance = inverse * scale
    if cov_type == "HC0":
        covariance = inverse @ ((weighted * residuals**2) @ weighted.T + scale * penalty) @ inverse
    result.save(tmp_path / "model")
    weights, row = np.random.default_rng(2).normal(size=shape), np.cos(np.arange(len(params)))
    for each in (result, tg.load(tmp_path / "model"), pickle.loads(pickle.dumps(result))):
        term = each.tensors["img"]
        assert_close(each.params, params, 1e-8)
        assert_close(each.df_resid, 70 - df)
        assert_close(each.bse, np.sqrt(np.diag(covariance)))
        assert_close(term.bse.ravel(), np.sqrt(np.diag(covariance))[2:])
        assert_close(each.cov_params(), covariance)
        assert_close(
            term.contrast(weights).sd ** 2, weights.ravel() @ covariance[2:, 2:] @ weights.ravel()
        )
        assert_close(each.t_test(row).sd ** 2, row @ covariance @ row)
        assert_close(
            each.get_prediction(data).se_mean ** 2, np.diag(design @ covariance @ design.T)
        )


def test_several_terms_and_a_basis_are_the_same_in_either_space(monkeypatch):
    data = study((12, 10, 2), "poisson", n=50)
    basis = "[cells(2), dct(8), None]"
    terms = f"g * tucker(img, 'full', basis={basis}, penalty=ridge(0.5)) + tucker(b, 1)"
    data["img"] = np.repeat(data["img"], 2, axis=1)
    spanned = fit(f"y ~ age + {terms}", data, "poisson", tol=1e-14)
    monkeypatch.setattr(spans, "RowSpan", lambda arrays: None)
    plain = fit(f"y ~ age + {terms}", data, "poisson", tol=1e-14)
    assert spanned._record.estimate.subspaces[0] and not any(plain._record.estimate.subspaces)
    assert_close(spanned.cov_params(), plain.cov_params())
    for name, term in spanned.tensors.items():
        other = plain.tensors[name]
        for ours, theirs in [(term.coef, other.coef), (term.bse, other.bse), (term.df, other.df)]:
            assert_close(ours, theirs, 1e-5)
    peaks = [
        r.tensors["img"]._analysis.voxels.largest_z(r.tensors["img"].bse, None, 2000, 0)
        for r in (spanned, plain)
    ]
    assert_close(*np.quantile(peaks, [0.5, 0.9], axis=1).T, 0.03)


@both
@pytest.mark.parametrize("penalty", ["ridge()", "smooth(length=1.5)"])
def test_reml_maximises_the_dense_restricted_likelihood(shape, penalty):
    data = study(shape, n=90)
    data["y"] = data["y"] + 2 * data["g"]
    result = fit(f"y ~ age + tucker(img, 'full', penalty={penalty})", data, tune="reml")
    x, fixed = flat(data["img"]), np.column_stack([np.ones(90), data["age"]])
    gram = x @ np.linalg.solve(smoothing(shape, 1.5 * ("smooth" in penalty)), x.T)

    def loss(log_alpha):
        inverse = np.linalg.inv(np.eye(90) + gram / (90 * np.exp(log_alpha)))
        within = fixed.T @ inverse @ fixed
        maker = inverse - inverse @ fixed @ np.linalg.solve(within, fixed.T @ inverse)
        determinants = np.linalg.slogdet(within)[1] - np.linalg.slogdet(inverse)[1]
        return determinants + 88 * np.log(data["y"] @ maker @ data["y"])

    best = optimize.minimize_scalar(loss, bounds=(-8, 6), method="bounded", options={"xatol": 1e-9})
    assert_close(result.tensors["img"].alpha, np.exp(best.x), 1e-4)
    assert "restricted maximum likelihood" in result.methods()


@both
def test_logistic_reml_maximises_laplaces_approximation(shape):
    data = study(shape, "binomial", n=120)
    result = fit("y ~ age + tucker(img, 'full', penalty=ridge())", data, "binomial", tune="reml")
    size = flat(data["img"]).shape[1]

    def loss(log_alpha):
        design, penalty = dense(data, np.exp(log_alpha) * np.eye(size))
        params = np.zeros(size + 2)
        for _ in range(15):
            mu = special.expit(design @ params)
            hessian = design.T * (mu * (1 - mu)) @ design + penalty
            params += np.linalg.solve(hessian, design.T @ (data["y"] - mu) - penalty @ params)
        deviance = -2 * np.log(np.where(data["y"], mu, 1 - mu)).sum()
        return (
            deviance + params @ penalty @ params + np.linalg.slogdet(hessian)[1] - size * log_alpha
        )

    best = optimize.minimize_scalar(loss, bounds=(-6, 3), method="bounded")
    assert_close(result.tensors["img"].alpha, np.exp(best.x), 3e-3)


@both
def test_leaving_one_out_agrees_with_scikit_learn(shape):
    data = study(shape)
    tune = "loo" if shape == SHAPES["narrow"] else None
    path = fit("y ~ tucker(img, 'full', penalty=ridge())", data, tune=tune).tensors["img"].path
    peer = RidgeCV(70 * path["alpha"].to_numpy(), store_cv_results=True)
    errors = peer.fit(flat(data["img"]), data["y"]).cv_results_.mean(axis=0)
    np.testing.assert_allclose(path["loo"], errors, rtol=1e-5)


def test_a_path_stops_short_of_passing_through_every_subject():
    rng = np.random.default_rng(0)
    img = rng.standard_normal((12, 20, 20)) + 3 * rng.standard_normal((12, 1, 1))
    data = {"y": img.mean(axis=(1, 2)), "age": rng.standard_normal(12), "img": img}
    tuned = fit("y ~ age + tucker(img, 'full', penalty=ridge())", data)
    assert 0.1 < tuned.df_resid < 1 and np.isfinite(tuned.bse).all()
    given = fit("y ~ age + tucker(img, 'full', penalty=ridge(1e-12))", data)
    assert given.bse.isna().all() and "every subject" in " ".join(str(given.summary()).split())


def test_reml_needs_a_quadratic_penalty():
    with pytest.raises(tg.InputError, match="needs a quadratic penalty"):
        fit("y ~ tucker(img, 1, penalty=lasso())", simulate(), tune="reml")


@pytest.mark.parametrize("tune", ["gcv", "bic", "cv"])
def test_the_spectral_path_is_that_of_separate_fits(tune, monkeypatch):
    data, formula = study((8, 6, 3), n=100), "y ~ age + tucker(img, 'full', penalty=ridge())"
    quick = fit(formula, data, model={"var_weights": "w"}, tune=tune).tensors["img"]
    monkeypatch.setattr("tensorglm._fitting.tuning.is_exact", lambda *_: False)
    slow = fit(formula, data, model={"var_weights": "w"}, tune=tune).tensors["img"]
    assert_close(quick.path[:6], slow.path[:6])
    assert_close(quick.coef, slow.coef, 1e-5)


def test_stores_give_the_same_fit_however_they_are_chunked(tmp_path):
    data, formula = study((8, 6, 3)), "y ~ age + tucker(img, 'full', penalty=smooth())"
    expected = fit(formula, data).tensors["img"]
    with h5py.File(tmp_path / "x.h5", "w") as file:
        for store in (
            zarr.create_array({}, data=data["img"], chunks=(70, 2, 2, 1)),
            file.create_dataset("x", data=data["img"], chunks=(3, 8, 6, 3)),
            da.from_array(data["img"], (16, 3, 6, 2)),
        ):
            term = fit(formula, data | {"img": store}).tensors["img"]
            assert_close(term.coef, expected.coef, 1e-8)
            assert_close(term.bse, expected.bse, 1e-8)


def test_many_voxels_need_no_square_of_them(tmp_path):
    data = simulate(30, (40, 30, 25), 1)
    tracemalloc.start()
    result = fit("y ~ age + tucker(img, 'full', penalty=ridge(10))", data)
    term, errors = result.tensors["img"], result.bse
    assert np.isfinite(term.bse).all() and term.contrast(np.ones(term.shape)).sd > 0
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6 and len(errors) == 30_002

    result.save(tmp_path / "model")
    loaded = tg.load(tmp_path / "model")
    assert str(loaded.summary()) == str(result.summary())
    assert_close(loaded.bse, errors, 1e-12)
    assert_close(loaded.tensors["img"].tvalues, term.tvalues, 1e-12)
    assert_close(loaded.predict(data), result.fittedvalues, 1e-10)
    assert loaded.t_test("age = 0").pvalue == pytest.approx(result.pvalues["age"])
    loaded.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (tmp_path / "model").read_bytes()
    term = loaded.tensors["img"]
    for ask in (lambda: term.contrast(term.coef), lambda: loaded.get_prediction(data)):
        with pytest.raises(tg.NoDataError, match="too large to save"):
            ask()


def test_a_large_term_leaves_the_other_terms_their_covariance(monkeypatch, tmp_path):
    monkeypatch.setattr(analysis, "_ROOM", 1000)
    result = fit("y ~ tucker(img, 'full', penalty=ridge(1)) + tucker(b, 1)", study((8, 6, 3)))
    result.save(tmp_path / "model")
    loaded = tg.load(tmp_path / "model")
    assert_close(loaded.bse, result.bse)
    assert_close(*(r.tensors["b"].contrast(np.ones((3, 2))).sd for r in (loaded, result)))
    with pytest.raises(tg.NoDataError):
        loaded.cov_params()


@pytest.mark.parametrize(
    ("family", "penalty"),
    [("gaussian", "ridge()"), ("binomial", "smooth(0.05)"), ("poisson", "ridge()")],
)
def test_the_iterative_solve_comes_close_to_the_exact_one(family, penalty, monkeypatch):
    data = study((10, 9, 8), family, n=500)
    data["age"] = data["age"] + data["img"][:, 0, 0, 0]
    formula = f"y ~ age + tucker(img, 'full', penalty={penalty})"
    tuned = fit(formula, data, family, tune="reml")
    monkeypatch.setattr(spans, "MOST_SUBJECTS", 10)
    monkeypatch.setattr(spans, "MAX_PARAMETERS", 10)
    result = fit(formula, data, family)
    term = result.tensors["img"]
    assert result.converged and "solved iteratively" in " ".join(
        str(result.summary(tests=False)).split()
    )
    assert result._record.estimate.subspaces[0]._span.size < 300
    assert term.alpha == pytest.approx(tuned.tensors["img"].alpha, rel=0.2)
    if penalty == "ridge()":
        with pytest.raises(tg.LimitError, match="too many to cross-validate"):
            fit(formula, data, family, tune="cv")
    monkeypatch.undo()
    exact = fit(formula.replace("ridge()", f"ridge({term.alpha})"), data, family)
    other = exact.tensors["img"]
    assert_close(term.coef, other.coef, 1e-3)
    assert term.df == pytest.approx(other.df, rel=0.06)
    errors = [r.bse[:2] / np.sqrt(r.scale) for r in (result, exact)]
    assert_close(errors[0] / errors[1], [1, 1], 1e-4)
    ratios = term.bse / other.bse * np.sqrt(exact.scale / result.scale)
    assert abs(ratios.mean() - 1) < 0.01 and ratios.std() < 0.06
