"""How tests treat the groups of random effects.

A random effect is assumed to be unrelated to the arrays. A site that shifts both images and
outcomes breaks that, so an array is tested within groups wherever it varies enough there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tensorglm._arrays.passes.gram import products
from tensorglm._arrays.screening import joined_codes
from tensorglm._fitting import Covariates, Problem, Term, beside_covariates
from tensorglm._inference.assumptions import FEW_CLUSTERS
from tensorglm._likelihoods import MixedLikelihood, RandomBlock
from tensorglm._types import Array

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
    within: Sequence[RandomBlock] = ()

    def centred(self, columns: Array) -> Array:
        for block in self.within:
            columns = block.left_of(columns)
        return columns


def for_arrays(
    null: Problem, tested: Sequence[Term], clusters: Array | None, flips: bool = True
) -> Grouped:
    """For a test that `flips` residuals, or for one that estimates effects."""
    if not isinstance(likelihood := null.likelihood, MixedLikelihood):
        return Grouped(_ready(null, clusters is not None, flips), clusters)
    glimpse, covariates = _glimpse(tested), null.covariates.matrix
    columns, random, within = [covariates], [], []
    for block in likelihood.blocks:
        fixed = _is_fixed(block, glimpse)
        if fixed and block.size <= min(_MOST_COLUMNS, len(covariates) / _LEAST_ROWS):
            columns.append(block.design().toarray())
            continue
        random.append(block)
        if fixed:
            # Beside the covariates' group means, centring does what a column for each would.
            columns.append(block.fitted(covariates))
            within.append(block)
    kept = MixedLikelihood.of(likelihood.plain, random)
    problem = Problem(kept, Covariates(np.hstack(columns)), null.terms)
    clusters = clusters_for(problem, glimpse, clusters)
    return Grouped(_ready(problem, clusters is not None, flips), clusters, within)


def for_covariates(problem: Problem, clusters: Array | None) -> Problem:
    clustered = clusters is not None or isinstance(problem.likelihood, MixedLikelihood)
    return _ready(problem, clustered, flips=False)


def _ready(problem: Problem, clustered: bool, flips: bool) -> Problem:
    """With variances that no low-rank fit has touched, since one could take up the groups."""
    likelihood = beside_covariates(problem, quasi=False)
    return problem.with_likelihood(
        likelihood.by_subject("flips" if flips else "clusters" if clustered else "rows")
    )


def clusters_for(problem: Problem, tested: Array, given: Array | None) -> Array | None:
    """Whole groups, where they are many or the `tested` columns belong to them.

    Otherwise the whitened rows are taken as independent.
    """
    if given is not None or not isinstance(problem.likelihood, MixedLikelihood):
        return given
    blocks = problem.likelihood.blocks
    linked = joined_codes([block.codes for block in blocks])
    if linked is None or linked.max() + 1 >= FEW_CLUSTERS:
        return linked
    owners = [block for block in blocks if not _varies_within(block, tested)]
    return min(owners, key=lambda block: block.size).codes if owners else None


def treatment(problem: Problem, index: int) -> dict[str, bool]:
    """For each grouping with a random intercept: do this term's tests take its groups as fixed?"""
    if not isinstance(problem.likelihood, MixedLikelihood):
        return {}
    glimpse, blocks = _glimpse([problem.terms[index]]), problem.likelihood.blocks
    return {block.group: _is_fixed(block, glimpse) for block in blocks if block.is_intercept}


def _glimpse(terms: Sequence[Term]) -> Array:
    """The arrays along a few random directions, which vary as they do on average."""
    columns = []
    for term in terms:
        arrays = replace(term.arrays, matrices=None)
        directions = np.random.default_rng(0).standard_normal((_DIRECTIONS, *arrays.shape))
        values = products(arrays, directions)
        values = (values - values.mean(axis=0)) * term.multiplier[:, None]
        columns.append(values / (np.linalg.norm(values) or 1.0))
    return np.hstack(columns)


def _is_fixed(block: RandomBlock, tested: Array) -> bool:
    return block.is_intercept and _varies_within(block, tested)


def _varies_within(block: RandomBlock, columns: Array) -> bool:
    within = np.square(block.left_of(columns)).sum()
    return bool(within > _ENOUGH_WITHIN * block.size * columns.var(axis=0).sum())
