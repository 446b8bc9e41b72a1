"""Does an array hold signal that the fitted ranks miss?"""

from dataclasses import replace
from math import prod

import numpy as np

from tensorglm._fitting import Covariates, Problem, known_values, resume
from tensorglm._inference.fit import Fit
from tensorglm._inference.outcome import Outcome
from tensorglm._inference.score import array_test
from tensorglm._penalties import NO_PENALTY
from tensorglm.errors import InvalidTestError


def lack_of_fit_test(fit: Fit, index: int, n_resamples: int, seed: int) -> Outcome:
    """The term's score test, beside every small change of B that keeps its ranks."""
    iterate, problem = fit.solution.iterate, fit.solution.problem
    term, n = problem.terms[index], len(problem.likelihood)
    df = prod(term.structure.shape) - term.structure.size
    if term.structure.linear or df <= 0:
        raise InvalidTestError(f"{term.name!r} has full rank, so its ranks can miss nothing.")
    if n < 2 * (size := problem.covariates.rank + term.structure.size):
        raise InvalidTestError(
            f"There is no lack-of-fit test of {term.name!r}: {n} subjects are too few for its "
            f"{size} parameters without a penalty. Give it a basis or lower ranks."
        )
    if term.smaller() is None:
        # What a penalty holds back is no fault of the ranks.
        plain = problem.changed(index, penalty=NO_PENALTY)
        refit = resume(plain, iterate.eta, known_values(iterate), fit.options.rough(1e-6))
        if refit is None:
            raise InvalidTestError(f"{term.name!r} cannot be refitted without its penalty.")
        iterate = refit.iterate
    tangent = iterate.design[:, iterate.slices[index + 1]]
    fixed = Covariates(np.hstack([problem.covariates.basis, tangent]))
    null = Problem(problem.likelihood, fixed, problem.with_term(index, None).terms)
    tested, clusters = [replace(term, selected=True)], fit.assumptions.clusters
    test = array_test(null, tested, iterate.eta, clusters, fit.options, n_resamples, seed)
    return replace(test, df=df, method=f"lack of fit, {test.method}")
