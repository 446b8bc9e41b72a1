"""What `tensor` settles by itself, and the tangent transform."""

import collections

import nibabel
import numpy as np
import pytest
import xarray
import zarr
from cluster import client, cluster  # noqa: F401
from nilearn.connectome import ConnectivityMeasure
from scipy.linalg import expm
from scipy.ndimage import gaussian_filter
from sklearn.covariance import EmpiricalCovariance

import tensorglm as tg
from tensorglm._arrays import automatic
from tensorglm._arrays.bases import reduction
from tensorglm._arrays.io.grid import Grid
from tensorglm._fitting import averaging


def settled(img, options=""):
    data = {"y": np.random.default_rng(0).standard_normal(len(img)), "img": img}
    return tg.glm(f"y ~ tensor(img{options})", data).fit()._record.terms[0]


def lesions(n=250, seed=0):
    rng = np.random.default_rng(seed)
    return rng.lognormal(0, 1.5, (n, 6, 5)) * (rng.random((n, 6, 5)) < 0.3), rng


@pytest.mark.parametrize(("truth", "chosen"), [(np.sign, "binary"), (np.abs, None)])
def test_the_transform_follows_the_response_and_the_tests_do_not(
    truth, chosen, tmp_path, monkeypatch
):
    img, rng = lesions()
    score = truth(img[:, :2]).sum(axis=(1, 2))
    data = {
        "y": score / score.std() + 0.5 * rng.standard_normal(250),
        "img": img,
        "age": rng.random(250),
    }
    result = tg.glm("y ~ age + tensor(img)", data).fit()
    assert result._record.terms[0].geometry.transform == chosen
    by_hand = np.tensordot(truth(img), result.tensors["img"].coef, 2)
    by_hand += result.params["Intercept"] + result.params["age"] * data["age"]
    result.save(tmp_path / "model.tgm")
    for predicted in (
        result.fittedvalues,
        result.predict(),
        tg.load(tmp_path / "model.tgm").predict(data),
    ):
        np.testing.assert_allclose(predicted, by_hand, atol=1e-10)
    assert result.llf == pytest.approx(result.loglike(), rel=0.02)
    monkeypatch.setattr(averaging, "_WORTHWHILE", np.inf)
    plain = tg.glm("y ~ age + tensor(img)", data).fit()
    assert plain._record.terms[0].geometry.transform is None and plain.term_test().pvalue < 0.01
    assert result.term_test().statistic == plain.term_test().statistic
    assert result.partial_test("age").pvalue == pytest.approx(plain.partial_test("age").pvalue)


def test_held_out_rows_are_predicted_under_their_folds_own_transform():
    img, rng = lesions(150)
    data = {"y": (img[:, :2] > 0).sum(axis=(1, 2)) + 0.3 * rng.standard_normal(150), "img": img}
    train, test = np.arange(100), np.arange(100, 150)
    scores = tg.glm("y ~ tensor(img)", data).cross_validate([(train, test)])
    alone = tg.glm("y ~ tensor(img)", {name: values[train] for name, values in data.items()}).fit()
    expected = np.corrcoef(alone.predict(data)[test], data["y"][test])[0, 1]
    assert expected > 0.9 and scores.scores.loc["model", "r"] == pytest.approx(expected, abs=1e-6)


def test_studies_that_chose_different_transforms_can_be_compared():
    img, rng = lesions(300)
    y = (img[:, :2] > 0).sum(axis=(1, 2)) + rng.standard_normal(300)
    first = tg.glm("y ~ tensor(img)", {"y": y[:150], "img": img[:150]}).fit()
    second = tg.glm("y ~ tensor(img, transform=None)", {"y": y[150:], "img": img[150:]}).fit()
    assert first._record.terms[0].geometry.transform == "binary"
    assert first.homogeneity_test(second).pvalue > 0.05


