"""The divisors that make a tuned fit independent of the units of X and y."""

from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np

from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._fitting.problem import Problem


class Divisors(NamedTuple):
    """The root mean square of X, and the spread of y on the scale of the link and of the deviance.

    For a Gaussian response the last two are its standard deviation and variance. For binomial
    and count responses, which have no units, they are 1.
    """

    x: float
    y: float
    deviance: float


def root_mean_square(problem: Problem, index: int) -> float:
    """Of a term's arrays as they enter the predictor: centred, and times their multiplier."""
    term, likelihood = problem.terms[index], problem.likelihood
    arrays = Contractor(term.arrays.cohort)
    squares = arrays.squared_distances(arrays.weighted_sums(problem.shares[index][:, None])[0])
    total = (likelihood.freq_weights * term.multiplier**2) @ squares
    return float(np.sqrt(total / (likelihood.n * prod(arrays.shape)))) or 1.0


def divisors(problem: Problem, index: int) -> Divisors:
    likelihood, family = problem.likelihood, problem.likelihood.family
    x = root_mean_square(problem, index)
    if family.discrete:
        return Divisors(x, 1.0, 1.0)
    mean = np.array([np.average(likelihood.y, weights=likelihood.weights)])
    squares = float(likelihood.weights @ (likelihood.y - mean) ** 2)
    with np.errstate(all="ignore"):
        y = np.sqrt(squares / likelihood.weights.sum()) * np.abs(family.link.deriv(mean))
        deviance = squares / likelihood.n / family.variance(mean)
    usable = 0 < y.item() * deviance.item() < np.inf
    return Divisors(x, y.item(), deviance.item()) if usable else Divisors(x, 1.0, 1.0)


def in_standard_units(problem: Problem, index: int, known: Divisors | None = None) -> Problem:
    """Make a term's penalty act on the data over their divisors.

    A pure power needs nothing: for it, a change of units is only a change of alpha.
    """
    term = problem.terms[index]
    if term.penalty is None or term.penalty._power is not None:
        return problem
    x, y, deviance = known or divisors(problem, index)
    degree = term.chart(term.structure.truncate(np.ones(term.structure.shape))).degree
    penalty = term.penalty._with(_stretch=(x / y) ** (1 / degree), _height=deviance)
    return problem.with_term(index, replace(term, penalty=penalty))
