"""Unordered classes: each but the baseline has a linear predictor, its log odds against that one.

A subject takes up one row for each of those classes, and its rows follow each other. So the solvers
see one long predictor, and a weight that links only the rows of one subject.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import numpy as np
from scipy import sparse, special

from tensorglm._likelihoods.base import Family, Likelihood, Working, cannot_draw
from tensorglm._likelihoods.weight import Gram, Weight
from tensorglm._multilinear import gram
from tensorglm._types import Array

# The weight takes no probability for smaller than this, so that its root can be inverted.
_LEAST_CHANCE = 1e-20


@dataclass(frozen=True, eq=False)
class Multinomial(Family):
    """`baseline` is a position among the `levels`."""

    levels: Sequence[Any] = (0, 1)
    baseline: int = 0

    name = "Multinomial"
    link_name = "Logit"
    response_kind = "multinomial"
    may_differ_in = "families, classes or baselines"
    fixed_scale = canonical = True

    def likelihood(self, *columns: Array, **more: Any) -> Likelihood:
        return MultinomialLikelihood(Multinomial(more["levels"], more["baseline"]), *columns)

    @property
    def width(self) -> int:
        return len(self.levels) - 1

    @property
    def key(self) -> tuple[Any, ...]:
        return self.name, *self.levels, self.baseline

    @property
    def others(self) -> list[Any]:
        """The classes that have a linear predictor."""
        return [level for position, level in enumerate(self.levels) if position != self.baseline]

    def by_class(self, values: Array, total: float) -> Array:
        """From the rows to (subjects, classes). The baseline gets what is left of the `total`."""
        others = values.reshape(-1, self.width)
        return np.insert(others, self.baseline, total - others.sum(axis=1), axis=1)

    def by_row(self, values: Array) -> Array:
        """The inverse of `by_class`."""
        return np.delete(values, self.baseline, axis=1).ravel()

    def log_odds(self, eta: Array) -> Array:
        """(subjects, classes), with zeros for the baseline."""
        return np.insert(eta.reshape(-1, self.width), self.baseline, 0.0, axis=1)

    def probabilities(self, eta: Array) -> Array:
        """(subjects, classes)."""
        return np.asarray(special.softmax(self.log_odds(eta), axis=1))

    def mean(self, eta: Array) -> Array:
        return self.by_row(self.probabilities(eta))

    def slopes(self, eta: Array) -> Array:
        """(subjects, classes, linear predictors): the derivatives of the probabilities."""
        chances = self.probabilities(eta)
        slopes = chances[:, :, None] * (np.eye(len(self.levels)) - chances[:, None])
        return np.delete(slopes, self.baseline, axis=2)

    def logits(self, eta: Array) -> tuple[Array, Array]:
        """Each class's log odds against all the others, with derivatives as in `slopes`."""
        own, same = self.log_odds(eta), np.eye(len(self.levels))
        others = np.where(same, -np.inf, own[:, None])
        slopes = np.delete(same - special.softmax(others, axis=2), self.baseline, axis=2)
        return own - special.logsumexp(others, axis=2), slopes


@dataclass(frozen=True, eq=False)
class MultinomialLikelihood(Likelihood):
    """`y` is 1 in the row of a subject's class, and so in none of the rows of the baseline's."""

    family: Multinomial

    measures = ("auc", "accuracy")

    @property
    def free_variance(self) -> bool:
        """As for a binary response, it is fixed unless the rows have variance weights."""
        return bool((self.var_weights != 1).any())

    def working(self, eta: Array) -> Working:
        logs, counts = self._logs(eta), self.weights[:: self.family.width]
        chances = np.exp(logs)
        # This form keeps its digits where a subject's own class is all but certain.
        residuals = np.where(self._indicators, 0.0, self._shares - chances)
        residuals[self._indicators] = -residuals.sum(axis=1)
        weight = _BlockWeight(np.maximum(chances, _LEAST_CHANCE), self.family.baseline, counts)
        deviance = -2 * float(counts @ np.sum(self._shares * logs, axis=1))
        return Working(deviance, self.weights * self.family.by_row(residuals), weight)

    def loglike(self, eta: Array, scale: float) -> float:
        return -float(self.deviances(eta).sum()) / 2

    def deviances(self, eta: Array) -> Array:
        """A subject's first row has all of its deviance."""
        shares = np.zeros(len(self))
        shares[:: self.family.width] = -2 * np.sum(self._shares * self._logs(eta), axis=1)
        return shares * self.weights

    @cached_property
    def classes(self) -> Array:
        return np.repeat(self._indicators.argmax(axis=1), self.family.width)

    def perfectly_fitted(self, eta: Array) -> Array:
        """The classes that a subject lacks with certainty. Its own row stands for the baseline."""
        lacks = (self.family.probabilities(eta + self.offset) < 5e-4) & (self._shares == 0)
        baseline = lacks[:, [self.family.baseline]]
        return self.family.by_row(np.where(self._indicators, baseline, lacks))

    def as_contrasts(self, design: Array) -> Array:
        """Each against the subject's own class. That class's row is the baseline against it."""
        own = self.family.by_row(self._indicators).reshape(-1, self.family.width, 1)
        blocks = design.reshape(*own.shape[:2], design.shape[1])
        return (blocks * ~own - own.mT @ blocks).reshape(design.shape)

    def residuals(self, kind: str, eta: Array) -> Array:
        """(subjects, classes): those of each class's indicator, as a binary response."""
        chances = self.family.probabilities(eta + self.offset)
        gaps = self._indicators - chances
        if kind == "pearson":
            return gaps / np.sqrt(np.maximum(chances * (1 - chances), _LEAST_CHANCE))
        if kind == "deviance":
            return np.sign(gaps) * np.sqrt(-2 * np.log(np.maximum(1 - np.abs(gaps), _LEAST_CHANCE)))
        return gaps if kind == "response" else super().residuals(kind, eta)

    def drawn(self, eta: Array, scale: float, rng: np.random.Generator) -> Self:
        if self.free_variance:
            raise cannot_draw(self.family)
        indicators = rng.multinomial(1, self.family.probabilities(eta + self.offset))
        return replace(self, y=1.0 * self.family.by_row(indicators))

    def bias_adjusted(self, hat_values: Array, eta: Array) -> Self:
        classes = len(self.family.levels)
        each = hat_values.reshape(-1, self.family.width).mean(axis=1, keepdims=True) / classes
        return self._with_added(np.repeat(each / 2, classes, axis=1))

    def readjusted(self, adjusted: Likelihood, eta: Array, spread: Array) -> Self:
        """Each class of each subject gains half of its leverage, as Poisson counts would."""
        chances, width = self.family.probabilities(eta + self.offset), self.family.width
        spread = np.insert(spread.reshape(len(chances), width, -1), self.family.baseline, 0.0, 1)
        spread -= chances[:, None] @ spread
        return self._with_added(self.weights[::width, None] * chances * np.sum(spread**2, 2) / 2)

    def _with_added(self, added: Array) -> Self:
        counts = self.weights[:: self.family.width, None] * self._shares + added
        totals = counts.sum(axis=1, keepdims=True)
        growth = totals.repeat(self.family.width) / self.weights
        return replace(self, y=self.family.by_row(counts / totals), trials=self.trials * growth)

    @cached_property
    def _shares(self) -> Array:
        """Those of the classes in each subject. Only bias reduction makes them fractions."""
        return self.family.by_class(self.y, 1.0)

    @cached_property
    def _indicators(self) -> Array:
        return np.equal.outer(self._shares.argmax(axis=1), range(len(self.family.levels)))

    def _logs(self, eta: Array) -> Array:
        return np.asarray(special.log_softmax(self.family.log_odds(eta + self.offset), axis=1))


