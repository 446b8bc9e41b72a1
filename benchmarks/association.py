"""`term.association` on real arrays with made-up outcomes, beside nilearn's `permuted_ols`.

python benchmarks/association.py [errors] [power] [speed] [--first SEED] [--runs N]
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterator
from functools import cache
from typing import Any

import nibabel
import numpy as np
from common import Allocations, print_table, real_images, soop_table, start, timed, write_table
from nilearn.maskers import NiftiMasker
from nilearn.mass_univariate import permuted_ols
from scipy.ndimage import gaussian_filter
from scipy.special import expit

import tensorglm as tg

METHODS = ("voxel", "cluster", "tfce")
COHORTS = {"SOOP": "lesions", "EEG": "EEG", "HCP": "connectomes"}
NOISES = ("normal", "skewed", "tied to a place", "rare events", "sites")
images_of = cache(real_images)


def unfitted(data: dict[str, Any], covariates: str = "age", family: str = "gaussian") -> Any:
    """The map does not use the fitted B, so the quickest fit will do."""
    model = tg.glm(f"y ~ {covariates} + tucker(img, 1, penalty=ridge(1e6))", data, family)
    return model.fit(n_starts=1, maxiter=1, n_jobs=1).tensors["img"]


def subjects(cohort: str, rng: np.random.Generator) -> np.ndarray:
    if cohort == "fields":
        return gaussian_filter(rng.normal(size=(200, 20, 20)), (0, 1, 1))
    images = images_of(cohort)
    return images[rng.permutation(len(images))[:300]]


def place(images: np.ndarray, rng: np.random.Generator, side: int = 2) -> np.ndarray:
    """The sum over a small box at one of the entries that vary most, with an SD of 1."""
    spread = images.std(axis=0)
    corner = rng.choice(np.argwhere(spread >= np.quantile(spread[spread > 0], 0.9)))
    box = images[(slice(None), *(slice(max(k + 1 - side, 0), k + 1) for k in corner))]
    sums = box.reshape(len(images), -1).sum(axis=1)
    return sums / sums.std()


def without_effect(cohort: str, noise: str, rng: np.random.Generator) -> Any:
    images = subjects(cohort, rng)
    n, sizes = len(images), np.linalg.norm(images.reshape(len(images), -1), axis=1)
    age = rng.normal(size=n) + (sizes - sizes.mean()) / sizes.std() / 2
    data, errors = {"img": images, "age": age}, rng.normal(size=n)
    match noise:
        case "skewed":
            errors = rng.lognormal(size=n)
        case "tied to a place":
            errors *= 0.5 + np.abs(place(images, rng))
        case "rare events":
            events = np.zeros(n)
            while events.sum() < 3:
                events = 1.0 * (rng.random(n) < expit(age / 2 - 2.5))
            return unfitted(data | {"y": events}, family="binomial")
        case "sites":
            # Sites differ in their outcomes, and in how large their subjects' arrays are.
            count = min(30, n // 4)
            site = np.argsort(np.argsort(sizes + sizes.std() * rng.normal(size=n) / 3)) * count // n
            data |= {"y": age + errors + rng.normal(size=count)[site], "site": site}
            return unfitted(data, "age + (1 | site)")
    return unfitted(data | {"y": age + errors})


def error_rows(seeds: range) -> Iterator[list[str]]:
    rates = []
    for number, (cohort, noise) in enumerate((c, noise) for c in COHORTS for noise in NOISES):
        found = []
        for seed in seeds:
            term = without_effect(cohort, noise, np.random.default_rng([seed, number]))
            maps = (term.association(method, n_resamples=99, seed=seed) for method in METHODS)
            found.append([len(each.table) > 0 for each in maps])
        rates.append(np.mean(found, axis=0))
        yield [COHORTS[cohort], noise, *(f"{100 * rate:.1f}" for rate in rates[-1])]
    yield ["mean", "", *(f"{100 * rate:.1f}" for rate in np.mean(rates, axis=0))]


def power_rows(seeds: range) -> Iterator[list[str]]:
    """The effect is one that the permutation test finds in most studies, but not in all."""
    designs = [("fields", 2), ("SOOP", 2), ("SOOP", 1), ("EEG", 2), ("HCP", 1)]
    for number, (cohort, side) in enumerate(designs):
        found = []
        for seed in seeds:
            rng = np.random.default_rng([seed, number, 1])
            images = subjects(cohort, rng)
            age, errors = rng.normal(size=(2, len(images)))
            y = age + errors + 4.8 / np.sqrt(len(images)) * place(images, rng, side)
            ours = unfitted({"y": y, "age": age, "img": images}).association(n_resamples=99)
            tested = np.isfinite(ours.statistic)
            tested = np.triu(tested) if cohort == "HCP" else tested
            theirs = permuted_ols(
                y[:, None], images[:, tested], age[:, None], n_perm=99, random_state=seed
            )
            np.testing.assert_allclose(ours.statistic[tested], theirs["t"][0], atol=1e-6)
            found.append([len(ours.table) > 0, theirs["logp_max_t"].max() > -np.log10(0.0501)])
        effect = "one entry" if side == 1 else "a box of side 2"
        rates = (f"{100 * rate:.1f}" for rate in np.mean(found, axis=0))
        yield [COHORTS.get(cohort, "smooth Gaussian fields"), effect, *rates]


def speed_rows(theirs_most: int = 20) -> Iterator[list[str]]:
    """nilearn's time is in proportion to its permutations, so it is measured on fewer."""
    import zarr

    table = soop_table()
    images = np.asarray(tg.downsize(table["lesion"], tg.cells(4)), np.float32)
    y, age = (table[name].to_numpy(float) for name in ("nihss", "age"))
    mask = images.any(axis=0)
    masker = NiftiMasker(nibabel.Nifti1Image(mask.astype(np.uint8), np.diag([4, 4, 4, 1]))).fit()
    arguments = y[:, None], images[:, mask], age[:, None]

    def nilearn(**options: Any) -> float:
        few, many = (
            timed(lambda k=k: permuted_ols(*arguments, n_perm=k, n_jobs=1, **options))[0]
            for k in (2, theirs_most + 2)
        )
        return few + (many - few) * 997 / theirs_most

    theirs = {"voxel": nilearn(), "tfce": nilearn(tfce=True, masker=masker)}
    with tempfile.TemporaryDirectory() as folder:
        store = zarr.create_array(folder, data=images, chunks=(32, *images.shape[1:]))
        cases = [("voxel", 999, "memory"), ("voxel", 1999, "memory"), ("voxel", 999, "Zarr")]
        for method, count, source in [*cases, ("tfce", 999, "memory")]:
            term = unfitted({"y": y, "age": age, "img": store if source == "Zarr" else images})
            with Allocations() as memory:
                seconds, _ = timed(
                    lambda t=term, m=method, k=count: t.association(m, n_resamples=k)
                )
            against = [f"{theirs[method]:.0f}", f"{seconds / theirs[method]:.2f}"]
            against = against if count == 999 else ["", ""]
            yield [method, str(count), source, f"{seconds:.1f}", f"{memory.extra:.0f}", *against]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=["errors", "power", "speed"])
    parser.add_argument("--first", type=int, default=5000)
    parser.add_argument("--runs", type=int, default=150)
    asked = parser.parse_args()
    start()
    warnings.simplefilter("ignore")
    seeds = range(asked.first, asked.first + asked.runs)
    tables = {
        "association-errors": (
            ["Arrays", "Noise", "Voxel, %", "Cluster, %", "TFCE, %"],
            error_rows(seeds),
        ),
        "association-power": (
            ["Arrays", "Effect", "Found, %", "By `permuted_ols`, %"],
            power_rows(seeds),
        ),
        "association-speed": (
            ["Method", "Resamples", "Arrays in", "Seconds", "MB", "`permuted_ols` (s)", "Ratio"],
            speed_rows(),
        ),
    }
    for name in (f"association-{part}" for part in asked.parts):
        if asked.runs >= 150:
            write_table(name, *tables[name])
        else:
            print_table(*tables[name])
