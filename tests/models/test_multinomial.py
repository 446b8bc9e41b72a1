"""Unordered classes, against statsmodels, scikit-learn, brute force and the binary model."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats
from sklearn import metrics
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold
from studies import assert_close

import tensorglm as tg
from tensorglm._cli import main
from tensorglm._fitting import Covariates
from tensorglm._inference.classes import pair_of
from tensorglm._likelihoods import Multinomial

pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.TensorGLMWarning")
CLASSES = list("abcd")


def study(n=400, seed=0, shape=(3, 2), effect=0.3):
    """Each class's B has rank one. Age raises class b and lowers class d."""
    rng = np.random.default_rng(seed)
    img, age = rng.normal(size=(n, *shape)), rng.normal(size=n)
    maps = [2 * np.outer(*(np.cos(k * np.arange(p)) for p in shape)) for k in (0.5, 1.5, 3)]
    eta = [
        effect * np.tensordot(img, b, 2) + g * age for b, g in zip(maps, (1, 0, -1), strict=True)
    ]
    codes = (np.column_stack([0 * age, *eta]) + rng.gumbel(size=(n, 4))).argmax(axis=1)
    columns = {"y": np.array(CLASSES)[codes], "age": age, "sex": rng.integers(0, 2, n)}
    columns |= {
        "site": np.arange(n) % 5,
        "img": list(img),
        "other": list(rng.normal(size=(n, 2, 2))),
    }
    return pd.DataFrame(columns, index=np.arange(n) + 1000)


DATA = study()
FULL = 'y ~ age + sex + tucker(img, "full")'


def fit(formula, data=DATA, model=(), **options):
    return tg.glm(formula, data, "multinomial", **dict(model)).fit(**options)


def flat(data):
    return np.column_stack(
        [np.ones(len(data)), data["age"], data["sex"], [*map(np.ravel, data["img"])]]
    )


def mnlogit(data=DATA, **options):
    return sm.MNLogit(pd.Categorical(data["y"]).codes, flat(data)).fit(disp=0, tol=1e-12, **options)


def by_class(values):
    """From the order of `params` to statsmodels' (columns, classes)."""
    values = np.asarray(values)
    return np.hstack([values[:9].reshape(3, 3), values[9:].reshape(3, 6)]).T


@pytest.fixture(scope="module")
def full():
    return fit(FULL, tol=1e-12)


@pytest.fixture(scope="module")
def low():
    return fit("y ~ age + sex + tucker(img, 1)")


def test_the_weight_is_the_hessian_and_has_its_root():
    rng, family = np.random.default_rng(0), Multinomial(CLASSES, 2)
    y, counts = family.by_row(np.eye(4)[rng.integers(0, 4, 5)]), np.repeat([1.0, 2, 1, 3, 1], 3)
    likelihood = family.likelihood(y, 0 * y, counts, *np.ones((2, 15)), levels=CLASSES, baseline=2)
    eta, steps = 2 * rng.normal(size=15), 1e-5 * np.eye(15)
    _, score, weight = likelihood.working(eta)
    pairs = [(likelihood.working(eta - h), likelihood.working(eta + h)) for h in steps]
    hessian = np.array([low.score - high.score for low, high in pairs]) / 2e-5
    assert_close(score, [(low.deviance - high.deviance) / 4e-5 for low, high in pairs], 1e-6)
    assert_close(weight.times(np.eye(15)), hessian, 1e-6)
    assert_close(weight.root_transposed(weight.whitened(score)), score)
    design = rng.normal(size=(15, 5))
    design[:, :3] *= np.tile(np.eye(3), (5, 1))
    assert_close(weight.gram(design), design.T @ hessian @ design, 1e-6)
    assert_close(weight.squares(design), np.diag(design.T @ hessian @ design), 1e-6)


