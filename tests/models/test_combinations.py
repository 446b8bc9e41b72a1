"""Each model with penalties, tests, regions, validation, files and the command line."""

import pickle
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from model_studies import study
from studies import assert_close, fit, warned

import tensorglm as tg
from tensorglm._cli import main
from tensorglm._fitting import Options, best_fit
from tensorglm._fitting.criteria import Criterion

pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.TensorGLMWarning")


def table(n=240):
    """Symmetric 6 x 6 arrays, of which one pair of nodes matters."""
    data, rng = study(n), np.random.default_rng(0)
    img = rng.standard_normal((n, 6, 6))
    img[:, 0, 1] = img[:, 1, 0] = 2 * data["v0"]
    return data.assign(img=list(img + img.swapaxes(1, 2)), name="p-" + data["person"].astype(str))


DATA = table()
MODELS = {
    "sites": ("y ~ age + (1 | site) + tucker(img, {})", "gaussian", {}),
    "people": ("y ~ age + time + (1 + time || name) + tucker(img, {})", "gaussian", {}),
    "slopes": ("y ~ age + time + (1 + time | name) + tucker(img, {})", "gaussian", {}),
    "spline": ("sick ~ age + s(v1) + tucker(img, {})", "binomial", {}),
    "spline sites": ("y ~ age + s(v1, by=C(sex)) + (1 | site) + tucker(img, {})", "gaussian", {}),
    "logistic people": ("sick ~ age + (1 | name) + tucker(img, {})", "binomial", {}),
    "counts": ("count ~ age + (1 | site) + tucker(img, {})", "negative_binomial", {}),
    "ordinal": ("grade ~ age + tucker(img, {})", "ordinal", {}),
    "ordinal people": ("grade ~ age + (1 | name) + tucker(img, {})", "ordinal", {}),
    "cox": ("Surv(days, died) ~ age + strata(sex) + tucker(img, {})", "cox", {}),
    "frailty": ("Surv(days, died) ~ age + (1 | site) + tucker(img, {})", "cox", {}),
    "symmetric": ("y ~ age + tucker(img, {}, symmetric=True)", "gaussian", {}),
    "firth": ("sick ~ age + tucker(img, {})", "binomial", {"bias_reduction": True}),
    "firth ordinal": ("grade ~ age + tucker(img, {})", "ordinal", {"bias_reduction": True}),
    "firth frailty": (
        "Surv(days, died) ~ age + (1 | site) + tucker(img, {})",
        "cox",
        {"bias_reduction": True},
    ),
}
each_model = pytest.mark.parametrize("name", MODELS)


def fitted(name, term="2, penalty=ridge(0.05)", data=DATA, **more):
    formula, family, options = MODELS[name]
    return fit(formula.format(term), data, family, **options | more)


