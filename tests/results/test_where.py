"""MNE's recordings, the figures for sensors and connectomes, and both answers in the outputs."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tensorglm as tg
from tensorglm._reporting.canvas import as_png

mne = pytest.importorskip("mne")
NAMES = mne.channels.make_standard_montage("biosemi16").ch_names
RIDGE = "y ~ tucker(x, 1, penalty=ridge(1e-12))"


@pytest.fixture(autouse=True)
def quiet():
    with mne.use_log_level("error"):
        yield
    plt.close("all")


@pytest.fixture(scope="module")
def epochs():
    """The outcome shows at two neighbouring channels, and in the trigger."""
    rng = np.random.default_rng(0)
    y, values = rng.normal(size=60), rng.normal(size=(60, 17, 20))
    values[:, [NAMES.index("O1"), NAMES.index("Oz")], 12:15] += 2 * y[:, None, None]
    values[:, 16] = y[:, None]
    info = mne.create_info([*NAMES, "trigger"], 100.0, ["eeg"] * 16 + ["stim"])
    info.set_montage("biosemi16")
    return y, mne.EpochsArray(1e-6 * values, info, tmin=-0.05, verbose="error")


def term_of(y, x):
    return tg.glm(RIDGE, {"y": y, "x": x}).fit(n_starts=1).tensors["x"]


def test_epochs_evoked_responses_and_their_files_give_one_fit(epochs, tmp_path):
    y, recorded = epochs
    expected = term_of(y, recorded.get_data("eeg")).coef
    evoked = list(recorded.iter_evoked(copy=True))
    evoked[3].reorder_channels(evoked[3].ch_names[::-1])
    paths = [tmp_path / f"{row}-ave.fif" for row in range(60)]
    for each, path in zip(evoked, paths, strict=True):
        each.save(path)
    recorded.save(tmp_path / "all-epo.fif")
    for x in (recorded, evoked, paths, tmp_path / "all-epo.fif"):
        term = term_of(y, x)
        assert_allclose(term.coef, expected, atol=1e-4 * np.abs(expected).max())
        channels, times = term.labels
        assert (channels.name, list(channels), times.name) == ("channel", NAMES, "time")
        assert_allclose(times, recorded.times, atol=1e-9)


def test_time_and_frequency_are_labelled_and_drawn(epochs):
    y, recorded = epochs
    power = recorded.compute_tfr("morlet", [30.0, 40.0], n_cycles=1)
    term = term_of(y, power)
    assert [index.name for index in term.labels] == ["channel", "frequency", "time"]
    assert list(term.labels[1]) == [30, 40]
    assert term.plot("topomap").get_suptitle().endswith("0 Hz")


def test_recordings_that_cannot_be_one_subjects_are_refused(epochs, tmp_path):
    y, recorded = epochs
    evoked, path = recorded.average(), tmp_path / "two-ave.fif"
    mne.write_evokeds(path, [evoked, evoked])
    marked = evoked.copy()
    marked.info["bads"] = ["Cz"]
    cases = {"60 epochs": recorded, "several conditions": path, r"marked as bad \(Cz\)": marked}
    for words, entry in cases.items():
        with pytest.raises(tg.InputError, match=words):
            term_of(y, [entry] + [evoked] * 59)
    with pytest.raises(tg.InputError, match="is one recording"):
        term_of(y, evoked)


def test_sensors_are_neighbours_and_are_marked_on_the_scalp(epochs):
    found = term_of(*epochs).association("cluster", n_resamples=199, alpha=0.01)
    assert found.table["extent"].tolist() == ["channel: 2 of 16, time: 0.07 to 0.09"]
    figure = found.plot()
    assert {ax.get_title() for ax in figure.axes if ax.images} <= {"0.07 s", "0.08 s", "0.09 s"}
    marks = [line for line in figure.axes[0].lines if line.get_markerfacecolor() == "white"]
    x, y = marks[0].get_data()
    assert len(x) == 2 and max(y) < 0 and min(x) < -0.01 and as_png(figure)


def test_channel_names_are_placed_by_a_montage(epochs):
    y, recorded = epochs
    term = term_of(y, [pd.DataFrame(x.T, columns=NAMES) for x in recorded.get_data("eeg")])
    with pytest.raises(tg.InputError, match="positions"):
        term.plot("topomap")
    with pytest.raises(tg.InputError, match="montage"):
        term.plot("topomap", coords="nowhere")
    figure = term.plot("pattern", kind="topomap", coords="biosemi16")
    assert {ax.get_title() for ax in figure.axes} & {"mode 0 12", "mode 0 13", "mode 0 14"}


@pytest.fixture(scope="module")
def network():
    rng, nodes = np.random.default_rng(1), list("abcdefgh")
    x, y = np.triu(rng.normal(size=(150, 8, 8)), 1), rng.normal(size=150)
    x[:, 1, 6] += 2 * y
    x[:, 2, 4] -= y
    data = {"y": y, "x": [pd.DataFrame(each + each.T, nodes, nodes) for each in x]}
    return tg.glm("y ~ tucker(x, 2, symmetric=True, penalty=ridge(0.1))", data).fit(n_starts=1)


def test_a_connectome_lists_its_edges_by_size(network):
    term, coords = network.tensors["x"], np.random.default_rng(0).uniform(-40, 40, (8, 3))
    for figure in (term.association(alpha=0.01).plot(), term.plot("connectome", coords=coords)):
        (ranked,) = [ax for ax in figure.axes if ax.get_title().startswith("Edges")]
        assert [tick.get_text() for tick in ranked.get_yticklabels()[:2]] == ["b – g", "c – e"]
        assert ranked.patches[0].get_width() > 0 > ranked.patches[1].get_width()
    with pytest.raises(tg.InputError, match="each of the 8 nodes"):
        term.plot("connectome", coords=coords[:5])


def test_a_figure_with_nothing_to_show_says_so():
    rng = np.random.default_rng(0)
    term = term_of(rng.normal(size=80), rng.normal(size=(80, 4, 4, 4)))
    regions = term.regions({0: [1, 1, 2, 2]})
    for figure, words in ((term.association().plot(), "Nothing"), (regions.plot(), "No region")):
        assert not any(ax.images for ax in figure.axes)
        assert figure.axes[0].texts[0].get_text().startswith(words)


def test_the_report_gives_both_answers(network, tmp_path):
    regions = network.tensors["x"].regions({0: list("LRLRLRLR")}, test="any")
    network.report(tmp_path / "report.html", regions=regions)
    page = (tmp_path / "report.html").read_text("utf-8")
    order = ["There are two answers", "edges go with the outcome", "between L and R (adjusted"]
    places = [page.index(words) for words in (*order, "<h2>Association of x", "<h2>Regions of x")]
    assert places == sorted(places)
