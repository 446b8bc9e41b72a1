"""Random effects: a penalised block with a sparse design, solved for inside the likelihood.

For every predictor the effects take their best values, so that the solvers see a likelihood of the
predictor alone. Its Hessian is W - WZ (Z'WZ + I)^-1 Z'W, with Z scaled by the effects' SDs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from tensorglm._likelihoods.base import Family, Likelihood, RowUse, Working
from tensorglm._likelihoods.factors import Factor, Gram
from tensorglm._likelihoods.weight import Weight
from tensorglm._types import Array
from tensorglm.errors import InvalidTestError


@dataclass(frozen=True, eq=False)
class RandomBlock:
    """One variance component: row i gets `values[i]` times any effect of level `codes[i]`."""

    name: str
    group: str
    codes: Array
    values: Array
    size: int
    #: The effects' standard deviation, over the root of the scale.
    sd: float = 0.0

    def design(self) -> Any:
        rows = np.flatnonzero(self.codes >= 0)
        return sparse.csr_array(
            (self.values[rows], (rows, self.codes[rows])), (len(self.codes), self.size)
        )

    @property
    def is_intercept(self) -> bool:
        return bool(np.all(self.values == 1))

    def fitted(self, columns: Array) -> Array:
        """The least-squares fit of (n, m) columns on the design: for an intercept, group means."""
        design = self.design()
        squares = np.maximum((design * design).sum(axis=0), 1e-300)
        return design @ (design.T @ columns / squares[:, None])

    def left_of(self, columns: Array) -> Array:
        return columns - self.fitted(columns)

    def take(self, rows: Array) -> "RandomBlock":
        return replace(self, codes=self.codes[rows], values=self.values[rows])


def _given_the_effects(name: str) -> Any:
    """The plain likelihood's method, at the predictor that includes the random effects."""

    def method(self: "MixedLikelihood", eta: Array, *arguments: Any) -> Any:
        return getattr(self.plain, name)(self.conditional(eta), *arguments)

    return method


def _as_without_them(name: str) -> Any:
    return property(lambda self: getattr(self.plain, name))