@each_model
def test_the_effect_is_found_and_placed(name):
    result = fitted(name)
    assert result.term_test().pvalue < 0.01
    assert result.partial_test("age").pvalue < 0.05
    atlas = np.triu(np.add.outer(np.arange(6) // 2, np.arange(6) // 2) + 1, 1)
    found = result.tensors["img"].regions(atlas + atlas.T).table
    assert found.loc[found["pvalue"].idxmin(), "label"] == 1


@each_model
def test_a_saved_model_answers_as_the_fit_does(name, tmp_path):
    result = fitted(name)
    result.save(tmp_path / "model.tgm", random_effects=True)
    for other in (tg.load(tmp_path / "model.tgm"), pickle.loads(pickle.dumps(result))):
        assert str(other.summary()) == str(result.summary())
        assert other.methods() == result.methods()
        assert_close(other.predict(DATA), result.fittedvalues, 1e-8)
        assert_close(other.conf_int(), result.conf_int(), 1e-10)
        if "died" in MODELS[name][0]:
            assert_close(other.survival(DATA, [1, 5]), result.survival(None, [1, 5]), 1e-10)


@pytest.mark.parametrize(
    ("name", "term"),
    [
        *((name, '"full", penalty=ridge()') for name in MODELS),
        *((name, '"cv"') for name in ("sites", "cox", "symmetric")),
        *((name, '"auto"') for name in ("people", "ordinal", "symmetric", "firth")),
        *((name, "1, penalty=lasso(0.01)") for name in ("sites", "ordinal", "cox", "symmetric")),
    ],
)
def test_choices_from_the_data_follow_the_signal(name, term):
    coef = fitted(name, term).tensors["img"].coef
    assert np.corrcoef(np.tensordot(np.stack(DATA["img"]), coef, 2), DATA["v0"])[0, 1] > 0.5


@pytest.mark.parametrize(
    "name", ["sites", "slopes", "spline", "ordinal", "cox", "symmetric", "firth"]
)
def test_cross_validation_equals_a_loop(name):
    formula, family, options = MODELS[name]
    halves = np.arange(240) < 120
    folds = [(np.flatnonzero(half), np.flatnonzero(~half)) for half in (halves, ~halves)]
    model = tg.glm(formula.format("2, penalty=ridge(0.05)"), DATA, family)
    found = model.cross_validate(folds, **options)
    for train, test in folds:
        expected = fitted(name, data=DATA.iloc[train]).predict(DATA.iloc[test])
        assert_close(found.predictions.iloc[test, 0], expected, 1e-4)
    assert found.scores.loc["difference"].iloc[1] > 0


@pytest.mark.parametrize("name", ["sites", "people", "logistic people", "ordinal people"])
def test_leaving_one_out_of_a_mixed_model_equals_refits(name):
    """At the fit's variances. The formula is exact for least squares, and otherwise one step."""
    solution = (
        fitted(name, '"full", penalty=ridge(0.05)', DATA[:80])._analysis.sample().fit.solution
    )
    problem, rows, total = solution.problem, np.arange(80), 0.0
    for row in rows:
        # A strength is for each observation, so fewer of them need more of it.
        penalty = problem.terms[0].penalty._with(alpha=0.05 * 80 / 79)
        refit = best_fit(problem.take(rows[rows != row]).changed(0, penalty=penalty), Options())
        total += refit.iterate.held_out_deviances(problem.take(rows[[row]])).sum()
    exact = problem.response.family.least_squares
    assert_close(Criterion("loo").score(solution, [], []), total / 80, 1e-8 if exact else 0.05)
    assert fitted(name, '"full", penalty=ridge()', tune="gcv").tensors["img"].coef[0, 1] > 0


def test_people_stay_out_of_a_file_unless_asked_for(tmp_path):
    result = fitted("people")
    result.save(tmp_path / "model.tgm")
    assert b"p-17" not in zipfile.ZipFile(tmp_path / "model.tgm").read("manifest.json")
    loaded = tg.load(tmp_path / "model.tgm")
    pd.testing.assert_series_equal(loaded.variance_components, result.variance_components)
    with pytest.warns(tg.DataWarning, match="without its random effects, so 'name' is not used"):
        assert_close(loaded.predict(DATA), result.predict(DATA.assign(name="new")), 1e-10)
    with warnings.catch_warnings(action="error"):
        loaded.predict(DATA.drop(columns="name"))
    assert "predicted at zero" in " ".join(str(loaded.summary()).split())
    with pytest.raises(tg.NoDataError, match="random_effects=True"):
        _ = loaded.random_effects


def test_a_variance_of_zero_is_reported_and_changes_nothing():
    data = DATA.assign(y=DATA["y"] - DATA.groupby("site")["y"].transform("mean"))
    result, plain = fit("y ~ time + (1 | site)", data), fit("y ~ time", data)
    assert result.variance_components["site"] == 0 and not result.warnings
    assert "estimated as zero" in str(result.summary())
    assert_close(result.conf_int(), plain.conf_int())


@pytest.mark.parametrize("size", [20, 3])
def test_groups_that_shift_both_images_and_outcomes_are_not_an_effect(size):
    rejected = []
    for seed in range(12):
        rng, group = np.random.default_rng(seed), np.arange(240) // size
        shift = rng.standard_normal(240)[group]
        img = shift[:, None, None] + rng.standard_normal((240, 3, 3))
        data = {"y": shift + rng.standard_normal(240), "img": img, "group": group}
        result = fit("y ~ (1 | group) + tucker(img, 1)", data, n_starts=1)
        rejected.append(result.term_test(n_resamples=99).pvalue <= 0.05)
    assert sum(rejected) <= 2
    assert "take those groups as fixed" in " ".join(str(result.summary(tests=False)).split())


def test_groups_that_shift_one_image_and_the_outcome_lend_nothing_to_a_second():
    rejected = []
    for seed in range(10):
        rng, group = np.random.default_rng(seed), np.arange(300) // 3
        shift, (own, other) = rng.standard_normal(300)[group], rng.standard_normal((2, 300, 3, 3))
        data = {"a": shift[:, None, None] + own, "b": own + other / 2, "group": group}
        data["y"] = 2 * shift + own[:, 0, 0] + rng.standard_normal(300)
        terms = "tucker(a, 1, penalty=ridge(9)) + tucker(b, 1, penalty=ridge(9))"
        result = fit(f"y ~ (1 | group) + {terms}", data, n_starts=1)
        rejected.append(result.term_test("b", n_resamples=99).pvalue <= 0.05)
    assert sum(rejected) <= 2


def test_one_scan_for_several_visits_is_tested_between_people():
    data = DATA.assign(img=list(np.stack(DATA["img"])[DATA["person"] * 4]))
    result = fitted("people", data=data)
    assert result.term_test().method == "score, sign flips by cluster"
    assert "hardly varies within name" in " ".join(str(result.summary()).split())
    assert not warned(result, "same scan")


@pytest.mark.parametrize("name", ["ordinal", "cox", "sites"])
def test_replication_in_a_study_with_its_own_groups(name):
    new = DATA[120:].assign(sex=DATA["sex"] + 5, site=DATA["site"] + 20)
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}} if name == "sites" else {}
    first = fitted(name, data=DATA[:120])
    found = first.replication_test(new, **clusters).loc["pattern", "effect"]
    new["score"] = np.tensordot(np.stack(new["img"]), first.tensors["img"].coef, 2)
    formula = MODELS[name][0].replace("tucker(img, {})", "score").replace("(1 | site) + ", "")
    assert found == pytest.approx(fit(formula, new, MODELS[name][1]).params["score"], rel=1e-5)


