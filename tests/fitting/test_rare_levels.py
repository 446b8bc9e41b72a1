"""A subject whom the others cannot predict has no say in the choice of a penalty or a rank."""

import numpy as np
import pytest

import tensorglm as tg

pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.TensorGLMWarning")
N = 120
FULL, LOW = 'tucker(img, "full", penalty=ridge())', "tucker(img, 1, penalty=ridge())"


def study(family):
    """The first two subjects have the lowest response, and a site each. One is the reference."""
    rng = np.random.default_rng(0)
    img = rng.normal(size=(N, 6, 5))
    signal = img[:, :3, :3].sum(axis=(1, 2)) / 3
    y = {
        "gaussian": 1000 + signal + rng.normal(size=N),
        "binomial": 1 * (1.5 * signal + rng.logistic(size=N) > 0),
        "poisson": rng.poisson(np.exp(0.6 * signal)),
        "negative_binomial": rng.poisson(np.exp(0.6 * signal) * rng.gamma(3, 1 / 3, N)),
    }[family]
    y[:2] = y.min()
    return {"img": img, "y": y, "site": np.array(["a", "z", *["m", "n"] * (N // 2 - 1)])}


def without(data, count):
    return {name: values[count:] for name, values in data.items()}


def folds(count):
    """The same folds for the other subjects, whether or not the first `count` are left out."""
    labels = np.arange(count, N) % 4
    return [(np.flatnonzero(labels != k), np.flatnonzero(labels == k)) for k in range(4)]


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "negative_binomial"])
@pytest.mark.parametrize(
    ("term", "tune"), [(FULL, "loo"), (FULL, "gcv"), (FULL, None), (LOW, "loo")]
)
def test_the_penalty_is_that_of_the_study_without_the_lone_subjects(family, term, tune):
    data, formula = study(family), f"y ~ site + {term}"
    ours, theirs = (
        tg.glm(formula, without(data, count), family).fit(tune=tune or folds(count)).tensors["img"]
        for count in (0, 2)
    )
    assert ours.alpha == pytest.approx(theirs.alpha, rel=0.2)


def test_nor_do_they_choose_the_ranks():
    data, formula = study("gaussian"), 'y ~ site + tucker(img, "cv")'
    ours, theirs = (
        tg.glm(formula, without(data, count)).fit(tune=folds(count)).tensors["img"].rank_table
        for count in (0, 2)
    )
    assert ours["ranks"][0] == theirs["ranks"][0]
    assert ours["cv"][0] == pytest.approx(theirs["cv"][0], rel=0.02)


def test_nor_do_two_who_each_make_the_other_impossible():
    data, formula = study("binomial"), f"y ~ site + {FULL}"
    data["site"][1], data["y"][1] = "a", 1
    ours, theirs = (
        tg.glm(formula, without(data, count), "binomial").fit(tune=folds(count)).tensors["img"]
        for count in (0, 2)
    )
    assert ours.path["cv"].min() == pytest.approx(theirs.path["cv"].min(), rel=0.03)


def test_whole_sites_can_still_be_held_out_beside_their_own_covariate():
    data = study("gaussian") | {"site": np.repeat(list("abcde"), N // 5)}
    result = tg.glm(f"y ~ site + {FULL}", data).fit(tune="cv", groups="site")
    assert np.isfinite(result.tensors["img"].path["cv"]).all()
