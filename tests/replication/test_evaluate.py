"""evaluate, beside statsmodels and scikit-learn."""

import json
import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats
from sklearn import metrics
from statsmodels.miscmodels.ordinal_model import OrderedModel
from studies import assert_close, fit, flat

import tensorglm as tg

COEF = np.outer([1.0, -1, 0.5, 0], [0.3, 0.1, -0.2])
RESPONSES = {
    "gaussian": "y",
    "binomial": "ill",
    "poisson": "count",
    "negative_binomial": "count",
    "ordinal": "grade",
    "cox": "Surv(time, died)",
}
GLMS = {
    "gaussian": sm.families.Gaussian,
    "binomial": sm.families.Binomial,
    "poisson": sm.families.Poisson,
}


def cohort(seed, n=200, size=1.0, sites="abc"):
    rng = np.random.default_rng(seed)
    img, age = rng.normal(size=(n, 4, 3)), rng.normal(60, 10, n)
    eta = 0.04 * (age - 60) + size * flat(img) @ COEF.ravel()
    return pd.DataFrame(
        {
            "img": list(img),
            "age": age,
            "site": np.resize(list(sites), n),
            "y": eta + rng.normal(size=n),
            "ill": 1 * (rng.random(n) < special.expit(eta)),
            "count": rng.poisson(np.exp(eta / 2) * rng.gamma(4, 0.5, n)),
            "grade": np.digitize(eta + rng.logistic(size=n), [-1, 0, 1.5]),
            "time": rng.exponential(np.exp(-eta)),
            "died": rng.random(n) < 0.8,
        }
    )


OLD, NEW = cohort(0, 300), cohort(1, size=0.6)


def fitted(family="gaussian", right="age", **options):
    return fit(f"{RESPONSES[family]} ~ {right} + tucker(img, 1)", OLD, family, **options)


def image_score(result, table):
    return flat(np.stack(table["img"])) @ result.tensors["img"].coef.ravel()


def reference(family, table, columns, offset=None):
    """statsmodels' fit, its log-likelihood, and the last column's coefficient."""
    exog = np.column_stack(columns)
    if family == "cox":
        found = sm.PHReg(table["time"], exog, table["died"], offset=offset, ties="efron").fit()
        return found, found.llf, found.params[-1]
    y = table[RESPONSES[family]].to_numpy()
    if family == "ordinal":
        model = OrderedModel(y, exog - exog.mean(axis=0), offset=offset, distr="logit")
        found = model.fit(method="newton", disp=False)
        return found, found.llf, found.params[len(columns) - 1]
    found = sm.GLM(y, sm.add_constant(exog), GLMS[family](), offset=offset).fit()
    return found, found.llf, found.params[-1]


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "ordinal", "cox"])
@pytest.mark.filterwarnings("ignore:The response is overdispersed")
def test_scores_and_likelihood_ratios_agree_with_others(family):
    result = fitted(family)
    found = result.evaluate(NEW, cov_type="nonrobust")
    mu, eta = result.predict(NEW), result.predict(NEW, "linear").to_numpy()
    line, _, slope = reference(family, NEW, [eta])
    expected = {"calibration_slope": slope}
    if family in GLMS:
        y = NEW[RESPONSES[family]]
        expected["calibration_intercept"] = line.params[0]
        assert_close(found.conf_int().iloc[-2:], line.conf_int(), 3e-3)
    if family == "binomial":
        expected["deviance"], expected["auc"] = (
            2 * metrics.log_loss(y, mu),
            metrics.roc_auc_score(y, mu),
        )
        expected["brier"] = metrics.brier_score_loss(y, mu)
    elif family in GLMS:
        expected["deviance"] = metrics.mean_tweedie_deviance(y, mu, power=int(family == "poisson"))
        expected |= {"r": y.corr(mu), "r2": metrics.r2_score(y, mu)}
    elif family == "ordinal":
        expected["deviance"] = 2 * metrics.log_loss(NEW["grade"], result.predict(NEW, "prob"))
        expected["concordance"] = (1 + stats.somersd(NEW["grade"], eta).statistic) / 2
    else:
        expected["deviance"] = -2 * line.model.loglike(np.ones(1)) / len(NEW)
        time, died = NEW["time"].to_numpy(), NEW["died"].to_numpy()
        expected["concordance"] = (eta[:, None] > eta)[
            (time[:, None] < time) & died[:, None]
        ].mean()
    assert set(found.scores.index) == set(expected)
    assert_close(found.scores[list(expected)], list(expected.values()), 1e-5)
    intervals = found.conf_int()
    assert ((intervals["low"] < found.scores) & (found.scores < intervals["high"])).all()

    score = image_score(result, NEW)
    full, llf, slope = reference(family, NEW, [NEW["age"], score])
    assert found.tests.loc["replicates", "effect"] == pytest.approx(slope, rel=1e-4)
    if family == "gaussian":
        pvalues = 2 * stats.t.sf(np.abs(slope - np.array([0, 1])) / full.bse[-1], full.df_resid)
    else:
        ratios = [
            2 * (llf - reference(family, NEW, [NEW["age"]], each)[1]) for each in (None, score)
        ]
        assert_close(found.tests["statistic"][:2], ratios, 1e-5)
        pvalues = stats.chi2.sf(ratios, 1)
    np.testing.assert_allclose(found.tests["pvalue"][:2], pvalues / [2, 1], rtol=1e-3)


