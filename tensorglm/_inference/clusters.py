"""Clusters of neighbouring entries in a map of statistics: their extent, their mass, and TFCE."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tensorglm._runtime import thread_map
from tensorglm._types import Array

#: Threshold-free cluster enhancement (Smith and Nichols, 2009) adds up the root of a cluster's
#: size times the square of its threshold, over thresholds that are this far apart.
TFCE_STEP = 0.1
_MOST_STEPS = 2000
# Small maps are searched together, since each search has a fixed cost.
_ENTRIES_AT_ONCE = 2**16


@dataclass(frozen=True, eq=False)
class Neighbours:
    """A graph on the entries, numbered below `size`, and on `n_hubs` further vertices.

    A hub joins all the entries that are linked to it, as a node of a connectome joins its edges.
    `links` is (2, m). Maps are the rows of an (maps, size) array. No cluster mixes the two signs.
    """

    size: int
    links: Array
    n_hubs: int = 0

    def clusters(self, signs: Array) -> Array:
        """A number for each cluster of entries that share a sign, and -1 where that is zero."""
        levels = self._levels(signs > 0, signs < 0)
        roots = np.arange(levels.size)
        _join(roots, self._open_links(levels)[0])
        return self._joined((roots.reshape(levels.shape) + 1) * (levels > 0)) - 1

    def masses(self, maps: Array, threshold: float) -> Array:
        """At each entry beyond the threshold, the sum of the absolute values in its cluster."""

        def of(part: Array) -> Array:
            beyond, masses = np.abs(part) > threshold, np.zeros(part.shape)
            numbers = self.clusters(part * beyond)[beyond]
            masses[beyond] = np.bincount(numbers, np.abs(part[beyond]))[numbers]
            return masses

        return self._in_parts(of, maps)

    def enhanced(self, maps: Array) -> Array:
        """Each entry's TFCE score, which is never negative."""
        return self._in_parts(self._enhanced, maps)

    def _enhanced(self, maps: Array) -> Array:
        """As the threshold falls, only the links that it opens have to be searched."""
        steps = np.clip(maps / TFCE_STEP, -_MOST_STEPS, _MOST_STEPS).astype(np.int16)
        levels = self._levels(np.maximum(steps, 0), np.maximum(-steps, 0))
        ends, opens = self._open_links(levels)
        # In falling order, the vertices and links above any threshold come first.
        heights = levels.ravel()
        order = np.argsort(-heights, kind="stable")[: np.count_nonzero(heights)]
        position = np.zeros(levels.size, np.intp)
        position[order] = np.arange(len(order))
        ends = position.take(ends).take(np.argsort(-opens, kind="stable"), axis=1)
        is_entry = 1.0 * (order < self.size * levels.shape[1])
        vertices, links = (
            np.bincount(each, minlength=levels.max() + 1) for each in (heights[order], opens)
        )
        present = np.flatnonzero(vertices)[::-1]
        squares = np.cumsum(np.arange(len(vertices)) ** 2) * TFCE_STEP**3
        roots, scores = np.arange(len(order)), np.zeros(len(order))
        above = searched = 0
        for level, next_level in zip(present, np.append(present, 0)[1:], strict=True):
            above += vertices[level]
            _join(roots[:above], ends[:, searched : searched + links[level]])
            searched += links[level]
            sizes = np.bincount(roots[:above], is_entry[:above]).take(roots[:above])
            scores[:above] += np.sqrt(sizes) * (squares[level] - squares[next_level])
        result = np.zeros(levels.size)
        result[order] = scores
        return self._joined(result.reshape(levels.shape))

    def _levels(self, positive: Array, negative: Array) -> Array:
        """(vertices, 2 maps): each sign is a map of its own, with the hubs at its top level."""
        levels = np.empty((self.size + self.n_hubs, 2 * len(positive)), np.int16)
        levels[: self.size] = np.vstack([positive, negative]).T
        levels[self.size :] = levels[: self.size].max()
        return levels

    def _joined(self, values: Array) -> Array:
        positive, negative = np.split(values[: self.size].T, 2)
        return positive + negative

    def _open_links(self, levels: Array) -> tuple[Array, Array]:
        """The links of all the maps whose ends are both above zero, and the lower end's level."""
        lower = np.minimum(*levels.take(self.links, axis=0)).ravel()
        opened = np.flatnonzero(lower > 0)
        link = opened // levels.shape[1]
        ends = (self.links.take(link, axis=1) - link) * levels.shape[1] + opened
        return ends, lower.take(opened)

    def _in_parts(self, function: Callable[[Array], Array], maps: Array) -> Array:
        parts = np.array_split(maps, min(len(maps), 1 + maps.size // _ENTRIES_AT_ONCE))
        return np.vstack(list(thread_map(function, parts)))


def _join(roots: Array, ends: Array) -> None:
    """Merge the clusters that these links join. Each vertex has its cluster's first as its root.

    scipy's search for components would spend most of its time on building a matrix.
    """
    one, other = roots.take(ends)
    moved = []
    while len(apart := np.flatnonzero(one != other)):
        one, other = one.take(apart), other.take(apart)
        later = np.maximum(one, other)
        roots[later] = np.minimum(one, other)
        moved.append(later)
        while len(later):
            parents = roots.take(later)
            roots[later] = grandparents = roots.take(parents)
            later = later.compress(parents != grandparents)
        one, other = roots.take(one), roots.take(other)
    for later in moved[-2::-1]:
        roots[later] = roots.take(roots.take(later))
    roots[:] = roots.take(roots)
