"""A term's score arrays, and how much of them a low rank keeps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tensorglm._arrays.passes.scales import sampled_scales
from tensorglm._arrays.passes.sums import centred_sums, combined
from tensorglm._fitting import Problem, Term
from tensorglm._inference.pooled import Pooled
from tensorglm._multilinear import expand, project, truncation_energy
from tensorglm._runtime import thread_map
from tensorglm._structures import Tucker
from tensorglm._types import Array, Shape


class Component(NamedTuple):
    """A score array's `part` of rank one, and the B whose score that is."""

    part: Array
    direction: Array


class Energies:
    """A score array has two versions: as it is, and with every voxel at unit SD."""

    def __init__(self, problem: Problem, term: Term, pools: Pooled | None = None) -> None:
        self._term, self.shape = term, term.structure.shape
        counts = problem.likelihood.freq_weights * term.multiplier**2
        self.scales = sampled_scales(term.arrays.cohort, counts)
        self._centre = self.scales.mean * problem.covariates.spans(term.multiplier)
        unit = np.sqrt(np.mean(self.scales.variance + (self.scales.mean - self._centre) ** 2))
        self._unit = unit or 1.0
        self._factors = 1 / self._unit, self.scales.inverse_sd
        self._size = np.sqrt(counts.sum() / problem.likelihood.n)
        self._pools = None
        if pools is not None:
            self._pools = pools.sums(term.arrays.cohort, term.multiplier, self._centre)

    def __call__(self, sums: Array, both: bool, in_own_units: bool, whole: bool) -> Array:
        """What the term's ranks keep of score arrays, and if asked the `whole` sum of squares."""
        found = self.kept(sums, _ranks(self._term), both)
        if whole:
            squares = np.square(sums * self._factors[0]).reshape(len(sums), -1).sum(axis=1)
            found = np.column_stack([found, squares])
        return found / self._size**2 if in_own_units else found * self._unit**2

    def sums(self, scores: Array) -> Array:
        """The score array of each row of scores: one pass, unless the subjects were pooled."""
        term = self._term
        if self._pools is None:
            return centred_sums(term.arrays.cohort, (scores * term.multiplier).T, self._centre)
        return combined(scores, self._pools)

    def kept(self, sums: Array, ranks: Shape, both: bool) -> Array:
        """(arrays, versions): the sums of squares that these ranks keep."""

        def energies(part: Array) -> Array:
            versions = (part * np.asarray(f, part.dtype) for f in self._factors[: 1 + both])
            matrices = self._term.arrays.matrices or ()
            return np.column_stack(
                [truncation_energy(project(v, matrices), ranks) for v in versions]
            )

        parts = np.array_split(sums, min(len(sums), 1 + sums.size // 2**18))
        return np.vstack(list(thread_map(energies, parts))).astype(float)

    def strongest(self, array: Array, version: int) -> Component:
        """Of one version of a score array."""
        factor, matrices = self._factors[version], self._term.arrays.matrices or ()
        single = Tucker(array.shape, (1,) * array.ndim)
        leading = single.dense(single.truncate(project(array.astype(float) * factor, matrices)))
        part = project(leading, [np.linalg.pinv(matrix) for matrix in matrices])
        return Component(
            part / np.where(factor > 0, factor, np.inf), expand(leading, matrices) * factor
        )

    def column(self, direction: Array) -> Array:
        """(n, 1): what this B would add to each subject's predictor. It takes one pass."""
        values = replace(self._term.arrays, matrices=None).inner(direction)
        return ((values - np.vdot(self._centre, direction)) * self._term.multiplier)[:, None]


def _ranks(term: Term) -> Shape:
    """Ranks chosen from the response would favour the observed statistic, so they are not used."""
    return (2,) * len(term.structure.shape) if term.selected else term.structure.ranks
