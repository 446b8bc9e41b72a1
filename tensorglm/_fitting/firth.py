"""Firth's bias reduction: a fit to responses that each row's leverage has pulled inwards."""

from dataclasses import replace

import numpy as np

from tensorglm._fitting.problem import Problem
from tensorglm._fitting.random_effects import with_effects
from tensorglm._fitting.solver import Options, Solution, descend
from tensorglm._likelihoods import Likelihood
from tensorglm._types import Array

_MOST_ROUNDS = 500


def require_firth(likelihood: Likelihood) -> None:
    """Refuse a likelihood that has no such correction."""
    likelihood.bias_adjusted(np.zeros(len(likelihood)), likelihood.first_guesses()[1])


def evenly_adjusted(problem: Problem) -> Problem:
    """With the leverages taken as equal. It cannot separate, so it is where the search starts."""
    likelihood = problem.response
    hat_values = problem.unpenalised_size * likelihood.freq_weights / likelihood.n
    return problem.with_response(
        likelihood.bias_adjusted(hat_values, likelihood.first_guesses()[1])
    )


def bias_reduced(problem: Problem, adjusted: Solution, options: Options) -> Solution:
    """From a fit to adjusted responses, the fit to `problem` whose own leverages adjust them."""
    likelihood, history, settled = problem.response, list(adjusted.history), False
    closely = replace(options, tol=min(options.tol, 1e-12), method="scoring")

    def plain(solution: Solution) -> Solution:
        iterate = solution.iterate.under(solution.problem.with_response(likelihood))
        return replace(solution, iterate=iterate, history=tuple(history))

    first = adjusted
    for _ in range(_MOST_ROUNDS):
        before: Array = adjusted.iterate.eta
        inwards = adjusted.problem.with_response(_readjusted(plain(adjusted), adjusted.problem))
        adjusted = descend(adjusted.iterate.under(inwards), closely)
        history += adjusted.history[-1:]
        if settled := np.abs(adjusted.iterate.eta - before).max() <= 1e-3 * np.sqrt(options.tol):
            break
    found = replace(plain(adjusted), converged=bool(settled), adjusted=adjusted)
    return replace(found, optima=first.optima, paths=first.paths)


def _readjusted(plain: Solution, last: Problem) -> Likelihood:
    """The responses as adjusted at this estimate, which is the optimum of the `last` problem."""
    iterate, problem = plain.iterate, plain.problem
    if problem.likelihood.independent:
        # These rows need only their leverages, which are cheap however many the parameters.
        return problem.response.bias_adjusted(plain.information.hat_values(), iterate.eta)
    spread = iterate.design @ plain.information.root
    eta, spread = with_effects(problem.likelihood, iterate.eta, spread)
    return problem.response.readjusted(last.response, eta, spread)
