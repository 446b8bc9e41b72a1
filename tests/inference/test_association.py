"""Association maps, beside nilearn, statsmodels and plain loops over thresholds."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from nilearn.mass_univariate import permuted_ols
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, sparse
from scipy.special import expit

import tensorglm as tg
from tensorglm._inference.clusters import Neighbours

pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.ConvergenceWarning")
METHODS = ("voxel", "cluster", "tfce")


def term_of(data, formula="y ~ age + [img]", family="gaussian", options="", name="img", **more):
    formula = formula.replace("[", "tucker(").replace("]", f", 1, penalty=ridge(1e3){options})")
    fitting = {key: more.pop(key) for key in ("cov_type", "cov_kwds") if key in more}
    result = tg.glm(formula, data, family, **more).fit(n_starts=1, maxiter=1, **fitting)
    return result.tensors[name]


def study(seed=0, n=200, shape=(7, 6), effect=0.5):
    rng = np.random.default_rng(seed)
    age, img = rng.normal(size=n), rng.normal(size=(n, *shape))
    img[:, 0] += age.reshape(-1, *[1] * (len(shape) - 1))
    signal = rng.normal(size=n)
    img[:, 2:4, 1:3] += signal.reshape(-1, *[1] * len(shape))
    return {"y": age + 2 * effect * signal + rng.normal(size=n), "age": age, "img": img}


def test_the_statistics_are_those_of_permuted_ols():
    data = study()
    data["img"] += 1000
    data["img"][:, 6, 5] = 3
    found = term_of(data).association(n_resamples=99)
    flat = data["img"].reshape(200, -1)[:, :-1]
    theirs = permuted_ols(data["y"][:, None], flat, data["age"][:, None], n_perm=0)["t"][0]
    assert_allclose(found.statistic.ravel(), [*theirs, np.nan], rtol=1e-7)
    assert_array_equal(np.argwhere(found.adjusted <= 0.05), [[2, 1], [2, 2], [3, 1], [3, 2]])
    assert found.table[["size", "adjusted"]].to_numpy().tolist() == [[4, 0.01]]
    assert found.entries["statistic"][0] == np.nanmax(found.statistic)


def test_weights_are_repeated_rows():
    data, counts = study(), np.arange(200) % 3 + 1
    written_out = {key: np.repeat(values, counts, axis=0) for key, values in data.items()}
    with pytest.warns(tg.DataWarning, match="scan"):
        expected = term_of(written_out)
    weighted = term_of(data, freq_weights=counts)
    assert_allclose(*(t.association(n_resamples=19).statistic for t in (weighted, expected)))


def test_an_interaction_is_tested_beside_the_entrys_own_effect():
    data = study() | {"male": 1.0 * (np.arange(200) % 3 == 0)}
    found = term_of(data, "y ~ male * [img]", name="male:img").association(n_resamples=19)
    x, male = data["img"][:, 2, 1], data["male"]
    own = sm.OLS(male * x, np.column_stack([np.ones(200), male, x])).fit().resid
    r = np.corrcoef(own, sm.OLS(data["y"], sm.add_constant(male)).fit().resid)[0, 1]
    assert_allclose(found.statistic[2, 1], r * np.sqrt(196 / (1 - r**2)))


def test_a_binary_response_has_the_score_statistic():
    data = study(n=400)
    data["y"] = 1.0 * (np.random.default_rng(1).random(400) < expit(data["y"] / 2))
    found = term_of(data, family="binomial").association(n_resamples=19)
    null = sm.GLM(data["y"], sm.add_constant(data["age"]), sm.families.Binomial()).fit()
    chi2 = null.score_test(exog_extra=data["img"][:, 2, 1:2])[0][0] / null.pearson_chi2
    assert_allclose(found.statistic[2, 1] ** 2, 397 * chi2 / (1 - chi2), rtol=1e-4)


@pytest.mark.parametrize("model", ["poisson", "ordinal", "cox", "mixed", "clusters"])
def test_every_model_finds_the_block_and_nothing_else(model):
    data, rng = study(n=300, effect=0.7), np.random.default_rng(2)
    site = data["site"] = np.arange(300) // 5
    arguments = {"family": model}
    if model == "poisson":
        data["y"] = rng.poisson(3 * expit(data["y"]))
    elif model == "ordinal":
        data["y"] = np.digitize(data["y"], [-1, 0, 1])
    elif model == "cox":
        data |= {"y": np.exp(-data["y"]), "seen": rng.random(300) < 0.8}
        arguments["formula"] = "Surv(y, seen) ~ age + [img]"
    elif model == "mixed":
        # The sites shift one entry and the outcome alike, which is no association within them.
        shift = rng.normal(size=60)[site]
        data["y"] += 2 * shift
        data["img"][:, 6, 5] += 2 * shift
        arguments = {"formula": "y ~ age + (1 | site) + [img]"}
    else:
        arguments = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
    term = term_of(data, **arguments)
    for method in METHODS:
        found = term.association(method, n_resamples=199, alpha=0.01)
        assert found.table["extent"].tolist() == ["mode 0: 2 to 3, mode 1: 1 to 2"]
    assert ("by cluster" in found.methods()) == (model in ("mixed", "clusters"))


def test_noise_that_grows_with_the_damage_is_no_association():
    rejected = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        size = rng.lognormal(size=150)
        img = 1.0 * (rng.random((150, 8, 8)) < 0.01 * size[:, None, None] ** 2)
        term = term_of({"y": size * rng.normal(size=150), "img": img}, "y ~ [img]")
        rejected += len(term.association(n_resamples=39).table) > 0
    assert rejected <= 5


def test_masses_and_tfce_are_those_of_a_loop_over_thresholds():
    maps = 6 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(3, 9, 8)), (0, 1, 1))
    numbers = np.arange(72).reshape(9, 8)
    down, across = [numbers[:-1], numbers[1:]], [numbers[:, :-1], numbers[:, 1:]]
    graph = Neighbours(72, np.hstack([np.reshape(each, (2, -1)) for each in (down, across)]))
    enhanced, masses = np.zeros(maps.shape), np.zeros(maps.shape)
    for one, tfce, mass in zip(maps, enhanced, masses, strict=True):
        for values in (one, -one):
            for height in 0.1 * np.arange(1, 100):
                labels, _ = ndimage.label(values >= height)
                tfce += (labels > 0) * np.bincount(labels.ravel())[labels] ** 0.5 * height**2 * 0.1
            labels, _ = ndimage.label(values > 1.5)
            mass += (labels > 0) * np.bincount(labels.ravel(), values.ravel())[labels]
    assert_allclose(graph.enhanced(maps.reshape(3, -1)), enhanced.reshape(3, -1))
    assert_allclose(graph.masses(maps.reshape(3, -1), 1.5), masses.reshape(3, -1))
    assert not graph.enhanced(np.zeros((1, 72))).any()


def test_neighbours_follow_the_adjacency_and_words_have_no_order():
    data = study()
    sizes = lambda term, **more: term.association(n_resamples=99, **more).table["size"].tolist()  # noqa: E731
    plain = term_of(data)
    assert sizes(plain, adjacency={0: None}) == [2, 2]
    assert sizes(plain, adjacency=sparse.eye_array(42)) == [1, 1, 1, 1]
    data["img"] = [pd.DataFrame(x, pd.Index(list("abcdefg"), name="site")) for x in data["img"]]
    labelled = term_of(data)
    assert sizes(labelled) == [2, 2]
    assert sizes(labelled, adjacency={"site": np.ones((7, 7))}) == [4]
    assert labelled.association(n_resamples=99).table["site"].isin(["c", "d"]).all()
    for wrong, words in (({"time": None}, "modes are 0"), (np.eye(5), "5 rows"), ("x", "square")):
        with pytest.raises(tg.InputError, match=words):
            labelled.association(adjacency=wrong)
    with pytest.raises(tg.InputError, match="needs neighbours"):
        labelled.association("tfce", adjacency={1: None})


@pytest.mark.parametrize("options", ["", ", symmetric=True"])
@pytest.mark.parametrize("method", METHODS)
def test_edges_that_share_a_node_are_one_cluster(options, method):
    rng = np.random.default_rng(3)
    img, y = np.triu(rng.normal(size=(150, 9, 9)), 1), rng.normal(size=150)
    for one, other, sign in ((0, 8, 1), (4, 8, 1), (2, 4, 1), (1, 5, 1), (0, 3, -1)):
        img[:, one, other] += sign * 2 * y
    term = term_of({"y": y, "img": img + img.swapaxes(1, 2)}, "y ~ [img]", options=options)
    found = term.association(method, n_resamples=199, alpha=0.005)
    assert sorted(found.table["size"]) == [1, 1, 3]
    assert_array_equal(found.adjusted, found.adjusted.T)
    assert "36 edges" in str(found)


def test_peaks_are_in_millimetres_with_their_region(tmp_path):
    data, affine = study(shape=(8, 6, 4)), np.diag([-2.0, 2, 3, 1])
    data["img"][:, 2:4, 1:3, 2:] = data["img"][:, 6:, 1:3, 2:] / 2 + data["img"][:, 6:, 3:5, 2:]
    data["img"][:, 3, 1, 1] += 3 * data["y"]
    data["img"] = [nib.Nifti1Image(x, affine) for x in data["img"]]
    atlas = nib.Nifti1Image(
        np.broadcast_to(np.arange(8)[:, None, None] // 4 + 1.0, (8, 6, 4)), affine
    )
    found = term_of(data).association(atlas=atlas, names=["right", "left"], n_resamples=99)
    assert found.table.loc[1, ["x", "y", "z", "size", "region"]].tolist() == [-6, 2, 3, 8, "right"]
    found.to_nifti("significant", tmp_path / "map.nii")
    assert_allclose(nib.load(tmp_path / "map.nii").get_fdata(), found.to_array("significant"))


def test_cells_and_bases_are_tested_as_the_fit_sees_them():
    data = study(shape=(8, 6))
    means = data["img"].reshape(200, 4, 2, 3, 2).mean(axis=(2, 4))
    expected = term_of(data | {"img": means}).association(n_resamples=19).statistic
    for basis in ("cells(2)", "wavelet('haar', (4, 3))"):
        found = term_of(data, options=f", basis={basis}").association(n_resamples=19)
        assert_allclose(found.statistic, np.kron(expected, np.ones((2, 2))))


def test_a_store_gives_the_same_map(tmp_path):
    zarr, data = pytest.importorskip("zarr"), study()
    store = zarr.create_array(tmp_path, data=data["img"], chunks=(64, 7, 6))
    one, other = (term_of(data | {"img": x}).association("tfce") for x in (data["img"], store))
    assert_allclose(one.adjusted, other.adjusted)


def test_the_pattern_is_the_covariance_with_the_score():
    data = study()
    term, covariates = term_of(data), sm.add_constant(data["age"])
    score = sm.OLS(np.tensordot(data["img"], term.coef), covariates).fit().resid
    assert_allclose(term.pattern, np.tensordot(score, data["img"], 1) / 198)
    assert_allclose(term.to_pandas("pattern"), term.pattern)


@pytest.mark.parametrize(
    "wrong", [{"method": "max"}, {"threshold": 3.1}, {"names": ["a"]}, {"n_resamples": 0}]
)
def test_bad_arguments_are_refused(wrong):
    with pytest.raises(tg.InputError, match=next(iter(wrong))):
        term_of(study()).association(**wrong)
