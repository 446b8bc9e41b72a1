"""Wherever the model is an ordinary GLM, it must be statsmodels'."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.genmod import families as fam
from statsmodels.genmod.families import links
from studies import assert_close, fit, flat, simulate

import tensorglm as tg

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FAMILIES = {
    "gaussian": fam.Gaussian(),
    "gaussian log": fam.Gaussian(links.Log()),
    "logit": fam.Binomial(),
    "probit": fam.Binomial(links.Probit()),
    "cloglog": fam.Binomial(links.CLogLog()),
    "loglog": fam.Binomial(links.LogLog()),
    "cauchy": fam.Binomial(links.Cauchy()),
    "binomial log": fam.Binomial(links.Log()),
    "poisson": fam.Poisson(),
    "poisson sqrt": fam.Poisson(links.Sqrt()),
    "poisson identity": fam.Poisson(links.Identity()),
    "gamma": fam.Gamma(),
    "gamma log": fam.Gamma(links.Log()),
    "inverse gaussian": fam.InverseGaussian(),
    "inverse gaussian log": fam.InverseGaussian(links.Log()),
    "negative binomial": fam.NegativeBinomial(alpha=0.4),
    "negative binomial sqrt": fam.NegativeBinomial(links.Sqrt(), alpha=0.4),
    "tweedie": fam.Tweedie(var_power=1.5),
}
SAME = [
    "params",
    "bse",
    "tvalues",
    "llf",
    "deviance",
    "null_deviance",
    "pearson_chi2",
    "scale",
    "aic",
    "bic_llf",
    "nobs",
    "df_model",
    "df_resid",
    "fittedvalues",
    "resid_response",
    "resid_pearson",
    "resid_deviance",
    "resid_working",
    "resid_anscombe",
]


def study(family, n=300):
    rng = np.random.default_rng(5)
    z, x = rng.uniform(-1, 1, (n, 1)), rng.uniform(-1, 1, (n, 3, 2))
    binomial = isinstance(family, fam.Binomial)
    centre = 0.3 if binomial else 4.0
    unit = 0.15 * centre * abs(family.link.deriv(np.array([centre]))[0])
    offset = unit * rng.uniform(-0.5, 0.5, n)
    eta = family.link(np.array([centre])) + offset + unit * (z[:, 0] + 0.5 * x[:, 0, 1])
    mu = family.link.inverse(eta)
    if binomial:
        y = rng.binomial(1, mu)
    else:
        y = (
            rng.poisson(mu)
            if isinstance(family, fam.Poisson | fam.NegativeBinomial)
            else rng.gamma(9, mu / 9)
        )
    extras = {
        "offset": offset,
        "freq_weights": rng.integers(1, 4, n),
        "var_weights": rng.uniform(0.5, 2, n),
    }
    return y.astype(float), sm.add_constant(z), x, extras


def reference(y, exog, family, extras, **options):
    use_t = not isinstance(family, fam.Binomial | fam.Poisson | fam.NegativeBinomial)
    options = {
        "use_t": use_t or "scale" in options,
        "tol": 1e-13,
        "tol_criterion": "params",
    } | options
    return sm.GLM(y, exog, family, **extras).fit(**options)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("form", ["no term", "order 1", "full"])
@pytest.mark.parametrize("name", FAMILIES)
def test_everything_that_both_report_is_equal(name, form, weighted):
    family = FAMILIES[name]
    y, exog, x, extras = study(family)
    extras = extras if weighted else {}
    whole = np.hstack([exog, flat(x)])
    term = {"no term": None, "order 1": tg.tucker(flat(x), 1), "full": tg.tucker(x, "full")}[form]
    ours = tg.TensorGLM(y, whole if term is None else exog, term, family, **extras).fit()
    theirs = reference(y, whole, family, extras)

    for attribute in SAME:
        assert_close(getattr(ours, attribute), getattr(theirs, attribute), 1e-6)
    assert_close(ours.pvalues, theirs.pvalues, 1e-5)
    assert_close(ours.cov_params(), theirs.cov_params())
    assert_close(ours.conf_int(0.1), theirs.conf_int(0.1))
    assert_close(ours.llnull, reference(y, exog[:, :1], family, extras).llf)
    predicted = theirs.get_prediction(whole, offset=extras.get("offset"))
    assert_close(ours.get_prediction().se_mean, predicted.se_mean)
    at = theirs.params * 1.01
    assert_close(ours.score(at), theirs.model.score(at, scale=theirs.scale), 1e-5)
    assert_close(ours.hessian(at), theirs.model.hessian(at, scale=theirs.scale), 1e-5)


@pytest.mark.parametrize("name", ["gaussian", "logit", "probit", "poisson", "gamma log"])
def test_sandwiches(name):
    family = FAMILIES[name]
    y, exog, x, extras = study(family)
    exog, groups = np.hstack([exog, flat(x)]), np.arange(len(y)) % 40
    del extras["freq_weights"]
    model = tg.TensorGLM(y, exog, family=family, **extras)
    hc0 = reference(y, exog, family, extras, cov_type="HC0").cov_params()
    assert_close(model.fit(cov_type="HC0").cov_params(), hc0)
    assert_close(model.fit(cov_type="HC1").cov_params(), hc0 * 300 / 292)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    ours, theirs = (
        model.fit(cov_type="cluster", cov_kwds={"groups": groups, "correction": "CR1"}),
        reference(y, exog, family, extras, **clustered, use_t=True),
    )
    assert_close(ours.cov_params(), theirs.cov_params())
    assert_close(ours.pvalues, theirs.pvalues, 1e-5)
    assert ours.t_test("x1 = 0").df_denom == 39


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_a_frequency_weight_is_that_many_rows(cov_type):
    data, counts = simulate(family="poisson"), np.arange(300) % 3 + 1
    formula = "y ~ age + tucker(img, ranks=2)"
    weighted = fit(formula, data, "poisson", model={"freq_weights": counts}, cov_type=cov_type)
    written = fit(
        formula, {k: v.repeat(counts, 0) for k, v in data.items()}, "poisson", cov_type=cov_type
    )
    assert_close(weighted.bse, written.bse)
    assert_close([weighted.llf, weighted.bic], [written.llf, written.bic])
    assert weighted.term_test().statistic == pytest.approx(written.term_test().statistic)
    nulls = [r.term_test().null_distribution for r in (weighted, written)]
    assert np.mean(nulls[0]) == pytest.approx(np.mean(nulls[1]), rel=0.05)


@pytest.mark.parametrize("scale", ["X2", "dev", 2.5])
def test_quasi_poisson(scale):
    y, exog, _, extras = study(fam.Poisson())
    ours = tg.TensorGLM(y, exog, family="poisson", **extras).fit(scale=scale)
    theirs = reference(y, exog, fam.Poisson(), extras, scale=scale, use_t=scale != 2.5)
    for attribute in ("scale", "bse", "pvalues", "llf"):
        assert_close(getattr(ours, attribute), getattr(theirs, attribute))


def test_trials():
    rng = np.random.default_rng(1)
    trials, exog = rng.integers(5, 30, 200), sm.add_constant(rng.normal(size=200))
    successes = rng.binomial(trials, 1 / (1 + np.exp(-exog[:, 1])))
    endog = np.column_stack([successes, trials - successes])
    model, theirs = (
        tg.TensorGLM(endog, exog, family="binomial"),
        reference(endog, exog, fam.Binomial(), {}),
    )
    for attribute in set(SAME) - {"resid_anscombe", "resid_working"}:
        assert_close(getattr(model.fit(), attribute), getattr(theirs, attribute))
    # statsmodels multiplies the working residuals by the trials squared.
    assert_close(model.fit().resid_working, theirs.resid_working / trials**2)
    # statsmodels' own X2 scale leaves the trials out, and so is far below 1 on binomial data.
    assert model.fit(scale="X2").scale == pytest.approx(theirs.pearson_chi2 / theirs.df_resid)


def test_negative_binomial_estimates_its_dispersion():
    data = simulate(600, (3,), 1, family=fam.NegativeBinomial(alpha=0.5))
    ours = fit("y ~ age + tucker(img, 1)", data, "negative_binomial")
    exog = sm.add_constant(np.column_stack([data["age"], data["img"]]))
    theirs, null = (
        sm.NegativeBinomial(data["y"], columns).fit(disp=0, method="bfgs", gtol=1e-10, maxiter=500)
        for columns in (exog, exog[:, :1])
    )
    assert_close([*ours.params, ours.dispersion], theirs.params, 1e-5)
    assert_close(
        [ours.llf, ours.aic, ours.bic, ours.llnull], [theirs.llf, theirs.aic, theirs.bic, null.llf]
    )
    ratio = ours.compare_lr_test(fit("y ~ 1", data, "negative_binomial"))
    assert ratio.statistic == pytest.approx(2 * (theirs.llf - null.llf))


@pytest.mark.parametrize("name", ["gaussian", "poisson"])
def test_wald_and_likelihood_ratio_tests(name):
    data = simulate(family=name, signal=0)
    table = pd.DataFrame({"y": data["y"], "age": data["age"], "site": np.resize(list("abc"), 300)})
    ours = fit("y ~ age + site", table, name)
    theirs = smf.glm("y ~ age + site", table, family=FAMILIES[name]).fit(use_t=name == "gaussian")
    hypothesis = "site[T.b] = 0, site[T.c] + age = 0.3"
    for test, options in (("t_test", {}), ("wald_test", {"scalar": True}), ("f_test", {})):
        a, b = (getattr(result, test)(hypothesis, **options) for result in (ours, theirs))
        assert_close([a.statistic, a.pvalue], [b.statistic, b.pvalue])
    assert_close(ours.t_test(hypothesis).conf_int(), theirs.t_test(hypothesis).conf_int())
    expected = theirs.wald_test_terms(scalar=True).table
    assert_close(ours.wald_test_terms().loc[expected.index, "pvalue"], expected["pvalue"])
    if name == "gaussian":
        small, large = (smf.ols(f, table).fit() for f in ("y ~ age", "y ~ age + site"))
        _, pvalue, df = ours.compare_lr_test(fit("y ~ age", table))
        assert_close([pvalue, df], large.compare_f_test(small)[1:])


@pytest.mark.parametrize("name", ["logit", "probit", "cloglog", "loglog"])
def test_extreme_predictors_keep_their_likelihood(name):
    y, exog, _, _ = study(FAMILIES[name])
    result = tg.TensorGLM(y, exog[:, :1], family=FAMILIES[name]).fit()
    sign = 1 if name == "loglog" else -1
    wrong = (y == (sign < 0)).sum()
    # Each wrong row costs |eta|, or about eta^2 / 2 under the probit.
    assert result.loglike([sign * 900.0]) == pytest.approx(
        -wrong * (900**2 / 2 if name == "probit" else 900), rel=1e-4
    )
    assert np.isfinite(result.hessian([sign * 900.0])).all(axis=None)


def test_a_bounded_link_without_covariates_still_starts():
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 2, (200, 2, 2))
    y = rng.gamma(20, 1 / flat(x).sum(1) / 20)
    ours = tg.TensorGLM(y, None, tg.tucker(x, "full"), "gamma").fit()
    assert_close(ours.params, reference(y, flat(x), fam.Gamma(), {}).params)
