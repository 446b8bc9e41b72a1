"""Splines, the tests of mixed models and smoothing on a mesh: error rates, time and memory.

python benchmarks/smooths.py [splines] [mixed] [mesh]
"""

import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from common import print_table, real_images, start, write_table
from partial_grid import FAMILIES, respond, signal
from scipy import sparse, spatial

import tensorglm as tg

RUNS, FIRST = 400, 910_000
SPLINE_STUDIES = [
    ("Gaussian", "SOOP"),
    ("Binary", "SOOP"),
    ("Count", "SOOP"),
    ("Cox", "SOOP"),
    ("Gaussian", "none"),
    ("Ordinal", "none"),
]


def quietly(study: Callable[..., Any], *arguments: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tg.TensorGLMWarning)
        return study(*arguments)


def rates(study: Callable[..., Any], number: int, runs: int, *arguments: Any) -> list[str]:
    """In per cent. `number` gives each row of a table seeds of its own."""
    rngs = (np.random.default_rng([FIRST + run, number]) for run in range(runs))
    found = joblib.Parallel(-1)(joblib.delayed(quietly)(study, rng, *arguments) for rng in rngs)
    return [f"{100 * rate:.1f}" for rate in np.atleast_1d(np.mean(found, axis=0))]


def spline_study(rng: np.random.Generator, family: str, images: str) -> list[bool]:
    """`age` follows the image's effect and `z` the curve in `dose`. Neither has an effect."""
    data, n, right = {}, 200, "z + s(dose) + s(age)"
    eta = np.zeros(n)
    if images != "none":
        data["img"] = rng.permutation(real_images(images))[:n]
        eta, n = signal(data["img"], "compact", rng), len(data["img"])
        right += " + tucker(img, 1, penalty=ridge(1e6))"
    dose = rng.uniform(-2, 2, n)
    curve = np.sin(2 * dose)
    data |= {"dose": dose, "z": curve + rng.standard_normal(n) / 2}
    data |= {"age": eta + rng.standard_normal(n), **respond(family, eta + curve, rng)}
    left = "Surv(y, event)" if family == "cox" else "y"
    result = tg.glm(f"{left} ~ {right}", data, family).fit(n_starts=1, n_jobs=1)
    return [result.partial_test(name).pvalue <= 0.05 for name in ("s(age)", "z", "s(dose)")]


def splines() -> None:
    rows = (
        [name, images, *rates(spline_study, number, RUNS, FAMILIES[name], images)]
        for number, (name, images) in enumerate(SPLINE_STUDIES)
    )
    header = ["Response", "Images", "Size for `s(age)`, %", "Size for `z`, %"]
    write_table("spline-tests", [*header, "Power for `s(dose)`, %"], rows)


def people(rng: np.random.Generator, family: str, groups: int, slope: float) -> dict[str, Any]:
    """240 rows. The groups' effects are skewed, and `treated` belongs to the groups."""
    group, visit = np.divmod(np.arange(240), 240 // groups)
    data = {"group": group, "time": visit / visit.max(), "treated": group % 2}
    data["img"] = rng.standard_normal((240, 3, 3))
    levels, slopes = (rng.gamma(4, 0.5, (2, groups)) - 2)[:, group]
    eta = 0.7 * levels + slope * (slopes + levels / 2) * data["time"] + data["img"][:, 0, 0] / 2
    return data | respond(family, eta, rng)


def ratio(rng: np.random.Generator, family: str, groups: int, added: str) -> bool:
    data, small = people(rng, family, groups, 0.0), "y ~ time + tucker(img, 'full') + (1 | group)"
    large = small.replace("(1 |", "(1 + time |") if added == "slope" else f"{small} + treated"
    fits = [tg.glm(formula, data, family).fit(n_jobs=1) for formula in (large, small)]
    return fits[0].compare_lr_test(fits[1]).pvalue <= 0.05


def homogeneity(rng: np.random.Generator, family: str, groups: int, method: str) -> bool:
    formula = "y ~ time + tucker(img, 'full') + (1 | group)"
    one, other = (tg.glm(formula, people(rng, family, groups, s), family).fit() for s in (0, 0.5))
    return one.homogeneity_test(other, method=method, n_resamples=99).pvalue <= 0.05


def bootstrap_misses(rng: np.random.Generator, family: str, groups: int, name: str) -> bool:
    data = people(rng, family, groups, 1.0)
    model = tg.glm("y ~ treated + time + (1 + time | group)", data, family)
    low, high = model.fit().conf_int(method="bootstrap", n_resamples=199).loc[name]
    return not low <= 0 <= high


def mixed() -> None:
    cases = [
        ("Likelihood ratio of a covariate of the groups", ratio, "Gaussian", 6, "covariate"),
        ("Likelihood ratio of a covariate of the groups", ratio, "Binary", 6, "covariate"),
        ("Likelihood ratio of a covariate of the groups", ratio, "Binary", 60, "covariate"),
        ("Likelihood ratio of a correlated slope", ratio, "Gaussian", 60, "slope"),
        ("Homogeneity, score", homogeneity, "Gaussian", 60, "score"),
        ("Homogeneity, score", homogeneity, "Binary", 6, "score"),
        ("Homogeneity, score", homogeneity, "Ordinal", 6, "score"),
        ("Homogeneity, likelihood ratio", homogeneity, "Gaussian", 60, "lr"),
        ("Homogeneity, likelihood ratio", homogeneity, "Binary", 60, "lr"),
        ("Bootstrap interval for time", bootstrap_misses, "Gaussian", 60, "time"),
    ]
    rows = (
        [label, name, groups, *rates(study, 100 + number, 200, FAMILIES[name], groups, option)]
        for number, (label, study, name, groups, option) in enumerate(cases)
    )
    write_table("mixed-tests", ["Test", "Response", "Groups", "False findings, %"], rows)


def mesh(subjects: int = 300, vertices: int = 32_000) -> None:
    """Run it alone, since the peak of memory is that of the whole process."""
    rng, steps = np.random.default_rng(FIRST), np.arange(vertices) + 0.5
    heights, angles = 1 - 2 * steps / vertices, np.pi * (1 + np.sqrt(5)) * steps
    radii = np.sqrt(1 - heights**2)
    points = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])
    faces = spatial.ConvexHull(points).simplices
    sides = sparse.coo_array((np.ones(faces.size), (faces.ravel(), np.roll(faces, 1, 1).ravel())))
    surfaces = rng.standard_normal((subjects, vertices))
    surfaces += rng.standard_normal((subjects, 3)) @ points.T / 4
    effect = surfaces @ (points[:, 0] > 0.9)
    y = effect / effect.std() + rng.standard_normal(subjects)
    term = tg.tucker(surfaces, "full", penalty=tg.smooth(adjacency=(sides + sides.T) > 0))
    clock = [time.perf_counter()]
    result = tg.TensorGLM(y, np.ones((subjects, 1)), term).fit()
    clock.append(time.perf_counter())
    result.summary()
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder, "model.tgm"))
    clock.append(time.perf_counter())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    header = ["Subjects", "Vertices", "Fit (s)", "Summary and saving (s)", "Peak memory (GB)"]
    row = [subjects, f"{vertices:,}", *(f"{s:.1f}" for s in np.diff(clock)), f"{peak:.2f}"]
    print_table(header, [row])


if __name__ == "__main__":
    start()
    parts = {each.__name__: each for each in (mesh, splines, mixed)}
    for part in sys.argv[1:] or parts:
        parts[part]()
