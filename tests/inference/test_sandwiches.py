"""HC3 against statsmodels, and CR2 against the answers that club_sandwich.R stored."""

import json
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from studies import assert_close, fit, simulate

import tensorglm as tg
from tensorglm._inference import satterthwaite

pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.TensorGLMWarning")
STORED = json.loads(Path(__file__).with_name("club_sandwich.json").read_text())
DATA = {name: np.array(values) for name, values in STORED["data"].items()}
BY_SITE = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}


@pytest.mark.parametrize("weighted", [False, True])
def test_hc3_is_that_of_least_squares(weighted):
    weights = 1 + weighted * DATA["age"] ** 2
    exog = np.column_stack([np.ones(80), DATA["policy"], DATA["age"]])
    theirs = sm.WLS(DATA["y"], exog, weights).fit(cov_type="HC3", use_t=True)
    ours = fit("y ~ policy + age", DATA, model={"var_weights": weights}, cov_type="HC3")
    assert_close(ours.cov_params(), theirs.cov_params(), 1e-9)
    assert_close(ours.pvalues, theirs.pvalues, 1e-9)


def test_cr2_and_its_degrees_of_freedom_are_those_of_club_sandwich():
    result, theirs = fit("y ~ policy + age", DATA, **BY_SITE), STORED["gaussian"]
    assert_close(np.ravel(result.cov_params()), theirs["cov"], 1e-9)
    assert_close(result.t_test(np.eye(3)).df_denom, theirs["exchangeable"], 1e-9)
    assert_close(result.pvalues, 2 * stats.t.sf(abs(result.tvalues), theirs["exchangeable"]))


def test_without_a_shared_variance_they_are_bell_and_mccaffreys(monkeypatch):
    monkeypatch.setattr(satterthwaite, "_components", lambda *_: (1.0, 0.0))
    dfs = fit("y ~ policy + age", DATA, **BY_SITE).t_test(np.eye(3)).df_denom
    assert_close(dfs, STORED["gaussian"]["independent"], 1e-9)


def test_a_file_keeps_each_coefficients_degrees_of_freedom(tmp_path):
    data = simulate(80, (4, 3), 1) | {name: DATA[name] for name in ("site", "policy")}
    result = fit("y ~ policy + age + tucker(img, 1)", data, **BY_SITE)
    result.save(tmp_path / "model.tgm")
    loaded, own = tg.load(tmp_path / "model.tgm"), result.t_test(np.eye(3)).df_denom
    assert len(set(own.round(2))) == 3
    assert_close(loaded.t_test(np.eye(3)).df_denom, own)
    assert_close(loaded.conf_int(), result.conf_int())
    assert loaded.t_test("policy = age").df_denom == pytest.approx(min(own[1:]))
