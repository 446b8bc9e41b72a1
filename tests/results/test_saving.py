"""A loaded model is the model that was saved."""

import dataclasses
import io
import json
import os

import lasting_models
import matplotlib.pyplot as plt
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from saved_models import SAVED, answers, fit_rich, members_of, visitors

import tensorglm as tg
from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._files import replacing
from tensorglm._penalties import PENALTIES
from tensorglm._saving import archive, geometry

pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.TensorGLMWarning")


@pytest.fixture(scope="module")
def rich():
    return fit_rich()


def reloaded(result, folder):
    result.save(folder / "model")
    return tg.load(folder / "model")


def assert_same(one, other):
    """Compares every field, so that one which is added to the record and not saved is noticed."""
    if isinstance(one, Geometry):
        assert_same(geometry.write(one), geometry.write(other))
    elif dataclasses.is_dataclass(one):
        assert type(one) is type(other)
        for field in dataclasses.fields(one):
            if field.name not in ("family", "recipe", "estimate", "formula"):
                assert_same(getattr(one, field.name), getattr(other, field.name))
    elif isinstance(one, dict):
        assert list(one) == list(other)
        assert_same(list(one.values()), list(other.values()))
    elif isinstance(one, list | tuple):
        for pair in zip(one, other, strict=True):
            assert_same(*pair)
    else:
        assert_array_equal(one, other)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_files_of_every_format_open_for_good(version):
    result = tg.load(SAVED / f"format{version}.tgm")
    expected = json.loads((SAVED / f"format{version}.json").read_text())
    for name, values in answers(result).items():
        assert_allclose(values, expected[name], rtol=1e-6, atol=1e-12, err_msg=name)
    assert result.dropped == {"missing bmi": 1}
    assert "C(site, Sum)[S.north]" in str(result.summary())


@pytest.mark.parametrize("name", lasting_models.FILES)
def test_files_of_every_model_open_for_good(name):
    result = tg.load(SAVED / f"{name}.tgm")
    expected = json.loads((SAVED / f"{name}.json").read_text())
    for key, values in lasting_models.answers(name, result).items():
        assert_allclose(values, expected[key], rtol=1e-6, atol=1e-12, err_msg=key)
    assert result.tensors.keys() <= set(str(result.summary()).split())


def test_a_loaded_model_predicts_the_same(rich, tmp_path):
    result, data = rich
    loaded = reloaded(result, tmp_path)
    assert_allclose(loaded.predict(data).dropna(), result.fittedvalues, rtol=0, atol=1e-10)
    one = {name: values[7:8] for name, values in data.items()}
    assert_allclose(loaded.predict(one), result.fittedvalues[7], rtol=0, atol=1e-10)
    assert_same(result._analysis.completed(), loaded._record)
    for name, values in answers(result).items():
        assert_allclose(answers(loaded)[name], values, rtol=1e-10, err_msg=name)
    assert str(loaded.summary(full=True)) == str(result.summary(full=True))
    maps = [each.tensors["img"].adjusted_pvalues() for each in (result, loaded)]
    assert_allclose(*maps, rtol=1e-8)


def test_saving_again_gives_the_same_bytes(rich, tmp_path):
    reloaded(rich[0], tmp_path).save(tmp_path / "again.zip")
    assert (tmp_path / "again.zip").read_bytes() == (tmp_path / "model").read_bytes()
    assert sorted(os.listdir(tmp_path)) == ["again.zip", "model"]


def test_a_loaded_model_plots():
    loaded = tg.load(SAVED / "format1.tgm")
    img, eeg = loaded.tensors.values()
    for draw in (img.plot, img.plot_ranks, eeg.plot_path, loaded.term_test("img").plot):
        assert draw() is not None
    plt.close("all")


