"""Sets of low-rank arrays: their size, tangent spaces, truncation and identifiable parameters."""

from typing import Any

from tensorglm._structures.base import Anchors, Chart, Point, Structure, slices
from tensorglm._structures.cp import CP, CPMatrix, largest_cp_rank
from tensorglm._structures.full import Full
from tensorglm._structures.tucker import Tucker, feasible_ranks
from tensorglm._types import Shape
from tensorglm.errors import InputError

__all__ = ["STRUCTURES", "Anchors", "Chart", "Point", "Structure", "build_structure", "slices"]

STRUCTURES: dict[str, Any] = {kind.kind: kind for kind in (Full, Tucker, CP, CPMatrix)}


def build_structure(
    kind: str, ranks: Any, shape: Shape, name: str, on: str | None = None
) -> tuple[Structure, str | None]:
    """The structure that a term asks for, and a note if its ranks had to be reduced."""
    if ranks == "full":
        return Full(shape, shape), None
    if kind == "cp":
        rank = min(ranks, largest_cp_rank(shape))
        note = None if rank == ranks else _reduced(name, ranks, rank, f"the most for shape {shape}")
        if len(shape) == 1:
            return Full(shape, shape), note
        if on == "all" or sum(length > 1 for length in shape) > 2:
            return CP(shape, (rank,) * len(shape)), note
        # Modes of length 1 aside, this is a matrix, whose CP components are not identified.
        matrix = CPMatrix if len(shape) == 2 else Tucker
        return matrix(shape, tuple(min(rank, length) for length in shape)), note
    asked = tuple(min(ranks, length) for length in shape) if isinstance(ranks, int) else ranks
    if len(asked) != len(shape):
        raise InputError(
            f"Term {name!r} has {len(asked)} ranks, {asked}, but each subject's array has shape "
            f"{shape} (after any basis). Give one rank for each of its {len(shape)} modes."
        )
    for mode, (rank, length) in enumerate(zip(asked, shape, strict=True)):
        if rank > length:
            raise InputError(
                f"Term {name!r} asks for rank {rank} in mode {mode}, but each subject's array has "
                f"shape {shape} (after any basis). A rank cannot exceed its mode's length."
            )
    if len(shape) == 1:
        return Full(shape, shape), None
    kept = feasible_ranks(asked)
    why = "since no mode's rank can exceed the product of the others"
    return Tucker(shape, kept), None if kept == asked else _reduced(name, asked, kept, why)


def _reduced(name: str, asked: Any, kept: Any, why: str) -> str:
    return f"The ranks of {name!r} were reduced from {asked} to {kept}, {why}."