def test_which_modes_have_an_order():
    rng = np.random.default_rng(1)
    mixed = np.einsum(
        "nct,cd->ndt", rng.standard_normal((40, 12, 20)), rng.standard_normal((12, 12))
    )
    recordings = gaussian_filter(mixed, (0, 0, 2))
    assert settled(recordings).average.ordered == (1,)
    assert settled(recordings, ", ordered=[0]").average.ordered == (0,)
    assert not any(
        "smooth" in each.kind for each in settled(recordings, ", ordered=[]").average.candidates
    )
    named = xarray.DataArray(
        gaussian_filter(rng.standard_normal((40, 4, 20)), (0, 2, 2)),
        dims=["subject", "band", "time"],
        coords={"band": ["delta", "theta", "alpha", "beta"]},
    )
    assert settled(named).average.ordered == (1,)


def test_entries_that_never_vary_get_no_coefficient():
    img = np.random.default_rng(2).standard_normal((200, 8, 8))
    img[:, 3] = 5.0
    data = {"y": img.sum(axis=(1, 2)), "img": img}
    masked, whole = (tg.glm(f"y ~ tensor(img{o})", data).fit() for o in ("", ", mask=None"))
    assert not masked.tensors["img"].coef[3].any() and whole.tensors["img"].coef[3].all()
    assert masked._record.terms[0].average.n_varying == 56


def test_symmetry_is_found_and_a_diagonal_is_kept_only_if_it_can_matter():
    noise = np.random.default_rng(3).standard_normal((40, 2, 6, 6))
    matrices = noise + noise.swapaxes(2, 3)
    assert settled(matrices).geometry.tied == (1, 2) and settled(matrices).geometry.mask is None
    assert settled(noise).geometry.tied is None
    assert settled(matrices, ", symmetric=False").geometry.tied is None
    matrices[..., range(6), range(6)] = np.inf
    assert settled(matrices).geometry.mask.sum() == 60


@pytest.mark.parametrize(
    ("shape", "sizes", "expected"),
    [
        ((157, 189, 136), (1, 1, 1), "cells(8)"),
        ((61, 73, 61), (3, 3, 3), "cells(2)"),
        ((256, 256, 30), (1, 1, 5), "cells((8, 8, 2))"),
        ((40, 40, 40), (4, 4, 4), "None"),
    ],
)
def test_cells_for_large_images(shape, sizes, expected):
    grid = Grid(shape, np.diag([*sizes, 1.0]))
    assert repr(automatic.automatic_cells(grid, None, np.empty(0), None, "auto")) == expected


def test_large_arrays_get_cells_only_along_modes_with_an_order():
    rng = np.random.default_rng(4)
    mixed = rng.standard_normal((30, 30)) @ rng.standard_normal((12, 30, 2400))
    assert settled(gaussian_filter(mixed, (0, 0, 3))).geometry.cells == (1, 8)


def test_each_image_file_is_opened_no_more_often_than_for_a_stated_basis(tmp_path, monkeypatch):
    rng, paths = np.random.default_rng(5), [str(tmp_path / f"{i}.nii.gz") for i in range(20)]
    for path in paths:
        nibabel.save(
            nibabel.Nifti1Image((rng.random((42, 42, 42)) < 0.1).astype("u1"), np.eye(4)), path
        )
    data, opened, original = {"y": rng.random(20), "img": paths}, collections.Counter(), open

    def counting(file, *arguments, **options):
        opened[str(file)] += 1
        return original(file, *arguments, **options)

    monkeypatch.setattr("builtins.open", counting)
    tg.glm("y ~ volume(img) + tucker(img, 'full', basis=cells(2), penalty=ridge(1))", data).fit()
    stated = [opened.pop(path) for path in paths]
    result = tg.glm("y ~ volume(img) + tensor(img)", data).fit()
    assert result._record.terms[0].geometry.cells == (3, 3, 3)
    assert [opened[path] for path in paths] == stated


@pytest.mark.usefixtures("client")
def test_from_a_store_and_on_a_cluster(tmp_path):
    import dask.array

    img, rng = lesions(100)
    y = (img[:, 0] > 0).sum(axis=1) + 0.3 * rng.standard_normal(100)
    stores = [
        img,
        zarr.create_array(tmp_path, data=img, chunks=(30, 6, 5)),
        dask.array.from_array(img, (50, -1, -1)),
    ]
    coefs = [
        tg.glm("y ~ tensor(img)", {"y": y, "img": x}).fit().tensors["img"].coef for x in stores
    ]
    np.testing.assert_allclose(coefs[1:], [coefs[0]] * 2, atol=0.01)


