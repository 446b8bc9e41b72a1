"""Count sketches: a few columns whose inner products are, on average, those of the arrays."""

from collections.abc import Sequence
from functools import partial
from math import prod

import numpy as np

from tensorglm._arrays.cohorts.cohort import Cohort, widened
from tensorglm._types import Array

_PIECE_VALUES = 2**18
_SEED = 0x5CE7C4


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
    for rows, piece in widened(block, _PIECE_VALUES):
        flat = piece.reshape(len(piece), -1)
        for own, sketch, width in zip(signs, columns, widths, strict=True):
            layers, rest = divmod(len(own), width)
            whole = layers * width
            stacked = flat[:, :whole].reshape(len(flat), layers, width)
            sketch[rows] = np.einsum("nlw,lw->nw", stacked, own[:whole].reshape(layers, width))
            sketch[rows, :rest] += flat[:, whole:] * own[whole:]
    return result
