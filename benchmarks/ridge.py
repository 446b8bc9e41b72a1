"""Full-rank ridge: its speed beside scikit-learn's RidgeCV, and its memory at large sizes.

python benchmarks/ridge.py [speed] [scaling] [fine] [store] [cluster]
"""

import sys
import tempfile

import numpy as np
from common import (
    Allocations,
    PeakMemory,
    print_table,
    random_tucker,
    soop_at_8mm,
    soop_table,
    start,
    timed,
)
from sklearn.linear_model import RidgeCV

import tensorglm as tg

FULL = 'tucker(img, ranks="full", penalty=ridge())'


def speed() -> None:
    data = soop_at_8mm()
    flat = data["img"].reshape(len(data["img"]), -1)
    jobs = {
        "`RidgeCV`": lambda: RidgeCV(np.geomspace(1e-2, 1e4, 25)).fit(flat, data["nihss"]),
        f"`{FULL}`": lambda: tg.glm(f"nihss ~ age + size + {FULL}", data).fit(),
        'The same with `tune="reml"`': lambda: tg.glm(f"nihss ~ age + size + {FULL}", data).fit(
            tune="reml"
        ),
        '`tucker(img, ranks="cv")`': lambda: tg.glm(
            'nihss ~ age + size + tucker(img, "cv")', data
        ).fit(),
    }
    # In turn, so that a slow spell of the machine falls on all of them.
    seconds = np.median([[timed(job)[0] for job in jobs.values()] for _ in range(5)], axis=0)
    rows = (
        [name, f"{s:.2f}", f"{s / seconds[0]:.2f}"] for name, s in zip(jobs, seconds, strict=True)
    )
    print_table(["Fit", "Seconds", "Ratio"], rows)


def scaling() -> None:
    def row(n: int, shape: tuple[int, ...]) -> list[str]:
        rng = np.random.default_rng(0)
        img = rng.standard_normal((n, *shape), dtype="f4")
        data = {"y": img[:, 0].sum(axis=(1, 2)) / 20 + rng.standard_normal(n), "img": img}
        with Allocations() as memory:
            seconds, _ = timed(lambda: tg.glm(f"y ~ {FULL}", data).fit())
        megabytes = f"{img.nbytes / 1e6:.0f}", f"{memory.extra:.0f}"
        return [f"{n:,}", f"{img[0].size:,}", f"{seconds:.2f}", *megabytes]

    cases = (300, (20, 20, 20)), (3000, (20, 20, 20)), (300, (200, 20, 20))
    row(50, (5, 5, 5))  # imports
    header = ["n", "Voxels", "Seconds", "X (MB)", "Beyond X (MB)"]
    print_table(header, (row(*case) for case in cases))


def fine() -> None:
    table = soop_table()
    img = np.asarray(tg.downsize(table["lesion"], tg.cells(2)))
    data = {"nihss": table["nihss"], "age": table["age"], "img": img}
    with PeakMemory() as memory:
        fitting, result = timed(lambda: tg.glm(f"nihss ~ age + {FULL}", data).fit())
        mapping, _ = timed(lambda: result.tensors["img"].bse)
    row = [
        f"{img[0].size:,}",
        f"{img.nbytes / 1e6:.0f}",
        f"{fitting:.0f}",
        f"{mapping:.0f}",
        f"{memory.extra:.0f}",
    ]
    print_table(["Voxels at 2 mm", "Data (MB)", "Fit (s)", "Errors (s)", "Extra MB"], [row])


def store(n: int = 30_000, shape: tuple[int, ...] = (32, 32, 32)) -> None:
    import zarr

    rng = np.random.default_rng(0)
    coef = random_tucker(shape, (2, 2, 2), rng)
    coef /= np.linalg.norm(coef)
    with tempfile.TemporaryDirectory() as folder:
        chunks = (250, *shape)
        img = zarr.create_array(
            folder, shape=(n, *shape), dtype="f4", chunks=chunks, compressors=None
        )
        y = rng.standard_normal(n)
        for first in range(0, n, 250):
            img[first : first + 250] = block = rng.standard_normal(chunks, dtype="f4")
            y[first : first + 250] += block.reshape(250, -1) @ coef.ravel()
        with PeakMemory() as memory:
            seconds, result = timed(lambda: tg.glm(f"y ~ {FULL}", {"y": y, "img": img}).fit())
        term = result.tensors["img"]
        # For these arrays the best ridge is known: voxels / n, as signal and noise both have SD 1.
        alphas = f"{term.alpha:.3f} ({coef.size / n:.3f})"
        row = [f"{n:,}", f"{seconds:.0f}", f"{memory.peak:.0f}", alphas, result.converged]
    print_table(["Subjects", "Seconds", "Peak MB", "alpha (best)", "Converged"], [row])


def cluster() -> None:
    import dask.array as da
    from distributed import Client

    data, formula = soop_at_8mm(), f"nihss ~ age + size + {FULL}"
    expected = tg.glm(formula, data).fit().tensors["img"]
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        spread = data | {"img": da.from_array(data["img"], (200, 7, 24, 17))}
        term = tg.glm(formula, spread).fit().tensors["img"]
        pairs = (term.coef, expected.coef), (term.bse, expected.bse)
        gaps = [f"{np.nanmax(np.abs(a - b)) / np.nanmax(np.abs(b)):.0e}" for a, b in pairs]
    print_table(["Two workers against memory: coef", "bse"], [gaps])


if __name__ == "__main__":
    start()
    parts = {each.__name__: each for each in (speed, scaling, fine, store, cluster)}
    for part in sys.argv[1:] or parts:
        parts[part]()
