"""A ridge term's whole path from one eigendecomposition.

It is exact for least squares beside unpenalised columns. Otherwise it is the path of the linear
model that one scoring step solves.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from tensorglm._fitting.information import Information
from tensorglm._fitting.iterate import Iterate
from tensorglm._fitting.problem import Problem
from tensorglm._fitting.solver import Solution
from tensorglm._types import Array


def is_exact(problem: Problem, index: int) -> bool:
    others = problem.with_term(index, None)
    fixed = problem.likelihood.family.least_squares and others.ordinary
    return fixed and problem.terms[index].is_full_ridge


class Spectrum:
    """Of one term's information at `iterate`, once the other coordinates are projected out."""

    def __init__(self, iterate: Iterate, index: int) -> None:
        self._iterate, self.index, part = iterate, index, iterate.slices[index + 1]
        model, fisher = iterate.penalty_model, iterate.fisher
        self._others = others = model.active.copy()
        others[part] = False
        scales = np.sqrt(iterate.units[others] + model.upper[others])
        within = fisher[np.ix_(others, others)] + np.diag(model.upper[others])
        inverse = np.linalg.pinv(within / scales / scales[:, None], rtol=1e-12, hermitian=True)
        inverse /= scales * scales[:, None]
        self._inverse, self._regression = inverse, inverse @ fisher[others, part]
        projected = fisher[part, part] - fisher[part, others] @ self._regression
        values, self._vectors = scipy.linalg.eigh(projected, overwrite_a=True, driver="evd")
        self.values = np.where(values > 1e-15 * iterate.units[part].sum(), values, 0.0)

        # The gradient as it would be were the term zero.
        self._position = iterate.charts[index].position
        gradient = iterate.design.T @ iterate.working.score + fisher[:, part] @ self._position
        theirs = (gradient - model.slope)[others]
        self._alone = inverse @ theirs
        own = self._vectors.T @ (gradient[part] - self._regression.T @ theirs)
        self._gradient = np.where(self.values > 0, own, 0.0)
        probes = iterate.problem.terms[index].probes
        #: How many directions each eigenvalue stands for.
        self.counts = 1.0 if probes is None else np.square(probes @ self._vectors).mean(axis=0)

    @cached_property
    def other_dfs(self) -> list[float]:
        """Each term's degrees of freedom at the start; the path's own term is overwritten."""
        problem = self._iterate.problem
        return [0.0] if len(problem.terms) == 1 else Information(self._iterate).term_dfs

    @cached_property
    def shares_of_rows(self) -> tuple[Array, Array]:
        """The other coordinates' hat values, (n,), and each row's square along each eigenvector."""
        design, weight = self._iterate.design, self._iterate.working.weight
        others = weight.root(design[:, self._others])
        own = (
            weight.root(design[:, self._iterate.slices[self.index + 1]]) - others @ self._regression
        )
        along = np.square(own @ self._vectors) * (self.values > 0)
        return np.sum(others @ self._inverse * others, axis=1), along

    def solve(self, problem: Problem) -> Solution:
        """The same problem at another strength, in the time of a product with the design."""
        ridge = problem.likelihood.n * problem.terms[self.index].penalty._strength
        position = self._vectors @ (self._gradient / (self.values + ridge))
        step = np.zeros(len(self._others))
        step[self._others] = self._alone - self._regression @ position
        step[self._iterate.slices[self.index + 1]] = position - self._position
        iterate = self._iterate.under(problem).moved(step)
        history = ((iterate.deviance, iterate.objective),)
        return _PathSolution(iterate, True, history, spectrum=self, ridge=ridge)


@dataclass(frozen=True, eq=False, kw_only=True)
class _PathSolution(Solution):
    spectrum: Spectrum
    ridge: float

    @cached_property
    def information(self) -> Information:
        return _PathInformation(self.iterate, self.spectrum, self.ridge)


class _PathInformation(Information):
    def __init__(self, iterate: Iterate, spectrum: Spectrum, ridge: float) -> None:
        super().__init__(iterate)
        self._spectrum, self._strength, self._ratios = spectrum, ridge, spectrum.values / ridge

    @cached_property
    def term_dfs(self) -> list[float]:
        dfs = list(self._spectrum.other_dfs)
        shares = self._spectrum.counts * self._ratios / (1 + self._ratios)
        dfs[self._spectrum.index] = float(shares.sum())
        return dfs

    def log_determinant_ratio(self) -> float:
        """Without the other coordinates' part, which is the same along the path."""
        return float(np.sum(self._spectrum.counts * np.log1p(self._ratios)))

    def hat_values(self) -> Array:
        if np.ndim(self._spectrum.counts) == 0:
            fixed, along = self._spectrum.shares_of_rows
            return fixed + along @ (1 / (self._spectrum.values + self._strength))
        counts = self.iterate.problem.likelihood.freq_weights
        return counts * self.df / counts.sum()
