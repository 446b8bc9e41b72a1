"""Blocks: the parts of a model, each with a design, a penalty and that penalty's parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._arrays.passes.spans import Span
from tensorglm._penalties import NO_PENALTY, Penalty
from tensorglm._structures import Chart, Full, Point, SpanChart, Structure
from tensorglm._types import Array


class Variances(NamedTuple):
    """A block's variances, in coordinates in which the restricted likelihood is well behaved.

    Attributes
    ----------
    current, start : (m,), where the block is, and where a search for better values should begin.
    bounds : (m, 2).
    sizes : (m,), the number of coefficients that inform each, which its curvature grows with.
    block_at : from coordinates to the block that has those variances.
    """

    current: Array
    start: Array
    bounds: Array
    sizes: Array
    block_at: Callable[[Array], "Block"]


class Block(ABC):
    """A set of coefficients that adds to the linear predictor.

    A quadratic penalty is a normal prior on them. A block whose prior has unknown variances
    offers those to the restricted likelihood, which estimates them for all blocks at once.
    """

    @property
    @abstractmethod
    def unpenalised_size(self) -> int:
        """The number of its directions that no penalty holds."""

    @abstractmethod
    def take(self, rows: Array) -> "Block":
        """The same coefficients and penalty for these rows."""

    @property
    def penalised(self) -> bool:
        return False

    @property
    def n_variances(self) -> int:
        return 0

    def variances(self, weights: Array) -> Variances:
        """For rows with these working weights. Only a block with `n_variances` is asked."""
        raise NotImplementedError

    def reset(self) -> "Block":
        """As it was before its variances were estimated."""
        return self


class Covariates(Block):
    """The ordinary columns, with an orthonormal basis of them.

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

    def take(self, rows: Array) -> "Covariates":
        return Covariates(self.matrix[rows], self.beside_intercept)

    def centred(self) -> "Covariates":
        """As they enter a likelihood that has an intercept of its own."""
        return Covariates(self.matrix, True)

    # As the solvers see them

    @property
    def unpenalised_size(self) -> int:
        return self.free.rank

    @property
    def free(self) -> "Covariates":
        """The columns that have no penalty."""
        return self

    @property
    def design(self) -> Array:
        """(n, size): the basis of the `free` columns, and then the penalised ones."""
        return self.basis

    @property
    def ridge(self) -> Array:
        """(size,): these times the squares of the coordinates are added to the deviance."""
        return np.zeros(self.rank)

    @property
    def penalised_columns(self) -> Array:
        """Their positions in `matrix`, in the order of the design."""
        return np.zeros(0, int)

    @property
    def to_coefficients(self) -> Array:
        """(q, size): from the design's coordinates to the coefficients of `matrix`."""
        return self.to_params

    @property
    def undetermined(self) -> Array:
        """As `null`, without the combinations that a penalty determines."""
        return self.null

    def coordinates(self, column: Array) -> Array:
        """Those in which the design comes closest to a column."""
        return self.basis.T @ column


@dataclass(frozen=True)
class Averaging:
    """What is open in a term that is an average of several kinds of B."""

    #: The modes that have an order, and those that have one unless the arrays speak against it.
    ordered: tuple[int, ...]
    possibly_ordered: tuple[int, ...]
    #: The transforms to try. The term's own arrays have none of them, so that no test depends on
    #: a choice that saw the response.
    transforms: tuple[str, ...]
    #: Entries that are the same in every subject get no coefficient.
    masked: bool


@dataclass(frozen=True, eq=False)
class Term(Block):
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
    averaging: Averaging | None = None
    #: The terms of a multinomial model's classes have this name in common. They get the same ranks
    #: and the same penalty.
    stem: str | None = None

    @property
    def penalised(self) -> bool:
        return bool(self.penalty or self.averaging)

    @property
    def quadratic(self) -> bool:
        return self.penalty._quadratic and not self.averaging

    @property
    def unpenalised_size(self) -> int:
        return 0 if self.penalised else self.structure.size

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
        return None if self.penalised else self.structure.smaller()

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
        if self.relearn is None:
            return self
        return replace(self, arrays=self.relearn(train), span=None)


def _relearned_within(
    relearn: Callable[[Array], Contractor], rows: Array, train: Array
) -> Contractor:
    return relearn(rows[train]).take(rows)
