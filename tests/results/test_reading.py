"""Effects, margins and influence against statsmodels and refits, and the check of the scans."""

import warnings
import zipfile

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.iolib.summary2 import summary_col
from studies import assert_close, fit, flat, simulate

import tensorglm as tg

FULL = 'y ~ age + sex + tucker(img, "full")'
FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "poisson": sm.families.Poisson(),
}


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def both(name, **options):
    data = simulate(200, (3, 2), 1, family=name.replace("probit", "binomial"), signal=0.3)
    exog = np.column_stack([np.ones(200), data["age"], data["sex"] == "M", flat(data["img"])])
    theirs = sm.GLM(data["y"], exog, FAMILIES[name]).fit(tol=1e-12, **options)
    return fit(FULL, data, FAMILIES[name], tol=1e-12, **options), theirs


@pytest.mark.parametrize("dummy", [False, True])
@pytest.mark.parametrize("name", FAMILIES)
def test_marginal_effects_are_statsmodels(name, dummy):
    ours, theirs = (each.get_margeff(dummy=dummy) for each in both(name))
    assert_close(ours.margeff, theirs.margeff[:2])
    assert_close(ours.margeff_se, theirs.margeff_se[:2], 1e-5)
    assert_close(ours.summary_frame(), theirs.summary_frame()[:2], 1e-5)


@pytest.mark.parametrize("observed", [False, True])
@pytest.mark.parametrize("name", FAMILIES)
def test_leverages_and_cooks_distances_are_statsmodels(name, observed):
    ours, theirs = (each.get_influence(observed=observed) for each in both(name))
    assert_close(ours.hat_matrix_diag, theirs.hat_matrix_diag, 1e-5)
    assert_close(ours.cooks_distance, theirs.cooks_distance, 1e-5)
    if name != "probit":
        shared = ["cooks_d", "standard_resid", "hat_diag", "dffits_internal"]
        assert_close(ours.summary_frame()[shared], theirs.summary_frame()[shared], 1e-5)
        assert_close(ours.dfbetas, theirs.dfbetas[:, :3], 1e-5)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ age + tucker(img, 1)", "gaussian"),
        ("y ~ age + tucker(img, 'full', penalty=ridge(0.3))", "gaussian"),
        ("I(y > 0) ~ age + tucker(img, 1, penalty=ridge(0.1))", "binomial"),
        ("grade ~ age + tucker(img, 'full', penalty=ridge(0.1))", "ordinal"),
        ("Surv(time, died) ~ age + tucker(img, 'full', penalty=ridge(0.1))", "cox"),
    ],
)
def test_the_most_influential_rows_are_those_that_refits_find(formula, family):
    data, n = simulate(50, (4, 3), 1), 50
    data |= {"grade": np.digitize(data["y"], [-1, 1]), "died": np.arange(n) % 5 > 0}
    data["time"] = np.random.default_rng(0).exponential(np.exp(-data["y"] / 2))
    result = fit(formula, data, family)
    iterate = result._analysis.sample().fit.solution.iterate
    linear, moves = result.predict(data, which="linear"), []
    for row in range(n):
        refit = fit(formula, data, family, model={"subset": np.arange(n) != row}, start=result)
        moves.append(
            iterate.working.weight.squares(
                (refit.predict(data, which="linear") - linear).to_numpy()
            )
        )
    found = result.get_influence().cooks_distance[0].nlargest(5).index
    assert len(set(found) & set(np.argsort(moves)[-5:])) >= 3


def test_influence_beside_random_effects_is_that_of_generalised_least_squares():
    data = simulate(60, (2, 2), 1) | {"site": np.arange(60) % 6}
    data["y"] += 2 * np.sin(data["site"])
    table = pd.DataFrame({**data, "img": list(data["img"])}, index=[f"s{i}" for i in range(60)])
    result = fit('y ~ age + tucker(img, "full") + (1 | site)', table)
    same = np.equal.outer(data["site"], data["site"])
    covariance = result.scale * np.eye(60) + result.variance_components["site"] * same
    exog, kept = np.c_[np.ones(60), data["age"], flat(data["img"])], np.arange(60) != 7
    whole = sm.GLS(data["y"], exog, covariance).fit()
    without = sm.GLS(data["y"][kept], exog[kept], covariance[kept][:, kept]).fit()
    influence = result.get_influence()
    assert_close(
        influence.dfbetas.loc["s7"] * result.bse[:2], (whole.params - without.params)[:2], 1e-4
    )
    named = {text.get_text() for text in influence.plot_influence().axes[0].texts}
    assert named == set(influence.cooks_distance[0].nlargest(5).index)


def test_each_row_of_effects_comes_from_the_test_to_report():
    data = simulate(400, (4, 3), 1, family="binomial") | {"dose": np.linspace(0, 1, 400)}
    result = fit("y ~ age + sex + s(dose) + tucker(img, 1)", data, "binomial")
    table, test = result.effects(), result.partial_test("age")
    assert list(table.index) == ["Intercept", "age", "sex[T.M]", "s(dose)"]
    assert list(table.loc["age"]) == [test.effect, *test.conf_int(), test.pvalue, test.method]
    assert table.loc["s(dose)", "pvalue"] == result.partial_test("s(dose)").pvalue
    assert_close(result.effects(exponentiate=True).iloc[:, :3], np.exp(table.iloc[:, :3]))
    assert f"{test.effect:.4f}" in str(result.summary())
    ours, theirs = both("poisson")
    expected = np.c_[np.exp(np.c_[theirs.params, theirs.conf_int()]), theirs.pvalues][:3]
    assert_close(ours.effects(exponentiate=True).iloc[:, :4], expected)
    with pytest.raises(tg.InputError, match="no ratio"):
        both("probit")[0].effects(exponentiate=True)


