"""Plots draw the result's own numbers."""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tensorglm as tg
from tensorglm._reporting.figures import profiles, rank_search


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def fit(term="tucker(img, ranks=1)", shape=(6, 5), ranks=1, **options):
    data = tg.datasets.simulate(n=300, shape=shape, ranks=ranks, **options).data
    return tg.glm(f"y ~ age + sex + {term}", data).fit()


@pytest.mark.parametrize(
    "shape, pictures, lines",
    [((7,), 0, 1), ((1, 7), 0, 1), ((5, 1, 4), 1, 0), ((5, 4, 3), 3, 0), ((4, 3, 3, 3, 2), 3, 2)],
)
def test_every_order_shows_its_peak(shape, pictures, lines):
    term = fit(shape=shape).tensors["img"]
    largest, axes = np.abs(term.coef).max(), term.plot().axes
    images = [ax.images[0] for ax in axes if ax.images]
    curves = [ax.lines[0] for ax in axes if ax.lines and not ax.images]
    assert (len(images), len(curves)) == (pictures, lines)
    assert all(image.get_clim() == (-largest, largest) for image in images)
    shown = [image.get_array() for image in images] + [line.get_ydata() for line in curves]
    assert all(np.abs(values).max() == largest for values in shown)


def test_a_threshold_keeps_the_adjusted_discoveries():
    term = fit(signal=0.8).tensors["img"]
    kept = term.adjusted_pvalues("holm") <= 0.01
    shown = term.plot("z", threshold=0.01, adjust="holm").axes[0].images[-1].get_array()
    assert 0 < kept.sum() < kept.size
    np.testing.assert_array_equal(shown.filled(np.nan), np.where(kept, term.tvalues, np.nan))


@pytest.mark.parametrize("term", ["tucker(img, ranks=2, basis=dct((5,4,3)))", "cp(img, rank=2)"])
def test_factor_errors_match_the_spread_over_studies(term):
    waves = [np.cos(np.pi * np.outer(np.arange(p) + 0.5, [1, 2]) / p) for p in (6, 5, 4)]
    coef = np.einsum("r,ir,jr,kr->ijk", [1.0, 0.5], *waves)
    runs = [
        profiles(fit(term, coef=coef, seed=seed).tensors["img"]._analysis) for seed in range(30)
    ]
    values, errors = (np.array([run[part][0] for run in runs]) for part in (0, 1))
    values *= np.sign((values * values[0]).sum(axis=1, keepdims=True))
    assert values.shape == (30, 6, 2)
    ratios = values.std(axis=0, ddof=1).mean(axis=0) / errors.mean(axis=(0, 1))
    assert ratios == pytest.approx([1, 1], abs=0.2)


def test_no_bands_where_they_would_mislead():
    assert all(ax.collections for ax in fit().tensors["img"].plot_factors().axes)
    sparse = fit("tucker(img, ranks=1, penalty=lasso(0.05))")
    data = tg.datasets.simulate(n=300, coef=np.diag([1.0, 1, 0, 0])).data
    # Removing the noise along the model's own directions leaves the two components exactly tied.
    noise = tg.glm("y ~ age + sex + tucker(img, ranks='full')", data).fit().resid_response
    data["y"] = data["img"][:, 0, 0] + data["img"][:, 1, 1] + noise.to_numpy()
    tied = tg.glm("y ~ tucker(img, ranks=2)", data).fit()
    for result, words in ((sparse, "no standard errors"), (tied, "not determined")):
        figure = result.tensors["img"].plot_factors()
        assert words in figure.get_suptitle()
        assert not any(ax.collections for ax in figure.axes)


def test_searches_and_diagnostics():
    result = fit("tucker(img, ranks='auto', penalty=ridge())", signal=0.7)
    term, test = result.tensors["img"], result.term_test()
    assert term.plot_path().lines[1].get_xdata()[0] == pytest.approx(term.alpha)
    assert term.plot_ranks().get_yticklabels()[0].get_text() == str(term.ranks)
    assert list(result.plot_convergence().lines[0].get_ydata()) == result.fit_history["objective"]
    dots = result.plot_residuals().axes[1].collections[0].get_offsets()
    np.testing.assert_allclose(dots[:, 1], result.resid_deviance / np.sqrt(result.scale))
    ax = test.plot()
    assert sum(bar.get_height() for bar in ax.patches) == test.n_resamples
    assert ax.lines[0].get_xdata()[0] == test.statistic
    selection, ax = fit().model.select_ranks([1, 2]), plt.figure().add_subplot()
    assert selection.plot(ax) is ax
    assert list(ax.collections[0].get_offsets()[:, 0]) == list(selection.table["bic"])


def test_refusals():
    result = fit("tucker(img, ranks='full')")
    term = result.tensors["img"]
    for call, words in [
        (term.plot_path, "no tuning path"),
        (term.plot_ranks, "were given, not searched"),
        (term.plot_factors, "has no factors"),
        (result.t_test("age = 0").plot, "not resampled"),
        (lambda: term.plot(threshold=3.1), "must be a p-value"),
        (lambda: term.plot(at=(9, 0)), r"within the shape \(6, 5\)"),
    ]:
        with pytest.raises(tg.InputError, match=words):
            call()


def test_importing_does_not_load_matplotlib():
    code = "import sys, tensorglm._cli; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("count", [4, 64])
def test_factors_are_drawn_along_their_labels(count):
    channels, times = [f"E{k}" for k in range(count)][::-1], [0.0, 0.1, 0.2, 0.4, 0.8]
    data = tg.datasets.simulate(n=400, shape=(count, 5), ranks=1).data
    coords = {"channel": channels, "seconds": times}
    data["img"] = xr.DataArray(data["img"], coords, ("subject", "channel", "seconds"))
    first, second = tg.glm("y ~ tucker(img, 1)", data).fit().tensors["img"].plot_factors().axes
    assert [each.get_text() for each in first.get_xticklabels()] == channels
    assert first.lines[-1].get_xdata().tolist() == first.get_xticks().tolist()
    assert second.lines[-1].get_xdata().tolist() == times
    assert (first.get_xlabel(), second.get_xlabel()) == ("channel", "seconds")


@pytest.mark.parametrize(("low_rank", "explained"), [(0.99, True), (1.01, False)])
def test_the_figure_of_ranks_says_why_a_lower_score_lost(low_rank, explained):
    table = pd.DataFrame({"ranks": ["full", (1, 1)], "cv": [1.0, low_rank], "converged": True})
    assert ("one standard error" in rank_search(table, "", None).get_xlabel()) == explained
