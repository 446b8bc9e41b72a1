"""Random effects: penalised blocks with a sparse design, and their elimination.

For every predictor of the other blocks the effects take their best values, so that the solvers see
a likelihood of that predictor alone. Its Hessian is W - WZ (Z'WZ + I)^-1 Z'W, where the design Z is
that of effects with a variance of 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from tensorglm._fitting.blocks import Block, Covariates, Variances
from tensorglm._likelihoods import Family, Likelihood, Weight, Working
from tensorglm._likelihoods.weight import Cholesky, Gram
from tensorglm._types import Array

# A variance is searched for as log(1 + variance x a level's information), up to this. That is
# linear near zero, and logarithmic far from it.
LARGEST_VARIANCE = 25.0
_AT_ONCE = 128


@dataclass(frozen=True, eq=False)
class RandomEffect(Block):
    """Row i gets `values[i]` times the m effects of level `codes[i]`, or nothing if that is -1.

    Attributes
    ----------
    values : (n, m).
    size : the number of levels.
    root : (m, m). Times its transpose and the scale, it is the covariance of a level's effects.
    """

    name: str
    group: str
    codes: Array
    values: Array
    size: int
    root: Array

    @property
    def unpenalised_size(self) -> int:
        return 0

    @property
    def penalised(self) -> bool:
        return True

    @property
    def n_variances(self) -> int:
        return 1

    def variances(self, weights: Array) -> Variances:
        information = weights @ self.values[:, 0] ** 2 / self.size or 1.0

        def block_at(at: Array) -> RandomEffect:
            return replace(self, root=np.sqrt(np.expm1(at) / information)[None])

        current = np.log1p(information * self.root[0] ** 2)
        bounds = np.array([[0.0, LARGEST_VARIANCE]])
        return Variances(current, current, bounds, np.array([self.size]), block_at)

    def reset(self) -> "RandomEffect":
        return replace(self, root=0 * self.root)

    def take(self, rows: Array) -> "RandomEffect":
        return replace(self, codes=self.codes[rows], values=self.values[rows])

    def restricted_to(self, rows: Array) -> "RandomEffect":
        """With only the levels and the effects that these rows have, and no variance yet."""
        levels, codes = np.unique(self.codes[rows], return_inverse=True)
        values = self.values[rows][:, self.values[rows].any(axis=0)]
        kind, root = type(self) if values.shape[1] > 1 else RandomEffect, 0 * values.T @ values
        return kind(self.name, self.group, codes, values, len(levels), root)

    def drawn(self, rng: np.random.Generator) -> Array:
        """What new effects add to each row, at a scale of 1."""
        effects = rng.standard_normal((self.size, len(self.root))) @ self.root.T
        return np.sum(self.values * effects[self.codes], axis=1)

    def contains(self, other: "RandomEffect") -> bool:
        """Could its covariance be chosen to give the same model as the other block's?"""
        pairs = np.unique(np.column_stack([self.codes, other.codes]), axis=0)
        if not len(pairs) == self.size == other.size:
            return False
        return Covariates(self.values).spans(other.values)

    def keeps_together(self, sets: Array) -> Array:
        """For each row: do all the rows of its set have the same level?"""
        pairs = np.unique(np.column_stack([sets, self.codes]), axis=0)
        return np.bincount(pairs[:, 0])[sets] == 1

    def within(self, copies: Array) -> "RandomEffect":
        """With a level of its own for each old level in each of these sets of rows."""
        levels, codes = np.unique(copies * self.size + self.codes, return_inverse=True)
        return replace(self, codes=codes, size=len(levels))

    def joined(self, other: "RandomEffect") -> "RandomEffect":
        """Two studies' rows, one after the other, whose levels all differ."""
        codes = np.append(self.codes, other.codes + self.size)
        values = np.vstack([self.values, other.values])
        return replace(self, codes=codes, values=values, size=self.size + other.size)

    def standardised(self, scale: float) -> "RandomEffect":
        """The same model, for a response with this scale, in effects of variance 1."""
        values = np.sqrt(scale) * self.values @ self.root
        return replace(self, values=values, root=np.eye(len(self.root)))

    def design(self, column: int = 0) -> Any:
        """(n, size), for one of the m effects."""
        rows = np.flatnonzero(self.codes >= 0)
        entries = self.values[rows, column], (rows, self.codes[rows])
        return sparse.csr_array(entries, (len(self.codes), self.size))

    @property
    def is_intercept(self) -> bool:
        """Does the first effect shift all of a level's rows alike?"""
        return bool(np.all(self.values[:, 0] == 1))

    def fitted(self, columns: Array) -> Array:
        """The least-squares fit of columns on the first effect: for an intercept, group means."""
        design = self.design()
        squares = np.maximum((design * design).sum(axis=0), 1e-300)
        return design @ (design.T @ columns / squares[:, None])

    def left_of(self, columns: Array) -> Array:
        return columns - self.fitted(columns)


