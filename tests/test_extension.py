"""A structure, a penalty and a likelihood from outside the package, each registered in one line."""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy.linalg
import statsmodels.api as sm
from scipy import optimize
from studies import assert_close, fit, fit_term, flat, simulate

import tensorglm as tg
from tensorglm._fitting.information import ParameterSystem, SubjectSystem
from tensorglm._likelihoods import FAMILIES, Family, Likelihood, Weight, Working
from tensorglm._penalties import PENALTIES
from tensorglm._structures import STRUCTURES, LinearStructure, Point


@dataclass(frozen=True)
class Diagonal(LinearStructure):
    """Matrices that are zero off the diagonal."""

    kind = "diagonal"
    size = property(lambda self: self.shape[0])

    def differential(self, point, changes):
        return changes[:, :, None] * np.eye(self.size)

    def truncate(self, array):
        return Point(np.diag(array), ())


def test_a_new_structure(monkeypatch, tmp_path):
    monkeypatch.setitem(STRUCTURES, "diagonal", Diagonal)
    data = simulate(shape=(4, 4))
    result = fit_term(data, tg.TensorTerm("diagonal", data["img"], (4, 4), name="img"))
    columns = [np.ones(300), data["age"], np.einsum("nii->ni", data["img"])]
    expected = sm.OLS(data["y"], np.column_stack(columns)).fit()
    result.save(tmp_path / "model")
    for each in (result, tg.load(tmp_path / "model")):
        assert_close(each.params, expected.params)
        assert_close(np.diag(each.tensors["img"].bse), expected.bse[2:])
        assert "diagonal (4,4)" in str(each.summary())
        assert each.term_test().pvalue < 0.05
        assert_close(
            each.predict(data | {"exog": np.column_stack(columns[:2])}), expected.fittedvalues
        )


@dataclass(frozen=True, repr=False)
class Quartic(tg.Penalty):
    _name = "quartic"
    _power = 4

    def _unit_value(self, t, alpha):
        return alpha * t**4

    def _unit_slope(self, t, alpha):
        return 4 * alpha * t**3

    def _unit_curvature(self, t, alpha):
        return 12 * alpha * t**2

    def _unit_minimiser(self, z, h, alpha):
        return optimize.brentq(lambda t: h * (t - z) + 4 * alpha * t**3, 0, z) if z else 0.0


def test_a_new_penalty(monkeypatch, tmp_path):
    monkeypatch.setitem(PENALTIES, "quartic", lambda alpha=None: Quartic(alpha, None))
    data = simulate(shape=(3, 2))
    formula = "y ~ tucker(img, 'full', penalty=quartic(0.2))"
    result = fit(formula, data, model={"trusted": False}, tol=1e-14)

    def objective(params):
        residuals = data["y"] - params[0] - flat(data["img"]) @ params[1:]
        return np.mean(residuals**2) / 2 + 0.2 * np.sum(params[1:] ** 4)

    assert_close(result.params, optimize.minimize(objective, np.zeros(7), tol=1e-12).x, 1e-5)
    result.save(tmp_path / "model")
    loaded = tg.load(tmp_path / "model")
    assert loaded.tensors["img"].penalty == result.tensors["img"].penalty
    assert loaded.term_test().pvalue == result.term_test().pvalue < 0.05


def correlation(n):
    return scipy.linalg.toeplitz(0.7 ** np.arange(n))


class DenseWeight(Weight):
    diagonal = property(lambda self: np.square(self.factor).sum(axis=0))

    def __init__(self, factor):
        self.factor = factor

    def root(self, matrix):
        return self.factor @ matrix

    def root_transposed(self, matrix):
        return self.factor.T @ matrix

    def whitened(self, score):
        return np.linalg.solve(self.factor.T, score)


