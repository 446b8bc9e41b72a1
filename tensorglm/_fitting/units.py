"""The divisors that make a tuned fit independent of the units of X and y."""

from math import prod

import numpy as np

from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._fitting.choices import Divisors
from tensorglm._fitting.problem import Problem


def root_mean_square(problem: Problem, index: int) -> float:
    """Of a term's arrays as they enter the predictor: centred, and times their multiplier."""
    term, likelihood = problem.terms[index], problem.likelihood
    arrays = Contractor(term.arrays.cohort)
    if (span := term.span) is not None and span.probes is None and term.arrays.matrices is None:
        arrays = Contractor.of(span.coordinates)
    squares = arrays.squared_distances(arrays.weighted_sums(problem.shares[index][:, None])[0])
    total = (likelihood.freq_weights * term.multiplier**2) @ squares
    return float(np.sqrt(total / (likelihood.n * prod(term.arrays.shape)))) or 1.0


def divisors(problem: Problem, index: int) -> Divisors:
    return Divisors(root_mean_square(problem, index), *problem.likelihood.units())


def in_standard_units(problem: Problem, index: int, known: Divisors | None = None) -> Problem:
    """Make a term's penalty act on the data over their divisors.

    A pure power needs nothing: for it, a change of units is only a change of alpha.
    """
    term = problem.terms[index]
    if term.penalty._power is not None:
        return problem
    x, y, deviance = known or divisors(problem, index)
    degree = term.chart(term.structure.truncate(np.ones(term.structure.shape))).degree
    penalty = term.penalty._with(_stretch=(x / y) ** (1 / degree), _height=deviance)
    return problem.changed(index, penalty=penalty)
