"""A model that uses most of the saved format, and ways to alter a saved file.

At a release, `python tests/saved_models.py` writes its format's lasting file if there is none yet.
"""

import json
import zipfile
from pathlib import Path

import numpy as np

import tensorglm as tg
from tensorglm._saving.versions import VERSION

SAVED = Path(__file__).parent / "results" / "saved"
RICH = (
    "y ~ poly(age, 2) + bs(dose, df=4) + center(bmi) + C(site, Sum) + sex"
    " + tucker(img, ranks='auto', basis=pca((4, 4, 3)), mask=mask)"
    " + cp(eeg, rank=1, penalty=ridge())"
)


def fit_rich(n=300):
    data = tg.datasets.simulate(n=n, shape=(6, 5, 4), ranks=1, correlation=0.6).data
    rng = np.random.default_rng(1)
    data |= {
        "dose": np.r_[-1, 1, rng.uniform(-1, 1, n - 2)],
        "bmi": rng.normal(25, 3, n),
        "site": rng.choice(["north", "south", "west"], n),
        "eeg": rng.standard_normal((n, 4, 3)),
        "shift": rng.normal(0, 0.1, n),
    }
    data["y"] = data["y"] + data["eeg"][:, :2].sum(axis=(1, 2)) / 3 + data["shift"]
    data["bmi"][5] = np.nan
    mask = np.ones((6, 5, 4), bool)
    mask[0, 0] = False
    return tg.glm(RICH, data, offset="shift").fit(), data


def visitors(n=60):
    """New subjects made without random numbers, whose streams may change between releases."""
    waves = np.sin(np.arange(n * 137.0) ** 2 % 1009).reshape(n, 137)
    return {
        "y": waves[:, 0] + waves[:, 5:125].sum(axis=1) / 8,
        "age": waves[:, 1],
        "dose": waves[:, 2],
        "bmi": 25 + 3 * waves[:, 3],
        "shift": waves[:, 4] / 10,
        "site": np.resize(["west", "north", "south"], n),
        "sex": np.resize(["M", "F"], n),
        "img": waves[:, 5:125].reshape(n, 6, 5, 4),
        "eeg": waves[:, 125:].reshape(n, 4, 3),
    }


def answers(result):
    """What a lasting file must give for good."""
    frame = result.get_prediction(visitors()).summary_frame().iloc[:4]
    img, eeg = result.tensors["img"], result.tensors["eeg"]
    values = {
        "predictions": frame,
        "params": result.params,
        "bse": result.bse,
        "fit": [result.nobs, result.llf, result.aic, result.deviance, result.scale],
        "img.coef": img.coef[0, :2],
        "img.bse": img.bse[3, 2],
        "img.rank_table": img.rank_table["bic"],
        "eeg.coef": eeg.coef,
        "eeg.alpha": [eeg.alpha, eeg.df, len(eeg.path)],
        "tests": [result.term_test(name)[:2] for name in ("img", "eeg")],
        "replication": result.replication_test(visitors(), term="img")["pvalue"],
    }
    return {name: np.ravel(value).tolist() for name, value in values.items()}


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def rewritten(source, target, edit=None, members=(), compression=zipfile.ZIP_DEFLATED):
    """A copy of a saved model in which `edit` has changed the manifest and `members` the rest."""
    content = members_of(source)
    manifest = json.loads(content["manifest.json"])
    if edit:
        edit(manifest)
    content |= {"manifest.json": json.dumps(manifest), **dict(members)}
    with zipfile.ZipFile(target, "w", compression) as archive:
        for name, data in content.items():
            archive.writestr(name, data)
    return target


if __name__ == "__main__" and not (path := SAVED / f"format{VERSION}.tgm").exists():
    fitted = fit_rich()[0]
    fitted.save(path)
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in answers(fitted).items()]
    path.with_suffix(".json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
