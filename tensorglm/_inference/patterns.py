"""Does any pattern within a set of regions matter beside the rest? Tests down a tree of such sets.

Each region enters by its leading components, whose coefficients are random with one variance. So
does whatever they leave, and a region with a clear effect gets a further variance. A set is tested
by the score for its own variance, in the model from which it has been taken out.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, special
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from tensorglm._arrays.components import RegionComponents
from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._fitting import Problem
from tensorglm._inference.contrasts import Errors
from tensorglm._inference.covariance import cluster_sums
from tensorglm._inference.groups import for_arrays
from tensorglm._inference.nuisance import Nuisance, fit_nuisance
from tensorglm._inference.outcome import LEVEL
from tensorglm._inference.regions import errors_of, further_variances
from tensorglm._inference.residuals import random_signs
from tensorglm._inference.thresholds import CLEAR, LEVELLING_POWER, MOST_ROUNDS, PLAUSIBLE
from tensorglm._runtime import progress_bar
from tensorglm._types import Array
from tensorglm.errors import InvalidTestError

# All the regions together get this many components, or more where the subjects are few.
_COMPONENTS, _CHEAP_VALUES, _MOST_VALUES = 768, 2**18, 2**24
_FEWEST, _MOST = 4, 192
_NEGLIGIBLE, _PROBED_VALUES = 1e-12, 4096
# Akaike's criterion asks this much deviance of one more parameter.
_WORTH_A_VARIANCE = 2.0

Node = tuple[int, ...]


def components_for(n: int, regions: int) -> int:
    """How many components each region gets."""
    total = min(max(_COMPONENTS, _CHEAP_VALUES // n), _MOST_VALUES // n)
    return int(np.clip(min(total // regions, n), _FEWEST, _MOST))


@dataclass(frozen=True, eq=False)
class PatternTests:
    """Of the regions that were to be tested. A node of the tree lists positions among them."""

    pvalues: Array
    marginal: Array
    #: (regions, regions): the RV coefficient of two regions' components, from 0 to 1.
    similarity: Array
    #: The family-wise p-value of each node that the descent reached. That of any other is 1.
    adjusted: dict[Node, float]
    sketched: bool


def examine_patterns(
    problem: Problem,
    near: Array,
    clusters: Array | None,
    index: int,
    regions: dict[int, RegionComponents],
    whole: float,
) -> PatternTests:
    """Test all but the last region of one term. That one holds the rest of its arrays.

    Parameters
    ----------
    regions
        By position, for this term and for any other on the same grid.
    whole
        The p-value of the term, which is the tree's root.
    """
    grouped = for_arrays(problem, [problem.terms[index]], clusters)
    problem, clusters, count = grouped.problem, grouped.clusters, len(regions[index].scores) - 1
    order = sorted(regions, key=lambda position: position != index)
    blocks = np.concatenate([_entered(problem, k, regions[k].scores) for k in order])
    features, left = grouped.centred(np.hstack(list(blocks))) / np.sqrt(len(blocks)), problem
    for position, each in regions.items():
        left = left.changed(position, arrays=Contractor(each.left), span=None)
    fitted = fit_nuisance(left, near, within=grouped.within, features=features)
    if fitted.exact:
        raise InvalidTestError("Regions cannot be tested: the covariates reproduce the response.")
    nuisance, variance = fitted.without_features()
    sets = _Sets(_Whitened.by(nuisance, features, len(blocks)), variance, nuisance, clusters)

    without = fit_nuisance(problem.with_term(index, None), near)
    own = _Whitened.by(without, features[:, : count * blocks.shape[2]], count)
    errors = errors_of(without, clusters)
    marginal = [_pvalue(each, own.residuals, without, errors) for each in own.blocks]
    with progress_bar("Testing regions", count) as advance:
        pvalues = np.empty(count)
        for region in range(count):
            pvalues[region] = sets.pvalue((region,))
            advance()
    similarity = _similarity(own.blocks)
    adjusted = _descend(_tree(similarity), pvalues, sets.pvalue, whole, bool(blocks[count].any()))
    return PatternTests(pvalues, np.array(marginal), similarity, adjusted, fitted.spectrum.sketched)


def _entered(problem: Problem, position: int, scores: Array) -> Array:
    """Each region's components as they enter the predictor, with a total variance of 1.

    Where a region's mean starts from zero, as damage does, its root is one more component.
    """
    means, counts = scores[..., :1], problem.response.freq_weights
    roots = np.abs(means) ** LEVELLING_POWER * (means.min(axis=1, keepdims=True) == 0)
    roots *= means.std(axis=1, keepdims=True) / (roots.std(axis=1, keepdims=True) + 1e-300)
    whole = np.concatenate([scores, roots], axis=2)
    blocks = whole - (problem.shares[position] @ whole)[:, None]
    blocks *= problem.terms[position].multiplier[:, None]
    squares, before = (np.einsum("rnk,rnk,n->r", x, x, counts) for x in (blocks, whole))
    squares[squares <= _NEGLIGIBLE**2 * before] = np.inf
    return blocks * np.sqrt(counts.sum() / squares)[:, None, None]


class _Whitened(NamedTuple):
    """The regions' components, (regions, rows, k), and the response, without the fixed columns."""

    blocks: Array
    residuals: Array
    #: Each whitening since the nuisance's added the first matrix times the second's transpose.
    steps: tuple[tuple[Array, Array], ...] = ()

    @classmethod
    def by(cls, nuisance: Nuisance, features: Array, count: int) -> "_Whitened":
        whole, basis = nuisance.root(features), nuisance.basis
        left = whole - basis @ (basis.T @ whole)
        left *= np.square(left).sum(axis=0) > _NEGLIGIBLE * np.square(whole).sum(axis=0)
        return cls(np.stack(np.split(left, count, axis=1)), nuisance.residuals)

    def only(self, node: Node) -> "_Whitened":
        return self._replace(blocks=self.blocks[list(node)])

    def of(self, node: Iterable[int]) -> Array:
        return np.hstack([self.blocks[region] for region in node])

    def beside(self, columns: Array, sign: int = 1) -> "_Whitened":
        """Whitened again for coefficients of variance 1. A `sign` of -1 undoes that."""
        values, vectors = _spectrum(columns)
        factors = np.maximum(1 + sign * values, _NEGLIGIBLE) ** -0.5
        return self.after(vectors * (factors - 1), vectors)

    def after(self, change: Array, vectors: Array) -> "_Whitened":
        # One wide product is much quicker than one for each region.
        flat, residuals = (
            each + change @ (vectors.T @ each)
            for each in (np.hstack(list(self.blocks)), self.residuals)
        )
        blocks = flat.reshape(len(flat), len(self.blocks), -1).swapaxes(0, 1)
        return _Whitened(blocks, residuals, (*self.steps, (change, vectors)))


