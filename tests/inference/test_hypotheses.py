import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.stats.multitest import multipletests
from studies import assert_close, fit, flat, simulate, warned

import tensorglm as tg

pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.TensorGLMWarning")
FORMULA = "y ~ age + tucker(img, ranks=2)"


def is_resampled(method):
    return "chi" not in method and not method.endswith(("F", " t", " z"))


@pytest.mark.parametrize("signal", [0, 3])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(
    "options, penalty",
    [({}, None), ({"scale": "X2"}, None), ({"cov_type": "HC1"}, None), ({}, "ridge(0.1)")],
)
def test_no_route_gives_a_textbook_p_value_for_no_effect_or_a_change_of_rank(
    family, options, penalty, signal
):
    data = simulate(150, (4, 3, 3), family=family, signal=signal)
    options = options | {"n_starts": 1}
    null, empty = (fit(f, data, family, **options) for f in ("y ~ age", "y ~ 1"))
    one, cp, two = (
        fit(f"y ~ age + {term}, penalty={penalty})", data, family, **options)
        for term in ("tucker(img, 1", "cp(img, 2", "tucker(img, 2")
    )
    full = fit("y ~ age + tucker(img, 'full')", data, family, **options)
    few, methods = {"n_resamples": 3}, []
    routes = [
        lambda a=a, b=b: a.compare_lr_test(b, **few).method
        for a, b in [
            (two, null),
            (two, empty),
            (two, one),
            (two, cp),
            (cp, one),
            (full, two),
            (cp, null),
        ]
    ]
    for result in (one, cp, two):
        routes += [
            lambda r=result: r.term_test("img").method,
            lambda r=result: r.term_test("img", method="lr", **few).method,
            lambda r=result: r.wald_test_terms().loc["img", "method"],
            lambda r=result: tg.anova(null, r, **few)["method"][1],
            lambda r=result: tg.anova(r, null, **few)["method"][1],
        ]
        row = result.summary().tables[-1].data[-1]
        assert float(row[-1]) == pytest.approx(result.term_test().pvalue, abs=5e-4)
    for route in routes:
        try:
            methods.append(route())
        except tg.InvalidTestError:
            assert options.keys() - {"n_starts"} or penalty
    assert len(methods) >= 12 and all(map(is_resampled, methods))

    def rows(result, pattern):
        return np.eye(len(result.params))[result.params.index.str.contains(pattern)]

    for result, pattern in [
        (two, "img"),
        (two, "core"),
        (two, r"core\[1"),
        (one, "core"),
        (cp, r"factor2\[\d,1"),
    ]:
        for test in (result.wald_test, result.f_test):
            with pytest.raises(tg.InvalidTestError, match="lowers its rank"):
                test(rows(result, pattern))
    with pytest.raises(tg.InvalidTestError, match="lowers its rank"):
        one.t_test("img.core[0,0,0] = 0")
    assert np.isnan(one.pvalues["img.core[0,0,0]"]) and not two.pvalues.isna().all()


def test_contrasts_of_parameters_are_tested_at_full_rank():
    result = fit(FORMULA, simulate())
    test = result.wald_test("img.core[0,0,0] = 0")
    assert test.statistic == pytest.approx(result.tvalues["img.core[0,0,0]"] ** 2)
    assert result.wald_test("age = 0, 2 * age = 0").df == 1
    assert result.t_test([0, 1]).pvalue == pytest.approx(result.pvalues["age"])
    with pytest.raises(tg.InputError, match="cannot be read"):
        result.t_test("height = 0")


def test_the_score_statistic_is_the_energy_of_the_truncated_score():
    data = simulate(shape=(6, 5), family="poisson", signal=0.3)
    null = sm.GLM(data["y"], sm.add_constant(data["age"]), sm.families.Poisson()).fit()
    array = np.tensordot(null.resid_response, data["img"], 1) / np.linalg.norm(null.resid_pearson)
    expected = np.sum(np.linalg.svd(array)[1][:2] ** 2)
    assert fit(FORMULA, data, "poisson").term_test().statistic == pytest.approx(expected, rel=1e-6)