def joint_design(blocks: Sequence[RandomEffect], n: int) -> Any:
    """(n, q): the designs of all the blocks' effects, side by side."""
    designs = [block.design(column) for block in blocks for column in range(len(block.root))]
    return sparse.hstack(designs, format="csr") if designs else sparse.csr_array((n, 0))


class Roots:
    """The (q, q) matrix that takes independent effects of variance 1 to the blocks' effects."""

    def __init__(self, blocks: Sequence[RandomEffect]) -> None:
        self._blocks = blocks
        self._stops = np.cumsum([len(block.root) * block.size for block in blocks], dtype=int)

    def times(self, values: Array) -> Array:
        return self._each([block.root for block in self._blocks], values)

    def transposed_times(self, values: Array) -> Array:
        return self._each([block.root.T for block in self._blocks], values)

    def solved(self, effects: Array) -> Array:
        """The shortest values that come closest to these effects."""
        inverses = [
            np.linalg.pinv(b.root) if b.root.size > 1 else 1 / np.where(b.root > 0, b.root, np.inf)
            for b in self._blocks
        ]
        return self._each(inverses, effects)

    def around(self, gram: Gram) -> Gram:
        """From Z'WZ to the same for the effects of variance 1."""
        less = None if gram.less is None else self.transposed_times(gram.less)
        if any(len(block.root) > 1 for block in self._blocks):
            whole = sparse.diags_array(gram.matrix) if gram.matrix.ndim == 1 else gram.matrix
            return Gram(self.matrix.T @ whole @ self.matrix, less)
        sds = self.times(np.ones(gram.matrix.shape[0]))
        return Gram(gram.matrix * sds * (sds if gram.matrix.ndim == 1 else sds[:, None]), less)

    @cached_property
    def matrix(self) -> Any:
        parts = [sparse.kron(b.root, sparse.eye_array(b.size), "csr") for b in self._blocks]
        return sparse.csr_array(sparse.block_diag(parts))

    def _each(self, matrices: Sequence[Array], values: Array) -> Array:
        result, start = np.empty(values.shape), 0
        for matrix, stop in zip(matrices, self._stops, strict=True):
            own = values[start:stop]
            result[start:stop] = np.dot(matrix, own.reshape(len(matrix), -1)).reshape(own.shape)
            start = stop
        return result


def eliminated(response: Likelihood, blocks: Sequence[RandomEffect]) -> Likelihood:
    """The likelihood of the other blocks' predictor."""
    if not blocks:
        return response
    weights = response.freq_weights, response.var_weights, response.trials
    return Eliminated(
        response.family, response.y, response.offset, *weights, response, tuple(blocks)
    )


def effects_at(likelihood: Likelihood, eta: Array) -> Array:
    """The conditional modes of whatever was eliminated, in the order of the `joint_design`."""
    return likelihood.effects(eta) if isinstance(likelihood, Eliminated) else np.zeros(0)


def with_effects(likelihood: Likelihood, eta: Array, changes: Array) -> tuple[Array, Array]:
    """A predictor and (n, k) small changes in it, with the effects that follow them."""
    if not isinstance(likelihood, Eliminated):
        return eta, changes
    return likelihood.conditional(eta), likelihood.followed(eta, changes)


def left_out_deviance(
    likelihood: Likelihood, eta: Array, information: Any, predictable: Array | bool
) -> float:
    """Of the `predictable` rows, each left out of the fit and of its groups' effects alike."""
    if not isinstance(likelihood, Eliminated):
        return likelihood.left_out_deviance(eta, information.hat_values() * predictable)
    hat_values = likelihood.hat_values(eta, information.iterate.design @ information.root)
    return likelihood.response.left_out_deviance(
        likelihood.conditional(eta), hat_values * predictable
    )


