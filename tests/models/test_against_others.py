"""Mixed, ordinal, Cox and bias-reduced fits beside statsmodels, and beside R's stored answers."""

import json

import numpy as np
import pytest
import statsmodels.api as sm
from model_studies import ANSWERS, VOXELS, study
from statsmodels.miscmodels.ordinal_model import OrderedModel
from studies import assert_close, derivative, fit

R = json.loads(ANSWERS.read_text())
DATA = study()
COLUMNS = ["age", *VOXELS]
PLAIN = " + ".join(COLUMNS)
both_ways = pytest.mark.parametrize("right", [PLAIN, 'age + tucker(img, "full")'])


@both_ways
@pytest.mark.parametrize("slope", [False, True])
def test_a_linear_mixed_model(right, slope):
    ours = fit(f"y ~ {right} + {'(1 + time || person)' if slope else '(1 | person)'}", DATA)
    own = {"vc_formula": {"time": "0 + time"}, "re_formula": "1"} if slope else {}
    model = sm.MixedLM.from_formula(f"y ~ {PLAIN}", DATA, groups="person", **own)
    theirs = model.fit(method="bfgs", gtol=1e-7)
    assert_close(ours.params, theirs.fe_params, 1e-5)
    assert_close(ours.variance_components, [theirs.cov_re.iloc[0, 0], *theirs.vcomp], 1e-4)
    assert (ours.scale, ours.llf) == pytest.approx((theirs.scale, theirs.llf), abs=1e-4)
    np.testing.assert_allclose(ours.bse, theirs.bse_fe, rtol=0.01)
    assert_close(ours.random_effects["person"], list(theirs.random_effects.values()), 1e-4)
    assert_close(ours.fittedvalues, theirs.fittedvalues, 1e-4)
    assert_close(ours.predict(DATA), theirs.fittedvalues, 1e-4)


@both_ways
def test_crossed_effects_agree_with_lme4(right):
    ours = fit(f"y ~ {right} + (1 | site) + (1 + time || person)", DATA)
    assert list(ours.variance_components.index) == ["site", "person", "person:time"]
    assert_close(ours.params, R["crossed.params"], 1e-5)
    assert_close(ours.bse, R["crossed.bse"], 1e-4)
    assert_close(np.sort(ours.variance_components), R["crossed.variances"], 1e-4)
    assert ours.llf == pytest.approx(R["crossed.llf"][0], abs=1e-5)


@both_ways
@pytest.mark.parametrize(
    ("name", "left", "groups", "family"),
    [
        ("logistic", "sick", "(1 | site)", "binomial"),
        ("poisson", "count", "(1 | site) + (1 | person)", "poisson"),
    ],
)
def test_generalised_mixed_models_agree_with_mgcv(right, name, left, groups, family):
    ours = fit(f"{left} ~ {right} + {groups}", DATA, family)
    assert_close(ours.params, R[f"{name}.params"], 1e-4)
    assert_close(ours.bse, R[f"{name}.bse"], 1e-4)
    assert_close(ours.variance_components, R[f"{name}.variances"], 3e-4)
    assert_close(ours.random_effects["site"]["Intercept"], R[f"{name}.sites"], 3e-4)


def test_a_balanced_design_has_the_degrees_of_freedom_of_its_analysis_of_variance():
    data = DATA.assign(group=DATA["person"] // 10, treated=DATA["person"] // 10 % 2)
    data["y"] += np.array([2, -1, 0, 1, -2, 3])[data["group"]]
    ours = fit("y ~ treated + time + (1 | group)", data)
    means = data.groupby("group")[["y", "treated"]].mean()
    between = sm.OLS.from_formula("y ~ treated", means).fit()
    within = sm.OLS.from_formula("y ~ time + C(group)", data).fit()
    assert ours.pvalues["treated"] == pytest.approx(between.pvalues["treated"], rel=1e-3)
    assert_close(ours.conf_int().loc["treated"], between.conf_int().loc["treated"], 1e-3)
    assert_close(ours.conf_int().loc["time"], within.conf_int().loc["time"], 1e-4)


def test_a_prediction_allows_for_the_error_of_its_random_effects():
    ours = fit('y ~ age + tucker(img, "full") + (1 | person)', DATA)
    design = np.column_stack([np.ones(240), DATA[COLUMNS], np.eye(60)[DATA["person"]]])
    prior = np.diag([0] * 6 + [1 / ours.variance_components["person"]] * 60)
    covariance = np.linalg.inv(design.T @ design / ours.scale + prior)
    design[0, 6:] = 0
    new = DATA.assign(person=[999, *DATA["person"][1:]])
    expected = np.sqrt(np.diag(design @ covariance @ design.T))
    assert_close(ours.get_prediction(new).se_mean, expected)
    assert ours.predict(new)[0] == pytest.approx(design[0, :6] @ ours.params)


@both_ways
def test_proportional_odds(right):
    ours = fit(f"grade ~ {right}", DATA, "ordinal")
    model = OrderedModel(DATA["grade"], DATA[COLUMNS], distr="logit")
    theirs = model.fit(method="newton", disp=False)
    assert_close(ours.params, theirs.params[:5], 1e-5)
    assert_close(ours.bse, theirs.bse[:5], 1e-4)
    assert_close(ours.thresholds, model.transform_threshold_params(theirs.params)[1:-1], 1e-5)
    slopes = derivative(lambda p: model.transform_threshold_params(p)[1:-1], theirs.params)
    errors = np.sqrt(np.diag(slopes @ theirs.cov_params().to_numpy() @ slopes.T))
    assert_close(ours.thresholds_bse, errors, 1e-4)
    for name in ("llf", "llnull", "aic", "bic", "df_model"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), abs=1e-5)
    chances = np.asarray(theirs.predict(DATA[COLUMNS]))
    assert_close(ours.predict(DATA, which="prob"), chances, 1e-5)
    assert_close(ours.fittedvalues, chances @ np.arange(5), 1e-5)
    assert_close(ours.predict(), chances @ np.arange(5), 1e-5)
    robust = model.fit(theirs.params, method="newton", disp=False, cov_type="HC0")
    assert_close(fit(f"grade ~ {right}", DATA, "ordinal", cov_type="HC0").bse, robust.bse[:5], 1e-4)


