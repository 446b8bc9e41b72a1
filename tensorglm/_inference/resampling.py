"""Seeded resampling whose answer does not depend on how it is run, and the bootstrap's refits."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import joblib
import numpy as np

from tensorglm._fitting import Problem, known_values, require_count, resume
from tensorglm._inference.assumptions import Assumptions
from tensorglm._inference.estimate import Estimate, estimate_from
from tensorglm._inference.fit import Fit
from tensorglm._inference.groups import independent_sets, with_copied_groups
from tensorglm._inference.outcome import Outcome
from tensorglm._runtime import SERIAL, Settings, current, progress_bar, running
from tensorglm._types import Array
from tensorglm.errors import InferenceWarning, InputError, InvalidTestError, LimitError, _warn

T = TypeVar("T")

# Keeps our draws apart from those of a user who simulated the data with the same seed; otherwise
# one resample's noise would be a copy of their covariate.
_STREAM = 0x7E450461


def require_resampling(n_resamples: int, seed: int) -> None:
    require_count("n_resamples", n_resamples)
    require_count("seed", seed, least=0)


def sequential_test(
    observed: float,
    resamples: Iterable[tuple[float, bool] | None],
    n_resamples: int,
    df: float,
    method: str,
) -> Outcome:
    """Besag and Clifford's p-value, which stops once it is sure to be above 0.1.

    Each resample is a statistic and whether its fits converged, or None if they failed.
    """
    enough = max(10, (n_resamples + 1) // 10)
    threshold = observed - 1e-9 * abs(observed)  # a tie counts against the observed value
    values, exceeding, failed, lost = [], 0, 0, 0
    with progress_bar("Resampling", n_resamples) as advance:
        for resample in resamples:
            advance()
            if resample is None or not np.isfinite(resample[0]):
                lost += 1
                continue
            values.append(resample[0])
            failed += not resample[1]
            exceeding += resample[0] >= threshold
            if exceeding == enough:
                break
    count = len(values)
    if lost > count:
        raise InvalidTestError(
            f"{lost} of {lost + count} resamples could not be fitted, so there is no p-value."
        )
    pvalue = exceeding / count if exceeding == enough else (exceeding + 1) / (count + 1)
    doubts = []
    if failed + lost > 0.1 * (count + lost):
        doubts.append(f"{failed + lost} of {count + lost} refits failed or did not converge.")
    return Outcome(
        float(observed),
        float(pvalue),
        df,
        method,
        mc_error=float(np.sqrt(pvalue * (1 - pvalue) / count)),
        n_resamples=count,
        n_failed=failed + lost,
        min_pvalue=1 / (n_resamples + 1 - lost),
        null_distribution=np.array(values),
        warnings=tuple(doubts),
    )


def refits(
    function: Callable[[np.random.Generator], T], problem: Problem, n_resamples: int, seed: int
) -> Iterator[T | None]:
    """`function` on each resample's own generator, in order; None where it could not fit.

    Small fits hold Python's lock, so an explicit `n_jobs` spreads them over processes.
    """
    settings = current()
    remote = any(term.arrays.cohort.remote for term in problem.terms)
    if settings.n_jobs is None or settings.threads == 1 or remote:
        for number in range(n_resamples):
            yield from _run(function, seed, Settings(settings.n_jobs, progress=False), [number])
        return
    run, workers, start, size = partial(_run, function, seed, SERIAL), settings.threads, 0, 4
    with joblib.Parallel(workers) as parallel:
        while start < n_resamples:
            stop = min(start + workers * size, n_resamples)
            shares = np.array_split(np.arange(start, stop), workers)
            for results in parallel(joblib.delayed(run)(share) for share in shares):
                yield from results
            start, size = stop, min(2 * size, 16)


def _run(
    function: Callable[[np.random.Generator], T], seed: int, settings: Settings, numbers: Any
) -> list[T | None]:
    results: list[T | None] = []
    with running(settings):
        for number in numbers:
            stream = np.random.SeedSequence(seed, spawn_key=(_STREAM, int(number)))
            try:
                results.append(function(np.random.default_rng(stream)))
            except (InvalidTestError, LimitError):
                raise
            except (InputError, np.linalg.LinAlgError):
                results.append(None)
    return results


def bootstrap_values(
    fit: Fit, quantity: Callable[[Estimate], Array], n_resamples: int, seed: int
) -> Array:
    """`quantity` of each refit, one a row. Refits keep the penalties and variances."""
    solution, clusters = fit.solution, fit.assumptions.clusters
    if fit.options.bias_reduction:
        raise InvalidTestError(
            "A fit with bias reduction has no bootstrap: in small samples, resamples with repeated "
            "subjects separate far more often than the data. Use the Wald intervals."
        )
    clusters = independent_sets(solution.problem, clusters)
    problem = solution.problem.with_terms(
        [replace(t, relearn=None) for t in solution.problem.terms]
    )
    eta, points = solution.iterate.eta, solution.iterate.points
    known, options = known_values(solution.iterate), fit.options.rough(1e-8)

    def resample(rng: np.random.Generator) -> Array | None:
        drawn, rows = _resampled(problem, clusters, rng)
        lost = drawn.covariates.unpenalised_size < problem.covariates.unpenalised_size
        if lost or len(np.unique(rows)) < drawn.unpenalised_size:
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


def _resampled(
    problem: Problem, clusters: Array | None, rng: np.random.Generator
) -> tuple[Problem, Array]:
    """A problem of rows or clusters drawn with replacement, and the rows that it has."""
    counts = problem.response.freq_weights
    if clusters is None:
        counts = counts[:: (width := problem.response.family.width)]
        weights = rng.multinomial(round(counts.sum()), counts / counts.sum()).repeat(width)
    else:
        size = clusters.max() + 1
        times = rng.multinomial(size, np.full(size, 1 / size))[clusters]
        if (copied := with_copied_groups(problem, times)) is not None:
            return copied
        weights = counts * times
    rows = np.flatnonzero(weights)
    drawn = problem.take(rows)
    return drawn.with_response(replace(drawn.response, freq_weights=1.0 * weights[rows])), rows
