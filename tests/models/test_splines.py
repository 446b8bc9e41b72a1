"""Penalised and natural splines, beside mgcv's and R's stored answers."""

import json

import numpy as np
import pytest
from smooth_studies import ANSWERS, NEW_YEARS, curved_study
from studies import assert_close, fit, warned

import tensorglm as tg
from tensorglm._fitting import RestrictedLikelihood

R = json.loads(ANSWERS.read_text())
DATA = curved_study()
NEW = DATA[:5].assign(years=NEW_YEARS)


def spline_df(result):
    line = next(line for line in str(result.summary()).splitlines() if line.startswith("s(years"))
    return float(line.split()[-2])


@pytest.mark.parametrize(
    ("name", "formula", "family"),
    [
        ("gaussian", "bent ~ v0 + s(years)", "gaussian"),
        ("binomial", "ill ~ v0 + s(years)", "binomial"),
        ("two", "bent ~ v0 + s(years, k=7) + s(age)", "gaussian"),
        ("levels", "bent ~ v0 + group + s(years, by=group)", "gaussian"),
        ("number", "bent ~ v0 + s(years, by=age)", "gaussian"),
        ("sites", "I(bent + y) ~ v0 + s(years) + (1 | site)", "gaussian"),
    ],
)
def test_a_spline_agrees_with_mgcv(name, formula, family):
    ours = fit(formula, DATA, family)
    predicted = ours.get_prediction(NEW, which="linear")
    assert ours.converged
    assert_close(predicted.predicted_mean, R[f"{name}.eta"], 3e-4)
    assert_close(predicted.se_mean, R[f"{name}.se"], 1e-3)
    assert_close([ours.params["v0"], ours.bse["v0"]], R[f"{name}.v0"], 1e-4)
    assert spline_df(ours) == pytest.approx(R[f"{name}.df"][0], abs=0.011)


def test_a_natural_spline_has_the_columns_of_r():
    ours = fit("bent ~ ns(years, df=4)", DATA)
    assert_close(ours.params, R["ns.params"], 1e-9)
    assert_close(ours.predict(NEW), R["ns.eta"], 1e-9)


@pytest.mark.parametrize("spline", ["s(years)", "ns(years, df=4)"])
def test_the_outer_knots_are_round_and_move_the_fit_little(spline):
    days = DATA.assign(years=365.0 * DATA["years"])
    ours, other = (fit(f"bent ~ {spline}", data) for data in (DATA, days))
    knots = [each._record.recipe.predictors[0].state[0]["knots"] for each in (ours, other)]
    assert [list(each[[0, -1]]) for each in knots] == [[20, 80], [6000, 30000]]
    assert_close(other.fittedvalues, ours.fittedvalues, 0.05)


def test_a_spline_does_not_depend_on_units_or_origin():
    moved = DATA.assign(years=1e6 + 100.0 * DATA["years"], bent=DATA["bent"] / 1e4)
    one, other = (fit("bent ~ s(years) + tucker(img, 1)", data) for data in (DATA, moved))
    assert_close(1e4 * other.fittedvalues, one.fittedvalues, 1e-4)
    pvalues = [np.log(each.partial_test("s(years)").pvalue) for each in (one, other)]
    assert_close(*pvalues, 1e-4)


def test_every_way_of_solving_keeps_the_penalty():
    expected = fit("bent ~ s(years) + v0 + v1 + v2 + v3", DATA).fittedvalues
    for term, options in [
        ("'full'", {}),
        ("'full', penalty=ridge(1e-9)", {}),
        ("'full', penalty=lasso(1e-9)", {}),
    ]:
        found = fit(f"bent ~ s(years) + tucker(img, {term})", DATA, **options)
        assert_close(found.fittedvalues, expected, 2e-3)
    scoring, block = (
        fit("bent ~ s(years) + tucker(img, 1)", DATA, method=method, tol=1e-12)
        for method in ("scoring", "block")
    )
    assert_close(block.fittedvalues, scoring.fittedvalues, 1e-4)


