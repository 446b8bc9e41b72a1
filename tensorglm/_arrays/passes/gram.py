"""Inner products of the subjects' arrays, exactly or through a count sketch."""

from collections.abc import Sequence
from functools import partial
from math import prod
from weakref import WeakKeyDictionary

import numpy as np

from tensorglm._arrays.cohorts.cohort import Cohort, widened
from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._limits import require_memory
from tensorglm._multilinear import expand, project
from tensorglm._runtime import progress_bar, running, thread_map
from tensorglm._types import Array

# Some voxels of every subject are held at a time, and each such slab costs one pass.
_SLAB_VALUES = 2**26
_PIECE_VALUES = 2**20

_known: WeakKeyDictionary[Cohort, dict[bytes, Array]] = WeakKeyDictionary()
_SKETCHED_VALUES = 2**18
_SEED = 0x5CE7C4


def bordered_gram(arrays: Contractor) -> Array:
    """The inner products of the arrays about their plain mean, and then of that mean.

    It is read-only, and is kept with the cohort.
    """
    known = _known.setdefault(arrays.cohort, {})
    key = b"".join(matrix.tobytes() for matrix in arrays.matrices or ())
    if key not in known:
        with running():
            known[key] = _computed(arrays)
        known[key].flags.writeable = False
    return known[key]


def products(arrays: Contractor, batch: Array) -> Array:
    """(n, m): each subject's inner product with each of (m, *shape) arrays, in one pass."""
    if arrays.matrices is not None:
        batch = expand(batch, arrays.matrices)
    return arrays.cohort.map(partial(_products, columns=batch.reshape(len(batch), -1).T))


def _computed(arrays: Contractor) -> Array:
    n, size = len(arrays.cohort), prod(arrays.shape)
    require_memory(48.0 * n * n, f"Comparing {n:,} subjects' arrays", "Use a basis to shrink them.")
    total, width = np.zeros((n + 1, n + 1)), max(1, _SLAB_VALUES // n)
    step = max(1024, n // 2)
    with progress_bar("Comparing subjects", size) as advance:
        for start in range(0, size, width):
            voxels = slice(start, min(size, start + width))
            slab = arrays.cohort.map(partial(_slab, voxels=voxels, matrices=arrays.matrices))
            pieces = [slab[:, first : first + step] for first in range(0, slab.shape[1], step)]
            for part in thread_map(_centred_gram, pieces):
                total += part
            advance(slab.shape[1])
            del slab, pieces
    return total


def _slab(block: Array, voxels: slice, matrices: Sequence[Array] | None) -> Array:
    if matrices is None:
        return block.reshape(len(block), -1)[:, voxels]
    stride, needed, first = prod(block.shape[2:]), list(matrices), 0
    if isinstance(matrices[0], np.ndarray):
        first = voxels.start // stride
        needed[0] = matrices[0][:, first : -(-voxels.stop // stride)]
    inside = slice(voxels.start - first * stride, voxels.stop - first * stride)
    pieces = (piece for _, piece in widened(block, _PIECE_VALUES))
    return np.vstack([project(p, needed).reshape(len(p), -1)[:, inside] for p in pieces])


def _centred_gram(piece: Array) -> Array:
    # Images have wide empty margins. Centring first keeps the precision of those with a large mean.
    used = piece.any(axis=0)
    piece = piece if used.all() else np.compress(used, piece, axis=1)
    rows = np.empty((len(piece) + 1, piece.shape[1]))
    piece.mean(axis=0, dtype=float, out=rows[-1])
    np.subtract(piece, rows[-1], out=rows[:-1])
    return np.dot(rows, rows.T)


def _products(block: Array, columns: Array) -> Array:
    pieces = widened(block, max(_PIECE_VALUES, min(columns.size, 4 * _PIECE_VALUES)))
    return np.vstack([piece.reshape(len(piece), -1) @ columns for _, piece in pieces])


def count_sketches(cohort: Cohort, widths: Sequence[int]) -> list[Array]:
    """Independent sketches, (n, width) each, from one pass.

    Voxel v is added to column v mod width with a random sign, so neighbours never share a column.
    """
    rng, size = np.random.default_rng(_SEED), prod(cohort.shape)
    signs = rng.choice(np.array([-1, 1], np.int8), (len(widths), size))
    together = cohort.map(partial(_folded, signs=signs, widths=widths))
    return np.split(together, np.cumsum(widths)[:-1], axis=1)


def _folded(block: Array, signs: Array, widths: Sequence[int]) -> Array:
    signs, result = signs.astype(float), np.zeros((len(block), sum(widths)))
    columns = np.split(result, np.cumsum(widths)[:-1], axis=1)
    for rows, piece in widened(block, _SKETCHED_VALUES):
        flat = piece.reshape(len(piece), -1)
        for own, sketch, width in zip(signs, columns, widths, strict=True):
            layers, rest = divmod(len(own), width)
            whole = layers * width
            stacked = flat[:, :whole].reshape(len(flat), layers, width)
            sketch[rows] = np.einsum("nlw,lw->nw", stacked, own[:whole].reshape(layers, width))
            sketch[rows, :rest] += flat[:, whole:] * own[whole:]
    return result
