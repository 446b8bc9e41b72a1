"""What spares a large fit its time must leave its optimum as it is."""

import numpy as np
import pytest
from studies import assert_close, flat

import tensorglm as tg
from tensorglm._fitting import steps

pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.TensorGLMWarning")


def study(weights, seed=0, shape=(9, 10, 8), n=500):
    """Components of these sizes, and noise with an SD of 0.1."""
    rng = np.random.default_rng(seed)
    factors = [np.linalg.qr(rng.normal(size=(p, len(weights))))[0] for p in shape]
    coef, x = np.einsum("r,ir,jr,kr->ijk", weights, *factors), rng.normal(size=(n, *shape))
    return {"img": x, "y": flat(x) @ coef.ravel() + 0.1 * rng.normal(size=n)}, coef


@pytest.mark.parametrize("case", ["plain", "huge", "uneven", "binomial", "cox"])
@pytest.mark.parametrize("term", ["tucker(img, 2)", "cp(img, 2)"])
def test_rough_steps_reach_the_same_optimum(term, case, monkeypatch):
    data, _ = study([1.0, 0.7])
    formula, family, noise = f"y ~ {term}", "gaussian", np.random.default_rng(1).random(500)
    if case == "huge":
        data = {"img": data["img"] * 1e30, "y": data["y"] * 1e-20}
    elif case == "uneven":  # too ill conditioned for single precision
        units = np.geomspace(1, 1e-4, 8)
        data["img"] = data["img"] * units
    elif case == "binomial":
        data["y"], family = noise < 1 / (1 + np.exp(-2 * data["y"])), case
    elif case == "cox":
        data |= {"y": -np.log(noise) / np.exp(data["y"]), "event": np.ones(500)}
        formula, family = f"Surv(y, event) ~ {term}", case
    exact = tg.glm(formula, data, family).fit(n_starts=1, tol=1e-12)
    monkeypatch.setattr(steps, "_ROUGH_FLOPS", 0)
    rough = tg.glm(formula, data, family).fit(n_starts=1)
    assert rough.converged
    assert rough.deviance == pytest.approx(exact.deviance, rel=1e-9, abs=0)
    assert_close(rough.tensors["img"].bse, exact.tensors["img"].bse, 1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_grown_start_finds_a_component_far_smaller_than_the_others(seed):
    data, coef = study([10.0, 3.0, 1.0, 0.15], seed)
    model = tg.glm("y ~ cp(img, 4)", data)
    result = model.fit(n_starts=1)
    assert result.deviance == pytest.approx(model.fit(start={"img": coef}).deviance, rel=1e-7)
    assert np.linalg.norm(result.tensors["img"].coef - coef) < 0.075


def test_the_other_peaks_of_noise_are_tried():
    gains = []
    for seed in range(5):
        model = tg.glm("y ~ cp(img, 2)", study([1.0], seed)[0])
        found = model.fit().deviance
        gains.append(1 - found / model.fit(n_starts=1).deviance)
        assert found < (1 + 1e-6) * model.fit(n_starts=6).deviance
    assert min(gains) > -1e-8 and max(gains) > 1e-3


def test_a_step_that_is_judged_by_its_predictor_is_judged_as_by_its_design(monkeypatch):
    model, verdicts = tg.glm("y ~ cp(img, 4)", study([1.0, 0.7])[0]), []
    judge = steps._clearly_rises

    def checked(iterate, step):
        verdicts.append((judge(iterate, step), iterate.moved(step).objective > iterate.objective))
        return verdicts[-1][0]

    monkeypatch.setattr(steps, "_ROUGH_FLOPS", 0)
    monkeypatch.setattr(steps, "_clearly_rises", checked)
    model.fit(n_starts=2, maxiter=15)
    assert set(verdicts) == {(True, True), (False, False)}
