"""Mixed, ordinal, Cox, symmetric and bias-reduced models: error rates, coverage and speed.

python benchmarks/models.py [size] [partial] [arrays] [coverage] [means] [firth] [speed]
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial as given
from typing import Any

import joblib
import numpy as np
from common import Allocations, print_table, random_tucker, soop_at_8mm, start, timed, write_table
from scipy import ndimage, special

import tensorglm as tg

Data = dict[str, Any]
Rng = np.random.Generator
SHAPE = (6, 5)
THRESHOLDS = np.array([-1.5, -0.3, 0.6, 2.5])


def respond(family: str, eta: Any, rng: Rng) -> Data:
    if family == "cox":
        lasted, followed = rng.exponential(size=(2, len(eta))) * [np.exp(-eta), 2 + 0 * eta]
        return {"y": np.ceil(20 * np.minimum(lasted, followed)), "event": lasted <= followed}
    if family == "ordinal":
        return {"y": np.searchsorted(THRESHOLDS, eta + rng.logistic(size=len(eta)))}
    if family == "binomial":
        return {"y": rng.random(len(eta)) < special.expit(eta)}
    return {"y": eta + rng.standard_normal(len(eta))}


def fitted(family: str, right: str, data: Data, **options: Any) -> Any:
    left = "Surv(y, event)" if family == "cox" else "y"
    return tg.glm(f"{left} ~ {right}", data, family).fit(n_starts=1, **options)


def fields(n: int, rng: Rng) -> Any:
    noise = ndimage.gaussian_filter(rng.standard_normal((n, *SHAPE)), (0, 0.7, 0.7))
    return noise / noise.std()


def lesions(n: int, rng: Rng) -> Any:
    """Real maps, at 32 mm."""
    maps = soop_at_8mm()["img"][rng.choice(906, n, replace=False), :, :, :16]
    return maps.reshape(n, 5, 4, 6, 4, 4, 4).mean(axis=(2, 4, 6))


def grouped(n: int, size: int, together: bool, within: float, rng: Rng) -> tuple[Any, Any, Any]:
    """Groups, arrays that each group shifts, and what it adds to the predictor."""
    group, shifts = np.arange(n) // size, fields(n // size, rng)
    effects = rng.standard_normal(n // size)
    if together:
        shifts = shifts / 2 + effects[:, None, None]
    return group, shifts[group] + within * fields(n, rng), effects[group]


def plain_null(family: str, images: Callable[[int, Rng], Any], rng: Rng) -> Any:
    """Age matters, and correlates with the arrays, which do not."""
    img = images(200, rng)
    total = img.reshape(200, -1).sum(axis=1)
    age = (total - total.mean()) / total.std() / 2 + rng.standard_normal(200)
    data = {"img": img, "age": age, **respond(family, 0.7 * age, rng)}
    return fitted(family, "age + tucker(img, 1)", data, maxiter=1)


def grouped_null(family: str, size: int, together: bool, within: float, rng: Rng) -> Any:
    group, img, effects = grouped(300, size, together, within, rng)
    age = rng.standard_normal(300)
    data = {"img": img, "age": age, "group": group, **respond(family, age / 2 + effects, rng)}
    # The test does not use the estimate, so a penalty that all but removes the term saves time.
    return fitted(family, "age + (1 | group) + tucker(img, 1, penalty=ridge(1e3))", data, tol=1e-3)


def repeated(trial: Callable[[Rng], Any], runs: int) -> list[Any]:
    def quietly(run: int) -> Any:
        with warnings.catch_warnings(action="ignore", category=tg.TensorGLMWarning):
            return trial(np.random.default_rng([15, run]))

    return joblib.Parallel(-1)(joblib.delayed(quietly)(run) for run in range(runs))


def share(trial: Callable[[Rng], Any], runs: int) -> Any:
    return np.mean(repeated(trial, runs), axis=0)


NULLS = {
    ("No groups", "ordinal"): given(plain_null, "ordinal", fields),
    ("No groups", "cox"): given(plain_null, "cox", fields),
    ("No groups, stroke lesions", "ordinal"): given(plain_null, "ordinal", lesions),
    ("No groups, stroke lesions", "cox"): given(plain_null, "cox", lesions),
    **{
        (name, family): given(grouped_null, family, *design)
        for name, design, families in (
            ("20 sites, shifting independently", (15, False, 1.0), ("gaussian",)),
            ("20 sites, shifting together", (15, True, 1.0), ("gaussian", "ordinal", "cox")),
            ("Three similar scans a person", (3, False, 0.3), ("gaussian", "binomial")),
            ("Three different scans a person", (3, False, 1.0), ("gaussian",)),
            ("The same, shifting together", (3, True, 1.0), ("gaussian", "binomial")),
        )
        for family in families
    },
}


def size() -> None:
    def rows() -> Iterator[list[object]]:
        for (name, family), null in NULLS.items():
            runs = 500 if family == "gaussian" or name.startswith("No groups") else 300
            rate = share(lambda rng, f=null: f(rng).term_test(n_resamples=99).pvalue <= 0.05, runs)
            yield [name, family, runs, f"{rate:.3f}"]

    write_table("models-size", ["Design", "Family", "Runs", "Size"], rows())


def confounded(family: str, size: int, clustered: bool, rng: Rng) -> list[bool]:
    """A covariate with no effect follows a signal of rank 3, which is fitted at rank 1."""
    group, img, effects = grouped(300, size, False, 1.0, rng)
    signal = img[:, [0, 2, 5], [4, 2, 0]].sum(axis=1)
    signal /= signal.std()
    data = {"img": img, "group": group, "z": 0.7 * signal + 0.7 * rng.standard_normal(300)}
    data |= respond(family, signal + effects * (size > 1), rng)
    data["treated"] = rng.permutation(300 // size)[group] % 2
    right = "z + treated + tucker(img, 1, penalty=ridge(0.01))"
    right += " + (1 | group)" * (size > 1 and not clustered)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": group}} if clustered else {}
    result = fitted(family, right, data, tol=1e-4, **options)
    tests = [result.t_test, result.partial_test]
    return [test(name).pvalue <= 0.05 for name in ("z", "treated") for test in tests]


CASES = [("ordinal", 1), ("cox", 1), ("gaussian", 30), ("gaussian", 3)]


def named(family: str, size: int) -> str:
    return f"{family}, {300 // size} groups" if size > 1 else family


def partial(runs: int = 200) -> None:
    cases = [(*case, False) for case in (*CASES, ("binomial", 3), ("cox", 6))] + [("cox", 6, True)]
    rows = (
        [named(family, size) + " as clusters" * clustered]
        + [f"{rate:.3f}" for rate in share(given(confounded, family, size, clustered), runs)]
        for family, size, clustered in cases
    )
    header = ["Correlated: Wald", "Correlated: partial", "Random: Wald", "Random: partial"]
    write_table("models-partial", [f"Size ({runs} runs)", *header], rows)


def beside(family: str, size: int, rng: Rng) -> list[bool]:
    """Only one block of the image matters. Is a like image significant, or another block?"""
    group, img, effects = grouped(300, size, size > 1, 1.0, rng)
    signal = img[:, :2, :2].sum(axis=(1, 2)) + img[:, 0, 1]
    data = {"img": img, "like": 0.7 * (img + fields(300, rng)), "group": group}
    data |= respond(family, signal / signal.std() + effects * (size > 1), rng)
    terms = [f"tucker({name}, 1, penalty=ridge(1e3))" for name in ("img", "like")]
    result = fitted(family, " + ".join(terms + ["(1 | group)"] * (size > 1)), data, tol=1e-3)
    atlas = 1 + np.add.outer(np.arange(6) // 2 * 2, np.arange(5) >= 2)
    table = result.tensors["img"].regions(atlas).table
    return [
        result.term_test("like", n_resamples=99).pvalue <= 0.05,
        table["adjusted"][1:].min() <= 0.05,
    ]


def arrays(runs: int = 100) -> None:
    rows = (
        [named(family, size), *(f"{rate:.3f}" for rate in share(given(beside, family, size), runs))]
        for family, size in [*CASES, ("binomial", 3)]
    )
    write_table(
        "models-arrays", [f"Size ({runs} runs)", "A second image", "An innocent region"], rows
    )


def low_rank_study(
    family: str,
    rank: int,
    per: int,
    spread: float,
    rng: Rng,
    size: int = 1,
    symmetric: bool = False,
) -> tuple[str, Data, Any]:
    """The formula, the data and B, with so many rows `per` parameter, in groups of some `size`.

    Rank 3 is the full rank of smaller arrays.
    """
    shape = (8, 8) if symmetric else (3, 3) if rank == 3 else (6, 5, 4)
    n = per * (17 if symmetric else {1: 15, 2: 28, 3: 12}[rank])
    img, coef = rng.standard_normal((n, *shape)), random_tucker(shape, (rank,) * len(shape), rng)
    # Components of like size, so that the ranks are clear.
    left, _, right = np.linalg.svd(coef.reshape(shape[0], -1), full_matrices=False)
    left, right = left[:, :rank], left[:, :rank].T if symmetric else right[:rank]
    coef = (left * [1, -1, 1][:rank] @ right).reshape(shape)
    if symmetric:
        img = (img + img.swapaxes(1, 2)) * ~np.eye(8, dtype=bool)
    coef *= spread / np.tensordot(img, coef, coef.ndim).std()
    age, group = rng.standard_normal(n), np.arange(n) // size
    eta = age / 2 + np.tensordot(img, coef, coef.ndim) + (size > 1) * rng.standard_normal(n)[group]
    formula = f"age + tucker(img, {rank}, symmetric={symmetric})" + " + (1 | group)" * (size > 1)
    return formula, {"img": img, "age": age, "group": group, **respond(family, eta, rng)}, coef


def measured(family: str, study: tuple[str, Data, Any], **options: Any) -> list[float]:
    """The coverage of B and of age, and the estimate's projection on B."""
    result, coef = fitted(family, *study[:2], **options), study[2]
    term = result.tensors["img"]
    (low, high), known = term.conf_int(), np.isfinite(term.bse)
    inside = ((low <= coef) & (coef <= high))[known].mean() if known.any() else 0.0
    gap = abs(result.params["age"] - 0.5) / result.bse["age"]
    return [inside, gap <= 1.96, np.vdot(term.coef, coef) / np.sum(coef**2)]