def test_at_full_rank_it_is_statsmodels_mnlogit(full):
    theirs = mnlogit()
    assert list(full.tensors) == ["img[b]", "img[c]", "img[d]"]
    assert list(full.params.index[:4]) == ["Intercept[b]", "age[b]", "sex[b]", "Intercept[c]"]
    assert_close(by_class(full.params), theirs.params, 1e-6)
    assert_close(by_class(full.bse), theirs.bse, 1e-6)
    assert_close(full.predict(DATA), theirs.predict(), 1e-6)
    assert list(full.predict()) == CLASSES and full.predict().index.equals(DATA.index)
    for name in ("llf", "llnull", "aic", "bic", "df_model", "df_resid", "nobs"):
        assert getattr(full, name) == pytest.approx(getattr(theirs, name), rel=1e-7), name
    own = np.arange(27).reshape(3, 9)[:, 1]
    gamma, covariance = theirs.params.T.ravel()[own], theirs.cov_params()[np.ix_(own, own)]
    joint = full.partial_test("age")
    assert joint.df == 3
    assert joint.statistic == pytest.approx(gamma @ np.linalg.solve(covariance, gamma), rel=1e-6)


@pytest.mark.parametrize("dummy", [False, True])
def test_marginal_effects_are_statsmodels(full, dummy):
    theirs, ours = mnlogit().get_margeff(), full.get_margeff(dummy=dummy)
    assert list(ours.margeff.index[:3]) == ["age[a]", "sex[a]", "age[b]"]
    assert_close(ours.margeff.to_numpy()[::2], theirs.margeff[0], 1e-6)
    assert_close(ours.margeff_se.to_numpy()[::2], theirs.margeff_se[0], 1e-5)
    changes = (full.predict(DATA.assign(sex=1)) - full.predict(DATA.assign(sex=0))).mean()
    assert_close(ours.margeff.to_numpy()[1::2], changes if dummy else theirs.margeff[1], 1e-5)


def test_intervals_for_probabilities_follow_the_delta_method(full):
    theirs, rows = mnlogit(), flat(DATA[:3])

    def chances(params):
        return theirs.model.predict(params.reshape(3, 9).T, rows).ravel()

    slopes = optimize.approx_fprime(theirs.params.T.ravel(), chances, 1e-7)
    found = full.get_prediction(DATA[:3]).summary_frame()
    assert found.index[1] == (1000, "b")
    assert_close(found["mean"], full.predict(DATA[:3]).to_numpy().ravel())
    assert_close(found["mean_se"], np.sqrt(np.diag(slopes @ theirs.cov_params() @ slopes.T)), 1e-4)
    linear = full.get_prediction(DATA[:1], "linear").se_mean
    assert linear[1000, "b"] ** 2 == pytest.approx(rows[0] @ theirs.cov_params()[:9, :9] @ rows[0])


@pytest.mark.parametrize("clustered", [False, True])
def test_a_sandwich_takes_a_subjects_classes_together(clustered):
    theirs, groups = mnlogit(), np.arange(400) // (4 if clustered else 1)
    scores = pd.DataFrame(theirs.model.score_obs(theirs.params.T.ravel())).groupby(groups).sum()
    variances = np.square(scores @ theirs.cov_params()).sum().to_numpy().reshape(3, 9).T
    options = {"cov_type": "HC0"}
    if clustered:
        options = {"cov_type": "cluster", "cov_kwds": {"groups": groups, "correction": "CR1"}}
        variances = variances * 100 / 99 * 399 / (400 - 27)
    assert_close(by_class(fit(FULL, tol=1e-12, **options).bse), np.sqrt(variances), 1e-6)


def test_two_classes_are_the_binary_model_and_scikit_learns_ridge():
    two = DATA[DATA["y"].isin(["a", "b"])]
    formula = 'y ~ tucker(img, "full", penalty=ridge(0.05))'
    ours, x = fit(formula, two, tol=1e-12), flat(two)[:, 3:]
    theirs = LogisticRegression(C=1 / (0.05 * len(two)), tol=1e-12).fit(x, two["y"])
    assert_close(ours.predict(), theirs.predict_proba(x), 1e-5)
    formula = "y ~ age + tucker(img, 1)"
    ours, binary = fit(formula, two), tg.glm(formula, two, "binomial").fit()
    assert_close(ours.params, binary.params, 1e-5)
    assert ours.term_test("img").pvalue == binary.term_test("img").pvalue
    assert ours.partial_test("age").pvalue == pytest.approx(binary.partial_test("age").pvalue)


