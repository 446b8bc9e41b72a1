"""How tests treat the groups of random effects.

A random effect is assumed to be unrelated to the arrays. A site that shifts both images and
outcomes breaks that, so an array is tested within groups wherever it varies enough there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tensorglm._arrays.passes.gram import products
from tensorglm._arrays.screening import joined_codes
from tensorglm._fitting import Covariates, Problem, RandomEffect, Term, beside_covariates
from tensorglm._inference.assumptions import FEW_CLUSTERS
from tensorglm._types import Array
from tensorglm.errors import InferenceWarning, InvalidTestError, _warn

# What varies within the groups must be worth this many independent subjects for each group.
_ENOUGH_WITHIN = 0.4
# Groups get a column each if they are few and large. Small ones would bias a non-linear fit.
_MOST_COLUMNS, _LEAST_ROWS = 200, 10
_DIRECTIONS = 16


@dataclass(frozen=True, eq=False)
class Grouped:
    """A null model as a test takes it, with rows that stand for subjects.

    Attributes
    ----------
    clusters : the rows that are resampled together, if any are.
    within : the small groups whose means are to be taken out of whatever is tested.
    """

    problem: Problem
    clusters: Array | None
    within: Sequence[RandomEffect] = ()

    def centred(self, columns: Array) -> Array:
        for block in self.within:
            columns = block.left_of(columns)
        return columns


def for_arrays(null: Problem, tested: Sequence[Term], clusters: Array | None) -> Grouped:
    covariates, projections = null.covariates.matrix, _projections(tested, null.random)
    columns, random, within = [], [], []
    for block in null.random:
        fixed = _is_fixed(block, projections)
        if fixed and block.size <= min(_MOST_COLUMNS, len(covariates) / _LEAST_ROWS):
            columns.append(block.design().toarray())
            continue
        random.append(block)
        if fixed:
            # Beside the covariates' group means, centring does what a column for each would.
            columns.append(block.fitted(covariates))
            within.append(block)
    widened = Covariates(np.hstack([covariates, *columns])) if columns else null.covariates
    problem = null.with_blocks([widened, *null.terms, *random])
    return Grouped(by_subject(problem), clusters_for(problem, projections, clusters), within)


def by_subject(problem: Problem) -> Problem:
    """With variances that no low-rank fit has touched, since one could take up the groups.

    The covariates lose any penalty, because what it held back would pass to whatever is tested.
    """
    if problem.covariates.penalised:
        problem = problem.with_covariates(Covariates(problem.covariates.matrix))
    problem = problem if problem.restricted else replace(problem, restricted=True)
    return beside_covariates(problem, quasi=False).by_subject()


def clusters_for(problem: Problem, tested: Array, given: Array | None) -> Array | None:
    """Whole groups, where they are many or the `tested` columns belong to them.

    Otherwise the whitened rows are taken as independent.
    """
    if given is not None or not (blocks := problem.random):
        return given
    linked = joined_codes([block.codes for block in blocks])
    if linked is None or linked.max() + 1 >= FEW_CLUSTERS:
        return linked
    owners = [block for block in blocks if not _varies_within(block, tested)]
    return min(owners, key=lambda block: block.size).codes if owners else None


def independent_sets(problem: Problem, clusters: Array | None) -> Array | None:
    """The sets of rows that no cluster and no random effect links, or None for single rows."""
    codes = [block.codes for block in problem.random]
    if not codes:
        return clusters
    linked = joined_codes(codes if clusters is None else [clusters, *codes])
    count = len(problem.response) if linked is None else linked.max() + 1
    if count == 1:
        raise InvalidTestError(
            "The groups of the random effects cross, and link every row to every other, so there "
            "is nothing independent for a bootstrap to resample. Use the Wald intervals."
        )
    if count < FEW_CLUSTERS:
        _warn(
            f"The bootstrap resamples whole groups, and there are only {count}. Below "
            f"{FEW_CLUSTERS}, its intervals tend to be too narrow. Prefer the Wald intervals.",
            InferenceWarning,
        )
    return np.arange(count) if linked is None else linked


def with_copied_groups(problem: Problem, times: Array) -> tuple[Problem, Array] | None:
    """The problem with each row so many `times`, and its rows; None if weights would do as well.

    Each copy of a group has effects of its own, so it cannot be a weight.
    """
    if not problem.random:
        return None
    copies, rows = np.nonzero(times > np.arange(times.max())[:, None])
    drawn = problem.take(rows)
    random = [block.within(copies) for block in drawn.random]
    return drawn.with_blocks([drawn.covariates, *drawn.terms, *random]), rows


def treatment(problem: Problem, index: int) -> dict[str, bool]:
    """For each grouping with a random intercept: do this term's tests take its groups as fixed?"""
    blocks = [block for block in problem.random if block.is_intercept]
    projections = _projections([problem.terms[index]], blocks)
    return {block.group: _is_fixed(block, projections) for block in blocks}


def _projections(terms: Sequence[Term], blocks: Sequence[RandomEffect]) -> Array:
    """The arrays along a few random directions, which vary as they do on average.

    They cost a pass, and only `blocks` have a use for them.
    """
    if not blocks:
        return np.zeros((len(terms[0].multiplier), 0))
    columns = []
    for term in terms:
        arrays = replace(term.arrays, matrices=None)
        directions = np.random.default_rng(0).standard_normal((_DIRECTIONS, *arrays.shape))
        values = products(arrays, directions)
        values = (values - values.mean(axis=0)) * term.multiplier[:, None]
        columns.append(values / (np.linalg.norm(values) or 1.0))
    return np.hstack(columns)


def _is_fixed(block: RandomEffect, tested: Array) -> bool:
    return block.is_intercept and _varies_within(block, tested)


def _varies_within(block: RandomEffect, columns: Array) -> bool:
    within = np.square(block.left_of(columns)).sum()
    return bool(within > _ENOUGH_WITHIN * block.size * columns.var(axis=0).sum())
