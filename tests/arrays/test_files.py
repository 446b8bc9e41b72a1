"""Cohorts in files."""

import gzip
import pickle

import nibabel as nib
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from tensorglm._arrays.bases.basis import dct, pca, wavelet
from tensorglm._arrays.cohorts import scans
from tensorglm._arrays.downsize import downsize
from tensorglm._arrays.io import images
from tensorglm._arrays.prepare import conform, prepare, working_shape
from tensorglm._arrays.recognition import as_source
from tensorglm.errors import InputError

X = np.random.default_rng(0).integers(0, 200, size=(6, 15, 14, 13)).astype(np.int16)
AFFINE = np.array([[-2.0, 0, 0, 90], [0, 2, 0, -126], [0, 0, 2, -72], [0, 0, 0, 1]])
SHIFTED = AFFINE + np.outer([0, 1.5, 0, 0], [0, 0, 0, 1])
FLIPPED = AFFINE * [-1, 1, 1, 1]


def save(path, x, affine=AFFINE):
    nib.save(nib.Nifti1Image(x, affine), path)
    return path


def values(x, **options):
    return prepare(as_source(x, "img"), **options).cohort.map(np.array)


@pytest.fixture
def paths(tmp_path):
    return [save(tmp_path / f"s{i}.nii.gz", x) for i, x in enumerate(X)]


def big_endian(path, x):
    nib.save(nib.Nifti1Image(x, AFFINE, nib.Nifti1Header(endianness=">")), path)


def two_members(path, x):
    content = nib.Nifti1Image(x, AFFINE).to_bytes()
    path.write_bytes(gzip.compress(content[:900]) + gzip.compress(content[900:]))


