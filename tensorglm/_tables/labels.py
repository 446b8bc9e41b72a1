"""Value labels, by which Stata, SPSS and Arrow files say what a column's codes stand for."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from tensorglm._tables.cells import Labels, Number
from tensorglm._tables.values import blank_missing
from tensorglm.errors import DataWarning, _warn

_NO_ANSWER = re.compile(r"refus|missing|know|applicable|answer|declin|not (done|asked)", re.I)


def relabelled(labels: Labels, recode: Mapping[Any, Any]) -> tuple[Labels, dict[Any, Any]]:
    """Recode what is named by its label. What is named by its code is returned, still to do."""
    names = {code: recode.get(label, label) for code, label in labels.names.items()}
    left = {old: new for old, new in recode.items() if old not in labels.names.values()}
    return Labels(names, labels.ordered), left


def apply_labels(
    name: str, cells: Sequence[str | None], labels: Labels, declared: Sequence[Any]
) -> tuple[list[str | None], pd.Categorical | None]:
    """The cells without those labelled as missing, and their categories if all have a label."""
    codes = blank_missing(list(labels.names), declared)
    texts = blank_missing([str(label) for label in labels.names.values()], declared)
    names = {c: labels.names[c] for c, text in zip(codes, texts, strict=True) if c and text}
    cells = [None if cell in labels.names and cell not in names else cell for cell in cells]
    present = {cell for cell in cells if cell is not None}
    if present and present <= names.keys():
        levels = list(dict.fromkeys(names.values()))
        return cells, pd.Categorical(
            [cell and names[cell] for cell in cells], levels, labels.ordered
        )
    if all(isinstance(cell, Number) for cell in present):
        _warn_of_codes(name, {code: names[code] for code in names if code in present}, present)
    return cells, None


def _warn_of_codes(name: str, labelled: dict[str, Any], present: set[str]) -> None:
    """The labelled ends of a scale are values, whereas 99 for "refused" is not."""
    others = [float(cell) for cell in present - labelled.keys()]
    suspect = {
        code: label
        for code, label in labelled.items()
        if _NO_ANSWER.search(str(label)) or float(code) < 0 <= min(others)
    }
    if suspect:
        shown = ", ".join(f"{code} ({label!r})" for code, label in suspect.items())
        _warn(
            f"Column {name!r} has labels for only some values, so it was read as numbers, {shown} "
            f"included. If those mean no value, pass missing={{{name!r}: {[*map(str, suspect)]}}}.",
            DataWarning,
        )
