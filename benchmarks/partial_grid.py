"""The size of the partial tests on real images, for every family.

python benchmarks/partial_grid.py [--runs 150] [--first SEED]

The image has a strong effect. What is tested follows that effect, and has none of its own.
"""

import argparse
import warnings
from collections.abc import Iterator
from itertools import product
from typing import Any

import joblib
import numpy as np
from common import real_images, start, write_table
from scipy import ndimage, special

import tensorglm as tg

Rng = np.random.Generator
FAMILIES = {
    "Gaussian": "gaussian",
    "Binary": "binomial",
    "Count": "poisson",
    "Ordinal": "ordinal",
    "Cox": "cox",
}
IMAGES = ("SOOP", "EEG", "HCP", "Sugar")
SIGNALS = ("compact", "diffuse")
TESTED = {"covariate": "grid-covariate", "second image": "grid-second-image"}
# Give a test new seeds whenever its method changes.
FIRST_SEEDS = {"covariate": 720_000, "second image": 710_000}
MOST_SUBJECTS = 200


def signal(img: Any, kind: str, rng: Rng) -> Any:
    """At unit SD: a ball of positive weights, or a smooth random B over all the voxels."""
    spread = img.std(axis=0)
    if kind == "compact":
        centre = rng.choice(np.argwhere(spread >= np.quantile(spread[spread > 0], 0.75)))
        distances = np.linalg.norm(np.moveaxis(np.indices(spread.shape), 0, -1) - centre, axis=-1)
        coef = (distances <= 2) * rng.uniform(0.5, 1.5, spread.shape)
    else:
        coef = ndimage.gaussian_filter(rng.standard_normal(spread.shape), 1.5)
        coef /= spread + spread.mean()
    values = np.tensordot(img, coef, coef.ndim)
    return (values - values.mean()) / values.std()


def respond(family: str, eta: Any, rng: Rng) -> dict[str, Any]:
    if family == "binomial":
        return {"y": rng.random(len(eta)) < special.expit(2 * eta - 0.5)}
    if family == "poisson":
        return {"y": rng.poisson(2 * np.exp(0.5 * eta))}
    if family == "ordinal":
        return {"y": np.searchsorted([-2, -0.5, 0.5, 2], 1.5 * eta + rng.logistic(size=len(eta)))}
    if family == "cox":
        lasted = rng.weibull(1.5, len(eta)) * np.exp(-eta / 1.5)
        followed = rng.uniform(0.2, 3, len(eta))
        return {"y": np.minimum(lasted, followed), "event": lasted <= followed}
    return {"y": eta + rng.standard_normal(len(eta))}


def rejects(tested: str, family: str, images: str, kind: str, seed: list[int]) -> bool:
    rng, whole = np.random.default_rng(seed), real_images(images)
    img, other = (whole[rng.permutation(len(whole))[:MOST_SUBJECTS]] for _ in range(2))
    eta = signal(img, kind, rng)
    data = {"img": img, **respond(family, eta, rng)}
    # The tests do not use the fitted B, so a penalty that all but removes it saves time.
    right = term = "tucker(img, 1, penalty=ridge(1e6))"
    if tested == "covariate":
        data["z"] = 0.7 * (eta + rng.standard_normal(len(eta)))
        right += " + z"
    else:
        data["z"] = ndimage.gaussian_filter(img, (0, *[0.6] * (img.ndim - 1))) + other
        right += " + " + term.replace("img", "z")
    left = "Surv(y, event)" if family == "cox" else "y"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tg.TensorGLMWarning)
        result = tg.glm(f"{left} ~ {right}", data, family).fit(n_starts=1, maxiter=1, n_jobs=1)
        if tested == "covariate":
            return result.partial_test("z").pvalue <= 0.05
        return result.term_test("z", n_resamples=99).pvalue <= 0.05


def main(runs: int, first: int | None) -> None:
    firsts = FIRST_SEEDS if first is None else dict.fromkeys(TESTED, first)
    sizes: dict[tuple[str, str, str, str], float] = {}

    def rows(tested: str, parallel: joblib.Parallel) -> Iterator[list[str]]:
        for images, kind in product(IMAGES, SIGNALS):
            for name, family in FAMILIES.items():
                seeds = ([firsts[tested] + run, len(sizes)] for run in range(runs))
                jobs = (joblib.delayed(rejects)(tested, family, images, kind, s) for s in seeds)
                sizes[name, tested, images, kind] = 100 * np.mean(parallel(jobs))
            cells = (f"{sizes[name, tested, images, kind]:.1f}" for name in FAMILIES)
            yield [images, kind, *cells]

    with joblib.Parallel(-1) as parallel:
        for tested, table in TESTED.items():
            write_table(table, ["Images", "Signal", *FAMILIES], rows(tested, parallel))

    def overall(name: str) -> list[str]:
        own = {cell[1:]: size for cell, size in sizes.items() if cell[0] == name}
        worst = max(own, key=own.__getitem__)
        return [name, f"{np.mean([*own.values()]):.1f}", f"{own[worst]:.1f}", ", ".join(worst)]

    header = ["Response", "Mean size, %", "Worst size, %", "The worst cell"]
    write_table("grid-overall", header, map(overall, FAMILIES))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--runs", type=int, default=150)
    parser.add_argument("--first", type=int)
    asked = parser.parse_args()
    start()
    main(asked.runs, asked.first)
