"""Full-rank ridge terms that are solved in a span of the arrays, and not voxel by voxel.

The subjects' own arrays span the solution exactly. Where they are too many, a span grows by what
its fit leaves out, until that is nothing. Each round adds the gradient, as conjugate gradients
would, and the fit is then the best within the span. The same passes solve for the probes, which
give the degrees of freedom and the determinant, and for the covariates, which makes their standard
errors exact.
"""

from collections.abc import Callable
from dataclasses import replace
from math import prod

import numpy as np

from tensorglm._arrays.passes.spans import GrowingSpan, RowSpan, Span
from tensorglm._fitting.problem import Problem
from tensorglm._fitting.restarts import resume_from
from tensorglm._fitting.solver import Options, Solution
from tensorglm._limits import MAX_PARAMETERS, available_memory
from tensorglm._runtime import progress_bar, without_bars

#: Past this many subjects, an exact solve among them takes minutes for each penalty strength.
MOST_SUBJECTS = 8_000
_MOST_ROUNDS = 200
_ROUNDS_BETWEEN_TUNINGS = 3
# What each solve may still lack, as a share of its quadratic form. Probes are noisy anyway.
_PROBE_TOL = 1e-3
_COVARIATE_TOL = 1e-6


def with_spans(problem: Problem, seed: int = 0) -> Problem:
    """Give a span to each term that needs one. A growing span serves only its own rows."""
    width = problem.response.family.width
    for index in problem.leaders(lambda term: term.is_full_ridge):
        term, n = problem.terms[index], len(problem.response) // width
        if term.span is None or term.span.probes is not None:
            span: Span | None = None
            if is_too_large(n, voxels := prod(term.arrays.shape)):
                span = _first_span(problem, index, seed)
            elif voxels > n + 1 and width == 1:
                span = RowSpan(term.arrays)
            elif voxels > n + 1:
                subjects = term.arrays.take(width * np.arange(n))
                span = RowSpan(subjects).take(np.arange(n).repeat(width))
            problem = problem.changed_alike(index, span=span)
    return problem


def with_shared_spans(problem: Problem) -> Problem:
    """With the exact spans that folds would each need, made once from all the rows."""
    for index in problem.leaders(lambda term: term.penalty):
        term, n = problem.terms[index], len(problem.response) // problem.response.family.width
        full = replace(term, structure=term.candidates("full")) if term.candidates else term
        if full.is_full_ridge and not is_too_large(n, prod(term.arrays.shape)):
            span = with_spans(problem.with_terms([full])).terms[0].span
            problem = problem.changed_alike(index, span=span)
    return problem


def is_too_large(n: int, voxels: int) -> bool:
    """Are subjects and voxels both too many for an exact solve?"""
    if n > MOST_SUBJECTS and voxels > MAX_PARAMETERS:
        return True
    size = min(n, voxels)
    needed = 40.0 * n * size + 48.0 * size**2
    return needed > 2**30 and needed > available_memory()


def _first_span(problem: Problem, index: int, seed: int) -> Span:
    """The covariates' coefficients depend on the mean array, so it is there from the start."""
    arrays = problem.terms[index].arrays
    span, mean = GrowingSpan(arrays, seed), arrays.weighted_sums(problem.shares[index][:, None])
    return span.extended(mean.reshape(1, -1)) if mean.any() else span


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
                before, solution = solution.strengths, retune(solution)
                if wider is None and np.allclose(solution.strengths, before, 0.05, 0):
                    retune = None
            advance()
    return replace(solution, converged=False)


def _widened(solution: Solution, tol: float) -> Problem | None:
    """The problem in wider spans, or None if every solve has converged."""
    iterate, problem = solution.iterate, solution.problem
    root, (_, score, weight) = solution.information.root, iterate.working
    for index, term in enumerate(solution.problem.terms):
        if not isinstance(span := term.span, GrowingSpan) or (probes := term.probes) is None:
            continue
        whitened = np.vstack(
            [probes @ root[iterate.term_slices[index]], iterate.covariate_map() @ root]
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
