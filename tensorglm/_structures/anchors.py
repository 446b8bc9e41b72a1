"""Checking the anchor rows that a user chose."""

import operator
from typing import Any

from tensorglm._types import Shape
from tensorglm.errors import InputError

Anchors = tuple[tuple[int, ...], ...]


def are_rows(anchors: Anchors, shape: Shape, ranks: Shape, distinct: bool) -> bool:
    """Is there one row for each column of each factor? Tucker needs `distinct` rows, CP not."""
    return len(anchors) == len(shape) and all(
        len(rows) == rank
        and all(type(row) is int and 0 <= row < length for row in rows)
        and (not distinct or len(set(rows)) == rank)
        for rows, length, rank in zip(anchors, shape, ranks, strict=False)
    )


def given_anchors(anchors: Any, shape: Shape, ranks: Shape, distinct: bool) -> Anchors:
    if isinstance(anchors, str) and anchors == "first":
        return tuple(tuple(range(rank)) if distinct else (0,) * rank for rank in ranks)
    try:
        chosen = tuple(tuple(map(operator.index, rows)) for rows in anchors)
    except TypeError:
        chosen = ()
    if not are_rows(chosen, shape, ranks, distinct):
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
