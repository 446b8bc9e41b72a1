"""A hash of all that decides a model's predictions."""

import hashlib
import json
from typing import Any

import numpy as np

from tensorglm._analysis.record import Record
from tensorglm._saving import family, geometry, recipe
from tensorglm._saving.paths import without_paths

# What a file says of a grid or a family without any effect on `predict`.
_OF_GRID = (
    "constant",
    "overlap",
    "description",
    "coding",
    "cifti",
    "space_code",
    "unit",
    "sensors",
)
_OF_FAMILY = ("errors", "covariance", "baselines", "estimates_dispersion")


def fingerprint(record: Record) -> str:
    """Fields that are null do not count, so a later format can add some and keep the hash."""
    estimate = record.estimate
    terms = [
        [_without(geometry.write(term.geometry), _OF_GRID), structure.saved(), point.entries]
        for term, structure, point in zip(
            record.terms, estimate.structures, estimate.points, strict=True
        )
    ]
    parts = [
        _without(recipe.write(record.recipe), ("formula",)),
        _without(family.write(record.family), _OF_FAMILY),
        estimate.gamma,
        terms,
    ]
    text = json.dumps(_canonical(without_paths(parts, record.recipe)), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def _without(fields: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if key not in keys}


def _canonical(value: Any) -> Any:
    """The same JSON values for the types that saving and loading may turn into each other."""
    if isinstance(value, np.ndarray) and value.ndim:
        numbers = np.ascontiguousarray(value, bool if value.dtype == bool else "<f8")
        return [list(value.shape), hashlib.sha256(numbers.tobytes()).hexdigest()]
    if isinstance(value, np.ndarray | np.generic):
        return value.item()
    if isinstance(value, dict):
        return {key: _canonical(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_canonical(item) for item in value]
    return value
