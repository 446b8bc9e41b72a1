"""A quicker search for ranks="cv" on long, smooth modes, such as those of spectra.

A factor of such a mode has hundreds of entries, nearly all in directions where the arrays hardly
vary. A ridge holds those near zero, so low ranks are compared and tuned in the mode's first
principal components. The final fit, and the one at full rank, use the whole arrays.
"""

from dataclasses import replace

import numpy as np

from tensorglm._arrays.bases.basis import principal_matrices
from tensorglm._arrays.bases.reduction import Reduction
from tensorglm._arrays.bases.transforms import cohort_mean
from tensorglm._arrays.first_pass import reduce_further
from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._fitting.blocks import Term
from tensorglm._fitting.iterate import Iterate
from tensorglm._fitting.problem import Problem
from tensorglm._fitting.solver import Options, Solution, descend
from tensorglm._types import Array

#: So many components stand for a mode that is at least twice as long, if they leave out no more
#: than this share of the variance.
_COMPONENTS, _LEFT_OUT = 64, 1e-3
_LONGEST = 4096


class Shortened:
    """The problem with such modes shortened, in each low-rank term whose ranks are searched."""

    def __init__(self, whole: Problem) -> None:
        self._whole = self.problem = whole
        self._matrices: dict[int, list[Array]] = {}
        for index, term in enumerate(whole.terms):
            if sizes := _long_modes(term):
                self._shorten(index, term, sizes)

    def _shorten(self, index: int, term: Term, sizes: dict[int, int]) -> None:
        matrices = principal_matrices(term.arrays.cohort, sizes)
        arrays = Contractor(reduce_further(term.arrays.cohort, Reduction(matrices=matrices), False))
        if _variance(arrays) >= (1 - _LEFT_OUT) * _variance(term.arrays):
            structure = replace(term.structure, shape=arrays.shape)
            self.problem = self.problem.changed(
                index, arrays=arrays, structure=structure, span=None
            )
            pairs = zip(matrices, arrays.shape, strict=True)
            self._matrices[index] = [np.eye(length) if m is None else m for m, length in pairs]

    def continued(self, solution: Solution, options: Options) -> Solution:
        """The fit to the whole arrays, at the strengths of this one to the shortened ones."""
        if not self._matrices:
            return solution
        problem, charts = solution.problem, list(solution.iterate.charts)
        for index, matrices in self._matrices.items():
            term = replace(self._whole.terms[index], penalty=problem.terms[index].penalty)
            entries = charts[index].structure.transformed(
                charts[index].point.entries[None], matrices
            )
            problem = problem.with_term(index, term)
            charts[index] = term.chart(term.structure.point(entries[0]))
        start = Iterate.at(problem.with_dispersion_fixed(), solution.iterate.gamma, charts)
        found = descend(start, options)
        return replace(found, iterate=found.iterate.under(problem), paths=solution.paths)


def _long_modes(term: Term) -> dict[int, int]:
    """A rotation of a mode must change nothing, which rules out other penalties than a ridge."""
    structure = term.structure
    plain = term.quadratic and term.arrays.matrices is None and term.relearn is None
    if not (term.candidates and plain) or structure.linear or structure.symmetry:
        return {}
    long = [d for d, length in enumerate(structure.shape) if 2 * _COMPONENTS <= length <= _LONGEST]
    return dict.fromkeys(long, _COMPONENTS)


def _variance(arrays: Contractor) -> float:
    return float(arrays.squared_distances(cohort_mean(arrays.cohort)).sum())
