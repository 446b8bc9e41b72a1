"""Out-of-sample accuracy on real data, over five shuffled 5-fold splits, tuning within each fold.

python benchmarks/prediction.py [soop] [more] [serology]
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from common import print_table, soop_at_8mm, start
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import KFold

import tensorglm as tg

Data = dict[str, Any]


def ours(formula: str, train: Data, test: Data, family: str = "gaussian") -> Any:
    return tg.glm(formula, train, family).fit().predict(test)


def flat_ridge(train: Data, test: Data) -> Any:
    """Ridge on every voxel with free covariates, tuned by leave-one-out, in plain numpy."""
    z, z_new = (
        np.column_stack([np.ones(len(d["age"])), d["age"], d["size"]]) for d in (train, test)
    )
    x, x_new = (d["img"].reshape(len(d["img"]), -1) for d in (train, test))
    y, regress = train["nihss"].astype(float), np.linalg.pinv(z)
    x_left, y_left = x - z @ (regress @ x), y - z @ (regress @ y)
    values, vectors = np.linalg.eigh(x_left @ x_left.T)
    turned, penalties = vectors.T @ y_left, values[-1] * np.geomspace(1e-5, 1e2, 71)
    shrink = values / (values + penalties[:, None])
    leverages = np.einsum("nq,qn->n", z, regress) + shrink @ (vectors**2).T
    left_out = np.sum((((1 - shrink) * turned) @ vectors.T / (1 - leverages)) ** 2, axis=1)
    beta = x_left.T @ (vectors @ (turned / (values + penalties[left_out.argmin()])))
    return z_new @ (regress @ (y - x @ beta)) + x_new @ beta


def flat_logistic(train: Data, test: Data) -> Any:
    x, x_new = (d["x"].reshape(len(d["x"]), -1) for d in (train, test))
    model = LogisticRegressionCV(
        Cs=20, l1_ratios=(0,), scoring="neg_log_loss", max_iter=2000, use_legacy_attributes=False
    )
    return model.fit(x, train["severe"]).predict_proba(x_new)[:, 1]


def scores(
    data: Data, models: dict[str, Any], score: Callable[[Any], float]
) -> Iterator[list[str]]:
    n = len(next(iter(data.values())))
    for name, predict in models.items():
        values = []
        for seed in range(5):
            held_out = np.empty(n)
            for rows in KFold(5, shuffle=True, random_state=seed).split(held_out):
                held_out[rows[1]] = predict(*({k: v[r] for k, v in data.items()} for r in rows))
            values.append(score(held_out))
        yield [name, f"{np.mean(values):.3f}", f"{np.min(values):.3f} to {np.max(values):.3f}"]


def soop(more: bool) -> None:
    data = soop_at_8mm()
    data = data | {"root": np.sqrt(data["img"])}
    terms = ["tucker(img, ranks=1, penalty=smooth())"]
    models = {"covariates alone": partial(ours, "nihss ~ age + size"), "flat ridge": flat_ridge}
    if more:
        models, terms = (
            {},
            [
                "tucker(img, ranks=1, penalty=ridge())",
                "tucker(img, ranks=2, penalty=smooth())",
                "tucker(root, ranks=1, penalty=smooth())",
                "tucker(root, ranks=2, penalty=smooth())",
                'tucker(root, ranks="full", basis=dct(8), penalty=smooth())',
            ],
        )
    models |= {f"`{term}`": partial(ours, f"nihss ~ age + size + {term}") for term in terms}
    rows = scores(data, models, lambda found: np.corrcoef(found, data["nihss"].astype(float))[0, 1])
    print_table(["Model", "Mean r", "Range"], rows)


def serology() -> None:
    from tensorly.datasets import load_covid19_serology

    study = load_covid19_serology()
    data = {
        "x": np.asarray(study.tensor),
        "severe": np.isin(study.ticks[0], ["Severe", "Deceased"]),
    }
    term = "tucker(x, ranks=2, penalty=ridge())"
    models = {
        "flat ridge": flat_logistic,
        f"`{term}`": partial(ours, f"severe ~ {term}", family="binomial"),
    }
    print_table(
        ["Model", "Mean AUC", "Range"], scores(data, models, partial(roc_auc_score, data["severe"]))
    )


if __name__ == "__main__":
    start()
    for part in sys.argv[1:] or ["soop", "more", "serology"]:
        serology() if part == "serology" else soop(more=part == "more")