WRITERS = {
    "a.nii": save,
    "a.nii.gz": save,
    "a.nii.bz2": save,
    "pair.hdr": save,
    "big.nii": big_endian,
    "members.nii.gz": two_members,
    "two.nii.gz": lambda path, x: nib.save(nib.Nifti2Image(x, AFFINE), path),
    "analyze.img": lambda path, x: nib.save(nib.AnalyzeImage(x, AFFINE), path),
    "a.mgz": lambda path, x: nib.save(nib.MGHImage(x, AFFINE), path),
    "a.npy": np.save,
    "a.mat": lambda path, x: scipy.io.savemat(path, {"scan": x, "tr": 2.0, "id": "s"}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats(tmp_path, name):
    files = [tmp_path / f"{i}{name}" for i in range(3)]
    for path, x in zip(files, X, strict=False):
        WRITERS[name](path, x)
    prepared = prepare(as_source([str(path) for path in files[::-1]], "img"))
    assert_array_equal(pickle.loads(pickle.dumps(prepared)).cohort.map(np.array), X[2::-1])
    if not name.endswith((".npy", ".mat")):
        assert_allclose(prepared.geometry.affine, nib.load(files[0]).affine)


@pytest.mark.parametrize(
    "text",
    ["1.5 2\n3 4\n", "\ufeff1.5,2\r\n3,4\r\n\r\n", "# note\n1,5;2\n3;4", "1.5\t2\t\n3\t4\t\n"],
)
def test_text_matrices(tmp_path, text):
    (tmp_path / "m.txt").write_bytes(text.encode())
    assert_array_equal(values([tmp_path / "m.txt"]), [[[1.5, 2], [3, 4]]])


def test_scaled_integers_trailing_axes_and_images(tmp_path, paths):
    scaled = nib.Nifti1Image(X[1] / 7 - 3, AFFINE, dtype=np.uint8)
    nib.save(scaled, paths[1])
    save(paths[0], X[0][..., None], AFFINE + 1e-5 * (np.arange(4) < 3)[:, None])
    expected = X.astype(float)
    expected[1] = nib.load(paths[1]).get_fdata()
    assert_allclose(values(paths), expected, rtol=1e-14)
    images = [*map(nib.load, paths[:5]), nib.Nifti1Image(X[5], AFFINE)]
    assert_allclose(values(images), expected, rtol=1e-14)


def test_files_are_held_compactly_with_their_space(paths):
    prepared = prepare(as_source(paths, "img"))
    assert prepared.cohort.map(np.array).dtype == np.int16
    assert prepared.geometry.space_code == 2


@pytest.mark.parametrize("basis", [None, dct(3), pca(2)])
def test_each_file_is_decompressed_once(paths, monkeypatch, basis):
    seen, original = [], images.read_start
    monkeypatch.setattr(images, "read_start", lambda p, n: seen.append(p) or original(p, n))
    source = as_source(paths, "img")
    working_shape(source, basis)
    assert not seen
    prepared = prepare(source, basis)
    prepared.relearned(np.arange(4))
    assert not prepared.geometry.constant.any()
    assert sorted(seen) == [str(path) for path in paths]


def test_one_error_names_every_bad_file(tmp_path, paths):
    cut = save(tmp_path / "cut.nii", X[0])
    cut.write_bytes(cut.read_bytes()[:-10])
    (tmp_path / "cut.nii.gz").write_bytes(paths[0].read_bytes()[:-500])
    (tmp_path / "junk.nii").write_text("not an image")
    (tmp_path / "notes.pdf").touch()
    np.save(tmp_path / "pickled.npy", np.array([{}]))
    scipy.io.savemat(tmp_path / "two.mat", {"a": X[0], "b": X[1]})
    save(tmp_path / "shifted.nii", X[0], SHIFTED)
    save(tmp_path / "flipped.nii", X[0], FLIPPED)
    save(tmp_path / "small.nii", X[0, 1:])
    bad = {
        "shifted.nii": "is shifted by 1.5 mm",
        "flipped.nii": "is flipped along mode 0",
        "small.nii": "has shape (14, 14, 13), not (15, 14, 13)",
        "gone.nii": "does not exist",
        "cut.nii": "is cut short",
        "cut.nii.gz": "is cut short",
        "junk.nii": "is not a NIfTI file",
        "notes.pdf": "is not of a known format",
        "pickled.npy": "holds values of type object",
        "two.mat": "must hold exactly one numeric array, and holds a, b",
    }
    source = as_source([None, *(tmp_path / name for name in bad), *paths], "img")
    with pytest.raises(InputError, match="10 of the 16 entries") as caught:
        working_shape(source.take(~source.missing), None)
    for row, (name, words) in enumerate(bad.items(), 1):
        assert f"row {row} ({tmp_path / name}) {words}" in str(caught.value)


@pytest.mark.parametrize("rows", [(0, 4), (2, 5)])
def test_every_corrupt_file_is_named(paths, rows):
    for row in rows:
        content = bytearray(paths[row].read_bytes())
        content[-6] ^= 0xFF
        paths[row].write_bytes(content)
    with pytest.raises(InputError, match="2 of the 6") as caught:
        values(paths, basis=dct(2))
    assert all(f"s{row}.nii.gz) is corrupt" in str(caught.value) for row in rows)


def test_grids_are_checked_for_masks_and_at_prediction(tmp_path, paths):
    mask = (X[0] > 50).astype(np.uint8)
    prepared = prepare(as_source(paths, "img"), dct(3), save(tmp_path / "mask.nii", mask))
    expected = values(X * mask, basis=dct(3))
    assert_allclose(prepared.cohort.map(np.array), expected)
    for new in (paths[4:], X[4:], [x[..., None] for x in X[4:]]):
        assert_allclose(
            conform(as_source(new, "img"), prepared.geometry).map(np.array), expected[4:]
        )
    with pytest.raises(InputError, match="new.nii. is flipped"):
        conform(as_source([save(tmp_path / "new.nii", X[0], FLIPPED)], "img"), prepared.geometry)
    with pytest.raises(InputError, match="mask of 'img' is shifted"):
        values(paths, mask=nib.Nifti1Image(mask, SHIFTED))


@pytest.mark.parametrize("form", ["all.nii", "all.nii.gz", "loaded", "unsaved"])
def test_a_4d_image_holds_the_subjects_on_its_last_axis(tmp_path, monkeypatch, form):
    monkeypatch.setattr(scans, "BLOCK_BYTES", 2 * X[0].nbytes)
    x = nib.Nifti1Image(np.moveaxis(X, 0, -1), AFFINE)
    if form != "unsaved":
        path = save(tmp_path / (form if "." in form else "all.nii.gz"), x.dataobj)
        x = nib.load(path) if form == "loaded" else path
    source = as_source(x, "img")
    source.require_rows(6)
    rows = np.array([4, 1, 1, 5, 0])
    assert_array_equal(values(source.take(rows)), X[rows])
    assert_allclose(values(source, basis=dct(2)), values(X, basis=dct(2)))
    assert_array_equal(prepare(source).geometry.affine, AFFINE)


def test_one_file_must_be_a_sound_4d_image(tmp_path, paths):
    with pytest.raises(InputError, match="must be a 4-D image"):
        as_source(paths[0], "img")
    path = save(tmp_path / "all.nii.gz", np.moveaxis(X, 0, -1))
    content = bytearray(path.read_bytes())
    content[-6] ^= 0xFF
    path.write_bytes(content)
    with pytest.raises(InputError, match="all.nii.gz is corrupt"):
        values(as_source(path, "img").take([0, 1]))


def test_real_lesion_maps(shared):
    files = sorted((shared / "data/soop/NIfTI").glob("bwsr*"))[:3]
    small = downsize(files, wavelet("haar", (10, 12, 10)))
    for path, reduced in zip(files, np.asarray(small), strict=True):
        x = nib.load(path).get_fdata()
        expected = np.einsum("abc,ai,bj,ck->ijk", x, *small._geometry.matrices, optimize=True)
        assert_allclose(reduced, expected, atol=1e-10)
