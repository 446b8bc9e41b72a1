"""Random terms, ordinal and survival responses, strata and symmetric terms."""

import json

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tensorglm as tg
from tensorglm._design.building import design_from_arrays
from tensorglm._saving.recipe import read, write


def indicators(effect):
    return np.eye(len(effect.levels))[effect.codes] * effect.values[:, None]


@pytest.mark.parametrize("trusted", [True, False])
@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("(1 | site)", {"site": "C(site)"}),
        ("(1|site)+(1|hand)", {"site": "C(site)", "hand": "hand"}),
        ("(1 + age || site)", {"site": "C(site)", "site:age": "C(site):age"}),
        ("(age | site)", {"site": "C(site)", "site:age": "C(site):age"}),
        ("(age||site) + (1 | site)", {"site": "C(site)", "site:age": "C(site):age"}),
        ("(0 + center(w) | hand)", {"hand:center(w)": "hand:center(w)"}),
        ("(-1 + w | hand) + (1 | hand)", {"hand:w": "hand:w", "hand": "hand"}),
        ("(1 | sex/hand)", {"sex": "sex", "sex:hand": "hand:sex"}),
        ("(1 | sex:hand) + (1 | hand:sex)", {"sex:hand": "hand:sex"}),
        ("(sex || hand)", {"hand": "hand", "hand:sex[T.M]": "hand:I(1 * (sex == 'M'))"}),
        ("(1 | I(age > 50))", {"I(age > 50)": "C(age > 50)"}),
    ],
)
def test_random_terms_equal_patsys_indicators(study, design, right, expected, trusted):
    built = design(f"y ~ age + {right} + tucker(img, 1)", study, trusted=trusted)
    assert built.exog_names == ["Intercept", "age"]
    assert [effect.name for effect in built.random] == list(expected)
    again = read(write(built.recipe, groups=True)).build(study)
    for effect, repeated, formula in zip(
        built.random, again.random, expected.values(), strict=True
    ):
        assert_allclose(indicators(effect), patsy.dmatrix(f"0 + {formula}", study), atol=1e-14)
        assert_array_equal(indicators(repeated), indicators(effect))
        assert effect.name == f"{effect.group}:{effect.column}".removesuffix(":Intercept")


def test_groups_share_the_row_mask_and_may_be_new(study, design):
    study["person"] = pd.Categorical([f"p{i // 2:02}" for i in range(40)])
    study.loc[100, "person"], study.loc[[102, 103], "w"] = None, np.nan
    built = design("y ~ (1 + w || person) + (1 | sex:site)", study)
    assert built.dropped == {"missing w": 2, "missing person": 1}
    assert built.random[0].levels[:2] == ["p00", "p02"] and built.random[2].levels[0] == ("F", 1)
    new = {"person": ["p02", "p01", None], "w": [1, 2, 3], "sex": ["F"] * 3, "site": [1.0, 4, 1]}
    coded = built.recipe.build(new)
    assert [effect.codes.tolist() for effect in coded.random] == [[1, -1], [1, -1], [0, -1]]
    with pytest.raises(tg.InputError, match="'site' is '1'.*as numbers again"):
        built.recipe.build({**new, "site": ["1"] * 3})
    assert built.without(built.index == 101, "missing cluster").random[0].levels[0] == "p02"


@pytest.mark.parametrize("group", ["person", "C(person)"])
def test_levels_of_groups_are_saved_only_when_asked_for(study, design, group):
    study["person"] = pd.Categorical([f"secret{i // 2}" for i in range(40)])
    recipe = design(f"y ~ (1 + w || {group})", study).recipe
    assert "secret" in json.dumps(write(recipe, groups=True))
    assert "secret" not in json.dumps(write(recipe))
    coded = read(write(recipe)).build({"w": [2.0]}).random
    assert [(e.codes.tolist(), e.values.tolist()) for e in coded] == [([-1], [1]), ([-1], [2])]
    damaged = write(recipe, groups=True)
    damaged["random"][0]["grouping"]["levels"][0] = "secret1"
    with pytest.raises(tg.ModelFileError, match="levels do not match"):
        read(damaged)


