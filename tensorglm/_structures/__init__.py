"""Sets of low-rank arrays: their size, tangent spaces, truncation and identifiable parameters."""

from typing import Any

from tensorglm._structures.base import Anchors, Chart, Point, Structure, slices
from tensorglm._structures.cp import CP, CPMatrix
from tensorglm._structures.full import Full, LinearStructure, SpanChart
from tensorglm._structures.symmetric import (
    SymmetricCP,
    SymmetricCPMatrix,
    SymmetricFull,
    SymmetricTucker,
    symmetric_form,
)
from tensorglm._structures.tucker import Tucker
from tensorglm._types import Shape

#: By the name in a saved model, which for Tucker and CP is also that of the term's function.
STRUCTURES: dict[str, type[Structure]] = {
    each.kind: each
    for each in (
        Full,
        Tucker,
        CP,
        CPMatrix,
        SymmetricFull,
        SymmetricTucker,
        SymmetricCP,
        SymmetricCPMatrix,
    )
}


def build_structure(
    kind: str,
    ranks: Any,
    shape: Shape,
    name: str,
    on: str | None = None,
    tied: tuple[int, int] | None = None,
    diagonal: bool = False,
) -> tuple[Structure, str | None]:
    """The structure that a term asks for, and a note if its ranks had to be reduced.

    It is symmetric in any `tied` modes, and at full rank has their `diagonal` only if asked.
    """
    plain, note = (
        (Full(shape, shape), None)
        if ranks == "full"
        else STRUCTURES[kind].build(ranks, shape, name, on)
    )
    plain = Full(shape, shape) if len(shape) == 1 else plain
    if tied is None:
        return plain, note
    structure, further = symmetric_form(plain, tied, name, diagonal, kind == CP.kind)
    return structure, further or note
