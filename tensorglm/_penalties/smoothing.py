"""The smoothness penalty: ridge after a change of coordinates."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tensorglm._limits import require_memory
from tensorglm._penalties.base import Penalty, require
from tensorglm._penalties.convex import Ridge
from tensorglm._penalties.graphs import Graph, InverseRoot, by_mode, graphs_of
from tensorglm._types import Array, Shape
from tensorglm.errors import InputError

# By default, the slowest wave along a mode is penalised 1 + this many times as much as a constant.
DEFAULT_ROUGHNESS = 0.05
# A graph with more nodes than this is known only through a sparse factor.
LARGEST_DENSE = 1000


@dataclass(frozen=True, repr=False)
class Smooth(Ridge):
    length: float | None = None
    modes: tuple[int, ...] | None = None
    graphs: tuple[Graph, ...] = ()
    _name = "smooth"
    _targets = ("array",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.length is not None:
            require(self._name, "length", self.length, lambda v: v >= 0, "at least 0")

    def _check(self, shape: Shape) -> None:
        if not all(0 <= mode < len(shape) for mode in self.modes or ()):
            raise InputError(
                f"smooth: modes={self.modes} must count from 0 within one subject's array, which "
                f"has shape {shape}."
            )
        sparse_sizes = {graph.size for graph in self.graphs}
        longest = max((size for size in shape if size not in sparse_sizes), default=0)
        what = f"Smoothing a mode of length {longest:,}"
        require_memory(64.0 * longest**2, what, "Shorten it with a basis, or use ridge().")

    def __repr__(self) -> str:
        plain = Penalty.__repr__(self._with(graphs=()))
        parts = [plain[len("smooth(") : -1], *(f"adjacency={graph!r}" for graph in self.graphs)]
        return f"smooth({', '.join(filter(None, parts))})"

    @property
    def _options(self) -> dict[str, Any]:
        saved = [{"mode": g.mode, "size": g.size, "edges": g.edges} for g in self.graphs]
        return {"length": self.length, "modes": self.modes, "adjacency": saved or None}

    def _coordinates(self, shape: Shape, bases: Sequence[Array | None]) -> tuple[Array, ...]:
        ordered = range(len(shape)) if self.modes is None else self.modes
        pairs = list(zip(shape, bases, strict=True))
        graphs = by_mode(self.graphs, [size if b is None else len(b) for size, b in pairs])
        matrices: list[Any] = []
        for mode, (size, basis) in enumerate(pairs):
            if (graph := graphs.get(mode)) and basis is None and size > LARGEST_DENSE:
                matrices.append(InverseRoot.of(graph, self._length(graph.least_roughness)))
            else:
                basis = np.eye(size) if basis is None else basis
                matrices.append(self._inverse_root(basis, graph, mode in ordered))
        return tuple(matrices)

    def _inverse_root(self, basis: Array, graph: Graph | None, ordered: bool) -> Array:
        """(A' (I + length D'D) A)^(-1/2): differences are taken on the original grid."""
        left, sizes, right = np.linalg.svd(basis, full_matrices=False)
        kept = sizes > 1e-10 * sizes[0]
        if graph is not None:
            roughness, waves = np.linalg.eigh(left[:, kept].T @ (graph.laplacian @ left[:, kept]))
            length = self._length(graph.least_roughness)
        else:
            differences = np.diff(left[:, kept], axis=0)
            roughness, waves = np.linalg.eigh(differences.T @ differences)
            length = (
                self._length(roughness[1] if len(roughness) > 1 else np.inf) if ordered else 0.0
            )
        root = (waves / np.sqrt(1 + length * np.maximum(roughness, 0))) @ waves.T
        return (right[kept].T / sizes[kept]) @ root @ right[kept]

    def _length(self, least_roughness: float) -> float:
        return DEFAULT_ROUGHNESS / least_roughness if self.length is None else self.length


def smooth(
    alpha: float | None = None,
    *,
    length: float | None = None,
    modes: int | Sequence[int] | None = None,
    adjacency: Any = None,
) -> Penalty:
    """Penalise the size of B and its differences between neighbouring voxels.

    The penalty is alpha / 2 times vec(B)' P vec(B), where P is the Kronecker product over modes
    of I + length D'D, and D takes first differences on the original grid.

    Parameters
    ----------
    alpha : float, optional
        The strength, in the data's own units. Left out, it is tuned.
    length : float, optional
        The square of the distance, in voxels, over which B is expected to stay alike. The
        default follows each mode's length, so that it does not depend on the resolution.
    modes : sequence of int, optional
        The modes that have an order. Leave out those that have none, such as electrodes.
    adjacency : matrix or dict, optional
        The neighbours along a mode that is no line, such as sensors or the vertices of a mesh: a
        symmetric matrix, sparse or dense, whose entries weight the squared differences between
        positions. It serves the mode of its length; a dict from modes to matrices names them.

    Examples
    --------
    >>> import tensorglm as tg
    >>> tg.smooth(modes=[1])
    smooth(modes=(1,))
    """
    try:
        ordered = None if modes is None else tuple(map(operator.index, np.atleast_1d(modes)))
    except TypeError:
        raise InputError(f"smooth: modes={modes!r} must be a list of integers.") from None
    return Smooth(alpha, "array", length=length, modes=ordered, graphs=graphs_of(adjacency))
