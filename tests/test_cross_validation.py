"""cross_validate against a hand-written loop, and ranks="cv"."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import log_loss, r2_score, roc_auc_score
from sklearn.model_selection import GroupKFold, KFold, RepeatedKFold
from studies import assert_close, fit, simulate

import tensorglm as tg

pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.TensorGLMWarning")
FOLDS = KFold(3, shuffle=True, random_state=1)


def by_hand(formula, data, family="gaussian", **options):
    predicted = np.empty(len(data["y"]))
    for rows in FOLDS.split(predicted):
        train, test = ({name: values[each] for name, values in data.items()} for each in rows)
        predicted[rows[1]] = fit(formula, train, family, **options).predict(test)
    return predicted


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("bs(age, df=4, extrapolation='clip') + sex * tucker(img, 1)", {}),
        ("center(age) + tucker(img, 'full', penalty=smooth())", {"tune": "reml"}),
        ("age + tucker(img, 1, basis=pca(3), penalty=smooth())", {"tune": "cv"}),
        ("age + tucker(img, 'cv', transform='standardize')", {}),
        ("np.cbrt(volume(img)) + tucker(img, 'auto', mask=present(25))", {}),
    ],
)
def test_it_equals_a_hand_written_loop(terms, options):
    data = simulate(120, (6, 5, 4) if "full" in terms else (5, 4), 1)
    if "present" in terms:
        data["img"] = np.maximum(data["img"] - 0.5, 0)
    found = tg.glm(f"y ~ {terms}", data).cross_validate(FOLDS, **options)
    expected = by_hand(f"y ~ {terms}", data, **options)
    assert_close(found.predictions[0], expected, 1e-6)
    errors = np.mean((data["y"] - expected) ** 2)
    scores = errors, np.corrcoef(data["y"], expected)[0, 1], r2_score(data["y"], expected)
    assert_close(found.scores.loc["model", ["deviance", "r", "r2"]], scores)


def test_leaving_one_out_scores_the_pooled_predictions():
    data = simulate(30, (3, 2), 1)
    found = tg.glm("y ~ tucker(img, 'full')", data).cross_validate(30)
    design = np.column_stack([np.ones(30), data["img"].reshape(30, -1)])
    hat = design @ np.linalg.pinv(design)
    expected = data["y"] - (data["y"] - hat @ data["y"]) / (1 - hat.diagonal())
    assert_close(found.scores["r"][:2], [np.corrcoef(data["y"], expected)[0, 1], 0.0])


def test_a_binary_response_is_scored_by_auc_beside_its_covariates():
    data = simulate(200, (4, 3), 1, family="binomial")
    formula = "y ~ age + tucker(img, 1, penalty=ridge(0.01))"
    found = tg.glm(formula, data, "binomial").cross_validate(FOLDS)
    for row, each in {"model": formula, "covariates": "y ~ age"}.items():
        expected = by_hand(each, data, "binomial")
        scores = 2 * log_loss(data["y"], expected), roc_auc_score(data["y"], expected)
        assert_close(found.scores.loc[row, ["deviance", "auc"]], scores)
    assert_close(found.scores.loc["difference"], -found.scores.diff().loc["covariates"])
    low, high = found.conf_int()["auc"]
    assert 0 < low < found.scores.loc["difference", "auc"] < high
    assert "The image helps" in str(found) and len(found.plot().axes) == 2


@pytest.mark.parametrize(
    ("term", "tune"),
    [
        *(("'full', penalty=ridge()", tune) for tune in ("gcv", "bic", "cv", "reml")),
        ("1, penalty=smooth(), basis=pca(4), transform='standardize'", "cv"),
        ("'full', penalty=lasso(), basis=dct(3)", "bic"),
        ("'auto'", None),
        ("'cv'", None),
    ],
)
def test_a_shuffled_response_scores_at_chance(term, tune):
    data = simulate(210, (8, 6, 5), 1)
    data["y"] = np.random.default_rng(3).permutation(data["y"])
    found = tg.glm(f"y ~ tucker(img, {term})", data).cross_validate(3, tune=tune)
    # A fit that had seen the held-out rows would reach 0.4 or more.
    assert found.scores.loc["model", "r"] < 0.15 and found.scores.loc["model", "r2"] < 0.02
    assert "The image helps" not in str(found)
    assert found.scores.loc["covariates", "r"] == 0


@pytest.mark.parametrize("how", ["groups", "clusters", "scans"])
def test_rows_that_belong_together_stay_together(how):
    rng, person = np.random.default_rng(0), np.repeat(np.arange(40), 3)
    img = rng.normal(size=(40, 9, 8))[person] + (how != "scans") * rng.normal(0, 0.01, (120, 9, 8))
    data = {"y": rng.normal(size=40)[person], "img": img, "person": person}
    model = tg.glm("y ~ tucker(img, 'full', penalty=ridge(0.01))", data)
    options = {
        "groups": {"groups": "person"},
        "clusters": {"cov_type": "cluster", "cov_kwds": {"groups": "person"}},
        "scans": {},
    }[how]
    for cv in (4, GroupKFold(4)):
        assert model.cross_validate(cv, **options).scores.loc["model", "r"] < 0.4
    with pytest.raises(tg.InputError, match="part rows of one group"):
        model.cross_validate(list(FOLDS.split(person)), **options)
    if how != "scans":
        assert model.cross_validate().scores.loc["model", "r"] > 0.9


def test_repeats_are_columns_and_rows_keep_their_labels():
    data = simulate(60, (3, 2), 1)
    table = pd.DataFrame({"y": data["y"], "img": list(data["img"])}, index=np.arange(60) + 100)
    table.loc[105, "y"] = np.nan
    model = tg.glm("y ~ tucker(img, 1)", table)
    for found in (
        model.cross_validate(3, repeats=2),
        model.cross_validate(RepeatedKFold(n_repeats=2, random_state=0)),
    ):
        assert found.predictions.index.equals(table.index.drop(105))
        assert found.predictions.notna().all(axis=None) and not found.predictions[0].equals(
            found.predictions[1]
        )
        assert_close(found.scores.loc["model", "r"], found.predictions.corrwith(table["y"]).mean())
    assert (
        str(model.cross_validate(seed=4))
        == str(model.cross_validate(seed=4))
        != str(model.cross_validate())
    )


def test_files_are_read_once_for_all_folds(tmp_path):
    data = simulate(40, (4, 3), 1)
    paths = [tmp_path / f"{i}.npy" for i in range(40)]
    for path, array in zip(paths, data["img"], strict=True):
        np.save(path, array)
    formula = "y ~ volume(img) + tucker(img, 1, basis=pca(2), penalty=ridge())"
    model = tg.glm(formula, data | {"img": paths})
    model.fit()
    for path in paths:
        path.unlink()
    assert_close(
        model.cross_validate().predictions, tg.glm(formula, data).cross_validate().predictions
    )


def test_a_level_that_training_lacks_is_left_out_with_a_warning():
    data = simulate(60, (3, 2), 1)
    data["sex"] = np.where(np.arange(60) == 7, "X", data["sex"])
    with pytest.warns(tg.DataWarning, match="1 held-out rows"):
        found = tg.glm("y ~ sex + tucker(img, 1)", data).cross_validate()
    assert list(np.flatnonzero(found.predictions[0].isna())) == [7]
    assert found.scores.notna().all(axis=None)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cv": 1}, "cv=1 must be a whole number, at least 2"),
        ({"cv": 61}, "more folds than there are rows"),
        ({"cv": FOLDS, "repeats": 2}, "repeats goes with a number"),
        ({"repeats": 0}, "repeats=0"),
        ({"start": None}, "takes fit's options but start"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(tg.InputError, match=words):
        tg.glm("y ~ tucker(img, 1)", simulate(60, (3, 2), 1)).cross_validate(**options)


@pytest.mark.parametrize("function", ["tucker", "cp"])
def test_cv_chooses_low_rank_where_b_has_it_and_full_rank_where_not(function, tmp_path):
    low = fit(f"y ~ age + {function}(img, 'cv')", simulate(210, (8, 7, 6), 1)).tensors["img"]
    assert low.ranks == (1, 1, 1) and "full" in list(low.rank_table["ranks"])
    coef = np.random.default_rng(0).normal(size=(8, 7, 6)) / 4
    data = simulate(500, coef=coef)
    result = fit(f"y ~ age + {function}(img, 'cv')", data)
    result.save(tmp_path / "model")
    for each in (result, tg.load(tmp_path / "model")):
        table = each.tensors["img"].rank_table
        assert table["ranks"][0] == "full" and table["cv"].is_monotonic_increasing
        assert repr(each.tensors["img"].penalty).startswith("ridge")
    same = fit("y ~ age + tucker(img, 'full', penalty=ridge())", data)
    assert_close(result.params, same.params)


def test_cv_takes_a_fixed_or_sparse_penalty_and_refuses_none():
    data = simulate(120, (5, 4), 1)
    assert fit("y ~ tucker(img, 'cv', penalty=smooth(0.1))", data).tensors["img"].alpha == 0.1
    assert len(fit("y ~ tucker(img, 'cv', penalty=lasso(0.1))", data).tensors["img"].rank_table) > 2
    with pytest.raises(tg.InputError, match="needs a penalty"):
        tg.glm("y ~ tucker(img, 'cv', penalty=ridge(0))", data)
