import numpy as np
import pandas as pd
import pytest

from tensorglm._design.building import design_from_formula


@pytest.fixture
def study():
    """Forty subjects, labelled 100 to 139, whose images hold their own position."""
    rng = np.random.default_rng(0)
    n = 40
    return pd.DataFrame(
        {
            "y": rng.normal(size=n),
            "age": rng.uniform(20, 80, n),
            "sex": ["F", "M"] * (n // 2),
            "hand": rng.permutation(["L", "R", "R", "both"] * (n // 4)),
            "site": rng.permutation([1, 2, 3, 10] * (n // 4)),
            "ill": rng.permutation([True, False] * (n // 2)),
            "w": rng.uniform(1, 2, n),
            "img": [np.full((3, 2), float(i)) for i in range(n)],
        },
        index=np.arange(100, 100 + n),
    )


@pytest.fixture
def design():
    def build(formula, data, *, binomial=False, kind="numeric", context=None, **options):
        kind = "binomial" if binomial else kind
        return design_from_formula(formula, data, kind=kind, context=context or {}, **options)

    return build
