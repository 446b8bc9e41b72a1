"""What is to be fitted, as arrays: a likelihood, covariates and tensor terms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._arrays.passes.spans import Span
from tensorglm._likelihoods import Likelihood
from tensorglm._penalties import NO_PENALTY, Penalty
from tensorglm._structures import Chart, Full, Point, SpanChart, Structure
from tensorglm._types import Array


class Covariates:
    """The ordinary columns, and the orthonormal basis of them that the solvers work in.

    Attributes
    ----------
    basis : (n, rank)
    to_params : (q, rank), from the basis's coefficients to the columns' shortest ones.
    null : (q, q - rank), the combinations of coefficients that no data could determine.
    """

    def __init__(self, matrix: Array, beside_intercept: bool = False) -> None:
        """`beside_intercept` centres the basis, for a likelihood that has one of its own."""
        self.matrix, self.beside_intercept = matrix, beside_intercept
        lengths = np.linalg.norm(matrix, axis=0)
        self.lengths = np.where(lengths > 0, lengths, 1.0)
        if beside_intercept:
            matrix = matrix - matrix.mean(axis=0)
        wide = matrix.shape[0] < matrix.shape[1]
        left, sizes, right = np.linalg.svd(matrix / self.lengths, full_matrices=wide)
        self.rank = int(np.sum(sizes > 1e-11))
        self.basis = left[:, : self.rank]
        self.null = (right[self.rank :] / self.lengths).T
        self.to_params = (right[: self.rank] / self.lengths).T / sizes[: self.rank]
        if self.null.size:
            idle = np.linalg.qr(self.null)[0]
            self.to_params -= idle @ (idle.T @ self.to_params)

    def spans(self, columns: Array) -> bool:
        rest = columns - columns.mean(axis=0) if self.beside_intercept else columns
        rest = rest - self.basis @ (self.basis.T @ rest)
        return bool(np.all(np.linalg.norm(rest, axis=0) <= 1e-9 * np.linalg.norm(columns, axis=0)))


@dataclass(frozen=True, eq=False)
class Term:
    """One tensor term. It adds multiplier_i <B, X_i> to the linear predictor."""

    name: str
    arrays: Contractor
    structure: Structure
    multiplier: Array
    penalty: Penalty = NO_PENALTY
    #: The ranks are to be, or were, chosen from the data.
    selected: bool = False
    #: If they are chosen by held-out prediction: the structure at one rank in each mode, or "full".
    candidates: Callable[[Any], Structure] | None = None
    #: From training rows to every row's arrays as learned from them, if anything is learned.
    relearn: Callable[[Array], Contractor] | None = None
    #: The directions that a full-rank ridge is solved in, if not the voxels themselves.
    span: Span | None = None

    @property
    def quadratic(self) -> bool:
        return self.penalty._quadratic

    @property
    def unpenalised_size(self) -> int:
        return 0 if self.penalty else self.structure.size

    @property
    def grows(self) -> bool:
        """Is it started a few components at a time? A penalty would change what each adds."""
        return self.structure.grows and self.structure.ranks[0] > 1 and not self.penalty

    @property
    def truncates_closely(self) -> bool:
        """Does truncating a good array give a good value? Truncation knows of no penalty."""
        return self.structure.truncates_closely and not self.penalty

    @property
    def is_full_ridge(self) -> bool:
        return isinstance(self.structure, Full) and bool(self.penalty) and self.quadratic

    @property
    def span_in_use(self) -> Span | None:
        return self.span if self.is_full_ridge else None

    @property
    def probes(self) -> Array | None:
        """Those of an iterative solve; None for an exact one."""
        return None if (span := self.span_in_use) is None else span.probes

    def chart(self, point: Point) -> Chart:
        if (span := self.span_in_use) is not None:
            return SpanChart.at(self.structure, span, point)
        chart = self.structure.chart(point, self.penalty.on, self.quadratic)
        return chart.held_balanced() if self.penalty._levels_off else chart

    def smaller(self) -> dict[Structure | None, float] | None:
        """As the structure's. A penalised term has none, since its components are shrunk."""
        return None if self.penalty else self.structure.smaller()

    def take(self, rows: Array) -> "Term":
        return replace(
            self,
            arrays=self.arrays.take(rows),
            multiplier=self.multiplier[rows],
            relearn=self.relearn and partial(_relearned_within, self.relearn, rows),
            span=self.span and self.span.take(rows),
        )

    def relearned(self, train: Array) -> "Term":
        """With whatever is learned from the arrays learned from these rows alone."""
        return (
            self if self.relearn is None else replace(self, arrays=self.relearn(train), span=None)
        )


