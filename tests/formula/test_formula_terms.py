import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_array_equal

from tensorglm._design.building import design_from_arrays
from tensorglm._design.terms import cp, tucker
from tensorglm._penalties import Penalty
from tensorglm._saving.recipe import read, write
from tensorglm.errors import FormulaError, InputError

X = np.zeros((40, 3, 2))


def test_ranks_are_normalised():
    assert tucker(X, [np.int64(2), 1]).ranks == tucker(X, np.array([2, 1])).ranks == (2, 1)
    assert type(cp(X, np.int8(2)).ranks) is int


@pytest.mark.parametrize("ranks", [0, -1, 2.0, True, (), (1, 0), "Full", None])
@pytest.mark.parametrize("term", [tucker, cp])
def test_bad_ranks_show_the_shape(term, ranks):
    with pytest.raises(InputError, match=r"shape \(3, 2\)"):
        term(X, ranks)


def test_options_see_our_names_then_the_callers_and_never_columns(study, design):
    context = {"site": (2, 1), "ridge": "hidden", "X": X}
    formula = "y ~ tucker(img, ranks=site, penalty=ridge(2.0)) + tg.cp(X, 1, basis=tg.dct(2))"
    first, second = design(formula, study, context=context).terms
    assert (first.name, first.spec.ranks, first.multiplier) == ("img", (2, 1), None)
    assert isinstance(first.spec.penalty, Penalty)
    assert (second.name, second.spec.kind) == ("X", "cp") and second.spec.x is X


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("sex:tucker(img, 1)", ["sex[F]:img", "sex[M]:img"]),
        ("tucker(img, 1):sex", ["sex[F]:img", "sex[M]:img"]),
        ("sex * tucker(img, 1)", ["img", "sex[T.M]:img"]),
        ("sex:cp(img, 1) + tucker(img, 2)", ["img", "sex[T.M]:img"]),
        ("age:tucker(img, 1, name='t1')", ["age:t1"]),
        ("tucker(img, 1) + cp(img, 1, name='b')", ["img", "b"]),
    ],
)
def test_multipliers(study, design, right, names):
    terms = design(f"y ~ {right}", study, subset=study.index > 100).terms
    assert [term.name for term in terms] == names
    assert all(term.source is terms[0].source for term in terms)
    male = study.sex == "M"
    expected = {"sex[F]": ~male, "sex[M]": male, "sex[T.M]": male, "age": study.age}
    for term in terms:
        if prefix := term.name.rpartition(":")[0]:
            assert_array_equal(term.multiplier, expected[prefix][1:])
        else:
            assert term.multiplier is None


@pytest.mark.parametrize(
    ("right", "words"),
    [
        ("tucker(img, rank=2)", r"no option 'rank'.*\(3, 2\).*mean 'ranks'.*basis, penalty, mask"),
        ("tucker(img)", "needs ranks="),
        ("tucker(img, 2, 2)", "too many arguments"),
        ("tucker(img, ranks=auto)", "'auto'.*needs quotes"),
        ("tucker(imgs, 2)", "Did you mean 'img'"),
        ("tucker('img', 2)", "in quotes"),
        ("tucker(img, 1) + cp(img, 1)", "same name, 'img'"),
        ("tucker(img, 1):cp(img, 1)", "only with ordinary variables"),
        ("I(2 * tucker(img, 1))", "inside another expression"),
    ],
)
def test_mistakes_in_a_term(study, design, right, words):
    with pytest.raises(FormulaError, match=words):
        design(f"y ~ {right}", study)


def test_a_penalty_must_be_called(study, design):
    with pytest.raises(InputError, match="not a penalty"):
        design("y ~ tucker(img, 1, penalty=ridge)", study)


def test_arrays_get_statsmodels_names(study):
    exog = np.column_stack([study.age, np.ones(40), study.w])
    exog[3, 0] = np.nan
    built = design_from_arrays(study.y.to_numpy(), exog, tucker(X, 1), kind="numeric")
    assert (built.exog_names, built.terms[0].name) == (["x1", "const", "x2"], "x")
    assert built.dropped == {"missing x1": 1}
    assert_array_equal(built.exog, np.delete(exog, 3, axis=0))
    two = [tucker(X, 1), cp(X, 1)]
    for given, names in [(None, ["x0", "x1"]), (exog, ["tensor0", "tensor1"])]:
        built = design_from_arrays(study.y, given, two, kind="numeric")
        assert [term.name for term in built.terms] == names


@pytest.mark.parametrize(
    "make",
    [
        patsy.dmatrix,
        formulaic.model_matrix,
        lambda formula, data: formulaic.model_matrix(formula, data, output="numpy"),
        lambda formula, data: patsy.dmatrix(formula, data, return_type="dataframe")[::-1],
    ],
)
def test_design_matrices_keep_their_names(study, make):
    built = design_from_arrays(study.y, make("sex + age", study), [], kind="numeric")
    assert built.exog_names == ["Intercept", "sex[T.M]", "age"]
    assert_array_equal(built.exog[:, 2], study.age)


def test_array_mistakes(study):
    with pytest.raises(InputError, match="'sex' is 'F'.*numbers"):
        design_from_arrays(study.y, study[["age", "sex"]], [], kind="numeric")
    with pytest.raises(InputError, match="Wrap each array"):
        design_from_arrays(study.y, None, [X], kind="numeric")
    with pytest.raises(InputError, match="39"):
        design_from_arrays(study.y, None, tucker(X[1:], 1), kind="numeric")


def test_array_models_predict_from_a_matrix_or_a_dict(study):
    counts = pd.DataFrame({"s": study.site, "f": 2})
    built = design_from_arrays(counts, study[["age", "w"]], tucker(X, 1), kind="binomial")
    recipe = read(write(built.recipe))
    new = recipe.build(study[["w", "y", "age"]], tensors={"x": X})
    assert_array_equal(new.exog, study[["age", "w"]])
    one = {"exog": np.array([30.0, 1.5]), "x": X[:1], "endog": [[1, 3]], "offset": [0.5]}
    new = recipe.build(one, response=True)
    assert (new.exog.tolist(), new.endog[0], new.trials[0]) == ([[30, 1.5]], 0.25, 4)
    assert new.offset[0] == 0.5
    with pytest.raises(InputError, match="lacks 'w'"):
        recipe.build(study[["age", "y"]], tensors={"x": X})