def test_a_ridge_is_on_each_classs_difference_from_the_baseline():
    ours, x = fit('y ~ age + sex + tucker(img, "full", penalty=ridge(0.1))', tol=1e-12), flat(DATA)
    params, residuals = by_class(ours.params), ours.resid_response.to_numpy()[:, 1:]
    assert_close(x.T @ residuals / 400, 0.1 * params * (np.arange(9) >= 3)[:, None], 1e-6)


def test_the_baseline_changes_no_probability_and_no_joint_test(full):
    other = fit(FULL, model={"reference": "c"}, tol=1e-12)
    assert list(other.tensors) == ["img[a]", "img[b]", "img[d]"]
    pd.testing.assert_frame_equal(other.predict(), full.predict(), atol=1e-7)
    assert_close(other.tensors["img[a]"].coef, -full.tensors["img[c]"].coef, 1e-6)
    low = [fit("y ~ age + sex + tucker(img, 1)", model={"reference": k}) for k in "ac"]
    assert low[0].partial_test("sex").pvalue == pytest.approx(low[1].partial_test("sex").pvalue)
    averages = [fit("y ~ tensor(img)", model={"reference": k}).predict() for k in "ac"]
    assert np.abs(averages[0] - averages[1]).to_numpy().max() < 0.05


def test_a_class_is_tested_as_a_binary_response_against_the_baseline(low):
    two = DATA[DATA["y"].isin(["a", "d"])]
    binary = tg.glm("y ~ age + sex + tucker(img, 1)", two, "binomial").fit()
    for name in ("age", "sex"):
        ours, theirs = low.partial_test(f"{name}[d]"), binary.partial_test(name)
        assert (ours.pvalue, ours.effect) == pytest.approx((theirs.pvalue, theirs.effect))
    assert low.term_test("img[d]").statistic == pytest.approx(binary.term_test().statistic)
    ours, theirs, atlas = low.tensors["img[d]"], binary.tensors["img"], [[1, 1], [2, 2], [3, 3]]
    assert_close(ours.association().statistic, theirs.association().statistic, 1e-6)
    for test in ("mean", "any"):
        found = [term.regions(np.array(atlas), test=test) for term in (ours, theirs)]
        assert_close(found[0].table["pvalue"], found[1].table["pvalue"], 1e-4)
    assert "class d with those of class a" in " ".join(str(found[0]).split())


def test_the_joint_test_is_close_to_the_likelihood_ratio_where_that_holds():
    data = study(1500, effect=0.0).assign(age=0.0)
    data["sex"] += 0.07 * (data["y"] == "c")
    formulas = "y ~ sex + tucker(img, 1)", "y ~ sex", "y ~ 1"
    low, large, small = (fit(formula, data) for formula in formulas)
    test = low.partial_test("sex")
    assert test.df == 3 and test.pvalue == stats.chi2.sf(test.statistic, 3)
    assert test.statistic == pytest.approx(large.compare_lr_test(small).statistic, rel=0.2)


def test_the_joint_term_test_holds_its_level_and_finds_one_class():
    def pvalue(seed, shift):
        rng = np.random.default_rng(seed)
        y, img = rng.choice(3, 90, p=[0.15, 0.25, 0.6]), rng.exponential(size=(90, 3, 2))
        img[y == 0, 0] += shift
        result = fit('y ~ tucker(img, "full", penalty=ridge(1))', {"y": y, "img": img})
        return result.term_test(n_resamples=99).pvalue

    null = np.array([pvalue(seed, 0.0) for seed in range(60)])
    assert (null <= 0.05).sum() <= 7 and 0.4 < null.mean() < 0.62
    assert sum(pvalue(seed, 1.2) <= 0.05 for seed in range(10)) >= 8