def coverage(runs: int = 100) -> None:
    cases = {
        "Ordinal": ("ordinal", 1, False, {}),
        "Cox": ("cox", 1, False, {}),
        "Symmetric, Gaussian": ("gaussian", 1, True, {}),
        "20 sites, Gaussian": ("gaussian", 35, False, {}),
        "Three scans a person, Gaussian": ("gaussian", 3, False, {}),
        "20 sites, logistic": ("binomial", 35, False, {}),
        "Three scans a person, logistic": ("binomial", 3, False, {}),
        "Bias-reduced logistic": ("binomial", 1, False, {"bias_reduction": True}),
    }

    def trial(family: str, size: int, symmetric: bool, options: Data, rng: Rng) -> float:
        study = low_rank_study(family, 2, 25, 1.5, rng, size, symmetric)
        return measured(family, study, **options)[0]

    rows = ([name, f"{share(given(trial, *case), runs):.3f}"] for name, case in cases.items())
    write_table("models-coverage", ["Model", f"Coverage of B ({runs} runs)"], rows)


def means(runs: int = 200) -> None:
    """Each of a study's rows is given another row's image and age, and keeps its group."""

    def trial(rank: int, size: int, rng: Rng) -> float:
        formula, data, coef = low_rank_study("ordinal", rank, 25, 1.5, rng)
        groups = np.arange(len(data["age"])) // size
        shifts = (size > 1) * rng.standard_normal(len(groups))[groups]
        eta = data["age"] / 2 + np.tensordot(data["img"], coef, coef.ndim)
        data |= respond("ordinal", eta + shifts, rng) | {"group": groups}
        result = fitted("ordinal", formula + " + (1 | group)" * (size > 1), data)
        new = data | {name: np.roll(data[name], 1, axis=0) for name in ("img", "age")}
        truth = special.expit((np.roll(eta, 1) + shifts)[:, None] - THRESHOLDS).sum(axis=1)
        low, high = result.get_prediction(new).conf_int().to_numpy().T
        return np.mean((low <= truth) & (truth <= high))

    cases = {"Full rank": (3, 1), "Rank 1": (1, 1), "Rank 1, 15 sites": (1, 25)}
    row = [f"{share(given(trial, *case), runs):.3f}" for case in cases.values()]
    write_table("models-ordinal-mean", [f"{runs} runs", *cases], [["Ordinal mean", *row]])