def test_the_default_test_is_robust_where_the_variance_is_free():
    result = fitted()
    found, score = result.evaluate(NEW).tests, image_score(result, NEW)
    covariates = sm.add_constant(NEW["age"].to_numpy())
    hc3 = sm.OLS(NEW["y"].to_numpy(), np.column_stack([covariates, score])).fit(cov_type="HC3")
    assert_close(found.loc["replicates", ["effect", "sd"]], [hc3.params[-1], hc3.bse[-1]])
    null, own = (sm.OLS(each, covariates).fit() for each in (NEW["y"].to_numpy(), score))
    parts = null.resid * own.resid
    deviate = parts.sum() / np.sqrt(np.sum(parts**2 / (1 - null.get_influence().hat_matrix_diag)))
    assert found.loc["replicates", "pvalue"] == pytest.approx(stats.norm.sf(deviate))
    assert "likelihood ratio" in fitted("binomial").evaluate(NEW).tests["method"].iloc[0]


def test_each_test_answers_its_own_question():
    result, other = fitted(), cohort(2, 400)
    extra = other.assign(y=other["y"] + 0.5 * np.stack(other["img"])[:, 3, 0])
    for table, rejected in [
        (other, [True, False, False]),
        (cohort(3, 400, size=0.4), [True, True, False]),
        (cohort(4, 400, size=-0.3), [False, True, False]),
        (extra, [True, False, True]),
    ]:
        assert list(result.evaluate(table).tests["pvalue"] < 0.01) == rejected


@pytest.mark.parametrize("family", RESPONSES)
def test_a_shareable_file_gives_the_same_evaluation_and_all_its_views(family, tmp_path):
    result = fitted(family, "s(age)")
    result.save(tmp_path / "model", shareable=True)
    ours, theirs = (each.evaluate(NEW, "site") for each in (result, tg.load(tmp_path / "model")))
    assert ours.to_json() == theirs.to_json() == pickle.loads(pickle.dumps(theirs)).to_json()
    assert not ours.warnings and ours.tests.loc["replicates", "pvalue"] < 0.01
    alone = result.evaluate(NEW[NEW["site"] == "b"])
    assert_close(ours.by_group.loc["b", alone.scores.index], alone.scores, 1e-5)
    assert_close(ours.by_group.loc["b", "image_slope"], alone.tests["effect"].iloc[0], 1e-4)
    theirs.report(tmp_path / "report.html", title="<b>")
    page = (tmp_path / "report.html").read_text()
    assert "&lt;b&gt;" in page and result.fingerprint in page and "The effect replicates" in page
    assert "The effect replicates" in str(theirs)