def test_frequency_weights_are_repeated_subjects():
    counts = np.arange(400) % 3
    formula, long = "y ~ age + tucker(img, 1)", DATA.iloc[np.repeat(range(400), counts)]
    for cov_type in ("nonrobust", "HC3"):
        ours = fit(formula, model={"freq_weights": counts}, cov_type=cov_type, tol=1e-12)
        theirs = fit(formula, long.reset_index(), cov_type=cov_type, tol=1e-12)
        assert_close([*ours.bse, ours.llf, ours.bic], [*theirs.bse, theirs.llf, theirs.bic], 1e-5)


def test_bias_reduction_maximises_jeffreys_penalised_likelihood():
    data = DATA[:40].assign(sex=lambda table: 1 * (table["y"] == "b"))
    model = sm.MNLogit(pd.Categorical(data["y"]).codes, flat(data)[:, :3])

    def penalised(params):
        return model.loglike(params) + np.linalg.slogdet(-model.hessian(params))[1] / 2

    ours = fit("y ~ age + sex", data, bias_reduction=True)
    assert fit("y ~ age + sex", data).separated and ours.converged and not ours.separated
    assert np.abs(optimize.approx_fprime(ours.params.to_numpy(), penalised, 1e-7)).max() < 1e-4


def test_influence_is_that_of_leaving_a_subject_out(full):
    found = full.get_influence()
    assert found.hat_matrix_diag.sum() == pytest.approx(27 / 3)
    top = found.cooks_distance[0].idxmax()
    change = full.params - fit(FULL, DATA.drop(top)).params
    exact = change @ np.linalg.solve(full.cov_params(), change) / 27
    assert found.cooks_distance[0][top] == pytest.approx(exact, rel=0.15)
    assert_close(found.dfbetas.loc[top], (change / full.bse)[:9], 0.15)


def test_cross_validation_equals_a_loop_with_scikit_learns_scores():
    formula, folds = "y ~ age + tucker(img, 1)", StratifiedKFold(3, shuffle=True, random_state=0)
    found = tg.glm(formula, DATA, "multinomial").cross_validate(folds)
    parts = [fit(formula, DATA.iloc[a]).predict(DATA.iloc[b]) for a, b in folds.split(DATA, DATA.y)]
    chances = pd.concat(parts).sort_index()
    assert_close(found.predictions[0], chances, 1e-5)
    guesses = chances.idxmax(axis=1)
    expected = [
        2 * metrics.log_loss(DATA.y, chances),
        metrics.roc_auc_score(DATA.y, chances, multi_class="ovr"),
        metrics.accuracy_score(DATA.y, guesses),
    ]
    assert_close(found.scores.loc["model"], expected, 1e-4)
    assert (found.confusion_matrix == metrics.confusion_matrix(DATA.y, guesses)).all(axis=None)
    assert found.observed.equals(DATA.y) and "predicted" in repr(found)
    assert found.plot().axes[0].images and found.plot("calibration")


def test_sites_are_held_out_and_a_replication_is_planned():
    model = tg.glm("y ~ C(site) + tucker(img, 1)", DATA, "multinomial")
    found = model.cross_validate(groups="site")
    assert found.by_group["n"].tolist() == [80] * 5
    assert found.scores.loc["covariates", "auc"] == 0.5 < found.scores.loc["model", "auc"] - 0.1
    assert 10 < found.sample_size()["estimate"] < 200
    assert model.learning_curve(2, shares=[0.5, 1]).table["n"].tolist() == [100, 200]


def test_a_new_study_is_judged_by_the_frozen_model(low):
    new = study(300, seed=1)
    found, chances = low.evaluate(new), low.predict(new)
    assert found.nobs == 300 == found.confusion_matrix.to_numpy().sum()
    assert found.scores["deviance"] == pytest.approx(2 * metrics.log_loss(new.y, chances))
    assert found.scores["brier"] == pytest.approx(
        ((pd.get_dummies(new.y) - chances) ** 2).sum().sum() / 300
    )
    pvalues = found.tests["pvalue"]
    assert pvalues["replicates"] < 1e-6 and pvalues["complete"] > 0.01
    reversed_ = new.assign(img=[-each for each in new["img"]])
    assert low.evaluate(reversed_, groups="site").tests.loc["replicates", "pvalue"] > 0.99
    assert low.replication_test(new).loc["subspace", ["df", "nobs"]].tolist() == [3, 300]


