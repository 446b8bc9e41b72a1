"""The uncertainty of a full-rank ridge term, without anything of size voxels x voxels.

The data inform only the span of the arrays. Outside it the penalty's prior is left as it was.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from math import prod
from typing import Any, NoReturn

import numpy as np

from tensorglm._arrays.passes.gram import products
from tensorglm._arrays.passes.spans import Span
from tensorglm._fitting import Solution
from tensorglm._inference.assumptions import Assumptions
from tensorglm._inference.covariance import Covariance
from tensorglm._multilinear import expand, project, unit_columns
from tensorglm._runtime import progress_bar
from tensorglm._structures import Structure, SymmetricFull
from tensorglm._types import Array, Shape
from tensorglm.errors import NoDataError

#: An iterative solve's standard errors come from this many draws, and so err by about 5%.
DRAWS = 200
_DRAW_VALUES = 2**23


class Subspace:
    """B is a span's expansion of some coordinates, plus noise of variance `prior` outside it.

    Both are in the coordinates that the penalty acts on, which `matrices` take to the term's own.
    """

    #: How many of the last coordinates are independent draws, of variance 1.
    n_draws = 0
    #: If B is symmetric, and the noise therefore too.
    _symmetric: SymmetricFull | None = None

    def __init__(self, span: Span, prior: float, structure: Structure) -> None:
        self._symmetric = structure if isinstance(structure, SymmetricFull) else None
        self._span, self.prior, self.matrices = span, prior, span.arrays.matrices or ()
        self.shape: Shape = span.arrays.shape
        self.size = span.size + self.n_draws

    def arrays(self, rows: Array) -> Array:
        """From (m, size) coordinates to (m, *shape) changes in B."""
        return expand(self._expand(rows), self.matrices)

    def split(self, gradients: Array) -> tuple[Array, Array]:
        """Of (m, voxels) gradients: their coordinates, and a root of the prior's part of them."""
        gradients = self._allowed(project(gradients.reshape(-1, *self.shape), self.matrices))
        coordinates = self._reduce(gradients)
        if not self.prior:
            return coordinates, coordinates[:, :0]
        rest = (gradients - self._expand(coordinates)).reshape(len(gradients), -1)
        return coordinates, np.sqrt(self.prior) * rest

    def beyond_prior(self, root: Array) -> tuple[Array, Array]:
        """Rows and weights whose weighted squares add to a voxel's `prior_variances`."""
        if not self.prior:
            return root, np.ones(len(root))
        weights, rows = np.linalg.eigh(root.T @ root - self.prior * np.eye(self.size))
        kept = np.abs(weights) > 1e-12 * self.prior
        return rows.T[kept], weights[kept]

    def prior_variances(self, bases: Sequence[Array | None]) -> Array:
        """Of B's entries after one more matrix on each mode, had there been no data."""
        matrices = []
        for mode, basis in enumerate(bases):
            own = self.matrices[mode] if self.matrices else None
            matrices.append(own if basis is None else basis if own is None else basis @ own)
        pairs = list(zip(matrices, self.shape, strict=True))
        modes = [np.ones(length) if m is None else _row_squares(m) for m, length in pairs]
        variances = self.prior * reduce(np.multiply.outer, modes)
        if self._symmetric is None:
            return variances
        # An entry is half of itself and half of its mirror, with which it may correlate.
        matrix, length = pairs[self._symmetric.tied[0]]
        rows = np.eye(length) if matrix is None else unit_columns(np.asarray(matrix).T)[0].T
        shared = (rows @ rows.T) ** 2 * (1 if self._symmetric.diagonal else -1)
        others = [mode for mode in range(len(modes)) if mode not in self._symmetric.tied]
        return variances * np.expand_dims((1 + shared) / 2, others)

    def drawn(self, rows: Array, rng: np.random.Generator) -> Array:
        """`arrays`, with a draw of the noise outside the span added to each."""
        if not self.prior:
            return self.arrays(rows)
        noise = np.sqrt(self.prior) * self._allowed(rng.standard_normal((len(rows), *self.shape)))
        return expand(noise + self._expand(rows - self._reduce(noise)), self.matrices)

    def _allowed(self, batch: Array) -> Array:
        """The part of each of a batch of arrays that B could have."""
        if (structure := self._symmetric) is None:
            return batch
        flat = batch.reshape(len(batch), -1)
        return ((flat + flat[:, structure.mirrors]) * (structure.used / 2)).reshape(batch.shape)

    def _expand(self, rows: Array) -> Array:
        return self._span.expand(rows) if len(rows) else np.zeros((0, *self.shape))

    def _reduce(self, batch: Array) -> Array:
        return self._span.reduce(batch)


