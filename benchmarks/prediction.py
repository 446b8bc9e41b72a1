"""Held-out accuracy of `tensor`, with every choice made inside each fold.

python benchmarks/prediction.py [real] [files] [simulated] [chance]
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import nibabel
import numpy as np
from common import random_tucker, real_images, shared, soop_at_8mm, soop_table, start, write_table
from scipy.ndimage import gaussian_filter
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNetCV, RidgeCV
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import KFold, StratifiedKFold

import tensorglm as tg
from tensorglm._fitting import averaging

Data = dict[str, Any]
Predict = Callable[[Data, Data], Any]


def flat_ridge(train: Data, test: Data, covariates: list[str]) -> Any:
    """RidgeCV on the flattened arrays. Covariates are scaled up until no penalty touches them."""
    x, new = (d["img"].reshape(len(d["img"]), -1).astype(float) for d in (train, test))
    size = np.sum(x.var(axis=0))
    if covariates:
        z, z_new = (np.column_stack([d[name] for name in covariates]) for d in (train, test))
        stretch = 1e3 * np.sqrt(size) / z.std(axis=0)
        x, new = np.hstack([x, z * stretch]), np.hstack([new, z_new * stretch])
    return RidgeCV(size * np.geomspace(1e-6, 1e4, 41)).fit(x, train["y"]).predict(new)


def beside_covariates(learn: Callable[..., Any], train: Data, test: Data, names: list[str]) -> Any:
    """For methods that take no covariates: those are regressed out of the response and arrays."""
    z, z_new = (np.column_stack([np.ones(len(d["y"])), *map(d.get, names)]) for d in (train, test))
    y, x, new = 1.0 * train["y"], 1.0 * train["img"], 1.0 * test["img"]
    inverse = np.linalg.pinv(z)
    slopes = np.tensordot(inverse, x, 1)
    x, new = x - np.tensordot(z, slopes, 1), new - np.tensordot(z_new, slopes, 1)
    return z_new @ inverse @ y + learn(x, y - z @ inverse @ y, new)


def elastic_net(x: Any, y: Any, new: Any) -> Any:
    used, unit = x.any(axis=0), x.std()
    model = ElasticNetCV(l1_ratio=0.5, alphas=12, eps=3e-3, cv=3, tol=1e-3, max_iter=100)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return model.fit(np.float32(x[:, used] / unit), y).predict(new[:, used] / unit)


def as_image(arrays: Any) -> Any:
    return nibabel.Nifti1Image(np.moveaxis(arrays, 0, -1), np.diag([8.0, 8, 8, 1]))


def decoder(x: Any, y: Any, new: Any, kind: str = "DecoderRegressor", **options: Any) -> Any:
    import nilearn.decoding

    mask = nibabel.Nifti1Image(x.any(axis=0).astype("u1"), np.diag([8.0, 8, 8, 1]))
    with warnings.catch_warnings(action="ignore"):
        model = getattr(nilearn.decoding, kind)(mask=mask, **options)
        return model.fit(as_image(x), y).predict(as_image(new))


def ours(term: str, covariates: list[str], family: str) -> Predict:
    formula = " + ".join(["y ~ 1", *covariates, term])
    return lambda train, test: tg.glm(formula, train, family).fit().predict(test)


def accuracy(y: Any, predicted: Any, family: str) -> float:
    binary = family == "binomial"
    return float(roc_auc_score(y, predicted) if binary else np.corrcoef(y, predicted)[0, 1])


def over_splits(data: Data, predict: Predict, family: str) -> float:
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

    eeg, hcp, sugar = (np.load(shared() / f"data/{k}/{k}.npz") for k in ("eeg", "hcp", "sugar"))
    serology, digits, soop = load_covid19_serology(), load_digits(), soop_at_8mm()
    yield "EEG, 61 people: alcoholism", {"y": eeg["alcoholic"], "img": eeg["X"]}, [], "binomial"
    data = {"y": hcp["sex"] == hcp["sex"][0], "img": hcp["X"]}
    yield "HCP connectomes, 136 people: sex", data, [], "binomial"
    data = {"y": np.isin(serology.ticks[0], ["Severe", "Deceased"]), "img": serology.tensor}
    yield "TensorLy's serology, 438 people: severe COVID-19", data, [], "binomial"
    data = {"y": digits.target % 2, "img": digits.images}
    yield "scikit-learn's 1,797 digits: odd or even", data, [], "binomial"
    data = soop | {"y": soop["nihss"].astype(float)}
    yield "SOOP lesions at 8 mm, 906 people: stroke score", data, ["age", "size"], "gaussian"
    for name, column in (("colour", "color"), ("ash", "ash")):
        data = {"y": 1.0 * sugar[column], "img": sugar["X"]}
        yield f"Sugar spectra, 268 samples: {name}", data, [], "gaussian"


def real() -> None:
    def rows() -> Iterator[list[str]]:
        for name, data, covariates, family in real_sets():
            methods: list[Predict] = [
                ours("tensor(img)", covariates, family),
                partial(flat_ridge, covariates=covariates),
                ours('tucker(img, ranks="cv")', covariates, family),
                partial(beside_covariates, elastic_net, names=covariates),
            ]
            if data["img"].ndim == 4:
                ridge = partial(decoder, estimator="ridge", cv=5)
                methods.append(partial(beside_covariates, ridge, names=covariates))
            scores = [f"{over_splits(data, each, family):.3f}" for each in methods]
            yield [name, "AUC" if family == "binomial" else "r", *scores, ""][:7]

    header = ["`tensor`", "Flat ridge", '`ranks="cv"`', "Elastic net", "nilearn's decoder"]
    write_table("prediction-real", ["Data", "Measure", *header], rows())


def files() -> None:
    formula = "nihss ~ age + np.cbrt(volume(lesion)) + tensor(lesion)"
    scores = tg.glm(formula, soop_table()).cross_validate(repeats=5).scores["r"]
    row = [f"`{formula}`", f"{scores['model']:.3f}", f"{scores['covariates']:.3f}"]
    write_table("prediction-files", ["Model", "r", "r without the image"], [row])


def simulated_study(kind: str, n: int, seed: int) -> tuple[Data, Data]:
    """12 x 10 x 8 correlated voxels that explain half of the variance, and 1,000 new subjects."""
    rng, shape = np.random.default_rng([seed, n]), (12, 10, 8)
    coef = rng.standard_normal(shape)
    if kind == "low rank":
        coef = random_tucker(shape, (2, 2, 2), rng)
    elif kind == "smooth":
        coef = gaussian_filter(coef, 2)
    elif kind == "scattered":
        coef *= rng.permutation(coef.size).reshape(shape) < 12
    img = tg.datasets.simulate(n + 1000, shape, 1, correlation=0.5, seed=seed).data["img"]
    signal = np.tensordot(img, coef, 3)
    y = signal / signal.std() + rng.standard_normal(len(img))
    return {"y": y[:n], "img": img[:n]}, {"y": y[n:], "img": img[n:]}


def with_each_kind(train: Data, new: Data) -> dict[str, float]:
    """The accuracy of the average, of each kind in it, and of two other methods."""
    solution = averaging._Search.solution
    with mock.patch.object(averaging._Search, "solution", autospec=True, side_effect=solution) as s:
        predicted = {"tensor": ours("tensor(img)", [], "gaussian")(train, new)}
    for kind, fit in s.call_args.args[0].fits.items():
        predicted[kind] = np.tensordot(new["img"], fit.maps(0)[-1], 3)
    predicted["flat"] = flat_ridge(train, new, [])
    predicted["cv"] = ours('tucker(img, ranks="cv")', [], "gaussian")(train, new)
    return {name: accuracy(new["y"], values, "gaussian") for name, values in predicted.items()}


def simulated() -> None:
    def rows() -> Iterator[list[str]]:
        for kind in ("low rank", "smooth", "scattered", "dense"):
            for n, count in ((100, 40), (1000, 8)):
                seeds = range(500, 500 + count)
                found = [with_each_kind(*simulated_study(kind, n, seed)) for seed in seeds]
                means = {name: np.mean([each[name] for each in found]) for name in found[0]}
                shown = [f"{means.pop(name):.3f}" for name in ("tensor", "flat", "cv")]
                best = max(means, key=lambda name: means[name])
                yield [kind.capitalize(), f"{n:,}", *shown, f"{means[best]:.3f} ({best})"]

    header = ["B", "Subjects", "`tensor`", "Flat ridge", '`ranks="cv"`', "Best single kind"]
    write_table("prediction-simulated", header, rows())


def chance() -> None:
    """With a shuffled response on real lesions, and then with shuffled rows and other seeds."""
    img, scores = real_images("SOOP"), soop_at_8mm()["nihss"].astype(float)
    pvalues, correlations, moves = [], [], []
    for seed in range(400):
        rng = np.random.default_rng([seed, 77])
        rows = rng.choice(len(img), 220, replace=False)
        model = tg.glm("y ~ tensor(img)", {"y": rng.permutation(scores[rows]), "img": img[rows]})
        pvalues.append(model.fit().term_test(n_resamples=199, seed=seed).pvalue)
        if seed < 20:
            correlations.append(model.cross_validate(seed=seed).scores.loc["model", "r"])
    for _, data, covariates, family in real_sets():
        formula = " + ".join(["y ~ 1", *covariates, "tensor(img)"])
        order = np.random.default_rng(0).permutation(len(data["y"]))
        shuffled = {name: values[order] for name, values in data.items()}
        fits = [
            tg.glm(formula, d, family).fit(seed=s) for d, s in ((data, 0), (shuffled, 0), (data, 1))
        ]
        first, *others = (fit.predict(data, which="linear") for fit in fits)
        moves.append([np.std(other - first) / np.std(first) for other in others])
    error = np.std(correlations) / np.sqrt(len(correlations))
    rows = [
        [
            "Shuffled response: term test rejects at 5%, of 400",
            f"{np.mean(np.less_equal(pvalues, 0.05)):.3f}",
        ],
        ["Shuffled response: mean held-out r, of 20", f"{np.mean(correlations):.3f} ± {error:.3f}"],
        ["Shuffled rows: largest change in predictions, in SDs", f"{np.max(moves, axis=0)[0]:.3f}"],
        [
            "Another `seed`: largest change in predictions, in SDs",
            f"{np.max(moves, axis=0)[1]:.3f}",
        ],
    ]
    write_table("prediction-chance", ["Check", "Result"], rows)


if __name__ == "__main__":
    start()
    parts = {each.__name__: each for each in (real, files, simulated, chance)}
    for part in sys.argv[1:] or parts:
        parts[part]()
