"""Studies in which the regions that matter are known: real or made-up arrays, made-up outcomes."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from common import soop_at_8mm
from scipy.cluster.vq import kmeans2
from scipy.ndimage import gaussian_filter
from scipy.special import expit

DATA = Path(os.environ.get("TENSORGLM_SHARED", "../shared")) / "data"


def in_blocks(array: np.ndarray, side: int) -> np.ndarray:
    """The last three modes cut into cubes, whose voxels lie along a new last mode."""
    front = array.shape[:-3]
    padded = np.pad(array, [(0, 0)] * len(front) + [(0, -p % side) for p in array.shape[-3:]])
    counts = [p // side for p in padded.shape[-3:]]
    cubes = padded.reshape(-1, counts[0], side, counts[1], side, counts[2], side)
    return cubes.transpose(0, 1, 3, 5, 2, 4, 6).reshape(*front, *counts, -1)


@cache
def stroke_cohort(mm: int) -> tuple[np.ndarray, np.ndarray]:
    """SOOP's lesion maps in cubes, and the arterial territory that fills most of each cube."""
    atlas = np.asarray(nib.load(DATA / "soop" / "NIfTI" / "ArterialAtlas136.nii.gz").dataobj)
    territories = np.apply_along_axis(lambda v: np.bincount(v).argmax(), -1, in_blocks(atlas, mm))
    return in_blocks(soop_at_8mm()["img"], mm // 8).mean(axis=-1), territories


def lesions(mm: int, n: int, parcels: int | None = None) -> Callable[..., Any]:
    def draw(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        maps, atlas = stroke_cohort(mm)
        if parcels:
            brain, atlas = atlas > 0, np.zeros_like(atlas)
            atlas[brain] = 1 + kmeans2(np.argwhere(brain) * 1.0, parcels, minit="++", seed=0)[1]
        return maps[rng.permutation(len(maps))[:n]], atlas

    return draw


def eeg(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """61 real recordings, in four sets of channels by four windows of time."""
    quarter = np.arange(64) // 16
    return np.load(DATA / "eeg" / "eeg.npz")["X"], 1 + 4 * quarter[:, None] + quarter


def smooth_fields(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    fields, block = (
        gaussian_filter(rng.normal(size=(300, 30, 30)), (0, 2.5, 2.5)),
        np.arange(30) // 6,
    )
    return fields / fields.std(), 1 + 5 * block[:, None] + block


def connectomes(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Correlations of 30 nodes in five networks, with a region for each pair of networks."""
    network = np.arange(30) // 6
    loadings = (network[:, None] == np.arange(5)) * rng.uniform(0.4, 1.4, (200, 1, 5))
    loadings = loadings + 0.25 * rng.normal(size=(200, 30, 5)) + rng.uniform(0, 0.3, (200, 1, 1))
    series = loadings @ rng.normal(size=(200, 5, 100)) + rng.normal(size=(200, 30, 100))
    series /= np.linalg.norm(series, axis=2, keepdims=True)
    low, high = np.minimum.outer(network, network), np.maximum.outer(network, network)
    off_diagonal = ~np.eye(30, dtype=bool)
    return series @ series.swapaxes(1, 2) * off_diagonal, (1 + 5 * low + high) * off_diagonal


def pattern(truth: str, places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A region's coefficients at its voxels, up to their size."""
    along = places @ rng.normal(size=places.shape[1])
    third = along <= np.quantile(along, 1 / 3)
    return {
        "even": np.ones(len(places)),
        "patchy": rng.exponential(size=len(places)),
        "a third": 1.0 * third,
        "a corner": 1.0 * (along <= np.quantile(along, 0.05)),
        "both signs": np.sign(along - np.median(along)),
    }[truth]


@dataclass(frozen=True)
class Study:
    """Two regions matter, unless `truth` is "none". Together they have the SD `signal`."""

    name: str
    cohort: Callable[..., Any]
    truth: str = "patchy"
    outcome: str = "normal"
    signal: float = 1.0
    #: What follows the ranks in the tensor term.
    options: str = ""
    runs: int = 100

    def draw(self, seed: int) -> tuple[dict[str, Any], np.ndarray, set[int], dict[str, Any]]:
        """The data, the atlas, the labels that matter, and the family with the fit's options."""
        rng = np.random.default_rng([seed, 13])
        images, atlas = self.cohort(rng)
        n, labels = len(images), np.unique(atlas[atlas > 0])
        touched = np.array([np.count_nonzero(images[:, atlas == k].sum(axis=1)) for k in labels])
        common = labels[touched >= np.quantile(touched, 1 / 3)]
        eta, guilty = np.zeros(n), set()
        for label in rng.choice(common, 2, replace=False) if self.truth != "none" else ():
            inside = atlas == label
            part = images[:, inside] @ pattern(self.truth, np.argwhere(inside), rng)
            eta += (part - part.mean()) / (part.std() or 1.0)
            guilty.add(int(label))
        eta *= self.signal / (eta.std() or 1.0)
        data: dict[str, Any] = {"img": images, "age": rng.normal(size=n)}
        data["y"], settings = self._response(eta + 0.3 * data["age"], images, rng)
        return data, atlas, guilty, settings

    def _response(self, eta: np.ndarray, images: np.ndarray, rng: np.random.Generator) -> Any:
        n, noise = len(eta), rng.normal(size=len(eta))
        sizes = np.linalg.norm(images.reshape(n, -1), axis=1)
        match self.outcome:
            case "local":
                # Those with most at one place are three times as noisy.
                flat = images.reshape(n, -1)
                place = flat[:, rng.choice(np.flatnonzero(flat.any(axis=0)))]
                return eta + noise * np.where(place > np.quantile(place, 0.9), 3, 1), {}
            case "skewed":
                return eta + rng.exponential(size=n), {}
            case "binary":
                return 1.0 * (rng.random(n) < expit(eta)), {"family": "binomial"}
            case "rare":
                return 1.0 * (rng.random(n) < expit(eta - 2.3)), {"family": "binomial"}
            case "counts":
                means = np.exp(1 + np.minimum(eta, 8)) * rng.gamma(2, 1 / 2, n)
                return rng.poisson(means), {"family": "poisson"}
            case "sites":
                # Sites differ in their outcomes, and in how large their subjects' arrays are.
                site = np.argsort(np.argsort(sizes * rng.lognormal(0, 0.3, n))) * 40 // n
                clusters = {"cov_type": "cluster", "cov_kwds": {"groups": site}}
                return eta + 0.7 * rng.normal(size=40)[site] + 0.7 * noise, clusters
        return eta + noise, {}


ARTERIAL = lesions(8, 400)
STUDIES = [
    Study("lesions, patchy effects", ARTERIAL, runs=200),
    Study("lesions, effects in a third of a region", ARTERIAL, "a third", runs=200),
    Study("lesions, binary", ARTERIAL, outcome="binary", signal=2.0, runs=200),
    Study("lesions, no effect", ARTERIAL, "none", runs=200),
    Study("lesions, no effect, rare events", ARTERIAL, "none", "rare"),
    Study("lesions, no effect, skewed noise", ARTERIAL, "none", "skewed"),
    Study("lesions, no effect, noise tied to one place", ARTERIAL, "none", "local"),
    Study("lesions, effects of both signs in a region", ARTERIAL, "both signs"),
    Study("lesions, overdispersed counts", ARTERIAL, outcome="counts", signal=0.5),
    Study("lesions, 40 sites as clusters", ARTERIAL, outcome="sites"),
    Study("lesions, 16 mm cells over an 8 mm truth", ARTERIAL, options=", basis=cells(2)"),
    Study("lesions, 800 patients, 30 compact parcels", lesions(16, 800, 30)),
    Study("EEG, effects in a third of a window", eeg, "a third", signal=2.0),
    Study(
        "smooth fields, effects in a region's corner",
        smooth_fields,
        "a corner",
        signal=2.0,
        runs=200,
    ),
    Study("smooth fields, binary", smooth_fields, outcome="binary", signal=1.5),
    Study("smooth fields, cosine basis", smooth_fields, "a third", options=", basis=dct(10)"),
    Study("connectomes, patchy effects", connectomes),
]