def test_what_needs_the_rows_says_so():
    loaded = tg.load(SAVED / "format1.tgm")
    for ask in (lambda: loaded.resid_pearson, loaded.loglike, loaded.predict):
        with pytest.raises(tg.NoDataError, match="needs the original rows"):
            ask()
    with pytest.raises(tg.NoDataError, match="needs the original rows"):
        loaded.term_test("img", seed=1)
    assert np.isfinite(loaded.predict(visitors())).all()


@pytest.mark.parametrize(
    ("terms", "family", "options"),
    [
        ("1", "poisson", {"scale": "X2"}),
        ("0 + tucker(img, ranks='full')", "gaussian", {"cov_type": "HC1"}),
        ("sex:tucker(img, ranks=1)", "binomial", {}),
        ("age + I(2 * age) + cp(img, rank=2)", "negative_binomial", {"anchors": "first"}),
        ("cp(img[:, 0], rank='auto')", sm.families.Gamma(sm.families.links.Log()), {}),
        ("tucker(img, ranks=2, penalty=lasso(1e3))", "gaussian", {"scale": 2}),
        ("tucker(img, ranks=1, penalty=smooth(0.1, modes=[1], length=2))", "gaussian", {}),
        ("tucker(img, ranks=1, penalty=power(0, 1.5))", "gaussian", {"method": "block"}),
    ],
)
def test_every_kind_of_fit_comes_back(terms, family, options, tmp_path):
    data = tg.datasets.simulate(n=200, shape=(4, 3, 3), ranks=2, family=family).data
    result = tg.glm(f"y ~ {terms}", data, family=family).fit(n_starts=1, **options)
    loaded = reloaded(result, tmp_path)
    assert_same(result._analysis.completed(), loaded._record)
    assert_allclose(loaded.predict(data), result.fittedvalues, rtol=1e-10, atol=1e-10)
    assert str(loaded.summary(full=True)) == str(result.summary(full=True))


def test_a_model_from_arrays_keeps_its_affine_and_names(tmp_path):
    data = tg.datasets.simulate(n=100, shape=(4, 3, 2), ranks=1).data
    affine = np.diag([-2.0, 2, 2, 1])
    scans = nib.Nifti1Image(np.moveaxis(data["img"], 0, -1), affine)
    exog = pd.DataFrame({"$array": 1.0, "âge": data["age"]})
    result = tg.TensorGLM(data["y"], exog, [tg.tucker(scans, ranks=1, name="img")]).fit()
    loaded = reloaded(result, tmp_path)
    assert_allclose(loaded.predict(exog, tensors={"img": scans}), result.fittedvalues)
    with pytest.raises(tg.InputError, match="flipped"):
        loaded.predict(exog, tensors={"img": nib.Nifti1Image(scans.dataobj, np.abs(affine))})


def test_a_tuned_penalty_still_repeats_the_fit(tmp_path):
    data = tg.datasets.simulate(n=150, shape=(4, 3), ranks=1).data
    data["img"] *= 50
    formula, penalty = "y ~ tucker(img, ranks='full', penalty=penalty)", tg.mcp()
    result = tg.glm(formula, data).fit(tune="bic")
    penalty = reloaded(result, tmp_path).tensors["img"].penalty
    assert penalty == result.tensors["img"].penalty
    again = tg.glm(formula, data).fit()
    assert_allclose(again.tensors["img"].coef, result.tensors["img"].coef, atol=1e-5)
    # These names are fields of the saved format.
    options = {name: list(make()._options) for name, make in PENALTIES.items() if make()._options}
    assert options == {
        "smooth": ["length", "modes", "adjacency"],
        "elastic_net": ["l1_ratio"],
        "power": ["exponent"],
        "scad": ["a"],
        "mcp": ["gamma"],
    }


