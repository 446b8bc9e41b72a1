"""Refits to resampled subjects, or to resampled clusters, for percentile intervals."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tensorglm._fitting import known_values, resume
from tensorglm._inference.assumptions import Assumptions
from tensorglm._inference.estimate import Estimate, estimate_from
from tensorglm._inference.fit import Fit
from tensorglm._inference.resampling import refits
from tensorglm._runtime import progress_bar
from tensorglm._types import Array
from tensorglm.errors import InferenceWarning, InvalidTestError, _warn


def bootstrap_values(
    fit: Fit, quantity: Callable[[Estimate], Array], n_resamples: int, seed: int
) -> Array:
    """`quantity` of each refit, one a row. Refits start from the estimate, at its penalties."""
    solution, clusters = fit.solution, fit.assumptions.clusters
    if fit.options.bias_reduction:
        raise InvalidTestError(
            "A fit with bias reduction has no bootstrap: in small samples, resamples with repeated "
            "subjects separate far more often than the data. Use the Wald intervals."
        )
    problem = solution.problem.with_terms(
        [replace(t, relearn=None) for t in solution.problem.terms]
    )
    counts, options = problem.likelihood.freq_weights, fit.options.rough(1e-8)
    eta, known, points = (
        solution.iterate.eta,
        known_values(solution.iterate),
        solution.iterate.points,
    )

    def resample(rng: np.random.Generator) -> Array | None:
        if clusters is None:
            weights = rng.multinomial(round(counts.sum()), counts / counts.sum())
        else:
            size = clusters.max() + 1
            weights = counts * rng.multinomial(size, np.full(size, 1 / size))[clusters]
        rows = np.flatnonzero(weights)
        drawn = problem.take(rows)
        drawn = drawn.with_likelihood(drawn.likelihood.counted(1.0 * weights[rows]))
        if drawn.covariates.rank < problem.covariates.rank or len(rows) < drawn.unpenalised_size:
            return None
        refit = resume(drawn, eta[rows], known, options)
        if refit is None or not refit.converged:
            return None
        return quantity(estimate_from(refit, Assumptions(scale=1.0), sorted_like=points))

    values = []
    with progress_bar("Resampling", n_resamples) as advance:
        for value in refits(resample, problem, n_resamples, seed):
            advance()
            if value is not None:
                values.append(value)
    lost = n_resamples - len(values)
    message = f"{lost} of {n_resamples} bootstrap refits failed or did not converge"
    if lost > len(values):
        raise InvalidTestError(f"{message}, so there is no interval. Lower the ranks.")
    if lost:
        _warn(f"{message}, and were left out.", InferenceWarning)
    return np.array(values)
