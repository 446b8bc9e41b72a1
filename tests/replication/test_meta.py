"""meta, beside the stored answers of R's metafor, and the commands of a replication."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from studies import assert_close, fit, simulate

import tensorglm as tg
from tensorglm._cli import main

METAFOR = json.loads(Path(__file__).with_name("metafor.json").read_text())
FIRST = tg.datasets.simulate(200, (4, 3), 1)
SITES = {name: simulate(60 * k, coef=FIRST.coef, seed=k) for k, name in enumerate("abc", 1)}
FORMULA = "y ~ age + tucker(img, 1)"


@pytest.mark.parametrize("name", METAFOR)
def test_it_agrees_with_metafor(name):
    theirs = METAFOR[name]
    ours = tg.meta(list(zip(theirs["effects"], theirs["sds"], strict=True)))
    for key in ("effect", "sd", "pvalue", "tau2", "i2", "heterogeneity_pvalue"):
        assert getattr(ours, key) == pytest.approx(theirs[key], rel=1e-5, abs=1e-12)
    assert_close(ours.conf_int(), theirs["interval"])
    assert_close(ours.prediction_interval(), theirs["prediction"])
    assert_close(ours.table["weight"], theirs["weights"])


def test_the_interval_covers_where_one_study_dwarfs_the_others():
    rng, sds = np.random.default_rng(0), 1.5 / np.sqrt([30, 40, 50, 60, 1000])
    draws = rng.normal(0, np.hypot(sds, 0.2), (400, 5))
    ends = np.array([tg.meta(list(zip(each, sds, strict=True))).conf_int() for each in draws])
    assert 0.92 <= np.mean(ends.prod(axis=1) < 0) <= 0.98


def test_evaluations_pool_alike_from_objects_texts_and_files(tmp_path):
    result = fit(FORMULA, FIRST.data)
    found = {name: result.evaluate(data) for name, data in SITES.items()}
    pooled = tg.meta(found)
    slopes = [each.tests.loc["replicates", ["effect", "sd"]] for each in found.values()]
    assert_close(pooled.table[["effect", "sd"]], slopes)
    texts = {name: each.to_json(tmp_path / f"{name}.json") for name, each in found.items()}
    assert str(tg.meta(texts)) == str(tg.meta(sorted(tmp_path.iterdir()))) == str(pooled)
    assert len(texts["a"]) < 3000
    assert [each.get_text() for each in pooled.plot().get_yticklabels()][:4] == [*"abc", "Mean"]
    plt.close("all")
    other = fit(FORMULA, SITES["a"]).evaluate(SITES["c"])
    with pytest.warns(tg.InferenceWarning, match="2 different models"):
        tg.meta([found["b"], other])
    with pytest.warns(tg.InferenceWarning, match="given twice"):
        tg.meta([found["a"], found["b"], texts["a"]])


def test_covariates_and_regions_are_pooled():
    results = [fit(FORMULA, data) for data in SITES.values()]
    tests = [each.partial_test("age") for each in results]
    assert_close(tg.meta(results, "age").table[["effect", "sd"]], [(t.effect, t.sd) for t in tests])
    atlas = np.repeat([1, 2], 6).reshape(4, 3)
    regions = [each.tensors["img"].regions(atlas, {1: "front", 2: "back"}) for each in results]
    expected = [each.table.iloc[1][["effect", "se"]] for each in regions]
    for of in (2, "back"):
        assert_close(tg.meta(regions, of).table[["effect", "sd"]], expected)
    binary = fit("I(y > 0) ~ age + tucker(img, 1)", SITES["c"], "binomial")
    for studies, of, words in [
        (results, None, "must name one of its covariates"),
        (regions, "side", "one of its regions"),
        ([results[0], binary], "age", "not on one scale"),
    ]:
        with pytest.raises(tg.InputError, match=words):
            tg.meta(studies, of)


@pytest.mark.parametrize(
    ("studies", "words"),
    [
        ([(1, 0.1)], "at least two"),
        ("folder", "at least two"),
        ([(1, 0.1), (1, 0)], "says nothing"),
        ([(1, 0.1), (np.nan, 1)], "says nothing"),
        ([(1, 0.1), 3.0], "It is a float"),
        ([(1, 0.1), "absent.json"], "Cannot read"),
        ([(1, 0.1), __file__], "not an evaluation"),
        ([(1, 0.1), '{"format": "tensorglm evaluation", "version": 1}'], "damaged"),
        ([(1, 0.1), '{"format": "tensorglm evaluation", "version": 2}'], "newer format"),
    ],
)
def test_bad_studies(studies, words):
    with pytest.raises(tg.InputError, match=words):
        tg.meta(studies)


def test_a_replication_by_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tables = {}
    for name, data in {"first": FIRST.data, **SITES}.items():
        paths = [f"{name}-patient{i}.npy" for i in range(len(data["y"]))]
        for path, array in zip(paths, data["img"], strict=True):
            np.save(path, array)
        ward = np.resize([f"{name}{k}" for k in range(3)], len(paths))
        tables[name] = pd.DataFrame(
            {"y": data["y"], "age": data["age"], "ward": ward, "img": paths}
        )
        tables[name].to_csv(f"{name}.csv", index=False)
    formula, planning = f"{FORMULA} + ward", ["--cv", "3", "--cv-groups", "ward", "--power", "0.9"]
    assert not main(["fit", "first.csv", formula, "--shareable", *planning, "-qo", "out"])
    model, printed = tg.load("out/model.tgm"), capsys.readouterr().out
    assert model._record.shareable and model.fingerprint in printed and "needs about" in printed
    assert len(pd.read_csv("out/cross_validation_groups.csv")) == 3
    for name in SITES:
        command = ["replicate", "out/model.tgm", f"{name}.csv", "--evaluation", name]
        assert not main([*command, "--groups", "ward", "--fingerprint", model.fingerprint[:12]])
        assert not any(b"patient" in path.read_bytes() for path in Path(name).iterdir())
    assert main([*command[:-1], "d", "--fingerprint", "0" * 12]) == 1 == main([*command[:-1], "d"])
    errors = capsys.readouterr().err
    assert "not the model that was registered" in errors and "pass --groups 'ward'" in errors
    assert not Path("d").exists()
    assert not main(["meta", *SITES, "--out", "pooled"])
    expected = tg.meta({name: model.evaluate(tables[name], "ward") for name in SITES})
    assert capsys.readouterr().out == f"{expected}\n"
    assert_close(pd.read_csv("pooled/meta.csv")["effect"].iloc[-1], expected.effect)
    assert Path("pooled/forest.png").read_bytes().startswith(b"\x89PNG")
