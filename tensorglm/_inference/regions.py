"""Tests of each region beside all the others, and of groups of regions that vary together.

The regions' means are fixed columns. Whatever else the arrays hold is a nuisance of full rank, and
a region with a clear effect gets a further variance for that effect being uneven inside it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._arrays.pieces import RegionMeans
from tensorglm._fitting import Covariates, Problem
from tensorglm._inference.groups import for_arrays
from tensorglm._inference.kernels import Kernel, Spectrum
from tensorglm._inference.least_squares import Contrasts, Errors, LeastSquares
from tensorglm._inference.nuisance import Nuisance, fit_nuisance
from tensorglm._types import Array
from tensorglm.errors import InvalidTestError

# An effect is clear at this many standard errors. Each half of its region, and each half of those,
# is then taken to depart from its share of the effect by so much, as a standard deviation.
_CLEAR, _UNEVEN = 3.0, 0.5
# Unevenness that the data themselves show is allowed for if it gains this much deviance.
_EVIDENT, _MOST_ROUNDS = 5.0, 8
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
    grouped = for_arrays(problem, [problem.terms[index]], clusters, flips=False)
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
    within = replace(problem, covariates=fixed)
    for position, each in regions.items():
        within = within.changed(position, arrays=Contractor(each.within), span=None)
    # A rarely touched region can separate the responses, and then no fit of the means exists to
    # linearise at. Ridge on the whole arrays always has one.
    linear = problem.likelihood.family.least_squares
    at = near if linear else fit_nuisance(problem, near).eta
    nuisance = fit_nuisance(within, at, held=True, within=grouped.within)
    if nuisance.exact:
        raise InvalidTestError(
            "Regions cannot be tested: with the covariates they reproduce the response exactly."
        )
    fit = _uneven_fit(nuisance, design, halves, _errors(nuisance, clusters))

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
    return RegionTests(
        fit.contrasts(matrix), groups, marginal, correlation, nuisance.spectrum.sketched
    )


def _errors(nuisance: Nuisance, clusters: Array | None) -> Errors:
    if clusters is not None:
        # A whitened row that is no subject's is a cluster of its own.
        further = np.arange(len(nuisance.counts) - len(clusters))
        clusters = np.append(clusters, clusters.max() + 1 + further)
    return Errors(nuisance.scale, nuisance.counts, clusters)


def _uneven_fit(
    nuisance: Nuisance, design: Array, halves: Sequence[Array], errors: Errors
) -> LeastSquares:
    """Generalised least squares, with a variance for the halves of each region that needs one."""
    ends = np.cumsum([each.shape[1] for each in halves])[:-1]
    design, response = nuisance.root(design), nuisance.response
    columns = nuisance.root(np.hstack(halves)) / np.sqrt(nuisance.scale)
    halves = np.split(columns, ends, axis=1)
    first = LeastSquares(design, response, errors).contrasts(np.eye(design.shape[1])[: len(halves)])
    clear = np.abs(first.effect) > _CLEAR * first.se
    variances = np.where(clear, _UNEVEN * first.effect, 0.0) ** 2
    for _ in range(_MOST_ROUNDS):
        features = [np.sqrt(v) * each for v, each in zip(variances, halves, strict=True) if v]
        kernels = [Kernel(features=np.hstack(features))] if features else []
        kernels = [kernel for kernel in kernels if kernel.diagonal.any()]
        spectrum = Spectrum(kernels, np.ones(len(kernels)), len(response))
        roots = 1 / np.sqrt(1 + spectrum.values)
        fit = LeastSquares(spectrum.times(roots, design), spectrum.times(roots, response), errors)
        residuals = fit.residuals / np.sqrt(nuisance.scale)
        left = np.split(fit.left_of(spectrum.times(roots, columns)), ends, axis=1)
        gains, further = np.transpose([_further_variance(each, residuals) for each in left])
        if gains.max() < _EVIDENT:
            break
        variances[gains.argmax()] += further[gains.argmax()]
    return fit


def _further_variance(columns: Array, residuals: Array) -> tuple[float, float]:
    """The most deviance that random coefficients of the columns gain, and their variance there."""
    values, vectors = np.linalg.eigh(columns.T @ columns)
    if not values.size or values[-1] < 1e-200:
        return 0.0, 0.0
    variances = np.logspace(-1, 5, 25)[:, None] / values[-1]
    inflation = 1 + variances * np.maximum(values, 0)
    gains = (variances * (residuals @ columns @ vectors) ** 2 / inflation - np.log(inflation)).sum(
        1
    )
    return gains.max(), variances[gains.argmax(), 0]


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
    covariates, errors = nuisance.root(without.covariates.basis), _errors(nuisance, clusters)
    last = np.eye(covariates.shape[1] + 1)[-1:]
    fits = (
        LeastSquares(np.column_stack([covariates, column]), nuisance.response, errors)
        for column in nuisance.root(means).T
    )
    return np.concatenate([pvalues_of(fit.contrasts(last)) for fit in fits])
