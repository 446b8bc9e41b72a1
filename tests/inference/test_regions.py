"""Tests of regions: their numbers against statsmodels, and their errors where they are tempted."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.ndimage import gaussian_filter
from scipy.special import expit
from scipy.stats import norm
from statsmodels.stats.multitest import multipletests

import tensorglm as tg

pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.TensorGLMWarning")
BLOCKS = np.kron(np.arange(1, 10).reshape(3, 3), np.ones((4, 4), int))
TERM = "tucker(img, 1, penalty=ridge(1){})"


def term_of(data, formula="y ~ age + {}", options="", family="gaussian", model=None, **fit):
    built = tg.glm(formula.format(TERM.format(options)), data, family, **(model or {}))
    return built.fit(n_starts=1, maxiter=2, **fit).tensors["img"]


def fields(seed=0, n=200, signal=2.0, where=BLOCKS == 5):
    rng = np.random.default_rng(seed)
    img = gaussian_filter(rng.normal(size=(n, 12, 12)), (0, 1.5, 1.5))
    img, age = img / img.std(), rng.normal(size=n)
    return {"img": img, "age": age, "y": signal * img[:, where].mean(1) + age + rng.normal(size=n)}


def named(found):
    return set(found.table.query("adjusted <= 0.05")["label"])


@pytest.fixture(scope="module")
def term():
    return term_of(fields())


@pytest.mark.parametrize("weighted", [False, True])
def test_with_a_voxel_a_region_it_is_least_squares(weighted):
    rng = np.random.default_rng(1)
    img, age, w = rng.normal(size=(400, 2, 3)), rng.normal(size=400), rng.uniform(1, 3, 400)
    w = w if weighted else np.ones(400)
    offset = rng.normal(size=400)
    y = 0.4 * img[:, 0, 1] + age + offset + rng.normal(size=400) / np.sqrt(w)
    model = {"var_weights": w, "offset": offset}
    found = term_of({"img": img, "age": age, "y": y}, model=model).regions(
        np.arange(1, 7).reshape(2, 3)
    )
    design = np.column_stack([img.reshape(400, -1), age, np.ones(400)])
    fit, table = sm.WLS(y - offset, design, w).fit(), found.table
    np.testing.assert_allclose(table["effect"], fit.params[:6], atol=0.01)
    np.testing.assert_allclose(table["se"], np.maximum(fit.bse, fit.HC2_se)[:6], rtol=0.04)
    alone = [sm.WLS(y - offset, design[:, [k, 6, 7]], w).fit() for k in range(6)]
    ratios = [each.params[0] / max(each.bse[0], each.HC2_se[0]) for each in alone]
    np.testing.assert_allclose(table["marginal_pvalue"], 2 * norm.sf(np.abs(ratios)), atol=0.005)
    np.testing.assert_allclose(table["adjusted"], multipletests(table["pvalue"], method="holm")[1])
    for row, (low, high) in zip(table.itertuples(), found.conf_int(0.3).to_numpy(), strict=True):
        assert (low > 0 or high < 0) == (row.pvalue < 0.3)


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
def test_other_families_come_close_to_their_likelihood(family):
    rng = np.random.default_rng(2)
    img, age = rng.normal(size=(1500, 4)), rng.normal(size=1500)
    eta = 0.5 * img[:, 1] + 0.2 * age
    y, source = {
        "binomial": (1.0 * (rng.random(1500) < expit(eta)), sm.families.Binomial()),
        "poisson": (rng.poisson(np.exp(eta)), sm.families.Poisson()),
        "gamma": (rng.gamma(4, np.exp(eta) / 4), sm.families.Gamma(sm.families.links.Log())),
    }[family]
    table = term_of({"img": img, "age": age, "y": y}, family=source).regions([1, 2, 3, 4]).table
    fit = sm.GLM(y, np.column_stack([img, age, np.ones(1500)]), source).fit()
    np.testing.assert_allclose(table["effect"], fit.params[:4], atol=0.012)
    np.testing.assert_allclose(table["se"], fit.bse[:4], rtol=0.1)


def test_neighbours_of_an_uneven_effect_are_not_named():
    edge = (BLOCKS == 5) & (np.arange(12) == 4)
    runs = [term_of(fields(seed, signal=3, where=edge)).regions(BLOCKS) for seed in range(8)]
    assert sum(bool(named(found) - {5}) for found in runs) <= 1
    assert all(found.table["marginal_pvalue"][3] < 1e-4 for found in runs)
    # Least squares on the regions' means alone blames the neighbour.
    data = fields(signal=3, where=edge)
    means = np.column_stack([data["img"][:, k == BLOCKS].mean(1) for k in range(1, 10)])
    assert sm.OLS(data["y"], sm.add_constant(np.c_[means, data["age"]])).fit().pvalues[4] < 1e-4


def test_a_few_subjects_who_agree_by_chance_name_nothing():
    rng = np.random.default_rng(3)
    img = 1.0 * (rng.random((400, 12)) < 0.05)
    y = 1.0 * (rng.random(400) < 0.1) * (img[:, 0] == 0)
    table = term_of({"img": img, "y": y}, "y ~ {}", family="binomial").regions(range(1, 13)).table
    assert table["subjects"][0] > 15 and table["pvalue"][0] > 0.05 and abs(table["effect"][0]) < 10


def test_a_region_that_separates_the_responses_is_named():
    rng = np.random.default_rng(3)
    img = 1.0 * (rng.random((400, 12)) < 0.08)
    y = np.maximum(rng.random(400) < 0.2, img[:, 0])
    found = term_of({"img": img, "y": y}, "y ~ {}", family="binomial").regions(range(1, 13))
    assert named(found) == {1}


@pytest.mark.parametrize("noise", [0.0, 0.03])
def test_regions_that_vary_together_are_named_as_a_group(noise):
    rng = np.random.default_rng(4)
    img = rng.normal(size=(200, 5))
    img[:, 3] = img[:, 1] + noise * rng.normal(size=200)
    data = {"img": img, "y": -img[:, 1] + rng.normal(size=200)}
    found = term_of(data, "y ~ {}").regions([1, 2, 3, 4, 5], list("abcde"))
    assert not named(found) and found.table["most_like"][[1, 3]].tolist() == ["d", "b"]
    assert found.groups.drop(columns="adjusted").to_numpy().tolist() == [[(2, 4), ("b", "d"), -1]]
    assert ("determined by other" in found.table["reason"][1]) == (not noise)
    assert "A negative effect lies within these 2 regions" in repr(found)
    assert found.to_array("named").tolist() == [0, 2, 0, 4, 0]


def test_the_ranks_the_penalty_and_the_units_do_not_matter(term):
    data, ours = fields(), term.regions(BLOCKS).table
    data["img"], data["y"] = 1000 * data["img"], data["y"] / 10
    other = tg.glm("y ~ age + cp(img, 2, penalty=smooth(1.0))", data).fit(n_starts=1, maxiter=2)
    theirs = other.tensors["img"].regions(BLOCKS).table
    np.testing.assert_allclose(theirs["effect"] * 1e4, ours["effect"], rtol=1e-5)
    np.testing.assert_allclose(theirs["adjusted"], ours["adjusted"], rtol=1e-4)


@pytest.mark.parametrize("options", ["", ", basis=cells(2)", ", basis=dct(8)", ", basis=pca(9)"])
def test_any_basis_finds_the_region_and_its_size(options):
    found = term_of(fields(n=500), options=options).regions(BLOCKS)
    assert named(found) == {5} and found.table["voxels"].tolist() == [16] * 9
    assert found.table["effect"][4] == pytest.approx(2, abs=2.5 * found.table["se"][4])


def test_cells_that_blur_a_named_region_draw_a_warning(recwarn):
    term_of(fields(n=500), options=", basis=cells(2)").regions(BLOCKS)
    assert not [each for each in recwarn if "cells are too large" in str(each.message)]
    with pytest.warns(tg.InferenceWarning, match=r"too large for some named regions \('5'"):
        term_of(fields(n=500), options=", basis=cells(3)").regions(BLOCKS)


def test_a_transform_acts_before_the_mean():
    data = fields()
    squared = {**data, "img": (data["img"] + 10) ** 2}
    ours, theirs = term_of(squared, options=", transform='sqrt'"), term_of(data)
    pd.testing.assert_frame_equal(
        ours.regions(BLOCKS).table, theirs.regions(BLOCKS).table, rtol=1e-4
    )


def test_frequency_weights_are_repeated_rows():
    data, counts = fields(n=150), np.arange(150) % 3 + 1
    ours = term_of(data, model={"freq_weights": counts}).regions(BLOCKS).table
    theirs = term_of({k: np.repeat(v, counts, 0) for k, v in data.items()}).regions(BLOCKS).table
    assert ours["subjects"].tolist() == theirs["subjects"].tolist() == [300] * 9
    np.testing.assert_allclose(ours["effect"], theirs["effect"], atol=0.05)
    np.testing.assert_allclose(ours["se"], theirs["se"], rtol=0.15)


def test_clusters_undo_repeated_rows():
    rng = np.random.default_rng(5)
    data = {"img": rng.normal(size=(100, 4)), "y": rng.normal(size=100)}
    once = term_of(data, "y ~ {}").regions([1, 2, 3, 4]).table
    repeated = {k: np.repeat(v, 4, 0) for k, v in data.items()}
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(400) // 4}}
    table = term_of(repeated, "y ~ {}", **clusters).regions([1, 2, 3, 4]).table
    np.testing.assert_allclose(table["se"], once["se"], rtol=0.25)
    np.testing.assert_allclose(table["df"], once["df"], rtol=0.25)


def test_a_term_is_tested_beside_the_others():
    data = fields(n=400)
    data["other"] = 0.8 * data["img"] + 0.6 * fields(1, 400)["img"]
    data["sex"] = np.arange(400) % 2
    data["y"] += 2 * data["sex"] * data["img"][:, BLOCKS == 1].mean(1)
    formula = f"y ~ age + sex * {TERM.format('')} + tucker(other, 1, penalty=ridge(1))"
    terms = tg.glm(formula, data).fit(n_starts=1, maxiter=2).tensors
    found = {name: named(term.regions(BLOCKS)) for name, term in terms.items()}
    assert found.pop("img") == {5} and found.pop("other") == set() and [*found.values()] == [{1}]


def test_a_store_gives_the_same_table(term, tmp_path):
    zarr, data = pytest.importorskip("zarr"), fields()
    data["img"] = zarr.create_array(tmp_path / "x", data=data["img"], chunks=(64, 12, 12))
    pd.testing.assert_frame_equal(term_of(data).regions(BLOCKS).table, term.regions(BLOCKS).table)


def test_untested_regions_say_why():
    data = fields()
    data["img"][5:, BLOCKS == 1], data["img"][:, BLOCKS == 2] = 0, 1
    result = tg.TensorGLM(data["y"], np.ones((200, 1)), tg.tucker(data["img"], 1, mask=BLOCKS != 3))
    term = next(iter(result.fit(n_starts=1, maxiter=2).tensors.values()))
    found = term.regions(BLOCKS * (BLOCKS != 9))
    assert found.table["reason"].tolist() == [
        "fewer than 10 subjects touch it",
        "the same in everyone",
        "outside the mask",
        *[""] * 5,
    ]
    assert found.table["subjects"][0] == 5 and found.table["pvalue"].isna().sum() == 3
    assert np.isnan(found.to_array()[BLOCKS == 9]).all()
    assert term.regions(BLOCKS, min_subjects=5).table["pvalue"][0] > 0
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)


def test_max_z_lies_between_no_adjustment_and_holm(term):
    holm, steps = (term.regions(BLOCKS, adjust=method).table for method in ("holm", "max-z"))
    assert (holm["pvalue"] <= steps["adjusted"]).all()
    assert (steps["adjusted"] <= holm["adjusted"] + 1e-12).all()
    assert (steps["adjusted"] < holm["adjusted"]).any()


@pytest.mark.parametrize("options", ["", ", basis=cells(2)", ", basis=dct(9)"])
def test_parcels_follow_what_varies_together(options):
    rng = np.random.default_rng(7)
    common = rng.normal(size=(300, 9))
    img = common[:, BLOCKS - 1] + 0.5 * rng.normal(size=(300, 12, 12))
    data = {"img": img, "y": common[:, 5] + rng.normal(size=300)}
    found = term_of(data, "y ~ {}", options).regions(9)
    assert (found.to_array("label") == BLOCKS).all() and named(found) == {6}


def test_parcels_of_a_connectome_are_symmetric():
    data = fields()
    data["img"] = data["img"] + data["img"].swapaxes(1, 2)
    found = term_of(data).regions(8)
    assert (found.to_array("label") == found.to_array("label").T).all()
    assert found.table["pvalue"].notna().all()


def test_one_triangle_of_a_connectome_stands_for_both():
    data = fields(where=BLOCKS == 2)
    data["img"] = data["img"] + data["img"].swapaxes(1, 2)
    term, both = term_of(data), np.minimum(BLOCKS, BLOCKS.T)
    pd.testing.assert_frame_equal(term.regions(np.triu(both)).table, term.regions(both).table)


def test_a_covariate_that_the_regions_determine_is_pointed_out():
    data = fields()
    with pytest.raises(tg.InvalidTestError, match="all but determine a covariate"):
        term_of(data, "y ~ volume(img) + {}").regions(BLOCKS)
    with pytest.warns(tg.InferenceWarning, match="all but determine a covariate"):
        term_of(data, "y ~ I(volume(img) + age) + {}").regions(BLOCKS)


def test_refusals(term, tmp_path):
    for arguments, words in [
        ({"atlas": BLOCKS / 2}, "fractional labels, such as 0.5"),
        ({"atlas": BLOCKS - 2}, "label -1"),
        ({"atlas": 0 * BLOCKS}, "0 everywhere"),
        ({"atlas": BLOCKS[:5]}, r"has shape \(5, 12\), not \(12, 12\)"),
        ({"atlas": "none.nii"}, "does not exist"),
        ({"atlas": 500}, "500 parcels cannot be drawn"),
        ({"names": ["a", "b"]}, "lists 2 names, and the atlas has 9"),
        ({"adjust": "best"}, "adjust='best' must be"),
        ({"min_subjects": 0.1}, "whole number"),
        ({"min_subjects": 999}, "No region can be tested"),
    ]:
        with pytest.raises(tg.InputError, match=words):
            term.regions(**{"atlas": BLOCKS, **arguments})
    with pytest.raises(tg.InvalidTestError, match="too few to test regions"):
        term_of(fields(n=100)).regions(np.arange(1, 145).reshape(12, 12))
    tg.glm("y ~ tucker(img, 1)", fields()).fit().save(tmp_path / "m.tgm")
    with pytest.raises(tg.NoDataError, match="A test of regions needs the original rows"):
        tg.load(tmp_path / "m.tgm").tensors["img"].regions(BLOCKS)
