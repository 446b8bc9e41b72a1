"""Tests of each region beside all the others, and of groups of regions that vary together.

The regions' means are fixed columns. Whatever else the arrays hold is a nuisance of full rank, and
a region with a clear effect gets a further variance for that effect being uneven inside it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy import stats
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from tensorglm._arrays.parcels import RegionMeans
from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._fitting import Covariates, Problem
from tensorglm._inference.contrasts import Contrasts, Errors, LeastSquares, LikelihoodTests
from tensorglm._inference.groups import for_arrays
from tensorglm._inference.nuisance import Nuisance, fit_nuisance
from tensorglm._inference.thresholds import CLEAR, MOST_ROUNDS
from tensorglm._types import Array
from tensorglm.errors import InvalidTestError

# Each half of a region with a clear effect, and each half of those, is taken to depart from its
# share of the effect by so much, as a standard deviation.
_UNEVEN = 0.5
# Unevenness that the data themselves show is allowed for if it gains this much deviance.
_EVIDENT = 5.0
# The likelihood is refitted with at most so many components of what varies within the regions.
_MOST_FEATURES = 256
# Regions form a group while their means correlate by this much on average.
_CORRELATED = 0.2
_LEAST_DF = 10


@dataclass(frozen=True, eq=False)
class RegionTests:
    """The tested regions, and after them the groups, which list positions among those regions."""

    contrasts: Contrasts
    groups: list[list[int]]
    marginal: Array
    #: (regions, regions): of the means, once the covariates are taken out.
    correlation: Array
    sketched: bool

    @property
    def pvalues(self) -> Array:
        return pvalues_of(self.contrasts)


def pvalues_of(contrasts: Contrasts) -> Array:
    return 2 * stats.t.sf(np.abs(contrasts.effect) / contrasts.se, contrasts.df)


def examine_regions(
    problem: Problem,
    near: Array,
    clusters: Array | None,
    index: int,
    regions: dict[int, RegionMeans],
    tested: Array,
) -> RegionTests:
    """Test some regions of one term.

    Parameters
    ----------
    near : (n,)
        A valid predictor.
    index, tested
        The term's position, and the positions of the regions to test among its own.
    regions
        By position, for this term and for any other on the same grid.
    """
    grouped = for_arrays(problem, [problem.terms[index]], clusters)
    problem, clusters, means, halves = grouped.problem, grouped.clusters, [], []
    for position in sorted(regions, key=lambda position: position != index):
        multiplier = problem.terms[position].multiplier[:, None]
        means.append(regions[position].means * multiplier)
        halves += [
            h[:, h.any(axis=0)] * multiplier for h in regions[position].halves.swapaxes(0, 1)
        ]
    covariates, own = problem.covariates.basis, means[0][:, tested]
    # Beside their group means, the regions' means are compared within the groups.
    between = [block.fitted(each) for block in grouped.within for each in means]
    design = np.hstack([*means, *between, covariates])
    fixed = Covariates(design)
    if problem.likelihood.n - fixed.rank < _LEAST_DF:
        raise InvalidTestError(
            f"{problem.likelihood.n:g} subjects are too few to test regions beside each other: the "
            f"regions and covariates take {fixed.rank} degrees of freedom, and at least "
            f"{_LEAST_DF} must be left. Use fewer regions, or give several labels one name."
        )
    within = problem.with_covariates(fixed)
    for position, each in regions.items():
        within = within.changed(position, arrays=Contractor(each.within), span=None)
    family = (
        None if problem.likelihood.family.least_squares else LikelihoodTests(problem, near, design)
    )
    at = near if family is None else family.fit(design[:, :0]).eta
    nuisance = fit_nuisance(within, at, held=True, within=grouped.within)
    if nuisance.exact:
        raise InvalidTestError(
            "Regions cannot be tested: with the covariates they reproduce the response exactly."
        )
    errors = errors_of(nuisance, clusters)
    fit, uneven = _uneven_fit(nuisance, design, halves, errors)

    weights = np.sqrt(problem.likelihood.freq_weights)[:, None]
    basis = np.linalg.qr(covariates * weights)[0]
    varying = own * weights - basis @ (basis.T @ (own * weights))
    spreads = np.maximum(np.linalg.norm(varying, axis=0), 1e-300)
    correlation = np.clip((varying / spreads).T @ (varying / spreads), -1, 1)
    groups = _groups(correlation)
    matrix = np.zeros((len(tested) + len(groups), design.shape[1]))
    matrix[np.arange(len(tested)), tested] = 1
    for row, group in zip(matrix[len(tested) :], groups, strict=True):
        row[tested[group]] = spreads[group] / spreads[group].sum()
    marginal = _marginal(problem.with_term(index, None), near, clusters, grouped.centred(own))
    if family is None:
        contrasts = fit.contrasts(matrix)
    else:
        inside = family.shrunk(nuisance.features(_MOST_FEATURES))
        contrasts = _by_likelihood(family, matrix, inside, uneven, errors)
    return RegionTests(contrasts, groups, marginal, correlation, nuisance.spectrum.sketched)


def _by_likelihood(
    family: LikelihoodTests, matrix: Array, inside: Array, uneven: dict[int, Array], errors: Errors
) -> Contrasts:
    """Each row leaves out the halves of its own regions, which have no effect under its null."""
    tests = []
    leaves_out = matrix[:, list(uneven)] != 0
    patterns, which = np.unique(leaves_out, axis=0, return_inverse=True)
    for position, pattern in enumerate(patterns):
        random = np.hstack([inside, *compress(uneven.values(), ~pattern)])
        tests.append(family.contrasts(matrix[which == position], random, errors))
    order = np.argsort(np.argsort(which, kind="stable"))
    fields = zip(*(vars(test).values() for test in tests), strict=True)
    return Contrasts(*(np.concatenate(field, axis=-1)[..., order] for field in fields))


def errors_of(nuisance: Nuisance, clusters: Array | None) -> Errors:
    if clusters is not None:
        # A whitened row that is no subject's is a cluster of its own.
        further = np.arange(len(nuisance.counts) - len(clusters))
        clusters = np.append(clusters, clusters.max() + 1 + further)
    return Errors(nuisance.scale, nuisance.counts, clusters)


def _uneven_fit(
    nuisance: Nuisance, design: Array, halves: Sequence[Array], errors: Errors
) -> tuple[LeastSquares, dict[int, Array]]:
    """Generalised least squares, with a variance for the halves of each region that needs one.

    Those halves are returned by region, as columns whose coefficients have the noise's variance.
    """
    widths, given = [each.shape[1] for each in halves], np.hstack(halves) / np.sqrt(nuisance.scale)
    design, response, columns = nuisance.root(design), nuisance.response, nuisance.root(given)
    first = LeastSquares(design, response, errors).contrasts(np.eye(design.shape[1])[: len(halves)])
    clear = np.abs(first.effect) > CLEAR * first.se
    variances = np.where(clear, _UNEVEN * first.effect, 0.0) ** 2
    for _ in range(MOST_ROUNDS):
        sds = np.repeat(np.sqrt(variances), widths)
        fit = LeastSquares(design, response, errors, (columns * sds)[:, sds > 0])
        residuals = fit.residuals / np.sqrt(nuisance.scale)
        left = np.split(fit.left_of(columns), np.cumsum(widths)[:-1], axis=1)
        gains, further = np.hstack([further_variances(each[None], residuals) for each in left])
        if gains.max() < _EVIDENT:
            break
        variances[gains.max(axis=1).argmax()] += further.flat[gains.argmax()]
    scaled = np.split(given * sds, np.cumsum(widths)[:-1], axis=1)
    return fit, {region: each for region, each in enumerate(scaled) if each.any()}


def further_variances(blocks: Array, residuals: Array) -> tuple[Array, Array]:
    """The deviance that random coefficients of each block of columns gain, at some variances.

    `blocks` is (count, rows, k), and both results are (count, variances).
    """
    values, vectors = np.linalg.eigh(blocks.swapaxes(1, 2) @ blocks)
    largest = values.max(axis=1, keepdims=True, initial=0.0)
    variances = np.logspace(-1, 5, 25) / np.where(largest < 1e-200, np.inf, largest)
    inflation = 1 + variances[..., None] * np.maximum(values, 0)[:, None]
    squares = ((residuals @ blocks)[:, None] @ vectors) ** 2
    return np.sum(variances[..., None] * squares / inflation - np.log(inflation), 2), variances


def _groups(correlation: Array) -> list[list[int]]:
    """The nodes of the regions' tree by average linkage, each after those inside it."""
    nodes = [[position] for position in range(len(correlation))]
    if len(nodes) > 1:
        for one, other, distance, _ in linkage(
            squareform(1 - correlation, checks=False), "average"
        ):
            if distance <= 1 - _CORRELATED:
                nodes.append(sorted(nodes[int(one)] + nodes[int(other)]))
    return nodes[len(correlation) :]


def _marginal(without: Problem, near: Array, clusters: Array | None, means: Array) -> Array:
    """The p-value of each region as the only one in the model, one step from the fit without it."""
    nuisance = fit_nuisance(without, near)
    covariates, errors = nuisance.root(without.covariates.basis), errors_of(nuisance, clusters)
    last = np.eye(covariates.shape[1] + 1)[-1:]
    fits = (
        LeastSquares(np.column_stack([covariates, column]), nuisance.response, errors)
        for column in nuisance.root(means).T
    )
    return np.concatenate([pvalues_of(fit.contrasts(last)) for fit in fits])
