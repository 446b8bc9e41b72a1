"""Tests of any pattern within regions, labels along modes, and effects for one SD."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.ndimage import gaussian_filter
from scipy.special import expit

import tensorglm as tg
from tensorglm._inference.patterns import _chance_of_positive, _descend

pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.ConvergenceWarning")
ATLAS = np.kron([[1, 2, 3], [4, 5, 6]], np.ones((4, 4), int))


def term_of(data, formula="y ~ [img]", family="gaussian", options="", name="img"):
    formula = formula.replace("[", "tucker(").replace("]", f", 1, penalty=ridge(1e3){options})")
    return tg.glm(formula, data, family).fit(n_starts=1, maxiter=1).tensors[name]


def cancelling(seed=0, n=250):
    """One half of region 2 raises the outcome, and the other lowers it."""
    rng = np.random.default_rng(seed)
    img = gaussian_filter(rng.normal(size=(n, 8, 12)), (0, 1, 1))
    signal = img[:, :2, 4:8].sum((1, 2)) - img[:, 2:4, 4:8].sum((1, 2))
    return {"img": img, "y": signal / signal.std() + rng.normal(size=n)}


def named(found, alpha=0.05):
    return found.table.query(f"adjusted <= {alpha}")["label"].tolist()


@pytest.mark.parametrize("model", ["gaussian", "binomial", "ordinal", "cox", "mixed", "basis"])
def test_effects_that_cancel_are_found_and_placed(model):
    data, arguments = cancelling(n=300), {"family": model}
    if model == "binomial":
        data["y"] = 1.0 * (np.random.default_rng(1).random(300) < expit(4 * data["y"]))
    elif model == "ordinal":
        data["y"] = np.digitize(data["y"], [-1, 0, 1])
    elif model == "cox":
        data |= {"y": np.exp(data["y"]), "seen": np.arange(300) % 5 > 0}
        arguments["formula"] = "Surv(y, seen) ~ [img]"
    elif model == "mixed":
        data |= {"site": np.arange(300) // 5, "y": data["y"] + np.sin(np.arange(300) // 5)}
        arguments = {"formula": "y ~ (1 | site) + [img]"}
    elif model == "basis":
        arguments = {"options": ", basis=cells(2)"}
    found = term_of(data, **arguments).regions(ATLAS, test="any")
    assert named(found) == [2] and found.groups.empty
    assert found.table["effect"].isna().all()


def test_an_interaction_is_placed_apart_from_the_main_effect():
    data = cancelling(n=400) | {"male": 1.0 * (np.arange(400) % 2)}
    data["y"] += 4 * data["male"] * data["img"][:, 5:7, 9:11].mean((1, 2)) * 2
    assert named(term_of(data, "y ~ male * [img]", name="male:img").regions(ATLAS, test="any")) == [
        6
    ]


def test_regions_with_no_mean_are_tested():
    data = cancelling()
    for label in range(1, 7):
        data["img"][:, label == ATLAS] -= data["img"][:, label == ATLAS].mean(1, keepdims=True)
    assert named(term_of(data).regions(ATLAS, test="any")) == [2]


def test_twins_are_named_as_a_group_and_the_whole_array_as_a_last_resort():
    data = cancelling()
    data["img"][:, 4:, 8:] = data["img"][:, :4, 4:8]
    found = term_of(data).regions(ATLAS, test="any")
    assert not named(found) and found.groups["labels"].tolist() == [(2, 6)]
    outside = term_of(data).regions(ATLAS * np.isin(ATLAS, [1, 4]), test="any")
    assert outside.groups["labels"].tolist() == [(0, 1, 4)]
    assert "with what lies outside them" in " ".join(str(outside).split())


def test_nothing_is_named_without_the_whole_array():
    data = cancelling() | {"y": np.random.default_rng(5).normal(size=250)}
    found = term_of(data).regions(ATLAS, test="any")
    assert found.table["adjusted"].min() > 0.05 and "as a whole shows no effect" in str(found)


def test_the_level_is_shared_by_size_and_passed_on():
    tree = {(0,): [], (1,): [], (2,): [], (0, 1): [(0,), (1,)], (0, 1, 2): [(0, 1), (2,)]}
    adjusted = _descend(tree, np.array([0.02, 0.5, 0.001]), lambda node: 0.004, 0.002, False)
    expected = {(0, 1, 2): 0.002, (2,): 0.003, (0, 1): 0.008, (0,): 0.04, (1,): 0.5}
    assert adjusted == pytest.approx(expected)


@pytest.mark.parametrize("ratio", [1.5, 3.0, 12.0])
def test_the_saddlepoint_gives_the_tail_of_f(ratio):
    chance = _chance_of_positive(np.array([1 / 4, -ratio / 30]), np.array([4.0, 30.0]))
    assert_allclose(chance, stats.f.sf(ratio, 4, 30), rtol=0.03)


def test_labels_along_modes_are_crossed():
    data = cancelling()
    rows, times = pd.Index(list("abcdefgh"), name="site"), pd.Index(np.arange(12) / 10, name="time")
    term = term_of(data | {"img": [pd.DataFrame(x, rows, times) for x in data["img"]]})
    sides = pd.Series(["front"] * 4 + ["back"] * 4, rows)[::-1]
    found = term.regions({"time": np.repeat(["early", "middle", "late"], 4), 0: sides})
    assert found.table["name"][1] == "front, middle"
    assert_allclose(found.table["pvalue"], term.regions(ATLAS).table["pvalue"])
    assert_array_equal(
        term.regions({1: [7] * 6 + [None] * 6}).to_array("label")[0], [7] * 6 + [0] * 6
    )
    assert term.regions({1: np.arange(12) // 6}).table["name"].tolist() == ["0", "1"]
    wrong = {"modes are": {"freq": [1]}, "list of 12": {1: [1, 2]}, "key 'z'": {0: {"z": 1}}}
    for words, atlas in wrong.items():
        with pytest.raises(tg.InputError, match=words):
            term.regions(atlas)


@pytest.mark.parametrize("mode", [0, 1])
def test_the_labels_of_nodes_give_blocks_within_and_between_networks(mode):
    rng = np.random.default_rng(0)
    img = rng.normal(size=(150, 6, 6))
    img += img.swapaxes(1, 2)
    data = {"img": img, "y": img[:, ::2, 1::2].mean((1, 2)) * 2 + rng.normal(size=150)}
    found = term_of(data, options=", symmetric=True").regions({mode: list("ABABAB")})
    assert found.table["name"].tolist() == ["within A", "between A and B", "within B"]
    assert found.table["voxels"].tolist() == [6, 18, 6] and named(found) == [2]


def test_effects_for_one_standard_deviation():
    data = cancelling()
    plain, scaled = (term_of(data).regions(ATLAS, scale=scale) for scale in (None, "sd"))
    sds = np.array([data["img"][:, k == ATLAS].mean(1).std(ddof=1) for k in range(1, 7)])
    assert_allclose(scaled.conf_int(), plain.conf_int() * sds[:, None])
    assert_allclose(scaled.table["adjusted"], plain.table["adjusted"])


@pytest.mark.parametrize(
    "wrong",
    [
        {"test": "all"},
        {"scale": 2},
        {"scale": "sd", "test": "any"},
        {"adjust": "max-z", "test": "any"},
    ],
)
def test_options_that_do_not_apply_are_refused(wrong):
    with pytest.raises(tg.InputError, match=next(iter(wrong))):
        term_of(cancelling()).regions(ATLAS, **wrong)
