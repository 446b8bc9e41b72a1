"""A few data sets of each study in which the ranks are wrong. A Wald test would reject in most."""

import warnings

import numpy as np
import pytest
import rank_studies as studies
from calibration import outcomes
from calibration_studies import Cell
from studies import fit


def rates(study, count, **options):
    """Rank 1 is fitted to three places, and the null hypothesis is true unless said otherwise."""
    options = {"places": 3, "effect": 0} | options
    return outcomes(Cell("", "", lambda seed: study(seed, **options)), range(count)).mean()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"images": studies.grainy},
        {"family": "binomial"},
        {"family": "poisson"},
        {"sketch": 64},
        *({"twist": twist} for twist in ("edges", "units", "levels", "clusters")),
    ],
    ids=lambda options: "-".join(options) or "plain",
)
def test_a_covariate_that_follows_the_signal(options):
    found = rates(studies.covariate, 8, **options)
    assert found["Wald"] >= 0.5 and found["partial"] <= 0.25 and found["silent"] <= 0.25


def test_a_covariate_with_an_effect_is_found_and_covered():
    found = rates(studies.covariate, 12, effect=1)
    assert found["partial"] >= 0.75 and found["covers"] >= 0.8


@pytest.mark.parametrize("study", [studies.second_image, studies.interaction, studies.homogeneity])
def test_an_array_beside_another(study):
    assert rates(study, 16)["rejects"] <= 0.19 and rates(study, 4, effect=1)["rejects"] >= 0.75


@pytest.mark.parametrize("places", [1, 3])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_second_image_does_not_stand_in_for_what_ridge_cannot_learn(places, family):
    """Ridge alone leaves so much of a box in independent voxels that nearly all would reject."""
    design = {"images": studies.rough, "window": np.s_[:, :5, 7:13], "places": places}
    assert rates(studies.second_image, 12, family=family, **design)["rejects"] <= 0.17


def test_a_weak_signal_that_only_the_smaller_image_would_reveal():
    rejected = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        img, noise = rng.standard_normal((2, 300, 40, 40))
        y = 0.4 * img[:, 1, 1] + rng.standard_normal(300)
        data = {"y": y, "img": img, "part": (0.8 * img + 0.6 * noise)[:, :3, :3]}
        result = fit(f"y ~ {studies.SHRUNK} + tucker(part, 1)", data, n_starts=1, maxiter=1)
        rejected.append(result.term_test("part", n_resamples=39).pvalue <= 0.05)
    assert np.mean(rejected) <= 0.15


def test_a_group_whose_images_vary_more_has_no_interaction_for_that():
    def images(n, rng):
        return rng.standard_normal((n, 25, 25))

    found = rates(studies.interaction, 12, places=1, images=images, window=np.s_[:, :6, 9:16])
    assert found["rejects"] <= 0.17


@pytest.mark.parametrize("window", [np.s_[:], np.s_[:, :5, 7:13], np.s_[:, 1:2, 9:10]])
def test_a_copy_of_an_image_or_of_part_of_it_adds_nothing(window):
    rng = np.random.default_rng(0)
    img = studies.rough(300, rng)
    y = studies.respond(studies.signal(img, 3), "gaussian", rng)
    formula = f"y ~ {studies.SHRUNK} + {studies.SHRUNK.replace('img', 'copy')}"
    result = fit(formula, {"y": y, "img": img, "copy": 2 * img[window]}, n_starts=1, maxiter=1)
    assert result.term_test("copy", n_resamples=99).pvalue > 0.1


def test_a_rough_second_image_with_an_effect_of_its_own_is_found():
    assert rates(studies.second_image, 6, images=studies.rough, places=1, effect=3)["rejects"] > 0.8


def test_replication_under_unequal_variances():
    rng, rejected = np.random.default_rng(0), []
    img = studies.spots(300, rng)
    first = fit(
        "y ~ tucker(img, 3, penalty=ridge(0.01))", {"y": studies.signal(img, 3), "img": img}
    )
    for _ in range(60):
        new = studies.spots(60, rng)
        noise = new.sum(axis=(1, 2)) * rng.standard_normal(60)
        with warnings.catch_warnings(action="ignore"):
            table = first.replication_test({"y": noise, "img": new}, cov_type="HC1")
        rejected.append(table["pvalue"] <= 0.05)
    assert np.mean(rejected, axis=0).max() <= 0.14


def test_one_large_site():
    assert rates(studies.large_site, 50)["Wald"] <= 0.06


def test_an_effect_in_small_units():
    assert rates(studies.quiet_rows, 6, effect=1)["rejects"] >= 0.8


def test_the_voxels_of_a_penalised_fit():
    found = rates(studies.penalised_voxels, 6, places=1)
    assert found["rejects"] == 0 and found["warns"] == 1


def test_lack_of_fit():
    right, wrong = (
        sum(studies.lack_of_fit(seed, places, studies.blurred)["rejects"] for seed in range(10))
        for places in (1, 3)
    )
    assert right <= 2 and wrong == 10


def test_further_starts_find_the_best_of_several_optima():
    found = outcomes(Cell("", "", studies.optima), range(4)).mean()
    assert found["one start misses"] > 0 == found["the default misses"]


def test_noisy_subjects_with_large_images_do_not_support_a_rank():
    assert outcomes(Cell("", "", studies.noise_supported), range(20))["supported"].mean() <= 0.15
