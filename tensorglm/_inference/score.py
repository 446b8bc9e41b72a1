"""The resampled score test that an array has no effect. It needs no refit under the alternative."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import prod

import numpy as np

from tensorglm._fitting import (
    Options,
    Solution,
    Term,
    best_fit,
    better,
    known_values,
    resume,
    root_mean_square,
)
from tensorglm._inference.assumptions import Assumptions, few_clusters
from tensorglm._inference.outcome import Outcome
from tensorglm._inference.resampling import sequential_test
from tensorglm._limits import require_memory
from tensorglm._multilinear import truncation_energy
from tensorglm._penalties import NO_PENALTY
from tensorglm._runtime import thread_map
from tensorglm._types import Array, Shape
from tensorglm.errors import InputError, InvalidTestError

# The resamples of a batch share one pass over X, and their score arrays hold this many values.
_BATCH_VALUES = 2**22
_SKEWED = 4.0


def score_test(
    solution: Solution,
    indices: Sequence[int],
    assumptions: Assumptions,
    options: Options,
    n_resamples: int,
    seed: int,
) -> Outcome:
    """Test that the terms at these positions are all zero."""
    problem, dfs = solution.problem, solution.information.term_dfs
    if not any(dfs[index] or problem.terms[index].penalty for index in indices):
        raise InvalidTestError(
            f"There is nothing to test: the arrays of {problem.terms[indices[0]].name!r} do not "
            "vary between subjects, beyond what the rest of the model determines."
        )
    residuals = _Residuals(_null_fit(solution, indices, options), assumptions)
    units = [root_mean_square(problem, i) if len(indices) > 1 else 1.0 for i in indices]
    voxels = max(prod(problem.terms[index].structure.shape) for index in indices)
    batch = int(np.clip(_BATCH_VALUES // max(voxels, len(problem.likelihood)), 16, 256))
    require_memory(40.0 * batch * voxels, "The score test", "Use a basis to shrink the arrays.")

    def statistics(scores: Array) -> Array:
        return sum(
            _energies(problem.score_arrays(index, scores.T), _ranks(problem.terms[index])) / unit**2
            for index, unit in zip(indices, units, strict=True)
        ) + np.zeros(len(scores))

    def sequence() -> Iterator[float]:
        """The observed statistic, then the resampled ones."""
        rng, first = np.random.default_rng(seed), [residuals.observed()]
        for start in range(-1, n_resamples, batch):
            count = min(batch, n_resamples - start) - len(first)
            yield from statistics(np.vstack([*first, residuals.resampled(rng, count)])).tolist()
            first = []

    values = sequence()
    df = sum(dfs[index] for index in indices)
    result = sequential_test(
        next(values), ((v, True) for v in values), n_resamples, df, f"score, {residuals.scheme}"
    )
    if assumptions.n_clusters is not None:
        # Flipping every sign leaves the statistic as it is.
        least = max(2.0 ** (1 - assumptions.n_clusters), result.min_pvalue or 0.0)
        result = replace(result, min_pvalue=least, pvalue=max(result.pvalue, least))
    return replace(result, warnings=(*few_clusters(assumptions.n_clusters), *residuals.doubts()))


def _ranks(term: Term) -> Shape:
    """Ranks chosen from the response would favour the observed statistic, so they are not used."""
    return (2,) * len(term.structure.shape) if term.selected else term.structure.ranks


def _energies(arrays: Array, ranks: Shape) -> Array:
    parts = np.array_split(arrays, min(len(arrays), 1 + arrays.size // 2**17))
    return np.concatenate(list(thread_map(lambda part: truncation_energy(part, ranks), parts)))


def _null_fit(solution: Solution, indices: Sequence[int], options: Options) -> Solution:
    """The other terms are refitted without penalty, or what it held back would look like signal."""
    problem = solution.problem
    others = [i for i in range(len(problem.terms)) if i not in indices]
    null = problem.with_terms([replace(problem.terms[i], penalty=NO_PENALTY) for i in others])
    size, n = null.unpenalised_size, len(problem.likelihood)
    names = ", ".join(repr(problem.terms[index].name) for index in indices)
    refusal = f"There is no valid test of {names}: the rest of the model, without any penalty,"
    if n < 2 * size and any(problem.terms[i].penalty for i in others):
        raise InvalidTestError(
            f"{refusal} has {size} parameters, and {n} subjects are too few to refit it. Give the "
            "other terms a basis or lower ranks."
        )
    options = replace(options, method="scoring")
    try:
        fit = best_fit(null, options)
    except InputError as error:
        raise InvalidTestError(f"{refusal} cannot be fitted. {error}") from error
    if others:
        known = known_values(solution.iterate)
        fit = better(fit, resume(fit.problem, fit.iterate.eta, [known[i] for i in others], options))
    if fit.exact:
        raise InvalidTestError(f"{refusal} already predicts the response perfectly.")
    return fit


class _Residuals:
    """The null fit's Pearson residuals and their resamples, as rows of scores."""

    def __init__(self, null: Solution, assumptions: Assumptions) -> None:
        iterate, self.likelihood = null.iterate, null.problem.likelihood
        self.clusters, self.counts = assumptions.clusters, self.likelihood.freq_weights
        self.mean = self.likelihood.mean(iterate.eta)
        self.rising = np.sign(
            self.likelihood.family.mean_slope(iterate.eta + self.likelihood.offset) + 1e-300
        )
        self.pearson = self.likelihood.standardised_residuals(iterate.eta)
        self.weight = iterate.working.weight
        whitened = self.weight.root(iterate.design) / np.sqrt(iterate.units)
        left, sizes, _ = np.linalg.svd(whitened, full_matrices=False)
        self.basis = left[:, sizes > 1e-7 * sizes.max(initial=0.0)]
        # A rare event's residual is far from symmetric, and its distribution is known exactly.
        whole = bool(np.all(self.counts == np.rint(self.counts)))
        self.draws = self.likelihood.is_binary and self.clusters is None and whole
        flips = "sign flips" if self.clusters is None else "sign flips by cluster"
        self.scheme = "draws from the null model" if self.draws else flips

    def observed(self) -> Array:
        return self._scores((self.counts * self.pearson)[None], self.counts @ self.pearson**2)

    def resampled(self, rng: np.random.Generator, count: int) -> Array:
        counts, shape = self.counts, (count, len(self.counts))
        whole = np.floor(counts).astype(np.int64)
        if self.draws:
            mu, single = self.mean, (whole == 1).all()
            events = rng.random(shape) < mu if single else rng.binomial(whole, mu, shape)
            variance = np.maximum(mu * (1 - mu), 1e-300)
            squares = (events * (1 - mu) ** 2 + (counts - events) * mu**2) / variance
            sums = self.rising * (events - counts * mu) / np.sqrt(variance)
            return self._scores(sums, squares.sum(axis=1))
        if self.clusters is not None:
            signs = counts * _signs(rng, (count, self.clusters.max() + 1))[:, self.clusters]
        elif (counts == 1).all():
            signs = _signs(rng, shape)
        else:
            # A weight of k is k rows, each with its own sign, and a fraction is part of one more.
            sizes = np.stack([whole, np.ones_like(whole)])
            heads = 2 * rng.binomial(sizes, 0.5, (count, *sizes.shape)) - sizes
            signs = heads[:, 0] + np.sqrt(counts - whole) * heads[:, 1]
        return self._scores(signs * self.pearson, counts @ self.pearson**2)

    def doubts(self) -> list[str]:
        if self.draws:
            return []
        second, third = (np.average(self.pearson**k, weights=self.counts) for k in (2, 3))
        if abs(third) <= _SKEWED * second**1.5:
            return []
        return [
            f"The residuals are very skewed (skewness {third / second**1.5:.1f}), and flipping "
            "their signs may make the term's p-value too small. Consider another family or a "
            "transformed response."
        ]

    def _scores(self, sums: Array, squares: Array | float) -> Array:
        """From each row's summed residuals: project the null design out, and scale to length 1."""
        coordinates = sums / np.sqrt(self.counts)
        explained = coordinates @ self.basis
        lengths = np.sqrt(np.maximum(squares - np.square(explained).sum(axis=1), 0.0))
        lengths[lengths <= 1e-7 * np.sqrt(squares)] = np.inf
        return self.weight.root_transposed((coordinates - explained @ self.basis.T).T / lengths).T


def _signs(rng: np.random.Generator, shape: Shape) -> Array:
    return np.where(rng.random(shape) < 0.5, -1.0, 1.0)