def test_two_survival_studies_are_compared_with_a_baseline_each():
    slower = DATA[120:].assign(days=5 * DATA["days"])
    first = fitted("cox", data=DATA[:120])
    assert first.homogeneity_test(fitted("cox", data=slower)).pvalue > 0.05
    reversed_ = slower.assign(img=[-x for x in slower["img"]])
    assert first.homogeneity_test(fitted("cox", data=reversed_)).pvalue < 0.01


@pytest.mark.parametrize("name", ["ordinal", "cox", "firth"])
def test_a_covariate_that_separates_gets_no_narrow_interval(name, tmp_path):
    top = DATA["grade"] == DATA["grade"].max()
    extreme = {"ordinal": top, "firth": DATA["sick"] == 1}.get(name, DATA["died"] == 0)
    result = fitted(name, data=DATA.assign(age=1.0 * (extreme & (extreme.cumsum() <= 15))))
    assert result.separated == bool(warned(result, "Separation")) == (name != "firth")
    result.save(tmp_path / "model.tgm")
    for test in (each.partial_test("age") for each in (result, tg.load(tmp_path / "model.tgm"))):
        assert test.pvalue < 0.05 and np.isinf([test.effect, *test.conf_int()]).all()
    assert np.isfinite(fitted(name).partial_test("age").conf_int()).all()


@pytest.mark.parametrize("name", ["ordinal", "ordinal people"])
def test_two_ordinal_studies_are_compared_with_thresholds_each(name):
    coarser = DATA[120:].assign(grade=DATA["grade"].clip(1, 3))
    first = fitted(name, data=DATA[:120])
    assert first.homogeneity_test(fitted(name, data=coarser)).pvalue > 0.05
    reversed_ = coarser.assign(img=[-x for x in coarser["img"]])
    assert first.homogeneity_test(fitted(name, data=reversed_)).pvalue < 0.05


def test_two_ordinal_studies_of_two_levels_have_the_ratio_of_logistic_ones():
    def ratio(family):
        halves = study()[:120], study()[120:]
        one, other = (fit("sick ~ age + tucker(img, 'full')", half, family) for half in halves)
        return one.homogeneity_test(other, method="lr").statistic

    assert ratio("ordinal") == pytest.approx(ratio("binomial"), rel=1e-6)


def test_leaving_out_an_ordinal_row_chooses_as_refitting_without_it_does():
    data, formula = DATA[:80], "grade ~ age + tucker(img, 'full', penalty=ridge())"
    each = [(np.delete(np.arange(80), row), [row]) for row in range(80)]
    quick, refitted = (fit(formula, data, "ordinal", tune=tune) for tune in ("loo", each))
    alphas = [result.tensors["img"].penalty.alpha for result in (quick, refitted)]
    assert alphas[0] == pytest.approx(alphas[1], rel=0.3)


def test_a_covariate_of_the_strata_is_named():
    result = fit("Surv(days, died) ~ age + sex + strata(sex)", DATA, "cox")
    assert warned(result, "'sex' do not vary") and not warned(fitted("cox"), "do not vary")


