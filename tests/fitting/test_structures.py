import numpy as np
import pytest
from studies import assert_close, fit, fit_term, flat, simulate, warned

import tensorglm as tg
from tensorglm._structures import build_structure


@pytest.mark.parametrize(
    "shape, ranks, tucker, cp",
    [
        ((16,) * 3, (5, 3, 3), 178, 230),
        ((16,) * 3, (8, 4, 4), 288, 368),
        ((16,) * 3, (10, 5, 5), 420, 460),
        ((32,) * 3, (5, 3, 3), 354, 470),
        ((32,) * 3, (8, 4, 4), 544, 752),
        ((32,) * 3, (10, 5, 5), 740, 940),
        ((12, 14, 12), (3, 3, 3), 114, 108),
        ((10, 12, 10), (2, 2, 3), 69, 90),
    ],
)
def test_parameter_counts_are_the_papers(shape, ranks, tucker, cp):
    for kind, asked, count in (("tucker", ranks, tucker), ("cp", max(ranks), cp)):
        structure = build_structure(kind, asked, shape, "x")[0]
        assert structure.size == count
        point = structure.truncate(np.random.default_rng(0).normal(size=shape))
        assert structure.free(structure.choose_anchors(point, "pivot")).sum() == count
        assert structure.chart(point).size == count


@pytest.mark.parametrize(
    "shape, asked, kept", [((6, 6, 6), (2, 2, 5), (2, 2, 4)), ((5, 4), (2, 3), (2, 2))]
)
def test_infeasible_ranks_are_reduced(shape, asked, kept):
    data = simulate(300, shape, kept)
    with pytest.warns(tg.RankWarning, match="reduced"):
        model = tg.glm("y ~ tucker(img, ranks=asked)", data)
    assert model.fit().tensors["img"].ranks == kept


@pytest.mark.parametrize(
    "shape", [(6,), (5, 4), (4, 1, 3), (3, 3, 3), (3, 2, 3, 2), (2, 3, 2, 2, 2)]
)
@pytest.mark.parametrize("kind", [tg.tucker, tg.cp])
def test_a_noiseless_array_is_recovered_at_any_order(shape, kind):
    rng = np.random.default_rng(2)
    truth = np.ones(())
    for length in shape:
        truth = np.multiply.outer(truth, rng.uniform(0.5, 1, length))
    x, age = rng.normal(size=(150, *shape)), rng.normal(size=150)
    result = fit_term({"y": 2 - age + flat(x) @ truth.ravel(), "age": age}, kind(x, 1, name="x"))
    assert result.converged
    assert_close(result.tensors["x"].coef, truth, 1e-8)
    assert_close(result.params[:2], [2, -1], 1e-8)


def test_the_decomposition_is_the_hosvd_and_the_anchored_core_is_b():
    result = fit("y ~ age + tucker(img, ranks=(3, 2, 2))", simulate(ranks=(3, 2, 2)))
    term = result.tensors["img"]
    assert_close(np.einsum("abc,ia,jb,kc->ijk", term.core, *term.factors), term.coef)
    for mode, factor in enumerate(term.factors):
        vectors = np.linalg.svd(flat(np.moveaxis(term.coef, mode, 0)))[0][:, : factor.shape[1]]
        assert_close(np.abs(factor), np.abs(vectors))
        assert (factor.max(0) >= -factor.min(0)).all()
    assert_close(result.params.filter(like=".core"), term.coef[np.ix_(*term.anchors)].ravel())


def test_a_cp_matrix_is_a_tucker_matrix():
    data = simulate(shape=(6, 5))
    cp, tucker = (fit(f"y ~ {kind}(img, 2)", data) for kind in ("cp", "tucker"))
    assert_close(cp.params, tucker.params)
    assert_close(cp.tensors["img"].core, np.linalg.svd(cp.tensors["img"].coef)[1][:2])


def test_an_interaction_is_one_fit_for_each_level():
    data = simulate(600, ranks=1)
    joint = fit("y ~ sex + sex:tucker(img, ranks=1)", data)
    for level in "FM":
        alone = fit("y ~ tucker(img, ranks=1)", data, model={"subset": data["sex"] == level})
        assert_close(joint.tensors[f"sex[{level}]:img"].coef, alone.tensors["img"].coef, 1e-5)
    assert_close(joint.predict(data), joint.fittedvalues, 1e-10)