def covariances(n=60, p=5, times=40):
    rng = np.random.default_rng(6)
    series = rng.standard_normal((n, times, p)) @ (
        np.eye(p) + 0.15 * rng.standard_normal((n, p, p))
    )
    series -= series.mean(axis=1, keepdims=True)
    return series, series.mT @ series / times


def test_tangent_values_are_nilearns():
    series, matrices = covariances()
    expected = ConnectivityMeasure(EmpiricalCovariance(), kind="tangent").fit(list(series[:40]))
    data = {"y": np.sin(np.arange(40.0)), "img": matrices[:40]}
    np.testing.assert_allclose(
        np.asarray(tg.downsize(matrices[:40], None, transform="tangent")),
        expected.transform(list(series[:40])),
        atol=1e-5,
    )
    result = tg.glm(
        "y ~ tucker(img, 'full', penalty=ridge(1), symmetric=True, transform='tangent')", data
    ).fit()
    coef = result.tensors["img"].coef
    assert coef.diagonal().all()
    by_hand = result.params["Intercept"] + np.tensordot(
        expected.transform(list(series[40:])), coef, 2
    )
    np.testing.assert_allclose(result.predict({"img": matrices[40:]}), by_hand, atol=1e-5)


@pytest.mark.parametrize(
    "term", ["tensor(img)", "tucker(img, 1, symmetric=True, transform='tangent')"]
)
def test_no_held_out_subject_enters_the_reference(term, monkeypatch):
    matrices, sizes, learn = covariances()[1], [], reduction.learned_whitener
    model = tg.glm(f"y ~ {term}", {"y": np.log(matrices[:, 0, 0]), "img": matrices})
    model._assembly.problem  # noqa: B018

    def recording(cohort, *arguments):
        sizes.append(len(cohort))
        return learn(cohort, *arguments)

    monkeypatch.setattr(reduction, "learned_whitener", recording)
    model.cross_validate(2)
    assert sizes and max(sizes) <= 30


def test_tensor_tries_the_tangent_space_for_covariances(tmp_path):
    noise = np.random.default_rng(7).standard_normal((150, 5, 5))
    logarithms = (noise + noise.mT) / 2
    data = {"y": logarithms[:, 0, 1] + logarithms[:, 2, 2], "img": expm(logarithms)}
    result = tg.glm("y ~ tensor(img)", data).fit()
    assert result._record.terms[0].geometry.transform == "tangent"
    result.save(tmp_path / "model.tgm")
    predicted = tg.load(tmp_path / "model.tgm").predict(data)
    np.testing.assert_allclose(predicted, result.fittedvalues, atol=1e-10)
    assert np.corrcoef(predicted, data["y"])[0, 1] > 0.99


def test_singular_matrices_are_shrunk_with_a_note_and_others_are_refused():
    matrices = covariances(times=4)[1]
    data, formula = (
        {"y": np.sin(np.arange(60.0)), "img": matrices},
        "y ~ tensor(img, transform='tangent')",
    )
    result = tg.glm(formula, data).fit()
    assert "60 of the 60 subjects in 'img' are nearly singular" in " ".join(
        str(result.summary()).split()
    )
    spoiled = matrices.copy()
    spoiled[7] = 2 - np.eye(5)
    for call in (
        lambda: result.predict({"img": spoiled}),
        lambda: tg.glm(formula, data | {"img": spoiled}).fit(),
    ):
        with pytest.raises(tg.InputError, match="row 7 is not a covariance"):
            call()
    with pytest.raises(tg.InputError, match="needs square matrices"):
        tg.glm(formula, data | {"img": matrices[:, :4]}).fit()
    with pytest.raises(tg.InputError, match="cannot go with a mask"):
        tg.glm("y ~ tensor(img, transform='tangent', mask=present(1))", data).fit()
