"""Quick versions of benchmarks/calibration.py, with bounds wide enough for few data sets."""

import pytest
from calibration import outcomes
from calibration_studies import CELLS
from scipy import stats


def rates(group, name, count):
    (cell,) = (cell for cell in CELLS if (cell.group, cell.name) == (group, name))
    return outcomes(cell, range(count)).mean()


def at_most(rate, count):
    return stats.binom.ppf(0.999, count, rate) / count


@pytest.mark.parametrize(
    "group, name, count",
    [
        *((cell.group, cell.name, 40) for cell in CELLS if cell.group == "term"),
        *((cell.group, cell.name, 20) for cell in CELLS if cell.group == "chosen"),
        ("ranks", "rank 1 against rank 2", 6),
        ("ratio", "B zero", 6),
        ("ratio", "B strong", 40),
        ("replication", "new study has no effect", 60),
        ("homogeneity", "shared strong B", 30),
        ("max-z", "zero voxels round two blocks", 20),
    ],
)
def test_true_nulls_are_seldom_rejected(group, name, count):
    found = rates(group, name, count)
    assert found.pop("warns") == (name == "8 clusters") if "warns" in found else len(found)
    assert found.max() <= at_most(0.05, count)


def test_both_term_tests_have_power():
    assert rates("power", "signal 0.4, correlation 0.0", 8).min() >= 0.25


@pytest.mark.parametrize("name", ["B zero", "B weak", "over-ranked", "B strong"])
def test_the_rank_warning_comes_when_it_should(name):
    warns = rates("wald", name, 30)["warns"]
    assert warns <= 0.1 if name == "B strong" else warns >= 0.9


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial", "HC1"])
def test_intervals_cover(family):
    assert 0.92 < rates("coverage", f"{family}, 25 a parameter", 40)["voxels"] < 0.98
