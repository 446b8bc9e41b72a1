"""How often 95% voxel intervals hold the truth, apart for the voxels that matter and the others.

python benchmarks/voxel_coverage.py
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from common import start, write_table

import tensorglm as tg

SHAPE, SUBJECTS, STUDIES = (10, 8, 6), 400, 40
MODELS = {
    "True ranks": "tucker(img, {ranks})",
    "True ranks, `ridge()`": "tucker(img, {ranks}, penalty=ridge())",
    '`ranks="cv"`': 'tucker(img, "cv")',
    "Full rank, `ridge()`": 'tucker(img, "full", penalty=ridge())',
    "Full rank, `smooth()`": 'tucker(img, "full", penalty=smooth())',
}


def effects() -> Iterator[tuple[str, Any, Any]]:
    """A name, where B is not zero, and its ranks if they are low."""
    one, other, scattered = np.zeros((3, *SHAPE))
    one[1:4, 1:4, 1:3] = other[6:9, 4:7, 3:5] = 1
    scattered.flat[np.random.default_rng(0).choice(scattered.size, 18, replace=False)] = 1
    yield "One box", one, 1
    yield "Two boxes", one + other, 2
    yield "Scattered", scattered, None


def coverage(pattern: Any, explained: float, term: str, seed: int) -> list[float]:
    """In one study, the shares covered where B is not zero and where it is."""
    img = tg.datasets.simulate(SUBJECTS, SHAPE, 1, correlation=0.5, seed=seed).data["img"]
    coef = pattern * np.sqrt(explained / (1 - explained)) / np.tensordot(img, pattern, 3).std()
    y = np.tensordot(img, coef, 3) + np.random.default_rng([seed, 1]).standard_normal(SUBJECTS)
    low, high = tg.glm(f"y ~ {term}", {"y": y, "img": img}).fit().tensors["img"].conf_int()
    covered = (low <= coef) & (coef <= high)
    return [covered[coef != 0].mean(), covered[coef == 0].mean()]


def cell(pattern: Any, explained: float, term: str) -> str:
    shares = 100 * np.array([coverage(pattern, explained, term, seed) for seed in range(STUDIES)])
    (matter, others), error = shares.mean(axis=0), shares[:, 0].std(ddof=1) / np.sqrt(STUDIES)
    return f"**{matter:.0f}** ± {error:.0f} / {others:.0f}"


def rows() -> Iterator[list[str]]:
    for name, pattern, ranks in effects():
        for explained in (0.2, 0.5):
            # Scattered voxels have no low rank to be told.
            cells = (
                ""
                if ranks is None and "{" in term
                else cell(pattern, explained, term.format(ranks=ranks))
                for term in MODELS.values()
            )
            yield [name, f"{explained:.0%}", *cells]


if __name__ == "__main__":
    start()
    write_table("voxel-coverage", ["B", "Variance explained", *MODELS], rows())