@pytest.mark.parametrize(
    "right",
    [
        "tucker(img, 1)",
        'tucker(img, "auto") + cp(other, 1, penalty=ridge(0.1))',
        'tucker(img, "cv")',
        'tucker(img, "full", penalty=lasso())',
        'tucker(img, "full", penalty=smooth(), basis=pca(2))',
        "tensor(img)",
        "sex * cp(img, 1)",
        "s(age, k=4) + tucker(img, 1)",
        "(1 | site) + tucker(img, 1)",
    ],
)
def test_every_kind_of_term_predicts_and_is_saved(right, tmp_path):
    data, new = DATA[DATA["y"] != "c"], study(600, seed=1).query("y != 'c'")
    result, alone = fit(f"y ~ {right}", data), fit("y ~ 1", data)
    losses = [metrics.log_loss(new.y, each.predict(new)) for each in (result, alone)]
    assert losses[0] < 0.95 * losses[1]
    one, other = result.tensors["img[b]"], result.tensors["img[d]"]
    assert (one.ranks, one.alpha) == (other.ranks, other.alpha)
    terms = result.predict(new, "terms")
    assert_close(terms["d"].sum(axis=1), result.predict(new, "linear")["d"])
    result.save(tmp_path / "model", random_effects=True)
    for copy in (tg.load(tmp_path / "model"), pickle.loads(pickle.dumps(result))):
        pd.testing.assert_frame_equal(copy.predict(new), result.predict(new))
        assert str(copy.summary()) == str(result.summary())
        assert copy.fingerprint == result.fingerprint


def test_many_voxels_are_solved_among_the_subjects():
    data = study(40, shape=(8, 7))
    result = fit('y ~ tucker(img, "full", penalty=ridge(0.1))', data, tol=1e-12)
    gradients = np.tensordot(result.resid_response["c"], np.stack(data["img"]), 1) / 40
    assert_close(gradients, 0.1 * result.tensors["img[c]"].coef, 1e-5)


def test_tensor_is_near_a_tuned_logistic_regression_where_classes_barely_overlap():
    rng = np.random.default_rng(0)
    y, centres = rng.integers(0, 5, 2500), rng.normal(size=(5, 4, 4))
    img = centres[y] + rng.normal(size=(2500, 4, 4))
    x = img.reshape(2500, -1)
    fits = (LogisticRegression(C=c).fit(x[:500], y[:500]) for c in (0.1, 0.3, 1, 3))
    best = min(metrics.log_loss(y[500:], each.predict_proba(x[500:])) for each in fits)
    ours = fit("y ~ tensor(img)", {"y": y[:500], "img": img[:500]}).predict({"img": img[500:]})
    assert metrics.log_loss(y[500:], ours) < 1.2 * best


