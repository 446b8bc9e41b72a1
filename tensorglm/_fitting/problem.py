"""What is to be fitted, as arrays: a likelihood and a tuple of blocks."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from tensorglm._fitting.blocks import Block, Covariates, Term
from tensorglm._fitting.random_effects import RandomEffect, eliminated
from tensorglm._likelihoods import Likelihood
from tensorglm._types import Array

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the deviance plus the blocks' penalties.

    Attributes
    ----------
    response : the likelihood, given what all the blocks add to the predictor.
    blocks : the covariates, and then any tensor terms and random effects.
    restricted : the blocks' variances maximise the restricted likelihood, and not the plain one.
    """

    response: Likelihood
    blocks: tuple[Block, ...]
    restricted: bool = True

    def __post_init__(self) -> None:
        if self.response.family.absorbs_intercept and not self.covariates.beside_intercept:
            object.__setattr__(self, "blocks", (self.covariates.centred(), *self.blocks[1:]))

    @property
    def covariates(self) -> Covariates:
        assert isinstance(self.blocks[0], Covariates)
        return self.blocks[0]

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        return tuple(block for block in self.blocks if isinstance(block, Term))

    @cached_property
    def random(self) -> tuple[RandomEffect, ...]:
        return tuple(block for block in self.blocks if isinstance(block, RandomEffect))

    @cached_property
    def likelihood(self) -> Likelihood:
        """Of the covariates' and terms' predictor, with the sparse blocks solved for."""
        return eliminated(self.response, self.random)

    @property
    def linear(self) -> bool:
        return all(term.structure.linear for term in self.terms)

    @property
    def penalised(self) -> bool:
        """Does a penalty shrink any of the coefficients that are reported?"""
        return any(block.penalised for block in (self.covariates, *self.terms))

    @property
    def ordinary(self) -> bool:
        """Is it an ordinary GLM, in which no rank or penalty could be wrong?"""
        return self.linear and not self.penalised

    @property
    def unpenalised_size(self) -> int:
        return sum(block.unpenalised_size for block in self.blocks)

    @property
    def n_variances(self) -> int:
        return sum(block.n_variances for block in self.blocks)

    # Products with the arrays

    @cached_property
    def shares(self) -> list[Array]:
        """For each term, the subjects' weights in the mean array that it is centred on.

        Centring keeps a large mean from swamping the design. It only moves the covariates'
        coefficients when they span the multiplier; otherwise the weights are zero.
        """
        result = []
        for term in self.terms:
            weights = self.response.freq_weights * term.multiplier**2
            centred = weights.any() and self.covariates.free.spans(term.multiplier)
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

    # Changed problems

    def with_blocks(self, blocks: Iterable[Block]) -> "Problem":
        problem = replace(self, blocks=tuple(blocks))
        if problem.random == self.random:
            # It holds factors of the sparse blocks, and fits are compared by its identity.
            vars(problem)["likelihood"] = self.likelihood
        return problem

    def with_response(self, response: Likelihood) -> "Problem":
        return self if response is self.response else replace(self, response=response)

    def with_covariates(self, covariates: Covariates) -> "Problem":
        return self.with_blocks([covariates, *self.blocks[1:]])

    def with_terms(self, terms: Sequence[Term]) -> "Problem":
        return self.with_blocks([self.covariates, *terms, *self.random])

    def with_term(self, index: int, term: Term | None) -> "Problem":
        """The problem with one term replaced, or dropped."""
        middle = [] if term is None else [term]
        return self.with_terms([*self.terms[:index], *middle, *self.terms[index + 1 :]])

    def changed(self, index: int, **changes: Any) -> "Problem":
        """The problem with some fields of one term replaced."""
        return self.with_term(index, replace(self.terms[index], **changes))

    def alike(self, index: int) -> list[int]:
        """The positions of a term and of its copies for the other classes."""
        stem = self.terms[index].stem
        return [i for i, term in enumerate(self.terms) if term.stem == stem] if stem else [index]

    def leaders(self, wanted: Callable[[Term], Any]) -> list[int]:
        """The position of each `wanted` term, or of the first among those that are `alike`."""
        return [i for i, term in enumerate(self.terms) if wanted(term) and self.alike(i)[0] == i]

    def changed_alike(self, index: int, **changes: Any) -> "Problem":
        own = self.alike(index)
        terms = enumerate(self.terms)
        return self.with_terms(
            [replace(term, **changes) if i in own else term for i, term in terms]
        )

    def for_all_alike(self, found: Mapping[int, T]) -> dict[int, T]:
        """What was found for some `leaders`, under the position of each term that it holds for."""
        return {other: value for index, value in found.items() for other in self.alike(index)}

    def with_dispersion_fitted(self, eta: Array) -> "Problem":
        """Fitted effects would hide some of a dispersion, so REML takes it with any variances."""
        if self.n_variances:
            return self
        return self.with_response(self.response.with_dispersion_fitted(eta))

    def with_dispersion_fixed(self) -> "Problem":
        if self.n_variances:
            return self
        return self.with_response(self.response.with_dispersion_fixed())

    def unrestricted(self) -> "Problem":
        """With any variances to be estimated by maximum likelihood."""
        return replace(self, restricted=False) if self.n_variances else self

    def drawn(self, eta: Array, scale: float, rng: np.random.Generator) -> Likelihood:
        """A new response about the predictor of the covariates and terms, with new effects."""
        for block in self.random:
            eta = eta + np.sqrt(scale) * block.drawn(rng)
        return self.response.drawn(eta, scale, rng)

    def by_subject(self) -> "Problem":
        """With a weight whose whitened rows still stand for the subjects."""
        return self.with_response(self.response.by_subject())

    def take(self, rows: Array) -> "Problem":
        blocks = tuple(block.take(rows) for block in self.blocks)
        return replace(self, response=self.response.take(rows), blocks=blocks)
