"""The iterative solve: a term's span grows by what its fit leaves out, until that is nothing.

Each round adds the gradient, as conjugate gradients would, and the fit is then the best within the
span. The same passes solve for the probes, which give the degrees of freedom and the determinant,
and for the covariates, which makes their standard errors exact.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tensorglm._arrays.passes.spans import GrowingSpan
from tensorglm._fitting.problem import Problem
from tensorglm._fitting.search import resume_from
from tensorglm._fitting.solver import Options, Solution
from tensorglm._runtime import progress_bar, without_bars

_MOST_ROUNDS = 200
_ROUNDS_BETWEEN_TUNINGS = 3
# What each solve may still lack, as a share of its quadratic form. Probes are noisy anyway.
_PROBE_TOL = 1e-3
_COVARIATE_TOL = 1e-6


def is_iterative(problem: Problem) -> bool:
    return any(term.probes is not None for term in problem.terms)


def grown(
    solution: Solution, options: Options, retune: Callable[[Solution], Solution] | None
) -> Solution:
    """Continue a fit in its first spans. `retune` chooses the strengths again in wider ones."""
    with progress_bar("Solving") as advance, without_bars():
        for number in range(1, _MOST_ROUNDS):
            wider = _widened(solution, options.tol)
            if wider is not None:
                again = resume_from(wider, solution.iterate, options)
                solution = replace(again or solution, paths=solution.paths)
            elif retune is None:
                return solution
            if retune is not None and (wider is None or number % _ROUNDS_BETWEEN_TUNINGS == 0):
                before, solution = _strengths(solution), retune(solution)
                if wider is None and np.allclose(_strengths(solution), before, 0.05, 0):
                    retune = None
            advance()
    return replace(solution, converged=False)


def _strengths(solution: Solution) -> list[float]:
    return [solution.problem.terms[index].penalty._strength for index in solution.paths]


def _widened(solution: Solution, tol: float) -> Problem | None:
    """The problem in wider spans, or None if every solve has converged."""
    iterate, problem = solution.iterate, solution.problem
    root, (_, score, weight) = solution.information.root, iterate.working
    for index, term in enumerate(solution.problem.terms):
        if not isinstance(span := term.span, GrowingSpan) or (probes := term.probes) is None:
            continue
        whitened = np.vstack(
            [probes @ root[iterate.slices[index + 1]], iterate.covariate_map() @ root]
        )
        shares = np.where(np.arange(len(whitened)) < len(probes), _PROBE_TOL, _COVARIATE_TOL)
        allowed = np.append(tol * iterate.objective, shares * np.square(whitened).sum(axis=1))
        columns = np.column_stack([score, weight.times(iterate.design @ (root @ whitened.T))])
        left = span.outside(problem.score_arrays(index, columns))
        # Outside the span the curvature is at least the penalty's, which bounds what is left.
        gains = np.square(left).sum(axis=1) / (problem.likelihood.n * term.penalty._strength)
        wider = span.extended(left[gains > allowed]) if (gains > allowed).any() else span
        if wider.size > span.size:
            problem = problem.changed(index, span=wider)
    return None if problem is solution.problem else problem
