"""Axes, sides and units are taken from what the files say, and no more is claimed."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nibabel.gifti import GiftiDataArray, GiftiMetaData
from nilearn.connectome import sym_matrix_to_vec, vec_to_sym_matrix
from numpy.testing import assert_allclose, assert_array_equal

import tensorglm as tg
from tensorglm._arrays.prepare import prepare
from tensorglm._arrays.recognition import as_source

pytestmark = pytest.mark.filterwarnings("error::tensorglm.DataWarning")

rng = np.random.default_rng(0)
X = rng.normal(size=(30, 4, 3, 2)).astype("f4")
Y = X[:, 0, 0, 0] + 0.2 * rng.normal(size=30)
AFFINE = np.diag([2.0, 2, 2, 1])


def fit(img, options="", **more):
    formula = f"y ~ tucker(img, 'full', penalty=ridge(0.1), {options})"
    return tg.glm(formula, {"y": Y, "img": img, **more}).fit()


def values(x):
    return prepare(as_source(x, "img")).cohort.map(np.array)


def saved(images, folder, name):
    paths = [folder / name.format(i) for i in range(len(images))]
    for image, path in zip(images, paths, strict=True):
        nib.save(image, path)
    return paths


@pytest.mark.parametrize("name", ["minc1_4d.mnc", "minc2_4d.mnc"])
def test_minc_has_its_time_axis_after_those_of_space(name):
    path = Path(nib.__file__).parent / "tests/data" / name
    volumes = nib.load(path).get_fdata()
    for entry in (path, nib.load(path)):
        assert_allclose(values(entry), volumes)
        assert_allclose(values([entry])[0], np.moveaxis(volumes, 0, -1))


def surface(x, structure=None, *more):
    meta = GiftiMetaData({"AnatomicalStructurePrimary": structure} if structure else {})
    return nib.GiftiImage(darrays=[*more, GiftiDataArray(x.ravel(), meta=meta)])


def test_a_mesh_or_a_list_of_vertices_is_not_among_the_values():
    mesh = (
        GiftiDataArray(X[0, :, :, 0], "pointset"),
        GiftiDataArray(np.eye(3, dtype="i4"), "triangle"),
    )
    assert_array_equal(values([surface(X[0], None, *mesh)])[0], X[0].ravel())
    with pytest.raises(tg.InputError, match="is a mesh"):
        values([nib.GiftiImage(darrays=mesh)])
    nodes = np.arange(5, 29, dtype="i4")
    both = [
        surface(x.ravel()[::step], None, GiftiDataArray(nodes[::step], "node index"))
        for x, step in zip(X, (1, -1), strict=False)
    ]
    assert_array_equal(values(both), X[:2].reshape(2, -1))


def test_hemispheres_are_not_mixed(tmp_path):
    left, right = ([surface(x, side) for x in X] for side in ("CortexLeft", "CortexRight"))
    fit(left).save(tmp_path / "m.tgm", shareable=True)
    for attempt in (
        lambda: fit([right[0], *left[1:]]),
        lambda: fit(left, "mask=m", m=surface(np.ones(24, "f4"), "CortexRight")),
        lambda: tg.load(tmp_path / "m.tgm").predict({"img": right}),
    ):
        with pytest.raises(tg.InputError, match="vertices of CortexRight, not of CortexLeft"):
            attempt()


@pytest.mark.parametrize("name", ["{}h.s{{}}.mgh", "sub-{{}}_hemi-{}_x.mgh", "{{}}.{}.area.mgh"])
def test_files_named_for_both_hemispheres(name, tmp_path):
    images = [nib.MGHImage(x, AFFINE) for x in X]
    left, right = (
        saved(images, tmp_path, name.format(s)) for s in ("lr" if "}h" in name else "LR")
    )
    assert fit(left).nobs == 30
    with pytest.warns(tg.DataWarning, match="For 2 of the 30 .* row 28 .* the right hemisphere"):
        fit(left[:28] + right[28:])


def with_qform(x, signs):
    image = nib.Nifti1Image(x, AFFINE)
    image.set_qform(AFFINE * [*signs, 1], 1)
    return image


@pytest.mark.parametrize(
    "make, name, words",
    [
        (lambda x: with_qform(x, (-1, 1, 1)), "{}.nii", "qform and an sform"),
        (lambda x: with_qform(x, (-1, -1, 1)), "{}.nii.gz", "qform and an sform"),
        (lambda x: nib.AnalyzeImage(x, AFFINE), "{}.img", "Analyze"),
    ],
)
def test_no_side_is_claimed_that_the_files_do_not_give(make, name, words, tmp_path):
    paths = saved(list(map(make, X)), tmp_path, name)
    (whole,) = saved([make(np.moveaxis(X, 0, -1))], tmp_path, "all" + name)
    for img in (paths, list(map(nib.load, paths)), whole):
        with pytest.warns(tg.DataWarning, match=f"For 30 of the 30 .*{words}"):
            term = fit(img).tensors["img"]
        assert term.to_nifti().header["sform_code"] == term.to_nifti().header["qform_code"] == 0
    assert not {"L", "R"} & {text.get_text() for ax in term.plot().axes for text in ax.texts}
    with pytest.warns(tg.DataWarning, match=f"The mask .*{words}"):
        fit(X, "mask=m", m=saved([make(np.ones_like(X[0]))], tmp_path, "mask" + name)[0])


def test_sides_that_the_files_do_give_are_kept(tmp_path):
    spm = saved([nib.Spm2AnalyzeImage(x, AFFINE) for x in X], tmp_path, "{}.img")
    sound = [with_qform(x, (1, 1, 1)) for x in X]
    with pytest.warns(tg.DataWarning, match="For 1 of the 30"):
        mostly = fit([with_qform(X[0], (-1, 1, 1)), *sound[1:]])
    for result in (fit(spm), fit(sound), mostly):
        assert_array_equal(result.tensors["img"].to_nifti().affine, AFFINE)


@pytest.mark.parametrize("units", [[1, 1, 1e-8, 1e-8], [1, 1, 1, 1000], [1, 20, 400, 8000]])
def test_channels_in_different_units(units):
    x = X * np.array(units)[:, None, None]
    with pytest.warns(tg.DataWarning, match='mode 0 .*transform="standardize"'):
        assert "different units" in " ".join(str(fit(x).summary(tests=False)).split())
    with pytest.warns(tg.DataWarning, match="mode 2"):
        fit(np.moveaxis(x, 1, -1), "basis=[dct(2), None, None]")
    even = "transform='standardize'"
    assert_allclose(fit(x, even).fittedvalues, fit(X, even).fittedvalues, atol=1e-5)


@pytest.mark.parametrize("name", ["eeg", "hcp", "memory", "sugar"])
def test_real_arrays_draw_no_warning_of_units(name, shared):
    x = np.load(shared / "data" / name / f"{name}.npz")["X"]
    assert fit(x[np.linspace(0, len(x) - 1, 30).astype(int)]).nobs == 30


def test_a_connectome_as_one_triangle():
    links = X[..., 0] @ X[..., 0].swapaxes(1, 2)
    vectors = sym_matrix_to_vec(links, discard_diagonal=True)
    with pytest.raises(tg.InputError, match="vec_to_sym_matrix"):
        fit(vectors, "symmetric=True")
    unfolded = vec_to_sym_matrix(vectors, diagonal=np.zeros((30, 4)))
    assert_allclose(
        *(fit(x, "symmetric=True").tensors["img"].coef for x in (unfolded, links)), 1e-5
    )
