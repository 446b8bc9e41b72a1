import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss
from sklearn.model_selection import GroupKFold, KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from studies import assert_close, fit, fit_term, flat, simulate, warned

import tensorglm as tg


@settings(max_examples=14)
@given(
    st.integers(0, 1000),
    st.sampled_from([tg.ridge, tg.smooth, tg.lasso, tg.elastic_net, tg.power, tg.scad, tg.mcp]),
    st.sampled_from([tg.tucker, tg.cp]),
    st.sampled_from(["gaussian", "gamma"]),
    st.sampled_from([(1e-6, 1e3), (1e6, 1.0), (3.0, 1e-4)]),
)
def test_a_tuned_fit_does_not_depend_on_units(seed, penalty, kind, family, units):
    data = simulate(120, (4, 3, 3), 1, family=family, signal=1, seed=seed)
    moved = data | {"img": (data["img"] + 100) * units[0], "y": data["y"] * units[1]}
    one, other = (
        fit_term(d, kind(d["img"], 1, penalty=penalty()), family, tune="gcv") for d in (data, moved)
    )
    assert_close(other.fittedvalues / units[1], one.fittedvalues, 1e-4)


@pytest.mark.parametrize("penalty", [tg.ridge, tg.smooth, tg.lasso, tg.scad])
def test_the_reported_penalty_repeats_the_fit(penalty):
    data = simulate(150, ranks=1, signal=1)
    data |= {"img": data["img"] * 30, "y": data["y"] * 7}
    result = fit_term(data, tg.tucker(data["img"], 1, penalty=penalty(), name="img"))
    term = result.tensors["img"]
    same = term.penalty if penalty is tg.scad else penalty(term.alpha)
    assert_close(
        fit_term(data, tg.tucker(data["img"], 1, penalty=same)).fittedvalues,
        result.fittedvalues,
        1e-4,
    )
    assert term.divisors == pytest.approx(
        {"x": np.sqrt(data["img"].var(0).mean()), "y": data["y"].std()}
    )
    assert term.alpha == term.path["alpha"][term.path.iloc[:, 2].idxmin()]
    assert "chosen from the data" in " ".join(result.summary(tests=False).as_text().split())


def test_each_fold_is_smoothed_in_its_own_basis():
    data = simulate(60, (7, 6), 1, correlation=0.6)
    splits = list(KFold(3).split(data["y"]))

    def held_out_error(alpha, train, test):
        term = tg.tucker(data["img"][train], "full", basis=tg.pca(3), penalty=tg.smooth(alpha))
        result = tg.TensorGLM(data["y"][train], np.ones(len(train)), term).fit()
        predicted = (
            result.params.iloc[0] + flat(data["img"][test]) @ result.tensors["x"].coef.ravel()
        )
        return np.mean((data["y"][test] - predicted) ** 2)

    result = fit("y ~ tucker(img, 'full', basis=pca(3), penalty=smooth())", data, tune=splits)
    for alpha, score in result.tensors["img"].path[["alpha", "cv"]].to_numpy()[::6]:
        assert_close(score, np.mean([held_out_error(alpha, *split) for split in splits]), 1e-6)


def test_gcv_is_minimised():
    data = simulate(80, (6, 5))
    x, y = flat(data["img"]) - flat(data["img"]).mean(0), data["y"] - data["y"].mean()

    def gcv(alpha):
        hat = x @ np.linalg.solve(x.T @ x + 80 * alpha * np.eye(30), x.T)
        return 80 * np.sum((y - hat @ y) ** 2) / (79 - np.trace(hat)) ** 2

    term = fit("y ~ tucker(img, 'full', penalty=ridge())", data).tensors["img"]
    assert_close(term.path["gcv"], list(map(gcv, term.path["alpha"])), 1e-4)
    assert gcv(term.alpha) < 1.001 * min(map(gcv, np.geomspace(1e-3, 10, 200)))


@pytest.mark.parametrize("grouped", [False, True])
def test_cross_validation_learns_the_basis_within_each_fold(grouped):
    data = simulate(60, (12,), 1, correlation=0.6)
    groups = np.arange(60) // 5 if grouped else None
    splitter = GroupKFold(4) if grouped else KFold(4, shuffle=True, random_state=1)
    path = (
        fit("y ~ tucker(img, 1, basis=pca(4), penalty=ridge())", data, tune=splitter, groups=groups)
        .tensors["img"]
        .path
    )
    for alpha, score in zip(path["alpha"], path["cv"], strict=True):
        pipeline = make_pipeline(PCA(4), Ridge(45 * alpha))
        held_out = cross_val_predict(pipeline, data["img"], data["y"], cv=splitter, groups=groups)
        assert score == pytest.approx(np.mean((data["y"] - held_out) ** 2), rel=1e-4)


def test_a_grouped_splitter_asks_for_groups():
    with pytest.raises(tg.InputError, match="groups="):
        fit("y ~ tucker(img, 1, penalty=ridge())", simulate(), tune=GroupKFold(3))