def test_weights_count_as_rows_and_offsets_stay_fixed():
    old, new = OLD.assign(w=1, years=2.0), NEW.assign(w=np.arange(200) % 3, years=NEW["age"] / 30)
    options = {"freq_weights": "w", "exposure": "years"}
    result = fit("count ~ age + tucker(img, 1)", old, "poisson", model=options)
    weighted, written = new, new.loc[new.index.repeat(new["w"])].assign(w=1)
    with warnings.catch_warnings(action="ignore"):
        one, other = (result.evaluate(table) for table in (weighted, written))
    assert_close(one.scores, other.scores)
    assert_close(
        one.tests[["statistic", "effect", "sd"]][:2], other.tests[["statistic", "effect", "sd"]][:2]
    )
    offset = np.log(written["years"].to_numpy())
    eta = result.predict(written, "linear").to_numpy() - offset
    assert_close(one.scores[-2:], reference("poisson", written, [eta], offset)[0].params, 1e-5)


@pytest.mark.parametrize("dtype", [str, "category"])
def test_new_sites_are_predicted_at_the_average_site(dtype):
    result = fit("y ~ age + C(site) + tucker(img, 1)", OLD.astype({"site": dtype}))
    new = cohort(5, sites="xy")
    found = result.evaluate(new, groups="site")
    mu = np.mean([result.predict(new.assign(site=site)) for site in "abc"], axis=0)
    assert found.scores["r2"] == pytest.approx(metrics.r2_score(new["y"], mu))
    columns = [new["age"], new["site"] == "y", image_score(result, new)]
    assert found.tests["effect"].iloc[0] == pytest.approx(reference("gaussian", new, columns)[2])
    with pytest.raises(tg.InputError, match="pass groups='site'"):
        result.evaluate(new)
    assert "did not see" in said(lambda: result.evaluate(new.assign(site="x")))


def test_a_site_that_shifts_images_and_response_is_no_replication():
    result, new = fitted(), cohort(6, size=0.0, sites="xy")
    shift = 2.0 * (new["site"] == "y")
    new = new.assign(
        y=new["y"] + shift, img=[x + k * COEF for x, k in zip(new["img"], shift, strict=True)]
    )
    assert result.evaluate(new).tests["pvalue"].iloc[0] < 1e-4
    assert result.evaluate(new, "site").tests["pvalue"].iloc[0] > 0.05


def test_repeated_rows_are_clusters(tmp_path):
    once = NEW.assign(person=np.arange(200))
    thrice = pd.concat([once] * 3, ignore_index=True)
    plain = fitted()
    mixed = fit("y ~ age + (1 | person) + tucker(img, 1)", OLD.assign(person=np.arange(300) // 3))
    mixed.save(tmp_path / "model")
    expected = plain.evaluate(once).tests["statistic"][:2]
    for options in ({"groups": "person"}, {"cov_kwds": {"groups": "person"}, "groups": "site"}):
        found = plain.evaluate(thrice, **options)
        assert_close(found.tests["statistic"][:2], expected, 0.05)
        assert "by cluster" in found.tests["method"].iloc[0]
    assert json.loads(plain.evaluate(thrice, "person").to_json())["by_group"] == {}
    assert "share a scan" in said(lambda: plain.evaluate(thrice))
    ours, theirs = (each.evaluate(thrice) for each in (mixed, tg.load(tmp_path / "model")))
    assert ours.to_json() == theirs.to_json() and "by cluster" in ours.tests["method"].iloc[0]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"img": [1000 * x for x in NEW["img"]]}, "The values of 'img'"),
        ({"img": [x / 10 for x in NEW["img"]]}, "The values of 'img'"),
        ({"age": 12 * NEW["age"]}, "'age' has a mean"),
        ({"age": (NEW["age"] - 60) / 10}, "'age' has a mean"),
        ({"age": NEW["age"] + 22}, "'age' lies outside"),
        ({"age": NEW["age"].mask(NEW.index == 3, -99)}, "'age' lies outside"),
        ({"male": np.arange(200) % 2 + 1}, "'male' lies outside"),
        ({"y": 10 * NEW["y"]}, "The response 'y'"),
        ({"y": -NEW["y"]}, "same direction"),
        ({"age": 60 + (NEW["age"] - 60) / 5, "male": 1 * (NEW.index < 5)}, None),
    ],
)
def test_a_cohort_in_other_units_or_coding_draws_a_warning(changes, words, tmp_path):
    fit("y ~ age + male + tucker(img, 1)", OLD.assign(male=np.arange(300) % 2)).save(tmp_path / "m")
    new = NEW.assign(**{"male": np.arange(200) % 2, **changes})
    text = said(lambda: tg.load(tmp_path / "m").evaluate(new))
    assert words in text if words else not text


