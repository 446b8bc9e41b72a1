"""The simulations behind the default criterion for each penalty, and `smooth`'s default length.

Each figure is the error in the linear predictor of new subjects, as a share of the error of B = 0.

python benchmarks/tuning.py [criteria] [length]
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from common import print_table, start

import tensorglm as tg

SHAPE = (12, 10)
CRITERIA = ("gcv", "bic", "cv")


def signal(name: str, rng: np.random.Generator, shape: tuple[int, ...] = SHAPE) -> Any:
    """A rank-one B of norm 1: a bump, a block with sharp edges, or no pattern at all."""
    array = np.ones(())
    for length in shape:
        distance = np.abs(np.arange(length) / length - rng.uniform(0.2, 0.8))
        profiles = {"bump": np.exp(-((distance / 0.2) ** 2)), "block": distance < 0.15}
        array = np.multiply.outer(array, profiles.get(name, rng.standard_normal(length)))
    return array / np.linalg.norm(array)


def error(coef: Any, n: int, family: str, seed: int, term: str, tune: Any = None) -> float:
    data = tg.datasets.simulate(n + 500, coef=coef, family=family, correlation=0.4, seed=seed).data
    train, new = {k: v[:n] for k, v in data.items()}, data["img"][n:].reshape(500, -1)
    found = tg.glm(f"y ~ age + {term}", train, family).fit(tune=tune).tensors["img"].coef
    return np.var(new @ (found - coef).ravel()) / np.var(new @ coef.ravel())


def criteria() -> Iterator[list[str]]:
    # Ranks (2,2) have 40 parameters.
    cases = [
        ("gaussian", 200, 0.5),
        ("binomial", 200, 1.0),
        ("gaussian", 50, 1.0),
        ("binomial", 50, 2.0),
    ]
    for penalty in ("ridge", "smooth", "lasso", "elastic_net", "power", "scad", "mcp"):
        term, row = f"tucker(img, 2, penalty={penalty}())", [f"`{penalty}`"]
        for family, n, size in cases:
            errors = [
                [
                    error(
                        size * signal("block", np.random.default_rng(seed)),
                        n,
                        family,
                        seed,
                        term,
                        tune,
                    )
                    for tune in CRITERIA
                ]
                for seed in range(12 if penalty in ("ridge", "smooth") else 5)
            ]
            row.append(" / ".join(f"{value:.2f}" for value in np.median(errors, axis=0)))
        yield row


def lengths() -> Iterator[list[str]]:
    shape = (16, 16, 16)
    for roughness in (0, 0.05, 0.3, 1):
        term = f"tucker(img, 1, penalty=smooth(length={roughness * (16 / np.pi) ** 2}))"
        errors = [
            np.mean(
                [
                    error(
                        0.4 * signal(name, np.random.default_rng(seed), shape),
                        300,
                        "gaussian",
                        seed,
                        term,
                    )
                    for seed in range(8)
                ]
            )
            for name in ("bump", "block", "rough")
        ]
        yield [f"{roughness}", *(f"{value:.2f}" for value in errors)]


if __name__ == "__main__":
    start()
    parts = sys.argv[1:] or ["criteria", "length"]
    if "criteria" in parts:
        cases = [f"{family}, n = {n}" for n in (200, 50) for family in ("Gaussian", "logistic")]
        print_table(["GCV / BIC / CV", *cases], criteria())
    if "length" in parts:
        print_table(["length / (p / pi)^2", "Bump", "Block", "Rough"], lengths())
