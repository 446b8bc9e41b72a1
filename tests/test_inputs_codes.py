"""Codes, labels and levels mean in the fit what they meant to whoever typed them."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import StratifiedKFold

import tensorglm as tg

pytestmark = pytest.mark.filterwarnings("error::tensorglm.DataWarning")

rng = np.random.default_rng(0)
N = 120
X = rng.normal(size=N)
GRADE = np.digitize(X + rng.logistic(size=N), [-1, 0, 1]) + 1.0
STUDY = pd.DataFrame({"x": X, "grade": GRADE, "time": np.ceil(rng.uniform(0, 8, N)) / 10})
STUDY["event"] = rng.random(N) < 0.6
SCALE = {1: "none", 2: "mild", 3: "moderate", 4: "severe"}
SKIPPED = np.argsort(X)[:9]


def fit(formula, table, family="gaussian", **options):
    return tg.glm(formula, table, family, **options).fit()


@pytest.fixture(params=[pyreadstat.write_dta, pyreadstat.write_sav])
def labelled(request, tmp_path):
    def labelled(codes, labels, odd=None, **options):
        table = STUDY.assign(v=np.resize(codes, N).astype(float), event=1.0 * STUDY.event)
        if odd is not None:
            table.loc[SKIPPED, "v"] = odd
        request.param(table, tmp_path / "t", variable_value_labels={"v": labels})
        return tg.read_table(tmp_path / "t", **options)

    return labelled


@pytest.mark.parametrize(
    "code, label",
    [(9, "Don't know"), (0, "Refused"), (5, "5. Don\u2019t know / no answer"), (-1, "NOT DONE")],
)
def test_a_non_answer_is_no_grade_and_no_score(labelled, code, label):
    answered = STUDY.drop(SKIPPED)
    with pytest.warns(tg.DataWarning, match=f"'v' holds {code} .* 9 row.*kept as a level"):
        table = labelled(GRADE, {**SCALE, code: label}, code)
    with pytest.warns(tg.DataWarning, match="no grade, so it counts as missing"):
        graded = fit("v ~ x", table, "ordinal")
    assert graded.dropped == {"no answer in v": 9}
    assert_allclose(graded.predict() + 1, fit("grade ~ x", answered, "ordinal").predict())
    assert fit("x ~ v", table).nobs == N
    with pytest.raises(tg.InputError, match="has no rank"):
        fit("x ~ I(v > 'mild')", table)
    with pytest.warns(tg.DataWarning, match=f"'v' holds {code} .* read as missing"):
        table = labelled(GRADE, {code: label}, code)
    assert_allclose(fit("x ~ v", table).params, fit("x ~ grade", answered).params)
    assert labelled(GRADE, {code: label}, code, recode={"v": {code: 0}}).v.notna().all()


@pytest.mark.parametrize("code, labels", [(98, {}), (50, {}), (-3, {}), (9, SCALE), (-8, SCALE)])
def test_a_code_off_the_scale_is_named_in_any_language(labelled, code, labels):
    with pytest.warns(tg.DataWarning, match=f"{code} .'weet niet'.*missing="):
        labelled(GRADE, {**labels, code: "weet niet"}, code)
    assert labelled(GRADE, {**labels, code: "weet niet"}, code, missing=[code]).v.count() == N - 9


@pytest.mark.parametrize(
    "codes, labels",
    [
        (range(11), {0: "no pain", 10: "worst pain"}),
        (range(-3, 4), {-3: "declining", 3: "improving"}),
        (range(60, 91), {90: "90 or older"}),
        (range(3), {0: "Answers both", 1: "Known diabetic", 2: "Missing teeth"}),
        (range(1, 10), {i: f"step {i}" for i in range(1, 10)}),
        (range(1, 5), {1: "never", 2: " ", 3: " ", 4: "always"}),
        (range(1, 5), {1: "low", 2: "low", 3: "high", 4: "high"}),
    ],
)
def test_answers_stay_and_different_codes_stay_different(labelled, codes, labels):
    column = labelled(codes, labels).v
    assert column.count() == N and column.nunique() == len(codes)


def test_yes_is_the_event_in_either_order(labelled):
    table, expected = labelled(2 - (GRADE > 2), {1: "Yes", 2: "No"}), STUDY.assign(v=GRADE > 2)
    expected = fit("v ~ x", expected, "binomial").params
    with pytest.warns(tg.DataWarning, match="taken to be 'Yes'.*event='No'"):
        assert_allclose(fit("v ~ x", table, "binomial").params, expected)
    assert_allclose(fit("v ~ x", table, "binomial", event="No").params, -expected)
    assert_allclose(fit("C(v, levels=['No', 'Yes']) ~ x", table, "binomial").params, expected)


@pytest.mark.parametrize("labels", [("Dead", "Alive"), ("Case", "Control"), ("Ill", "Not ill")])
def test_an_unlikely_event_is_asked_about(labelled, labels):
    table = labelled(2 - (GRADE > 2), dict(enumerate(labels, 1)))
    with pytest.warns(tg.DataWarning, match=f"event='{labels[1]}' or event='{labels[0]}'"):
        fit("v ~ x", table, "binomial")


@pytest.mark.parametrize(
    "term", ["v == 1", "0 != v", "v.isin([1, 2])", "np.isin(v, codes)", "(v == 1) | (x > 0)"]
)
def test_labels_are_not_compared_with_their_codes(labelled, term):
    table = labelled(STUDY.event, {0: "censored", 1: "dead"})
    for formula, family in ((f"x ~ I({term})", "gaussian"), (f"Surv(time, {term}) ~ x", "cox")):
        with pytest.raises(tg.FormulaError, match="'censored', 'dead'.*not with its code"):
            tg.glm(formula, {**dict(table.items()), "codes": [1]}, family)


def test_codes_are_not_compared_with_their_labels(labelled):
    with pytest.raises(tg.FormulaError, match="holds numbers, with the text 'none'"):
        tg.glm("x ~ I(v != 'none')", labelled(GRADE, {1: "none"}))


def test_a_cox_summary_counts_its_events(labelled):
    table, events = labelled(STUDY.event, {0: "censored", 1: "dead"}), STUDY.event.sum()
    summary = fit("Surv(time, v == 'dead') ~ x", table, "cox").summary()
    assert f"{events} events and {N - events} censored" in str(summary)
    with pytest.warns(tg.DataWarning, match="'Censored', which is not one of its levels"):
        fit("Surv(time, v != 'Censored') ~ x", table, "cox")


@pytest.mark.parametrize("odd", ["ST MALO", "St Malo ", "St. Malo", "St-Malo", "St\xa0Ma\u0301lo"])
def test_one_level_spelt_in_two_ways_is_named(odd):
    table = STUDY.assign(site=[odd, *np.resize(["St Malo", "Brest"], N - 1)])
    clean = fit("x ~ (1 | site)", table[1:])
    for attempt in (
        lambda: tg.glm("x ~ site", table),
        lambda: tg.glm("x ~ I(site == 'St Malo')", table),
        lambda: tg.glm("x ~ (1 | site)", table),
        lambda: tg.glm("site ~ x", table, "binomial"),
        lambda: tg.glm("Surv(time, event) ~ x + strata(site)", table, "cox"),
        lambda: tg.glm("x ~ 1", table).fit(cov_type="cluster", cov_kwds={"groups": "site"}),
        lambda: clean.predict(table[:1]),
    ):
        with pytest.raises(tg.DataWarning, match="different levels") as caught:
            attempt()
        assert repr(odd) in str(caught.value) and "'St Malo'" in str(caught.value)


def test_levels_that_only_look_alike():
    levels = ["A+", "A-", "AA", "Aa", "aa", "dose 1.5", "dose 15", "arm 1 2", "arm 12"]
    assert len(fit("x ~ g", STUDY.assign(g=np.resize(levels, N))).params) == len(levels)
    with pytest.warns(tg.DataWarning, match=r"'Zu\\u0308rich' and 'Z\\xfcrich'"):
        tg.glm("x ~ g", STUDY.assign(g=np.resize(["Z\xfcrich", "Zu\u0308rich"], N)))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_times_that_differ_by_rounding_are_tied(unit):
    entry = np.random.default_rng(1).uniform(40, 90, N)
    table = STUDY.assign(computed=unit * ((entry + STUDY.time) - entry))
    exact, found = (fit(f"Surv({t}, event) ~ x", table, "cox") for t in ("time", "computed"))
    assert_allclose(found.params, exact.params)
    times = np.unique(STUDY.time)
    assert_allclose(found.survival(table, unit * times), exact.survival(table, times))


@pytest.mark.parametrize("absent", [0, 2, 4])
@pytest.mark.parametrize("left", ["word", "C(text, levels=['a', 'b', 'c', 'd', 'e'])"])
def test_a_level_that_nobody_has_keeps_its_place(absent, left, tmp_path):
    codes = np.delete(np.arange(5), absent)[GRADE.astype(int) - 1]
    table = STUDY.assign(code=codes, img=list(np.random.default_rng(1).normal(size=(N, 2))))
    table["word"] = pd.Categorical.from_codes(codes, list("abcde"), ordered=True)
    table["text"] = table.word.astype(str)
    models = [tg.glm(f"{y} ~ x + tucker(img, 1)", table, "ordinal") for y in (left, "code")]
    found, expected = (model.fit() for model in models)
    assert_allclose(found.predict(), expected.predict())
    assert_allclose(found.thresholds, expected.thresholds)
    assert not found.predict(which="prob").iloc[:, absent].any()
    found.save(tmp_path / "m.tgm")
    assert_allclose(tg.load(tmp_path / "m.tgm").predict(table), expected.predict())
    assert_allclose(*(model.cross_validate(3).scores for model in models))


def test_splitters_get_the_events_and_repeated_rows_are_not_lost():
    class Recording(StratifiedKFold):
        def split(self, X, y):
            targets.append(y)
            return super().split(X, y)

    targets, table = (
        [],
        STUDY.assign(img=list(np.random.default_rng(1).normal(size=(N, 3)) + X[:, None])),
    )
    model = tg.glm("Surv(time, event) ~ tucker(img, 1, penalty=ridge())", table, "cox")
    model.cross_validate(Recording(2), tune="bic")
    model.fit(tune=Recording(2))
    assert len(targets) > 1 and all(np.array_equal(each, STUDY.event) for each in targets)
    model = tg.glm("x ~ tucker(img, 'full', penalty=ridge())", table)
    once, often = ([(np.r_[:20, np.full(k, 3)], np.r_[20:N])] for k in (0, 50))
    with pytest.raises(tg.InputError, match="row 3 more than once"):
        model.cross_validate(often)
    assert not np.allclose(model.fit(tune=once).params, model.fit(tune=often).params)