def test_the_first_study_itself_and_unusable_ones_are_recognised(tmp_path):
    result = fitted("binomial")
    result.save(tmp_path / "model", shareable=True)
    assert "independent study" in said(lambda: tg.load(tmp_path / "model").evaluate(OLD[::-1]))
    for table, words in [
        (NEW.assign(img=[x.T for x in NEW["img"]]), "shape"),
        (NEW.assign(ill=0), "same in every row"),
        (NEW.assign(ill=NEW["ill"] + 1), "binomial|Binomial"),
        (NEW.drop(columns="ill"), "no column 'ill'"),
        (NEW.assign(age=np.nan), "No complete rows"),
    ]:
        with pytest.raises(tg.InputError, match=words):
            result.evaluate(table)
    with pytest.raises(tg.InputError, match="no groups"):
        _ = result.evaluate(NEW).by_group


def test_a_model_that_left_the_image_out_is_still_scored():
    result = fit("y ~ age + tucker(img, 'full', penalty=lasso(10.0))", OLD)
    with pytest.warns(tg.InferenceWarning, match="nothing to test"):
        found = result.evaluate(NEW)
    assert found.tests["pvalue"].isna().tolist() == [True, True, False]
    assert found.scores["r"] == pytest.approx(NEW["y"].corr(NEW["age"]))
    assert "nothing to test" in str(found) and len(found.plot().axes) == 2
    plt.close("all")


def test_a_model_from_arrays_is_evaluated_alike():
    def arrays(table):
        return table["y"], sm.add_constant(table["age"].to_numpy()), np.stack(table["img"])

    y, exog, img = arrays(OLD)
    result = tg.TensorGLM(y, exog, tg.tucker(img, 1, name="img")).fit()
    found = result.evaluate(
        dict(zip(("endog", "exog", "img"), arrays(NEW), strict=True)), NEW["site"]
    )
    assert_close(found.by_group, fitted().evaluate(NEW, "site").by_group, 1e-4)


def test_a_wide_full_rank_term_has_both_replication_tests():
    first = tg.datasets.simulate(150, (12, 10), 1, correlation=0.6)
    result = fit("y ~ tucker(img, 'full', penalty=ridge(1.0))", first.data)
    for size, rejects in ((1, True), (0, False)):
        new = tg.datasets.simulate(80, coef=size * first.coef, correlation=0.6, seed=1).data
        table = result.replication_test(new)
        assert (table["pvalue"] < 0.05).tolist() == [rejects] * 2
        own = fit("y ~ tucker(img, 'full', penalty=ridge(1.0))", new).term_test()
        assert table.loc["subspace", "pvalue"] == own.pvalue


def test_a_ratio_that_rejects_only_by_trusting_the_variance_gives_way():
    result, new = fitted("cox"), cohort(119, 150, size=0.0)
    score = image_score(result, new)
    logs = np.log(new["time"]) + np.euler_gamma
    new["time"] = np.exp(logs * (0.2 + (score / score.std()) ** 2))
    with pytest.warns(tg.InferenceWarning, match="does not confirm"):
        found = result.evaluate(new).tests["pvalue"].iloc[0]
    ratio, robust = (
        result.evaluate(new, cov_type=kind).tests["pvalue"].iloc[0] for kind in ("nonrobust", "HC3")
    )
    assert ratio < 0.05 < robust == found


def test_leaving_out_untouched_voxels_does_not_change_the_test_of_the_arrays():
    def sparse(table):
        return table.assign(img=[np.pad(np.maximum(x, 0), 2) for x in table["img"]])

    formula, new = "y ~ tucker(img, 'full', penalty=ridge(1.0))", sparse(NEW[:50])
    found = fit(formula, sparse(OLD)).replication_test(new).loc["subspace", "pvalue"]
    assert found == fit(formula, new).term_test().pvalue > 0.001