def shrinkage_of(
    likelihood: Likelihood, eta: Array, blocks: Sequence[RandomEffect], shares: Array | None
) -> tuple[Array, Array]:
    """How the effects of other rows fall as `eta` rises, and what they add to their variances.

    `blocks` are those rows', and their predictions involve any thresholds by these `shares`.
    """
    assert isinstance(likelihood, Eliminated)
    sums = joint_design(blocks, len(blocks[0].codes)).T.toarray()
    weights, root = likelihood.shrinkage(eta, sums)
    variances = np.square(root).sum(axis=0)
    if shares is not None and (own := likelihood.response.own_errors(likelihood.conditional(eta))):
        carried = likelihood.shrinkage(eta, likelihood._design.T @ own[1])[1]
        variances -= 2 * np.sum(root * (carried @ shares.T), axis=0)
    return weights, variances


@dataclass(frozen=True, eq=False)
class Eliminated(Likelihood):
    """Its deviance includes the sum of squares of the effects over their standard deviations."""

    response: Likelihood
    blocks: tuple[RandomEffect, ...]

    def working(self, eta: Array) -> Working:
        effects, (deviance, score, weight), factor = self._mode(eta)
        weight = _Marginal(weight, self._scaled, factor)
        return Working(deviance + float(effects @ effects), score, weight)

    def loglike(self, eta: Array, scale: float) -> float:
        """With the effects integrated out, by Laplace's approximation outside the Gaussian."""
        effects, _, factor = self._mode(eta)
        given = self.response.loglike(self.conditional(eta), scale)
        return given - (float(effects @ effects) / scale + factor.log_determinant) / 2

    def effects(self, eta: Array) -> Array:
        return self._roots.times(self._mode(eta)[0])

    def conditional(self, eta: Array) -> Array:
        """The predictor that includes the effects."""
        return eta + self._scaled @ self._mode(eta)[0]

    def followed(self, eta: Array, changes: Array) -> Array:
        """What is left of small changes in `eta` once the effects have answered them."""
        _, working, factor = self._mode(eta)
        return changes - self._scaled @ factor.solve(self._scaled.T @ working.weight.times(changes))

    def hat_values(self, eta: Array, spread: Array) -> Array:
        """The rows' leverages, with the effects. `spread` is a root of the covariance of `eta`."""
        (_, working, factor), size = self._mode(eta), self._scaled.shape[1]
        hat_values = np.square(working.weight.root(self.followed(eta, spread))).sum(axis=1)
        for start in range(0, size, _AT_ONCE):
            columns = factor.upper(np.eye(size, min(_AT_ONCE, size - start), -start))
            hat_values += np.square(working.weight.root(self._scaled @ columns)).sum(axis=1)
        return hat_values

    def shrinkage(self, eta: Array, combinations: Array) -> tuple[Array, Array]:
        """For (q, m) sums of the effects: how they fall as `eta` rises, and a covariance root."""
        _, working, factor = self._mode(eta)
        half = factor.lower(self._roots.transposed_times(combinations))
        return working.weight.times(self._scaled @ factor.upper(half)), half

    def held_out(self, other: Likelihood, eta: Array) -> Likelihood:
        """With the effects of the groups that these rows have seen, and zero for the others."""
        assert isinstance(other, Eliminated)
        offset = other.offset + other._design @ self.effects(eta)
        return self.response.held_out(replace(other.response, offset=offset), self.conditional(eta))

    def own_errors(self, eta: Array) -> tuple[Array, Array] | None:
        if (own := self.response.own_errors(self.conditional(eta))) is None:
            return None
        weights, root = self.shrinkage(eta, self._design.T @ own[1])
        return np.linalg.qr(np.vstack([own[0], root])).R, own[1] - weights

    def pearson_chi2(self, eta: Array) -> float:
        effects = self._mode(eta)[0]
        return self.response.pearson_chi2(self.conditional(eta)) + float(effects @ effects)

    @property
    def n_own_parameters(self) -> int:
        return self.response.n_own_parameters + sum(block.n_variances for block in self.blocks)

    # As for the response, given the effects

    def mean(self, eta: Array) -> Array:
        return self.response.mean(self.conditional(eta))

    def residuals(self, kind: str, eta: Array) -> Array:
        return self.response.residuals(kind, self.conditional(eta))

    def perfectly_fitted(self, eta: Array) -> Array:
        return self.response.perfectly_fitted(self.conditional(eta))

    def fitted_family(self, eta: Array) -> Family:
        return self.response.fitted_family(self.conditional(eta))

    @property
    def free_variance(self) -> bool:
        return self.response.free_variance

    @property
    def deviance_shift(self) -> float:
        return self.response.deviance_shift

    # The solve

    @cached_property
    def _design(self) -> Any:
        return joint_design(self.blocks, len(self))

    @cached_property
    def _roots(self) -> Roots:
        return Roots(self.blocks)

    @cached_property
    def _scaled(self) -> Any:
        return sparse.csr_array(self._design @ self._roots.matrix)

    @cached_property
    def _constant_factor(self) -> Cholesky:
        return self.response.working(-self.offset).weight.sparse_gram(self._scaled).factorised()

    def _mode(self, eta: Array) -> tuple[Array, Working, Cholesky]:
        """The effects over their SDs, by Newton's method, with the response's derivatives there."""
        last = vars(self).get("_last")
        if last is None or not np.array_equal(last[0], eta):
            last = vars(self)["_last"] = eta.copy(), self._solved(eta, last and last[1][0])
        return last[1]

    def _solved(self, eta: Array, near: Array | None) -> tuple[Array, Working, Cholesky]:
        design, working = self._scaled, self.response.working(eta)
        effects = np.zeros(design.shape[1])
        if self.family.least_squares:
            effects = self._constant_factor.solve(design.T @ working.score)
            return effects, self.response.working(eta + design @ effects), self._constant_factor
        if not np.isfinite(objective := working.deviance):
            return effects, working, Gram(np.zeros(len(effects))).factorised()
        if near is not None:
            trial = self.response.working(eta + design @ near)
            if (reached := trial.deviance + near @ near) < objective:
                effects, working, objective = near, trial, reached
        gain = np.inf
        for _ in range(100):
            factor = working.weight.sparse_gram(design).factorised()
            gradient = design.T @ working.score - effects
            step = factor.solve(gradient)
            before, gain = gain, gradient @ step / max(objective, 1e-300)
            if gain <= 1e-25 or before <= 1e-18:
                break
            for _ in range(40):
                trial = self.response.working(eta + design @ (effects + step))
                reached = trial.deviance + np.sum((effects + step) ** 2)
                if reached <= objective * (1 + 1e-13):
                    break
                step /= 2
            else:
                break
            effects, working, objective = effects + step, trial, reached
        return effects, working, factor


