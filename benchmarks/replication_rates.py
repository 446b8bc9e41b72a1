"""The tests of `evaluate`, planned power and `meta`, by simulation.

python benchmarks/replication_rates.py              # every table
python benchmarks/replication_rates.py sizes meta   # some of them
"""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
from common import real_images, soop_at_8mm, start, write_table
from scipy import special

import tensorglm as tg
from tensorglm._analysis.rows import likelihood_of
from tensorglm._inference.assumptions import Assumptions
from tensorglm._inference.replication import Replication, usual_cov_type

RESPONSES = {
    "gaussian": "y",
    "binomial": "y",
    "poisson": "y",
    "ordinal": "y",
    "cox": "Surv(y, died)",
}
NAMES = {
    "gaussian": "Gaussian",
    "binomial": "Binary",
    "poisson": "Counts",
    "ordinal": "Ordinal",
    "cox": "Cox",
}
RIDGE = "tucker(img, 'full', penalty=ridge())"
SIZE_RUNS, FIRST_STUDIES, REPLICATIONS = 400, 50, 100


def response(family: str, eta: Any, rng: np.random.Generator, noise: Any = 1.0) -> dict[str, Any]:
    """`noise` multiplies the error: of the response, its latent value or the log of its time."""
    n = len(eta)
    if family == "cox":
        times = np.exp(-eta - np.euler_gamma + noise * (np.euler_gamma - rng.gumbel(size=n)))
        ends = rng.exponential(3.0, n)
        return {"y": np.minimum(times, ends), "died": times < ends}
    if family == "poisson":
        shape = 4 / np.square(noise) * np.ones(n)
        return {"y": rng.poisson(np.exp(1 + eta) * rng.gamma(shape, 1 / shape))}
    if family == "gaussian":
        return {"y": eta + noise * rng.normal(size=n)}
    latent = eta + noise * rng.logistic(size=n)
    return {"y": 1 * (latent > 0) if family == "binomial" else np.digitize(latent, [-1, 0, 1])}


def images(kind: str, n: int, rng: np.random.Generator) -> Any:
    if kind == "Lesions":
        return np.sqrt(rng.choice(real_images("SOOP"), n, replace=False))
    return tg.datasets.simulate(n, (8, 6), 1, correlation=0.5, seed=rng.integers(2**32)).data["img"]


def scores_of(img: Any, coef: Any) -> Any:
    return img.reshape(len(img), -1) @ coef.ravel()


def true_coef(kind: str, sd: float, rng: np.random.Generator) -> Any:
    """Of rank one, and scaled so that the image's part of the predictor has this spread."""
    sample = images(kind, 900, rng)
    coef = np.ones(())
    for length in sample.shape[1:]:
        bump = np.exp(-(((np.arange(length) - rng.uniform(0.3, 0.7) * length) / 2) ** 2))
        coef = np.multiply.outer(coef, bump)
    return coef * sd / scores_of(sample, coef).std()


def rejections(family: str, kind: str, noisy: bool, seed: int) -> list[Any]:
    """In new studies of 150, whose covariate has moved, matters more and goes with the image."""
    seed += family in ("gaussian", "poisson")  # the robust tests have a stream of their own
    rng, found = np.random.default_rng([seed, noisy, *map(ord, family + kind)]), []
    for run in range(SIZE_RUNS):
        if run % 50 == 0:
            img, age = images(kind, 300, rng), rng.normal(size=300)
            eta = scores_of(img, true_coef(kind, 0.4 if family == "poisson" else 0.8, rng))
            data = response(family, 0.3 * age + eta - eta.mean(), rng) | {"img": img, "age": age}
            result = tg.glm(f"{RESPONSES[family]} ~ age + {RIDGE}", data, family).fit()
        img = images(kind, 150, rng)
        score = scores_of(img, result.tensors["img"].coef)
        size = (score - score.mean()) / score.std()
        age = 1 + 1.3 * rng.normal(size=150) + 0.5 * size * (not noisy or family == "gaussian")
        noise = 0.5 + np.abs(size) if noisy else 1.0
        pvalues = []
        for slope in (0, 1):
            # Noise on a latent scale would change the slope, so `calibrated` could not hold.
            own = noise if family in ("gaussian", "poisson") or not slope else 1.0
            eta = 0.5 * (age - 1) + slope * (score - score.mean())
            new = response(family, eta, rng, own) | {"img": img, "age": age}
            pvalues.append(result.evaluate(new).tests["pvalue"])
        none, whole = pvalues
        found.append([none["replicates"], whole["calibrated"], none["complete"], whole["complete"]])
    return [f"{rate:.3f}" for rate in np.mean(np.array(found) <= 0.05, axis=0)]


def sizes(seed: int) -> None:
    cases = [(family, "Lesions", False) for family in RESPONSES]
    cases += [("gaussian", "Lesions", True), ("poisson", "Lesions", True)]
    cases += [(family, "Normal", True) for family in ("gaussian", "binomial", "cox")]
    header = ["Response", "Images", "Noise", "`replicates`", "`calibrated`"]
    header += ["`complete`, no effect", "`complete`, the frozen effect"]
    rows = (
        [NAMES[family], kind, "grows" if noisy else "even", *rejections(family, kind, noisy, seed)]
        for family, kind, noisy in cases
    )
    write_table("replication-sizes", header, rows)