def _relearned_within(
    relearn: Callable[[Array], Contractor], rows: Array, train: Array
) -> Contractor:
    return relearn(rows[train]).take(rows)


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the deviance plus 2 n times the penalties."""

    likelihood: Likelihood
    covariates: Covariates
    terms: tuple[Term, ...] = ()

    def __post_init__(self) -> None:
        if self.likelihood.family.absorbs_intercept and not self.covariates.beside_intercept:
            object.__setattr__(self, "covariates", Covariates(self.covariates.matrix, True))

    @property
    def linear(self) -> bool:
        return all(term.structure.linear for term in self.terms)

    @property
    def penalised(self) -> bool:
        return any(term.penalty for term in self.terms)

    @property
    def ordinary(self) -> bool:
        """Is it an ordinary GLM?"""
        return self.linear and not self.penalised

    @property
    def unpenalised_size(self) -> int:
        return self.covariates.rank + sum(term.unpenalised_size for term in self.terms)

    @cached_property
    def shares(self) -> list[Array]:
        """For each term, the subjects' weights in the mean array that it is centred on.

        Centring keeps a large mean from swamping the design. It only moves the covariates'
        coefficients when they span the multiplier; otherwise the weights are zero.
        """
        result = []
        for term in self.terms:
            weights = self.likelihood.freq_weights * term.multiplier**2
            centred = weights.any() and self.covariates.spans(term.multiplier)
            result.append(weights / weights.sum() if centred else 0 * weights)
        return result

    def centred(self, index: int, values: Array, mean: Array | None = None) -> Array:
        """Per-subject products with X, (n, ...), as they enter the predictor. Works in place."""
        if self.shares[index].any():
            values -= self.shares[index] @ values if mean is None else mean
        multiplier = self.terms[index].multiplier
        if (multiplier != 1).any():
            values *= multiplier.reshape(-1, *[1] * (values.ndim - 1))
        return values

    def contribution(self, index: int, coefficients: Array) -> Array:
        """What a dense B adds to the predictor: one pass."""
        return self.centred(index, self.terms[index].arrays.inner(coefficients))

    def score_arrays(self, index: int, scores: Array) -> Array:
        """The gradient with respect to a dense B for each column of row scores: one pass."""
        term = self.terms[index]
        weights = scores * term.multiplier[:, None]
        return term.arrays.weighted_sums(weights - np.outer(self.shares[index], weights.sum(0)))

    def score_array(self, index: int, score: Array) -> Array:
        return self.score_arrays(index, score[:, None])[0]

    def with_terms(self, terms: Sequence[Term]) -> "Problem":
        return replace(self, terms=tuple(terms))

    def with_likelihood(self, likelihood: Likelihood) -> "Problem":
        return replace(self, likelihood=likelihood)

    def changed(self, index: int, **changes: Any) -> "Problem":
        """The problem with some fields of one term replaced."""
        return self.with_term(index, replace(self.terms[index], **changes))

    def with_term(self, index: int, term: Term | None) -> "Problem":
        """The problem with one term replaced, or dropped."""
        middle = [] if term is None else [term]
        return self.with_terms([*self.terms[:index], *middle, *self.terms[index + 1 :]])

    def take(self, rows: Array) -> "Problem":
        return Problem(
            self.likelihood.take(rows),
            Covariates(self.covariates.matrix[rows]),
            tuple(term.take(rows) for term in self.terms),
        )