def test_a_factor_gets_its_joint_test_in_the_summary():
    data = simulate(150, (3, 2), 1) | {"site": np.array(list("abc") * 50)}
    for ranks, kind in (('"full"', "Wald p"), ("1", "partial p")):
        result = fit(f"y ~ site + tucker(img, {ranks})", data)
        header, row = result.summary().tables[-1].data
        assert header[-1] == kind and row[-1] == f"{result.partial_test('site').pvalue:.3f}"


def test_terms_add_up_to_the_predictor_and_results_go_into_summary_col():
    data = simulate(120, (3, 2), 1) | {"site": np.arange(120) % 6, "base": np.linspace(0, 1, 120)}
    data["y"] += np.sin(data["site"])
    result = fit("y ~ s(age) + sex + tucker(img, 1) + (1 | site)", data, model={"offset": "base"})
    terms = result.predict(data, which="terms")
    assert list(terms) == ["Intercept", "s(age)", "sex", "img", "(1 | site)", "(offset)"]
    assert_close(terms.sum(axis=1), result.predict(data, which="linear"))
    assert_close(terms["img"], np.tensordot(data["img"], result.tensors["img"].coef, 2))
    ours, theirs = both("gaussian")
    text = str(summary_col([ours, result], regressor_order=["age"], drop_omitted=True, stars=True))
    assert f"({theirs.bse[1]:.4f})" in text and f"{theirs.params[1]:.4f}" in text


def test_a_curve_needs_no_image_and_survives_saving(tmp_path):
    data = simulate(300, (3, 2), 1)
    data["y"] += data["age"] ** 2
    result = fit('y ~ age + I(age**2) + sex + tucker(img, "full")', data)
    values = np.array([-1.0, 0.0, 2.0])
    contrasts = np.c_[np.zeros(3), values, values**2, np.zeros(3)]
    expected = result.t_test(contrasts - contrasts.mean(axis=0))
    result.save(tmp_path / "model.tgm")
    for each in (result, loaded := tg.load(tmp_path / "model.tgm")):
        ax = each.plot_effect("age", values)
        assert_close(ax.lines[1].get_ydata(), expected.effect)
        drawn = np.unique(ax.collections[0].get_paths()[0].vertices[:, 1])
        assert_close(drawn, np.sort(expected.conf_int().ravel()))
    assert_close(loaded.plot_effect("sex").lines[1].get_ydata(), [0, result.params["sex[T.M]"]])
    with pytest.raises(tg.NoDataError, match="values="):
        loaded.plot_effect("age")
    with pytest.raises(tg.InputError, match="'height' alone"):
        result.plot_effect("height")


def test_an_average_has_curves_and_effects_but_no_leverages():
    result = fit("y ~ s(age) + sex + tensor(img)", simulate(150, (4, 3), 1))
    assert "taken as known" in result.plot_effect("age").get_title()
    assert "partial test" in result.plot_effect("sex").get_title()
    assert np.isfinite(result.effects().loc["sex[T.M]", "conf_low"])
    assert result.get_margeff().margeff_se.isna().all()
    with pytest.raises(tg.InvalidTestError, match="no leverages"):
        result.get_influence()


def far_scans(img):
    """The text of the warning, or None."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tg.downsize(img, None)
    return next((str(each.message) for each in caught if "far from" in str(each.message)), None)


@pytest.mark.parametrize(
    "spoil",
    [lambda x: 10 * x, lambda x: x / 1000, lambda x: 0 * x, lambda x: x[::-1], lambda x: x + 9],
)
def test_a_scan_of_another_size_or_pattern_is_named(spoil):
    img = np.random.default_rng(0).standard_normal((60, 8, 6)) + np.arange(8)[:, None]
    assert far_scans(img) is None
    img[17] = spoil(img[17])
    assert far_scans(img).startswith("1 of the 60") and "row 17" in far_scans(img)


def test_a_far_scan_is_kept_and_drawn_but_not_named_in_a_file(tmp_path):
    data = simulate(60, (6, 5), 1)
    data["img"][41] *= 10
    with pytest.warns(tg.DataWarning, match="row 41 has"):
        result = tg.glm("y ~ tucker(img, 1, penalty=ridge(1))", data).fit()
    assert result.nobs == 60
    result.report(tmp_path / "report.html")
    assert "far from the others may be faulty" in (tmp_path / "report.html").read_text("utf-8")
    result.save(tmp_path / "model.tgm", shareable=True)
    with zipfile.ZipFile(tmp_path / "model.tgm") as file:
        text = b"".join(file.read(name) for name in file.namelist() if name.endswith(".json"))
    assert b"far from the others" in text and b"row 41" not in text


@pytest.mark.parametrize("name", ["eeg", "hcp", "memory", "sugar"])
def test_clean_real_scans_are_left_alone_and_a_rescaled_one_is_not(shared, name):
    img = np.load(shared / "data" / name / f"{name}.npz")["X"].astype(float)
    assert int((far_scans(img) or "0").split()[0]) <= 0.01 * len(img)
    img[5] *= 10
    assert "row 5 " in far_scans(img)


def test_lesions_may_differ_a_thousandfold():
    rng = np.random.default_rng(1)
    lengths = np.rint(rng.lognormal(3, 1.8, 300))[:, None]
    starts, places = rng.integers(0, 5000, (300, 1)), np.arange(10_000)
    assert far_scans(1.0 * ((places >= starts) & (places < starts + lengths))) is None