def test_two_levels_with_random_effects_are_a_logistic_model():
    ours = fit(f"sick ~ {PLAIN} + (1 | site)", DATA, "ordinal")
    plain = fit(f"sick ~ {PLAIN} + (1 | site)", DATA, "binomial")
    # The threshold is maximised over where the intercept is integrated out.
    assert_close(ours.params, plain.params[1:], 0.02)
    assert_close(-ours.thresholds, plain.params[:1], 0.03)
    assert_close(ours.thresholds_bse, plain.bse[:1], 0.03)
    assert_close(ours.variance_components, plain.variance_components, 0.03)


@both_ways
@pytest.mark.parametrize("strata", [None, "sex"])
def test_proportional_hazards(right, strata):
    ours = fit(f"Surv(days, died) ~ {right}{' + strata(sex)' * bool(strata)}", DATA, "cox")
    by = DATA.get(strata)
    theirs = sm.PHReg(DATA["days"], DATA[COLUMNS], DATA["died"], strata=by, ties="efron").fit()
    assert_close(ours.params, theirs.params)
    assert_close(ours.bse, theirs.bse)
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-6)
    assert_close(ours.predict(DATA, which="linear"), DATA[COLUMNS] @ theirs.params)


@both_ways
def test_survival_curves_residuals_and_sandwich_agree_with_r(right):
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "site", "correction": "CR1"}}
    ours = fit(f"Surv(days, died) ~ {right} + strata(sex)", DATA, "cox", **clusters)
    assert_close(ours.bse / np.sqrt(12 / 11 * 239 / 235), R["cox.robust"])
    assert_close(ours.resid_response[:8], R["cox.martingale"])
    assert_close(ours.survival(DATA[:2], [2, 7.5]).to_numpy().ravel(), R["cox.survival"])
    assert ours.survival(DATA[:2], 1e6).isna().all(axis=None)


@both_ways
@pytest.mark.parametrize(
    ("name", "left", "family", "n"),
    [
        ("logit", "sick", "binomial", 60),
        ("probit", "sick", sm.families.Binomial(sm.families.links.Probit()), 60),
        ("cloglog", "sick", sm.families.Binomial(sm.families.links.CLogLog()), 60),
        ("separated", "I(1 * (v0 > 1))", "binomial", 60),
        ("log", "count", "poisson", 30),
    ],
)
def test_bias_reduction_agrees_with_brglm2(right, name, left, family, n):
    ours = fit(f"{left} ~ {right}", DATA[:n], family, bias_reduction=True)
    np.testing.assert_allclose(ours.params, R[f"{name}.params"], rtol=0, atol=1e-6)
    assert_close(ours.bse, R[f"{name}.bse"])
    assert ours.converged and not ours.separated


@pytest.mark.parametrize(
    ("formula", "family"),
    [("grade", "ordinal"), ("Surv(days, died)", "cox"), ("y", "gaussian"), ("sick", "binomial")],
)
def test_frequency_weights_repeat_rows(formula, family):
    formula += ' ~ age + tucker(img, "full") + (1 | site)'
    weighted = fit(formula, DATA, family, model={"freq_weights": "copies"})
    repeated = fit(formula, DATA.loc[DATA.index.repeat(DATA["copies"])].reset_index(), family)
    for name in ("params", "bse", "variance_components", "llf"):
        assert_close(getattr(weighted, name), getattr(repeated, name), 1e-4)