@dataclass(frozen=True, eq=False)
class MixedLikelihood(Likelihood):
    """Make one with `of`. The deviance includes the effects' sum of squares over their variance."""

    plain: Likelihood
    blocks: tuple[RandomBlock, ...]

    @classmethod
    def of(cls, plain: Likelihood, blocks: Sequence[RandomBlock]) -> Likelihood:
        columns = plain.y, plain.offset, plain.freq_weights, plain.var_weights, plain.trials
        return cls(plain.family, *columns, plain, tuple(blocks)) if blocks else plain

    def at(self, sds: Sequence[float], plain: Likelihood | None = None) -> "MixedLikelihood":
        blocks = tuple(replace(b, sd=float(sd)) for b, sd in zip(self.blocks, sds, strict=True))
        plain = self.plain if plain is None else plain
        other = replace(self, family=plain.family, plain=plain, blocks=blocks)
        vars(other)["design"] = self.design
        return other

    @cached_property
    def design(self) -> Any:
        """Z, (n, q), not scaled."""
        return sparse.hstack([block.design() for block in self.blocks], format="csr")

    @cached_property
    def sds(self) -> Array:
        return np.repeat([b.sd for b in self.blocks], [b.size for b in self.blocks])

    def working(self, eta: Array) -> Working:
        effects, (deviance, score, weight), factor = self._mode(eta)
        weight = _Marginal(weight, self._scaled, factor)
        return Working(deviance + float(effects @ effects), score, weight)

    def loglike(self, eta: Array, scale: float) -> float:
        """With the effects integrated out, by Laplace's approximation outside the Gaussian."""
        effects, _, factor = self._mode(eta)
        given = self.plain.loglike(eta + self._scaled @ effects, scale)
        return given - (float(effects @ effects) / scale + factor.log_determinant) / 2

    def effects(self, eta: Array) -> list[Array]:
        """Each block's conditional modes."""
        stops = np.cumsum([block.size for block in self.blocks])
        return np.split(self.sds * self._mode(eta)[0], stops[:-1])

    def conditional(self, eta: Array) -> Array:
        return eta + self._scaled @ self._mode(eta)[0]

    def pearson_chi2(self, eta: Array) -> float:
        effects = self._mode(eta)[0]
        return self.plain.pearson_chi2(eta + self._scaled @ effects) + float(effects @ effects)

    def residuals(self, kind: str, eta: Array) -> Array:
        return self.plain.residuals(kind, self.conditional(eta))

    def take(self, rows: Array) -> Any:
        return self.of(self.plain.take(rows), [block.take(rows) for block in self.blocks])

    def held_out(self, other: Likelihood, eta: Array) -> Likelihood:
        """With the effects of the groups that these rows have seen, and zero for the others."""
        assert isinstance(other, MixedLikelihood)
        offset = other.offset + other.design @ np.concatenate(self.effects(eta))
        return self.plain.held_out(replace(other.plain, offset=offset), self.conditional(eta))

    def difference(self, other: Likelihood) -> str | None:
        names = [[block.name for block in getattr(each, "blocks", ())] for each in (self, other)]
        if not isinstance(other, MixedLikelihood) or names[0] != names[1]:
            return "random effects"
        return self.plain.difference(other.plain)

    def fitted_family(self, eta: Array) -> Family:
        return self.plain.fitted_family(self.conditional(eta))

    def own_errors(self, eta: Array) -> tuple[Array, Array] | None:
        if (own := self.plain.own_errors(self.conditional(eta))) is None:
            return None
        weights, variances = self.shrinkage(eta, self.design.T @ own[1])
        return own[0] + variances, own[1] - weights

    def shrinkage(self, eta: Array, combinations: Array) -> tuple[Array, Array]:
        """For (q, m) sums of the effects: how they fall as `eta` rises, and their own variances."""
        _, working, factor = self._mode(eta)
        half = factor.lower(self.sds[:, None] * combinations)
        return working.weight.times(self._scaled @ factor.upper(half)), np.square(half).sum(axis=0)

    def by_subject(self, use: RowUse = "flips") -> Likelihood:
        plain = self.plain.by_subject(use)
        return self if plain is self.plain else replace(self, plain=plain)

    def counted(self, freq_weights: Array) -> Self:
        raise _no_resampling()

    def drawn(self, eta: Array, scale: float, rng: np.random.Generator) -> Self:
        raise _no_resampling()

    def joined(self, other: Any, scales: Sequence[float]) -> Self:
        raise InvalidTestError(
            "Two fits with random effects cannot be joined. Pool the studies and test "
            "study * tucker(...), or use replication_test."
        )

    mean, perfectly_fitted, score_rows = map(
        _given_the_effects, ("mean", "perfectly_fitted", "score_rows")
    )
    classes, measures, outranks = map(_as_without_them, ("classes", "measures", "outranks"))
    first_guesses, units = map(_as_without_them, ("first_guesses", "units"))
    free_variance, effective_size = map(_as_without_them, ("free_variance", "effective_size"))
    deviance_shift = _as_without_them("deviance_shift")

    @property
    def n_own_parameters(self) -> int:
        return self.plain.n_own_parameters + len(self.blocks)

    @cached_property
    def _scaled(self) -> Any:
        return sparse.csr_array(self.design * self.sds)

    @cached_property
    def _constant_factor(self) -> Factor:
        return self.plain.working(-self.offset).weight.sparse_gram(self._scaled).factorised()

    def _mode(self, eta: Array) -> tuple[Array, Working, Factor]:
        """The effects over their SDs, by Newton's method, with the plain likelihood there."""
        last = vars(self).get("_last")
        if last is None or not np.array_equal(last[0], eta):
            last = vars(self)["_last"] = eta.copy(), self._solved(eta, last and last[1][0])
        return last[1]

    def _solved(self, eta: Array, near: Array | None) -> tuple[Array, Working, Factor]:
        design, effects, working = self._scaled, np.zeros(len(self.sds)), self.plain.working(eta)
        if self.family.least_squares:
            effects = self._constant_factor.solve(design.T @ working.score)
            return effects, self.plain.working(eta + design @ effects), self._constant_factor
        if not np.isfinite(objective := working.deviance):
            return effects, working, Gram(np.zeros(len(effects))).factorised()
        if near is not None:
            trial = self.plain.working(eta + design @ near)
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
                trial = self.plain.working(eta + design @ (effects + step))
                reached = trial.deviance + np.sum((effects + step) ** 2)
                if reached <= objective * (1 + 1e-13):
                    break
                step /= 2
            else:
                break
            effects, working, objective = effects + step, trial, reached
        return effects, working, factor


def _no_resampling() -> InvalidTestError:
    return InvalidTestError(
        "A fit with random effects has no bootstrap, because resampled rows would not keep its "
        "groups' effects. Use the Wald intervals, or term_test(name), which needs no refits."
    )


class _Marginal(Weight):
    """With A = RZ and LL' = I + A'A, the root is (I - A (L + I)^-T L^-1 A') R (Andrews, 1968).

    It is square, and mixes only rows that some group links.
    """

    def __init__(self, plain: Weight, design: Any, factor: Factor) -> None:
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
