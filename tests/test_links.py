"""Every link of statsmodels, and responses and arguments that do not suit the family."""

import inspect
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.genmod import families
from statsmodels.genmod.families import links

import tensorglm as tg
from tensorglm._analysis import analysis
from tensorglm._likelihoods.binomial import Binomial

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # of the spellings in lower case
    LINKS = {
        name: kind()
        for name, kind in inspect.getmembers(links, inspect.isclass)
        if issubclass(kind, links.Link) and kind is not links.Link
    }
LINKS |= {
    "Power(-0.5)": links.Power(-0.5),
    "NegativeBinomial(0.3)": links.NegativeBinomial(0.3),
    "t": links.CDFLink(stats.t(4, scale=2)),
}
RNG = np.random.default_rng(0)
X, IMAGES, NOISE = RNG.uniform(-1, 1, 300), RNG.uniform(-1, 1, (300, 2, 2)), RNG.uniform(size=300)


def study(link):
    """A family that suits the link, and data from it."""
    binary = isinstance(link, links.Logit | links.LogC)
    mean = 0.55 + 0.2 * X
    y = (mean > NOISE) * 1.0 if binary else stats.gamma(8, scale=mean).ppf(NOISE)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        family = (families.Binomial if binary else families.Gamma)(link, check_link=False)
    return family, {"y": y, "x": X, "img": IMAGES}


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize("name", LINKS)
def test_every_link_fits_compares_and_saves(name, tmp_path):
    family, data = study(LINKS[name])
    large, small = (tg.glm(f, data, family).fit() for f in ("y ~ x + tucker(img, 2)", "y ~ x"))
    exog = np.column_stack([np.ones(300), X, IMAGES.reshape(300, -1)])
    # From its own start, statsmodels leaves the range of some links.
    start = np.append(small.params, np.zeros(4))
    theirs, null = (
        sm.GLM(data["y"], exog[:, :k], family).fit(start[:k], tol=1e-13) for k in (6, 2)
    )
    assert_allclose(large.fittedvalues, theirs.fittedvalues, rtol=1e-4)
    assert_allclose(large.bse[:2], theirs.bse[:2], rtol=1e-4)
    full = tg.glm("y ~ x + tucker(img, 'full')", data, family).fit()
    statistic = (null.deviance - theirs.deviance) / theirs.scale
    assert_allclose(full.compare_lr_test(small).statistic, statistic, rtol=1e-4)
    large.save(tmp_path / "model.tgm")
    far = {"x": np.linspace(-30, 30, 300), "img": IMAGES}
    frame = tg.load(tmp_path / "model.tgm").get_prediction(far).summary_frame()
    assert_allclose(frame, large.get_prediction(far).summary_frame())
    frame = frame[frame["mean"].notna()]
    assert len(frame) > 100
    assert frame["mean"].between(frame["mean_ci_lower"], frame["mean_ci_upper"]).all()


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        ("Probit", "CDFLink", True),
        ("Power", "Identity", True),
        ("Probit", "Cauchy", False),
        ("t", "CDFLink", False),
        ("Sqrt", "Power(-0.5)", False),
        ("NegativeBinomial", "NegativeBinomial(0.3)", False),
    ],
)
def test_fits_compare_only_under_one_link(one, other, same):
    family, data = study(LINKS[one])
    large = tg.glm("y ~ x", data, family).fit()
    small = tg.glm("y ~ 1", data, study(LINKS[other])[0]).fit()
    if same:
        assert large.compare_lr_test(small).pvalue < 0.001
    else:
        with pytest.raises(tg.InvalidTestError, match="families or links"):
            large.compare_lr_test(small)


