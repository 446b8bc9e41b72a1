"""The resampled score test that an array has no effect. It needs no refit under the alternative."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import special

from tensorglm._arrays.passes.contractor import centred_sums, combined
from tensorglm._arrays.passes.scales import sampled_scales, voxel_slopes
from tensorglm._fitting import Options, Problem, Solution, Term, best_fit, under_each_transform
from tensorglm._inference.assumptions import Assumptions, few_clusters
from tensorglm._inference.classes import class_of, classes_tested, has_classes, over_pairs, pair_of
from tensorglm._inference.groups import Grouped, for_arrays
from tensorglm._inference.nesting import same_arrays
from tensorglm._inference.nuisance import fit_curved_nuisance
from tensorglm._inference.outcome import LEVEL, SKETCHED, Outcome
from tensorglm._inference.resampling import sequential_test
from tensorglm._inference.residuals import Pooled, Residuals, pooled, random_signs
from tensorglm._inference.thresholds import CLEAR, MOST_ROUNDS, SET_ASIDE, SUSPECT
from tensorglm._limits import require_memory
from tensorglm._multilinear import expand, project, truncation_energy
from tensorglm._runtime import thread_map
from tensorglm._structures import Tucker
from tensorglm._types import Array, Shape
from tensorglm.errors import InputError, InvalidTestError

# Resamples that give the covariance of two columns' scores. They need no pass over the arrays.
_DRAWS = 256
# The resamples of a batch share one pass over X. Their sums hold this many values.
_BATCH_VALUES = 2**25
# Most tests of a true null stop within the first batch.
_FIRST_BATCH = 256


class Component(NamedTuple):
    """A score array's `part` of rank one, and the B whose score that is."""

    part: Array
    direction: Array