def _row_squares(matrix: Any) -> Array:
    return np.square(matrix).sum(axis=1) if isinstance(matrix, np.ndarray) else matrix.row_squares()


class _DrawnSubspace(Subspace):
    """An iterative solve's span, and draws of the posterior's part outside it, made when needed."""

    n_draws = DRAWS

    def __init__(self, solution: Solution, index: int, span: Span, scale: float) -> None:
        super().__init__(span, 0.0, solution.problem.terms[index].structure)
        self._solution, self._index, self._scale = solution, index, scale

    def _expand(self, rows: Array) -> Array:
        inside, draws = np.split(rows, [self._span.size], axis=1)
        arrays = super()._expand(inside)
        return arrays + (draws @ self._draws).reshape(arrays.shape) if draws.any() else arrays

    def _reduce(self, batch: Array) -> Array:
        return np.hstack([super()._reduce(batch), batch.reshape(len(batch), -1) @ self._draws.T])

    @cached_property
    def _draws(self) -> Array:
        rng, step = np.random.default_rng(0), max(8, _DRAW_VALUES // prod(self.shape))
        counts = [min(step, DRAWS - start) for start in range(0, DRAWS, step)]
        return np.vstack([self._solved(rng, n) for n in counts]) * np.sqrt(self._scale / DRAWS)

    def _solved(self, rng: np.random.Generator, count: int) -> Array:
        """Solve for noise with the information as its covariance, by conjugate gradients.

        Whatever the span and the other coordinates can explain is projected out at each step,
        since their covariance is known exactly.
        """
        iterate, problem, index = self._solution.iterate, self._solution.problem, self._index
        root, weight = self._solution.information.root, iterate.working.weight
        design, part, term = iterate.design, iterate.term_slices[index], problem.terms[index]
        ridges, span = iterate.penalty_model.upper, self._span

        def flat(arrays: Array) -> Array:
            return arrays.reshape(count, -1)

        def unexplained(scores: Array, inside: Array | float, own: Array) -> tuple[Array, Array]:
            explained = root @ (root.T @ (design.T @ scores + inside))
            left = own + flat(
                problem.score_arrays(index, scores - weight.times(design @ explained))
            )
            return left - flat(span.expand(span.reduce(left))), explained[part].T

        noise = weight.root_transposed(rng.standard_normal((len(weight.root(iterate.eta)), count)))
        inside = np.sqrt(ridges)[:, None] * rng.standard_normal((len(ridges), count))
        own = np.sqrt(ridges[part][0]) * rng.standard_normal((count, prod(self.shape)))
        own = self._allowed(own)
        direction = residual = unexplained(noise, inside, own)[0]
        total, first = np.zeros_like(residual), np.square(residual).sum(axis=1)
        lengths = first
        with progress_bar("Drawing standard errors") as advance:
            while (lengths > 1e-4 * first).any():
                eta = problem.centred(
                    index, products(term.arrays, direction.reshape(-1, *self.shape))
                )
                product, within = unexplained(weight.times(eta), 0.0, ridges[part][0] * direction)
                steps = (lengths / np.sum(direction * product, axis=1))[:, None]
                total += steps * (direction - flat(span.expand(within)))
                residual, before = residual - steps * product, lengths
                lengths = np.square(residual).sum(axis=1)
                direction = residual + (lengths / before)[:, None] * direction
                advance()
        return total


class StoredSpan(Subspace):
    """A span as a file keeps it: orthonormal `directions`, (size, *shape), and no subject."""

    def __init__(
        self, directions: Array, prior: float, matrices: Sequence[Array], structure: Structure
    ) -> None:
        self._symmetric = structure if isinstance(structure, SymmetricFull) else None
        self.directions, self.prior = directions, prior
        self.matrices = tuple(map(np.asarray, matrices))
        self.size, self.shape = len(directions), directions.shape[1:]

    def _expand(self, rows: Array) -> Array:
        return np.tensordot(rows, self.directions, 1)

    def _reduce(self, batch: Array) -> Array:
        return batch.reshape(len(batch), -1) @ self.directions.reshape(self.size, -1).T


class StoredErrors(Subspace):
    """What a file keeps of a term whose covariance is too large or too revealing.

    `of_entries` has the shape of B at full rank, and otherwise one value for each parameter.
    """

    def __init__(self, of_entries: Array, of_voxels: Array) -> None:
        self.of_entries, self.of_voxels = of_entries, of_voxels
        self.size, self.prior, self.matrices, self.shape = 0, 0.0, (), of_entries.shape

    def _expand(self, rows: Array) -> NoReturn:
        raise NoDataError(
            "This needs a tensor term's covariance. The file holds only its standard errors, as it "
            "is shareable or the term is too large to save. Fit the model again where the data are."
        )

    def _reduce(self, batch: Array) -> NoReturn:
        self._expand(batch)

    def split(self, gradients: Array) -> NoReturn:
        self._expand(gradients)

    def drawn(self, rows: Array, rng: np.random.Generator) -> NoReturn:
        self._expand(rows)

    def beyond_prior(self, root: Array) -> NoReturn:
        self._expand(root)


def subspace_of(solution: Solution, index: int, assumptions: Assumptions) -> Subspace | None:
    term = solution.problem.terms[index]
    if (span := term.span_in_use) is None:
        return None
    scale = assumptions.prior_scale(solution)
    if span.probes is not None:
        return _DrawnSubspace(solution, index, span, scale)
    ridge = solution.problem.likelihood.n * term.penalty._strength
    return Subspace(span, scale / ridge, term.structure)


def listed(
    covariance: Covariance,
    parts: Sequence[slice],
    subspaces: Sequence[Subspace | None],
    structures: Sequence[Structure],
) -> tuple[Covariance, list[Subspace | None]]:
    """What `written_out` holds, in less room: each span as the covariance's principal directions.

    A span's own directions would not do, because the first of them is one subject's array.
    """
    root, null, stored = covariance.root.copy(), covariance.null.copy(), list(subspaces)
    for index, (part, subspace) in enumerate(zip(parts[1:], subspaces, strict=True)):
        if subspace is not None:
            turn = np.linalg.eigh(root[:, part].T @ root[:, part])[1]
            root[:, part], null[:, part] = root[:, part] @ turn, null[:, part] @ turn
            stored[index] = StoredSpan(
                subspace._expand(turn.T), subspace.prior, subspace.matrices, structures[index]
            )
    return Covariance(np.linalg.qr(root).R, null), stored


def written_out(
    covariance: Covariance, parts: Sequence[slice], subspaces: Sequence[Subspace | None]
) -> Covariance:
    """With a column for each entry, and no more rows than columns."""
    root, null = covariance.root, covariance.null
    for part, subspace in reversed(list(zip(parts[1:], subspaces, strict=True))):
        if subspace is None:
            continue
        size, voxels, sd = subspace.size, prod(subspace.shape), np.sqrt(subspace.prior)
        directions = subspace._expand(np.eye(size)).reshape(size, voxels)
        columns = slice(part.start, part.start + voxels)
        root, null = (
            np.hstack([m[:, : part.start], m[:, part] @ directions, m[:, part.stop :]])
            for m in (root, null)
        )
        if sd:
            # Rows turned along the span share theirs with the prior, which is orthogonal to it.
            root[-size:, columns] -= sd * directions
            turned = directions.T @ root[-size:]
            if subspace._symmetric is None:
                turned[np.arange(voxels), np.arange(columns.start, columns.stop)] += sd
            else:
                turned[:, columns] += sd * subspace._allowed(np.eye(voxels))
            root = np.vstack([turned, root[:-size]])
        for rows in (root, null) if subspace.matrices else ():
            arrays = expand(rows[:, columns].reshape(len(rows), *subspace.shape), subspace.matrices)
            rows[:, columns] = arrays.reshape(len(rows), voxels)
    return Covariance(root, null)
