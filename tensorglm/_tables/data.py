"""The user's data as named variables on one set of rows."""

import difflib
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._arrays.recognition import Source, as_source, is_array_column
from tensorglm._tables.columns import Column, as_column, is_polars, listing
from tensorglm._types import Array
from tensorglm.errors import InputError


class Data:
    """A pandas or polars frame or a dict, with the labels of its rows.

    A dict's entries need not all be per subject, so its rows are fixed by `settle`.
    """

    def __init__(self, data: Any, more: Mapping[str, Any] | None = None) -> None:
        self.index = pd.Index([])
        self.settled = self.labelled = False
        if isinstance(data, pd.Series):
            data = {key: [value] for key, value in data.items()}
        elif isinstance(data, np.ndarray) and data.dtype.names:
            data = {key: data[key] for key in data.dtype.names}
        if isinstance(data, pd.DataFrame):
            data = data.copy(deep=False)
            self.index, self.settled, self.labelled = data.index, True, True
        elif is_polars(data) and hasattr(data, "height"):
            self.index, self.settled = pd.RangeIndex(data.height), True
            data = {key: data[key] for key in data.columns}
        elif data is None:
            data = {}
        elif not isinstance(data, Mapping):
            raise InputError(
                f"The data is a {type(data).__name__}. Give a pandas or polars DataFrame, or a "
                "dict from the formula's names to their values."
            )
        self.is_frame = self.settled
        self._data = data
        self._more = dict(more or {})
        # The subjects of the first xarray that no label of the data's could place.
        self._subjects: list[pd.Index] = []

    def __getstate__(self) -> dict[str, Any]:
        """Only plain columns can be asked for later, as clusters are. The rest may not pickle."""
        columns = {
            name: values
            for name, values in [*self._data.items(), *self._more.items()]
            if length(values) == len(self.index) and not is_array_column(values)
        }
        return {**vars(self), "_data": columns, "_more": {}}

    def __contains__(self, name: str) -> bool:
        return name in self._more or name in self._data

    def __getitem__(self, name: str) -> Any:
        if name in self._more:
            return self._more[name]
        if name not in self._data:
            raise InputError(f"The data has no column {name!r}. {self.suggest(name)}")
        values = self._data[name]
        if isinstance(self._data, pd.DataFrame) and isinstance(values, pd.DataFrame):
            raise InputError(f"The data has several columns named {name!r}. Rename all but one.")
        return values

    @property
    def names(self) -> list[str]:
        return [name for name in dict.fromkeys([*self._data, *self._more]) if isinstance(name, str)]

    def suggest(self, name: str) -> str:
        by_spelling = {other.strip().lower(): other for other in self.names}
        if close := difflib.get_close_matches(name.lower(), by_spelling, n=1):
            return f"Did you mean {by_spelling[close[0]]!r}?"
        return f"Its columns are {listing(self.names, 20)}." if self.names else "It is empty."

    def settle(self, variables: Iterable[Any]) -> None:
        """Take the number of rows from the first variable, and labels from the first with any."""
        for values in variables:
            n = length(values)
            if n is not None and not self.settled:
                self.index, self.settled = pd.RangeIndex(n), True
            if self.is_frame or self.labelled:
                return
            if isinstance(values, pd.Series | pd.DataFrame) and n == len(self.index):
                self.index, self.labelled = values.index, True

    def align(self, values: Any, name: str) -> Any:
        """Put a labelled object in the data's order, where its labels leave no doubt."""
        if hasattr(values, "dims") and hasattr(values, "coords") and values.ndim == 1:
            positions = self._positions(values.indexes.get(values.dims[0]), name)
            return values if positions is None else values[positions]
        if not (self.labelled and isinstance(values, pd.Series | pd.DataFrame)):
            return values
        if values.index.equals(self.index):
            return values
        # Labels 0 to n - 1 may be the data's old labels or mere positions.
        doubtful = values.index.equals(pd.RangeIndex(len(self.index)))
        if values.index.is_unique and not doubtful:
            positions = values.index.get_indexer(self.index)
            if (positions >= 0).all():
                return values.iloc[positions]
        raise InputError(
            f"The index of {name!r} ({len(values):,} rows) differs from the data's "
            f"({len(self.index):,} rows), so its rows cannot be matched. Use .reindex(data.index) "
            "to match them by label, or .to_numpy() to match them by position."
        )

    def column(self, values: Any, name: str) -> Column:
        """Read one value per row. A single value stands for every row."""
        if length(values) is None:
            values = [np.asarray(values).item()] * len(self.index)
        column = as_column(self.align(values, name), name, self.index)
        if len(column.values) != len(self.index):
            raise InputError(
                f"{name!r} has {len(column.values):,} rows and the data has {len(self.index):,}. "
                "Give one value per subject."
            )
        return column

    def argument(self, given: Any, role: str) -> Column:
        """Read an argument, such as an offset, that is a column's name or its values."""
        column = self.column(*((self[given], given) if isinstance(given, str) else (given, role)))
        if column.values.shape[1:] == (1,):
            return Column(column.name, column.values[:, 0], column.missing, index=self.index)
        if column.values.ndim > 1:
            raise InputError(f"{role} has shape {column.values.shape}. Give one value per subject.")
        return column

    def source(self, x: Any, name: str) -> Source:
        source = as_source(self.align(x, name), name)
        self.settle([range(len(source))])
        if (positions := self._positions(source.subjects, name)) is not None:
            source = source.take(positions)
        source.require_rows(len(self.index))
        return source

    def _positions(self, subjects: pd.Index | None, name: str) -> Array | None:
        """Where an xarray holds each row's subject; None to match them by position."""
        if subjects is None:
            return None
        columns = {
            key: pd.Index(np.asarray(values), name=key)
            for key in self.names
            if length(values := self._more.get(key, self._data.get(key))) == len(self.index)
            and len(getattr(values, "shape", (0,))) == 1
            and not (isinstance(values, pd.Series) and not values.index.equals(self.index))
            and not is_array_column(values)
        }
        named = [columns[subjects.name]] if subjects.name in columns else []
        named += [*([self.index] if self.labelled else []), *self._subjects]
        positions = subject_positions(subjects, name, named, columns.values())
        if positions is None and len(subjects) == len(self.index):
            self._subjects.append(subjects)
        return positions

    def outside(self, subset: Any) -> Array:
        """The rows left out by `subset`: booleans, a column of them, or the labels to keep."""
        if isinstance(subset, pd.Series) and pd.api.types.is_bool_dtype(subset):
            subset = self.align(subset, "subset")
        named = isinstance(subset, str)
        labels = isinstance(subset, pd.Index) and not pd.api.types.is_bool_dtype(subset)
        if not labels:
            column = as_column(self[subset] if named else subset, "subset")
            if column.values.dtype == bool:
                column = self.argument(subset, "subset")
                return np.asarray(column.missing | ~column.values)
        keep = pd.Index([] if named else subset)
        if named or not keep.is_unique or not keep.isin(self.index).all():
            raise InputError(
                "subset must be one boolean per row, the name of a column of booleans, or labels "
                "of the data's rows without repeats. For a 0/1 column, pass data[name] == 1."
            )
        return np.asarray(~self.index.isin(keep))


def length(values: Any) -> int | None:
    """How many rows a value has, or None for a single value."""
    if isinstance(values, str | bytes | os.PathLike | Mapping | type):
        return None
    if isinstance(shape := getattr(values, "shape", None), tuple):
        return shape[0] if shape else None
    return len(values) if hasattr(values, "__len__") else None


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
