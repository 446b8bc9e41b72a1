"""Fits at the edge of the model, where a routine formula would give a wrong answer."""

import numpy as np
import pytest
from statsmodels.genmod.families import NegativeBinomial
from studies import assert_close, fit, flat, simulate, warned

import tensorglm as tg

pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.TensorGLMWarning")
FORMULA = "y ~ age + tucker(img, 1)"


def counts():
    truth = np.zeros((5, 4, 3))
    truth[0, 0, 0], truth[1, 1, 1] = 0.8, -0.8
    return simulate(200, coef=truth, family=NegativeBinomial(alpha=0.05))


def test_a_penalty_is_tuned_at_the_dispersion_that_is_reported():
    result = fit(
        "y ~ age + tucker(img, 'full', penalty=lasso())", counts(), "negative_binomial", tune="bic"
    )
    term = result.tensors["img"]
    assert term.df < 10 and term.df == pytest.approx(
        term.path["df"][term.path["bic"].idxmin()], abs=2
    )
    assert 0.01 < result.dispersion < 0.2


def test_a_quasi_negative_binomial_selects_ranks_by_its_likelihood():
    model = tg.glm(FORMULA, counts(), "negative_binomial")
    assert model.select_ranks([1, 2], scale="X2").ranks == (2, 2, 2)


def test_cross_validation_without_a_finite_score_is_refused():
    data = simulate(family="gamma", ranks=1)
    data["age"][:2] = 1000, -1000
    with pytest.raises(tg.InputError, match="No candidate has a finite CV"):
        tg.glm(FORMULA, data, "gamma").select_ranks([1, 2], criterion="cv")


def test_a_start_need_not_suit_the_covariates_alone():
    data = simulate(family="gamma", ranks=1)
    data["y"] = np.random.default_rng(0).gamma(50, 1 / 50 / (0.1 + np.exp(data["age"])))
    data["img"][:, 0, 0, 0] = np.exp(data["age"]) + 0.01 * data["img"][:, 0, 0, 0]
    first = fit(FORMULA, data, "gamma")
    for start in (first, 50 * first.tensors["img"].coef):
        assert fit(FORMULA, data, "gamma", start=start).deviance == pytest.approx(first.deviance)


def test_a_quasi_comparison_of_unsupported_arrays_is_refused():
    data = simulate(family="poisson", signal=0)
    large, small = (
        fit(f"y ~ sex + {by}tucker(img, 1)", data, "poisson", scale="X2") for by in ("sex:", "")
    )
    with pytest.raises(tg.InvalidTestError, match="quasi-likelihood cannot"):
        large.compare_lr_test(small)


@pytest.mark.parametrize("size", [0, 1])
def test_an_exact_fit_has_no_likelihood_ratio(size):
    study = tg.datasets.simulate(100, (4, 3), 1)
    data = study.data | {"y": size * flat(study.data["img"]) @ study.coef.ravel()}
    large, small = fit(FORMULA, data), fit("y ~ tucker(img, 1)", data)
    assert warned(large, "reproduces the response exactly")
    for test in (large.compare_lr_test, large.homogeneity_test):
        with pytest.raises(tg.InvalidTestError, match="exactly"):
            test(small)


def test_arrays_that_do_not_vary_have_no_test():
    with pytest.raises(tg.InvalidTestError, match="nothing to test"):
        fit(FORMULA, simulate() | {"img": np.zeros((300, 3, 2))}).term_test()


def test_zeroing_all_that_is_identified_is_a_loss_of_rank():
    data = simulate(shape=(4, 3, 3), signal=0)
    data["img"][..., 2] = 0.3
    with pytest.raises(tg.InvalidTestError, match="lowers its rank"):
        fit("y ~ cp(img, 1)", data).wald_test("img.factor2[0,0] = 0, img.factor2[1,0] = 0")


def test_cp_with_a_mode_of_length_one_is_a_matrix():
    data = simulate(shape=(5, 4))
    matrix, padded = (
        fit("y ~ cp(img, 2)", data | {"img": x}) for x in (data["img"], data["img"][..., None])
    )
    assert len(padded.params) == len(matrix.params)
    assert_close(padded.tensors["img"].bse[..., 0], matrix.tensors["img"].bse, 1e-5)


def test_a_removed_term_has_no_intervals():
    result = fit("y ~ age + cp(img, 1, penalty=ridge(50))", simulate())
    assert np.isnan(result.tensors["img"].conf_int()).all() and result.bse["age"] > 0
    assert "The penalty removed 'img'" in result.summary().as_text()


def test_symmetric_arrays_are_announced():
    data = simulate(shape=(4, 4), ranks=1)
    assert not warned(fit(FORMULA, data), "symmetric in modes")
    data["img"] = data["img"] + data["img"].swapaxes(1, 2)
    assert warned(fit(FORMULA, data), "symmetric in modes (0, 1)")


def test_replication_takes_weights_and_notices_the_original_study():
    data, new = (simulate(ranks=1, seed=seed) | {"w": np.linspace(1, 9, 300)} for seed in (0, 1))
    by_name, by_value = (fit(FORMULA, data, model={"var_weights": w}) for w in ("w", data["w"]))
    expected = by_name.replication_test(new)["pvalue"]
    assert_close(by_value.replication_test(new, var_weights=new["w"])["pvalue"], expected)
    with pytest.warns(tg.InferenceWarning, match="independent study"):
        by_name.replication_test(data)


def test_anova_puts_cp_within_tucker_in_either_order():
    fits = [fit(f"y ~ {kind}(img, 2)", simulate(ranks=1), n_starts=1) for kind in ("cp", "tucker")]
    one, other = (tg.anova(*pair, n_resamples=2)["statistic"][1] for pair in (fits, fits[::-1]))
    assert one == other


def test_select_ranks_refuses_bad_arguments():
    model = tg.glm(FORMULA, simulate())
    with pytest.raises(tg.InputError, match="must list ranks"):
        model.select_ranks(3)
    with pytest.raises(tg.InputError, match="start"):
        model.select_ranks(start=None)


@pytest.mark.parametrize("seed", [0, [0, 1]])
def test_resamples_do_not_repeat_the_users_own_draws(seed):
    data = simulate(100, (4, 3), signal=0) | {"z": np.random.default_rng(seed).standard_normal(100)}
    large, small = (fit(f"y ~ {z}tucker(img, 1)", data) for z in ("z + ", ""))
    assert large.compare_lr_test(small, n_resamples=3).null_distribution.max() < 30
