"""Every transform and contrast that formulaic offers is fitted, compared, saved and repeated."""

import formulaic
import numpy as np
import pytest
import statsmodels.api as sm
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import ContrastsRegistry
from numpy.testing import assert_allclose, assert_array_equal

import tensorglm as tg

CONTRASTS = [name for name in vars(ContrastsRegistry) if not name.startswith("_")]
USES = {
    "np": ["np.sqrt(w)"],
    "bs": ["bs(w, df=4)", "bs(w, knots=[1.5], degree=1, extrapolation='clip')"],
    **{name: [f"{name}(w, df=3, constraints='center')"] for name in ("cc", "cr", "cs")},
    "poly": ["poly(w, 2)", "poly(w, degree=2, raw=True)"],
    "lag": ["lag(w)", "np.log(lag(w, -2))", "I(w - lag(w, offset=3))"],
    "hashed": ["hashed(hand, levels=2, spans_intercept=True)"],
    "Q": ["Q('w')"],
    "C": ["C(site)", "C(hand, spans_intercept=False):w", "C(hand, levels=['R', 'L', 'both'])"],
    "contr": [
        f"C(hand, contr.{name}{'([[1], [0], [2]])' if name == 'custom' else ''})"
        for name in CONTRASTS
    ],
    **{name: [f"C(hand, {name})"] for name in ("Poly", "Sum", "Helmert", "Diff")},
    "Treatment": ["C(hand, Treatment('R'))"],
}


@pytest.mark.parametrize("term", [t for name in TRANSFORMS for t in USES.get(name, [f"{name}(w)"])])
def test_every_transform(study, term, tmp_path):
    # formulaic's own exp10 raises to the tenth power.
    matrix = formulaic.model_matrix(term.replace("exp10(w)", "I(10 ** w)"), study)
    expected = sm.OLS(study.y[matrix.index], matrix.to_numpy(dtype=float)).fit()
    result = tg.glm(f"y ~ {term}", study, trusted=False).fit()
    assert_allclose(result.params, expected.params, rtol=1e-6, atol=1e-10)
    if "exp10" not in term:
        assert list(result.params.index) == list(matrix.columns)
    null = tg.glm("y ~ 1", study.loc[matrix.index]).fit()
    assert_allclose(result.compare_lr_test(null).pvalue, expected.f_pvalue, rtol=1e-6)
    result.save(tmp_path / "model.tgm")
    predicted = tg.load(tmp_path / "model.tgm").predict(study)
    assert_allclose(predicted, expected.fittedvalues.reindex(study.index), atol=1e-8)


def test_categories_that_do_not_span_the_intercept_keep_every_column(study, design):
    built = design("y ~ C(sex, spans_intercept=False) + hashed(site, 100)", study)
    assert built.exog.shape == (40, 1 + 2 + 4)
    assert_array_equal(built.recipe.build(study.astype({"site": float})).exog, built.exog)


def test_a_lag_counts_rows_of_the_table_and_not_rows_in_use(study, design):
    study.loc[103, "y"] = np.nan
    built = design("y ~ lag(w)", study)
    assert built.dropped == {"missing y": 1, "missing lag(w, 1)": 1}
    assert_array_equal(built.exog[:, 1], study.w.shift()[built.index])
    with pytest.raises(tg.FormulaError, match="lag takes a column"):
        design("y ~ lag(w * 2)", study)
    own = design("y ~ lag(w * 2)", study, context={"lag": lambda x: x + 1})
    assert_array_equal(own.exog[:, 1], 2 * study.w[own.index] + 1)


@pytest.mark.parametrize("low, high", [(1, 2), (-1, 1), (0, 2)])
def test_a_response_with_other_codes_asks_for_the_event(study, design, low, high):
    study["y"] = np.where(study.ill, high, low)
    with pytest.raises(tg.InputError, match=f"coded {low} and {high}.*event={high} or event={low}"):
        design("y ~ age", study, binomial=True)
    assert_array_equal(design("y ~ age", study, binomial=True, event=low).endog, ~study.ill)
