"""Partial tests and regions outside least squares, and beside effects that level off."""

import numpy as np
import pytest
import statsmodels.api as sm
from partial_grid import respond
from rank_studies import blurred, heard, signal, spots
from scipy import ndimage, special, stats

import tensorglm as tg

pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.TensorGLMWarning")
IMAGE = "tucker(img, 1, penalty=ridge(1e6))"
SECOND = IMAGE.replace("img", "second")


def unfitted(right, data, family="gaussian"):
    """The tests do not use the fitted B, so no time is spent on it."""
    left = "Surv(y, event)" if family == "cox" else "y"
    return tg.glm(f"{left} ~ {right}", data, family).fit(n_starts=1, maxiter=1)


def rejections(study, count):
    return sum(study(np.random.default_rng([seed, 19])) <= 0.05 for seed in range(count))


def standard(values):
    return (values - values.mean()) / values.std()


def damage(n, rng):
    """Maps that are mostly zero, and each subject's damage in one place."""
    img = np.maximum(spots(n, rng) - 0.02, 0.0)
    return img, img[:, 4:6, 6:8].mean(axis=(1, 2))


@pytest.mark.parametrize("family", ["binomial", "ordinal", "cox"])
def test_a_covariate_that_shares_a_signal_which_all_but_decides_the_response(family):
    def study(rng):
        img = 1.0 * (rng.random((150, 24, 24)) < 0.3)
        shared = standard(img[:, 3:5, 8:10].sum(axis=(1, 2)))
        data = {"img": img, "z": shared + 0.7 * rng.standard_normal(150)}
        result = unfitted(f"z + {IMAGE}", data | respond(family, 2.5 * shared, rng), family)
        return result.partial_test("z").pvalue

    assert rejections(study, 10) <= 2


@pytest.mark.parametrize("family", ["gaussian", "poisson", "cox"])
def test_a_covariate_that_follows_whether_a_place_is_touched(family):
    def study(rng):
        img, place = damage(400, rng)
        touched = standard(place > 0.005)
        data = {"img": img, "z": touched + 0.5 * rng.standard_normal(400)}
        result = unfitted(f"z + {IMAGE}", data | respond(family, 2 * touched, rng), family)
        return result.partial_test("z").pvalue

    assert rejections(study, 10) <= 2


def test_a_saturated_copy_of_an_image_adds_nothing_to_it():
    def study(rng):
        img, place = damage(400, rng)
        second = np.tanh(30 * img) + 0.2 * ndimage.gaussian_filter(rng.normal(size=img.shape), 1)
        data = {"img": img, "second": second} | respond("gaussian", 2 * standard(place**0.3), rng)
        return unfitted(f"{IMAGE} + {SECOND}", data).term_test("second", n_resamples=39).pvalue

    assert rejections(study, 8) <= 1


def test_what_a_second_image_shares_with_the_first_changes_nothing():
    rng = np.random.default_rng(0)
    img, own = blurred(200, rng), blurred(200, rng)
    data = {"img": img, "y": signal(img, 1) + 0.3 * signal(own, 1) + rng.standard_normal(200)}
    plain, mixed = (
        unfitted(f"{IMAGE} + {SECOND}", data | {"second": own + share * img}).term_test("second")
        for share in (0, 5)
    )
    assert plain.pvalue < 0.2 and mixed.pvalue == pytest.approx(plain.pvalue, abs=0.02)


def test_a_few_carriers_are_found():
    def study(rng):
        img, carrier = blurred(200, rng), np.arange(200) < 4
        y = signal(img, 3) + 2.5 * carrier + rng.standard_normal(200)
        result = unfitted(f"z + {IMAGE}", {"img": img, "z": 1.0 * carrier, "y": y})
        return result.partial_test("z").pvalue

    assert rejections(study, 12) >= 10


def trial(rng, effect):
    """Far more independent voxels than subjects, which could imitate any covariate."""
    img, arm = rng.standard_normal((60, 40, 40)), np.arange(60) % 2
    y = standard(img[:, :6, :6].sum(axis=(1, 2))) + effect * arm + rng.standard_normal(60)
    return {"img": img, "z": arm, "y": y}