class _BlockWeight(Weight):
    """For each subject, its count times diag(p) - pp', where p leaves the baseline's p0 out.

    With s the square roots of p, that has the root (I - ss' / (1 + sqrt(p0))) diag(s).
    """

    def __init__(self, chances: Array, baseline: int, counts: Array) -> None:
        self._p, self._p0 = np.delete(chances, baseline, axis=1), chances[:, baseline]
        self._counts, self._s = counts, np.sqrt(self._p)[..., None]
        self._scales = self._s * np.sqrt(counts)[:, None, None]
        # 1 - p, as the sum of the other classes' chances, which does not round to zero.
        self._rest = np.delete(chances @ (1 - np.eye(chances.shape[1])), baseline, axis=1)

    @cached_property
    def diagonal(self) -> Array:
        return (self._counts[:, None] * self._p * self._rest).ravel()

    def root(self, matrix: Array) -> Array:
        shrunk = self._along_s(self._blocks(matrix) * self._scales, -1 / (1 + np.sqrt(self._p0)))
        return shrunk.reshape(matrix.shape)

    def root_transposed(self, matrix: Array) -> Array:
        shrunk = self._along_s(self._blocks(matrix), -1 / (1 + np.sqrt(self._p0)))
        return (shrunk * self._scales).reshape(matrix.shape)

    def whitened(self, score: Array) -> Array:
        scaled = self._blocks(score) / np.where(self._scales > 0, self._scales, 1.0)
        return self._along_s(scaled, 1 / (self._p0 + np.sqrt(self._p0))).reshape(score.shape)

    def gram(self, design: Array) -> Array:
        """Most columns belong to one class, and their products need only that class's rows."""
        blocks, width = self._blocks(design), self._p.shape[1]
        used = np.asarray(blocks.any(axis=0))
        shared = used.sum(axis=0) > 1
        result = np.zeros((design.shape[1],) * 2)
        result[:, shared] = design.T @ self.times(design[:, shared])
        result[shared] = result[:, shared].T
        columns = [np.flatnonzero(own & ~shared) for own in used]
        parts = [blocks[:, k].take(own, axis=1) for k, own in enumerate(columns)]
        for k, own in enumerate(columns):
            result[np.ix_(own, own)] = gram(parts[k], self.diagonal[k::width])
            parts[k] *= (np.sqrt(self._counts) * self._p[:, k])[:, None]
        for j, k in combinations(range(width), 2):
            result[np.ix_(columns[j], columns[k])] = block = -(parts[j].T @ parts[k])
            result[np.ix_(columns[k], columns[j])] = block.T
        return result

    def squares(self, design: Array) -> Array:
        blocks = self._blocks(design)
        shared = blocks.any(axis=0).sum(axis=0) > 1
        if design.ndim == 1 or shared.all():
            return super().squares(design)
        squares = np.einsum("n,nk,nk->k", self.diagonal, design, design)
        squares[shared] = super().squares(design[:, shared])
        return squares

    def sparse_gram(self, design: Any) -> Gram:
        n, width = self._p.shape
        blocks = -np.einsum("n,nj,nk->njk", self._counts, self._p, self._p)
        blocks[:, range(width), range(width)] = self.diagonal.reshape(n, width)
        whole = sparse.bsr_array((blocks, np.arange(n), np.arange(n + 1))).tocsr()
        return Gram(design.T @ (whole @ design))

    def _blocks(self, matrix: Array) -> Array:
        """(subjects, classes, columns)."""
        return matrix.reshape(*self._p.shape, matrix.size // self._p.size)

    def _along_s(self, blocks: Array, factors: Array) -> Array:
        """I + factor ss', times each subject's block."""
        return blocks + (factors[:, None, None] * self._s) * (self._s.mT @ blocks)