def test_a_bar_inside_python_is_still_or_and_a_dot_leaves_groups_out(study, design):
    built = design("y ~ I((age > 50) | ill) + {ill | ill}", study, trusted=False)
    assert not built.random
    assert_array_equal(built.exog[:, 1], (study.age > 50) | study.ill)
    built = design("y ~ (1 + age || site/hand) + . - (sex + ill)", study)
    assert built.exog_names == ["Intercept", "age", "w"]


@pytest.mark.parametrize(
    ("formula", "kind", "words"),
    [
        ("y ~ (1 | I(site * 0))", "numeric", "is 0 in every row.*at least two"),
        ("y ~ age:(1 | site)", "numeric", r"\(1 \| site\) must stand by itself"),
        ("y ~ ((1 | hand) | site)", "numeric", "must stand by itself"),
        ("(1 | site) ~ age", "numeric", "must stand by itself"),
        ("y ~ 1 | site", "numeric", "brackets round it"),
        ("y ~ (1 | site | hand)", "numeric", "one bar"),
        ("y ~ (0 | site)", "numeric", "needs effects before the bar"),
        ("y ~ (1 | )", "numeric", "needs effects before the bar"),
        ("y ~ (1 | 1)", "numeric", "groups after it"),
        ("y ~ (1 | poly(age, 2))", "numeric", "one label a row"),
        ("y ~ (0 + tucker(img, 1) | site)", "numeric", "tensor term inside"),
        ("y ~ (1 | site:ill) + (0 + ill | site)", "numeric", "named 'site:ill'"),
        ("y ~ (1 | print(site))", "numeric", "is not allowed"),
        ("hand ~ age", "ordinal", r"text has none.*C\(hand, levels=\['L', 'R', 'both'\]\)"),
        ("C(hand, levels=['L', 'R']) ~ age", "ordinal", "'both' in row"),
        ("w ~ age", "ordinal", "whole numbers or an ordered category"),
        ("I(site * 0) ~ age", "ordinal", "at least two levels"),
        ("Surv(y, ill) ~ age", "survival", "'y' is -0.13.* in row 101.*negative"),
        ("Surv(w, site) ~ age", "survival", "An event is 1 or True"),
        ("Surv(w, sex) ~ age", "survival", "'sex' is 'F'.*An event is 1"),
        ("Surv(w, site == 5) ~ age", "survival", "no events"),
        ("Surv(w) ~ age", "survival", "must have a time and an event"),
        ("Surv(w, age, ill) ~ 1", "survival", "no times of entry"),
        ("Surv(w, print(ill)) ~ 1", "survival", "is not allowed"),
        ("w ~ age", "survival", r"Surv\(time, event\)"),
        ("w + ill ~ age", "survival", r"Surv\(time, event\)"),
        ("Surv(w, ill) ~ age", "numeric", 'needs family="cox"'),
        ("y ~ strata(site)", "numeric", 'needs family="cox"'),
        ("Surv(w, ill) ~ age:strata(site)", "survival", "stand by itself"),
        ("Surv(w, ill) ~ I(strata(site))", "survival", "a term by itself"),
    ],
)
def test_messages(study, design, formula, kind, words):
    with pytest.raises(tg.InputError, match=words):
        design(formula, study, kind=kind, trusted=False)


def test_ordinal_responses(study, design):
    order = ["both", "R", "L"]
    codes = study.hand.map(order.index)
    study["grade"] = pd.Categorical(study.hand, ["refused", *order], ordered=True)
    study["score"] = 2.0 * codes - 1
    study["loose"] = pd.Categorical(codes, [2, 0, 1])
    levels = {"grade": order, f"C(hand, levels={order})": order, "score": [-1, 1, 3]}
    for response, expected in {**levels, "loose": [0, 1, 2]}.items():
        built = design(f"{response} ~ age", study, kind="ordinal")
        new = read(write(built.recipe)).build(study[:1], response=True)
        assert built.levels == new.levels == expected and built.event is None
        assert_array_equal(built.endog, codes)
        assert new.endog[0] == codes.iloc[0]
    enum = pl.DataFrame({"grade": pl.Series(list(study.hand), dtype=pl.Enum(order))})
    assert_array_equal(design("grade ~ 1", enum, kind="ordinal").endog, codes)
    for response in ("hand", "C(hand)"):
        with pytest.raises(tg.InputError, match="text has none"):
            design(f"{response} ~ age", study.astype({"hand": "category"}), kind="ordinal")


