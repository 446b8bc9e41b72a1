"""What format 3 leaves out, and what becomes of the files of earlier formats."""

import json
import pickle

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from saved_models import SAVED, members_of, rewritten

import tensorglm as tg

pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.TensorGLMWarning")


def manifest_of(path):
    return json.loads(members_of(path)["manifest.json"])


def words_of(result):
    return " ".join(str(result.summary()).split())


@pytest.fixture
def careless(tmp_path):
    """Masks in files that are named after patients. One is listed twice, and one coded as 255."""
    rng, paths = np.random.default_rng(0), [tmp_path / f"MRN{i}.nii" for i in range(40)]
    for row, path in enumerate(paths):
        lesion = (rng.random((4, 3, 2)) < 0.4) * (255 if row == 5 else 1)
        nib.save(nib.Nifti1Image(lesion.astype("uint8"), np.eye(4)), path)
    paths[7] = paths[3]
    columns = {"y": rng.normal(size=40), "site": ["north", "south"] * 20, "img": paths}
    return pd.DataFrame(columns, index=[f"MRN{i}" for i in range(40)])


@pytest.mark.parametrize("downsized", [False, True])
def test_rows_and_files_are_named_live_but_not_in_the_file(careless, downsized, tmp_path):
    with pytest.warns(tg.DataWarning) as caught:
        if downsized:
            careless["img"] = tg.downsize(careless["img"], tg.dct(2))
        result = tg.glm("y ~ site + tucker(img, 1)", careless).fit()
    for said in (" ".join(str(each.message) for each in caught), words_of(result)):
        assert "'MRN3', 'MRN7'" in said and "MRN5.nii" in said.replace(" ", "")
    pickle.loads(pickle.dumps(result)).save(tmp_path / "model")
    assert manifest_of(tmp_path / "model")["version"] == 3
    assert not any(b"MRN" in member for member in members_of(tmp_path / "model").values())
    kept = words_of(tg.load(tmp_path / "model"))
    assert "same scan as another. They are" in kept and "another value in 1. Each" in kept
    assert "site[T.south]" in kept


def test_the_path_of_a_mask_is_not_saved(tmp_path):
    data = tg.datasets.simulate(n=50, shape=(4, 3), ranks=1).data
    np.save(tmp_path / "MRN1.npy", np.arange(12).reshape(4, 3) > 0)
    result = tg.glm(f"y ~ tucker(img, 1, mask={str(tmp_path / 'MRN1.npy')!r})", data).fit()
    result.save(tmp_path / "model")
    assert b"MRN" not in members_of(tmp_path / "model")["manifest.json"]
    np.testing.assert_allclose(tg.load(tmp_path / "model").predict(data), result.fittedvalues)


def test_saving_an_earlier_file_again_removes_its_quotations(tmp_path):
    notes = [
        "2 of the 96 rows have the same scan as another, such as the rows 'MRN3', 'MRN7'. They are "
        "not independent, so standard errors and p-values are too small.",
        "The arrays of 'f (x)' are binary masks on different codings: 1 in 95 subjects, but "
        "another value in 1 (255 in row 5 ('MRN5.nii')). Each subject is weighted by its value.",
    ]
    earlier = rewritten(
        SAVED / "format2.tgm", tmp_path / "old", lambda m: m["description"].update(notes=notes)
    )
    loaded = tg.load(earlier)
    assert all(note in words_of(loaded) for note in notes)
    loaded.save(tmp_path / "new")
    first, second = manifest_of(tmp_path / "new")["description"]["notes"]
    assert "as another. They" in first and "'f (x)'" in second and "value in 1. Each" in second


@pytest.mark.parametrize("name", ["cox", "firth", "ordinal"])
def test_earlier_partial_tests_outside_least_squares_say_to_refit(name, tmp_path):
    path = SAVED / f"format2-{name}.tgm"
    stored = manifest_of(path)["partial_tests"][0]["test"]
    tg.load(path).save(tmp_path / "again")
    for loaded in (tg.load(path), tg.load(tmp_path / "again")):
        with pytest.warns(tg.InferenceWarning, match="refit"):
            test = loaded.partial_test("age")
        assert (test.pvalue, test.effect) == (stored["pvalue"], stored["effect"])
        assert words_of(loaded).count("refit") == 1


def test_so_does_the_test_of_one_array_beside_another(tmp_path):
    def to_log_link(manifest):
        manifest["family"]["link"]["name"] = "Log"

    loaded = tg.load(rewritten(SAVED / "format2.tgm", tmp_path / "old", to_log_link))
    with pytest.warns(tg.InferenceWarning, match="refit"):
        loaded.term_test("eeg")


@pytest.mark.parametrize("name", ["format1", "format2", "format2-mixed", "format2-symmetric"])
def test_earlier_files_of_least_squares_become_format_3_unchanged(name, tmp_path):
    loaded = tg.load(SAVED / f"{name}.tgm")
    loaded.save(tmp_path / "again", random_effects=True)
    assert manifest_of(tmp_path / "again")["version"] == 3
    assert words_of(tg.load(tmp_path / "again")) == words_of(loaded)
    assert "refit" not in words_of(loaded)
