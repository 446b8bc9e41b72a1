"""The multinomial family: its tests on real images, its intervals, its predictions and its cost.

python benchmarks/classes.py [sizes] [coverage] [prediction] [cost]
"""

import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from common import random_tucker, real_images, shared, start, timed, write_table
from partial_grid import MOST_SUBJECTS, signal
from scipy import ndimage, special
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import log_loss
from sklearn.model_selection import StratifiedKFold

import tensorglm as tg

Rng = np.random.Generator
RUNS, FIRST_SEED = 400, 830_000
#: For each kind of image, the classes' shares where nothing has an effect.
SHARES = {
    "SOOP": (0.1, 0.3, 0.6),
    "EEG": (0.4, 0.3, 0.3),
    "HCP": (0.25, 0.25, 0.25, 0.25),
    "Sugar": (0.5, 0.3, 0.12, 0.08),
}
#: To save time: every fourth time or eighth wavelength, and one hemisphere's connections.
PARTS = {"SOOP": (), "EEG": np.s_[..., ::4], "HCP": np.s_[:, :34, :34], "Sugar": np.s_[..., ::8]}


def classes_from(etas: Any, rng: Rng) -> Any:
    return (etas + rng.gumbel(size=etas.shape)).argmax(axis=1)


def pvalues(images: str, seed: list[int]) -> list[float]:
    """The classes have compact and diffuse signals in turn, of which none has rank 1."""
    rng, base = np.random.default_rng(seed), np.log(SHARES[images])
    whole = real_images(images)[PARTS[images]]
    img, other = (whole[rng.permutation(len(whole))[:MOST_SUBJECTS]] for _ in range(2))
    kinds = ["compact", "diffuse"] * 2
    signals = np.column_stack([signal(img, kind, rng) for kind in kinds[: len(base)]])
    data = {"img": img, "z": 0.7 * (signals[:, 1] + rng.standard_normal(len(img)))}
    data["second"] = ndimage.gaussian_filter(img, (0, *[0.6] * (img.ndim - 1))) + other
    # The tests do not use the fitted B, so a penalty that all but removes it saves time.
    term = "tucker(img, 1, penalty=ridge(1e6))"

    def fit(right: str, etas: Any) -> Any:
        while np.bincount(y := classes_from(base + etas, rng), minlength=len(base)).min() < 2:
            pass
        model = tg.glm(f"y ~ {right}", {**data, "y": y}, "multinomial")
        return model.fit(n_starts=1, maxiter=1, n_jobs=1)

    no_image = fit(f"z + {term}", np.outer(data["z"], np.linspace(-1, 1, len(base))))
    no_covariate = fit(f"z + {term}", 1.5 * signals)
    no_second = fit(f"{term} + {term.replace('img', 'second')}", 1.5 * signals)
    return [
        no_image.term_test("img", n_resamples=99).pvalue,
        no_covariate.partial_test("z").pvalue,
        no_covariate.partial_test("z[1]").pvalue,
        no_second.term_test("second", n_resamples=99).pvalue,
    ]


def sizes() -> None:
    def rows() -> Iterator[list[str]]:
        for cell, (images, shares) in enumerate(SHARES.items()):
            found = np.array([pvalues(images, [FIRST_SEED + run, cell]) for run in range(RUNS)])
            yield [images, str(len(shares)), *(f"{100 * s:.1f}" for s in (found <= 0.05).mean(0))]

    tests = ["The image", "A covariate", "A covariate, one class", "A second image"]
    write_table("classes-sizes", ["Images", "Classes", *tests], rows())


def coverage() -> None:
    def row(term: str, ranks: tuple[int, ...], n: int, count: int) -> list[str]:
        shape, covered = (8, 6, 5)[: len(ranks)], []
        for run in range(200):
            rng = np.random.default_rng([FIRST_SEED + run, n])
            img, age = rng.standard_normal((n, *shape)), rng.standard_normal(n)
            # Every component is clear, as it has to be for the ranks to be the true ones.
            maps = [_balanced(random_tucker(shape, ranks, rng), ranks) for _ in range(count - 1)]
            etas = [0 * age, *(np.tensordot(img, each, len(shape)) + 0.5 * age for each in maps)]
            data = {"y": classes_from(np.column_stack(etas), rng), "age": age, "img": img}
            result = tg.glm(f"y ~ age + {term}", data, "multinomial").fit()
            ends = np.array([each.conf_int() for each in result.tensors.values()])
            ages = result.conf_int().filter(like="age", axis=0)
            inside = (ends[:, 0] <= maps) & (ends[:, 1] >= maps), (ages[0] < 0.5) & (ages[1] > 0.5)
            covered.append([np.mean(each) for each in inside])
        return [f"`{term}`", str(count), f"{n:,}", *(f"{c:.3f}" for c in np.mean(covered, axis=0))]

    designs = [
        ("cp(img, 1)", (1, 1, 1), 1500, 4),
        ("tucker(img, 2)", (2, 2), 2000, 3),
        ("tucker(img, 2)", (2, 2, 2), 4000, 3),
    ]
    header = ["Term", "Classes", "Subjects", "Voxels", "A covariate"]
    write_table("classes-coverage", header, (row(*design) for design in designs))