def test_the_end_of_the_path_is_announced():
    data = simulate(100, (3, 2))
    x = np.column_stack([np.ones(100), flat(data["img"])])
    data["y"] -= x @ np.linalg.lstsq(x, data["y"])[0]
    with pytest.warns(tg.TuningWarning, match="strong end"):
        tg.glm("y ~ tucker(img, 'full', penalty=ridge())", data).fit()
    assert not warned(fit("y ~ tucker(img, 2, penalty=ridge())", simulate()), "end of the path")


@pytest.mark.parametrize("family", ["gaussian", "binomial", "negative_binomial"])
def test_more_parameters_than_subjects(family):
    truth = np.outer(np.hanning(40), np.hanning(30)) / 12
    data = simulate(100, coef=truth, family=family, correlation=0.5)
    result = fit("y ~ age + tucker(img, 2, penalty=smooth())", data, family)
    assert len(result.params) > 100 > result.df_resid > 50
    assert np.corrcoef(result.tensors["img"].coef.ravel(), truth.ravel())[0, 1] > 0.5


def test_each_term_has_its_own_penalty():
    data = simulate(200, ranks=1)
    data["noise"] = np.random.default_rng(3).normal(size=(200, 4, 4))
    result = fit(
        "y ~ age + tucker(img, 1, penalty=ridge()) + tucker(noise, 'full', penalty=ridge())", data
    )
    assert result.tensors["noise"].alpha > 20 * result.tensors["img"].alpha


@pytest.mark.parametrize("ranks", [(1, 1, 1), (2, 2, 1), (3, 2, 2), (2, 4, 2)])
def test_bic_finds_the_true_ranks_without_the_whole_grid(ranks):
    selection = tg.glm(
        "y ~ age + sex + tucker(img, 1)", simulate(600, (6, 6, 6), ranks, signal=4)
    ).select_ranks()
    assert selection.ranks == selection.best.tensors["img"].ranks == ranks
    assert len(selection.table) < 40
    assert selection.table["bic"][0] == pytest.approx(selection.best.bic, abs=0.01)


@given(st.integers(0, 1000), st.sampled_from([1e-6, 1e6]), st.sampled_from([1e-3, 1e3]))
def test_selected_ranks_do_not_depend_on_units(seed, x_unit, y_unit):
    data = simulate(200, signal=0.9, seed=seed)
    moved = data | {"img": data["img"] * x_unit, "y": data["y"] * y_unit}
    one, other = (fit("y ~ age + tucker(img, 'auto')", d).tensors["img"] for d in (data, moved))
    assert one.ranks == other.ranks


@pytest.mark.parametrize("criterion", ["aic", "cv"])
def test_other_criteria_and_given_candidates(criterion):
    model = tg.glm("y ~ age + sex + tucker(img, 1)", simulate(signal=4))
    selection = model.select_ranks([1, 2, (2, 2, 1)], criterion=criterion)
    assert selection.ranks == (2, 2, 2) and len(selection.table) == 3
    assert selection.table[criterion].is_monotonic_increasing


def test_cp_and_penalised_ranks_are_selected_too():
    data = simulate(400, (6, 5), 2, signal=4)
    assert tg.glm("y ~ age + cp(img, 1)", data).select_ranks().ranks == 2
    result = fit("y ~ age + tucker(img, 'auto', penalty=ridge())", data)
    assert result.tensors["img"].ranks == (2, 2)
    assert "ranks of 'img' were chosen from the data" in result.summary().as_text()
    truth = np.zeros((4, 4, 4))
    truth[range(3), range(3), range(3)] = 2
    assert fit("y ~ age + cp(img, 'auto')", simulate(400, coef=truth)).tensors["img"].ranks == (
        3,
        3,
        3,
    )


@pytest.mark.parametrize("shape", [(4, 3), (30, 20)])
def test_gcv_for_a_binary_response_is_close_to_leaving_one_out(shape):
    data = simulate(60, shape, family="binomial")
    formula = "y ~ tucker(img, 'full', penalty=ridge({}))"
    path = fit(formula.format(""), data, "binomial", tune="gcv").tensors["img"].path
    alpha, _, score = path.loc[path["gcv"].idxmin()]
    model = LogisticRegression(C=1 / (60 * alpha), tol=1e-8)
    held_out = cross_val_predict(
        model, flat(data["img"]), data["y"], cv=KFold(60), method="predict_proba"
    )
    assert score == pytest.approx(2 * log_loss(data["y"], held_out), rel=0.02)


@pytest.mark.parametrize(
    ("options", "noted"),
    [
        ("'cv'", True),
        ("1, penalty=ridge()", True),
        ("1", False),
        ("1, penalty=ridge(0.1)", False),
        ("1, penalty=lasso()", False),
    ],
)
def test_the_summary_says_what_tuned_intervals_miss(options, noted):
    data = tg.datasets.simulate(n=150, shape=(4, 3), ranks=1).data
    words = " ".join(str(tg.glm(f"y ~ tucker(img, {options})", data).fit().summary()).split())
    assert ("often miss those that matter" in words) == noted
