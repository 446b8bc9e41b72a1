"""Checking the anchor rows that a user chose."""

import operator
from typing import Any

from tensorglm._structures.base import Anchors
from tensorglm._types import Shape
from tensorglm.errors import InputError


def given_anchors(anchors: Any, shape: Shape, ranks: Shape, distinct: bool) -> Anchors:
    """One row for each column of each factor. Tucker needs `distinct` rows and CP does not."""
    if isinstance(anchors, str) and anchors == "first":
        return tuple(tuple(range(rank)) if distinct else (0,) * rank for rank in ranks)
    try:
        chosen = tuple(tuple(map(operator.index, rows)) for rows in anchors)
    except TypeError:
        chosen = ()
    if len(chosen) != len(shape) or not all(
        len(rows) == rank
        and all(0 <= row < length for row in rows)
        and (len(set(rows)) == rank or not distinct)
        for rows, length, rank in zip(chosen, shape, ranks, strict=False)
    ):
        raise InputError(
            f"anchors={anchors!r} must be 'pivot', 'first', or {len(shape)} lists of "
            f"{'different ' if distinct else ''}rows, of lengths {ranks}, within {shape}."
        )
    return chosen


def unusable_anchors(mode: int, rows: tuple[int, ...]) -> InputError:
    return InputError(
        f"Rows {rows} of mode {mode} cannot be anchors: the fitted factor is singular there, as "
        "it is in an image's background. Use anchors='pivot'."
    )
