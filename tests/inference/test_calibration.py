"""The studies of benchmarks/calibration.py at the right ranks, pooled so that bounds are tight."""

import calibration_studies as studies
import numpy as np
import pandas as pd
import pytest
from calibration import outcomes
from scipy import stats

pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.TensorGLMWarning")


def rates(group, name, count):
    (cell,) = (cell for cell in studies.CELLS if (cell.group, cell.name) == (group, name))
    return outcomes(cell, range(count)).mean()


def test_the_term_tests_p_values_are_uniform(monkeypatch):
    monkeypatch.setattr(studies, "rejections", lambda pvalue: {"pvalue": pvalue})
    monkeypatch.setitem(studies.FLIPS, "n_resamples", 59)
    cells = [cell for cell in studies.CELLS if cell.group == "term"]
    seeds = np.arange(16 * len(cells)).reshape(len(cells), -1)
    table = pd.concat(
        {cell.name: outcomes(cell, own) for cell, own in zip(cells, seeds, strict=True)}
    )
    low, high = stats.binom.interval(0.999, len(table), 0.1)
    assert low <= (table["pvalue"] <= 0.1).sum() <= high
    assert table["pvalue"].mean() == pytest.approx(0.52, abs=0.06)  # three standard errors
    by_design = table.groupby(level=0).mean()
    assert by_design["pvalue"].between(0.3, 0.75).all()
    assert list(by_design.index[by_design["warns"] > 0.3]) == ["8 clusters"]


def test_a_bootstrap_of_the_rank_is_larger_than_chi_square_says():
    """A second component searches the noise, which its 7 parameters do not count."""
    data = studies.simulate(0, 150, (6, 5), 1).data
    small, large = (studies.tg.glm(f"y ~ tucker(img, {r})", data).fit(n_starts=1) for r in (1, 2))
    test = large.compare_lr_test(small, n_resamples=100)
    noise = np.random.default_rng(0).standard_normal((4000, 5, 4))
    largest = np.linalg.svd(noise, compute_uv=False)[:, 0] ** 2
    assert stats.ks_2samp(test.null_distribution, largest).pvalue > 0.01
    assert test.null_distribution.mean() > 1.2 * test.df


@pytest.mark.parametrize("name", ["B zero", "B weak", "over-ranked", "B strong"])
def test_the_rank_warning_comes_when_it_should(name):
    assert rates("wald", name, 8)["warns"] == (name != "B strong")


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_intervals_cover_and_summaries_are_quiet(family):
    assert 0.925 < rates("coverage", f"{family}, 25 a parameter", 20)["voxels"] < 0.97
    # By chance, the partial test may fail to confirm a weak effect.
    assert rates("summary", family, 10)["warns"] <= 0.1


def test_max_z_names_no_voxel_that_is_zero():
    assert rates("max-z", "zero voxels round two blocks", 10)["any false voxel"] == 0
