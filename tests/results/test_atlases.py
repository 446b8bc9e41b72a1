"""Atlases as images: on any grid, in figures and maps, in the report and from the command line."""

from pathlib import Path

import matplotlib.pyplot as plt
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.affines import apply_affine, from_matvec

import tensorglm as tg
from tensorglm._analysis import analysis
from tensorglm._arrays.io.images import RawData
from tensorglm._cli import main

SHAPE = (8, 6, 4)
# Stored from right to left, as many scanners do.
AFFINE = from_matvec(np.diag([-18.0, 30, 36]), [63, -93, -40])
NAMES = ["left back", "right back", "left front", "right front"]
FORMULA = "y ~ age + tucker(img, 'full', penalty=ridge(0.05), mask=present(3))"


def quadrants(shape, affine):
    """The atlas on any grid, from each voxel's place in millimetres."""
    x, y, _ = np.moveaxis(apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1)), -1, 0)
    return nib.Nifti1Image((1 + (x > 0) + 2 * (y > -18)).astype(np.int16), affine)


ATLAS = quadrants(SHAPE, AFFINE)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def data():
    """Damage at the left front raises the score. Nobody has any in the first row at the back."""
    rng = np.random.default_rng(0)
    lesions = rng.random((120, *SHAPE)) < rng.random((120, 5))[:, ATLAS.dataobj] ** 3
    lesions[:, :, 0] = False
    age, damage = rng.integers(50, 90, 120), lesions[:, ATLAS.dataobj == 3].mean(axis=1)
    images = [nib.Nifti1Image(each.astype(np.uint8), AFFINE) for each in lesions]
    return {"img": images, "age": age, "y": 6 * damage + rng.normal(size=120)}


@pytest.fixture(scope="module")
def result(data):
    return tg.glm(FORMULA, data).fit()


@pytest.fixture(scope="module")
def term(result):
    return result.tensors["img"]


@pytest.fixture(scope="module")
def found(term):
    return term.regions(ATLAS, NAMES)


@pytest.mark.parametrize(
    "shape, axes, origin",
    [
        (SHAPE, np.diag([18.0, 30, 36]), [-63, -93, -40]),
        ((40, 50, 44), np.diag([4.0, 4, 4]), [-78, -116, -70]),
        ((30, 32, 40), np.array([[0, 5.0, 0], [0, 0, -5], [6, 0, 0]]), [-77, 80, -70]),
    ],
    ids=["flipped", "finer", "permuted"],
)
def test_an_atlas_on_another_grid_gives_the_same_table(term, found, shape, axes, origin):
    other = term.regions(quadrants(shape, from_matvec(axes, origin)), NAMES)
    pd.testing.assert_frame_equal(other.table, found.table)
    assert other.table.query("adjusted < 0.05")["name"].tolist() == ["left front"]


def test_left_stays_left_in_the_map_and_the_figure(found, tmp_path):
    found.to_nifti("named", tmp_path / "named.nii")
    image = nib.load(tmp_path / "named.nii")
    x, y, _ = apply_affine(image.affine, np.argwhere(image.get_fdata())).T
    assert len(x) == 48 and x.max() < 0 and y.min() > -18

    figure = found.plot(background=False)
    figure.canvas.draw()
    red, green, blue, _ = np.moveaxis(np.asarray(figure.canvas.buffer_rgba())[::-1], -1, 0)
    rows, columns = np.nonzero((red > 150) & (green < 80) & (blue < 90))
    box = figure.axes[0].bbox
    inside = (columns > box.x0) & (columns < box.x1) & (rows > box.y0) & (rows < box.y1)
    assert inside.sum() > 500 and columns[inside].max() < (box.x0 + box.x1) / 2 + 1
    marks = {text.get_text(): text.get_position()[0] for text in figure.axes[0].texts}
    assert marks["L"] < 0.5 < marks["R"] and marks["3"] < 0
    assert figure.axes[-1].get_yticklabels()[0].get_text() == "left front (3)"


def test_atlases_that_cannot_be_right(term):
    values, back = np.asarray(ATLAS.dataobj), np.zeros(SHAPE, np.int16)
    back[:, 0] = 1
    for atlas, words in [
        (nib.Nifti1Image(values, from_matvec(np.eye(3), [400, 0, 0])), "none of its regions lies"),
        (nib.Nifti1Image(back, AFFINE), "misses the images: none of its regions has a voxel"),
        (nib.Nifti1Image(values * 0.75, AFFINE), "fractional labels"),
        (nib.Nifti1Image(np.stack([values] * 2, -1), AFFINE), "must be a single volume"),
    ]:
        with pytest.raises(tg.InputError, match=words):
            term.regions(atlas)


@pytest.mark.filterwarnings("ignore::tensorglm.InferenceWarning")
def test_a_contrast_takes_an_image_and_no_atlas(term, tmp_path):
    weights = 1.0 * (ATLAS.get_fdata() == 3)
    nib.save(nib.Nifti1Image(weights, AFFINE), tmp_path / "weights.nii")
    assert term.contrast(tmp_path / "weights.nii").effect == pytest.approx(
        (weights * term.coef).sum()
    )
    with pytest.raises(tg.InputError, match=r"looks like an atlas.*term.regions"):
        term.contrast(ATLAS)
    with pytest.warns(tg.DataWarning, match=r"looks like an atlas.*term.regions"):
        term.contrast(ATLAS.get_fdata())