def test_a_randomized_arm_has_the_error_rates_of_a_t_test():
    ours, theirs = np.zeros((2, 20))
    for seed in range(20):
        data = trial(np.random.default_rng(seed), 1.0 * (seed % 2))
        test = unfitted(f"z + {IMAGE}", data).partial_test("z", randomized=True)
        ours[seed] = test.statistic
        theirs[seed] = stats.ttest_ind(data["y"][1::2], data["y"][::2]).statistic
    assert np.abs(ours - theirs).mean() < 0.25


def test_randomized_is_doubted_if_the_arrays_predict_the_covariate():
    rng = np.random.default_rng(0)
    img = blurred(200, rng)
    data = {"img": img, "z": signal(img, 3) + rng.normal(size=200), "y": rng.normal(size=200)}
    result = unfitted(f"z + {IMAGE}", data)
    with pytest.warns(tg.InferenceWarning, match="arrays clearly predict"):
        result.partial_test("z", randomized=True)
    with pytest.raises(tg.InputError, match="is for a covariate"):
        result.partial_test("img", randomized=True)


def test_an_effect_that_cannot_be_bounded_is_said_in_words(tmp_path):
    result = unfitted(f"z + {IMAGE}", trial(np.random.default_rng(0), 0.0))
    result.save(tmp_path / "model.tgm")
    for each in (result, tg.load(tmp_path / "model.tgm")):
        test, warned = heard(lambda each=each: each.partial_test("z"))
        assert warned and np.isinf(test.conf_int()).any()
        assert "cannot bound this effect" in " ".join(str(each.summary()).split())


def test_a_rarely_damaged_region_that_nearly_decides_a_binary_outcome_is_named():
    rng = np.random.default_rng(0)
    img = rng.random((500, 6)) * (rng.random((500, 6)) < 0.06)
    y = rng.random(500) < special.expit(-1.5 + 25 * img[:, 2])
    term = unfitted(IMAGE, {"img": img, "y": y}, "binomial").tensors["img"]
    adjusted = term.regions(range(1, 7)).table["adjusted"]
    assert adjusted[2] < 1e-6 and adjusted.drop(2).min() > 0.05


def test_a_region_s_p_value_is_close_to_the_exact_conditional_one():
    """For one binary column that is Fisher's test, with half of the observed table's chance."""
    img, y = 1.0 * (np.arange(300) < 12)[:, None], np.arange(300) % 5 == 0
    y[:12] = np.arange(12) < 8
    found = unfitted(IMAGE, {"img": img, "y": y}, "binomial").tensors["img"].regions([1]).table
    chances = stats.hypergeom(300, y.sum(), 12)
    exact = stats.norm.isf(chances.sf(8) + chances.pmf(8) / 2)
    assert found["effect"][0] / found["se"][0] == pytest.approx(exact, abs=0.06)
    plain = sm.Logit(y, sm.add_constant(img)).fit(disp=0)
    assert found["effect"][0] == pytest.approx(plain.params[1], rel=0.02)


def test_a_covariate_that_shares_a_signal_in_scattered_voxels():
    def study(rng):
        waves = ndimage.gaussian_filter(rng.standard_normal((300, 40, 40)), (0, 3, 3))
        img = waves / waves.std() + 0.7 * rng.standard_normal(waves.shape)
        shared = standard(img.reshape(300, -1)[:, rng.choice(1600, 5)].sum(axis=1))
        data = {"img": img, "z": shared + rng.standard_normal(300)}
        result = unfitted(f"z + {IMAGE}", data | respond("gaussian", shared, rng))
        return result.partial_test("z").pvalue

    assert rejections(study, 60) <= 7


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", [8, 33])
def test_arrays_of_very_few_dimensions_overflow_nothing(seed):
    rng = np.random.default_rng(seed)
    img = np.tensordot(rng.standard_normal((80, 2)), blurred(2, rng), 1)
    img += 1e-4 * rng.standard_normal(img.shape)
    shared = standard(img[:, 3, 3])
    data = {"img": img, "z": shared + rng.standard_normal(80), **respond("binomial", shared, rng)}
    assert 0 < unfitted(f"z + {IMAGE}", data, "binomial").partial_test("z").pvalue <= 1