def test_missing_values_and_arrays_without_a_formula(full):
    data = DATA.assign(age=DATA["age"].mask(DATA.index == 1003))
    assert full.predict(data).isna().sum().tolist() == [1] * 4
    result = fit(FULL, data, cov_type="cluster", cov_kwds={"groups": np.arange(400) // 2})
    assert result.nobs == 399 and result.dropped == {"missing age": 1}
    assert result.model.exog.shape == (399, 9) and set(result.model.endog) == {0, 1, 2, 3}
    term = tg.tucker(np.stack(DATA["img"]), "full")
    plain = tg.TensorGLM(DATA["y"], flat(DATA)[:, :3], [term], "multinomial", reference="d")
    assert plain.fit().llf == pytest.approx(full.llf)


def test_the_summary_figures_and_report_speak_of_classes(low, tmp_path):
    words = " ".join(str(low.summary()).split())
    assert "Baseline: a" in words and "img, all classes 12 0.001" in words
    assert "Joint test columns partial p" in words and "age 3 <0.001" in words
    assert "against the baseline a" in low.methods()
    assert low.effects(exponentiate=True).loc["age[b]", "conf_low"] > 1
    assert len(low.plot_effect("age").get_legend().texts) == 3
    low.report(tmp_path / "report.html", association=[])
    assert "the test of img as a whole" in (tmp_path / "report.html").read_text()


def test_the_classifier_takes_several_classes(full):
    x = flat(DATA)[:, 1:]
    model = tg.sklearn.TensorGLMClassifier("full", shape=(3, 2), n_covariates=2).fit(x, DATA["y"])
    assert_close(model.predict_proba(x), full.predict(), 1e-4)
    assert list(model.predict(x)) == list(full.predict().idxmax(axis=1))
    scores = model.intercept_ + x[:, :2] @ model.covariate_coef_.T
    scores = scores + x[:, 2:] @ model.coef_.reshape(4, -1).T
    assert_close(special.softmax(scores, axis=1), model.predict_proba(x))


def test_the_command_line(tmp_path, capsys):
    DATA.drop(columns=["img", "other"]).to_csv(tmp_path / "table.csv", index=False)
    np.save(tmp_path / "img.npy", np.stack(DATA["img"]))
    table, out, image = str(tmp_path / "table.csv"), tmp_path / "out", f"img={tmp_path}/img.npy"
    formula = "y ~ age + tucker(img, 1)"
    options = ["--family", "multinomial", "--reference", "b", "--cv", "2", "--association", "none"]
    assert not main(["fit", table, formula, "--image", image, *options, "--out", str(out)])
    assert pd.read_csv(out / "terms.csv")["term"].tolist() == ["img", "img[a]", "img[c]", "img[d]"]
    assert pd.read_csv(out / "cross_validation_confusion.csv", index_col=0).sum().sum() == 400
    given = [str(out / "model.tgm"), table, "--image", image]
    assert not main(["predict", *given, "--out", str(out / "new.csv")])
    found, expected = pd.read_csv(out / "new.csv"), fit(formula, model={"reference": "b"}).predict()
    assert_close(found.filter(like="p_"), expected, 1e-5)
    assert found["class"].tolist() == expected.idxmax(axis=1).tolist()
    assert not main(["replicate", *given, "--evaluation", str(out / "again")])
    assert "accuracy" in capsys.readouterr().out


@pytest.mark.parametrize(
    "family, response, options, words",
    [
        ("binomial", "y", {}, 'family="multinomial", or "ordinal"'),
        ("binomial", "site", {}, 'family="multinomial", or "ordinal"'),
        ("gaussian", "y", {}, '"multinomial" or "ordinal"'),
        ("binomial", "sex", {"reference": 0}, 'is for family="multinomial"'),
        ("multinomial", "y", {"reference": "e"}, "not a level of 'y'"),
        ("multinomial", "y", {"event": "a"}, "Use reference='a'"),
        ("multinomial", "y", {"offset": "age"}, "Give it as a covariate"),
        ("multinomial", "age", {}, "labels or whole numbers"),
        ("multinomial", "I(0 * sex)", {}, "at least two classes"),
    ],
)
def test_refusals(family, response, options, words):
    with pytest.raises(tg.InputError, match=words):
        tg.glm(f"{response} ~ tucker(img, 1)", DATA, family, **options)


def test_a_fold_without_a_class_is_refused():
    data = DATA.assign(y=DATA["y"].mask(DATA.index == 1000, "rare"))
    with pytest.raises(tg.InputError, match="no subject of the class 'rare'"):
        tg.glm("y ~ tucker(img, 1)", data, "multinomial").cross_validate()


@pytest.mark.parametrize("absent", ["a", "b"])
def test_a_site_that_lacks_a_class_separates_it_even_if_that_is_the_baseline(absent):
    data = DATA.assign(site=DATA["site"].mask((DATA["y"] == absent) & (DATA["site"] == 0), 1))
    result = fit("y ~ C(site)", data)
    assert f"Separation: {(data['site'] == 0).sum()} chances" in " ".join(result.warnings)
    assert not fit("y ~ age", DATA.assign(age=DATA["age"] + 3 * (DATA["y"] == absent))).separated


@pytest.mark.parametrize("absent", ["a", "c", "ab"])
def test_a_new_study_that_lacks_classes_is_tested_in_the_others(low, absent):
    new = study(300, seed=1)
    new = new[~new["y"].isin(list(absent))]
    found, present = low.evaluate(new), sorted(set(new["y"]))
    (warning,) = found.warnings
    assert f"no subject of the class '{absent[0]}'" in warning
    assert found.tests.loc["complete", "method"].endswith(
        "3 pairs of classes" if len(present) == 3 else "null model"
    )
    logs, own = np.log(low.predict(new)[present].to_numpy()), pd.get_dummies(new["y"]).to_numpy()

    def loss(params):
        return -special.log_softmax(params[0] * logs + [0, *params[1:]], axis=1)[own].sum()

    slope = optimize.minimize(loss, np.zeros(len(present))).x[0]
    assert found.scores["calibration_slope"] == pytest.approx(slope, rel=1e-4)
    with warnings.catch_warnings(action="error"):
        low.replication_test(new)


def test_a_pair_of_classes_keeps_a_score_that_only_one_of_them_has(low):
    problem = low._analysis.sample().fit.solution.problem.with_terms(())
    score = np.outer(np.random.default_rng(0).normal(size=400), [1, 0, 0]).reshape(-1, 1)
    problem = problem.with_covariates(Covariates(np.hstack([problem.covariates.matrix, score])))
    assert pair_of(problem, 0 * score[:, 0], None, 1, 0).columns.tolist() == [3, 4, 5, 9]


def test_variance_weights_near_one_show_no_overdispersion():
    weighted = fit(FULL, model={"var_weights": np.linspace(0.99, 1.01, 400)})
    assert weighted._analysis.sample().fit.solution.pearson_scale == pytest.approx(1, abs=0.15)
    assert "overdispersed" not in " ".join(weighted.warnings)


def test_the_joint_partial_test_warns_of_few_clusters():
    result = fit("y ~ age + tucker(img, 1)", cov_type="cluster", cov_kwds={"groups": "site"})
    assert "only 5 clusters" in " ".join(result.partial_test("age").warnings)


def test_fits_with_other_baselines_are_neither_pooled_nor_compared(full):
    new, atlas = study(seed=1), np.array([[1, 1], [2, 2], [3, 3]])
    same, other = fit(FULL, new), fit(FULL, new, {"reference": "c"})
    assert "age[b] against class a" in str(tg.meta([full, same], of="age[b]"))
    with pytest.raises(tg.InputError, match="different things"):
        tg.meta([full, other], of="age[b]")
    with pytest.raises(tg.InputError, match="region 1 on class b against class c"):
        tg.meta([each.tensors["img[b]"].regions(atlas) for each in (full, other)], of=1)
    with pytest.raises(tg.InvalidTestError, match="classes or baselines"):
        full.homogeneity_test(other, term="img[b]")
    with pytest.raises(tg.InvalidTestError, match=r"rows \(400 and 300\)"):
        full.compare_lr_test(fit("y ~ age", DATA[:300]))


def test_saving_warns_that_a_tiny_classs_map_resembles_its_subject(tmp_path):
    data = study(100, shape=(10, 8), effect=0.0)
    data["y"] = data["y"].mask(data.index == 1000, "rare")
    result = fit('y ~ tucker(img, "full", penalty=ridge(1))', data)
    assert np.corrcoef(result.tensors["img[rare]"].coef.flat, data["img"][1000].flat)[0, 1] > 0.9
    with pytest.warns(tg.DataWarning, match="class 'rare' has fewer than 10 subjects"):
        result.save(tmp_path / "model", shareable=True)


def test_new_sites_beside_old_ones_are_no_change_of_units():
    result, new = fit("y ~ age + C(site) + tucker(img, 1)"), study(200, seed=1)
    new["site"] += 3
    assert not result.evaluate(new, groups="site").warnings
    other = result.evaluate(new.assign(age=12 * new["age"]), groups="site")
    assert "Check its units" in other.warnings[0]


def test_the_methods_name_each_classs_random_intercept():
    methods = fit("y ~ (1 | site)", DATA[DATA["y"] != "c"]).methods()
    assert "an intercept of class d for each of 5 levels" in methods
