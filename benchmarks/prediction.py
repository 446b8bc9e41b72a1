"""Held-out accuracy, with every choice made inside each fold.

python benchmarks/prediction.py [real] [simulated] [transforms]
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from common import print_table, random_tucker, shared, soop_at_8mm, start
from sklearn.linear_model import RidgeCV
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import KFold, StratifiedKFold

import tensorglm as tg

Data = dict[str, Any]
CHOSEN = 'tucker(img, ranks="cv")'


def flat_ridge(train: Data, test: Data, covariates: list[str]) -> Any:
    """RidgeCV on the flattened arrays. Covariates are scaled up until no penalty touches them."""
    x, new = (d["img"].reshape(len(d["img"]), -1).astype(float) for d in (train, test))
    size = np.sum(x.var(axis=0))
    if covariates:
        z, z_new = (np.column_stack([d[name] for name in covariates]) for d in (train, test))
        stretch = 1e3 * np.sqrt(size) / z.std(axis=0)
        x, new = np.hstack([x, z * stretch]), np.hstack([new, z_new * stretch])
    return RidgeCV(size * np.geomspace(1e-4, 1e4, 25)).fit(x, train["y"]).predict(new)


def ours(term: str, covariates: list[str], family: str) -> Callable[[Data, Data], Any]:
    formula = " + ".join(["y ~ 1", *covariates, term])
    return lambda train, test: tg.glm(formula, train, family).fit().predict(test)


def accuracy(y: Any, predicted: Any, family: str) -> float:
    binary = family == "binomial"
    return float(roc_auc_score(y, predicted) if binary else np.corrcoef(y, predicted)[0, 1])


def over_splits(data: Data, predict: Callable[[Data, Data], Any], family: str) -> float:
    """The mean over five shuffled 5-fold splits."""
    values, splitter = [], StratifiedKFold if family == "binomial" else KFold
    for seed in range(5):
        held_out = np.empty(len(data["y"]))
        for rows in splitter(5, shuffle=True, random_state=seed).split(held_out, data["y"]):
            held_out[rows[1]] = predict(*({k: v[r] for k, v in data.items()} for r in rows))
        values.append(accuracy(data["y"], held_out, family))
    return float(np.mean(values))


def real_sets() -> Iterator[tuple[str, Data, list[str], str]]:
    from sklearn.datasets import load_digits
    from tensorly.datasets import load_covid19_serology

    eeg, serology, digits = (
        np.load(shared() / "data/eeg/eeg.npz"),
        load_covid19_serology(),
        load_digits(),
    )
    severe = np.isin(serology.ticks[0], ["Severe", "Deceased"])
    yield "EEG", {"y": eeg["alcoholic"], "img": eeg["X"]}, [], "binomial"
    yield "Serology", {"y": severe, "img": np.asarray(serology.tensor)}, [], "binomial"
    yield "Digits, odd", {"y": digits.target % 2, "img": digits.images}, [], "binomial"
    yield "Digits, value", {"y": 1.0 * digits.target, "img": digits.images}, [], "gaussian"
    soop = soop_at_8mm()
    yield "SOOP", soop | {"y": soop["nihss"].astype(float)}, ["age", "size"], "gaussian"


def real() -> None:
    def rows() -> Iterator[list[str]]:
        for name, data, covariates, family in real_sets():
            ridge = over_splits(data, lambda *pair, c=covariates: flat_ridge(*pair, c), family)
            chosen = over_splits(data, ours(CHOSEN, covariates, family), family)
            measure = "AUC" if family == "binomial" else "r"
            yield [name, measure, f"{ridge:.3f}", f"{chosen:.3f}", f"{chosen - ridge:+.3f}"]

    print_table(["Data", "Measure", "Flat ridge", '`ranks="cv"`', "Lead"], rows())


def simulated_study(kind: str, n: int, seed: int) -> tuple[Data, Data]:
    """12 x 10 x 8 correlated voxels that explain half of the variance, and 1,000 new subjects."""
    rng, shape = np.random.default_rng([seed, n]), (12, 10, 8)
    coef = (
        random_tucker(shape, (2, 2, 2), rng) if kind == "low rank" else rng.standard_normal(shape)
    )
    if kind == "scattered":
        coef *= rng.permutation(coef.size).reshape(shape) < 12
    img = tg.datasets.simulate(n + 1000, shape, 1, correlation=0.5, seed=seed).data["img"]
    signal = np.tensordot(img, coef, 3)
    y = signal / signal.std() + rng.standard_normal(len(img))
    return {"y": y[:n], "img": img[:n]}, {"y": y[n:], "img": img[n:]}


def simulated() -> None:
    def rows() -> Iterator[list[object]]:
        for kind, n in ((k, n) for n in (100, 1000) for k in ("low rank", "dense", "scattered")):
            models = [lambda *pair: flat_ridge(*pair, []), ours(CHOSEN, [], "gaussian")]
            if kind == "low rank":
                models.append(ours("tucker(img, 2, penalty=ridge())", [], "gaussian"))
            studies = (simulated_study(kind, n, seed) for seed in range(20))
            values = [
                [accuracy(new["y"], m(old, new), "gaussian") for m in models]
                for old, new in studies
            ]
            ridge, chosen, *known = np.mean(values, axis=0)
            shown = [f"{value:.3f}" for value in (ridge, chosen, *known)]
            yield [kind, n, *shown, *["-"] * (not known), f"{chosen - ridge:+.3f}"]

    print_table(["B", "n", "Flat ridge", '`ranks="cv"`', "At the true ranks", "Lead"], rows())


def transforms() -> None:
    data = soop_at_8mm()

    def rows() -> Iterator[list[str]]:
        for transform in (None, "sqrt", "log1p", "binary", "unit_length", "standardize"):
            row = [f"`{transform}`"]
            for term in ('"full", penalty=ridge()', '"full", penalty=smooth()'):
                formula = f"nihss ~ age + size + tucker(img, {term}, transform={transform!r})"
                scores = tg.glm(formula, data).cross_validate(repeats=5).scores
                row.append(f"{scores.loc['model', 'r']:.3f}")
            yield row
        yield ["no image", f"{scores.loc['covariates', 'r']:.3f}", "-"]

    print_table(["`transform`", "Full rank, `ridge()`", "Full rank, `smooth()`"], rows())


if __name__ == "__main__":
    start()
    parts = {each.__name__: each for each in (real, simulated, transforms)}
    for part in sys.argv[1:] or parts:
        parts[part]()
