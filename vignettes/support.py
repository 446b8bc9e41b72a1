"""What the vignettes share: their options, and the paper's way of simulating a study."""

import argparse
import sys
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import tensorglm as tg


def options(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    purpose = parser.add_mutually_exclusive_group()
    purpose.add_argument("--quick", action="store_true", help="a small version, in seconds")
    purpose.add_argument("--manual", action="store_true", help="put its table in docs/paper.md")
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for figures")
    # The studies fit wrong ranks and small samples on purpose.
    warnings.simplefilter("ignore", tg.TensorGLMWarning)
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    return args


def normal_tucker(length: int, ranks: Sequence[int], rng: np.random.Generator) -> Any:
    """A cube whose core and factors are independent standard normals."""
    factors = [rng.standard_normal((length, rank)) for rank in ranks]
    return np.einsum("abc,ia,jb,kc->ijk", rng.standard_normal(ranks), *factors, optimize=True)


def respond(x: Any, coef: Any, rng: np.random.Generator) -> tuple[dict[str, Any], float]:
    """A study with five covariates of effect 1, and its noise SD, a tenth of the signal's."""
    z = rng.standard_normal((len(x), 5))
    mean = z.sum(axis=1) + x.reshape(len(x), -1) @ coef.ravel().astype(x.dtype)
    sigma = mean.std() / 10
    return {"y": mean + sigma * rng.standard_normal(len(x)), "z": z, "x": x}, sigma


def rmse(result: tg.TensorGLMResults, coef: Any) -> float:
    return float(np.sqrt(np.mean((result.tensors["x"].coef - coef) ** 2)))


def print_rows(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print("", " | ".join(header), "|".join(["---"] * len(header)), sep="\n")
    for row in rows:
        print(*row, sep=" | ", flush=True)


def write_table(
    name: str, header: Sequence[str], rows: Iterable[Sequence[Any]], manual: bool
) -> None:
    """Print a table, and on request put it in the manual as the benchmarks do."""
    if manual:
        sys.path.append(str(Path(__file__).resolve().parents[1] / "benchmarks"))
        import common

        common.write_table(name, header, rows)
    else:
        print_rows(header, rows)
