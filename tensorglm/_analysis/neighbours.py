"""Which entries of an array are neighbours: along a line, by a graph, or through a shared node."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay, QhullError

from tensorglm._arrays.bases.cells import on_voxels
from tensorglm._arrays.io.grid import Grid
from tensorglm._arrays.io.labels import Sensor
from tensorglm._arrays.lattice import Lattice
from tensorglm._arrays.symmetry import Tied
from tensorglm._inference.clusters import Neighbours
from tensorglm._types import Array
from tensorglm.errors import InputError


def given_graphs(adjacency: Any, grid: Grid) -> dict[int | None, Array]:
    """Pairs of positions, (2, m), for some modes. Under None they are pairs of flat entries."""
    if adjacency is None:
        return {}
    if isinstance(adjacency, Mapping):
        modes = {grid.mode(key, "adjacency"): matrix for key, matrix in adjacency.items()}
        return {mode: _pairs(matrix, grid.shape[mode]) for mode, matrix in modes.items()}
    size = _square(adjacency).shape[0]
    fitting = [mode for mode, length in enumerate(grid.shape) if length == size]
    if len(fitting) > 1:
        raise InputError(
            f"Modes {fitting} all have {size:,} positions. Say which of them the neighbours are "
            f"for, as in adjacency={{{fitting[0]}: matrix}}."
        )
    if not fitting and size != prod(grid.shape):
        raise InputError(
            f"adjacency has {size:,} rows. It needs one for each position along a mode, or for "
            f"each entry, of arrays of shape {grid.shape}."
        )
    return {fitting[0] if fitting else None: _pairs(adjacency, size)}


def neighbours_of(
    lattice: Lattice, numbers: Array, pair: Tied | None, graphs: dict[int | None, Array]
) -> tuple[Neighbours, str]:
    """The graph, and the rule in words. `numbers` has each entry's own, or -1 if it has none."""
    grid, size, n_hubs = lattice.geometry.grid, int(numbers.max()) + 1, 0
    links, rules = [np.zeros((2, 0), int)], dict[str, list[str]]()
    if None in graphs:
        links.append(on_voxels(numbers, grid.shape, lattice.sides).ravel()[graphs[None]])
        return Neighbours(size, _distinct(links)), "those that the adjacency joins"
    if pair and not set(pair) & set(graphs):
        # An edge stands in the rows of both its nodes, so each row is linked to one hub.
        rows = numbers.take([0], axis=pair[1])
        hubs = np.broadcast_to(size + np.arange(rows.size).reshape(rows.shape), numbers.shape)
        links.append(np.array([numbers.ravel(), hubs.ravel()]))
        n_hubs, rules["edges that share a node"] = rows.size, []
    for mode, axis in enumerate(grid.axes):
        if grid.shape[mode] == 1 or (pair and mode in pair and mode not in graphs):
            continue
        if mode in graphs:
            pairs, rule = graphs[mode], "those that the adjacency joins"
        elif axis and axis.sensors:
            pairs, rule = _triangulated(axis.sensors), "adjacent sensors"
        elif axis and axis.labels and isinstance(axis.labels[0], str):
            continue
        else:
            pairs, rule = np.arange(grid.shape[mode] - 1) + [[0], [1]], "adjacent positions"
        if pairs.size:
            ends = [numbers.take(end // lattice.sides[mode], axis=mode).ravel() for end in pairs]
            links.append(np.array(ends))
            rules.setdefault(rule, []).append(grid.mode_name(mode))
    words = [rule + f" along {' and '.join(modes)}" * bool(modes) for rule, modes in rules.items()]
    return Neighbours(size, _distinct(links), n_hubs), ", and ".join(words)


def _distinct(links: list[Array]) -> Array:
    low, high = np.sort(np.hstack(links).astype(np.int64), axis=0)
    width = high.max(initial=0) + 1
    return np.array(np.divmod(np.unique((low * width + high)[(low >= 0) & (low < high)]), width))


def _square(matrix: Any) -> Any:
    try:
        read = sparse.coo_array(matrix, dtype=float)
    except (TypeError, ValueError):
        read = sparse.coo_array((0, 1))
    if read.shape != read.shape[:1] * 2 or not np.isfinite(read.data).all():
        raise InputError(
            "adjacency must be a square matrix of numbers, or a dict from modes to such matrices "
            "or to None. Of what MNE's find_ch_adjacency returns, give the first part."
        )
    return read


def _pairs(matrix: Any, size: int) -> Array:
    if matrix is None:
        return np.zeros((2, 0), int)
    if (read := _square(matrix)).shape[0] != size:
        raise InputError(f"adjacency has {read.shape[0]:,} rows for a mode of length {size:,}.")
    return np.array(read.nonzero())


def _triangulated(sensors: tuple[Sensor, ...]) -> Array:
    """Delaunay's neighbours among the sensors of each kind, seen from above as on a scalp map."""
    kinds, places = np.array([s.kind for s in sensors]), np.array([s.place for s in sensors])
    pairs = [np.zeros((2, 0), int)]
    for kind in np.unique(kinds):
        own = np.flatnonzero((kinds == kind) & places.any(axis=1))
        x, y, z = places[own].T
        flat = np.arctan2(np.hypot(x, y), z) * np.exp(1j * np.arctan2(y, x))
        # Two gradiometers share each place.
        spots, spot = np.unique(np.round(flat, 6), return_inverse=True)
        near = np.eye(len(spots), dtype=bool)
        try:
            corners = Delaunay(np.column_stack([spots.real, spots.imag])).simplices
            near[corners, np.roll(corners, 1, axis=1)] = True
        except (QhullError, ValueError):  # fewer than three places, or all in a row
            near |= np.eye(len(spots), k=1, dtype=bool)
        pairs.append(own[np.array(np.nonzero(near[spot][:, spot]))])
    return np.hstack(pairs)
