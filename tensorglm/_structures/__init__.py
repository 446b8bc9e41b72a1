"""Sets of low-rank arrays: their size, tangent spaces, truncation and identifiable parameters."""

from typing import Any

from tensorglm._structures.base import Anchors, Chart, Point, Structure, slices
from tensorglm._structures.cp import CP, CPMatrix
from tensorglm._structures.full import Full
from tensorglm._structures.span_chart import SpanChart
from tensorglm._structures.tucker import Tucker
from tensorglm._types import Shape

#: By the name in a saved model, which for Tucker and CP is also that of the term's function.
STRUCTURES: dict[str, type[Structure]] = {each.kind: each for each in (Full, Tucker, CP, CPMatrix)}


def build_structure(
    kind: str, ranks: Any, shape: Shape, name: str, on: str | None = None
) -> tuple[Structure, str | None]:
    """The structure that a term asks for, and a note if its ranks had to be reduced."""
    if ranks == "full":
        return Full(shape, shape), None
    structure, note = STRUCTURES[kind].build(ranks, shape, name, on)
    return Full(shape, shape) if len(shape) == 1 else structure, note
