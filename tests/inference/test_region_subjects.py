"""A region's `subjects` have damage in the region itself, whatever is done to the arrays."""

import pickle

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import tensorglm as tg

pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.TensorGLMWarning")
RNG = np.random.default_rng(0)
#: The border of the first region runs through the cells, and only three subjects have damage in it.
ATLAS = np.repeat([1, 2, 3], [3, 3, 2])[:, None, None] * np.ones((7, 3), int)
LESIONS = (RNG.random((80, 8, 7, 3)) < 0.03).astype("uint8")
LESIONS[3:, :3], LESIONS[:3, 0, 0, 0], LESIONS[10] = 0, 1, 0
Y = RNG.normal(size=80)
MASK = np.ones(ATLAS.shape, bool)
MASK[:, 3:] = False


def counted(lesions, mask=True):
    return [int(lesions[:, (k == ATLAS) & mask].any(axis=1).sum()) for k in (1, 2, 3)]


def fitted(img, options="", y=Y, **arguments):
    formula = f'y ~ tucker(img, "full", penalty=ridge(1.0), {options})'
    return tg.glm(formula, {"y": y, "img": img}, **arguments).fit()


def subjects(result):
    return result.tensors["img"].regions(ATLAS).table["subjects"].tolist()


@pytest.mark.parametrize(
    "options",
    [
        "",
        "basis=cells(2)",
        "basis=cells(2), transform='standardize'",
        "basis=dct((4, 3, 2)), transform='sqrt'",
        "basis=pca((4, 3, 2))",
        "basis=wavelet('haar', (4, 2, 2))",
    ],
)
def test_under_any_basis(options):
    table = fitted(LESIONS, options).tensors["img"].regions(ATLAS).table
    assert table["subjects"].tolist() == counted(LESIONS)
    assert table["subjects"][0] == 3 and np.isnan(table["pvalue"][0])


def test_only_the_voxels_in_the_mask_count():
    assert subjects(fitted(LESIONS, "basis=cells(2), mask=MASK")) == counted(LESIONS, MASK)
    blanked = np.where(MASK, LESIONS, np.nan)
    assert subjects(fitted(blanked, "basis=cells(2)")) == counted(LESIONS, MASK)
    common = LESIONS.sum(axis=0) >= 3
    for img in (LESIONS, np.where(LESIONS, 1.0, np.nan)[LESIONS.any(axis=(1, 2, 3))]):
        result = fitted(img, "basis=dct(3), mask=present(3)", Y[: len(img)])
        assert subjects(result) == counted(LESIONS, common)


def test_files_are_not_read_again(tmp_path):
    paths = [tmp_path / f"{row}.nii" for row in range(len(LESIONS))]
    for path, lesion in zip(paths, LESIONS, strict=True):
        nib.save(nib.Nifti1Image(lesion, np.eye(4)), path)
    result = fitted(paths, "basis=cells(2), mask=present(1)")
    for path in paths:
        path.unlink()
    assert subjects(result) == subjects(pickle.loads(pickle.dumps(result))) == counted(LESIONS)


def test_a_downsized_cohort_remembers_its_subjects_through_a_table():
    small = tg.downsize(LESIONS, tg.cells(2))
    assert subjects(fitted(small[1:], y=Y[1:])) == counted(LESIONS[1:])
    table = pd.DataFrame({"y": Y, "img": list(small)})[:1:-1]
    assert subjects(fitted(table["img"], y=table["y"])) == counted(LESIONS[2:])


def test_frequency_weights_count():
    counts = 1 + np.arange(80) % 3
    result = fitted(LESIONS, "basis=cells(2)", freq_weights=counts)
    assert subjects(result) == counted(np.repeat(LESIONS, counts, axis=0))
