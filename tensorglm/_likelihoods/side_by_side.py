"""Two studies as one likelihood, in which each estimates its own parameters, such as thresholds."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from tensorglm._likelihoods.base import Likelihood, Working
from tensorglm._likelihoods.weight import Gram, Weight
from tensorglm._types import Array


@dataclass(frozen=True, eq=False)
class SideBySide(Likelihood):
    """The first study's rows, and then the second's."""

    studies: tuple[Likelihood, Likelihood]

    @classmethod
    def of(cls, one: Likelihood, other: Likelihood) -> "SideBySide":
        columns = {name: np.append(own, other._columns[name]) for name, own in one._columns.items()}
        return cls(one.family, **columns, studies=(one, other))

    def working(self, eta: Array) -> Working:
        one, other = (study.working(part) for study, part in self._pairs(eta))
        weight = _BlockDiagonal(one.weight, other.weight)
        return Working(one.deviance + other.deviance, np.append(one.score, other.score), weight)

    def loglike(self, eta: Array, scale: float) -> float:
        return sum(study.loglike(part, scale) for study, part in self._pairs(eta))

    def perfectly_fitted(self, eta: Array) -> Array:
        return np.concatenate([study.perfectly_fitted(part) for study, part in self._pairs(eta)])

    @property
    def free_variance(self) -> bool:
        return self.studies[0].free_variance

    def by_subject(self) -> Self:
        return replace(self, studies=(self.studies[0].by_subject(), self.studies[1].by_subject()))

    def _pairs(self, eta: Array) -> list[tuple[Likelihood, Array]]:
        return list(zip(self.studies, np.split(eta, [len(self.studies[0])]), strict=True))


class _BlockDiagonal(Weight):
    """Of two weights whose roots are square."""

    def __init__(self, first: Weight, second: Weight) -> None:
        self._first, self._second, self._cut = first, second, len(first.diagonal)

    @property
    def diagonal(self) -> Array:
        return np.append(self._first.diagonal, self._second.diagonal)

    def root(self, matrix: Array) -> Array:
        first, second = np.split(matrix, [self._cut])
        return np.concatenate([self._first.root(first), self._second.root(second)])

    def root_transposed(self, matrix: Array) -> Array:
        first, second = np.split(matrix, [self._cut])
        parts = self._first.root_transposed(first), self._second.root_transposed(second)
        return np.concatenate(parts)

    def whitened(self, score: Array) -> Array:
        first, second = np.split(score, [self._cut])
        return np.append(self._first.whitened(first), self._second.whitened(second))

    def sparse_gram(self, design: Any) -> Gram:
        first = self._first.sparse_gram(design[: self._cut])
        second = self._second.sparse_gram(design[self._cut :])
        less = [each.less for each in (first, second) if each.less is not None]
        return Gram(first.matrix + second.matrix, np.hstack(less) if less else None)