def firth(runs: int = 200) -> None:
    def trial(family: str, rank: int, size: int, rng: Rng) -> list[list[float]]:
        study = low_rank_study(family, rank, 5, 2.0, rng, size)
        return [measured(family, study, bias_reduction=each, tol=1e-5) for each in (False, True)]

    cases = {
        "Logistic, rank 1": ("binomial", 1, 1),
        "Logistic, rank 2": ("binomial", 2, 1),
        "Ordinal, full rank": ("ordinal", 3, 1),
        "Ordinal, rank 1": ("ordinal", 1, 1),
        "Cox, full rank": ("cox", 3, 1),
        "Cox, rank 1": ("cox", 1, 1),
        "Logistic, full rank, 6 sites": ("binomial", 3, 10),
        "Logistic, rank 1, three scans a person": ("binomial", 1, 3),
    }

    def rows() -> Iterator[list[str]]:
        for name, case in cases.items():
            found = repeated(given(trial, *case), runs)
            # Separated fits are infinitely long, which a mean would not survive.
            pairs = [*np.mean(found, axis=0).T[:2], np.median(found, axis=0)[:, 2]]
            yield [name, *(f"{plain:.3f}, {reduced:.3f}" for plain, reduced in pairs)]

    header = ["Coverage of B", "Coverage of age", "Median projection on B"]
    write_table("models-small-samples", ["Without and with bias reduction", *header], rows())


