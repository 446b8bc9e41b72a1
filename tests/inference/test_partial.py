"""What the partial tests offer. Their error rates are in test_wrong_ranks.py."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from rank_studies import blurred, heard, signal
from studies import assert_close, fit, simulate

import tensorglm as tg
from tensorglm._inference import kernels, residuals
from tensorglm._inference.kernels import STRENGTHS, Kernel, Spectrum

pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.TensorGLMWarning")
FORMULA = "y ~ score + tucker(img, 1)"


@pytest.fixture(scope="module")
def data():
    """Three places matter. The score and the later scan follow them, and do not matter."""
    rng = np.random.default_rng(1)
    img, noise = blurred(300, rng), rng.standard_normal((3, 300))
    return {
        "img": img,
        "later": img + 0.3 * blurred(300, rng),
        "score": signal(img, 3) + noise[0],
        "age": noise[1],
        "y": signal(img, 3) + 0.5 * noise[1] + noise[2],
        "site": np.arange(300) % 4,
        "w": rng.integers(1, 4, 300),
    }


@pytest.fixture(scope="module")
def result(data):
    return fit("y ~ score + age + C(site) + tucker(img, 1)", data)


@pytest.mark.parametrize(
    "route",
    [
        lambda r: r.pvalues,
        lambda r: r.conf_int(),
        lambda r: r.summary(),
        lambda r: r.t_test("score = 0"),
        lambda r: r.t_test("2 * score = 0.01"),
        lambda r: r.f_test("score = 0, C(site)[T.1] = 0"),
        lambda r: r.wald_test_terms(),
    ],
)
def test_every_route_to_a_false_wald_rejection_warns(result, route, tmp_path):
    result.save(tmp_path / "model.tgm")
    for each in (result, tg.load(tmp_path / "model.tgm")):
        with pytest.warns(tg.InferenceWarning, match=r"Report partial_test"):
            route(each)


def test_false_likelihood_ratios_warn(data):
    small = fit("y ~ tucker(img, 1)", data)
    with pytest.warns(tg.InferenceWarning, match="Report partial_test"):
        assert fit(FORMULA, data).compare_lr_test(small).pvalue < 0.01
    with pytest.warns(tg.InferenceWarning, match="Report partial_test"):
        tg.anova(small, fit(FORMULA, data))
    both = fit("y ~ tucker(img, 1) + tucker(later, 1)", data, n_starts=1, tol=1e-3)
    with pytest.warns(tg.InferenceWarning, match="Report term_test"):
        assert both.compare_lr_test(small, n_resamples=19).pvalue == 0.05


def test_the_check_waits_for_a_p_value_and_spares_a_true_effect(data, result, monkeypatch):
    assert not heard(lambda: result.t_test("age = 0"))[1]
    monkeypatch.setattr(kernels, "_kernel", None)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert tg.glm(FORMULA, data).fit(n_starts=1).bse["score"] > 0


def test_the_table_the_summary_and_a_file_agree(result, tmp_path):
    table, test = result.partial_tests(), result.partial_test("age")
    assert table.loc["C(site)", "df"] == 3 and table.loc["img", "pvalue"] == 0.001
    assert table.loc["score", "pvalue"] > 0.05 > test.pvalue
    assert_close(table.loc["age", ["conf_low", "conf_high"]], test.conf_int())
    shown = {row[0]: row[-1] for row in result.summary().tables[1].data}
    assert shown["score"] == f"{table.loc['score', 'pvalue']:.3f}" and shown["Intercept"] == "-"
    result.save(tmp_path / "model.tgm")
    assert tg.load(tmp_path / "model.tgm").partial_tests().equals(table)


def test_the_interval_ends_at_zero_at_the_p_value(result):
    test = result.partial_test("C(site)[T.2]")
    assert np.abs(test.conf_int(test.pvalue)).min() < 1e-8


def test_the_answer_depends_on_no_rank_penalty_or_unit(data):
    expected = fit(FORMULA, data).partial_test("score")
    other = data | {"img": 1e4 * data["img"] + 7, "score": 10 * data["score"] + 3}
    for term in ("cp(img, 2, penalty=lasso(10))", "tucker(img, 'full', penalty=ridge(1))"):
        test = fit(f"y ~ score + {term}", other, n_starts=1, maxiter=2).partial_test("score")
        assert_close([test.pvalue, 10 * test.effect], [expected.pvalue, expected.effect])


def test_weights_are_rows_and_an_offset_is_a_shift(data):
    rows = np.repeat(np.arange(300), data["w"])
    weighted = fit(FORMULA, data, model={"freq_weights": "w"}).partial_test("score")
    repeated = fit(FORMULA, {k: v[rows] for k, v in data.items()}).partial_test("score")
    assert_close([weighted.effect, weighted.sd], [repeated.effect, repeated.sd], 0.02)
    offset = fit(FORMULA, data, model={"offset": "age"}).partial_test("score")
    shifted = fit(FORMULA, data | {"y": data["y"] - data["age"]}).partial_test("score")
    assert offset.pvalue == pytest.approx(shifted.pvalue)


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial", "gamma"])
def test_an_independent_covariate_has_about_its_wald_estimate(family):
    data = simulate(600, (4, 3), 1, family=family, signal=1)
    result = fit("y ~ age + sex + tucker(img, 1)", data, family)
    test = result.partial_test("age")
    assert abs(test.effect - result.params["age"]) < result.bse["age"]
    assert test.sd == pytest.approx(result.bse["age"], rel=0.2)


def test_what_cannot_be_tested_is_explained(data, result):
    total = data | {"score": data["img"].sum(axis=(1, 2))}
    with pytest.raises(tg.InvalidTestError, match="the arrays determine this covariate"):
        fit(FORMULA, total).partial_test("score")
    with pytest.raises(tg.InvalidTestError, match="same for every subject"):
        result.partial_test("Intercept")
    with pytest.raises(tg.InputError, match="no covariate or tensor term 'height'"):
        result.partial_test("height")
    with pytest.raises(tg.InvalidTestError, match="full rank"):
        fit("y ~ tucker(img, 'full')", data).lack_of_fit_test()


def test_the_summary_says_when_the_wald_test_is_only_the_more_precise():
    data = simulate(340, (30, 30), 1, signal=6)
    text = " ".join(str(fit("y ~ age + sex + tucker(img, 1)", data).summary()).split())
    assert "Only the Wald test finds 'age'" in text and "Warnings" not in text


@pytest.mark.parametrize("clusters", [None, 40, 150])
def test_pools_keep_the_statistic_and_its_distribution(data, clusters, monkeypatch):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(300) % (clusters or 1)}}
    noise = data | {"y": data["age"]}
    result = fit(FORMULA, noise, n_starts=1, maxiter=1, **(options if clusters else {}))
    plain = result.term_test(n_resamples=2000)
    monkeypatch.setattr(residuals, "POOLED_FROM", 0)
    monkeypatch.setattr(residuals, "_MOST_POOLS", 100)
    test = result.term_test(n_resamples=2000)
    assert test.method.endswith("in 100 pools") == (clusters != 40)
    assert test.statistic == pytest.approx(plain.statistic, rel=1e-4)
    assert test.null_distribution.mean() == pytest.approx(plain.null_distribution.mean(), rel=0.15)


def test_a_store_gives_what_memory_gives(data, tmp_path, monkeypatch):
    zarr = pytest.importorskip("zarr")
    store = zarr.create_array(tmp_path / "img", data=data["img"], chunks=(32, 10, 10))
    monkeypatch.setattr(residuals, "POOLED_FROM", 0)
    monkeypatch.setattr(residuals, "_MOST_POOLS", 64)
    monkeypatch.setattr(kernels, "EXACT_SIZE", 0)
    monkeypatch.setattr(kernels, "SKETCH_WIDTH", 64)
    ours, theirs = (
        fit(FORMULA, data | {"img": img}, n_starts=1).partial_tests()
        for img in (store, data["img"])
    )
    assert "sketched" in ours["method"]["score"] and "pools" in ours["method"]["img"]
    assert_close(ours["statistic"], theirs["statistic"], 1e-4)


def test_a_profile_beside_many_covariates_is_that_of_a_direct_solve():
    """The second and third columns reuse what was kept for the first."""
    rng = np.random.default_rng(0)
    features, columns = rng.normal(size=(60, 25)), np.linalg.qr(rng.normal(size=(60, 20)))[0]
    spectrum = Spectrum([Kernel(features=features)], np.ones(1), 60)
    covariance = np.eye(60) + STRENGTHS[15] * features @ features.T
    for tested in range(3):
        fixed, column = np.delete(columns, tested, axis=1), columns[:, [tested]]
        criteria, _ = spectrum.profile(*map(spectrum.coordinates, (column, fixed)), 60)
        fit = sm.GLS(column, fixed, covariance).fit()
        determinants = (np.linalg.slogdet(m)[1] for m in (covariance, fit.normalized_cov_params))
        expected = 41 * np.log(fit.scale) + np.subtract(*determinants)
        np.testing.assert_allclose(criteria[15, 0], expected)
    assert spectrum.profile(*map(spectrum.coordinates, (column[:, :0], fixed)), 60)[0].size == 0
