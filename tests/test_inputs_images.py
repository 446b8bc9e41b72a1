"""Arrays and image files as users bring them, from the file to the fit."""

import nibabel as nib
import numpy as np
import pytest
import scipy.io
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import tensorglm as tg

pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.TensorGLMWarning")

N, SHAPE = 40, (4, 3, 2)
AFFINE = np.array([[2.0, 0, 0, -4], [0, 2, 0, -3], [0, 0, 2, -2], [0, 0, 0, 1]])


def study(shape=SHAPE, n=N):
    """Whole numbers from 0, which every dtype and format holds exactly."""
    data = tg.datasets.simulate(n=n, shape=shape, ranks=1, signal=4).data
    return data["y"], np.round(10 * data["img"]) + 60


def fit(y, img, options="ranks=1", **arguments):
    model = tg.glm(f"y ~ tucker(img, {options})", {"y": y, "img": img})
    return model.fit(tol=1e-13, **arguments)


def coef(result):
    return result.tensors["img"].coef


def write(path, array, affine=AFFINE):
    array = array.astype(np.float32)
    if path.suffix == ".npy":
        np.save(path, array)
    elif path.suffix == ".mat":
        scipy.io.savemat(path, {"scan": array})
    elif path.suffix in (".txt", ".csv"):
        np.savetxt(path, array, delimiter="," if path.suffix == ".csv" else " ")
    else:
        kind = {".mgz": nib.MGHImage, ".img": nib.AnalyzeImage}.get(path.suffix, nib.Nifti1Image)
        kind(array, affine).to_filename(path)
    return path


def cohort(folder, X, suffix=".nii.gz"):
    """Numbered backwards and without padding, so that no listing is in the table's order."""
    return [write(folder / f"sub{len(X) - i}{suffix}", x) for i, x in enumerate(X)]


@pytest.mark.parametrize("shape", [(5,), (4, 3), (4, 1, 3), (3, 2, 2, 2), (2, 2, 3, 2, 2)])
def test_every_order_recovers_the_truth(shape):
    truth = tg.datasets.simulate(n=400, shape=shape, ranks=1, signal=5)
    result = tg.glm("y ~ age + sex + tucker(img, ranks=1)", truth.data).fit()
    assert_allclose(coef(result), truth.coef, atol=0.2)


def test_order_one_is_a_plain_glm():
    y, X = study((5,))
    result, expected = fit(y, X), sm.GLM(y, sm.add_constant(X)).fit()
    assert_allclose([result.params, result.bse], [expected.params, expected.bse], rtol=1e-8)


@pytest.mark.parametrize("dtype", ["u1", ">i2", "i8", "f2", "f4", ">f8", "f8", "g", "?"])
def test_any_dtype_and_layout_fits_and_is_left_unchanged(dtype):
    y, X = study()
    X = (X > 60).astype(float) if dtype == "?" else X
    expected, typed = coef(fit(y, X)), X.astype(dtype)
    for given in (typed, np.asfortranarray(typed), np.repeat(typed, 2, axis=2)[:, :, ::2]):
        given.flags.writeable = given is typed
        assert_allclose(coef(fit(y, given)), expected, rtol=1e-4, atol=1e-7)
        assert_array_equal(given, X)


@pytest.mark.parametrize("options", ["ranks=(2, 2)", "ranks=(2, 5, 2)", "rank=2", "2, bases=None"])
def test_mistaken_options_show_the_shape_at_once(options):
    y, img = study()
    with pytest.raises(tg.InputError, match=r"\(4, 3, 2\)"):
        tg.glm(f"y ~ tucker(img, {options})", {"y": y, "img": img})


def test_subjects_on_the_last_axis(tmp_path):
    y, X = study()
    last = np.moveaxis(X, 0, -1)
    with pytest.raises(tg.InputError, match="last axis.*moveaxis"):
        fit(y, last)
    for volumes in (nib.Nifti1Image(last, AFFINE), str(write(tmp_path / "all.nii.gz", last))):
        assert_allclose(coef(fit(y, volumes)), coef(fit(y, X)), rtol=1e-5)


@pytest.mark.parametrize(
    "suffix", [".nii", ".nii.gz", ".img", ".mgz", ".npy", ".mat", ".txt", ".csv"]
)
def test_files_are_matched_by_row(suffix, tmp_path):
    y, X = study((4, 3) if suffix in (".txt", ".csv") else SHAPE)
    cohort(tmp_path, X, suffix)
    paths = tg.image_paths({"id": N - np.arange(N)}, f"{tmp_path}/sub{{id}}{suffix}")
    assert_allclose(coef(fit(y, paths)), coef(fit(y, X)), rtol=1e-5)


def test_files_are_read_once_and_few_are_open(tmp_path):
    resource, psutil = pytest.importorskip("resource"), pytest.importorskip("psutil")
    y, X = study(n=150)
    paths, limits = cohort(tmp_path, X), resource.getrlimit(resource.RLIMIT_NOFILE)
    model = tg.glm("y ~ tucker(img, ranks=1)", {"y": y, "img": paths})
    resource.setrlimit(resource.RLIMIT_NOFILE, (psutil.Process().num_fds() + 40, limits[1]))
    try:
        first = model.fit(n_jobs=2)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    for path in paths:
        path.unlink()
    assert_allclose(coef(model.fit(method="block")), coef(first), atol=1e-4)
    assert first.term_test().pvalue < 0.01 and np.isfinite(first.tensors["img"].bse).all()