class _Sets:
    """Tests of sets of regions, which all start from one fit of the regions' variances."""

    def __init__(
        self, start: _Whitened, variance: float, nuisance: Nuisance, clusters: Array | None
    ) -> None:
        self._sd, self._nuisance = np.sqrt(variance), nuisance
        self._errors = errors_of(nuisance, clusters)
        rows, basis = len(nuisance.counts), nuisance.basis
        probes = random_signs(np.random.default_rng(0), (rows, 1 + _PROBED_VALUES // rows))
        self._probes = probes - basis @ (basis.T @ probes)
        common = start.beside(self._sd * start.of(range(len(start.blocks))))
        self._fit, self._further = self._with_further(common, (), PLAUSIBLE)

    def pvalue(self, node: Node) -> float:
        own = [self._fit.blocks[k] @ self._root(k) for k in node]
        fit = self._fit.only(node).beside(np.hstack(own), -1)
        pvalue = self._tested(fit, range(len(node)))
        if not pvalue < LEVEL:
            return pvalue
        # The set may have stood in for others, so they get first claim to what it explained.
        fit, further = self._with_further(self._fit.after(*fit.steps[-1]), node, _WORTH_A_VARIANCE)
        return float(np.fmax(pvalue, self._tested(fit, node))) if further else pvalue

    def _root(self, region: int) -> Array:
        """Times its transpose, it is the covariance of the region's coefficients."""
        common = self._sd * np.eye(self._fit.blocks.shape[2])
        if region not in self._further:
            return common
        return np.transpose(np.linalg.qr(np.hstack([common, self._further[region]]).T, "r"))

    def _tested(self, fit: _Whitened, node: Iterable[int]) -> float:
        excess = max(
            self._noise(fit) * self._nuisance.df_resid / (fit.residuals @ fit.residuals), 1.0
        )
        return _pvalue(fit.of(node), fit.residuals, self._nuisance, self._errors, excess)

    def _noise(self, fit: _Whitened) -> float:
        """The variance of the noise, from the fit's errors.

        The whitened residuals understate it wherever a region's variance is larger than its effect
        needs. The errors weigh those directions little. Probes count their degrees of freedom.
        """
        nuisance, columns = self._nuisance, np.column_stack([fit.residuals, self._probes])
        for change, vectors in reversed(fit.steps):
            columns = columns + change @ (vectors.T @ columns)
        squares = np.square(nuisance.spectrum.times(np.sqrt(nuisance.shrinkage), columns)).sum(
            axis=0
        )
        return float(squares[0] / (squares[1:].mean() + np.sum(nuisance.counts - 1)))

    def _with_further(
        self, fit: _Whitened, node: Node, least_gain: float
    ) -> tuple[_Whitened, dict[int, Array]]:
        """Regions outside the node get the largest further variance that is plausible, in turn.

        A smooth effect lies along few components, for which one variance for all is too small. So
        a component with a clear effect gets one of its own. The covariances' roots are returned.
        """
        roots: dict[int, Array] = {}
        for _ in range(MOST_ROUNDS):
            size = np.linalg.norm(fit.residuals) / np.sqrt(self._nuisance.df_resid)
            gains, variances = further_variances(fit.blocks, fit.residuals / size)
            gains[[*node, *roots]] = -np.inf
            if gains[best := int(gains.max(axis=1).argmax())].max() < least_gain:
                break
            block, plausible = fit.blocks[best], gains[best] >= gains[best].max() - PLAUSIBLE
            values, vectors = _spectrum(block)
            squares = (fit.residuals @ vectors / size) ** 2
            added = np.maximum(
                variances[best, plausible].max() * values, squares * (squares > CLEAR**2)
            )
            roots[best] = block.T @ vectors * (np.sqrt(added) / values)
            fit = fit.beside(block @ roots[best])
        return fit, roots


def _spectrum(columns: Array) -> tuple[Array, Array]:
    """The eigenvalues of CC' that are not zero, and their vectors."""
    wide = columns.shape[1] > len(columns)
    values, vectors = np.linalg.eigh(columns @ columns.T if wide else columns.T @ columns)
    kept = values > max(_NEGLIGIBLE * values[-1], 0.0)
    values, vectors = values[kept], vectors[:, kept]
    return values, vectors if wide else columns @ (vectors / np.sqrt(values))


def _pvalue(
    columns: Array, residuals: Array, nuisance: Nuisance, errors: Errors, excess: float = 1.0
) -> float:
    """Of the sum of the columns' squared scores, over `excess`: the larger of two p-values.

    The first takes the residuals as normal with one variance. The second flips their signs, and so
    allows for any variances and for clusters, but not for skewness.
    """
    values, vectors = _spectrum(columns)
    if not len(values):
        return np.nan
    weights, df = values / values.sum(), max(nuisance.df_resid, len(values))
    statistic = weights @ (residuals @ vectors) ** 2 / excess
    # The statistic over the sum of squares is as large when this sum of chi-squares is positive.
    gaps = np.append(weights, 0.0) - statistic / (residuals @ residuals)
    normal = _chance_of_positive(gaps, np.append(np.ones(len(values)), df - len(values)))
    parts, counts = vectors * np.sqrt(weights) * residuals[:, None], errors.counts
    if errors.clusters is not None:
        parts = cluster_sums(parts, errors.clusters)
        counts = np.ones(len(parts))
    # A row stands for so many observations, each with its own sign. No flip changes a square.
    parts = parts / counts[:, None]
    squares, products = np.square(parts).sum(axis=1), (parts.T * counts) @ parts
    mixed = (counts * squares) @ np.sum(parts @ products * parts, axis=1)
    flipped = _tail(
        statistic - counts @ squares,
        2 * (np.square(products).sum() - counts @ squares**2),
        8 * (np.sum(products @ products * products) - 3 * mixed + 2 * counts @ squares**3),
    )
    return max(normal, flipped)


def _chance_of_positive(weights: Array, dfs: Array) -> float:
    """Of a weighted sum of chi-squares, by the saddlepoint approximation (Kuonen, 1999)."""
    mean, sd = dfs @ weights, np.sqrt(2 * dfs @ weights**2)
    if mean > -0.1 * sd or weights.max() <= _NEGLIGIBLE * sd * dfs.sum():
        return float(special.ndtr(mean / sd)) if sd > _NEGLIGIBLE else 1.0
    weights = weights / (2 * weights.max())
    point = optimize.brentq(lambda t: dfs @ (weights / (1 - 2 * t * weights)), 0, 1 - _NEGLIGIBLE)
    root = np.sqrt(dfs @ np.log1p(-2 * point * weights))
    wald = point * np.sqrt(2 * dfs @ (weights / (1 - 2 * point * weights)) ** 2)
    return float(special.ndtr(-root - np.log(wald / root) / root))


def _tail(gap: float, variance: float, third: float) -> float:
    """The chance of so much above the mean, for the gamma with these central moments."""
    if not variance > _NEGLIGIBLE * gap**2:
        return 1.0
    shape = 4 / max(third / variance**1.5, 0.01) ** 2
    return float(special.gammaincc(shape, max(shape + gap * np.sqrt(shape / variance), 0.0)))


def _similarity(blocks: Array) -> Array:
    flat = np.hstack(list(blocks))
    products = np.array(
        [
            np.square(each.T @ flat).sum(axis=0).reshape(len(blocks), -1).sum(axis=1)
            for each in blocks
        ]
    )
    sizes = np.sqrt(np.maximum(products.diagonal(), 1e-300))
    return np.clip(products / sizes / sizes[:, None], 0, 1)


def _tree(similarity: Array) -> dict[Node, list[Node]]:
    """Each node's children, by average linkage. The node of all the regions comes last."""
    tree: dict[Node, list[Node]] = {(region,): [] for region in range(len(similarity))}
    nodes = list(tree)
    merges = linkage(squareform(1 - similarity, checks=False), "average") if nodes[1:] else ()
    for one, other, *_ in merges:
        children = [nodes[int(one)], nodes[int(other)]]
        nodes.append(tuple(sorted(children[0] + children[1])))
        tree[nodes[-1]] = children
    return tree


def _descend(
    tree: dict[Node, list[Node]],
    pvalues: Array,
    test: Callable[[Node], float],
    whole: float,
    has_rest: bool,
) -> dict[Node, float]:
    """Meinshausen's (2008) procedure, in which a named region passes its level on, as in Holm's.

    A node is tested once its parent is rejected, at its share of the regions that are not yet
    named. A group's own test could miss one small member, so its best member counts too.
    """
    leaves, top = np.nan_to_num(pvalues, nan=1.0), list(tree)[-1]
    adjusted = {} if has_rest else {top: whole}
    level, unnamed, reached = whole, len(leaves), [top] if has_rest else tree[top]
    waiting: dict[Node, float] = {}
    while level < 1 and (reached or waiting):
        for node in reached:
            waiting[node] = leaves[list(node)].min() * (2 * len(node) if node[1:] else 1)
            if node[1:] and waiting[node] * unnamed / len(node) > level:
                waiting[node] = np.fmin(waiting[node], 2 * test(node))
        best = min(waiting, key=lambda node: waiting[node] / len(node))
        level = adjusted[best] = min(max(level, waiting.pop(best) * unnamed / len(best)), 1.0)
        unnamed, reached = unnamed - (len(best) == 1), tree[best]
    return adjusted
