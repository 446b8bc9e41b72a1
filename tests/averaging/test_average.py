"""`tensor` finds each kind of B, in every kind of model, and flatters none."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter
from sklearn.linear_model import Ridge, RidgeCV

import tensorglm as tg
from tensorglm._fitting import averaging, krylov
from tensorglm._fitting.priors import Priors

SHAPE = (12, 10)


def study(kind="low rank", n=400, seed=0, noise=1.0):
    """Training data with the true image score, and 500 new subjects."""
    rng = np.random.default_rng(seed)
    coef = rng.standard_normal(SHAPE)
    if kind == "low rank":
        coef = np.outer(coef[:, 0], coef[0])
    elif kind == "smooth":
        coef = gaussian_filter(coef, 2.5)
    elif kind == "scattered":
        coef = 1.0 * (rng.permutation(coef.size).reshape(SHAPE) < 4)
    img, age = rng.standard_normal((n + 500, *SHAPE)), rng.standard_normal(n + 500)
    score = np.tensordot(img, coef / np.linalg.norm(coef), 2)
    y = 0.5 * age + score + noise * rng.standard_normal(n + 500)
    whole = {"y": y, "age": age, "img": img, "score": score, "site": np.arange(n + 500) % 20}
    return {k: v[:n] for k, v in whole.items()}, {k: v[n:] for k, v in whole.items()}


def agreement(result, new, name="img"):
    fitted = np.tensordot(new[name], result.tensors[name].coef, 2)
    return np.corrcoef(fitted, new["score"])[0, 1]


@pytest.fixture(scope="module")
def fitted():
    data, new = study()
    return data, new, tg.glm("y ~ age + tensor(img)", data).fit()


@pytest.mark.parametrize(
    ("kind", "leader", "lead"),
    [
        ("low rank", "Tucker", 0.06),
        ("smooth", "smooth", 0.06),
        ("scattered", "sparse", 0.08),
        ("dense", "ridge", -0.01),
    ],
)
def test_the_right_kind_leads_and_is_no_worse_than_ridge(kind, leader, lead):
    data, new = study(kind)
    result = tg.glm("y ~ age + tensor(img)", data).fit()
    flat = RidgeCV(np.logspace(0, 4, 20)).fit(
        data["img"].reshape(400, -1), data["y"] - 0.5 * data["age"]
    )
    baseline = np.corrcoef(flat.predict(new["img"].reshape(500, -1)), new["score"])[0, 1]
    assert agreement(result, new) > baseline + lead
    kinds = result.tensors["img"].candidates
    assert list(kinds) == ["kind", "weight", "deviance"]
    assert kinds["weight"].sum() == pytest.approx(1) and (kinds["weight"] >= 0).all()
    assert kinds.loc[kinds["kind"].str.contains(leader), "weight"].sum() > 0.5
    # The held-out deviance is that of new subjects, and not the lower one of the fit.
    error = np.mean((new["y"] - result.predict(new)) ** 2)
    assert kinds["deviance"].min() == pytest.approx(error, rel=0.2)


def test_at_one_strength_the_iteration_gives_scikit_learns_ridge(monkeypatch):
    monkeypatch.setattr(krylov, "_STRENGTHS", np.array([0.1, 0.1]))
    monkeypatch.setattr(krylov, "_SETTLED", 1e-6)
    monkeypatch.setattr(averaging._Search, "try_adaptive_kinds", lambda self: None)
    monkeypatch.setattr(Priors, "fixed", lambda self: {"ridge": self.ridge})
    data, weights = study("dense", n=90)[0], np.linspace(0.2, 3, 90)
    data["img"] = data["img"] + 1e3
    coef = tg.glm("y ~ age + tensor(img)", data, var_weights=weights).fit().tensors["img"].coef
    rows = (
        np.sqrt(weights)[:, None]
        * np.c_[np.ones(90), data["age"], data["y"], data["img"].reshape(90, -1)]
    )
    rest = rows[:, 2:] - rows[:, :2] @ np.linalg.lstsq(rows[:, :2], rows[:, 2:])[0]
    alpha = 0.1 * np.linalg.norm(rest[:, 1:], 2) ** 2
    expected = Ridge(alpha, fit_intercept=False).fit(rest[:, 1:], rest[:, 0]).coef_
    unit = coef.ravel() / np.linalg.norm(coef)
    np.testing.assert_allclose(unit, expected / np.linalg.norm(expected), atol=2e-3)


def test_the_result_is_one_linear_map(fitted):
    data, new, result = fitted
    by_hand = np.tensordot(new["img"], result.tensors["img"].coef, 2)
    by_hand += result.params["Intercept"] + result.params["age"] * new["age"]
    np.testing.assert_allclose(result.predict(new), by_hand, atol=1e-10)
    np.testing.assert_allclose(result.fittedvalues, result.predict(data), atol=1e-10)
    assert result.scale == pytest.approx(1, rel=0.2)
    assert 21 < result.tensors["img"].df < 60  # a rank-one map has 21 parameters, a full one 120


def test_neither_the_order_of_the_rows_nor_the_units_matter(fitted):
    data, new, result = fitted
    order = np.random.default_rng(1).permutation(400)
    other = {
        "y": 1e-5 * data["y"][order] + 3,
        "age": data["age"][order],
        "img": 1e20 * data["img"][order],
    }
    again = tg.glm("y ~ age + tensor(img)", other).fit().predict(new | {"img": 1e20 * new["img"]})
    np.testing.assert_allclose(1e5 * (again - 3), result.predict(new), atol=2e-3)


def test_noise_is_not_flattered():
    gains = []
    for seed in range(4):
        data = study(n=120, seed=seed)[0]
        data["y"] = np.random.default_rng(seed + 9).standard_normal(120)
        result = tg.glm("y ~ tensor(img)", data).fit()
        gains.append(1 - result.tensors["img"].candidates["deviance"].mean() / data["y"].var())
        assert result.predict(data).std() > 0
    assert np.mean(gains) < 0.01


def responses(data, rng):
    eta = 0.5 * data["age"] + data["score"]
    latent, times = eta + rng.logistic(size=len(eta)), rng.exponential(np.exp(-eta))
    return data | {
        "binary": latent > 0,
        "count": rng.poisson(np.exp(eta)),
        "spread": rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, len(eta))),
        "grade": np.digitize(latent, [-1.5, 0, 1.5]),
        "time": np.minimum(times, 2.0),
        "died": times < 2.0,
    }


@pytest.mark.filterwarnings("ignore::tensorglm.InferenceWarning")
@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("binary", "binomial"),
        ("count", "poisson"),
        ("spread", "negative_binomial"),
        ("grade", "ordinal"),
        ("Surv(time, died)", "cox"),
    ],
)
def test_every_family_finds_the_map_at_its_size(response, family):
    data, new = study(n=700)
    data = responses(data, np.random.default_rng(2))
    result = tg.glm(f"{response} ~ age + tensor(img)", data, family).fit()
    assert agreement(result, new) > 0.88
    score = np.tensordot(new["img"], result.tensors["img"].coef, 2)
    assert np.polyfit(score, new["score"], 1)[0] == pytest.approx(1, abs=0.2)
    assert result.params["age"] == pytest.approx(0.5, abs=0.2)
    if family == "negative_binomial":
        assert result.dispersion == pytest.approx(0.5, abs=0.2)


def test_beside_a_spline_and_random_effects_whose_variances_stay_honest():
    data, new = study("dense", n=300)
    effects = np.random.default_rng(3).normal(0, 2, 20)
    data["y"] = data["y"] + effects[data["site"]] + np.cos(2 * data["age"])
    # The site shows in the images too, and must not be learned from them.
    data["img"] = data["img"] + effects[data["site"], None, None]
    result = tg.glm("y ~ s(age) + tensor(img) + (1 | site)", data).fit()
    assert agreement(result, new) > 0.7
    assert result.scale == pytest.approx(1, abs=0.35)
    assert (
        result._record.description.exog_dfs[-1] > 0 and sum(result._record.description.exog_dfs) > 4
    )


def test_each_image_gets_its_own_strength_whatever_its_units():
    data, new = study()
    for each, seed in ((data, 4), (new, 5)):
        each["idle"] = 1e4 * np.random.default_rng(seed).standard_normal((len(each["y"]), 9, 8))
    result = tg.glm("y ~ age + tensor(idle) + tensor(img)", data).fit()
    assert agreement(result, new) > 0.94
    assert np.tensordot(new["idle"], result.tensors["idle"].coef, 2).std() < 0.15
    assert result.term_test("img").pvalue < 0.01 < result.term_test("idle").pvalue


def test_beside_a_tucker_term_and_in_an_interaction():
    data, new = study(n=500)
    rng = np.random.default_rng(6)
    data["other"], data["treated"] = rng.standard_normal((500, 5, 4)), rng.integers(2, size=500)
    data["y"] += 2 * data["other"][:, 1, 2] + (data["treated"] - 1) * data["score"]
    formula = "y ~ age + treated + treated:tensor(img) + tucker(other, 1, penalty=ridge())"
    result = tg.glm(formula, data).fit()
    coef = next(term.coef for name, term in result.tensors.items() if name != "other")
    assert np.corrcoef(np.tensordot(new["img"], coef, 2), new["score"])[0, 1] > 0.9
    assert result.tensors["other"].coef[1, 2] == pytest.approx(2, abs=0.2)
    assert result.tensors["other"].path is not None


@pytest.mark.filterwarnings("ignore::tensorglm.DataWarning")
def test_copies_of_a_subject_stay_in_one_fold():
    data = study(n=60)[0]
    data["y"] = np.random.default_rng(7).standard_normal(60)
    rows = np.tile(np.arange(60), 3)
    copies = {name: values[rows] for name, values in data.items()}
    # Scans that are only nearly the same are known to belong together by their cluster.
    copies["img"] = copies["img"] + 0.01 * np.random.default_rng(8).standard_normal((180, *SHAPE))
    model = tg.glm("y ~ tensor(img)", copies)
    apart = model.fit().tensors["img"].candidates["deviance"].min()
    together = model.fit(cov_type="cluster", cov_kwds={"groups": rows}).tensors["img"].candidates
    assert apart < 0.5 * data["y"].var() < 0.7 * together["deviance"].min()


def test_there_are_no_wald_intervals_and_the_errors_say_what_there_is(fitted):
    _, _, result = fitted
    term = result.tensors["img"]
    assert np.isnan(term.bse).all() and np.isnan(term.conf_int()).all()
    for call in (lambda: term.contrast(np.ones(SHAPE)), lambda: result.t_test("age = 0")):
        with pytest.raises(tg.InvalidTestError, match=r"average of fits.*regions\(\)"):
            call()
    test = result.partial_test("age")
    assert test.pvalue < 1e-4 and test.effect == pytest.approx(0.5, abs=0.2)
    summary = " ".join(str(result.summary()).split())
    assert "average of 8 kinds" in summary and "along modes 0 and 1" in summary
    assert "average of 8 kinds" in result.methods()


def test_saving_and_pickling_keep_the_average(fitted, tmp_path):
    _, new, result = fitted
    result.save(tmp_path / "model.tgm")
    for other in (tg.load(tmp_path / "model.tgm"), pickle.loads(pickle.dumps(result))):
        np.testing.assert_array_equal(other.predict(new), result.predict(new))
        pd.testing.assert_frame_equal(
            other.tensors["img"].candidates, result.tensors["img"].candidates
        )
        assert str(other.summary()) == str(result.summary())


def test_from_arrays_and_from_scikit_learn(fitted):
    data, new, result = fitted
    exog = np.c_[np.ones(400), data["age"]]
    arrays = tg.TensorGLM(data["y"], exog, tg.tensor(data["img"], name="img")).fit()
    np.testing.assert_allclose(arrays.tensors["img"].coef, result.tensors["img"].coef, atol=1e-8)
    estimator = tg.sklearn.TensorGLMRegressor(structure="tensor", shape=SHAPE, n_covariates=1)
    estimator.fit(np.c_[data["age"], data["img"].reshape(400, -1)], data["y"])
    np.testing.assert_allclose(estimator.coef_, result.tensors["img"].coef, atol=1e-8)
    with pytest.raises(tg.InputError, match="its own ranks"):
        estimator.set_params(alpha=1.0).fit(
            np.c_[new["age"], new["img"].reshape(500, -1)], new["y"]
        )


@pytest.mark.parametrize(
    ("n", "shape"), [(8, (4, 3)), (40, (1,)), (40, (3000,)), (40, (2, 2)), (30, (5, 1, 4, 3))]
)
def test_odd_shapes_and_few_subjects(n, shape):
    img = np.random.default_rng(0).standard_normal((n, *shape))
    data = {"y": 3 * img.reshape(n, -1)[:, 0] + 0.1 * np.sin(np.arange(n)), "img": img}
    result = tg.glm("y ~ tensor(img)", data).fit()
    assert np.argmax(result.tensors["img"].coef) == 0 and np.isfinite(result.scale)


def test_what_has_no_meaning_is_refused(fitted):
    model = fitted[2].model
    with pytest.raises(tg.InputError, match="no ranks to choose"):
        model.select_ranks()
    with pytest.raises(tg.InputError, match="already shrunk"):
        tg.glm("I(y > 0) ~ tensor(img)", fitted[0], "binomial").fit(bias_reduction=True)
    for options, message in [
        ("2", "no ranks"),
        ("ranks=2", "no option 'ranks'"),
        ("ordered=[2]", "names mode 2"),
        ("ordered='time'", "List the modes"),
        ("transform='log'", "is not known"),
    ]:
        with pytest.raises(tg.TensorGLMError, match=message):
            tg.glm(f"y ~ tensor(img, {options})", fitted[0])


def test_a_callers_own_tensor_and_a_column_of_that_name_keep_their_meaning(fitted):
    data = fitted[0] | {"tensor": fitted[0]["age"]}
    expected = tg.glm("y ~ age", data).fit().params.iloc[1]
    assert tg.glm("y ~ tensor", data).fit().params.iloc[1] == pytest.approx(expected)
    assert "img" in tg.glm("y ~ tensor + tensor(img)", data)._assembly.design.terms[0].name

    def tensor(values):
        return 2 * values

    assert tg.glm("y ~ tensor(age)", fitted[0]).fit().params.iloc[1] == pytest.approx(expected / 2)
    assert tg.glm("y ~ tg.tensor(img)", fitted[0]).exog_names == ["Intercept"]
