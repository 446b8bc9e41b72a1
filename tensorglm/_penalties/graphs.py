"""Smoothing along a mode whose neighbours form a graph, such as sensors or a cortical mesh.

The graph's Laplacian L takes the place of D'D, which is the Laplacian of a line.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import eigsh

from tensorglm._likelihoods.weight import SparseCholesky
from tensorglm._limits import MAX_VOXELS, require_memory
from tensorglm._types import Array
from tensorglm.errors import InputError


@dataclass(frozen=True, eq=False)
class Graph:
    """`edges` is (3, m): each pair's lower and higher position, and its weight.

    A `mode` of None stands for the one that has as many positions as the graph.
    """

    mode: int | None
    size: int
    edges: Array

    def __eq__(self, other: object) -> bool:
        alike = isinstance(other, Graph) and (self.mode, self.size) == (other.mode, other.size)
        return alike and np.array_equal(self.edges, vars(other)["edges"])

    def __hash__(self) -> int:
        return hash((self.mode, self.size))

    def __repr__(self) -> str:
        where = "" if self.mode is None else f"mode {self.mode}: "
        return f"<{where}{self.size:,} nodes, {self.edges.shape[1]:,} edges>"

    @classmethod
    def of(cls, mode: Any, matrix: Any) -> "Graph":
        """From weights between positions. The diagonal is ignored."""
        if not (mode is None or isinstance(mode, Integral)):
            raise InputError(f"smooth: the keys of adjacency are modes, from 0, not {mode!r}.")
        try:
            weights = sparse.csr_array(matrix, dtype=float)
        except (TypeError, ValueError):
            weights = sparse.csr_array((0, 1))
        if weights.ndim != 2 or weights.shape[0] != weights.shape[1]:
            raise InputError(
                "smooth: adjacency must be a square matrix of numbers, or a dict from modes to "
                "such matrices. Of what MNE's find_ch_adjacency returns, give the first part."
            )
        if not np.all((weights.data >= 0) & np.isfinite(weights.data)):
            raise InputError("smooth: the entries of adjacency must be finite and at least 0.")
        if weights.nnz and abs(weights - weights.T).max() > 1e-8 * weights.max():
            raise InputError(
                "smooth: adjacency must be symmetric. If it lists each pair once, or nearest "
                "neighbours, give A + A.T."
            )
        upper = sparse.triu(weights, 1, "csr")
        upper.eliminate_zeros()
        if not upper.nnz:
            raise InputError("smooth: adjacency joins no two positions. Use ridge() for that.")
        upper = upper.sorted_indices().tocoo()
        edges = np.array([upper.row, upper.col, upper.data], float)
        return cls(None if mode is None else int(mode), weights.shape[0], edges)

    @classmethod
    def from_saved(cls, mode: Any, size: Any, edges: Any) -> "Graph":
        if not (isinstance(size, int) and 0 < size <= MAX_VOXELS and np.shape(edges)[:-1] == (3,)):
            raise ValueError("a penalty's graph is not one")
        upper = sparse.coo_array((edges[2], edges[:2].astype(int)), (size, size))
        return cls.of(mode, upper + upper.T)

    @cached_property
    def laplacian(self) -> Any:
        upper = sparse.csr_array((self.edges[2], self.edges[:2].astype(int)), (self.size,) * 2)
        return sparse.csr_array(csgraph.laplacian(upper + upper.T))

    @cached_property
    def least_roughness(self) -> float:
        """That of the slowest wave on the largest connected part, after the constant."""
        parts = csgraph.connected_components(self.laplacian, directed=False)[1]
        kept = np.flatnonzero(parts == np.bincount(parts).argmax())
        laplacian = self.laplacian[kept][:, kept]
        if len(kept) < 100:
            return float(np.linalg.eigvalsh(laplacian.toarray())[1])
        start, shift = np.sin(np.arange(len(kept))), -1e-8 * laplacian.diagonal().mean()
        values = eigsh(laplacian.tocsc(), 2, sigma=shift, v0=start, return_eigenvectors=False)
        return float(values.max())


def graphs_of(adjacency: Any) -> tuple[Graph, ...]:
    """From the argument of `smooth`, or from the list that a saved model holds."""
    if isinstance(adjacency, Mapping):
        return tuple(Graph.of(mode, matrix) for mode, matrix in adjacency.items())
    if isinstance(adjacency, list) and all(isinstance(each, dict) for each in adjacency):
        return tuple(Graph.from_saved(**each) for each in adjacency)
    return () if adjacency is None else (Graph.of(None, adjacency),)


def by_mode(graphs: tuple[Graph, ...], lengths: list[int]) -> dict[int, Graph]:
    """The graphs of arrays whose modes have these lengths."""
    found = {}
    for graph in graphs:
        fitting = [mode for mode, length in enumerate(lengths) if length == graph.size]
        if graph.mode is None and len(fitting) > 1:
            raise InputError(
                f"smooth: modes {fitting} all have {graph.size:,} positions. Say which of them "
                f"the neighbours are for, as in adjacency={{{fitting[0]}: matrix}}."
            )
        if not fitting or graph.mode not in (None, *fitting):
            mode = "any mode" if graph.mode is None else f"mode {graph.mode}"
            raise InputError(
                f"smooth: adjacency has {graph.size:,} rows, which is not the length of {mode} "
                f"of one subject's array, whose shape is {tuple(lengths)}."
            )
        found[fitting[0] if graph.mode is None else graph.mode] = graph
    return found


class InverseRoot:
    """A matrix M with MM' = (I + length L)^-1, for a graph that is too large to write it out.

    It is the inverse of a sparse Cholesky factor's transpose, and has what is asked of an array.
    """

    def __init__(self, factor: SparseCholesky, size: int, transposed: bool = False) -> None:
        self._factor, self._transposed, self.shape = factor, transposed, (size, size)

    @classmethod
    def of(cls, graph: Graph, length: float) -> "InverseRoot":
        return cls(SparseCholesky(length * graph.laplacian), graph.size)

    @property
    def T(self) -> "InverseRoot":
        return InverseRoot(self._factor, self.shape[0], not self._transposed)

    def __matmul__(self, right: Array) -> Array:
        rows = np.moveaxis(right, max(right.ndim - 2, 0), 0)
        solve = self._factor.lower if self._transposed else self._factor.upper
        solved = solve(np.asarray(rows, float).reshape(len(rows), -1)).reshape(rows.shape)
        return np.moveaxis(solved, 0, max(right.ndim - 2, 0))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        what = f"Smoothing a mode of length {self.shape[0]:,} in this model"
        require_memory(48.0 * self.shape[0] ** 2, what, "Use ranks='full', or a basis.")
        return self @ np.eye(self.shape[0])

    def tobytes(self) -> bytes:
        """Equal for two of these that are the same matrix."""
        return (self @ np.sin(np.arange(self.shape[0]))).tobytes()

    def row_squares(self) -> Array:
        """The diagonal of MM'."""
        return self._factor.inverse_diagonal