def _balanced(array: Any, ranks: tuple[int, ...]) -> Any:
    """At the same ranks and of length 1.2, with each mode's singular values nearly equal."""
    for mode in 3 * list(range(array.ndim)):
        moved = np.moveaxis(array, mode, 0)
        left, _, right = np.linalg.svd(moved.reshape(len(moved), -1), full_matrices=False)
        even = left[:, : ranks[mode]] @ right[: ranks[mode]]
        array = np.moveaxis(even.reshape(moved.shape), 0, mode)
    return 1.2 * array / np.linalg.norm(array)


def prediction() -> None:
    def theirs(x: Any, y: Any, new: Any) -> Any:
        strengths, unit = np.logspace(-4, 3, 15), x.std()
        model = LogisticRegressionCV(Cs=strengths, scoring="neg_log_loss", max_iter=2000)
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            model.fit(x.reshape(len(x), -1) / unit, y)
        return model.predict_proba(new.reshape(len(new), -1) / unit)

    def ours(term: str) -> Any:
        formula = f"y ~ {term}"
        return lambda x, y, new: (
            tg.glm(formula, {"y": y, "img": x}, "multinomial").fit().predict({"img": new})
        )

    def row(name: str, x: Any, y: Any, splits: int) -> list[str]:
        cells = [name]
        for method in (ours("tensor(img)"), ours('tucker(img, "full", penalty=ridge())'), theirs):
            splitters = (StratifiedKFold(5, shuffle=True, random_state=k) for k in range(splits))
            folds = [fold for each in splitters for fold in each.split(x, y)]
            losses = [log_loss(y[b], method(x[a], y[a], x[b])) for a, b in folds]
            cells.append(f"{np.mean(losses):.4f}")
        return cells

    memory, digits = np.load(shared() / "data/memory/memory.npz"), load_digits()
    sets = [
        ("Memory clinic: 160 people, 4 diagnoses", memory["X"], memory["group"], 5),
        ("scikit-learn's 1,797 digits, 10 classes", digits.images, digits.target, 2),
    ]
    header = ["Data", "`tensor`", "Full rank with `ridge()`", "`LogisticRegressionCV`"]
    write_table("classes-prediction", header, (row(*each) for each in sets))


def cost() -> None:
    def seconds(term: str, shape: tuple[int, ...], n: int, seed: int) -> list[float]:
        rng, ranks = np.random.default_rng([FIRST_SEED, seed]), (2,) * len(shape)
        img = rng.standard_normal((n, *shape), np.float32)
        maps = [2 * _balanced(random_tucker(shape, ranks, rng), ranks) for _ in range(3)]
        etas = np.column_stack([np.zeros(n), *(np.tensordot(img, b, len(shape)) for b in maps)])
        binary = rng.random(n) < special.expit(etas[:, 1])
        return [
            timed(lambda y=y, f=f: tg.glm(f"y ~ {term}", {"y": y, "img": img}, f).fit())[0]
            for y, f in ((binary, "binomial"), (classes_from(etas, rng), "multinomial"))
        ]

    def row(term: str, shape: tuple[int, ...], n: int) -> list[str]:
        binary, four = np.median([seconds(term, shape, n, seed) for seed in range(5)], axis=0)
        what = [f"`{term}`", " x ".join(map(str, shape)), f"{n:,}"]
        return [*what, f"{binary:.2f}", f"{four:.2f}", f"{four / binary:.1f}"]

    designs = [
        ("tucker(img, 2)", (16, 16, 16), 4000),
        ("tucker(img, 2)", (32, 32), 3000),
        ("cp(img, 1)", (32, 32, 32), 3000),
        ("tensor(img)", (16, 16, 8), 1000),
        ('tucker(img, "full", penalty=ridge())', (16, 16, 8), 300),
    ]
    header = ["Term", "Arrays", "Subjects", "Binary, s", "Four classes, s", "Ratio"]
    write_table("classes-cost", header, (row(*design) for design in designs))


if __name__ == "__main__":
    start()
    parts = {part.__name__: part for part in (sizes, coverage, prediction, cost)}
    for name in sys.argv[1:] or parts:
        parts[name]()
