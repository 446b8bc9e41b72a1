import json

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tensorglm._saving.recipe import read, write
from tensorglm.errors import FormulaError, InputError, ModelFileError


def as_json(recipe):
    return json.dumps(write(recipe), default=lambda a: {"array": a.tolist()}, allow_nan=False)


def from_json(text):
    state = json.loads(text, object_hook=lambda d: np.array(d["array"]) if [*d] == ["array"] else d)
    return read(state)


@pytest.mark.parametrize(
    "right",
    [
        "poly(age, 3) * sex",
        "bs(age, df=5) + cr(w, df=4, constraints='center') + cc(age, df=3)",
        "bs(age, knots=knots, degree=k) + I(w / k)",
        "center(age) + scale(np.log(w)) + standardize(w)",
        "C(hand, Sum) + C(site) + C(ill) + ill",
        "C(site, contrast) + grade + I(grade > 'R') + C(age > 50)",
        "C(hand, Sum):tucker(img, ranks=k, basis=[np.eye(3), None]) + center(age):cp(img, 1)",
    ],
)
def test_single_rows_get_the_training_coding_before_and_after_saving(study, design, right):
    study["grade"] = study.hand.astype("category").cat.reorder_categories(["both", "R", "L"])
    context = {"k": 2, "knots": np.array([40.0, 60.0]), "contrast": np.arange(8).reshape(4, 2)}
    built = design(f"y ~ {right}", study, context=context)
    context["knots"] += 5
    for recipe in (built.recipe, from_json(as_json(built.recipe))):
        for row in (0, 7):
            one = study.iloc[[row]].drop(columns="y").astype({"site": float, "grade": str})
            new = recipe.build(one)
            assert new.exog_names == built.exog_names
            assert_allclose(new.exog[0], built.exog[row], rtol=0, atol=1e-14)
            for after, before in zip(new.terms, built.terms, strict=True):
                assert (after.name, after.multiplier[0]) == (before.name, before.multiplier[row])


def test_state_does_not_grow_with_the_study(study, design):
    formula = "y ~ bs(age, df=4) + hand + tucker(img, 1)"
    small, large = (
        len(as_json(design(formula, data, offset=data.w.to_numpy()).recipe))
        for data in (study, study.iloc[np.arange(4000) % 40])
    )
    assert abs(large - small) < 20


def test_incomplete_rows_are_dropped_and_can_be_put_back(study, design):
    recipe = design("y ~ bs(age, df=4) + sex:tucker(img, 1)", study).recipe
    new = study.iloc[:3].copy()
    new.loc[101, "sex"] = None
    built = recipe.build(new)
    assert (list(built.rows), built.n_total, list(built.full_index)) == ([0, 2], 3, [100, 101, 102])
    empty = recipe.build(new.assign(age=None), response=True)
    assert empty.exog.shape == (0, 5) and [len(term.source) for term in empty.terms] == [0, 0]


def test_new_data_that_cannot_be_coded(study, design):
    recipe = design("y ~ age + hand", study).recipe
    with pytest.raises(InputError, match="'hand' is 'left' in row 100.*'L', 'R', 'both'"):
        recipe.build(study.assign(hand="left"))
    with pytest.raises(InputError, match="'hand' is 1 in row"):
        recipe.build(study.assign(hand=1))
    with pytest.raises(InputError, match="'age' is 'old'"):
        recipe.build(study.assign(age="old"))
    recipe = design("y ~ I(site == 2) + I(sex == 'M')", study).recipe
    with pytest.raises(InputError, match="'site' is '2'.*numbers"):
        recipe.build({"site": ["2"], "sex": ["M"]})
    with pytest.raises(InputError, match="'sex' is 1.*held text"):
        recipe.build({"site": [2], "sex": [1]})


def test_per_row_values_never_come_from_the_training_scope(study, design):
    X = np.zeros((40, 2, 2))
    context = {"z": np.arange(40.0), "X": X, "twice": lambda x: 2 * x}
    recipe = design("y ~ twice(z) + tucker(X, 1)", study, context=context).recipe
    with pytest.raises(InputError, match="no column 'z'"):
        recipe.build(study, tensors={"X": X})
    with pytest.raises(InputError, match="no 'X'"):
        recipe.build(study.assign(z=1))
    assert recipe.build({"z": 4}, tensors={"X": X[:1]}).exog.tolist() == [[1, 8]]
    with pytest.raises(FormulaError, match="cannot be saved.*twice"):
        write(recipe)


