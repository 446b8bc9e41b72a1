"""Where an intercept takes up the images' level, adding a constant to them changes no finding."""

import numpy as np
import pandas as pd
import pytest

import tensorglm as tg

pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.TensorGLMWarning")
N = 400
ATLAS = np.repeat(np.arange(1, 7), 3)[:, None] * np.ones(2, int)
TERM = 'tucker(img, "full", penalty=ridge(1.0))'


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        (f"grade ~ {TERM}", "ordinal"),
        (f"grade ~ arm + arm:{TERM}", "ordinal"),
        (f"Surv(time, event) ~ arm + {TERM}", "cox"),
        (f"Surv(time, event) ~ strata(arm) + {TERM}", "cox"),
    ],
)
def test_regions_are_grouped_only_if_they_vary_together(formula, family):
    rng = np.random.default_rng(1)
    img = rng.normal(size=(N, *ATLAS.shape))
    img[:, ATLAS == 2] += img[:, ATLAS == 1]
    latent = 0.4 * img[:, ATLAS == 5].sum(axis=1) + rng.logistic(size=N)
    data = {"grade": np.digitize(latent, [-1, 1]), "time": np.exp(-latent), "event": np.ones(N)}
    data["arm"] = rng.integers(2, size=N)
    found = []
    for level in (0, 20):
        (term,) = tg.glm(formula, data | {"img": img + level}, family).fit().tensors.values()
        found.append(term.regions(ATLAS, adjust="bonferroni").table)
        # There are six regions and one group, of the first two.
        assert found[-1]["adjusted"][4] == pytest.approx(
            7 * found[-1]["pvalue"][4], rel=1e-6, abs=0
        )
        assert found[-1]["most_like"][0] == found[-1]["name"][1]
        pd.testing.assert_frame_equal(found[-1], found[0], rtol=1e-4)
