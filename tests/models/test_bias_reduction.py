"""Firth's correction of ordinal, Cox and mixed models, beside dense versions of its definition."""

import numpy as np
import pytest
from model_studies import VOXELS, study
from scipy import optimize, special
from statsmodels.tools.numdiff import approx_fprime
from studies import assert_close, fit, warned

pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.TensorGLMWarning")

DATA = study()
SMALL = DATA[:40].assign(shift=lambda d: d["time"] / 3)
COLUMNS = ["age", *VOXELS]
RIGHT = " + ".join(COLUMNS)
SURVIVAL = "Surv(days, died)"
CLOSELY = {"bias_reduction": True, "tol": 1e-12}


def penalised_partial_likelihood(coef, data):
    """Efron's, plus half the log-determinant of its information, one risk set at a time."""
    value, information = 0.0, np.zeros((len(coef),) * 2)
    for _, rows in data.groupby("sex"):
        x, days, died = rows[COLUMNS].to_numpy(), rows["days"].to_numpy(), rows["died"].to_numpy()
        eta = x @ coef + rows["shift"].to_numpy()
        for day in np.unique(days[died == 1]):
            dying = (days == day) & (died == 1)
            value += eta[dying].sum()
            for step in range(dying.sum()):
                risk = np.exp(eta) * ((days >= day) - dying * step / dying.sum())
                value -= np.log(risk.sum())
                information += np.cov(x.T, aweights=risk, ddof=0)
    return value + np.linalg.slogdet(information)[1] / 2


def test_cox_maximises_the_penalised_partial_likelihood():
    ours = fit(
        f"{SURVIVAL} ~ {RIGHT} + strata(sex)", SMALL, "cox", model={"offset": "shift"}, **CLOSELY
    )
    dense = optimize.minimize(lambda coef: -penalised_partial_likelihood(coef, SMALL), np.zeros(5))
    assert ours.converged
    assert_close(ours.params, dense.x, 1e-4)


def adjusted_score(params, x, levels):
    """Firth's general formula for a multinomial, U + tr(F^-1 (P + Q)) / 2, by differences."""

    def chances(at):
        below = special.expit(at[x.shape[1] :] - (x @ at[: x.shape[1]])[:, None])
        return np.diff(below, prepend=0.0, append=1.0).ravel()

    def slopes(at):
        return approx_fprime(at, chances, 1e-4, centered=True)

    scores = slopes(params) / chances(params)[:, None]
    bends = approx_fprime(params, lambda at: slopes(at).ravel(), 1e-3, centered=True)
    inverse = np.linalg.inv(scores.T @ slopes(params))
    traces = bends.reshape(len(scores), -1) @ inverse.ravel()
    return scores.T @ (np.eye(levels.max() + 1)[levels].ravel() + traces / 2)


def test_an_ordinal_fit_solves_firths_equations():
    ours = fit(f"grade ~ {RIGHT}", SMALL, "ordinal", **CLOSELY)
    given = SMALL[COLUMNS].to_numpy(), SMALL["grade"].to_numpy()
    start = np.append(np.zeros(5), [-1.5, -0.5, 0.5, 1.5])
    dense = optimize.root(adjusted_score, start, given, options={"eps": 1e-8, "xtol": 1e-6})
    assert ours.converged and dense.success
    assert_close(ours.params, dense.x[:5], 1e-4)


def test_two_levels_give_the_logistic_fit():
    ordinal, logistic = (
        fit(f"sick ~ {RIGHT}", SMALL, f, **CLOSELY) for f in ("ordinal", "binomial")
    )
    assert_close(ordinal.params, logistic.params[1:], 1e-6)


each_family = pytest.mark.parametrize(("left", "family"), [("grade", "ordinal"), (SURVIVAL, "cox")])


@each_family
def test_frequency_weights_count_as_rows(left, family):
    weighted = fit(f"{left} ~ {RIGHT}", SMALL, family, model={"freq_weights": "copies"}, **CLOSELY)
    copied = SMALL.loc[SMALL.index.repeat(SMALL["copies"])].reset_index()
    assert_close(weighted.params, fit(f"{left} ~ {RIGHT}", copied, family, **CLOSELY).params, 1e-6)


@pytest.mark.parametrize("more", ["", " + tucker(img, 1)", " + (1 | site)"])
@pytest.mark.parametrize(
    ("left", "family"), [("grade", "ordinal"), (SURVIVAL, "cox"), ("sick", "binomial")]
)
def test_separated_estimates_are_finite(left, family, more):
    data = DATA[:80].copy()
    outcome = {"ordinal": data["grade"] == 4, "cox": data["died"] == 0, "binomial": data["sick"]}
    data["marked"] = 1.0 * (outcome[family] & (data["sex"] == 1))
    plain = fit(f"{left} ~ marked{more}", data, family)
    assert abs(plain.params["marked"]) > 10 and warned(plain, "bias_reduction=True")
    ours = fit(f"{left} ~ marked{more}", data, family, bias_reduction=True)
    assert ours.converged and 2 < abs(ours.params["marked"]) < 8 and ours.bse["marked"] < 3


def test_effects_that_help_to_separate_the_rows_are_reported_and_reduced():
    data = DATA[:60].assign(sick=DATA["age"] + 2 * (DATA["person"] % 2) > 1)
    plain = fit("sick ~ age + (1 | person)", data, "binomial")
    assert warned(plain, "Separation") and plain.variance_components["person"] > 1e6
    ours = fit("sick ~ age + (1 | person)", data, "binomial", bias_reduction=True)
    assert ours.converged and 1 < ours.variance_components["person"] < 100


def test_a_mixed_fit_adds_the_gradient_of_the_fixed_effects_log_determinant():
    ours = fit(f"sick ~ {RIGHT} + (1 | site)", DATA, "binomial", **CLOSELY)
    x, z = np.column_stack([np.ones(240), DATA[COLUMNS]]), np.eye(12)[DATA["site"]]
    variance, y = ours.variance_components["site"], DATA["sick"].to_numpy()

    def objective(values):
        eta = x @ values[:6] + z @ values[6:]
        weights = special.expit(eta) * special.expit(-eta)
        across = z.T @ (weights[:, None] * x)
        information = (x.T * weights) @ x - across.T / (z.T @ weights + 1 / variance) @ across
        fitted = y @ eta - np.logaddexp(0, eta).sum() - values[6:] @ values[6:] / variance / 2
        return -fitted - np.linalg.slogdet(information)[1] / 2

    dense = optimize.minimize(objective, np.zeros(18)).x[:6]
    plain = fit(f"sick ~ {RIGHT} + (1 | site)", DATA, "binomial").params
    assert np.abs(ours.params - dense).max() < 0.02 * np.abs(plain - dense).max()
