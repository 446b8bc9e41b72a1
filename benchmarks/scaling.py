"""The cost of one pass, and growth with subjects and voxels.

Each measurement of memory runs in a process of its own.

python benchmarks/scaling.py [pass] [growth]
"""

import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from common import PeakMemory, print_table, start, timed, write_table

import tensorglm as tg
from tensorglm._arrays.passes import compiled
from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._runtime import running
from tensorglm._structures import build_structure


def in_a_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def passes() -> Iterator[list[str]]:
    x = np.random.default_rng(0).standard_normal((2000, 32, 32, 32))
    arrays, kernel = Contractor.of(x), compiled.kernel
    for ranks in ((1, 1, 1), (2, 2, 2), (3, 3, 3), (5, 3, 3)):
        structure = build_structure("tucker", ranks, x.shape[1:], "x")[0]
        chart, runs = structure.chart(structure.truncate(x[0])), []
        for _ in range(7):
            runs.append([timed(lambda: x.reshape(2000, -1) @ x[0].ravel(), 3)[0]])
            time.sleep(0.2)  # BLAS's threads spin for a while after a product
            for compiled.kernel in (kernel, None):
                with running():
                    runs[-1].append(timed(lambda chart=chart: chart.design(arrays), 3)[0])
        product, *ours = np.median(runs, axis=0)
        yield [
            str(ranks),
            f"{1e3 * product:.0f}",
            *(f"{1e3 * t:.0f} ({t / product:.1f}x)" for t in ours),
        ]
    compiled.kernel = kernel


def growth_row(n: int, shape: tuple[int, ...], ranks: Any, dtype: str) -> list[str]:
    rng = np.random.default_rng(0)
    coef = tg.datasets.simulate(1, shape, ranks, signal=20).coef.astype(dtype)
    x = rng.standard_normal((n, *shape), dtype=dtype)
    data = {"x": x, "y": x.reshape(n, -1) @ coef.ravel() + rng.standard_normal(n)}
    with PeakMemory() as memory:
        seconds, result = timed(lambda: tg.glm(f"y ~ tucker(x, {ranks})", data).fit(n_starts=1))
    each = 1e3 * seconds / result.fit_history["iteration"]
    sizes = [f"{x.nbytes / 1e6:.0f}", f"{memory.extra:.0f}"]
    return [str(n), " x ".join(map(str, shape)), str(ranks), dtype, f"{each:.0f}", *sizes]


def write_store(folder: str, n: int, shape: tuple[int, ...]) -> Any:
    import zarr

    rng, y = np.random.default_rng(0), np.empty(n)
    coef = tg.datasets.simulate(1, shape, 2, signal=3).coef
    store = zarr.create_array(
        folder, shape=(n, *shape), chunks=(16, *shape), dtype="f4", compressors=None
    )
    for first in range(0, n, 256):
        block = rng.standard_normal((min(256, n - first), *shape), dtype="f4")
        store[first : first + 256] = block
        y[first : first + 256] = block.reshape(len(block), -1) @ coef.ravel()
    return y + rng.standard_normal(n)


if __name__ == "__main__":
    start()
    parts = sys.argv[1:] or ["pass", "growth"]
    if "pass" in parts:
        header = ["Ranks", "X @ v (ms)", "Pass, compiled (ms)", "Pass, BLAS only (ms)"]
        print_table(header, passes())
    if "growth" in parts:
        cases = [
            (1000, (32, 32, 32), (2, 2, 2), "float64"),
            (10_000, (32, 32, 32), (2, 2, 2), "float64"),
            (1000, (69, 69, 69), (2, 2, 2), "float64"),
            (2000, (32, 32, 32), (5, 3, 3), "float64"),
            (2000, (32, 32, 32), (5, 3, 3), "float32"),
        ]
        header = ["n", "Array", "Ranks", "Type", "ms an iteration", "X (MB)", "Beyond X (MB)"]
        write_table("speed-growth", header, (in_a_new_process(growth_row, *case) for case in cases))
