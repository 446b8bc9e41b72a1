import pickle

import formulaic
import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tensorglm._tables.columns import StrayTextError
from tensorglm.errors import DataWarning, FormulaError, InputError


@pytest.mark.parametrize(
    "right",
    [
        "1",
        "age + sex + ill",
        "0 + sex + hand",
        "age * hand",
        "sex:hand",
        "sex / age - 1",
        "age %in% sex",
        "(age + sex + hand)**2",
        "poly(age, 3):hand + np.log(w) + {w ** 2}",
        "bs(age, df=5) + cr(w, df=3)",
        "bs(age, df=5, include_intercept=True)",
        "center(age) * scale(w)",
        "C(site) + C(hand, Sum)",
        "C(hand, Treatment('R')) * C(site, contr.poly)",
        "C(hand, Helmert) + C(site, Diff) + C(sex, levels=['M', 'F'])",
        "C(hand, {'a': [1, 0, -1], 'b': [0, 2, 1]})",
    ],
)
def test_covariates_equal_formulaic(study, design, right):
    expected = formulaic.model_matrix(right, study)
    built = design(f"y ~ {right}", study)
    assert built.exog_names == list(expected.columns)
    assert_allclose(built.exog, expected.to_numpy(dtype=float), atol=1e-13)
    assert sorted(sum(built.exog_terms.values(), [])) == list(range(built.exog.shape[1]))


@pytest.mark.parametrize("kind", ["object", "string", "category", "nullable", "polars", "dict"])
def test_every_kind_of_table_gives_the_same_design(study, design, kind):
    table = study.drop(columns="img").astype({"site": "Int64"})
    table.loc[101, "sex"], table.loc[102, "age"], table.loc[103, "site"] = None, np.nan, pd.NA
    lists = {k: [None if v is pd.NA else v for v in table[k]] for k in table}
    if kind == "polars":
        lists["sex"][1] = None
        other = pl.DataFrame(lists)
    elif kind == "dict":
        other = lists
    else:
        other = table.convert_dtypes() if kind == "nullable" else table.astype({"sex": kind})
    built = design("y ~ sex + age + C(site)", other)
    expected = patsy.dmatrix("sex + C(site) + age", study.drop([101, 102, 103]))
    names = expected.design_info.column_names
    assert_array_equal(built.exog[:, [built.exog_names.index(n) for n in names]], expected)
    assert built.dropped == {"missing sex": 1, "missing age": 1, "missing site": 1}


def test_one_mask_is_applied_before_transforms_learn(study, design):
    study["off"] = study.w - 1
    study.loc[100, "hand"] = "rare"
    study.loc[[100, 101], "y"] = np.nan
    study.loc[[101, 102], "age"] = np.nan
    study.at[103, "img"] = None
    study.loc[104, "off"] = np.nan
    study.loc[105, "w"] = 0
    before = study.drop(columns="img").copy()
    formula = "y ~ poly(age, 2) + hand + tucker(img, 1)"
    built = design(formula, study, offset="off", var_weights="w", subset=study.index != 106)
    assert built.dropped == {
        "subset": 1,
        "missing y": 2,
        "missing age": 1,
        "missing img": 1,
        "missing off": 1,
        "zero var_weights": 1,
    }
    clean = study.iloc[7:]
    assert_allclose(built.exog, formulaic.model_matrix("poly(age, 2) + hand", clean))
    assert_array_equal(built.offset, clean.off)
    assert_array_equal(built.var_weights, clean.w)
    assert_array_equal(built.rows, np.arange(7, 40))
    assert built.index.equals(clean.index) and len(built.terms[0].source) == 33
    pd.testing.assert_frame_equal(study.drop(columns="img"), before)


