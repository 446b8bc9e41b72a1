"""One small model of each kind that formats 2 and 3 added, and what its file must answer for good.

`python tests/lasting_models.py` writes the files that do not exist yet, and never another.
"""

import json
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from saved_models import SAVED

import tensorglm as tg
from tensorglm._analysis import analysis

CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "person"}}
MODELS = {
    "mixed": ("y ~ age + (1 | site) + (1 + age || person) + tucker(img, 1)", "gaussian", {}),
    "ordinal": ("grade ~ age + (1 | site) + cp(img, 1, penalty=ridge())", "ordinal", {}),
    "cox": ("Surv(days, died) ~ age + strata(sex) + tucker(img, 1)", "cox", CLUSTERS),
    "firth": (
        "died ~ age + tucker(links, 1, symmetric=True)",
        "binomial",
        {"bias_reduction": True},
    ),
    "symmetric": (
        'y ~ C(site) + tucker(links, "cv", symmetric=True) + cp(img, 1, symmetric=(1, 2),'
        ' transform="standardize", mask=present(3))',
        "gaussian",
        {"cov_type": "HC3"},
    ),
    "span": ('y ~ age + tucker(wide, "full", penalty=smooth())', "gaussian", {}),
    "large": (
        'y ~ np.cbrt(volume(img)) + tucker(img, "full", basis=cells((1, 1, 1)), transform="sqrt",'
        " penalty=smooth())",
        "gaussian",
        {"tune": "reml"},
    ),
}
MODELS_OF_FORMAT_3 = {
    "average": ("y ~ age + tensor(img) + tensor(covariances)", "gaussian", {}),
    "tangent": (
        'died ~ ns(age, 2) + tucker(covariances, 1, symmetric=True, transform="tangent")',
        "binomial",
        {"bias_reduction": True},
    ),
    "slopes": (
        "y ~ s(age, k=5) + (1 + age | person) + tucker(img, 1)",
        "gaussian",
        {"reml": False},
    ),
    "graph": ('y ~ age + tucker(links, "full", penalty=smooth(adjacency=RING))', "gaussian", {}),
    "thresholds": ("grade ~ age + tucker(links, 1, symmetric=True)", "ordinal", {}),
    "classes": ("grade ~ age + cp(img, 1, penalty=ridge(0.1))", "multinomial", {}),
    "shareable": ('Surv(days, died) ~ age + tucker(img, "full", penalty=ridge(1))', "cox", {}),
}
RING = dict.fromkeys((0, 1), np.roll(np.eye(4), 1, 0) + np.roll(np.eye(4), -1, 0))
FILES = {f"format2-{name}": model for name, model in MODELS.items()}
FILES |= {f"format3-{name}": model for name, model in MODELS_OF_FORMAT_3.items()}


def cohort(first=0, n=96):
    """Made without random numbers, whose streams may change between releases."""
    rows = np.arange(first, first + n)
    waves = np.sin((rows[:, None] * 150.0 + np.arange(150)) ** 2 % 1009)
    img, links = waves[:, :125].reshape(n, 5, 5, 5), waves[:, 125:141].reshape(n, 4, 4)
    img, links = np.abs(img + img.swapaxes(2, 3)), links + links.swapaxes(1, 2)
    age, noise, nodes = waves[:, 141], waves[:, 142], list("abcd")
    shifts = np.sin(rows % 6 * 2.0) + np.cos(rows // 4 % 24) * (1 + age)
    y = age + shifts + img[:, :2, :2, :2].mean(axis=(1, 2, 3)) * 4 + links[:, 0, 1] + noise
    columns = {
        "y": y,
        "grade": pd.cut(y, [-99, 2, 3.5, 5, 99], labels=["none", "mild", "moderate", "severe"]),
        "days": np.ceil(20 * np.exp(-y / 3)),
        "died": links[:, 0, 1] + 2 * waves[:, 143] > -0.5,
        "age": age,
        "site": rows % 6,
        "person": [f"p{number}" for number in rows // 4 % 24],
        "sex": np.resize(["F", "M"], n),
    }
    labelled = [pd.DataFrame(each, nodes, nodes) for each in links]
    wide = np.cos(np.arange(1100) * waves[:, 144:145] * 9).reshape(n, 11, 10, 10)
    columns["covariances"] = links @ links / 4 + np.eye(4)
    return columns | {"img": img, "links": labelled, "wide": wide}


def answers(name, result):
    # Only the models "mixed" and "slopes" are saved with their groups' effects.
    version, name = name.split("-")
    new = cohort(200, 3) | ({"site": [9, 9, 9]} if name == "ordinal" else {})
    values = {
        "predictions": result.predict(new),
        "params": result.params[:8],
        "bse": result.bse[:8],
        "intervals": result.conf_int()[:2],
        "fit": [result.llf, result.aic, result.deviance, result.scale],
        "tests": result.partial_tests()["pvalue"],
        "variances": result.variance_components,
    }
    for key, term in result.tensors.items():
        values |= {f"{key}.coef": term.coef[1].ravel()[:5], f"{key}.bse": term.bse[1].ravel()[:5]}
    if name == "mixed":
        values["effects"] = result.random_effects["person"][:3]
    if name == "ordinal":
        values["thresholds"] = [result.thresholds, result.thresholds_bse]
        values["chances"] = result.predict(new, "prob")["severe"]
    if name in ("cox", "shareable"):
        values["survival"] = result.survival(new, [3, 8])
    if name == "average":
        values["weights"] = result.tensors["covariances"].candidates["weight"]
    if name == "slopes":
        values["covariances"] = result.random_covariances["person"]
    if name in ("thresholds", "classes"):
        values["errors"] = result.get_prediction(new).se_mean
    if version == "format3":
        values["fingerprint"] = list(bytes.fromhex(result.fingerprint))
    return {key: np.ravel(value).tolist() for key, value in values.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", tg.TensorGLMWarning)
    for stem, (formula, family, options) in FILES.items():
        if (path := SAVED / f"{stem}.tgm").exists():
            continue
        name = stem.partition("-")[2]
        fitted = tg.glm(formula, cohort(n=12 if name == "span" else 96), family).fit(**options)
        # A term too large for its covariance would make too large a file to keep here.
        with mock.patch.object(analysis, "_ROOM", 0 if name == "large" else analysis._ROOM):
            grouped = name in ("mixed", "slopes")
            fitted.save(path, shareable=name == "shareable", random_effects=grouped)
        # A shareable file answers less than the fit that it was made from.
        fitted = tg.load(path) if name == "shareable" else fitted
        lines = [f" {json.dumps(k)}: {json.dumps(v)}" for k, v in answers(stem, fitted).items()]
        path.with_suffix(".json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
