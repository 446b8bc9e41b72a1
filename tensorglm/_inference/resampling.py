"""Seeded resampling whose answer does not depend on how it is run."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeVar

import joblib
import numpy as np

from tensorglm._fitting import Problem, require_count
from tensorglm._inference.outcome import Outcome
from tensorglm._runtime import SERIAL, Settings, current, progress_bar, running
from tensorglm.errors import InputError, InvalidTestError, LimitError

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
