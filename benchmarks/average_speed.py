"""The time and memory of `tensor`, and of ranks="cv" on badly conditioned spectra.

python benchmarks/average_speed.py [time] [memory]
"""

import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import zarr
from common import PeakMemory, print_table, shared, soop_at_8mm, start, timed, write_table
from prediction import beside_covariates, decoder, flat_ridge

import tensorglm as tg

FORMULA, COVARIATES = "y ~ age + size + tensor(img)", ["age", "size"]


def lesions() -> dict[str, Any]:
    data = soop_at_8mm()
    return data | {"y": data["nihss"].astype(float)}


def time() -> None:
    data, sugar = lesions(), np.load(shared() / "data/sugar/sugar.npz")
    few = {name: values[:2] for name, values in data.items()}
    frem = partial(decoder, kind="FREMRegressor", estimator="ridge")
    jobs = {
        "SOOP at 8 mm: `tensor`": (lambda: tg.glm(FORMULA, data).fit(), 3),
        "SOOP at 8 mm: `RidgeCV`": (lambda: flat_ridge(data, few, COVARIATES), 3),
        "SOOP at 8 mm: nilearn's FREM": (lambda: beside_covariates(frem, data, few, COVARIATES), 1),
    }
    for name, column in (("colour", "color"), ("ash", "ash")):
        for term in ("tensor(img)", 'tucker(img, ranks="cv")'):
            model = tg.glm(f"y ~ {term}", {"y": 1.0 * sugar[column], "img": sugar["X"]})
            jobs[f"Sugar's {name}: `{term}`"] = model.fit, 1
    rows = ([name, f"{timed(*job)[0]:.1f}"] for name, job in jobs.items())
    write_table("speed-tensor", ["Fit", "Seconds"], rows)


def larger_studies() -> Iterator[tuple[str, dict[str, Any]]]:
    """Noise makes every value count, so that nothing is gained from the lesions' zeros."""
    data, rng = lesions(), np.random.default_rng(0)
    for name, copies, side in (("subjects", 10, 1), ("voxels", 1, 10)):
        study = {key: np.repeat(values, copies, axis=0) for key, values in data.items()}
        img = np.repeat(study["img"].astype("f4"), side, axis=3)
        img += 0.01 * rng.standard_normal(img.shape, "f4")
        yield f"Ten times the {name}", study | {"img": img, "y": rng.normal(study["y"], 5)}


def memory() -> None:
    def rows() -> Iterator[list[str]]:
        formula = FORMULA.replace("img", "img, basis=None")
        for name, study in larger_studies():
            size = f"{study['img'].nbytes / 1e6:,.0f}"
            with tempfile.TemporaryDirectory() as folder:
                if "voxels" in name:
                    chunks = (32, *study["img"].shape[1:])
                    study["img"] = zarr.create_array(folder, data=study["img"], chunks=chunks)
                    name += ", from Zarr"
                with PeakMemory() as peak:
                    seconds = timed(tg.glm(formula, study).fit)[0]
            yield [name, size, f"{peak.extra:,.0f}", f"{seconds:.0f}"]

    print_table(["Study", "Data, MB", "Further memory, MB", "Seconds"], rows())


if __name__ == "__main__":
    start()
    for part in sys.argv[1:] or ("time", "memory"):
        {"time": time, "memory": memory}[part]()