@pytest.mark.parametrize("name, column, limit", [("InversePower", 1, np.inf), ("Sqrt", 0, 0)])
def test_an_interval_stops_where_the_link_breaks(name, column, limit):
    family, data = study(LINKS[name])
    result = tg.glm("y ~ x", data, family).fit()
    new = {"x": [-0.99 * result.params.iloc[0] / result.params.iloc[1]]}
    low, high = result.get_prediction(new, "linear").conf_int().iloc[0]
    interval = result.get_prediction(new).conf_int().iloc[0]
    assert low < 0 < high and interval[column] == limit
    assert_allclose(interval[1 - column], family.link.inverse(high))


COUNTS = {"x": X, "s": stats.binom(20, 0.4 + 0.2 * X).ppf(NOISE), "n": np.full(300, 20)}


def test_quasi_likelihoods_share_a_scale():
    result = tg.glm("I(5 * s) ~ x", COUNTS, "poisson").fit(scale="X2")
    gain = (result.null_deviance - result.deviance) / result.scale
    assert_allclose(2 * (result.llf - result.llnull), gain)


def test_working_residuals_with_trials():
    result = tg.glm("s + I(n - s) ~ x", COUNTS, "binomial").fit()
    mu = result.fittedvalues
    assert_allclose(result.resid_working, (COUNTS["s"] / 20 - mu) / (mu * (1 - mu)))


@pytest.mark.filterwarnings("error")
def test_arguments_that_seldom_mean_what_was_intended():
    shares = tg.glm("I(s / n) ~ x", COUNTS, "binomial")
    with pytest.warns(tg.InferenceWarning, match="proportions.*var_weights=.*scale='X2'"):
        shares.fit()
    assert shares.fit(scale="X2").scale < 0.1
    weighted = tg.glm("I(s / n) ~ x", COUNTS, "binomial", var_weights="n").fit()
    assert_allclose(weighted.bse, tg.glm("s + I(n - s) ~ x", COUNTS, "binomial").fit().bse)
    with pytest.warns(tg.DataWarning, match="exposure=.*link is Identity.*offset="):
        tg.glm("s ~ x", COUNTS, exposure="n").fit()
    assert tg.glm("s ~ x", COUNTS, "poisson", exposure="n").fit().converged
    with pytest.raises(tg.InputError, match="freq_weights sum to 1,.*var_weights="):
        tg.glm("s ~ x", COUNTS, freq_weights=np.full(300, 1 / 300))


def test_a_notebook_starts_no_resampling_and_shows_what_is_known(monkeypatch):
    result = tg.glm("s ~ tucker(img, 1)", {**COUNTS, "img": IMAGES}).fit()
    with monkeypatch.context() as patched:
        patched.setattr(analysis.Analysis, "default_test", None)
        assert "Call summary()" in result._repr_html_()
    pvalue = f"{result.term_test().pvalue:.3f}"
    assert pvalue in result._repr_html_() and "Call summary()" not in result._repr_html_()


@pytest.mark.parametrize("width", [50, 80, 200])
def test_printed_tables_hide_nothing(monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    data = {**COUNTS, "img": IMAGES}
    small, large = (tg.glm(f"s ~ {f}tucker(img, 'full')", data).fit() for f in ("", "x + "))
    for table in (tg.anova(small, large), large.wald_test_terms()):
        text = str(table)
        assert max(map(len, text.split("\n"))) <= width and "..." not in text
        assert f"{table['pvalue'].iloc[1]:.6g}" in text and table["method"].iloc[1] in text


@pytest.mark.parametrize("y", [0.0, 1.0, 0.3])
def test_the_logit_keeps_its_digits_at_extreme_predictors(y):
    eta = np.array([-700, -40, -3, -1e-9, -0.0, 0.0, 0.5, 40, 700])
    p, q = special.expit(eta), special.expit(-eta)
    best = special.xlogy(y, y) + special.xlogy(1 - y, 1 - y)
    deviance = 2 * (best - y * special.log_expit(eta) - (1 - y) * special.log_expit(-eta))
    found = Binomial(sm.families.Binomial()).terms(np.full(len(eta), y), eta)
    np.testing.assert_allclose(found, [deviance, y * q - (1 - y) * p, p * q], rtol=1e-13)