def test_computed_arrays(study, design):
    X = np.ones((40, 3, 2))
    sliced = design("y ~ tucker(X[:, :2], 1)", study, context={"X": X}).recipe
    assert len(from_json(as_json(sliced)).build({"X": X[:5]}).terms[0].source) == 5
    centred = design("y ~ tucker(X - X.mean(0), 1, name='c')", study, context={"X": X}).recipe
    loaded = from_json(as_json(centred))
    assert loaded.formula == "y ~ tucker(..., 1, name='c')"
    assert loaded.build({"c": X[:2]}).n_total == 2
    with pytest.raises(InputError, match="no 'c'"):
        loaded.build({"X": X})


@pytest.mark.parametrize(
    "term", ["I(age - age.mean())", "I(age > np.median(age))", "I(w / max(w))"]
)
def test_a_transform_that_looks_at_other_rows_fits_but_does_not_predict(study, design, term):
    recipe = design(f"y ~ {term}", study).recipe
    with pytest.raises(FormulaError, match="depends on the other rows"):
        recipe.build(study[:5])


def test_patsys_transforms_in_scope_still_remember(study, design):
    recipe = design("y ~ center(age)", study, context={"center": patsy.center}).recipe
    assert_allclose(recipe.build({"age": [0.0]}).exog[0, 1], -study.age.mean())


def test_offsets_weights_and_the_response_are_read_again(study, design):
    options = {"binomial": True, "event": "F", "exposure": "w", "freq_weights": "site"}
    recipe = from_json(as_json(design("sex ~ hand", study, **options).recipe))
    new = study[(study.sex == "F") & (study.hand != "both")].assign(w=np.e)
    built = recipe.build(new, response=True)
    assert built.endog.all() and not built.exog[:, 2].any()
    assert_allclose(built.offset, 1)
    assert_array_equal(built.freq_weights, new.site)
    assert (recipe.build(new.drop(columns=["sex", "site"])).freq_weights == 1).all()
    from_array = design("y ~ 1", study, offset=study.w).recipe
    assert_array_equal(from_array.build(new, offset=new.age).offset, new.age)
    with pytest.raises(InputError, match="Pass offset="):
        from_array.build(new)


REFUSED = [
    "print(age)",
    "I(age.mean())",
    "np.load('absent.npy')",
    "np.random.rand(3)",
    "I([a for a in age])",
    "I((lambda: age)())",
    "Q(print(1))",
    "I(age * 9 ** 9 ** 9)",
    "I('a' * 99)",
    "poly(age, 10 ** 9)",
    "bs(age, df=site)",
    "center(age, _state={})",
    "tucker(img, ranks=print(1))",
    "os.tucker(img, 1)",
]


@pytest.mark.parametrize("term", REFUSED)
def test_untrusted_formulas_are_refused_with_nothing_run(study, design, term, capsys):
    with pytest.raises(FormulaError, match="is not allowed"):
        design(f"y ~ age + {term}", study, trusted=False)
    for place in ("formula", "factor"):
        state = write(design("y ~ log(age)", study).recipe)
        if place == "formula":
            state["formula"] = f"{term} ~ age"
        else:
            state["codings"][0]["transform"]["factor"]["text"] = term
        with pytest.raises(FormulaError, match="is not allowed"):
            read(state)
    assert not capsys.readouterr().out


def test_untrusted_formulas_keep_the_known_functions_and_lose_the_scope(study, design):
    formula = "y ~ np.log(age) + C(hand, contr.sum) + I(w ** -2) + cp(img, 1, penalty=ridge(1))"
    assert_array_equal(design(formula, study, trusted=False).exog, design(formula, study).exog)
    with pytest.raises(FormulaError, match="'z' in the formula is not a column"):
        design("y ~ z", study, context={"z": study.w}, trusted=False)
    with pytest.raises(FormulaError, match="arithmetic needs numbers"):
        design("y ~ I(sex * 3)", study, trusted=False)


def test_damaged_states(study, design):
    state = write(design("y ~ sex", study).recipe)
    for key in state:
        with pytest.raises(ModelFileError, match="damaged"):
            read({k: v for k, v in state.items() if k != key})
    state["codings"][0]["levels"].append("X")
    with pytest.raises(ModelFileError, match="contrasts do not match"):
        read(state)