def test_an_unfinished_fit_says_so():
    with pytest.warns(tg.ConvergenceWarning, match="did not converge"):
        result = tg.glm("y ~ tucker(img, ranks=2)", simulate()).fit(maxiter=1, n_starts=1)
    assert not result.converged
    assert not warned(result, "not identified")


def test_slices_that_are_zero_in_everyone_are_unidentified_and_converge():
    data = simulate(shape=(6, 4, 3))
    cropped = fit("y ~ age + tucker(img[:, 2:], ranks=2, name='img')", data)
    data["img"][:, :2] = 0
    with pytest.warns(tg.IdentifiabilityWarning, match="4 of the directions"):
        result = tg.glm("y ~ age + tucker(img, ranks=2)", data).fit()
    term = result.tensors["img"]
    assert result.converged
    assert result.df_resid == cropped.df_resid
    assert np.abs(term.coef[:2]).max() < 1e-6
    assert np.isnan(term.bse[:2]).all()
    assert_close(term.bse[2:], cropped.tensors["img"].bse, 1e-5)
    with pytest.raises(tg.InvalidTestError, match="not estimable"):
        result.t_test("img.factor0[0,0] = 0")
    with pytest.raises(tg.InputError, match="cannot be anchors"):
        fit("y ~ age + tucker(img, ranks=2)", data, anchors="first")


def test_diverging_cp_components_withhold_standard_errors():
    # This array has rank 3 and is a limit of arrays of rank 2, so no best rank 2 exists.
    truth = np.zeros((3, 3, 3))
    truth[1, 0, 0] = truth[0, 1, 0] = truth[0, 0, 1] = 1
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 3, 3, 3))
    data = {"y": flat(x) @ truth.ravel(), "img": x}
    with pytest.warns(tg.ConvergenceWarning, match="diverging"):
        result = tg.glm("y ~ cp(img, 2)", data).fit(n_starts=1)
    assert not result.converged
    assert result.bse.isna().all() and np.isnan(result.tensors["img"].bse).all()
    assert not warned(fit("y ~ cp(img, 2, penalty=ridge(0.01))", data), "diverging")


def test_further_starts_are_spent_only_in_doubt_and_never_hurt():
    formula = "y ~ tucker(img, ranks=2)"
    assert fit(formula, simulate())._record.description.n_starts == 1
    gains = []
    for seed in range(4):
        data = simulate(120, (8, 8, 8), signal=0, seed=seed)
        several = fit(formula, data)
        gains.append(fit(formula, data, n_starts=1).deviance - several.deviance)
        assert several._record.description.n_starts > 1
        assert ("Starts disagree" in several.summary(tests=False).as_text()) or gains[-1] < 1e-6
    assert min(gains) > -1e-6 and max(gains) > 0.01


@pytest.mark.parametrize(
    "term", ["tucker(img, 2)", "cp(img, 2)", "tucker(img, 2, basis=dct(3), penalty=smooth(0.1))"]
)
def test_a_start_at_the_optimum_stays_there(term):
    data = simulate()
    first = fit(f"y ~ age + {term}", data)
    for start in (first, {"img": first.tensors["img"].coef}, [first.tensors["img"].coef]):
        again = fit(f"y ~ age + {term}", data, start=start)
        assert again.fit_history["iteration"] <= 4
        assert_close(again.tensors["img"].coef, first.tensors["img"].coef, 1e-4)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"method": "newton"}, "'scoring' or 'block'"),
        ({"n_starts": 0}, "n_starts"),
        ({"tol": -1}, "tol"),
        ({"maxiter": 1.5}, "maxiter"),
        ({"seed": None}, "seed"),
        ({"scale": "X3"}, "scale"),
        ({"cov_type": "HC4"}, "cov_type"),
        ({"cov_type": "cluster"}, "groups"),
        ({"tune": "aic"}, "tune"),
        ({"anchors": "last"}, "anchors"),
        ({"anchors": [[0, 0], [0, 1], [0, 1]]}, "different rows"),
        ({"start": np.ones((2, 2))}, r"\(5, 4, 3\)"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(tg.InputError, match=words):
        tg.glm("y ~ tucker(img, ranks=2)", simulate()).fit(**options)