def test_resampling_is_seeded_stops_early_and_ignores_n_jobs():
    result = fit("y ~ age + tucker(img, 1)", simulate(100, (4, 3), signal=0))
    test = result.term_test()
    assert test.n_resamples < 999 and test.pvalue == 100 / test.n_resamples
    assert test.mc_error == pytest.approx(
        np.sqrt(test.pvalue * (1 - test.pvalue) / test.n_resamples)
    )
    assert result.term_test(seed=1).pvalue != test.pvalue
    serial, parallel = (result.term_test(method="lr", n_resamples=40, n_jobs=j) for j in (1, 2))
    assert np.array_equal(serial.null_distribution, parallel.null_distribution)
    assert serial.n_failed == 0


def test_unfinished_refits_are_counted():
    result = fit(FORMULA, simulate(100, signal=0), maxiter=1, n_starts=1)
    test = result.term_test(method="lr", n_resamples=9)
    assert test.n_failed == 9 and "did not converge" in test.warnings[0]


def test_the_reference_follows_the_fit():
    def method(signal, family="gaussian", term="tucker(img, 2)", drop="sex", **options):
        data = simulate(family=family, signal=signal)
        kept = " + ".join(part for part in ("age", "sex", term) if not part.startswith(drop))
        large, small = (
            fit(f"y ~ {rhs}", data, family, **options) for rhs in (f"age + sex + {term}", kept)
        )
        return large.compare_lr_test(small, n_resamples=3).method

    assert method(3) == "likelihood ratio, F"
    assert method(3, "poisson") == "likelihood ratio, chi-square"
    assert method(3, "poisson", scale="X2") == "likelihood ratio, F"
    assert method(0) == "likelihood ratio, parametric bootstrap"
    assert method(3, cov_type="HC1") == "Wald, F"
    assert method(3, term="tucker(img, 2, penalty=ridge(0.1))") == "Wald, F"
    assert method(3, drop="tucker", cov_type="HC1") == "score, sign flips"
    assert (
        method(3, "binomial", "tucker(img, 'auto')", "tucker") == "score, draws from the null model"
    )
    assert method(3, term="tucker(img, 'full')", drop="tucker") == "likelihood ratio, F"


def test_a_robust_comparison_of_covariates_is_their_wald_test():
    data = simulate()
    large, small = (
        fit(f"y ~ {c} + tucker(img, 2)", data, cov_type="HC1") for c in ("age + sex", "age")
    )
    assert large.compare_lr_test(small).pvalue == pytest.approx(large.pvalues["sex[T.M]"])


def test_one_array_for_all_against_one_for_each_level():
    data = simulate(500, ranks=1)
    large, small = (
        fit(f"y ~ sex + {term}", data) for term in ("sex:tucker(img, 1)", "tucker(img, 1)")
    )
    statistic, pvalue, df = large.compare_lr_test(small)
    assert df == 10 and statistic == pytest.approx((small.deviance - large.deviance) / large.scale)
    assert pvalue == pytest.approx(stats.f.sf(statistic / 10, 10, large.df_resid))


def test_a_poor_local_optimum_never_gives_a_negative_ratio():
    for seed in range(6):
        data = simulate(70, signal=0, seed=seed)
        large, small = (
            fit(f"y ~ age{more} + tucker(img, 2)", data, n_starts=1) for more in (" + sex", "")
        )
        test = large.compare_lr_test(small, n_resamples=3)
        assert test.statistic > 0 and test.null_distribution.min() > -1e-3


