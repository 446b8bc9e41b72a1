"""The resampled score test that an array has no effect. It needs no refit under the alternative."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from math import prod

import numpy as np

from tensorglm._fitting import Options, Problem, Solution, Term, best_fit
from tensorglm._inference.assumptions import Assumptions, few_clusters
from tensorglm._inference.energies import Energies
from tensorglm._inference.groups import Grouped, for_arrays
from tensorglm._inference.nesting import same_arrays
from tensorglm._inference.nuisance import fit_nuisance
from tensorglm._inference.outcome import SKETCHED, Outcome
from tensorglm._inference.pooled import Pooled, pooled
from tensorglm._inference.resampling import sequential_test
from tensorglm._inference.residuals import Residuals
from tensorglm._inference.stand_ins import StandIns
from tensorglm._limits import require_memory
from tensorglm._types import Array
from tensorglm.errors import InputError, InvalidTestError

# The resamples of a batch share one pass over X. Their sums hold this many values.
_BATCH_VALUES = 2**25
# Most tests of a true null stop within the first batch.
_FIRST_BATCH = 256
# Resamples that only put two statistics on one scale.
_PILOT = 48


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
    grouped = for_arrays(null, tested, clusters)
    schemes = null_residuals(grouped, tested, near, options)
    tests = [_test_by(each, grouped, tested, n_resamples, seed) for each in schemes]
    return max(tests, key=lambda test: test.pvalue)


def _are_new(tested: Sequence[Term], null: Problem) -> bool:
    """Is some tested array beside a nuisance, and no part of it?"""
    known = (any(same_arrays(other, term) for other in null.terms) for term in tested)
    return not (null.ordinary or all(known))


def _test_by(
    residuals: Residuals, grouped: Grouped, tested: Sequence[Term], n_resamples: int, seed: int
) -> Outcome:
    null = grouped.problem
    terms = [_beyond(term, null.terms, residuals) for term in tested]
    voxels = max(prod(term.structure.shape) for term in tested)
    batch = int(np.clip(_BATCH_VALUES // max(voxels, len(residuals.eta) // 2), 16, 1024))
    pools = None if grouped.within else pooled(residuals, voxels, n_resamples)
    needed = voxels * (24.0 * batch + (0 if pools is None else 12.0 * pools.size))
    require_memory(needed, "The score test", "Use a basis to shrink the arrays.")
    energies = [Energies(null, term) for term in terms]
    both, whole = not all(each.scales.even for each in energies), _are_new(tested, null)

    def combined(sums: Iterable[Array]) -> Array:
        pairs = zip(energies, sums, strict=True)
        return np.sum([each(own, both, len(tested) > 1, whole) for each, own in pairs], axis=0)

    def statistics(scores: Array) -> Array:
        scores = grouped.centred(scores.T).T
        return combined(each.sums(scores) for each in energies)

    observed = None
    if not null.ordinary:
        stand_ins = StandIns(grouped, residuals, seed)
        residuals = stand_ins.residuals
        rows = combined(stand_ins.discounted(each, both) for each in energies)
        observed = np.append(rows.diagonal(), rows[0, len(rows) :])
        pools = pools and pooled(residuals, voxels, n_resamples)
    if pools is not None:
        energies = [Energies(null, term, pools) for term in terms]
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
            waiting = np.vstack([residuals.resampled(rng.spawn(1)[0], _PILOT), waiting])
        left, size = n_resamples, min(batch, _FIRST_BATCH)
        while left or len(waiting):
            count = int(np.clip(size - len(waiting), 0, left))
            scores = np.vstack([waiting[:size], residuals.resampled(rng, count)])
            waiting, left, size = waiting[size:], left - count, batch
            yield from statistics(scores)

    rows = batches()
    pilot = np.sqrt([next(rows) for _ in range(_PILOT * several)])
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
        model = fit_nuisance(
            null, near, [term.multiplier for term in tested], within=grouped.within
        )
        # A strength that came out too low would leave signal to the tested arrays, and that of a
        # linearised fit tends to.
        model = model.cautious(4.0 if null.likelihood.family.least_squares else 9.0)
        # Counts and the like are skewed, which flips of the errors themselves do not reproduce.
        skewed = null.likelihood.free_variance and not null.likelihood.family.least_squares
        # Nor do they reproduce signal that ridge left, which groups with unlike arrays differ in.
        twice = skewed or model.fullness > 0
        whiten = [True] if _are_new(tested, null) else [False, True] if twice else [False]
        residuals = [Residuals.of_nuisance(model, null.likelihood, clusters, w) for w in whiten]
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
