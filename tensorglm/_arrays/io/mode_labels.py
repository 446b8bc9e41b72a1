"""Regions that are given as labels along modes, such as windows of time or networks of nodes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._arrays.io.atlases import Atlas
from tensorglm._arrays.io.grid import Grid
from tensorglm._arrays.io.writing import indexes
from tensorglm._types import Array
from tensorglm.errors import InputError


def atlas_along(
    given: Mapping[Any, Any], grid: Grid, pair: tuple[int, int] | None
) -> tuple[Atlas, dict[int, str]]:
    """The regions in which the modes' labels cross, and their names.

    Labels for one of a symmetric `pair` of modes are those of both, and give each block once.
    """
    modes = {grid.mode(key, "atlas"): labels for key, labels in given.items()}
    if len(modes) < max(len(given), 1):
        raise InputError("An atlas that is a dict needs labels for some modes, and each mode once.")
    positions, coded = np.indices(grid.shape, sparse=True), {}
    for mode in sorted(modes):
        coded[mode] = _coded(modes[mode], grid, mode)
    nodes = [mode for mode in pair or () if mode in coded]
    if len(nodes) == 2 and not np.array_equal(coded[nodes[0]][0], coded.pop(nodes[1])[0]):
        raise InputError("The arrays are symmetric, so give the nodes' labels for one mode.")
    values, names = np.zeros(grid.shape, int), [""]
    for mode, (codes, labels) in coded.items():
        own, texts = codes[positions[mode]], list(map(str, labels))
        if pair and mode in pair:
            blocks, (low, high) = np.full((len(texts) + 1,) * 2, -1), np.triu_indices(len(texts))
            blocks[low, high] = blocks[high, low] = np.arange(len(low))
            own = blocks[codes[positions[pair[0]]], codes[positions[pair[1]]]]
            texts = [
                f"within {texts[a]}" if a == b else f"between {texts[a]} and {texts[b]}"
                for a, b in zip(low, high, strict=True)
            ]
        values = np.where((values < 0) | (own < 0), -1, values * len(texts) + own)
        names = [f"{name}, {text}" if name else text for name in names for text in texts]
    numbers = np.arange(1, len(names) + 1)
    if len(coded) == 1 and not nodes and all(isinstance(k, int) and k > 0 for k in labels):
        numbers = np.array(labels)
    atlas = Atlas(np.append(numbers, 0)[values], sorted(numbers.tolist()), "The labels")
    return atlas, dict(zip(numbers.tolist(), names, strict=True))


def _coded(labels: Any, grid: Grid, mode: int) -> tuple[Array, list[Any]]:
    """Each position's place among the distinct labels, or -1 if it has none, and those labels."""
    known, what = indexes(grid)[mode], f"The labels for {grid.mode_name(mode)}"
    if isinstance(labels, pd.Series) and grid.axes[mode] and known.is_unique:
        # A series is matched by its index, unless that only numbers its rows.
        numbered = labels.index.dtype.kind in "iu" and not labels.index.isin(known).all()
        labels = labels if numbered else labels.to_dict()
    if isinstance(labels, Mapping):
        if unknown := [key for key in labels if key not in known]:
            raise InputError(f"{what} have the key {unknown[0]!r}, which that mode does not.")
        labels = [labels.get(key) for key in known]
    if np.ndim(np.asarray(labels, object)) != 1 or len(labels) != len(known):
        raise InputError(
            f"{what} must be a list of {len(known)}, one for each position, with None for no "
            "region, or a dict from that mode's own labels."
        )
    series = pd.Series(labels).replace("", None)
    codes, distinct = pd.factorize(series, sort=series.dtype.kind in "biuf")
    if not len(distinct):
        raise InputError(f"{what} are all missing, so they make no region.")
    return codes, [
        int(k) if isinstance(k, float) and k.is_integer() else k for k in distinct.tolist()
    ]
