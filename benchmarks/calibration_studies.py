"""The simulation studies of calibration.py. Each takes a seed and reports what happened."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import rank_studies as wrong
from common import soop_at_8mm
from scipy import special

import tensorglm as tg
from tensorglm._inference import residuals

SHAPE = (6, 5, 4)
PARAMETERS = 29  # three covariates, and ranks (2,2,2) on SHAPE
FORMULA = "y ~ age + sex + tucker(img, ranks=2)"
# With these numbers of resamples the levels are exact, and the studies stay affordable.
BOOTSTRAP, FLIPS = {"n_resamples": 19}, {"n_resamples": 199}

Study = Callable[..., dict[str, float]]


class Cell(NamedTuple):
    group: str
    name: str
    study: Study
    datasets: int = 500


def simulate(seed: int, n: int = 200, shape: Any = SHAPE, ranks: Any = 2, **options: Any) -> Any:
    return tg.datasets.simulate(n, shape, ranks, seed=seed, **options)


def extra(seed: int) -> np.random.Generator:
    return np.random.default_rng([seed, 1])


def rejections(pvalue: float) -> dict[str, float]:
    return {"rejects at 5%": pvalue <= 0.05, "rejects at 1%": pvalue <= 0.01}


def term_size(seed: int, case: str) -> dict[str, float]:
    """B = 0. The score test never uses the term's own estimate, so that is left unfinished."""
    rng, family, options = extra(seed), "gaussian", {}
    data = simulate(seed, 300, (8, 8, 8), signal=0, correlation=0.5).data
    noise, brightness = rng.standard_normal(300), data["img"][:, :3, :3, :3].mean(axis=(1, 2, 3))
    brightness /= brightness.std()
    if case == "logistic":
        family, data["y"] = "binomial", rng.random(300) < special.expit(data["age"])
    elif case == "overdispersed":
        family, data["y"] = "poisson", rng.poisson(rng.gamma(1.0, np.exp(1 + 0.3 * data["age"])))
    elif case == "sparse":
        family, data["y"] = "poisson", rng.poisson(0.1 * np.exp(0.5 * data["age"]))
    elif case == "skewed":
        data["y"] = data["age"] + rng.exponential(size=300)
    elif case in ("unequal", "pooled"):
        data["y"] = data["age"] + np.exp(0.5 * brightness) * noise
    elif case == "correlated":
        data["age"] = brightness + 0.5 * data["age"]
        data["y"] = data["age"] + noise
    elif case.endswith("clusters"):
        site = np.arange(300) % int(case.split()[0])
        data["img"] += 0.5 * rng.standard_normal((30, 8, 8, 8))[site]
        data["y"] += 0.7 * rng.standard_normal(30)[site]
        options = {"cov_type": "cluster", "cov_kwds": {"groups": site}}
    formula = FORMULA.replace(")", f", penalty={'smooth' if case == 'smooth' else 'ridge'}(1))")
    result = tg.glm(formula, data, family).fit(n_starts=1, maxiter=1, **options)
    pools = (
        patch.multiple(residuals, POOLED_FROM=0, _MOST_POOLS=64)
        if case == "pooled"
        else nullcontext()
    )
    with pools:
        test = result.term_test(seed=seed, **FLIPS)
    return rejections(test.pvalue) | {"warns": bool(test.warnings)}


def lesion_size(seed: int, family: str) -> dict[str, float]:
    data, rng = dict(soop_at_8mm()), extra(seed)
    age = (data["age"] - data["age"].mean()) / data["age"].std()
    data["y"] = age + rng.standard_normal(906)
    if family == "binomial":
        data["y"] = rng.random(906) < special.expit(-3.05 + 0.5 * age)
    result = tg.glm("y ~ age + tucker(img, 2, penalty=ridge(1))", data, family).fit(
        n_starts=1, maxiter=1
    )
    return rejections(result.term_test(seed=seed, **FLIPS).pvalue)


def second_image_size(seed: int) -> dict[str, float]:
    """The tested image has no effect, and is correlated with one that has."""
    data = simulate(seed, 300, correlation=0.3).data
    data["other"] = 0.6 * data["img"] + 0.8 * extra(seed).standard_normal(data["img"].shape)
    result = tg.glm(FORMULA + " + tucker(other, 1)", data).fit(n_starts=1, maxiter=1)
    return rejections(result.term_test("other", seed=seed, **FLIPS).pvalue)


