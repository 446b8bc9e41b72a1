"""The stability of maps, sensors in a saved model, and both answers from the command line."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tensorglm as tg
from tensorglm._cli import main

FULL = "y ~ tucker(x, 'full', penalty=ridge(0.01))"


def test_maps_of_noise_are_not_stable_and_the_pattern_outlasts_the_coefficients():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(200, 8, 8)), rng.normal(size=200)
    assert tg.glm(FULL, {"y": noise, "x": x}).cross_validate().stability.abs().max() < 0.25
    source = rng.normal(size=200)
    x[:, :4] += source[:, None, None]
    scores = tg.glm(FULL, {"y": source + noise, "x": x}).cross_validate()
    copy = pickle.loads(pickle.dumps(scores))
    assert scores.stability["pattern"] > 0.9 and scores.stability["coef"] < 0.4
    assert_allclose(copy.stability, scores.stability)


def test_a_saved_model_keeps_its_sensors(tmp_path):
    mne, rng = pytest.importorskip("mne"), np.random.default_rng(0)
    info = mne.create_info(["Fz", "C3", "C4", "Pz"], 100.0, "eeg").set_montage("biosemi16")
    epochs = mne.EpochsArray(rng.normal(size=(40, 4, 3)), info, verbose="error")
    result = tg.glm(FULL, {"y": rng.normal(size=40), "x": epochs}).fit()
    result.save(tmp_path / "model.tgm", shareable=True)
    terms = (each.tensors["x"] for each in (result, tg.load(tmp_path / "model.tgm")))
    assert_allclose(*(term.plot("topomap").axes[0].images[0].get_array() for term in terms))


def test_the_command_gives_both_answers(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    x = np.random.default_rng(0).normal(size=(120, 4, 4))
    y = x[:, 0, 0] - x[:, 0, 1] + x[::-1, 3, 3] / 2
    for row, each in enumerate(x):
        np.save(f"{row}.npy", each)
    pd.DataFrame({"id": range(120), "y": y}).to_csv("table.csv", index=False)
    np.save("atlas.npy", np.kron([[1, 2], [3, 4]], np.ones((2, 2), int)))
    options = ["--image", "x={id}.npy", "--atlas", "atlas.npy", "--region-test", "any"]
    assert not main(["fit", "table.csv", FULL, *options, "--out", "out"])
    printed = " ".join(capsys.readouterr().out.split())
    for words in ("There are two answers", "2 entries go with", "the others: region 1 (adjusted"):
        assert words in printed
    assert pd.read_csv("out/association_x.csv")["region"].tolist() == [1, 1]
    assert np.argwhere(np.load("out/association_x_adjusted.npy") < 0.05).tolist() == [
        [0, 0],
        [0, 1],
    ]
