"""Firth's bias reduction: a fit to responses that each row's leverage has pulled inwards."""

from dataclasses import replace

import numpy as np

from tensorglm._fitting.problem import Problem
from tensorglm._fitting.solver import Options, Solution, descend
from tensorglm._likelihoods import Likelihood
from tensorglm._types import Array

_MOST_ROUNDS = 500


def require_firth(likelihood: Likelihood) -> None:
    """Refuse a likelihood that has no such correction."""
    likelihood.bias_adjusted(np.zeros(len(likelihood)), likelihood.first_guesses()[1])


def evenly_adjusted(problem: Problem) -> Problem:
    """With the leverages taken as equal. It cannot separate, so it is where the search starts."""
    likelihood = problem.likelihood
    hat_values = problem.unpenalised_size * likelihood.freq_weights / likelihood.n
    return problem.with_likelihood(
        likelihood.bias_adjusted(hat_values, likelihood.first_guesses()[1])
    )


def bias_reduced(problem: Problem, adjusted: Solution, options: Options) -> Solution:
    """From a fit to adjusted responses, the fit to `problem` whose own leverages adjust them."""
    likelihood, history, settled = problem.likelihood, list(adjusted.history), False
    closely = replace(options, tol=min(options.tol, 1e-12), method="scoring")

    def plain(solution: Solution) -> Solution:
        iterate = solution.iterate.under(solution.problem.with_likelihood(likelihood))
        return replace(solution, iterate=iterate, history=tuple(history))

    first = adjusted
    for _ in range(_MOST_ROUNDS):
        before: Array = adjusted.iterate.eta
        hat_values = plain(adjusted).information.hat_values()
        inwards = adjusted.problem.with_likelihood(likelihood.bias_adjusted(hat_values, before))
        adjusted = descend(adjusted.iterate.under(inwards), closely)
        history += adjusted.history[-1:]
        if settled := np.abs(adjusted.iterate.eta - before).max() <= 1e-3 * np.sqrt(options.tol):
            break
    found = replace(plain(adjusted), converged=bool(settled), adjusted=adjusted)
    return replace(found, optima=first.optima, paths=first.paths)