class _Marginal(Weight):
    """With A = RZ and LL' = I + A'A, the root is (I - A (L + I)^-T L^-1 A') R (Andrews, 1968).

    It is square, and mixes only rows that some group links.
    """

    def __init__(self, plain: Weight, design: Any, factor: Cholesky) -> None:
        self._plain, self._design, self._factor = plain, design, factor

    @property
    def diagonal(self) -> Array:
        return self._plain.diagonal

    def times(self, matrix: Array) -> Array:
        weighted = self._plain.times(matrix)
        return weighted - self._plain.times(
            self._design @ self._factor.solve(self._design.T @ weighted)
        )

    def squares(self, design: Array) -> Array:
        whole = self._plain.squares(design)
        taken = self._factor.lower(self._design.T @ self._plain.times(design))
        left = whole - np.square(taken).sum(axis=0)
        # Where the groups take nearly all of a column, the difference would be mostly rounding.
        return left if np.all(left >= 1e-4 * whole) else super().squares(design)

    def root(self, matrix: Array) -> Array:
        half = self._factor.lower(self._design.T @ self._plain.times(matrix))
        return self._plain.root(matrix - self._design @ self._factor.upper(half, shifted=True))

    def root_transposed(self, matrix: Array) -> Array:
        back = self._plain.root_transposed(matrix)
        half = self._factor.lower(self._design.T @ back, shifted=True)
        return back - self._plain.times(self._design @ self._factor.upper(half))

    def whitened(self, score: Array) -> Array:
        effects = self._factor.upper(self._design.T @ score, shifted=True)
        return self._plain.whitened(score) + self._plain.root(self._design @ effects)
