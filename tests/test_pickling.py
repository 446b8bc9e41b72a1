"""Models and results are copied and pickled like any other Python object."""

import copy
import io
import math  # noqa: F401 (a formula uses it)
import pickle

import dask.array as da
import formulaic
import joblib
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import tensorglm as tg

DATA = tg.datasets.simulate(n=150, shape=(4, 3), ranks=1).data
DATA |= {"w": np.linspace(1, 2, 150), "high": DATA["y"] + 3 * np.sin(np.arange(150)) > 0}
PROBIT = sm.families.links.Probit()
TERM = "tucker(img, 1)"


def through_joblib(value):
    file = io.BytesIO()
    joblib.dump(value, file)
    file.seek(0)
    return joblib.load(file)


COPIES = [lambda value: pickle.loads(pickle.dumps(value)), copy.deepcopy, through_joblib]


def from_files(folder):
    for i, image in enumerate(DATA["img"]):
        np.save(folder / f"{i}.npy", image)
    return tg.glm(f"y ~ {TERM}", {**DATA, "img": [folder / f"{i}.npy" for i in range(150)]})


def from_matrices(make):
    y, exog = make("y ~ age + sex", pd.DataFrame({k: DATA[k] for k in ("y", "age", "sex")}))
    return tg.TensorGLM(y, exog, tg.tucker(DATA["img"], 1, name="img"))


MODELS = {
    "transforms": lambda _: tg.glm(f"y ~ bs(age, df=4) + C(sex, Sum) + exp10(w) + {TERM}", DATA),
    "modules": lambda _: tg.glm(f"y ~ I(w * math.pi) + pd.to_numeric(age) + {TERM}", DATA),
    "tuned": lambda _: tg.glm("y ~ cp(img, 1, basis=pca(2), penalty=smooth())", DATA),
    "probit": lambda _: tg.glm(f"high ~ {TERM}", DATA, sm.families.Binomial(PROBIT)),
    "other entries": lambda _: tg.glm(f"y ~ {TERM}", {**DATA, "unused": (x for x in ())}),
    "files": from_files,
    "dask": lambda _: tg.glm(f"y ~ {TERM}", {**DATA, "img": da.from_array(DATA["img"], 50)}),
    "downsized": lambda _: tg.glm(
        f"y ~ {TERM}", {**DATA, "img": tg.downsize(DATA["img"], tg.dct(2))}
    ),
    "patsy": lambda _: from_matrices(patsy.dmatrices),
    "formulaic": lambda _: from_matrices(formulaic.model_matrix),
}


@pytest.mark.parametrize("name", MODELS)
def test_copies_give_the_same_answers(name, tmp_path):
    model = MODELS[name](tmp_path)
    early = [each(model) for each in COPIES]
    result = model.fit()
    late = [each(result) for each in COPIES]
    text = str(result.summary())
    for other in (*(each.fit() for each in early), *late, *(each(result) for each in COPIES)):
        assert_allclose(other.bse, result.bse)
        assert_allclose(other.predict(), result.fittedvalues)
        assert str(other.summary()) == text


@pytest.mark.parametrize("copied", COPIES)
def test_everything_that_a_result_returns_can_be_copied(copied, tmp_path):
    model = tg.glm(f"y ~ age + {TERM}", DATA)
    result = model.fit()
    result.save(tmp_path / "model.tgm")
    assert_allclose(copied(tg.load(tmp_path / "model.tgm")).predict(DATA), result.fittedvalues)
    assert_allclose(copied(result.tensors)["img"].bse, result.tensors["img"].bse)
    assert_allclose(copied(result.get_prediction()).conf_int(), result.get_prediction().conf_int())
    for value in (result.term_test(), result.wald_test_terms(), result.summary()):
        assert str(copied(value)) == str(value)
    assert copied(model.select_ranks([1, 2])).ranks == (1, 1)
    clustered = copied(model).fit(cov_type="cluster", cov_kwds={"groups": "w"})
    assert_allclose(clustered.bse, model.fit(cov_type="cluster", cov_kwds={"groups": "w"}).bse)