def test_the_estimator_keeps_the_order_of_categories():
    order = sorted(set(DATA["grade"]), reverse=True)
    falling = pd.Categorical(DATA["grade"], order, ordered=True)
    model = tg.sklearn.TensorGLMRegressor(family="ordinal", formula="age")
    expected = -fit("grade ~ age", DATA, "ordinal").params
    for y in (falling, pd.Series(falling.rename_categories(lambda level: f"grade {level}"))):
        assert_close(model.fit(DATA[["age"]], y).covariate_coef_, expected)


def test_the_warnings_offer_the_remedies():
    data = DATA[:60].assign(sick=DATA["age"] > 0)
    assert warned(fit("sick ~ age", data, "binomial"), "bias_reduction=True")
    assert warned(fit("sick ~ tucker(img, 1)", DATA[:90], "binomial"), "bias_reduction=True")
    assert warned(fit("y ~ tucker(img, 1)", DATA), "symmetric=True")
    assert not warned(fitted("symmetric", "1"), "symmetric")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fit("y ~ (1 | id)", DATA.assign(id=range(240))), "has one row"),
        (lambda: fit("y ~ (1 | id)", DATA.assign(id=1)), "at least two"),
        (lambda: fitted("people", data=DATA.assign(y=DATA["person"])), "never varies"),
        (lambda: fitted("logistic people", data=DATA.assign(sick=DATA["person"] % 2)), "cluster"),
        (lambda: fit("y ~ (1 | person / name)", DATA), "same groups"),
        (lambda: tg.glm("Surv(days, died) ~ age", DATA, "cox").cross_validate(240), "large folds"),
        (lambda: tg.sklearn.TensorGLMRegressor(family="cox").fit(DATA, DATA), "Surv"),
        (lambda: fit("y ~ (1 + I(person % 2) | name)", DATA), r"\|\|"),
        (lambda: fitted("cox", data=DATA.assign(days=-1.0)), "negative|at least 0"),
        (lambda: fitted("cox", data=DATA.assign(died=0)), "event"),
        (lambda: fitted("ordinal", data=DATA.assign(grade=1)), "level"),
        (lambda: fitted("ordinal", data=DATA.assign(grade=DATA["name"])), "order"),
        (lambda: fitted("symmetric", data=study()), "symmetric"),
        (lambda: fitted("symmetric", "1, penalty=smooth(modes=[0])"), "both or neither"),
        (lambda: fitted("cox", scale="X2"), "no variance"),
        (lambda: fitted("sites", scale=2.0), "cannot fix"),
        (lambda: fitted("ordinal", model={"var_weights": "copies"}), "freq_weights"),
        (lambda: fitted("cox", "1, penalty=ridge()", tune="gcv"), "one row at a time"),
        (lambda: fitted("symmetric", bias_reduction=True), "is for the binomial"),
        (lambda: fit("y ~ (1 | site) + (1 | name)", DATA).conf_int(method="bootstrap"), "cross"),
        (lambda: fitted("firth").conf_int(method="bootstrap"), "no bootstrap"),
        (lambda: fitted("sites").replication_test(study().assign(img=DATA["img"])), "clusters"),
        (lambda: fitted("ordinal", cov_type="HC1").get_prediction(), "nonrobust"),
        (lambda: fitted("cox").predict(which="prob"), "ordinal"),
        (lambda: fitted("cox").survival(DATA.assign(sex=7), 1), "did not see"),
        (lambda: fitted("cox").survival(DATA, -1), "negative"),
        (lambda: fitted("sites").survival(DATA, 1), "cox"),
        (lambda: fitted("sites").thresholds, "ordinal"),
    ],
)
def test_what_has_no_valid_form_is_refused_with_the_reason(call, words):
    with pytest.raises(tg.TensorGLMError, match=words):
        call()


@pytest.mark.parametrize("name", ["ordinal people", "cox", "firth"])
def test_the_command_line(name, tmp_path):
    formula, family, options = MODELS[name]
    DATA.drop(columns="img").to_csv(rows := tmp_path / "rows.csv", index_label="id")
    for index, array in DATA["img"].items():
        np.save(tmp_path / f"{index}.npy", array)
    images = ["--image", f"img={tmp_path}/{{id}}.npy", "-q"]
    flags = ["--family", family, "--save-random-effects", *["--bias-reduction"] * bool(options)]
    term = "2, penalty=ridge(0.05)"
    assert not main(["fit", str(rows), formula.format(term), "-o", str(tmp_path), *images, *flags])
    out = tmp_path / "predicted.csv"
    assert not main(["predict", str(tmp_path / "model.tgm"), str(rows), "-o", str(out), *images])
    assert_close(pd.read_csv(out)["mean"], fitted(name).fittedvalues, 1e-5)
