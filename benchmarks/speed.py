"""Our default fit, from formula to result, beside TensorLy's regressors at their defaults.

python benchmarks/speed.py [tucker] [cp] [logistic] [tuned]
"""

import sys
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from common import Allocations, print_table, random_tucker, start, timed, write_table
from scipy import special, stats
from tensorly.regression import CPRegressor, TuckerRegressor

import tensorglm as tg

PROBLEMS = [
    ((64, 64), (3, 3), 1000),
    ((16, 16, 16), (5, 3, 3), 2000),
    ((16, 16, 16), (10, 5, 5), 2000),
    ((32, 32, 32), (2, 2, 2), 1000),
    ((32, 32, 32), (5, 3, 3), 2000),
    ((32, 32, 32), (8, 4, 4), 2000),
]
LOGISTIC = [
    ((12, 14, 12), (3, 3, 3), 762),
    ((16, 16, 16), (2, 2, 2), 2000),
    ((64, 64), (1, 1), 3000),
]


def study(kind: str, shape: Any, ranks: Any, n: int) -> tuple[Any, Any, np.random.Generator]:
    """Arrays, and the linear predictor of a B that has the structure being fitted."""
    rng = np.random.default_rng(0)
    if kind == "cp":
        coef = sum(random_tucker(shape, [1] * len(shape), rng) for _ in range(ranks))
    else:
        coef = random_tucker(shape, ranks, rng)
    x = rng.standard_normal((n, *shape))
    return x, x.reshape(n, -1) @ np.ravel(coef), rng


def ours(formula: str, data: Any, family: str = "gaussian") -> tuple[float, float, Any]:
    """The time (a median if it is short), and the memory needed beyond the data."""
    with Allocations() as memory:
        first, _ = timed(lambda: tg.glm(formula, data, family).fit())
    seconds, result = timed(
        lambda: tg.glm(formula, data, family).fit(), 5 if first < 0.5 else 3 if first < 5 else 1
    )
    return seconds, memory.extra, result


def compared(kind: str, shape: Any, ranks: Any, n: int) -> tuple[float, list[object]]:
    """The ratio of the times, and the row that shows it."""
    ranks = max(ranks) if kind == "cp" else ranks
    x, eta, rng = study(kind, shape, ranks, n)
    y = eta + 0.1 * eta.std() * rng.standard_normal(n)
    # TensorLy fits no intercept, so neither do we.
    seconds, extra, result = ours(f"y ~ 0 + {kind}(x, {ranks})", {"y": y, "x": x})
    regressor = CPRegressor if kind == "cp" else TuckerRegressor
    peer = regressor(ranks, random_state=0, verbose=0)
    fit = partial(peer.fit, x, y)
    if (peer_seconds := timed(fit)[0]) < 2:
        peer_seconds = timed(fit, 3)[0]
    time.sleep(0.2)  # BLAS's threads spin for a while after a product
    with Allocations() as memory:  # every iteration allocates the same
        regressor(ranks, n_iter_max=1, random_state=0, verbose=0).fit(x, y)
    return peer_seconds / seconds, [
        *_labels(shape, ranks, n),
        f"{seconds:.3f}",
        f"{peer_seconds:.2f}",
        f"{peer_seconds / seconds:.1f}",
        f"{result.deviance:.7g}",
        f"{np.sum((y - peer.predict(x)) ** 2):.7g}",
        f"{extra:.0f}",
        f"{memory.extra:.0f}",
    ]


def comparison(kind: str) -> Iterator[list[object]]:
    ratios = []
    for problem in PROBLEMS:
        ratio, row = compared(kind, *problem)
        ratios.append(ratio)
        yield row
    yield ["geometric mean", *[""] * 4, f"{stats.gmean(ratios):.1f}", *[""] * 4]


def logistic() -> Iterator[list[object]]:
    for shape, ranks, n in LOGISTIC:
        x, eta, rng = study("tucker", shape, ranks, n)
        data = {"y": rng.random(n) < special.expit(2 * eta / eta.std()), "x": x}
        seconds, extra, result = ours(f"y ~ tucker(x, {ranks})", data, "binomial")
        state = "separation" if result.separated else "converged" if result.converged else "stopped"
        yield [*_labels(shape, ranks, n), f"{seconds:.2f}", state, f"{extra:.0f}"]


def tuned() -> Iterator[list[object]]:
    """A rank-1 logistic fit whose ridge is chosen by five-fold cross-validation."""
    x, _, rng = study("tucker", (116, 116), (1, 1), 900)
    series = rng.standard_normal((116, 6)) @ rng.standard_normal((900, 6, 60)) / 2
    correlations = np.array(
        [np.corrcoef(one) for one in series + rng.standard_normal(series.shape)]
    )
    coef = random_tucker((116, 116), (1, 1), rng)
    for name, arrays in (("Independent entries", x), ("Correlation matrices", correlations)):
        eta = stats.zscore(np.tensordot(arrays, coef))
        data = {"y": rng.random(900) < special.expit(2 * eta), "x": arrays}
        model = partial(tg.glm, "y ~ tucker(x, 1, penalty=ridge())", data, "binomial")
        seconds, result = timed(lambda model=model: model().fit(), 2)
        yield [name, f"{seconds:.2f}", f"{result.tensors['x'].path['cv'].min():.4f}"]


def _labels(shape: Any, ranks: Any, n: int) -> list[object]:
    return [" x ".join(map(str, shape)), str(ranks).replace(" ", ""), n]


if __name__ == "__main__":
    start()
    labels = ["Array", "Ranks", "n", "Ours (s)"]
    for part in sys.argv[1:] or ["tucker", "cp", "logistic", "tuned"]:
        if part == "logistic":
            print_table([*labels, "Outcome", "Beyond X (MB)"], logistic())
        elif part == "tuned":
            print_table(["Arrays", "Seconds", "Deviance"], tuned())
        else:
            rest = ["TensorLy (s)", "Ratio", "Our RSS", "TensorLy's RSS", "Our MB", "TensorLy's MB"]
            name = {"tucker": "speed-tucker", "cp": "speed-cp"}[part]
            write_table(name, [*labels, *rest], comparison(part))