@pytest.mark.filterwarnings("ignore::tensorglm.InferenceWarning")
def test_maps_of_overlap_and_of_adjusted_pvalues(term, data):
    overlap = sum(image.get_fdata() for image in data["img"])
    np.testing.assert_array_equal(term.to_nifti("overlap").get_fdata(), overlap)
    np.testing.assert_array_equal(term.to_nifti("adjusted").get_fdata(), term.adjusted_pvalues())
    axial = term.plot("overlap", background=False, cut_coords=(-9, 20, 32)).axes[2]
    expected = np.where(overlap > 0, overlap, np.nan)[::-1, ::-1, 2].T
    np.testing.assert_array_equal(axial.images[-1].get_array().filled(np.nan), expected)
    with pytest.raises(tg.InputError, match="in millimetres, within -72 to 72"):
        term.plot(cut_coords=(100, 0, 0))


@pytest.mark.parametrize(
    "code, scale, words", [("aligned", 1, "assumed"), ("aligned", 0.1, ""), ("mni", 1, "says)")]
)
def test_the_figure_says_why_it_shows_the_template(code, scale, words):
    data = tg.datasets.simulate(n=30, shape=SHAPE, ranks=1).data
    affine = np.diag([scale, scale, scale, 1]) @ AFFINE
    data["img"] = [nib.Nifti1Image(x, affine) for x in data["img"]]
    for image in data["img"]:
        image.set_sform(affine, code)
    term = tg.glm("y ~ tucker(img, 'full', penalty=ridge(1))", data).fit().tensors["img"]
    note = term.plot().get_supxlabel()
    assert words in note and ("MNI152" in note) == bool(words)


def test_the_report_refuses_what_is_not_a_result(result, tmp_path):
    for option in ("regions", "cross_validation"):
        with pytest.raises(tg.InputError, match=f"{option} must be what"):
            result.report(tmp_path / "report.html", **{option: "atlas.nii"})


@pytest.fixture
def command(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number, image in enumerate(data["img"]):
        nib.save(image, f"scan{number}.nii.gz")
    ages = np.where(data["age"] == 89, "89+", data["age"].astype(str))
    pd.DataFrame({"id": range(120), "age": ages, "y": data["y"]}).to_csv("people.csv", index=False)
    nib.save(ATLAS, "atlas.nii.gz")
    Path("atlas.txt").write_text("".join(f"{k}|{name}\n" for k, name in enumerate(NAMES, 1)))
    start = ["fit", "people.csv", FORMULA, "--image", "img=scan{id}.nii.gz", "--out", "out"]
    return lambda more: main([*start, *f"--recode age 89+ 89 --background none {more}".split()])


def test_one_command_answers_all_three_questions(command, result, found, monkeypatch):
    reads, read = [], RawData.__call__
    monkeypatch.setattr(RawData, "__call__", lambda raw: reads.append(raw.path) or read(raw))
    assert command("--atlas atlas.nii.gz --atlas-names atlas.txt --cv 3") == 0
    assert len(reads) == len(set(reads)) == 121
    table = pd.read_csv("out/regions.csv")
    assert table["name"].tolist() == NAMES and pd.read_csv("out/region_groups.csv").empty
    np.testing.assert_allclose(table["adjusted"], found.table["adjusted"], rtol=1e-6)
    np.testing.assert_allclose(nib.load("out/regions_img.nii.gz").dataobj, found.to_array(), 1e-6)
    scores = pd.read_csv("out/cross_validation.csv", index_col="score")
    np.testing.assert_allclose(scores[:3], result.model.cross_validate(3).scores, rtol=1e-6)
    page = Path("out/report.html").read_text("utf-8")
    assert page.index("<h2>Methods") < page.index("We cross-validated")
    answers = ["The image helps", "Chance is an unlikely", "others: left front (positive"]
    places = [page.index(words) for words in (*answers, "<h2>Cross-validation", "<h2>Regions")]
    assert places == sorted(places)


def test_faults_of_the_atlas_do_not_waste_a_fit(command, capsys, monkeypatch):
    monkeypatch.setattr(tg.TensorGLMResults, "report", lambda *_, **__: None)
    for options, words in [
        ("--atlas none.nii", "does not exist"),
        ("--atlas-names atlas.txt", "Give --atlas too"),
    ]:
        assert command(options) == 1 and words in capsys.readouterr().err
        assert not Path("out").exists()
    assert command("--atlas 150") == 1 and "too few to test regions" in capsys.readouterr().err
    assert tg.load("out/model.tgm").nobs == 120


def test_a_model_too_large_for_its_covariance_still_predicts(command, result, monkeypatch, capsys):
    monkeypatch.setattr(analysis, "_ROOM", 1000)
    result.save("model.tgm")
    line = "predict model.tgm people.csv --image img=scan{id}.nii.gz --recode age 89+ 89 -o new.csv"
    assert main(line.split()) == 0 and "no intervals" in capsys.readouterr().err
    np.testing.assert_allclose(pd.read_csv("new.csv")["mean"], result.fittedvalues, atol=1e-8)