@pytest.mark.parametrize(
    "formula, change, words",
    [
        ("y ~ sex", {}, "covariate that the full model lacks"),
        ("y ~ tucker(img, 3)", {}, "does not contain"),
        (
            "y ~ tucker(img, 1)",
            {"img": np.random.default_rng(9).normal(size=(300, 5, 4, 3))},
            "no term with the arrays",
        ),
        ("y ~ age", {"y": np.arange(300.0)}, "different responses"),
        ("y ~ age", {"age": np.r_[np.nan, np.arange(299.0)]}, "numbers of rows"),
        (FORMULA, {}, "the same"),
    ],
)
def test_fits_that_are_not_nested_are_refused(formula, change, words):
    data = simulate()
    with pytest.raises(tg.InvalidTestError, match=words):
        fit(FORMULA, data).compare_lr_test(fit(formula, data | change))


def test_few_clusters():
    data = simulate() | {"site": np.arange(300) % 8, "group": np.arange(300) // 30}
    with pytest.warns(tg.InferenceWarning, match="only 8 clusters"):
        result = tg.glm("y ~ C(group) + tucker(img, 1)", data).fit(
            cov_type="cluster", cov_kwds={"groups": "site"}
        )
    with pytest.warns(tg.InferenceWarning, match="only 8 clusters"):
        assert result.term_test().pvalue >= result.term_test().min_pvalue == 2**-7
    with pytest.raises(tg.InvalidTestError, match="at most 7"):
        result.wald_test(np.eye(10)[1:])


def test_a_term_is_tested_beside_one_with_more_voxels_than_subjects():
    data = simulate(60) | {"other": np.random.default_rng(1).normal(size=(60, 9, 9))}
    result = fit("y ~ tucker(img, 1) + tucker(other, 'full', penalty=ridge(1))", data)
    test = result.term_test("img")
    assert test.method == "partial score, sign flips"
    assert test.pvalue < 0.05 < result.term_test("other").pvalue


def test_overdispersion_is_announced_before_a_parametric_bootstrap():
    result = fit(
        "y ~ age + tucker(img, 1)", simulate(family="negative_binomial", signal=0), "poisson"
    )
    assert warned(result, "overdispersed")
    with pytest.warns(tg.InferenceWarning, match="overdispersed"):
        result.term_test(method="lr", n_resamples=3)


def test_voxel_p_values_warn_without_a_signal():
    result = fit(FORMULA, simulate(signal=0))
    assert warned(result, "do not support") and result.tensors["img"].supported is False
    with pytest.warns(tg.InferenceWarning, match="do not interpret"):
        assert result.tensors["img"].pvalues.shape == (5, 4, 3)


def test_adjusted_p_values():
    # With independent voxels, the largest z has Sidak's distribution.
    term = fit("y ~ tucker(img, 'full')", simulate(3000, (4, 3), signal=0.1)).tensors["img"]
    assert_close(
        term.adjusted_pvalues("holm").ravel(), multipletests(term.pvalues.ravel(), method="holm")[1]
    )
    assert_close(
        term.adjusted_pvalues("max-z", n_resamples=20_000), 1 - (1 - term.pvalues) ** 12, 0.015
    )


@pytest.mark.parametrize("term", ["tucker(img, 2)", "cp(img, 2)"])
def test_bootstrap_intervals_are_close_to_wald_in_a_large_study(term):
    truth = np.zeros((3, 3, 3))
    truth[0, :2, 0], truth[1:, 2, 1:] = (2, 1), ((2, 1), (1, 0.5))
    result = fit(f"y ~ age + {term}", simulate(600, coef=truth))
    wald, resampled = (
        result.conf_int(0.2),
        result.conf_int(0.2, method="bootstrap", n_resamples=150),
    )
    assert (np.abs(resampled - wald).max(axis=1) < 0.6 * result.bse).all()
    lower, upper = result.tensors["img"].conf_int(0.2, method="bootstrap", n_resamples=60)
    assert (upper - lower)[0, 0, 0] == pytest.approx(
        2.56 * result.tensors["img"].bse[0, 0, 0], rel=0.3
    )


@pytest.mark.parametrize("kind, df", [("tucker", 8), ("cp", 2)])
def test_replication_tests_are_ordinary_glms(kind, df):
    study = tg.datasets.simulate(400, (5, 4, 3), family="poisson")
    new = simulate(60, coef=0.2 * study.coef, family="poisson", seed=1)
    result = fit(f"y ~ age + {kind}(img, 2)", study.data, "poisson")
    table, term = result.replication_test(new), result.tensors["img"]

    def glm(*columns):
        exog = np.column_stack([np.ones(60), new["age"], *columns])
        return sm.GLM(new["y"], exog, sm.families.Poisson()).fit()

    pattern = glm(flat(new["img"]) @ term.coef.ravel())
    cores = np.einsum(
        "nijk,ia,jb,kc->nabc" if df == 8 else "nijk,ia,ja,ka->na", new["img"], *term.factors
    )
    ratio = glm().deviance - glm(flat(cores)).deviance
    assert_close(table.loc["pattern", ["effect", "sd"]], [pattern.params[2], pattern.bse[2]])
    assert table.loc["pattern", "pvalue"] == pytest.approx(
        stats.norm.sf(pattern.tvalues[2]), rel=1e-5
    )
    assert table.loc["subspace", "pvalue"] == pytest.approx(stats.chi2.sf(ratio, df), rel=1e-5)
    reverse = result.replication_test(simulate(200, coef=-study.coef, family="poisson", seed=2))
    assert reverse.loc["pattern", "pvalue"] > 0.99


def test_a_subspace_without_residual_df_is_refused():
    table = fit(FORMULA, simulate()).replication_test(simulate(10))
    assert (
        np.isnan(table.loc["subspace", "pvalue"])
        and "no residual" in table.loc["subspace", "method"]
    )


def test_homogeneity_is_a_likelihood_ratio_with_free_covariates():
    study = tg.datasets.simulate(300, (5, 4), 1, family="poisson")
    other = simulate(200, coef=study.coef, family="poisson", seed=1)
    formula = "y ~ age + tucker(img, 1)"
    first, second = (fit(formula, data, "poisson") for data in (study.data, other))
    both = {k: np.concatenate([study.data[k], other[k]]) for k in other} | {
        "s": np.arange(500) < 300
    }
    joint = fit("y ~ s * age + tucker(img, 1)", both, "poisson")
    test = first.homogeneity_test(second, method="lr")
    assert test.statistic == pytest.approx(joint.deviance - first.deviance - second.deviance)
    assert (test.df, test.method) == (8, "likelihood ratio, chi-square")
    reverse = fit(formula, simulate(200, coef=-study.coef, family="poisson", seed=1), "poisson")
    assert first.homogeneity_test(reverse, method="lr").pvalue < 1e-10
    empty = fit(formula, simulate(200, (5, 4), 1, family="poisson", signal=0), "poisson")
    assert "bootstrap" in first.homogeneity_test(empty, method="lr", n_resamples=5).method
    with pytest.raises(tg.InvalidTestError, match="different structures or ranks"):
        first.homogeneity_test(fit(FORMULA, other, "poisson"), method="lr")


def test_homogeneity_leaves_other_terms_and_scales_free():
    study = tg.datasets.simulate(300, (5, 4), 1)
    fits = []
    for seed, noise in ((1, 0), (2, 3)):
        data, extra = (
            simulate(coef=study.coef, seed=seed),
            tg.datasets.simulate(300, (3, 3), 1, seed=seed + 9),
        )
        data |= {"extra": extra.data["img"], "y": data["y"] + (1 + noise) * (extra.data["y"])}
        fits.append(fit("y ~ age + tucker(extra, 1) + tucker(img, 1)", data))
    shared, different = (
        fits[0].homogeneity_test(fits[1], term=t, n_resamples=19) for t in ("img", "extra")
    )
    assert shared.df == 8 and shared.pvalue > 0.05 >= different.pvalue