def test_tests_beside_a_spline_leave_its_columns_unpenalised():
    data = DATA.assign(
        **{f"c{i}": c for i, c in enumerate(tg.glm("y ~ 0 + s(years)", DATA).exog.T.values)}
    )
    columns = " + ".join(f"c{i}" for i in range(9))
    ours, plain = (
        fit(f"ill ~ age + {right} + tucker(img, 1)", data, "binomial")
        for right in ("s(years)", columns)
    )
    assert ours.partial_test("age").pvalue == pytest.approx(plain.partial_test("age").pvalue)
    assert ours.term_test().statistic == pytest.approx(plain.term_test().statistic)


def test_the_summary_has_one_row_for_a_spline():
    result = fit("bent ~ v0 + s(years) + s(age)", DATA)
    rows = [line.split() for line in str(result.summary()).splitlines() if line.startswith("s(")]
    assert [row[:2] for row in rows] == [["s(years)", "9"], ["s(age)", "9"]]
    assert (
        result.partial_test("s(years)").pvalue < 1e-6 < 0.05 < result.partial_test("s(age)").pvalue
    )


def test_wald_tests_beside_a_spline_have_the_residual_degrees_of_freedom():
    result = fit("bent ~ v0 + s(years)", DATA)
    table = result.wald_test_terms()
    assert_close(table["df_denom"][:2], [result.df_resid] * 2)
    assert table.loc["s(years)", "pvalue"] < 1e-10


def test_the_restricted_likelihood_keeps_its_digits_where_a_curve_becomes_straight():
    iterate = fit("bent ~ s(years)", DATA)._analysis.sample().fit.solution.iterate
    criterion = RestrictedLikelihood(iterate, quasi=False)
    values = [criterion(np.array([step * 1e-8])) for step in range(1, 8)]
    assert np.abs(np.diff(values, 2)).max() < 1e-10


def test_few_distinct_values_give_fewer_knots():
    assert len(fit("growth ~ s(time)", DATA).params) == 4


def test_a_spline_of_an_expression_that_looks_at_other_rows():
    ours = fit("bent ~ s(years - years.min())", DATA)
    assert_close(ours.fittedvalues, fit("bent ~ s(years)", DATA).fittedvalues)


def test_frequency_weights_are_copies_of_rows():
    weighted = fit("bent ~ s(years)", DATA, model={"freq_weights": "copies"})
    copied = fit("bent ~ s(years)", DATA.loc[DATA.index.repeat(DATA["copies"])].reset_index())
    assert_close(weighted.predict(NEW), copied.predict(NEW), 1e-5)


def test_a_function_of_the_caller_keeps_its_name():
    def s(values):
        return values**2

    ours = tg.glm("bent ~ s(years)", DATA).fit()
    assert_close(ours.params, fit("bent ~ I(years ** 2)", DATA).params)


@pytest.mark.parametrize(
    ("right", "words"),
    [
        ("s(years):sex", "stand by itself"),
        ("s(years) * group", "stand by itself"),
        ("s(years) + s(years):tucker(img, 1)", "stand by itself"),
        ("I(s(years))", "stand by itself"),
        ("s(sex)", "three distinct"),
        ("s(group)", "by="),
        ("s(years, k=2)", "from 3 to"),
        ("ns(years)", "df or knots"),
        ("ns(time, df=9)", "Use fewer"),
    ],
)
def test_a_spline_that_cannot_be_made_is_refused(right, words):
    with pytest.raises(tg.FormulaError, match=words):
        fit(f"bent ~ {right}", DATA)


def test_new_data_and_other_splines_get_advice():
    with pytest.raises(tg.FormulaError, match="without the level 'x'"):
        fit("bent ~ s(years, by=group)", DATA).predict(NEW.assign(group="x"))
    with pytest.raises(tg.FormulaError, match=r"wider bounds, or with ns\(\)"):
        fit("bent ~ bs(years, df=4)", DATA).predict(NEW)
    assert warned(fit("bent ~ cr(years, df=4)", DATA), 'constraints="center"')
    assert not fit('bent ~ cr(years, df=4, constraints="center")', DATA).warnings