def speed() -> None:
    def study(family: str, n: int) -> Data:
        rng, shape = np.random.default_rng(0), (8, 8, 6)
        img, person = rng.standard_normal((n, *shape)), np.arange(n) // 3
        signal = np.tensordot(img, random_tucker(shape, (2, 2, 2), rng), 3)
        age = rng.standard_normal(n)
        eta = age / 2 + signal / signal.std() + rng.standard_normal(n)[person] * (family != "cox")
        return {"img": img, "age": age, "person": person, **respond(family, eta, rng)}

    def job(family: str, n: int, more: str = "") -> tuple[float, float]:
        run = given(fitted, family, f"age + tucker(img, 2){more}", study(family, n))
        with Allocations() as memory:
            run()
        return timed(run, 3)[0], memory.extra

    def row(labels: list[str], first: tuple[Any, ...], second: tuple[Any, ...]) -> list[str]:
        (one, _), (other, extra) = job(*first), job(*second)
        return [*labels, f"{one:.2f}", f"{other:.2f}", f"{other / one:.1f}", f"{extra:.0f}"]

    def rows() -> Iterator[list[str]]:
        for family, name in (
            ("gaussian", "Gaussian, 10,000 people with three scans each"),
            ("binomial", "Logistic, likewise"),
        ):
            labels = [name, "The same with `(1 | person)`"]
            yield row(labels, (family, 30_000), (family, 30_000, " + (1 | person)"))
        yield row(["Cox, 3,000 subjects", "Cox, 30,000 subjects"], ("cox", 3000), ("cox", 30_000))

    header = ["First fit", "Second fit", "First (s)", "Second (s)", "Ratio", "Beyond X (MB)"]
    print_table(header, rows())


if __name__ == "__main__":
    start()
    parts = {each.__name__: each for each in (size, partial, arrays, coverage, means, firth, speed)}
    for part in sys.argv[1:] or parts:
        parts[part]()