def chosen_size(seed: int, term: str) -> dict[str, float]:
    data = simulate(seed, signal=0, correlation=0.3).data
    result = tg.glm(f"y ~ age + sex + {term}", data).fit(n_starts=1)
    return rejections(result.term_test(seed=seed, **FLIPS).pvalue)


def rank_size(seed: int) -> dict[str, float]:
    data = simulate(seed, 150, (6, 5), 1).data
    small, large = (tg.glm(f"y ~ age + tucker(img, {r})", data).fit(n_starts=1) for r in (1, 2))
    return {"rejects at 5%": large.compare_lr_test(small, seed=seed, **BOOTSTRAP).pvalue <= 0.05}


def covariate_size(seed: int, ranks: int, signal: float, ratio: bool) -> dict[str, float]:
    """A covariate with no effect, beside an image fitted at ranks (2,2,2)."""
    data = simulate(seed, 120, ranks=ranks, signal=signal).data
    data["idle"] = extra(seed).standard_normal(120)
    starts = {"n_starts": 1, "tol": 1e-4} if ratio else {}
    large = tg.glm(FORMULA + " + idle", data).fit(**starts)
    if ratio:
        test = large.compare_lr_test(tg.glm(FORMULA, data).fit(**starts), seed=seed, **BOOTSTRAP)
        return {"rejects at 5%": test.pvalue <= 0.05}
    warned, rejects = not large.tensors["img"].supported, large.pvalues["idle"] <= 0.05
    return {"Wald rejects": rejects, "warns": warned, "rejects unwarned": rejects and not warned}


def family_wise(seed: int) -> dict[str, float]:
    truth = np.zeros((8, 8, 8))
    truth[1:4, 1:4, 1:4], truth[5:7, 4:7, 5:8] = 0.3, -0.35
    term = tg.glm(FORMULA, simulate(seed, 400, coef=truth).data).fit().tensors["img"]
    return {"any false voxel": (term.adjusted_pvalues(seed=seed)[truth == 0] <= 0.05).any()}


def coverage(
    seed: int,
    per_parameter: int,
    family: str = "gaussian",
    robust: bool = False,
    penalty: Any = None,
) -> dict[str, float]:
    signal = 2 if penalty is None else 1
    study = simulate(seed, per_parameter * PARAMETERS, family=family, signal=signal)
    data, rng = study.data, extra(seed)
    if robust:
        spread = np.exp(0.3 * (data["age"] + data["img"][:, 0, 0, 0]))
        data["y"] += spread * rng.standard_normal(len(spread))
    model = tg.glm("y ~ age + sex + tucker(img, 2, penalty=penalty)", data, family)
    result = model.fit(cov_type="HC3" if robust else "nonrobust")
    term, weights = result.tensors["img"], rng.standard_normal(SHAPE)
    intervals = {
        "voxels": (term.conf_int(), study.coef),
        "contrast": (term.contrast(weights).conf_int(), np.sum(weights * study.coef)),
        "covariate": (result.conf_int().loc["age"], study.params["age"]),
    }
    return {k: np.mean((low <= v) & (v <= high)) for k, ((low, high), v) in intervals.items()}


def summary_warns(seed: int, family: str) -> dict[str, float]:
    data = simulate(seed, 25 * PARAMETERS, family=family).data
    return {"warns": "Warnings:" in str(tg.glm(FORMULA, data, family).fit().summary())}


