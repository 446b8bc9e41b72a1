"""Intervals for an ordinal model's mean, beside the delta method on a dense likelihood."""

import numpy as np
import pandas as pd
import pytest
from model_studies import VOXELS, study
from scipy import special
from statsmodels.tools.numdiff import approx_fprime, approx_hess3
from studies import assert_close, fit

import tensorglm as tg

pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.TensorGLMWarning")

SCALE = np.array([0, 1, 2, 5, 10])
DATA = study().assign(score=lambda table: SCALE[table["grade"]])
NEW = study(12, seed=1).assign(site=[*range(11), 99])


@pytest.mark.parametrize("mixed", [False, True])
def test_the_errors_are_those_of_the_delta_method(mixed):
    result = fit(f"score ~ age + tucker(img, 'full'){' + (1 | site)' * mixed}", DATA, "ordinal")
    effects = result.random_effects["site"].to_numpy().ravel() if mixed else np.zeros(0)
    precision = 1 / result.variance_components["site"] if mixed else 0.0
    coef = result.tensors["img"].coef.ravel()
    at = np.concatenate([result.thresholds, [result.params["age"]], coef, effects])

    def chances(values, columns):
        below = special.expit(values[:4] - (columns @ values[4:])[:, None])
        return np.diff(below, prepend=0.0, append=1.0)

    old, new = (
        np.hstack(
            [rows[["age", *VOXELS]], np.equal.outer(rows["site"].to_numpy(), range(len(effects)))]
        )
        for rows in (DATA, NEW)
    )

    def loss(values):
        seen = chances(values, old)[np.arange(240), DATA["grade"].to_numpy()]
        return precision * values[9:] @ values[9:] / 2 - np.log(seen).sum()

    covariance = np.linalg.inv(approx_hess3(at, loss))
    slopes = approx_fprime(at, lambda values: chances(values, new) @ SCALE, centered=True)
    found = result.get_prediction(NEW)
    assert_close(found.predicted_mean, chances(at, new) @ SCALE, 1e-6)
    assert_close(found.se_mean, np.sqrt(np.diag(slopes @ covariance @ slopes.T)), 1e-4)
    assert_close(result.thresholds_bse, np.sqrt(np.diag(covariance))[:4], 1e-4)
    low, high = found.conf_int().to_numpy().T
    assert np.all(
        (low > 0) & (low < found.predicted_mean) & (found.predicted_mean < high) & (high < 10)
    )


@pytest.mark.parametrize(("term", "n"), [("1", 240), ("'full', penalty=ridge(0.1)", 60)])
def test_a_file_keeps_them_and_a_shift_of_the_arrays_changes_nothing(term, n, tmp_path):
    arrays = np.random.default_rng(0).standard_normal((n + 5, 9, 9) if n < 100 else (n + 5, 3, 2))
    frames = []
    for img in (arrays, arrays + 50):
        new = {"age": np.arange(5.0), "img": img[n:]}
        result = fit(
            f"score ~ age + tucker(img, {term})", DATA[:n].assign(img=list(img[:n])), "ordinal"
        )
        frames.append(result.get_prediction(new).summary_frame())
    assert_close(frames[1], frames[0], 1e-4)
    result.save(tmp_path / "model.tgm")
    loaded = tg.load(tmp_path / "model.tgm")
    assert_close(loaded.get_prediction(new).summary_frame(), frames[1], 1e-6)
    assert loaded.fingerprint == result.fingerprint


@pytest.mark.parametrize("rare", [False, True])
def test_a_file_that_could_show_subjects_leaves_them_out(rare, tmp_path):
    data = DATA.assign(score=np.r_[11, 12, DATA["score"][2:]]) if rare else DATA
    result = fit("score ~ age", data, "ordinal")
    assert result.get_prediction(NEW).se_mean.notna().all()
    result.save(tmp_path / "model.tgm", shareable=not rare)
    loaded = tg.load(tmp_path / "model.tgm")
    with pytest.raises(tg.NoDataError, match="thresholds' covariance"):
        loaded.get_prediction(NEW)
    assert loaded.get_prediction(NEW, "linear").se_mean.notna().all()


def test_levels_that_nobody_has_or_that_fall_change_nothing():
    expected = fit("score ~ age", DATA, "ordinal").get_prediction(NEW).summary_frame()
    for levels in ([-1, 0, 1, 2, 3, 5, 10, 11], [10, 5, 2, 1, 0]):
        data = DATA.assign(score=pd.Categorical(DATA["score"], levels, ordered=True))
        assert_close(
            fit("score ~ age", data, "ordinal").get_prediction(NEW).summary_frame(), expected
        )
    data = DATA.assign(score=pd.Categorical(DATA["score"], [0, 2, 1, 5, 10], ordered=True))
    with pytest.raises(tg.InputError, match="neither rise nor fall"):
        fit("score ~ age", data, "ordinal").get_prediction(NEW)