def test_rows_withdrawn_later_are_as_if_missing(study, design):
    study.loc[100, "y"] = np.nan
    study["clinic"] = study.hand.where(study.index != 105)
    built = pickle.loads(pickle.dumps(design("y ~ center(age) + tucker(img, 1)", study)))
    clinics = built.column("clinic")
    assert_array_equal(built.column(study.site.to_numpy()), study.site[1:])
    assert_array_equal(built.column(study.site[1:]), study.site[1:])
    assert_array_equal(built.column(study.site[::-1]), study.site[1:])
    fewer = built.without(pd.isna(clinics), "missing clinic")
    age = study.age.drop([100, 105])
    assert_allclose(fewer.exog[:, 1], age - age.mean())
    assert fewer.dropped == {"missing y": 1, "missing clinic": 1}
    with pytest.raises(InputError, match="missing clinic in row 105"):
        design("age ~ 1", study, missing="raise").without(study.index == 105, "missing clinic")


def test_series_are_matched_by_label_or_refused(study, design):
    built = design("y ~ extra", study, context={"extra": study.age[::-1]}, exposure=study.w[::-1])
    assert_array_equal(built.exog[:, 1], study.age)
    assert_allclose(built.offset, np.log(study.w))
    assert design("y ~ 1", study, subset=(study.sex == "M")[::-1]).index[0] == 101
    assert list(design("y ~ 1", study, subset=[110, 120]).rows) == [10, 20]
    with pytest.raises(InputError, match="index of 'offset'.*to_numpy"):
        design("y ~ age", study, offset=study.w.reset_index(drop=True))
    shuffled = study.reset_index(drop=True)[::-1]
    with pytest.raises(InputError, match="cannot be matched"):
        design("y ~ age", shuffled, offset=pd.Series(shuffled.w.to_numpy()))
    with pytest.raises(InputError, match="one boolean per row"):
        design("y ~ age", shuffled, subset=shuffled.ill.to_numpy(dtype=int))


@pytest.mark.parametrize(
    ("response", "event", "label", "ones"),
    [
        ("ill", None, "True", "ill"),
        ("ill", "False", "False", "~ill"),
        ("sex", None, "M", "sex == 'M'"),
        ("sex", "F", "F", "sex == 'F'"),
        ("I(ill + 1)", 2, "2", "ill"),
        ("I(ill * 1.0)", None, None, "ill"),
        ("C(sex, levels=['M', 'F'])", None, "F", "sex == 'F'"),
    ],
)
def test_binary_responses(study, design, response, event, label, ones):
    built = design(f"{response} ~ age", study, binomial=True, event=event)
    assert built.event == label and built.trials is None
    assert_array_equal(built.endog, study.drop(columns="img").eval(ones))


def test_successes_and_failures(design):
    data = {"s": [1, 0, 3, 0], "f": [3, 0, 0, 2], "x": [1.0, 50.0, 2.0, 3.0]}
    built = design("s + f ~ center(x)", data, binomial=True)
    assert_array_equal(built.endog, [0.25, 1, 0])
    assert_array_equal(built.trials, [4, 3, 2])
    assert_array_equal(built.exog[:, 1], [-1, 0, 1])
    assert built.dropped == {"zero trials": 1}
    with pytest.raises(InputError, match="'f' is -2 in row 3"):
        design("s + f ~ x", {**data, "f": [3, 0, 0, -2]}, binomial=True)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("hand ~ age", {"binomial": True}, r"'hand' is 'L' in row \d+.*has 3: 'L', 'R', 'both'"),
        ("sex ~ age", {}, "'sex' is 'F' in row 100.*binomial"),
        ("sex ~ age", {"binomial": True, "event": "m"}, "event='m' is not a level.*'F', 'M'"),
        ("y ~ age", {"event": 1}, "applies only"),
        ("y + w ~ age", {}, "has 2 columns"),
        ("y - w ~ age", {}, "left side"),
        ("age + sex", {}, "no response"),
        ("y ~ age sex", {}, "operator is missing"),
        ("y ~ log(age", {}, "Cannot read"),
        ("y ~ age | sex", {}, "Cannot read"),
        ("y ~ 2:age", {}, r"I\(2 \* age\)"),
        ("y ~ Age", {}, "'Age'.*Did you mean 'age'"),
        ("y ~ offset(w)", {}, "offset="),
        ("y ~ img", {}, r"tucker\(img, ranks=2\)"),
        ("w ~ np.log(y)", {}, r"'np.log\(y\)' is nan in row 101"),
        ("w ~ I(1 / (site - 1))", {}, "is inf in row"),
        ("y ~ C(hand, Treatment('X'))", {}, "levels in the rows.*'L', 'R', 'both'"),
        ("y ~ C(hand, levels=['L', 'R'])", {}, "'both' in row"),
        ("w ~ age", {"freq_weights": "y"}, "'y' is -0.13.* in row 101.*negative"),
        ("w ~ age", {"exposure": "y"}, "row 101.*positive"),
        ("w ~ age", {"offset": np.full(40, np.inf)}, "inf in row 100.*finite"),
        ("w ~ age", {"offset": np.zeros(39)}, "39 rows and the data has 40"),
        ("w ~ age", {"offset": np.full(40, np.nan)}, r"No rows are left.*missing offset: 40"),
        ("w ~ age", {"missing": "none"}, '"drop" or "raise"'),
    ],
)
def test_messages(study, design, formula, options, words):
    with pytest.raises(InputError, match=words):
        design(formula, study, **options)