_NULLS = {
    "Gaussian": "gaussian",
    "logistic": "logistic",
    "overdispersed counts, Poisson family": "overdispersed",
    "sparse counts": "sparse",
    "skewed errors": "skewed",
    "unequal variances": "unequal",
    "covariate correlated with the image": "correlated",
    "30 clusters": "30 clusters",
    "8 clusters": "8 clusters",
    "smooth penalty": "smooth",
    "pools of subjects, unequal variances": "pooled",
}
# The true ranks and the signal.
_REGIMES = {"B zero": (2, 0.0), "B weak": (2, 0.7), "over-ranked": (1, 3.0), "B strong": (2, 3.0)}
_SETTINGS: dict[str, dict[str, Any]] = {
    "blurred images": {},
    "a binary response": {"family": "binomial"},
    "overdispersed counts": {"family": "poisson"},
    "sketched images": {"sketch": 64},
}
_IMAGES = {
    "real lesions": {"images": wrong.lesions},
    "grainy images": {"images": wrong.grainy},
    "rough images": {"images": wrong.rough},
}
_TWISTS = {
    "a signal in sharp edges": {"twist": "edges"},
    "beside a second image with no effect, in large units": {"twist": "units"},
    "a category with four levels": {"twist": "levels"},
    "50 clusters": {"twist": "clusters"},
}
_WINDOW = {"images": wrong.rough, "window": np.s_[:, :5, 7:13]}

#: Studies at too low a rank. A name's braces take that of each test that the study makes.
COVARIATES: dict[str, Study] = {
    name.capitalize(): partial(wrong.covariate, **options)
    for name, options in (_SETTINGS | _IMAGES | _TWISTS).items()
}
OTHER_TESTS: dict[str, Study] = {
    **{
        f"Second image: {name}": partial(wrong.second_image, **options)
        for name, options in (_SETTINGS | _IMAGES | {"rough, and only the window": _WINDOW}).items()
    },
    **{
        f"Interaction: {name}": partial(wrong.interaction, **options)
        for name, options in _SETTINGS.items()
    },
    "Interaction: rough, and the treated have twice the SD in the window": partial(
        wrong.interaction, **_WINDOW
    ),
    "Homogeneity of two studies of 150: spots": wrong.homogeneity,
    "Replication's {}, with HC1: spots": wrong.replication,
    "Wald test by cluster, with half the subjects at one site": wrong.large_site,
    "Term test, with the signal in units 1,000 times smaller": wrong.quiet_rows,
    "Max-z of a `smooth` fit, with HC1": wrong.penalised_voxels,
}

_SIZES = {"gaussian": (25, 5), "poisson": (25, 5), "binomial": (25, 15, 10, 5)}

CELLS = [
    *(
        Cell(
            "lack of fit",
            f"{i.__name__}; {case}",
            partial(wrong.lack_of_fit, places=k, images=i),
            n,
        )
        for i in (wrong.blurred, wrong.spots)
        for case, k, n in (("right rank", 1, 200), ("wrong rank", 3, 50))
    ),
    Cell("large cohort", "wrong rank", partial(wrong.large_cohort, places=3), 60),
    Cell("independent", "a random dose on SOOP", wrong.independent_covariate, 100),
    *(
        Cell("term", name, partial(term_size, case=case), 1000 if case == "skewed" else 500)
        for name, case in _NULLS.items()
    ),
    Cell("term", "beside a second image with an effect", second_image_size),
    Cell("term", "tuned ridge", partial(chosen_size, term="tucker(img, 2, penalty=ridge())"), 300),
    Cell("maps", "SOOP at 8 mm", partial(lesion_size, family="gaussian"), 200),
    Cell("maps", "SOOP, 5% prevalence", partial(lesion_size, family="binomial"), 200),
    *(
        Cell("wald", name, partial(covariate_size, ranks=r, signal=s, ratio=False), 100)
        for name, (r, s) in _REGIMES.items()
    ),
    Cell("supported", "noise with unequal variances", wrong.noise_supported, 200),
    Cell("optima", "rank 1 for four places", wrong.optima, 40),
    Cell("bootstrap", "rank 1 against rank 2", rank_size, 100),
    Cell(
        "bootstrap",
        "covariate, B zero",
        partial(covariate_size, ranks=2, signal=0, ratio=True),
        100,
    ),
    Cell("max-z", "zero voxels round two blocks", family_wise, 100),
    *(Cell("summary", family, partial(summary_warns, family=family), 100) for family in _SIZES),
    *(
        Cell("coverage", f"{f}, {m} a parameter", partial(coverage, family=f, per_parameter=m), 100)
        for f, sizes in _SIZES.items()
        for m in sizes
    ),
    *(
        Cell("coverage", f"{name}, 10 a parameter", partial(coverage, per_parameter=10, **how), 100)
        for name, how in (("HC3", {"robust": True}), ("tuned ridge", {"penalty": tg.ridge()}))
    ),
]