@pytest.mark.parametrize("left, kind", [("site", "ordinal"), ("Surv(w, ill)", "survival")])
@pytest.mark.parametrize("start", ["", "0 + "])
def test_contrasts_are_those_beside_an_intercept(study, design, left, kind, start):
    built = design(f"{left} ~ {start}hand + age", study, kind=kind)
    assert built.exog_names == ["hand[T.R]", "hand[T.both]", "age"]
    assert built.exog_terms == {"hand": [0, 1], "age": [2]}
    assert_array_equal(built.exog, patsy.dmatrix("hand + age", study)[:, 1:])


def test_survival_times_and_strata(study, design):
    study.loc[100, "hand"] = None
    formula = "Surv(event=site == 2, time=w) ~ age + strata(sex) + strata(hand)"
    built = design(formula, study, kind="survival", trusted=False)
    assert (built.endog_name, built.exog_names) == ("Surv(w, site == 2)", ["age"])
    assert_array_equal(built.endog, study.w[1:])
    assert_array_equal(built.events, study.site[1:] == 2)
    assert_array_equal(built.strata, study[1:].groupby(["sex", "hand"]).ngroup())
    new = read(write(built.recipe)).build({"age": [1, 2], "sex": ["M", "X"], "hand": ["L", "L"]})
    assert new.strata.tolist() == [3, -1] and new.events is None
    dotted = design("Surv(w, ill) ~ . + strata(hand, sex)", study, kind="survival")
    assert dotted.exog_names == ["y", "age", "site"]


def test_survival_times_from_arrays(study):
    exog = np.column_stack([np.ones(40), study.age])
    for endog in (study[["w", "ill"]], np.column_stack([study.w, study.ill])):
        built = design_from_arrays(endog, exog, None, kind="survival")
        assert_array_equal(built.events, study.ill)
        assert_array_equal(read(write(built.recipe)).build(exog).exog, study[["age"]])
    with pytest.raises(tg.InputError, match=r"shape \(n, 2\)"):
        design_from_arrays(study.w, exog, None, kind="survival")


def test_a_callers_own_functions_keep_their_meaning(study, design):
    own = {"strata": lambda x: 2 * x, "Surv": lambda a, b: a * b}
    built = design("Surv(w, ill) ~ strata(site)", study, context=own)
    assert built.strata is None
    assert_array_equal(built.endog, study.w * study.ill)
    assert_array_equal(built.exog[:, 1], 2 * study.site)


@pytest.mark.parametrize("term", [tg.tucker, tg.cp])
def test_symmetric_modes(term, study, design):
    X = np.zeros((40, 3, 3, 2, 3))
    given = {False: None, None: None, True: (0, 1), (3, np.int64(1)): (1, 3)}
    assert {each: term(X, 1, symmetric=each).symmetric for each in given} == given
    formula = f"y ~ {term.__name__}(X, 1, symmetric=(0, 3))"
    assert design(formula, {"y": study.y, "X": X}, trusted=False).terms[0].spec.symmetric == (0, 3)
    for bad in (1, "yes", (1, 1), (0, 1, 3), (-1, 0), (0.0, 1.0), (0, 2), (0, 4)):
        with pytest.raises(tg.InputError, match="symmetric="):
            term(X, 1, symmetric=bad)
    with pytest.raises(tg.InputError, match=r"same rank.*\(1, 2, 1, 1\)"):
        tg.tucker(X, (1, 2, 1, 1), symmetric=True)