@pytest.mark.parametrize("term", ["age", "poly(age, 2)", "np.log(age)", "I(age * 2)"])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_stray_text_among_numbers(study, design, term, dtype):
    study["age"] = pd.Series([*map(str, range(39)), "89+"], study.index, dtype=dtype)
    with pytest.raises(StrayTextError, match=r"'age'.*'89\+', in row 139") as caught:
        design(f"y ~ {term}", study)
    assert (caught.value.column, caught.value.values) == ("age", ["89+"])


def test_numerals_as_text_are_categories_only_if_few_or_declared(study, design):
    study["code"] = study.site.map("{:02}".format)
    study["age"] = study.age.astype(str)
    assert design("y ~ code", study).exog_names[1:] == ["code[T.02]", "code[T.03]", "code[T.10]"]
    assert design("y ~ C(age)", study).exog.shape == (40, 40)
    with pytest.raises(InputError, match="numbers stored as text"):
        design("y ~ age", study)


def test_declared_order_is_kept_and_unused_levels_are_not(study, design):
    order = ["none", "both", "R", "L"]
    study["hand"] = pd.Categorical(study.hand, order, ordered=True)
    polars = pl.DataFrame(
        {"y": list(study.y), "hand": pl.Series(list(study.hand), dtype=pl.Enum(order))}
    )
    for data in (study, polars):
        assert design("y ~ hand", data).exog_names == ["Intercept", "hand[T.R]", "hand[T.L]"]
    with pytest.warns(DataWarning, match="'sex' is 'M' in every row"):
        assert design("y ~ sex", study, subset=study.sex == "M").exog_names == ["Intercept"]


def test_awkward_names(study, design):
    data = study.rename(columns={"age": "age (y)", "img": "T1 map", "w": "center", "y": "class"})
    formula = "class ~ center(center) + log(`age (y)`) + I(`site`) + Q('age (y)') + cp(`T1 map`, 1)"
    built = design(formula, data)
    expected = [study.w - study.w.mean(), np.log(study.age), study.site, study.age]
    assert_allclose(built.exog[:, 1:], np.column_stack(expected))
    assert built.terms[0].name == "T1 map"


def test_dot_leaves_out_the_response_images_and_weights(study, design):
    built = design("y ~ . - hand", study, var_weights="w")
    assert list(built.exog_terms) == ["Intercept", "age", "sex", "site", "ill"]


def test_integer_powers_do_not_wrap_round(design):
    built = design("y ~ I(x ** 4)", {"y": [1, 2], "x": np.array([100_000, 2], dtype=np.int32)})
    assert_array_equal(built.exog[:, 1], [1e20, 16])


def test_too_many_terms_are_refused_before_expansion(study, design):
    with pytest.raises(FormulaError, match="more than 20,000 terms"):
        design("y ~ (age + sex + w)**40", study)


def test_brackets_in_a_quoted_level(study, design):
    study["band"] = pd.cut(study.age, [0, 50, 99])
    built = design("y ~ C(band, Treatment('(50, 99]'))", study)
    assert_array_equal(built.exog[:, 1], study.age <= 50)
