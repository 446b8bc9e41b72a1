"""Error rates, power and coverage by simulation, with Monte Carlo errors.

python benchmarks/calibration.py                      # every study
python benchmarks/calibration.py term: lesions        # those whose group or name has these words
python benchmarks/calibration.py wald: --datasets 900 # more data sets; the first ones stay the same
"""

import argparse
import warnings
from collections.abc import Iterator, Sequence

import joblib
import numpy as np
import pandas as pd
from calibration_studies import CELLS, Cell
from common import print_table

import tensorglm as tg


def outcomes(cell: Cell, seeds: Sequence[int]) -> pd.DataFrame:
    """One row for each data set."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tg.TensorGLMWarning)
        return pd.DataFrame([cell.study(int(seed)) for seed in seeds], dtype=float)


def rows(cells: Sequence[Cell], datasets: int | None, jobs: int) -> Iterator[list[object]]:
    with joblib.Parallel(jobs) as parallel:
        for cell in cells:
            shares = np.array_split(np.arange(datasets or cell.datasets), 10)
            table = pd.concat(parallel(joblib.delayed(outcomes)(cell, seeds) for seeds in shares))
            rates = (f"{k} {100 * v.mean():.1f} ± {100 * v.sem():.1f}" for k, v in table.items())
            yield [cell.group, cell.name, len(table), "; ".join(rates)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--datasets", type=int)
    parser.add_argument("--jobs", type=int, default=-1)
    asked = parser.parse_args()
    chosen = [c for c in CELLS if any(word in f"{c.group}: {c.name}" for word in asked.words)]
    header = ["Study", "Case", "Data sets", "Per cent ± Monte Carlo error"]
    print_table(header, rows(chosen, asked.datasets, asked.jobs))