def test_the_file_holds_nothing_for_each_subject_or_cluster(tmp_path):
    shapes, sizes = [], []
    for n in (200, 4000):
        data = tg.datasets.simulate(n=n, shape=(6, 5), ranks=2).data
        data["family"] = [f"household-{i // 2}" for i in range(n)]
        model = tg.glm("y ~ bs(age, df=4) + tucker(img, ranks=2, basis=pca(4))", data)
        model.fit(cov_type="cluster", cov_kwds={"groups": "family"}).save(tmp_path / "model")
        members = members_of(tmp_path / "model")
        assert b"household" not in members.pop("manifest.json")
        shapes.append([np.load(io.BytesIO(data)).shape for data in members.values()])
        sizes.append((tmp_path / "model").stat().st_size)
    assert shapes[0] == shapes[1]
    assert sizes[1] < sizes[0] + 200


def test_a_model_that_holds_code_is_not_saved(tmp_path):
    def double(x):
        return 2 * x

    data = tg.datasets.simulate(n=50, shape=(3,), ranks=1).data
    with pytest.raises(tg.FormulaError, match="cannot be saved.*double"):
        tg.glm("y ~ double(age)", data).fit().save(tmp_path / "model")
    assert not os.listdir(tmp_path)


def test_save_refuses_what_load_would(rich, tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "MAX_MODEL_BYTES", 10_000)
    with pytest.raises(tg.LimitError, match="cannot be saved.*limit is 10,000.*smaller basis"):
        rich[0].save(tmp_path / "model")
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("step", [(archive, "_entry"), (os, "fsync"), (os, "replace")])
def test_an_interrupted_save_leaves_the_earlier_file_whole(step, rich, tmp_path, monkeypatch):
    def interrupt(*arguments, **keywords):
        raise KeyboardInterrupt

    (tmp_path / "model").write_bytes(b"earlier")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(*step, interrupt)
        rich[0].save(tmp_path / "model")
    assert os.listdir(tmp_path) == ["model"]
    assert (tmp_path / "model").read_bytes() == b"earlier"


def test_replacing_keeps_suffixes_and_permissions(tmp_path):
    path, plain = tmp_path / "map.nii.gz", tmp_path / "plain"
    plain.touch()
    with replacing(path) as temporary:
        assert temporary.parent == tmp_path and temporary.name.endswith(".nii.gz")
        temporary.write_text("first")
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o600)
    private = path.stat().st_mode
    with replacing(path) as temporary:
        temporary.write_text("second")
    assert (path.read_text(), path.stat().st_mode) == ("second", private)


def test_a_place_that_cannot_be_written_is_named(rich, tmp_path):
    with pytest.raises(tg.InputError, match="folder .*absent' does not exist"):
        rich[0].save(tmp_path / "absent" / "model")
    with pytest.raises(tg.InputError, match="it is a folder"):
        rich[0].save(tmp_path)


@pytest.mark.parametrize(
    "options, fit",
    [
        ("penalty=smooth(1.0)", {}),
        ("penalty=ridge(1.0)", {"cov_type": "HC1"}),
        ("penalty=ridge(1.0), symmetric=True", {}),
    ],
)
def test_a_wide_term_keeps_its_whole_covariance_in_a_small_file(options, fit, tmp_path):
    data = tg.datasets.simulate(n=50, shape=(34, 34), ranks=1).data
    data["img"] = data["img"] + data["img"].swapaxes(1, 2)
    result = tg.glm(f"y ~ age + tucker(img, 'full', {options})", data).fit(**fit)
    result.save(tmp_path / "model")
    loaded = tg.load(tmp_path / "model")
    assert (tmp_path / "model").stat().st_size < 8 * 34**4 / 10
    assert_allclose(loaded.cov_params(), result.cov_params(), atol=1e-10)
    assert_allclose(loaded.tensors["img"].bse, result.tensors["img"].bse)
    assert_allclose(*(each.get_prediction(data).se_mean for each in (loaded, result)))
    loaded.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (tmp_path / "model").read_bytes()
    # The directions are the covariance's own, and so reveal no more than it does.
    estimate = loaded._record.estimate
    block = estimate.covariance.root[:, 2:].T @ estimate.covariance.root[:, 2:]
    assert_allclose(block, np.diag(block.diagonal()), atol=1e-12)