@pytest.mark.parametrize("fault", ["missing", "shape", "truncated", "truncated and compressed"])
def test_every_bad_file_is_named(fault, tmp_path):
    y, X = study((12, 12, 12))
    paths = cohort(tmp_path, X, ".nii.gz" if "compressed" in fault else ".nii")
    for path in (paths[0], paths[25]):
        if fault == "missing":
            path.unlink()
        elif fault == "shape":
            write(path, X[0, 1:])
        else:
            path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(tg.InputError, match=r"(?s)sub40\.nii.*sub15\.nii"):
        model = tg.glm("y ~ tucker(img, ranks=1)", {"y": y, "img": paths})
        assert "compressed" in fault, "this could be known before any image was read"
        model.fit()


@pytest.mark.parametrize(
    ("affine", "words"),
    [
        (AFFINE + np.eye(4, k=3), "shifted by 1 mm"),
        (AFFINE * [-1, 1, 1, 1], "flipped along mode 0"),
    ],
)
def test_affines_must_agree(affine, words, tmp_path):
    y, X = study()
    paths = cohort(tmp_path, X)
    write(paths[1], X[1], AFFINE + 1e-5 * np.eye(4, k=3))
    result = fit(y, paths)
    assert_allclose(coef(result), coef(fit(y, X)), rtol=1e-5)
    write(paths[0], X[0], affine)
    with pytest.raises(tg.InputError, match=f"sub40.nii.gz.*{words}"):
        fit(y, paths)
    with pytest.raises(tg.InputError, match=f"sub40.nii.gz.*{words}"):
        result.predict({"img": paths[:1]})


def test_scaled_integers_and_a_trailing_axis(tmp_path):
    y, X = study()
    paths = [tmp_path / f"{i}.nii" for i in range(N)]
    for i, (path, x) in enumerate(zip(paths, X, strict=True)):
        stored = ((x - i) * 4).astype(np.int16)
        image = nib.Nifti1Image(stored[..., None] if i % 3 == 0 else stored, AFFINE)
        image.header.set_slope_inter(0.25, i)
        image.to_filename(path)
    assert_allclose(coef(fit(y, paths)), coef(fit(y, X)), rtol=1e-5)


def test_nan_voxels():
    y, X = study()
    mask = np.ones(SHAPE, bool)
    mask[0, 0] = False
    expected = coef(fit(y, X * mask))
    X[:, ~mask] = np.nan
    with pytest.warns(tg.DataWarning, match="2 of the 24 voxels.*NaN in every subject"):
        result = fit(y, X)
    assert_allclose(coef(result), expected * mask, atol=1e-6)
    assert_array_equal(np.isnan(result.tensors["img"].bse), ~mask)
    assert "masked" in str(result.summary(tests=False))
    X[7, 2, 1, 0] = np.nan
    with pytest.raises(tg.InputError, match=r"(?s)(?=.*\b7\b)(?=.*\(2, 1, 0\)).*mask="):
        fit(y, X)
    mask[2, 1, 0] = False
    result = tg.glm("y ~ tucker(X, ranks=1, mask=mask)", {"y": y}).fit()
    assert result.nobs == N and result.tensors["X"].coef[2, 1, 0] == 0


def test_connectomes():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 4, 4))
    X = np.where(np.eye(4), 1.0, X + X.transpose(0, 2, 1))
    y = X[:, 0, 1] + X[:, 0, 2] + rng.standard_normal(200)
    expected = sm.OLS(y, sm.add_constant(X[:, *np.triu_indices(4, 1)])).fit()
    with pytest.warns(tg.IdentifiabilityWarning, match="10 of the directions.*not identified"):
        result = fit(y, X, "ranks='full'")
    term, edge = result.tensors["img"], np.zeros((4, 4))
    edge[0, 1] = edge[1, 0] = 1
    assert term.df == 6 and np.isnan(term.bse).all()
    test = term.contrast(edge)
    assert_allclose([test.effect, test.sd], [expected.params[1], expected.bse[1]], rtol=1e-6)
    with pytest.warns(tg.IdentifiabilityWarning, match="not identified"):
        assert expected.ssr - 1e-6 <= fit(y, X, "ranks=2").deviance < 1.05 * expected.ssr


@pytest.mark.parametrize(
    "options", ["ranks=2", "ranks='auto'", "ranks=2, penalty=ridge()", "'full', penalty=scad()"]
)
def test_units_and_means_do_not_matter(options):
    data = tg.datasets.simulate(n=150, shape=(4, 3), ranks=2).data
    y, X, tune = data["y"], data["img"], "bic" if "scad" in options else None
    expected = fit(y, X, options, tune=tune)
    for unit, mean in ((1e-6, 0), (1e6, 0), (1, 1000)):
        result = fit(y, X * unit + mean, options, tune=tune)
        assert result.tensors["img"].ranks == expected.tensors["img"].ranks
        assert_allclose(coef(result) * unit, coef(expected), atol=1e-5)
        assert_allclose(result.fittedvalues, expected.fittedvalues, atol=1e-4)
        assert_allclose(result.tensors["img"].bse * unit, expected.tensors["img"].bse, rtol=1e-4)
