"""The time of a summary with all its tests, in memory and on a store, and how the tests grow.

python benchmarks/summary.py [memory] [growth] [zarr]
"""

import sys
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
from common import PeakMemory, print_table, start, timed
from scaling import in_a_new_process, write_store

import tensorglm as tg

FORMULA = "y ~ age + sex + tucker(x, 2)"


def with_covariates(x: Any, y: Any) -> dict[str, Any]:
    rng = np.random.default_rng(1)
    age, sex = rng.standard_normal(len(y)), rng.random(len(y)) < 0.5
    return {"x": x, "age": age, "sex": sex, "y": y + 0.5 * age - 0.3 * sex}


def study(n: int, side: int, dtype: str) -> dict[str, Any]:
    rng, shape = np.random.default_rng(0), (side,) * 3
    coef = tg.datasets.simulate(1, shape, 2, signal=10).coef.astype(dtype)
    x = rng.standard_normal((n, *shape), dtype=dtype)
    return with_covariates(x, x.reshape(n, -1) @ coef.ravel() + rng.standard_normal(n))


def in_memory() -> Iterator[list[str]]:
    data = study(2000, 32, "float64")
    flat, columns = data["x"].reshape(2000, -1).astype("f4"), np.ones((999, 2000), "f4")
    runs = []
    for _ in range(3):
        product = timed(lambda: columns @ flat)[0]
        fit, result = timed(tg.glm(FORMULA, data).fit)
        runs.append([fit, timed(result.summary)[0], product])
    fit, summary, product = np.median(runs, axis=0)
    yield [f"{value:.2f}" for value in (fit, summary, product, summary / product)]


def growth_row(n: int, side: int) -> list[str]:
    data = study(n, side, "float32")
    result = tg.glm(FORMULA, data).fit(n_starts=1, maxiter=1)
    with PeakMemory() as memory:
        seconds, tests = timed(lambda: [result.partial_test(name) for name in ("age", "sex")])
    how = "sketched" if "sketched" in tests[0].method else "exact"
    sizes = [f"{data['x'].nbytes / 1e6:.0f}", f"{memory.extra:.0f}"]
    return [str(n), " x ".join([str(side)] * 3), how, f"{seconds:.1f}", *sizes]


def on_a_store(folder: str, y: Any, formula: str) -> list[str]:
    """A pass is one reading of as many subjects as there are."""
    import zarr

    x, read, fetch = zarr.open_array(folder, mode="r"), [], zarr.Array.__getitem__

    def counted(array: Any, rows: Any) -> Any:
        read.append(len(block := fetch(array, rows)))
        return block

    zarr.Array.__getitem__ = counted  # type: ignore[assignment,method-assign]
    with PeakMemory() as memory:
        fit, result = timed(lambda: tg.glm(formula, with_covariates(x, y)).fit())
        before = sum(read)
        summary = timed(result.summary)[0]
    passes = before / len(y), (sum(read) - before) / len(y)
    figures = [f"{value:.1f}" for value in (x.nbytes / 1e9, fit, passes[0], summary, passes[1])]
    return [str(len(y)), "two" if formula == FORMULA else "none", *figures, f"{memory.peak:.0f}"]


def stores() -> Iterator[list[str]]:
    for n, formulas in ((8192, [FORMULA]), (32_768, [FORMULA, "y ~ tucker(x, 2)"])):
        with tempfile.TemporaryDirectory() as folder:
            y = write_store(folder, n, (32, 32, 32))
            yield from (in_a_new_process(on_a_store, folder, y, each) for each in formulas)


if __name__ == "__main__":
    start()
    parts = sys.argv[1:] or ["memory", "growth", "zarr"]
    if "memory" in parts:
        header = ["Fit (s)", "Summary (s)", "Product (s)", "Summary over product"]
        print_table(header, in_memory())
    if "growth" in parts:
        header = ["n", "Array", "Inner products", "Seconds", "X (MB)", "Beyond X (MB)"]
        cases = [(1000, 32), (10_000, 32), (1000, 69)]
        print_table(header, (in_a_new_process(growth_row, *case) for case in cases))
    if "zarr" in parts:
        steps = ["Fit (s)", "Its passes", "Summary (s)", "Its passes"]
        print_table(["n", "Covariates", "GB", *steps, "Peak MB"], stores())