def replication_rate(result: Any, pool: dict[str, Any], n: int, rng: np.random.Generator) -> float:
    """Of `evaluate`'s first test alone, in studies that are drawn from a pool of subjects."""
    record = result._record
    design = record.recipe.build(pool, response=True)
    likelihood = likelihood_of(design, record.family)
    scores = scores_of(pool["img"], result.tensors["img"].coef)
    assumptions, count = Assumptions(None, usual_cov_type(likelihood, None)), 0
    for rows in rng.integers(len(scores), size=(REPLICATIONS, n)):
        study = Replication(likelihood.take(rows), design.exog[rows], assumptions)
        count += (
            np.ptp(scores[rows]) > 0 and special.ndtr(-study.signed_root(scores[rows])[0]) <= 0.05
        )
    return count / REPLICATIONS


def simulated_pairs(family: str, term: str, sd: float, n: int, seed: int) -> Iterator[list[float]]:
    rng = np.random.default_rng([seed, n, *map(ord, family + term)])
    for _ in range(FIRST_STUDIES):
        coef, both = true_coef("Normal", sd, rng), []
        for count in (300, 20_000):
            img, age = images("Normal", count, rng), rng.normal(size=count)
            eta = 0.4 * age + scores_of(img, coef)
            both.append(response(family, eta, rng) | {"img": img, "age": age})
        model = tg.glm(f"{RESPONSES[family]} ~ age + {term}", both[0], family)
        yield [replication_rate(model.fit(), both[1], n, rng), *model.cross_validate().power(n)]


def stroke_splits(n: int, seed: int) -> Iterator[list[float]]:
    """Half of the patients are the first study, and replications are drawn from the others."""
    rng = np.random.default_rng([seed, n])
    data = soop_at_8mm() | {"img": np.sqrt(real_images("SOOP"))}
    for _ in range(FIRST_STUDIES):
        halves = np.array_split(rng.permutation(len(data["age"])), 2)
        first, rest = ({name: values[rows] for name, values in data.items()} for rows in halves)
        model = tg.glm(f"nihss ~ age + size + {RIDGE}", first)
        yield [replication_rate(model.fit(), rest, n, rng), *model.cross_validate().power(n)]


def power(seed: int) -> None:
    low_rank = "tucker(img, 1)"
    cases = {
        "Gaussian, ridge, weak": (100, simulated_pairs("gaussian", RIDGE, 0.25, 100, seed)),
        "Gaussian, ridge, strong": (40, simulated_pairs("gaussian", RIDGE, 0.6, 40, seed)),
        "Gaussian, rank 1": (80, simulated_pairs("gaussian", low_rank, 0.35, 80, seed)),
        "Binary, rank 1": (100, simulated_pairs("binomial", low_rank, 0.8, 100, seed)),
        "Cox, rank 1": (60, simulated_pairs("cox", low_rank, 0.5, 60, seed)),
        "Stroke score, small": (100, stroke_splits(100, seed)),
        "Stroke score, large": (300, stroke_splits(300, seed)),
    }

    def rows() -> Iterator[list[Any]]:
        for name, (n, runs) in cases.items():
            rate, planned, low, high = np.array(list(runs)).T
            # A rate of 1 stands for any power that so few replications cannot tell from it.
            slack = 0.5 / REPLICATIONS
            covers = (low - slack <= rate) & (rate <= high + slack)
            yield [name, n, *(f"{np.mean(v):.2f}" for v in (planned, rate, covers, high - low))]

    header = [
        "Design",
        "New subjects",
        "Planned power",
        "Replicated",
        "Coverage",
        "Interval's width",
    ]
    write_table("replication-power", header, rows())


def meta(seed: int) -> None:
    def rows() -> Iterator[list[str]]:
        rng = np.random.default_rng(seed)
        for counts in ([40, 80, 120, 200, 400], [30, 40, 50, 60, 1000], [25, 25, 500, 500, 500]):
            counts, covered = np.array(counts), []
            for tau in (0.0, 0.1, 0.2, 0.4):
                hits = 0
                for _ in range(1000):
                    sds = 1.5 / np.sqrt(counts)
                    effects = rng.normal(0.8, np.hypot(sds, tau))
                    sds = sds * np.sqrt(rng.chisquare(counts - 3) / (counts - 3))
                    low, high = tg.meta(list(zip(effects, sds, strict=True))).conf_int()
                    hits += low < 0.8 < high
                covered.append(f"{hits / 1000:.3f}")
            yield [", ".join(map(str, counts)), *covered]

    header = ["Subjects in the five studies", "SD between studies: 0", "0.1", "0.2", "0.4"]
    write_table("replication-meta", header, rows())


if __name__ == "__main__":
    tables = {"sizes": sizes, "power": power, "meta": meta}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("tables", nargs="*", default=list(tables))
    parser.add_argument("--seed", type=int, default=1001)
    arguments = parser.parse_args()
    start()
    for name in arguments.tables:
        tables[name](arguments.seed)
