"""The scikit-learn estimators."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import tensorglm as tg
from tensorglm.sklearn import TensorGLMClassifier, TensorGLMRegressor

pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.TensorGLMWarning")

SHAPE = (5, 4)
TOO_WIDE = "It fits 30 features to 15 rows, which is refused without a penalty."


def excluded(estimator):
    """With a penalty, nothing is."""
    return {} if estimator.penalty else {"check_sample_weight_equivalence_on_dense_data": TOO_WIDE}


@parametrize_with_checks(
    [
        kind(**options)
        for kind in (TensorGLMRegressor, TensorGLMClassifier)
        for options in ({}, {"penalty": "ridge", "alpha": 0.01})
    ],
    expected_failed_checks=excluded,
)
def test_estimator_checks(estimator, check):
    check(estimator)


def study(family="gaussian", n=240):
    data = tg.datasets.simulate(n=n, shape=SHAPE, ranks=2, family=family).data
    table = np.column_stack([data["age"], data["sex"] == "M", data["img"].reshape(n, -1)])
    frame = pd.DataFrame({"age": data["age"], "sex": data["sex"], "img": list(data["img"])})
    return data, table, frame


def test_every_form_of_x_gives_the_model_of_the_formula():
    data, table, frame = study("poisson")
    y, options = data["y"], {"ranks": 1, "family": "poisson"}
    expected = tg.glm("y ~ age + sex + tucker(img, ranks=1)", data, family="poisson").fit()
    by_table = TensorGLMRegressor(shape=SHAPE, n_covariates=2, **options)
    by_frame = TensorGLMRegressor(formula="age + sex + tucker(img, ranks=ranks)", **options)
    for model, X in ((by_table, table), (by_frame, frame)):
        assert_allclose(model.fit(X, y).predict(X), expected.fittedvalues, rtol=1e-6)
        assert_allclose(model.coef_, expected.tensors["img"].coef, atol=1e-6)
        assert_allclose([model.intercept_, *model.covariate_coef_], expected.params[:3], 1e-6)
    assert "y" not in frame
    alone = tg.glm("y ~ 0 + cp(img, rank=1)", data, family="poisson").fit()
    model = TensorGLMRegressor(structure="cp", fit_intercept=False, **options).fit(data["img"], y)
    assert_allclose(model.predict(data["img"]), alone.fittedvalues, rtol=1e-6)


@pytest.mark.parametrize("whole", [True, False])
def test_weights_and_alpha_mean_what_they_do_in_scikit_learn(whole):
    data, table, _ = study()
    weights = np.random.default_rng(0).integers(0, 4, len(table)) / (1 if whole else 700)
    ours = TensorGLMRegressor(penalty=tg.ridge(9.0), alpha=0.3).fit(table, data["y"], weights)
    theirs = Ridge(0.3 * weights.sum()).fit(table, data["y"], weights)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-8)


def test_the_classifier_is_logistic_regression_at_full_rank():
    data, table, _ = study("binomial")
    labels = np.where(data["y"] == 1, "case", "control")
    ours = TensorGLMClassifier("full", shape=SHAPE, n_covariates=2).fit(table, labels)
    theirs = LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-12).fit(table, labels)
    assert_allclose(ours.predict_proba(table), theirs.predict_proba(table), atol=1e-5)
    assert_array_equal(ours.predict(table), theirs.predict(table))
    skewed = clone(ours).set_params(family=sm.families.Binomial(sm.families.links.CLogLog()))
    skewed.fit(table, labels)
    assert_array_equal(skewed.decision_function(table) > 0, skewed.predict(table) == "control")
    three = OneVsRestClassifier(clone(ours)).fit(table, np.digitize(table[:, 0], [-0.5, 0.5]))
    assert three.predict_proba(table).shape == (len(table), 3)


def test_pipelines_slice_covariates_and_images_together():
    data, table, _ = study()
    scaler = make_column_transformer((StandardScaler(), [0, 1]), remainder="passthrough")
    pipeline = make_pipeline(scaler, TensorGLMRegressor(shape=SHAPE, n_covariates=2))
    folds, expected = KFold(3, shuffle=True, random_state=0), []
    for train, test in folds.split(table):
        fit = tg.glm("y ~ age + sex + tucker(img, ranks=2)", data, subset=train).fit()
        expected.append(-np.mean((fit.predict(data) - data["y"])[test] ** 2))
    scores = cross_val_score(pipeline, table, data["y"], cv=folds, scoring="neg_mean_squared_error")
    assert_allclose(scores, expected, rtol=1e-4)


def test_a_grid_search_finds_the_true_rank_and_a_light_penalty():
    data, table, frame = study()
    formula = "y ~ age + sex + tucker(img, ranks=ranks, penalty=penalty)"
    for X, options in ((table, {"shape": SHAPE, "n_covariates": 2}), (frame, {"formula": formula})):
        model = TensorGLMRegressor(penalty="smooth", **options)
        search = GridSearchCV(
            model, {"ranks": [1, 2], "alpha": [1e-3, 10]}, cv=2, error_score="raise"
        )
        assert search.fit(X, data["y"]).best_params_ == {"ranks": 2, "alpha": 1e-3}


def test_a_pickle_carries_no_training_data():
    sizes = []
    for n in (200, 3000):
        data, table, frame = study(n=n)
        formula = "center(age) + sex + tucker(img, ranks=2, basis=basis)"
        for X, options in ((data["img"], {}), (frame, {"formula": formula})):
            model = TensorGLMRegressor(basis=tg.pca(3), **options).fit(X, data["y"])
            stored = pickle.dumps(model)
            sizes.append(len(stored))
            assert_array_equal(pickle.loads(stored).predict(X), model.predict(X))
            assert str(pickle.loads(stored).result_.summary()) == str(model.result_.summary())
            assert len(model.result_.resid_response) == n
    assert_allclose(sizes[2:], sizes[:2], atol=500)


def test_nan_is_allowed_only_outside_a_mask():
    data, _, _ = study()
    mask, X = np.arange(20).reshape(SHAPE) > 2, data["img"]
    X[::2, 0, 0] = np.nan
    model = TensorGLMRegressor(mask=mask).fit(X, data["y"])
    assert not model.coef_[~mask].any()
    X[3] = np.nan
    with pytest.raises(tg.InputError, match="Row 3 of X has a missing value"):
        model.predict(X)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"shape": SHAPE}, "make 20 columns. Check shape= and n_covariates="),
        ({"n_covariates": 22}, "leaves some of X's 22"),
        ({"alpha": -1.0}, "ridge: alpha=-1.0 must be"),
        ({"penalty": "l2"}, "must be None, one of ridge"),
        ({"structure": "tt"}, "must be 'tucker' or 'cp'"),
        ({"formula": "tucker(img, ranks=1)", "penalty": "ridge"}, "Write penalty=penalty"),
        ({"formula": "tucker(img, ranks=1)", "ranks": 3}, "Write ranks=ranks"),
        ({"formula": "np.log(y) ~ age"}, "only a plain name before '~'"),
    ],
)
def test_mistakes_are_named(options, words):
    data, table, frame = study(n=60)
    with pytest.raises(tg.InputError, match=words):
        TensorGLMRegressor(**options).fit(frame if "formula" in options else table, data["y"])


def test_scikit_learn_is_imported_only_when_asked_for():
    script = (
        "import sys, tensorglm as tg; assert 'sklearn' not in sys.modules;"
        "sys.modules['sklearn'] = None; tg.sklearn"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=90)
    assert "ImportError: tensorglm.sklearn needs scikit-learn" in run.stderr
    assert "pip install 'tensorglm[sklearn]'" in run.stderr
