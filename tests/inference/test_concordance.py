"""The AUC and the concordance, against a loop over every pair."""

from itertools import product

import numpy as np
import pytest

import tensorglm as tg
from tensorglm._likelihoods.concordance import concordance

N = 60


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("two ~ x", "binomial"),
        ("five ~ x", "ordinal"),
        ("Surv(time, event) ~ x", "cox"),
        ("Surv(time, event) ~ x + strata(site)", "cox"),
        ("two ~ x + (1 | site)", "binomial"),
    ],
)
def test_every_pair_is_counted_once_with_its_weights(formula, family):
    rng = np.random.default_rng(0)
    sizes = {"two": 2, "five": 5, "time": 21, "event": 2, "site": 4, "x": 9}
    data = {name: rng.integers(size, size=N) for name, size in sizes.items()}
    data["time"] += 1
    predictor, weights = data["x"] / 7, rng.poisson(1.0, (3, N)) * rng.uniform(size=N)

    def outranks(i, j):
        if family != "cox":
            response = data[formula.split()[0]]
            return response[i] > response[j]
        gap = data["time"][j] - data["time"][i]
        outlasts = gap > 0 or (gap == 0 and not data["event"][j])
        together = "strata" not in formula or data["site"][i] == data["site"][j]
        return data["event"][i] and outlasts and together

    pairs = [(i, j) for i, j in product(range(N), repeat=2) if outranks(i, j)]
    credit = [(1 + np.sign(predictor[i] - predictor[j])) / 2 for i, j in pairs]
    expected = [np.average(credit, weights=[w[i] * w[j] for i, j in pairs]) for w in weights]
    likelihood = (
        tg.glm(formula, data, family).fit()._analysis.sample().fit.solution.problem.likelihood
    )
    np.testing.assert_allclose(concordance(likelihood.known_order(), predictor, weights), expected)
