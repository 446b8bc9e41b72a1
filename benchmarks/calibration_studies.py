"""The simulation studies of calibration.py. Each takes a seed and reports what happened."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from common import soop_at_8mm
from scipy import special

import tensorglm as tg

SHAPE = (6, 5, 4)
PARAMETERS = 29  # three covariates, and ranks (2,2,2) on SHAPE
FORMULA = "y ~ age + sex + tucker(img, ranks=2)"
# With 39 resamples a test at 5% is exact, and each bootstrap stays affordable.
BOOTSTRAP = {"n_resamples": 39}


class Cell(NamedTuple):
    group: str
    name: str
    study: Callable[[int], dict[str, float]]
    datasets: int = 1000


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
    elif case == "skewed":
        data["y"] = data["age"] + rng.exponential(size=300)
    elif case == "unequal":
        data["y"] = data["age"] + np.exp(0.5 * brightness) * noise
    elif case == "correlated":
        data["age"] = brightness + 0.5 * data["age"]
        data["y"] = data["age"] + noise
    elif case.endswith("clusters"):
        site = np.arange(300) % int(case.split()[0])
        data["img"] += 0.5 * rng.standard_normal((30, 8, 8, 8))[site]
        data["y"] += 0.7 * rng.standard_normal(30)[site]
        options = {"cov_type": "cluster", "cov_kwds": {"groups": site}}
    test = tg.glm(FORMULA, data, family).fit(n_starts=1, maxiter=4, **options).term_test(seed=seed)
    return rejections(test.pvalue) | ({"warns": bool(test.warnings)} if options else {})


def lesion_size(seed: int, family: str) -> dict[str, float]:
    data, rng = dict(soop_at_8mm()), extra(seed)
    age = (data["age"] - data["age"].mean()) / data["age"].std()
    data["y"] = age + rng.standard_normal(906)
    if family == "binomial":
        data["y"] = rng.random(906) < special.expit(-3.05 + 0.5 * age)
    result = tg.glm("y ~ age + tucker(img, ranks=2)", data, family).fit(n_starts=1, maxiter=1)
    return rejections(result.term_test(n_resamples=199, seed=seed).pvalue)


def second_image_size(seed: int, penalty: Any = None) -> dict[str, float]:
    """The tested image has no effect, and is correlated with one that has."""
    data = simulate(seed, 300, correlation=0.3).data
    data["other"] = 0.6 * data["img"] + 0.8 * extra(seed).standard_normal(data["img"].shape)
    formula = "y ~ age + sex + tucker(img, 2, penalty=penalty) + tucker(other, 1)"
    return rejections(tg.glm(formula, data).fit(n_starts=1).term_test("other", seed=seed).pvalue)


def chosen_size(seed: int, term: str) -> dict[str, float]:
    data = simulate(seed, signal=0, correlation=0.3).data
    return rejections(tg.glm(f"y ~ age + sex + {term}", data).fit().term_test(seed=seed).pvalue)


def power(seed: int, signal: float, correlation: float) -> dict[str, float]:
    data = simulate(seed, 150, (8, 6), 1, signal=signal, correlation=correlation).data
    result = tg.glm("y ~ age + sex + tucker(img, 1)", data).fit(n_starts=1)
    tests = {m: result.term_test(method=m, seed=seed, **BOOTSTRAP) for m in ("score", "lr")}
    return {f"{method} power": test.pvalue <= 0.05 for method, test in tests.items()}


def rank_size(seed: int) -> dict[str, float]:
    data = simulate(seed, 150, ranks=1).data
    small, large = (tg.glm(f"y ~ age + tucker(img, {r})", data).fit(n_starts=1) for r in (1, 2))
    return {"rejects at 5%": large.compare_lr_test(small, seed=seed, **BOOTSTRAP).pvalue <= 0.05}


def covariate_size(
    seed: int, ranks: int, signal: float, correlation: float, ratio: bool
) -> dict[str, float]:
    """A covariate with no effect, beside an image fitted at ranks (2,2,2)."""
    data = simulate(seed, 120, ranks=ranks, signal=signal, correlation=correlation).data
    data["idle"] = extra(seed).standard_normal(120)
    starts = {"n_starts": 1} if ratio else {}
    large = tg.glm(FORMULA + " + idle", data).fit(**starts)
    if ratio:
        test = large.compare_lr_test(tg.glm(FORMULA, data).fit(**starts), seed=seed, **BOOTSTRAP)
        return {"rejects at 5%": test.pvalue <= 0.05}
    warned, rejects = not large.tensors["img"].supported, large.pvalues["idle"] <= 0.05
    return {"Wald rejects": rejects, "warns": warned, "rejects unwarned": rejects and not warned}


def replication(seed: int, slope: float) -> dict[str, float]:
    study = simulate(seed)
    new = simulate(seed + 10**6, 100, coef=slope * study.coef).data
    pvalues = tg.glm(FORMULA, study.data).fit().replication_test(new)["pvalue"]
    rows = ["pattern"] if slope else ["pattern", "subspace"]
    return {f"{row} rejects": pvalues[row] <= 0.05 for row in rows}


def homogeneity(seed: int, signal: float) -> dict[str, float]:
    """One B, with other covariate effects and twice the noise in the second study."""
    shape, ranks = (SHAPE, 2) if signal > 1 else ((5, 4), 1)
    study = simulate(seed, 250, shape, ranks, signal=signal)
    other = simulate(seed + 10**6, 200, coef=study.coef / 2).data
    other["y"] = 2 * other["y"] + 1
    formula = f"y ~ age + sex + tucker(img, {ranks})"
    first, second = (tg.glm(formula, data).fit(n_starts=1) for data in (study.data, other))
    return {
        "rejects at 5%": first.homogeneity_test(second, n_resamples=19, seed=seed).pvalue <= 0.05
    }


def family_wise(seed: int) -> dict[str, float]:
    truth = np.zeros((8, 8, 8))
    truth[1:4, 1:4, 1:4], truth[5:7, 4:7, 5:8] = 0.3, -0.35
    term = tg.glm(FORMULA, simulate(seed, 400, coef=truth).data).fit().tensors["img"]
    return {"any false voxel": (term.adjusted_pvalues(seed=seed)[truth == 0] <= 0.05).any()}


def coverage(
    seed: int, family: str, per_parameter: int, robust: bool = False, penalty: Any = None
) -> dict[str, float]:
    signal = 2 if penalty is None else 1
    study = simulate(seed, per_parameter * PARAMETERS, family=family, signal=signal)
    data, rng = study.data, extra(seed)
    if robust:
        spread = np.exp(0.3 * (data["age"] + data["img"][:, 0, 0, 0]))
        data["y"] += spread * rng.standard_normal(len(spread))
    model = tg.glm("y ~ age + sex + tucker(img, 2, penalty=penalty)", data, family)
    result = model.fit(cov_type="HC1" if robust else "nonrobust")
    term, weights = result.tensors["img"], rng.standard_normal(SHAPE)
    intervals = {
        "voxels": (term.conf_int(), study.coef),
        "contrast": (term.contrast(weights).conf_int(), np.sum(weights * study.coef)),
        "covariate": (result.conf_int().loc["age"], study.params["age"]),
    }
    return {k: np.mean((low <= v) & (v <= high)) for k, ((low, high), v) in intervals.items()}


def rank_recovery(seed: int, ranks: tuple[int, ...]) -> dict[str, float]:
    size = 3 + np.prod(ranks) + sum((8 - rank) * rank for rank in ranks)
    data = simulate(seed, int(10 * size), (8, 8, 8), ranks, signal=3).data
    return {"true ranks found": tg.glm(FORMULA, data).select_ranks().ranks == ranks}


_NULLS = {
    "Gaussian": "gaussian",
    "logistic": "logistic",
    "overdispersed counts, Poisson family": "overdispersed",
    "skewed errors": "skewed",
    "unequal variances": "unequal",
    "covariate correlated with the image": "correlated",
    "30 clusters": "30 clusters",
    "8 clusters": "8 clusters",
}
# True ranks, signal and correlation.
_REGIMES = {
    "B zero": (2, 0.0, 0.0),
    "B weak": (2, 0.7, 0.0),
    "over-ranked": (1, 3.0, 0.0),
    "B strong": (2, 3.0, 0.0),
    "B borderline": (2, 1.1, 0.0),
    "over-ranked, voxels correlated at 0.9": (1, 3.0, 0.9),
}


def _covariate_cell(name: str, ratio: bool) -> Cell:
    ranks, signal, correlation = _REGIMES[name]
    study = partial(
        covariate_size, ranks=ranks, signal=signal, correlation=correlation, ratio=ratio
    )
    datasets = 300 if ratio and name != "B strong" else 1000
    return Cell("ratio" if ratio else "wald", name, study, datasets)


CELLS = [
    *(Cell("term", name, partial(term_size, case=case)) for name, case in _NULLS.items()),
    Cell("lesions", "SOOP maps at 8 mm", partial(lesion_size, family="gaussian")),
    Cell("lesions", "SOOP maps, 5% prevalence", partial(lesion_size, family="binomial")),
    Cell("term", "beside a second image with an effect", second_image_size),
    Cell(
        "chosen",
        "beside a second, penalised image",
        partial(second_image_size, penalty=tg.ridge(0.5)),
    ),
    Cell("chosen", "tuned ridge", partial(chosen_size, term="tucker(img, 2, penalty=ridge())")),
    Cell("chosen", 'ranks="auto"', partial(chosen_size, term="tucker(img, 'auto')")),
    *(
        Cell("power", f"signal {s}, correlation {c}", partial(power, signal=s, correlation=c), 300)
        for s, c in ((0.3, 0.0), (0.4, 0.0), (0.4, 0.6))
    ),
    Cell("ranks", "rank 1 against rank 2", rank_size, 300),
    *(_covariate_cell(name, ratio=False) for name in _REGIMES),
    *(_covariate_cell(name, ratio=True) for name in list(_REGIMES)[:4]),
    Cell("replication", "new study has no effect", partial(replication, slope=0.0)),
    Cell("replication", "reversed effect", partial(replication, slope=-1.0)),
    Cell("homogeneity", "shared strong B", partial(homogeneity, signal=4.0)),
    Cell("homogeneity", "shared weak B (bootstrap)", partial(homogeneity, signal=0.3), 300),
    Cell("max-z", "zero voxels round two blocks", family_wise),
    *(
        Cell(
            "coverage",
            f"{family}, {m} a parameter",
            partial(coverage, family=family, per_parameter=m),
            1000 if m == 25 else 300,
        )
        for family in ("gaussian", "poisson", "binomial")
        for m in (25, 15, 10, 5, 3)
    ),
    *(
        Cell(
            "coverage",
            f"HC1, {m} a parameter",
            partial(coverage, family="gaussian", per_parameter=m, robust=True),
            1000 if m == 25 else 300,
        )
        for m in (25, 15, 10, 5)
    ),
    *(
        Cell(
            "bayesian",
            f"tuned {p.__name__}, 10 a parameter",
            partial(coverage, family="gaussian", per_parameter=10, penalty=p()),
        )
        for p in (tg.ridge, tg.smooth)
    ),
    *(
        Cell("selection", f"true ranks {ranks}", partial(rank_recovery, ranks=ranks), 100)
        for ranks in ((2, 2, 2), (3, 2, 2), (4, 2, 3), (2, 2, 1))
    ),
]
