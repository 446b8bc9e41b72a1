"""Error rates, power and coverage by simulation, for the manual's page on calibration.

python benchmarks/calibration.py                  # every table
python benchmarks/calibration.py term wrong-ranks # those whose name has one of these words
"""

import argparse
import warnings
from collections.abc import Iterator, Sequence
from functools import partial

import joblib
import numpy as np
import pandas as pd
from calibration_studies import CELLS, COVARIATES, OTHER_TESTS, Cell, Study
from common import write_table

import tensorglm as tg

SIZE_RUNS, POWER_RUNS = 200, 40
TABLES = {
    "calibration-independent": "independent",
    "calibration-lack-of-fit": "lack of fit",
    "calibration-optima": "optima",
    "calibration-term": "term",
    "calibration-maps": "maps",
    "calibration-wald": "wald",
    "calibration-supported": "supported",
    "calibration-bootstrap": "bootstrap",
    "calibration-coverage": "coverage",
    "calibration-max-z": "max-z",
    "calibration-summary": "summary",
    "calibration-large-cohort": "large cohort",
}


def outcomes(cell: Cell, seeds: Sequence[int]) -> pd.DataFrame:
    """One row for each data set."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tg.TensorGLMWarning)
        return pd.DataFrame([cell.study(int(seed)) for seed in seeds], dtype=float)


def rates(cell: Cell) -> pd.Series:
    """In per cent, as text."""
    shares = np.array_split(np.arange(cell.datasets), 10)
    parts = joblib.Parallel(-1)(joblib.delayed(outcomes)(cell, seeds) for seeds in shares)
    return pd.concat(parts).mean().map(lambda rate: f"{100 * rate:.1f}")


def size_and_power(study: Study) -> tuple[pd.Series, pd.Series]:
    size, power = (
        rates(Cell("", "", partial(study, places=3, effect=effect), runs))
        for effect, runs in ((0, SIZE_RUNS), (1, POWER_RUNS))
    )
    return size, power


def covariate_rows() -> Iterator[list[str]]:
    for name, study in COVARIATES.items():
        size, power = size_and_power(study)
        own = [size["partial"], power["partial"], power.get("covers", "")]
        yield [name, *own, size["Wald"], size["silent"]]


def other_rows() -> Iterator[list[str]]:
    for name, study in OTHER_TESTS.items():
        size, power = size_and_power(study)
        for key in size.index.drop("warns", errors="ignore"):
            yield [name.format(key), size[key], power[key]]


def write_group(table: str, group: str) -> None:
    cells = [cell for cell in CELLS if cell.group == group]
    found = pd.DataFrame([rates(cell) for cell in cells]).fillna("")
    rows = ([c.name, c.datasets, *row] for c, row in zip(cells, found.to_numpy(), strict=True))
    write_table(table, ["Case", "Data sets", *(k[0].upper() + k[1:] for k in found)], rows)


def main(words: Sequence[str]) -> None:
    header = ["Case", "Size", "Power", "Coverage", "Wald test's size", "Of that, unwarned"]
    for table, columns, rows in (
        ("wrong-ranks-covariate", header, covariate_rows),
        ("wrong-ranks-others", header[:3], other_rows),
    ):
        if any(word in table for word in words):
            write_table(table, columns, rows())
    for table, group in TABLES.items():
        if any(word in table for word in words):
            write_group(table, group)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("words", nargs="*", default=[""])
    main(parser.parse_args().words)