class CorrelatedLikelihood(Likelihood):
    def working(self, eta):
        weight = DenseWeight(np.linalg.inv(np.linalg.cholesky(correlation(len(self)))))
        residuals = self.y - self.offset - eta
        score = weight.times(residuals)
        return Working(residuals @ score, score, weight)

    def loglike(self, eta, scale):
        spread = np.linalg.slogdet(2 * np.pi * scale * correlation(len(self)))[1]
        return -(self.working(eta).deviance / scale + spread) / 2


class Correlated(Family):
    name = "Correlated Gaussian"
    canonical = least_squares = True

    def likelihood(self, *columns):
        return CorrelatedLikelihood(self, *columns)


@pytest.fixture
def series(monkeypatch):
    monkeypatch.setitem(FAMILIES, "correlated", Correlated)
    data = simulate(n=90, shape=(4, 3), ranks=1)
    noise = np.linalg.cholesky(correlation(90)) @ np.random.default_rng(5).standard_normal(90)
    return data | {"y": data["y"] + 2 * noise}


def test_a_new_likelihood_gives_generalised_least_squares(series):
    result = fit("y ~ age + tucker(img, 'full')", series, "correlated")
    design = np.column_stack([np.ones(90), series["age"], flat(series["img"])])
    expected = sm.GLS(series["y"], design, correlation(90)).fit()
    for name in ("params", "bse", "pvalues", "llf", "scale"):
        assert_close(getattr(result, name), getattr(expected, name))


def test_a_new_likelihood_is_saved_by_its_name(series, tmp_path, monkeypatch):
    result = fit("y ~ age + tucker(img, 1)", series, "correlated")
    result.save(tmp_path / "model")
    loaded = tg.load(tmp_path / "model")
    assert str(loaded.summary()) == str(result.summary())
    assert_close(loaded.predict(series), result.fittedvalues)
    monkeypatch.delitem(FAMILIES, "correlated")
    with pytest.raises(tg.ModelFileError, match="not known"):
        tg.load(tmp_path / "model")
    with pytest.raises(tg.InputError, match="cannot be saved"):
        result.save(tmp_path / "other")


@pytest.mark.parametrize("term", ["1", "'full', penalty=lasso(0.05)", "2, penalty=ridge(0.3)"])
def test_a_new_likelihood_equals_least_squares_on_whitened_rows(series, term):
    whiten = np.linalg.inv(np.linalg.cholesky(correlation(90)))
    white = {k: np.tensordot(whiten, series[k], 1) for k in ("y", "age", "img")}
    white["one"] = whiten.sum(axis=1)
    result = fit(f"y ~ age + tucker(img, {term})", series, "correlated", tol=1e-14)
    expected = fit(f"y ~ 0 + one + age + tucker(img, {term})", white, tol=1e-14)
    assert_close(result.tensors["img"].coef, expected.tensors["img"].coef, 1e-5)
    assert_close(result.tensors["img"].bse, expected.tensors["img"].bse, 1e-5)
    assert result.term_test().pvalue == expected.term_test().pvalue


def test_both_systems_solve_and_give_determinants_and_leverages():
    rng = np.random.default_rng(0)
    design, factor, right = rng.normal(size=(9, 14)), rng.normal(size=(9, 9)), rng.normal(size=14)
    ridge, weight = np.r_[0, 0, rng.uniform(1, 2, 12)], DenseWeight(factor)
    fisher = design.T @ factor.T @ factor @ design
    inverse = np.linalg.inv(fisher + np.diag(ridge))
    for system in (
        SubjectSystem(design, weight, ridge),
        ParameterSystem(design, weight, ridge, fisher, rng.uniform(1, 2, 14), lambda: fisher),
    ):
        assert_close(system.solve(right), inverse @ right)
        assert_close(system.log_determinant(), -np.linalg.slogdet(inverse)[1])
        assert_close(system.leverages(), np.diag(inverse @ fisher))
        assert_close(system.hat_values(), np.diag(factor @ design @ inverse @ design.T @ factor.T))
