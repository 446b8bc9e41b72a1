"""Which of an xarray's subjects belongs to each row of a table."""

from collections.abc import Iterable

import pandas as pd

from tensorglm._tables.columns import listing
from tensorglm._types import Array
from tensorglm.errors import InputError


def subject_positions(
    subjects: pd.Index, name: str, named: Iterable[pd.Index], others: Iterable[pd.Index]
) -> Array | None:
    """Where each row's subject is; None to match them by position.

    The `named` keys, such as the table's index, must match if they share a label with `subjects`.
    The `others` are columns, which may hold the same labels under another name, or by accident.
    """
    keys, columns = [key for key in named if _shares(key, subjects)], list(others)
    if any(key.equals(subjects) for key in keys[:1] or columns):
        return None
    # Row numbers are labels only if no column shows that the subjects are in order already.
    if keys and keys[0].name != subjects.name and any(c.equals(subjects) for c in columns):
        return None
    keys = keys or [c for c in columns if _is_text(c) and c.isin(subjects).mean() > 0.5]
    if not keys:
        return None
    if not subjects.is_unique:
        problem = f"repeats the subjects {listing(list(subjects[subjects.duplicated()]), 3)}"
    elif (positions := subjects.get_indexer(keys[0])).min() < 0:
        problem = f"lacks the subjects {listing(list(keys[0][positions < 0]), 3)}"
    else:
        return positions
    where = "rows" if keys[0].name is None else f"column {keys[0].name!r}"
    raise InputError(
        f"{name!r} {problem}, so it cannot be matched with the data's {where}. Select the same "
        "subjects in both, or pass its .data to match them by position."
    )


def _shares(key: pd.Index, subjects: pd.Index) -> bool:
    if key.name is not None and key.name == subjects.name:
        return True
    if key.equals(pd.RangeIndex(len(key))):  # mere positions, unless the subjects permute them
        return len(key) == len(subjects) and bool(key.isin(subjects).all())
    return bool(key.isin(subjects).any())


def _is_text(labels: pd.Index) -> bool:
    return len(labels) > 0 and isinstance(labels[0], str)
