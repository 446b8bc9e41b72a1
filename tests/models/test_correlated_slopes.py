"""Correlated effects, and the tests of mixed models, beside lme4's stored answers."""

import json

import numpy as np
import pytest
from scipy import stats
from smooth_studies import ANSWERS, curved_study
from studies import assert_close, fit

import tensorglm as tg

R = json.loads(ANSWERS.read_text())
DATA = curved_study()


@pytest.mark.parametrize("name", ["reml", "ml"])
def test_correlated_slopes_agree_with_lme4(name):
    ours = fit("growth ~ time + v0 + (1 + time | person) + (1 | site)", DATA, reml=name == "reml")
    assert ours.converged
    assert_close(ours.params, R[f"{name}.params"], 1e-5)
    assert_close(ours.bse, R[f"{name}.bse"], 1e-4)
    covariance = ours.random_covariances["person"]
    assert list(covariance) == list(covariance.index) == ["Intercept", "time"]
    assert_close(covariance.to_numpy().ravel(), R[f"{name}.covariance"], 2e-4)
    assert_close(ours.random_effects["person"][:3].to_numpy().ravel(), R[f"{name}.effects"], 2e-4)
    assert (ours.llf, ours.scale) == pytest.approx(R[f"{name}.llf"] + R[f"{name}.scale"], abs=1e-4)
    if name == "ml":
        # The scale is not counted among the parameters, as in statsmodels' GLM.
        assert_close([ours.aic + 2, ours.bic + np.log(240)], R["ml.criteria"], 1e-6)


def test_three_effects_agree_with_lme4():
    ours = fit("growth ~ time + (1 + time + v0 | person)", DATA)
    assert ours.converged and ours.llf == pytest.approx(R["three.llf"][0], abs=1e-4)
    assert_close(ours.random_covariances["person"].to_numpy().ravel(), R["three.covariance"], 1e-3)


def test_likelihood_ratios_agree_with_lme4():
    rights = (
        "(1 | person)",
        "(1 + time || person)",
        "(1 + time | person)",
        "v0 + (1 + time | person)",
    )
    fits = [fit(f"growth ~ time + {right}", DATA) for right in rights]
    for table in (tg.anova(*fits)[1:], tg.anova(*fits[::-1])[:0:-1]):
        assert_close(table["statistic"], R["anova.statistic"], 1e-5)
        assert list(table["df"]) == [1, 1, 1]
        np.testing.assert_allclose(table["pvalue"][:2], R["anova.pvalue"][:2], 1e-3)
        assert R["anova.pvalue"][2] < table["pvalue"].iloc[2] < 2 * R["anova.pvalue"][2]


def test_counts_agree_with_lme4_at_the_joint_mode():
    ours = fit("events ~ v0 + (1 + time | person)", DATA, "poisson", reml=False)
    assert_close(ours.params, R["poisson.params"], 1e-3)
    assert_close(
        ours.random_covariances["person"].to_numpy().ravel(), R["poisson.covariance"], 2e-3
    )
    test = ours.compare_lr_test(fit("events ~ v0 + (1 | person)", DATA, "poisson"))
    assert (test.statistic, test.df) == pytest.approx((R["poisson.statistic"][0], 2), abs=2e-3)


def test_the_origin_and_units_of_a_slope_do_not_matter():
    formula = "growth ~ time + (1 + time | person)"
    one, other = fit(formula, DATA), fit(formula, DATA.assign(time=2000 + 12 * DATA["time"]))
    assert_close(other.fittedvalues, one.fittedvalues, 1e-5)
    assert other.pvalues["time"] == pytest.approx(one.pvalues["time"], rel=1e-3)


def test_a_singular_covariance_is_reached_and_noted():
    level = DATA.groupby("person")["growth"].transform("mean")
    noise = np.tile([1, -1, -1, 1], 60) * np.repeat(np.cos(np.arange(60)), 4)
    result = fit(
        "z ~ time + (1 + time | person)", DATA.assign(z=level * (1 + DATA["time"]) + noise)
    )
    assert result.converged and "estimated as 1 or -1" in " ".join(str(result.summary()).split())


def test_two_visits_cannot_give_a_slope_its_variance():
    with pytest.raises(tg.InputError, match="cannot be told"):
        fit("growth ~ (1 + time | person)", DATA[DATA["time"] < 1])


def test_a_ratio_among_few_groups_is_no_bolder_than_the_exact_test():
    data = DATA.assign(ward=DATA["person"] // 10, treated=DATA["person"] // 10 % 2)
    data["growth"] += np.array([0, 2, 1, 4, -1, 2])[data["ward"]]
    small, large = (fit(f"growth ~ {right} + (1 | ward)", data) for right in ("1", "treated"))
    means = data.groupby("ward")["growth"].mean()
    exact, test = stats.ttest_ind(means[::2], means[1::2]).pvalue, large.compare_lr_test(small)
    assert test.df_denom == pytest.approx(4, abs=0.01)
    assert stats.chi2.sf(test.statistic, 1) < exact <= test.pvalue


def test_ranks_and_terms_of_a_mixed_model_have_a_parametric_bootstrap():
    result = fit("y ~ age + (1 | site) + tucker(img, 1)", DATA)
    test = result.term_test(method="lr", n_resamples=19)
    assert (test.method, test.pvalue) == ("likelihood ratio, parametric bootstrap", 0.05)
    # Noise gains about the term's three parameters, and would gain far more from lost effects.
    assert 1 < np.mean(test.null_distribution) < 6


def test_models_with_unrelated_groups_are_not_nested():
    one, other = (fit(f"growth ~ (1 | {group})", DATA) for group in ("site", "person"))
    with pytest.raises(tg.InvalidTestError, match="lacks the random effect 'person'"):
        one.compare_lr_test(other)


def test_the_bootstrap_resamples_whole_groups():
    data = DATA.assign(between=np.cos(DATA["person"]))
    result = fit("growth ~ between + time + (1 + time | person)", data)
    widths = [
        np.ptp(result.conf_int(method=m, n_resamples=299), axis=1) for m in ("wald", "bootstrap")
    ]
    np.testing.assert_allclose(*widths, rtol=0.25)
    with pytest.warns(tg.InferenceWarning, match="only 12"):
        fit("y ~ age + (1 | site)", DATA).conf_int(method="bootstrap", n_resamples=19)


STUDY = "y ~ age + (1 | site) + (1 + time | person) + tucker(img, 'full')"


def test_two_studies_with_random_effects_are_compared():
    first, second = fit(STUDY, DATA[:120]), DATA[120:]
    assert first.homogeneity_test(fit(STUDY, second)).pvalue > 0.05
    reversed_ = second.assign(img=[-x for x in second["img"]])
    assert first.homogeneity_test(fit(STUDY, reversed_)).pvalue < 0.01


@pytest.mark.filterwarnings("ignore::tensorglm.InferenceWarning")
def test_the_ratio_of_two_studies_is_that_of_generalised_least_squares():
    one, other = fit(STUDY, DATA[:120]), fit(STUDY, DATA[120:])
    gap = (one.params - other.params).to_numpy()[2:]
    covariance = (one.cov_params() + other.cov_params()).to_numpy()[2:, 2:]
    expected = gap @ np.linalg.solve(covariance, gap)
    assert one.homogeneity_test(other, method="lr").statistic == pytest.approx(expected, rel=1e-6)
