"""Does an array hold signal that the fitted ranks miss?"""

from dataclasses import replace
from math import prod

import numpy as np

from tensorglm._fitting import Covariates, Solution, known_values, resume, unsupported
from tensorglm._inference.fit import Fit
from tensorglm._inference.outcome import LEVEL, Outcome
from tensorglm._inference.score import array_test
from tensorglm._penalties import NO_PENALTY
from tensorglm.errors import InvalidTestError


def lack_of_fit_test(fit: Fit, index: int, n_resamples: int, seed: int) -> Outcome:
    """The term's score test, beside every small change of B that keeps its ranks."""
    return _test(fit, _without_penalty(fit, index), index, n_resamples, seed)


def ranks_suffice(fit: Fit) -> bool:
    """Is there no sign that any term's ranks are too high or too low?"""
    for index, term in enumerate(fit.solution.problem.terms):
        if term.structure.linear and not term.penalised:
            continue
        try:
            plain = _without_penalty(fit, index)
            if index in unsupported(plain) or _test(fit, plain, index, 199, 0).pvalue <= LEVEL:
                return False
        except InvalidTestError:
            return False
    return True


def _without_penalty(fit: Fit, index: int) -> Solution:
    """What a penalty holds back is no fault of the ranks."""
    iterate, problem = fit.solution.iterate, fit.solution.problem
    term, n = problem.terms[index], len(problem.response) // problem.response.family.width
    if term.structure.linear or term.structure.size >= prod(term.structure.shape):
        raise InvalidTestError(f"{term.name!r} has full rank, so its ranks can miss nothing.")
    if n < 2 * (problem.covariates.rank + term.structure.size):
        raise InvalidTestError(
            f"There is no lack-of-fit test of {term.name!r}: {n} subjects are too few for its "
            f"{term.structure.size} parameters without a penalty. Give it a basis or lower ranks."
        )
    if term.smaller() is not None:
        return fit.solution
    plain = problem.changed(index, penalty=NO_PENALTY)
    refit = resume(plain, iterate.eta, known_values(iterate), fit.options.rough(1e-6))
    if refit is None:
        raise InvalidTestError(f"{term.name!r} cannot be refitted without its penalty.")
    return refit


def _test(fit: Fit, plain: Solution, index: int, n_resamples: int, seed: int) -> Outcome:
    iterate, problem, term = plain.iterate, plain.problem, plain.problem.terms[index]
    tangent = iterate.design[:, iterate.term_slices[index]]
    fixed = Covariates(np.hstack([problem.covariates.basis, tangent]))
    null = problem.with_term(index, None).with_covariates(fixed)
    tested, clusters = [replace(term, selected=True)], fit.assumptions.clusters
    test = array_test(null, tested, iterate.eta, clusters, fit.options, n_resamples, seed)
    df = prod(term.structure.shape) - term.structure.size
    return replace(test, df=df, method=f"lack of fit, {test.method}")