class ScoreArrays:
    """A score array has two versions: as it is, and with every voxel at unit SD.

    A `twin` is a term of the null model on the same grid. What each of its voxels predicts of the
    same voxel of this term is taken out, since it could only add noise or the twin's own signal.
    """

    def __init__(
        self, problem: Problem, term: Term, pools: Pooled | None = None, twin: Term | None = None
    ) -> None:
        self._term, self.shape = term, term.structure.shape
        counts = problem.likelihood.freq_weights * term.multiplier**2
        self.scales = sampled_scales(term.arrays.cohort, counts)
        self._centre = self.scales.mean * problem.covariates.spans(term.multiplier)
        unit = np.sqrt(np.mean(self.scales.variance + (self.scales.mean - self._centre) ** 2))
        self._unit = unit or 1.0
        self._factors = 1 / self._unit, self.scales.inverse_sd
        self._size = np.sqrt(counts.sum() / problem.likelihood.n)
        self._pools = None
        if pools is not None:
            self._pools = pools.sums(term.arrays.cohort, term.multiplier, self._centre)
        self._twin = None
        if twin is not None:
            self._twin = ScoreArrays(problem, twin, pools)
            self._slopes = voxel_slopes(term.arrays.cohort, twin.arrays.cohort, counts)

    def __call__(self, sums: Array, both: bool, in_own_units: bool, whole: bool) -> Array:
        """What the term's ranks keep of score arrays, and if asked the `whole` sum of squares."""
        found = self.kept(sums, _ranks(self._term), both)
        if whole:
            squares = np.square(sums * self._factors[0]).reshape(len(sums), -1).sum(axis=1)
            found = np.column_stack([found, squares])
        return found / self._size**2 if in_own_units else found * self._unit**2

    def sums(self, scores: Array) -> Array:
        """The score array of each row of scores: one pass, unless the subjects were pooled."""
        term = self._term
        if self._pools is None:
            sums = centred_sums(term.arrays.cohort, (scores * term.multiplier).T, self._centre)
        else:
            sums = combined(scores, self._pools)
        if self._twin is not None:
            sums -= self._slopes.astype(sums.dtype) * self._twin.sums(scores)
        return sums

    def kept(self, sums: Array, ranks: Shape, both: bool) -> Array:
        """(arrays, versions): the sums of squares that these ranks keep."""

        def squares_kept(part: Array) -> Array:
            versions = (part * np.asarray(f, part.dtype) for f in self._factors[: 1 + both])
            matrices = self._term.arrays.matrices or ()
            return np.column_stack(
                [truncation_energy(project(v, matrices), ranks) for v in versions]
            )

        parts = np.array_split(sums, min(len(sums), 1 + sums.size // 2**18))
        return np.vstack(list(thread_map(squares_kept, parts))).astype(float)

    def strongest(self, array: Array, version: int) -> Component:
        """Of one version of a score array."""
        factor, matrices = self._factors[version], self._term.arrays.matrices or ()
        if array.size == max(array.shape):
            # A vector has rank one already, and its matrix may be far too large to invert.
            direction = expand(project(array.astype(float) * factor, matrices), matrices)
            return Component(array * (np.asarray(factor) > 0), direction * factor)
        single = Tucker(array.shape, (1,) * array.ndim)
        leading = single.dense(single.truncate(project(array.astype(float) * factor, matrices)))
        part = project(leading, [np.linalg.pinv(matrix) for matrix in matrices])
        return Component(
            part / np.where(factor > 0, factor, np.inf), expand(leading, matrices) * factor
        )

    def column(self, direction: Array) -> Array:
        """(n, 1): what this B would add to each subject's predictor. It takes one pass."""
        values = replace(self._term.arrays, matrices=None).inner(direction)
        column = ((values - np.vdot(self._centre, direction)) * self._term.multiplier)[:, None]
        return (
            column if self._twin is None else column - self._twin.column(self._slopes * direction)
        )


def _ranks(term: Term) -> Shape:
    """Ranks chosen from the response would favour the observed statistic, so they are not used."""
    return (2,) * len(term.structure.shape) if term.selected else term.structure.ranks


class StandIns:
    """A stand-in is a column: the null model's arrays along one component.

    Ridge spreads its guess of B over every voxel, and so leaves much of a compact signal behind
    where the voxels are many and little alike. An array that resembles the others just there picks
    it up. Such a signal has a strong component of rank one, and that is how it is found.
    """

    def __init__(self, grouped: Grouped, residuals: Residuals, seed: int) -> None:
        self._grouped, self._rng, null = grouped, np.random.default_rng([seed, 1]), grouped.problem
        self._others = [
            ScoreArrays(null, replace(term, arrays=replace(term.arrays, matrices=None)))
            for term in null.terms
        ]
        self._residuals = residuals

    def discounted(self, tested: ScoreArrays, both: bool) -> Array:
        """For each version, the tested score array less what stand-ins explain of its peaks."""
        scores = self._scores(self._residuals, _DRAWS)
        arrays = np.repeat(tested.sums(scores[:1]), 1 + both, axis=0)
        for version, array in enumerate(arrays):
            for _ in range(MOST_ROUNDS):
                part, direction = tested.strongest(array, version)
                share = self._own_share(tested, direction, scores)
                array -= (1 - share) * part
                if share >= SUSPECT:
                    break
        return arrays

    def _own_share(self, tested: ScoreArrays, direction: Array, scores: Array) -> float:
        """How much of a tested column's score is borne out by what stand-ins leave of it.

        The column was chosen for its large score, so even by chance the rest has its part of that.
        The rest's score over that part estimates the column's, and is lowered for being noisier.
        """
        column = self._column(tested, direction)
        # On the same grid the likeliest stand-in is the same B, which needs no search.
        same = [
            self._column(each, direction) for each in self._others if each.shape == tested.shape
        ]
        rest = self._unexplained(column, same)
        whole, own = (scores @ np.hstack([column, rest])).T
        if not (whole[0] > 0 and whole[1:].any()):
            return 1.0
        own /= max(own[1:] @ whole[1:] / (whole[1:] @ whole[1:]), 1e-6)
        # A noisier score is lowered by as much as its noise raises the test's threshold.
        margin = -special.ndtri(LEVEL / 2) * max(np.std(own[1:]) - np.std(whole[1:]), 0.0)
        return float(np.clip((own[0] - margin) / whole[0], 0.0, 1.0))

    def _unexplained(self, column: Array, found: list[Array]) -> Array:
        """A column less its regression on these stand-ins, and on any more that can be found."""
        nuisance = self._residuals.nuisance
        assert nuisance is not None
        noise, fixed = nuisance.noise, nuisance.fixed_basis

        def left(whitened: Array) -> Array:
            return whitened - fixed @ (fixed.T @ whitened)

        def rest() -> Array:
            columns = np.hstack([column[:, :0], *found])
            return column - columns @ np.linalg.lstsq(left(noise.root(columns)), target)[0]

        target = left(noise.root(column))
        for _ in range(MOST_ROUNDS):
            white = left(noise.root(rest()))
            flipped = np.hstack([white, white * random_signs(self._rng, (len(white), SET_ASIDE))])
            if not (more := self._clear(self._centred(noise.root_transposed(left(flipped)).T))):
                break
            found = found + more
        return rest()

    def _clear(self, scores: Array) -> list[Array]:
        """From an observed row of scores and its resamples, at most one stand-in for each term."""
        found = []
        for arrays in self._others:
            sums = arrays.sums(scores)
            sizes = np.sqrt(arrays.kept(sums, (1,) * (sums.ndim - 1), not arrays.scales.even))
            excess = (sizes[0] - sizes[1:].mean(axis=0)) / (sizes[1:].std(axis=0) + 1e-300)
            if excess.max() > CLEAR:
                component = arrays.strongest(sums[0], int(excess.argmax()))
                found.append(self._column(arrays, component.direction))
        return found

    def _column(self, arrays: ScoreArrays, direction: Array) -> Array:
        return self._grouped.centred(arrays.column(direction))

    def _scores(self, residuals: Residuals, count: int) -> Array:
        resampled = residuals.resampled(self._rng, count)
        return self._centred(np.vstack([residuals.observed(), resampled]))

    def _centred(self, scores: Array) -> Array:
        return self._grouped.centred(scores.T).T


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
    if not any(dfs[index] or problem.terms[index].penalised for index in indices):
        raise nothing_to_test(problem.terms[indices[0]].name)
    null = problem.with_terms([t for i, t in enumerate(problem.terms) if i not in indices])
    tested = [problem.terms[index] for index in indices]
    near, clusters = solution.iterate.eta, assumptions.clusters
    test = array_test(null, tested, near, clusters, options, n_resamples, seed)
    return replace(test, df=sum(dfs[index] for index in indices))


def array_test(
    null: Problem,
    tested: Sequence[Term],
    near: Array,
    clusters: Array | None,
    options: Options,
    n_resamples: int,
    seed: int,
) -> Outcome:
    """Do the `tested` terms add to the `null` model, whose own terms may have any rank?"""
    if has_classes(null):

        def of_pair(one: int, other: int) -> Outcome:
            pair = pair_of(null, near, clusters, one, other)
            rows = pair.subjects * null.response.family.width + one
            own = [term.take(rows) for term in tested if class_of(term, null) == one]
            return array_test(
                pair.problem, own, pair.near, pair.clusters, options, n_resamples, seed
            )

        return over_pairs(null, classes_tested(tested, null), of_pair)
    if not null.terms:
        # Beside other arrays, a transform could pick up an effect of theirs that is curved.
        tested = [each for term in tested for each in under_each_transform(term)]
    grouped = for_arrays(null, tested, clusters)
    schemes = null_residuals(grouped, tested, near, options)
    tests = [test_from_residuals(each, grouped, tested, n_resamples, seed) for each in schemes]
    return max(tests, key=lambda test: test.pvalue)


def _are_new(tested: Sequence[Term], null: Problem) -> bool:
    """Is some tested array beside a nuisance, and no part of it?"""
    known = (any(same_arrays(other, term) for other in null.terms) for term in tested)
    return not (null.ordinary or all(known))


def _twin(term: Term, null: Problem) -> Term | None:
    """The first other arrays that have the same shape, and enter the null model in the same way."""
    for other in null.terms:
        alike = other.arrays.shape == term.arrays.shape and not same_arrays(other, term)
        if alike and np.array_equal(other.multiplier, term.multiplier):
            return other
    return None


def test_from_residuals(
    residuals: Residuals, grouped: Grouped, tested: Sequence[Term], n_resamples: int, seed: int
) -> Outcome:
    """The score test of these terms, under one scheme for resampling the null model's residuals."""
    null = grouped.problem
    terms = [_beyond(term, null.terms, residuals) for term in tested]
    voxels = max(prod(term.structure.shape) for term in tested)
    batch = int(np.clip(_BATCH_VALUES // max(voxels, len(residuals.eta) // 2), 16, 1024))
    pools = None if grouped.within else pooled(residuals, voxels, n_resamples)
    needed = voxels * (24.0 * batch + (0 if pools is None else 12.0 * pools.size))
    require_memory(needed, "The score test", "Use a basis to shrink the arrays.")
    pairs = [(term, _twin(term, null)) for term in terms]
    arrays = [ScoreArrays(null, term, None, twin) for term, twin in pairs]
    both, whole = not all(each.scales.even for each in arrays), _are_new(tested, null)

    def combined(sums: Iterable[Array]) -> Array:
        parts = zip(arrays, sums, strict=True)
        return np.sum([each(own, both, len(tested) > 1, whole) for each, own in parts], axis=0)

    def statistics(scores: Array) -> Array:
        scores = grouped.centred(scores.T).T
        return combined(each.sums(scores) for each in arrays)

    observed = None
    if not null.ordinary:
        stand_ins = StandIns(grouped, residuals, seed)
        rows = combined(stand_ins.discounted(each, both) for each in arrays)
        observed = np.append(rows.diagonal(), rows[0, len(rows) :])
    if pools is not None:
        arrays = [ScoreArrays(null, term, pools, twin) for term, twin in pairs]
    test = resampled_test(
        pools or residuals, statistics, both or whole, batch, n_resamples, seed, observed
    )
    if null.ordinary:
        return test
    return replace(test, method=f"partial {test.method}{SKETCHED * residuals.sketched}")


def resampled_test(
    residuals: Residuals | Pooled,
    statistics: Callable[[Array], Array],
    several: bool,
    batch: int,
    n_resamples: int,
    seed: int,
    observed: Array | None = None,
) -> Outcome:
    """`statistics` takes rows of scores to rows of sums of squares, one in each or `several`.

    Several are combined as the largest, in standard deviations of some resamples set aside.
    `observed` replaces the row that the residuals themselves would give.
    """

    def batches() -> Iterator[Array]:
        rng, waiting = np.random.default_rng(seed), residuals.observed()[: int(observed is None)]
        if several:
            waiting = np.vstack([residuals.resampled(rng.spawn(1)[0], SET_ASIDE), waiting])
        left, size = n_resamples, min(batch, _FIRST_BATCH)
        while left or len(waiting):
            count = int(np.clip(size - len(waiting), 0, left))
            scores = np.vstack([waiting[:size], residuals.resampled(rng, count)])
            waiting, left, size = waiting[size:], left - count, batch
            yield from statistics(scores)

    rows = batches()
    pilot = np.sqrt([next(rows) for _ in range(SET_ASIDE * several)])
    rows = rows if observed is None else chain([observed], rows)
    values = (float(row[0]) for row in rows)
    if several:
        centre, spread = pilot.mean(axis=0), pilot.std(axis=0) + 1e-6 * pilot.mean(axis=0) + 1e-300
        values = (float(np.max((np.sqrt(row) - centre) / spread)) for row in rows)
    method = f"score, {residuals.scheme}"
    result = sequential_test(next(values), ((v, True) for v in values), n_resamples, 0, method)
    count = None if residuals.clusters is None else int(residuals.clusters.max()) + 1
    if count is not None:
        # Flipping every sign leaves the statistic as it is.
        least = max(2.0 ** (1 - count), result.min_pvalue or 0.0)
        result = replace(result, min_pvalue=least, pvalue=max(result.pvalue, least))
    # A strong signal skews the null model's residuals by itself, and leaves no room for doubt.
    middle, top = np.quantile(np.asarray(result.null_distribution), [0.5, 1.0])
    doubts = residuals.doubts() if result.statistic - middle < 3 * (top - middle) else []
    return replace(result, warnings=(*few_clusters(count), *doubts))


def null_residuals(
    grouped: Grouped, tested: Sequence[Term], near: Array, options: Options
) -> list[Residuals]:
    """Each way of resampling that has to reject."""
    null, clusters = grouped.problem, grouped.clusters
    names = ", ".join(repr(term.name) for term in tested)
    refusal = f"There is no valid test of {names}: the rest of the model"
    if null.ordinary:
        try:
            fit = best_fit(null, replace(options, method="scoring"))
        except InputError as error:
            raise InvalidTestError(f"{refusal} cannot be fitted. {error}") from error
        exact, residuals = fit.exact, [Residuals.of_fit(fit, clusters)]
    else:
        multipliers = [term.multiplier for term in tested]
        model, _, curves = fit_curved_nuisance(null, near, multipliers, grouped.within)
        # A strength that came out too low would leave signal to the tested arrays.
        model = model.cautious(grouped.centred(curves))
        # Flips of the errors themselves keep each subject's variance. Only those of the whitened
        # residuals reproduce the signal that ridge left, which the same arrays could pick up too.
        residuals = [
            Residuals.of_nuisance(model, null.likelihood, clusters, whiten)
            for whiten in (False, True)
        ]
        exact = model.exact
    if exact:
        raise InvalidTestError(f"{refusal} already predicts the response perfectly.")
    return residuals


def nothing_to_test(name: str) -> InvalidTestError:
    return InvalidTestError(
        f"There is nothing to test: the arrays of {name!r} do not vary between subjects, beyond "
        "what the rest of the model determines."
    )


def array_dispute(remedy: str) -> str:
    return (
        "The likelihood ratio rejects, but the partial test does not confirm it. What the smaller "
        "model's ranks miss of an array's signal passes to the terms that the larger one adds. "
        f"Report {remedy}, which holds at any rank."
    )


def _beyond(term: Term, others: Sequence[Term], residuals: Residuals) -> Term:
    """With what other terms on the same arrays could stand in for taken out of its multiplier."""
    shared = [other.multiplier for other in others if same_arrays(other, term)]
    if not shared:
        return term
    columns = np.column_stack(shared)
    roots = np.sqrt((residuals.nuisance.noise if residuals.nuisance else residuals.weight).diagonal)
    slopes = np.linalg.lstsq(columns * roots[:, None], term.multiplier * roots)[0]
    rest = term.multiplier - columns @ slopes
    if np.linalg.norm(rest) <= 1e-9 * np.linalg.norm(term.multiplier):
        raise nothing_to_test(term.name)
    return replace(term, multiplier=rest)
