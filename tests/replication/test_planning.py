"""Calibration and sites in a cross-validation, and what it plans."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import LeaveOneGroupOut, PredefinedSplit
from studies import assert_close, fit, simulate

import tensorglm as tg


def with_sites(n=240):
    data = simulate(n, (4, 3), 1, signal=1.0)
    site = np.arange(n) % 4
    y = data["y"] + site - 1.5
    columns = {"y": y, "ill": y > 0, "grade": np.digitize(y, [-1, 0, 1]), "time": np.exp(-y)}
    others = {"age": data["age"], "img": list(data["img"]), "died": np.arange(n) % 5 > 0}
    return pd.DataFrame(columns | others | {"site": np.array(list("abcd"))[site]})


TABLE = with_sites()


def test_calibration_and_groups_agree_with_statsmodels_and_scikit_learn():
    model = tg.glm("ill ~ age + tucker(img, 1)", TABLE, "binomial")
    found = model.cross_validate(4, groups="site")
    for row, mu in {
        "model": found.predictions[0],
        "covariates": found.covariate_predictions[0],
    }.items():
        line = sm.Logit(1.0 * TABLE["ill"], sm.add_constant(special.logit(mu))).fit(disp=False)
        assert_close(found.calibration.loc[row], line.params, 1e-5)
        own = TABLE["site"] == "c"
        column = "auc" if row == "model" else "covariates_auc"
        assert_close(found.by_group.loc["c", column], roc_auc_score(TABLE["ill"][own], mu[own]))
    assert found.by_group["n"].to_dict() == dict.fromkeys("abcd", 60)
    drawn = found.plot("calibration").axes[0].lines[0].get_xydata()
    bins = pd.DataFrame({"mu": found.predictions[0], "y": TABLE["ill"]})
    assert_close(drawn, bins.groupby(pd.qcut(bins["mu"], 10)).mean())
    plt.close("all")


def test_whole_sites_are_scored_within_the_held_out_site():
    formula = "y ~ age + C(site) + tucker(img, 1)"
    found = tg.glm(formula, TABLE).cross_validate(LeaveOneGroupOut(), groups="site")
    predicted = pd.Series(np.nan, TABLE.index)
    for site, rows in TABLE.groupby("site"):
        rest = TABLE[TABLE["site"] != site]
        result = fit(formula, rest)
        predicted[rows.index] = np.mean(
            [result.predict(rows.assign(site=s)) for s in set(rest["site"])], 0
        )
    assert_close(found.predictions[0], predicted)
    y, mu = (v - v.groupby(TABLE["site"]).transform("mean") for v in (TABLE["y"], predicted))
    errors = np.mean((y - mu) ** 2)
    assert_close(found.scores.loc["model"], [errors, y.corr(mu), 1 - errors / y.var(ddof=0)])
    assert_close(found.calibration.loc["model"], [y @ mu / (mu @ mu)])
    assert "within a level" in " ".join(str(found).split())
    unnamed = tg.glm(formula, TABLE).cross_validate(PredefinedSplit(np.arange(240) % 4))
    assert_close(unnamed.by_group, found.by_group)
    alone = tg.glm("y ~ C(site) + tucker(img, 1)", TABLE).cross_validate(2, groups="site")
    assert_close(alone.scores.loc["covariates", ["r", "r2"]], [0, 0])


@pytest.mark.parametrize(
    ("response", "family"), [("ill", "binomial"), ("grade", "ordinal"), ("Surv(time, died)", "cox")]
)
def test_sites_and_plans_in_other_families(response, family):
    model = tg.glm(f"{response} ~ age + C(site) + tucker(img, 1)", TABLE, family)
    found = model.cross_validate(4, groups="site")
    name, scores = found.scores.columns[1], found.by_group
    assert scores[name].min() < found.scores.loc["model", name] < scores[name].max()
    assert_close(scores["deviance"].mean(), found.scores.loc["model", "deviance"])
    assert "The image helps" in str(found) and 0.6 < found.calibration.iloc[0, 0] < 1.2
    assert 10 < found.sample_size()["estimate"] < 60
    assert len(found.plot("calibration").axes) == 2
    plt.close("all")


def test_planned_power_is_near_that_of_the_known_effect():
    data = simulate(4000, (3, 2), 1, signal=0.3)
    scores = tg.glm("y ~ age + sex + tucker(img, 1)", data).cross_validate(10)
    truth = stats.nct.sf(stats.t.isf(0.05, 76), 76, 0.3 * np.sqrt(77))
    estimate, low, high = scores.power(80)
    assert low < truth < high and low < estimate < high
    size, least, most = map(int, scores.sample_size(0.9))
    assert least < size < most < 3 * least
    assert scores.power(size - 1)["estimate"] < 0.9 <= scores.power(size)["estimate"]
    assert scores.power(least)["conf_high"] >= 0.9 and scores.power(most)["conf_low"] >= 0.9
    for call in (
        lambda: scores.power(3),
        lambda: scores.power(50.5),
        lambda: scores.sample_size(80),
    ):
        with pytest.raises(tg.InputError):
            call()


@pytest.mark.parametrize("term", ["1", "'full', penalty=lasso(10.0)"])
def test_no_size_is_promised_for_an_effect_that_may_be_zero(term):
    data = simulate(200, (4, 3), 1, signal=0.0)
    scores = tg.glm(f"y ~ age + tucker(img, {term})", data).cross_validate()
    with pytest.warns(tg.InferenceWarning, match="no size can be promised"):
        size, power = scores.sample_size(), scores.power(10_000)
    assert size["conf_high"] == np.inf and "no size can be promised" in repr(size)
    assert power["conf_low"] < 0.05 <= power["estimate"] + 1e-12


def test_copies_of_a_subject_add_no_power():
    thrice = pd.concat([TABLE] * 3, ignore_index=True)
    once, copied = (
        tg.glm("y ~ age + tucker(img, 1)", table).cross_validate().sample_size(0.99)["estimate"]
        for table in (TABLE, thrice)
    )
    assert 2.4 < copied / once < 3.3


def test_a_learning_curve_ends_at_the_cross_validation():
    model = tg.glm("ill ~ age + tucker(img, 1, penalty=ridge(0.01))", TABLE, "binomial")
    curve, whole = model.learning_curve(3, shares=[0.1, 0.4, 1]), model.cross_validate(3).scores
    table = curve.table
    assert table["n"].tolist() == [16, 64, 160] and table["auc"].is_monotonic_increasing
    assert_close(table.iloc[-1][["auc", "covariates_auc"]], whole["auc"][:2])
    assert ((table["auc_low"] < table["auc"]) & (table["auc"] < table["auc_high"])).all()
    assert_close(curve.plot().lines[0].get_ydata(), table["auc"])
    plt.close("all")
    with pytest.warns(tg.DataWarning, match="no point at 8 training rows"):
        short = tg.glm("y ~ tucker(img, 'full')", TABLE).learning_curve(3, shares=[0.05, 0.5])
    assert short.table["n"].tolist() == [80]
    with pytest.raises(tg.InputError, match="shares"):
        model.learning_curve(shares=[50, 100])
