"""Which full-rank ridge terms are solved in a span of the arrays, and not voxel by voxel."""

from dataclasses import replace
from math import prod

from tensorglm._arrays.passes.spans import GrowingSpan, RowSpan, Span
from tensorglm._fitting.problem import Problem
from tensorglm._limits import MAX_PARAMETERS, available_memory

#: Past this many subjects, an exact solve among them takes minutes for each penalty strength.
MOST_SUBJECTS = 8_000


def with_spans(problem: Problem, seed: int = 0) -> Problem:
    """Give a span to each term that needs one. A growing span serves only its own rows."""
    for index, term in enumerate(problem.terms):
        if term.is_full_ridge and (term.span is None or term.span.probes is not None):
            n, voxels = len(term.multiplier), prod(term.arrays.shape)
            if is_too_large(n, voxels):
                span: Span | None = _first_span(problem, index, seed)
            else:
                span = RowSpan(term.arrays) if voxels > n + 1 else None
            problem = problem.changed(index, span=span)
    return problem


def with_shared_spans(problem: Problem) -> Problem:
    """With the exact spans that folds would each need, made once from all the rows."""
    for index, term in enumerate(problem.terms):
        shape, n = term.arrays.shape, len(term.multiplier)
        full = replace(term, structure=term.candidates("full")) if term.candidates else term
        if full.is_full_ridge and not is_too_large(n, prod(shape)):
            problem = problem.changed(
                index, span=with_spans(problem.with_terms([full])).terms[0].span
            )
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
