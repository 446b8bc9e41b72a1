"""Whatever the libraries read, in its own shape and units; and faults that only a cohort shows."""

import copy
import gzip
import pickle
import warnings
from pathlib import Path

import h5py
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import tensorglm as tg
from tensorglm._arrays.prepare import prepare, shared_scans
from tensorglm._arrays.recognition import as_source

rng = np.random.default_rng(0)
X = rng.normal(size=(60, 4, 3, 5)).astype("f4")
Y = X[:, 0, 0, 0] + 0.2 * rng.normal(size=60)
NIBABEL = Path(nib.__file__).parent / "tests/data"
MATLAB = Path(scipy.io.matlab.__file__).parent / "tests/data"


def values(x, **options):
    return prepare(as_source(x, "img"), **options).cohort.map(np.array)


def fit(img, options="", **fitting):
    data = {"y": Y, "img": img, "person": np.arange(60) // 2}
    return tg.glm(f"y ~ tucker(img, 1, penalty=ridge(0.1), {options})", data).fit(**fitting)


@pytest.mark.parametrize(
    "name",
    ["tiny.mnc", "small.mnc", "example4d+orig.HEAD", "example4d+orig.BRIK.gz",
     "scaled+tlrc.HEAD", "phantom_EPI_asc_CLEAR_2_1.PAR", "row_major.dconn.nii", "test.mgz"],
)  # fmt: skip
def test_what_nibabel_reads(name):
    image = nib.load(NIBABEL / name)
    for entry in (NIBABEL / name, image):
        assert_allclose(values([entry])[0], image.get_fdata().squeeze(), 1e-6)


def test_surfaces(tmp_path):
    def gifti(*arrays):
        return nib.GiftiImage(darrays=list(map(nib.gifti.GiftiDataArray, arrays)))

    series = X[0, 0]
    nib.save(gifti(series[0]), tmp_path / "a.shape.gii")
    nib.save(gifti(*series), tmp_path / "a.func.gii")
    assert_array_equal(values([tmp_path / "a.shape.gii", gifti(series[1])]), series[:2])
    assert_array_equal(values([tmp_path / "a.func.gii"])[0], series.T)
    vertices = nib.cifti2.BrainModelAxis.from_mask(np.ones(5, bool), "CortexLeft")
    for name, order in (("ann", slice(None)), ("bob", slice(None, None, -1))):
        axes = nib.cifti2.ScalarAxis([f"{name} {i}" for i in range(3)]), vertices[order]
        nib.Cifti2Image(series[:, order], axes).to_filename(tmp_path / f"{name}.dscalar.nii")
    prepared = prepare(as_source(sorted(tmp_path.glob("*.nii")), "img"))
    assert_array_equal(prepared.cohort.map(np.array), [series, series])
    assert "ann" not in prepared.geometry.grid.cifti + str(prepared.geometry.labels)


@pytest.mark.parametrize("extra", ["sqr.mat", "some_functions.mat", "testobject_7.4_GLNX86.mat"])
def test_matlab_files_with_other_things_in_them(tmp_path, extra):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"conn": X[0], "id": "sub-01", "regions": np.array(["a", "b"], object)})
    path.write_bytes((MATLAB / extra).read_bytes() + path.read_bytes()[128:])
    assert_array_equal(values([path])[0], X[0])


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_a_matlab_variable_can_be_named(tmp_path, version):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"r": X[0], "z": X[1], "out": {"fc": X[2]}})
    if version == "7.3":
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, x in zip(("r", "z", "out/fc"), X, strict=False):
                file.create_dataset(name, data=x.T).attrs["MATLAB_class"] = np.bytes_("single")
            file["out"].attrs["MATLAB_class"] = np.bytes_("struct")
        with open(path, "r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert_array_equal(values([f"{path}:{name}" for name in ("r", "z", "out.fc")]), X[:3])
    column = tg.image_paths(pd.DataFrame({"id": ["a"]}), f"{tmp_path}/{{id}}.mat:z")
    assert_array_equal(values(column), X[1:2])
    with pytest.raises(tg.InputError, match="holds r, z. Name the variable .* 'file.mat:r'"):
        values([path])
    with pytest.raises(tg.InputError, match="no numeric array 'q'"):
        values([f"{path}:q"])


@pytest.mark.parametrize(
    "tail", [b"", b"\0" * 700, b"trailing words", gzip.compress(b"", mtime=0)], ids=len
)
def test_whatever_gzip_reads(tmp_path, tail):
    content = nib.Nifti1Image(X[0], np.eye(4)).to_bytes()
    np.save(tmp_path / "a.npy", X[0])
    files = {
        "a.NII.GZ": gzip.compress(content),
        "b.nii.gz": gzip.compress(content[:100]) + gzip.compress(content[100:]),
        "c.nii.gz": gzip.compress(content + bytes(2**21)),
        "d.npy.gz": gzip.compress((tmp_path / "a.npy").read_bytes()),
    }
    for name, packed in files.items():
        (tmp_path / name).write_bytes(packed + tail)
    assert_array_equal(values([tmp_path / name for name in files]), X[[0] * 4])


def test_sparse_matrices():
    x = X[:3, 0] * (X[:3, 0] > 0)
    assert_array_equal(values([sparse.csr_matrix(x[0]), sparse.coo_array(x[1]), x[2]]), x)


def test_a_mask_that_was_saved_as_signed_bytes():
    masks = (X > 0).astype("i1")
    masks[4] *= -1
    with pytest.warns(tg.DataWarning, match="-1 in row 4"):
        values(masks)


def test_many_files_with_one_fault(tmp_path):
    with pytest.raises(tg.InputError, match="300 of the 300") as caught:
        values([tmp_path / f"{i}.nii" for i in range(300)])
    message = str(caught.value)
    assert message.count("does not exist") == 1 and "299 more" in message
    assert message.count(".nii") == 3


@pytest.mark.parametrize(("unit", "size", "mm"), [("micron", 25, 0.025), ("meter", 0.002, 2)])
def test_units_are_kept(tmp_path, unit, size, mm):
    affine = np.diag([size, size, size, 1.0])
    images = [nib.Nifti1Image(x, affine) for x in X]
    for image in images:
        image.header.set_xyzt_units(unit)
    term = tg.tucker(
        images, 1, basis=tg.cells(mm=2 * mm), mask=nib.Nifti1Image(1 + 0 * X[0], affine)
    )
    tg.TensorGLM(Y, None, term).fit().save(tmp_path / "model.tgm")
    term = tg.load(tmp_path / "model.tgm").tensors["x"]
    assert term._term.geometry.working_shape == (2, 2, 3)
    assert term.to_nifti().header.get_xyzt_units()[0] == unit
    assert_allclose(term.to_nifti().affine, affine)
    assert_allclose(tg.volume(images), X.sum(axis=(1, 2, 3), dtype=float) * mm**3 / 1000, 1e-6)


def test_no_orientation_is_invented(tmp_path):
    paths = [tmp_path / f"{i}.nii" for i in range(60)]
    for x, path in zip(X, paths, strict=True):
        image = nib.Nifti1Image(x, None)
        image.header.set_zooms((2, 3, 4))
        nib.save(image, path)
    term = fit(paths).tensors["img"]
    term.to_nifti("coef", tmp_path / "map.nii")
    header = nib.load(tmp_path / "map.nii").header
    assert (header["sform_code"], header["qform_code"], header.get_zooms()) == (0, 0, (2, 3, 4))
    assert not any(text.get_text() == "L" for ax in term.plot().axes for text in ax.texts)
    assert not any("left" in ax.get_xlabel() for ax in term.plot_factors().axes)


def test_rows_that_share_a_scan(tmp_path):
    twice, lesions = np.arange(60) // 2, (X > 1).astype("u1")
    paths = [tmp_path / f"{i}.npy" for i in range(60)]
    for x, path in zip(lesions, paths, strict=True):
        np.save(path, x)
    for img in (X[twice], list(lesions[twice]), tg.downsize(X, tg.dct(2))[twice]):
        assert_array_equal(shared_scans([prepare(as_source(img, "img"))]), twice)
        with pytest.warns(tg.DataWarning, match="60 of the 60 rows have the same scan.*cluster"):
            fit(img)
    with pytest.warns(tg.DataWarning, match="2 of the 60 rows .* 4, 59"):
        fit([*paths[:-1], f"{tmp_path}/./4.npy"], "basis=cells(2)")
    pairs = [prepare(as_source(X[rows], "img")) for rows in ([0, 0, 1, 2], [0, 1, 1, 2])]
    assert_array_equal(shared_scans(pairs), [0, 0, 0, 1])
    lesions[:20] = 0
    with warnings.catch_warnings():
        warnings.simplefilter("error", tg.DataWarning)
        fit(X[twice], cov_type="cluster", cov_kwds={"groups": "person"})
        fit(lesions)
        fit(X[:, :2, :2, 0] > 0)
        fit(X.astype(float) + 1e6)


@pytest.mark.parametrize("form", [np.asarray, list])
def test_masks_on_mixed_codings(form):
    lesions = (X > 0.5).astype("u1")
    mixed = lesions.copy()
    mixed[[7, 30]] *= 255
    mixed[0] = lesions[0] = 0
    with pytest.warns(tg.DataWarning, match="1 in 57 subjects.*255 in row 7, 255 in row 30"):
        fit(form(mixed), "basis=cells(2)")
    with warnings.catch_warnings():
        warnings.simplefilter("error", tg.DataWarning)
        clean = fit(form(lesions))
        assert_allclose(fit(form(mixed), "transform='binary'").params, clean.params)
    with pytest.warns(tg.DataWarning, match="1 in the fit.*255 in row 0"):
        clean.predict({"img": form(mixed[7:8])})


@pytest.mark.parametrize(
    "again", [lambda t: t, copy.deepcopy, lambda t: pickle.loads(pickle.dumps(t))]
)
def test_a_downsized_cohort_in_a_tables_column(again):
    x = [None, *X[1:]]
    table = again(pd.DataFrame({"y": Y, "raw": x}).assign(small=tg.downsize(x, tg.dct(2))))
    table = table.sort_values("y")[5:]
    expected = tg.glm("y ~ tucker(raw, 1, basis=dct(2))", table).fit()
    result = tg.glm("y ~ tucker(small, 1)", table).fit()
    assert_allclose(result.tensors["small"].coef, expected.tensors["raw"].coef, atol=1e-7)
    assert_allclose(result.predict(table[:3]), expected.predict(table[:3]), atol=1e-7)
    mixed = [*tg.downsize(X[:30], tg.dct(2)), *tg.downsize(X[30:], tg.wavelet("haar", 2))]
    with pytest.raises(tg.InputError, match="in one call"):
        fit(mixed)
