"""Responses, covariates and new rows as users bring them, from the table to the fit."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import tensorglm as tg

pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.TensorGLMWarning")

FORMULA = "y ~ age + sex + tucker(img, ranks=1)"


def study(family="gaussian", n=200):
    data = tg.datasets.simulate(n=n, shape=(4, 3), ranks=1, family=family, signal=1.5).data
    return pd.DataFrame(data | {"img": list(data["img"])}, index=[f"s{i}" for i in range(n)])


def fit(data, formula=FORMULA, family="gaussian", **arguments):
    return tg.glm(formula, data, family, **arguments).fit(tol=1e-13)


def text(result):
    return " ".join(str(result.summary(tests=False)).split())


def assert_same_fit(one, other):
    assert_allclose(one.params, other.params, rtol=1e-5, atol=1e-7)
    assert_allclose(one.bse, other.bse, rtol=1e-5)


def test_a_binary_response_in_any_coding():
    data = study("binomial")
    formula, ones = "y ~ age + tucker(img, ranks='full')", data["y"] == 1
    exog = np.column_stack([np.ones(200), data["age"], np.stack(data["img"]).reshape(200, -1)])
    expected = sm.GLM(data["y"], exog, sm.families.Binomial()).fit().params.to_numpy()
    for y, event, sign, shown in [
        (data["y"], None, 1, "Dep. Variable: y"),
        (ones, None, 1, "Event: True"),
        (np.where(ones, "case", "control"), None, -1, "Event: control"),
        (np.where(ones, "case", "control"), "case", 1, "Event: case"),
    ]:
        result = fit(data.assign(y=y), formula, "binomial", event=event)
        assert_allclose(result.params, sign * expected, atol=1e-6)
        assert shown in text(result)


def test_successes_and_failures_equal_single_trials():
    data, rng = study("binomial"), np.random.default_rng(0)
    data["wins"], data["losses"] = rng.integers(0, 3, (2, 200)) + [data["y"], 0 * data["y"]]
    long = pd.concat(
        [data.loc[data.index.repeat(data[c])].assign(y=y) for c, y in (("wins", 1), ("losses", 0))]
    )
    grouped = fit(data, FORMULA.replace("y ~", "wins + losses ~"), "binomial")
    assert_same_fit(grouped, fit(long, family="binomial"))


@pytest.mark.parametrize(
    ("family", "column", "value", "arguments"),
    [
        ("binomial", "y", 2, {}),
        ("poisson", "y", -1, {}),
        ("gaussian", "y", np.inf, {}),
        ("gaussian", "age", -np.inf, {}),
        ("gaussian", "w", -1, {"var_weights": "w"}),
        ("gaussian", "w", -1, {"freq_weights": "w"}),
        ("poisson", "w", 0, {"exposure": "w"}),
    ],
)
def test_an_impossible_value_is_named_with_its_row(family, column, value, arguments):
    data = study(family).assign(w=1.0).astype({"y": float})
    data.loc["s17", column] = value
    with pytest.raises(tg.InputError, match=f"'{column}'.*s17"):
        fit(data, family=family, **arguments)


def test_a_third_class_is_named_with_its_row():
    data = study().assign(y=["ill", "well"] * 100)
    data.loc["s17", "y"] = "unsure"
    with pytest.raises(tg.InputError, match="'y'.*'unsure'.*s17.*two levels"):
        fit(data, family="binomial")


@pytest.mark.parametrize("stray", ["89+", "pending"])
@pytest.mark.parametrize("kind", [int, str])
def test_stray_text_in_a_numeric_column(stray, kind):
    data = study().assign(age=[kind(60 + i % 20) for i in range(199)] + [stray])
    with pytest.raises(tg.InputError, match="'age'") as caught:
        fit(data)
    assert stray in str(caught.value)
    assert len(tg.glm("y ~ C(age)", data).exog_names) == 21


def test_one_mask_for_everything_that_is_missing():
    data, rng = study("poisson"), np.random.default_rng(0)
    data = data.astype({"y": float}).assign(
        w=rng.uniform(1, 2, 200), shift=rng.normal(0, 0.1, 200), site=np.arange(200.0) // 4
    )
    columns = ["y", "age", "sex", "img", "w", "shift", "site"]
    for row, column in enumerate(columns):
        data.loc[f"s{row}", column] = None
    results = [
        tg.glm(
            FORMULA.replace("age", "scale(age)"), rows, "poisson", offset="shift", var_weights="w"
        ).fit(cov_type="cluster", cov_kwds={"groups": "site"})
        for rows in (data, data.iloc[7:])
    ]
    assert_same_fit(*results)
    assert results[0].dropped == {f"missing {column}": 1 for column in columns}
    assert "7 rows were dropped" in text(results[0]) and "missing site (1)" in text(results[0])
    with pytest.raises(tg.InputError, match="missing"):
        fit(data, family="poisson", missing="raise")


def test_collinear_covariates_are_named_and_marked():
    data = study().assign(months=lambda d: 12 * d["age"])
    with pytest.warns(tg.IdentifiabilityWarning, match="'age', 'months' are collinear"):
        result = fit(data, FORMULA + " + months")
    assert list(result.bse.index[result.bse.isna()]) == ["age", "months"]
    assert text(result).count("not estimable") >= 2
    assert_allclose(result.bse["sex[T.M]"], fit(data).bse["sex[T.M]"], rtol=1e-6)


def test_a_covariate_that_the_image_determines():
    data = study().assign(volume=lambda d: [x.sum() for x in d["img"]])
    with pytest.warns(tg.IdentifiabilityWarning, match="determine the covariates 'volume'"):
        result = fit(data, "y ~ age + volume + tucker(img, ranks='full')")
    assert np.isnan(result.bse["volume"]) and np.isfinite(result.bse["age"])


def test_every_kind_of_table_gives_the_same_fit():
    data = study()
    columns = {name: data[name].tolist() for name in data}
    polars = pl.DataFrame(columns | {"img": np.stack(data["img"])})
    tables = [data.astype({"sex": kind}) for kind in (object, "string", "category")]
    for table in (*tables, data.convert_dtypes(), columns, polars):
        assert_same_fit(fit(table), fit(data))


def test_names_with_spaces():
    data = study()
    spaced = data.rename(columns={"y": "test score", "age": "age (y)", "img": "T1 map"})
    result = fit(spaced, "`test score` ~ `age (y)` + sex + tucker(`T1 map`, ranks=1)")
    assert_same_fit(result, fit(data))
    assert list(result.tensors) == ["T1 map"]
    assert_allclose(result.predict(spaced), result.fittedvalues)


@pytest.mark.parametrize("by", ["age", "img"])
def test_separation_is_flagged(by):
    data = study().assign(y=lambda d: [np.sum(x) > 0 for x in d[by]])
    with pytest.warns(tg.SeparationWarning, match="Add a penalty"):
        result = tg.glm(FORMULA, data, "binomial").fit()
    assert result.separated and "Converged: separation" in text(result)


def test_too_few_subjects():
    with pytest.raises(tg.InputError, match="9 unpenalised.* 9 subjects.*basis.*ranks.*penalty"):
        fit(study(n=9))
    assert fit(study(n=9), "y ~ tucker(img, ranks='full', penalty=ridge(1))").converged
    with pytest.warns(tg.InferenceWarning, match="subjects per parameter"):
        fit(study(n=25))


@pytest.fixture(scope="module")
def trained():
    rng = np.random.default_rng(0)
    data = study("poisson").assign(years=rng.uniform(1, 2, 200), shift=rng.normal(0, 0.1, 200))
    formula = "y ~ poly(age, 2) + sex + tucker(img, ranks=1, basis=pca((3, 2)))"
    return fit(data, formula, "poisson", exposure="years", offset="shift"), data.drop(columns="y")


def test_one_row_and_reordered_categories_get_the_training_coding(trained):
    result, data = trained
    for label in ("s0", "s1", "s150"):
        assert_allclose(result.predict(data.loc[[label]]), result.fittedvalues[label], rtol=1e-10)
    reordered = data.assign(sex=pd.Categorical(data["sex"], ["M", "F"])).iloc[::-1]
    assert_allclose(result.predict(reordered), result.fittedvalues[::-1], rtol=1e-10)


def test_an_unseen_level(trained):
    with pytest.raises(tg.InputError, match="'sex'.*'X'"):
        trained[0].predict(trained[1].assign(sex="X"))


def test_a_missing_value_gives_nan_in_its_row(trained):
    result, data = trained[0], trained[1].iloc[:6].copy()
    for row, column in enumerate(["age", "sex", "img", "years"]):
        data.loc[f"s{row}", column] = None
    for values in (result.predict(data), result.get_prediction(data).summary_frame()["mean"]):
        assert values.index.equals(data.index)
        assert_allclose(values, [np.nan] * 4 + list(result.fittedvalues[4:6]))
    assert result.predict(data.iloc[:2]).isna().tolist() == [True, True]
    assert len(result.predict(data.iloc[:0])) == 0


def test_offset_and_exposure_are_read_again(trained):
    result, data = trained
    changed = data.assign(years=3 * data["years"], shift=data["shift"] + 1)
    assert_allclose(result.predict(changed), 3 * np.e * result.fittedvalues)
    with pytest.raises(tg.InputError, match="no column 'years'"):
        result.predict(data.drop(columns="years"))


def test_booleans_are_numbers_and_a_few_numerals_are_categories():
    data = study().assign(old=lambda d: d["age"] > 0)
    assert tg.glm("y ~ old", data).exog_names == ["Intercept", "old"]
    assert len(tg.glm("y ~ site", data.assign(site=list("0123456789") * 20)).exog_names) == 10
    with pytest.raises(tg.InputError, match="'site'"):
        tg.glm("y ~ site", data.assign(site=[str(i % 11) for i in range(200)]))


def test_a_series_is_aligned_by_label():
    data = study()
    assert_same_fit(fit(data, offset=data["age"][::-1]), fit(data, offset="age"))


def test_transforms_that_cannot_be_repeated_refuse_to_predict():
    data = study()
    with pytest.raises(tg.FormulaError, match="depends on the other rows. Use center"):
        fit(data, "y ~ I(age - age.mean())").predict(data)
    with pytest.raises(tg.FormulaError, match=r"Cannot compute bs\(age"):
        fit(data, "y ~ bs(age, df=4)").predict({"age": [99.0]})


@pytest.mark.parametrize("term", ["age | sex", "day"])
def test_what_is_not_supported_is_refused(term):
    with pytest.raises(tg.InputError, match=r"\||'day'"):
        fit(study().assign(day=pd.date_range("2020-01-01", periods=200)), f"y ~ {term}")


def test_stray_text_is_named_even_in_a_row_that_is_dropped_anyway():
    data = {"y": [np.nan, *range(30)], "age": ["89+", *map(str, range(40, 70))]}
    with pytest.raises(tg.InputError, match=r"'89\+'.*left out for other reasons"):
        tg.glm("y ~ age", data)
