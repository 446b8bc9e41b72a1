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
    others = problem.with_term(index, None).terms
    linear = all(term.structure.linear and not term.penalised for term in others)
    return linear and problem.response.family.least_squares and problem.terms[index].is_full_ridge


class RidgePath:
    """Of one term's information at `iterate`, once the other coordinates are projected out."""

    def __init__(self, iterate: Iterate, index: int) -> None:
        self._iterate, self.index, part = iterate, index, iterate.term_slices[index]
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
    def at_start(self) -> Information:
        """The other blocks keep the degrees of freedom that they have here."""
        return Information(self._iterate)

    @cached_property
    def shares_of_rows(self) -> tuple[Array, Array]:
        """The other coordinates' hat values, (n,), and each row's square along each eigenvector."""
        design, weight = self._iterate.design, self._iterate.working.weight
        others = weight.root(design[:, self._others])
        own = (
            weight.root(design[:, self._iterate.term_slices[self.index]])
            - others @ self._regression
        )
        along = np.square(own @ self._vectors) * (self.values > 0)
        return np.sum(others @ self._inverse * others, axis=1), along

    def solve(self, problem: Problem) -> Solution:
        """The same problem at another strength, in the time of a product with the design."""
        ridge = problem.likelihood.n * problem.terms[self.index].penalty._strength
        position = self._vectors @ (self._gradient / (self.values + ridge))
        step = np.zeros(len(self._others))
        step[self._others] = self._alone - self._regression @ position
        step[self._iterate.term_slices[self.index]] = position - self._position
        iterate = self._iterate.under(problem).moved(step)
        history = ((iterate.deviance, iterate.objective),)
        return _PathSolution(iterate, True, history, path=self, ridge=ridge)


@dataclass(frozen=True, eq=False, kw_only=True)
class _PathSolution(Solution):
    path: RidgePath
    ridge: float

    @cached_property
    def information(self) -> Information:
        return _PathInformation(self.iterate, self.path, self.ridge)


class _PathInformation(Information):
    def __init__(self, iterate: Iterate, path: RidgePath, ridge: float) -> None:
        super().__init__(iterate)
        self._path, self._strength, self._ratios = path, ridge, path.values / ridge

    @cached_property
    def term_dfs(self) -> list[float]:
        dfs = list(self._path.at_start.term_dfs) if len(self.iterate.charts) > 1 else [0.0]
        shares = self._path.counts * self._ratios / (1 + self._ratios)
        dfs[self._path.index] = float(shares.sum())
        return dfs

    @cached_property
    def covariate_dfs(self) -> Array:
        return self._path.at_start.covariate_dfs

    def log_determinant_ratio(self) -> float:
        """Without the other coordinates' part, which is the same along the path."""
        return float(np.sum(self._path.counts * np.log1p(self._ratios)))

    def hat_values(self) -> Array:
        if np.ndim(self._path.counts) == 0:
            fixed, along = self._path.shares_of_rows
            return fixed + along @ (1 / (self._path.values + self._strength))
        counts = self.iterate.problem.likelihood.freq_weights
        return counts * self.df / counts.sum()
